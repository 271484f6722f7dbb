"""What an error in a serving link costs: through its own signal, and through the precoders.

This is the chain rule, run backwards through `sinr.precoding`. Let e be the sum of all streams'
relative SINR errors, each with a random sign. The *gradient* on x is the g with de = Re(g^H dx).
The signs cancel the cross terms, so the mean of |g|^2 / 2 is the variance, summed over streams,
that a unit error in x causes.

As in `sinr.precoding`, a precoder is made from the direction d = H^H t, for a unit vector t at the
user. Vectors are rows.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Network
from csistore.channel.linalg import Array, adjoint, squared
from csistore.sinr import Slot
from csistore.sinr.partition import serving_links_of
from csistore.sinr.precoder_formulas import norms
from csistore.sinr.precoding import jointly_precoded, stream_directions, unnormalised_precoders
from csistore.sinr.signals import Transmission, apply_serving_channels, serving_channels
from csistore.sinr.streams import StreamIndex
from csistore.tucker.rate_control.grouping import along_bases, sums_by

_TIED = 1e-6  # eigenvalues this close, relatively, have no order that rounding could keep


class Gradients(NamedTuple):
    """Stream tables of the gradients on a `Transmission`."""

    precoders: Array  # complex64 (stream, transmitter's rank)
    signals: Array  # complex64 (stream, receiver's rank)
    interference_costs: Array  # float64 (stream,): its part of all interfering links' costs

    @classmethod
    def zero(cls, like: Transmission) -> "Gradients":
        """Zeros, for the streams of this transmission."""
        precoders, signals = (np.zeros(table.shape, table.dtype) for table in like)
        return cls(precoders, signals, np.zeros(len(signals)))

    def add(self, other: "Gradients") -> None:
        """Add in place. The row of padding stays zero."""
        for table, more in zip(self, other, strict=True):
            table[:-1] += more[:-1]

    def take(self, numbers: Array) -> "Gradients":
        """Those of the streams with these numbers."""
        return Gradients(*(table[numbers] for table in self))


class ServedSlot(NamedTuple):
    """Some cells of a slot, with what the interferers' pass found for their streams."""

    slot: Slot
    precoders: Array  # a stream table
    gradients: Gradients
    weight: float  # what each of its streams counts
    pool: int  # the costs of the slots of one pool are added up


class LinkCosts(NamedTuple):
    """Costs for an absolute error, as float64. A link may be listed once for each of its trials."""

    links: Array  # (link,): user x stations + station
    rx: Array  # (link, column of A)
    tx: Array  # (link, column of B)


def serving_costs(
    source: Network, bases: Bases, slots: Sequence[ServedSlot], target: float, cache_bytes: int
) -> list[tuple[int, LinkCosts]]:
    """The costs of the slots' serving links, each with its pool. A pool may come twice."""
    links = serving_links_of(source, [served.slot for served in slots], cache_bytes)
    trials = defaultdict[tuple[int, bool], list[tuple[LinkCosts, Array]]](list)
    for served in slots:
        for through_stale_csi, costs in _costs_in_each_trial(links, bases, served, target):
            weights = np.full(len(costs.links), served.weight)
            trials[served.pool, through_stale_csi].append((costs, weights))
    found = []
    for (pool, _), parts in trials.items():
        costs = LinkCosts(*map(np.concatenate, zip(*(costs for costs, _ in parts), strict=True)))
        distinct, link_of = np.unique(costs.links, return_inverse=True)
        weights = np.concatenate([x for _, x in parts]) * _trial_weights(link_of, costs.rx.sum(1))
        rx, tx = (sums_by(link_of, x, len(distinct), weights) for x in (costs.rx, costs.tx))
        found.append((pool, LinkCosts(distinct, rx, tx)))
    return found


def _trial_weights(link_of: Array, variances: Array) -> Array:
    """Weights (trial,) that make a link's variances sum as if each had their mean deviation.

    The promise is on the mean error, to which a trial adds only the root of its variance. So rare,
    sensitive trials count for less than in a plain sum.
    """
    deviations = np.sqrt(variances)
    means = np.bincount(link_of, deviations) / np.bincount(link_of)
    return np.asarray(means[link_of] / np.where(deviations > 0, deviations, np.inf))


def _costs_in_each_trial(
    source: Network, bases: Bases, served: ServedSlot, target: float
) -> Iterator[tuple[bool, LinkCosts]]:
    """|G|^2 / 2 by row and by column, for the gradient G on each serving channel that is on.

    Stale CSI has phases of its own, so its errors are independent of the signal's. They then come
    separately, marked True.
    """
    slot, precoders, gradients = served.slot, served.precoders, served.gradients
    streams = StreamIndex(slot)
    if slot.precoder != "codebook":
        through_signals = apply_serving_channels(
            source, streams, slot.instants, gradients.signals, to_station=not slot.uplink
        )
        on_precoders = gradients.precoders + through_signals + _power_loss(precoders, target)
        directions = stream_directions(source, streams)
        t, d = directions.at_user, directions.unnormalised
        on_d = np.zeros_like(d) if slot.uplink else _through_precoding(streams, d, on_precoders)

    for instants, connections, channels in serving_channels(source, streams, slot.measured):
        numbers = streams.numbers[instants, connections]  # (channel, stream)
        # G is a sum of terms a b^H. Each is a pair (channel, stream, rx) and (channel, stream, tx).
        of_signal = [slot.users_and_stations(precoders[numbers], gradients.signals[numbers])]
        of_csi = []
        if slot.precoder in ("svd", "rzf"):  # t is an eigenvector of H H^H, and moves with it
            h = channels.astype(np.complex128)
            on_t = on_precoders[numbers] if slot.uplink else on_d[numbers] @ h.mT
            q = _through_eigenvectors(h, on_t)
            of_csi = [(q, d[numbers]), (t[numbers], on_d[numbers] + q @ h.conj())]
        elif slot.precoder != "codebook":
            of_csi = [(t[numbers], on_d[numbers])]

        users, stations = slot.users[connections], slot.stations[connections]
        is_apart = slot.csi is not None and of_csi
        for number, terms in enumerate([of_signal, of_csi] if is_apart else [of_signal + of_csi]):
            a, b = (np.concatenate(x, 1, dtype=np.complex128) for x in zip(*terms, strict=True))
            a, b = along_bases(a, bases.rx, users), along_bases(b, bases.tx, stations)
            variances = squared(a.mT @ b.conj()) / 2  # (channel, column of A, column of B)
            links = users * source.shape.stations + stations
            yield number > 0, LinkCosts(links, variances.sum(2), variances.sum(1))


def _power_loss(precoders: Array, target: float) -> Array:
    """A random gradient on a stream table of precoders, which stands for a second-order effect.

    A precoder that turns by dw towards where no receiver is loses the share |dw|^2 of its power.
    That is a bias of about the size of the target, and so adds 2 target |dw|^2 to the variance.
    """
    parts = np.random.default_rng(0).normal(0, np.sqrt(2 * target), (*precoders.shape, 2))
    return np.asarray(parts.view(complex)[..., 0] * precoders.any(1, keepdims=True))


def _through_precoding(streams: StreamIndex, directions: Array, on_precoders: Array) -> Array:
    """From the gradients on the precoders to those on their `directions` d. All are stream tables.

    A precoder is w / |w|. For RZF the rows w are W = (D D^H + alpha I)^-1 D, and otherwise w = d.
    The rows of D are the directions d.
    """
    unnormalised = unnormalised_precoders(streams, directions)
    sizes = np.where(unnormalised.any(1, keepdims=True), norms(unnormalised), np.inf)
    units = unnormalised / sizes
    gradients = (on_precoders - units * np.vecdot(units, on_precoders).real[:, None]) / sizes
    if streams.slot.precoder.startswith("rzf"):
        for numbers, alpha in jointly_precoded(streams):
            d, w, g = directions[numbers], unnormalised[numbers], gradients[numbers]
            outside = g - _chain(g, w, d)
            inverted = (outside - _chain(w, d, outside)) / alpha[:, None, None]  # by Woodbury
            gradients[numbers] = inverted - _chain(w, g, w)
    return np.asarray(gradients)


def _chain(a: Array, b: Array, c: Array) -> Array:
    """a b^H c for (n, stream, tx), in the cheaper order."""
    return np.asarray(a @ adjoint(b) @ c if a.shape[1] < a.shape[2] else a @ (adjoint(b) @ c))


def _through_eigenvectors(channels: Array, on_vectors: Array) -> Array:
    """From the gradient g_r on each eigenvector u_r of M = H H^H, the q_r in Re(q_r^H dM u_r).

        q_r = sum over the other eigenvectors of u_s u_s^H g_r / (lambda_r - lambda_s)

    `channels` are (n, rx, tx). The gradients and the result are (n, stream, rx).
    """
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(channels @ adjoint(channels)))
    scale = np.where(values[:, :1] > 0, values[:, :1], 1)[..., None]
    own = values[:, : on_vectors.shape[1], None] / scale
    gaps = own - values[:, None] / scale  # (n, stream, eigenvector)
    inverses = gaps / (gaps**2 + (_TIED * own) ** 2 + 1e-40) / scale
    return np.asarray((on_vectors @ vectors.conj() * inverses) @ vectors.mT)
