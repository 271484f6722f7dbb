"""The entry points for CSI reports: covariances of interference, and the Type I codebook's search.

`sinr.codebook` defines the precoders, and `sinr.feedback` the report. Everything is in double
precision, with a matrix or a subband in each lane. A complex128 array is passed as float64, with
its last axis twice as long. Nothing here checks a shape or an index: a wrong one corrupts memory.
"""

import math

from numba import types

from csistore.channel.linalg import Array
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.hermitian import CHUNK, add_gram, entry_of, gather_doubles
from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    DOUBLE_LANES,
    DOUBLES,
    Lanes,
    binary_exponent,
    conj,
    filled,
    fma,
    if_less,
    real,
    significand,
    squared,
)
from csistore.sinr.kernel.memory import (
    COMPLEX,
    COMPLEX128,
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
from csistore.sinr.kernel.signatures import entry_point

# Of log2((1 + z) / (1 - z)) / z, in z^2 and highest first. Exact to 1e-15 for |z| <= 0.172.
_LOGARITHM = tuple(2 / math.log(2) / (2 * n + 1) for n in range(8, -1, -1))


@entry_point(
    channels=array(COMPLEX, 3),
    powers=array(DOUBLE, 1),
    targets=array(INDEX, 1),
    out=array(DOUBLE, 3),
)
def add_covariances(channels: Array, powers: Array, targets: Array, out: Array) -> None:
    """out[targets[n]] += powers[n] H_n H_n^H.

    Args:
        channels: H, complex64 (n, rx, tx).
        powers: float64 (n,) in watts.
        targets: int64 (n,). Several may be the same.
        out: complex128 (target, rx, rx).
    """
    count, rx, tx = channels.shape
    gram = allocate(COMPLEX_DOUBLES, rx * rx + rx * CHUNK)
    chunk, rows = after(gram, rx * rx), allocate(INDEX, DOUBLE_LANES)
    for start in range(0, count, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, count - start)
        clear(gram, rx * rx)
        for first in range(0, tx, CHUNK):
            width = min(CHUNK, tx - first)
            for i in range(rx):
                for lane in range(lanes):
                    row = after(pointer(COMPLEX, channels), ((start + lane) * rx + i) * tx)
                    rows[lane] = address(row)
                one = filled(DOUBLES, 1)
                gather_doubles(after(chunk, i * width), rows, lanes, first, first + width, one)
            add_gram(gram, rx, chunk, rx, width, width, 1)
        for lane in range(lanes):
            total = after(pointer(COMPLEX128, out), targets[start + lane] * rx * rx)
            for i in range(rx):
                for j in range(i + 1):
                    entry = after(pointer(DOUBLE, after(gram, i * rx + j)), lane)
                    value = powers[start + lane] * complex(entry[0], entry[DOUBLE_LANES])
                    total[i * rx + j] += value
                    if j < i:
                        total[j * rx + i] += value.conjugate()
    release((gram, rows))


@entry_point(
    whitened=array(DOUBLE, 4),
    subband_size=INDEX,
    rank=INDEX,
    beams=array(DOUBLE, 2),
    first_beams=array(INDEX, 1),
    second_beams=array(INDEX, 1),
    thetas=array(DOUBLE, 1),
    wanted=array(types.boolean, 2),
    totals=array(DOUBLE, 2),
)
def wideband_rates(
    whitened: Array,
    subband_size: int,
    rank: int,
    beams: Array,
    first_beams: Array,
    second_beams: Array,
    thetas: Array,
    wanted: Array,
    totals: Array,
) -> None:
    """For each user and i1: the sum over frequencies of the rate, with each subband's best i2.

    G is the whitened channel, W a precoder, and a and b are the two beams that i1 picks.
    The ports fall into *parts* that a beam spans: the two polarisations, or their four halves where
    the panel is split. G is projected once on each beam, part by part. A wideband index i1 then
    has four vectors: what a and b give on either polarisation. Each column of G W is the sum of two
    of them, so their inner products give the rate at every i2.

    A panel is split at ranks 3 and 4 from 16 ports up. Then a = [w; theta w] and b = [w; -theta w]
    are made of one beam w, and the parts run as (polarisation, half).

    Args:
        whitened: G, complex128 (user, frequency, rx, port).
        subband_size: The frequencies of a subband. The last one may have fewer.
        rank: 1 to 4.
        beams: complex128 (beam, port of a part), with entries of size 1.
        first_beams, second_beams: int64 (i1,): the rows of `beams` that make a and b.
        thetas: complex128 (i1,): the phase between the halves of a split panel.
        wanted: bool (user, i1): the totals to work out. The others are left as they are.
        totals: float64 (user, i1) in bit/s/Hz. It must start as zeros.
    """
    users, frequencies, rx, _ = whitened.shape
    ports, (beam_count, _), span = whitened.shape[3] // 2, beams.shape, beams.shape[1] // 2
    parts, choices, phases = ports // span, len(first_beams), 4 if rank == 1 else 2
    subbands = (frequencies + subband_size - 1) // subband_size
    g = allocate(COMPLEX_DOUBLES, rx * ports + beam_count * parts * rx + 4 * rx + 16)
    projected = after(g, rx * ports)  # (beam, part, rx)
    vectors = after(projected, beam_count * parts * rx)  # (a or b, polarisation, rx)
    gram = after(vectors, 4 * rx)  # (4, 4) of those
    # A subband's rate is -log2 of a product of errors. That is kept as a significand and a binary
    # exponent, each (tried, i2), so that it cannot underflow, and only the best i2 needs its log.
    significands = allocate(DOUBLES, (2 * phases + 1) * choices)
    exponents = after(significands, choices * phases)
    rates = after(exponents, choices * phases)  # (tried,)
    tried = allocate(INDEX, choices + beam_count)  # the i1 that a user in some lane wants
    their_beams = after(tried, choices)

    # A lane holds one subband of one user, and a group of lanes may reach into the next user's.
    for first in range(0, users * subbands, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, users * subbands - first)
        count = _list_wanted(tried, wanted[first // subbands : (first + lanes - 1) // subbands + 1])
        if count == 0:
            continue
        beams_used = _list_beams(their_beams, beam_count, tried, count, first_beams, second_beams)
        for k in range(count * phases):
            significands[k], exponents[k] = filled(DOUBLES, 1), filled(DOUBLES, 0)
        for offset in range(subband_size):
            clear(g, rx * ports)  # so a lane with no frequency here has the rate 0
            for lane in range(lanes):
                user, subband = divmod(first + lane, subbands)
                frequency = subband * subband_size + offset
                if frequency < frequencies:
                    start = (user * frequencies + frequency) * rx * ports
                    given = after(pointer(COMPLEX128, whitened), start)
                    into_lane(g, lane, given, rx * ports, 1 / math.sqrt(ports * rank))
            _project(
                projected, g, rx, parts, pointer(COMPLEX128, beams), span, their_beams, beams_used
            )

            for n in range(count):
                i1 = tried[n]
                a = after(projected, first_beams[i1] * parts * rx)
                b = after(projected, second_beams[i1] * parts * rx)
                theta = pointer(COMPLEX128, thetas)[i1]
                for polarisation in range(2):
                    for i in range(rx):
                        own, half = polarisation * rx + i, 2 * polarisation * rx + i
                        if parts == 2:
                            vectors[own], vectors[2 * rx + own] = a[own], b[own]
                        else:
                            turned = theta * a[half + rx]
                            vectors[own], vectors[2 * rx + own] = a[half] + turned, a[half] - turned
                clear(gram, 16)
                # X X^H, where X has the vectors as rows. Rank 1 needs only those of a.
                add_gram(gram, 4, vectors, 2 if rank == 1 else 4, rx, rx, 1)
                phi = 1 + 0j
                for i2 in range(phases):
                    k = n * phases + i2
                    product = significands[k] * _error_product(gram, rank, phi)
                    significands[k] = significand(product) + 0 * product  # so that NaN stays
                    exponents[k] += binary_exponent(product)
                    phi *= 1j

        for n in range(count):
            m, e = significands[n * phases], exponents[n * phases]
            for k in range(n * phases + 1, (n + 1) * phases):
                # Significands are in [1, 2), so this is below m exactly when its product is less.
                other = (exponents[k] - e) + significands[k]
                m, e = if_less(other, m, significands[k], m), if_less(other, m, exponents[k], e)
            rates[n] = 0 - e - log2_of_significand(m)
        for lane in range(lanes):
            user = (first + lane) // subbands
            own_totals = after(pointer(DOUBLE, totals), user * choices)
            for n in range(count):
                if wanted[user, tried[n]]:
                    own_totals[tried[n]] += pointer(DOUBLE, after(rates, n))[lane]
    release((g, significands, tried))


@compiled
def _list_wanted(out: Pointer, wanted: Array) -> int:
    """List the i1 that any row of `wanted` (user, i1) has, and return how many they are."""
    users, choices = wanted.shape
    count = 0
    for i1 in range(choices):
        for user in range(users):
            if wanted[user, i1]:
                out[count] = i1
                count += 1
                break
    return count


@compiled
def _list_beams(
    out: Pointer, beam_count: int, i1: Pointer, count: int, first_beams: Array, second_beams: Array
) -> int:
    """List each beam of i1 (count,) once in `out` (beam_count,), and return how many they are."""
    clear(out, beam_count)
    for n in range(count):
        out[first_beams[i1[n]]] = out[second_beams[i1[n]]] = 1
    listed = 0
    for beam in range(beam_count):  # the list never grows past the marks that are read already
        if out[beam]:
            out[listed] = beam
            listed += 1
    return listed


@compiled
def into_lane(out: Pointer, lane: int, given: Pointer, count: int, scale: float) -> None:
    """complex128 (count,) times `scale`, into one lane of COMPLEX_DOUBLES (count,)."""
    for k in range(count):
        entry = after(pointer(DOUBLE, after(out, k)), lane)  # all real lanes, then all imaginary
        entry[0], entry[DOUBLE_LANES] = scale * given[k].real, scale * given[k].imag


@compiled
def _project(
    out: Pointer,
    g: Pointer,
    rx: int,
    parts: int,
    beams: Pointer,
    span: int,
    listed: Pointer,
    count: int,
) -> None:
    """out (beam, part, rx) = G (rx, part, span) times `beams`, complex128 (beam, span).

    Only the beams in `listed`, int64 (count,), are done.
    """
    for n in range(0, count, 2):  # two beams and two parts at once, to keep four sums going
        beam, later = listed[n], listed[min(n + 1, count - 1)]
        for part in range(0, parts, 2):
            for i in range(rx):
                row = after(g, (i * parts + part) * span)
                a = b = later_a = later_b = filled(COMPLEX_DOUBLES, 0)
                for k in range(span):
                    weight, later_weight = beams[beam * span + k], beams[later * span + k]
                    a, later_a = fma(weight, row[k], a), fma(later_weight, row[k], later_a)
                    x = row[span + k]
                    b, later_b = fma(weight, x, b), fma(later_weight, x, later_b)
                at, later_at = (beam * parts + part) * rx + i, (later * parts + part) * rx + i
                out[at], out[at + rx], out[later_at], out[later_at + rx] = a, b, later_a, later_b


@compiled
def _error_product(gram: Pointer, rank: int, phi: complex) -> Lanes:
    """The product over streams of 1 / (1 + SINR), which are the diagonal of (I + S^H S)^-1.

    S is G W, and x and y are what a beam gives on the two polarisations. The columns of S are
    x_a + phi y_a, x_b + phi y_b, x_a - phi y_a and x_b - phi y_b, except that rank 2 has the first
    and the last. `gram[4 i + j]`, for j <= i, is <v_i, v_j> = v_j^H v_i, where v is
    (x_a, y_a, x_b, y_b). The inverse comes from I + S^H S = L D L^H, with the inverse M of L:
    entry r of its diagonal is the sum over k of |M[k, r]|^2 / D[k].

    Below, s10 is the inner product of columns 1 and 0, l10 is L[1, 0], m20 is M[2, 0], and e0 is
    1 / D[0].
    """
    # |x + u y|^2 = |x|^2 + |y|^2 + 2 Re(u <y, x>) for |u| = 1.
    a_energy, a_mixed = 1 + real(gram[0] + gram[5]), phi * gram[4]
    d0 = _at_least_1(a_energy + 2 * real(a_mixed))
    e0 = 1 / d0
    if rank == 1:
        return e0
    b_energy, b_mixed = 1 + real(gram[10] + gram[15]), phi * gram[14]
    # <x_b + u y_b, x_a + v y_a> = xx + u yx + conj(v) xy + u conj(v) yy.
    xx, yy = entry_of(gram, 4, 2, 0), entry_of(gram, 4, 3, 1)
    yx, xy = phi * entry_of(gram, 4, 3, 0), phi.conjugate() * entry_of(gram, 4, 2, 1)
    if rank == 2:
        s10 = xx - yy - yx + xy
        e1 = 1 / _at_least_1(b_energy - 2 * real(b_mixed) - squared(s10) * e0)
        return (e0 + squared(s10 * e0) * e1) * e1

    s10, s21 = xx + yy + yx + xy, conj(xx - yy + yx - xy)
    s20 = gram[0] - gram[5] + conj(a_mixed) - a_mixed
    l10, l20 = s10 * e0, s20 * e0
    e1 = 1 / _at_least_1(b_energy + 2 * real(b_mixed) - squared(s10) * e0)
    t21 = s21 - l20 * conj(s10)  # t is L times D
    l21 = t21 * e1
    e2 = 1 / _at_least_1(a_energy - 2 * real(a_mixed) - squared(s20) * e0 - squared(t21) * e1)
    m20 = l21 * l10 - l20
    error0, error1 = e0 + squared(l10) * e1 + squared(m20) * e2, e1 + squared(l21) * e2
    if rank == 3:
        return error0 * error1 * e2

    s30, s32 = xx - yy - yx + xy, xx + yy - yx - xy
    s31 = gram[10] - gram[15] + conj(b_mixed) - b_mixed
    l30 = s30 * e0
    t31 = s31 - l30 * conj(s10)
    l31 = t31 * e1
    t32 = s32 - l30 * conj(s20) - l31 * conj(t21)
    l32 = t32 * e2
    explained = squared(s30) * e0 + squared(t31) * e1 + squared(t32) * e2
    e3 = 1 / _at_least_1(b_energy - 2 * real(b_mixed) - explained)
    m31, m30 = l32 * l21 - l31, l31 * l10 - l32 * m20 - l30
    error0, error1 = error0 + squared(m30) * e3, error1 + squared(m31) * e3
    return error0 * error1 * (e2 + squared(l32) * e3) * e3


@compiled
def _at_least_1(pivot: Lanes) -> Lanes:
    """A pivot of I + S^H S is never less, except by rounding."""
    return if_less(pivot, 1, 1, pivot)


@compiled
def log2_of_significand(m: Lanes) -> Lanes:
    """log2(m) for DOUBLES from 1 to 2, by the series of 2 artanh((m - 1) / (m + 1)) / ln 2."""
    # The series converges faster near 1, so a large m is halved, and 1 is added to its logarithm.
    is_halved = if_less(math.sqrt(2), m, 1, 0)
    near_1 = m * (1 - 0.5 * is_halved)
    z, series = (near_1 - 1) / (near_1 + 1), filled(DOUBLES, 0)
    square = z * z
    for term in _LOGARITHM:
        series = fma(series, square, filled(DOUBLES, term))
    return fma(series, z, is_halved)
