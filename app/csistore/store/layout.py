"""How a link of a compression maps to rows of the ragged arrays. docs/format.md is the manual."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import NamedTuple

import google_crc32c
import numpy as np

from csistore.channel import Factored, Link, Shape
from csistore.channel.linalg import Array
from csistore.channel.waves.ports import Ports
from csistore.store.arrays import Ragged
from csistore.tucker.destination import Encoded
from csistore.tucker.quantisation.integers import Quantised, basis_from
from csistore.tucker.quantisation.waves import wave_tensors, waves_from

FORMAT_VERSION = 3

RAGGED = (
    Ragged("paths", "kept_path", "<u4", chunk=1 << 16, level=5),
    Ragged("delays", "timing", "<f8", chunk=1 << 16, level=5),
    Ragged("dopplers", "timing", "<f8", chunk=1 << 16, level=5),
    Ragged("values", "value", "<c8", chunk=1 << 18, level=1),
    Ragged("codes", "code", "<u4", chunk=1 << 18, level=5, bits=True),
    Ragged("exponents", "exponent", "<i2", chunk=1 << 17, level=5),
    Ragged("owners", "slice", "<u4", chunk=1 << 16, level=5),
)


class Layout(NamedTuple):
    """A link's entries in the tables of (user, column). A table that is all 0 may be left out."""

    path_count: int
    path_rank: int
    rx_rank: int
    tx_rank: int
    slice_rank: int
    quantised: int
    snapshots: int = 0  # this and the next two are 0 unless the link is a time series
    slice_count: int = 0
    timing_rows: int = 0
    rx_ports: int = 0  # these two are 0 unless the link is plane waves
    tx_ports: int = 0

    @classmethod
    def of(cls, encoded: Encoded) -> "Layout":
        link, core = encoded.link, encoded.link.core
        rank = core.rank if isinstance(core, Factored) else 0
        ranks = link.owner_count, *core.shape[1:], rank
        layout = cls(len(link.paths), *ranks, int(bool(encoded.codes)))
        if waves := encoded.waves:
            return layout._replace(rx_ports=waves.rx.code, tx_ports=waves.tx.code)
        if link.time_basis is None or not len(link.paths):
            return layout
        rows = max(1 if x is None else len(x) for x in (link.delays, link.dopplers))
        snapshots, slices = link.time_basis.shape
        return layout._replace(snapshots=snapshots, slice_count=slices, timing_rows=rows)

    def shapes(self, antennas: Shape | None) -> dict[str, tuple[int, ...]]:
        """The link's tensors in stored order. `antennas` is given if it has bases of its own."""
        count, slices, rx, tx, rank = self[:5]
        if self.rx_ports:
            pairs = math.prod(2 if code % 4 else 1 for code in (self.rx_ports, self.tx_ports))
            return {"gains": (count, pairs), "steps": (count, 2)}
        shapes: dict[str, tuple[int, ...]] = {}
        if antennas:
            shapes |= {"rx_basis": (antennas.rx, rx), "tx_basis": (antennas.tx, tx)}
        if self.path_rank < count:
            shapes["path_basis"] = count, self.path_rank
        if self.snapshots:
            shapes["time_basis"] = self.snapshots, (slices := self.slice_count)
        if rank:
            return shapes | {"left": (slices * rank, rx), "right": (slices * rank, tx)}
        return shapes | {"core": (slices, rx, tx)}

    @property
    def decoded_bytes(self) -> int:
        """Without any bases of its own."""
        shapes = self._replace(rx_ports=0).shapes(None).values()
        timing = self.path_count * (self.timing_rows or 1)
        return 8 * (sum(map(math.prod, shapes)) + self.path_count + 2 * timing + self.slice_count)

    def lengths(self, antennas: Shape | None) -> list[int]:
        """How many items the link takes in each of `RAGGED`."""
        shapes, timing = self.shapes(antennas).values(), self.path_count * (self.timing_rows or 1)
        numbers, exponents = sum(map(math.prod, shapes)), sum(map(sum, shapes))
        tensors = [0, 2 * numbers, exponents] if self.quantised else [numbers, 0, 0]
        return [self.path_count, timing, timing, *tensors, self.slice_count]


def pack(encoded: Encoded) -> dict[str, Array]:
    link, layout = encoded.link, Layout.of(encoded)
    parts = {"paths": [np.diff(link.paths, prepend=0)]}  # steps compress far better than indices
    for name, values in ("delays", link.delays), ("dopplers", link.dopplers):
        shape = layout.timing_rows or 1, layout.path_count
        parts[name] = [np.broadcast_to(np.nan if values is None else values, shape)]
    if link.owners is not None:
        parts["owners"] = [link.owners]
    if encoded.codes:
        # Columns fade along the last axis, so in Fortran order zeros come in runs.
        parts["codes"] = [zigzag(x.codes.ravel("F")) for x in encoded.codes.values()]
        parts["exponents"] = [axis for x in encoded.codes.values() for axis in x.exponents]
    else:
        parts["values"] = [*wave_tensors(encoded.waves).values()] if encoded.waves else link.tensors
    return {
        r.name: np.concatenate(parts.get(r.name, [[]]), axis=None, dtype=r.dtype, casting="unsafe")
        for r in RAGGED
    }


def unpack(layout: Layout, shape: Shape, own_bases: bool, rows: Mapping[str, Array]) -> Link:
    """Plane waves come in antenna coordinates."""
    shapes = layout.shapes(shape if own_bases else None)
    numbers = unzigzag(rows["codes"].reshape(-1, 2)) if layout.quantised else rows["values"]
    parts = _cut(numbers, map(math.prod, shapes.values()))
    axes = _cut(rows["exponents"], chain(*shapes.values()))
    tensors = {}
    for (name, sizes), part in zip(shapes.items(), parts, strict=True):
        if not layout.quantised:
            tensors[name] = part.reshape(sizes).copy()
            continue
        codes = np.ascontiguousarray(part.reshape(sizes, order="F"))
        values = Quantised(codes, tuple(islice(axes, len(sizes)))).values()
        tensors[name] = basis_from(values) if name in ("rx_basis", "tx_basis") else values
    timing = (layout.timing_rows, layout.path_count) if layout.snapshots else (layout.path_count,)
    delays, dopplers = (
        None if np.isnan(x).any() else x.reshape(timing).copy()
        for x in (rows["delays"], rows["dopplers"])
    )
    paths = np.cumsum(rows["paths"], dtype=np.int64)
    if layout.rx_ports:
        rx, tx = map(Ports.from_code, (layout.rx_ports, layout.tx_ports), shape[2:4])
        return Link(waves_from(rx, tx, tensors).form(), paths, delays, dopplers)
    owners = rows["owners"].astype(np.int64) if layout.snapshots else None
    return Link.assemble(tensors, paths, delays, dopplers, owners)


def _cut(row: Array, lengths: Iterable[int]) -> Iterator[Array]:
    start = 0
    for length in lengths:
        yield row[start : (start := start + length)]


def zigzag(codes: Array) -> Array:
    """Complex codes as (..., 2) of uint32, in which 0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    parts = np.ascontiguousarray(codes)[..., None].view(np.float32).astype(np.int32)
    return np.asarray((parts << 1) ^ (parts >> 31)).view(np.uint32)


def unzigzag(parts: Array) -> Array:
    signed = np.asarray((parts >> 1) ^ -(parts & 1)).view(np.int32)
    return signed.astype(np.float32, order="C").view(np.complex64)[..., 0]


def link_checksum(rows: Mapping[str, Array]) -> int:
    """Catches what chunk checksums cannot: a sound chunk in the wrong place."""
    crc = 0
    for ragged in RAGGED:
        crc = google_crc32c.extend(crc, rows[ragged.name].tobytes())
    return int(crc)
