"""The entry point for a downlink whose precoders each serve a run of instants: an *allocation*.

It does steps 2 to 4 of `sinr.engine` for one allocation at a time, with an instant in each lane:

1. For each station, and each of its allocations at those instants, the precoders go into the core
   of the link to this user (`shared_precoders.precoded_link`).
2. The instants are swept over that far smaller core, which gives the received vectors H w.
3. The allocation's own vectors are its signals S. All others are the interference Z, and go
   straight into the covariance Z Z^H.
4. The equaliser gives the SINR.

So no received vector ever leaves the lanes. Nothing here checks a shape or an index.
"""

import math
from typing import NamedTuple

from csistore.channel.linalg import Array
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.equaliser import lmmse_sinr
from csistore.sinr.kernel.hermitian import add_gram
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    FLOATS,
    LANES,
    conj,
    if_less,
)
from csistore.sinr.kernel.links import merge_taps, run_length, slice_weight_lanes
from csistore.sinr.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    new_tile,
    pointer,
    prefetch,
    release,
    widened,
)
from csistore.sinr.kernel.products import SPARE, product
from csistore.sinr.kernel.records import CoordinateRecord, LinkRecord
from csistore.sinr.kernel.shared_precoders import OVERRUN, precoded_link
from csistore.sinr.kernel.signatures import (
    ALLOCATION,
    COORDINATE_RECORD,
    LINK_RECORD,
    RECORD_TABLE,
    entry_point,
)

_PREFETCHED = 512  # numbers of the next link's core


class _Streams(NamedTuple):
    """One or two streams of an allocation, as they reach the user of another, or its own."""

    layers: int  # how many
    amplitude: float  # the root of the first one's power over the noise power
    other_amplitude: float
    first: int  # the instants at which they are sent, counted from the user's own first
    stop: int
    signal_row: int  # the first one's row of S^H in the equaliser's matrix; -1 for interference


@entry_point(
    links=RECORD_TABLE,
    link_rows=array(INDEX, 2),
    coordinates=COORDINATE_RECORD,
    allocations=RECORD_TABLE,
    earliest=array(INDEX, 2),
    wanted=array(INDEX, 1),
    precoders=array(COMPLEX, 2),
    power=array(DOUBLE, 1),
    positions=array(INDEX, 1),
    noise=array(DOUBLE, 1),
    rank=INDEX,
    sinr=array(DOUBLE, 3),
)
def sinr_of_allocations(
    links: Array,
    link_rows: Array,
    coordinates: CoordinateRecord,
    allocations: Array,
    earliest: Array,
    wanted: Array,
    precoders: Array,
    power: Array,
    positions: Array,
    noise: Array,
    rank: int,
    sinr: Array,
) -> None:
    """The SINR of the `wanted` allocations, with every other allocation as interference.

    Args:
        links: A table of `LinkRecord`. None has bases of its own, and each is a weighted sum of
            its slices.
        link_rows: int64 (connection, cell): the row in `links` from the cell's station to the
            connection's user, or -1 if that link is silent.
        coordinates: Where the instants lie, by times and frequencies or by samples.
        allocations: A table of `Allocation`, ordered by cell and then by first instant.
        earliest: int64 (cell, instant): the cell's first allocation that has not ended by then.
        wanted: int64 (wanted,): rows of `allocations`.
        precoders: A stream table of w for 1 W, complex64 (stream, tx rank).
        power: A stream table of watts, float64 (stream,).
        positions: int64 (stream,): where each stream is on the last axis of `sinr`.
        noise: float64 (connection,) in watts.
        rank: The network's rank at the users.
        sinr: float64 (instant, connection, stream): the linear SINR is written here.
    """
    table, instants = pointer(ALLOCATION, allocations), allocate(INDEX, len(sinr))
    for instant in range(len(sinr)):
        instants[instant] = instant
    tx_rank, cells = precoders.shape[1], len(earliest)
    work = allocate(FLOATS, tx_rank)

    for number in wanted:
        own = table[number]
        count, rows = own.stop_instant - own.first_instant, link_rows[own.connection]
        slices = 0  # the most of any link, before or after `merge_taps`
        for row in rows:
            if row >= 0:
                link = pointer(LINK_RECORD, links)[row]
                slices = max(slices, link.slices, link.taps)
        core = allocate(COMPLEX, slices * rank * 2 + OVERRUN)
        in_lanes = allocate(COMPLEX_FLOATS, slices + 4 * rank + own.layers + 2 * SPARE)
        # The equaliser's matrix [[Z Z^H, S], [S^H, 0]], for each DOUBLE_LANES instants.
        size, groups = rank + own.layers, (count + DOUBLE_LANES - 1) // DOUBLE_LANES
        matrices = allocate(COMPLEX_DOUBLES, groups * size * size)
        clear(matrices, groups * size * size)

        for cell in range(cells):
            if rows[cell] < 0:
                continue
            link = pointer(LINK_RECORD, links)[rows[cell]]
            for sent_number in range(earliest[cell, own.first_instant], len(allocations)):
                sent = table[sent_number]
                if sent.cell != cell or sent.first_instant >= own.stop_instant:
                    break
                if sent.stop_instant <= own.first_instant:
                    continue
                for layer in range(0, sent.layers, 2):  # two streams at a time
                    layers = min(2, sent.layers - layer)
                    one, other = sent.first_stream + layer, sent.first_stream + layer + layers - 1
                    w_one = after(pointer(COMPLEX, precoders), one * tx_rank)
                    w_other = after(pointer(COMPLEX, precoders), other * tx_rank)
                    precoded = precoded_link(link, w_one, w_other, core, work)
                    if cell + 1 < cells and rows[cell + 1] >= 0:
                        _prefetch_link(pointer(LINK_RECORD, links)[rows[cell + 1]])
                    at = after(instants, own.first_instant)
                    if link.taps and run_length(precoded, coordinates, at, count) == count:
                        precoded = merge_taps(precoded, coordinates, at, count, 2)
                    streams = _Streams(
                        layers=layers,
                        amplitude=math.sqrt(power[one] / noise[own.connection]),
                        other_amplitude=math.sqrt(power[other] / noise[own.connection]),
                        first=max(sent.first_instant - own.first_instant, 0),
                        stop=min(sent.stop_instant - own.first_instant, count),
                        signal_row=rank + layer if sent_number == number else -1,
                    )
                    _receive(matrices, size, precoded, coordinates, at, streams, in_lanes)
                    if precoded.core != address(core):
                        release((pointer(COMPLEX, precoded.core),))

        result = pointer(DOUBLES, in_lanes)
        for group in range(groups):
            lmmse_sinr(result, after(matrices, group * size * size), rank, own.layers, False)
            first = own.first_instant + group * DOUBLE_LANES
            for layer in range(own.layers):
                by_lane = pointer(DOUBLE, after(result, layer))
                position = positions[own.first_stream + layer]
                for lane in range(min(DOUBLE_LANES, own.stop_instant - first)):
                    entry = ((first + lane) * sinr.shape[1] + own.connection) * sinr.shape[2]
                    pointer(DOUBLE, sinr)[entry + position] = by_lane[lane]
        release((core, in_lanes, matrices))
    release((instants, work))


@compiled
def _prefetch_link(link: LinkRecord) -> None:
    """Start to fetch the first numbers of the link that comes next, far from the present one."""
    for start in range(0, _PREFETCHED, 8):
        prefetch(after(pointer(COMPLEX, link.core), start))
    for start in range(0, min(link.paths, 32), 8):
        prefetch(after(pointer(DOUBLE, link.delays), start))


@compiled
def _receive(
    matrices: Pointer,
    size: int,
    precoded: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    streams: _Streams,
    work: Pointer,
) -> None:
    """Put what a user receives of one or two streams into the matrices of its allocation.

    Args:
        matrices: COMPLEX_DOUBLES (group of DOUBLE_LANES instants, size, size).
        precoded: The link with the streams' precoders in its core, which is (slice, rx, 2).
        instants: int64 (instant of the allocation,): indices into `coordinates`.
        work: COMPLEX_FLOATS (slice + 4 rx + 2 SPARE,) to work in.
    """
    rx, slices, core = precoded.rx, precoded.slices, pointer(COMPLEX, precoded.core)
    weights = work
    received = after(weights, slices + SPARE)  # (rx, 2)
    scaled = pointer(COMPLEX_DOUBLES, after(received, 2 * rx + SPARE))  # likewise
    lane_numbers = pointer(DOUBLES, new_tile())
    for lane in range(DOUBLE_LANES):
        pointer(DOUBLE, lane_numbers)[lane] = lane

    for start in range(streams.first // LANES * LANES, streams.stop, LANES):
        lanes = min(LANES, streams.stop - start)
        slice_weight_lanes(weights, precoded, coordinates, after(instants, start), lanes)
        product(received, core, 2 * rx, slices, 1, 2 * rx, weights, False)

        for half in range((lanes + DOUBLE_LANES - 1) // DOUBLE_LANES):
            matrix = after(matrices, (start // DOUBLE_LANES + half) * size * size)
            position = lane_numbers[0] + (start + half * DOUBLE_LANES)
            is_sent = if_less(position, streams.first, 0, if_less(position, streams.stop, 1, 0))
            one, other = is_sent * streams.amplitude, is_sent * streams.other_amplitude
            for i in range(rx):
                scaled[2 * i] = widened(after(received, 2 * i), half) * one
                scaled[2 * i + 1] = widened(after(received, 2 * i + 1), half) * other
            if streams.signal_row < 0:
                add_gram(matrix, size, scaled, rx, streams.layers, 2, 1)
            else:
                for layer in range(streams.layers):
                    border = after(matrix, (streams.signal_row + layer) * size)
                    for i in range(rx):
                        border[i] = conj(scaled[2 * i + layer])
