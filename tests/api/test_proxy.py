"""The service under a prefix, behind nginx."""

import json
import re
import subprocess

import httpx
import numpy as np
import pytest
from pydantic import ValidationError

from csistore import Client, errors
from csistore.settings import Settings
from tests.support.browser import chromium
from tests.support.data import noise, npz
from tests.support.nginx import Nginx
from tests.support.octave import octave
from tests.support.service import COMMAND, Service, environment, refused, until

pytestmark = pytest.mark.slow

X = noise(2, 1, 2, 3, 2)
RANKS = {"ranks": {"rx": 2, "tx": 3, "path": 2}}

STRIPPING = "location /csi/ { proxy_pass http://127.0.0.1:8000/; }"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    keys = {"api_key": "writer", "read_api_key": "reader"}
    with Service(tmp_path_factory.mktemp("guarded"), "--root-path", "/csi/", **keys) as service:
        yield service


@pytest.fixture
def proxy(guarded, tmp_path):
    with Nginx(tmp_path, guarded) as nginx:
        yield nginx


@pytest.fixture(params=[(), (STRIPPING,)], ids=["recipe", "stripping"])
def http(request, guarded, tmp_path):
    with Nginx(tmp_path, guarded, *request.param) as nginx, connect(nginx, "writer") as client:
        yield client


def connect(nginx, key=None):
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    return httpx.Client(base_url=nginx.origin, headers=headers, trust_env=False, timeout=60)


def test_with_no_key_only_the_probes_answer_through_the_proxy(tmp_path):
    with (
        Service(tmp_path, "--workers", "0", root_path="/csi") as service,
        Nginx(tmp_path, service) as nginx,
        connect(nginx) as http,
    ):
        for path in "/csi/", "/csi/docs", "/csi/v1/datasets":
            refused(http.get(path, headers={"Host": "localhost"}), 403, "proxy", "API_KEY")
        refused(http.post("/csi/v1/datasets/import", content=npz(channels=X)), 403, "proxy")
        assert [http.get(f"/csi/{x}").status_code for x in ("healthz", "readyz")] == [200, 200]
        assert service.call("GET", "/csi/v1/datasets").json()["total"] == 0


def test_the_access_rules_hold_under_the_prefix(http):
    dataset = http.post("/csi/v1/datasets/import", content=npz(channels=X)).headers["location"]
    http.headers["Authorization"] = "Bearer reader"
    assert http.post(f"{dataset}/sinr", json={"noise_power": 1}).status_code == 200
    refused(http.delete(dataset), 403, "read-only")
    del http.headers["Authorization"]
    for path in dataset, "/csi/", "/csi/docs", "/csi/metrics", "/csi/v1/healthz":
        refused(http.get(path), 401)
    assert [http.get(f"/csi/{x}").status_code for x in ("healthz", "readyz")] == [200, 200]


def test_locations_redirects_and_assets_stay_under_the_prefix(http):
    shape = dict.fromkeys(("users", "stations", "rx_antennas", "tx_antennas", "paths"), 1)
    empty = http.post("/csi/v1/datasets", json=shape).headers["location"]
    dataset = http.post("/csi/v1/datasets/import", content=npz(channels=X)).headers["location"]
    job = http.post(f"{dataset}/compressions", json=RANKS).headers["location"]
    assets = re.findall(r"""(?:href=|src=|url: )["']([^"']+)""", http.get("/csi/docs").text)
    assert len(assets) == 4
    for path in empty, dataset, job, *assets:
        assert http.get(path).status_code == 200, path
    assert http.get("/csi/v1/datasets/?limit=1").headers["location"] == "/csi/v1/datasets?limit=1"
    assert http.get("/csi/openapi.json").json()["servers"] == [{"url": "/csi"}]
    assert 'route="/v1/datasets/import"' in http.get("/csi/metrics").text


def test_the_bare_prefix_leads_to_the_page(guarded):
    assert guarded.call("GET", "/csi", 307).headers["location"] == "/csi/"
    guarded.call("GET", "/csiv1/datasets", 404)


def test_python_the_shell_and_octave_take_a_url_with_a_prefix(proxy, tmp_path):
    large = noise(1, 1, 8, 128, 160)  # past nginx's default limit of 1 MB
    with Client(proxy.url, "writer") as client:
        np.testing.assert_array_equal(client.upload(large).link(0, 0), large[0, 0])
        job = client.upload(X).compress(**RANKS)
        job.export(tmp_path / "out.zip")
        expected = job.sinr(noise_power=1)
    with Client(proxy.url, "wrong") as client, pytest.raises(errors.UnauthorizedError):
        client.datasets()
    settings = {"url": f"{proxy.url}/", "api_key": "writer"}
    command = [*COMMAND, "sinr", job.id, "--noise-power", "1", "--json"]
    printed = subprocess.check_output(command, env=environment(**settings))
    np.testing.assert_allclose(json.loads(printed)["sinr"], expected, rtol=1e-5)
    code = """
    job = csistore('compress', csistore('upload', 2), 'max_link_error', 0.01);
    disp(csistore('sinr', job, 'noise_power', 1))
    """
    assert float(octave(code, tmp_path, **settings).stdout) == pytest.approx(4, rel=0.03)


def test_a_browser_stays_under_the_prefix(proxy):
    with chromium() as browser:
        browser.get(f"{proxy.url.replace('://', '://anyone:reader@')}/")
        browser.get(proxy.url)
        browser.find_element("link text", "API").click()
        until(lambda: browser.find_elements("class name", "opblock-summary-path"))
        assert browser.current_url == f"{proxy.url}/docs"
        assert browser.get_log("browser") == []


@pytest.mark.parametrize(("given", "kept"), [("csi", "/csi"), ("/a/b.c/", "/a/b.c"), ("/", "")])
def test_a_root_path_may_have_or_lack_its_outer_slashes(given, kept):
    assert Settings(root_path=given).root_path == kept


@pytest.mark.parametrize("given", ["http://host/csi", "/a//b", "/a/..", "/a?b", "/a'<b", "/a\n"])
def test_a_root_path_is_only_a_path(given):
    with pytest.raises(ValidationError, match="such as /csi"):
        Settings(root_path=given)


def test_a_root_path_that_is_also_a_route_is_refused(tmp_path):
    command = [*COMMAND, "serve", "--port", "0", "--data-dir", tmp_path, "--root-path", "/v1"]
    done = subprocess.run(command, env=environment(), capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert "CSISTORE_ROOT_PATH" in done.stderr
