"""PostgreSQL, S3, Dask, a job worker and two API replicas, each a process of its own."""

import signal
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest

from csistore.channel import sample_arrays
from tests.support import reference
from tests.support.backends import S3, Postgres, dask_cluster
from tests.support.data import CONDITIONS, npz
from tests.support.processes import job_worker
from tests.support.series import moving, response, stored_channels
from tests.support.service import Service, refused, until

pytestmark = pytest.mark.slow

ARRAYS = sample_arrays(users=8, stations=4, tx=32, seed=3)
RANKS = {"ranks": {"rx": 3, "tx": 12, "path": 8}, "conditions": CONDITIONS, "max_sweeps": 3}
TARGET = {"conditions": CONDITIONS, "scope": "full_load"}
QUESTION = CONDITIONS | {"frequencies": [0, 2e6]}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        start = stack.enter_context
        postgres, s3, dask = (
            start(Postgres(folder)),
            start(S3(folder)),
            start(dask_cluster(folder, 2)),
        )
        shared = {"database_url": postgres.new_url(), "store_url": s3.new_url()}
        worker = start(job_worker(folder, dask_scheduler=dask.address, **shared))
        first, second = (start(Service(folder / x, "--workers", "0", **shared)) for x in "ab")
        yield SimpleNamespace(
            postgres=postgres, s3=s3, dask=dask, worker=worker, first=first, second=second
        )


@pytest.fixture(scope="module")
def embedded(service):
    return service.sinr(service.compress(service.upload(**ARRAYS), **RANKS), **QUESTION)


def in_mid_fit(cluster):
    job = cluster.first.submit(cluster.first.upload(**ARRAYS), **RANKS)
    view = until(lambda: (view := cluster.second.call("GET", job).json())["progress"] > 0 and view)
    assert view["status"] == "running"
    return job


def test_replicas_share_everything_and_agree_with_the_embedded_run(cluster, embedded):
    first, second = cluster.first, cluster.second
    dataset = first.upload(**ARRAYS)
    job = second.compress(dataset, **RANKS)
    for replica in first, second:
        np.testing.assert_allclose(replica.sinr(job, **QUESTION), embedded, rtol=1e-3)
        replica.sinr(dataset, **QUESTION)
        assert replica.files() == []
    with cluster.dask.client() as client:
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert [count > 5 for count in executed.values()] == [True, True]
    first.call("DELETE", f"{dataset}/source", 204)
    refused(second.http.post(f"{dataset}/sinr", json=QUESTION), 409, "deleted")
    first.call("DELETE", dataset, 204)
    refused(second.http.post(f"{job}/sinr", json=QUESTION), 404)


def test_a_target_holds_on_the_cluster_as_it_does_embedded(cluster, service):
    c = reference.random_coefficients(ARRAYS["channels"].shape, 200, seed=77)
    for first, second in (cluster.first, cluster.second), (service, service):
        job = second.compress(dataset := first.upload(**ARRAYS), **TARGET)
        serving = first.call("GET", dataset).json()["serving"]
        exact = reference.sinr(reference.channels(ARRAYS["channels"], c), serving, **CONDITIONS)
        found = first.array("POST", f"{job}/sinr", content=npz(coefficients=c, **CONDITIONS))
        assert 0.003 < reference.sinr_error(exact, found[:, 0]) <= 0.01


def test_a_series_is_appended_to_and_compressed_across_replicas(cluster):
    def part(span):
        return arrays | {name: arrays[name][..., span] for name in ("channels", "times")}

    first, second, arrays = cluster.first, cluster.second, response(moving(70), np.arange(8) * 1e6)
    dataset = first.upload(**part(slice(60)))
    first.sinr(dataset, **CONDITIONS)  # so that its cache holds the shorter first segment
    second.call("POST", f"{dataset}/snapshots", content=npz(**part(slice(60, None))))
    serving = first.call("GET", dataset).json()["serving"]
    at = {name: arrays[name].tolist() for name in ("times", "frequencies")}
    exact = reference.sinr(stored_channels(arrays, **at), serving, **CONDITIONS)
    np.testing.assert_allclose(first.sinr(dataset, **CONDITIONS, **at), exact, rtol=1e-3)
    job = second.compress(dataset, **TARGET)
    assert 0.002 < reference.sinr_error(exact, first.sinr(job, **CONDITIONS, **at)) <= 0.01


def test_a_job_on_the_cluster_can_be_cancelled(cluster):
    cluster.second.call("DELETE", job := in_mid_fit(cluster), 204)
    refused(cluster.first.http.get(job), 404)
    until(lambda: "cancelled" in cluster.worker.log.read_text())


def test_a_dask_worker_killed_in_mid_fit_loses_nothing(cluster, embedded):
    job, victim = in_mid_fit(cluster), cluster.dask.workers[0]
    victim.stop(signal.SIGKILL)
    cluster.second.report(job)
    victim.start()
    np.testing.assert_allclose(cluster.second.sinr(job, **QUESTION), embedded, rtol=1e-3)


@pytest.mark.parametrize("name", ["postgres", "s3"])
def test_a_server_restarted_in_mid_job_loses_nothing(cluster, embedded, name):
    job, server = in_mid_fit(cluster), getattr(cluster, name)
    server.stop()
    refused(cluster.first.http.get("/readyz"), 503)
    cluster.first.call("GET", "/healthz")
    server.start()
    cluster.second.report(job)
    np.testing.assert_allclose(cluster.first.sinr(job, **QUESTION), embedded, rtol=1e-3)
    assert cluster.worker.alive
