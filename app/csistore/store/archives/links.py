"""The links of an archive: their entries in the tables, and what they decode to."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from csistore.channel import Factored
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.ports import Ports
from csistore.errors import DamagedError, InvalidInputError
from csistore.formats.containers.workspace import check_expansion
from csistore.limits import Limits
from csistore.sinr.link_table import check_block
from csistore.store.archives.files import damaged_archive
from csistore.store.archives.structure import StoredArray
from csistore.store.layout import RAGGED
from csistore.store.reader import Compressed
from csistore.tucker.packing.layout import Antennas, Layout

_LARGEST_ENTRY = 1e30  # above the norm of any link that an upload accepts, and within float32
_LARGEST_TIMING = 1e100  # as in an upload
_FACTORS = "core", "right", "path_basis", "time_basis", "rx_basis", "tx_basis"


class ColumnFigures(NamedTuple):
    """What decoding shows of one station's links in one segment."""

    has_delays: bool  # every link
    has_dopplers: bool
    max_doppler: float  # in hertz, of either sign
    energies: Array | None  # (user,): the squared norms, if they were asked for


def check_tables(
    network: Compressed, arrays: Mapping[str, StoredArray], packed_bytes: int, limits: Limits
) -> Array:
    """Refuse entries that no link can have, or that reach outside the ragged arrays or the limits.

    Returns:
        The columns that have links.
    """
    users, columns, layout = network.entries()
    for fault, is_faulty in _faults(network, layout, columns):
        if is_faulty.any():
            segment, station = divmod(int(columns[is_faulty][0]), network.shape.stations)
            raise _damaged_link(users[is_faulty][0], station, segment, fault)

    own_bases = None if network.bases else Antennas(*network.shape[2:4])
    lengths = layout.lengths(own_bases)
    stored = {x.name: lengths[x.name].sum(dtype=float) * np.dtype(x.dtype).itemsize for x in RAGGED}
    check_expansion(limits, int(sum(stored.values())), packed_bytes)
    # Plane waves are meant to expand a hundredfold and more, so only their size is bounded.
    as_factors = 16 * sum(network.shape[2:4]) * layout.path_count * (layout.rx_ports > 0)
    decoded = np.maximum(layout.decoded_bytes(own_bases), as_factors).sum(dtype=float)
    limits.check("max_decoded_bytes", int(decoded), "The decoded size in bytes")

    for ragged in RAGGED:
        needed = np.bincount(columns, lengths[ragged.name]).astype(np.int64)  # in each column
        held = arrays[ragged.name].shape[1] if ragged.name in arrays else 0
        if (longest := needed.max(initial=0)) > held:
            raise damaged_archive(f"its links need {longest:,} {ragged.name}, but it has {held:,}")
        for column in np.flatnonzero(needed).tolist():
            for shard in range(-(-needed[column] // ragged.shard)):
                if (name := f"{ragged.name}/c/{column}/{shard}") not in network.files:
                    raise damaged_archive(f"{name} is missing")
    return np.unique(columns)


def _faults(network: Compressed, layout: Layout, columns: Array) -> Iterator[tuple[str, Array]]:
    """Each rule for the tables in words, with the entries (entry,) that break it.

    Earlier versions left ranks in the entry of a link that they dropped, so that is no fault.
    """
    (_, stations, rx, tx, paths), sampling = network.shape, network.sampling
    length, first_snapshots = sampling.segment_length, columns // stations * sampling.segment_length
    snapshots = np.minimum(sampling.snapshots - first_snapshots, length) * sampling.is_series
    vectors = [x.shape[2] for x in (network.bases.rx, network.bases.tx)] if network.bases else None
    most = {
        "path_count": paths,
        "path_rank": layout.path_count,
        "rx_rank": vectors[0] if vectors else rx,
        "tx_rank": vectors[1] if vectors else tx,
        "slice_rank": max(rx, tx),
        "quantised": 1,
        "snapshots": snapshots,
        "slice_count": paths * snapshots,
        "timing_rows": snapshots,
        "rx_ports": 4 * rx + 3,
        "tx_ports": 4 * tx + 3,
    }
    for name, entries in layout._asdict().items():
        yield f"has a {name} that is out of range", (entries < 0) | (entries > most[name])

    is_link = layout.slices * layout.rx_rank * layout.tx_rank > 0
    is_waves = (layout.rx_ports > 0) | (layout.tx_ports > 0)
    has_path_basis = layout.path_rank < layout.path_count
    yield "has a core but no paths", is_link & (layout.path_rank == 0)
    yield "lacks snapshots of its segment", is_link & (layout.snapshots != snapshots)
    yield "has both path factors and a path basis", (layout.slice_rank > 0) & has_path_basis
    yield "is plane waves in a sampled network", is_waves & sampling.is_sampled
    yield "is plane waves with a path basis", is_waves & has_path_basis

    # Plane waves are decoded over all antennas, and are then brought onto the bases, if any.
    ports = np.column_stack([layout.rx_ports, layout.tx_ports])
    for rx_code, tx_code in np.unique(ports[is_waves & is_link], axis=0).tolist():
        are_these = is_link & (layout.rx_ports == rx_code) & (layout.tx_ports == tx_code)
        ends = _array_of(rx_code, rx), _array_of(tx_code, tx)
        if ends[0] is None or ends[1] is None:
            yield "has a port code that does not fit its antennas", are_these
            return
        is_unfit = layout.slice_rank != _slice_rank(ends[0], ends[1])
        if network.bases:  # the waves of one column are projected together
            of_column = np.zeros(columns.max() + 1, np.int64)
            of_column[columns[are_these]] = layout.tx_rank[are_these]
            is_unfit |= layout.tx_rank != of_column[columns]
        else:
            is_unfit |= (layout.rx_rank != rx) | (layout.tx_rank != tx)
        yield "has ranks that its plane waves cannot have", are_these & is_unfit


def _array_of(code: int, antennas: int) -> Ports | None:
    """The uniform array with this port code, or None if there is none of so many antennas."""
    return next((ports for ports in Ports.all_of(antennas) if ports.code == code), None)


def _slice_rank(rx: Ports, tx: Ports) -> int:
    """That of the core which plane waves between these arrays decode to."""
    gains = np.ones((1, rx.polarisations, tx.polarisations), np.complex64)
    form = PlaneWaves(rx, tx, gains, np.zeros((1, 4), np.float32)).form()
    return form.rank if isinstance(form, Factored) else 0


def check_column(network: Compressed, column: int, with_energies: bool) -> ColumnFigures:
    """Decode the links of one column, and refuse any that the kernel could not compute on."""
    segment, station = divmod(column, network.shape.stations)
    place = f"station {station}" + f" in segment {segment}" * network.sampling.is_series
    energies = np.zeros(network.shape.users) if with_energies else None
    has_delays, has_dopplers, max_doppler = True, True, 0.0
    try:
        with np.errstate(all="ignore"):  # an overflow is found in the result
            for block in network.segment(segment).blocks(station):
                _check_values(block, segment)
                check_block(block, network)
                has_delays &= bool(block.sizes.delay_rows.all())
                has_dopplers &= bool(block.sizes.doppler_rows.all())
                max_doppler = np.abs(block.arrays["dopplers"]).max(initial=max_doppler)
                if energies is not None:
                    energies[block.users] = block.energies
    except DamagedError as error:
        raise damaged_archive(f"a link of {place} fails its checksum") from error
    except InvalidInputError as error:
        fault = f"a link of {place} has paths, owners or timing that do not fit the network"
        raise damaged_archive(fault) from error
    return ColumnFigures(has_delays, has_dopplers, float(max_doppler), energies)


def _check_values(block: LinkBlock, segment: int) -> None:
    def check(is_sound: Array, fault: str) -> None:
        if not is_sound.all():
            raise _damaged_link(block.users[~is_sound][0], block.station, segment, fault)

    # An entry of a channel is a sum of products of these, and must not overflow in float32.
    peaks = np.array([_peaks(block, name) for name in _FACTORS])  # (array, link)
    is_bounded = (peaks.prod(0) < _LARGEST_ENTRY) & (peaks < _LARGEST_ENTRY).all(0)
    check(is_bounded, "holds NaN, infinity or a value past 1e30")
    for name in "delays", "dopplers":
        check(_peaks(block, name) < _LARGEST_TIMING, f"has {name} that are NaN or past 1e100")
    is_ascending, firsts = (
        np.diff(block.arrays["paths"], prepend=0) > 0,
        block.offsets["paths"][:-1],
    )
    is_ascending[firsts] = True
    check(np.logical_and.reduceat(is_ascending, firsts), "lists a path twice")


def _peaks(block: LinkBlock, name: str) -> Array:
    """(link,): the largest real or imaginary part in each link's array, or 1 if it has none."""
    flat, offsets = block.arrays[name], block.offsets[name]
    parts, width = (flat.view(np.float32), 2) if flat.dtype.kind == "c" else (flat, 1)
    peaks, has_any = np.ones(len(block)), np.diff(offsets) > 0
    peaks[has_any] = np.maximum.reduceat(np.abs(parts), width * offsets[:-1][has_any])
    return peaks


def _damaged_link(user: int, station: int, segment: int, fault: str) -> Exception:
    within = f" in segment {segment}" * (segment > 0)
    return damaged_archive(f"the link from station {station} to user {user}{within} {fault}")
