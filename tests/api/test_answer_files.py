"""Answers are sound files of a known length, whose numbers are not copied around."""

import io
import tracemalloc

import numpy as np
import pytest
import scipy.io

from csistore.api.answer_files import answer_file
from tests.support.data import from_json, noise


def read(data, form):
    if form == "mat":
        return scipy.io.loadmat(io.BytesIO(data))
    loaded = np.load(io.BytesIO(data))
    return {"channels": loaded} if form == "npy" else dict(loaded)


@pytest.mark.parametrize("shape", [(2, 3, 5), (2, 0, 5), (1, 1), (3, 500, 501)])
@pytest.mark.parametrize("form", ["npz", "mat"])
def test_other_readers_get_the_fields_back(form, shape):
    fields = {"channels": noise(*shape), "users": np.array([4, 1]), "warnings": ["5 µs", "late"]}
    found = read(b"".join(answer_file(fields, form)), form)
    np.testing.assert_array_equal(found["channels"], fields["channels"])
    assert found["users"].ravel().tolist() == [4, 1]
    assert found["users"].dtype == (float if form == "mat" else int)
    assert [np.ravel(text)[0] for text in found["warnings"].ravel()] == fields["warnings"]


@pytest.mark.parametrize(("form", "copies"), [("npy", 0), ("npz", 0), ("mat", 1)])
def test_numbers_are_copied_only_where_the_format_rearranges_them(form, copies):
    channels = noise(4, 512, 1024)
    tracemalloc.start()
    try:
        answer_file({"channels": channels, "warnings": []}, form)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < (copies + 0.05) * channels.nbytes


@pytest.mark.parametrize("form", ["json", "npy", "npz", "mat"])
def test_a_large_answer_states_its_length(service, form):
    x = noise(1, 1, 8, 32, 1)
    path = f"{service.upload(channels=x)}/channels?format={form}"
    count = 300 if form == "json" else 5000
    response = service.call("POST", path, json={"frequencies": [0] * count})
    assert int(response.headers["content-length"]) == len(response.content) > 1 << 20
    if form == "json":
        found = from_json(response.json()["channels"])
    else:
        found = read(response.content, form)["channels"]
    np.testing.assert_allclose(found, np.broadcast_to(x[..., 0], (1, count, 1, 1, 8, 32)), 1e-6)
