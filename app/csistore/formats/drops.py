"""What a file says about a network, or about one link."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import IO, Any

from csistore.channel import Link, Shape, make_link
from csistore.channel.linalg import Array
from csistore.channel.network import serving_map
from csistore.errors import InvalidInputError
from csistore.formats.axes import CHANNEL, PAIR, Named, parse_axes
from csistore.formats.containers import UNNAMED, read_container
from csistore.formats.lazy import Workspace, loaded
from csistore.formats.text import json_array


@dataclass(frozen=True)
class Choices:
    """The caller's answers to what a file leaves open."""

    variable: str | None = None
    axes: str | None = None
    batch: int | None = None
    snapshot: int | None = None
    index_base: int | None = None


@dataclass(frozen=True)
class Drop:
    """A network in a file. `parts` gives, by name, the arrays that `make_link` takes."""

    shape: Shape
    parts: Mapping[str, Callable[[int, int], Array]]
    serving: Array | None
    description: str

    def link(self, user: int, station: int) -> Link:
        try:
            return make_link(**{name: part(user, station) for name, part in self.parts.items()})
        except InvalidInputError as error:
            if self.shape[:2] == (1, 1):
                raise
            raise InvalidInputError(f"User {user}, station {station}: {error}") from error


def read_drop(
    file: IO[bytes], choices: Choices, workspace: Workspace, single: bool = False
) -> Drop:
    """A whole network, or with `single` a network of one link."""
    container = read_container(file, workspace)
    variables: dict[str, Any] = container.variables
    if container.format == "JSON":
        variables = {name: json_array(name, value) for name, value in variables.items()}
    pair = () if single else PAIR
    chosen = {"batch": choices.batch, "snapshot": choices.snapshot}
    main = choices.variable or (
        UNNAMED if UNNAMED in variables else "channel" if single else "channels"
    )
    axes = parse_axes(choices.axes) if choices.axes else (*pair, *CHANNEL)
    mains = {"left", "right"} if "left" in variables else {main}
    known = {*mains, "delays", "dopplers"} | (set() if single else {"serving"})
    if not mains <= set(variables) <= known:
        raise InvalidInputError(f"The file holds {sorted(variables)}; expected {sorted(known)}.")
    if "left" in variables:
        tensor = Named("left", variables["left"], (*pair, "path", "rx", "rank"))
        right = Named("right", variables["right"], (*pair, "path", "rank", "tx"))
        shape = Shape(*map(tensor.size, (*PAIR, *CHANNEL)))._replace(tx=right.size("tx"))
        parts = {x.name: x.links(x.axes[-3:], chosen, workspace) for x in (tensor, right)}
    else:
        tensor = Named(main or "The array", variables[main], axes)
        shape = Shape(*map(tensor.size, (*PAIR, *CHANNEL)))
        parts = {"channel": tensor.links(CHANNEL, chosen, workspace)}
    if 0 in shape[: 4 if single else 5]:
        raise InvalidInputError(f"{tensor.name} has an empty axis: {shape}.")
    for name in {"delays", "dopplers"} & set(variables):
        timing = Named(name, variables[name], (*pair, "path"))
        if any(timing.size(axis) != tensor.size(axis) for axis in timing.axes):
            raise InvalidInputError(
                f"{name} has the shape {timing.array.shape}, which does not fit."
            )
        parts[name] = timing.links(["path"], chosen, workspace)
    serving = None
    if "serving" in variables:
        serving = serving_map(loaded(variables["serving"]) - (choices.index_base or 0), shape)
    return Drop(shape, parts, serving, f"{container.format} with the axes ({', '.join(axes)})")
