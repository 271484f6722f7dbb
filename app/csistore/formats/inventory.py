"""What is still unread of a file, and what has been made of the rest."""

from csistore.formats.assumptions import Assumption
from csistore.formats.cells import Tensor
from csistore.formats.containers.detection import Container
from csistore.formats.dimensions import with_our_names
from csistore.formats.inference.variables import arrays_of, check_unused, is_timing, listing
from csistore.formats.options import Choices


class Inventory:
    """Readers take variables out of `unread`, and add `notes` on how each was understood."""

    def __init__(self, container: Container, choices: Choices) -> None:
        self.container, self.choices = container, choices
        self.unread = with_our_names(arrays_of(container), choices.direction == "uplink")
        self.matlab = container.matlab
        self.notes = [f"Read as {container.format}"]
        self.assumed: list[Assumption] = []

    def take(self, name: str) -> None:
        for each in name, *name.split(","):
            self.unread.pop(each, None)

    def note(self, tensor: Tensor, suffix: str = "") -> None:
        axes = ", ".join(axis for axis in tensor.axes if axis)
        self.notes.append(f"{tensor.name} is ({axes}){suffix}")

    def description(self) -> str:
        if self.unread:
            declined = self.choices.delays or self.choices.dopplers
            strays = [name for name in self.unread if not (declined and is_timing(name))]
            check_unused(self.container, [] if self.choices.variable else strays)
            self.notes.append(f"not used: {listing(self.unread)}")
        description = "; ".join(self.notes).replace("\0", "").encode(errors="replace").decode()
        return f"{description[:2000]}."
