"""A network's paths at chosen times, in the layout of Sionna's channel impulse responses."""

from functools import partial
from typing import NamedTuple

import numpy as np

from csistore.channel.blocks import span_indices
from csistore.channel.instants import Grid, Instants, phasors
from csistore.channel.linalg import Array
from csistore.channel.network import Bases, Network
from csistore.channel.runner import Runner
from csistore.channel.samples.sampling import Sampling
from csistore.errors import InvalidInputError
from csistore.sinr.kernel.records import CoordinateRecord, address
from csistore.sinr.link_batches import LinkBatch
from csistore.sinr.link_table import LinkTable, Records
from csistore.sinr.reconstruction import form_channels, snapshot_runs
from csistore.wording import in_full


class ImpulseResponses(NamedTuple):
    """The channel at the offset f from the carrier is the sum over paths of a exp(-2 pi j f tau).

    A path that is empty at all of the times has the delay 0 and the Doppler 0.
    """

    a: Array  # complex64 (1, user, rx, station, tx, path, time)
    tau: Array  # float64 (1, user, station, path) in seconds
    dopplers: Array  # like `tau`, in hertz, or 0; in a series, of the path's first snapshot


def impulse_responses(
    network: Network, users: Array, stations: Array, grid: Grid, runner: Runner | None = None
) -> ImpulseResponses:
    """The paths of these links at the times of `grid`, which has the frequency 0 alone.

    A `runner` must share this process's memory.
    """
    check_paths(network.sampling)
    runner, (_, _, rx, tx, paths) = runner or Runner(), network.shape
    instants = network.sampling.locate(grid)
    a = np.zeros((len(users), rx, len(stations), tx, paths, len(grid)), np.complex64)
    tau = np.full((len(users), len(stations), paths), np.nan)  # NaN until a path is seen
    dopplers = np.full(tau.shape, np.nan)

    def fill(segment: Network, runs: list[Array], column: int, station: int) -> None:
        for block in segment.blocks(station, np.unique(users)):
            table = LinkTable(block, segment, with_taps=False)
            rows = np.flatnonzero(np.isin(users, block.users))
            for run in runs:
                found = _paths_of(table, users[rows], segment.bases, instants.take(run), (rx, tx))
                row = rows[found.links]
                for time, turning in zip(run.tolist(), found.turning, strict=True):
                    a[row, :, column, :, found.paths, time] = found.slices * turning[:, None, None]
                _note_delays(tau[:, column], row, found, users, station)
                is_first = np.isnan(dopplers[row, column, found.paths])
                dopplers[row[is_first], column, found.paths[is_first]] = found.dopplers[is_first]

    for number, runs in snapshot_runs(network, instants).items() if a.size else ():
        task = partial(fill, network.segment(number), runs)
        list(runner.run((partial(task, *x) for x in enumerate(stations.tolist())), len(stations)))
    return ImpulseResponses(a[None], np.nan_to_num(tau)[None], np.nan_to_num(dopplers)[None])


class _Paths(NamedTuple):
    """The paths of some links that are not empty in one snapshot, one link's after another's."""

    links: Array  # (path,): which of the links it belongs to
    paths: Array  # (path,): its number
    slices: Array  # complex64 (path, rx, tx)
    delays: Array  # (path,) in seconds; NaN if its link has none
    dopplers: Array  # (path,) in hertz; 0 if its link has none
    turning: Array  # complex64 (time, path): exp(2 pi j doppler t)


def _paths_of(
    table: LinkTable, users: Array, bases: Bases | None, times: Instants, antennas: tuple[int, int]
) -> _Paths:
    """Of the table's links to `users`, at `times`, which all lie in one snapshot."""
    block, records, (_, snapshot) = table.block, Records([table]), times.place
    rows, coordinates = block.users.searchsorted(users), times.coordinates
    assert coordinates is not None
    coordinates.check(records.missing_timing(rows))
    records.check_snapshot(snapshot)

    # To the kernel, a link's slices are the samples of a frequency response.
    counts = block.sizes.paths[rows]
    slices = np.zeros((counts.sum(), *antennas), np.complex64)
    samples = np.arange(counts.max())
    record = CoordinateRecord(snapshot, 0, 0, samples=address(samples), coefficients=0)
    batch = LinkBatch(0, rows, rows, records, record, samples)
    stations = np.full(len(rows), block.station)
    form_channels(batch, counts.cumsum() - counts, samples, slices, bases, users, stations, counts)

    def of_each_path(name: str, row_counts: Array, absent: float) -> Array:
        """From a flat array that has no row for a link, or one, or one for each snapshot."""
        is_given, values = row_counts[rows] > 0, np.full(counts.sum(), absent)
        starts = block.offsets[name][rows] + counts * snapshot * (row_counts[rows] > 1)
        spans = span_indices(starts[is_given], counts[is_given])
        values[is_given.repeat(counts)] = block.arrays[name][spans]
        return values

    is_there = slices.any((1, 2))
    dopplers = of_each_path("dopplers", block.sizes.doppler_rows, 0.0)[is_there]
    return _Paths(
        links=np.arange(len(rows)).repeat(counts)[is_there],
        paths=block.arrays["paths"][span_indices(block.offsets["paths"][rows], counts)][is_there],
        slices=slices if is_there.all() else slices[is_there],
        delays=of_each_path("delays", block.sizes.delay_rows, np.nan)[is_there],
        dopplers=dopplers,
        turning=phasors(np.asarray(coordinates.seconds)[:, None] * dopplers),
    )


def _note_delays(tau: Array, rows: Array, found: _Paths, users: Array, station: int) -> None:
    """Enter the delays in tau (user, path), where NaN is not yet known. `rows` is (path,)."""
    known = tau[rows, found.paths]
    if (is_missing := np.isnan(found.delays)).any():
        raise InvalidInputError(
            f"tau needs delays, and the link from station {station} to user "
            f"{users[rows[is_missing][0]]} has none. Upload the data set with its delays."
        )
    if (moved := np.flatnonzero(np.abs(known - found.delays) > 0)).size:
        first = moved[0]
        earlier, later = in_full(known[first], found.delays[first])
        raise InvalidInputError(
            f"The delays differ between these times, and tau has no time axis: path "
            f"{found.paths[first]} of the link from station {station} to user {users[rows[first]]} "
            f"has {earlier} s and {later} s. Ask for one snapshot at a time, or for channels."
        )
    tau[rows, found.paths] = found.delays


def check_paths(sampling: Sampling) -> None:
    """Refuse a network that has no paths, because it is a frequency response."""
    if sampling.is_response:
        raise InvalidInputError(
            f"This is {sampling.kind}, which has no paths. Ask for channels instead."
        )
