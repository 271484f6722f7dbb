"""What a compression is asked to be."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from csistore.channel import Conditions, Shape
from csistore.errors import InvalidInputError

Model: TypeAlias = Literal["groupwise", "shared", "individual"]
Weighting: TypeAlias = Literal["sinr", "uniform"]


class Ranks(NamedTuple):
    rx: int
    tx: int
    path: int


@dataclass(frozen=True)
class Request:
    """Fixed `ranks`, and the `conditions` under which to measure the SINR error, if any."""

    ranks: Ranks
    conditions: Conditions | None = None
    model: Model = "groupwise"
    weighting: Weighting = "uniform"
    max_sweeps: int = 10

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Request":
        """From the JSON form of a request. Fields that do not concern the numerics are skipped."""
        values = {name: fields[name] for name in cls.__dataclass_fields__ if name in fields}
        for name, kind in ("ranks", Ranks), ("conditions", Conditions):
            if values.get(name):
                values[name] = kind(**values[name])
        return cls(**values)

    def check(self, shape: Shape) -> None:
        """Refuse what a network of this shape cannot give."""
        for name, rank, size in zip(Ranks._fields, self.ranks, shape[2:], strict=True):
            if not 1 <= rank <= size:
                raise InvalidInputError(
                    f"ranks.{name} is {rank}, but must be from 1 to the data set's {size}."
                )
        if self.conditions:
            self.check_streams(self.conditions)

    def check_streams(self, conditions: Conditions) -> None:
        conditions.check_streams(self.ranks.rx, self.ranks.tx, "ranks")


def storage_ratio(shape: Shape, ranks: Ranks, model: Model) -> float:
    """The paper's R_s: how many numbers the tensors hold, over how many the model holds."""
    links = shape.users * shape.stations
    rx_bases, tx_bases = {
        "groupwise": (shape.users, shape.stations),
        "shared": (1, 1),
        "individual": (links, links),
    }[model]
    return shape.size / (
        links * ranks.path * (ranks.rx * ranks.tx + shape.paths)
        + rx_bases * shape.rx * ranks.rx
        + tx_bases * shape.tx * ranks.tx
    )
