"""csistore and csistore-client outside the checkout, with only the dependencies they declare."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.data import ROOT, code_blocks
from tests.support.files import mat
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
    for name in "app", "client":
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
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
    loopback = {
        "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
    }
    for extra, setting in settings.items():
        env = environment(**setting) | loopback
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=60)
        assert done.returncode == 1
        assert f"pip install '.[{extra}]'" in done.stderr


def light_wheel(folder):
    """With no option, uv builds the sdist, and then the wheel out of that."""
    uv("build", "--python", sys.executable, "--out-dir", folder, ROOT / "client")
    return next(folder.glob("*.whl"))


def light_git_url(folder):
    return f"{git_url(folder)}#subdirectory=client"


@pytest.fixture(scope="module")
def light_venv(tmp_path_factory):
    uv("venv", "--python", sys.executable, venv := tmp_path_factory.mktemp("light"))
    yield venv
    shutil.rmtree(venv)


@pytest.mark.parametrize("package", [light_wheel, light_git_url])
def test_the_light_client_is_small_and_runs_the_readme(light_venv, service, tmp_path, package):
    def run(program, *arguments, status=0):
        env = environment(url=service.url) | {"PYTHONPATH": ""}
        command = [light_venv / "bin" / program, *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    options = "--python", light_venv, "--constraint", ROOT / "locks" / "run.txt"
    uv(
        "pip",
        "install",
        *options,
        "--reinstall-package",
        "csistore-client",
        package(tmp_path / "x"),
    )
    files = (path for path in (light_venv / "lib").rglob("*") if path.is_file())
    assert 10e6 < sum(path.stat().st_size for path in files) < 100e6

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    (example,) = (code for code in code_blocks("README.md", "python") if "Client" in code)
    shape, id = run("python", "-c", f"{example}\nprint(compression.id)").splitlines()
    assert shape == "(1, 3, 6, 2)"
    (tmp_path / "users.mat").write_bytes(mat(users=np.array([1.0, 4.0])))
    answer = json.loads(run("csistore", "sinr", id, "--users", "users.mat", "--json"))
    assert answer["users"] == [1, 4]

    for command in ["serve", "--port", "0"], ["worker"], ["verify"]:
        message = run("csistore", *command, status=1)
        assert message.startswith(f"csistore: csistore {command[0]} needs the full package")
        assert "pip install ." in message
    message = run("python", "-c", "import csistore; csistore.open('drop.zip')", status=1)
    assert "SetupError: csistore.open needs the full package" in message
    run("csistore", "export", id, "--output", "drop.zip")
    assert "needs the full package" in run("csistore", "sinr", "drop.zip", status=1)
    assert json.loads(run("csistore", "upload", "drop.zip", "--json"))["status"] == "done"


@pytest.mark.parametrize(
    "platform",
    [
        "x86_64-pc-windows-msvc",
        "x86_64-apple-darwin",
        "aarch64-apple-darwin",
        "aarch64-unknown-linux-gnu",
    ],
)
def test_the_light_client_needs_no_compiler_elsewhere(platform, tmp_path):
    options = "--python", sys.executable, "--python-platform", platform, "--only-binary", ":all:"
    uv("pip", "compile", *options, ROOT / "client/pyproject.toml", "-o", tmp_path / "pins.txt")
    assert "numpy==" in (tmp_path / "pins.txt").read_text()
