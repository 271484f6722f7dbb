"""The second pass of a slot: streams over the links, and the LMMSE receiver."""

from numba import types

from csistore.channel.kernel.carrying import through_link
from csistore.channel.kernel.compiler import array, compiled, entry
from csistore.channel.kernel.hermitian import (
    CHUNK,
    add_gram,
    eliminate,
    entry_of,
    gather_doubles,
    invert,
)
from csistore.channel.kernel.lanes import (
    COMPLEX_DOUBLES,
    DOUBLE_LANES,
    DOUBLES,
    conj,
    filled,
    if_less,
    real,
    sqrt,
)
from csistore.channel.kernel.links import MOMENTS, STORED
from csistore.channel.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    pointer,
    release,
)
from csistore.channel.linalg import Array
from csistore.channel.link_table import Moments
from csistore.channel.radio.lmmse import NOISE_FLOOR

_LIST, _RECORDS, _TABLE = array(INDEX, 1), array(INDEX, 2), array(COMPLEX, 2)


@entry(
    _RECORDS,
    _RECORDS,
    MOMENTS,
    types.boolean,
    _RECORDS,
    _LIST,
    array(INDEX, 3),
    _RECORDS,
    _TABLE,
    _TABLE,
    INDEX,
)
def carry(
    links: Array,
    crossings: Array,
    moments: Moments,
    to_station: bool,
    arrivals: Array,
    connections: Array,
    numbers: Array,
    streams: Array,
    vectors: Array,
    out: Array,
    skipped: int,
) -> None:
    """Take a table of vectors over links, into the rows of `out`, which lacks the first `skipped`.

    | argument | a row of it |
    | --- | --- |
    | `crossings` | A link, a range of `arrivals`, and the range of `connections` that send. |
    | `arrivals` | An instant, the first of its rows in `out`, and the group that is not heard. |
    | `numbers` | As in `Traffic`: the streams of each instant and connection. |
    | `streams` | A stream's place after the first of those rows, and its group. |
    """
    (count, _, per_user), none = numbers.shape, len(vectors) - 1
    for crossing in range(len(crossings)):
        chosen, first, last = crossings[crossing, 0], crossings[crossing, 1], crossings[crossing, 2]
        start, stop = crossings[crossing, 3], crossings[crossing, 4]
        room = (last - first) * (stop - start) * per_user
        if chosen < 0 or not room:
            continue
        sources = allocate(INDEX, 2 * room + 2 * count)
        targets, instants = after(sources, room), after(sources, 2 * room)
        sizes, heard, seats, found = after(instants, count), 0, 0, 0
        for arrival in range(first, last):
            instant, before = arrivals[arrival, 0], found
            for sender in range(start, stop):
                for stream in range(per_user):
                    number = numbers[instant, connections[sender], stream]
                    if number != none and streams[number, 1] != arrivals[arrival, 2]:
                        row = arrivals[arrival, 1] + streams[number, 0] - skipped
                        sources[found] = address(
                            after(pointer(COMPLEX, vectors), number * vectors.shape[1])
                        )
                        targets[found] = address(after(pointer(COMPLEX, out), row * out.shape[1]))
                        found += 1
            if found > before:
                instants[heard], sizes[heard] = instant, found - before
                heard, seats = heard + 1, max(seats, found - before)
        if heard:
            _seated(sources, sizes, heard, seats, found)
            _seated(targets, sizes, heard, seats, found)
            through_link(
                pointer(STORED, links)[chosen],
                moments,
                instants,
                heard,
                seats,
                to_station,
                sources,
                targets,
            )
        release((sources,))


@compiled
def _seated(rows: Pointer, sizes: Pointer, count: int, seats: int, total: int) -> None:
    """Runs of these sizes, one after another, are spread out as (run, seat)."""
    for run in range(count - 1 if total < count * seats else -1, -1, -1):
        total -= sizes[run]
        for seat in range(seats - 1, -1, -1):
            rows[run * seats + seat] = rows[total + seat] if seat < sizes[run] else 0


@entry(
    array(COMPLEX, 3),
    _LIST,
    _RECORDS,
    _LIST,
    _RECORDS,
    array(DOUBLE, 1),
    _TABLE,
    array(DOUBLE, 1),
    array(DOUBLE, 1),
)
def solve(
    heard: Array,
    rows: Array,
    own: Array,
    instants: Array,
    interfering: Array,
    noise: Array,
    signals: Array,
    power: Array,
    sinr: Array,
) -> None:
    """`radio.lmmse.lmmse` into the table `sinr`, for receptions as `Hearing` describes them.

    Eliminating the interference from a bordered matrix leaves F. Whichever is less gives its size:
    the receiver's rank, or the number of interfering streams.
    """
    (count, streams), (_, columns, rank) = own.shape, heard.shape
    by_streams = columns < rank
    pivots = columns if by_streams else rank
    size, total = pivots + streams, columns + streams
    matrix = allocate(COMPLEX_DOUBLES, size * size + 4 * streams * streams + CHUNK * size)
    bordered = after(matrix, size * size)
    x = after(bordered, 4 * streams * streams)
    vectors, scales = allocate(INDEX, total * DOUBLE_LANES), allocate(DOUBLES, total + 1)
    for start in range(0, count, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, count - start)
        clear(scales, total)
        for lane in range(lanes):
            at = start + lane
            for column in range(total):
                if column < columns:
                    number = interfering[instants[at], column]
                    vector = after(pointer(COMPLEX, heard), (rows[at] * columns + column) * rank)
                else:
                    number = own[at, column - columns]
                    vector = after(pointer(COMPLEX, signals), number * rank)
                vectors[column * DOUBLE_LANES + lane] = address(vector)
                pointer(DOUBLE, scales)[column * DOUBLE_LANES + lane] = power[number] / noise[at]
        clear(matrix, size * size + 4 * streams * streams)
        if by_streams:
            for first in range(0, rank, CHUNK):
                width = min(CHUNK, rank - first)
                _gather_columns(x, vectors, scales, 0, total, lanes, first, first + width)
                add_gram(matrix, size, x, total, width, width, 1)
        else:
            for first in range(0, columns, CHUNK):
                width = min(CHUNK, columns - first)
                neighbours = after(vectors, first * DOUBLE_LANES)  # these columns are one row
                gather_doubles(x, neighbours, lanes, 0, width * rank, filled(DOUBLES, 1))
                for column in range(width):
                    amplitude = sqrt(scales[first + column])
                    for k in range(column * rank, (column + 1) * rank):
                        x[k] *= amplitude
                add_gram(matrix, size, x, rank, width, 1, rank)
            for stream in range(streams):
                border = after(matrix, (rank + stream) * size)
                _gather_columns(
                    border, vectors, scales, columns + stream, columns + stream + 1, lanes, 0, rank
                )
                for k in range(rank):
                    border[k] = conj(border[k])
        trace = filled(DOUBLES, 0)
        for k in range(pivots):
            trace += real(matrix[k * size + k])
        floor = if_less(NOISE_FLOOR * trace, 1, 1, NOISE_FLOOR * trace)
        for k in range(pivots):
            matrix[k * size + k] += floor
        eliminate(matrix, size, pivots)
        gain = after(matrix, pivots * size + pivots)
        factor = 1 / floor if by_streams else filled(DOUBLES, -1)
        for a in range(streams):
            for b in range(a + 1):
                gain[a * size + b] *= factor
                bordered[a * 2 * streams + b] = gain[a * size + b]
            bordered[a * 2 * streams + a] += 1 + NOISE_FLOOR * streams * real(gain[a * size + a])
        error = invert(bordered, streams)
        for a in range(streams):
            passed = filled(DOUBLES, 0)
            for b in range(streams):
                passed += real(entry_of(gain, size, a, b) * entry_of(error, 2 * streams, b, a))
            ratio = passed / real(error[a * 2 * streams + a])
            scales[total] = if_less(ratio, 0, 0, ratio + 0)  # NaN stays, and -0 does not
            found = pointer(DOUBLE, after(scales, total))
            for lane in range(lanes):
                pointer(DOUBLE, sinr)[own[start + lane, a]] = found[lane]
    release((matrix, vectors, scales))


@compiled
def _gather_columns(
    out: Pointer,
    vectors: Pointer,
    powers: Pointer,
    start: int,
    stop: int,
    lanes: int,
    first: int,
    last: int,
) -> None:
    """Numbers `first` to `last` of some streams over the noise amplitude, as (stream, number)."""
    for column in range(start, stop):
        own = after(out, (column - start) * (last - first))
        rows = after(vectors, column * DOUBLE_LANES)
        gather_doubles(own, rows, lanes, first, last, sqrt(powers[column]))
