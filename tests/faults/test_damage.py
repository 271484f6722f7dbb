import json
import re
import shutil
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pytest

from csistore.channel import Grid
from csistore.errors import DamagedError
from csistore.settings import Settings
from csistore.sinr import Conditions, Schedule, sinr
from csistore.store import compressions
from csistore.store.reader import Compressed
from csistore.store.store import open_store
from csistore.store.verify import compression_faults
from tests.support.data import CONDITIONS, ROOT, code_blocks, tensors
from tests.support.series import moving, rebuilt, response
from tests.support.service import COMMAND, Service, environment, refused

pytestmark = pytest.mark.slow

TARGET = {"conditions": CONDITIONS, "scope": "full_load"}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 4
    path.write_bytes(data)


def swap(path):
    """A sound file in the wrong place: the largest other one of its kind."""
    top = next(x for x in path.parents if x.suffix == ".zarr" or x.parent.name == "sources")
    others = (x for x in top.rglob(f"*{path.suffix}") if x.is_file())
    others = [x for x in others if x.suffix == path.suffix and x.read_bytes() != path.read_bytes()]
    shutil.copy(
        max(others, key=lambda x: (x.parents[2] == path.parents[2], x.stat().st_size)), path
    )


DAMAGES = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": flip,
    "swapped": swap,
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory, clusters):
    with Service(tmp_path_factory.mktemp("sound")) as service:
        service.dataset = service.upload(**clusters)
        service.job = service.compress(service.dataset, **TARGET)
        service.expected = service.sinr(service.job, **CONDITIONS)
    return service


@pytest.fixture
def data(sound, tmp_path):
    return shutil.copytree(sound.folder, tmp_path / "data")


def run(*arguments):
    return subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, timeout=60)


def assert_damage_is_named(data, compression, damage, numbers_of):
    """Damage each file in turn. Reading must name it, or else give the same numbers."""
    with open_store(Settings(data_dir=data)) as store:
        job = compressions.find(store, compression.rpartition("/")[2])

        def numbers():
            return numbers_of(Compressed(store.objects, job.group, job.files))

        expected, refusals = numbers(), {}
        for name in job.files:
            original = (path := data / job.group / name).read_bytes()
            DAMAGES[damage](path)
            (fault,) = compression_faults(store, job)
            assert name in fault
            try:
                np.testing.assert_array_equal(numbers(), expected)
            except DamagedError as error:
                refusals[name] = str(error)
            path.write_bytes(original)
    assert [name for name, error in refusals.items() if name not in error] == []
    assert len(refusals) > 0.7 * len(job.files)  # a flipped bit may be in a shard's unread part


@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_to_any_file_is_named_or_changes_no_number(sound, data, damage):
    def numbers(network):
        schedule = Schedule.of(network, Conditions(**CONDITIONS))
        return np.append(sinr(network, schedule, Grid.of(frequencies=1e6)), tensors(network))

    assert_damage_is_named(data, sound.job, damage, numbers)


def test_the_service_names_damage_and_keeps_the_source(sound, data):
    with Service(data.parent) as service:
        chunk, link = next(data.glob("compressions/*/*/codes/c/1/0")), service.files()[-1]
        chunk.unlink()
        flip(link)
        chunk, link = (path.relative_to(data).as_posix() for path in (chunk, link))
        refused(service.http.post(f"{sound.job}/sinr", json=CONDITIONS), 500, chunk, "missing")
        refused(service.http.post(f"{sound.job}/channels"), 500, chunk)
        refused(service.http.get(f"{sound.job}/archive"), 500, chunk)
        refused(service.http.post(f"{sound.dataset}/sinr", json=CONDITIONS), 500, link, "altered")
        refused(service.http.delete(f"{sound.dataset}/source"), 409, "source stays", chunk)
        job = service.submit(sound.dataset, **TARGET)
        assert link in service.call("GET", job, params={"wait": 60}).json()["error"]
        found = run("verify", "--data-dir", data)
    assert (found.returncode, found.stdout.count("DAMAGED")) == (1, 2)
    assert chunk in found.stdout
    assert link in found.stdout


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """Frequency responses in two segments."""
    with Service(tmp_path_factory.mktemp("series")) as service:
        service.arrays = response(moving(66, users=2, rx=2, tx=4), np.arange(8) * 1e6)
        service.dataset = service.upload(**service.arrays)
        service.job = service.compress(service.dataset, max_link_error=0.01)
    return service


@pytest.mark.parametrize("damage", ["missing", "flipped", "swapped"])
def test_damage_to_any_file_of_a_series_is_named_or_changes_no_number(series, tmp_path, damage):
    def numbers(network):
        return np.hstack(
            [rebuilt(network).ravel(), network.sampling.times, network.sampling.frequencies]
        )

    data = shutil.copytree(series.folder, tmp_path / "data")
    assert_damage_is_named(data, series.job, damage, numbers)


def test_damage_to_one_segment_is_named_and_spares_the_other(series, tmp_path):
    data = shutil.copytree(series.folder, tmp_path / "data")
    first, last = ({"times": time} for time in series.arrays["times"][[0, -1]])
    with Service(tmp_path, "--workers", "0") as service:
        files = {
            series.job: "compressions/*/*/owners/c/3/0",
            series.dataset: "sources/*/*/0-1-64.block",
        }
        names = []
        for path, pattern in files.items():
            expected = service.array("POST", f"{path}/channels", json=first)
            (file,) = data.glob(pattern)
            file.unlink()
            names.append(file.relative_to(data).as_posix())
            refused(service.http.post(f"{path}/channels", json=last), 500, names[-1])
            refused(service.http.post(f"{path}/sinr", json=CONDITIONS | last), 500, names[-1])
            found = service.array("POST", f"{path}/channels", json=first)
            np.testing.assert_array_equal(found, expected)
        refused(service.http.delete(f"{series.dataset}/source"), 409, "source stays", names[0])
    verified = run("verify", "--data-dir", data)
    assert (verified.returncode, [name in verified.stdout for name in names]) == (1, [True, True])


def newer_store(data):
    (data / "csistore.json").write_text(json.dumps({"csistore_format": 4}))


def newer_catalogue(data):
    with closing(sqlite3.connect(data / "catalogue.sqlite")) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '9999'")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (newer_store, "format version 4.*Upgrade"),
        (newer_catalogue, "version 9999.*Upgrade"),
        (lambda data: (data / "csistore.json").unlink(), "csistore.json is missing"),
        (lambda data: (data / "catalogue.sqlite").write_bytes(b"?" * 4096), "not a database"),
        (lambda data: (data / "catalogue.sqlite").unlink(), "catalogue is missing"),
    ],
    ids=["newer store", "newer catalogue", "no marker", "ruined catalogue", "lost catalogue"],
)
def test_a_store_that_cannot_be_trusted_is_refused_by_name(data, change, words):
    change(data)
    for _ in range(2):
        done = run("serve", "--port", "0", "--data-dir", data)
        assert done.returncode == 1
        assert re.search(words, done.stderr), done.stderr


def test_the_backup_recipe_restores_a_running_service(sound, data, tmp_path):
    recipe = next(x for x in code_blocks(ROOT / "docs/operations.md", "sh") if "backup" in x)
    with Service(tmp_path) as service:
        (tmp_path / "csistore-data").symlink_to(data)
        subprocess.run(["sh", "-ec", recipe], cwd=tmp_path, env=environment(), check=True)
        service.call("DELETE", sound.dataset, 204)
    shutil.rmtree(data)
    (tmp_path / "backup").rename(data)
    with Service(tmp_path) as service:
        np.testing.assert_array_equal(service.sinr(sound.job, **CONDITIONS), sound.expected)
        service.compress(sound.dataset, **TARGET)
