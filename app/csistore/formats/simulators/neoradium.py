"""NeoRadium, which has MATLAB's names with another order of axes."""

from csistore.formats.simulators.protocol import Layout, Simulator, Variable

_PATH_GAINS = Layout("NeoRadium", ("snapshot", "rx", "tx", "path"))


class NeoRadium(Simulator):
    """`pathGains` of one link. Only its delays tell it from MATLAB's."""

    name = "NeoRadium"

    def only_layouts(self, variable: Variable) -> list[Layout] | None:
        dropped_axes = len(_PATH_GAINS.axes) - variable.value.ndim
        fits = dropped_axes == 0 or (dropped_axes > 0 and variable.matlab)
        return [_PATH_GAINS] if variable.field == "pathgains" and fits else None


SIMULATOR = NeoRadium()
