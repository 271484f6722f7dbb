"""The SINR error of a compression in each use, on trials that the service never saw."""

from collections import defaultdict
from functools import lru_cache

import numpy as np

from benchmarks.drops import CITY
from benchmarks.exact import exact_sinr
from benchmarks.trials import Trials

SCHEDULED = "full_load", "one_per_cell", "light_load", "multi_user"
USES = *SCHEDULED, "codebook", "handover", "uplink"
SCOPES = {"full_load": USES[:1], "scheduled": SCHEDULED, "any": USES}
SINR_FLOOR = 0.01

# Streams that count in each case of a use. A city's errors have long tails, and cost little.
STREAMS = {"nr": 4000, "clusters": 4000, "rays-small": 2000, "rays-large": 600, CITY: 8000}
QUICK_STREAMS = 60


class Judge:
    """Random trials of a drop with their exact SINR. A use has the same trials in every run."""

    def __init__(self, bench, drop, streams):
        self._drop, self._threads, self._of_use = drop, bench.threads, {}
        self._streams = QUICK_STREAMS if bench.quick else streams

    def of_service(self, handle, uses):
        return self.errors(lambda batch: self._ask(handle, batch), uses)

    def errors(self, answer, uses):
        """For each use, the mean error of its worst case, and the worst 99th percentile.

        `answer(batch)` gives the SINR to judge, as (trial, user, stream).
        """
        return {use: self._error(answer, use) for use in uses}

    def _error(self, answer, use):
        if use not in self._of_use:
            trials = self._trials(np.random.default_rng([38_901, USES.index(use)]))
            batches = trials.of(use, self._streams)
            self._of_use[use] = [(case, batch, self._exact(batch)) for case, batch in batches]
        cases = defaultdict(list)
        for case, batch, exact in self._of_use[use]:
            cases[case] += errors_by_trial(use, batch, exact, answer(batch))
        found = [statistics(trials) for trials in cases.values()]
        return max(found, key=lambda x: x["mean"]) | {"p99": max(x["p99"] for x in found)}

    def _trials(self, rng):
        return Trials(self._drop, rng)

    def _exact(self, batch):
        return exact_sinr(self._drop, batch, self._threads)

    def _ask(self, handle, batch):
        return handle.sinr(**batch.query(), interference="all")[:, 0]


@lru_cache(maxsize=1)  # trials take much memory
def judge_of(bench, name):
    return Judge(bench, bench.drop(name), STREAMS[name])


def errors_by_trial(use, batch, exact, found):
    """Streams that are silent on both sides are left out, so that they do not thin the mean."""
    live = exact > 0 if use == "full_load" else (exact > 0) | (found > 0)
    live &= batch.counted[:, None]
    floor = 0 if use == "full_load" else SINR_FLOOR
    return [
        np.abs(ours - theirs)[counts] / np.maximum(ours[counts], floor)
        for ours, theirs, counts in zip(exact, found, live, strict=True)
    ]


def statistics(trials):
    """The streams of one trial are not independent, so the standard error goes by whole trials."""
    errors = np.concatenate(trials)
    deviations = [(trial - errors.mean()).sum() for trial in trials]
    return {
        "mean": errors.mean(),
        "standard_error": np.linalg.norm(deviations) / len(errors),
        "p99": np.percentile(errors, 99),
    }


def worst_mean(errors):
    """Of the uses that `Judge.errors` gives."""
    return max(error["mean"] for error in errors.values())
