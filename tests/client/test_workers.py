"""Clients, handles and errors in threads, in forked children, in copies and in pickles."""

import copy
import gc
import multiprocessing
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from operator import methodcaller

import numpy as np
import pytest

from csistore import Client, errors
from csistore.client import dataset as dataset_module
from csistore.client.direct import DirectTransport
from tests.support.service import Service, environment

# One 1 x 1 link of gain 1: at a noise power of 1, the SINR is the stream's power.
UNIT_LINK = np.ones((1, 1, 1, 1, 1), complex)

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def sinr(handle, power):
    return round(handle.sinr(noise_power=1.0, stream_power=float(power)).item(), 3)


def local_port(handle):
    """That of the connection which the handle's next request takes."""
    handle.ask("gains", "npy")
    with handle._transport.connections.borrow() as http:
        return http._transport._connection.sock.getsockname()[1]


def in_children(*tasks):
    """What each task returns in a forked child of its own. All run at once."""
    if sys.platform == "win32":
        pytest.skip("Windows has no fork.")
    context = multiprocessing.get_context("fork")
    pipes = [context.Pipe(duplex=False) for _ in tasks]
    children = [
        context.Process(target=lambda task=task, end=end: end.send(task()))
        for task, (_, end) in zip(tasks, pipes, strict=True)
    ]
    try:
        for child in children:
            child.start()
        assert all(end.poll(60) for end, _ in pipes), "a child failed or hangs"
        return [end.recv() for end, _ in pipes]
    finally:
        for child in children:
            child.kill()
            child.join()


@pytest.fixture
def dataset(service):
    with Client(service.url, retries=0, timeout=30) as client:  # a retry would hide a broken socket
        yield client.upload(UNIT_LINK)


@pytest.mark.slow
def test_forked_workers_get_their_own_answers(dataset):
    def ask(powers):
        return [sinr(dataset, power) for power in powers]

    shares = np.arange(1, 21).reshape(4, 5).tolist()
    for _ in range(10):
        assert sinr(dataset, 1) == 1
        assert in_children(*(partial(ask, share) for share in shares)) == shares


@pytest.mark.parametrize("action", ["ask", "close", "collect"])
def test_a_child_leaves_the_parents_connection_open(service, action):
    held = {"client": Client(service.url, retries=0)}
    held["dataset"] = held["client"].upload(UNIT_LINK)
    port = local_port(held["dataset"])

    def child():
        if action == "collect":
            held.clear()
            gc.collect()
            return None
        if action == "close":
            held["client"].close()
        return local_port(held["dataset"])

    assert in_children(child) != [port]
    assert local_port(held["dataset"]) == port


def test_a_fork_while_another_thread_has_an_answer_half_read(dataset, monkeypatch):
    holding, go_on, send = threading.Event(), threading.Event(), DirectTransport.handle_request

    def pause_before_reading(self, request):
        response = send(self, request)
        if not holding.is_set():
            holding.set()
            go_on.wait(120)
        return response

    monkeypatch.setattr(DirectTransport, "handle_request", pause_before_reading)
    with ThreadPoolExecutor(1) as threads:
        paused = threads.submit(sinr, dataset, 2)
        try:
            assert holding.wait(60)
            assert in_children(partial(sinr, dataset, 3)) == [3]
        finally:
            go_on.set()
        assert paused.result() == 2


@pytest.mark.slow
def test_a_query_imports_nothing_whose_lock_a_fork_could_copy(service, dataset):
    code = f"""if True:
        import sys, csistore
        client = csistore.Client()
        before = set(sys.modules)
        dataset = client.dataset({dataset.id!r})
        dataset.sinr_with_effective(1, noise_power=1, stream_power=[[[[2]]]]), dataset.gains()
        print(*set(sys.modules) - before)
    """
    command, env = [sys.executable, "-c", code], environment(url=service.url)
    assert subprocess.check_output(command, env=env, text=True).split() == []


@pytest.mark.slow
def test_threads_get_their_own_answers_while_the_client_is_closed(service):
    with Client(service.url, retries=0) as client, ThreadPoolExecutor(24) as threads:
        dataset = client.upload(UNIT_LINK)

        def ask(power):
            if power % 20 == 0:
                client.close()
            return sinr(dataset, power)

        assert list(threads.map(ask, range(1, 201))) == list(range(1, 201))


def test_an_append_keeps_its_snapshots_when_another_thread_appends(client, monkeypatch):
    series = client.upload(UNIT_LINK[..., None], snapshot_interval=1)
    monkeypatch.setattr(dataset_module, "REQUEST_BYTES", 1)  # declared first, and then filled
    send, others = DirectTransport.handle_request, []

    def let_another_in(self, request):
        if request.method == "PUT":
            monkeypatch.setattr(DirectTransport, "handle_request", send)
            others.append(series.append(3 * UNIT_LINK))
        return send(self, request)

    monkeypatch.setattr(DirectTransport, "handle_request", let_another_in)
    assert [series.append(2 * UNIT_LINK), *others] == [range(1, 2), range(2, 3)]
    assert series.link(0, 0).ravel().tolist() == [1, 2, 3]


@pytest.mark.slow
def test_spawned_workers_take_handles_and_send_back_errors(client, dataset):
    compression = dataset.compress(ranks=(1, 1, 1))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for handle in dataset, compression:
            asks = [methodcaller("sinr", noise_power=1, stream_power=k) for k in (1, 2, 3)]
            found = [pool.submit(ask, handle).result().item() for ask in asks]
            assert found == pytest.approx([1, 2, 3], rel=1e-3)
        assert sinr(pool.submit(client.dataset, dataset.id).result(), 4) == 4
        with pytest.raises(errors.NotFoundError, match="nothing"):
            pool.submit(client.dataset, "nothing").result()


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_works_and_is_closed_alone(client, dataset, clone):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with clone(client) as other:
            assert other.dataset(dataset.id).info == clone(dataset).info
        assert sinr(clone(dataset), 2) == 2  # a copy that is dropped closes its socket
        gc.collect()
    assert not caught
    assert sinr(client.dataset(dataset.id), 3) == 3


@pytest.mark.slow
def test_a_pickle_holds_a_key_that_was_passed_and_none_from_the_environment(tmp_path, monkeypatch):
    key = "the-key-of-this-test"
    monkeypatch.delenv("CSISTORE_READ_API_KEY", raising=False)
    monkeypatch.setenv("CSISTORE_API_KEY", key)
    with Service(tmp_path, api_key=key) as service:
        dataset = Client(service.url).upload(UNIT_LINK)
        without, holding = pickle.dumps(dataset), pickle.dumps(Client(service.url, key))
        assert key.encode() not in without
        assert sinr(pickle.loads(without), 2) == 2
        monkeypatch.delenv("CSISTORE_API_KEY")
        assert sinr(pickle.loads(holding).dataset(dataset.id), 3) == 3
        assert sinr(copy.deepcopy(dataset), 4) == 4
        with pytest.raises(errors.UnauthorizedError):
            sinr(pickle.loads(without), 2)


@pytest.mark.parametrize(
    "kind", [x for x in vars(errors).values() if isinstance(x, type) and issubclass(x, Exception)]
)
def test_errors_and_warnings_survive_pickling(kind):
    error = kind("The cause. The remedy.")
    error.add_note("How to resume.")
    loaded = pickle.loads(pickle.dumps(error))
    assert (type(loaded), str(loaded), loaded.__notes__) == (kind, str(error), error.__notes__)
