"""Path coefficients c, which make a channel of a link: H = sum over p of c[p] X[:, :, p]."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.errors import InvalidInputError

ALL = slice(None)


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

    @abstractmethod
    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        """c as (instant, path), over the paths that the link lists, at the positions `at`.

        For a stack of links `user` is an array, and each may have a row of its own in `at`.
        """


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
    def _moments(self) -> tuple[Array, Array | None, Array | None]:
        """Each instant's time index, and its seconds and hertz as columns, unless all are 0."""
        time, frequency = np.divmod(np.arange(self.span.start, self.span.stop), self.shape[1])
        seconds, hertz = self.times[time, None], self.frequencies[frequency, None]
        return time, seconds if seconds.any() else None, hertz if hertz.any() else None

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        time, seconds, hertz = (None if x is None else x[at] for x in self._moments)
        assert time is not None
        turns = np.zeros((*link.paths.shape[:-1], time.shape[-1], link.paths.shape[-1]))
        if seconds is not None:
            turns += seconds * _needed(link.dopplers, "dopplers", "times")
        if hertz is not None:
            turns -= hertz * _needed(link.delays, "delays", "frequencies")
        coefficients = phasors(turns)
        if self.gains is not None:
            users = np.asarray(user)[..., None, None]
            coefficients *= self.gains[time[..., None], users, station, link.paths[..., None, :]]
        return coefficients


@dataclass(frozen=True)
class RandomPhases(Instants):
    """Independent, uniform phases on every path, which stand for any time and frequency.

    A link's phases, in turns, are `default_rng([seed, user, station]).random((draws, paths))`.
    """

    seed: int
    paths: int

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        bits = np.random.PCG64([self.seed, int(user), station])
        bits.advance(self.span.start * self.paths)
        turns = np.random.Generator(bits).random((len(self), self.paths))
        return phasors(turns[at][:, link.paths])


def runs_of(*labels: Array) -> list[Array]:
    """Consecutive positions, cut wherever one of the labels changes."""
    changes = np.logical_or.reduce([x[1:] != x[:-1] for x in labels])
    return np.split(np.arange(len(labels[0])), np.flatnonzero(changes) + 1)


def phasors(turns: Array) -> Array:
    """exp(2 pi j turns) in complex64. Whole turns go first, while precision is still double."""
    angles = (turns - np.rint(turns)).astype(np.float32)
    angles *= np.float32(2 * np.pi)
    result = np.empty(turns.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def _needed(values: Array | None, name: str, asked: str) -> Array:
    if values is None:
        raise InvalidInputError(f"{asked} other than 0 need {name}, and a link has none.")
    return values[..., None, :]
