"""The precoder of every stream that is sent, and what its own receiver gets of it.

All of it is in the coordinates of the network's bases. The uplink's channel H^T is handled as H^H
with conjugated precoders, which gives every SINR the same value.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel import kernel
from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.channel.radio.precoders import (
    NULL_EIGENVALUE,
    norms,
    regularised,
    singular_vectors,
    unit,
)
from csistore.channel.radio.traffic import Traffic
from csistore.channel.radio.visits import Wanted, visits

_LARGEST_IN_LANES = 128  # a larger matrix is LAPACK's
_PIECE_NUMBERS = 1 << 20  # of the channels that NumPy forms together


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


class Directions(NamedTuple):
    """Tables of each stream's unit vector t at the user, and of H^H t as direction and size."""

    left: Array
    right: Array
    sizes: Array

    @property
    def whole(self) -> Array:
        """H^H t, in complex128."""
        return np.asarray(self.right * self.sizes[:, None], np.complex128)


def form_beams(network: Network, measured: Network, traffic: Traffic) -> Beams:
    """`measured` is the segment that the precoders are made from, which may be `network`."""
    slot = traffic.slot
    if slot.codebook is not None and slot.codebook_index is not None:
        precoders = _from_codebook(network, traffic, slot.codebook, slot.codebook_index)
    else:
        directions = stream_directions(measured, traffic)
        precoders, far = directions[:2][:: 1 if slot.uplink else -1]
        # One user's singular vectors are orthogonal already, so RZF would leave them as they are.
        singular = slot.precoder == "svd" or (slot.precoder == "rzf" and not traffic.shares_cells)
        if singular and slot.csi is None:  # the decomposition gave H v already
            return Beams(precoders, far * directions.sizes[:, None].astype(np.float32))
        if slot.precoder.startswith("rzf") and not singular:
            precoders = _regularised(traffic, directions)
    return Beams(precoders, carried(network, traffic, slot.instants, precoders, slot.uplink))


def stream_directions(network: Network, traffic: Traffic) -> Directions:
    """On the channels that the precoders are made from."""
    slot, (rx, tx) = traffic.slot, network.ranks
    if slot.precoder in ("svd", "rzf"):
        found = Directions(traffic.table(rx), traffic.table(tx), np.zeros(traffic.none + 1))
        (_decompose if rx <= _LARGEST_IN_LANES else _decompose_large)(network, traffic, found)
        return found
    left = traffic.table(rx)
    for connection, user in enumerate(slot.users.tolist()):
        numbers = traffic.numbers[:, connection]
        left[numbers] = _basis(network, user, 0, True)[: numbers.shape[1]].conj()
    left[traffic.none] = 0
    rows = carried(network, traffic, slot.measured, left, True).astype(complex)
    return Directions(left, unit(rows).astype(np.complex64), norms(rows)[:, 0])


def _decompose(network: Network, traffic: Traffic, found: Directions) -> None:
    used, wanted = _serving_links(traffic, traffic.slot.measured)
    for visit in visits(network, [wanted]):
        connections, links = used[visit.places], visit.table.links
        kernel.load().decompose(
            visit.table.records, visit.chosen, connections, visit.moments, traffic.numbers, *found
        )
        for connection in connections.tolist() if network.bases is None else ():
            pair = int(traffic.slot.users[connection]), int(traffic.slot.stations[connection])
            if pair in links:
                _to_antennas(links[pair], traffic.numbers[:, connection], found)


def _decompose_large(network: Network, traffic: Traffic, found: Directions) -> None:
    for each in served(network, traffic, traffic.slot.measured):
        channels = each.link.core_channels(each.coefficients).astype(complex)
        left, right = singular_vectors(channels, each.numbers.shape[1])
        found.left[each.numbers, : left.shape[2]] = left
        found.right[each.numbers, : right.shape[2]] = unit(right)
        found.sizes[each.numbers] = norms(right)[..., 0]
        _to_antennas(each.link, each.numbers, found)
    for table in found:
        table[traffic.none] = 0


def _to_antennas(link: Link, numbers: Array, found: Directions) -> None:
    """Where a link has bases of its own."""
    for table, basis in (found.left, link.rx_basis), (found.right, link.tx_basis):
        if basis is not None:
            table[numbers] = table[numbers, : basis.shape[1]] @ basis.T


def _regularised(traffic: Traffic, directions: Directions) -> Array:
    groups = list(jointly_precoded(traffic))
    if not groups:
        return directions.right
    seats = max(numbers.shape[1] for numbers, _ in groups)
    alphas = np.concatenate([alpha for _, alpha in groups])
    numbers = np.full((len(alphas), seats), traffic.none)
    for rows, (own, _) in zip(
        np.split(numbers, np.cumsum([len(x) for _, x in groups[:-1]], dtype=int)),
        groups,
        strict=True,
    ):
        rows[:, : own.shape[1]] = own
    traces = (directions.sizes[numbers] ** 2).sum(1)
    if 2 * seats > _LARGEST_IN_LANES or (alphas <= NULL_EIGENVALUE * traces).any():
        return unit(steered(traffic, directions.whole)).astype(np.complex64)
    kernel.load().regularise(numbers, alphas, directions.right, directions.sizes)
    return directions.right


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
                yield numbers, np.full(len(numbers), float(slot.regularization))


def carried(
    network: Network, traffic: Traffic, instants: Instants, vectors: Array, to_station: bool
) -> Array:
    """A table of vectors, each taken through its own connection's H, or H^H `to_station`."""
    result = traffic.table(network.ranks[to_station])
    used, wanted = _serving_links(traffic, instants)
    count, everyone = len(instants), np.arange(traffic.on.shape[1])
    # `kernel.reception.carry` gives the columns. Here each stream lands in the row of its number.
    arrivals = np.column_stack([np.arange(count), np.zeros(count, np.int64), np.full(count, -1)])
    streams = np.column_stack([np.arange(len(result)), np.zeros(len(result), np.int64)])
    for visit in visits(network, [wanted]):
        own = used[visit.places]
        crossings = np.column_stack([visit.chosen, 0 * own, np.full(len(own), count), own, own + 1])
        tables = traffic.numbers, streams, vectors, result
        kernel.load().carry(
            visit.table.records,
            crossings,
            visit.moments,
            to_station,
            arrivals,
            everyone,
            *tables,
            0,
        )
    return result


def _serving_links(traffic: Traffic, instants: Instants) -> tuple[Array, Wanted]:
    """The connections that are ever on, and their links."""
    used, slot = np.flatnonzero(traffic.on.any(0)), traffic.slot
    return used, Wanted(traffic, instants, slot.users[used], slot.stations[used])


def served(network: Network, traffic: Traffic, instants: Instants) -> Iterator[Served]:
    """The connections whose links are not silent, in pieces whose channels take little room."""
    slot = traffic.slot
    for station, cell in traffic.cells.items():
        for connection, user in zip(cell.tolist(), slot.users[cell].tolist(), strict=True):
            link = network.link(user, station).at(instants.place[1])
            if 0 in link.core.shape:
                continue
            on = np.flatnonzero(traffic.on[:, connection])
            step = max(1, _PIECE_NUMBERS // math.prod(link.core.shape[1:]))
            for at in (on[start : start + step] for start in range(0, len(on), step)):
                coefficients = instants.coefficients(link, user, station, at)
                yield Served(user, station, link, coefficients, traffic.numbers[at, connection])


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
    return np.asarray(side[owner % len(side), :, : network.ranks[not of_user]])
