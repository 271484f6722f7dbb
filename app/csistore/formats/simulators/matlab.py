"""MATLAB's 5G Toolbox, and arrays that its `h5write` has reversed."""

from dataclasses import replace

from csistore.formats.containers.mat_files import cell_depth
from csistore.formats.simulators.protocol import Layout, Simulator, Variable

_PATH_GAINS = Layout("MATLAB's pathGains", ("snapshot", "path", "tx", "rx"))
_H5WRITE = Layout(
    "MATLAB's h5write", ("path", "tx", "rx", "station", "user"), may_end_in_parts=False
)


class Matlab(Simulator):
    """`pathGains`, `pathDelays` and `sampleTimes` of one link, or cells of them."""

    name = "MATLAB"
    path_names = ("pathgains",)
    delay_names = ("pathdelays",)
    doppler_names = ("pathdopplers",)
    time_names = ("sampletimes",)
    names_in_any_struct = ("pathdelays",)  # info(channel) returns them apart from the gains

    def usual_layout(self, variable: Variable) -> Layout | None:
        is_named = variable.leaf == "pathGains"
        return replace(_PATH_GAINS, certain=variable.matlab) if is_named else None

    def only_layouts(self, variable: Variable) -> list[Layout] | None:
        dropped_axes = len(_PATH_GAINS.axes) - variable.value.ndim
        if variable.field != "pathgains" or dropped_axes < 0:
            return None
        return [_PATH_GAINS] if variable.matlab or not dropped_axes else []

    def path_layouts(self, variable: Variable) -> list[Layout]:
        return [_H5WRITE] if variable.hdf5 else []

    def response_layouts(self, variable: Variable) -> list[Layout]:
        return [_H5WRITE.of_frequencies()] if variable.hdf5 else []

    def cell_layout(self, variable: Variable) -> Layout | None:
        if variable.field == "pathgains" and cell_depth(variable.value) == len(_PATH_GAINS.axes):
            return Layout(_PATH_GAINS.writer, ("user", "station", *_PATH_GAINS.axes))
        return None


SIMULATOR = Matlab()
