"""The error in each use of the default scope, on trials that pick stored samples."""

from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np

from benchmarks.drops import BLOCKS, Drop
from benchmarks.exact import NOISE
from benchmarks.judge import Judge
from benchmarks.samples.oracle import exact_sinr
from benchmarks.trials import Trials


class SampleTrials(Trials):
    """The trials go through all samples in random order, again and again."""

    def __init__(self, drop: Drop, samples: int, rng: np.random.Generator) -> None:
        super().__init__(drop, rng)
        self._samples = samples
        self._order: Iterator[int] = (x for _ in count() for x in rng.permutation(samples))

    def _random_phases(self, count: int) -> dict[str, Any]:
        samples = np.array(list(islice(self._order, count)))
        return {"samples": samples, "frequency": self._rng.choice(BLOCKS)}

    def _stale(self, count: int) -> dict[str, Any]:
        elsewhere = self._rng.integers(self._samples, size=count)
        return self._random_phases(count) | {"csi_samples": elsewhere}


class SampleJudge(Judge):
    """`truth` is the drop's `Response` or `Series`."""

    def __init__(self, bench, drop, truth, streams):
        super().__init__(bench, drop, streams)
        self._truth = truth

    def _trials(self, rng):
        return SampleTrials(self._drop, self._truth.samples, rng)

    def _exact(self, batch):
        return exact_sinr(self._truth, batch)

    def _ask(self, handle, batch):
        query = dict(batch.fields)
        picks = {x: query.pop(f"{x}samples") for x in ("", "csi_") if f"{x}samples" in query}
        instants = self._truth.fields(batch.power, query.pop("frequency"), picks)
        return handle.sinr(noise_power=NOISE, **query, **instants).reshape(batch.power.shape)
