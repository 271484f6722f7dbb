"""A block of a source as the bytes of its file. docs/format.md is the manual.

It is no Zarr shard, because blocks arrive in parallel and repeatedly while a shard allows only one
writer. It is no .npz, whose 250 bytes for each array would outweigh a small link.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from csistore.channel import Shape
from csistore.channel.blocks import DTYPES, LinkBlock, LinkSizes, span_indices, take_spans
from csistore.channel.linalg import Array
from csistore.channel.waves.blocks import Rays, SeparatedBlock
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.ports import Ports
from csistore.channel.waves.recovery import STEP_UNIT

SUFFIX = ".block"

# The arrays in each of the three parts of a file.
_INTEGERS = "links", "paths", "owners", "snapshots", "ray_groups", "ray_users", "ray_paths"
_REALS = "delays", "dopplers", "ray_delays", "ray_dopplers", "averaging"
_VALUES = "core", "right", "path_basis", "time_basis", "gains", "steps"
_NAMES = *_INTEGERS, *_REALS, *_VALUES

# The rows of `links`, between the user and whether the link has `snapshots` in place of T.
_SIZES = "paths", "slices", "rank", "path_rank", "snapshots", "delay_rows", "doppler_rows"

_HEADER = struct.Struct("<III")  # the bytes of each part; for the last, 0 unless it is deflated
_ROOM = 1.08  # of the dense size. Past it, the values are deflated too, which is slow.
_ROW_BYTES = 4  # what the catalogue holds for each link


class BlockFile(NamedTuple):
    """What a file holds.

    Attributes:
        averaging: float64 (link, 2): each link's `Averaging`, by ascending user.
    """

    links: SeparatedBlock
    averaging: Array


def encode(content: BlockFile, dense_bytes: int) -> bytes:
    """The file of links that would take `dense_bytes` as dense complex64 tensors."""
    arrays = _arrays_of_links(content.links.rest) | _arrays_of_rays(content.links)
    arrays["averaging"] = (
        _shortened(content.averaging.T) if content.averaging.any() else np.zeros(0)
    )
    lengths = [arrays[name].size for name in _NAMES]
    numbers = np.concatenate([arrays[name].ravel() for name in _INTEGERS])
    integers = _deflated(np.append(lengths, np.diff(numbers, prepend=0)).astype("<i4"))
    reals = _deflated(np.concatenate([arrays[name].ravel() for name in _REALS], dtype="<f8"))
    values: list[bytes | memoryview] = [arrays[name].view(np.uint8).data for name in _VALUES]

    size, deflated_size = sum(map(len, values)), 0
    tables = len(integers) + len(reals) + _ROW_BYTES * len(content.averaging)
    if size + tables > _ROOM * dense_bytes:
        deflated = _deflated(np.frombuffer(b"".join(values), "<u4"))
        if len(deflated) < size:
            values, deflated_size = [deflated], len(deflated)
    start = _HEADER.pack(len(integers), len(reals), deflated_size) + integers + reals
    return b"".join([start, bytes(-len(start) % 8), *values])


def decode(data: bytes, station: int, shape: Shape) -> BlockFile:
    """The content of a file. Its arrays may be views of `data`."""
    integer_bytes, real_bytes, deflated_size = _HEADER.unpack_from(data)
    body = memoryview(data)[_HEADER.size :]
    integers = _inflated(body[:integer_bytes], "<i4")
    reals = _inflated(body[integer_bytes : integer_bytes + real_bytes], "<f8")
    start = _HEADER.size + integer_bytes + real_bytes
    last = memoryview(data)[start + -start % 8 :]
    values = _inflated(last, "<u4").view("<c8") if deflated_size else np.frombuffer(last, "<c8")

    lengths = dict(zip(_NAMES, integers[: len(_NAMES)].tolist(), strict=True))
    numbers = integers[len(_NAMES) :].cumsum(dtype=np.int64)
    arrays = {}
    for names, flat in (_INTEGERS, numbers), (_REALS, reals), (_VALUES, values):
        first = 0
        for name in names:
            arrays[name] = flat[first : (first := first + lengths[name])]
    links = SeparatedBlock(_links(arrays, station, shape), list(_rays(arrays, shape)))
    if lengths["averaging"]:
        return BlockFile(links, arrays["averaging"].reshape(2, -1).T)
    return BlockFile(links, np.zeros((len(links.users if links.rays else links.rest), 2)))


def _deflated(values: Array) -> bytes:
    """The first byte of every number, then the second, and so on: like bytes pack better."""
    if not values.size:
        return b""
    return zlib.compress(values.view(np.uint8).reshape(-1, values.itemsize).T.tobytes(), 1)


def _inflated(data: memoryview, dtype: str) -> Array:
    if not data:
        return np.zeros(0, dtype)
    planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(np.dtype(dtype).itemsize, -1)
    return np.stack(list(planes), axis=1).view(dtype).reshape(-1)


def _shortened(values: Array) -> Array:
    """With 20 bits of mantissa, so that the other bytes deflate to nothing."""
    mantissas, exponents = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(mantissas * 2**20), exponents - 20))


def _arrays_of_links(block: LinkBlock) -> dict[str, Array]:
    """Where each slice of a link belongs to one snapshot, T is stored as those numbers."""
    size, profiles, starts = block.sizes, block.arrays["time_basis"], block.offsets["time_basis"]
    entries = np.flatnonzero(profiles)
    link = starts.searchsorted(entries, side="right") - 1  # of each entry that is not 0
    snapshot, slice_number = np.divmod(entries - starts[link], size.slices[link])
    nonzeros, ones = (
        np.bincount(x, minlength=len(block)) for x in (link, link[profiles[entries] == 1])
    )
    is_numbered = (nonzeros == size.slices) & (ones == size.slices)  # as no column of T is zero
    own = is_numbered[link]
    by_slice = np.lexsort((slice_number[own], link[own]))
    table = [block.users, *(getattr(size, name) for name in _SIZES), is_numbered]
    return {
        **block.arrays,
        "links": np.array(table, np.int64),
        "snapshots": snapshot[own][by_slice],
        "time_basis": take_spans(profiles, starts[:-1], np.diff(starts) * ~is_numbered),
    }


def _links(arrays: Mapping[str, Array], station: int, shape: Shape) -> LinkBlock:
    users, *columns, numbered = arrays["links"].reshape(len(_SIZES) + 2, -1)
    zeros = np.zeros_like(users)
    size = LinkSizes(
        rx=zeros + shape.rx,
        tx=zeros + shape.tx,
        rx_antennas=zeros,
        tx_antennas=zeros,
        **dict(zip(_SIZES, columns, strict=True)),
    )
    flat = {name: arrays.get(name, np.zeros(0, dtype)) for name, dtype in DTYPES.items()}
    if numbered.any():
        lengths = size.snapshots * size.slices
        starts, profiles = lengths.cumsum() - lengths, np.zeros(lengths.sum(), np.complex64)
        profiles[span_indices(starts, lengths * (1 - numbered))] = flat["time_basis"]
        slices = size.slices * numbered
        in_first_row = span_indices(starts, slices)
        profiles[in_first_row + arrays["snapshots"] * slices.repeat(slices)] = 1
        flat["time_basis"] = profiles
    return LinkBlock(station, users, size, flat)


def _arrays_of_rays(links: SeparatedBlock) -> dict[str, Array]:
    def joined(parts: list[Array | None], dtype: type) -> Array:
        return np.concatenate([np.zeros(0, dtype), *(x.ravel() for x in parts if x is not None)])

    groups = links.rays
    steps = np.rint(joined([x.waves.steps for x in groups], np.float64) / STEP_UNIT)
    table = [(len(x.users), x.waves.rx.code, x.waves.tx.code) for x in groups]
    return {
        "ray_groups": np.array(table, np.int64),
        "ray_users": joined([x.users for x in groups], np.int64),
        "ray_paths": joined([x.paths for x in groups], np.int64),
        "ray_delays": joined([x.delays for x in groups], np.float64),
        "ray_dopplers": joined([x.dopplers for x in groups], np.float64),
        "gains": joined([x.waves.gains for x in groups], np.complex64),
        "steps": steps.astype("<i4").view("<c8"),  # two to an item, like the other values
    }


def _rays(arrays: Mapping[str, Array], shape: Shape) -> Iterator[Rays]:
    steps, first_ray, first_gain = arrays["steps"].view("<i4").reshape(-1, 4), 0, 0
    for count, rx_code, tx_code in arrays["ray_groups"].reshape(-1, 3).tolist():
        rx, tx = Ports.from_code(rx_code, shape.rx), Ports.from_code(tx_code, shape.tx)
        own = slice(first_ray, first_ray + count)
        gains = arrays["gains"][first_gain:][: count * rx.polarisations * tx.polarisations]
        waves = PlaneWaves(
            rx, tx, gains.reshape(count, rx.polarisations, -1), steps[own] * STEP_UNIT
        )
        delays, dopplers = (
            arrays[name][own] if len(arrays[name]) else None
            for name in ("ray_delays", "ray_dopplers")
        )
        yield Rays(waves, arrays["ray_users"][own], arrays["ray_paths"][own], delays, dopplers)
        first_ray, first_gain = own.stop, first_gain + len(gains)
