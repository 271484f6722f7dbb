"""Whether the last axis of a link is paths, which are summed, or subcarriers, which must not be."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats import coordinates, layouts
from csistore.formats.assumptions import Assumption
from csistore.formats.cells import Cells
from csistore.formats.coordinates import FREQUENCIES
from csistore.formats.inference.variables import CHANNELS, field_of
from csistore.formats.orders import Order

_RESPONSE = re.compile("freq|cfr|ofdm|subcarrier|^hf$|^hfd$")
_PATHS = re.compile("path|tap|^cir|cir$|^coeff$|^a$")

_LINKS, _RX, _TX, _SLICES = 64, 4, 16, 256  # how much of a network is looked at
_SMOOTH = 0.5  # the correlation of neighbours from which slices may be subcarriers
_ROUNDING = 1e-4


def named_as_response(name: str) -> bool:
    return bool(_RESPONSE.search(field_of(name)))


def named_as_paths(name: str) -> bool:
    return bool(_PATHS.search(field_of(name)))


def named_by_a_simulator(name: str) -> bool:
    return named_as_paths(name) or field_of(name) in layouts.SIONNA_RESPONSE_NAMES


class Slices:
    """Looks at the links of a file that has no delays, for signs of either domain.

    `sign` is what another variable says for subcarriers.
    `usual` is for a layout whose writer gives subcarriers unless it is told otherwise.
    """

    def __init__(self, name: str, sign: str | None, usual: bool) -> None:
        self._name, self._sign, self._usual = name, sign, usual
        self._counts: set[int] = set()
        self._seen: dict[tuple[int, int], tuple[float, int, bool]] = {}

    @classmethod
    def of(cls, order: Order, paths: int, variables: dict[str, Any]) -> "Slices":
        tensor, sign = order.tensor, None
        field, own = tensor.name.rpartition(".")[2], coordinates.ours(variables, FREQUENCIES)
        if labels := coordinates.labels(variables, FREQUENCIES, paths):
            sign = f"{labels} has as many values"
        elif own and field in CHANNELS:
            sign = f"the file has {own}, though of another length"
        # Only DeepMIMO's MATLAB layout is put together into cells of this name.
        nested = isinstance(tensor, Cells) and tensor.assembled and tensor.name.endswith(".channel")
        deepmimo = nested or order.layout == layouts.DEEPMIMO or "deepmimo" in tensor.name.lower()
        return cls(tensor.name, sign, deepmimo)

    def see(self, pair: tuple[int, int], channel: Array, kept: Array) -> None:
        """`channel` is (rx, tx, path), and `kept` are its paths that are not empty."""
        if len(kept):
            self._counts.add(len(kept))
        if len(kept) < 2 or len(self._seen) >= _LINKS:
            return
        slices = np.moveaxis(channel[:_RX, :_TX, kept[:_SLICES]], 2, 0).astype(complex)
        norms = np.linalg.norm(slices, axis=(1, 2), keepdims=True)
        slices /= np.where(norms > 0, norms, 1)
        neighbours = (slices[1:] * slices[:-1].conj()).sum((1, 2))
        rays = _are_rays(slices) and np.abs(neighbours).min() < 1 - _ROUNDING
        correlation = abs(neighbours.mean()) if channel.dtype.kind == "c" else 0.0
        self._seen[pair] = correlation, len(neighbours), bool(rays)

    def warnings(self) -> Iterator[Assumption]:
        if reason := self._reason():
            yield Assumption(
                f"{self._name} has {max(self._counts)} slices a link that were summed as paths, "
                f"but may be subcarriers: {reason}. If they are paths, say so with the parameter "
                "domain=paths. Otherwise every answer is wrong: give domain=frequency.",
                changes_answers=True,
            )

    def _reason(self) -> str | None:
        if not self._seen:
            return None
        if self._sign:
            return self._sign
        if named_as_response(self._name):
            return "its name suggests so"
        correlations, pairs, rays = np.array(list(self._seen.values())).T
        if rays.all() or named_as_paths(self._name):
            return None
        # With the independent phases of paths, each term has a mean and a variance of at most 1.
        chance = len(pairs) + 4 * math.sqrt(len(pairs)) + 7
        if correlations.mean() > _SMOOTH and (pairs * correlations**2).sum() > chance:
            return "each is much like the next"
        if self._usual and len(self._counts) == 1:
            return "DeepMIMO gives both in this shape, and subcarriers by default"
        return None


def _are_rays(slices: Array) -> bool:
    """Whether each of (path, rx, tx) is one plane wave: of rank 1, or as strong everywhere."""
    if min(slices.shape[1:]) > 1:
        return bool(np.linalg.svd(slices, compute_uv=False)[:, 1].max() < _ROUNDING)
    return bool(slices[0].size > 1 and np.ptp(np.abs(slices), axis=(1, 2)).max() < _ROUNDING)
