"""Messages tell neighbouring numbers apart, and count in the singular too."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from csistore.wording import in_full
from tests.support.data import noise, npz
from tests.support.service import refused

EPOCH = 1.76e9


@given(st.floats(-1e100, 1e100), st.integers(1, 1000))
def test_neighbours_print_differently_and_read_back(value, steps):
    values = value, value + steps * abs(np.spacing(value))
    texts = in_full(*values)
    assert float(texts[0]) < float(texts[1])
    np.testing.assert_allclose(list(map(float, texts)), values, rtol=1e-15, atol=1e-320)


def test_a_missed_sample_is_told_from_its_neighbours(service):
    times, hertz = EPOCH + np.array([0, 0.002]), 2.8e10 + np.array([0, 15.0, 30])
    path = service.upload(channels=noise(1, 1, 2, 4, 3, 2), times=times, frequencies=hertz)
    missed = service.http.post(f"{path}/gains", json={"times": [EPOCH + 0.001]})
    refused(missed, 422, "holds 1760000000.001,", "1760000000 and 1760000000.002 s")
    missed = service.http.post(f"{path}/gains", json={"frequencies": [2.8e10 + 7]})
    refused(missed, 422, "holds 28000000007,", "28000000000 and 28000000015 Hz")
    early = service.http.post(f"{path}/snapshots", json={"times": [EPOCH + 0.001]})
    refused(early, 422, "starts at 1760000000.001 s", "at 1760000000.002 s")
    assert "from 1760000000 to 1760000000.002 s" in service.call("GET", "/").text


def test_one_of_each_is_singular(service):
    shape = {"users": 1, "stations": 1, "rx_antennas": 2, "tx_antennas": 4, "paths": 1}
    path = service.call("POST", "/v1/datasets", 201, json=shape | {"times": [3]}).headers[
        "location"
    ]
    shown = " ".join(service.call("GET", "/").text.split("<section>")[1].split())
    assert "1 user, 1 station, 2 x 4 antennas, 1 path, 1 snapshot at 3 s." in shown
    assert "1 link is missing." in shown
    refused(service.http.post(f"{path}/gains", json={}), 409, "1 link is missing, from station 0")

    path = service.upload(channels=noise(1, 1, 2, 4, 1))
    wrong = service.http.put(f"{path}/links/0/0", content=npz(channel=noise(3, 4, 1)))
    refused(wrong, 422, "holds 1 link of")
    wrong = service.http.post(f"{path}/sinr", json={"noise_power": 1, "serving": [0, 0]})
    refused(wrong, 422, "2 entries", "the only user.")
