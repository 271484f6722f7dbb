"""The error in each use of the default scope, on trials that pick stored samples."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any

import numpy as np

from benchmarks.bench import Drop
from benchmarks.exact import NOISE, Array, Batch
from benchmarks.samples.drops import GRID, INTERVAL, Response, Series
from benchmarks.samples.oracle import exact_sinr
from benchmarks.trials import Trials
from benchmarks.uses import SCHEDULED, Error, percent, stream_errors
from tests.support.data import npz
from tests.support.service import Service

HEADER = [*(f"`{use}`" for use in SCHEDULED), "99th percentile"]


class SampleTrials(Trials):
    """The trials of a case go through all samples in random order, again and again."""

    def __init__(self, drop: Drop, samples: int, rng: np.random.Generator) -> None:
        super().__init__(drop, np.empty(0), rng)
        self._samples = samples
        self._order: Iterator[int] = (x for _ in count() for x in rng.permutation(samples))

    def _cases(self) -> dict[tuple[str, str], Any]:
        return {key: x for key, x in super()._cases().items() if key[0] in SCHEDULED}

    def _random_phases(self, count: int) -> dict[str, Any]:
        samples = np.array(list(islice(self._order, count)))
        return {"samples": samples, "frequency": self._rng.choice(GRID)}

    def _stale(self, count: int) -> dict[str, Any]:
        elsewhere = self._rng.integers(self._samples, size=count)
        return self._random_phases(count) | {"csi_samples": elsewhere}


class Judge:
    """At least `streams` streams of each case, with their exact SINR."""

    def __init__(self, truth: Response | Series, streams: int) -> None:
        self._is_series = isinstance(truth, Series)
        samples = truth.count if isinstance(truth, Series) else len(GRID)
        trials = SampleTrials(truth.drop, samples, np.random.default_rng(38_901))
        self._trials = [(*trial, exact_sinr(truth, trial[2])) for trial in trials.of(streams)]

    def errors(self, answer: Callable[[Batch], Array]) -> dict[str, Error]:
        """For each use, the worst of its cases."""
        pooled, worst = defaultdict(list), {}
        for use, case, batch, exact in self._trials:
            pooled[use, case].append(stream_errors(use, batch, exact, answer(batch)))
        for (use, _), parts in pooled.items():
            errors = np.concatenate(parts)
            error = Error(errors.mean(), np.percentile(errors, 99))
            worst[use] = Error(*np.maximum(error, worst.get(use, error)))
        return worst

    def of_service(self, service: Service, path: str) -> dict[str, Error]:
        def answer(batch: Batch) -> Array:
            body = npz(noise_power=NOISE, **self._query(batch))
            found = service.array("POST", f"{path}/sinr", content=body, timeout=None)
            return np.asarray(found.reshape(batch.power.shape))

        return self.errors(answer)

    def _query(self, batch: Batch) -> dict[str, Any]:
        query = dict(batch.fields)
        frequency = query.pop("frequency")
        picks = {x: query.pop(f"{x}samples") for x in ("", "csi_") if f"{x}samples" in query}
        if self._is_series:
            query |= {"stream_power": batch.power[:, None], "frequencies": [frequency]}
            return query | {f"{x}times": INTERVAL * numbers for x, numbers in picks.items()}
        query |= {"stream_power": batch.power[None]}
        return query | {f"{x}frequencies": GRID[numbers] for x, numbers in picks.items()}


def cells(errors: dict[str, Error]) -> list[str]:
    """Those under HEADER. Full load promises no tail."""
    tail = max(errors[use].p99 for use in SCHEDULED if use != "full_load")
    return [*(percent(errors[use].mean) for use in SCHEDULED), percent(tail)]
