"""Sources as blocks of links: their files and sizes, replacing links, and reading them."""

import pickle
import time
from dataclasses import replace

import numpy as np
import pytest

from csistore.channel import sample_arrays
from csistore.channel.waves.plane_waves import WaveFactors
from csistore.errors import ConflictError, InvalidInputError
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from csistore.settings import Settings
from csistore.store import block_files, datasets, imports, uploads
from csistore.store import source as source_module
from csistore.store.catalogue.records import Dataset
from csistore.store.catalogue.request_keys import RequestKey
from csistore.store.objects import Folder
from csistore.store.source import Source, missing_links
from csistore.store.store import open_store
from csistore.store.verify import verify
from tests.support.data import noise

AXES = "user,station,rx,tx,path"


@pytest.fixture
def store(tmp_path):
    with open_store(Settings(data_dir=tmp_path)) as opened:
        yield opened


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a small network has several blocks for each station."""
    monkeypatch.setattr(block_files, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(block_files, "_LEAST_BLOCK_BYTES", 1000)
    monkeypatch.setattr(block_files, "MOST_USERS", 12)
    monkeypatch.setattr(source_module, "BLOCK_BYTES", 1000)


def drop(x, **others):
    axes = AXES.replace("path", "frequency") if "frequencies" in others else AXES
    choices = Choices(axes=axes + ",snapshot" * (x.ndim == 6))
    return read_drop(Container("arrays", {"channels": x, **others}), choices, Workspace())


def imported(store, x, **others):
    return imports.import_drop(store, drop(x, **others), None)


def source_of(store, dataset):
    dataset = datasets.find(store, dataset.id)
    return Source.of(store.objects, dataset, datasets.links(store, dataset.id))


def tensor(link, shape):
    """(rx, tx, path), and snapshot in a series."""
    if link.time_basis is None:
        return link.tensor(shape.paths)
    return np.stack([link.at(t).tensor(shape.paths) for t in range(len(link.time_basis))], -1)


def assert_holds(source, x, rng):
    """By every way to read it."""
    users = np.flatnonzero(rng.random(len(x)) < 0.5)
    assert source.link_count == np.count_nonzero(x.reshape(*x.shape[:2], -1).any(2))
    for station in range(x.shape[1]):
        is_link = x[:, station].reshape(len(x), -1).any(1)
        for chosen in None, users:
            links = [pair for block in source.blocks(station, chosen) for pair in block]
            wanted = np.arange(len(x)) if chosen is None else chosen
            assert [user for user, _ in links] == wanted[is_link[wanted]].tolist()
        links += source.column(np.arange(len(x)), station)
        links += [(user, source.link(user, station)) for user in users.tolist()]
        for user, link in links:
            np.testing.assert_allclose(
                tensor(link, source.shape), x[user, station], atol=1e-5 * np.abs(x).max()
            )


@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_uploads_leaves_the_last_of_each_link(store, small_blocks, seed):
    rng, shape = np.random.default_rng(seed), (40, 2, 2, 3, 2)
    dataset = datasets.create(store, Dataset(*shape))
    x, is_held = np.zeros(shape, np.complex64), np.zeros(shape[:2], bool)
    dopplers = np.zeros((40, 2, 2))
    for _ in range(40):
        user, station = int(rng.integers(40)), int(rng.integers(2))
        own = np.s_[user : user + rng.choice([1, 1, 5, 40]), station : station + rng.integers(1, 3)]
        is_link = rng.random(is_held[own].shape) < rng.choice([0.1, 0.9, 0.9])
        x[own] = rng.normal(size=x[own].shape) * is_link[..., None, None, None]
        dopplers[own] = rng.normal(size=dopplers[own].shape) * is_link[..., None]
        uploads.put_links(store, dataset, user, station, drop(x[own], dopplers=dopplers[own]))
        is_held[own], dataset = True, datasets.find(store, dataset.id)
        assert dataset.max_doppler == np.abs(dopplers).max()
        blocks = datasets.links(store, dataset.id)
        np.testing.assert_array_equal(missing_links(dataset, blocks), np.argwhere(~is_held))
    source = source_of(store, dataset)
    assert_holds(source, x, rng)
    np.testing.assert_allclose(source.energies, (np.abs(x) ** 2).sum((2, 3, 4)), rtol=1e-6)
    assert source.nbytes >= sum(source.link(*pair).nbytes for pair in np.ndindex(40, 2))
    assert not any(faults for _, faults in verify(store))


def test_appended_snapshots_are_read_together_and_replaced_as_they_came(store, small_blocks):
    rng = np.random.default_rng(0)
    x = noise(20, 2, 1, 2, 2, 70) * (rng.random((20, 2, 1, 1, 1, 70)) < 0.6).astype(np.float32)
    x[3], times = 0, np.arange(70.0)
    dataset = imported(store, x[..., :60], times=times[:60])
    for own in slice(60, 61), slice(61, 70):
        more = drop(x[..., own], times=times[own])
        dataset, first = uploads.append(store, dataset, times[own], more, RequestKey(None, None))
        assert first == own.start
    x[4:7, 1:, ..., 60:] = noise(3, 1, 1, 2, 2, 10)
    uploads.put_links(store, dataset, 4, 1, drop(x[4:7, 1:, ..., 60:], times=times[60:]), 60)
    with pytest.raises(ConflictError, match="Snapshots 0 to 59 of these links came together"):
        uploads.put_links(store, dataset, 0, 0, drop(x[..., 59:], times=times[59:]), 59)
    source = source_of(store, dataset)
    assert_holds(source.segment(0), x[..., :64], rng)
    assert_holds(pickle.loads(pickle.dumps(source.segment(1))), x[..., 64:], rng)
    np.testing.assert_allclose(source.energies, (np.abs(x) ** 2).sum((2, 3, 4, 5)) / 70, rtol=1e-5)


def collected(store, monkeypatch):
    """The sizes of the source files, once no query can still be reading those that were merged."""
    later = time.time() + 3600
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: later)
        store.collect()
    return store.objects.sizes("sources/")


def test_links_that_come_alone_are_merged_and_each_is_rewritten_only_a_few_times(
    store, monkeypatch
):
    def put(self, key, data, put=Folder.put):
        written.append(len(data))
        put(self, key, data)

    x, rng, written = noise(300, 1, 1, 8, 1), np.random.default_rng(0), []
    x[::7], dataset = 0, datasets.create(store, Dataset(*x.shape))
    monkeypatch.setattr(Folder, "put", put)
    for count, user in enumerate(rng.permutation(300).tolist()):
        uploads.put_link(store, dataset, user, 0, drop(x[None, user]))
        if count == 5:
            early = source_of(store, dataset)
            expected = [link.tensor(1) for block in early.blocks(0) for _, link in block]
            early = pickle.loads(pickle.dumps(early))  # without the files that it has read
    found = [link.tensor(1) for block in early.blocks(0) for _, link in block]
    np.testing.assert_array_equal(found, expected)
    sizes, source = collected(store, monkeypatch), source_of(store, dataset)
    assert sum(sizes.values()) == source.stored_bytes <= 1.1 * x.nbytes + 2000
    assert len(sizes) < 32
    assert sum(written) < 5 * x.nbytes
    assert not len(missing_links(dataset, datasets.links(store, dataset.id)))
    assert_holds(source, x, rng)


def test_a_block_is_rewritten_when_replaced_links_take_too_much_of_it(store, monkeypatch):
    x = noise(64, 1, 2, 8, 4)
    dataset = imported(store, x)
    for user in range(0, 60, 2):
        x[user] *= 2
        uploads.put_link(store, dataset, user, 0, drop(x[None, user]))
        assert sum(collected(store, monkeypatch).values()) <= 1.1 * x.nbytes + 3000
    assert_holds(source_of(store, dataset), x, np.random.default_rng(0))


def test_merged_links_keep_their_waves_dopplers_averaging_and_warnings(store):
    def put(user, warned, spread=0.0):
        delays = (
            arrays["delays"][user, 0]
            + spread * np.linspace(0, 1, 16)[:, None]
            + np.zeros((4, 1, 1))
        )
        own = drop(
            x[None, user], delays=delays[None, None], dopplers=np.full((1, 1, 4), user + 0.0)
        )
        assumed = [(f"User {user} was guessed.", True)] * warned
        uploads.put_link(store, dataset, user, 0, replace(own, assumed=assumed))
        return datasets.find(store, dataset.id)

    def guessed(dataset):
        return any("guessed" in text for text in dataset.warnings)

    arrays = sample_arrays(users=32, stations=1, rx=4, tx=16, clusters=2, rays=2)
    x = arrays["channels"]
    dataset = datasets.create(store, Dataset(*x.shape))
    for user in range(32):
        before = put(user, warned=user % 2, spread=1e-11 * (1 + user))
    assert len(datasets.links(store, dataset.id)) == 2
    assert_holds(source := source_of(store, dataset), x, np.random.default_rng(0))
    assert isinstance(source.link(3, 0).core, WaveFactors)

    deviations = [before.delay_deviation]
    for user in range(31, 0, -2):
        assert guessed(datasets.find(store, dataset.id))
        deviations.append((after := put(user, warned=False)).delay_deviation)
    assert not guessed(after)
    assert deviations[1:] == pytest.approx([deviations[0] * 31 / 32] * 16, rel=1e-3)
    uploads.put_link(store, dataset, 31, 0, drop(x[None, 31]))
    assert datasets.find(store, dataset.id).max_doppler == 30
    assert not source_of(store, dataset).sampling.has_delays


def test_a_link_in_a_damaged_block_can_be_uploaded_again(store):
    dataset = imported(store, x := noise(3, 1, 2, 3, 2), dopplers=np.ones((3, 1, 2)))
    store.objects.delete(block_files.block_key(dataset.id, *datasets.links(store, dataset.id)))
    for user in range(3):
        assert any(faults for _, faults in verify(store))
        uploads.put_link(store, dataset, user, 0, drop(x[None, user]))
    assert not any(faults for _, faults in verify(store))
    assert datasets.find(store, dataset.id).max_doppler == 0


def test_links_that_reach_past_the_data_set_are_refused_whole(store):
    dataset = datasets.create(store, Dataset(4, 2, 2, 3, 1))
    with pytest.raises(InvalidInputError, match=r"first_user 2 would reach to user 4.*0 to 3"):
        uploads.put_links(store, dataset, 2, 0, drop(noise(3, 1, 2, 3, 1)))
    with pytest.raises(InvalidInputError, match="first_station 2 would reach to station 2"):
        uploads.put_links(store, dataset, 0, 2, drop(noise(3, 1, 2, 3, 1)))
    with pytest.raises(InvalidInputError, match=r"pad it with zeros.*gains"):
        uploads.put_link(store, dataset, 0, 0, drop(noise(1, 1, 1, 3, 1)))
    (x := noise(4, 2, 2, 3, 1))[3, 1, 0, 0] = np.inf
    with pytest.raises(InvalidInputError, match="infinity"):
        uploads.put_links(store, dataset, 0, 0, drop(x))
    assert (datasets.links(store, dataset.id), store.objects.sizes("sources/")) == ([], {})


SMALL_DATA = {
    "tones": ((1500, 2, 1, 8, 1), {}),
    "tones with delays": ((1500, 2, 1, 8, 1), {"delays": (1500, 2, 1)}),
    "Wi-Fi": ((1, 1, 3, 2, 30, 500), {"frequencies": (30,), "times": (500,)}),
    "positions": ((400, 1, 1, 42, 1), {"frequencies": (1,)}),
    "one antenna over time": ((20, 2, 1, 1, 1, 200), {"times": (200,)}),
    "one antenna over a band": ((40, 1, 1, 1, 512), {"frequencies": (512,)}),
}


@pytest.mark.parametrize("name", SMALL_DATA)
def test_a_source_with_its_tables_is_within_a_tenth_of_its_dense_size(store, name):
    shape, others = SMALL_DATA[name]
    x, rng = noise(*shape), np.random.default_rng(0)
    dataset = imported(store, x, **{k: np.sort(1e-6 * rng.random(n)) for k, n in others.items()})
    blocks = datasets.links(store, dataset.id)
    tables = sum(len(bits or b"") for row in blocks for bits in (row.norms, row.silent))
    assert sum(store.objects.sizes("sources/").values()) + tables <= 1.1 * x.nbytes + 2000
    assert len(blocks) == shape[1] * dataset.sampling.segments


def test_an_empty_link_costs_a_bit_and_no_file(store):
    x = np.zeros((800, 2, 1, 8, 1), np.complex64)
    x[[0, 799], 0] = noise(2, 1, 8, 1)
    some, none = datasets.links(store, imported(store, x).id)
    assert (len(some.silent), len(some.norms), none.file, none.silent) == (100, 8, None, None)
    assert list(store.objects.sizes("sources/").values()) == [some.bytes]
    assert some.bytes < 300


def test_a_pickled_source_has_no_table_of_links_and_still_knows_their_energies(store, monkeypatch):
    monkeypatch.setattr(source_module, "_MOST_ENERGIES_SENT", 100)
    source = source_of(store, imported(store, x := noise(600, 4, 1, 4, 1)))
    whole, part = pickle.dumps(source), pickle.dumps(source.for_station(2))
    assert len(part) < len(whole) < 2500
    whole, part = pickle.loads(whole), pickle.loads(part)
    np.testing.assert_allclose(whole.energies, source.energies, rtol=1e-6)
    np.testing.assert_allclose(part.energies[:, 2], source.energies[:, 2], rtol=1e-6)
    np.testing.assert_array_equal(part.serving, (np.abs(x) ** 2).sum((2, 3, 4)).argmax(1))
    np.testing.assert_array_equal(part.link(7, 2).tensor(1), x[7, 2])
    with pytest.raises(LookupError, match="station 1"):
        part.link(7, 1)


def test_neighbouring_links_are_read_from_one_file_once(store, monkeypatch):
    def read_block(*arguments):
        reads.append(arguments)
        return block_files.read_block(*arguments)

    source, reads = source_of(store, imported(store, noise(50, 2, 1, 4, 1))), []
    monkeypatch.setattr(source_module, "read_block", read_block)
    for user, station in np.ndindex(50, 2):
        source.link(user, station)
    assert len(list(source.column(np.arange(50), 0))) == 50
    assert len(reads) == 2
