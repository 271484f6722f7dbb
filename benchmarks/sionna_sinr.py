"""Time Sionna's SINR on a drop of clusters. This runs in Sionna's environment, and prints JSON.

    python sionna_sinr.py FOLDER 2 '{"a": {"frequencies": [0], "noise_power": 1e-13, "streams": 2}}'

That is one question, named a, on 2 threads and at full load. With `turns`, a (start, step) over the
frequencies for each user, a question is a slot. Each is answered as documented and tuned.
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
from sionna.phy.mimo import cbf_precoding_matrix, lmmse_equalizer

MOST_RUNS, ENOUGH_SECONDS = 5, 5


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
    precoders = cbf_precoding_matrix(leading_rows(h[:, users, serving], streams))
    received = torch.stack([h[:, :, k] @ precoders[:, v, None] for v, k in enumerate(serving)], 3)
    own = received[:, users, :, users].transpose(0, 1)  # of (frequency, user, rx, sender, stream)
    received[:, users, :, users] = 0
    return lmmse_sinr(own, received.flatten(-2), noise_power)


def slot(a, tau, serving, frequencies, noise_power, streams, turns, tuned=False):
    """(frequency, user, stream) under `svd`. A user's links are formed only on its own blocks."""

    def links(user, stations):
        """(frequency, station, rx, tx)"""
        paths = a[:, user, None, :, stations], tau[:, user, None, stations]
        return response(*paths, frequencies[blocks[user]], tuned)[:, 0]

    blocks = [slice(start, None, step) for start, step in turns]
    precoders = torch.zeros(len(frequencies), *a.shape[3:5], streams, dtype=a.dtype)
    sinr = torch.zeros(len(frequencies), len(serving), streams, dtype=torch.float64)
    for user, station in enumerate(serving.tolist()):
        rows = leading_rows(links(user, slice(station, station + 1))[:, 0], streams)
        precoders[blocks[user], station] = cbf_precoding_matrix(rows)
    for user, station in enumerate(serving.tolist()):
        received = links(user, slice(None)) @ precoders[blocks[user]]
        own = received[:, station].clone()  # of (frequency, station, rx, stream)
        received[:, station] = 0
        sinr[blocks[user], user] = lmmse_sinr(own, received.transpose(1, 2).flatten(2), noise_power)
    return sinr


def answer(compute):
    """The median time of a few runs, or of one if that is long, and the SINR."""
    runs = []
    while len(runs) < MOST_RUNS and sum(runs) < ENOUGH_SECONDS:
        start = time.perf_counter()
        values = compute()
        runs.append(time.perf_counter() - start)
    return {"seconds": statistics.median(runs), "sinr": values.tolist()}


def main(folder, threads, questions):
    torch.set_num_threads(int(threads))
    channels, delays, serving = (
        torch.from_numpy(np.load(Path(folder) / f"{name}.npy"))
        for name in ("channels", "delays", "serving")
    )
    a, tau = channels.permute(0, 2, 1, 3, 4)[None, ..., None].contiguous(), delays[None].float()
    answers = {}
    for name, fields in json.loads(questions).items():
        fields["frequencies"] = torch.tensor(fields["frequencies"])
        compute = partial(slot if "turns" in fields else full_load, a, tau, serving, **fields)
        answers[name] = {
            "tuned": answer(partial(compute, tuned=True)),
            "documented": answer(compute),
        }
    print(json.dumps(answers))


if __name__ == "__main__":
    main(*sys.argv[1:])
