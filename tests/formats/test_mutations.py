"""Damaged copies of sound files. MUTATIONS sets how many are tried of each."""

import json
import os
from contextlib import suppress

import numpy as np
import pytest

from csistore import local
from csistore.channel import sample_arrays
from csistore.channel.waves.steered import FEWEST_RAYS, SteeredBlock
from csistore.errors import InvalidInputError, TooLargeError, UnreadableError
from tests.formats.samples import FURTHER, read
from tests.support import archives
from tests.support.data import npz
from tests.support.files import READABLE, X, mat

pytestmark = pytest.mark.slow

ROUNDS = int(os.environ.get("MUTATIONS", 8))

QUERIES = {
    "json": b'{"noise_power": 0.5, "streams": 2, "users": [0, 2], "interference": "all"}',
    "npz": npz(noise_power=0.5, interference="all", coefficients=X[None, :, :, 0, 0]),
    "mat": mat(compress=False, noise_power=0.5, interference="all", users=np.array([0, 2])),
}


def mutations(data, seed):
    rng = np.random.default_rng([len(data), seed])
    for _ in range(ROUNDS):
        changed = bytearray(data)
        # Most damage goes where the structure is: near the start, and near the end.
        offset = int(len(data) * rng.random() ** 3)
        at = offset if rng.random() < 0.7 else len(data) - 1 - offset
        match rng.integers(5):
            case 0:
                changed[at] ^= 1 << rng.integers(8)
            case 1:
                changed[at : at + 4] = b"\xff\xff\xff\x7f"
            case 2:
                changed[at : at + 8] = rng.bytes(8)
            case 3:
                del changed[at : at + int(rng.integers(1, 16))]
            case _:
                del changed[at:]
        yield bytes(changed)


@pytest.mark.parametrize("name", READABLE)
def test_a_damaged_file_is_read_or_refused(service, name):
    body, query, *_ = READABLE[name]
    for changed in mutations(body, 1):
        response = service.http.post(f"/v1/datasets/import?{query}", content=changed)
        assert response.status_code in (201, 400, 413, 422), service.log.read_text()[-3000:]


@pytest.mark.parametrize("name", FURTHER)
def test_a_damaged_file_of_a_further_format_is_read_or_refused(name):
    for changed in mutations(FURTHER[name][0], 1):
        with suppress(UnreadableError, InvalidInputError, TooLargeError):
            read(changed)


@pytest.mark.parametrize("name", QUERIES)
def test_a_damaged_query_is_answered_or_refused(service, name):
    path = service.upload(channels=X) + "/sinr"
    service.call("POST", path, content=QUERIES[name])
    for changed in (each for seed in range(5) for each in mutations(QUERIES[name], seed)):
        response = service.http.post(path, content=changed)
        assert response.status_code in (200, 400, 413, 422), service.log.read_text()[-3000:]


ARCHIVES = ["1 own bases", "1 fixed ranks", "2 waves", "2 projected waves", "2 path series"]
ARCHIVES += ["2 response series", "today", "steered waves"]
ODD_VALUES = [None, True, -1, 0, 1, 3, 65, 2**31, 2**64, 0.5, 5e-324, 1e99, float("nan")]
ODD_VALUES += ["", "\0", "\ud800", "<b>\r\n", [], [0], [1, 1], {}]


@pytest.fixture(scope="module")
def steered(service):
    """The plane waves of the old archives have so few antennas that they decode to dense cores."""
    dataset = service.upload(**sample_arrays(3, 2, 4, 16, clusters=2, rays=FEWEST_RAYS))
    compression = service.compress(dataset, max_link_error=0.05)
    archive = service.call("GET", f"{compression}/archive").content
    assert isinstance(next(archives.verify(archive).network.blocks(0)), SteeredBlock)
    return archive


@pytest.fixture(params=ARCHIVES)
def archive(request):
    if request.param == "today":
        return request.getfixturevalue("exported")
    if request.param == "steered waves":
        return request.getfixturevalue("steered")
    return archives.old_archive(request.param)


def answers(archive, folder):
    """Those of `open` to every route, or None if it refuses the archive."""
    (file := folder / "drop.zip").write_bytes(archive)
    try:
        opened = local.open(file, cores=1)
    except (UnreadableError, TooLargeError):
        return None
    with opened:
        questions = archives.questions(opened.info["dataset"])
        return [archives.outcome(opened, *question)[0] for question in questions]


def assert_used_or_refused(service, archive, folder):
    """The import agrees with `open`, and what it takes spoils neither the page nor the lists."""
    response = service.http.post("/v1/compressions/import", content=archive)
    assert response.status_code in (201, 400, 413), service.log.read_text()[-3000:]
    assert response.is_success == (answers(archive, folder) is not None)
    if response.is_success:
        for path in (
            "/",
            "/v1/datasets?limit=1",
            "/metrics",
            f"{response.headers['location']}/archive",
        ):
            service.call("GET", path)
        service.call("DELETE", f"/v1/datasets/{response.json()['dataset_id']}", 204)


def test_a_damaged_archive_is_refused_or_gives_the_same_answers(archive, tmp_path):
    """The zip is damaged, or one of its files was before it was zipped again."""
    files, rng, expected = archives.members(archive), np.random.default_rng(0), None
    damaged = list(mutations(archive, 1))
    # Only today's archives have checksums of their documents.
    names = [x for x in files if b"attributes_crc32" in files["zarr.json"] or x != "zarr.json"]
    for seed, name in enumerate(rng.choice(names, ROUNDS)):
        damaged.append(archives.zipped(files | {name: next(mutations(files[name], seed))}))
    for changed in damaged:
        if (found := answers(changed, tmp_path)) is not None:
            np.testing.assert_equal(found, expected := expected or answers(archive, tmp_path))


def test_an_archive_with_damaged_chunks_and_right_checksums_is_used_or_refused(archive, tmp_path):
    files, rng = archives.members(archive), np.random.default_rng(1)
    for seed, name in enumerate(rng.choice([x for x in files if "/c/" in x], 2 * ROUNDS)):
        is_shard = name.partition("/")[0] in archives.ITEM_TYPES  # of one chunk, and its index
        chunk, index = (files[name][:-260], files[name][-260:]) if is_shard else (files[name], b"")
        if index and rng.random() < 0.3:
            index = archives.with_crc(next(mutations(index[:-4], seed))[:256].ljust(256, b"\xff"))
        else:
            size = len(chunk) - 4
            chunk = archives.with_crc(next(mutations(chunk[:-4], seed))[:size].ljust(size, b"\0"))
        answers(archives.resealed(files | {name: chunk + index}), tmp_path)


def test_an_archive_with_odd_items_and_right_checksums_is_used_or_refused(archive, tmp_path):
    arrays, rng = archives.arrays_of(archive), np.random.default_rng(2)
    for _ in range(ROUNDS):
        changes = {}
        for name in rng.choice(list(arrays), rng.integers(1, 3)):
            array = arrays[name]
            index = tuple(int(size * rng.random() ** 2) for size in array.shape)
            if array.dtype.kind in "iu":
                near, limits = int(array[index]) + rng.integers(-2, 3, 4), np.iinfo(array.dtype)
                value = rng.choice([*near, 0, 1, 200, limits.min, limits.max])
            else:
                value = rng.choice([0, -1, 1e-40, 1e20, 3e38, np.inf, np.nan])
            changes[str(name), index] = np.array(value).astype(array.dtype)
        answers(archives.with_items(archive, changes), tmp_path)


def places(node, prefix=""):
    """The dotted name of everything in a JSON value, apart from the checksums."""
    for key, item in node.items() if isinstance(node, dict) else enumerate(node):
        if key not in ("files", "attributes_crc32"):
            yield f"{prefix}{key}"
            if isinstance(item, dict | list):
                yield from places(item, f"{prefix}{key}.")


def test_an_archive_with_odd_metadata_and_right_checksums_is_used_or_refused(
    service, archive, tmp_path
):
    files, rng = archives.members(archive), np.random.default_rng([3, len(archive)])
    documents = [name for name in files if name.endswith("zarr.json")]
    for _ in range(2 * ROUNDS):
        name = "zarr.json" if rng.random() < 0.7 else rng.choice(documents)
        place = rng.choice([x for x in places(json.loads(files[name])) if x != "attributes"])
        value = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        print(name, place, ascii(value))
        assert_used_or_refused(service, archives.with_value(archive, name, place, value), tmp_path)
