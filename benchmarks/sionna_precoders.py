"""Store the SINR under Sionna's own RZF and conjugate precoders, for the tests to compare with.

    python benchmarks/sionna_precoders.py

This runs in Sionna's environment (sionna-no-rt 2.2), and uses nothing of csistore.
"""

from pathlib import Path

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.mimo import cbf_precoding_matrix, lmmse_equalizer, rzf_precoding_matrix

ROOT = Path(__file__).parents[1]
DROP = ROOT / "examples" / "uma_clusters.npz"
OUTPUT = ROOT / "tests" / "data" / "uma_clusters.precoders.npz"

FREQUENCIES = np.array([0, 7.2e6])
NOISE_POWER = 2.5e-14
STREAM_POWER = 0.5
STREAMS = 2
REGULARIZATION = 1e-11
PRECODERS = {
    "rzf_antennas": lambda rows: rzf_precoding_matrix(rows, NOISE_POWER / STREAM_POWER),
    "regularized": lambda rows: rzf_precoding_matrix(rows, REGULARIZATION),
    "zero_forcing": rzf_precoding_matrix,
    "conjugate": cbf_precoding_matrix,
}


def frequency_response(channels, delays):
    """(frequency, user, station, rx, tx)"""
    a = torch.tensor(channels, dtype=torch.complex128).permute(0, 2, 1, 3, 4)[None, ..., None]
    h = cir_to_ofdm_channel(torch.tensor(FREQUENCIES), a, torch.tensor(delays)[None])
    return h[0, ..., 0, :].permute(4, 0, 2, 1, 3)


def beams(h, serving, precoder):
    """For each user, (frequency, tx, stream). Sionna takes one row of H for each stream."""
    found = {}
    for station in np.unique(serving):
        cell = np.flatnonzero(serving == station)
        rows = h[:, :, station, :STREAMS][:, cell].flatten(1, 2)  # (frequency, user x stream, tx)
        found |= zip(cell, precoder(rows).split(STREAMS, -1), strict=True)
    return [found[user] for user in range(len(serving))]


def sinr(h, serving, precoder):
    """(time, frequency, user, stream)"""
    sent = list(zip(serving, beams(h, serving, precoder), strict=True))
    h, values = h * (STREAM_POWER / NOISE_POWER) ** 0.5, []
    for user in range(len(serving)):
        received = [h[:, user, station] @ beam for station, beam in sent]
        own, others = received.pop(user), torch.cat(received, -1)
        covariance = others @ others.mH + torch.eye(own.shape[1])
        values.append(1 / lmmse_equalizer(own[..., 0], own, covariance)[1])
    return torch.stack(values, 1).numpy()[None]


def main():
    torch.set_num_threads(1)
    config.precision = "double"
    with np.load(DROP) as drop:
        h, serving = frequency_response(drop["channels"], drop["delays"]), drop["serving"]
    np.savez(
        OUTPUT,
        frequencies=FREQUENCIES,
        noise_power=NOISE_POWER,
        stream_power=STREAM_POWER,
        streams=STREAMS,
        regularization=REGULARIZATION,
        **{name: sinr(h, serving, precoder) for name, precoder in PRECODERS.items()},
    )


if __name__ == "__main__":
    main()
