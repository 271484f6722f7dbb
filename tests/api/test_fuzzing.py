"""Generated requests, and generated sessions. EXAMPLES sets how many."""

import os

import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import Bundle, RuleBasedStateMachine, rule, run_state_machine_as_test
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from tests.support import reference
from tests.support.data import noise, npy
from tests.support.service import Service

pytestmark = pytest.mark.slow

EXAMPLES = int(os.environ.get("EXAMPLES", 12))
RUN = {"max_examples": EXAMPLES, "suppress_health_check": list(HealthCheck)}

CHECKS = [not_a_server_error, content_type_conformance, response_schema_conformance]
FULL_RANKS = {"rx": 2, "tx": 3, "path": 2}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("fuzzed"), cores=1) as running:
        yield running


@pytest.mark.parametrize("mode", schemathesis.GenerationMode)
def test_no_request_from_the_openapi_document_breaks_the_service(service, mode, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    schema = schemathesis.openapi.from_dict(service.call("GET", "/openapi.json").json())
    timing = np.ones((2, 2, 2))
    dataset = service.upload(channels=noise(2, 2, 2, 3, 2), delays=timing, dopplers=timing)
    job = service.compress(dataset, conditions={"noise_power": 1}, scope="full_load")
    ids = {path.split("/")[2]: path.split("/")[3] for path in (dataset, job)}
    operations = [result.ok() for result in schema.get_all_operations()]
    statuses = set()
    for operation in sorted(operations, key=lambda x: x.method == "delete"):
        if mode.is_negative and not (operation.body or operation.query):
            continue

        @settings(**RUN, phases=[Phase.generate])
        @given(operation.as_strategy(mode), st.sampled_from([True, True, True, False]))
        def call(case, exists):
            if exists and "id" in (case.path_parameters or {}):
                case.path_parameters["id"] = ids[case.path.split("/")[2]]
            response = case.call_and_validate(service.url, checks=CHECKS, timeout=60)
            statuses.add(response.status_code)

        call()
    assert statuses >= ({422} if mode.is_negative else {200, 201, 204, 404, 422})
    assert "job failed" not in service.log.read_text()


class Network:
    """What the service should hold of one data set."""

    def __init__(self, path):
        self.path, self.links, self.state, self.compressions = path, {}, "open", set()

    @property
    def complete(self):
        return len(self.links) == 2

    def sinr(self):
        x = np.array([[self.links.get(user, np.zeros((2, 3, 2)))] for user in range(2)])
        return reference.sinr(x.sum(-1), [0, 0], 1.0)


def test_any_session_follows_a_simple_model(service):
    class Session(RuleBasedStateMachine):
        networks, jobs = Bundle("networks"), Bundle("jobs")

        def expect(self, network, status, method, path, **options):
            return service.call(method, path, 404 if network.state == "gone" else status, **options)

        def check_sinr(self, network, status, path):
            answer = self.expect(network, status, "POST", f"{path}/sinr", json={"noise_power": 1})
            if answer.is_success:
                np.testing.assert_allclose(answer.json()["sinr"][0][0], network.sinr(), rtol=1e-3)

        @rule(target=networks, filled=st.integers(0, 2))
        def create(self, filled):
            shape = {"users": 2, "stations": 1, "rx_antennas": 2, "tx_antennas": 3, "paths": 2}
            network = Network(
                service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
            )
            for user in range(filled):
                self.put(network, user, seed=user)
            return network

        @rule(network=networks, user=st.integers(0, 2), seed=st.integers(0, 99))
        def put(self, network, user, seed):
            status = 422 if user == 2 else 200 if network.state == "open" else 409
            link, path = noise(2, 3, 2, seed=seed), f"{network.path}/links/{user}/0"
            if self.expect(network, status, "PUT", path, content=npy(link)).is_success:
                network.links[user] = link

        @rule(target=jobs, network=networks, missing=st.sampled_from(["zero", "refuse"]))
        def compress(self, network, missing):
            allowed = network.state != "source_deleted" and (network.complete or missing == "zero")
            request = {"ranks": FULL_RANKS, "missing_links": missing}
            path = f"{network.path}/compressions"
            answer = self.expect(network, 202 if allowed else 409, "POST", path, json=request)
            if answer.is_success:
                service.report(answer.headers["location"])
                network.compressions.add(answer.headers["location"])
                network.state = "sealed"
            return network, answer.headers.get("location", "/v1/compressions/none")

        @rule(network=networks)
        def ask_the_source(self, network):
            answers = network.state == "sealed" or (network.state == "open" and network.complete)
            self.check_sinr(network, 200 if answers else 409, network.path)
            if (view := self.expect(network, 200, "GET", network.path)).is_success:
                assert view.json()["state"] == network.state
                assert view.json()["missing_count"] == 2 - len(network.links)

        @rule(job=jobs)
        def ask_a_compression(self, job):
            network, path = job
            self.check_sinr(network, 200 if path in network.compressions else 404, path)

        @rule(job=jobs)
        def delete_a_compression(self, job):
            network, path = job
            self.expect(network, 204 if path in network.compressions else 404, "DELETE", path)
            network.compressions.discard(path)

        @rule(network=networks)
        def delete_the_source(self, network):
            status = 204 if network.compressions or network.state == "source_deleted" else 409
            if self.expect(network, status, "DELETE", f"{network.path}/source").is_success:
                network.state = "source_deleted"

        @rule(network=networks)
        def delete(self, network):
            self.expect(network, 204, "DELETE", network.path)
            network.state = "gone"

    run_state_machine_as_test(Session, settings=settings(**RUN, stateful_step_count=30))
