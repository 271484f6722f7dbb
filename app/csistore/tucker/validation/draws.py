"""The instants of trials: random path phases, and the network's own times and frequencies."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from csistore.channel import Grid, Network, RandomPhases
from csistore.channel.instants import HashedPhases, Instants, Scattered
from csistore.channel.linalg import Array
from csistore.channel.samples.sampling import Samples
from csistore.tucker.validation.geometry import Geometry

# The promise holds at each kind of instant on its own:
# - `random`: independent phases on every path of every link;
# - `spread`: real times and frequencies, or the stored samples;
# - `origin`: t = 0 and f = 0, the plain sum of the paths. In a time series, f = 0 at its snapshots.
InstantKind: TypeAlias = Literal["random", "spread", "origin"]

# Forming a snapshot takes time, so all trials share this many, or one a segment if that is more.
_SNAPSHOTS = 24

# Neighbours differ less in a narrow band and a short time, so each trial draws a band and a
# duration of its own, log-uniformly between these, and then an instant within them.
_BANDWIDTHS = 10e6, 400e6  # in hertz, around the carrier
_DURATIONS = 1e-3, 1.0  # in seconds, from 0


def instant_kinds(source: Network, geometry: Geometry) -> list[InstantKind]:
    """The kinds of instant at which a query can ask for this network's SINR."""
    if source.sampling.is_sampled:
        return ["spread", "origin"] if geometry.has_delays else ["spread"]
    if geometry.has_delays or geometry.has_dopplers:
        return ["random", "spread", "origin"]
    return ["random", "origin"]


class InstantSampler:
    """Draws instants of one kind.

    In a time series they fall on snapshots that are spread evenly over `segments`, by default all.
    """

    def __init__(
        self,
        source: Network,
        geometry: Geometry,
        kind: InstantKind,
        rng: np.random.Generator,
        segments: Sequence[int] | None = None,
    ) -> None:
        self._geometry, self.kind = geometry, kind
        self._sampling, self._paths, self._rng = source.sampling, source.shape.paths, rng
        segments = segments or range(self._sampling.segments)
        pool = np.concatenate([self._sampling.span(segment) for segment in segments])
        strata = np.array_split(pool, min(max(_SNAPSHOTS, len(segments)), len(pool)))
        self._snapshots = np.array([rng.choice(stratum) for stratum in strata])

    @property
    def is_one_channel(self) -> bool:
        """Whether all instants of this kind are the same one."""
        sampling = self._sampling
        if sampling.is_response:
            return sampling.channels == 1
        return self.kind == "origin" and not sampling.is_series

    def fresh(self, count: int, seed: int | None = None) -> Instants:
        """The instants of `count` trials. With a `seed`, random phases are its `RandomPhases`."""
        return self._at(np.sort(self._evenly(self._snapshots, count)), self.kind, seed)

    def stale(self, instants: Instants) -> Instants:
        """Where stale CSI for these instants was measured: at others of the same segments."""
        distinct, places = np.unique(instants.snapshots, return_inverse=True)
        spans = (self._sampling.span(x // self._sampling.segment_length) for x in distinct)
        snapshots = np.array([self._rng.choice(span) for span in spans])[places]
        return self._at(snapshots, "random" if self.kind == "random" else "spread", None)

    def _at(self, snapshots: Array, kind: InstantKind, seed: int | None) -> Instants:
        """An instant of this kind in each of the `snapshots` (trial,)."""
        sampling, span = self._sampling, range(len(snapshots))
        if sampling.is_response:
            samples = self._rng.permutation(self._evenly(np.arange(self._paths), len(span)))
            return Samples(span, snapshots, sampling.segment_length, samples)
        if kind == "random" and seed is not None:
            return RandomPhases(span, seed, self._paths)
        if kind == "random":
            return HashedPhases(span, seed=int(self._rng.integers(1 << 62)))
        times, frequencies = np.zeros((2, len(span)))
        if kind == "spread" and self._geometry.has_delays:
            frequencies = self._within(_BANDWIDTHS, len(span), start=-0.5)
        if sampling.is_series:
            picks = (
                Grid.of(0, frequencies)
                if sampling.has_delays
                else Scattered(span, times, frequencies)
            )
            return Samples(span, snapshots, sampling.segment_length, picks)
        if kind == "spread" and self._geometry.has_dopplers:
            times = self._within(_DURATIONS, len(span), start=0)
            if self._geometry.has_delays:  # neighbours that move apart are alike only at first
                times *= self._rng.random(len(span)) < 0.5
        return Scattered(span, times, frequencies)

    def _within(self, widths: tuple[float, float], count: int, start: float) -> Array:
        """Each value is uniform in an interval of its own width, from `start` times that width."""
        narrowest, widest = widths
        width = narrowest * (widest / narrowest) ** self._rng.random(count)
        return np.asarray(width * (start + self._rng.random(count)))

    def _evenly(self, choices: Array, count: int) -> Array:
        """`count` of the choices at random. None is taken again before all have been."""
        return np.resize(self._rng.permutation(choices), count)
