"""The pass that encodes every link and hands it to a destination."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.tucker.destination import Destination, Encoded, Encoder, Receipt, Result


class _Tally(NamedTuple):
    error: float
    shape: tuple[int, int, int]
    numbers: int
    source_slices: int
    objective: Sequence[float]


@dataclass(frozen=True)
class Output(Generic[Result]):
    """A written compression, and what was measured of each link, as (user, station, ...)."""

    network: Result
    errors: Array
    ranks: Array  # (user, station, 3): rx, tx and path
    numbers: int
    source_slices: int  # that are not empty
    objectives: Array  # (user, station, sweep), of the fits that links had on their own


def write(
    source: Network, encoder: Encoder, destination: Destination[Any, Result], runner: Runner
) -> Output[Result]:
    destination.clear()
    count = source.shape.stations
    tasks = (
        partial(_write_station, source, encoder.for_station(station), destination, station)
        for station in range(count)
    )
    receipts, columns = zip(*runner.run(tasks, count), strict=True)
    network = destination.finish(source, encoder, receipts, runner)
    rows: list[tuple[_Tally, ...]] = list(zip(*columns, strict=True))
    sweeps = max(len(link.objective) for row in rows for link in row)
    bases = network.bases
    in_bases = sum(x.any(1).sum() * x.shape[1] for x in (bases.rx, bases.tx)) if bases else 0
    return Output(
        network,
        errors=np.array([[link.error for link in row] for row in rows]),
        ranks=np.array([[link.shape for link in row] for row in rows])[..., [1, 2, 0]],
        numbers=int(in_bases) + sum(link.numbers for row in rows for link in row),
        source_slices=sum(link.source_slices for row in rows for link in row),
        objectives=np.array([[_held(link.objective, sweeps) for link in row] for row in rows]),
    )


def _write_station(
    source: Network, encoder: Encoder, destination: Destination[Receipt, Any], station: int
) -> tuple[Receipt, list[_Tally]]:
    tallies = []

    def encode() -> Iterator[Encoded]:
        for user in range(source.shape.users):
            encoded = encoder.encode(given := source.link(user, station), user, station)
            link, numbers = encoded.link, sum(tensor.size for tensor in encoded.link.tensors)
            tallies.append(
                _Tally(encoded.error, link.core.shape, numbers, len(given.paths), encoded.objective)
            )
            yield encoded

    return destination.write_station(station, encode()), tallies


def _held(objective: Sequence[float], length: int) -> list[float]:
    """A fit that stopped early stays at its last value."""
    return [*objective, *[objective[-1] if objective else 0.0] * (length - len(objective))]
