"""Which streams the effective SINR counts: those that are sent, however they arrive."""

import numpy as np
import pytest

from csistore.channel import Grid, from_arrays
from csistore.sinr import Slot, effective_sinr, slot_sinr
from tests.support import reference
from tests.support.data import load, noise, npz

BETA = 5
LINE_OF_SIGHT = np.outer(np.exp(0.7j * np.arange(2)), np.exp(0.3j * np.arange(8))) / 4
ONE_ANTENNA = np.outer([1, 0], np.full(8, 8**-0.5 + 0j))

SECOND_SENDS_NOTHING = {
    "svd": (LINE_OF_SIGHT, {}),
    "svd on padding": (ONE_ANTENNA, {}),
    "rzf": (LINE_OF_SIGHT, {"precoder": "rzf"}),
    "rzf_antennas": (ONE_ANTENNA, {"precoder": "rzf_antennas"}),
    "zero forcing": (ONE_ANTENNA, {"precoder": "rzf_antennas", "regularization": 0}),
    "conjugate": (ONE_ANTENNA, {"precoder": "conjugate"}),
    "uplink": (LINE_OF_SIGHT, {"direction": "uplink"}),
    "codebook": (ONE_ANTENNA, {"precoder": "codebook", "codebook": ONE_ANTENNA.T[None]}),
    "uplink codebook": (
        ONE_ANTENNA,
        {"precoder": "codebook", "codebook": np.diag([1.0, 0])[None], "direction": "uplink"},
    ),
}


def answer(service, path, **query):
    body = npz(**{"noise_power": 0.005, "eesm_beta": BETA} | query)
    return load(
        service.call("POST", f"{path}/sinr", content=body, params={"format": "npz"}).content
    )


@pytest.mark.parametrize("csi", [{}, {"csi_frequencies": 1e6}], ids=["fresh", "stale"])
@pytest.mark.parametrize("case", SECOND_SENDS_NOTHING)
def test_a_stream_that_sends_nothing_is_left_out(service, case, csi):
    h, query = SECOND_SENDS_NOTHING[case]
    arrays = {"channels": h[None, None, :, :, None], "delays": np.full((1, 1, 1), 1e-7)}
    found = answer(service, service.upload(**arrays), streams=2, **query, **csi)
    np.testing.assert_allclose(found["sinr"].ravel(), [200, 0], rtol=1e-4)
    np.testing.assert_allclose(found["effective_sinr"], [[200]], rtol=1e-4)

    network, grid = from_arrays(**arrays), Grid.of()
    slot = Slot.of(network, grid, noise_power=0.005, streams=2, **query, **csi)
    sinr, sent = grid.unflatten(slot_sinr(network, slot)), grid.unflatten(slot.sent)
    np.testing.assert_allclose(effective_sinr(sinr, sent, BETA), [[200]], rtol=1e-4)


@pytest.mark.parametrize("precoder", ["svd", "rzf", "rzf_antennas", "conjugate"])
def test_users_of_unequal_rank_share_a_cell(service, precoder):
    x = noise(3, 2, 2, 8, 1)
    x[1, :, 1] = 0
    found = answer(
        service, service.upload(channels=x, serving=[0, 0, 1]), streams=2, precoder=precoder
    )
    sent = np.reshape([True, True, True, False, True, True], (1, 1, 3, 2))
    expected = reference.effective_sinr(found["sinr"], sent, BETA)
    np.testing.assert_allclose(found["effective_sinr"], expected)


@pytest.mark.parametrize("leak", [0, 1e-12])
def test_a_beam_in_a_null_is_sent_and_counts(service, leak):
    path = service.upload(channels=np.diag([1 + 0j, leak])[None, None, :, :, None])
    found = answer(service, path, precoder="codebook", codebook=np.eye(2)[None])
    np.testing.assert_allclose(found["effective_sinr"], [[BETA * np.log(2)]])


@pytest.mark.parametrize(
    "query",
    [{}, {"precoder": "rzf"}, {"precoder": "rzf_antennas"}, {"direction": "uplink"}],
    ids=str,
)
def test_the_csi_decides_what_is_sent_to_a_link_that_is_blocked_at_one_frequency(service, query):
    response = np.stack([ONE_ANTENNA, 0 * ONE_ANTENNA], -1)[None, None]
    path = service.call(
        "POST",
        "/v1/datasets/import",
        201,
        content=npz(channels=response, frequencies=[0, 1e6]),
        params={"domain": "frequency"},
    ).headers["location"]
    query = query | {"frequencies": [0, 1e6], "streams": 2}
    for csi, expected in ([0, 1e6], 200), (0, BETA * np.log(2)), (1e6, 0):
        found = answer(service, path, csi_frequencies=csi, **query)
        np.testing.assert_allclose(found["effective_sinr"], [[expected]], rtol=1e-4)
