"""A network, or one link, as it comes out of a file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from csistore.channel import Link, Sampling, Shape, make_link
from csistore.channel.averaging import Averaging
from csistore.channel.blocks import BLOCK_BYTES, LinkBlock
from csistore.channel.intake import make_block, make_sampled_block, make_sampled_link
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers import lazy
from csistore.formats.inference import evaluation
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import Ends, LinkReader
from csistore.formats.inference.domains import DomainCheck
from csistore.formats.inference.gains import product
from csistore.formats.inference.padding import Padding
from csistore.formats.inference.path_values import PathValues

_PATH_AXIS = {"channel": -2, "left": -4, "right": -4}
_BATCH_BYTES = BLOCK_BYTES // 2  # of the links that are worked on at once
_LINK_BYTES = 128  # what a block holds for a link besides its arrays

# For delays and Dopplers: their means and spreads over the antennas, (..., path, snapshot or 1).
_Averages: TypeAlias = dict[str, tuple[Array, Array]]


@dataclass(frozen=True)
class Drop:
    """A file's network, whose links are read when they are asked for.

    Attributes:
        gains: Readers of `channel`, or of `left` and `right`, as `make_link` takes them but with
            snapshots as a last axis.
        timing: The `delays` and `dopplers` that the file has.
        serving: (user,): each user's station, if the file says.
        description: How the file was understood.
        assumed: The warnings that names and shapes bring. `timing`, `slices` and `padding` add
            what the values show.
        snapshot_interval: In seconds, if the times only count from 0 in such steps.
        evaluated_paths: The file's number of paths, if they are evaluated at the frequencies of
            `sampling`.
        stored_numbers: How many numbers the file's gains hold for one snapshot of a link.
        is_stacked: Whether the readers take a range of users.
    """

    shape: Shape
    gains: Mapping[str, LinkReader]
    timing: Mapping[str, PathValues]
    serving: Array | None
    description: str
    assumed: Sequence[Assumption]
    slices: DomainCheck | None
    padding: Padding
    sampling: Sampling
    snapshot_interval: float | None
    evaluated_paths: int | None
    stored_numbers: int = 0
    is_stacked: bool = False

    def link(self, user: int, station: int, snapshots: range | None = None) -> Link:
        """One link. Of a time series, only `snapshots` are read. The default is all."""
        return self.link_and_averaging(user, station, snapshots)[0]

    def link_and_averaging(
        self, user: int, station: int, snapshots: range | None = None
    ) -> tuple[Link, Averaging]:
        """`link`, and what it lost by having one delay and one Doppler for each path."""
        snapshots = range(self.sampling.snapshots) if snapshots is None else snapshots
        try:
            arrays, averages = self._arrays(user, station, snapshots)
            make = partial(make_sampled_link, self.sampling)
            link = make(**arrays) if self.sampling.is_sampled else make_link(**arrays)
            listed = np.zeros_like(link.paths), link.paths
            figures = self._inspect(user, station, snapshots, arrays, averages, listed)
        except InvalidInputError as error:
            places = [f"user {user}, station {station}"] * (self.shape[:2] != (1, 1))
            places += [f"counting snapshots from {snapshots.start}"] * bool(snapshots.start)
            if not places:
                raise
            raise InvalidInputError(f"{', '.join(places).capitalize()}: {error}") from error
        return link, Averaging(*figures[0].tolist())

    def blocks(self, station: int, snapshots: range | None = None) -> Iterator[LinkBlock]:
        """The station's links that are not silent, by ascending user. Otherwise like `link`.

        A block takes at most `BLOCK_BYTES`, unless it is a single link. None is empty.
        """
        return (block for block, _ in self.blocks_with_averaging(station, snapshots))

    def blocks_with_averaging(
        self, station: int, snapshots: range | None = None
    ) -> Iterator[tuple[LinkBlock, Array]]:
        """`blocks`, each with its links' `Averaging` as float64 (link, 2): delays and Dopplers."""
        snapshots = range(self.sampling.snapshots) if snapshots is None else snapshots
        waiting, nbytes = list[tuple[LinkBlock, Array]](), 0
        for users in user_batches(self.shape.users, self._link_bytes(len(snapshots))):
            block, figures = self._batch(users, station, snapshots)
            if not len(block):
                continue
            if waiting and nbytes + block.nbytes > BLOCK_BYTES:
                yield _joined(waiting)
                waiting, nbytes = [], 0
            waiting.append((block, figures[block.users - users.start]))
            nbytes += block.nbytes
        if waiting:
            yield _joined(waiting)

    def warnings(self) -> list[Assumption]:
        """What was assumed. Ask after reading every link, since their values are evidence."""
        found = [*self.assumed, *(self.slices.warnings() if self.slices else ())]
        found += self.padding.warnings()
        return found + [warning for x in self.timing.values() for warning in x.warnings()]

    def _link_bytes(self, snapshots: int) -> int:
        """About the most that one link takes, in the file or in any form that is made of it."""
        _, _, rx, tx, samples = self.shape
        profiles = snapshots * self.sampling.is_series  # each slice may get one
        numbers = self.stored_numbers + samples * (rx * tx + profiles + 4)
        return 8 * (snapshots * numbers + (self.evaluated_paths or 0) * samples) + _LINK_BYTES

    def _batch(self, users: range, station: int, snapshots: range) -> tuple[LinkBlock, Array]:
        """The links of these users, and the `Averaging` of every one of them as (user, 2)."""
        if self.is_stacked and len(users) > 1:
            with suppress(InvalidInputError):  # reading them one by one then names the link
                arrays, averages = self._arrays(users, station, snapshots)
                numbers = np.arange(users.start, users.stop)
                if self.sampling.is_sampled:
                    block = make_sampled_block(self.sampling, station, numbers, **arrays)
                else:
                    block = make_block(station, numbers, **arrays)
                listed = (
                    (block.users - users.start).repeat(block.sizes.paths),
                    block.arrays["paths"],
                )
                return block, self._inspect(users, station, snapshots, arrays, averages, listed)
        found = (self.link_and_averaging(user, station, snapshots) for user in users)
        links, figures = zip(*found, strict=True)
        return LinkBlock.of_links(station, zip(users, links, strict=True)), np.array(figures)

    def _arrays(
        self, user: Ends, station: int, snapshots: range
    ) -> tuple[dict[str, Array], _Averages]:
        """What the intake takes, by name and without padding; and the timing's averages.

        For a range of users, every array has a first axis for their links.
        """
        averages: _Averages = {}
        if self.evaluated_paths is not None:
            # A segment is sized by its frequencies, and may have far more paths.
            size = 8 * self.shape.rx * self.shape.tx * max(self.evaluated_paths, 1)
            step = max(1, lazy.SLAB_BYTES // size)
            spans = (snapshots[i : i + step] for i in range(0, len(snapshots), step))
            parts = [self._evaluated(user, station, span) for span in spans]
            arrays = {"channel": np.concatenate(parts, -1)}
        else:
            arrays = {name: read(user, station, snapshots) for name, read in self.gains.items()}
        if not self.sampling.is_response:
            paths = min(values.shape[_PATH_AXIS[name]] for name, values in arrays.items())
            for name, timing in self.timing.items():
                means, spreads = timing.averaged(user, station, snapshots)
                averages[name] = means[..., :paths, :], spreads[..., :paths, :]
            delays = averages["delays"][0] if "delays" in averages else None
            for name, values in arrays.items():
                arrays[name] = self.padding.removed(values, _PATH_AXIS[name], delays)
        if not self.sampling.is_series:
            arrays = {name: values[..., 0] for name, values in arrays.items()}
        for name, (means, _) in averages.items():
            arrays[name] = means[..., 0] if means.shape[-1] == 1 else means
        return arrays, averages

    def _evaluated(self, user: Ends, station: int, snapshots: range) -> Array:
        """The response of the paths, as (..., rx, tx, frequency, snapshot)."""
        gains, timing = self.gains["channel"](user, station, snapshots), self.timing["delays"]
        delays = timing.exact(user, station, snapshots)[..., : gains.shape[-2], :]
        gains = np.where(np.isnan(gains) & np.isnan(delays), 0, gains)
        gains = self.padding.removed(gains, -2, np.fmax.reduce(delays, (-4, -3)))
        used = _only_present(delays, gains != 0)
        timing.check(used.reshape(math.prod(used.shape[:-4]), math.prod(used.shape[-4:])))
        # Delays of empty paths may be any padding.
        longest = np.fmax.reduce(np.abs(used), (-4, -3, -2, -1), keepdims=True, initial=0)
        delays = np.where(np.abs(delays) <= longest, delays, np.nan)
        return evaluation.response(gains, delays, np.asarray(self.sampling.frequencies))

    def _inspect(
        self,
        user: Ends,
        station: int,
        snapshots: range,
        arrays: dict[str, Array],
        averages: _Averages,
        listed: tuple[Array, Array],
    ) -> Array:
        """Check the timing of paths that the intake has accepted, and note what warnings need.

        Args:
            arrays, averages: From `_arrays`.
            listed: For each path that is not empty, the position of its link and its own number.

        Returns:
            Each link's `Averaging`, as (link, 2).
        """
        users = user if isinstance(user, range) else range(user, user + 1)
        figures = np.zeros((len(users), len(Averaging._fields)))
        if self.sampling.is_response:
            return figures
        channel = arrays.get("channel")  # (..., rx, tx, path, snapshot)
        if channel is not None and self.sampling.is_series:
            is_present = np.asarray(channel.any((-4, -3))).reshape(len(users), *channel.shape[-2:])
        else:
            channel = None if channel is None else channel[..., None]
            paths = arrays["left"].shape[-3] if channel is None else channel.shape[-2]
            is_present = np.zeros((len(users), paths, 1), bool)
            is_present[listed] = True

        for name, (means, spreads) in averages.items():
            by_link = len(users), *means.shape[-2:]
            used, spreads = (
                _only_present(x.reshape(by_link), is_present) for x in (means, spreads)
            )
            self.timing[name].check(used.reshape(len(users), math.prod(by_link[1:])), spreads)
            if (differs := (spreads > 0).any((1, 2))).any():
                if channel is None:
                    channel = product(arrays["left"][..., None], arrays["right"][..., None])
                deviations = self.timing[name].deviation(user, station, snapshots, channel, means)
                figures[:, Averaging._fields.index(name)] = np.where(differs, deviations, 0)
        if self.slices and channel is not None and not snapshots.start:
            first = channel[..., 0].reshape(len(users), *channel.shape[-4:-1])
            self.slices.see(users, station, first, is_present[..., 0])
        return figures


def user_batches(users: int, link_bytes: int) -> Iterator[range]:
    """All users, in runs whose links of this size are worked on together."""
    step = max(1, _BATCH_BYTES // max(link_bytes, 1))
    return (range(start, min(start + step, users)) for start in range(0, users, step))


def _joined(batches: list[tuple[LinkBlock, Array]]) -> tuple[LinkBlock, Array]:
    blocks, figures = zip(*batches, strict=True)
    return LinkBlock.joined(blocks), np.concatenate(figures)


def _only_present(values: Array, is_present: Array) -> Array:
    """NaN for the values that belong to nothing present. An axis of length 1 is shared."""
    shared = tuple(axis for axis, size in enumerate(values.shape) if size == 1)
    return np.where(is_present.any(shared, keepdims=True), values, np.nan)
