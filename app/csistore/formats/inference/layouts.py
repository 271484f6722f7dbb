"""The orders of axes that a variable may have: csistore's own, and those of the simulators."""

from csistore.formats.inference.axes import CHANNEL, PAIR, Axes
from csistore.formats.inference.variables import CHANNELS
from csistore.formats.simulators import SIMULATORS
from csistore.formats.simulators.protocol import Layout, Variable

OURS = Layout("csistore", PAIR + CHANNEL)
ONE_LINK = Layout("csistore", CHANNEL)
SERIES = Layout("csistore", (*OURS.axes, "snapshot"))
ONE_LINK_SERIES = Layout("csistore", (*CHANNEL, "snapshot"))


def usual_layout(variable: Variable) -> Layout | None:
    """What the variable's name and number of axes suggest, before any other evidence."""
    for simulator in SIMULATORS:
        if layout := simulator.usual_layout(variable):
            return layout
    ours, ndim = ONE_LINK if variable.single else OURS, variable.value.ndim
    may_be_shortened = variable.matlab and (variable.single or variable.leaf in CHANNELS)
    return ours if ndim == len(ours.axes) or (may_be_shortened and ndim < len(ours.axes)) else None


def series_layout(variable: Variable) -> Layout | None:
    """Our own with snapshots. Without times, a real last axis of 2 is likelier the two parts."""
    series = ONE_LINK_SERIES if variable.single else SERIES
    fits = variable.value.ndim == len(series.axes)
    return series if fits and (variable.series or not variable.has_parts(-1)) else None


def path_layouts(variable: Variable) -> list[Layout]:
    """All layouts of paths that have the variable's number of axes and agree with its name.

    Ours has an axis for a single snapshot only if there are times.
    """
    by_name = [simulator.only_layouts(variable) for simulator in SIMULATORS]
    if any(found is not None for found in by_name):
        return [layout for found in by_name for layout in found or ()]
    theirs = [layout for simulator in SIMULATORS for layout in simulator.path_layouts(variable)]
    without_parts = [OURS, *(layout for layout in theirs if "part" not in layout.axes)]
    layouts = without_parts + [SERIES] * (variable.series or variable.value.shape[-1:] != (1,))
    layouts += [layout for layout in theirs if "part" in layout.axes]
    if variable.has_parts(-1):
        layouts += [
            Layout(f"{layout.writer} in halves", (*layout.axes, "part"))
            for layout in without_parts
            if layout.may_end_in_parts
        ]

    def fits(axes: Axes) -> bool:
        """MATLAB drops the last axis where there is one path."""
        dropped_axes = len(axes) - variable.value.ndim
        return dropped_axes in ((0, 1) if variable.matlab and axes[-1] == "path" else (0,))

    return [layout for layout in layouts if fits(layout.axes)]


def our_response_layouts(variable: Variable, shortened: bool) -> list[Layout]:
    """Ours that have its number of axes. `shortened` allows for last axes that MATLAB dropped."""
    of_paths = (ONE_LINK, ONE_LINK_SERIES) if variable.single else (OURS, SERIES)
    plain, series = (layout.of_frequencies() for layout in of_paths)
    if shortened and variable.value.ndim < len(plain.axes):
        return [plain]
    return [layout for layout in (plain, series) if len(layout.axes) == variable.value.ndim]


def response_layouts(variable: Variable) -> list[Layout]:
    """All layouts of responses that have the variable's number of axes, the likeliest first."""
    ours = [ONE_LINK, ONE_LINK_SERIES] * variable.single + [OURS, SERIES]
    layouts = [layout.of_frequencies() for layout in ours]
    layouts += [x for simulator in SIMULATORS for x in simulator.response_layouts(variable)]
    layouts.sort(key=lambda layout: not layout.preferred)
    return [layout for layout in layouts if len(layout.axes) == variable.value.ndim]
