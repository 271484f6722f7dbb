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

from csistore.channel.linalg import Array
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.equaliser import lmmse_sinr
from csistore.sinr.kernel.hermitian import add_gram
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    LANES,
    conj,
    if_less,
)
from csistore.sinr.kernel.links import for_link, slice_weight_lanes
from csistore.sinr.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    after,
    allocate,
    clear,
    new_tile,
    pointer,
    release,
    widened,
)
from csistore.sinr.kernel.products import SPARE, product
from csistore.sinr.kernel.records import Allocation, CoordinateRecord, LinkRecord
from csistore.sinr.kernel.shared_precoders import precoded_link
from csistore.sinr.kernel.signatures import (
    ALLOCATION,
    COORDINATE_RECORD,
    LINK_RECORD,
    RECORD_TABLE,
    entry_point,
)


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
        coordinates: Where the instants lie.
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
    table, tx_rank = pointer(ALLOCATION, allocations), precoders.shape[1]
    instants = allocate(INDEX, len(sinr))
    for instant in range(len(sinr)):
        instants[instant] = instant

    for number in wanted:
        own = table[number]
        # The equaliser's matrix [[Z Z^H, S], [S^H, 0]], for each DOUBLE_LANES instants.
        size = rank + own.layers
        groups = 2 * ((own.stop_instant - own.first_instant + LANES - 1) // LANES)
        matrices = allocate(COMPLEX_DOUBLES, groups * size * size)
        clear(matrices, groups * size * size)

        for cell in range(len(earliest)):
            row = link_rows[own.connection, cell]
            if row < 0:
                continue
            link, on_link = pointer(LINK_RECORD, links)[row], for_link(coordinates, row)
            for sent_number in range(earliest[cell, own.first_instant], len(allocations)):
                sent = table[sent_number]
                if sent.cell != cell or sent.first_instant >= own.stop_instant:
                    break
                if sent.stop_instant <= own.first_instant:
                    continue
                for layer in range(0, sent.layers, 2):
                    one = sent.first_stream + layer
                    other = sent.first_stream + min(layer + 1, sent.layers - 1)
                    precoded = precoded_link(
                        link,
                        on_link,
                        after(instants, own.first_instant),
                        own.stop_instant - own.first_instant,
                        after(pointer(COMPLEX, precoders), one * tx_rank),
                        after(pointer(COMPLEX, precoders), other * tx_rank),
                    )
                    amplitudes = (
                        math.sqrt(power[one] / noise[own.connection]),
                        math.sqrt(power[other] / noise[own.connection]),
                    )
                    _receive(
                        matrices,
                        size,
                        precoded,
                        on_link,
                        instants,
                        own,
                        sent,
                        amplitudes,
                        min(2, sent.layers - layer),
                        rank + layer if sent_number == number else -1,
                    )
                    release((pointer(COMPLEX, precoded.core),))

        result = allocate(DOUBLES, own.layers)
        for first in range(own.first_instant, own.stop_instant, DOUBLE_LANES):
            group = (first - own.first_instant) // DOUBLE_LANES
            lmmse_sinr(result, after(matrices, group * size * size), rank, own.layers, False)
            for layer in range(own.layers):
                by_lane = pointer(DOUBLE, after(result, layer))
                position = positions[own.first_stream + layer]
                for lane in range(min(DOUBLE_LANES, own.stop_instant - first)):
                    at = ((first + lane) * sinr.shape[1] + own.connection) * sinr.shape[2]
                    pointer(DOUBLE, sinr)[at + position] = by_lane[lane]
        release((matrices, result))
    release((instants,))


@compiled
def _receive(
    matrices: Pointer,
    size: int,
    precoded: LinkRecord,
    coordinates: CoordinateRecord,
    instants: Pointer,
    own: Allocation,
    sent: Allocation,
    amplitudes: tuple[float, float],
    layers: int,
    signal_row: int,
) -> None:
    """Put what the user of `own` receives of one or two streams of `sent` into its matrices.

    Args:
        matrices: COMPLEX_DOUBLES (group of DOUBLE_LANES instants of `own`, size, size).
        precoded: The link with the streams' precoders in its core, which is (slice, rx, 2).
        instants: int64 (instant,): 0, 1, 2, ...
        amplitudes: The root of each stream's power over the noise power.
        layers: How many of the two streams count.
        signal_row: The first stream's row of S^H in a matrix, or -1 if they are interference.
    """
    rx, slices = precoded.rx, precoded.slices
    weights = allocate(COMPLEX_FLOATS, slices + 2 * rx + 2 * SPARE + 2 * rx)
    received = after(weights, slices + SPARE)  # (rx, 2)
    scaled = pointer(COMPLEX_DOUBLES, after(received, 2 * rx + SPARE))  # likewise
    lane_numbers = pointer(DOUBLES, new_tile())
    for lane in range(DOUBLE_LANES):
        pointer(DOUBLE, lane_numbers)[lane] = lane

    skipped = max(sent.first_instant - own.first_instant, 0) // LANES * LANES
    stop = min(own.stop_instant, sent.stop_instant)
    for start in range(own.first_instant + skipped, stop, LANES):
        lanes = min(LANES, stop - start)
        slice_weight_lanes(weights, precoded, coordinates, after(instants, start), lanes)
        core = pointer(COMPLEX, precoded.core)
        product(received, core, 2 * rx, slices, 1, 2 * rx, weights, False)

        for half in range((lanes + DOUBLE_LANES - 1) // DOUBLE_LANES):
            first = start + half * DOUBLE_LANES
            matrix = after(matrices, (first - own.first_instant) // DOUBLE_LANES * size * size)
            at = lane_numbers[0] + first
            is_sent = if_less(at, sent.first_instant, 0, if_less(at, stop, 1, 0))
            one, other = is_sent * amplitudes[0], is_sent * amplitudes[1]
            for i in range(rx):
                scaled[2 * i] = widened(after(received, 2 * i), half) * one
                scaled[2 * i + 1] = widened(after(received, 2 * i + 1), half) * other
            if signal_row < 0:
                add_gram(matrix, size, scaled, rx, layers, 2, 1)
            else:
                for layer in range(layers):
                    for i in range(rx):
                        matrix[(signal_row + layer) * size + i] = conj(scaled[2 * i + layer])
    release((weights,))
