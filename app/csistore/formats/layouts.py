"""The orders of axes that simulators are known to write, and which of them a variable may have."""

from typing import Any, NamedTuple

from csistore.formats.axes import CHANNEL, PAIR, Axes
from csistore.formats.inference.variables import CHANNELS, field_of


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
SERIES = Layout("csistore", (*OURS.axes, "snapshot"))
ONE_LINK_SERIES = Layout("csistore", (*CHANNEL, "snapshot"))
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

SIONNA_RT_CFR = Layout("Sionna RT's paths.cfr()", (*_SIONNA, "snapshot", "frequency"))
SIONNA_RT_CFR_HALVES = Layout(SIONNA_RT_CFR.writer, ("part", *SIONNA_RT_CFR.axes))
SIONNA_OFDM = Layout("Sionna's cir_to_ofdm_channel", ("batch", *SIONNA_RT_CFR.axes))
SIONNA_OFDM_SQUEEZED = Layout("Sionna's OFDM without snapshots", ("batch", *_SIONNA, "frequency"))

QUADRIGA_FR = Layout("QuaDRiGa's fr", ("rx", "tx", "frequency"))
QUADRIGA_FR_SERIES = Layout(QUADRIGA_FR.writer, (*QUADRIGA_FR.axes, "snapshot"))

SIONNA_RESPONSES = SIONNA_RT_CFR, SIONNA_RT_CFR_HALVES, SIONNA_OFDM
SIONNA_RESPONSE_NAMES = "hfreq", "hf", "cfr"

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


def series_layout(value: Any, single: bool, stated: bool) -> Layout | None:
    """Our own with snapshots. Unless a series is `stated`, a real pair is more likely halves."""
    series = ONE_LINK_SERIES if single else SERIES
    fits = value.ndim == len(series.axes) and (stated or not _has_halves(value, -1))
    return series if fits else None


def our_responses(value: Any, shortened: bool, single: bool) -> list[Layout]:
    """`shortened` allows for the last axes of length 1 that MATLAB drops."""
    plain, series = map(_of_frequencies, (ONE_LINK, ONE_LINK_SERIES) if single else (OURS, SERIES))
    if shortened and value.ndim < len(plain.axes):
        return [plain]
    return [x for x in (plain, series) if len(x.axes) == value.ndim]


def response_layouts(value: Any, single: bool, hdf5: bool) -> list[Layout]:
    """All that have the variable's number of axes, the likeliest first."""
    of_paths = [ONE_LINK, ONE_LINK_SERIES] * single
    of_paths += [OURS, SERIES, SIONNA_RT_SQUEEZED, DEEPMIMO, *[REVERSED] * hdf5]
    halves = value.ndim and _has_halves(value, 0)
    layouts = [SIONNA_RT_CFR, SIONNA_RT_CFR_HALVES if halves else SIONNA_OFDM]
    layouts += map(_of_frequencies, of_paths)
    if value.shape[:1] == (1,):
        layouts.append(SIONNA_OFDM_SQUEEZED)
    return [layout for layout in layouts if len(layout.axes) == value.ndim]


def _of_frequencies(layout: Layout) -> Layout:
    return Layout(layout.writer, tuple("frequency" if x == "path" else x for x in layout.axes))


def known_layouts(name: str, value: Any, matlab: bool, hdf5: bool, series: bool) -> list[Layout]:
    """All that have the variable's number of axes, and do not contradict its name.

    Ours has an axis for a single snapshot only if a `series` is stated.
    """
    field = field_of(name)
    if field == "pathgains" and value.ndim <= len(PATH_GAINS.axes):
        return [x for x in (PATH_GAINS, NEORADIUM) if matlab or value.ndim == len(x.axes)]
    if field.endswith(("taps", "htime")) and value.ndim == len(SIONNA_RT_TAPS.axes):
        return [SIONNA_RT_TAPS]
    layouts = [*_NETWORKS, *[REVERSED] * hdf5, *[SERIES] * (series or value.shape[-1:] != (1,))]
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
