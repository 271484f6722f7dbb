"""SINR of every stream, computed on cores alone.

sinr(network, Schedule.of(network, Conditions(noise_power=2.5e-14)), grid)
slot_sinr(network, Slot.of(network, grid, noise_power=2.5e-14, precoder="rzf"))
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from csistore.channel.instants import Instants, runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.channel.radio.beams import Beams
from csistore.channel.radio.hearing import Hearing
from csistore.channel.radio.passes import all_beams, hears_in_spans, receiver_blocks, rounds
from csistore.channel.radio.schedule import Schedule
from csistore.channel.radio.slot import Slot
from csistore.channel.radio.traffic import Traffic
from csistore.channel.radio.visits import visits
from csistore.channel.runner import Runner
from csistore.channel.samples.segments import Segmented
from csistore.errors import InvalidInputError

# On decoded links, a small query is fastest in one thread. Threads share others by cells and
# receivers, unless each can have enough instants of its own to fill the kernel's lanes.
_WORTH_THREADS = 64 << 20  # bytes of links, times instants
_LONG_RUN = 128  # instants of a user


def sinr(
    network: Network,
    schedule: Schedule,
    instants: Instants,
    runner: Runner | None = None,
    listeners: Array | None = None,
) -> Array:
    """Linear SINR as (instant, user, stream), of the scheduled users or of some `listeners`."""
    slot = Slot.steady(schedule, network.sampling.locate(instants))
    if listeners is None:
        return slot_sinr(network, slot, runner)
    places = {user: place for place, user in enumerate(slot.users.tolist())}
    found = slot_sinr(network, replace(slot, listeners=np.isin(slot.users, listeners)), runner)
    return found[:, [places[user] for user in listeners.tolist()]]


def slot_sinr(network: Network, slot: Slot, runner: Runner | None = None) -> Array:
    """Linear SINR as (instant, user, stream). It is 0 for a stream that is not sent."""
    runner, length = runner or Runner(), network.sampling.segment_length
    if network.sampling.segments == 1:
        return _shared_out(network.segment(0), slot, runner)
    answers = []
    for run in runs_of(slot.instants.snapshots // length, slot.measured.snapshots // length):
        part = slot.during(run)
        # Fetched here, since a cache may decode them on the runner's own threads.
        segments = {x.place[0]: network.segment(x.place[0]) for x in (part.instants, part.measured)}
        answers.append(_shared_out(Segmented(network, segments.__getitem__), part, runner))
    return np.concatenate(answers)


def _shared_out(network: Network, slot: Slot, runner: Runner) -> Array:
    count, resident = len(slot.instants), network.segment(slot.instants.place[0]).resident_bytes
    if resident and runner.executor:
        inline = Runner(block_bytes=runner.block_bytes)
        if resident * count < _WORTH_THREADS:
            return _shared_out(network, slot, inline)
        each_user = int(slot.on.sum() // max(slot.on.any(0).sum(), 1))  # instants, on average
        if turns := each_user // (_LONG_RUN * runner.workers):
            runs = np.array_split(np.arange(count), turns * runner.workers)
            tasks = (partial(_shared_out, network, slot.during(run), inline) for run in runs)
            return np.concatenate(list(runner.run(tasks, len(runs))))
    return sinr_of_each(network, [slot], runner)[0]


def sinr_of_each(network: Network, slots: Sequence[Slot], runner: Runner) -> list[Array]:
    """`slot_sinr` of several slots, which share their passes over the links."""
    answers = [np.zeros(slot.power.shape) for slot in slots]
    for each in rounds(network, slots, runner):
        traffics, beams = each.traffics, all_beams(each, runner)
        blocks = receiver_blocks(each.network, traffics, runner)
        tasks = (partial(_listen, each.network, traffics, beams, block) for block in blocks)
        tables = [np.zeros(traffic.none + 1) for traffic in traffics]
        for found in runner.run(tasks, len(blocks)):
            for table, (numbers, values) in zip(tables, found, strict=True):
                table[numbers] = values
        for (number, run, traffic), table in zip(each.pieces, tables, strict=True):
            if not np.isfinite(table).all():
                raise InvalidInputError(
                    "A received amplitude is beyond single precision (3e38). Scale down the "
                    "channels, coefficients or codebook, and the noise with them."
                )
            answers[number][run] = table[traffic.numbers]
    return answers


def listen(network: Network, hearings: Sequence[Hearing]) -> None:
    """All rows of each at once, so that every link is read once."""
    for hearing in hearings:
        hearing.start()
    for visit in visits(network, [hearing.wanted for hearing in hearings]):
        hearings[visit.number].add(visit)


def _listen(
    network: Network, traffics: Sequence[Traffic], beams: Sequence[Beams], receivers: Array
) -> list[tuple[Array, Array]]:
    """For each traffic, the numbers of these receivers' streams and their SINR."""
    hearings = [Hearing(network, *each, receivers) for each in zip(traffics, beams, strict=True)]
    tables = [np.zeros(traffic.none + 1) for traffic in traffics]
    if hears_in_spans(network, traffics):
        for visit in visits(network, [hearing.wanted for hearing in hearings]):
            for span in (hearing := hearings[visit.number]).spans():
                hearing.start(span)
                hearing.add(visit)
                hearing.solve(tables[visit.number])
    else:
        listen(network, hearings)
        for hearing, table in zip(hearings, tables, strict=True):
            hearing.solve(table)
    return [(numbers := np.flatnonzero(table), table[numbers]) for table in tables]
