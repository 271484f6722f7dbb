"""A stored compression, read a block at a time."""

import pickle
import shutil

import numpy as np
import pytest
import zarr

from csistore.channel import Runner, from_arrays
from csistore.errors import DamagedError
from csistore.store import reader
from csistore.store.arrays import CheckedStore, Ragged, RowReader, RowWriter, WholeShardReader
from csistore.store.objects import Folder, checksum
from csistore.store.reader import Compressed
from csistore.store.writer import GroupWriter
from csistore.tucker import Ranks, Request
from csistore.tucker.pipeline import compress_into
from tests.support.data import code_blocks, tensors
from tests.tucker.test_batches import STATIONS, USERS, drop, in_antennas

BOUND = Request(max_link_error=0.05)
CASES = {
    "cores": ("clusters", BOUND),
    "own bases": ("some waves", Request(max_link_error=0.05, model="individual")),
    "values": ("clusters", Request(ranks=Ranks(1, 5, 4), max_sweeps=0)),
    "response": ("response", BOUND),
    "waves": ("waves", BOUND),
    "projected waves": ("some waves", BOUND),
}


def stored(folder, arrays, request):
    writer = GroupWriter(Folder(folder), "group/")
    return compress_into(writer, from_arrays(**arrays), request, Runner())[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", CASES)
def test_blocks_hold_what_the_format_page_decodes(monkeypatch, tmp_path, case, seed):
    kind, request = CASES[case]
    network = stored(tmp_path, arrays := drop(kind, seed), request)
    exec(code_blocks("docs/format.md", "python")[0], page := {})
    group = zarr.open_group(tmp_path / "group", mode="r")
    expected = [x for x, _, _ in page["station_links"](group, 1)]
    is_link = arrays["channels"].any((2, 3, 4))
    monkeypatch.setattr(reader, "BLOCK_BYTES", 3000)
    for users in None, np.array([1, 3, 4, 9, 10, 11, 23]), np.array([3]), np.zeros(0, int):
        blocks = list(network.blocks(1, users))
        found = dict(pair for block in blocks for pair in block)
        wanted = np.arange(USERS) if users is None else users
        assert list(found) == wanted[is_link[wanted, 1]].tolist()
        assert all(map(len, blocks))
        assert len(blocks) > 1 or users is not None
        for user, link in found.items():
            ours = in_antennas(link, network.bases, user, 1, network.shape)
            np.testing.assert_allclose(ours, expected[user], atol=1e-5 * abs(ours).max())

    blocks = [block for station in range(STATIONS) for block in network.blocks(station)]
    held = sum(x.nbytes for block in blocks for x in block.arrays.values())
    assert network.link_count == is_link.sum() == sum(map(len, blocks))
    assert 0 <= network.nbytes - held <= 16 * sum(x.sizes.paths.sum() for x in blocks)  # timing
    sizes = network.link_bytes(1)
    np.testing.assert_array_equal(sizes > 0, is_link[:, 1])
    in_rows = (x for name, x in Folder(tmp_path).sizes("group/").items() if "/c/1/" in name)
    assert sizes.sum() == pytest.approx(sum(in_rows))


def test_a_column_gives_silent_links_and_users_who_are_named_twice(tmp_path):
    network = stored(tmp_path, arrays := drop("clusters", 0), BOUND)
    users = np.array([23, 3, 0, 0, 8])
    found = list(network.column(users, 0))
    assert [user for user, _ in found] == [0, 0, 3, 8, 23]
    for user, link in found:
        assert bool(len(link.paths)) == arrays["channels"][user, 0].any()


@pytest.mark.parametrize("request_", [BOUND, CASES["values"][1]])
def test_a_network_of_silent_links_is_stored_and_read(tmp_path, request_):
    network = stored(tmp_path, {"channels": np.zeros((3, 2, 2, 8, 5), np.complex64)}, request_)
    assert (network.link_count, network.nbytes, list(network.blocks(0))) == (0, 0, [])
    assert tensors(network).shape == (3, 2, 2, 8, 5)
    assert not network.link_bytes(0).any()


def test_a_sound_chunk_in_the_wrong_place_fails_the_checksums_of_its_links(tmp_path):
    network = stored(tmp_path, drop("clusters", 1), BOUND)
    shutil.copy(tmp_path / "group/codes/c/0/0", tmp_path / "group/codes/c/1/0")
    with pytest.raises(DamagedError, match="codes/c/1/0"):
        list(network.blocks(1))


def test_a_compression_that_is_sent_again_is_not_opened_again(monkeypatch, tmp_path):
    network = stored(tmp_path, drop("clusters", 1), BOUND)
    pickle.loads(sent := pickle.dumps(network))
    with monkeypatch.context() as patch:
        patch.delattr(Compressed, "array")
        assert pickle.loads(sent).link_count == network.link_count
    rewritten = stored(tmp_path, drop("clusters", 2), BOUND)
    assert pickle.loads(pickle.dumps(rewritten)).shape == rewritten.shape != network.shape


@pytest.mark.parametrize("seed", range(3))
def test_scattered_spans_of_a_row_read_back(tmp_path, seed):
    ragged, store = Ragged("row", "item", "<i4", chunk=4, level=1), Folder(tmp_path).zarr_store("")
    rng, row = np.random.default_rng(seed), np.arange(200, dtype=np.int32)
    row[50:140] = 0  # a whole shard, and chunks of two others
    (writer := RowWriter(store, ragged, 0)).append(row)
    array, objects = ragged.declare(store, 1, writer.flush()), Folder(tmp_path)
    files = {name: checksum(objects.get(name)) for name in objects.sizes("")}
    whole = WholeShardReader(array, ragged, CheckedStore(objects, "", files), 0)
    starts, stops = np.sort(rng.integers(0, 201, 60)).reshape(-1, 2).T
    expected = np.concatenate([row[a:b] for a, b in zip(starts, stops, strict=True)])
    for rows in RowReader(array, ragged, "", 0), whole:
        np.testing.assert_array_equal(rows.read_spans(starts, stops - starts), expected)
        np.testing.assert_array_equal(rows.read(0, 200), row)
