"""Finding the variables that hold delays and Dopplers, and fitting them to the channels."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from csistore.errors import InvalidInputError
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import (
    CHANNEL,
    CHOSEN,
    PAIR,
    Axes,
    NamedArray,
    with_axes,
)
from csistore.formats.inference.cells import Cells, Tensor
from csistore.formats.inference.dimensions import axes_like
from csistore.formats.inference.units import Unit, stated_unit
from csistore.formats.inference.variables import listing, select, timing_fields
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import field_of

NONE = "none"  # as the parameter delays or dopplers: do without them

_TIMING_AXES = {*PAIR, *CHANNEL, *CHOSEN}


@dataclass(frozen=True)
class TimingCandidates:
    """The variables that may hold one `quantity`, delays or Dopplers, the likeliest first.

    They are `chosen` if a parameter names them.
    """

    quantity: str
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
        return self.chosen or name == self.quantity

    def fitting(self, main: Tensor, matlab: bool, loose: bool = True) -> list[Tensor]:
        """Those that fit the channels `main`, with names for their axes.

        With `loose`, axes of length 1 count for nothing.
        """
        found: list[Tensor] = []
        for name, value in self.variables.items():
            if tensor := _timing_tensor(name, value, main, matlab, loose):
                found.append(tensor)
            elif self._ours(name) and not found:
                break
        return found

    def must_fit(self, main: Tensor) -> bool:
        """Whether the file is unreadable if none fits: others may be unrelated variables."""
        writers = [x for x in SIMULATORS if field_of(main.name) in x.path_names]
        written_together = {name for simulator in writers for name in simulator.delay_names}
        return any(self._ours(name) or field_of(name) in written_together for name in self.evidence)

    def unit(self, name: str, delay_unit: str | None) -> tuple[Unit | None, list[Assumption]]:
        """The unit that the request or the file states for one of them, and any warning."""
        value = self.variables[name]
        if self.quantity == "dopplers":
            remedy = f"Save it in hertz, or leave it out with dopplers={NONE}."
            return stated_unit(name, value, "hertz", remedy)
        remedy = "Save it in seconds, or give the parameter delay_unit (s, ms, us, ns)."
        unit, warnings = stated_unit(name, value, "seconds", remedy, "delay_unit", delay_unit)
        if unit and unit.since:
            raise InvalidInputError(f"{name} holds dates, not delays. Save it in seconds.")
        return unit, warnings

    def misfit(self, main: Tensor) -> str:
        """A sentence that gives the shape which would fit the channels `main`."""
        wanted = tuple(main.size(axis) for axis in (*PAIR, "path") if axis in (*main.axes, "path"))
        return (
            f"{listing(self.evidence)} does not fit {main.name} as ({', '.join(main.axes)}): "
            f"{self.quantity} must hold one real number for each path, in the shape {wanted}."
        )


def named_candidates(quantity: str, wanted: str, variables: dict[str, Any]) -> TimingCandidates:
    """What the parameter `quantity` names."""
    if wanted.strip().lower() == NONE and wanted not in variables:
        return TimingCandidates(quantity, {}, chosen=True)
    try:
        return TimingCandidates(quantity, dict([select(variables, wanted)]), chosen=True)
    except InvalidInputError as error:
        raise InvalidInputError(
            f"{error} Name one, or {NONE}, as the parameter {quantity}."
        ) from None


def usual_candidates(quantity: str, main: str, variables: dict[str, Any]) -> TimingCandidates:
    """What has a usual name: beside the channels `main`, or else at the top of the file."""
    fields, groups = timing_fields(quantity), (main.rpartition(".")[0], "")
    in_any_struct = {name for x in SIMULATORS for name in x.names_in_any_struct}

    def rank(name: str) -> tuple[int, int]:
        group = name.rpartition(".")[0]
        return groups.index(group) if group in groups else len(groups), fields.index(field_of(name))

    names = [
        name
        for name in variables
        if field_of(name) in fields
        and (name.rpartition(".")[0] in groups or field_of(name) in in_any_struct)
    ]
    if quantity == "delays" and not names:
        unnamed = (simulator.unnamed_delays(main, variables) for simulator in SIMULATORS)
        return TimingCandidates(quantity, next(filter(None, unnamed), {}))
    return TimingCandidates(quantity, {name: variables[name] for name in sorted(names, key=rank)})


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
        tensor = NamedArray(name, value, named)
        fits = _fits(tensor, (*named, "path"), main) and set(tensor.long_axes) <= _TIMING_AXES
        return tensor if fits else None
    orders = list(_timing_axes(main.axes))
    if any(field_of(name) in simulator.names_without_snapshots for simulator in SIMULATORS):
        orders.sort(key=lambda axes: "snapshot" in axes)
    for axes in orders:
        with suppress(InvalidInputError):
            if _fits(tensor := with_axes(name, value, axes, matlab), axes, main):
                return tensor
    for axes in orders if loose else ():
        long = [axis for axis in axes if main.size(axis) != 1]
        if [size for size in value.shape if size != 1] == [main.size(axis) for axis in long]:
            return NamedArray(
                name, value, tuple("" if n == 1 else long.pop(0) for n in value.shape)
            )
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


def _fits(tensor: NamedArray, axes: Axes, main: Tensor) -> bool:
    """An antenna axis may have length 1, for a value that all antennas share."""
    return all(
        tensor.size(axis) == main.size(axis) or (axis in ("rx", "tx") and tensor.size(axis) == 1)
        for axis in axes
    )
