"""One link at some instants: its coefficients and its channels."""

import math

from numba import types

from csistore.channel.kernel.compiler import compiled
from csistore.channel.kernel.lanes import (
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    LANES,
    Lanes,
    filled,
    fma,
    rint,
)
from csistore.channel.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    load,
    narrowed,
    new_tile,
    pointer,
    release,
    store,
)
from csistore.channel.kernel.products import SPARE, combine, gather, product
from csistore.channel.link_table import Moments, Stored

STORED = types.NamedUniTuple(INDEX, len(Stored._fields), Stored)
MOMENTS = types.NamedUniTuple(INDEX, len(Moments._fields), Moments)

# Of sin(pi t) / t and of cos(pi t), in t^2 and highest first. Exact to 1e-9 for |t| <= 1/2.
_SINE = tuple(
    (-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(6, -1, -1)
)
_COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(7, -1, -1))


@compiled
def _phasor(turns: Lanes) -> Lanes:
    """exp(2 pi j turns), as the square of the phasor of half that angle."""
    turns -= rint(turns)
    square = turns * turns
    sine = cosine = filled(DOUBLES, 0)
    for term in _SINE:
        sine = fma(sine, square, filled(DOUBLES, term))
    for term in _COSINE:
        cosine = fma(cosine, square, filled(DOUBLES, term))
    half = fma(1j, sine * turns, cosine + 0j)
    return half * half


@compiled
def phasors(
    out: Pointer, count: int, dopplers: int, seconds: float, delays: int, hertz: float
) -> None:
    """exp(2 pi j (doppler t - f delay)) of each path."""
    for start in range(0, count, DOUBLE_LANES):
        left = count - start
        turns = load(after(pointer(DOUBLE, dopplers), start), left if dopplers else 0) * seconds
        turns -= load(after(pointer(DOUBLE, delays), start), left if delays else 0) * hertz
        store(after(out, start), left, _phasor(turns))


@compiled
def _phasor_lanes(
    out: Pointer, link: Stored, moments: Moments, instants: Pointer, count: int
) -> None:
    seconds = pointer(DOUBLES, new_tile())  # two registers of these, and then two of hertz
    hertz = after(seconds, 2)
    for lane in range(LANES):
        instant = instants[min(lane, count - 1)]
        pointer(DOUBLE, seconds)[lane] = pointer(DOUBLE, moments.seconds)[instant]
        pointer(DOUBLE, hertz)[lane] = pointer(DOUBLE, moments.hertz)[instant]
    for path in range(link.paths):
        doppler = pointer(DOUBLE, link.dopplers)[path] if link.dopplers else 0.0
        delay = pointer(DOUBLE, link.delays)[path] if link.delays else 0.0
        out[path] = narrowed(
            _phasor(doppler * seconds[0] - delay * hertz[0]),
            _phasor(doppler * seconds[1] - delay * hertz[1]),
        )


@compiled
def is_mixed(link: Stored, moments: Moments) -> bool:
    """Whether a channel is a weighted sum of dense slices, and not picked or of path factors."""
    return link.rank == 0 and (link.path_basis != 0 or moments.samples == 0)


@compiled
def weight_lanes(
    out: Pointer, link: Stored, moments: Moments, instants: Pointer, count: int
) -> None:
    """`slice_weights` with an instant in each lane."""
    mixing, rows = pointer(COMPLEX, link.path_basis), pointer(INDEX, new_tile())
    if moments.samples:
        for lane in range(count):
            sample = pointer(INDEX, moments.samples)[instants[lane]]
            rows[lane] = address(after(mixing, sample * link.slices))
        gather(out, rows, count, link.slices, False)
        return
    by_path = allocate(COMPLEX_FLOATS, link.paths + SPARE) if link.path_basis else out
    if moments.given:
        for lane in range(count):
            rows[lane] = pointer(INDEX, moments.given)[instants[lane]]
        gather(by_path, rows, count, link.paths, False)
    else:
        _phasor_lanes(by_path, link, moments, instants, count)
    if link.path_basis:
        product(out, mixing, link.slices, link.paths, 1, link.slices, by_path, False)
        release((by_path,))


@compiled
def path_weights(out: Pointer, link: Stored, moments: Moments, instant: int) -> None:
    """c, for an instant that is not a stored frequency."""
    if moments.given:
        given = pointer(COMPLEX, pointer(INDEX, moments.given)[instant])
        for path in range(link.paths):
            out[path] = given[path]
        return
    seconds = pointer(DOUBLE, moments.seconds)[instant]
    hertz = pointer(DOUBLE, moments.hertz)[instant]
    phasors(out, link.paths, link.dopplers, seconds, link.delays, hertz)


@compiled
def slice_weights(
    out: Pointer, link: Stored, moments: Moments, instants: Pointer, count: int
) -> None:
    """c C, as (instant, slice). A frequency response must have a C."""
    mixing, slices = pointer(COMPLEX, link.path_basis), link.slices
    if moments.samples:
        for row in range(count):
            sample = pointer(INDEX, moments.samples)[instants[row]]
            for k in range(slices):
                out[row * slices + k] = mixing[sample * slices + k]
        return
    by_path = allocate(COMPLEX, count * link.paths) if link.path_basis else out
    for row in range(count):
        path_weights(after(by_path, row * link.paths), link, moments, instants[row])
    if link.path_basis:
        combine(out, by_path, count, mixing, link.paths, slices)
        release((by_path,))


@compiled
def sum_slices(out: Pointer, link: Stored, weights: Pointer, first: int, last: int) -> None:
    """The weighted sum of some slices, as (rx, tx)."""
    rx, tx, rows = link.rx, link.tx, (last - first) * link.rank
    if not rows:  # dense, or no slices at all
        core = after(pointer(COMPLEX, link.core), first * rx * tx)
        combine(out, after(weights, first), 1, core, last - first, rx * tx)
        return
    left = after(pointer(COMPLEX, link.core), first * link.rank * rx)
    weighted = allocate(COMPLEX, rx * rows)
    for row in range(rows):
        weight = weights[first + row // link.rank]
        for i in range(rx):
            weighted[i * rows + row] = weight * left[row * rx + i]
    combine(
        out, weighted, rx, after(pointer(COMPLEX, link.right), first * link.rank * tx), rows, tx
    )
    release((weighted,))


@compiled
def merged(link: Stored, moments: Moments, instants: Pointer, count: int, streams: int) -> Stored:
    """The link with one dense slice for each tap, if it must be or if that saves work.

    The taps of a time series are its owners. Other links' are their rays of equal delay, which at
    one time differ by a fixed factor. A new core is to be released.
    """
    taps, entries, seconds = link.taps, link.rx * link.tx, 0.0
    if not link.time_basis:
        if not taps or moments.given or moments.samples:
            return link
        seconds = pointer(DOUBLE, moments.seconds)[instants[0]]
        apart = link.slices * (link.rank * (link.rx + link.tx) * streams if link.rank else entries)
        together = link.slices * max(link.rank, 1) * entries + count * (taps + streams) * entries
        if (
            together >= count * apart
            or seconds != pointer(DOUBLE, moments.seconds)[instants[count - 1]]
        ):
            return link
    core, weights = allocate(COMPLEX, taps * entries), allocate(COMPLEX, link.slices)
    profile, dopplers, delays = weights, 0, link.tap_delays
    if link.time_basis:
        profile = after(pointer(COMPLEX, link.time_basis), moments.snapshot * link.slices)
        row = 8 * link.paths * moments.snapshot
        delays = link.delays + row * link.delays_change
        dopplers = link.dopplers + row * link.dopplers_change
    else:
        phasors(weights, link.slices, link.dopplers, seconds, 0, 0.0)
    bounds = pointer(INDEX, link.tap_bounds)
    for tap in range(taps):
        sum_slices(after(core, tap * entries), link, profile, bounds[tap], bounds[tap + 1])
    release((weights,))
    paths = link.paths if link.time_basis else taps
    return Stored(
        paths, taps, link.rx, link.tx, 0, address(core), 0,
        link.path_basis, link.rx_basis, link.tx_basis, link.rx_antennas, link.tx_antennas,
        delays, dopplers, 0, 0, 0, 0, 0, 0,
    )  # fmt: skip


@compiled
def run_length(link: Stored, moments: Moments, instants: Pointer, count: int) -> int:
    """How many instants to take together: those of one time if they are many, and so can merge."""
    if link.time_basis or not link.taps or moments.given or moments.samples:
        return count
    seconds, length = pointer(DOUBLE, moments.seconds), 1
    while length < count and seconds[instants[length]] == seconds[instants[0]]:
        length += 1
    if length >= LANES:
        return length
    # `merged` looks at the ends of a run alone, so those of a mixed one must differ.
    while count > length and seconds[instants[count - 1]] == seconds[instants[0]]:
        count -= 1
    return count


@compiled
def channels(out: Pointer, link: Stored, moments: Moments, instants: Pointer, count: int) -> None:
    """H~ as (instant, rx, tx)."""
    entries, core = link.rx * link.tx, pointer(COMPLEX, link.core)
    if moments.samples and not link.path_basis:
        for row in range(count):
            picked = after(core, pointer(INDEX, moments.samples)[instants[row]] * entries)
            for k in range(entries):
                out[row * entries + k] = picked[k]
        return
    weights = allocate(COMPLEX, count * link.slices)
    slice_weights(weights, link, moments, instants, count)
    if link.rank:
        for row in range(count):
            sum_slices(
                after(out, row * entries), link, after(weights, row * link.slices), 0, link.slices
            )
    else:
        combine(out, weights, count, core, link.slices, entries)
    release((weights,))
