"""The pass that encodes every link and hands it to a destination."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from csistore.channel import Link, Network, Runner
from csistore.channel.linalg import Array
from csistore.tucker.destination import Destination, Encoded, Encoder, Receipt, Result


class _Tally(NamedTuple):
    error: float
    energy: float
    ranks: tuple[int, int, int]
    numbers: int
    source_slices: int
    objective: Sequence[float]


@dataclass(frozen=True)
class Output(Generic[Result]):
    """A written compression, and what was measured of each link, as (user, station, ...)."""

    network: Result
    errors: Array  # in the link's worst segment
    losses: Array  # the squared relative error over all segments
    ranks: Array  # (user, station, 3): rx, tx and path
    numbers: int
    source_slices: int  # that are not empty
    objectives: Array  # (user, station, sweep), of the fits that links had on their own


def write(
    source: Network, encoder: Encoder, destination: Destination[Any, Result], runner: Runner
) -> Output[Result]:
    destination.clear()
    (users, stations), segments = source.shape[:2], source.sampling.segments
    tasks = (
        partial(_write_column, source.segment(s), encoder.for_station(k), destination, s, k)
        for s, k in np.ndindex(segments, stations)
    )
    receipts, columns = zip(*runner.run(tasks, segments * stations), strict=True)
    network = destination.finish(source, encoder, receipts, runner)
    links: list[_Tally] = [link for column in columns for link in column]

    def table(values: list[Any]) -> Array:
        """(segment, user, station, ...)"""
        array = np.array(values)
        return array.reshape(segments, stations, users, *array.shape[1:]).swapaxes(1, 2)

    errors, energies = table([x.error for x in links]), table([x.energy for x in links])
    shares = energies / np.where(energies.any(0), energies.sum(0), 1)
    sweeps, bases = max(len(link.objective) for link in links), network.bases
    objectives = table([_held(link.objective, sweeps) for link in links])
    in_bases = sum(x.any(1).sum() * x.shape[1] for x in (bases.rx, bases.tx)) if bases else 0
    return Output(
        network,
        errors=errors.max(0),
        losses=(shares * errors**2).sum(0),
        ranks=table([link.ranks for link in links]).max(0),
        numbers=int(in_bases) + sum(link.numbers for link in links),
        source_slices=sum(link.source_slices for link in links),
        objectives=(shares[..., None] * objectives).sum(0),
    )


def _write_column(
    source: Network,
    encoder: Encoder,
    destination: Destination[Receipt, Any],
    segment: int,
    station: int,
) -> tuple[Receipt, list[_Tally]]:
    tallies = []

    def encode() -> Iterator[Encoded]:
        for user in range(source.shape.users):
            encoded = encoder.encode(given := source.link(user, station), user, station)
            tallies.append(_tally(given, encoded))
            yield encoded

    return destination.write_column(segment * source.shape.stations + station, encode()), tallies


def _tally(given: Link, encoded: Encoded) -> _Tally:
    link, slices = encoded.link, len(given.paths)
    numbers = sum(tensor.size for tensor in link.tensors)
    if encoded.waves:
        numbers = encoded.waves.gains.size + encoded.waves.steps.size // 2
    if link.time_basis is not None:  # a slice of one snapshot has no profile to speak of
        numbers += int(np.count_nonzero(link.time_basis)) - link.time_basis.size
    if given.time_basis is not None and given.owners is not None:
        owners = given.owners if given.path_basis is None else np.zeros_like(given.owners)
        snapshots, which = np.nonzero(given.time_basis)
        filled = len(np.unique(owners[which] * len(given.time_basis) + snapshots))
        slices = filled * (1 if given.path_basis is None else slices)
    ranks = *link.core.shape[1:], link.owner_count
    return _Tally(encoded.error, given.core.energy, ranks, int(numbers), slices, encoded.objective)


def _held(objective: Sequence[float], length: int) -> list[float]:
    """A fit that stopped early stays at its last value."""
    return [*objective, *[objective[-1] if objective else 0.0] * (length - len(objective))]
