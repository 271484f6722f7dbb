"""docs/files.md takes a file of each of its recipes to a throughput."""

import re
import subprocess

import numpy as np
import pytest

from csistore import Client
from csistore.errors import InvalidInputError
from tests.support import reference
from tests.support.data import ROOT, code_blocks, load, noise, npz
from tests.support.files import DELAYS, X, mat, quadriga_lib, sionna
from tests.support.programs import program
from tests.support.service import environment

PAGE = "docs/files.md"
FILES = ROOT / "tests/data/files"
BAND = [-20e6, 0, 20e6]
SPACING, INTERVAL = {"subcarrier_spacing": 30e3}, {"snapshot_interval": 1e-3}
GAINS = noise(3, 6, 8, 2)  # (snapshot, path, tx, rx)

# In the order of the page's two tables: a file, its parameters, and its (users, stations, rx, tx).
RECIPES = [
    ("Sionna PHY", npz(a=sionna(X)[None], tau=DELAYS[None]), {}, (3, 2, 4, 8)),
    ("Sionna RT", ROOT / "examples/rt_etoile.npz", {}, (30, 5, 4, 64)),
    (
        "Sionna RT, taps",
        FILES / "rt_taps.npz",
        {"axes": "user,rx,station,tx,snapshot,path"},
        (4, 3, 2, 8),
    ),
    ("quadriga-lib", quadriga_lib(X), {"frequencies": BAND}, (3, 2, 4, 8)),
    ("QuaDRiGa", FILES / "spherical_waves.mat", {"frequencies": BAND}, (3, 2, 2, 12)),
    ("ns-3", FILES / "ns3_uma.npz", {}, (6, 3, 4, 64)),
    ("DeepMIMO", FILES / "deepmimo_with_delays.npz", {}, (4, 2, 2, 8)),
    ("MATLAB 5G Toolbox", FILES / "cdl_info.mat", {}, (1, 1, 2, 8)),
    ("MATLAB or Octave", mat(channels=X, delays=DELAYS), {}, (3, 2, 4, 8)),
    (
        "Sionna RT, a response",
        npz(
            cfr=load(FILES / "rt_cfr.npz")["h_freq"],
            frequencies=np.arange(5) * 1e6,
            times=[0, 1, 2],
        ),
        {},
        (4, 3, 2, 8),
    ),
    ("Sionna PHY, a response", FILES / "rt_cfr.npz", INTERVAL, (4, 3, 2, 8)),
    ("Sionna, paths over time", FILES / "rt_time_steps.npz", INTERVAL, (4, 3, 2, 8)),
    (
        "DeepMIMO's default output",
        FILES / "dm_default_ofdm.npz",
        {"domain": "frequency", **SPACING},
        (3, 2, 2, 8),
    ),
    (
        "QuaDRiGa, quadriga-lib",
        quadriga_lib(X, 1j * X),
        {"frequencies": BAND, **INTERVAL},
        (3, 2, 4, 8),
    ),
    (
        "QuaDRiGa, one link's response",
        FILES / "link_response.mat",
        {"axes": "rx,tx,frequency", **SPACING},
        (1, 1, 2, 8),
    ),
    (
        "MATLAB 5G Toolbox",
        mat(pathGains=GAINS, pathDelays=DELAYS[0, 0], sampleTimes=np.arange(3) / 1e3),
        {},
        (1, 1, 2, 8),
    ),
    (
        "Measurements at many positions",
        FILES / "measured_subcarriers.npy",
        {"axes": "user,tx,subcarrier", **SPACING},
        (3, 1, 1, 8),
    ),
]
WITH_PATH_LOSS = "Sionna RT", "ns-3"


@pytest.fixture
def follow(service, monkeypatch):
    """Runs steps of the page, with a reader's changes to their text, and gives their variables."""
    monkeypatch.setenv("CSISTORE_URL", service.url)
    monkeypatch.chdir(ROOT)
    variables = {}

    def follow(steps, changes=()):
        code = "\n".join(code_blocks(PAGE, "python")[:steps])
        for old, new in changes:
            assert code.count(old) == 1
            code = code.replace(old, new)
        exec(code.replace("Client()", "client"), variables)
        return variables

    with Client() as variables["client"]:
        yield follow


def test_every_recipe_is_tried():
    tables = (ROOT / PAGE).read_text().partition("\n## Recipes")[2].partition("\n#")[0]
    rows = [x for x in re.findall(r"^\| (.+?) \|", tables, re.M) if x not in ("simulator", "---")]
    assert rows == [name for name, *_ in RECIPES]


@pytest.mark.parametrize(
    ("name", "file", "parameters", "counts"), RECIPES, ids=[x[0] for x in RECIPES]
)
def test_a_recipe_gives_a_throughput_without_a_warning(
    follow, tmp_path, name, file, parameters, counts
):
    (drop := tmp_path / "drop").write_bytes(file if isinstance(file, bytes) else file.read_bytes())
    changes = [
        ('"examples/uma_clusters.npz"', f"{str(drop)!r}, **{parameters}"),
        ("has_path_loss = True", f"has_path_loss = {name in WITH_PATH_LOSS}"),
    ]
    page = follow(4, changes)
    assert (
        tuple(page["info"][x] for x in ("users", "stations", "rx_antennas", "tx_antennas"))
        == counts
    )
    of_a_cell = page["throughput"](page["dataset"]).sum() / len(page["cells"]) / page["bandwidth"]
    assert 1 < of_a_cell < 40  # bit/s/Hz


def test_a_response_without_its_parameters_is_told_those_of_the_recipes(follow):
    with pytest.raises(InvalidInputError, match=r"rx,tx,frequency.*user,tx,subcarrier"):
        follow(1, [("examples/uma_clusters.npz", str(FILES / "link_response.mat"))])


@pytest.mark.slow
def test_as_printed_the_steps_give_the_throughput_of_the_formulas(follow, clusters):
    page = follow(5)
    cells, expected = page["cells"], np.zeros(6)
    assert [len(cell) for cell in cells] == [2, 2, 2]
    for users in np.transpose(cells).tolist():
        query = {"users": users, "frequencies": page["frequencies"], **page["conditions"]}
        sinr = reference.query_sinr(clusters, clusters["serving"], **query)
        expected[users] = 360e3 * np.log2(1 + sinr).sum((0, 1, 3)) / 2
    np.testing.assert_allclose(page["throughput"](page["dataset"]), expected, rtol=1e-4)
    np.testing.assert_allclose(page["throughput"](page["compression"]), expected, rtol=0.01)


@pytest.fixture
def shell(service, tmp_path):
    def shell(containing):
        program("curl")
        (code,) = (x for x in code_blocks(PAGE, "sh") if containing in x)
        command = "sh", "-ec", code.replace("http://127.0.0.1:8000", service.url)
        env = environment(url=service.url) | {"NO_PROXY": "127.0.0.1"}
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    return shell


def newest(service, count):
    with Client(service.url) as client:
        return [(x.info, x.link(1, 0)) for x in client.datasets()[:count]]


def test_files_of_one_link_each_are_joined(shell, service, tmp_path):
    for user in range(2):
        link = mat(pathGains=GAINS[user : user + 1], pathDelays=DELAYS[user, 0])
        (tmp_path / f"link{user}.mat").write_bytes(link)
    printed = shell("link$user.mat").split()[-1]
    ((info, link),) = newest(service, 1)
    assert (info["id"], info["missing_count"], info["has_delays"]) == (printed, 0, True)
    np.testing.assert_allclose(link[..., :6], GAINS[1].T, atol=1e-5)


@pytest.mark.slow
def test_the_command_and_curl_send_the_same_file(shell, service, tmp_path):
    (tmp_path / "drop.mat").write_bytes(mat(H=3 * X, estimate=X))
    shell("--variable H")
    for _, link in newest(service, 2):
        np.testing.assert_allclose(link, 3 * X[1, 0], atol=1e-5)


@pytest.mark.slow
def test_quadrigas_file_is_imported_at_the_frequencies_given(shell, service, tmp_path):
    (tmp_path / "drop.mat").symlink_to(FILES / "spherical_waves.mat")
    shell("--frequencies")
    ((info, _),) = newest(service, 1)
    assert (info["frequencies"], info["warnings"]) == ([-49e6, -20e6, 0, 20e6, 49e6], [])
