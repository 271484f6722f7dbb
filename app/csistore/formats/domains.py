"""Whether the last axis of a link is paths, which are summed, or subcarriers, which must not be."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import NO_RESPONSES
from csistore.formats.layouts import SIONNA_RT_CFR
from csistore.formats.variables import field_of

FREQUENCIES = "frequencies", "frequency", "freqs", "freq", "f", "subcarriers", "subcarrierindices"
TIMES = "times", "time", "sampletimes", "timestamps"

_RESPONSE = re.compile("freq|cfr|ofdm|subcarrier|^hf$|^hfd$")
_PATHS = re.compile("path|tap|^cir|cir$|^coeff$|^a$")

_LINKS, _RX, _TX, _SLICES = 64, 4, 16, 256  # how much of a network is looked at
_SMOOTH = 0.5  # the correlation of neighbours from which slices may be subcarriers
_ROUNDING = 1e-4


def coordinates(variables: dict[str, Any], fields: tuple[str, ...], size: int) -> str | None:
    """The variable with one of these names that labels an axis of this size."""
    for name, value in variables.items():
        if field_of(name) in fields and not isinstance(value, str):
            is_vector = value.dtype.kind in "iuf" and value.size in value.shape
            if is_vector and value.size == size > 1:
                return name
    return None


def named_as_response(name: str) -> bool:
    return bool(_RESPONSE.search(field_of(name)))


def check_not_response(name: str, value: Any, variables: dict[str, Any]) -> None:
    """Refuse what is a frequency response by two signs."""
    shape = getattr(value, "shape", ())
    named = named_as_response(name)
    sizes = shape if named else shape[-1:]
    labels = next(filter(None, (coordinates(variables, FREQUENCIES, n) for n in sizes)), None)
    like_cfr = len(shape) == len(SIONNA_RT_CFR) and field_of(name) != "a"
    if named + bool(labels) + like_cfr >= 2:
        axes = f" Sionna RT's paths.cfr() is ({', '.join(SIONNA_RT_CFR)})." if like_cfr else ""
        raise InvalidInputError(
            f"{name or 'The array'} is a frequency response, to judge by "
            f"{labels or 'its name'}.{axes} {NO_RESPONSES} If it does hold paths, say so with "
            "domain=paths."
        )


class Slices:
    """Looks at the links of a file that has no delays, for signs of either domain.

    `usual` is for a layout whose writer gives subcarriers unless it is told otherwise.
    """

    def __init__(self, name: str, labels: str | None, usual: bool) -> None:
        self._name, self._labels, self._usual = name, labels, usual
        self._counts: set[int] = set()
        self._seen: dict[tuple[int, int], tuple[float, int, bool]] = {}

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
                f"domain=paths. Otherwise every answer is wrong. {NO_RESPONSES}",
                changes_answers=True,
            )

    def _reason(self) -> str | None:
        if not self._seen:
            return None
        if self._labels:
            return f"{self._labels} has as many values"
        if named_as_response(self._name):
            return "its name suggests so"
        correlations, pairs, rays = np.array(list(self._seen.values())).T
        if rays.all() or _PATHS.search(field_of(self._name)):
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
