"""A network, or one link, as it comes out of a file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from csistore.channel import Link, Sampling, Shape, make_link
from csistore.channel.averaging import Averaging
from csistore.channel.blocks import LinkBlock, in_blocks
from csistore.channel.intake import make_sampled_link
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers import lazy
from csistore.formats.inference import evaluation
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import LinkReader
from csistore.formats.inference.domains import DomainCheck
from csistore.formats.inference.padding import Padding
from csistore.formats.inference.path_values import PathValues

_PATH_AXIS = {"channel": 2, "left": 0, "right": 0}


@dataclass(frozen=True)
class Drop:
    """`gains` and `timing` give, by name, the arrays that `make_link` takes, by snapshot.

    `assumed` is known from names and shapes. `timing`, `slices` and `padding` add what the values
    show.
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
    snapshot_interval: float | None  # if its times only count from 0 in such steps
    evaluated_paths: int | None  # if the file has so many paths, and `sampling` frequencies

    def link(self, user: int, station: int, snapshots: range | None = None) -> Link:
        """Of a time series, only `snapshots` are read. The default is all."""
        return self.link_and_averaging(user, station, snapshots)[0]

    def link_and_averaging(
        self, user: int, station: int, snapshots: range | None = None
    ) -> tuple[Link, Averaging]:
        """`link`, and what it lost by having one delay and one Doppler for each path."""
        snapshots = range(self.sampling.snapshots) if snapshots is None else snapshots
        try:
            if self.sampling.is_response:
                return self._response(user, station, snapshots), Averaging()
            return self._paths(user, station, snapshots)
        except InvalidInputError as error:
            places = [f"user {user}, station {station}"] * (self.shape[:2] != (1, 1))
            places += [f"counting snapshots from {snapshots.start}"] * bool(snapshots.start)
            if not places:
                raise
            raise InvalidInputError(f"{', '.join(places).capitalize()}: {error}") from error

    def blocks(self, station: int, snapshots: range | None = None) -> Iterator[LinkBlock]:
        """The station's links that are not silent, by ascending user. Otherwise like `link`."""
        return (block for block, _ in self.blocks_with_averaging(station, snapshots))

    def blocks_with_averaging(
        self, station: int, snapshots: range | None = None
    ) -> Iterator[tuple[LinkBlock, Array]]:
        """`blocks`, each with its links' `Averaging` as float64 (link, 2): delays and Dopplers."""
        figures: dict[int, Averaging] = {}

        def links() -> Iterator[tuple[int, Link]]:
            for user in range(self.shape.users):
                link, figures[user] = self.link_and_averaging(user, station, snapshots)
                yield user, link

        for block in in_blocks(station, links()):
            yield block, np.array([figures.pop(user) for user in block.users.tolist()], float)

    def _paths(self, user: int, station: int, snapshots: range) -> tuple[Link, Averaging]:
        gains = {name: part(user, station, snapshots) for name, part in self.gains.items()}
        paths = min(x.shape[_PATH_AXIS[name]] for name, x in gains.items())
        read = {name: x.averaged(user, station, snapshots) for name, x in self.timing.items()}
        timing = {name: means[:paths] for name, (means, _) in read.items()}  # (path, snapshot)
        for name, x in gains.items():
            gains[name] = self.padding.removed(x, _PATH_AXIS[name], timing.get("delays"))
        timing = {name: x[:, 0] if x.shape[1] == 1 else x for name, x in timing.items()}
        if self.sampling.is_series:
            link = make_sampled_link(self.sampling, gains["channel"], **timing)
            present = np.asarray(gains["channel"].any((0, 1)))
        else:
            link = make_link(**{name: x[..., 0] for name, x in gains.items()}, **timing)
            present = np.isin(np.arange(paths), link.paths)[:, None]
        deviations = {}
        for name, (means, spreads) in read.items():
            values, spreads = self.timing[name], _where(present, spreads[:paths])
            values.check(_where(present, means[:paths]), spreads)
            if spreads.any():
                dense = gains["channel"] if "channel" in gains else link.tensor(paths)[..., None]
                deviations[name] = values.deviation(user, station, snapshots, dense, means[:paths])
        if self.slices and not snapshots.start:
            kept = np.flatnonzero(present[:, 0])
            self.slices.see((user, station), gains["channel"][..., 0], kept)
        return link, Averaging(**deviations)

    def _response(self, user: int, station: int, snapshots: range) -> Link:
        if self.evaluated_paths is None:
            channel = self.gains["channel"](user, station, snapshots)
        else:  # a segment is sized by its frequencies, and may have far more paths
            size = 8 * self.shape.rx * self.shape.tx * max(self.evaluated_paths, 1)
            step = max(1, lazy.SLAB_BYTES // size)
            spans = (snapshots[i : i + step] for i in range(0, len(snapshots), step))
            channel = np.concatenate([self._evaluated(user, station, x) for x in spans], -1)
        series = self.sampling.is_series
        return make_sampled_link(self.sampling, channel if series else channel[..., 0])

    def _evaluated(self, user: int, station: int, snapshots: range) -> Array:
        gains, timing = self.gains["channel"](user, station, snapshots), self.timing["delays"]
        delays = timing.exact(user, station, snapshots)[:, :, : gains.shape[2]]
        gains = np.where(np.isnan(gains) & np.isnan(delays), 0, gains)
        gains = self.padding.removed(gains, 2, np.fmax.reduce(delays, (0, 1)))
        used = _where(gains != 0, delays)
        timing.check(used[~np.isnan(used)], np.zeros(1))
        # Delays of empty paths may be any padding.
        delays = np.where(
            np.abs(delays) <= np.abs(np.nan_to_num(used)).max(initial=0), delays, np.nan
        )
        return evaluation.response(gains, delays, np.asarray(self.sampling.frequencies))

    def warnings(self) -> list[Assumption]:
        """What was assumed. Ask after reading every link, since their values are evidence."""
        found = [*self.assumed, *(self.slices.warnings() if self.slices else ())]
        found += self.padding.warnings()
        return found + [warning for x in self.timing.values() for warning in x.warnings()]


def _where(present: Array, values: Array) -> Array:
    """The values that belong to anything present. An axis of length 1 is shared."""
    shared = tuple(axis for axis, size in enumerate(values.shape) if size == 1)
    return np.asarray(values[present.any(shared, keepdims=True)])
