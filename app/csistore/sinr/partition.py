"""How the work of SINR is cut into tasks of bounded memory, and shared among a runner's workers.

Nothing is computed here. Each `over_...` function is given a step of `engine`, runs it on parts of
the work, and joins the results:

| function | cuts by | because |
| --- | --- | --- |
| `over_instants` | segments of a time series, and runs of instants | instants are independent |
| `over_cells` | stations | a precoder depends on its own cell alone |
| `over_receivers` | users, or stations in the uplink | an equaliser needs only its own links |
| `over_allocations` | the allocations that are received | likewise |

A query's workers are threads. A compression's are processes, to which each task is pickled, so a
task is given no more than it needs.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from csistore.channel.instants import runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import CachedLinks, Network
from csistore.channel.runner import Runner
from csistore.channel.samples.sampling import RESPONSE_RANK
from csistore.channel.samples.segments import Segmented
from csistore.sinr.link_batches import is_one_batch
from csistore.sinr.signals import Transmission
from csistore.sinr.slot import Slot
from csistore.sinr.streams import StreamIndex

SinrOfSlot: TypeAlias = Callable[[Network, Slot, Runner], Array]
Transmit: TypeAlias = Callable[[Network, Network, StreamIndex], Transmission]
Receive: TypeAlias = Callable[
    [Network, Sequence[StreamIndex], Sequence[Transmission], Array], list[Array]
]

_WORTH_THREADS = 64 << 20  # bytes of decoded links, times instants; less is fastest in one thread
_LONG_RUN = 128  # instants of one user: enough to fill the kernel's lanes many times
_GROUP_BLOCKS = 2  # the stream tables of a group may take this many times `runner.block_bytes`


class SlotPart(NamedTuple):
    """Consecutive instants of one slot, all in one snapshot."""

    slot_number: int
    instants: Array  # (instant,): their positions in the slot
    streams: StreamIndex


class SlotGroup(NamedTuple):
    """Parts of slots that go over the links together. All are of one direction and one segment."""

    network: Network  # the segment in which they are sent
    csi_network: Network  # the segment in which their CSI was measured
    parts: list[SlotPart]

    @property
    def indexes(self) -> list[StreamIndex]:
        """The streams of each part."""
        return [part.streams for part in self.parts]


class CellTask(NamedTuple):
    """Some cells of a `SlotGroup`."""

    network: Network  # has at least the links of these cells
    connections: list[Array]  # for each part of the group, its connections in these cells
    slots: list[Slot]  # each part, with only those connections


def over_instants(compute: SinrOfSlot, network: Network, slot: Slot, runner: Runner) -> Array:
    """One slot's SINR as (instant, connection, stream), a segment of a time series at a time."""
    if network.sampling.segments == 1:
        return _in_one_segment(compute, network.segment(0), slot, runner)
    answers, length = [], network.sampling.segment_length
    for run in runs_of(slot.instants.snapshots // length, slot.measured.snapshots // length):
        part = slot.during(run)
        # Fetched here and not in a task, since a cache may decode them on the runner's own threads.
        numbers = {instants.place[0] for instants in (part.instants, part.measured)}
        segments = {number: network.segment(number) for number in numbers}
        fetched = Segmented(network, segments.__getitem__)
        answers.append(_in_one_segment(compute, fetched, part, runner))
    return np.concatenate(answers)


def _in_one_segment(compute: SinrOfSlot, network: Network, slot: Slot, runner: Runner) -> Array:
    """Threads share a slot by instants if each gets long runs, and else by cells and receivers."""
    count, (segment, _) = len(slot.instants), slot.instants.place
    decoded_bytes = network.segment(segment).resident_bytes
    if not (decoded_bytes and runner.executor):
        return compute(network, slot, runner)
    one_thread = Runner(block_bytes=runner.block_bytes)
    if decoded_bytes * count < _WORTH_THREADS:
        return compute(network, slot, one_thread)
    instants_per_user = int(np.count_nonzero(slot.on)) // max(int(slot.on.any(0).sum()), 1)
    runs_per_worker = instants_per_user // (_LONG_RUN * runner.workers)
    if not runs_per_worker:
        return compute(network, slot, runner)
    runs = np.array_split(np.arange(count), runs_per_worker * runner.workers)
    tasks = (partial(compute, network, slot.during(run), one_thread) for run in runs)
    return np.concatenate(list(runner.run(tasks, len(runs))))


class _Cut(NamedTuple):
    """A `SlotPart` before its streams are numbered. The first four fields give the order."""

    uplink: bool
    segment: int
    csi_segment: int
    snapshot: int
    slot_number: int
    instants: Array
    nbytes: int


def slot_groups(network: Network, slots: Sequence[Slot], runner: Runner) -> Iterator[SlotGroup]:
    """All instants of the slots, in groups whose stream tables fit in memory together."""
    budget, cuts = _GROUP_BLOCKS * runner.block_bytes, list[_Cut]()
    for number, slot in enumerate(slots):
        nbytes = _bytes_of_each_instant(network, slot)
        budgets_used = (nbytes.cumsum() - 1) // budget
        for run in runs_of(budgets_used, slot.instants.snapshots, slot.measured.snapshots):
            segment, snapshot = slot.instants.take(run).place
            csi_segment, _ = slot.measured.take(run).place
            size = int(nbytes[run].sum())
            cuts.append(_Cut(slot.uplink, segment, csi_segment, snapshot, number, run, size))

    cuts.sort(key=lambda cut: (cut.uplink, cut.segment, cut.csi_segment, cut.snapshot))
    for (_, segment, csi_segment), alike in groupby(
        cuts, lambda cut: (cut.uplink, cut.segment, cut.csi_segment)
    ):
        sent_in = network.segment(segment)
        measured_in = sent_in if csi_segment == segment else network.segment(csi_segment)
        parts, total = list[SlotPart](), 0
        for cut in alike:
            if parts and total + cut.nbytes > budget:
                yield SlotGroup(sent_in, measured_in, parts)
                parts, total = [], 0
            streams = StreamIndex(slots[cut.slot_number].during(cut.instants))
            parts.append(SlotPart(cut.slot_number, cut.instants, streams))
            total += cut.nbytes
        yield SlotGroup(sent_in, measured_in, parts)


def _bytes_of_each_instant(network: Network, slot: Slot) -> Array:
    """About how much memory each instant of the slot takes while it is worked on: (instant,)."""
    (rx, tx), (instants, connections, streams) = network.ranks, slot.power.shape
    sent = slot.sent.reshape(instants, -1).sum(1)
    stream_tables = 8 * sent * (rx + tx * (2 if slot.uplink else 1))
    stream_numbers = 24 * connections * streams
    # One link's path coefficients, or in a frequency response one row of its path basis.
    paths = network.shape.paths
    coefficients = 32 * (min(paths, RESPONSE_RANK) if network.sampling.is_response else paths)
    return np.asarray(stream_tables + stream_numbers + coefficients + 2 * rx * tx)


def over_cells(transmit: Transmit, group: SlotGroup, runner: Runner) -> list[Transmission]:
    """The transmission of each part of the group, worked out a few cells at a time."""
    network, indexes = group.network, group.indexes
    if network.resident_bytes and runner.executor is None:
        return [transmit(network, group.csi_network, streams) for streams in indexes]

    ranks = indexes[0].slot.ends(*network.ranks)
    joined = [
        Transmission(streams.empty_table(ranks.transmitter), streams.empty_table(ranks.receiver))
        for streams in indexes
    ]
    csi_network = None if group.csi_network is network else group.csi_network
    cells = cell_tasks(group, runner)
    tasks = (
        partial(_transmit_each, transmit, task.network, csi_network, task.slots, runner.block_bytes)
        for task in cells
    )
    for task, found in zip(cells, runner.run(tasks, len(cells)), strict=True):
        for streams, own, whole, part in zip(indexes, task.connections, joined, found, strict=True):
            numbers = streams.numbers_of(own)
            whole.precoders[numbers] = part.precoders[:-1]  # without the row of padding
            whole.signals[numbers] = part.signals[:-1]
    return joined


def _transmit_each(
    transmit: Transmit,
    network: Network,
    csi_network: Network | None,
    slots: Sequence[Slot],
    cache_bytes: int,
) -> list[Transmission]:
    links = serving_links_of(network, slots, cache_bytes)
    return [transmit(links, csi_network or links, StreamIndex(slot)) for slot in slots]


def serving_links_of(network: Network, slots: Sequence[Slot], cache_bytes: int) -> Network:
    """A network for many passes over these slots' serving links, which keeps them if they fit."""
    if network.resident_bytes:
        return network
    users = np.concatenate([slot.users[slot.on.any(0)] for slot in slots])
    stations = np.concatenate([slot.stations[slot.on.any(0)] for slot in slots])
    return CachedLinks(network, users, stations, cache_bytes)


def cell_tasks(group: SlotGroup, runner: Runner) -> list[CellTask]:
    """The group's cells as tasks: a few large ones if the links are in memory, or one a station."""
    network, indexes = group.network, group.indexes
    stations = np.unique([station for streams in indexes for station in streams.cells])
    tasks = []
    for own in _thread_shares(stations, runner) if network.resident_bytes else stations[:, None]:
        connections = [np.flatnonzero(np.isin(streams.slot.stations, own)) for streams in indexes]
        slots = [streams.slot.only(x) for streams, x in zip(indexes, connections, strict=True)]
        links = network if network.resident_bytes else network.for_station(int(own[0]))
        tasks.append(CellTask(links, connections, slots))
    return tasks


def over_receivers(
    receive: Receive, group: SlotGroup, transmissions: Sequence[Transmission], runner: Runner
) -> list[Array]:
    """A stream table of SINR for each part of the group, worked out a few receivers at a time."""
    indexes, blocks = group.indexes, receiver_blocks(group, runner)
    step = partial(receive, group.network, indexes, transmissions)
    tasks = (partial(_nonzero_entries, step, block) for block in blocks)
    tables = [np.zeros(streams.count + 1) for streams in indexes]
    for found in runner.run(tasks, len(blocks)):
        for table, (numbers, values) in zip(tables, found, strict=True):
            table[numbers] = values
    return tables


def _nonzero_entries(
    step: Callable[[Array], list[Array]], receivers: Array
) -> list[tuple[Array, Array]]:
    """The rows and values of the step's tables that are not 0, which is less to send back."""
    return [(numbers := np.flatnonzero(table), table[numbers]) for table in step(receivers)]


def receiver_blocks(group: SlotGroup, runner: Runner, all_rows: bool = False) -> list[Array]:
    """The receivers whose SINR is wanted, in ascending blocks whose interference fits in memory.

    With `all_rows`, a task keeps every stream at every receiver of its block at once. Otherwise it
    takes the cheaper ways of `engine.receive`: covariances, and small spans of rows.
    """
    network, indexes = group.network, group.indexes
    ends = indexes[0].slot.ends
    rank = ends(*network.ranks).receiver
    nbytes = np.zeros(ends(network.shape.users, network.shape.stations).receiver, np.int64)
    for streams in indexes:
        slot = streams.slot
        if not all_rows and streams.has_many_streams(network.ranks[1]):
            row_bytes = 64 * max(rank, 1) * (rank + slot.power.shape[2])
        else:
            row_bytes = 8 * max((streams.interfering_columns.shape[1] + 1) * rank, 1)
        wanted = slot.on if slot.listeners is None else slot.on & slot.listeners
        np.add.at(nbytes, slot.receivers, row_bytes * wanted.sum(0))
    receivers = np.flatnonzero(nbytes)
    if not len(receivers):
        return []
    if not all_rows and is_one_batch(network, [streams.slot.instants for streams in indexes]):
        return _thread_shares(receivers, runner)  # each task then goes through small spans
    nbytes = nbytes[receivers]
    count = runner.block_count(len(receivers), int(nbytes.sum()) // len(receivers))
    block_of = (nbytes.cumsum() - nbytes) * count // nbytes.sum()
    return np.split(receivers, np.flatnonzero(np.diff(block_of)) + 1)


def over_allocations(compute: Callable[[Array], None], numbers: Array, runner: Runner) -> None:
    """Call `compute` on consecutive shares of these allocations, in threads of this process."""
    shares = _thread_shares(numbers, runner)
    list(runner.run((partial(compute, share) for share in shares), len(shares)))


def link_shares(network: Network, links: Array, instants: int, runner: Runner) -> list[Array]:
    """Cut link numbers, laid out as (station, user), into a flat array for each task.

    Links that must be read make a task for each station, and decoded ones a few in all.
    """
    if not network.resident_bytes:
        return list(links)
    share = links.size / (network.shape.users * network.shape.stations)
    expansion = network.shape.rx * network.shape.tx * 8 * links.size
    if (share * network.resident_bytes + expansion) * instants < _WORTH_THREADS // 16:
        return [links.ravel()]
    return _thread_shares(links.ravel(), runner)


def _thread_shares(items: Array, runner: Runner) -> list[Array]:
    """Two shares for each thread. The later ones are smaller, so that all threads end together."""
    if runner.executor is None:
        return [items] if len(items) else []
    early, late = np.split(items, [len(items) * 3 // 4])
    shares = *np.array_split(early, runner.workers), *np.array_split(late, runner.workers)
    return [share for share in shares if len(share)]
