"""Path coefficients c, which make a channel of a link: H = sum over p of c[p] X[:, :, p]."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.blocks import LinkBlock, span_indices
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.errors import InvalidInputError

ALL = slice(None)

_MOST_DRAWN = 1 << 18  # random phases at once
_PHASE_BITS = 12  # of a hashed phase


class Coordinates(NamedTuple):
    """Of each instant: its time and frequency, or the number of its stored frequency."""

    seconds: Array | None
    hertz: Array | None
    samples: Array | None = None
    needs_timing: bool = True  # if not, delays and Dopplers that a link lacks are taken as 0

    def check(self, lacking: Collection[str]) -> None:
        """Refuse what cannot be known without the delays or the Dopplers that a link lacks."""
        needs = ("dopplers", "times", self.seconds), ("delays", "frequencies", self.hertz)
        for name, asked, values in needs:
            if self.needs_timing and name in lacking and values is not None and values.any():
                raise InvalidInputError(f"{asked} other than 0 need {name}, and a link has none.")


@dataclass(frozen=True)
class Instants(ABC):
    """A numbered series of moments at which channels are wanted; `span` are the ones meant."""

    span: range

    def __len__(self) -> int:
        return len(self.span)

    def take(self, run: Array) -> Self:
        """The instants at these consecutive positions."""
        return replace(self, span=self.span[run[0] : run[-1] + 1])

    def split(self, size: int) -> Iterator[Self]:
        for start in range(0, len(self), size):
            yield replace(self, span=self.span[start : start + size])

    @property
    def snapshots(self) -> Array:
        """The stored snapshot of each instant."""
        return np.broadcast_to(0, len(self))

    @property
    def place(self) -> tuple[int, int]:
        """The segment of the first instant, and its snapshot within that."""
        return 0, 0

    @property
    def coordinates(self) -> Coordinates | None:
        """None if only `coefficients` can say what these instants are."""
        return None

    @abstractmethod
    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        """c as (instant, path), over the paths that the link lists, at the positions `at`."""

    def block_coefficients(self, block: LinkBlock, links: Array, at: Array) -> Array:
        """c of some links of a block that is no time series, each at an instant of its own.

        `links` and `at` are (pair,): positions in the block and in these instants. The pairs of
        one link follow each other. The result is flat: one pair's listed paths after another's.
        """
        found = [np.zeros(0, np.complex64)]
        for run in runs_of(links) if len(links) else ():
            link, user = block.link(links[run[0]]), int(block.users[links[run[0]]])
            found.append(self.coefficients(link, user, block.station, at[run]).ravel())
        return np.concatenate(found)


@dataclass(frozen=True)
class Grid(Instants):
    """Every time at every frequency, frequency running fastest.

    c = exp(2 pi j (doppler t - f delay)), where `gains` may stand for the Doppler term.
    """

    times: Array
    frequencies: Array
    gains: Array | None

    @classmethod
    def of(
        cls, times: ArrayLike = 0.0, frequencies: ArrayLike = 0.0, gains: Array | None = None
    ) -> "Grid":
        """Times in s, offsets from the carrier in Hz, and gains as (time, user, station, path)."""
        seconds = np.zeros(len(gains)) if gains is not None else np.array(times, float, ndmin=1)
        hertz = np.array(frequencies, float, ndmin=1)
        return cls(range(len(seconds) * len(hertz)), seconds, hertz, gains)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.frequencies)

    def unflatten(self, values: Array) -> Array:
        """(instant, ...) -> (time, frequency, ...)"""
        return values.reshape(*self.shape, *values.shape[1:])

    @cached_property
    def coordinates(self) -> Coordinates | None:
        return self._moments[1] if self.gains is None else None

    @cached_property
    def _moments(self) -> tuple[Array, Coordinates]:
        """Each instant's position in `times`, and its coordinates."""
        time, frequency = np.divmod(np.arange(self.span.start, self.span.stop), self.shape[1])
        return time, Coordinates(self.times[time], self.frequencies[frequency])

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        time, coordinates = self._moments
        coordinates.check([name for name in ("delays", "dopplers") if getattr(link, name) is None])
        seconds, hertz = np.asarray(coordinates.seconds), np.asarray(coordinates.hertz)
        coefficients = phasors(_turns(link, seconds[at], hertz[at]))
        if self.gains is not None:
            coefficients *= self.gains[time[at, None], user, station, link.paths]
        return coefficients

    def block_coefficients(self, block: LinkBlock, links: Array, at: Array) -> Array:
        (time, coordinates), counts = self._moments, block.sizes.paths[links]
        rows = {"delays": block.sizes.delay_rows, "dopplers": block.sizes.doppler_rows}
        coordinates.check([name for name in rows if not rows[name][links].all()])

        def of_each_path(name: str) -> Array:
            return np.asarray(block.arrays[name][span_indices(block.offsets[name][links], counts)])

        turns = np.zeros(counts.sum())
        if coordinates.seconds is not None and coordinates.seconds.any():
            turns += coordinates.seconds[at].repeat(counts) * of_each_path("dopplers")
        if coordinates.hertz is not None and coordinates.hertz.any():
            turns -= coordinates.hertz[at].repeat(counts) * of_each_path("delays")
        coefficients = phasors(turns)
        if self.gains is not None:
            times, users = time[at].repeat(counts), block.users[links].repeat(counts)
            coefficients *= self.gains[times, users, block.station, of_each_path("paths")]
        return coefficients


@dataclass(frozen=True)
class RandomPhases(Instants):
    """Independent, uniform phases on every path, which stand for a caller's own coefficients.

    No two links share them, so they hide how alike the channels of neighbouring users are.
    A link's phases, in turns, are `default_rng([seed, user, station]).random((draws, paths))`.
    """

    seed: int
    paths: int

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        return phasors(self._turns(int(user), station)[at][:, link.paths])

    def block_coefficients(self, block: LinkBlock, links: Array, at: Array) -> Array:
        distinct, link_of = np.unique(links, return_inverse=True)
        counts, starts = block.sizes.paths[links], block.offsets["paths"][links]
        paths = block.arrays["paths"][span_indices(starts, counts)]
        step = max(1, _MOST_DRAWN // (len(self) * self.paths))
        link_of, at, turns = link_of.repeat(counts), at.repeat(counts), np.zeros(len(paths))
        for run in runs_of(link_of // step) if len(paths) else ():
            first = link_of[run[0]] // step * step
            users = block.users[distinct[first : first + step]].tolist()
            drawn = np.array([self._turns(user, block.station) for user in users])
            turns[run] = drawn[link_of[run] - first, at[run], paths[run]]
        return phasors(turns)

    def _turns(self, user: int, station: int) -> Array:
        """(instant, path), for all paths that a link could have."""
        bits = np.random.PCG64([self.seed, user, station])
        bits.advance(self.span.start * self.paths)
        return np.random.Generator(bits).random((len(self), self.paths))


@dataclass(frozen=True)
class HashedPhases(Instants):
    """Like `RandomPhases`, but each phase is a hash of (seed, station, user, instant, path).

    No link needs a generator of its own, and no phase is drawn that is not asked for.
    """

    seed: int

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        keys = self._keys(station, np.array([user]), np.arange(len(self))[at])
        return self._phasors(keys[:, None], link.paths)

    def block_coefficients(self, block: LinkBlock, links: Array, at: Array) -> Array:
        counts, starts = block.sizes.paths[links], block.offsets["paths"][links]
        keys = self._keys(block.station, block.users[links], at)
        paths = block.arrays["paths"][span_indices(starts, counts)]
        return self._phasors(keys.repeat(counts), paths)

    def _keys(self, station: int, users: Array, at: Array) -> Array:
        """A hash for each of these users' links at its instant: uint64 (pair,)."""
        of_station = _hashed(np.array([self.seed], np.uint64), np.array([station]))
        return _hashed(_hashed(of_station, users), self.span.start + at)

    @staticmethod
    def _phasors(keys: Array, paths: Array) -> Array:
        steps = _hashed(keys, paths) >> np.uint64(64 - _PHASE_BITS)
        return np.asarray(_roots_of_unity().take(steps.view(np.int64)))


@dataclass(frozen=True)
class Scattered(Instants):
    """Instant i is at `times[i]` in s and `frequencies[i]` in Hz from the carrier.

    c = exp(2 pi j (doppler t - f delay)). Where a `Grid` refuses a link that has no delays or no
    Dopplers, this takes them as 0, so the other links can be tried at any time and frequency.
    """

    times: Array
    frequencies: Array

    @cached_property
    def coordinates(self) -> Coordinates:
        span = slice(self.span.start, self.span.stop)
        seconds, hertz = (np.array(x[span], np.float64) for x in (self.times, self.frequencies))
        return Coordinates(seconds, hertz, needs_timing=False)

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        span = slice(self.span.start, self.span.stop)
        return phasors(_turns(link, self.times[span][at], self.frequencies[span][at]))


def _hashed(keys: Array, counters: Array) -> Array:
    """Output number `counters` of SplitMix64 from the states `keys`, as uint64."""
    mixed = keys + (counters + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return np.asarray(mixed ^ (mixed >> np.uint64(31)))


@cache
def _roots_of_unity() -> Array:
    return phasors(np.arange(1 << _PHASE_BITS) / (1 << _PHASE_BITS))


def _turns(link: Link, seconds: Array, hertz: Array) -> Array:
    """doppler t - f delay as (instant, path), for `seconds` and `hertz` as (instant,)."""
    turns = np.zeros((len(seconds), len(link.paths)))
    if link.dopplers is not None:
        turns += seconds[:, None] * link.dopplers
    if link.delays is not None:
        turns -= hertz[:, None] * link.delays
    return turns


def runs_of(*labels: Array) -> list[Array]:
    """Consecutive positions, cut wherever one of the labels changes."""
    positions = np.arange(len(labels[0]))
    if len(positions) == 1:
        return [positions]
    changes = np.logical_or.reduce([x[1:] != x[:-1] for x in labels])
    return np.split(positions, np.flatnonzero(changes) + 1)


def phasors(turns: Array) -> Array:
    """exp(2 pi j turns) in complex64. Whole turns go first, while precision is still double."""
    angles = (turns - np.rint(turns)).astype(np.float32)
    angles *= np.float32(2 * np.pi)
    result = np.empty(turns.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result
