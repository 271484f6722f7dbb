"""The base of csistore's Zarr stores."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store


class PlainStore(Store):
    """Define `get`, `exists`, `set` and `delete`: every other way to a file leads through them.

    Zarr keeps adding ways to read. Its `Store` builds each on `get`, whereas its `WrapperStore`
    hands each to the wrapped store, past whatever the wrapper was meant to do.
    """

    __eq__ = object.__eq__

    @property
    def supports_writes(self) -> bool:
        """Unless it is read-only."""
        return not self.read_only

    @property
    def supports_deletes(self) -> bool:
        """Unless it is read-only."""
        return not self.read_only

    @property
    def supports_listing(self) -> bool:
        """Never: the catalogue lists a group's files."""
        return False

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        """Several ranges of bytes, each through `get`."""
        return await asyncio.gather(*(self.get(key, prototype, span) for key, span in key_ranges))

    def list(self) -> AsyncIterator[str]:
        """Zarr requires it, but it is not supported."""
        return self.list_prefix("")

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Zarr requires it, but it is not supported."""
        return self.list_prefix(prefix)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        """Zarr requires it, but it is not supported."""
        raise NotImplementedError("The catalogue lists a group's files.")
