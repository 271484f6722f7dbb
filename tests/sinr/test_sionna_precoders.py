"""Against the values that benchmarks/sionna_precoders.py stored from Sionna's own functions."""

import numpy as np
import pytest

from csistore.channel import Grid, from_arrays
from csistore.sinr import Slot, slot_sinr
from tests.support.data import ROOT, load

SIONNA = load(ROOT / "tests" / "data" / "uma_clusters.precoders.npz")
CONDITIONS = {name: SIONNA[name].item() for name in ("noise_power", "stream_power", "streams")}
CASES = {
    "rzf_antennas": {"precoder": "rzf_antennas"},
    "regularized": {"precoder": "rzf_antennas", "regularization": SIONNA["regularization"].item()},
    "zero_forcing": {"precoder": "rzf_antennas", "regularization": 0},
    "conjugate": {"precoder": "conjugate"},
}


@pytest.mark.parametrize("case", CASES)
def test_precoders_on_antenna_rows_give_sionnas_sinr(clusters, case):
    network, grid = from_arrays(**clusters), Grid.of(frequencies=SIONNA["frequencies"])
    sinr = slot_sinr(network, Slot.of(network, grid, **CONDITIONS, **CASES[case]))
    np.testing.assert_allclose(grid.unflatten(sinr), SIONNA[case], rtol=1e-3)
