"""Keys that lose their rights, on a server that checks them."""

import threading

import pytest

from csistore.errors import NotFoundError, StoreRefusedError
from csistore.jobs.worker import Worker
from csistore.settings import Settings
from csistore.store import compressions, datasets, s3_client
from csistore.store.store import open_store
from tests.store.steps import EXACT, Inline, compress, files, upload, work
from tests.support.backends import SeaweedFS
from tests.support.data import noise, npz
from tests.support.service import Service, refused

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with SeaweedFS(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def store(s3, tmp_path):
    with open_store(Settings(data_dir=tmp_path / "data", store_url=s3.new_url())) as opened:
        yield opened


@pytest.fixture
def use_key(monkeypatch):
    def use(key, secret=None):
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", key)
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", secret or key)
        s3_client._client.cache_clear()

    return use


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (["reader"], "AccessDenied"),
        (["test", "wrong"], "SignatureDoesNotMatch"),
        (["unknown"], "InvalidAccessKeyId"),
    ],
)
def test_a_refused_job_fails_at_once_and_frees_the_queue(store, use_key, key, cause):
    dataset = upload(store)
    use_key(*key)
    job = compressions.find(store, compress(store, dataset).id)
    assert (job.status, job.attempt) == ("failed", 1)
    assert cause in job.error
    assert not work(store)
    use_key("test")
    assert compressions.find(store, compress(store, dataset).id).status == "done"


def test_a_failed_clean_up_does_not_hide_why_an_upload_failed(store, use_key):
    use_key("reader")
    with pytest.raises(NotFoundError), store.reserved("sources/link.npz"):
        raise NotFoundError


def test_what_cannot_be_deleted_waits_and_is_not_asked_for_at_every_poll(
    store, use_key, caplog, monkeypatch
):
    monkeypatch.setattr("csistore.jobs.worker._LITTER_SECONDS", 3600)
    dataset = upload(store)
    use_key("reader")
    datasets.delete(store, dataset.id)
    caplog.clear()
    worker = Worker(store, Inline(), threading.Event())
    assert [worker.step() for _ in range(3)] == [False] * 3
    assert ["AccessDenied" in record.cause for record in caplog.records] == [True]
    assert len(files(store)) == 2
    use_key("test")
    work(store)
    assert files(store) == []


def test_a_wrong_secret_is_named_at_the_start(store, use_key):
    use_key("test", "wrong")
    with pytest.raises(StoreRefusedError, match="SignatureDoesNotMatch"):
        open_store(store.settings)


def test_with_read_only_keys_the_service_answers_and_names_what_it_cannot_do(
    store, use_key, tmp_path
):
    done = compress(store, dataset := upload(store))
    job = compressions.enqueue(store, dataset.id, EXACT)
    use_key("reader")
    with Service(tmp_path, store_url=store.settings.store_url) as service:
        view = service.call("GET", f"/v1/compressions/{job.id}", params={"wait": 60}).json()
        assert (view["status"], "AccessDenied" in view["error"]) == ("failed", True)
        body = npz(channels=noise(1, 1, 2, 2, 2))
        refused(service.http.post("/v1/datasets/import", content=body), 500, "AccessDenied")
        service.sinr(f"/v1/compressions/{done.id}", noise_power=1)
