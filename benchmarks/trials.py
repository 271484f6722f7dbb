"""Random trials of each use, written from its definition and apart from csistore's own."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import numpy as np

from benchmarks.drops import Drop
from benchmarks.exact import STREAMS, Array, Batch, Link

BODY_BYTES = 240 << 20  # of a query's coefficients
MOST_TRIALS = 128  # in a query
TRIALS_A_HANDOVER = 4  # a query has one serving map, so these share theirs
STALE_SECONDS, STALE_HERTZ = 10, (100e6, 200e6)  # far beyond any coherence time and bandwidth


class Trials:
    def __init__(self, drop: Drop, rng: np.random.Generator) -> None:
        self._drop, self._rng = drop, rng
        self._users, stations, *_, paths = drop.shape
        self._cells = [np.flatnonzero(drop.serving == k) for k in np.unique(drop.serving)]
        self._most = min(MOST_TRIALS, BODY_BYTES // (8 * self._users * stations * paths))

    def of(self, use: str, streams: int) -> Iterator[tuple[str, Batch]]:
        """(case, batch), until at least so many streams count in each case of the use."""
        cases = {case: x for (its_use, case), x in self._cases().items() if its_use == use}
        for case, (most, makers) in cases.items():
            left, turns = streams, cycle(makers)
            size = min(most, math.ceil(streams / (STREAMS * self._users * len(makers))))
            while left > 0:
                for _ in makers:
                    batch = next(turns)(size)
                    left -= (counted := np.count_nonzero(batch.power[:, batch.counted]))
                    yield case, batch
                size = min(most, math.ceil(left * size / (counted * len(makers))))

    def _cases(self) -> dict[tuple[str, str], tuple[int, list[Callable[[int], Batch]]]]:
        """The most trials in a batch of each case, and the kinds of batch that take turns."""

        def plain(who: Callable[[], Array], **fields: str) -> list[Callable[[int], Batch]]:
            return [partial(self._all_streams, who, **fields)]

        def fresh_and_stale(who: Callable[[], Array]) -> list[Callable[[int], Batch]]:
            return [partial(self._some_streams, who, stale) for stale in (False, True)]

        cases = {
            ("full_load", ""): plain(self._everyone),
            ("one_per_cell", ""): fresh_and_stale(self._one_a_cell),
            ("light_load", ""): fresh_and_stale(self._few_cells),
            **{
                ("multi_user", precoder): plain(self._half, precoder=precoder)
                for precoder in ("rzf", "rzf_antennas", "conjugate")
            },
            ("codebook", ""): [self._dft_beams],
            ("handover", ""): [self._handover],
            ("uplink", "one user a cell"): plain(self._one_a_cell, direction="uplink"),
            ("uplink", "all users"): plain(self._everyone, direction="uplink"),
        }
        return {
            key: (TRIALS_A_HANDOVER if key[0] == "handover" else self._most, makers)
            for key, makers in cases.items()
        }

    # Who is on in one trial, as the watts of each user's streams.

    def _everyone(self) -> Array:
        return np.ones(self._users)

    def _half(self) -> Array:
        return (self._rng.permutation(self._users) < self._users / 2).astype(float)

    def _one_a_cell(self, cells: int | None = None) -> Array:
        watts = np.zeros(self._users)
        for cell in self._rng.permutation(len(self._cells))[:cells]:
            watts[self._rng.choice(self._cells[cell])] = 1
        return watts

    def _few_cells(self) -> Array:
        cells = max(2, round(self._rng.uniform(0.1, 0.5) * len(self._cells)))
        return self._one_a_cell(cells) * 10 ** (self._rng.uniform(-20, 0, self._users) / 10)

    # Batches of `count` trials.

    def _all_streams(self, who: Callable[[], Array], count: int, **fields: Any) -> Batch:
        return self._batch(self._power(who, count), self._random_phases(count) | fields)

    def _some_streams(self, who: Callable[[], Array], stale: bool, count: int) -> Batch:
        streams = self._rng.integers(1, STREAMS + 1, (count, self._users, 1))
        power = self._power(who, count) * (np.arange(STREAMS) < streams)
        return self._batch(power, self._stale(count) if stale else self._random_phases(count))

    def _dft_beams(self, count: int) -> Batch:
        power, fields = self._power(self._one_a_cell, count), self._random_phases(count)
        tx = self._drop.shape[3]
        dft = np.exp(-2j * np.pi * np.outer(np.arange(tx), np.arange(tx)) / tx) / np.sqrt(tx)
        entries, index = [], np.zeros((count, 1, self._users), int)
        for user in np.flatnonzero(power.any((0, 2))):
            trials = np.flatnonzero(power[:, user, 0])
            link = Link(self._drop, user, self._drop.serving[user])
            gains = np.linalg.norm(link.channels(link.weights(fields, trials)) @ dft, axis=1)
            index[trials, 0, user] = len(entries) + np.arange(len(trials))
            entries += [dft[:, beams] for beams in np.argsort(-gains)[:, :STREAMS]]
        book = {"codebook": np.array(entries, np.complex64), "codebook_index": index}
        return self._batch(power, fields | book | {"precoder": "codebook"})

    def _handover(self, count: int) -> Batch:
        moved = self._rng.permutation(self._users) < max(1, round(self._users / 5))
        serving = self._drop.serving.copy()
        for user in np.flatnonzero(moved):
            ranked = np.argsort(-self._energies[user], kind="stable")
            serving[user] = self._rng.choice(ranked[ranked != serving[user]][:2])
        return Batch(self._power(self._everyone, count), serving, moved, self._random_phases(count))

    @cached_property
    def _energies(self) -> Array:
        """(user, station)"""
        energies = [np.linalg.norm(self._drop.slices(*pair)) ** 2 for pair in self._drop.pairs]
        return np.reshape(energies, self._drop.shape[:2])

    def _batch(self, power: Array, fields: dict[str, Any]) -> Batch:
        return Batch(power, self._drop.serving, np.ones(self._users, bool), fields)

    def _power(self, who: Callable[[], Array], count: int) -> Array:
        return np.array([who() for _ in range(count)])[..., None].repeat(STREAMS, 2)

    def _random_phases(self, count: int) -> dict[str, Any]:
        users, stations, *_, paths = self._drop.shape
        angles = 2 * np.pi * self._rng.random((count, users, stations, paths), np.float32)
        phasors = np.empty(angles.shape, np.complex64)
        phasors.real, phasors.imag = np.cos(angles), np.sin(angles)
        return {"coefficients": phasors}

    def _stale(self, count: int) -> dict[str, Any]:
        """Clusters have no Dopplers and a city has users at rest, so these go stale in frequency.

        The rays of a cluster share one delay, so they go stale in time too.
        """
        far = {"csi_frequencies": self._rng.uniform(*STALE_HERTZ, 1)}
        if "left" not in self._drop.arrays:
            return self._random_phases(count) | far
        now, then = self._rng.uniform(0, STALE_SECONDS, (2, count))
        return far | {"times": now, "csi_times": then}
