"""Where in time and frequency a network is stored, and the instants that pick those samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.instants import ALL, Coordinates, Grid, Instants
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.errors import InvalidInputError
from csistore.wording import counted, in_full

# A segment is as long as these allow: the longer, the smaller, but a query decodes all of it.
_LONGEST_SEGMENT = 64
_SEGMENT_BYTES = 128 << 20  # of one link, dense

_SAME = 1e-6  # coordinates that agree to this share of the largest are one, rounded to float32

RESPONSE_RANK = 128  # for estimates: few frequency responses have more columns of C


@dataclass(frozen=True, eq=False)
class Sampling:
    """With `frequencies` (Hz from the carrier), a link's third axis is those samples, not paths.

    With `times` (s) it has a snapshot for each, and they are kept in *segments* of
    `segment_length`. A series of paths that `has_delays` has any frequency, and one that
    `has_dopplers` goes on from its nearest snapshot.
    """

    frequencies: Array | None = None
    times: Array | None = None
    segment_length: int = 1
    has_delays: bool = False
    has_dopplers: bool = False

    @classmethod
    def of(
        cls,
        link_shape: tuple[int, int, int],
        frequencies: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> "Sampling":
        """For links of (rx, tx, path or frequency), with checked coordinates."""
        rx, tx, samples = link_shape
        hertz = None if frequencies is None else _coordinates("frequencies", frequencies)
        if hertz is not None and len(hertz) != samples:
            raise InvalidInputError(
                f"frequencies has {counted(len(hertz), 'entry', 'entries')}, but the channels "
                f"have {samples}."
            )
        if times is None:
            return cls(hertz)
        seconds = _coordinates("times", times)
        if (np.diff(seconds) <= 0).any():
            raise InvalidInputError("times must ascend, and those that are appended come later.")
        length = _SEGMENT_BYTES // (8 * samples * max(rx * tx, 2 * _LONGEST_SEGMENT))
        return cls(hertz, seconds, int(np.clip(length, 1, _LONGEST_SEGMENT)))

    @property
    def is_response(self) -> bool:
        """Whether links are frequency responses, and not paths."""
        return self.frequencies is not None

    @property
    def is_series(self) -> bool:
        """Whether links have a time axis."""
        return self.times is not None

    @property
    def is_sampled(self) -> bool:
        """Whether links are stored at given frequencies, or times, or both."""
        return self.is_response or self.is_series

    @property
    def kind(self) -> str:
        """What such a network is called in a message."""
        if self.is_response:
            return (
                "a time series of frequency responses" if self.is_series else "a frequency response"
            )
        return "a time series of paths" if self.is_series else "one snapshot of paths"

    def has_frequencies_of(self, other: "Sampling") -> bool:
        """Whether both have the same frequencies, to within their rounding to float32."""
        ours, theirs = (
            np.zeros(1) if x.frequencies is None else x.frequencies for x in (self, other)
        )
        return ours.shape == theirs.shape and bool((abs(ours - theirs) <= _tolerance(ours)).all())

    @property
    def snapshots(self) -> int:
        """How many times are stored. It is 1 for a network that is no time series."""
        return 1 if self.times is None else len(self.times)

    @property
    def channels(self) -> int:
        """How many channels a link's energy is summed over. Paths add up to one."""
        return self.snapshots * (1 if self.frequencies is None else len(self.frequencies))

    @property
    def segments(self) -> int:
        """Into how many segments the snapshots are cut."""
        return -(-self.snapshots // self.segment_length)

    def span(self, segment: int) -> range:
        """The snapshots of a segment."""
        return range(self.snapshots)[segment * self.segment_length :][: self.segment_length]

    def cut(self, snapshots: range) -> list[range]:
        """Consecutive snapshots, in parts that each lie within one segment."""
        length, start, stop = self.segment_length, snapshots.start, snapshots.stop
        edges = range(start // length * length, stop, length)
        return [range(max(edge, start), min(edge + length, stop)) for edge in edges]

    def grid(
        self,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        gains: Array | None = None,
    ) -> Grid:
        """`Grid.of`, where the defaults are the first samples."""
        first = [0.0 if x is None else x[0] for x in (self.times, self.frequencies)]
        given = times, frequencies
        seconds, hertz = (a if b is None else b for a, b in zip(first, given, strict=True))
        return Grid.of(seconds, hertz, gains)

    def time_offsets(self, times: ArrayLike) -> Array:
        """The seconds from the nearest snapshot to each time, over which Dopplers act."""
        stored = np.zeros(1) if self.times is None else self.times
        return _nearest("times", np.asarray(times, float), stored, "s", goes_on=True)[1]

    def locate(self, instants: Instants, prefix: str = "") -> Instants:
        """A grid as the samples that it names. `prefix` is that of its fields, for errors."""
        if not (isinstance(instants, Grid) and self.is_sampled):
            return instants
        if instants.gains is not None:
            raise InvalidInputError(
                "coefficients are for one snapshot of paths. Name stored samples with times and "
                "frequencies."
            )
        stored, (times, frequencies) = (
            np.zeros(1) if self.times is None else self.times,
            instants.shape,
        )
        goes_on = self.has_dopplers and not self.is_response
        snapshots, offsets = _nearest(f"{prefix}times", instants.times, stored, "s", goes_on)
        picks: Array | Instants = replace(instants, times=offsets)
        if self.frequencies is not None:
            name, asked = f"{prefix}frequencies", instants.frequencies
            picks = np.tile(_nearest(name, asked, self.frequencies, "Hz", False)[0], times)
        return Samples(instants.span, snapshots.repeat(frequencies), self.segment_length, picks)


@dataclass(frozen=True)
class Samples(Instants):
    """Each instant has a stored snapshot, and a stored frequency or else path coefficients."""

    all_snapshots: Array
    segment_length: int
    picks: Array | Instants

    @property
    def snapshots(self) -> Array:
        return self.all_snapshots[self.span.start : self.span.stop]

    @property
    def place(self) -> tuple[int, int]:
        return divmod(int(self.snapshots[0]), self.segment_length)

    @cached_property
    def coordinates(self) -> Coordinates | None:
        picks = self._picks
        return picks.coordinates if isinstance(picks, Instants) else Coordinates(None, None, picks)

    def coefficients(
        self, link: Link, user: Array | int, station: int, at: Array | slice = ALL
    ) -> Array:
        """For a frequency response, the numbers of the samples stand for one-hot coefficients."""
        if isinstance(picks := self._picks, Instants):
            return picks.coefficients(link, user, station, at)
        return picks[at]

    @cached_property
    def _picks(self) -> Array | Instants:
        if isinstance(self.picks, Instants):
            return replace(self.picks, span=self.span)
        return self.picks[self.span.start : self.span.stop]


def _coordinates(name: str, values: ArrayLike) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        raise InvalidInputError(
            f"{name} must be a list of real numbers, but is {array.shape} of {array.dtype}."
        )
    array = array.astype(np.float64).ravel()
    if not (np.abs(array) < 1e100).all():
        raise InvalidInputError(f"{name} holds NaN, infinity or a value past 1e100.")
    distinct, counts = np.unique(array, return_counts=True)
    if len(distinct) < len(array):
        (repeated,) = in_full(distinct[counts > 1][0])
        raise InvalidInputError(f"{name} holds {repeated} more than once.")
    return array


def _tolerance(stored: Array) -> float:
    closest = np.diff(np.sort(stored)).min(initial=np.inf)
    return float(min(_SAME * np.abs(stored).max(), closest / 100))


def _nearest(
    name: str, asked: Array, stored: Array, unit: str, goes_on: bool
) -> tuple[Array, Array]:
    """For each value that is asked: the number of the nearest stored one, and the way from it."""
    order = np.argsort(stored)
    ascending = stored[order]
    above = np.searchsorted(ascending, asked).clip(max=len(stored) - 1)
    below = (above - 1).clip(0)
    numbers = order[np.where(asked - ascending[below] <= ascending[above] - asked, below, above)]
    offsets = asked - stored[numbers]
    apart = np.abs(offsets) > _tolerance(stored)
    if apart.any() and not goes_on:
        first = apart.argmax()
        missed, *near = in_full(asked[first], *ascending[np.unique([below[first], above[first]])])
        raise InvalidInputError(
            f"{name} holds {missed}, which is not stored, and nothing is interpolated. "
            f"The nearest of the {len(stored)} stored: {' and '.join(near)} {unit}."
        )
    return numbers, offsets * apart
