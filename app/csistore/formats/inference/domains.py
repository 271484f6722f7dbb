"""Whether the last axis of a link is paths, which are summed, or subcarriers, which must not be."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.inference import coordinates
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.cells import Cells
from csistore.formats.inference.coordinates import FREQUENCIES
from csistore.formats.inference.orders import Order
from csistore.formats.inference.variables import CHANNELS
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import field_of

_RESPONSE = re.compile("freq|cfr|ofdm|subcarrier|^hfd$")
_PATHS = re.compile("path|tap|^cir|cir$")

_LINKS, _RX, _TX, _SLICES = 64, 4, 16, 256  # how much of a network is looked at
_SMOOTH = 0.5  # the correlation of neighbours from which slices may be subcarriers
_ROUNDING = 1e-4


def named_as_response(name: str) -> bool:
    """Whether the variable's name suggests a frequency response."""
    field = field_of(name)
    return bool(_RESPONSE.search(field)) or any(field in x.response_names for x in SIMULATORS)


def named_as_paths(name: str) -> bool:
    """Whether the variable's name suggests paths."""
    field = field_of(name)
    return bool(_PATHS.search(field)) or any(field in x.path_names for x in SIMULATORS)


def named_by_a_simulator(name: str) -> bool:
    """Whether the name suggests a simulator's order of axes, and not ours."""
    return named_as_paths(name) or any(field_of(name) in x.response_names for x in SIMULATORS)


class DomainCheck:
    """Looks at the links of a file that has no delays, for signs of either domain.

    `sign` is what another variable says for subcarriers.
    `writer` is the file's simulator, if that gives subcarriers unless it is asked for paths.
    """

    def __init__(self, name: str, sign: str | None, writer: str | None) -> None:
        self._name, self._sign, self._writer = name, sign, writer
        self._counts: set[int] = set()
        self._seen: dict[tuple[int, int], tuple[float, int, bool]] = {}

    @classmethod
    def of(cls, order: Order, paths: int, variables: dict[str, Any]) -> "DomainCheck":
        """For channels with so many `paths`, beside the file's other `variables`."""
        tensor, sign = order.tensor, None
        field, own = tensor.name.rpartition(".")[2], coordinates.ours(variables, FREQUENCIES)
        if labels := coordinates.labels(variables, FREQUENCIES, paths):
            sign = f"{labels} has as many values"
        elif own and field in CHANNELS:
            sign = f"the file has {own}, though of another length"
        nested = isinstance(tensor, Cells) and tensor.assembled
        writers = (x for x in SIMULATORS if x.may_be_subcarriers(tensor.name, order.layout, nested))
        return cls(tensor.name, sign, next((simulator.name for simulator in writers), None))

    def see(self, users: Sequence[int], station: int, channels: Array, is_present: Array) -> None:
        """Take in links (link, rx, tx, path), whose paths that `is_present` (link, path) count."""
        counts = is_present.sum(1)
        self._counts.update(np.unique(counts[counts > 0]).tolist())
        for position in np.flatnonzero(counts > 1).tolist():
            if len(self._seen) >= _LINKS:
                return
            kept = np.flatnonzero(is_present[position])[:_SLICES]
            slices = np.moveaxis(channels[position][:_RX, :_TX, kept], 2, 0).astype(complex)
            norms = np.linalg.norm(slices, axis=(1, 2), keepdims=True)
            slices /= np.where(norms > 0, norms, 1)
            neighbours = (slices[1:] * slices[:-1].conj()).sum((1, 2))
            rays = _are_rays(slices) and np.abs(neighbours).min() < 1 - _ROUNDING
            correlation = abs(neighbours.mean()) if channels.dtype.kind == "c" else 0.0
            self._seen[users[position], station] = correlation, len(neighbours), bool(rays)

    def warnings(self) -> Iterator[Assumption]:
        """A warning if the links that were seen may hold subcarriers."""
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
        if self._writer and len(self._counts) == 1:
            return f"{self._writer} gives both in this shape, and subcarriers by default"
        return None


def _are_rays(slices: Array) -> bool:
    """Whether each of (path, rx, tx) is one plane wave: of rank 1, or as strong everywhere."""
    if min(slices.shape[1:]) > 1:
        return bool(np.linalg.svd(slices, compute_uv=False)[:, 1].max() < _ROUNDING)
    return bool(slices[0].size > 1 and np.ptp(np.abs(slices), axis=(1, 2)).max() < _ROUNDING)
