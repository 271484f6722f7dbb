"""What is still unread of a file, and what has been made of the rest."""

import numpy as np

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.channel.network import serving_map
from csistore.errors import InvalidInputError
from csistore.formats.containers.detection import Container
from csistore.formats.containers.lazy import loaded
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.cells import Tensor
from csistore.formats.inference.dimensions import with_our_names
from csistore.formats.inference.variables import arrays_of, check_unused, is_timing, listing
from csistore.formats.options import ImportOptions


class Inventory:
    """Readers take variables out of `unread`, and add `notes` on how each was understood."""

    def __init__(self, container: Container, options: ImportOptions) -> None:
        self.container, self.options = container, options
        self.unread = with_our_names(arrays_of(container), options.direction == "uplink")
        self.matlab = container.matlab
        self.notes = [f"Read as {container.format}"]
        self.assumed: list[Assumption] = []

    def take(self, name: str) -> None:
        """Mark a variable as read, or each of a list such as `a,b`."""
        for each in name, *name.split(","):
            self.unread.pop(each, None)

    def note(self, tensor: Tensor, suffix: str = "") -> None:
        """Record a variable's axes for the description."""
        axes = ", ".join(axis for axis in tensor.axes if axis)
        self.notes.append(f"{tensor.name} is ({axes}){suffix}")

    def take_serving(self, channels: str, shape: Shape) -> Array | None:
        """Each user's station as (user,), from 0, if `serving` is beside `channels` or at the top.

        A MATLAB file may count from 0 or from 1.
        """
        names = f"{channels[: channels.rfind('.') + 1]}serving", "serving"
        if not (name := next((name for name in names if name in self.unread), None)):
            return None
        values, base = self.unread.pop(name), self.options.index_base
        if isinstance(values, str) or values.dtype.kind not in "iuf" or values.size != shape.users:
            raise InvalidInputError(
                f"serving must hold one station for each of the {shape.users} users."
            )
        values = np.squeeze(loaded(values)).astype(np.float64)
        if base is None and self.container.matlab:
            if (values.min() == 0) == (values.max() == shape.stations):
                raise InvalidInputError(
                    f"serving runs from {values.min():g} to {values.max():g}, which does not tell "
                    f"whether the {shape.stations} stations count from 0 or from 1. Say so with "
                    "the parameter index_base."
                )
            base = int(values.min() != 0)
        self.notes.append(f"serving counts from {base or 0}")
        return serving_map(values - (base or 0), shape)

    def description(self) -> str:
        """How the file was understood. An unread variable that looks misspelt is refused."""
        if self.unread:
            declined = self.options.delays or self.options.dopplers
            unused = [name for name in self.unread if not (declined and is_timing(name))]
            check_unused(self.container, [] if self.options.variable else unused)
            self.notes.append(f"not used: {listing(self.unread)}")
        description = "; ".join(self.notes).replace("\0", "").encode(errors="replace").decode()
        return f"{description[:2000]}."
