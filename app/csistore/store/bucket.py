"""S3-compatible storage. Each process takes its endpoint and keys from its own AWS_* variables."""

from dataclasses import dataclass
from typing import Any

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.buffer import default_buffer_prototype
from zarr.storage import ObjectStore

from csistore.store.objects import Objects
from csistore.store.plain import PlainStore
from csistore.store.s3_client import client, uploader
from csistore.store.s3_faults import reading, requesting


@dataclass(frozen=True)
class Bucket(Objects):
    """A file goes up in one request: the parts of a killed multipart upload would stay unlisted."""

    url: str

    def get(self, key: str) -> bytes | None:
        """The object's bytes, or None if it does not exist. A missing bucket is an error."""
        with reading(key):
            return client(self.url).get(key).bytes().to_bytes()
        return None

    def put(self, key: str, data: bytes) -> None:
        """Write an object in one request, so that it is whole or absent."""
        with requesting("write", key):
            uploader(self.url, len(data)).put(key, data, use_multipart=False)

    def flush(self, key: str) -> None:
        """S3 acknowledges only what is durable."""

    def sizes(self, prefix: str) -> dict[str, int]:
        """The size of every object below `prefix`, by the rest of its key."""
        with requesting("list", prefix):
            found = client(self.url).list(prefix).collect()
        return {file["path"].removeprefix(prefix): file["size"] for file in found}

    def delete(self, key: str) -> None:
        """Delete an object, or all below a key that ends in a slash."""
        keys = [key + name for name in self.sizes(key)] if key.endswith("/") else [key]
        with requesting("delete", key):
            client(self.url).delete(keys)

    def zarr_store(self, prefix: str) -> Store:
        """The objects below `prefix`, for Zarr to read and write."""
        return _Prefixed(self.url, prefix)


class _Prefixed(PlainStore):
    """One group's keys, through the clients that all groups share."""

    def __init__(self, url: str, prefix: str) -> None:
        super().__init__()
        self._url, self._prefix = url, prefix

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Not through zarr's `ObjectStore`, which takes a missing bucket for a missing file."""
        with reading(key := self._prefix + key):
            answer = await client(self._url).get_async(key, options=_range_option(byte_range))
            return prototype.buffer.from_bytes((await answer.bytes_async()).to_bytes())
        return None

    async def exists(self, key: str) -> bool:
        with reading(self._prefix + key):
            await client(self._url).head_async(self._prefix + key)
            return True
        # The answer to HEAD has no body, and so does not say whether the bucket is missing.
        return await self.get(key, default_buffer_prototype()) is not None

    async def set(self, key: str, value: Buffer) -> None:
        with requesting("write", key := self._prefix + key):
            data = value.to_bytes()
            await uploader(self._url, len(data)).put_async(key, data, use_multipart=False)

    async def delete(self, key: str) -> None:
        with requesting("delete", key := self._prefix + key):
            await ObjectStore(client(self._url)).delete(key)


def _range_option(byte_range: ByteRequest | None) -> Any:
    """Zarr's range of bytes as obstore's options for a GET."""
    if byte_range is None:
        return {}
    if isinstance(byte_range, RangeByteRequest):
        return {"range": (byte_range.start, byte_range.end)}
    if isinstance(byte_range, OffsetByteRequest):
        return {"range": {"offset": byte_range.offset}}
    return {"range": {"suffix": byte_range.suffix}}
