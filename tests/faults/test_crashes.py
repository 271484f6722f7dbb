"""SIGKILL at seeded steps. KILLS sets how many, and SEED which."""

import itertools
import os
import secrets
import subprocess
from contextlib import suppress

import httpx
import numpy as np
import pytest

from tests.support.data import noise, npy, npz
from tests.support.processes import job_worker
from tests.support.sabotage import NEVER, Sabotage
from tests.support.service import COMMAND, Service, until

pytestmark = pytest.mark.slow

KILLS = int(os.environ.get("KILLS", 15))  # one in each phase
SEED = int(os.environ.get("SEED", 0))

SETTINGS = {"lease_seconds": 0.75, "cores": 1}
X = noise(2, 2, 3, 6, 4)
QUESTION = {"noise_power": 0.5}
REQUESTS = {
    "ranks": {"ranks": {"rx": 2, "tx": 3, "path": 2}, "max_sweeps": 3},
    "target": {"conditions": QUESTION, "max_sinr_error": 0.05, "scope": "full_load"},
    "series": {"max_link_error": 0.1},
}
SERIES = {"channels": noise(2, 1, 2, 3, 2, 66), "frequencies": [0, 1e6], "times": np.arange(66)}


class Rig:
    """A server and a worker that are started again when they die, and what they must hold."""

    def __init__(self, service, worker, sabotage):
        self.service, self.worker, self.sabotage = service, worker, sabotage
        self.dataset = service.upload(channels=X)
        self.series = service.upload(**SERIES)
        self.kept = {name: service.compress(self.source(name), **x) for name, x in REQUESTS.items()}
        self.questions = {
            x: QUESTION | {"times": [0, 65]} for x in (self.series, self.kept["series"])
        }
        self.sinr = {x: self.ask(x, x) for x in (self.dataset, self.series, *self.kept.values())}

    def source(self, request):
        return self.series if request == "series" else self.dataset

    def ask(self, path, original):
        """A series is asked in both of its segments."""
        return self.service.sinr(path, **self.questions.get(original, QUESTION))

    def revive(self):
        if self.service.process.poll() is not None:
            self.service.restart()
        if not self.worker.alive:
            self.worker.start()

    def request(self, plan, method, path, **options):
        """The answer, or None if the server died first."""
        response = None
        with self.sabotage.planned(*plan), suppress(httpx.TransportError):
            response = self.service.http.request(method, path, **options).raise_for_status()
        if response is None:
            self.service.process.wait(30)
        self.revive()
        return response

    def ids(self, collection):
        return {x["id"] for x in self.service.call("GET", f"/v1/{collection}").json()["items"]}

    def assert_like(self, path, original):
        np.testing.assert_allclose(self.ask(path, original), self.sinr[original], rtol=1e-4)

    def assert_gone_or_like(self, path, original, acknowledged):
        if self.service.http.get(path).status_code != 404:
            assert not acknowledged
            self.assert_like(path, original)
            self.service.call("DELETE", path, 204)


def replace_a_link(rig, plan):
    dataset, new = rig.service.upload(channels=X), X[1, 1]
    answer = rig.request(plan, "PUT", f"{dataset}/links/0/0", content=npy(new))
    found = rig.service.tensors(dataset, 2, 2)
    assert np.array_equal(found[0, 0], new) or (not answer and np.array_equal(found, X))
    np.testing.assert_array_equal(found[1], X[1])
    rig.service.call("DELETE", dataset, 204)


def replace_a_rectangle(rig, plan):
    """It takes one link out of each of two blocks, with a file for each station."""
    dataset, new = rig.service.upload(channels=X), np.array([X[0], 2 * X[1]])
    options = {"params": {"first_user": 1}, "content": npz(channels=new[1:])}
    answer = rig.request(plan, "PUT", f"{dataset}/links", **options)
    found = rig.service.tensors(dataset, 2, 2)
    assert np.array_equal(found, new) or (not answer and np.array_equal(found, X))
    rig.service.call("DELETE", dataset, 204)


def merge_small_blocks(rig, plan):
    """The sixteenth link that comes alone has them all merged into one block."""
    x = noise(16, 1, *X.shape[2:])
    shape = {"users": 16, "stations": 1, "rx_antennas": 3, "tx_antennas": 6, "paths": 4}
    dataset = rig.service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
    for user in range(15):
        rig.service.call("PUT", f"{dataset}/links/{user}/0", content=npy(x[user, 0]))
    answer = rig.request(plan, "PUT", f"{dataset}/links/15/0", content=npy(x[15, 0]))
    missing = rig.service.call("GET", dataset).json()["missing_links"]
    assert not missing or (not answer and missing == [[15, 0]])
    count = 16 - len(missing)
    np.testing.assert_array_equal(rig.service.tensors(dataset, count, 1), x[:count])
    rig.service.call("DELETE", dataset, 204)


def import_a_network(rig, plan):
    before = rig.ids("datasets")
    options = {"content": npz(channels=X), "headers": {"Idempotency-Key": secrets.token_hex()}}
    answer = rig.request(plan, "POST", "/v1/datasets/import", **options)
    survived = rig.ids("datasets") - before
    assert survived or not answer
    retried = rig.service.call("POST", "/v1/datasets/import", 201, **options)
    assert survived <= rig.ids("datasets") - before == {retried.json()["id"]}
    np.testing.assert_array_equal(rig.service.tensors(retried.headers["location"], 2, 2), X)
    rig.service.call("DELETE", retried.headers["location"], 204)


def import_an_archive(rig, plan):
    archive = rig.service.call("GET", f"{rig.kept['ranks']}/archive").content
    before, datasets_before = rig.ids("compressions"), rig.ids("datasets")
    options = {"content": archive, "headers": {"Idempotency-Key": secrets.token_hex()}}
    answer = rig.request(plan, "POST", "/v1/compressions/import", **options)
    survived = rig.ids("compressions") - before
    assert survived or not answer
    assert len(rig.ids("datasets") - datasets_before) == len(survived)
    retried = rig.service.call("POST", "/v1/compressions/import", 201, **options)
    assert survived <= rig.ids("compressions") - before == {retried.json()["id"]}
    rig.assert_like(retried.headers["location"], rig.kept["ranks"])
    rig.service.call("DELETE", f"/v1/datasets/{retried.json()['dataset_id']}", 204)


def append_snapshots(rig, plan):
    """They fill up the first segment, and begin the second."""

    def part(span):
        return SERIES | {name: SERIES[name][..., span] for name in ("channels", "times")}

    def assert_holds(count):
        found = rig.service.tensors(dataset, 2, 1)
        np.testing.assert_allclose(found, SERIES["channels"][..., :count], atol=1e-5)

    dataset, key = rig.service.upload(**part(slice(62))), {"Idempotency-Key": secrets.token_hex()}
    options = {"content": npz(**part(slice(62, None))), "headers": key}
    answer = rig.request(plan, "POST", f"{dataset}/snapshots", **options)
    count = rig.service.array("GET", f"{dataset}/links/0/0").shape[-1]
    assert count == 66 or (count == 62 and not answer)
    assert_holds(count)
    rig.service.call("POST", f"{dataset}/snapshots", **options)
    assert_holds(66)
    rig.service.call("DELETE", dataset, 204)


def compress(name):
    def act(rig, plan):
        def ended():
            rig.revive()
            early = rig.service.http.post(f"{job}/sinr", json=QUESTION)
            assert early.status_code == 200 or "?wait=" in early.text, early.text
            return early.is_success

        with rig.sabotage.planned(*plan):
            job = rig.service.submit(rig.source(name), **REQUESTS[name])
            until(ended)
        rig.assert_like(job, rig.kept[name])
        rig.service.call("DELETE", job, 204)

    return act


def delete_a_compression(rig, plan):
    job = copy_of_the_data(rig)[1]
    rig.assert_gone_or_like(job, rig.kept["ranks"], rig.request(plan, "DELETE", job))


def delete_a_dataset(rig, plan):
    dataset, job = copy_of_the_data(rig)
    answer = rig.request(plan, "DELETE", dataset)
    assert rig.service.http.get(dataset).status_code == rig.service.http.get(job).status_code
    rig.assert_gone_or_like(job, rig.kept["ranks"], answer)
    rig.assert_gone_or_like(dataset, rig.dataset, answer)


def delete_a_source(rig, plan):
    dataset, job = copy_of_the_data(rig)
    answer = rig.request(plan, "DELETE", f"{dataset}/source")
    if rig.service.call("GET", dataset).json()["state"] != "source_deleted":
        assert not answer
        rig.assert_like(dataset, rig.dataset)
    rig.assert_like(job, rig.kept["ranks"])


def copy_of_the_data(rig):
    dataset = rig.service.upload(channels=X)
    job = rig.service.submit(dataset, **REQUESTS["ranks"])
    until(lambda: rig.revive() or rig.service.call("GET", job).json()["status"] == "done")
    return dataset, job


PHASES = [
    (replace_a_link, "^server"),
    (replace_a_rectangle, "^server"),
    (replace_a_rectangle, r"^server write .*\.block"),
    (merge_small_blocks, r"^server (commit|\w+ .*/0-0-\w+\.block)"),
    (import_a_network, "^server"),
    (import_an_archive, "^server"),
    (append_snapshots, "^server"),
    (compress("series"), r"^worker (write|sync) .*\.zarr"),
    (compress("ranks"), "^worker (write|sync) .*checkpoints"),
    (compress("target"), "^worker (write|sync) .*checkpoints"),
    (compress("target"), r"^worker (write|sync) .*\.zarr"),
    (compress("ranks"), r"^worker (commit|delete|\w+ .*\.zarr/zarr.json)"),
    (delete_a_compression, "^server"),
    (delete_a_dataset, "^server"),
    (delete_a_source, "^server"),
]


@pytest.mark.timeout(120 + 30 * KILLS)
def test_nothing_acknowledged_is_lost_and_nothing_half_written_is_served(tmp_path, monkeypatch):
    sabotage, rng = Sabotage(tmp_path, monkeypatch), np.random.default_rng(SEED)
    with (
        Service(tmp_path, "--workers", "0", **SETTINGS) as service,
        job_worker(tmp_path, **SETTINGS) as worker,
    ):
        rig = Rig(service, worker, sabotage)
        kept = [path.rpartition("/")[2] for path in rig.sinr]
        for act, steps, count in itertools.islice(itertools.cycle(counted(rig)), KILLS):
            killed = False
            while not killed:  # heartbeats make the number of steps vary a little
                act(rig, (steps, at := int(rng.integers(count))))
                killed = len(sabotage.steps) > at
            print("killed at", sabotage.steps[at])
            for path in rig.sinr:
                rig.assert_like(path, path)
            for id in rig.ids("datasets") - set(kept):
                service.call("DELETE", f"/v1/datasets/{id}", 204)

        def leftovers():
            rig.revive()
            return [x for x in service.files() if not any(id in x.parts for id in kept)]

        until(lambda: not leftovers())
    assert subprocess.run([*COMMAND, "verify", "--data-dir", service.folder]).returncode == 0


def counted(rig):
    """Each phase, with how many steps it has when nothing goes wrong."""
    for act, steps in PHASES:
        act(rig, (steps, NEVER))
        yield act, steps, len(rig.sabotage.steps)


@pytest.mark.parametrize("act", [replace_a_rectangle, merge_small_blocks])
def test_a_kill_inside_the_second_file_of_a_request_loses_nothing(tmp_path, monkeypatch, act):
    """That is the block of the second station, or the merged block."""
    sabotage = Sabotage(tmp_path, monkeypatch)
    with Service(tmp_path, **SETTINGS) as service:
        rig = object.__new__(Rig)
        rig.service, rig.sabotage, rig.revive = service, sabotage, service.restart
        act(rig, (r"^server write .*\.block", 1))
        assert len(sabotage.steps) == 2
        until(lambda: not service.files())


def test_a_job_whose_worker_died_resumes_from_its_checkpoints(tmp_path, monkeypatch):
    sabotage = Sabotage(tmp_path, monkeypatch)
    with Service(tmp_path, **SETTINGS) as service:
        dataset = service.upload(channels=X)
        undisturbed = service.report(service.submit(dataset, **REQUESTS["ranks"]))
        with sabotage.planned("write .*sweep", at=2):
            resumed = service.report(service.submit(dataset, **REQUESTS["ranks"]))
    assert [step[-11:] for step in sabotage.steps] == [f"sweep-{n}.npz" for n in (1, 2, 3, 3)]
    assert resumed["objective"] == pytest.approx(undisturbed["objective"], rel=1e-5)


def test_a_job_with_a_target_resumes_after_its_sensitivity_analysis(tmp_path, monkeypatch):
    sabotage = Sabotage(tmp_path, monkeypatch)
    with Service(tmp_path, **SETTINGS) as service:
        dataset = service.upload(channels=X)
        with sabotage.planned("write .*checkpoints", at=3):
            resumed = service.report(service.submit(dataset, **REQUESTS["target"]))
    names = [step.rpartition("-")[2].removesuffix(".npz") for step in sabotage.steps]
    assert names == ["start", "spectra", "costs", "multipliers", "multipliers"]
    assert 0 < resumed["sinr_error"]["mean"] <= 0.05


@pytest.mark.parametrize("steps", ["write .*checkpoints", "write .*/values/"], ids=["job", "task"])
def test_a_job_that_keeps_killing_its_worker_fails_with_a_reason(tmp_path, monkeypatch, steps):
    sabotage = Sabotage(tmp_path, monkeypatch)
    with Service(tmp_path, max_attempts=2, **SETTINGS) as service:
        dataset = service.upload(channels=X)
        sources = service.files()
        with sabotage.planned(steps, at=0, times=NEVER):
            job = service.submit(dataset, **REQUESTS["ranks"])
            view = service.call("GET", job, params={"wait": 100}).json()
        assert view["status"] == "failed"
        assert "died 2 times" in view["error"]
        until(lambda: service.files() == sources)
        service.compress(dataset, **REQUESTS["ranks"])
