"""What an error in a serving link costs: through its own signal, and through the precoders.

This is the chain rule, run backwards through `sinr.precoding`. Let e be the sum of all streams'
relative SINR errors, each with a random sign. The *gradient* on x is the g with de = Re(g^H dx).
The signs cancel the cross terms, so the mean of |g|^2 / 2 is the variance, summed over streams,
that a unit error in x causes.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from csistore.channel import Bases, Factored, Network
from csistore.channel.linalg import Array, adjoint
from csistore.sinr import Slot
from csistore.sinr.partition import serving_links_of
from csistore.sinr.precoder_formulas import norms
from csistore.sinr.precoding import jointly_precoded, stream_directions, unnormalised_precoders
from csistore.sinr.signals import Transmission, apply_serving_channels, serving_links
from csistore.sinr.streams import StreamIndex

# By (user, station): the costs summed for each column of A, and for each column of B.
LinkCosts: TypeAlias = dict[tuple[int, int], tuple[Array, Array]]

_TIED = 1e-6  # eigenvalues this close, relatively, have no order that rounding could keep


class Gradients(NamedTuple):
    """Stream tables of the gradients on a `Transmission`."""

    precoders: Array  # complex64 (stream, transmitter's rank)
    signals: Array  # complex64 (stream, receiver's rank)
    interference_costs: Array  # (stream,): the cost of all links that it interferes over

    @classmethod
    def zero(cls, like: Transmission) -> "Gradients":
        tables = [np.zeros(table.shape, table.dtype) for table in like]
        return cls(tables[0], tables[1], np.zeros(len(like.signals)))

    def add(self, other: "Gradients") -> None:
        for table, more in zip(self, other, strict=True):
            table[:-1] += more[:-1]

    def take(self, rows: Array) -> "Gradients":
        return Gradients(*(table[rows] for table in self))


def serving_costs(
    source: Network,
    bases: Bases,
    slots: Sequence[Slot],
    precoders: Sequence[Array],
    gradients: Sequence[Gradients],
    target: float,
    block_bytes: int,
) -> list[LinkCosts]:
    """The serving links' costs in each slot, from its stream tables of precoders and gradients."""
    links = serving_links_of(source, slots, block_bytes)
    return [
        _costs(links, bases, StreamIndex(slot), sent, own_gradients, target)
        for slot, sent, own_gradients in zip(slots, precoders, gradients, strict=True)
    ]


def _costs(
    source: Network,
    bases: Bases,
    streams: StreamIndex,
    precoders: Array,
    gradients: Gradients,
    target: float,
) -> LinkCosts:
    slot, costs = streams.slot, LinkCosts()
    through_signals = apply_serving_channels(
        source, streams, slot.instants, gradients.signals, not slot.uplink
    )
    on_precoders = gradients.precoders + through_signals + _power_loss_gradient(precoders, target)
    if slot.precoder != "codebook":
        found = stream_directions(source, streams)
        left, directions = found.at_user, found.unnormalised
        on_directions = (
            0 * directions if slot.uplink else _through_precoding(streams, directions, on_precoders)
        )
    for each in serving_links(source, streams, slot.measured):
        rows = each.numbers
        # The gradient on H is a sum of terms a b^H, each kept as rows (instant, term, size).
        terms = [
            slot.users_and_stations(transmitter=precoders[rows], receiver=gradients.signals[rows])
        ]
        if slot.precoder in ("svd", "rzf"):
            h = each.link.channels(each.coefficients).astype(complex)
            on_left = on_precoders[rows] if slot.uplink else on_directions[rows] @ h.mT
            rotations = _through_eigenvectors(h, on_left)
            terms += [
                (rotations, directions[rows]),
                (left[rows], on_directions[rows] + rotations @ h.conj()),
            ]
        elif slot.precoder != "codebook":
            terms += [(left[rows], on_directions[rows])]
        # Stale CSI has phases of its own, so its errors are independent of the signal's.
        for group in [terms[:1], terms[1:]] if slot.csi and terms[1:] else [terms]:
            a, b = (np.concatenate(side, 1, dtype=complex) for side in zip(*group, strict=True))
            rx, tx = _typical_spectra(
                Factored(a, b.conj()).project(*bases.of(each.user, each.station))
            )
            before = costs.get((each.user, each.station), (0, 0))
            costs[each.user, each.station] = before[0] + rx / 2, before[1] + tx / 2
    return costs


def _power_loss_gradient(precoders: Array, target: float) -> Array:
    """A gradient that stands for what no derivative shows.

    A precoder that turns by dv towards where no receiver is loses the share |dv|^2 of its power.
    That is a bias of about the size of the target, and so adds 2 target |dv|^2 to the variance.
    """
    parts = np.random.default_rng(0).normal(0, np.sqrt(2 * target), (*precoders.shape, 2))
    return np.asarray(parts.view(complex)[..., 0] * precoders.any(1, keepdims=True))


def _through_precoding(streams: StreamIndex, directions: Array, on_precoders: Array) -> Array:
    """From the gradient on unit precoders to that on the directions that they were made of."""
    unnormalised = unnormalised_precoders(streams, directions)
    sizes = np.where(unnormalised.any(1, keepdims=True), norms(unnormalised), np.inf)
    units = unnormalised / sizes
    gradient = (on_precoders - units * np.vecdot(units, on_precoders).real[:, None]) / sizes
    if streams.slot.precoder.startswith("rzf"):
        for numbers, alpha in jointly_precoded(streams):
            d, w, g = directions[numbers], unnormalised[numbers], gradient[numbers]
            outside = g - _chain(g, w, d)
            inverted = (outside - _chain(w, d, outside)) / alpha[:, None, None]  # by Woodbury
            gradient[numbers] = inverted - _chain(w, g, w)
    return np.asarray(gradient)


def _chain(a: Array, b: Array, c: Array) -> Array:
    """a b^H c, in the cheaper order."""
    return np.asarray(a @ adjoint(b) @ c if a.shape[1] < a.shape[2] else a @ (adjoint(b) @ c))


def _through_eigenvectors(channels: Array, on_left: Array) -> Array:
    """The q_r that make Re(q_r^H dM u_r) of the gradient on each eigenvector u_r of M = H H^H."""
    values, vectors = (x[..., ::-1] for x in np.linalg.eigh(channels @ adjoint(channels)))
    scale = np.where(values[:, :1] > 0, values[:, :1], 1)[..., None]
    own = values[:, : on_left.shape[1], None] / scale
    gaps = own - values[:, None] / scale  # (instant, stream, eigenvector)
    inverses = gaps / (gaps**2 + (_TIED * own) ** 2 + 1e-40) / scale
    return np.asarray((on_left @ vectors.conj() * inverses) @ vectors.mT)


def _typical_spectra(gradients: Factored) -> tuple[Array, Array]:
    """The energy by row and by column, with rare, sensitive instants counted for less.

    The promise is on the mean error, to which an instant adds only the root of its variance.
    """
    by_instant = gradients.spectra()[0]
    typical = np.sqrt(by_instant).mean() ** 2
    shares = np.divide(typical, by_instant, out=np.zeros_like(by_instant), where=by_instant > 0)
    _, rx, tx = Factored(gradients.left * shares[:, None, None] ** 0.25, gradients.right).spectra()
    return rx, tx
