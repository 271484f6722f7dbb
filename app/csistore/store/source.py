"""A data set's uploaded links as a network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from csistore.channel import Link, Network, Sampling, Shape
from csistore.channel.averaging import Averaging
from csistore.channel.linalg import Array
from csistore.channel.samples import series
from csistore.errors import ConflictError
from csistore.store.catalogue.records import Dataset, LinkFile, LinkTotal
from csistore.store.link_files import read_link
from csistore.store.objects import Objects
from csistore.wording import counted


@dataclass(eq=False)
class Source(Network):
    """A data set's links, read from the store on demand. What is missing is silent."""

    objects: Objects
    dataset_id: str
    shape: Shape
    serving: Array
    summed_energies: Array  # (user, station), over all samples
    files: Mapping[int, Mapping[tuple[int, int], Sequence[LinkFile]]]  # by segment and link
    sampling: Sampling
    averaging: Averaging
    number: int = 0  # of the segment that `link` reads

    @classmethod
    def of(cls, objects: Objects, dataset: Dataset, links: list[LinkFile]) -> "Source":
        sampling = replace(
            dataset.sampling,
            has_delays=all(link.has_delays for link in links),
            has_dopplers=all(link.has_dopplers for link in links),
        )
        files: dict[int, dict[tuple[int, int], list[LinkFile]]] = {}
        for link in sorted(links, key=lambda link: link.first):
            segment = files.setdefault(link.first // sampling.segment_length, {})
            segment.setdefault((link.user, link.station), []).append(link)
        serving, energies = np.array(serving_of(dataset, links)), summed_energies(dataset, links)
        return cls(
            objects,
            dataset.id,
            dataset.shape,
            serving,
            energies,
            files,
            sampling,
            dataset.averaging,
        )

    def segment(self, number: int) -> "Source":
        """It knows no other segment's files, which is less to send to another process."""
        return replace(self, files={number: self.files.get(number, {})}, number=number)

    @property
    def energies(self) -> Array:
        return self.summed_energies / max(self.sampling.channels, 1)

    @cached_property
    def nbytes(self) -> int:
        """The memory that the links of this segment take when decoded."""
        return sum(x.decoded_bytes for own in self.files.get(self.number, {}).values() for x in own)

    @property
    def stored_bytes(self) -> int:
        return sum(file.bytes for own in self._each_link for file in own)

    @property
    def largest_link(self) -> int:
        """In bytes, of one segment when decoded."""
        return max((sum(file.decoded_bytes for file in own) for own in self._each_link), default=0)

    def link(self, user: int, station: int) -> Link:
        files = self.files.get(self.number, {}).get((user, station), ())
        (rx, tx), span = self.shape[2:4], self.sampling.span(self.number)
        if not files:
            return Link.silent(rx, tx)
        parts, reached = [], span.start
        for file in files:
            if file.first > reached:
                parts.append(series.silent_series(rx, tx, file.first - reached))
            parts.append(read_link(self.objects, self.dataset_id, file, self.shape))
            reached = file.span.stop
        if reached < span.stop:
            parts.append(series.silent_series(rx, tx, span.stop - reached))
        return series.joined(parts)

    @property
    def _each_link(self) -> Iterator[Sequence[LinkFile]]:
        return (own for segment in self.files.values() for own in segment.values())


def summed_energies(dataset: Dataset, links: Sequence[LinkFile | LinkTotal]) -> Array:
    energies = np.zeros(dataset.shape[:2])
    for link in links:
        energies[link.user, link.station] += link.energy
    return energies


def serving_of(dataset: Dataset, links: Sequence[LinkFile | LinkTotal]) -> list[int]:
    """The serving map as given, or else each user's strongest station."""
    return dataset.serving or list(summed_energies(dataset, links).argmax(1).tolist())


def missing_links(dataset: Dataset, links: Sequence[LinkFile | LinkTotal]) -> Array:
    """The (user, station) pairs that were never uploaded, or not for every snapshot."""
    lacking = np.full(dataset.shape[:2], dataset.snapshots)
    for link in links:
        lacking[link.user, link.station] -= link.held
    return np.argwhere(lacking > 0)


def check_complete(missing: Array, remedy: str) -> None:
    if len(missing):
        user, station = missing[0]
        count = counted(len(missing), "link is missing,", "links are missing, the first")
        raise ConflictError(f"{count} from station {station} to user {user}. {remedy}")


def check_kept(dataset: Dataset) -> None:
    if dataset.state == "source_deleted":
        raise ConflictError(
            f"The source of data set {dataset.id} was deleted. "
            "Query one of its compressions, or upload it again as a new data set."
        )
    if dataset.times == []:
        raise ConflictError(f"Data set {dataset.id} has no snapshots yet. Append some first.")
