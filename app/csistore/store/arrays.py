"""Zarr arrays that are checked when read, and ragged rows inside them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore, StorePath

from csistore.channel.blocks import take_spans
from csistore.channel.linalg import Array
from csistore.store.objects import Objects, checked, damaged
from csistore.store.plain import PlainStore

CHUNKS_PER_SHARD = 16
CRC_BYTES = 4  # that end each chunk, and a shard's index
NO_CHUNK = 2**64 - 1  # the offset in a shard's index of a chunk that is all zeros


def _codecs(level: int, bits: bool = False) -> list[Any]:
    """Zstandard after a shuffle of bytes, or of `bits`, and then a checksum."""
    return [
        BloscCodec(cname="zstd", clevel=level, shuffle="bitshuffle" if bits else "shuffle"),
        Crc32cCodec(),
    ]


def write_array(
    store: Store, name: str, values: Array, dimensions: tuple[str, ...], bits: bool = False
) -> None:
    """A small array, as one chunk."""
    zarr.create_array(
        store,
        name=name,
        data=values,
        chunks=tuple(max(size, 1) for size in values.shape),
        compressors=_codecs(5, bits),
        dimension_names=dimensions,
        config={"write_empty_chunks": True},
    )


class CheckedStore(PlainStore):
    """Zarr reads a missing chunk as zeros. Through this store it is an error.

    `files` gives the checksum of every file that the group was published with.
    """

    def __init__(self, objects: Objects, prefix: str, files: Mapping[str, int]) -> None:
        super().__init__(read_only=True)
        self._store = objects.zarr_store(prefix)
        self.objects, self.prefix, self.files = objects, prefix, files

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self.files:
            return None
        found = await self._store.get(key, prototype, byte_range)
        if found is None:
            raise damaged(self.prefix + key, "is missing")
        if byte_range is None:
            checked(self.prefix + key, found.to_bytes(), self.files[key])
        return found

    async def exists(self, key: str) -> bool:
        return key in self.files

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    def array(self, name: str) -> zarr.Array[Any]:
        """One array of the group, to be read through this store."""
        return zarr.open_array(StorePath(self, name), mode="r", zarr_format=3)


@dataclass(frozen=True)
class Ragged:
    """An array whose rows have lengths of their own, and a writer each.

    A row holds one *column* of the network: a station's links in one segment.
    """

    name: str
    dimension: str
    dtype: str
    chunk: int  # items that are compressed together
    level: int  # of Zstandard
    bits: bool = False  # small integers take less when they are shuffled bit by bit

    @property
    def shard(self) -> int:
        """How many items a file holds."""
        return self.chunk * CHUNKS_PER_SHARD

    def declare(self, store: Store, columns: int, length: int) -> zarr.Array[Any]:
        """Write the metadata, which is done last because only then the length is known."""
        return zarr.create_array(
            store,
            name=self.name,
            shape=(columns, length),
            dtype=self.dtype,
            chunks=(1, self.chunk),
            shards=(1, self.shard),
            compressors=_codecs(self.level, self.bits),
            dimension_names=("station", self.dimension),
        )


class RowWriter:
    """Appends to one row, writing each shard once."""

    def __init__(self, store: Store, ragged: Ragged, column: int) -> None:
        self._store, self._ragged, self._column = store, ragged, column
        self._buffer = np.empty(ragged.shard, ragged.dtype)
        self._written = self._filled = 0

    @cached_property
    def _array(self) -> zarr.Array[Any]:
        """An array that is long enough, and whose metadata is not stored."""
        metadata: Any = self._ragged.declare(MemoryStore(), self._column + 1, 1 << 50).metadata
        path = StorePath(self._store, self._ragged.name)
        return zarr.Array(zarr.AsyncArray(metadata, path, {"write_empty_chunks": True}))

    def append(self, values: Array) -> None:
        """Add items (item,) to the end of the row."""
        while len(values):
            part, values = np.split(values, [len(self._buffer) - self._filled])
            self._buffer[self._filled : self._filled + len(part)] = part
            self._filled += len(part)
            if self._filled == len(self._buffer):
                self.flush()

    def flush(self) -> int:
        """Write what is buffered, and return the length of the row."""
        start, self._written = self._written, self._written + self._filled
        if self._filled:
            self._array[self._column, start : self._written] = self._buffer[: self._filled]
        self._filled = 0
        return self._written


class RowReader:
    """Reads spans of one row. Neighbouring links share chunks, so the last one read is kept."""

    def __init__(self, array: zarr.Array[Any], ragged: Ragged, prefix: str, column: int) -> None:
        self._array, self._ragged, self._prefix, self._column = array, ragged, prefix, column
        self._start, self._window = 0, np.empty(0, ragged.dtype)

    def read(self, start: int, stop: int) -> Array:
        """The items from `start` up to `stop`. They are a view, which must not be changed."""
        if start == stop:
            return self._window[:0]
        if not self._start <= start <= stop <= self._start + len(self._window):
            chunk, shard = self._ragged.chunk, self._ragged.shard
            first, last = start // chunk * chunk, -(-stop // chunk) * chunk  # whole chunks
            kept = self._window[first - self._start :] if first >= self._start else self._window[:0]
            missing = first + len(kept)
            edges = [missing, *range((missing // shard + 1) * shard, last, shard), last]
            parts = [kept] * bool(len(kept)) + [self._fetch(a, b) for a, b in pairwise(edges)]
            self._start, self._window = first, np.concatenate(parts) if parts[1:] else parts[0]
        return self._window[start - self._start : stop - self._start]

    def read_spans(self, starts: Array, lengths: Array) -> Array:
        """Ascending spans (span,), one after another. Chunks between them are not read."""
        stops = starts + lengths
        if np.array_equal(starts[1:], stops[:-1]):
            return self.read(int(starts[0]), int(stops[-1]))
        parts = []
        firsts = np.flatnonzero(np.diff(starts // self._ragged.chunk, prepend=-1))
        for a, b in pairwise([*firsts.tolist(), len(starts)]):  # the spans that start in one chunk
            covered = self.read(int(starts[a]), int(stops[b - 1]))
            parts.append(take_spans(covered, starts[a:b] - starts[a], lengths[a:b]))
        return np.concatenate(parts)

    def _fetch(self, start: int, stop: int) -> Array:
        """Whole chunks of one shard. If that is damaged, the error names its file."""
        try:
            return np.asarray(self._array[self._column, start:stop])
        except (ExceptionGroup, ValueError, RuntimeError) as raised:
            error: Exception = raised
            while isinstance(error, ExceptionGroup):  # zarr reads the parts of a shard at once
                error = error.exceptions[0]
            if not isinstance(error, ValueError | RuntimeError):
                raise error from None
            raise damaged(self._prefix + self._file(start), "is truncated or altered") from error

    def _file(self, item: int) -> str:
        """The name in the group of the shard that holds an item."""
        return f"{self._ragged.name}/c/{self._column}/{item // self._ragged.shard}"


class WholeShardReader(RowReader):
    """For reading much of a row: it fetches each shard whole, and decompresses its chunks itself.

    A read through zarr takes milliseconds, several times what decompressing a chunk does.
    """

    def __init__(
        self, array: zarr.Array[Any], ragged: Ragged, store: CheckedStore, column: int
    ) -> None:
        super().__init__(array, ragged, store.prefix, column)
        self._store, self._name, self._shard = store, "", memoryview(b"")
        self._is_usual = (array.chunks, array.shards) == ((1, ragged.chunk), (1, ragged.shard))

    def _fetch(self, start: int, stop: int) -> Array:
        name, chunk = self._file(start), self._ragged.chunk
        if not self._is_usual or name not in self._store.files:
            return super()._fetch(start, stop)
        if name != self._name:
            content = self._store.objects.read(self._prefix + name, self._store.files[name])
            self._name, self._shard = name, memoryview(content)
        # A shard ends in the offset and the length of each chunk. Its checksum covers theirs.
        index = np.frombuffer(self._shard[:-CRC_BYTES][-16 * CHUNKS_PER_SHARD :], "<u8")
        first = start // chunk % CHUNKS_PER_SHARD
        chunks = np.empty(((stop - start) // chunk, chunk), self._ragged.dtype)
        for items, (offset, size) in zip(
            chunks, index.reshape(-1, 2)[first:].tolist(), strict=False
        ):
            if offset == NO_CHUNK:
                items[:] = 0
                continue
            try:
                numcodecs.Blosc().decode(self._shard[offset : offset + size - CRC_BYTES], items)
            except RuntimeError as error:
                raise damaged(self._prefix + name, "does not decompress") from error
        return chunks.ravel()
