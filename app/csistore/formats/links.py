"""A network, or one link, as it comes out of a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from csistore.channel import Link, Sampling, Shape, make_link
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import Part
from csistore.formats.domains import Slices
from csistore.formats.padding import without_padding
from csistore.formats.units import PathValues

_PATH_AXIS = {"channel": 2, "left": 0, "right": 0}


@dataclass(frozen=True)
class Drop:
    """`gains` and `timing` give, by name, the arrays that `make_link` takes.

    `assumed` is known from names and shapes. `timing` and `slices` add what the values show.
    """

    shape: Shape
    gains: Mapping[str, Part]
    timing: Mapping[str, PathValues]
    serving: Array | None
    description: str
    assumed: Sequence[Assumption]
    slices: Slices | None
    sampling: Sampling = field(default_factory=Sampling)
    snapshot_interval: float | None = None  # if its times only count from 0 in such steps

    def link(self, user: int, station: int, snapshots: range | None = None) -> Link:
        """Of a time series, `snapshots` are wanted."""
        try:
            return self._link(user, station)
        except InvalidInputError as error:
            if self.shape[:2] == (1, 1):
                raise
            raise InvalidInputError(f"User {user}, station {station}: {error}") from error

    def _link(self, user: int, station: int) -> Link:
        gains = {name: part(user, station) for name, part in self.gains.items()}
        paths = min(x.shape[_PATH_AXIS[name]] for name, x in gains.items())
        read = {name: values.read(user, station) for name, values in self.timing.items()}
        timing = {name: means[:paths] for name, (means, _) in read.items()}
        for name, x in gains.items():
            gains[name] = without_padding(x, _PATH_AXIS[name], timing.get("delays"))
        link = make_link(**gains, **timing)
        for name, (means, spreads) in read.items():
            self.timing[name].check(means[link.paths], spreads[link.paths])
        if self.slices:
            self.slices.see((user, station), gains["channel"], link.paths)
        return link

    def warnings(self) -> list[Assumption]:
        """What was assumed. Ask after reading every link, since their values are evidence."""
        found = [*self.assumed, *(self.slices.warnings() if self.slices else ())]
        return found + [warning for x in self.timing.values() for warning in x.warnings()]
