"""An import that is sent again, after its first attempt or during it."""

import secrets
import signal
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from csistore import Client, errors
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from csistore.settings import Settings
from csistore.store import imports
from csistore.store.store import open_store
from tests.support.backends import Postgres
from tests.support.data import noise, npy, npz
from tests.support.files import mat
from tests.support.held import HeldService
from tests.support.nginx import Nginx, impatient
from tests.support.octave import octave
from tests.support.processes import free_port
from tests.support.service import refused, until

pytestmark = pytest.mark.slow

IMPORT = "/v1/datasets/import"
X = noise(2, 2, 2, 3, 2)
BODY = npz(channels=X)
BROKEN = X.copy()
BROKEN[1, 1] = np.inf  # so that the block of station 0 is written first
ONCE = 1, 2  # one body read, and a block stored for each station


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("held")
    with HeldService(folder, api_key="key", root_path="/csi") as service:
        yield service


@pytest.fixture
def held(running):
    running.forget()
    return running


@pytest.fixture
def key():
    return f"a/b? {secrets.token_hex()}"


def send(service, key, **options):
    options = options if "files" in options else {"content": BODY} | options
    return service.http.post(IMPORT, headers={"Idempotency-Key": key}, **options)


def made(response):
    assert response.status_code == 201, response.text
    return response.json()["id"]


def status(service, key):
    return service.call("GET", "/v1/imports", headers={"Idempotency-Key": key}).json()


@pytest.mark.parametrize("options", [{}, {"files": {"file": BODY}}], ids=["raw", "form"])
def test_a_finished_import_is_not_read_again(held, key, options):
    assert made(send(held, key, **options)) == made(send(held, key, **options))
    assert held.work() == ONCE


def test_another_encoding_is_compared_but_not_stored_and_another_request_is_refused(held, key):
    assert made(send(held, key)) == made(send(held, key, content=npy(X)))
    for other in {"content": npz(channels=2 * X)}, {"params": {"name": "other"}}:
        refused(send(held, key, **other), 422, "different request")
    assert held.work() == (4, 2)


def test_a_key_is_forgotten_with_its_data_set(held, key):
    held.call("DELETE", f"/v1/datasets/{(first := made(send(held, key)))}", 204)
    assert status(held, key) == {"status": "unknown", "dataset_id": None}
    assert made(send(held, key)) != first


def test_a_retry_waits_for_the_attempt_that_is_running(held, key):
    with ThreadPoolExecutor() as threads, held.holding():
        attempts = [threads.submit(send, held, key) for _ in range(3)]
        until(lambda: held.work()[1])
        other = threads.submit(send, held, key, content=npz(channels=2 * X))
        with pytest.raises(httpx.ReadTimeout):
            send(held, key, timeout=0.5)
        assert held.work() == (1, 1)
        assert status(held, key) == {"status": "running", "dataset_id": None}
    (id,) = {made(attempt.result()) for attempt in attempts}
    refused(other.result(), 422, "different request")
    assert held.work() == (2, 2)
    assert status(held, key) == {"status": "done", "dataset_id": id}


def test_a_retry_whose_sender_has_left_gives_up_its_place(held, key):
    def abandoned():
        return held.log.read_text().count('"status": 429')

    before = abandoned()
    with ThreadPoolExecutor() as threads, held.holding():
        threads.submit(send, held, key)
        until(lambda: held.work()[1])
        with pytest.raises(httpx.ReadTimeout):
            send(held, key, timeout=0.5)
        until(lambda: abandoned() > before)


def test_a_refusal_is_repeated_without_the_work_and_leaves_the_key_free(held, key):
    for _ in range(2):
        refused(send(held, key, content=npy(BROKEN)), 422, "User 1, station 1")
    assert (held.work(), status(held, key)["status"]) == ((1, 1), "refused")
    made(send(held, key))


def test_on_postgres_one_attempt_holds_the_key_for_longer_than_its_lease(tmp_path):
    def make():
        reads.append(imports.import_status(store, "key")[0])
        until(lambda: len(waits) > 20 or len(reads) > 1)  # two wait, five times a second each
        drop = read_drop(Container("arrays", {"channels": X}), Choices(), Workspace())
        return imports.import_drop(store, drop, None, "key", "sent")

    def attempt(_):
        return imports.import_once(store, "key", "sent", make, lambda: not waits.append(1)).id

    reads, waits = [], []
    with Postgres(tmp_path) as postgres, ThreadPoolExecutor(3) as threads:
        settings = Settings(data_dir=tmp_path, database_url=postgres.new_url(), lease_seconds=1.5)
        with open_store(settings) as store:
            (id,) = set(threads.map(attempt, range(3)))
            assert reads == ["running"]
            assert imports.import_status(store, "key") == ("done", id, None)


def import_file(nginx, folder, x, retries=1):
    (file := folder / "drop.npy").write_bytes(npy(x))
    with Client(nginx.url, "key", retries=retries) as client:
        return client.import_file(file, axes="user,station,rx,tx,path").id


def outlast(nginx):
    """Return once the proxy has timed out, and the client has asked more often than it retries."""
    until(lambda: nginx.count('" 504 '))
    until(lambda: nginx.count("GET /csi/v1/imports") > 2, 20)


def test_behind_a_proxy_that_times_out_the_client_ends_with_the_data_set(held, tmp_path):
    with Nginx(tmp_path, held, impatient()) as nginx, ThreadPoolExecutor() as threads:
        with held.holding():
            upload = threads.submit(import_file, nginx, tmp_path, X)
            outlast(nginx)
        np.testing.assert_array_equal(held.tensors(f"/v1/datasets/{upload.result()}", 2, 2), X)
        assert (held.work(), nginx.count("POST")) == (ONCE, 1)


def test_behind_a_proxy_that_times_out_the_client_learns_of_a_refusal(held, tmp_path):
    with Nginx(tmp_path, held, impatient()) as nginx, ThreadPoolExecutor() as threads:
        with held.holding():
            upload = threads.submit(import_file, nginx, tmp_path, BROKEN)
            outlast(nginx)
        with pytest.raises(errors.InvalidInputError, match="User 1, station 1"):
            upload.result()
    assert held.work() == (1, 1)


def test_behind_a_proxy_that_times_out_octave_ends_with_the_data_set(held, tmp_path):
    (tmp_path / "drop.mat").write_bytes(mat(H=X))
    code = "load drop.mat; dataset = csistore('upload', H); printf('%s', dataset.path)"
    with Nginx(tmp_path, held, impatient()) as nginx, ThreadPoolExecutor() as threads:
        with held.holding():
            upload = threads.submit(octave, code, tmp_path, url=nginx.url, api_key="key")
            until(lambda: held.work()[1] or upload.done())
            outlast(nginx)
        np.testing.assert_array_equal(held.tensors(upload.result().stdout, 2, 2), X)
        assert (held.work(), nginx.count("POST")) == (ONCE, 1)


def test_the_client_takes_over_from_an_attempt_whose_process_died(tmp_path):
    settings = {"api_key": "key", "root_path": "/csi", "lease_seconds": 2}
    with (
        HeldService(tmp_path, "--port", str(free_port()), **settings) as service,
        Nginx(tmp_path, service, impatient()) as nginx,
        ThreadPoolExecutor() as threads,
    ):
        with service.holding():
            upload = threads.submit(import_file, nginx, tmp_path, X, retries=10)
            until(lambda: service.work()[1])
            service.stop(signal.SIGKILL)
        service.forget()
        service.start()
        np.testing.assert_array_equal(service.tensors(f"/v1/datasets/{upload.result()}", 2, 2), X)
        assert service.work() == ONCE
        assert service.call("GET", "/v1/datasets").json()["total"] == 1
