"""The instants of trials: random path phases, and stored samples where a network has those."""

from collections.abc import Sequence

import numpy as np

from csistore.channel import Grid, Network, RandomPhases
from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.samples.sampling import Samples

# Forming a snapshot takes time, so all trials share this many, or one a segment if that is more.
_SNAPSHOTS = 24
_BAND = 200e6  # a series of paths is tried this far on either side of the carrier, in hertz


class Draws:
    """Trials of a time series fall on snapshots that are spread evenly over `segments`."""

    def __init__(
        self, source: Network, rng: np.random.Generator, segments: Sequence[int] | None = None
    ) -> None:
        self._sampling, self._paths, self._rng = source.sampling, source.shape.paths, rng
        segments = segments or range(self._sampling.segments)
        pool = np.concatenate([self._sampling.span(segment) for segment in segments])
        strata = np.array_split(pool, min(max(_SNAPSHOTS, len(segments)), len(pool)))
        self._snapshots = np.array([rng.choice(stratum) for stratum in strata])

    def fresh(self, count: int, seed: int | None = None) -> Instants:
        """`seed` is that of the `RandomPhases`."""
        return self._at(np.sort(self._evenly(self._snapshots, count)), seed)

    def stale(self, instants: Instants) -> Instants:
        """Unrelated instants, in the same segments."""
        distinct, places = np.unique(instants.snapshots, return_inverse=True)
        spans = (self._sampling.span(x // self._sampling.segment_length) for x in distinct)
        return self._at(np.array([self._rng.choice(span) for span in spans])[places], None)

    def _at(self, snapshots: Array, seed: int | None) -> Instants:
        sampling, span = self._sampling, range(len(snapshots))
        if sampling.is_response:
            picks = self._rng.permutation(self._evenly(np.arange(self._paths), len(span)))
            return Samples(span, snapshots, sampling.segment_length, picks)
        if sampling.is_series:
            frequencies = self._rng.uniform(-_BAND, _BAND, len(span)) * sampling.has_delays
            return Samples(span, snapshots, sampling.segment_length, Grid.of(0, frequencies))
        seed = int(self._rng.integers(1 << 32, 1 << 62)) if seed is None else seed
        return RandomPhases(span, seed, self._paths)

    def _evenly(self, choices: Array, count: int) -> Array:
        """None is taken again before all have been."""
        return np.resize(self._rng.permutation(choices), count)
