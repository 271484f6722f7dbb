"""One set of tests for the store and the catalogue, on each kind of either."""

import io
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.runtime.migration import MigrationContext

from csistore.channel import Runner
from csistore.errors import ConflictError, DamagedError, InvalidInputError, NotFoundError
from csistore.jobs import worker
from csistore.settings import Settings
from csistore.store import compressions, datasets, uploads
from csistore.store.archives.exporting import export
from csistore.store.archives.files import ZippedFiles
from csistore.store.archives.importing import import_archive
from csistore.store.cache import NetworkCache
from csistore.store.catalogue import garbage, queue, rows, tables
from csistore.store.catalogue.claims import Claim
from csistore.store.catalogue.database import catalogue_url
from csistore.store.catalogue.request_keys import digest
from csistore.store.store import open_store
from csistore.store.verify import verify
from tests.store.steps import EXACT, X, compress, drop, files, rebuilt, source, upload, work
from tests.support.backends import S3, Postgres
from tests.support.data import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def postgres(tmp_path_factory):
    with Postgres(tmp_path_factory.mktemp("postgres")) as server:
        yield server


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with S3(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(params=["sqlite-disk", "sqlite-s3", "postgres-disk", "postgres-s3"])
def settings(request, tmp_path):
    chosen = {"postgres": "database_url", "s3": "store_url"}
    urls = {
        y: request.getfixturevalue(x).new_url() for x, y in chosen.items() if x in request.param
    }
    return Settings(data_dir=tmp_path, **urls)


@pytest.fixture
def store(settings):
    with open_store(settings) as opened:
        yield opened


def test_an_archive_is_exported_and_imported_once_for_its_key(store):
    job = compress(store, dataset := upload(store, "a drop"))
    expected, archive = rebuilt(store, job), b"".join(export(store, job.id))
    datasets.delete(store, dataset.id)
    opened = ZippedFiles(io.BytesIO(archive), store.settings)
    made = together(*[lambda: import_archive(store, opened, key="key").id] * 2)
    store.collect()
    (imported,), _ = compressions.page(store)
    assert set(made) == {imported.dataset_id}
    assert datasets.find(store, imported.dataset_id).name == "a drop"
    assert sorted(files(store)) == sorted(imported.group + name for name in imported.files)
    np.testing.assert_array_equal(rebuilt(store, imported), expected)
    assert not any(faults for _, faults in verify(store))
    compressions.delete(store, imported.id)
    assert not files(store)


def together(*actions):
    """Each action's result, or its refusal."""
    start = threading.Barrier(len(actions))

    def act(action):
        start.wait()
        try:
            return action()
        except (ConflictError, NotFoundError) as error:
            return error

    with ThreadPoolExecutor(len(actions)) as threads:
        return list(threads.map(act, actions))


def test_the_migrations_give_the_declared_tables(store):
    with store.database.reading() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def copy_catalogue(source, target):
    """With its rows, at the revision that it has."""
    old, new = (sa.create_engine(catalogue_url(x), poolclass=sa.NullPool) for x in (source, target))
    with old.connect() as reading, new.begin() as writing:
        config = Config(attributes={"connection": writing})
        config.set_main_option("script_location", "csistore.store.catalogue:migrations")
        command.upgrade(config, MigrationContext.configure(reading).get_current_revision())
        (found := sa.MetaData()).reflect(reading, only=lambda name, _: name != "alembic_version")
        for table in found.sorted_tables:
            for row in reading.execute(table.select()).mappings():
                writing.execute(
                    table.insert().values({k: x for k, x in row.items() if x is not None})
                )


def test_on_postgres_the_migrations_keep_the_rows_of_an_old_catalogue(postgres, tmp_path):
    shutil.unpack_archive(ROOT / "tests/data/store-1.zip", tmp_path)
    embedded = Settings(data_dir=tmp_path / "data")
    shared = Settings(data_dir=tmp_path / "data", database_url=postgres.new_url())
    copy_catalogue(embedded, shared)
    with open_store(embedded) as expected, open_store(shared) as store:
        assert not any(faults for _, faults in verify(store))
        with store.database.reading() as connection:
            kept = [x for x in rows.datasets(connection)[0] if x.state != "source_deleted"]
        assert len(kept) > 1
        for dataset in kept:
            assert dataset == datasets.find(expected, dataset.id)
            assert set(datasets.links(store, dataset.id)) == set(
                datasets.links(expected, dataset.id)
            )
            assert source(store, dataset).any()
        datasets.delete(store, kept[0].id)
        assert datasets.links(store, kept[0].id) == []


def test_data_goes_in_comes_out_and_leaves_nothing_behind(store):
    name = "'); DROP TABLE links; -- 信道 %s"
    dataset = upload(store, name)
    uploads.put_link(store, dataset, 0, 0, drop(X[:1, :1]))
    job = compress(store, dataset)
    np.testing.assert_array_equal(source(store, dataset), X)
    datasets.delete_source(store, dataset.id)
    np.testing.assert_allclose(rebuilt(store, job), X, atol=1e-5)
    assert datasets.find(store, dataset.id).name == name
    assert [faults for _, faults in verify(store)] == [[], [], []]
    with store.database.reading() as connection:
        stored = rows.stored_bytes(connection)
    assert stored == {
        "source": 0,
        "compression": sum(store.objects.sizes("compressions/").values()),
    }
    datasets.delete(store, dataset.id)
    assert (files(store), compressions.page(store)) == ([], ([], 0))


def test_a_missing_or_altered_chunk_is_named(store):
    job = compress(store, upload(store))
    key = compressions.find(store, job.id).group + "values/c/1/0"
    sound = store.objects.get(key)
    for damage in lambda: store.objects.put(key, sound[:-5]), lambda: store.objects.delete(key):
        damage()
        with pytest.raises(DamagedError, match=key):
            rebuilt(store, job)


def test_an_abandoned_upload_is_collected_and_cannot_be_kept(store):
    with store.database.writing() as connection:
        garbage.reserve(connection, "sources/dead/", -1)
        garbage.reserve(connection, "sources/alive/", 60)
    for name in "dead", "alive":
        store.objects.put(f"sources/{name}/link.npz", b"link")
    store.collect()
    assert files(store) == ["sources/alive/link.npz"]
    with pytest.raises(ConflictError), store.database.writing() as connection:
        garbage.keep(connection, "sources/dead/")


def test_requests_with_one_key_make_one_thing(store):
    made = together(*[lambda: upload(store, key="first").id] * 3)
    jobs = together(*[lambda: compressions.enqueue(store, made[0], EXACT, "second").id] * 3)
    assert (len(set(made)), len(set(jobs)), len(files(store))) == (1, 1, 2)
    with pytest.raises(InvalidInputError, match="different request"):
        upload(store, "another name", key="first")


def test_workers_on_one_queue_claim_each_job_once(store):
    def claim_all():
        while True:
            with store.database.writing() as connection:
                if not (job := queue.claim(connection, store.settings)):
                    return
                claimed.append(job.id)

    dataset, claimed = upload(store), []
    queued = [compressions.enqueue(store, dataset.id, EXACT).id for _ in range(12)]
    together(*[claim_all] * 4)
    assert sorted(claimed) == sorted(queued)


def test_on_postgres_a_claim_skips_a_locked_job(postgres, tmp_path):
    with open_store(Settings(data_dir=tmp_path, database_url=postgres.new_url())) as store:
        dataset = upload(store)
        queued = [compressions.enqueue(store, dataset.id, EXACT).id for _ in range(2)]
        with store.database.writing() as first, store.database.writing() as second:
            second.exec_driver_sql("SET LOCAL lock_timeout = '5s'")
            assert [queue.claim(each, store.settings).id for each in (first, second)] == queued


def test_on_postgres_clearing_up_waits_for_no_locked_row(postgres, tmp_path):
    """Two transactions that waited for each other's rows would end in a deadlock."""
    url = postgres.new_url() + "?options=-c%20lock_timeout%3D5s"
    with open_store(Settings(data_dir=tmp_path, database_url=url)) as store:
        with store.database.writing() as connection:
            for state in "locked", "free":
                garbage.discard(connection, f"sources/{state}-discarded/")
                garbage.reserve(connection, f"sources/{state}-reserved/", seconds=-1)
                expired = {"key": state, "sent": "", "holder": "", "due": 0}
                connection.execute(tables.import_claims.insert().values(expired))
        columns = tables.garbage.c.key, tables.import_claims.c.key
        with store.database.writing() as other:
            for key in columns:
                other.execute(sa.select(key).where(key.contains("locked")).with_for_update())
            assert store.collect()
            assert Claim(store.database, "new", "request", lease=60).take()
            assert [set(other.scalars(sa.select(key))) for key in columns] == [
                {"sources/locked-discarded/", "sources/locked-reserved/"},
                {"locked", digest("new")},
            ]
        assert store.collect()
        with store.database.reading() as connection:
            assert not garbage.any_due(connection)


def test_a_stale_worker_cannot_publish(store, monkeypatch):
    def overtaken(store, job, *arguments):
        outcome = run_compression(store, job, *arguments)
        with store.database.writing() as connection:
            queue.renew(connection, job, lease=-1)
            successors.append(queue.claim(connection, store.settings))
        return outcome

    run_compression, successors = worker.run_compression, []
    with monkeypatch.context() as patch:
        patch.setattr(worker, "run_compression", overtaken)
        job = compress(store, upload(store))
    found = compressions.find(store, job.id)
    assert (found.status, found.attempt, found.report) == ("running", 2, None)
    assert store.objects.sizes(job.folder) == {}
    with store.database.writing() as connection:
        assert queue.release(connection, *successors)
    assert work(store)
    np.testing.assert_allclose(rebuilt(store, job), X, atol=1e-5)


def test_an_upload_is_in_the_sealed_data_set_or_refused(store):
    dataset, expected = upload(store), X.copy()

    def keep_putting():
        for turn in range(2, 1000):
            uploads.put_link(store, dataset, 0, 0, drop(turn * X[:1, :1]))
            expected[0, 0] = turn * X[0, 0]

    def seal():
        time.sleep(0.1)
        return compress(store, dataset)

    refusal, job = together(keep_putting, seal)
    assert "sealed" in str(refusal)
    np.testing.assert_allclose(rebuilt(store, job), expected, rtol=1e-4)
    assert len(store.objects.sizes("sources/")) == 3  # a block for each station, and the link


def test_a_query_during_a_deletion_is_right_or_finds_nothing(store):
    def keep_asking(ask, what):
        for _ in range(1000):
            np.testing.assert_allclose(ask(store, what), X, atol=1e-5)

    job = compress(store, dataset := upload(store))
    *refusals, _ = together(
        lambda: keep_asking(source, dataset),
        lambda: keep_asking(rebuilt, job),
        lambda: time.sleep(0.05) or datasets.delete(store, dataset.id),
    )
    assert [type(refusal) for refusal in refusals] == [NotFoundError] * 2


def test_a_data_set_that_is_deleted_after_its_lookup_does_not_read_as_zeros(store):
    compressions.enqueue(store, (dataset := upload(store)).id, EXACT)
    sealed = datasets.find(store, dataset.id)
    datasets.delete(store, dataset.id)
    with pytest.raises(NotFoundError), NetworkCache(store, Runner()).source(sealed):
        pass


@pytest.mark.parametrize("delay", [0, 0.02, 0.1])
def test_a_job_that_is_deleted_under_its_worker_leaves_nothing(store, delay):
    compressions.enqueue(store, (dataset := upload(store)).id, EXACT)
    together(lambda: work(store), lambda: time.sleep(delay) or datasets.delete(store, dataset.id))
    assert files(store) == []


def test_the_source_and_its_only_compression_are_not_both_freed_by_a_race(store, monkeypatch):
    job = compress(store, dataset := upload(store))
    monkeypatch.setattr(
        datasets, "compression_faults", lambda *_: compressions.delete(store, job.id) or []
    )
    with pytest.raises(ConflictError):
        datasets.delete_source(store, dataset.id)
    np.testing.assert_array_equal(source(store, dataset), X)
