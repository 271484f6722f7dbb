"""The first pass of a slot: singular vectors of the serving channels, and RZF."""

from typing import TypeAlias

import numpy as np

from csistore.channel.kernel.compiler import array, compiled, entry
from csistore.channel.kernel.eigen import leading_vectors
from csistore.channel.kernel.hermitian import CHUNK, add_gram, entry_of, gather_doubles, invert
from csistore.channel.kernel.lanes import (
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
from csistore.channel.kernel.links import (
    MOMENTS,
    STORED,
    channels,
    is_mixed,
    merged,
    run_length,
    weight_lanes,
)
from csistore.channel.kernel.memory import (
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
from csistore.channel.kernel.products import SPARE, gather, product, scatter
from csistore.channel.linalg import Array
from csistore.channel.link_table import Moments, Stored
from csistore.channel.radio.precoders import SILENT_STREAM

_POOL = 2 * LANES  # channels that are formed together

_Found: TypeAlias = tuple[Array, Array, Array, Array]  # the last four arguments of `decompose`


@entry(
    array(INDEX, 2),
    array(INDEX, 1),
    array(INDEX, 1),
    MOMENTS,
    array(INDEX, 3),
    array(COMPLEX, 2),
    array(COMPLEX, 2),
    array(DOUBLE, 1),
)
def decompose(
    links: Array,
    chosen: Array,
    connections: Array,
    moments: Moments,
    numbers: Array,
    left: Array,
    right: Array,
    values: Array,
) -> None:
    """Fill tables with u, v and sigma of each stream, for connections whose links are `chosen`.

    The vectors are those of the core. Neighbouring instants with one channel, as in a subband, are
    decomposed once.
    """
    rx, tx, none = left.shape[1], right.shape[1], len(values) - 1
    (count, _, streams), waiting, found = numbers.shape, 0, (numbers, left, right, values)
    pool, formed = allocate(COMPLEX, _POOL * rx * tx), allocate(COMPLEX, _POOL * rx * tx)
    firsts, whose = allocate(INDEX, count + 1), allocate(INDEX, 3 * _POOL)
    for place in range(len(chosen)):
        if chosen[place] < 0:
            continue
        stored, connection, distinct = pointer(STORED, links)[chosen[place]], connections[place], 0
        for instant in range(count):
            on = False
            for stream in range(streams):
                on |= numbers[instant, connection, stream] != none
            if on and not (distinct and _same(moments, firsts[distinct - 1], instant)):
                firsts[distinct], distinct = instant, distinct + 1
        firsts[distinct], start = count, 0
        while start < distinct:
            stop = start + run_length(stored, moments, after(firsts, start), distinct - start)
            link = merged(stored, moments, after(firsts, start), stop - start, stored.rx)
            while stop - start > DOUBLE_LANES and is_mixed(link, moments):
                size = min(stop - start, LANES)
                _decompose_run(link, moments, connection, after(firsts, start), size, found)
                start += size
            while start < stop:  # too few to fill the lanes, so they wait for other links'
                size = min(stop - start, _POOL - waiting)
                room = after(pool, waiting * rx * tx)
                whole = link.rx == rx and link.tx == tx
                channels(room if whole else formed, link, moments, after(firsts, start), size)
                if not whole:
                    _pad(room, size, rx, tx, formed, link.rx, link.tx)
                _name(after(whose, 3 * waiting), connection, after(firsts, start), size)
                start, waiting = start + size, waiting + size
                if waiting == _POOL:
                    _decompose_pool(pool, whose, waiting, found)
                    waiting = 0
            if link.core != stored.core:
                release((pointer(COMPLEX, link.core),))
    _decompose_pool(pool, whose, waiting, found)
    release((pool, formed, firsts, whose))


@compiled
def _same(moments: Moments, one: int, other: int) -> bool:
    if moments.given:
        return False
    if moments.samples:
        return bool(pointer(INDEX, moments.samples)[one] == pointer(INDEX, moments.samples)[other])
    seconds, hertz = pointer(DOUBLE, moments.seconds), pointer(DOUBLE, moments.hertz)
    return bool(seconds[one] == seconds[other] and hertz[one] == hertz[other])


@compiled
def _pad(
    out: Pointer, count: int, rx: int, tx: int, given: Pointer, height: int, width: int
) -> None:
    clear(out, count * rx * tx)
    for k in range(count):
        for i in range(height):
            row, own = after(out, (k * rx + i) * tx), after(given, (k * height + i) * width)
            for j in range(width):
                row[j] = own[j]


@compiled
def _name(whose: Pointer, connection: int, firsts: Pointer, count: int) -> None:
    """Three numbers for each channel: its connection, and a range of instants."""
    for k in range(count):
        whose[3 * k], whose[3 * k + 1], whose[3 * k + 2] = connection, firsts[k], firsts[k + 1]


@compiled
def _decompose_run(
    link: Stored, moments: Moments, connection: int, firsts: Pointer, count: int, found: _Found
) -> None:
    """One link's channels, formed in the lanes."""
    entries = link.rx * link.tx
    h = allocate(COMPLEX_FLOATS, entries + link.slices + 2 * SPARE)
    by_slice, whose = after(h, entries + SPARE), allocate(INDEX, 3 * count)
    weight_lanes(by_slice, link, moments, firsts, count)
    product(h, pointer(COMPLEX, link.core), entries, link.slices, 1, entries, by_slice, False)
    _name(whose, connection, firsts, count)
    _decompose_lanes(h, link.rx, link.tx, whose, count, found)
    release((h, whose))


@compiled
def _decompose_pool(pool: Pointer, whose: Pointer, count: int, found: _Found) -> None:
    rx, tx = found[1].shape[1], found[2].shape[1]
    h, rows = allocate(COMPLEX_FLOATS, rx * tx + SPARE), allocate(INDEX, LANES)
    for start in range(0, count, LANES):
        lanes = min(LANES, count - start)
        for lane in range(lanes):
            rows[lane] = address(after(pool, (start + lane) * rx * tx))
        gather(h, rows, lanes, rx * tx, False)
        _decompose_lanes(h, rx, tx, after(whose, 3 * start), lanes, found)
    release((h, rows))


@compiled
def _decompose_lanes(
    floats: Pointer, rx: int, tx: int, whose: Pointer, count: int, found: _Found
) -> None:
    """Up to LANES channels (rx, tx), in two halves, since doubles have half as many lanes."""
    numbers, left, right, values = found
    streams, none = min(numbers.shape[2], rx), len(values) - 1
    down = tx | 1  # rows an even way apart would compete for the same places in the cache
    h = allocate(COMPLEX_DOUBLES, rx * down + rx * rx + streams * rx + tx)
    gram = after(h, rx * down)
    vectors = after(gram, rx * rx)
    direction = after(vectors, streams * rx)
    rows, sizes = allocate(INDEX, DOUBLE_LANES), allocate(DOUBLES, 1)
    for start in range(0, count, DOUBLE_LANES):
        lanes, own = min(DOUBLE_LANES, count - start), after(whose, 3 * start)
        clear(gram, rx * rx)
        for first in range(0, tx, CHUNK):
            width = min(CHUNK, tx - first)
            for i in range(rx):
                for j in range(first, first + width):
                    h[i * down + j] = widened(after(floats, i * tx + j), start // DOUBLE_LANES)
            add_gram(gram, rx, after(h, first), rx, width, down, 1)
        leading_vectors(vectors, gram, rx, streams)
        strongest = filled(DOUBLES, 0)
        for stream in range(streams):
            u = after(vectors, stream * rx)
            for j in range(tx):
                total = filled(COMPLEX_DOUBLES, 0)
                for i in range(rx):
                    total = fma(conj(h[i * down + j]), u[i], total)
                direction[j] = total
            size = _length(direction, tx)
            strongest = size if stream == 0 else strongest
            live = if_less(SILENT_STREAM * strongest, size, 1, 0)
            sizes[0], inverse = live * size, if_less(0, live, 1 / size, 0)
            longest = 0
            for lane in range(lanes):
                longest = max(longest, own[3 * lane + 2] - own[3 * lane + 1])
            for later in range(longest):
                sent = False
                for lane in range(lanes):
                    instant, number = own[3 * lane + 1] + later, none
                    if instant < own[3 * lane + 2]:
                        number = numbers[instant, own[3 * lane], stream]
                    if number != none:
                        pointer(DOUBLE, values)[number], sent = pointer(DOUBLE, sizes)[lane], True
                    rows[lane] = number
                if sent:
                    _write(left, rows, lanes, u, rx, live)
                    _write(right, rows, lanes, direction, tx, inverse)
    release((h, rows, sizes))


@compiled
def _length(vector: Pointer, size: int) -> Lanes:
    total = filled(DOUBLES, 0)
    for j in range(size):
        total += squared(vector[j])
    return sqrt(total)


@compiled
def _write(
    table: Array, numbers: Pointer, lanes: int, vector: Pointer, size: int, scale: Lanes
) -> None:
    """Each lane's vector times its scale, into the table's row of that number."""
    floats, step = allocate(COMPLEX_FLOATS, size + SPARE), table.shape[1]
    rows = allocate(INDEX, lanes)
    for lane in range(lanes):
        sent = numbers[lane] != len(table) - 1
        rows[lane] = address(after(pointer(COMPLEX, table), numbers[lane] * step)) if sent else 0
    for j in range(size):
        scaled = vector[j] * scale
        floats[j] = narrowed(scaled, scaled)
    scatter(floats, rows, lanes, size, False)
    release((floats, rows))


@entry(array(INDEX, 2), array(DOUBLE, 1), array(COMPLEX, 2), array(DOUBLE, 1))
def regularise(numbers: Array, alphas: Array, directions: Array, sizes: Array) -> None:
    """Turn a table of directions, each `sizes` times its row, into RZF precoders of norm 1.

    `numbers` (group, seat) are the streams that are kept apart, and `alphas` must be positive.
    """
    (groups, seats), tx = numbers.shape, directions.shape[1]
    d = allocate(COMPLEX_DOUBLES, (seats + 1) * tx + 4 * seats * seats)
    precoder = after(d, seats * tx)
    bordered = after(precoder, tx)
    rows, scale = allocate(INDEX, DOUBLE_LANES), allocate(DOUBLES, 1)
    for start in range(0, groups, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, groups - start)
        for seat in range(seats):
            clear(scale, 1)
            for lane in range(lanes):  # in units of the root of alpha
                number = numbers[start + lane, seat]
                rows[lane] = address(after(pointer(COMPLEX, directions), number * tx))
                pointer(DOUBLE, scale)[lane] = sizes[number] / np.sqrt(alphas[start + lane])
            gather_doubles(after(d, seat * tx), rows, lanes, 0, tx, scale[0])
        clear(bordered, 4 * seats * seats)
        add_gram(bordered, 2 * seats, d, seats, tx, tx, 1)
        for seat in range(seats):
            bordered[seat * (2 * seats + 1)] += 1
        inverse = invert(bordered, seats)
        for seat in range(seats):
            clear(precoder, tx)
            for other in range(seats):
                weight = 0 - entry_of(inverse, 2 * seats, seat, other)
                for j in range(tx):
                    precoder[j] = fma(weight, d[other * tx + j], precoder[j])
            for lane in range(lanes):
                rows[lane] = numbers[start + lane, seat]
            size = _length(precoder, tx)
            _write(directions, rows, lanes, precoder, tx, if_less(0, size, 1 / size, 0))
    release((d, rows, scale))
