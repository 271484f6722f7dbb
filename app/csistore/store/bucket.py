"""S3-compatible storage. Each process takes its endpoint and keys from its own AWS_* variables."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache

from obstore.exceptions import BaseError
from obstore.store import S3Store
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import ObjectStore, WrapperStore

from csistore.errors import UnavailableError
from csistore.store.objects import Objects

_PATIENCE = timedelta(seconds=5)  # after that a query answers 503, and a job starts over


@cache
def _client(url: str) -> S3Store:
    return S3Store.from_url(url, retry_config={"max_retries": 6, "retry_timeout": _PATIENCE})


@contextmanager
def _reachable() -> Iterator[None]:
    try:
        yield
    except BaseError as error:
        cause = str(error).partition("\n")[0]
        raise UnavailableError(f"The S3 store did not answer as it should: {cause}") from None


@dataclass(frozen=True)
class Bucket(Objects):
    url: str

    def get(self, key: str) -> bytes | None:
        with _reachable(), suppress(FileNotFoundError):
            return _client(self.url).get(key).bytes().to_bytes()
        return None

    def put(self, key: str, data: bytes) -> None:
        with _reachable():
            _client(self.url).put(key, data, use_multipart=False)

    def flush(self, key: str) -> None:
        """S3 acknowledges only what is durable."""

    def sizes(self, prefix: str) -> dict[str, int]:
        with _reachable():
            found = _client(self.url).list(prefix).collect()
        return {file["path"].removeprefix(prefix): file["size"] for file in found}

    def delete(self, key: str) -> None:
        keys = [key + name for name in self.sizes(key)] if key.endswith("/") else [key]
        with _reachable():
            _client(self.url).delete(keys)

    def zarr_store(self, prefix: str) -> Store:
        return _Prefixed(ObjectStore(_client(self.url)), prefix)


class _Prefixed(WrapperStore[Store]):
    """One group's keys, through the client that all groups share."""

    def __init__(self, store: Store, prefix: str) -> None:
        super().__init__(store)
        self._prefix = prefix

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with _reachable():
            return await super().get(self._prefix + key, prototype, byte_range)

    async def set(self, key: str, value: Buffer) -> None:
        with _reachable():
            await super().set(self._prefix + key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):  # a group has one writer, and not every S3 can do this
            await self.set(key, value)

    async def exists(self, key: str) -> bool:
        with _reachable():
            return await super().exists(self._prefix + key)

    async def delete(self, key: str) -> None:
        with _reachable():
            await super().delete(self._prefix + key)
