"""Time Sionna's SINR on a drop of clusters. This runs in Sionna's environment, and prints JSON."""

import json
import statistics
import sys
import time
from pathlib import Path

import numpy as np
import torch
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.mimo import lmmse_equalizer


def sinr(a, tau, serving, frequencies, noise_power, streams):
    h = cir_to_ofdm_channel(frequencies, a, tau)[0, ..., 0, :].permute(4, 0, 2, 1, 3)
    users = torch.arange(len(serving))  # h is (frequency, user, station, rx, tx)
    precoders = torch.linalg.svd(h[:, users, serving], full_matrices=False).Vh[..., :streams, :].mH
    received = torch.stack([h[:, :, k] @ precoders[:, v, None] for v, k in enumerate(serving)], 3)
    received = (
        received.to(torch.complex128) / noise_power**0.5
    )  # (frequency, user, rx, sender, stream)
    own = received[:, users, :, users].transpose(0, 1)
    received[:, users, :, users] = 0
    others = received.flatten(-2)
    covariance = others @ others.mH + torch.eye(own.shape[-2])
    return 1 / lmmse_equalizer(own[..., 0], own, covariance, precision="double")[1]


def main(folder, threads, question):
    torch.set_num_threads(int(threads))
    question = json.loads(question)
    channels, delays, serving = (
        torch.from_numpy(np.load(Path(folder) / f"{name}.npy"))
        for name in ("channels", "delays", "serving")
    )
    a, tau = channels.permute(0, 2, 1, 3, 4)[None, ..., None].contiguous(), delays[None].float()
    frequencies = torch.tensor(question.pop("frequencies"))
    seconds = {}
    for count in 1, len(frequencies):
        runs = []
        for _ in range(5):
            start = time.perf_counter()
            values = sinr(a, tau, serving, frequencies[:count], **question)
            runs.append(time.perf_counter() - start)
        seconds[count] = statistics.median(runs)
    print(json.dumps({"seconds": list(seconds.values()), "sinr": values.tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
