"""The times and frequencies that a query asks for."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from pydantic import model_validator

from csistore.channel import Grid, Network
from csistore.errors import InvalidInputError
from csistore.queries.fields import Coefficients, Real, Strict, Vector


class GivenInstants(NamedTuple):
    """A query's seconds and hertz, where it gives any. `prefix` starts their fields' names."""

    times: Sequence[float] | None = None
    frequencies: Sequence[float] | None = None
    prefix: str = ""


class InstantFields(Strict):
    times: Vector[Real] | None = None
    """Seconds; the first snapshot by default. Values that are not stored need Dopplers."""
    frequencies: Vector[Real] | None = None
    """Hertz from the carrier; the first sample, or 0, by default. Paths need delays for others."""
    coefficients: Coefficients | None = None
    """(time, user, station, path) over the whole network, in place of `times`."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        self.refuse_both("times", "coefficients")
        return self

    def grid(self, network: Network) -> Grid:
        """Every time with every frequency. The defaults are the network's first samples."""
        shape = network.shape
        gains, wanted = self.coefficients, (shape.users, shape.stations, shape.paths)
        if gains is not None and (gains.shape[1:] != wanted or len(gains) == 0):
            raise InvalidInputError(
                f"coefficients has the shape {gains.shape}, but must be (time, user, station, "
                f"path) with the last three {wanted}."
            )
        return network.sampling.grid(self.times, self.frequencies, gains)

    def given_instants(self) -> list[GivenInstants]:
        """All times and frequencies that the query names, for its warnings."""
        return [GivenInstants(self.times, self.frequencies)]
