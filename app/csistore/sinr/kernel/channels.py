"""The entry points that form channels: the matrices themselves, and their energies.

Both take each of some links at each of some instants, which are times and frequencies. The result
for link l at instant i goes into row `link_targets[l] + instant_targets[i]` of the output. All
arrays are C-ordered. Nothing here checks a shape or an index, so a wrong one corrupts memory.
"""

import numpy as np

from csistore.channel.linalg import Array
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.links import core_channels, for_link, merge_taps, run_length
from csistore.sinr.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    after,
    allocate,
    pointer,
    release,
)
from csistore.sinr.kernel.products import matmul
from csistore.sinr.kernel.records import CoordinateRecord
from csistore.sinr.kernel.signatures import (
    COORDINATE_RECORD,
    LINK_RECORD,
    RECORD_TABLE,
    entry_point,
)

_CHUNK_ENTRIES = 1 << 16  # of the channels that are formed at once, and stay in the cache
_FEWEST_INSTANTS = 16  # that are formed at once, so that a large core is not read for each


@entry_point(
    links=RECORD_TABLE,
    link_rows=array(INDEX, 1),
    coordinates=COORDINATE_RECORD,
    instant_counts=array(INDEX, 1),
    link_targets=array(INDEX, 1),
    instant_targets=array(INDEX, 1),
    users=array(INDEX, 1),
    stations=array(INDEX, 1),
    rx_bases=array(COMPLEX, 3),
    tx_adjoints=array(COMPLEX, 3),
    out=array(COMPLEX, 3),
)
def channel_matrices(
    links: Array,
    link_rows: Array,
    coordinates: CoordinateRecord,
    instant_counts: Array,
    link_targets: Array,
    instant_targets: Array,
    users: Array,
    stations: Array,
    rx_bases: Array,
    tx_adjoints: Array,
    out: Array,
) -> None:
    """H = A H~ B^H, where H~ is the channel of a link's core.

    A and B are the link's own bases if it has any, or else the shared ones. With neither, H~ is
    written into the upper left corner of its matrix.

    Args:
        links: A table of `LinkRecord`.
        link_rows: int64 (link,): its row in `links`, or -1 for a silent link, which is skipped.
        coordinates: Where the instants lie.
        instant_counts: int64 (link,): it is formed at so many of the first instants.
        link_targets, instant_targets: int64 (link,) and (instant,).
        users, stations: int64 (link,): whose bases it has, modulo the number of those.
        rx_bases: A, complex64 (user or 1, rx, rx rank). Its first axis is empty if there are none.
        tx_adjoints: B^H, complex64 (station or 1, tx rank, tx), likewise.
        out: complex64 (target, rx, tx). It must start as zeros.

    The caller guarantees that the links come from a `LinkTable` of a network with these ranks,
    that the arrays behind all addresses are alive, and that every index is in bounds.
    """
    _, rx, tx = out.shape
    instants = _counting(len(instant_targets))
    for position in range(len(link_rows)):
        if link_rows[position] < 0:
            continue
        stored = pointer(LINK_RECORD, links)[link_rows[position]]
        own = for_link(coordinates, link_rows[position])
        count, height, width = instant_counts[position], stored.rx, stored.tx
        chunk = min(count, max(_CHUNK_ENTRIES // (rx * tx), _FEWEST_INSTANTS))
        cores = allocate(COMPLEX, chunk * (height * width + rx * width + rx * tx))
        by_rx = after(cores, chunk * height * width)  # A H~, as (instant, rx, width)
        whole = after(by_rx, chunk * rx * width)  # A H~ B^H, as (instant, rx, tx)

        # A as (rx, height) and B^H as (width, tx), without the columns that this link lacks.
        has_bases = stored.rx_basis != 0 or len(rx_bases) > 0
        bases = allocate(COMPLEX, rx * height + (width * tx if stored.tx_basis else 0))
        a, b_adjoint = bases, after(bases, rx * height)
        if stored.rx_basis:
            a, b = pointer(COMPLEX, stored.rx_basis), pointer(COMPLEX, stored.tx_basis)
            for i in range(width):
                for j in range(tx):
                    b_adjoint[i * tx + j] = np.conj(b[j * width + i])
        elif has_bases:
            rank, user = rx_bases.shape[2], users[position] % len(rx_bases)
            _copy(a, height, after(pointer(COMPLEX, rx_bases), user * rx * rank), rank, rx, height)
            first_entry = stations[position] % len(tx_adjoints) * tx_adjoints.shape[1] * tx
            b_adjoint = after(pointer(COMPLEX, tx_adjoints), first_entry)

        start = 0
        while start < count:
            stop = start + run_length(stored, own, after(instants, start), count - start)
            link = merge_taps(stored, own, after(instants, start), stop - start, height)
            while start < stop:
                size = min(chunk, stop - start)
                core_channels(cores, link, own, after(instants, start), size)
                if has_bases:
                    for k in range(size):
                        core = after(cores, k * height * width)
                        matmul(after(by_rx, k * rx * width), a, rx, core, height, width)
                    matmul(whole, by_rx, size * rx, b_adjoint, width, tx)
                for k in range(size):
                    row = link_targets[position] + instant_targets[start + k]
                    target = after(pointer(COMPLEX, out), row * rx * tx)
                    if has_bases:
                        _copy(target, tx, after(whole, k * rx * tx), tx, rx, tx)
                    else:
                        _copy(target, tx, after(cores, k * height * width), width, height, width)
                start += size
            if link.core != stored.core:
                release((pointer(COMPLEX, link.core),))
        release((cores, bases))
    release((instants,))


@entry_point(
    links=RECORD_TABLE,
    link_rows=array(INDEX, 1),
    coordinates=COORDINATE_RECORD,
    link_targets=array(INDEX, 1),
    instant_targets=array(INDEX, 1),
    out=array(DOUBLE, 1),
)
def channel_energies(
    links: Array,
    link_rows: Array,
    coordinates: CoordinateRecord,
    link_targets: Array,
    instant_targets: Array,
    out: Array,
) -> None:
    """The sum of |H|^2 over all antenna pairs. Orthonormal bases leave it as that of the core's H~.

    Args:
        out: float64 (target,). The rows of silent links are not written.

    The other arguments, and what the caller guarantees, are as for `channel_matrices`.
    """
    count = len(instant_targets)
    instants = _counting(count)
    for position in range(len(link_rows)):
        if link_rows[position] < 0:
            continue
        stored = pointer(LINK_RECORD, links)[link_rows[position]]
        own, entries = for_link(coordinates, link_rows[position]), stored.rx * stored.tx
        chunk = min(count, max(_CHUNK_ENTRIES // entries, _FEWEST_INSTANTS))
        cores, start = allocate(COMPLEX, chunk * entries), 0
        while start < count:
            stop = start + run_length(stored, own, after(instants, start), count - start)
            link = merge_taps(stored, own, after(instants, start), stop - start, stored.rx)
            while start < stop:
                size = min(chunk, stop - start)
                core_channels(cores, link, own, after(instants, start), size)
                for k in range(size):
                    row = link_targets[position] + instant_targets[start + k]
                    pointer(DOUBLE, out)[row] = _energy(after(cores, k * entries), entries)
                start += size
            if link.core != stored.core:
                release((pointer(COMPLEX, link.core),))
        release((cores,))
    release((instants,))


@compiled
def _counting(count: int) -> Pointer:
    """0, 1, 2, ... as int64 (count,), which the caller must release."""
    numbers = allocate(INDEX, count)
    for k in range(count):
        numbers[k] = k
    return numbers


@compiled
def _copy(out: Pointer, out_step: int, given: Pointer, step: int, height: int, width: int) -> None:
    """A (height, width) matrix. The steps are the distances between rows, in numbers."""
    for i in range(height):
        row, given_row = after(out, i * out_step), after(given, i * step)
        for j in range(width):
            row[j] = given_row[j]


@compiled
def _energy(values: Pointer, count: int) -> float:
    """The sum of |value|^2 over complex64 (count,), in doubles, so that none underflows."""
    of_real = of_imaginary = 0.0
    for k in range(count):
        real, imaginary = np.float64(values[k].real), np.float64(values[k].imag)
        of_real += float(real * real)
        of_imaginary += float(imaginary * imaginary)
    return of_real + of_imaginary
