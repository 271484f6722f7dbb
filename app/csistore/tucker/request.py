"""What a compression is asked to be."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from csistore.channel import Shape
from csistore.errors import InvalidInputError
from csistore.sinr import Conditions
from csistore.sinr.checks import choice
from csistore.sinr.schedule import check_streams
from csistore.tucker.validation.uses import SCOPES, Scope, Use

Model: TypeAlias = Literal["groupwise", "shared", "individual"]
Weighting: TypeAlias = Literal["sinr", "uniform"]

DEFAULT_SINR_ERROR = 0.01


class Ranks(NamedTuple):
    """The sizes of a core: how many columns A, B and C have."""

    rx: int
    tx: int
    path: int


@dataclass(frozen=True)
class Request:
    """Either fixed `ranks`, or a target for the SINR error, for every link's error, or for both.

    `conditions` are those under which the SINR error is measured. On their own they stand for a
    target of 1%. It holds in every use of `scope`, which by default is `scheduled`.

    Both targets are relative errors. `model` says which links share bases, `weighting` how much
    each link counts in the fit, and `max_sweeps` bounds the iterations of a fit at fixed ranks.
    """

    conditions: Conditions | None = None
    ranks: Ranks | None = None
    max_sinr_error: float | None = None
    max_link_error: float | None = None
    model: Model = "groupwise"
    weighting: Weighting = "sinr"
    max_sweeps: int = 10
    scope: Scope | None = None

    def __post_init__(self) -> None:
        choice("model", self.model, get_args(Model))
        choice("weighting", self.weighting, get_args(Weighting))
        targets = {"max_sinr_error": self.max_sinr_error, "max_link_error": self.max_link_error}
        given = {name: value for name, value in targets.items() if value is not None}
        for name, value in given.items():
            if not 0 < value < 1:
                raise InvalidInputError(
                    f"{name} is {value}, but must be a fraction between 0 and 1: 1% is 0.01."
                )
            if self.ranks:
                raise InvalidInputError(f"Give ranks or {name}, not both.")
        if self.conditions is None and not self.ranks and set(given) != {"max_link_error"}:
            raise InvalidInputError(
                'An SINR target needs conditions, such as {"noise_power": 2.5e-14}. '
                "Without them, give max_link_error or ranks."
            )
        if not self.ranks and not given:
            object.__setattr__(self, "max_sinr_error", DEFAULT_SINR_ERROR)
        if self.scope is not None:
            choice("scope", self.scope, list(SCOPES))
        if self.conditions is None and self.scope not in (None, "full_load"):
            raise InvalidInputError('scope needs conditions, such as {"noise_power": 2.5e-14}.')
        if self.conditions and self.scope is None:  # with no target, nothing more is promised
            object.__setattr__(self, "scope", "scheduled" if self.max_sinr_error else "full_load")

    @property
    def uses(self) -> tuple[Use, ...]:
        """The uses of the scope, in which the SINR target holds."""
        return SCOPES[self.scope] if self.conditions and self.scope else ()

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
        for name, rank, size in zip(Ranks._fields, self.ranks or (), shape[2:], strict=False):
            if not 1 <= rank <= size:
                raise InvalidInputError(
                    f"ranks.{name} is {rank}, but must be from 1 to the data set's {size}."
                )
        if self.conditions:
            self.conditions.check_antennas(shape)
            self.check_ranks(self.conditions.streams)

    def check_streams(self, conditions: Conditions) -> None:
        """Refuse conditions with more streams than the fixed ranks allow."""
        self.check_ranks(conditions.streams)

    def check_ranks(self, streams: int) -> None:
        """Refuse more streams for a user than the fixed ranks allow."""
        if self.ranks:
            check_streams(streams, self.ranks.rx, self.ranks.tx, "ranks")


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
