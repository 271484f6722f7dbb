"""What reported precoders lose against the best ones, on the true channel in float64."""

from typing import NamedTuple

import numpy as np

from tests.support import reference, type1


class RateLoss(NamedTuple):
    """Shares of the best precoders' rate that the reported ones lose, and how many differ."""

    mean: float
    worst_user: float
    other_pmi: float  # the share of the users whose rank, or PMI on some subband, is not the best


def rate_loss(reports, arrays, serving, *, panel, frequencies, noise_power, port_map=None):
    """Of `reports` at time 0, with a subband for each frequency and every station at 1 W."""
    best, reported, differs = np.zeros((3, len(serving)))
    for user, station in enumerate(serving):
        own = {name: arrays[name][user : user + 1] for name in ("channels", "delays")}
        h = reference.path_channels(own, 0, frequencies)[0, :, 0]  # (frequency, station, rx, tx)
        h = h if port_map is None else h @ port_map
        conditions = {"station_power": np.ones(h.shape[1]), "noise_power": noise_power}
        ranks = range(1, min(4, *h.shape[2:]) + 1)
        best_rank, best_pmi, rates = type1.report(h, station, panel, ranks, 1, **conditions)
        rank, pmi = reports["rank"][0, user], reports["pmi"][0, :, user]
        indices, precoders = type1.codebook(*panel, rank)
        chosen = np.array([precoders[(indices == each).all(-1)][0] for each in pmi])
        best[user] = rates.mean()
        reported[user] = type1.rates(h, station, chosen, **conditions).diagonal().mean()
        differs[user] = rank != best_rank or (pmi != best_pmi).any()
    has_signal = best > 0
    worst = (1 - reported[has_signal] / best[has_signal]).max()
    return RateLoss(1 - reported.sum() / best.sum(), worst, differs.mean())
