"""Damaged copies of sound files. MUTATIONS sets how many are tried of each."""

import os
from contextlib import suppress

import numpy as np
import pytest

from csistore.errors import InvalidInputError, TooLargeError, UnreadableError
from tests.formats.samples import FURTHER, read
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
