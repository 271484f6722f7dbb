"""S3-compatible storage. Each process takes its endpoint and keys from its own AWS_* variables."""

from contextlib import suppress
from dataclasses import dataclass

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import ObjectStore

from csistore.store.objects import Objects
from csistore.store.plain import PlainStore
from csistore.store.s3_client import client, uploader
from csistore.store.s3_faults import requesting


@dataclass(frozen=True)
class Bucket(Objects):
    """A file goes up in one request: the parts of a killed multipart upload would stay unlisted."""

    url: str

    def get(self, key: str) -> bytes | None:
        with requesting("read", key), suppress(FileNotFoundError):
            return client(self.url).get(key).bytes().to_bytes()
        return None

    def put(self, key: str, data: bytes) -> None:
        with requesting("write", key):
            uploader(self.url, len(data)).put(key, data, use_multipart=False)

    def flush(self, key: str) -> None:
        """S3 acknowledges only what is durable."""

    def sizes(self, prefix: str) -> dict[str, int]:
        with requesting("list", prefix):
            found = client(self.url).list(prefix).collect()
        return {file["path"].removeprefix(prefix): file["size"] for file in found}

    def delete(self, key: str) -> None:
        keys = [key + name for name in self.sizes(key)] if key.endswith("/") else [key]
        with requesting("delete", key):
            client(self.url).delete(keys)

    def zarr_store(self, prefix: str) -> Store:
        return _Prefixed(self.url, prefix)


class _Prefixed(PlainStore):
    """One group's keys, through the clients that all groups share."""

    def __init__(self, url: str, prefix: str) -> None:
        super().__init__()
        self._url, self._prefix = url, prefix

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with requesting("read", key := self._prefix + key):
            return await ObjectStore(client(self._url)).get(key, prototype, byte_range)

    async def exists(self, key: str) -> bool:
        with requesting("read", key := self._prefix + key):
            return await ObjectStore(client(self._url)).exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        with requesting("write", key := self._prefix + key):
            data = value.to_bytes()
            await uploader(self._url, len(data)).put_async(key, data, use_multipart=False)

    async def delete(self, key: str) -> None:
        with requesting("delete", key := self._prefix + key):
            await ObjectStore(client(self._url)).delete(key)
