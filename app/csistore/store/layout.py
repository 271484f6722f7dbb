"""How a link of a compression maps to rows of the ragged arrays. docs/format.md is the manual."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import google_crc32c
import numpy as np

from csistore.channel import Dense, Factored, Link, Shape
from csistore.channel.linalg import Array
from csistore.store.arrays import Ragged
from csistore.tucker.encoded import Encoded

FORMAT_VERSION = 1

RAGGED = (
    Ragged("paths", "kept_path", "<u4", chunk=1 << 16, level=5),
    Ragged("delays", "kept_path", "<f8", chunk=1 << 16, level=5),
    Ragged("dopplers", "kept_path", "<f8", chunk=1 << 16, level=5),
    Ragged("values", "value", "<c8", chunk=1 << 18, level=1),
)


class Layout(NamedTuple):
    """A link's entries in the tables of (user, station)."""

    path_count: int
    path_rank: int
    rx_rank: int
    tx_rank: int
    slice_rank: int

    @classmethod
    def of(cls, encoded: Encoded) -> "Layout":
        core = encoded.link.core
        rank = core.rank if isinstance(core, Factored) else 0
        return cls(len(encoded.link.paths), *core.shape, rank)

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
        numbers = sum(map(math.prod, self.shapes(antennas).values()))
        return [*[self.path_count] * 3, numbers]


def pack(encoded: Encoded) -> dict[str, Array]:
    link = encoded.link
    absent = np.full(len(link.paths), np.nan)
    rows = {
        "paths": np.diff(link.paths, prepend=0),  # steps compress far better than indices
        "delays": absent if link.delays is None else link.delays,
        "dopplers": absent if link.dopplers is None else link.dopplers,
        "values": np.concatenate([tensor.ravel() for tensor in link.tensors]),
    }
    return {ragged.name: np.asarray(rows[ragged.name], ragged.dtype) for ragged in RAGGED}


def unpack(layout: Layout, antennas: Shape | None, rows: Mapping[str, Array]) -> Link:
    shapes = layout.shapes(antennas)
    parts = np.split(rows["values"].copy(), np.cumsum(list(map(math.prod, shapes.values()))))
    tensors = {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=False)}
    if layout.slice_rank:
        sides = (tensors.pop(side) for side in ("left", "right"))
        core: Dense | Factored = Factored(
            *(x.reshape(layout.path_count, layout.slice_rank, -1) for x in sides)
        )
    else:
        core = Dense(tensors.pop("core"))
    timing = (None if np.isnan(x).any() else x.copy() for x in (rows["delays"], rows["dopplers"]))
    return Link(core, np.cumsum(rows["paths"], dtype=np.int64), *timing, **tensors)


def link_checksum(rows: Mapping[str, Array]) -> int:
    """Catches what chunk checksums cannot: a sound chunk in the wrong place."""
    crc = 0
    for ragged in RAGGED:
        crc = google_crc32c.extend(crc, rows[ragged.name].tobytes())
    return int(crc)
