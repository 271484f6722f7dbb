"""Finding the arrays and the plane waves in a link's tensor. Nothing is asked for or remembered."""

import numpy as np

from csistore.channel.forms import Dense, Factored, Form
from csistore.channel.linalg import Array, adjoint, squared
from csistore.channel.waves.plane_waves import PlaneWaves, WaveFactors
from csistore.channel.waves.ports import Ports

# A plane wave must rebuild its ray to within this share of its norm. Simulators work out phases in
# float32, which on a large array leaves more than the rounding of one number does.
TOLERANCE = 5e-6

STEP_UNIT = 2.0**-32  # of a turn; steps are whole multiples of this, and so fit an int32

_SCREENED = 8  # ports at each end
_PROBES = 8  # the rays that the arrays are found from
_SKETCH = 3  # random sums over one array keep what the other one sees, in fewer numbers
_SKETCH_TOLERANCE = 4 * TOLERANCE
_BATCH_NUMBERS = 1 << 16  # dense slices are checked in double precision, so many at a time


def find_waves(form: Form) -> tuple[PlaneWaves, Array] | None:
    """The rays that are plane waves and their positions, unless there are none worth having."""
    count, rx, tx = form.shape
    if not (candidates := np.flatnonzero(may_be_waves(form))).size:
        return None
    form = form if len(candidates) == count else form.take(candidates)
    probes = form.take(np.unique(np.linspace(0, len(candidates) - 1, _PROBES).astype(int)))
    if not (tx_ports := _ports_of(_seen(probes, "tx"))) or not (
        rx_ports := _ports_of(_seen(probes, "rx"))
    ):
        return None
    if 2 + rx_ports.polarisations * tx_ports.polarisations >= rx * tx:
        return None
    steps = np.hstack([_steps(rx_ports, _seen(form, "rx")), _steps(tx_ports, _seen(form, "tx"))])
    steps = np.rint(steps / STEP_UNIT).astype(np.int64).astype(np.int32) * STEP_UNIT
    gains, lost = _gains(form, rx_ports, tx_ports, steps)
    if not (exact := np.flatnonzero(lost <= TOLERANCE**2)).size:
        return None
    return PlaneWaves(rx_ports, tx_ports, gains, steps).take(exact), candidates[exact]


def all_waves(form: Form) -> PlaneWaves | None:
    """The tensor as plane waves, if every ray of it is one."""
    if isinstance(form, WaveFactors) and form.waves:
        return form.waves
    found = find_waves(form)
    return found[0] if found and len(found[1]) == form.shape[0] else None


def may_be_waves(form: Form) -> Array:
    """(slice,): False for clusters and noise, from a few entries of each slice.

    Along a row or a column of a plane wave, the magnitudes take one value for each polarisation.
    The ports that are looked at are spread over the array, since a narrow cluster looks like one
    ray to close neighbours. They include both ends, which are of different polarisations.
    """
    count, rx, tx = form.shape
    rows, columns = (np.linspace(0, size - 1, min(size, _SCREENED), dtype=int) for size in (rx, tx))
    passed = np.full(count, rx * tx > 3)  # or else a plane wave has no fewer numbers than a slice
    for along, own_rows, own_columns in (1, rows[[0, -1]], columns), (0, rows, columns[[0, -1]]):
        if not len(left := np.flatnonzero(passed)):
            break
        sizes = np.abs(_entries(form, left, own_rows, own_columns))  # (row, column, slice)
        above, below = (
            sizes - sizes.min(along, keepdims=True),
            sizes.max(along, keepdims=True) - sizes,
        )
        # The whole error that a ray may have could lie in one entry.
        allowed = _SKETCH_TOLERANCE * np.sqrt(rx * tx) * sizes.max((0, 1))
        passed[left] = np.minimum(above, below).max((0, 1)) <= allowed
    return passed


def _entries(form: Form, slices: Array, rows: Array, columns: Array) -> Array:
    """These entries of these slices, as (row, column, slice)."""
    if isinstance(form, Dense):
        return np.asarray(form.slices[slices, rows[:, None, None], columns[:, None]])
    left, right = form.left[:, :, rows][slices], form.right[:, :, columns][slices]
    return np.asarray(np.einsum("skr,skc->rcs", left, right, order="C"))


def _seen(form: Form, side: str) -> Array:
    """What one array sees of each ray, as (ray, sketch, port) at about unit size."""
    others = form.shape[1 if side == "tx" else 2]
    parts = np.random.default_rng(0).standard_normal((others, _SKETCH, 2), np.float32)
    sums = parts.view(np.complex64)[..., 0] if others > _SKETCH else None
    if side == "tx":
        rows = form.project(sums, None).dense().slices
    else:
        rows = form.project(None, sums).dense().slices.mT
    parts = np.ascontiguousarray(rows).view(np.float32)
    peaks = np.abs(parts).max((1, 2), keepdims=True)
    return np.asarray(parts / np.where(peaks > 0, peaks, 1)).view(np.complex64)


def _ports_of(rows: Array) -> Ports | None:
    """The simplest array on which the most of these rays are plane waves."""
    precise, best, most = rows.astype(np.complex128), None, 0
    energies, magnitudes = squared(precise).sum((1, 2)), np.abs(precise)

    def fitting(ports: Ports, along: Array) -> int:
        """How many rays are plane waves, from their products with their steering vectors.

        `along` has those as (ray, sketch, polarisation).
        """
        lost = energies - squared(along).sum((1, 2)) / ports.elements
        return int(np.count_nonzero(lost <= _SKETCH_TOLERANCE**2 * energies))

    for ports in Ports.all_of(rows.shape[2]):
        if fitting(ports, ports.split(magnitudes).sum((3, 4))) <= most:
            continue  # not even if every element were in phase with the steering vector
        along = precise @ adjoint(ports.steering(_steps(ports, rows), np.complex128))
        if (count := fitting(ports, along)) > most:
            best, most = ports, count
        if most == len(rows):
            break
    return best


def _steps(ports: Ports, rows: Array) -> Array:
    """(ray, 2): from neighbouring elements, and then more finely from those half an axis apart."""
    grid, steps = ports.split(rows), np.zeros((len(rows), 2))
    for axis, size in enumerate(ports[:2]):
        along = np.ascontiguousarray(np.moveaxis(grid, axis - 2, 1))  # (ray, element, ...)
        for distance in sorted({1, size // 2}) if size > 1 else ():
            near, far = (
                x.reshape(len(rows), -1) for x in (along[:, :-distance], along[:, distance:])
            )
            turns = np.angle(np.vecdot(near, far).astype(complex)) / (2 * np.pi)
            left_over = turns - distance * steps[:, axis]
            steps[:, axis] += (left_over - np.rint(left_over)) / distance
    return steps


def _gains(form: Form, rx: Ports, tx: Ports, steps: Array) -> tuple[Array, Array]:
    """The best P for each ray, and the share of its energy that this misses, in float64."""
    # Negated steps give the conjugate steering vectors, without a second pass over them.
    a = rx.steering(-steps[:, :2], np.complex128)  # (ray, polarisation, rx)
    b = tx.steering(-steps[:, 2:], np.complex128).mT  # (ray, tx, polarisation)
    if isinstance(form, Dense):
        sums, energies = np.empty((len(a), a.shape[1], b.shape[2]), complex), np.empty(len(a))
        step = max(1, _BATCH_NUMBERS // form.slices[0].size)
        for own in (slice(start, start + step) for start in range(0, len(a), step)):
            slices = form.slices[own].astype(np.complex128)
            sums[own], energies[own] = a[own] @ slices @ b[own], squared(slices).sum((1, 2))
    else:
        left, right = (side.astype(np.complex128) for side in form.arrays)
        sums = (a @ left.mT) @ (right @ b)
        energies = Factored(left, right).slice_energies()
    elements = rx.elements * tx.elements
    captured = squared(sums).sum((1, 2)) / elements
    lost = np.divide(energies - captured, energies, out=np.ones(len(sums)), where=energies > 0)
    return (sums / elements).astype(np.complex64), lost
