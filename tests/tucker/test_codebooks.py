"""The trials of the use `codebook`, and what NR's reports and grants lose on a compression."""

import numpy as np
import pytest

from csistore import subarray_port_map
from csistore.channel import Grid, Runner, from_arrays
from csistore.sinr import Conditions, slot_sinr
from csistore.sinr.feedback import ReportRequest, csi_reports
from csistore.sinr.grants import Grants
from csistore.tucker import Request, compress
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import draw_cases
from tests.support import type1
from tests.support.data import CLUSTERS, CONDITIONS, load, noise
from tests.support.rate_loss import rate_loss
from tests.support.rays import city

NOISE = CONDITIONS["noise_power"]


def codebook_cases(channels, streams):
    source, runner = from_arrays(channels), Runner()
    geometry, conditions = Geometry.of(source, runner), Conditions(1, streams=streams)
    return draw_cases(source, geometry, conditions, ["codebook"], 0, "estimate", runner)


@pytest.mark.parametrize(
    ("panel", "columns", "rows"),
    [((1, 1), 1, 3), ((2, 2), 2, 2), ((4, 1), 4, 1), ((6, 2), 6, 2), ((8, 2), 8, 4)],
)
def test_type1_trials_find_the_panel_and_send_its_precoders_to_each_user(panel, columns, rows):
    """Each user's channel is a beam of the panel, times random gains of the polarisations."""
    port_map, rng = subarray_port_map(panel, columns=columns, rows=rows), np.random.default_rng(0)
    ports = port_map.shape[1]
    beams = rng.choice(type1.codebook(*panel, 1)[1][:, 0, : ports // 2, 0], 6)  # (user, port)
    h = np.einsum("urp,un->urpn", noise(6, 4, 2), beams.conj()).reshape(6, 4, ports) @ port_map.T
    cases = [x for x in codebook_cases(h[:, None, ..., None], 4) if x.variant == "Type I"]
    ranks = set()
    for slot in (case.slot for case in cases):
        for instant, connection in np.argwhere(slot.on):
            ranks.add(rank := int(slot.sent[instant, connection].sum()))
            sent = slot.codebook[slot.codebook_index[instant, connection], :, :rank] / rank**0.5
            at_ports = port_map.T @ sent
            assert np.linalg.norm(sent) == pytest.approx(1, rel=1e-5)
            assert np.abs(type1.codebook(*panel, rank)[1] - at_ports).max((2, 3)).min() < 1e-5
            if rank <= 2:
                beam = beams[slot.users[connection]] / rank**0.5
                np.testing.assert_allclose(at_ports[: ports // 2, 0], beam, atol=1e-5)
    assert ranks == set(range(1, min(4, ports) + 1))


def test_an_odd_number_of_antennas_has_only_dft_beams():
    assert {case.variant for case in codebook_cases(noise(3, 2, 2, 5, 2), 2)} == {"DFT beams"}
    request = Request(Conditions(0.1), max_sinr_error=0.1, scope="any")
    assert 0 < compress(from_arrays(noise(3, 2, 2, 5, 2)), request)[1].uses["codebook"].mean < 0.1


DROPS = {
    "city": (city, (8, 2), {"columns": 8, "rows": 4}),
    "3GPP": (lambda: load(CLUSTERS), (4, 4), {"columns": 4, "rows": 4}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DROPS)
def test_reports_and_their_grants_on_a_compression_lose_under_one_percent(name):
    draw, panel, array = DROPS[name]
    source = from_arrays(**(arrays := draw()))
    network, _ = compress(source, Request(Conditions(NOISE, streams=4), scope="any"))
    fields = {"panel": panel, "port_map": subarray_port_map(panel, **array), "noise_power": NOISE}
    grid = Grid.of(0, frequencies := np.linspace(-40e6, 40e6, 6))
    reports = csi_reports(network, ReportRequest.of(network, grid, **fields))
    loss = rate_loss(reports._asdict(), arrays, source.serving, frequencies=frequencies, **fields)
    assert -1e-9 < loss.mean <= loss.worst_user + 1e-9 < 0.01

    # Reports of another user are far worse, so the measure can tell.
    swapped = {"rank": np.roll(reports.rank, 1, 1), "pmi": np.roll(reports.pmi, 1, 2)}
    assert rate_loss(swapped, arrays, source.serving, frequencies=frequencies, **fields).mean > 0.1

    rng, errors = np.random.default_rng(0), []
    cells = [np.flatnonzero(source.serving == k) for k in np.unique(source.serving)]
    for _ in range(20):
        user = np.concatenate([rng.choice(cell, len(grid)) for cell in cells])
        block = np.tile(np.arange(len(grid)), len(cells))
        granted = {"rank": reports.rank[0, user], "pmi": reports.pmi[0, block, user]}
        grants = Grants.of(
            source, grid, user=user, first_block=block, blocks=1, **granted, **fields
        )
        exact, ours = (slot_sinr(x, grants.slot(x)) for x in (source, network))
        errors.append((np.abs(ours - exact) / np.maximum(exact, 0.01))[exact > 0])
    assert 0 < np.concatenate(errors).mean() < 0.01
