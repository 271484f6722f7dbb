"""Random slots that stand for each use. Every instant of a slot is a *trial*.

docs/targets.md says what a trial of each use is. Their number does not grow with the users, and
neither does the number of streams whose SINR is wanted.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.sinr import Conditions, Slot
from csistore.sinr.slot import Precoder
from csistore.tucker.validation.codebooks import panels_for, with_codebooks
from csistore.tucker.validation.draws import InstantKind, InstantSampler, instant_kinds
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.uses import NEIGHBOURS, VARIANTS, Use

# What trials are for, and about how many streams of each use count in them:
# - `analysis`: the sensitivity analysis, which must also see every user several times;
# - `search` and `check`: a mean with its standard error;
# - `estimate`: a rough figure of a use outside the scope.
Purpose: TypeAlias = Literal["analysis", "search", "check", "estimate"]
_STREAMS: dict[Purpose, int] = {"analysis": 4096, "search": 8192, "check": 8192, "estimate": 1024}

_LIGHT_CELLS = 0.1, 0.5  # the share of the cells that are on under light load
_LIGHT_BACK_OFF_DB = 20
_MEAN_RANK = 0.75  # about what share of its streams a user sends, where that is random
_MOVED = 0.2  # the share of the users that are handed over
_PRECODERS: tuple[Precoder, ...] = "rzf", "rzf_antennas", "conjugate"
_DFT_BEAMS, _TYPE1 = VARIANTS["codebook"]

_ORIGIN_SHARE = 0.25  # at t = 0 and f = 0 only the schedule varies, so fewer trials will do
_FEWEST_TRIALS = 16  # of a use, for a standard error to mean something
_FEWEST_IN_CASE = 4
_MOST_TRIALS, _MOST_FULL_LOADS = 4096, 1024
_MANY_STREAMS = 4096  # of all users together; past that, only a sample of the users is measured
_MOST_SLOT_ENTRIES = 1 << 17  # trials times connections, where few users are on in each trial


class Case(NamedTuple):
    """Trials of one variant of a use. The promise holds in each `group` of a use on its own."""

    use: Use
    variant: str
    slot: Slot
    kind: InstantKind
    everyone_on: bool = False  # set only in `multi_user`: all users are on, not half of them
    one_channel: bool = False  # all its trials, or those of each snapshot, are on one channel
    samples_users: bool = False  # all its trials count the same sample of the users
    # (connection,), in a sample of a network: for how many users each one sends. Its power, and so
    # its SINR, is that many times theirs.
    stands_for: Array | None = None

    @property
    def group(self) -> tuple[InstantKind, bool]:
        """Its kind of instant, and its load."""
        return self.kind, self.everyone_on

    @property
    def is_exhaustive(self) -> bool:
        """Whether it is the only trial that there is: everyone on, on the one channel."""
        return self.one_channel and len(self.slot.instants) == 1 and self.everyone_on


def draw_cases(
    source: Network,
    geometry: Geometry,
    conditions: Conditions,
    uses: Sequence[Use],
    seed: int,
    purpose: Purpose,
    runner: Runner,
    segments: Sequence[int] | None = None,
    stands_for: Array | None = None,
) -> list[Case]:
    """Trials of the uses at each kind of instant that the network has, the first kind first.

    Args:
        segments: Those of a time series to draw from, if not all.
        stands_for: (user,), if `source` is a sample of a network: as in `Case`.
    """
    cases, kinds = list[Case](), instant_kinds(source, geometry)
    for number, kind in enumerate(kinds):
        # Random phases and real instants divide a use's streams between them.
        share = _ORIGIN_SHARE if kind == "origin" else 1 / len(set(kinds) - {"origin"})
        rng = np.random.default_rng(seed + (number << 24))
        instants = InstantSampler(source, geometry, kind, rng, segments)
        trials = _Trials(source, geometry, conditions, instants, rng, purpose, share, stands_for)
        # Anyone can repeat a report's `sinr_error` from its seed: see `SinrError`.
        cases += trials.of(uses, full_load_seed=seed if purpose == "check" else None)
    numbers = [number for number, case in enumerate(cases) if case.use == "codebook"]
    is_type1 = [cases[number].variant == _TYPE1 for number in numbers]
    rng = np.random.default_rng(seed + (len(kinds) << 24))
    slots = with_codebooks(source, [cases[x].slot for x in numbers], is_type1, rng, runner)
    for number, slot in zip(numbers, slots, strict=True):
        cases[number] = cases[number]._replace(slot=slot)
    return cases


def scheduled_entries(users: int, cells: int, streams: int) -> int:
    """About how many (trial, connection, stream) a check of `one_per_cell` has."""
    trials = min(_STREAMS["check"] // (cells * streams), _MOST_TRIALS)
    return trials * min(users, cells * _trials_in_slot(users, cells)) * streams


def _trials_in_slot(users: int, cells: int) -> int:
    """How many trials share a slot, if each has one user of each cell."""
    return max(_MOST_SLOT_ENTRIES // users, int((_MOST_SLOT_ENTRIES / cells) ** 0.5), 1)


class _Trials:
    """Draws the cases at one kind of instant, which has this `share` of each use's trials."""

    def __init__(
        self,
        source: Network,
        geometry: Geometry,
        conditions: Conditions,
        instants: InstantSampler,
        rng: np.random.Generator,
        purpose: Purpose,
        share: float,
        stands_for: Array | None,
    ) -> None:
        self._source, self._closest, self._conditions = source, geometry.closest, conditions
        self._instants, self._kind, self._rng = instants, instants.kind, rng
        self._purpose, self._share, self._stands_for = purpose, share, stands_for
        self._users = source.shape.users
        self._cells = [np.flatnonzero(source.serving == k) for k in np.unique(source.serving)]
        self._streams = int(share * _STREAMS[purpose])
        self._fewest, self._fewest_in_case = int(share * _FEWEST_TRIALS), _FEWEST_IN_CASE
        if self._users * conditions.streams > _MANY_STREAMS:  # each trial is a good mean already
            if purpose == "estimate":
                self._fewest = self._fewest_in_case = 1
            elif purpose != "analysis":
                self._fewest //= 2

    def of(self, uses: Sequence[Use], full_load_seed: int | None) -> list[Case]:
        """The cases of these uses. Those of `codebook` have yet to get their precoders."""
        draw: dict[Use, Callable[[], Iterator[Case]]] = {
            "full_load": lambda: self._full_load(full_load_seed),
            "one_per_cell": self._one_per_cell,
            "light_load": self._light_load,
            "multi_user": self._multi_user,
            "codebook": self._codebook,
            "handover": self._handover,
            "uplink": self._uplink,
        }
        one_channel = self._kind == "origin" or self._instants.is_one_channel
        return [case._replace(one_channel=one_channel) for use in uses for case in draw[use]()]

    def _full_load(self, seed: int | None) -> Iterator[Case]:
        case = self._with_many_on("full_load", self._everyone(cases=1))
        slot = replace(case.slot, interference=self._conditions.interference)
        if self._conditions.interference != "all":  # a user then does not feel the others' number
            power = np.full(slot.power.shape, float(self._conditions.stream_power))
            case, slot = case._replace(stands_for=None), replace(slot, power=power)
        if seed is not None and self._kind == "random":
            instants = self._instants.fresh(len(slot.instants), seed)
            slot = replace(slot, instants=instants, listeners=None)
            case = case._replace(samples_users=False)
        yield case._replace(slot=slot)

    def _one_per_cell(self) -> Iterator[Case]:
        for stale in False, True:
            users = self._one_of_each_cell(_MEAN_RANK, cases=2)
            for case in self._with_few_on("one_per_cell", users, np.ones(users.shape)):
                yield self._at_random_ranks(case, stale)

    def _light_load(self) -> Iterator[Case]:
        cells = len(self._cells)
        share_on = max(sum(_LIGHT_CELLS) / 2, 2 / cells)
        for stale in False, True:
            users = self._one_of_each_cell(_MEAN_RANK * share_on, cases=2)
            counts = np.rint(cells * self._rng.uniform(*_LIGHT_CELLS, len(users))).clip(2)
            levels = 10 ** self._rng.uniform(-_LIGHT_BACK_OFF_DB / 10, 0, users.shape)
            levels *= self._random_subsets(len(users), cells, counts)
            for case in self._with_few_on("light_load", users, levels):
                yield self._at_random_ranks(case, stale)

    def _multi_user(self) -> Iterator[Case]:
        def through(precoder: Precoder, on: Array) -> Case:
            case = self._with_many_on("multi_user", on)
            return case._replace(variant=precoder, slot=replace(case.slot, precoder=precoder))

        half = -(-self._users // 2)
        trials = self._trial_count(half, cases=len(_PRECODERS))
        for precoder in _PRECODERS:
            yield through(precoder, self._with_closest(trials, half))
        # Everyone at once, as in a query that names a precoder and no users.
        any_close = (self._closest != np.arange(self._users)).any()
        if self._kind == "origin" or (self._kind == "spread" and any_close):
            for precoder in _PRECODERS:
                yield through(precoder, self._everyone(len(_PRECODERS)))._replace(everyone_on=True)

    def _codebook(self) -> Iterator[Case]:
        shares_sent = {_DFT_BEAMS: 1.0}  # of a user's streams
        if panels_for(self._source.shape.tx):
            shares_sent[_TYPE1] = _MEAN_RANK
        for variant, share in shares_sent.items():
            users = self._one_of_each_cell(share, cases=len(shares_sent))
            for case in self._with_few_on("codebook", users, np.ones(users.shape)):
                yield case._replace(variant=variant)

    def _handover(self) -> Iterator[Case]:
        """Each user has a connection to its own station, and then one to each neighbour."""
        others = neighbours(self._source.energies, self._source.serving)  # (user, neighbour)
        if not others.size:
            return
        moved = max(1, round(_MOVED * self._users))
        trials = self._trial_count(2 * moved, cases=1)  # fewer, since everyone must be precoded
        choices = self._rng.integers(others.shape[1], size=(trials, self._users))
        choices = self._random_subsets(trials, self._users, moved) * (1 + choices)
        on = np.hstack([choices == choice for choice in range(1 + others.shape[1])])
        case = self._with_many_on("handover", on, np.concatenate([self._source.serving, *others.T]))
        listeners = np.arange(on.shape[1]) >= self._users  # only those who were moved count
        if case.slot.listeners is not None:
            listeners &= case.slot.listeners
        yield case._replace(slot=replace(case.slot, listeners=listeners))

    def _uplink(self) -> Iterator[Case]:
        of_one, of_all = VARIANTS["uplink"]
        users = self._one_of_each_cell(1, cases=2)
        for case in self._with_few_on("uplink", users, np.ones(users.shape)):
            yield case._replace(variant=of_one, slot=replace(case.slot, direction="uplink"))
        case = self._with_many_on("uplink", self._everyone(cases=2))
        yield case._replace(variant=of_all, slot=replace(case.slot, direction="uplink"))

    def _with_few_on(self, use: Use, users: Array, levels: Array) -> Iterator[Case]:
        """Trials of these `users` at `levels` of the power, both (trial, cell).

        A slot has an entry for each of its users in each of its trials. So where there are many of
        both, the trials are cut into several slots, each of only the users that it schedules.
        """
        trials, cells = users.shape
        step = _trials_in_slot(self._users, cells)
        for run in np.array_split(np.arange(trials), -(-trials // step)):
            scheduled, connections = np.unique(users[run], return_inverse=True)
            by_connection = np.zeros((len(run), len(scheduled)))
            np.put_along_axis(by_connection, connections.reshape(-1, cells), levels[run], axis=1)
            slot = self._slot(scheduled, self._source.serving[scheduled], by_connection)
            yield Case(use, use, slot, self._kind)

    def _with_many_on(self, use: Use, on: Array, stations: Array | None = None) -> Case:
        """Trials that are `on` (trial, connection), with the users over and over as connections."""
        users = np.arange(on.shape[1]) % self._users
        stations = self._source.serving if stations is None else stations
        stands_for = None if self._stands_for is None else self._stands_for[users]
        slot = self._slot(users, stations, on if stands_for is None else on * stands_for)
        if (measured := self._measured_users()) is not None:
            slot = replace(slot, listeners=measured[users])
        samples_users = measured is not None or stands_for is not None
        return Case(use, use, slot, self._kind, samples_users=samples_users, stands_for=stands_for)

    def _measured_users(self) -> Array | None:
        """A fair sample of the users whose SINR is wanted, as bool (user,), or None for all."""
        if self._purpose == "analysis":
            return None
        has_link = self._source.energies.any(1)
        chances = np.ones(self._users) if self._stands_for is None else self._stands_for
        chances = has_link * chances / chances.max()
        chances *= min(1, _MANY_STREAMS / max(chances.sum() * self._conditions.streams, 1))
        return None if (chances == has_link).all() else self._rng.random(self._users) < chances

    def _slot(self, users: Array, stations: Array, levels: Array) -> Slot:
        """All streams through SVD precoders, at `levels` (trial, connection) of the power."""
        conditions = self._conditions
        power = float(conditions.stream_power) * levels[..., None]
        return Slot(
            self._instants.fresh(len(levels)),
            users,
            stations,
            power=np.broadcast_to(power, (*levels.shape, conditions.streams)),
            noise=np.full(len(users), float(conditions.noise_power)),
        )

    def _at_random_ranks(self, case: Case, stale: bool) -> Case:
        """With from one to all streams for each user, and precoded on fresh or `stale` CSI."""
        slot, streams = case.slot, self._conditions.streams
        last_streams = self._rng.integers(streams, size=(*slot.power.shape[:2], 1))
        power = slot.power * (np.arange(streams) <= last_streams)
        csi = self._instants.stale(slot.instants) if stale else None
        return case._replace(slot=replace(slot, power=power, csi=csi))

    def _trial_count(self, counted: float, cases: int, users: int | None = None) -> int:
        """How many trials each of a use's `cases` needs, if so many users are `counted` in one.

        The analysis wants to see each of `users`, by default all, half as often as `_fewest`.
        """
        trials = min(self._streams / self._conditions.streams / counted, self._share * _MOST_TRIALS)
        if self._purpose == "analysis":
            trials = max(trials, self._fewest / 2 * (users or self._users) / counted)
        return max(int(trials) // cases, self._fewest // cases, self._fewest_in_case)

    def _everyone(self, cases: int) -> Array:
        """bool (trial, user): everyone in every trial, for one of a use's `cases`."""
        if self._instants.is_one_channel:
            return np.ones((1, self._users), bool)  # there is only one such trial
        trials = self._streams // (self._users * self._conditions.streams)
        trials = int(np.clip(trials, self._fewest, self._share * _MOST_FULL_LOADS))
        return np.ones((max(trials // cases, min(self._fewest, 2)), self._users), bool)

    def _one_of_each_cell(self, share: float, cases: int) -> Array:
        """(trial, cell): users take turns, in random order. This `share` of them will count."""
        cells = len(self._cells)
        # Even those of the largest cell are to be seen, half as often as the mean user.
        users = max(self._users, cells * max(map(len, self._cells)) // 2)
        trials = self._trial_count(share * cells, cases, users)
        turns = (np.resize(self._rng.permutation(cell), trials) for cell in self._cells)
        return np.stack([self._rng.permutation(each) for each in turns], axis=1)

    def _with_closest(self, trials: int, count: int) -> Array:
        """bool (trial, user): random users, each with its closest, until `count` or so are on.

        Under random phases nobody is close to anybody, so each user comes alone.
        """
        if self._kind == "random":
            return self._random_subsets(trials, self._users, count)
        drawn = self._rng.random((self._users, trials))
        places = drawn.copy()  # in the order in which users are scheduled
        np.minimum.at(places, self._closest, drawn)
        return np.ascontiguousarray((places <= np.sort(places, 0)[count - 1]).T)

    def _random_subsets(self, trials: int, among: int, counts: Array | int) -> Array:
        """bool (trial, among): `counts` of them at random in each trial."""
        ranks = self._rng.permuted(np.tile(np.arange(among), (trials, 1)), axis=1)
        return np.asarray(ranks < np.reshape(counts, (-1, 1)))


def neighbours(energies: Array, serving: Array) -> Array:
    """The strongest stations of each user other than its own, as (user, neighbour)."""
    others = np.where(np.arange(energies.shape[1]) == serving[:, None], -1, energies)
    return np.argsort(-others, kind="stable")[:, : min(NEIGHBOURS, energies.shape[1] - 1)]
