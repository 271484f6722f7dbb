"""The channel of one link at some instants, each of which is a time t and a frequency f.

A link's *core* is a stack of (rx, tx) matrices, its *slices*, held dense or as path factors. Then

    c[p] = exp(2 pi j (doppler[p] t - delay[p] f))    the coefficient of path p,
    weights = c C                                     with C the path basis, or c if there is none,
    H~ = sum over s of weights[s] core[s]             the channel of the core.

The caller may give c itself. For a stored frequency response, the weights are a row of C, and
without a C the channel is just one slice. `LinkRecord` and `CoordinateRecord` describe the arrays.
Throughout, `instants` is int64 (count,), and indexes the arrays of the coordinates.
"""

import math

from csistore.sinr.kernel.compiler import compiled
from csistore.sinr.kernel.lanes import (
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    FLOATS,
    LANES,
    Lanes,
    filled,
    fma,
    real,
    rint,
)
from csistore.sinr.kernel.memory import (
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
from csistore.sinr.kernel.products import SPARE, gather, matmul, product
from csistore.sinr.kernel.records import CoordinateRecord, LinkRecord
from csistore.sinr.kernel.steering import sum_steered

# Of sin(pi x) / x and of cos(pi x), in x^2 and highest first. Exact to 1e-9 for |x| <= 1/2.
_SINE = tuple(
    (-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(6, -1, -1)
)
_COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(7, -1, -1))
_SHORT_SINE, _SHORT_COSINE = _SINE[1:], _COSINE[1:]  # as exact as single precision

_UNFOLDING = 4  # complex multiplications that take as long as putting an entry at its port


@compiled
def _phasor(turns: Lanes) -> Lanes:
    """exp(2 pi j turns), from DOUBLES to COMPLEX_DOUBLES, as the square of half that rotation."""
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
    """out[p] = exp(2 pi j (doppler[p] seconds - delay[p] hertz)), as complex64 (count,).

    Args:
        dopplers: The address of float64 (count,) in hertz, or 0 for zeros.
        delays: Likewise, in seconds.
    """
    for start in range(0, count, DOUBLE_LANES):
        remaining = count - start
        turns = (
            load(after(pointer(DOUBLE, dopplers), start), remaining if dopplers else 0) * seconds
        )
        turns -= load(after(pointer(DOUBLE, delays), start), remaining if delays else 0) * hertz
        store(after(out, start), remaining, _phasor(turns))


@compiled
def _phasor_lanes(
    out: Pointer, link: LinkRecord, coordinates: CoordinateRecord, instants: Pointer, count: int
) -> None:
    """c from times and frequencies, as COMPLEX_FLOATS (path,) with an instant in each lane."""
    seconds = pointer(DOUBLES, new_tile())  # two registers of these, and then two of hertz
    hertz = after(seconds, 2)
    for lane in range(LANES):
        instant = instants[min(lane, count - 1)]
        pointer(DOUBLE, seconds)[lane] = pointer(DOUBLE, coordinates.seconds)[instant]
        pointer(DOUBLE, hertz)[lane] = pointer(DOUBLE, coordinates.hertz)[instant]
    for path in range(link.paths):
        doppler = pointer(DOUBLE, link.dopplers)[path] if link.dopplers else 0.0
        delay = pointer(DOUBLE, link.delays)[path] if link.delays else 0.0
        # Whole turns go while precision is double. The rest fills twice the lanes in single.
        low = doppler * seconds[0] - delay * hertz[0]
        high = doppler * seconds[1] - delay * hertz[1]
        turns = real(narrowed(low - rint(low) + 0j, high - rint(high) + 0j))
        square = turns * turns
        sine = cosine = filled(FLOATS, 0)
        for term in _SHORT_SINE:
            sine = fma(sine, square, filled(FLOATS, term))
        for term in _SHORT_COSINE:
            cosine = fma(cosine, square, filled(FLOATS, term))
        half = fma(1j, sine * turns, cosine + 0j)
        out[path] = half * half


@compiled
def for_link(coordinates: CoordinateRecord, row: int) -> CoordinateRecord:
    """The coordinates as everything else here takes them: with the coefficients of a single link.

    Given coefficients are then one address for each instant. `row` is in the table of links.
    """
    own = pointer(INDEX, coordinates.coefficients)[row] if coordinates.coefficients else 0
    return CoordinateRecord(
        snapshot=coordinates.snapshot,
        seconds=coordinates.seconds,
        hertz=coordinates.hertz,
        samples=coordinates.samples,
        coefficients=own,
    )


@compiled
def is_dense_sum(link: LinkRecord, coordinates: CoordinateRecord) -> bool:
    """Whether H~ is a weighted sum of dense slices: neither one stored slice nor path factors."""
    return link.rank == 0 and (link.path_basis != 0 or coordinates.samples == 0)


@compiled
def slice_weight_lanes(
    out: Pointer, link: LinkRecord, coordinates: CoordinateRecord, instants: Pointer, count: int
) -> None:
    """`slice_weights` as COMPLEX_FLOATS (slice + SPARE,), with an instant in each lane."""
    path_basis, rows = pointer(COMPLEX, link.path_basis), pointer(INDEX, new_tile())
    if coordinates.samples:
        for lane in range(count):
            sample = pointer(INDEX, coordinates.samples)[instants[lane]]
            rows[lane] = address(after(path_basis, sample * link.slices))
        gather(out, rows, count, link.slices, False)
        return
    coefficients = allocate(COMPLEX_FLOATS, link.paths + SPARE) if link.path_basis else out
    if coordinates.coefficients:
        for lane in range(count):
            rows[lane] = pointer(INDEX, coordinates.coefficients)[instants[lane]]
        gather(coefficients, rows, count, link.paths, False)
    else:
        _phasor_lanes(coefficients, link, coordinates, instants, count)
    if link.path_basis:
        product(out, path_basis, link.slices, link.paths, 1, link.slices, coefficients, False)
        release((coefficients,))


@compiled
def path_coefficients(
    out: Pointer, link: LinkRecord, coordinates: CoordinateRecord, instant: int
) -> None:
    """c as complex64 (path,), for one instant that is not a stored frequency."""
    if coordinates.coefficients:
        given = pointer(COMPLEX, pointer(INDEX, coordinates.coefficients)[instant])
        for path in range(link.paths):
            out[path] = given[path]
        return
    seconds = pointer(DOUBLE, coordinates.seconds)[instant]
    hertz = pointer(DOUBLE, coordinates.hertz)[instant]
    phasors(out, link.paths, link.dopplers, seconds, link.delays, hertz)


@compiled
def slice_weights(
    out: Pointer, link: LinkRecord, coordinates: CoordinateRecord, instants: Pointer, count: int
) -> None:
    """The weights c C, as complex64 (count, slice). For stored samples there must be a C."""
    path_basis, slices = pointer(COMPLEX, link.path_basis), link.slices
    if coordinates.samples:
        for row in range(count):
            sample = pointer(INDEX, coordinates.samples)[instants[row]]
            for k in range(slices):
                out[row * slices + k] = path_basis[sample * slices + k]
        return
    coefficients = allocate(COMPLEX, count * link.paths) if link.path_basis else out
    for row in range(count):
        path_coefficients(after(coefficients, row * link.paths), link, coordinates, instants[row])
    if link.path_basis:
        matmul(out, coefficients, count, path_basis, link.paths, slices)
        release((coefficients,))


@compiled
def sum_slices(out: Pointer, link: LinkRecord, weights: Pointer, first: int, stop: int) -> None:
    """out = sum of weights[s] core[s] over first <= s < stop.

    Args:
        out: complex64 (rx, tx).
        weights: complex64 (slice,), for all of the link's slices.
    """
    if link.steering:
        sum_steered(out, link, weights, first, stop)
        return
    rx, tx, rows = link.rx, link.tx, (stop - first) * link.rank
    if not rows:  # dense, or no slices at all
        core = after(pointer(COMPLEX, link.core), first * rx * tx)
        matmul(out, after(weights, first), 1, core, stop - first, rx * tx)
        return
    left = after(pointer(COMPLEX, link.core), first * link.rank * rx)
    weighted = allocate(COMPLEX, rx * rows)
    for row in range(rows):
        weight = weights[first + row // link.rank]
        for i in range(rx):
            weighted[i * rows + row] = weight * left[row * rx + i]
    matmul(out, weighted, rx, after(pointer(COMPLEX, link.right), first * link.rank * tx), rows, tx)
    release((weighted,))


@compiled
def _is_worth_merging(link: LinkRecord, taps: int, count: int, layers: int) -> bool:
    """Whether summing the slices into `taps` saves work, for `layers` vectors at `count` instants.

    The costs are counts of complex multiplications.
    """
    entries = link.rx * link.tx
    if link.steering:
        vectors = (count * layers + LANES - 1) // LANES * LANES  # an empty lane costs as much
        unmerged = vectors * link.slices * (link.rank * link.rx + link.tx // 2)
        merging = (link.slices // 2 + _UNFOLDING * taps) * entries
    elif link.rank:
        unmerged = count * layers * link.slices * link.rank * (link.rx + link.tx)
        merging = link.slices * link.rank * entries
    else:
        unmerged, merging = count * link.slices * entries, link.slices * entries
    return bool(merging + count * (taps + layers) * entries < unmerged)


@compiled
def merge_taps(
    link: LinkRecord, coordinates: CoordinateRecord, instants: Pointer, count: int, layers: int
) -> LinkRecord:
    """The link with one dense slice for each tap, valid at these instants. Or the link unchanged.

    In a time series, a tap is the slices of one path or one column of C. They are always summed,
    weighted by the snapshot's row of the time basis. In another link, a tap is the rays of one
    delay. At a single time, their Doppler phasors are the same at every frequency, so they are
    summed with those if that saves work for `layers` vectors at each instant. At a single instant,
    all rays are one tap.

    The instants must be one run of `run_length`. If the result has another `core` than the given
    link, the caller must `release` that.
    """
    taps, entries, seconds = link.taps, link.rx * link.tx, 0.0
    if not link.time_basis:
        if not taps or coordinates.coefficients or coordinates.samples:
            return link
        seconds = pointer(DOUBLE, coordinates.seconds)[instants[0]]
        last_seconds = pointer(DOUBLE, coordinates.seconds)[instants[count - 1]]
        if count == 1:  # all rays then differ by fixed factors, whatever their delays
            taps = 1
        if seconds != last_seconds or not _is_worth_merging(link, taps, count, layers):
            return link
    core, weights = allocate(COMPLEX, taps * entries), allocate(COMPLEX, link.slices)
    profile, dopplers, delays = weights, 0, link.tap_delays
    if link.time_basis:
        profile = after(pointer(COMPLEX, link.time_basis), coordinates.snapshot * link.slices)
        row_bytes = 8 * link.paths * coordinates.snapshot  # to this snapshot's float64 row
        delays = link.delays + row_bytes * link.delays_change
        dopplers = link.dopplers + row_bytes * link.dopplers_change
    elif count == 1:
        path_coefficients(weights, link, coordinates, instants[0])
        delays = 0
    else:
        phasors(weights, link.slices, link.dopplers, seconds, 0, 0.0)
    bounds = pointer(INDEX, link.tap_bounds)
    for tap in range(taps):
        stop = bounds[tap + 1] if tap < taps - 1 else link.slices
        sum_slices(after(core, tap * entries), link, profile, bounds[tap], stop)
    release((weights,))
    paths = link.paths if link.time_basis else taps
    return LinkRecord(
        paths=paths,
        slices=taps,
        rx=link.rx,
        tx=link.tx,
        rank=0,
        core=address(core),
        right=0,
        steering=0,
        tx_ports=0,
        path_basis=link.path_basis,
        rx_basis=link.rx_basis,
        tx_basis=link.tx_basis,
        rx_antennas=link.rx_antennas,
        tx_antennas=link.tx_antennas,
        delays=delays,
        dopplers=dopplers,
        taps=0,
        tap_bounds=0,
        tap_delays=0,
        time_basis=0,
        delays_change=0,
        dopplers_change=0,
    )


@compiled
def run_length(
    link: LinkRecord, coordinates: CoordinateRecord, instants: Pointer, count: int
) -> int:
    """How many of the leading instants to give to `merge_taps` together.

    Those that share the first one's time are a run, if they fill the lanes. Otherwise it is nearly
    all of them, which then stay unmerged.
    """
    if link.time_basis or not link.taps or coordinates.coefficients or coordinates.samples:
        return count
    seconds, length = pointer(DOUBLE, coordinates.seconds), 1
    while length < count and seconds[instants[length]] == seconds[instants[0]]:
        length += 1
    if length >= LANES:
        return length
    # `merge_taps` looks at the ends of a run alone, so they must differ if its times do.
    while count > length and seconds[instants[count - 1]] == seconds[instants[0]]:
        count -= 1
    return count


@compiled
def core_channels(
    out: Pointer, link: LinkRecord, coordinates: CoordinateRecord, instants: Pointer, count: int
) -> None:
    """H~ at each instant, as complex64 (count, rx, tx). A time series needs `merge_taps` first."""
    entries, core = link.rx * link.tx, pointer(COMPLEX, link.core)
    if coordinates.samples and not link.path_basis and link.rank:
        ones = allocate(COMPLEX, link.slices)
        for row in range(count):
            sample = pointer(INDEX, coordinates.samples)[instants[row]]
            ones[sample] = 1
            sum_slices(after(out, row * entries), link, ones, sample, sample + 1)
        release((ones,))
        return
    if coordinates.samples and not link.path_basis:
        for row in range(count):
            picked = after(core, pointer(INDEX, coordinates.samples)[instants[row]] * entries)
            for k in range(entries):
                out[row * entries + k] = picked[k]
        return
    weights = allocate(COMPLEX, count * link.slices)
    slice_weights(weights, link, coordinates, instants, count)
    if link.rank:
        for row in range(count):
            sum_slices(
                after(out, row * entries), link, after(weights, row * link.slices), 0, link.slices
            )
    else:
        matmul(out, weights, count, core, link.slices, entries)
    release((weights,))
