"""Finding the variables that hold delays and Dopplers, and fitting them to the channels."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats import deepmimo
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import CHANNEL, CHOSEN, PAIR, Axes, Named, Part, fitted
from csistore.formats.cells import Cells, Tensor
from csistore.formats.dimensions import axes_like
from csistore.formats.inference.variables import TIMING, field_of, listing, select
from csistore.formats.stated_units import Unit, stated_unit

NONE = "none"  # as the parameter delays or dopplers: do without them

_TIMING_AXES = {*PAIR, *CHANNEL, *CHOSEN}
_NO_PATH = -1  # Sionna RT's delay where there is no path, in whichever unit
_IN_ANY_STRUCT = "pathdelays"  # MATLAB's info(channel) returns them apart from the gains
_WRITTEN_TOGETHER = {("a", "tau"), ("pathgains", "pathdelays"), ("coeff", "delay")}


@dataclass(frozen=True)
class Offer:
    """The variables that may hold one `part`, delays or Dopplers, the likeliest first."""

    part: str
    variables: dict[str, Any]
    chosen: bool = False

    @property
    def evidence(self) -> dict[str, Any]:
        """Those that must fit. A workspace's scalar tau or doppler is a setting, not a list."""
        return {
            name: value
            for name, value in self.variables.items()
            if self._ours(name) or (not isinstance(value, str) and value.size != 1)
        }

    def _ours(self, name: str) -> bool:
        return self.chosen or name == self.part

    def fitting(self, main: Tensor, matlab: bool, loose: bool = True) -> list[Tensor]:
        found: list[Tensor] = []
        for name, value in self.variables.items():
            if tensor := _timing_tensor(name, value, main, matlab, loose):
                found.append(tensor)
            elif self._ours(name) and not found:
                break
        return found

    def binds(self, main: Tensor) -> bool:
        """Whether the file is unreadable if none fits: others may be strays of a workspace."""
        return any(
            self._ours(name) or (field_of(main.name), field_of(name)) in _WRITTEN_TOGETHER
            for name in self.evidence
        )

    def unit(self, name: str, delay_unit: str | None) -> tuple[Unit | None, list[Assumption]]:
        """The unit that the request or the file states for one of them, and any warning."""
        value = self.variables[name]
        if self.part == "dopplers":
            remedy = f"Save it in hertz, or leave it out with dopplers={NONE}."
            return stated_unit(name, value, "hertz", remedy)
        remedy = "Save it in seconds, or give the parameter delay_unit (s, ms, us, ns)."
        unit, warnings = stated_unit(name, value, "seconds", remedy, "delay_unit", delay_unit)
        if unit and unit.since:
            raise InvalidInputError(f"{name} holds dates, not delays. Save it in seconds.")
        return unit, warnings

    def misfit(self, main: Tensor) -> str:
        wanted = tuple(main.size(axis) for axis in (*PAIR, "path") if axis in (*main.axes, "path"))
        return (
            f"{listing(self.evidence)} does not fit {main.name} as ({', '.join(main.axes)}): "
            f"{self.part} must hold one real number for each path, in the shape {wanted}."
        )


def converted(part: str, values: Part, unit: Unit) -> Part:
    """Delays in seconds, with NaN for no path, or Dopplers in hertz."""

    def link(user: int, station: int, snapshots: range) -> Array:
        stated = values(user, station, snapshots)
        return np.where((part == "delays") & (stated == _NO_PATH), np.nan, unit.convert(stated))

    return link


def chosen_offer(part: str, wanted: str, variables: dict[str, Any]) -> Offer:
    """What the parameter `part` names."""
    if wanted.strip().lower() == NONE and wanted not in variables:
        return Offer(part, {}, chosen=True)
    try:
        return Offer(part, dict([select(variables, wanted)]), chosen=True)
    except InvalidInputError as error:
        raise InvalidInputError(f"{error} Name one, or {NONE}, as the parameter {part}.") from None


def found_offer(part: str, main: str, variables: dict[str, Any]) -> Offer:
    """What has a usual name: beside the channels `main`, or else at the top of the file."""
    fields, homes = TIMING[part], (main.rpartition(".")[0], "")

    def rank(name: str) -> tuple[int, int]:
        home = name.rpartition(".")[0]
        return homes.index(home) if home in homes else len(homes), fields.index(field_of(name))

    names = [
        name
        for name in variables
        if field_of(name) in fields
        and (name.rpartition(".")[0] in homes or field_of(name) == _IN_ANY_STRUCT)
    ]
    if part == "delays" and not names:
        return Offer(part, deepmimo.unnamed_delays(main, variables))
    return Offer(part, {name: variables[name] for name in sorted(names, key=rank)})


def _timing_tensor(name: str, value: Any, main: Tensor, matlab: bool, loose: bool) -> Tensor | None:
    """The axes are those of the channels, with or without the antennas.

    With `loose`, axes of length 1 count for nothing, on either side.
    """
    if isinstance(value, str):
        return None
    if isinstance(main, Cells) and value.dtype == object:
        return _timing_cells(name, value, main, matlab) if value.size == main.cells.size else None
    if value.dtype.kind not in "iuf":
        return None
    if named := axes_like(value, main):
        tensor = Named(name, value, named)
        fits = _fits(tensor, (*named, "path"), main) and set(tensor.long_axes) <= _TIMING_AXES
        return tensor if fits else None
    orders = list(_timing_axes(main.axes))
    if field_of(name) == "tau":  # Sionna's, which may be for each antenna but not each snapshot
        orders.sort(key=lambda axes: "snapshot" in axes)
    for axes in orders:
        with suppress(InvalidInputError):
            if _fits(tensor := fitted(name, value, axes, matlab), axes, main):
                return tensor
    for axes in orders if loose else ():
        long = [axis for axis in axes if main.size(axis) != 1]
        if [size for size in value.shape if size != 1] == [main.size(axis) for axis in long]:
            return Named(name, value, tuple("" if n == 1 else long.pop(0) for n in value.shape))
    return None


def _timing_cells(name: str, value: Any, main: Cells, matlab: bool) -> Cells | None:
    named = np.empty(main.cells.shape, object)
    for (index, ours), cell in zip(np.ndenumerate(main.cells), value.flat, strict=True):
        named[index] = ours and _timing_tensor(name, cell, ours, matlab, loose=False)
        if ours and not named[index]:
            return None
    return Cells(name, named, main.outer)


def _timing_axes(axes: Axes) -> Iterator[Axes]:
    axes = tuple(axis for axis in axes if axis not in ("", "part", "rank"))
    axes += ("path",) * ("path" not in axes)
    for antennas in ("rx", "tx"), ():
        for others in ("snapshot",), (), ("snapshot", "batch"):
            yield tuple(axis for axis in axes if axis not in antennas + others)
    yield (*PAIR, "path")
    yield ("path",)


def _fits(tensor: Named, axes: Axes, main: Tensor) -> bool:
    """An antenna axis may have length 1, for a value that all antennas share."""
    return all(
        tensor.size(axis) == main.size(axis) or (axis in ("rx", "tx") and tensor.size(axis) == 1)
        for axis in axes
    )
