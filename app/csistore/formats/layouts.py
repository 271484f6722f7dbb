"""The orders of axes that simulators are known to write, and which of them a variable may have."""

from typing import Any, NamedTuple

from csistore.formats.axes import CHANNEL, PAIR, Axes
from csistore.formats.variables import CHANNELS, field_of


class Layout(NamedTuple):
    """`timing_axes` are the numbers of axes that this writer's own delays may have."""

    writer: str
    axes: Axes
    timing_axes: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"axes={','.join(self.axes)} for {self.writer}"


_SIONNA = "user", "rx", "station", "tx"

OURS = Layout("csistore", PAIR + CHANNEL)
ONE_LINK = Layout("csistore", CHANNEL)
REVERSED = Layout("MATLAB's h5write", OURS.axes[::-1])
SIONNA = Layout("Sionna", ("batch", *_SIONNA, "path", "snapshot"), (4, 6))
SIONNA_SQUEEZED = Layout("Sionna without snapshots", SIONNA.axes[:-1])
SIONNA_RT = Layout("Sionna RT", SIONNA.axes[1:], (3, 5))
SIONNA_RT_SQUEEZED = Layout("Sionna RT without snapshots", SIONNA_RT.axes[:-1])
SIONNA_RT_ONE_TX = Layout("Sionna with one tx, squeezed", (*_SIONNA[:-1], "path", "snapshot"))
SIONNA_RT_HALVES = Layout("Sionna RT", ("part", *SIONNA_RT.axes), (3, 5))
SIONNA_RT_TAPS = Layout("Sionna RT's paths.taps()", (*_SIONNA, "snapshot", "path"))
PATHS_A = Layout("Sionna RT's paths.a", ("part", *SIONNA_RT_SQUEEZED.axes))
DEEPMIMO = Layout("DeepMIMO", ("user", *CHANNEL))
PATH_GAINS = Layout("MATLAB's pathGains", ("snapshot", "path", "tx", "rx"))
NEORADIUM = Layout("NeoRadium", ("snapshot", *CHANNEL))
QUADRIGA = Layout("QuaDRiGa", (*CHANNEL, "snapshot"))

SIONNA_RT_CFR = *_SIONNA, "snapshot", "frequency"

_NETWORKS = OURS, DEEPMIMO, SIONNA_RT, SIONNA_RT_SQUEEZED, SIONNA, SIONNA_SQUEEZED


def usual_layout(name: str, value: Any, matlab: bool, single: bool) -> Layout | None:
    """What the variable's name and number of axes suggest, before any other evidence."""
    field, ours = name.rpartition(".")[2], ONE_LINK if single else OURS
    if field == "pathGains":
        return PATH_GAINS
    if field == "a" and value.ndim == len(SIONNA_RT.axes):
        return SIONNA_RT
    if field == "a" and value.ndim == len(SIONNA.axes):
        return SIONNA_RT_HALVES if _has_halves(value, 0) else SIONNA
    if field == "coeff" and value.ndim <= len(QUADRIGA.axes) and matlab:
        return QUADRIGA
    shortened = matlab and value.ndim < len(ours.axes) and (single or field in CHANNELS)
    return ours if shortened or value.ndim == len(ours.axes) else None


def known_layouts(name: str, value: Any, matlab: bool, hdf5: bool) -> list[Layout]:
    """All that have the variable's number of axes, and do not contradict its name."""
    field = field_of(name)
    if field == "pathgains" and value.ndim <= len(PATH_GAINS.axes):
        return [x for x in (PATH_GAINS, NEORADIUM) if matlab or value.ndim == len(x.axes)]
    if field.endswith(("taps", "htime")) and value.ndim == len(SIONNA_RT_TAPS.axes):
        return [SIONNA_RT_TAPS]
    layouts = [*_NETWORKS, *[REVERSED] * hdf5]
    if value.ndim and _has_halves(value, 0):
        layouts += [SIONNA_RT_HALVES, PATHS_A]
    if value.ndim and _has_halves(value, -1):
        layouts += [Layout(f"{x.writer} in halves", (*x.axes, "part")) for x in _NETWORKS]

    def fits(axes: Axes) -> bool:
        """MATLAB drops the last axis where there is one path."""
        may_drop = matlab and axes[-1] == "path" and (field == "a" or "batch" not in axes)
        return bool(value.ndim == len(axes) or (may_drop and value.ndim == len(axes) - 1))

    return [layout for layout in layouts if fits(layout.axes)]


def _has_halves(value: Any, axis: int) -> bool:
    return bool(value.dtype.kind != "c" and value.shape[axis] == 2)
