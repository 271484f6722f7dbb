"""The entry points for precoders: singular vectors of channels, and regularised zero forcing.

Both solve many small problems at once, one in each lane, in double precision. `precoder_formulas`
has the same mathematics in NumPy.

An *instant* is a time and a frequency. A *stream table* has a row for each sent stream, and a last
row of zeros, whose number is the *padding* index (see `StreamIndex`). All arrays are C-ordered.
Nothing here checks a shape or an index, so a wrong one corrupts memory.
"""

from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.eigen import leading_vectors
from csistore.sinr.kernel.hermitian import (
    CHUNK,
    add_gram,
    entry_of,
    gather_doubles,
    negated_inverse,
)
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    LANES,
    Lanes,
    conj,
    filled,
    fma,
    if_less,
    sqrt,
    squared,
)
from csistore.sinr.kernel.links import (
    core_channels,
    for_link,
    is_dense_sum,
    merge_taps,
    run_length,
    slice_weight_lanes,
)
from csistore.sinr.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    narrowed,
    pointer,
    release,
    widened,
)
from csistore.sinr.kernel.products import SPARE, gather, product, scatter
from csistore.sinr.kernel.records import CoordinateRecord, LinkRecord
from csistore.sinr.kernel.signatures import (
    COORDINATE_RECORD,
    LINK_RECORD,
    RECORD_TABLE,
    entry_point,
    record_type,
)
from csistore.sinr.precoder_formulas import SILENT_STREAM

_QUEUE_LENGTH = 2 * LANES  # channels of several links that are collected to fill the lanes


class _SvdTables(NamedTuple):
    """The arguments of `singular_vectors` that say where its results go."""

    numbers: Array
    left: Array
    right: Array
    values: Array


class _Subband(NamedTuple):
    """Consecutive instants of one connection that have the same channel, and so one SVD."""

    connection: int
    first_instant: int
    stop_instant: int  # one past the last


_SUBBAND = record_type(_Subband)


@entry_point(
    links=RECORD_TABLE,
    link_rows=array(INDEX, 1),
    connections=array(INDEX, 1),
    coordinates=COORDINATE_RECORD,
    numbers=array(INDEX, 3),
    left=array(COMPLEX, 2),
    right=array(COMPLEX, 2),
    values=array(DOUBLE, 1),
)
def singular_vectors(
    links: Array,
    link_rows: Array,
    connections: Array,
    coordinates: CoordinateRecord,
    numbers: Array,
    left: Array,
    right: Array,
    values: Array,
) -> None:
    """The SVD of serving channels: H v = sigma u, with the r-th largest sigma for stream r.

    H is the channel of the link's core, so the caller applies any bases that a link has of its
    own. A stream whose sigma is not above `SILENT_STREAM` times the first gets zeros.

    Args:
        links: A table of `LinkRecord`.
        link_rows: int64 (serving link,): its row in `links`, or -1 for a silent link.
        connections: int64 (serving link,): the connection that it serves.
        coordinates: Where the instants lie.
        numbers: int64 (instant, connection, stream): rows of a stream table, or the padding.
        left: The stream table that gets u, complex64 (stream, rx rank).
        right: The stream table that gets v, complex64 (stream, tx rank).
        values: The stream table that gets sigma, float64 (stream,), as a linear amplitude gain.

    The caller guarantees that every link comes from a `LinkTable` for these ranks, that
    the arrays behind all addresses are alive, and that every index is in bounds. The three tables
    are equally long and start as zeros, since what a silent or narrow link lacks is not written.
    """
    instant_count, _, streams = numbers.shape
    rx, tx, padding = left.shape[1], right.shape[1], len(values) - 1
    tables = _SvdTables(numbers, left, right, values)
    queue = allocate(COMPLEX, _QUEUE_LENGTH * rx * tx)  # channels (queued, rx, tx)
    queue_subbands = allocate(_SUBBAND, _QUEUE_LENGTH)
    queued = 0
    unpadded = allocate(COMPLEX, _QUEUE_LENGTH * rx * tx)  # of a link narrower than (rx, tx)
    subband_starts = allocate(INDEX, instant_count + 1)
    for position in range(len(link_rows)):
        if link_rows[position] < 0:
            continue
        stored = pointer(LINK_RECORD, links)[link_rows[position]]
        connection = connections[position]
        own = for_link(coordinates, link_rows[position])

        # A subband starts wherever the connection sends over another channel than before.
        subbands = 0
        for instant in range(instant_count):
            is_on = False
            for stream in range(streams):
                is_on |= numbers[instant, connection, stream] != padding
            if is_on and (
                subbands == 0 or not _coincide(own, subband_starts[subbands - 1], instant)
            ):
                subband_starts[subbands] = instant
                subbands += 1
        subband_starts[subbands] = instant_count

        start = 0
        while start < subbands:
            instants = after(subband_starts, start)
            stop = start + run_length(stored, own, instants, subbands - start)
            link = merge_taps(stored, own, instants, stop - start, stored.rx)

            # While this link has enough channels to fill the lanes, they are formed there.
            while stop - start > DOUBLE_LANES and is_dense_sum(link, own):
                count = min(stop - start, LANES)
                instants = after(subband_starts, start)
                _svd_of_link(link, own, connection, instants, count, tables)
                start += count

            # The rest are queued, to share the lanes with the channels of other links.
            while start < stop:
                count = min(stop - start, _QUEUE_LENGTH - queued)
                instants = after(subband_starts, start)
                queue_end = after(queue, queued * rx * tx)
                is_narrow = link.rx != rx or link.tx != tx
                formed = unpadded if is_narrow else queue_end
                core_channels(formed, link, own, instants, count)
                if is_narrow:
                    _zero_pad(queue_end, count, rx, tx, unpadded, link.rx, link.tx)
                _list_subbands(after(queue_subbands, queued), connection, instants, count)
                start += count
                queued += count
                if queued == _QUEUE_LENGTH:
                    _svd_of_queue(queue, queue_subbands, queued, tables)
                    queued = 0
            if link.core != stored.core:
                release((pointer(COMPLEX, link.core),))
    _svd_of_queue(queue, queue_subbands, queued, tables)
    release((queue, queue_subbands, unpadded, subband_starts))


@compiled
def _coincide(coordinates: CoordinateRecord, one: int, other: int) -> bool:
    """Whether two instants are known to have the same channel."""
    if coordinates.coefficients:
        return False
    if coordinates.samples:
        samples = pointer(INDEX, coordinates.samples)
        return bool(samples[one] == samples[other])
    seconds, hertz = pointer(DOUBLE, coordinates.seconds), pointer(DOUBLE, coordinates.hertz)
    return bool(seconds[one] == seconds[other] and hertz[one] == hertz[other])


@compiled
def _zero_pad(
    out: Pointer, count: int, rx: int, tx: int, given: Pointer, height: int, width: int
) -> None:
    """Copy complex64 (count, height, width) into the corners of zeros (count, rx, tx)."""
    clear(out, count * rx * tx)
    for k in range(count):
        for i in range(height):
            target = after(out, (k * rx + i) * tx)
            source = after(given, (k * height + i) * width)
            for j in range(width):
                target[j] = source[j]


@compiled
def _list_subbands(out: Pointer, connection: int, starts: Pointer, count: int) -> None:
    """Write `count` of `_Subband`, from their bounds `starts`, int64 (count + 1,)."""
    for k in range(count):
        out[k] = _Subband(connection, starts[k], starts[k + 1])


@compiled
def _svd_of_link(
    link: LinkRecord,
    coordinates: CoordinateRecord,
    connection: int,
    subband_starts: Pointer,
    count: int,
    tables: _SvdTables,
) -> None:
    """The SVDs of up to LANES subbands of one dense link, with the bounds int64 (count + 1,)."""
    entries = link.rx * link.tx
    channels = allocate(COMPLEX_FLOATS, entries + link.slices + 2 * SPARE)
    weights = after(channels, entries + SPARE)
    subbands = allocate(_SUBBAND, count)
    slice_weight_lanes(weights, link, coordinates, subband_starts, count)
    product(channels, pointer(COMPLEX, link.core), entries, link.slices, 1, entries, weights, False)
    _list_subbands(subbands, connection, subband_starts, count)
    _svd_of_lanes(channels, link.rx, link.tx, subbands, count, tables)
    release((channels, subbands))


@compiled
def _svd_of_queue(queue: Pointer, subbands: Pointer, count: int, tables: _SvdTables) -> None:
    """The SVDs of channels complex64 (count, rx rank, tx rank), each with its `_Subband`."""
    rx, tx = tables.left.shape[1], tables.right.shape[1]
    channels = allocate(COMPLEX_FLOATS, rx * tx + SPARE)
    addresses = allocate(INDEX, LANES)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        for lane in range(lanes):
            addresses[lane] = address(after(queue, (start + lane) * rx * tx))
        gather(channels, addresses, lanes, rx * tx, False)
        _svd_of_lanes(channels, rx, tx, after(subbands, start), lanes, tables)
    release((channels, addresses))


@compiled
def _svd_of_lanes(
    channels: Pointer, rx: int, tx: int, subbands: Pointer, count: int, tables: _SvdTables
) -> None:
    """u as an eigenvector of H H^H, and then sigma v = H^H u, written to `tables`.

    Args:
        channels: COMPLEX_FLOATS (rx, tx), with an H in each of `count` lanes. They are taken in
            two halves, since doubles have half as many lanes.
        subbands: `_Subband` (count,): the instants that each H stands for.
    """
    numbers, left, right, values = tables
    streams, padding = min(numbers.shape[2], rx), len(values) - 1
    stride = tx | 1  # rows an even way apart would compete for the same places in the cache
    h = allocate(COMPLEX_DOUBLES, rx * stride + rx * rx + streams * rx + tx)
    gram = after(h, rx * stride)  # (rx, rx)
    eigenvectors = after(gram, rx * rx)  # (stream, rx)
    direction = after(eigenvectors, streams * rx)  # (tx,)
    lane_numbers, lane_sigmas = allocate(INDEX, DOUBLE_LANES), allocate(DOUBLES, 1)
    for start in range(0, count, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, count - start)
        clear(gram, rx * rx)
        for first in range(0, tx, CHUNK):
            width = min(CHUNK, tx - first)
            for i in range(rx):
                for j in range(first, first + width):
                    h[i * stride + j] = widened(after(channels, i * tx + j), start // DOUBLE_LANES)
            add_gram(gram, rx, after(h, first), rx, width, stride, 1)
        leading_vectors(eigenvectors, gram, rx, streams)

        widest = 0  # the most instants of any lane's subband
        for lane in range(lanes):
            subband = subbands[start + lane]
            widest = max(widest, subband.stop_instant - subband.first_instant)
        strongest = filled(DOUBLES, 0)
        for stream in range(streams):
            u = after(eigenvectors, stream * rx)
            for j in range(tx):
                total = filled(COMPLEX_DOUBLES, 0)
                for i in range(rx):
                    total = fma(conj(h[i * stride + j]), u[i], total)
                direction[j] = total
            sigma = _norm(direction, tx)
            strongest = sigma if stream == 0 else strongest
            is_usable = if_less(SILENT_STREAM * strongest, sigma, 1, 0)
            lane_sigmas[0] = is_usable * sigma
            inverse_sigma = if_less(0, is_usable, 1 / sigma, 0)

            # The result goes to each instant of the subband at which this stream is sent.
            for offset in range(widest):
                any_sent = False
                for lane in range(lanes):
                    subband = subbands[start + lane]
                    instant, number = subband.first_instant + offset, padding
                    if instant < subband.stop_instant:
                        number = numbers[instant, subband.connection, stream]
                    if number != padding:
                        pointer(DOUBLE, values)[number] = pointer(DOUBLE, lane_sigmas)[lane]
                        any_sent = True
                    lane_numbers[lane] = number
                if any_sent:
                    _write_rows(left, lane_numbers, lanes, u, rx, is_usable)
                    _write_rows(right, lane_numbers, lanes, direction, tx, inverse_sigma)
    release((h, lane_numbers, lane_sigmas))


@entry_point(
    numbers=array(INDEX, 2),
    alphas=array(DOUBLE, 1),
    directions=array(COMPLEX, 2),
    norms=array(DOUBLE, 1),
)
def regularised_zero_forcing(
    numbers: Array, alphas: Array, directions: Array, norms: Array
) -> None:
    """Replace the streams' directions d by their RZF precoders, with a problem in each lane.

    A problem is the streams that one station keeps apart at one instant. With their d / sqrt(alpha)
    as the rows of D, the precoders are the rows of (I + D D^H)^-1 D, each brought to norm 1.

    Args:
        numbers: int64 (problem, layer): rows of a stream table, or the padding.
        alphas: float64 (problem,): the regularisation, in the unit of |d|^2.
        directions: A stream table of d / |d|, complex64 (stream, tx rank). It is overwritten.
        norms: A stream table of |d|, float64 (stream,).

    The caller guarantees that every number is in bounds, that no stream is in two problems, and
    that each alpha is positive and not lost in rounding beside the sum of its problem's |d|^2.
    """
    problems, layers = numbers.shape
    tx = directions.shape[1]
    d = allocate(COMPLEX_DOUBLES, (layers + 1) * tx + 4 * layers * layers)  # (layer, tx)
    precoder = after(d, layers * tx)  # (tx,)
    bordered = after(precoder, tx)  # (2 layers, 2 layers), for `negated_inverse`
    addresses = allocate(INDEX, 2 * DOUBLE_LANES)
    lane_numbers = after(addresses, DOUBLE_LANES)
    scale = allocate(DOUBLES, 1)
    for start in range(0, problems, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, problems - start)
        for layer in range(layers):
            clear(scale, 1)
            for lane in range(lanes):
                number = numbers[start + lane, layer]
                addresses[lane] = address(after(pointer(COMPLEX, directions), number * tx))
                pointer(DOUBLE, scale)[lane] = norms[number] / np.sqrt(alphas[start + lane])
            gather_doubles(after(d, layer * tx), addresses, lanes, 0, tx, scale[0])

        clear(bordered, 4 * layers * layers)
        add_gram(bordered, 2 * layers, d, layers, tx, tx, 1)
        for layer in range(layers):
            bordered[layer * 2 * layers + layer] += 1
        minus_inverse = negated_inverse(bordered, layers)

        for layer in range(layers):
            clear(precoder, tx)
            for other in range(layers):
                weight = 0 - entry_of(minus_inverse, 2 * layers, layer, other)
                for j in range(tx):
                    precoder[j] = fma(weight, d[other * tx + j], precoder[j])
            for lane in range(lanes):
                lane_numbers[lane] = numbers[start + lane, layer]
            norm = _norm(precoder, tx)
            inverse_norm = if_less(0, norm, 1 / norm, 0)
            _write_rows(directions, lane_numbers, lanes, precoder, tx, inverse_norm)
    release((d, addresses, scale))


@compiled
def _norm(vector: Pointer, size: int) -> Lanes:
    """The Euclidean norm of COMPLEX_DOUBLES (size,), as DOUBLES."""
    total = filled(DOUBLES, 0)
    for j in range(size):
        total += squared(vector[j])
    return sqrt(total)


@compiled
def _write_rows(
    table: Array, numbers: Pointer, lanes: int, vector: Pointer, size: int, scale: Lanes
) -> None:
    """table[numbers[lane], :size] = scale vector in each lane, except into the padding row.

    Args:
        table: A stream table, complex64 (stream, at least `size`).
        numbers: int64 (lanes,).
        vector: COMPLEX_DOUBLES (size,).
        scale: DOUBLES.
    """
    padding, width = len(table) - 1, table.shape[1]
    floats, addresses = allocate(COMPLEX_FLOATS, size + SPARE), allocate(INDEX, lanes)
    for lane in range(lanes):
        row = after(pointer(COMPLEX, table), numbers[lane] * width)
        addresses[lane] = address(row) if numbers[lane] != padding else 0
    for j in range(size):
        scaled = vector[j] * scale
        floats[j] = narrowed(scaled, scaled)
    scatter(floats, addresses, lanes, size, False)
    release((floats, addresses))
