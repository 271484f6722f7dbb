"""Fitting a job into the worker's memory budget."""

from typing import NamedTuple

from csistore.errors import TooLargeError
from csistore.sinr.kernel import caching
from csistore.store.source import Source
from csistore.tucker import Request
from csistore.tucker.rate_control.user_sample import FOR_ANALYSIS
from csistore.tucker.validation.in_memory import NETWORK_BLOCKS, decoded_bytes
from csistore.tucker.validation.trials import scheduled_entries
from csistore.tucker.validation.uses import variants

_INTERPRETER = 130 << 20  # with NumPy, SciPy, Zarr and a shard's buffers
_KERNEL = 45 << 20  # in each process that has loaded it
_COMPILER = 175 << 20  # at its peak
_LLVM = 90 << 20  # library pages, which processes share and the system can take back
_BLOCKS_HELD = 6  # a task's inputs, temporaries and results; and as many in the coordinator
_BLOCK_RANGE = 2 << 20, 64 << 20

# What grows with the users.
_LINK_BYTES = 160  # energies, shares, bounds, errors and ranks, and their temporaries
_PROFILES_HELD = 5  # float32 (user, station, rx + tx)
_TRIAL_BYTES = 1200  # for each stream of full load: powers and SINR in all trials of a check
_SCHEDULE_BYTES = 170  # the same for each of `scheduled_entries`, in all uses with few users on
_STREAM_TABLES_HELD = 10  # complex64 (stream, rx + tx), at one instant of RZF with everyone on


class Allowance(NamedTuple):
    workers: int
    block_bytes: int


def most_processes(budget: int, cores: int) -> int:
    """How many processes the budget has room for in the smallest of jobs. That may be none."""
    each = _INTERPRETER + _BLOCKS_HELD * _BLOCK_RANGE[0]
    return max(0, min(cores, budget // each - 1))  # the coordinator is as large


def kernel_bytes(workers: int) -> int:
    """What SINR adds to so many processes. The coordinator computes none."""
    if caching.folder() is None:  # each compiles for itself
        return _LLVM + workers * _COMPILER
    return _LLVM + max(workers * _KERNEL, 0 if caching.is_filled() else _COMPILER)


def allowance(
    budget: int, cores: int, source: Source, request: Request, with_kernel: bool
) -> Allowance:
    """As many processes as the budget has room for, and then blocks as large as it allows.

    Blocks go past their usual range only if each process can then hold the whole network.

    The kernel alone refuses no job: a single process holds it in the part of `_INTERPRETER`
    that is library pages or to spare.
    """
    coordinator, process = _fixed_bytes(source, request)
    smallest, largest = _BLOCK_RANGE
    to_hold_network = -(-decoded_bytes(source) // NETWORK_BLOCKS)
    for workers in range(cores, 0, -1):
        held = coordinator + workers * process + (kernel_bytes(workers) if with_kernel else 0)
        block = (budget - held) // (_BLOCKS_HELD * (workers + 1))
        if largest < to_hold_network <= block and request.conditions:
            return Allowance(workers, to_hold_network)
        if block >= smallest:
            return Allowance(workers, min(block, largest))
    needed = coordinator + process + 2 * _BLOCKS_HELD * smallest
    if needed <= budget:
        return Allowance(1, smallest)
    raise TooLargeError(
        f"This job needs about {needed >> 20} MiB, and CSISTORE_WORKER_MEMORY_BYTES allows "
        f"{budget >> 20} MiB. Raise that setting. In a container, raise its memory limit."
    )


def _fixed_bytes(source: Source, request: Request) -> tuple[int, int]:
    """What the coordinator, and each computing process, hold however small the blocks are."""
    users, stations, rx, tx, paths = source.shape
    link, snapshots = source.largest_link, len(source.sampling.span(0))
    dense = 8 * rx * tx * paths  # serving links, and the paper's cores, are written out
    if source.sampling.is_sampled:  # and so is a whole segment, in several forms
        dense, paths = 3 * dense * snapshots, min(paths, rx * tx * snapshots)
    bases = 32 * (users * rx**2 + stations * tx**2)
    coordinator = _INTERPRETER + 2 * bases + _LINK_BYTES * users * stations
    process = _INTERPRETER + 5 * link + 2 * dense + 64 * (paths**2 + rx**2 + tx**2) + bases // 2

    if not request.ranks:  # spectra and weights; a task has those of its station
        profile = 4 * (rx + tx)
        coordinator += _PROFILES_HELD * profile * users * stations
        process += _PROFILES_HELD * profile * users // 2
    if conditions := request.conditions:
        streams = users * conditions.streams
        coordinator += _TRIAL_BYTES * streams
        if "one_per_cell" in request.uses:
            coordinator += _SCHEDULE_BYTES * scheduled_entries(users, stations, conditions.streams)
        process += _STREAM_TABLES_HELD * 8 * (rx + tx) * streams
        if request.max_sinr_error:  # the costs, of at most so many users
            thinned_to = FOR_ANALYSIS.of_one_cell(tx, conditions.streams, stations)
            analysed = min(users, 4 * thinned_to * stations)
            costs = 4 * len(variants(request.uses)) * analysed * stations * (rx + tx)
            coordinator += 2 * costs
    return coordinator, process
