"""QuaDRiGa and quadriga-lib, whose `mat_save` and HDF5 files hold numbered channel objects."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.lazy import LazyArray, Slab, loaded
from csistore.formats.options import ImportOptions, chosen_index
from csistore.formats.simulators.protocol import Layout, Simulator, Unpacked, Variable
from csistore.limits import Limits

_LIB_FIELD = re.compile(r"channel_(\d{1,9})\.(?:Snap_(\d{1,9})\.)?(coeff|delay)")
_MAT_FIELD = re.compile(r"channel_(\d{1,9})_()(Coeffs|Delays)")
_MAT_NAME = re.compile(r"channel_(\d{1,9})_Name")
# Such as 3GPP-38.901-UMa-LOS_Tx0001_Rx0002. With several carriers, the station is F01-Tx0001.
_LINK_NAME = re.compile(
    r"(?:.*_)?(?:F(?P<carrier>\d+)-)?(?P<station>(?:Tx|BS|gNB)[^_]*)_"
    r"(?P<user>(?:Rx|MT|MS|UE|UT)[^_]*)(?:_seg\d+)?",
    re.IGNORECASE,
)
_LONGEST_NAME = 200
_FIELDS = {"coeff": "coeff", "Coeffs": "coeff", "delay": "delay", "Delays": "delay"}
_DEFAULT_SLOTS = 65536, 1, 1, 1  # quadriga-lib's layout when none was asked for


_COEFF = Layout("QuaDRiGa", ("rx", "tx", "path", "snapshot"))
_FR = Layout("QuaDRiGa's fr", ("rx", "tx", "frequency"))
_FR_SERIES = Layout(_FR.writer, (*_FR.axes, "snapshot"))


class Quadriga(Simulator):
    """`coeff` and `delay` of channel objects, whole files of them, and one link's `c.fr`."""

    name = "QuaDRiGa"
    path_names = cell_names = ("coeff",)
    delay_names = ("delay",)

    def usual_layout(self, variable: Variable) -> Layout | None:
        fits = variable.matlab and variable.value.ndim <= len(_COEFF.axes)
        return replace(_COEFF, certain=True) if variable.leaf == "coeff" and fits else None

    def response_layouts(self, variable: Variable) -> list[Layout]:
        if not variable.matlab or variable.single:  # for one link, these are our own layouts
            return []
        return [_FR, replace(_FR_SERIES, preferred=variable.series)]

    def unpack(
        self, variables: dict[str, Any], options: ImportOptions, matlab: bool, limits: Limits
    ) -> Unpacked | None:
        if "ChannelDims" not in variables or "Order" not in variables:
            return None
        slots, axes, notes, warnings = _slots(variables, limits), None, [], []
        by_name = _slots_by_name(slots, variables, limits)
        if by_name is not None and not options.axes:
            slots, axes = by_name, ("user", "station", *_COEFF.axes)
            notes.append("users and stations are in the order of their Rx and Tx names")
        elif by_name is not None and min(slots.shape[:2]) == 1 < min(by_name.shape[:2]):
            warnings.append(
                f"The parameter axes made one list of the {math.prod(slots.shape[:2])} links, but "
                f"their names give {by_name.shape[0]} users and {by_name.shape[1]} stations. "
                "Leave that parameter out."
            )
        return Unpacked(
            _as_cells(variables, slots, matlab, options.batch, options.snapshot, limits),
            origin="QuaDRiGa's mat_save" if matlab else "quadriga-lib",
            matlab=True,
            # quadriga-lib has an array for each snapshot, and mat_save an axis.
            used_options=("batch",) if matlab else ("batch", "snapshot"),
            axes=axes,
            notes=notes,
            warnings=warnings,
        )


SIMULATOR = Quadriga()


def _as_cells(
    variables: dict[str, Any],
    numbers: Array,
    matlab: bool,
    batch: int | None,
    snapshot: int | None,
    limits: Limits,
) -> dict[str, Any]:
    """The cells `channel.coeff` and `channel.delay`, each (user, station).

    `numbers` is the result of `_slots`. Without `snapshot`, the cells have all snapshots as their
    last axis. The slots beyond the first two dimensions, often carriers, are chosen by `batch`.
    """
    numbers = numbers[..., chosen_index("The file", "batch", numbers.shape[2], batch)]
    found = {
        (int(match[1]), int(match[2] or 0), _FIELDS[match[3]]): value
        for name, value in variables.items()
        if (match := (_MAT_FIELD if matlab else _LIB_FIELD).fullmatch(name))
        and isinstance(value, LazyArray)
    }
    snapshots = 1 + max((key[1] for key in found), default=0)
    if series := snapshots > 1 and snapshot is None:
        limits.check_samples(0, snapshots)
        wanted = range(snapshots)
    else:
        first = 0 if matlab else chosen_index("The file", "snapshot", snapshots, snapshot)
        wanted = range(first, first + 1)
    present = {key[0] for key in found}
    for number in (n for n in numbers.flat if n in present and snapshots > 1):
        if lacking := [at for at in wanted if (number, at, "coeff") not in found]:
            raise InvalidInputError(
                f"Channel {number} of the file has no snapshot {lacking[0]}. Choose one that all "
                "have with the parameter snapshot."
            )

    def cell(number: int, field: str) -> Array | LazyArray:
        arrays = [found.get((number, at, field)) for at in wanted]
        if arrays[0] is None:
            return np.zeros((0, 0))
        # quadriga-lib writes column-major arrays to HDF5, where their axes appear reversed.
        if series:
            return _stacked(f"{field} of channel {number}", arrays, limits).transposed()
        return arrays[0] if matlab else arrays[0].transposed()

    def cells(field: str) -> Array:
        return np.fromiter((cell(n, field) for n in numbers.flat), object).reshape(numbers.shape)

    fields = {key[2] for key in found}
    return {f"channel.{field}": cells(field) for field in fields}


def _stacked(name: str, snapshots: list[LazyArray | None], limits: Limits) -> LazyArray:
    """Arrays of (path, tx, rx) as one of (snapshot, path, tx, rx), padded with empty paths."""
    arrays = [x for x in snapshots if x is not None and x.ndim == 3]
    if len(arrays) < len(snapshots) or len({x.shape[1:] for x in arrays}) > 1:
        raise InvalidInputError(
            f"{name} is not (rx, tx, path) with the same antennas in every snapshot. Choose one "
            "with the parameter snapshot."
        )
    shape = max(x.shape for x in arrays)
    limits.check("max_link_bytes", 8 * math.prod(shape), f"The size of {name} in bytes")
    dtype = np.result_type(*{x.dtype for x in arrays})

    def read(slab: Slab) -> Array:
        block = np.zeros((len(wanted := arrays[slab[0]]), *shape), dtype)
        for row, array in zip(block, wanted, strict=True):
            row[: array.shape[0]] = array.load()
        return block[:, *slab[1:]]

    return LazyArray((len(arrays), *shape), dtype, read)


def _slots(variables: dict[str, Any], limits: Limits) -> Array:
    """The number of the channel in each slot, or 0, as (first, second, other dimensions)."""
    dims, order = (variables[name] for name in ("ChannelDims", "Order"))
    if all(
        isinstance(x, LazyArray) and x.dtype.kind in "iuf" and x.size < 1 << 24
        for x in (dims, order)
    ):
        sizes, order = loaded(dims).ravel(), loaded(order).ravel()
        if len(sizes) == 4 and ((sizes >= 1) & (sizes <= len(order))).all():
            shape = tuple(map(int, sizes))
            if shape == _DEFAULT_SLOTS:
                shape = (int(np.flatnonzero(order).max(initial=0)) + 1, 1, 1, 1)
            limits.check("max_links", shape[0] * shape[1], "The number of links")
            if math.prod(shape) <= len(order):
                return np.asarray(order[: math.prod(shape)].reshape(*shape[:2], -1, order="F"))
    raise InvalidInputError("ChannelDims and Order do not describe a layout of QuaDRiGa channels.")


def _slots_by_name(numbers: Array, variables: dict[str, Any], limits: Limits) -> Array | None:
    """The channels' numbers as (user, station, carrier), or None if `numbers` is to be kept.

    A builder returns its links as one row, in which only their names tell the two ends. A pair
    that has no channel gets 0.
    """
    ends = _link_ends(variables)
    present = numbers[numbers != 0].tolist()
    if numbers.shape[2] > 1 or not present or not all(number in ends for number in present):
        return None
    links = {ends[number]: number for number in present}
    if len(links) < len(present):
        return None  # segments of a track, which the names cannot lay out
    grid = numbers[..., 0].tolist()
    one_user_a_row = all(len({ends[n][0] for n in row if n}) <= 1 for row in grid)
    one_station_a_column = all(
        len({ends[n][1:] for n in column if n}) <= 1 for column in zip(*grid, strict=True)
    )
    if one_user_a_row and one_station_a_column and len(grid) > 1:
        return None
    axes = [sorted(set(labels), key=_in_natural_order) for labels in zip(*links, strict=True)]
    shape = tuple(map(len, axes))
    limits.check("max_links", math.prod(shape), "The number of links")
    places = [{label: index for index, label in enumerate(labels)} for labels in axes]
    result = np.zeros(shape, numbers.dtype)
    for link, number in links.items():
        result[tuple(place[label] for place, label in zip(places, link, strict=True))] = number
    return result


def _link_ends(variables: dict[str, Any]) -> dict[int, tuple[str, str, str]]:
    """The names of the user, the station and the carrier, for each channel that tells them."""
    ends = {}
    for name, value in variables.items():
        is_text = isinstance(value, LazyArray) and value.dtype.kind == "U" and value.size == 1
        if is_text and (channel := _MAT_NAME.fullmatch(name)):
            text = loaded(value).item()
            if link := _LINK_NAME.fullmatch(text[-_LONGEST_NAME:]):
                ends[int(channel[1])] = link["user"], link["station"], link["carrier"] or ""
    return ends


def _in_natural_order(label: str) -> list[str]:
    """A key by which Rx2 comes before Rx10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]
