"""Slots whose precoders serve runs of blocks, against the float64 reference."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from csistore.channel import Grid, Runner, from_arrays, sample_arrays
from csistore.sinr import Slot, allocations, partition, slot_sinr
from csistore.sinr.decoded import Decoded
from tests.support import reference
from tests.support.networks import decoded, gaussian, random_case

USERS, STATIONS, TX = 6, 3, 33


@pytest.fixture
def taken(monkeypatch):
    """The slots that were computed by allocations."""
    slots, compute = [], allocations._sinr

    def recording(network, found, *others):
        slots.append(found.streams.slot)
        return compute(network, found, *others)

    monkeypatch.setattr(allocations, "_sinr", recording)
    return slots


def ours(network, runner=None, *, times, frequencies, **fields):
    grid = Grid.of(times, frequencies)
    return grid.unflatten(slot_sinr(network, Slot.of(network, grid, **fields), runner))


def subband_query(rng, precoder, frequencies, streams, users=USERS, tx=TX):
    """Each subband has its own users, powers and precoders. A stream may be off in the middle."""
    subband = np.arange(len(frequencies)) // rng.integers(9, 20)
    shape = subband[-1] + 1, users
    power = rng.uniform(0.1, 2, (*shape, streams)) * (rng.random((*shape, streams)) < 0.7)
    power *= rng.random((*shape, 1)) < 0.5
    power[0, 0] = 1
    query = {
        "frequencies": frequencies,
        "streams": streams,
        "stream_power": power[None, subband],
        "noise_power": 10 ** rng.uniform(-4, 0, users),
        "precoder": precoder,
    }
    if precoder != "codebook":
        return query | {"csi_frequencies": frequencies[subband.searchsorted(subband)]}
    index = rng.integers(5, size=shape)[None, subband]
    return query | {"codebook": gaussian(rng, 5, tx, streams) / tx, "codebook_index": index}


@pytest.mark.parametrize("kind", ["paths", "series"])
@pytest.mark.parametrize("precoder", ["codebook", "svd", "rzf", "rzf_antennas"])
@pytest.mark.parametrize("seed", range(4))
def test_subbands_follow_the_formulas(taken, seed, precoder, kind):
    rng = np.random.default_rng([seed, len(precoder)])
    rx = int(rng.choice([1, 2, 4, 9]))
    case = random_case(rng, (USERS, STATIONS, rx, TX, 12), "antennas", kind)
    frequencies = 1e5 * np.arange(rng.integers(30, 70))
    query = subband_query(rng, precoder, frequencies, 1 if precoder != "codebook" else min(rx, 3))
    query["times"] = [0.503]
    expected = case.expected(**query)
    found = ours(decoded(case.network), **query)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-9 * expected.max())
    assert taken


@pytest.mark.parametrize("rays", [1, 20], ids=["clusters", "rays of equal delay"])
def test_threads_share_allocations_longer_than_the_longest(monkeypatch, taken, rays):
    monkeypatch.setattr(partition, "_WORTH_THREADS", 0)
    arrays = sample_arrays(users=USERS, stations=STATIONS, tx=32, clusters=3, rays=rays)
    rng, frequencies = np.random.default_rng(rays), 1e5 * np.arange(300)
    query = subband_query(rng, "codebook", frequencies, 2, tx=32) | {"noise_power": 1e-14}
    query["stream_power"][:, :, 0], query["codebook_index"][:, :, 0] = 1, 3
    network = Decoded(from_arrays(**arrays), Runner())
    with ThreadPoolExecutor(2) as threads:
        found = ours(network, Runner(threads, 2), times=[0.01], **query)
    expected = reference.query_sinr(arrays, network.serving, times=[0.01], **query)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-9 * expected.max())
    assert taken


def test_precoders_of_single_blocks_go_stream_by_stream(taken):
    rng = np.random.default_rng(0)
    case = random_case(rng, (USERS, STATIONS, 2, TX, 12))
    query = subband_query(rng, "codebook", 1e5 * np.arange(40), 2) | {"times": [0]}
    query["codebook_index"] = rng.integers(5, size=(1, 40, USERS))
    found = ours(decoded(case.network), **query)
    np.testing.assert_allclose(found, case.expected(**query), rtol=1e-3, atol=1e-9)
    assert not taken
