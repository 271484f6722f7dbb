"""The Type I codebook and CSI reports, against stored values and a float64 search."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from csistore.channel import Grid, Runner, from_arrays
from csistore.sinr.codebook import PANELS, Codebook, Panel
from csistore.sinr.feedback import ReportRequest, csi_reports
from tests.support import type1
from tests.support.data import ROOT
from tests.support.networks import BASES, SAMPLINGS, decoded, gaussian, random_case

DATA = ROOT / "tests/data"


def reports(network, times=0, frequencies=0, runner=None, **fields):
    request = ReportRequest.of(network, Grid.of(times, frequencies), **fields)
    return csi_reports(network, request, runner)


def test_precoders_are_the_stored_entries_of_every_codebook():
    with np.load(DATA / "nr/type1.expected.npz") as expected:
        names = [name.removeprefix("w_") for name in expected if name.startswith("w_")]
        assert len(names) >= 4 * (len(PANELS) - 1)
        for name in names:
            *panel, rank = map(int, name.split("_"))
            found = Codebook(Panel(*panel), rank).precoders(expected[f"pmi_{name}"])
            np.testing.assert_allclose(found, expected[f"w_{name}"], atol=1e-7)


@pytest.mark.parametrize("panel", PANELS, ids=str)
def test_a_codebook_has_all_of_its_entries_in_order(panel):
    for rank in range(1, Panel(*panel).highest_rank + 1):
        (pmi, precoders), ours = type1.codebook(*panel, rank), Codebook(Panel(*panel), rank)
        np.testing.assert_array_equal(ours.wideband_indices, pmi[:, 0, :3])
        assert ours.pmi_ranges[3] == pmi.shape[1]
        found = ours.precoders(pmi.reshape(-1, 4))
        np.testing.assert_allclose(found.reshape(precoders.shape), precoders, atol=1e-13)


def test_reports_on_a_drop_of_ns3_are_the_stored_ones():
    with (
        np.load(DATA / "files/ns3_uma.npz") as drop,
        np.load(DATA / "nr/ns3_uma.expected.npz") as file,
    ):
        network, fields = from_arrays(**drop), dict(file)
    pmi, rate, _ = (fields.pop(name) for name in ("pmi", "rate", "lena_rank"))
    for rank in 1, 2, 3, 4:
        found = reports(network, ranks=[rank], **fields)
        np.testing.assert_array_equal(found.pmi[0], pmi[rank - 1])
        np.testing.assert_allclose(found.rate[0], rate[rank - 1], rtol=1e-5)
    np.testing.assert_array_equal(reports(network, **fields).rank[0], rate.mean(1).argmax(0) + 1)


@pytest.mark.parametrize("seed", range(2 * len(PANELS)))
def test_reports_on_links_of_any_form_are_those_of_a_float64_search(seed):
    rng, panel = np.random.default_rng(seed), PANELS[seed % len(PANELS)]
    ports, rx, is_mapped = 2 * panel[0] * panel[1], int(rng.choice([1, 2, 4, 4, 5])), seed % 3 == 0
    shape = 3, 3, rx, ports + 3 * is_mapped, 7
    case = random_case(rng, shape, rng.choice(BASES), rng.choice(SAMPLINGS), gain=1e-6)
    times = [0.503, 0.5] if case.network.sampling.is_series else [0]
    frequencies, users = 1e5 * np.arange(5), [2, 0]
    port_map = gaussian(rng, shape[3], ports) / 3 if is_mapped else None
    noise, size = 1e-12 * 10 ** rng.uniform(-4, 0, 2), int(rng.choice([1, 2, 5, 9]))
    conditions = {
        "station_power": rng.uniform(0.1, 2, 3),
        "interference": rng.choice(["all", "none"]),
    }
    fields = {"panel": panel, "port_map": port_map, "users": users, "subband_size": size}
    with ThreadPoolExecutor(2) as threads:
        network = decoded(case.network) if seed % 2 else case.network
        found = reports(
            network,
            times,
            frequencies,
            Runner(threads, 2),
            noise_power=noise,
            **fields,
            **conditions,
        )
    h = case.at(None, times, frequencies)
    h, ranks = h if port_map is None else h @ port_map, range(1, min(4, rx, ports) + 1)
    for time, (position, user) in ((t, x) for t in range(len(times)) for x in enumerate(users)):
        own = h[time, :, user], case.network.serving[user]
        rank, pmi, rate = type1.report(
            *own, panel, ranks, size, noise_power=noise[position], **conditions
        )
        assert found.rank[time, position] == rank
        np.testing.assert_array_equal(found.pmi[time, :, position], pmi)
        np.testing.assert_allclose(found.rate[time, :, position], rate, rtol=1e-3)
        expected = 2 ** (rate / rank) - 1
        np.testing.assert_allclose(found.effective_sinr[time, :, position], expected, rtol=1e-2)


def test_a_user_with_no_signal_reports_rank_1_and_rate_0():
    x = gaussian(np.random.default_rng(0), 2, 2, 2, 4, 1)
    x[0, 0] = 0
    found = reports(from_arrays(x, serving=[0, 1]), panel=(2, 1), noise_power=1e-3)
    assert (found.rank[0, 0], found.rate[0, 0, 0], found.pmi[0, 0, 0].tolist()) == (1, 0, [0] * 4)
    assert found.rate[0, 0, 1] > 0
