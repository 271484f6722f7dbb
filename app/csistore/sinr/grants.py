"""One slot as an NR scheduler writes it: a list of grants, turned into a `Slot` for the engine.

A *grant* gives one user a run of resource blocks, at one rank, power and precoder.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.blocks import span_indices
from csistore.channel.instants import Grid
from csistore.channel.linalg import Array
from csistore.channel.network import Network, indices, serving_map
from csistore.errors import InvalidInputError
from csistore.sinr import checks
from csistore.sinr.codebook import PMI_NAMES, Codebook, Panel, checked_port_map
from csistore.sinr.effective import effective_sinr
from csistore.sinr.slot import Direction, Slot
from csistore.wording import counted


class _GrantedBlocks(NamedTuple):
    """Where each block of each grant lies, in the slot and in the answer."""

    users: Array  # (connection,): those with a grant, ascending
    grants: Array  # (granted block,): whose it is
    in_slot: Array  # (granted block,): its flat index in (block, connection)
    in_answer: Array  # (granted block,): its flat index in (grant, block of the grant)


@dataclass(frozen=True)
class Grants:
    """The grants of one slot, over the resource blocks that are the frequencies of `grid`.

    `Grants.of` checks what it is given; the constructor does not.
    """

    grid: Grid  # of one time
    users: Array  # (grant,)
    first_blocks: Array  # (grant,)
    blocks: Array  # (grant,): how many
    ranks: Array  # (grant,)
    power: Array  # (grant,) in watts on one resource block, over all streams
    precoders: Array  # complex64 (grant, transmit antenna, stream), for a power of 1 W
    serving: Array  # (user of the network,)
    noise: Array  # (receiver of the network,) in watts
    direction: Direction

    @classmethod
    def of(
        cls,
        network: Network,
        grid: Grid,
        *,
        user: ArrayLike,
        first_block: ArrayLike,
        blocks: ArrayLike,
        noise_power: ArrayLike,
        rank: ArrayLike | None = None,
        power: ArrayLike = 1.0,
        panel: ArrayLike | None = None,
        port_map: ArrayLike | None = None,
        pmi: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        direction: Direction = "downlink",
    ) -> "Grants":
        """From the fields of a grants query, which docs/nr.md explains."""
        shape, uplink = network.shape, direction == "uplink"
        checks.choice("direction", direction, ("downlink", "uplink"))
        users = indices(user, shape.users, "user", "user")
        count = len(users)
        first_blocks = _whole_numbers("first_block", first_block, count, least=0)
        lengths = _whole_numbers("blocks", blocks, count, least=1)
        _check_blocks(users, first_blocks, lengths, len(grid))

        if rank is None:
            rank = _default_rank(weights, min(shape.rx, shape.tx))
        ranks = _whole_numbers("rank", rank, count, least=1)
        if (highest := int(ranks.max(initial=1))) > min(shape.rx, shape.tx):
            raise InvalidInputError(
                f"rank is {highest} for grant {ranks.argmax()}, but the antennas (rx {shape.rx}, "
                f"tx {shape.tx}) allow at most {min(shape.rx, shape.tx)}."
            )
        antennas = shape.rx if uplink else shape.tx
        if weights is not None and not (panel is None and port_map is None and pmi is None):
            raise InvalidInputError("weights cannot go with panel, port_map or pmi: give one kind.")
        if uplink and weights is None and (count or panel is not None or pmi is not None):
            raise InvalidInputError(
                "The uplink takes weights, as (grant, transmit antenna, stream). panel and pmi are "
                "for the downlink."
            )
        if weights is None:
            precoders = _from_codebook(panel, port_map, pmi, ranks, antennas)
        else:
            precoders = _from_weights(weights, ranks, antennas)

        receivers = (shape.stations, "stations") if uplink else (shape.users, "users")
        return cls(
            grid,
            users,
            first_blocks,
            lengths,
            ranks,
            checks.watts_of_each("power", power, count, "grants"),
            precoders,
            network.serving if serving is None else serving_map(serving, shape),
            checks.noise(noise_power, *receivers),
            direction,
        )

    @property
    def answer_shape(self) -> tuple[int, int, int]:
        """(grant, block, stream): as many as the longest grant and the highest rank have."""
        return len(self.users), int(self.blocks.max(initial=0)), self.precoders.shape[2]

    def slot(self, network: Network) -> Slot:
        """The same slot for `slot_sinr`. Its connections are the granted users, ascending."""
        granted, streams = self._granted, self.precoders.shape[2]
        users, axes = granted.users, (len(self.grid), len(granted.users))
        index = np.zeros(axes, np.int64)
        index.reshape(-1)[granted.in_slot] = granted.grants
        power = np.zeros((*axes, streams))
        for stream, of_grants in enumerate(self.power * self._has_stream.T):
            power.reshape(-1, streams)[granted.in_slot, stream] = of_grants[granted.grants]
        stations = self.serving[users]
        return Slot(
            network.sampling.locate(self.grid),
            users,
            stations,
            power,
            noise=self.noise[stations if self.direction == "uplink" else users],
            precoder="codebook",
            codebook=self.precoders,
            codebook_index=index,
            direction=self.direction,
        )

    def by_grant(self, sinr: Array) -> Array:
        """The SINR of `slot`, (block, connection, stream), as `answer_shape`, padded with zeros."""
        granted, (_, _, streams) = self._granted, self.answer_shape
        found = np.zeros(self.answer_shape)
        for stream in range(streams):  # NumPy is slow to index whole rows that are so short
            by_block = sinr.reshape(-1, streams)[granted.in_slot, stream]
            found.reshape(-1, streams)[granted.in_answer, stream] = by_block
        return found

    def effective_sinr(self, sinr: Array, beta: ArrayLike) -> Array:
        """One SINR for each grant by EESM, from that of `by_grant`. `beta` is a number or (grant,).

        A stream whose column of the precoder is zero sends nothing, and does not count.
        """
        betas = checks.eesm_beta(beta, len(self.users), "grants")
        has_block = np.arange(sinr.shape[1]) < self.blocks[:, None]  # (grant, block)
        is_sent = self._has_stream & self.precoders.any(1) & (self.power > 0)[:, None]
        sent = has_block[:, :, None] & is_sent[:, None]
        sinr, sent = (x.swapaxes(0, 1)[None] for x in (sinr, sent))  # (1, block, grant, stream)
        return np.asarray(effective_sinr(sinr, sent, betas, count_zeros=True)[0])

    @property
    def _has_stream(self) -> Array:
        """bool (grant, stream)"""
        return np.asarray(np.arange(self.precoders.shape[2]) < self.ranks[:, None])

    @cached_property
    def _granted(self) -> _GrantedBlocks:
        users, connections = np.unique(self.users, return_inverse=True)
        grants = np.arange(len(self.users)).repeat(self.blocks)
        blocks = span_indices(self.first_blocks, self.blocks)
        in_answer = grants * self.answer_shape[1] + blocks - self.first_blocks[grants]
        return _GrantedBlocks(users, grants, blocks * len(users) + connections[grants], in_answer)


def _whole_numbers(name: str, values: ArrayLike, grants: int, least: int) -> Array:
    """A number, or one for each grant, as int64 (grant,)."""
    numbers = checks.one_or_each(name, values, grants, "grants")
    if (wrong := ~((numbers == np.round(numbers)) & (least <= numbers) & (numbers < 2**31))).any():
        raise InvalidInputError(
            f"{name} is {numbers[wrong][0]:g} for grant {wrong.argmax()}, but must be a whole "
            f"number from {least} up."
        )
    return numbers.astype(np.int64)


def _default_rank(weights: ArrayLike | None, most: int) -> int:
    """1, except that every column of the caller's own weights is sent."""
    if weights is None or np.ndim(weights) != 3 or not np.size(weights):
        return 1
    if (streams := np.shape(weights)[2]) > most:
        raise InvalidInputError(
            f"weights has {streams} streams on its last axis, but the antennas allow at most "
            f"{most}. Its axes are (grant, transmit antenna, stream)."
        )
    return int(streams)


def _check_blocks(users: Array, first_blocks: Array, lengths: Array, blocks: int) -> None:
    """Refuse a grant that goes past the slot's `blocks`, or overlaps another of the same user."""
    stops = first_blocks + lengths
    if (past := np.flatnonzero(stops > blocks)).size:
        raise InvalidInputError(
            f"first_block and blocks take grant {past[0]} to block {stops[past[0]] - 1}, but "
            f"frequencies has {counted(blocks, 'block')}, numbered from 0."
        )
    order = np.lexsort((first_blocks, users))
    earlier, later = order[:-1], order[1:]
    overlaps = (users[earlier] == users[later]) & (first_blocks[later] < stops[earlier])
    if overlaps.any():
        one, other = earlier[overlaps][0], later[overlaps][0]
        raise InvalidInputError(
            f"first_block and blocks give user {users[one]} block {first_blocks[other]} twice, in "
            f"grants {min(one, other)} and {max(one, other)}. A user's grants must not overlap."
        )


def _from_weights(weights: ArrayLike, ranks: Array, antennas: int) -> Array:
    given, streams = np.asarray(weights), int(ranks.max(initial=1))
    if given.size == len(ranks) == 0:  # JSON cannot spell the axes after an empty one
        given = np.zeros((0, antennas, streams))
    if given.ndim != 3 or given.shape[:2] != (len(ranks), antennas) or given.shape[2] < streams:
        raise InvalidInputError(
            f"weights has the shape {given.shape}, but must be (grant, transmit antenna, stream) = "
            f"({len(ranks)}, {antennas}, at least {streams})."
        )
    return checks.weights("weights", given[..., :streams])


def _from_codebook(
    panel: ArrayLike | None,
    port_map: ArrayLike | None,
    pmi: ArrayLike | None,
    ranks: Array,
    antennas: int,
) -> Array:
    """`port_map` times each Type I precoder, as (grant, antenna, stream): 0 past its rank."""
    count, streams = len(ranks), int(ranks.max(initial=1))
    if count and (panel is None or pmi is None):
        raise InvalidInputError(
            "The grants need precoders: give panel and pmi, as (grant, 4), or else weights."
        )
    if panel is None:
        return np.zeros((0, antennas, streams), np.complex64)
    ports = Panel.of(panel)
    to_antennas = checked_port_map(port_map, ports, antennas)
    given = np.asarray([] if pmi is None else pmi)
    if given.size == 4 * count and count <= 1:  # which writers squeeze
        given = given.reshape(count, 4)
    if given.shape != (count, 4) or given.dtype.kind not in "iuf":
        raise InvalidInputError(
            f"pmi has the shape {given.shape}, but must be (grant, 4) = ({count}, 4): the whole "
            "numbers i11, i12, i13 and i2."
        )
    if streams > ports.highest_rank:
        raise InvalidInputError(
            f"rank is {streams} for grant {ranks.argmax()}, but the codebook of the panel "
            f"{list(ports)} goes up to {ports.highest_rank}."
        )

    precoders = np.zeros((count, ports.ports, streams), np.complex64)
    for rank in np.unique(ranks).tolist():
        codebook, own = Codebook(ports, rank), np.flatnonzero(ranks == rank)
        values, ranges = given[own], codebook.pmi_ranges
        is_sound = (values == np.round(values)) & (values >= 0) & (values < ranges)
        if not is_sound.all():
            row, field = np.argwhere(~is_sound)[0]
            raise InvalidInputError(
                f"pmi has {PMI_NAMES[field]} = {values[row, field]:g} for grant {own[row]}, but at "
                f"rank {rank} the panel {list(ports)} has 0 to {ranges[field] - 1}."
            )
        precoders[own, :, :rank] = _whole_codebook(ports, rank)[*values.astype(np.int64).T]
    return precoders if to_antennas is None else (to_antennas @ precoders).astype(np.complex64)


@lru_cache(16)
def _whole_codebook(panel: Panel, rank: int) -> Array:
    """Every W, as complex64 (i11, i12, i13, i2, port, stream). None takes over about 1 MB."""
    codebook = Codebook(panel, rank)
    every_pmi = np.indices(codebook.pmi_ranges).reshape(4, -1).T
    precoders = codebook.precoders(every_pmi).astype(np.complex64)
    return precoders.reshape(*codebook.pmi_ranges, panel.ports, rank)
