"""Writing a compression as one Zarr group."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import zarr

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.store.arrays import RowWriter, write_array
from csistore.store.layout import (
    FORMAT_VERSION,
    OPTIONAL_TABLES,
    RAGGED,
    TABLE_TYPES,
    link_checksums,
)
from csistore.store.objects import Objects, checksum, damaged
from csistore.store.reader import SERIES_ATTRIBUTES, Compressed
from csistore.tucker.destination import Destination, EncodedBlock, Encoder
from csistore.tucker.packing.layout import zigzag


class _Entries(NamedTuple):
    """Some entries of one column of a table (user, column)."""

    users: Array
    values: Array


class Written(NamedTuple):
    """What the writer of one column reports."""

    lengths: dict[str, int]  # of its row in each ragged array
    entries: dict[str, list[_Entries]]  # for each table. The entries not given are 0


@dataclass(frozen=True)
class GroupWriter(Destination[Written, Compressed]):
    """Writes the group whose files start with `prefix`."""

    objects: Objects
    prefix: str

    def clear(self) -> None:
        self.objects.delete(self.prefix)

    def write_column(self, column: int, blocks: Iterable[EncodedBlock]) -> Written:
        store = self.objects.zarr_store(self.prefix)
        writers = {ragged.name: RowWriter(store, ragged, column) for ragged in RAGGED}
        entries = {name: list[_Entries]() for name in TABLE_TYPES}
        for block in blocks:
            packed = block.packed
            for name, writer in writers.items():
                writer.append(packed.items[name])
            for name, values in packed.layout._asdict().items():
                if values.any():
                    entries[name].append(_Entries(packed.users, values.astype(np.int32)))
            entries["link_crc32c"].append(_Entries(packed.users, link_checksums(packed)))
            entries["link_error"].append(_Entries(block.users, _shortened(block.errors)))
        return Written({name: writer.flush() for name, writer in writers.items()}, entries)

    def finish(
        self, source: Network, encoder: Encoder, columns: Sequence[Written], runner: Runner
    ) -> Compressed:
        with zarr.config.set({"json_indent": None}):  # indents would be a fifth of a small group
            self._write_tables(source, encoder, columns)
        return Compressed(self.objects, self.prefix, self._settle(runner))

    def _write_tables(self, source: Network, encoder: Encoder, columns: Sequence[Written]) -> None:
        """Write everything but the items of the ragged arrays."""
        store = self.objects.zarr_store(self.prefix)
        attributes = {"csistore_format": FORMAT_VERSION, "shape": source.shape._asdict()}
        sampling = source.sampling
        if sampling.is_series:
            attributes |= {name: getattr(sampling, name) for name in SERIES_ATTRIBUTES}
        if any(averaging := source.averaging):
            attributes["averaging"] = averaging._asdict() | {"warnings": averaging.warnings()}
        zarr.create_group(store, attributes=attributes)
        for name, axis in ("frequencies", "frequency"), ("times", "snapshot"):
            if (values := getattr(sampling, name)) is not None:
                write_array(store, name, values, (axis,))
        for ragged in RAGGED:
            if length := max(written.lengths[ragged.name] for written in columns):
                ragged.declare(store, len(columns), length)
        for name, dtype in TABLE_TYPES.items():
            table = np.zeros((source.shape.users, len(columns)), dtype)
            for number, written in enumerate(columns):
                for users, entries in written.entries[name]:
                    table[users, number] = entries
            if name not in OPTIONAL_TABLES or table.any():
                write_array(store, name, table, ("user", "station"))
        write_array(store, "serving", source.serving.astype(np.int32), ("user",))
        for side in "rx", "tx":
            group, antenna, column = f"{side}_group", side, f"{side}_column"
            if encoder.basis_codes:
                codes = zigzag(getattr(encoder.basis_codes, side).mT)
                write_array(
                    store, f"{side}_basis_codes", codes, (group, column, antenna, "part"), bits=True
                )
            elif encoder.bases:
                write_array(
                    store, f"{side}_basis", getattr(encoder.bases, side), (group, antenna, column)
                )

    def describe(
        self, group: Compressed, attributes: Mapping[str, Any], size: int
    ) -> dict[str, int]:
        """Add attributes to the finished group, and return the checksums of its files.

        A report states the size of the group that holds it, so spaces pad the group to `size`.
        """
        key = self.prefix + "zarr.json"
        before = self.objects.read(key, group.files["zarr.json"])
        document = json.loads(before)
        document["attributes"] |= attributes
        after = json.dumps(document).encode().ljust(size - self.size() + len(before))
        self.objects.put(key, after)
        return {**group.files, "zarr.json": checksum(after)}

    def size(self) -> int:
        """The bytes of all the group's files."""
        return sum(self.objects.sizes(self.prefix).values())

    def _settle(self, runner: Runner) -> dict[str, int]:
        """Make every file durable and take its checksum."""
        names = list(self.objects.sizes(self.prefix))
        for name in [name for name in names if name.endswith(".partial")]:
            self.objects.delete(self.prefix + name)  # from a task that was killed and run again
            names.remove(name)
        blocks = runner.split(np.array(names))
        tasks = (partial(self._settle_files, block.tolist()) for block in blocks)
        return {
            name: crc for found in runner.run(tasks, len(blocks)) for name, crc in found.items()
        }

    def _settle_files(self, names: list[str]) -> dict[str, int]:
        checksums = {}
        for name in names:
            self.objects.flush(key := self.prefix + name)
            if (data := self.objects.get(key)) is None:
                raise damaged(key, "is missing")
            checksums[name] = checksum(data)
        return checksums


def _shortened(errors: Array) -> Array:
    """Errors as float32 whose lowest byte is 0, which makes them at most 3e-5 of their size less.

    That byte would be rounding noise, and beside a tiny link it would count.
    """
    return np.asarray(errors.astype("<f4").view("<u4") & 0xFFFFFF00).view("<f4")
