import io

import numpy as np
import pytest
import scipy.io

from tests.support.data import npz
from tests.support.files import DELAYS, X, form, mat, mat73
from tests.support.service import refused

PLAIN = '{"noise_power": 0.25, "streams": 2, "users": [2], "frequencies": [1000000]}'
FIELDS = {"noise_power": 0.25, "streams": 2.0, "users": 2.0, "frequencies": 1e6}

SPELLINGS = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 big-endian": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "windows line ends": f"\r\n{PLAIN}\r\n".replace(",", ",\r\n\t").encode(),
    "scalars for lists": b'{"noise_power": 2.5E-01, "streams": 2.0, "users": 2,'
    b'"frequencies": 1e+06}',
    "lists for scalars": b'{"noise_power": [0.25], "streams": [[2]], "users": [[2.0]],'
    b'"frequencies": 1e6}',
    "npz": npz(**FIELDS),
    "mat": mat(**FIELDS, interference="all"),
    "mat v7.3": mat73(**{name: np.array(value) for name, value in FIELDS.items()}),
    "a form": form(**{name: b"%d" % x if x > 1 else b"0.25" for name, x in FIELDS.items()}),
}


@pytest.fixture(scope="module")
def dataset(service):
    return service.upload(channels=X, delays=DELAYS)


@pytest.mark.parametrize("body", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_answer_under_any_content_type(service, dataset, body):
    expected = service.call("POST", f"{dataset}/sinr", content=PLAIN).json()
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    assert service.call("POST", f"{dataset}/sinr", content=body, headers=headers).json() == expected


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (PLAIN.replace("0.25", "0,25").encode(), 400, "line 1 column"),
        (PLAIN.replace("0.25", '"0,25"').encode(), 422, "noise_power"),
        (PLAIN.replace("2,", "2.5,").encode(), 422, "streams"),
        ('{"interference": "é"}'.encode("cp1252"), 400, "UTF-8"),
    ],
)
def test_other_spellings_are_refused_by_name(service, dataset, body, status, cause):
    refused(service.http.post(f"{dataset}/sinr", content=body), status, cause)


def test_matlab_structs_go_in_and_matlab_arrays_come_out(service, dataset):
    request = mat(conditions={"noise_power": 0.25, "streams": 2.0}, scope="full_load")
    job = service.call("POST", f"{dataset}/compressions", 202, content=request)
    assert job.json()["request"]["conditions"]["streams"] == 2
    service.report(path := job.headers["location"])
    expected = service.call("POST", f"{path}/sinr", content=PLAIN).json()
    answer = scipy.io.loadmat(
        io.BytesIO(service.call("POST", f"{path}/sinr?format=mat", content=PLAIN).content)
    )
    np.testing.assert_array_equal(answer["sinr"], expected["sinr"])
    assert [text.item() for text in answer["warnings"].flat] == expected["warnings"] != []


@pytest.mark.parametrize("hertz", [b"0,1e6", b"[0, 1e6]"])
def test_the_frequencies_of_a_form_evaluate_paths(service, dataset, hertz):
    body = form(file=npz(channels=X, delays=DELAYS), frequencies=hertz)
    made = service.call("POST", "/v1/datasets/import", 201, content=body)
    assert made.json()["frequencies"] == [0, 1e6]
    assert "not used" not in made.json()["description"]
    found, expected = (
        service.array("POST", f"{path}/channels", content=form(frequencies=b"[0, 1e6]"))
        for path in (made.headers["location"], dataset)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_a_json_list_of_frequencies_in_a_form_labels_a_response(service):
    hertz = [1e6 * number for number in range(X.shape[-1])]
    body = form(file=npz(channels=X), frequencies=str(hertz).encode())
    made = service.call("POST", "/v1/datasets/import", 201, content=body).json()
    assert made["frequencies"] == hertz
    body = form(file=npz(channels=X), frequencies=b"[0, 1e6]")
    refused(service.http.post("/v1/datasets/import", content=body), 422, "no delays")
