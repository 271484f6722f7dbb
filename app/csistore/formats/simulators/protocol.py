"""What the reader asks of a simulator's module."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from csistore.formats.containers.mat_files import Tree
from csistore.formats.options import ImportOptions
from csistore.limits import Limits


def field_of(name: str) -> str:
    """The last part of a dotted name, in lower case and without underscores."""
    return name.rpartition(".")[2].lower().replace("_", "")


@dataclass(frozen=True)
class Layout:
    """An order of axes that some program writes.

    Attributes:
        writer: What descriptions and messages call it.
        axes: From user, station, rx, tx, path, frequency, batch, snapshot and part, which is
            (real, imaginary).
        timing_ndims: The numbers of axes of the writer's own delays. Such delays confirm it.
        certain: The variable's name leaves no doubt of it, so it brings no warning.
        preferred: Of a frequency response: it is likelier than csistore's own order.
        may_end_in_parts: A real array may be in this order, with a part axis at its end.
        has_timing: Delays and Dopplers in the file can belong to it.
        lookalike: Another that the same delays fit. A warning names it.
        same_shape: Others with as many axes. A refusal names them, if there are no delays.
        refusal: Why an array in this order is not read, as words that follow its name.
    """

    writer: str
    axes: tuple[str, ...]
    timing_ndims: tuple[int, ...] = ()
    certain: bool = False
    preferred: bool = False
    may_end_in_parts: bool = True
    has_timing: bool = True
    lookalike: "Layout | None" = None
    same_shape: tuple["Layout", ...] = ()
    refusal: str = ""

    def __str__(self) -> str:
        return f"axes={','.join(self.axes)} for {self.writer}"

    def of_frequencies(self) -> "Layout":
        """The same order for a frequency response."""
        return Layout(self.writer, tuple("frequency" if x == "path" else x for x in self.axes))


@dataclass(frozen=True)
class Variable:
    """The variable that holds the channels, in an order of axes that is yet to be found.

    Attributes:
        name: Dotted if it lies in a struct or a group.
        value: An array, a lazy one, or an object array of cells.
        matlab: The file follows MATLAB, which drops last axes of length 1.
        hdf5: The file is plain HDF5.
        single: One link is being read, and not a network.
        series: The file or the request has times.
    """

    name: str
    value: Any
    matlab: bool
    hdf5: bool
    single: bool
    series: bool

    @property
    def leaf(self) -> str:
        """The last part of its name, as it is spelt."""
        return self.name.rpartition(".")[2]

    @property
    def field(self) -> str:
        """`field_of` its name."""
        return field_of(self.name)

    def has_parts(self, axis: int) -> bool:
        """Whether the axis at this position could be (real, imaginary)."""
        value = self.value
        return bool(value.ndim and value.dtype.kind != "c" and value.shape[axis] == 2)


@dataclass(frozen=True)
class Unpacked:
    """A file with a structure of its own, as ordinary variables.

    Attributes:
        variables: They replace the file's.
        origin: The program that wrote it, for the description.
        matlab: Whether the variables follow MATLAB.
        used_options: Which of the options batch and snapshot have been applied.
        axes: Those of the channels, if the file settles them.
        notes: For the description.
        warnings: Assumptions that change answers.
    """

    variables: dict[str, Any]
    origin: str
    matlab: bool = False
    used_options: Sequence[str] = ()
    axes: tuple[str, ...] | None = None
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


class Simulator:
    """A simulator's habits. Every default says nothing, so a module overrides what it needs.

    Most need only names and `usual_layout`. Names are as `field_of` gives them.

    Attributes:
        name: What messages call it.
        path_names: Of variables that hold the gains of paths.
        response_names: Of those that hold frequency responses.
        cell_names: Of cells (user, station) that each hold (rx, tx, path, snapshot).
        delay_names: Of delays. Beside one of `path_names`, they must fit or the file is refused.
        doppler_names: Of Dopplers.
        time_names: Of the snapshots' times.
        names_in_any_struct: Delays or Dopplers that need not lie beside the gains.
        names_without_snapshots: Delays or Dopplers that are unlikely to have a snapshot axis.
    """

    name: str
    path_names: tuple[str, ...] = ()
    response_names: tuple[str, ...] = ()
    cell_names: tuple[str, ...] = ()
    delay_names: tuple[str, ...] = ()
    doppler_names: tuple[str, ...] = ()
    time_names: tuple[str, ...] = ()
    names_in_any_struct: tuple[str, ...] = ()
    names_without_snapshots: tuple[str, ...] = ()

    # The order of axes

    def usual_layout(self, variable: Variable) -> Layout | None:
        """The layout of paths that the variable's name and number of axes suggest."""
        return None

    def only_layouts(self, variable: Variable) -> list[Layout] | None:
        """The layouts of paths that fit, if the variable's name rules out all `path_layouts`."""
        return None

    def path_layouts(self, variable: Variable) -> list[Layout]:
        """Layouts of paths under any name. Those with another number of axes are ignored."""
        return []

    def response_layouts(self, variable: Variable) -> list[Layout]:
        """As `path_layouts`, for a frequency response."""
        return []

    def cell_layout(self, variable: Variable) -> Layout | None:
        """For cells: the axes of the cell array, and then those of a cell."""
        return None

    def disputes_our_order(self, variable: Variable) -> bool:
        """Whether the name speaks against (user, station, rx, tx, path), even if delays fit."""
        return False

    def may_be_subcarriers(self, name: str, layout: Layout | None, nested: bool) -> bool:
        """Whether it wrote these channels, and gives subcarriers unless it is asked for paths.

        `nested` is for cells that were put together from other structures.
        """
        return False

    # Files with a structure of their own

    def unpack(
        self, variables: dict[str, Any], options: ImportOptions, matlab: bool, limits: Limits
    ) -> Unpacked | None:
        """The file as ordinary variables, if it is one of its own."""
        return None

    def nested_variables(self, name: str, root: Any, tree: Tree) -> dict[str, Any]:
        """Variables out of MATLAB's cells of structs. This runs in the sandbox's child process."""
        return {}

    def channels_among(self, candidates: dict[str, Any]) -> str | None:
        """Which of several arrays hold the channels, written as the parameter `variable`."""
        return None

    def unnamed_delays(self, channels: str, variables: dict[str, Any]) -> dict[str, Any]:
        """The delays of the variable `channels`, by name, where none has a usual name."""
        return {}
