"""csistore as a package outside the checkout, with only the dependencies that it declares."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.data import ROOT
from tests.support.programs import program
from tests.support.service import Service, environment

pytestmark = pytest.mark.slow


def uv(*arguments):
    subprocess.run([program("uv", Path(sys.executable).parent), "-q", *arguments], check=True)


def wheel(folder):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", folder, ROOT)
    return next(folder.glob("*.whl"))


def git_url(folder):
    git = [program("git"), "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    shutil.copytree(ROOT / "app", folder / "app", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, folder)
    for command in ["init", "-q"], ["add", "."], ["commit", "-qm", "Copy"]:
        subprocess.run([*git, *command], check=True)
    return f"git+{folder.as_uri()}"


@pytest.fixture(scope="module")
def install(tmp_path_factory):
    def install(package):
        options = "--python", venv, "--constraint", ROOT / "locks" / "run.txt"
        uv("pip", "install", *options, "--reinstall-package", "csistore", package)
        return venv / "bin" / "csistore"

    uv("venv", "--python", sys.executable, venv := tmp_path_factory.mktemp("venv"))
    yield install
    shutil.rmtree(venv)


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_demo_runs_from_an_installed_package(install, tmp_path, package):
    with Service(tmp_path, "--demo", command=[install(package(tmp_path / "x"))]) as service:
        line = service.process.stdout.readline()
        ratio, error = map(float, re.findall(r"\d+\.\d+", line))
        assert "synthetic" in line
        assert "synthetic" in service.call("GET", "/").text
    assert ratio > 20
    assert 0 < error <= 1


def test_a_missing_extra_says_what_to_install(install, tmp_path):
    command = [install(wheel(tmp_path)), "serve", "--port", "0", "--data-dir", tmp_path]
    settings = {
        "dask": {"dask_scheduler": "tcp://127.0.0.1:1"},
        "postgres": {"database_url": "postgresql://127.0.0.1:1/none"},
        "s3": {"store_url": "s3://none"},
    }
    loopback = {"AWS_ENDPOINT_URL": "http://127.0.0.1:1", "AWS_SKIP_SIGNATURE": "true"}
    for extra, setting in settings.items():
        env = environment(**setting) | loopback
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
        assert done.returncode == 1
        assert f"pip install '.[{extra}]'" in done.stderr
