"""Time Sionna's SINR on a drop of clusters. This runs in Sionna's environment, and prints JSON.

    python sionna_sinr.py FOLDER THREADS '{"frequencies": [0], "noise_power": 1e-13, "streams": 2}'

That is full load. With `turns`, a (start, step) over the frequencies for each user, it is a slot.
"""

import json
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sionna.phy.channel import cir_to_ofdm_channel
from sionna.phy.mimo import lmmse_equalizer, rzf_precoding_matrix


def response(a, tau, frequencies, tuned):
    """(frequency, user, station, rx, tx), from a (1, user, rx, station, tx, path, 1).

    Sionna documents `tau` without antenna axes or with whole ones, and then takes an exponential
    for each antenna. `tuned` gives it axes of length 1, which it broadcasts.
    """
    tau = tau[:, :, None, :, None] if tuned else tau
    return cir_to_ofdm_channel(frequencies, a, tau)[0, ..., 0, :].permute(4, 0, 2, 1, 3)


def leading_rows(h, streams):
    """U^H H as (..., stream, tx), through the Gram matrix, which is faster than an SVD."""
    h = h.contiguous()
    return torch.linalg.eigh(h @ h.mH).eigenvectors.flip(-1)[..., :streams].mH @ h


def lmmse_sinr(own, others, noise_power):
    """(..., stream), from the user's own streams and the others', both (..., rx, stream)."""
    own, others = (x.to(torch.complex128) / noise_power**0.5 for x in (own, others))
    covariance = others @ others.mH + torch.eye(own.shape[-2])
    return 1 / lmmse_equalizer(own[..., 0], own, covariance, precision="double")[1]


def full_load(a, tau, serving, frequencies, noise_power, streams, tuned=False):
    """(frequency, user, stream) under `svd`."""
    h, users = response(a, tau, frequencies, tuned), torch.arange(len(serving))
    precoders = torch.linalg.svd(h[:, users, serving], full_matrices=False).Vh[..., :streams, :].mH
    received = torch.stack([h[:, :, k] @ precoders[:, v, None] for v, k in enumerate(serving)], 3)
    own = received[:, users, :, users].transpose(0, 1)  # of (frequency, user, rx, sender, stream)
    received[:, users, :, users] = 0
    return lmmse_sinr(own, received.flatten(-2), noise_power)


def slot(a, tau, serving, frequencies, noise_power, streams, turns, tuned=False):
    """(frequency, user, stream) under `rzf`. A user's links are formed only on its own blocks."""

    def links(user, stations):
        """(frequency, station, rx, tx)"""
        paths = a[:, user, None, :, stations], tau[:, user, None, stations]
        return response(*paths, frequencies[blocks[user]], tuned)[:, 0]

    blocks = [slice(start, None, step) for start, step in turns]
    precoders = torch.zeros(len(frequencies), *a.shape[3:5], streams, dtype=a.dtype)
    sinr = torch.zeros(len(frequencies), len(serving), streams, dtype=torch.float64)
    for user, station in enumerate(serving.tolist()):
        rows = leading_rows(links(user, slice(station, station + 1))[:, 0], streams)
        precoders[blocks[user], station] = rzf_precoding_matrix(rows, noise_power)
    for user, station in enumerate(serving.tolist()):
        received = links(user, slice(None)) @ precoders[blocks[user]]
        own = received[:, station].clone()  # of (frequency, station, rx, stream)
        received[:, station] = 0
        sinr[blocks[user], user] = lmmse_sinr(own, received.transpose(1, 2).flatten(2), noise_power)
    return sinr


def main(folder, threads, question):
    torch.set_num_threads(int(threads))
    question = json.loads(question)
    channels, delays, serving = (
        torch.from_numpy(np.load(Path(folder) / f"{name}.npy"))
        for name in ("channels", "delays", "serving")
    )
    a, tau = channels.permute(0, 2, 1, 3, 4)[None, ..., None].contiguous(), delays[None].float()
    frequencies, repeats = torch.tensor(question.pop("frequencies")), question.pop("repeats", 5)
    compute = partial(slot if "turns" in question else full_load, a, tau, serving, frequencies)
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        values = compute(**question)
        runs.append(time.perf_counter() - start)
    print(json.dumps({"seconds": statistics.median(runs), "sinr": values.tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
