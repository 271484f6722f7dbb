"""A network of very many users as a sample of them, and costs for the users that it leaves out.

Once a cell sends several times more streams than its station has antennas, more users change only
the total power that it sends, and the regularisation of RZF. So where many users are on, each user
of the sample sends the power of all those whom it *stands for*. Interference and precoders are then
those of the whole network, and a sampled user's SINR is too high by the number it stands for.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from csistore.channel import Link, Network, Runner
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.blocks import WaveBlock
from csistore.sinr import Conditions
from csistore.tucker.quantisation.spectra import Profiles
from csistore.tucker.rate_control.costs import link_snr
from csistore.tucker.validation.in_memory import GatheredLinks, fits_in_memory
from csistore.tucker.validation.trials import neighbours


class SampleSize(NamedTuple):
    """Two lower limits on a cell's sample. A cell of at most twice that size is kept whole."""

    streams_per_antenna: int  # of its station
    users: int  # of all cells together

    def of_one_cell(self, tx: int, streams: int, cells: int) -> int:
        """How many users a cell is thinned to, if each has so many `streams`."""
        return max(-(-self.streams_per_antenna * tx // streams), self.users // cells)


FOR_ANALYSIS, FOR_SEARCH = SampleSize(4, 384), SampleSize(16, 4096)

_POOLED_LINKS = 8
_APART = 1000  # in decades: between the features of links from different stations


class UserSample(Network):
    """Some users of a network that has no bases, numbered anew from 0.

    Attributes:
        users: (user,): their numbers in the whole network, ascending.
        stands_for: (user,): for how many users each one sends.
        is_thinned: bool (user of the whole network,): whether others like it were left out.
    """

    def __init__(self, whole: Network, users: Array, stands_for: Array, is_thinned: Array) -> None:
        self.users, self.stands_for, self.is_thinned = users, stands_for, is_thinned
        self.shape, self.sampling = whole.shape._replace(users=len(users)), whole.sampling
        self.serving, self._energies = whole.serving[users], whole.energies[users]
        self._links, self._numbers = whole, users  # where the links are, and under which users

    @classmethod
    def of(
        cls, source: Network, conditions: Conditions, size: SampleSize, runner: Runner
    ) -> "UserSample | None":
        """Users of each cell, evenly from the weakest to the strongest. None if that is all.

        Users whom their station does not reach send nothing, and are sampled apart.
        """
        stations, everyone = np.unique(source.serving), np.arange(source.shape.users)
        most = size.of_one_cell(source.shape.tx, conditions.streams, len(stations))
        energies = source.energies[everyone, source.serving]
        is_chosen, stands_for = np.zeros(len(everyone), bool), np.ones(len(everyone))
        is_thinned = np.zeros(len(everyone), bool)

        def choose(users: Array, count: int) -> None:
            in_order = users[np.argsort(energies[users], kind="stable")]
            is_chosen[in_order[(2 * np.arange(count) + 1) * len(users) // (2 * count)]] = True
            is_thinned[users] = count < len(users)

        for station in stations:
            cell = np.flatnonzero(source.serving == station)
            reached, others = cell[energies[cell] > 0], cell[energies[cell] == 0]
            stands_for[cell] = len(reached) / most if len(reached) > 2 * most else 1
            choose(reached, round(len(reached) / stands_for[cell[0]]))
            choose(others, min(round(len(others) / stands_for[cell[0]]), 2 * most))
            is_chosen[cell[0]] = True  # under `first_user`, it alone interferes
        if is_chosen.all():
            return None
        sample = cls(source, np.flatnonzero(is_chosen), stands_for[is_chosen], is_thinned)
        if fits_in_memory(sample, runner):  # its links lie all over the source
            sample._links = GatheredLinks(sample, sample.energies > 0, runner)
            sample._numbers = np.arange(len(sample.users))
        return sample

    @property
    def energies(self) -> Array:
        return np.asarray(self._energies)

    def segment(self, number: int) -> "UserSample":
        part = copy.copy(self)
        part._links = self._links.segment(number)
        return part

    def link(self, user: int, station: int) -> Link:
        return self._links.link(int(self._numbers[user]), station)

    def blocks(self, station: int, users: Array | None = None) -> Iterator[LinkBlock]:
        for block in self._links.blocks(station, self._numbers[... if users is None else users]):
            rays = block.rays if isinstance(block, WaveBlock) else ()
            rays = [each._replace(users=self._numbers.searchsorted(each.users)) for each in rays]
            own = self._numbers.searchsorted(block.users)
            arrays = block.written_out().arrays
            yield WaveBlock.knowing(LinkBlock(station, own, block.sizes, arrays), rays)


class SimilarLinks:
    """For each link of a network, the link of a sample that is most like it.

    Args:
        features: Of the whole network's links, from `link_features`. Near links are alike.
    """

    def __init__(self, source: Network, sample: UserSample, features: Array) -> None:
        has_energy = source.energies > 0
        self._is_thinned = sample.is_thinned[:, None] & has_energy
        # Links of the sample are numbered as in a flattened (user, station).
        self._similar = np.zeros(source.shape[:2], np.int64)
        self._similar[sample.users] = np.arange(sample.energies.size).reshape(sample.shape[:2])
        self._pooled = self._similar[sample.users][self._is_thinned[sample.users]]  # (link,)
        self._pools = np.zeros((0, 1), np.int64)  # (link, member), with -1 for none
        if len(candidates := np.flatnonzero(sample.energies)):
            own_features = features[sample.users].reshape(-1, features.shape[2])
            tree = KDTree(own_features[candidates])
            self._similar[self._is_thinned] = candidates[tree.query(features[self._is_thinned])[1]]
            _, members = tree.query(
                own_features[self._pooled], _POOLED_LINKS, distance_upper_bound=_APART / 2
            )
            self._pools = np.append(candidates, -1)[members]

    def pool(self, costs: Array) -> None:
        """In place, give each link that stands for others the mean cost of a few like it.

        That evens out the chance of its few trials. `costs` are the sample's, as (variant, user,
        station, column).
        """
        shares = (self._pools >= 0) / (self._pools >= 0).sum(1, keepdims=True)
        for of_variant in costs.reshape(len(costs), -1, costs.shape[-1]):
            of_variant[self._pooled] = np.einsum("lm,lmc->lc", shares, of_variant[self._pools])

    def extended(self, weights: Profiles, spectra: Profiles) -> Profiles:
        """The weights of the whole network's links, from those of the sample's.

        Similar links need not point the same way. So half of a link's weight goes to the columns
        of B in which its own energy lies, by the whole network's `spectra`.
        """
        rx = weights.rx.reshape(-1, weights.rx.shape[2])[self._similar]
        tx = weights.tx.reshape(-1, weights.tx.shape[2]).astype(np.float32)[self._similar]
        np.add(tx, spectra.tx, out=tx, where=self._is_thinned[..., None])
        np.divide(tx, 2, out=tx, where=self._is_thinned[..., None])
        return Profiles(rx, tx)


def link_features(
    source: Network,
    conditions: Conditions,
    spectra: Profiles,
    rank_deficient: Array,
    with_handover: bool,
) -> Array:
    """What a link's cost mostly depends on, as float64 (user, station, feature).

    Its station and its role keep links far apart: serving, a neighbour to be handed over to, or
    neither, and whether it is `rank_deficient`. The other features are in decades: its SNR, that of
    its user's serving link, that of its user's other links together, and the share of its energy
    that is left for the last stream.
    """
    snr, everyone = link_snr(source, conditions), np.arange(source.shape.users)
    roles = np.zeros(snr.shape)
    if with_handover:
        np.put_along_axis(roles, neighbours(source.energies, source.serving), 1, axis=1)
    roles[everyone, source.serving] = 2
    roles += 3 * rank_deficient
    stations = _APART * np.arange(source.shape.stations)
    serving = snr[everyone, source.serving][:, None]
    others = (snr.sum(1, keepdims=True) - serving).clip(0)
    last_stream = spectra.rx[..., conditions.streams - 1 :].sum(2).clip(1e-6)
    levels = (np.log10(x.clip(1e-30, 1e30)) for x in (snr, serving, 1 + others, last_stream))
    return np.stack(np.broadcast_arrays(roles * _APART * len(stations), stations, *levels), -1)
