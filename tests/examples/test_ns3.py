"""ns-3 from PyPI saves a drop, and runs on that and on others through a real service."""

import csv
import io
import os
import re
import shutil
import subprocess
import textwrap
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from tests.support.data import CLUSTERS, CONDITIONS, ROOT, code_blocks, load, noise, npz
from tests.support.programs import program
from tests.support.service import Service, environment

pytestmark = pytest.mark.slow

KEY, READ_KEY = "a-key-that-may-write", "a-key-that-only-reads"
TIMES, FREQUENCIES = 5e-3 * np.arange(4), 360e3 * (np.arange(24) - 11.5)  # the program's defaults
SMALL = {"users": 3, "stations": 2, "userArray": "2x1x1", "stationArray": "2x3x2"}
EVERY_ELEMENT = {"userPorts": "2x1", "stationPorts": "2x3", "matrices": 1}  # of SMALL, is a port
RETRIES, ORDER = (f"ns3::CsiStoreChannelModel::{x}" for x in ("Retries", "ElementOrder"))


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("service"), api_key=KEY, read_api_key=READ_KEY) as running:
        yield running


@pytest.fixture(scope="module")
def clone(tmp_path_factory, service):
    """A copy of the examples, in which the page's commands have run."""
    for name in "make", "g++", "curl-config":  # the last comes with libcurl's headers
        program(name)
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("build"))
    # An outer make hands its own variables, such as PYTHON, down in MAKEFLAGS.
    variables = {"CXXFLAGS": "-O0 -Werror", "MAKEFLAGS": "", "NS3": "build/pypi/ns3"}
    done = subprocess.run(
        ["sh", "-ec", "".join(code_blocks("docs/ns3.md", "sh"))],
        cwd=folder,
        env=environment(url=service.url, api_key=KEY) | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "csistore warning" not in done.stderr
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def run(clone, service):
    """Runs a program with these options. `variables` are added to its environment."""

    def run(name="received-spectra", variables=None, status=0, **options):
        done = subprocess.run(
            [clone / "examples/ns3/build" / name, *(f"--{x}={y}" for x, y in options.items())],
            cwd=clone,
            env=environment(url=service.url, read_api_key=READ_KEY) | (variables or {}),
            capture_output=True,
            text=True,
        )
        assert done.returncode == status, done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def small(service):
    """The id of a data set that fits SMALL."""
    return id_of(service.upload(**random_paths()))


def id_of(path):
    return path.rpartition("/")[2]


def saved_in(folder):
    return {file.stem: np.load(file) for file in folder.iterdir()}


def random_paths(*snapshots):
    """For SMALL. User 1 has a silent link, and user 2 lacks its first path."""
    rng, shape = np.random.default_rng(0), (3, 2, 4, *snapshots)
    channels = 1e-5 * noise(3, 2, 2, 12, 4, *snapshots)
    channels[1, 0] = channels[2, :, :, :, 0] = 0
    delays, dopplers = rng.uniform(0, 2e-6, shape), rng.uniform(-300, 300, shape)
    return {"channels": channels, "delays": delays, "dopplers": dopplers}


def channels_of(paths, times=TIMES):
    """By the definition of paths: (time, user, station, block, rx, tx)."""
    turns = np.multiply.outer(times, paths["dopplers"])[:, None]
    turns = turns - np.multiply.outer(FREQUENCIES, paths["delays"])
    return np.einsum("ukrap,tfukp->tukfra", paths["channels"], np.exp(2j * np.pi * turns))


def received(text, sender="station", receiver="user"):
    """The numbers of the lines as (time, receiver, sender, block, gain and then the matrix)."""
    lines = {
        (float(time), int(rx.split()[1]), int(tx.split()[1]), int(block)): numbers
        for time, tx, rx, block, *numbers in list(csv.reader(io.StringIO(text)))[1:]
        if tx.startswith(sender) and rx.startswith(receiver)
    }
    shape = [len(set(axis)) for axis in zip(*lines, strict=True)]
    return np.array([lines[key] for key in sorted(lines)], float).reshape(*shape, -1)


def both_ways(text):
    """(direction, time, user, station, block, number)"""
    return np.array([received(text), received(text, "user", "station").swapaxes(1, 2)])


def gains(text):
    return both_ways(text)[..., 0]


def matrices(text, user_ports, station_ports):
    """(direction, time, user, station, block, user's port, station's port)"""
    down, up = np.ascontiguousarray(both_ways(text)[..., 1:]).view(complex)
    down = down.reshape(*down.shape[:-1], user_ports, station_ports)
    return np.array([down, up.reshape(*up.shape[:-1], station_ports, user_ports).swapaxes(-1, -2)])


def link_errors(found, expected):
    """Of matrices, (direction, user, station). A silent link must be exactly 0."""
    error, norm = (
        np.sqrt((np.abs(x) ** 2).sum((-6, -3, -2, -1))) for x in (found - expected, expected)
    )
    return error / np.maximum(norm, 1e-100)


def antennas_of_ports(rows, columns, polarisations, order="Columns"):
    """ns-3's ports go up each column. Sionna's antennas go down it, and ns-3's along the rows."""
    antennas = np.arange(rows * columns * polarisations)
    if order == "Rows":
        return antennas.reshape(polarisations, rows, columns).swapaxes(1, 2).ravel()
    return antennas.reshape(polarisations, columns, rows)[..., ::-1].ravel()


def assert_small_has(text, channels, order="Columns"):
    """For a run with SMALL and EVERY_ELEMENT, whose beams weigh each element by 1."""
    rx, tx = antennas_of_ports(2, 1, 1, order), antennas_of_ports(2, 3, 2, order)
    assert link_errors(matrices(text, 2, 12), channels[..., rx, :][..., tx]).max() < 1e-5


def warnings_of(done):
    return [line.removeprefix("csistore warning: ") for line in done.stderr.splitlines()]


@contextmanager
def relay(service, alter=lambda path, status, body: (status, body)):
    """Stands before the service, under /csi. Gives the variables for it, and the requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            path = self.path.removeprefix("/csi")
            query = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            requests.append((self.command, query))
            answer = service.http.request(self.command, path, content=query)
            status, body = alter(path, answer.status_code, answer.content)
            self.send_response_only(status)
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = forward

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield {"CSISTORE_URL": f"127.0.0.1:{server.server_port}/csi/"}, requests
        finally:
            server.shutdown()


def test_the_pages_commands_give_the_spectra_of_ns3s_own_model(clone):
    own, source, compressed, city = (
        gains((clone / f"{name}.csv").read_text())
        for name in ("own", "source", "compressed", "city")
    )
    assert own.shape == (2, 4, 6, 3, 24)
    assert own.min() > 0
    np.testing.assert_allclose(source, own, rtol=1e-4)
    assert 1e-4 < np.median(np.abs(compressed / own - 1)) < 0.02  # of powers, so twice 0.01
    assert city.shape == (2, 4, 30, 5, 24)


def test_the_pages_cpp_is_the_examples():
    (code,) = code_blocks("docs/ns3.md", "cpp")
    assert textwrap.indent(code, "    ") in (ROOT / "examples/ns3/received-spectra.cc").read_text()


@pytest.mark.parametrize(
    ("arrays", "ports", "others"),
    [
        (("1x1x1", "1x1x1"), ("1x1", "1x1"), {"users": 1, "stations": 1}),
        (("2x3x1", "6x2x2"), ("1x3", "3x2"), {"RngRun": 2, "drawUplink": 1}),
        (("2x2x2", "3x4x2"), ("2x1", "1x2"), {"RngRun": 3, "carrier": 28e9, "scattererSpeed": 20}),
    ],
    ids=str,
)
def test_every_port_equals_ns3s_own_model(service, run, tmp_path, arrays, ports, others):
    names = "userArray", "stationArray", "userPorts", "stationPorts"
    options = dict(zip(names, arrays + ports, strict=True)) | {"users": 3, "stations": 2} | others
    run("save-drop", folder=tmp_path / "a drop", **options)
    dataset = service.upload(**saved_in(tmp_path / "a drop"))
    options |= {"matrices": 1, "interval": 0.7}
    own, source = run(**options).stdout, run(id=id_of(dataset), **options).stdout
    np.testing.assert_allclose(gains(source), gains(own), rtol=1e-4)
    counts = [int(x[0]) * int(x[2]) * int(y[-1]) for x, y in zip(ports, arrays, strict=True)]
    assert link_errors(matrices(source, *counts), matrices(own, *counts)).max() < 1e-5


@pytest.mark.parametrize("drawn", [0, 1], ids=["downlink", "uplink"])
def test_moving_users_equal_ns3s_own_model_in_the_direction_that_it_drew(
    service, run, tmp_path, drawn
):
    """In the other, ns-3 gives each end's velocity the angles of the other end."""
    options = SMALL | {"userSpeed": 8, "drawUplink": drawn}
    run("save-drop", folder=tmp_path, **options)
    dataset = id_of(service.upload(**saved_in(tmp_path)))
    own, source = run(matrices=1, **options).stdout, run(id=dataset, matrices=1, **options).stdout
    np.testing.assert_allclose(gains(source)[drawn], gains(own)[drawn], rtol=1e-4)
    own, source = matrices(own, 1, 2), matrices(source, 1, 2)
    assert link_errors(source, own[drawn]).max() < 1e-5  # in both directions
    assert np.median(link_errors(own[1 - drawn], own[drawn])) > 0.1  # as the page says


def test_a_compression_is_off_by_its_link_error(service, run, clone):
    dataset = service.upload(**saved_in(clone / "drop"))
    compression = service.compress(dataset, max_link_error=0.03)
    options = {"userPorts": "1x2", "stationPorts": "4x8", "matrices": 1, "blockWidth": 4e6}
    options |= {"blocks": 12, "steps": 2, "interval": 0.05}
    done = run(id=id_of(compression), **options)
    assert done.stderr == ""
    own = matrices(run(**options).stdout, 4, 64)
    errors = link_errors(matrices(done.stdout, 4, 64), own)
    # The target bounds the error over all phases of the paths, of which these are a sample.
    assert 0.01 < np.median(errors) < 0.03
    assert errors.max() < 0.04

    # csistore's own channels are ns-3's too, so the two programs' conversions do not merely cancel.
    instants = {"times": [0, 0.05], "frequencies": (4e6 * (np.arange(12) - 5.5)).tolist()}
    exact = np.moveaxis(service.array("POST", f"{dataset}/channels", json=instants), 1, 3)
    exact = exact[..., antennas_of_ports(1, 2, 2), :][..., antennas_of_ports(4, 8, 2)]
    assert link_errors(own, exact).max() < 1e-5


@pytest.mark.parametrize("order", ["Columns", "Rows"])
def test_paths_from_elsewhere_are_summed_as_defined_and_fetched_once(service, run, small, order):
    with relay(service) as (variables, requests):
        done = run(variables=variables, id=small, **SMALL, **EVERY_ELEMENT, **{ORDER: order})
    assert_small_has(done.stdout, channels_of(random_paths()), order)
    assert not gains(done.stdout)[:, :, 1, 0].any()
    assert done.stderr == ""
    queries = Counter(query for method, query in requests if method == "POST")
    assert list(queries.values()) == [1] * 6


def test_the_ray_traced_city_is_summed_as_defined(service, run):
    city = load(ROOT / "examples/rt_etoile.npz")
    options = {"userPorts": "1x2", "stationPorts": "4x8", "matrices": 1, "steps": 2}
    done = run(id=id_of(service.upload(**city)), users=4, stations=5, **options)
    paths = {"channels": city["a"][:4, ..., 0].swapaxes(1, 2)}
    paths |= {"delays": city["tau"][:4], "dopplers": city["doppler"][:4]}
    expected = channels_of(paths, TIMES[:2])[..., antennas_of_ports(4, 8, 2)]
    assert link_errors(matrices(done.stdout, 4, 64), expected).max() < 1e-4


@pytest.mark.parametrize("side", ["user", "station"])
def test_a_beam_at_a_wave_on_sionnas_array_has_the_whole_array_gain(service, run, side):
    """So rows and columns are neither exchanged nor mirrored."""
    to_user = np.subtract([60, 40, 1.5], [0, 0, 25])  # from station 0 to user 0
    direction, shape = {"station": (to_user, (1, 12)), "user": (-to_user, (12, 1))}[side]
    positions = [(0, column / 2, -row / 2) for column in range(3) for row in range(4)]
    wave = np.exp(2j * np.pi * (positions @ direction) / np.linalg.norm(direction))
    zero = np.zeros((1, 1, 1))
    dataset = service.upload(channels=wave.reshape(1, 1, *shape, 1), delays=zero, dopplers=zero)
    arrays = {"userArray": "1x1x1", "stationArray": "1x1x1"} | {f"{side}Array": "4x3x1"}
    done = run(id=id_of(dataset), users=1, stations=1, steps=1, **arrays)
    np.testing.assert_allclose(gains(done.stdout), 12, rtol=1e-5)


def test_a_time_series_is_followed_from_snapshot_to_snapshot(service, run):
    series, stored = random_paths(3), [0.002, 0.009, 0.013]
    dataset = id_of(service.upload(**series, times=stored))
    done = run(id=dataset, **SMALL, **EVERY_ELEMENT)
    expected = [
        channels_of({name: x[..., nearest] for name, x in series.items()}, [time - stored[nearest]])
        for time, nearest in zip(TIMES, [0, 0, 1, 2], strict=True)
    ]
    assert_small_has(done.stdout, np.concatenate(expected))
    assert done.stderr == ""
    (warning,) = warnings_of(run(id=dataset, steps=7, **SMALL))
    assert "outside the time series, which is from 0.002000 to 0.013000 s" in warning


def test_users_do_not_hear_users_nor_stations_stations(run, small):
    done = run(id=small, crossLinks=1, **SMALL, **EVERY_ELEMENT)
    assert_small_has(done.stdout, channels_of(random_paths()))
    among_equals = re.findall(r",(user|station) \d,\1 \d,\d+,([^,]*)", done.stdout)
    assert Counter(among_equals) == {("user", "0"): 4 * 6 * 24, ("station", "0"): 4 * 2 * 24}
    (warning,) = warnings_of(done)
    assert "no links between two users or two stations" in warning


def test_warnings_are_shown_with_the_worst_figure_and_not_for_every_link(service, run):
    compression = service.compress(service.upload(**load(CLUSTERS)), conditions=CONDITIONS)
    static, *shown = warnings_of(run(id=id_of(compression), stationArray="4x4x2"))
    assert "no Dopplers" in static
    given = [
        warning
        for user, station in np.ndindex(6, 3)
        for warning in service.call(
            "POST", f"{compression}/paths?format=npy", json={"users": user, "stations": station}
        ).headers.get_list("X-Warnings")
    ]
    figures = [float(re.search(r"error of (\S+)\. ", text)[1]) for text in given]
    assert 0 < len(shown) < len(set(given))
    assert all(f'["{text}"]' in given for text in shown)
    assert f"error of {max(figures):g}. " in shown[-1]


def test_warnings_keep_their_text(service, run, small):
    texts = ['"Größe" 信道 100%s \\n', "short"]

    def with_warnings(path, status, body):
        return status, npz(**load(body) | {"warnings": texts}) if "/paths" in path else body

    with relay(service, with_warnings) as (variables, _):
        assert warnings_of(run(variables=variables, id=small, **SMALL)) == texts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stationArray": "2x3x1"}, r"\(station 0\) has an array of 2 x 3 x 1 .* 12 antennas"),
        ({"userArray": "2x1x2"}, r"\(user 0\) has an array of 2 x 1 x 2 .* 2 antennas"),
        ({"userArray": "2x1"}, "An array is ROWSxCOLUMNSx1"),
        ({"stationPorts": "2x2"}, "Ports are ROWSxCOLUMNS that divide"),
        ({"id": ""}, "Invalid command-line argument: --id"),
    ],
    ids=str,
)
def test_what_does_not_fit_stops_the_run(run, small, options, message):
    done = run(status=1, **{"id": small, **SMALL, **options})
    assert re.search(message, done.stderr)
    assert len(done.stdout.splitlines()) <= 1


def test_a_refusal_stops_the_run_with_the_services_message(service, run, small):
    channels = random_paths()["channels"]
    without_delays = service.upload(channels=channels)
    response = service.upload(channels=channels, frequencies=1e6 * np.arange(4))
    for path, user in (without_delays, 0), (response, 0), (f"/v1/datasets/{small}", 3):
        refusal = service.call("POST", f"{path}/paths", 422, json={"users": user, "stations": 0})
        done = run(status=1, id=id_of(path), **SMALL | {"users": 4})
        assert done.stderr.endswith(f"Error: {refusal.json()['detail']}\n")
    for unknown, escaped in ("0" * 32, "0" * 32), (f"{small}?ü #", f"{small}%3F%C3%BC%20%23"):
        refusal = service.call("GET", f"/v1/datasets/{escaped}", 404)
        assert run(status=1, id=unknown).stderr == f"Error: {refusal.json()['detail']}\n"


def test_the_key_comes_from_the_usual_variables(service, run, small):
    run(variables={"CSISTORE_API_KEY": KEY, "CSISTORE_READ_API_KEY": "wrong"}, id=small, **SMALL)
    refusal = service.call("GET", "/v1/datasets", 401, headers={"Authorization": "Bearer wrong"})
    for variables in {"CSISTORE_API_KEY": "wrong"}, {"CSISTORE_READ_API_KEY": ""}:
        done = run(variables=variables, status=1, id=small)
        assert done.stderr == f"Error: {refusal.json()['detail']}\n"
    assert "line break" in run(variables={"CSISTORE_API_KEY": "a\n"}, status=1, id=small).stderr


def test_a_busy_service_is_asked_again_and_an_absent_one_is_named(service, run, small):
    refusals = [429, 503]

    def busy(path, status, body):
        return (refusals.pop(), b"<html>") if "/paths" in path and refusals else (status, body)

    with relay(service, busy) as (variables, _):
        done = run(variables=variables, id=small, **SMALL, **EVERY_ELEMENT)
        assert_small_has(done.stdout, channels_of(random_paths()))
        refusals += [502, 502]
        done = run(variables=variables, status=1, id=small, **SMALL, **{RETRIES: 1})
        assert "HTTP 502 from http://127.0.0.1" in done.stderr
    done = run(variables=variables, status=1, id=small, **{RETRIES: 0})
    assert "No answer from csistore at http://127.0.0.1" in done.stderr


def test_a_service_on_this_machine_is_reached_without_a_proxy(service, run, small):
    with relay(service) as (variables, requests):
        proxy = f"http://{variables['CSISTORE_URL'].partition('/')[0]}"
        run(variables={"http_proxy": proxy, "no_proxy": "", "NO_PROXY": ""}, id=small, **SMALL)
    assert requests == []


def changed(name, change):
    return lambda body: npz(**{x: change(y) if x == name else y for x, y in load(body).items()})


@pytest.mark.parametrize(
    ("route", "spoil", "message"),
    [
        ("/compressions", lambda body: b"<html>Sign in</html>", "is not csistore's"),
        ("/paths", lambda body: b"<html>Sign in</html>", "it has no arrays"),
        ("/paths", lambda body: body[: len(body) // 2], "ends too early"),
        ("/paths", changed("a", lambda a: a.swapaxes(2, 4).copy()), "is (1, 1, 12, 1, 2, 4, 1)"),
        ("/paths", changed("a", np.asfortranarray), "Fortran order"),
        ("/paths", changed("tau", np.float32), "of <f4"),
        ("/paths", lambda body: body.replace(b"dopplers.npy", b"whatever.npy"), "Upgrade"),
    ],
)
def test_an_answer_that_is_not_as_expected_is_not_used(service, run, small, route, spoil, message):
    def alter(path, status, body):
        return (200, spoil(body)) if route in path else (status, body)

    with relay(service, alter) as (variables, _):
        assert message in run(variables=variables, status=1, id=small, **SMALL).stderr


def test_make_takes_an_ns3_that_the_user_names(clone, tmp_path):
    """Laid out as ns-3's own build folder is, whose libraries' names end in the build profile."""
    built, ns3 = clone / "examples/ns3", tmp_path / "my ns-3"
    (ns3 / "lib").mkdir(parents=True)
    (ns3 / "include").symlink_to(built / "build/pypi/ns3/include")
    for library in (built / "build/pypi/ns3/lib64").glob("libns3*.so"):
        (ns3 / "lib" / f"{library.stem}-default.so").symlink_to(library)
    shutil.copytree(built, copy := tmp_path / "copy", ignore=shutil.ignore_patterns("build"))

    def make(folder):
        command = ["make", "build/save-drop", f"NS3={folder}", "CXXFLAGS=-O0", "PYTHON=false"]
        variables = os.environ | {"MAKEFLAGS": ""}
        return subprocess.run(command, cwd=copy, env=variables, capture_output=True, text=True)

    assert "has no include/ns3" in make(tmp_path).stderr
    assert (done := make(ns3)).returncode == 0, done.stderr
    subprocess.run([copy / "build/save-drop"], cwd=tmp_path, check=True)
    for name in "channels.npy", "delays.npy", "dopplers.npy":
        assert (tmp_path / "drop" / name).read_bytes() == (clone / "drop" / name).read_bytes()
