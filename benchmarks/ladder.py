"""The paper's method at many ranks, to find its best ratio at a given SINR error.

Its cores for a whole drop of rays would not fit in memory, so this keeps the projected path
factors and applies C C^H to the coefficients, which gives the same channels. The bases are the
HOSVD start, and the error is taken over a sample of users.
"""

from functools import cache

import numpy as np

from csistore.channel import Network, RandomPhases, Runner, Shape, make_link
from csistore.channel.forms import normalised
from csistore.channel.linalg import adjoint, leading_eigenpairs
from csistore.sinr import Conditions, Schedule, sinr
from csistore.tucker import Ranks, storage_ratio
from csistore.tucker.fit.bases import hosvd
from tests.support.data import CONDITIONS
from tests.support.reference import sinr_error

TX_SHARES = 0.25, 0.45, 0.65, 0.85
PATH_SHARES = 0.2, 0.375, 0.6, 1.0
LISTENERS = 14


class Computed(Network):
    def __init__(self, drop, link):
        self.shape, self.serving, self._link = Shape(*drop.shape), drop.serving, link

    def link(self, user, station):
        return self._link(user, station)


def ladder(drop, runner: Runner):
    """(ranks, storage ratio, SINR error) at each rung."""
    source = Computed(drop, lambda *pair: make_link(**drop.link(*pair)))
    users, stations, rx, tx, paths = source.shape
    energies = np.reshape(
        [source.link(*pair).core.energy for pair in drop.pairs], (users, stations)
    )
    # Links below a millionth of their station's energy do not move its basis.
    shares = energies * (energies > 1e-6 * energies.sum(0)) / energies.sum()
    bases = hosvd(source, shares, {"tx": int(TX_SHARES[-1] * tx)}, False, runner).tx
    schedule = Schedule.of(source, Conditions(**CONDITIONS))
    draws = RandomPhases(range(8), 99, paths)
    listeners = np.arange(users)[:: -(-users // LISTENERS)]
    exact = sinr(source, schedule, draws, runner, listeners)
    rungs = []
    for tx_rank in (int(share * tx) for share in TX_SHARES):

        @cache
        def projected(user, station, tx_rank=tx_rank):
            link = source.link(user, station)
            core = link.core.project(tx_basis=np.ascontiguousarray(bases[station, :, :tx_rank]))
            _, vectors = leading_eigenpairs(normalised(core)[0].path_gram(), paths)
            return link.with_core(core), vectors

        for path_rank in (int(share * paths) for share in PATH_SHARES):

            def truncated(user, station, path_rank=path_rank):
                link, vectors = projected(user, station)
                kept = vectors[:, :path_rank]
                return link.with_core(link.core, path_basis=kept @ adjoint(kept))

            found = sinr(Computed(drop, truncated), schedule, draws, runner, listeners)
            ranks = Ranks(rx, tx_rank, path_rank)
            rungs.append(
                (ranks, storage_ratio(source.shape, ranks, "groupwise"), sinr_error(exact, found))
            )
    return rungs


def frontier(rungs):
    """(error, ratio) of the rungs that no other beats in both, by rising error."""
    best = []
    for _, ratio, error in sorted(rungs, key=lambda rung: rung[2]):
        if not best or ratio > best[-1][1]:
            best.append((error, ratio))
    return np.array(best)


def ratio_at(rungs, error):
    """Interpolated along the frontier; None outside it."""
    errors, ratios = np.log(frontier(rungs)).T
    found = np.interp(np.log(error), errors, ratios, left=np.nan, right=np.nan)
    return None if np.isnan(found) else float(np.exp(found))
