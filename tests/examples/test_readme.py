"""The manual's examples, run as they are printed, apart from the port."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

from tests.support.data import EXPECTED, ROOT, code_blocks, load
from tests.support.programs import program
from tests.support.service import environment

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(service, tmp_path):
    def run(page, language, containing):
        (code,) = (x for x in code_blocks(page, language) if containing in x)
        command = [sys.executable, "-c"] if language == "python" else ["sh", "-ec"]
        code = code.replace("http://127.0.0.1:8000", service.url)
        env = environment(url=service.url) | {"NO_PROXY": "127.0.0.1"}
        return subprocess.check_output([*command, code], cwd=tmp_path, env=env, text=True)

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    return run


def test_the_readmes_round_trip_gives_sionnas_sinr(run):
    program("curl")
    answer = json.loads(run("README.md", "sh", "curl").splitlines()[-1])
    expected = load(EXPECTED)
    at_the_carrier = expected["sinr"][0, expected["frequencies"].tolist().index(0)]
    assert np.abs(np.array(answer["sinr"])[0, 0] / at_the_carrier - 1).mean() < 0.03


def test_the_readmes_python_runs(run):
    assert run("README.md", "python", "Client").strip() == "(1, 3, 6, 2)"


def test_the_command_line_session_runs(run, tmp_path):
    run("docs/clients.md", "sh", "csistore upload")
    assert np.load(tmp_path / "sinr.npy").shape == (1, 2, 6, 2)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [x for x in targets if not (page.parent / x).exists()] == []


def test_the_api_page_lists_every_route(service):
    paths = service.call("GET", "/openapi.json").json()["paths"]
    manual = (ROOT / "docs/api.md").read_text()
    assert [path for path in paths if f"{path}`" not in manual] == []
