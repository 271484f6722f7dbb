"""Grants, and precoders that serve many blocks, against the float64 reference."""

import numpy as np
import pytest

from csistore.channel import Grid
from csistore.sinr import slot_sinr
from csistore.sinr.grants import Grants
from tests.support import reference, type1
from tests.support.networks import BASES, SAMPLINGS, decoded, gaussian, random_case

USERS, STATIONS, BLOCKS = 5, 2, 37


def random_grants(rng, highest_rank):
    """Runs of any length, so that users of one cell overlap, and a user has several."""
    fields = {"user": [], "first_block": [], "blocks": []}
    for user in range(USERS):
        edges = np.unique([0, *rng.integers(BLOCKS, size=rng.integers(5)), BLOCKS])
        for start, size in zip(edges, np.diff(edges), strict=False):
            if rng.random() < 0.6:
                for name, value in zip(fields, (user, start, size), strict=True):
                    fields[name].append(value)
    order = rng.permutation(len(fields["user"]))
    fields = {name: np.array(values)[order] for name, values in fields.items()}
    ranks = rng.integers(highest_rank, size=len(order)) + 1
    return fields | {"rank": ranks, "power": rng.uniform(0.1, 2, len(order))}


@pytest.mark.parametrize("seed", range(48))
def test_grants_have_the_sinr_of_the_same_slot(seed):
    rng, kind = np.random.default_rng(seed), ["pmi", "port_map", "weights", "uplink"][seed % 4]
    rx, tx = (
        int(rng.choice([1, 2, 4, 9, 17])),
        16 if kind == "pmi" else int(rng.choice([7, 18, 33])),
    )
    shape = USERS, STATIONS, rx, tx, BLOCKS
    case = random_case(rng, shape, rng.choice(BASES, p=[0.4, 0.4, 0.2]), rng.choice(SAMPLINGS))
    fields = random_grants(rng, min(rx, 4))
    ranks, streams, antennas = fields["rank"], fields["rank"].max(), rx if kind == "uplink" else tx
    weights = gaussian(rng, len(ranks), antennas, streams) / antennas
    if kind in ("pmi", "port_map"):
        port_map = np.eye(16) if kind == "pmi" else gaussian(rng, tx, 16) / 4
        fields |= {"panel": (4, 2), "port_map": None if kind == "pmi" else port_map, "pmi": []}
        for grant, rank in enumerate(ranks):
            pmi, precoders = type1.codebook(4, 2, rank)
            entry = rng.integers(pmi.shape[:2])
            fields["pmi"].append(pmi[*entry])
            weights[grant, :, :rank] = port_map @ precoders[*entry]
    else:
        fields["weights"] = weights
    common = {
        "direction": "uplink" if kind == "uplink" else "downlink",
        "noise_power": 10 ** rng.uniform(-4, 0, STATIONS if kind == "uplink" else USERS),
    }
    time, frequencies = 0.503 * case.network.sampling.is_series, 1e5 * np.arange(BLOCKS)

    power, index = np.zeros((1, BLOCKS, USERS, streams)), np.zeros((1, BLOCKS, USERS), int)
    spans = [slice(x, x + n) for x, n in zip(fields["first_block"], fields["blocks"], strict=True)]
    for grant, (user, span) in enumerate(zip(fields["user"], spans, strict=True)):
        power[0, span, user, : ranks[grant]], index[0, span, user] = fields["power"][grant], grant
    slot = {
        "precoder": "codebook",
        "codebook": weights,
        "codebook_index": index,
        "streams": streams,
    }
    whole = case.expected(
        times=[time], frequencies=frequencies, stream_power=power, **slot, **common
    )

    for network in case.network, decoded(case.network):
        grants = Grants.of(network, Grid.of(time, frequencies), **fields, **common)
        found = grants.by_grant(slot_sinr(network, grants.slot(network)))
        expected = np.zeros((len(ranks), fields["blocks"].max(), streams))
        for grant, (user, span) in enumerate(zip(fields["user"], spans, strict=True)):
            expected[grant, : fields["blocks"][grant]] = whole[0, span, user]
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-12 * expected.max())

    own = expected[None, 0, : fields["blocks"][0], None, : ranks[0]]
    eesm = reference.effective_sinr(own, np.ones(own.shape, bool), 3.0)
    np.testing.assert_allclose(
        grants.effective_sinr(found, 3.0)[0], eesm.item(), rtol=1e-3, atol=1e-12
    )
