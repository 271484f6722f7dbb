"""Random slots that stand for each use. Every instant of a slot is a trial."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
import scipy.fft

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array, squared
from csistore.sinr import Conditions, Slot
from csistore.sinr.partition import cell_tasks, serving_links_of, slot_groups
from csistore.sinr.signals import serving_links
from csistore.sinr.slot import Precoder
from csistore.sinr.streams import StreamIndex
from csistore.tucker.validation.draws import InstantKind, InstantSampler, instant_kinds
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.uses import NEIGHBOURS, VARIANTS, Use

_LIGHT_CELLS = 0.1, 0.5  # the share of the cells that are on under light load
_LIGHT_BACK_OFF_DB = 20
_MOVED = 0.2  # the share of the users that are handed over

_PRECODERS: tuple[Precoder, ...] = "rzf", "rzf_antennas", "conjugate"

_ORIGIN_SHARE = 0.25  # at t = 0 and f = 0 only the schedule varies, so fewer trials will do

_FEWEST_TRIALS = 16  # for a standard error to mean something, and for each user to be seen
_MOST_FULL_LOADS = 1024
_MOST_TRIALS = 4096
_MOST_CHOICES = 1 << 21  # trials times users


class Case(NamedTuple):
    """Trials of one variant of a use. The promise holds in each `group` of a use on its own."""

    use: Use
    variant: str
    slot: Slot  # each of its instants is a trial
    kind: InstantKind
    everyone_on: bool = False  # everyone is scheduled, where `multi_user` would take a half

    @property
    def group(self) -> tuple[InstantKind, bool]:
        """Its kind of instant, and its load."""
        return self.kind, self.everyone_on


def draw_cases(
    source: Network,
    geometry: Geometry,
    conditions: Conditions,
    uses: Sequence[Use],
    seed: int,
    streams: int,
    runner: Runner,
    segments: Sequence[int] | None = None,
) -> list[Case]:
    """Trials of the uses at each kind of instant that the network has, the first kind first.

    Random phases and real instants divide the `streams` of a use between them.
    """
    cases, kinds = [], instant_kinds(source, geometry)
    for number, kind in enumerate(kinds):
        share = _ORIGIN_SHARE if kind == "origin" else 1 / len(set(kinds) - {"origin"})
        own_seed = seed + (number << 24)
        trials = Trials(
            source, geometry, kind, conditions, own_seed, streams, runner, segments, share
        )
        cases += trials.of(uses)
    return cases


class Trials:
    """Draws slots in which about `streams` streams of each use count, in some or all `segments`.

    With a `share` below 1, it draws only that part of the trials.
    """

    def __init__(
        self,
        source: Network,
        geometry: Geometry,
        kind: InstantKind,
        conditions: Conditions,
        seed: int,
        streams: int,
        runner: Runner,
        segments: Sequence[int] | None = None,
        share: float = 1,
    ) -> None:
        self._source, self._conditions, self._runner = source, conditions, runner
        self._seed, self._share, self._rng = seed, share, np.random.default_rng(seed)
        self._streams, self._fewest = int(share * streams), int(share * _FEWEST_TRIALS)
        self._users, self._kind, self._closest = source.shape.users, kind, geometry.closest
        self._instants = InstantSampler(source, geometry, kind, self._rng, segments)
        self._cells = [np.flatnonzero(source.serving == k) for k in np.unique(source.serving)]

    def of(self, uses: Sequence[Use]) -> list[Case]:
        """The cases of these uses. docs/targets.md says what a trial of each is."""
        draw: dict[Use, Callable[[], list[Slot]]] = {
            "full_load": self._full_load,
            "one_per_cell": self._one_per_cell,
            "light_load": self._light_load,
            "multi_user": self._multi_user,
            "codebook": self._codebook,
            "handover": self._handover,
            "uplink": self._uplink,
        }
        cases = [
            Case(use, variant, slot, self._kind)
            for use in uses
            for variant, slot in zip(cycle(VARIANTS[use]), draw[use]())
        ]
        any_close = (self._closest != np.arange(self._users)).any()
        everyone_on = self._kind == "origin" or (self._kind == "spread" and any_close)
        if "multi_user" in uses and everyone_on:
            cases += [
                Case("multi_user", slot.precoder, slot, self._kind, everyone_on=True)
                for slot in self._multi_user_with_everyone()
            ]
        return cases

    def _full_load(self) -> list[Slot]:
        slot = self._slot(self._everyone(cases=1))
        draws = self._instants.fresh(len(slot.instants), self._seed)
        return [replace(slot, instants=draws, interference=self._conditions.interference)]

    def _one_per_cell(self) -> list[Slot]:
        return self._fresh_and_stale(lambda: self._one_of_each_cell(0.75, cases=2))

    def _light_load(self) -> list[Slot]:
        def levels() -> Array:
            cells = len(self._cells)
            on = self._one_of_each_cell(0.75 * max(sum(_LIGHT_CELLS) / 2, 2 / cells), cases=2)
            counts = np.rint(cells * self._rng.uniform(*_LIGHT_CELLS, len(on))).clip(2)
            on &= self._random_subsets(len(on), cells, counts)[:, self._cell_numbers()]
            return np.asarray(on * 10 ** self._rng.uniform(-_LIGHT_BACK_OFF_DB / 10, 0, on.shape))

        return self._fresh_and_stale(levels)

    def _multi_user(self) -> list[Slot]:
        half = -(-self._users // 2)
        count = self._trial_count(half, len(_PRECODERS))
        return [
            replace(self._slot(self._with_closest(count, half)), precoder=precoder)
            for precoder in _PRECODERS
        ]

    def _multi_user_with_everyone(self) -> list[Slot]:
        """Everyone at once, as in a query that names a precoder and no users."""
        on = self._everyone(cases=len(_PRECODERS))
        return [replace(self._slot(on), precoder=precoder) for precoder in _PRECODERS]

    def _with_closest(self, trials: int, count: int) -> Array:
        """(trial, user): users at random, each with its closest, until `count` or one more are on.

        Under random phases nobody is close to anybody, so each user comes alone.
        """
        if self._kind == "random":
            return self._random_subsets(trials, self._users, count)
        drawn = self._rng.random((self._users, trials))
        places = drawn.copy()  # in the order in which users are scheduled
        np.minimum.at(places, self._closest, drawn)
        return np.asarray(places <= np.sort(places, 0)[count - 1]).T

    def _codebook(self) -> list[Slot]:
        slot = self._slot(self._one_of_each_cell(1, cases=1))
        beams: Array = np.zeros(slot.power.shape, np.int64)
        for each in slot_groups(self._source, [slot], self._runner):
            groups = cell_tasks(each, self._runner)
            tasks = (
                partial(_best_dft_beams, cells.network, cells.slots, self._runner.block_bytes)
                for cells in groups
            )
            for cells, found in zip(groups, self._runner.run(tasks, len(groups)), strict=True):
                for piece, cell, best in zip(each.parts, cells.connections, found, strict=True):
                    beams[piece.instants[:, None], cell] = best
        chosen: Array = beams.reshape(-1, slot.power.shape[2])
        entries, index = np.unique(chosen, axis=0, return_inverse=True)
        dft = scipy.fft.fft(np.eye(self._source.shape.tx, dtype=np.complex64), norm="ortho")
        book, index = dft[entries].mT, index.reshape(beams.shape[:2])
        return [replace(slot, precoder="codebook", codebook=book, codebook_index=index)]

    def _handover(self) -> list[Slot]:
        """Each user has a connection to its own station, and then one to each neighbour."""
        source, everyone = self._source, np.arange(self._users)
        others = neighbours(source.energies, source.serving)
        if not others.size:
            return []
        moved = max(1, round(_MOVED * self._users))
        count = self._trial_count(2 * moved, cases=1)  # fewer, since everyone must be precoded
        choices = self._rng.integers(others.shape[1], size=(count, self._users))
        choices = self._random_subsets(count, self._users, moved) * (1 + choices)
        stations = np.concatenate([source.serving, *others.T])
        on = np.hstack([choices == choice for choice in range(1 + others.shape[1])])
        users, listeners = np.resize(everyone, len(stations)), np.arange(len(stations))
        slot = self._slot(on)
        return [replace(slot, users=users, stations=stations, listeners=listeners >= self._users)]

    def _uplink(self) -> list[Slot]:
        loads = self._one_of_each_cell(1, cases=2), self._everyone(cases=2)
        return [replace(self._slot(on), direction="uplink") for on in loads]

    def _fresh_and_stale(self, levels: Callable[[], Array]) -> list[Slot]:
        """With from one to all streams for each user. Stale CSI is of unrelated instants."""
        slots, streams = [], self._conditions.streams
        for stale in False, True:
            slot = self._slot(levels())
            ranks = self._rng.integers(streams, size=(*slot.power.shape[:2], 1))
            csi = self._instants.stale(slot.instants) if stale else None
            slots.append(replace(slot, power=slot.power * (np.arange(streams) <= ranks), csi=csi))
        return slots

    def _slot(self, levels: Array) -> Slot:
        """All streams through SVD precoders, at `levels` (trial, connection) of the power."""
        conditions, shape = self._conditions, (*levels.shape, self._conditions.streams)
        return Slot(
            self._instants.fresh(len(levels)),
            np.arange(self._users),
            self._source.serving,
            power=np.broadcast_to(conditions.stream_power * levels[..., None].astype(float), shape),
            noise=np.full(levels.shape[1], float(conditions.noise_power)),
        )

    def _trial_count(self, users: float, cases: int) -> int:
        """How many trials a case needs, if so many users count in each."""
        wanted = max(self._streams / self._conditions.streams, self._fewest * self._users / 2)
        most = self._share * min(_MOST_TRIALS, _MOST_CHOICES // self._users)
        return max(int(min(wanted / users, most)) // cases, self._fewest // cases, 4)

    def _everyone(self, cases: int) -> Array:
        if self._kind == "origin" and not self._source.sampling.is_series:
            return np.ones((1, self._users))  # there is only one such trial
        count = self._streams // (self._users * self._conditions.streams)
        count = int(np.clip(count, self._fewest, self._share * _MOST_FULL_LOADS))
        return np.ones((max(count // cases, 2), self._users))

    def _one_of_each_cell(self, share: float, cases: int) -> Array:
        """Users take turns, in random order, so that all are seen. `share` of them will count."""
        count = self._trial_count(share * len(self._cells), cases)
        on = np.zeros((count, self._users), bool)
        for cell in self._cells:
            turns = np.resize(self._rng.permutation(cell), count)
            on[np.arange(count), self._rng.permutation(turns)] = True
        return on

    def _random_subsets(self, trials: int, among: int, counts: Array | int) -> Array:
        """(trial, among): so many at random in each trial."""
        ranks = self._rng.permuted(np.tile(np.arange(among), (trials, 1)), axis=1)
        return np.asarray(ranks < np.reshape(counts, (-1, 1)))

    def _cell_numbers(self) -> Array:
        return np.unique(self._source.serving, return_inverse=True)[1]


def neighbours(energies: Array, serving: Array) -> Array:
    """The strongest stations of each user other than its own, as (user, neighbour)."""
    others = np.where(np.arange(energies.shape[1]) == serving[:, None], -1, energies)
    return np.argsort(-others, kind="stable")[:, : min(NEIGHBOURS, energies.shape[1] - 1)]


def _best_dft_beams(source: Network, slots: list[Slot], room: int) -> list[Array]:
    """The DFT beams that reach each user best, as (instant, connection, stream) for each slot."""
    links, found = serving_links_of(source, slots, room), []
    for traffic in map(StreamIndex, slots):
        beams = np.zeros(traffic.count + 1, np.int64)
        for each in serving_links(links, traffic, traffic.slot.instants):
            powers = squared(scipy.fft.fft(each.link.channels(each.coefficients).astype(complex)))
            beams[each.numbers] = np.argsort(-powers.sum(1))[:, : each.numbers.shape[1]]
        found.append(beams[traffic.numbers])
    return found
