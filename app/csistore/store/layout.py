"""How a link of a compression maps to rows of the ragged arrays. docs/format.md is the manual."""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import NamedTuple

import google_crc32c
import numpy as np

from csistore.channel import Factored, Link, Shape
from csistore.channel.linalg import Array
from csistore.store.arrays import Ragged
from csistore.tucker.coding.integers import Quantised, basis_from
from csistore.tucker.destination import Encoded

FORMAT_VERSION = 1

RAGGED = (
    Ragged("paths", "kept_path", "<u4", chunk=1 << 16, level=5),
    Ragged("delays", "kept_path", "<f8", chunk=1 << 16, level=5),
    Ragged("dopplers", "kept_path", "<f8", chunk=1 << 16, level=5),
    Ragged("values", "value", "<c8", chunk=1 << 18, level=1),
    Ragged("codes", "code", "<u4", chunk=1 << 18, level=5, bits=True),
    Ragged("exponents", "exponent", "<i2", chunk=1 << 17, level=5),
)


class Layout(NamedTuple):
    """A link's entries in the tables of (user, station)."""

    path_count: int
    path_rank: int
    rx_rank: int
    tx_rank: int
    slice_rank: int
    quantised: int

    @classmethod
    def of(cls, encoded: Encoded) -> "Layout":
        core = encoded.link.core
        rank = core.rank if isinstance(core, Factored) else 0
        return cls(len(encoded.link.paths), *core.shape, rank, int(bool(encoded.codes)))

    def shapes(self, antennas: Shape | None) -> dict[str, tuple[int, ...]]:
        """The link's tensors in stored order. `antennas` is given if it has bases of its own."""
        count, path_rank, rx, tx, rank = self[:5]
        shapes: dict[str, tuple[int, ...]] = {}
        if antennas:
            shapes |= {"rx_basis": (antennas.rx, rx), "tx_basis": (antennas.tx, tx)}
        if path_rank < count:
            shapes["path_basis"] = count, path_rank
        if rank:
            return shapes | {"left": (count * rank, rx), "right": (count * rank, tx)}
        return shapes | {"core": (path_rank, rx, tx)}

    def lengths(self, antennas: Shape | None) -> list[int]:
        """How many items the link takes in each of `RAGGED`."""
        shapes = self.shapes(antennas).values()
        numbers, exponents = sum(map(math.prod, shapes)), sum(map(sum, shapes))
        tensors = [0, 2 * numbers, exponents] if self.quantised else [numbers, 0, 0]
        return [*[self.path_count] * 3, *tensors]


def pack(encoded: Encoded) -> dict[str, Array]:
    link = encoded.link
    absent = np.full(len(link.paths), np.nan)
    parts = {
        "paths": [np.diff(link.paths, prepend=0)],  # steps compress far better than indices
        "delays": [absent if link.delays is None else link.delays],
        "dopplers": [absent if link.dopplers is None else link.dopplers],
    }
    if encoded.codes:
        # Columns fade along the last axis, so in Fortran order zeros come in runs.
        parts["codes"] = [zigzag(x.codes.ravel("F")) for x in encoded.codes.values()]
        parts["exponents"] = [axis for x in encoded.codes.values() for axis in x.exponents]
    else:
        parts["values"] = link.tensors
    return {
        r.name: np.concatenate(parts.get(r.name, [[]]), axis=None, dtype=r.dtype, casting="unsafe")
        for r in RAGGED
    }


def unpack(layout: Layout, antennas: Shape | None, rows: Mapping[str, Array]) -> Link:
    shapes = layout.shapes(antennas)
    numbers = unzigzag(rows["codes"].reshape(-1, 2)) if layout.quantised else rows["values"]
    parts = _cut(numbers, map(math.prod, shapes.values()))
    axes = _cut(rows["exponents"], chain(*shapes.values()))
    tensors = {}
    for (name, shape), part in zip(shapes.items(), parts, strict=True):
        if not layout.quantised:
            tensors[name] = part.reshape(shape).copy()
            continue
        codes = np.ascontiguousarray(part.reshape(shape, order="F"))
        values = Quantised(codes, tuple(islice(axes, len(shape)))).values()
        tensors[name] = basis_from(values) if name in ("rx_basis", "tx_basis") else values
    delays, dopplers = (
        None if np.isnan(x).any() else x.copy() for x in (rows["delays"], rows["dopplers"])
    )
    return Link.assemble(tensors, np.cumsum(rows["paths"], dtype=np.int64), delays, dopplers)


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
