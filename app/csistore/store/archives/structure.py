"""The arrays of an archive: their metadata and their chunks.

Zarr runs whatever codec a document names, and Blosc trusts the sizes in a chunk's header. So an
array is accepted only if it is laid out exactly as csistore writes it.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from csistore.formats.containers.workspace import check_expansion
from csistore.limits import Limits
from csistore.store.archives.attributes import Attributes, read_document
from csistore.store.archives.files import DOCUMENT, ArchiveFiles, damaged_archive
from csistore.store.arrays import CHUNKS_PER_SHARD, CRC_BYTES, NO_CHUNK, Ragged
from csistore.store.layout import OPTIONAL_TABLES, RAGGED, TABLE_TYPES
from csistore.store.objects import checksum

NORMS = "link_norm"  # the one array that an export adds to the stored group

_RAGGED = {ragged.name: ragged for ragged in RAGGED}
_BASES = {"rx_basis": "<c8", "tx_basis": "<c8"}
_BASIS_CODES = {"rx_basis_codes": "<u4", "tx_basis_codes": "<u4"}
_TYPES = (
    {"serving": "<i4", "frequencies": "<f8", "times": "<f8", NORMS: "<f4"}
    | TABLE_TYPES
    | _BASES
    | _BASIS_CODES
    | {ragged.name: ragged.dtype for ragged in RAGGED}
)
_REQUIRED = "serving", *(name for name in TABLE_TYPES if name not in OPTIONAL_TABLES)

_BLOSC_HEADER = struct.Struct("<4xI4xI")  # the bytes of the items, and those of the chunk itself
_INDEX_BYTES = 16 * CHUNKS_PER_SHARD + CRC_BYTES  # that end a shard


class StoredArray(NamedTuple):
    """One array of the group. It is a single chunk, unless it is `ragged`."""

    name: str
    shape: tuple[int, ...]
    ragged: Ragged | None

    @property
    def chunk_shape(self) -> list[int]:
        """The items that are compressed together."""
        return [1, self.ragged.chunk] if self.ragged else [max(size, 1) for size in self.shape]

    @property
    def chunk_bytes(self) -> int:
        """What one chunk takes when it is decompressed."""
        return math.prod(self.chunk_shape) * np.dtype(_TYPES[self.name]).itemsize

    @property
    def single_file(self) -> str | None:
        """The name of its chunk, unless it is ragged or has no items."""
        is_single = not self.ragged and all(self.shape)
        return f"{self.name}/c{'/0' * len(self.shape)}" if is_single else None

    def has_file(self, name: str) -> bool:
        """Whether a chunk or a shard of this name lies within the array."""
        if not self.ragged:
            return name == self.single_file
        place = [int(number) for number in name.split("/")[2:]]
        if len(place) != 2 or name != f"{self.name}/c/{place[0]}/{place[1]}":
            return False
        return place[0] < self.shape[0] and place[1] * self.ragged.shard < self.shape[1]


def read_arrays(
    files: ArchiveFiles, attributes: Attributes, limits: Limits
) -> dict[str, StoredArray]:
    """The arrays by name, provided that they fit the network's shape and the limits."""
    arrays = {}
    for path, size in files.sizes().items():
        name, _, leaf = path.partition("/")
        if leaf and name not in _TYPES:
            raise damaged_archive(f"it holds {path!r}, which is no part of one")
        if leaf == DOCUMENT:
            arrays[name] = _declared(name, read_document(files, path, size, limits))
    bases = _BASES if arrays.keys() & _BASES else _BASIS_CODES
    for name in [*_REQUIRED, *(bases if arrays.keys() & bases else ())]:
        if name not in arrays:
            raise damaged_archive(f"{name}/{DOCUMENT} is missing")
    if arrays.keys() & _BASES and arrays.keys() & _BASIS_CODES:
        raise damaged_archive("it holds its bases both as values and as codes")

    frequencies, snapshots = (
        math.prod(arrays[name].shape) if name in arrays else 1 for name in ("frequencies", "times")
    )
    limits.check_samples(frequencies, snapshots)
    segments = max(-(-snapshots // attributes.segment_length), 1)
    for array in arrays.values():
        _check_shape(array, attributes, segments)
    decompressed = sum(x.chunk_bytes for x in arrays.values() if not x.ragged)
    check_expansion(limits, decompressed, files.packed_bytes)
    return arrays


def _declared(name: str, document: dict[str, Any]) -> StoredArray:
    """The array that a document describes, if the rest of it is what csistore writes."""
    shape, ragged = document.get("shape"), _RAGGED.get(name)
    is_list = isinstance(shape, list) and 1 <= len(shape) <= 4
    if not is_list or not all(type(size) is int and 0 <= size < 1 << 50 for size in shape or ()):
        raise damaged_archive(f"{name} has the impossible shape {shape!r:.100}")
    array = StoredArray(name, tuple(shape or ()), ragged)
    optional: dict[str, Any] = {"attributes": {}, "storage_transformers": []}
    if optional | document not in _documents(array, document.get("dimension_names")):
        raise damaged_archive(f"{name} is not stored with the type, chunks and codecs of csistore")
    return array


def _documents(array: StoredArray, dimensions: Any) -> Iterator[dict[str, Any]]:
    """Every document that csistore has written for such an array, with any names of dimensions."""
    if not isinstance(dimensions, list) or list(map(type, dimensions)) != [str] * len(array.shape):
        return
    dtype, ragged = np.dtype(_TYPES[array.name]), array.ragged
    as_bytes, crc = {"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}
    today = ragged.level if ragged else 5
    levels = {today, min(today, 5)}  # versions 1 and 2 have no level above 5
    for shuffle, level in product(("shuffle", "bitshuffle"), levels):
        blosc = {"typesize": dtype.itemsize, "cname": "zstd", "shuffle": shuffle, "blocksize": 0}
        blosc["clevel"] = level
        codecs: list[Any] = [as_bytes, {"name": "blosc", "configuration": blosc}, crc]
        file_shape = array.chunk_shape
        if ragged:
            sharding: dict[str, Any] = {"chunk_shape": array.chunk_shape, "codecs": codecs}
            sharding |= {"index_codecs": [as_bytes, crc], "index_location": "end"}
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
            file_shape = [1, ragged.shard]
        yield {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(array.shape),
            "data_type": dtype.name,
            "fill_value": [0, 0] if dtype.kind == "c" else 0,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": file_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": codecs,
            "dimension_names": dimensions,
            "attributes": {},
            "storage_transformers": [],
        }


def _check_shape(array: StoredArray, attributes: Attributes, segments: int) -> None:
    network, (name, shape, ragged) = attributes.network_shape, array
    users, columns = network.users, segments * network.stations
    fitting: list[tuple[int, ...]]
    if ragged:
        fitting = [(columns, shape[-1])]
    elif name in TABLE_TYPES:
        fitting = [(users, columns)]
    elif name in _BASES or name in _BASIS_CODES:
        groups, antennas = (users, network.rx) if "rx" in name else (network.stations, network.tx)
        vectors = min(basis_vectors(array), antennas)
        each = (antennas, vectors) if name in _BASES else (vectors, antennas, 2)
        fitting = [(groups, *each), (1, *each)]
    else:
        others = {"serving": (users,), "frequencies": (network.paths,), NORMS: network[:2]}
        fitting = [others.get(name, (max(shape[0], 1),))]
    if shape not in fitting:
        raise damaged_archive(f"{name} has the shape {shape}, where the network has {fitting[0]}")


def basis_vectors(bases: StoredArray) -> int:
    """How many vectors each basis of the array has."""
    return bases.shape[-1] if bases.name in _BASES else (*bases.shape, 0)[1]


def checked_files(
    files: ArchiveFiles, attributes: Attributes, arrays: Mapping[str, StoredArray]
) -> dict[str, int]:
    """The checksum of every file by its name, once all chunks are found sound."""
    sizes, listed = files.sizes(), attributes.export.files if attributes.export else None
    for name in [*(x.single_file for x in arrays.values()), *(listed or ())]:
        if name and name not in sizes:
            raise damaged_archive(f"{name!r:.100} is missing")
    checksums = {}
    for name, size in sorted(sizes.items()):
        folder, _, leaf = name.partition("/")
        array = None if DOCUMENT in (name, leaf) else arrays.get(folder)
        if DOCUMENT not in (name, leaf):
            if array is None:
                raise damaged_archive(f"{folder}/{DOCUMENT} is missing")
            if not array.has_file(name) or size > _most_bytes(array):
                raise damaged_archive(f"{name} does not fit the shape of its array")
        checksums[name] = checksum(content := files.content(name))
        if listed is not None and name != DOCUMENT and listed.get(name) != checksums[name]:
            raise damaged_archive(f"{name} is not the file that was exported")
        if array:
            for chunk in _chunks_of_shard(name, content) if array.ragged else [content]:
                _check_chunk(name, chunk, array.chunk_bytes)
    return checksums


def _most_bytes(array: StoredArray) -> int:
    """Of one of its files. Blosc stores what it cannot compress as it is."""
    chunk = _BLOSC_HEADER.size + array.chunk_bytes + CRC_BYTES
    return CHUNKS_PER_SHARD * chunk + _INDEX_BYTES if array.ragged else chunk


def _chunks_of_shard(name: str, shard: bytes) -> Iterator[bytes]:
    index = _without_checksum(name, shard[-_INDEX_BYTES:], least=_INDEX_BYTES - CRC_BYTES)
    for offset, size in struct.iter_unpack("<QQ", index):
        if (offset, size) == (NO_CHUNK, NO_CHUNK):
            continue
        if offset + size > len(shard) - _INDEX_BYTES:
            raise damaged_archive(f"the index of {name} points outside the file")
        yield shard[offset : offset + size]


def _check_chunk(name: str, chunk: bytes, item_bytes: int) -> None:
    compressed = _without_checksum(name, chunk, least=_BLOSC_HEADER.size)
    if _BLOSC_HEADER.unpack_from(compressed) != (item_bytes, len(compressed)):
        raise damaged_archive(f"a chunk of {name} states a wrong size")


def _without_checksum(name: str, data: bytes, least: int) -> bytes:
    """The bytes before the CRC32C that ends `data`, of which there must be `least` or more."""
    content, stated = data[:-CRC_BYTES], int.from_bytes(data[-CRC_BYTES:], "little")
    if len(content) < least or google_crc32c.value(content) != stated:
        raise damaged_archive(f"{name} is truncated or altered")
    return content
