"""Lists of frequencies that no URL can hold, from Python, the shell and Octave."""

import httpx
import numpy as np
import pytest

from csistore import Client, errors
from csistore.client.direct import DirectTransport
from tests.support.files import mat, npz
from tests.support.nginx import Nginx
from tests.support.octave import octave
from tests.support.service import Service

pytestmark = pytest.mark.slow

KEY = "the-key-of-these-tests"
DELAY = 1e-7
PATH = {"channels": np.ones((1, 1, 1, 1, 1), complex), "delays": np.full((1, 1, 1), DELAY)}
HERTZ = np.linspace(-2e8, 2e8, 4096)
GRIDS = {
    "3276 over 100 MHz": np.linspace(-5e7, 5e7, 3276),
    "4096 x 960 kHz": (np.arange(4096) - 2048) * 960e3,
    "4096 x 120 kHz": (np.arange(4096) - 2048) * 120e3,
    "3276 x 30 kHz": (np.arange(3276) - 1638) * 30e3,
    "3276 x 30 kHz, made in GHz": (np.arange(3276) - 1638) * 30e-6 * 1e9,
    "4096 over 400 MHz": HERTZ,
    "too many for a proxy only": np.linspace(-5e7, 5e7, 500),
    "few enough for a URL": np.linspace(-5e7, 5e7, 150),
}


def expect_response(dataset, hertz):
    """In each snapshot, if it has several."""
    assert dataset.info["frequencies"] == hertz.tolist()
    found = dataset.link(0, 0).reshape(len(hertz), -1)
    assert abs(found - np.exp(-2j * np.pi * hertz * DELAY)[:, None]).max() < 1e-6


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    """nginx, before a service that has a key, as it must behind a proxy."""
    folder = tmp_path_factory.mktemp("proxied")
    with Service(folder, api_key=KEY, root_path="/csi") as service, Nginx(folder, service) as nginx:
        yield nginx


@pytest.fixture
def client(proxy):
    return Client(proxy.url, KEY)


@pytest.fixture
def file(tmp_path):
    (path := tmp_path / "a&b ü.npz").write_bytes(npz(**PATH))
    return path


@pytest.mark.parametrize("grid", GRIDS)
def test_a_file_is_evaluated_at_exactly_these_frequencies(client, file, grid):
    dataset = client.import_file(file, frequencies=GRIDS[grid])
    expect_response(dataset, GRIDS[grid])
    assert (dataset.info["name"], dataset.warnings) == (file.name, [])


def test_series_take_long_lists(client, file):
    series = client.import_file(file, frequencies=HERTZ, snapshot_interval=1e-3)
    series.append_file(file, frequencies=HERTZ)
    series.append(**PATH)
    assert series.info["snapshots"] == 3
    expect_response(series, HERTZ)
    expect_response(client.upload(**PATH, frequencies=HERTZ), HERTZ)


def test_a_long_list_labels_a_bare_array_and_outranks_a_files_own(client, tmp_path):
    response = np.exp(-2j * np.pi * HERTZ * DELAY).reshape(1, 1, 1, 1, -1)
    np.save(tmp_path / "bare.npy", response)
    np.savez(tmp_path / "own.npz", channels=response, frequencies=np.arange(4096.0))
    for name in "bare.npy", "own.npz":
        dataset = client.import_file(
            tmp_path / name, frequencies=HERTZ, axes="user,station,rx,tx,frequency"
        )
        expect_response(dataset, HERTZ)


def test_too_many_frequencies_are_refused_by_their_limit(client, file):
    with pytest.raises(errors.TooLargeError, match="CSISTORE_MAX_FREQUENCIES"):
        client.import_file(file, frequencies=np.linspace(-2e8, 2e8, 4097))


def test_a_repeated_form_makes_one_data_set(client, file, monkeypatch):
    send, posts = DirectTransport.handle_request, []

    def lose_answers_until_it_is_repeated(self, request):
        posts.extend([request] * (request.method == "POST"))
        response = send(self, request)
        if len(posts) < 2:
            response.close()
            raise httpx.ReadError("lost")
        return response

    before = len(client.datasets())
    monkeypatch.setattr(DirectTransport, "handle_request", lose_answers_until_it_is_repeated)
    expect_response(client.import_file(file, frequencies=HERTZ), HERTZ)
    assert (len(posts), len(client.datasets())) == (2, before + 1)


@pytest.mark.parametrize(
    ("query", "files", "status", "word"),
    [
        (b"frequencies=0,1e6", 1, 201, "from the URL"),
        (b"frequencies=0", 0, 400, "one file"),
        (b"frequencies=0", 2, 400, "one file"),
        (b"\xff", 1, 400, "query_string"),
        (b"frequencies=0&frequencies=1", 1, 422, "repeats"),
        (b"frequencies=0,nan", 1, 422, "frequencies"),
        (b"frequences=0", 1, 422, "frequences"),
        pytest.param(b"0" * (9 << 20), 1, 413, "fewer", id="9 MiB"),
    ],
)
def test_a_forms_query_string_is_checked(service, query, files, status, word):
    parts = [("query_string", query), *[("file", npz(**PATH))] * files]
    route = "/v1/datasets/import?name=from the URL"
    assert word in service.call("POST", route, status, files=parts).text


def test_the_shell_takes_a_long_list(run, service, file, tmp_path):
    np.save(tmp_path / "hertz.npy", HERTZ)
    id = run("upload", file, "--frequencies", "hertz.npy", "--snapshot-interval", 1, "--json")["id"]
    assert run("append", id, file, "--frequencies", "hertz.npy", "--json")["snapshots"] == 2
    expect_response(Client(service.url).dataset(id), HERTZ)


def test_octave_takes_a_long_list(proxy, client, tmp_path):
    (tmp_path / "in.mat").write_bytes(mat(f=HERTZ, tau=DELAY))
    code = """
    load in.mat
    for apart = [false true]
        how = {'delays', tau, 'link_by_link', apart};
        d = csistore('upload', 1, 'frequencies', f, 'snapshot_interval', 1, how{:});
        disp(csistore('append', d, 1, how{:}).id);
    end
    """
    whole, apart = octave(code, tmp_path, url=proxy.url, api_key=KEY).stdout.split()
    for id in whole, apart:
        expect_response(client.dataset(id), HERTZ)
