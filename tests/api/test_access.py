import re

import httpx
import pytest
from starlette.requests import Request

from csistore.api.middleware.access import Access
from csistore.errors import UnauthorizedError
from csistore.settings import Settings
from tests.support.data import noise, npy, npz
from tests.support.service import Service, refused

WRITER, READER = "the-writers-key", "the-readers-key"
X = noise(1, 1, 2, 2, 2)
DELAYS = [[[0, 1e-7]]]
RANKS = {"ranks": {"rx": 1, "tx": 1, "path": 1}}
SHAPE = dict.fromkeys(("users", "stations", "rx_antennas", "tx_antennas", "paths"), 1)
QUERIES = "/sinr", "/channels", "/gains", "/paths", "/csi", "/grants"

BODIES = {
    "/v1/datasets": {"json": SHAPE},
    "/import": {"content": npz(channels=X)},
    "/links/0/0": {"content": npy(2 * X[0, 0])},
    "/links": {"content": npz(channels=X)},
    "/compressions": {"json": RANKS},
    "/sinr": {"json": {"noise_power": 1}},
    "/csi": {"json": {"noise_power": 1, "panel": [1, 1]}},
    "/grants": {"json": {"noise_power": 1, "user": [], "first_block": [], "blocks": []}},
}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    with Service(folder, api_key=WRITER, read_api_key=READER) as service:
        yield service


def routes(service):
    """A request to each route, which would succeed with the right key."""
    dataset, unsealed = (service.upload(channels=X, delays=DELAYS) for _ in range(2))
    job = service.compress(dataset, **RANKS)
    for template, methods in service.call("GET", "/openapi.json").json()["paths"].items():
        for method in map(str.upper, methods):
            path = template.replace("/v1/compressions/{id}", job)
            path = path.replace("/v1/datasets/{id}", unsealed if method == "PUT" else dataset)
            path = re.sub("{.*?}", "0", path)
            body = next((x for end, x in BODIES.items() if path.endswith(end)), {})
            yield method, path, body if method in ("POST", "PUT") else {}
    assets = re.findall(r'"(/static[^"]+)"', service.call("GET", "/docs").text)
    yield from (("GET", path, {}) for path in ("/", "/docs", "/openapi.json", *assets))


def state(service):
    listings = [service.call("GET", f"/v1/{x}").json() for x in ("datasets", "compressions")]
    return listings, service.files()


def test_only_the_probes_answer_without_a_key_and_a_read_key_changes_nothing(guarded):
    requests = list(routes(guarded))
    before, answered = state(guarded), set()
    strangers = [{}, *({"Authorization": x} for x in ("Bearer", f"Bearer {WRITER}x", WRITER))]
    with httpx.Client(base_url=guarded.url, trust_env=False) as http:
        for method, path, body in requests:
            for headers in strangers:
                if http.request(method, path, headers=headers, **body).status_code != 401:
                    answered.add(path)
            reads = method == "GET" or path.endswith(QUERIES)
            found = http.request(
                method, path, headers={"Authorization": f"Bearer {READER}"}, **body
            )
            assert found.status_code == (200 if reads else 403), (method, path)
            if not reads:  # a browser would send these credentials for any site that asked
                refused(http.request(method, path, auth=("", WRITER), **body), 401)
        for sly in "/healthz/../v1/datasets", "/healthz/%2e%2e/metrics", "//healthz":
            assert http.get(guarded.url + sly).status_code == 401
    assert len(requests) > 25
    assert answered == {"/healthz", "/readyz"}
    assert state(guarded) == before


def test_keys_are_never_logged(guarded):
    guarded.http.get("/v1/datasets", params={"key": READER})
    guarded.call("GET", "/v1/datasets/logged", 404, headers={"Authorization": f"Bearer {READER}"})
    guarded.restart()
    log = guarded.log.read_text()
    assert "/v1/datasets/logged" in log
    assert WRITER not in log
    assert READER not in log


@pytest.mark.parametrize(
    ("headers", "cause"),
    [
        ({"Host": "simulator.example"}, "Host"),
        ({"Host": "127.0.0.1.example"}, "Host"),
        ({"Host": "example@localhost"}, "Host"),
        ({"Origin": "https://simulator.example"}, "Origin"),
        ({"Origin": "http://127.0.0.1:1"}, "Origin"),
        ({"Origin": "null"}, "Origin"),
    ],
)
def test_with_no_key_foreign_pages_are_refused(service, headers, cause):
    refused(service.http.post("/v1/datasets", json=SHAPE, headers=headers), 403, cause)


@pytest.mark.parametrize(
    "header", ["Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Proto", "X-Real-IP"]
)
def test_what_a_proxy_forwards_needs_a_key_or_open(service, guarded, header):
    headers = {header: "127.0.0.1"}
    refused(service.http.get("/v1/datasets", headers=headers), 403, header.lower(), "API_KEY")
    service.call("GET", "/readyz", headers=headers)
    guarded.call("GET", "/v1/datasets", headers=headers)
    scope = {"type": "http", "path": "/", "headers": [(header.lower().encode(), b"127.0.0.1")]}
    Access.of(Settings(open=True), "127.0.0.1")[0].check(Request(scope))


def test_with_no_key_the_services_own_names_are_welcome(service):
    for headers in {"Origin": service.url}, {"Host": "localhost:8000"}, {"Host": "[::1]:8000"}:
        service.call("GET", "/v1/datasets", headers=headers)


def test_another_address_gets_a_key_that_is_shown_once_unless_told_to_run_open(tmp_path):
    def request(key):
        headers = [(b"host", b"lab.example"), (b"authorization", f"Bearer {key}".encode())]
        return Request({"type": "http", "method": "DELETE", "path": "/v1/x", "headers": headers})

    settings = Settings(data_dir=tmp_path)
    assert Access.of(settings, "127.0.0.1") == (Access(), None)
    (first, key), (second, shown_again) = (Access.of(settings, "0.0.0.0") for _ in range(2))
    assert (second, shown_again) == (first, None)
    assert all(key not in path.read_text() for path in tmp_path.iterdir())
    second.check(request(key))
    with pytest.raises(UnauthorizedError):
        second.check(request(key[1:]))
    Access.of(Settings(data_dir=tmp_path, open=True), "0.0.0.0")[0].check(request(""))
