"""The precoder of every stream that is sent, and what its own receiver gets of it.

All of it is in the coordinates of the network's bases. The uplink's channel H^T is handled as H^H
with conjugated precoders, which gives every SINR the same value.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array, padded
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.channel.radio.precoders import norms, regularised, singular_vectors, unit
from csistore.channel.radio.traffic import Traffic

_BATCH_NUMBERS = 1 << 17  # channels are decomposed together, up to this size


class Beams(NamedTuple):
    """Two tables of a `Traffic`, for streams of 1 W."""

    precoders: Array  # (stream, sender's rank)
    signals: Array  # (stream, receiver's rank)


class Served(NamedTuple):
    """One connection at some of the instants at which it is on."""

    user: int
    station: int
    link: Link
    coefficients: Array  # (instant, path)
    numbers: Array  # (instant, stream)


def form_beams(network: Network, measured: Network, traffic: Traffic) -> Beams:
    """`measured` is the segment that the precoders are made from, which may be `network`."""
    slot = traffic.slot
    if slot.codebook is not None and slot.codebook_index is not None:
        precoders = _from_codebook(network, traffic, slot.codebook, slot.codebook_index)
    else:
        left, directions = stream_directions(measured, traffic)
        precoders = left if slot.uplink else unit(steered(traffic, directions))
        if slot.precoder == "svd" and slot.csi is None:  # the decomposition gave H v already
            signals = directions if slot.uplink else left * norms(directions)
            return Beams(precoders.astype(np.complex64), signals.astype(np.complex64))
    precoders = precoders.astype(np.complex64)
    return Beams(precoders, carried(network, traffic, slot.instants, precoders, slot.uplink))


def stream_directions(network: Network, traffic: Traffic) -> tuple[Array, Array]:
    """Tables of each stream's unit vector t at the user, and of H^H t on the measured channel."""
    slot, (rx, tx) = traffic.slot, network.ranks
    csi, left = slot.measured, traffic.table(rx, np.complex128)
    if slot.precoder in ("svd", "rzf"):
        directions = traffic.table(tx, np.complex128)
        for batch in _batches(served(network, traffic, csi)):
            _decompose(batch, left, directions)
        left[traffic.none] = directions[traffic.none] = 0
        return left, directions
    for connection, user in enumerate(slot.users.tolist()):
        numbers = traffic.numbers[:, connection]
        left[numbers] = _basis(network, user, 0, True)[: numbers.shape[1]].conj()
    left[traffic.none] = 0
    return left, carried(network, traffic, csi, left.astype(np.complex64), True).astype(complex)


def steered(traffic: Traffic, directions: Array) -> Array:
    """The table of precoders, before each is brought to norm 1."""
    if not traffic.slot.precoder.startswith("rzf"):
        return directions
    rows = np.zeros_like(directions)
    for numbers, alpha in jointly_precoded(traffic):
        rows[numbers] = regularised(directions[numbers], alpha)
    return rows


def jointly_precoded(traffic: Traffic) -> Iterator[tuple[Array, Array]]:
    """The streams that RZF keeps apart, as (instant, seat), with alpha as (instant,)."""
    slot, noise = traffic.slot, traffic.of_streams(traffic.slot.noise, 0)
    for cell in traffic.cells.values():
        for group in cell[:, None] if slot.interference == "none" else [cell]:
            numbers = traffic.packed(traffic.numbers[traffic.on[:, group].any(1)][:, group])
            if slot.regularization is None:
                yield numbers, noise[numbers].sum(1) / traffic.power[numbers].sum(1)
            else:
                yield numbers, np.full(len(numbers), slot.regularization)


def carried(
    network: Network, traffic: Traffic, instants: Instants, vectors: Array, to_station: bool
) -> Array:
    """A table of vectors, each taken through its own connection's H, or H^H `to_station`."""
    result = traffic.table(network.ranks[to_station], vectors.dtype.type)
    for each in served(network, traffic, instants):
        found = each.link.carry(each.coefficients, vectors[each.numbers], to_station)
        result[each.numbers, : found.shape[-1]] = found
    return result


def served(network: Network, traffic: Traffic, instants: Instants) -> Iterator[Served]:
    """The connections whose links are not silent, in pieces whose channels take little room."""
    slot = traffic.slot
    for station, cell in traffic.cells.items():
        for connection, user in zip(cell.tolist(), slot.users[cell].tolist(), strict=True):
            link = network.link(user, station).at(instants.place[1])
            if 0 in link.core.shape:
                continue
            on = np.flatnonzero(traffic.on[:, connection])
            step = max(1, 8 * _BATCH_NUMBERS // math.prod(link.core.shape[1:]))
            for at in (on[start : start + step] for start in range(0, len(on), step)):
                coefficients = instants.coefficients(link, user, station, at)
                yield Served(user, station, link, coefficients, traffic.numbers[at, connection])


def _batches(pieces: Iterator[Served]) -> Iterator[list[Served]]:
    batch, size = list[Served](), 0
    for piece in pieces:
        batch.append(piece)
        size += len(piece.numbers) * math.prod(piece.link.core.shape[1:]) + piece.link.nbytes // 256
        if size >= _BATCH_NUMBERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _decompose(batch: list[Served], left: Array, directions: Array) -> None:
    channels = [each.link.core_channels(each.coefficients) for each in batch]
    rx, tx = (max(h.shape[axis] for h in channels) for axis in (1, 2))
    together = np.concatenate([padded(h, (len(h), rx, tx)) for h in channels], dtype=complex)
    found = singular_vectors(together, batch[0].numbers.shape[1])
    start = 0
    for each in batch:
        span = slice(start, start := start + len(each.numbers))
        bases = each.link.rx_basis, each.link.tx_basis
        for table, rows, basis in zip((left, directions), found, bases, strict=True):
            own = rows[span] if basis is None else rows[span, :, : basis.shape[1]] @ basis.T
            table[each.numbers, : own.shape[-1]] = own


def _from_codebook(network: Network, traffic: Traffic, codebook: Array, index: Array) -> Array:
    """B^H W, worked out once for each entry that a sender uses."""
    slot = traffic.slot
    precoders = traffic.table(network.ranks[not slot.uplink])
    for station, cell in traffic.cells.items():
        for group in cell[:, None] if slot.uplink else [cell]:
            on = traffic.on[:, group]
            entries, uses = np.unique(index[:, group][on], return_inverse=True)
            rows = codebook[entries].mT  # (entry, stream, antenna)
            basis = _basis(network, slot.users[group[0]], station, slot.uplink)
            projected = (rows.conj() if slot.uplink else rows) @ basis.conj()
            precoders[traffic.numbers[:, group][on]] = projected[uses]
    precoders[traffic.none] = 0
    return precoders


def _basis(network: Network, user: int, station: int, of_user: bool) -> Array:
    """A or B, as wide as the network's ranks."""
    if (bases := network.bases) is None:
        return np.eye(network.ranks[not of_user], dtype=np.complex64)
    side, owner = (bases.rx, user) if of_user else (bases.tx, station)
    return np.asarray(side[owner % len(side)])
