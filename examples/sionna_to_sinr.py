"""From a Sionna drop to SINR, checked against Sionna's own `lmmse_equalizer`.

Needs sionna-no-rt (2.2) and csistore in one environment, and a service at CSISTORE_URL.
"""

import tempfile
from pathlib import Path

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.channel.tr38901 import PanelArray, UMa
from sionna.phy.mimo import lmmse_equalizer
from sionna.sys import gen_hexgrid_topology

from csistore import Client

CARRIER = 3.5e9
NOISE_POWER = 2.5e-14
STREAMS = 2
FREQUENCIES = np.arange(-8, 8) * 1.25e6


def draw():
    def panel(rows, columns, pattern):
        return PanelArray(rows, columns, "dual", "cross", pattern, CARRIER)

    config.seed = 1
    model = UMa(CARRIER, "low", panel(1, 2, "omni"), panel(4, 4, "38.901"), "downlink")
    model.set_topology(*gen_hexgrid_topology(1, 1, 1, "uma"))
    return model(1, 1.0)


def sionnas_sinr(a, tau, serving):
    """(frequency, user, stream), with SVD precoders."""
    h = cir_to_ofdm_channel(torch.tensor(FREQUENCIES, dtype=torch.float32), a, tau)
    h = h[0, ..., 0, :].permute(4, 0, 2, 1, 3).to(torch.complex128) / NOISE_POWER**0.5
    precoders = [torch.linalg.svd(h[:, u, k]).Vh[:, :STREAMS].mH for u, k in enumerate(serving)]
    sinr = []
    for user in range(len(serving)):
        received = [h[:, user, k] @ v for k, v in zip(serving, precoders, strict=True)]
        own, others = received.pop(user), torch.cat(received, -1)
        covariance = others @ others.mH + torch.eye(own.shape[1])
        sinr.append(1 / lmmse_equalizer(own[..., 0], own, covariance, precision="double")[1])
    return torch.stack(sinr, 1).numpy()


def main():
    config.device = "cpu"  # Sionna takes a GPU if there is one, and would draw another drop there
    a, tau = draw()
    with Client() as client, tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "uma.npz", a=a.cpu().numpy(), tau=tau.cpu().numpy())
        dataset = client.import_file(file)
        compression = dataset.compress(noise_power=NOISE_POWER, streams=STREAMS)
        ours = compression.sinr(frequencies=FREQUENCIES)[0]
        exact = dataset.sinr(frequencies=FREQUENCIES, noise_power=NOISE_POWER, streams=STREAMS)[0]

    theirs = sionnas_sinr(a, tau, dataset.info["serving"])
    worst, mean = abs(exact / theirs - 1).max(), abs(ours / theirs - 1).mean()
    print(dataset.info["description"])
    print(f"From the source, SINR differs from Sionna's by at most {worst:.1e}.")
    print(f"{compression.report['byte_ratio']:.0f}x smaller, it differs by {mean:.2%} on average.")


if __name__ == "__main__":
    main()
