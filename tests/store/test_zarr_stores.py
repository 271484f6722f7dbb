"""Whichever way this zarr has to read a file, it meets the prefix and the checks."""

import inspect

import numpy as np
import pytest
from zarr.abc.store import RangeByteRequest, Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from csistore.errors import DamagedError, UnavailableError
from csistore.store.arrays import CheckedStore, Ragged, RowReader, RowWriter
from csistore.store.bucket import Bucket
from csistore.store.objects import Folder, checksum
from tests.support.backends import S3

PROTOTYPE, SPAN = default_buffer_prototype(), RangeByteRequest(1, 3)
READS = {
    "get": lambda store: store.get("file", PROTOTYPE, SPAN),
    "get_partial_values": lambda store: store.get_partial_values(PROTOTYPE, [("file", SPAN)]),
    "get_ranges": lambda store: store.get_ranges("file", [SPAN], prototype=PROTOTYPE),
    "_get_many": lambda store: store._get_many([("file", PROTOTYPE, SPAN)]),
}
KNOWN = [name for name in READS if hasattr(Store, name)]


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with S3(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(params=["disk", "s3"])
def objects(request, tmp_path):
    if request.param == "disk":
        return Folder(tmp_path)
    return Bucket(request.getfixturevalue("s3").new_url())


def read(store, method):
    async def gathered():
        found = READS[method](store)
        return [x async for x in found] if inspect.isasyncgen(found) else await found

    found = sync(gathered())
    while isinstance(found, list | tuple):
        found = found[-1]
    return found.to_bytes()


def checked_store(objects):
    names = objects.sizes("group/")
    return CheckedStore(objects, "group/", {x: checksum(objects.get(f"group/{x}")) for x in names})


@pytest.mark.parametrize("method", KNOWN)
def test_every_read_finds_the_groups_own_file_or_names_it(objects, method):
    objects.put("file", b"other")
    objects.put("group/file", b"right")
    store = checked_store(objects)
    assert read(objects.zarr_store("group/"), method) == read(store, method) == b"ig"
    objects.delete("group/file")
    with pytest.RaisesGroup(DamagedError, allow_unwrapped=True):
        read(store, method)


@pytest.mark.parametrize("kind", [DamagedError, UnavailableError])
def test_a_fault_between_a_shards_index_and_its_chunks_keeps_its_kind(objects, monkeypatch, kind):
    async def get(self, key, prototype, byte_range=None):
        if isinstance(byte_range, RangeByteRequest):
            raise kind("in mid-shard")
        return await sound(self, key, prototype, byte_range)

    ragged, store = Ragged("row", "item", "<i4", chunk=4, level=1), objects.zarr_store("group/")
    writer = RowWriter(store, ragged, 0)
    writer.append(np.arange(64, dtype="<i4"))
    ragged.declare(store, 1, writer.flush())
    reader, sound = RowReader(checked_store(objects).array("row"), ragged, "", 0), type(store).get
    monkeypatch.setattr(type(store), "get", get)
    with pytest.raises(kind, match="in mid-shard"):
        reader.read(5, 11)
