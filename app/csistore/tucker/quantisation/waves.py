"""Rounding plane waves: each ray's gains and phase steps, as finely as that ray counts.

A *phase step* is the turns between neighbouring elements, along the outer (slow) or inner (fast)
index of an array. The steps of rounding are called quantisation steps.
"""

from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array, squared
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.ports import Ports
from csistore.tucker.quantisation.cheapest_form import BIT_PRICE, PATH_BITS, round_rows
from csistore.tucker.quantisation.integers import Quantised, exponent_of, step_of

# However little a ray counts, it keeps this energy in squared steps: it must still point somewhere.
_COARSEST = 16


class WaveCoding(NamedTuple):
    """The `wave_tensors` of the rays at the positions `kept`, scored as in `cheapest_form`."""

    score: float
    kept: Array
    codes: dict[str, Quantised]


def wave_tensors(waves: PlaneWaves) -> dict[str, Array]:
    """As they are stored: `gains` (ray, pair of polarisations), and `steps` (ray, side).

    A side's steps along its slow and its fast axis are one complex number.
    """
    steps = (waves.steps[:, ::2] + 1j * waves.steps[:, 1::2]).astype(np.complex64)
    return {"gains": waves.gains.reshape(len(steps), -1), "steps": steps}


def waves_from(rx: Ports, tx: Ports, tensors: dict[str, Array]) -> PlaneWaves:
    """The inverse of `wave_tensors`, between the arrays `rx` and `tx`."""
    gains = tensors["gains"].reshape(-1, rx.polarisations, tx.polarisations)
    return PlaneWaves(rx, tx, gains, np.ascontiguousarray(tensors["steps"]).view(np.float32))


def wave_coding(waves: PlaneWaves, energies: Array, even_weight: float) -> WaveCoding | None:
    """The rays of one link that are worth their bits, from `round_rays`. None if there are none."""
    scores, codes = round_rays(waves, energies, even_weight)
    if not (kept := np.flatnonzero(scores > 0)).size:
        return None
    rounded = {}
    for name, tensor in codes.items():
        by_ray, by_column = tensor.exponents
        rounded[name] = Quantised(tensor.codes[kept], (by_ray[kept], by_column))
    return WaveCoding(scores[kept].sum(), kept, rounded)


def round_rays(
    waves: PlaneWaves, energies: Array, even_weight: Array | float
) -> tuple[Array, dict[str, Quantised]]:
    """Each ray at a precision of its own: the scores (ray,), and the quantised `wave_tensors`.

    Args:
        energies: (ray,), each ray's weighted energy in squared steps: what dropping it costs.
        even_weight: The mean weight of an entry of the link, or (ray,). A rounded ray errs in
            other directions than its own, so each of its entries counts for at least this.
    """
    tensors = wave_tensors(waves)
    norms = np.sqrt(squared(tensors["gains"].astype(complex)).sum(1))
    elements = waves.rx.elements * waves.tx.elements
    sizes = np.sqrt(np.maximum(energies, even_weight * elements * norms**2).clip(_COARSEST))
    # Along n elements, a phase step that is off by d turns moves the share
    # (2 pi d)^2 (n^2 - 1) / 12 of a ray's energy.
    apertures = np.array([max(side.slow, side.fast, 2) for side in (waves.rx, waves.tx)])
    scales = {
        "gains": (exponent_of(norms / sizes), np.zeros(tensors["gains"].shape[1], np.int16)),
        "steps": (exponent_of(1 / sizes), exponent_of(np.sqrt(3 / (apertures**2 - 1)) / np.pi)),
    }
    scores, codes = energies - BIT_PRICE * PATH_BITS, {}
    for name, (by_ray, by_column) in scales.items():
        rounded, costs = round_rows(tensors[name] / step_of(by_ray[:, None] + by_column))
        codes[name] = Quantised(rounded, (by_ray, by_column))
        scores -= costs
    return scores, codes
