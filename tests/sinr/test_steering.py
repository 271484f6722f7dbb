"""Plane waves from half of each steering vector, against float64 on the rays' own slices."""

import copy

import numpy as np
import pytest

from csistore.channel import Grid, MemoryNetwork, Runner, from_arrays, sample_arrays
from csistore.channel.blocks import LinkBlock
from csistore.channel.waves.blocks import SeparatedBlock
from csistore.channel.waves.steered import FEWEST_RAYS, SteeredBlock
from csistore.errors import InvalidInputError
from csistore.sinr import Slot, allocations, channels, gains, slot_sinr
from csistore.sinr.decoded import Decoded
from csistore.sinr.feedback import ReportRequest, csi_reports
from csistore.sinr.grants import Grants
from csistore.sinr.impulse_responses import impulse_responses
from csistore.sinr.link_table import LinkTable
from csistore.tucker import Request, compress
from tests.support import reference, type1
from tests.support.data import tensors
from tests.support.networks import gaussian
from tests.support.rays import plane_waves
from tests.support.slots import DOWNLINK, random_query

DUAL = ((2, 1, 2), (0, 1, 2)), ((2, 3, 5), (1, 0, 2))


class KnowingWaves(MemoryNetwork):
    """As a source does, it gives blocks that know their plane waves."""

    def blocks(self, station, users=None):
        return (SeparatedBlock.of(block).rebuilt() for block in super().blocks(station, users))


def drop(rng, rx, tx, rays, users=4, stations=2):
    """Rays of a few delays, in no order. User 1 has clusters, and user 2 one among its rays."""
    slices = plane_waves(rx, tx, users * stations * rays, rng.integers(1000))
    slices = slices.reshape(users, stations, rays, *slices.shape[1:])
    slices[1], slices[2, :, 0] = gaussian(rng, *slices[1].shape), gaussian(rng, *slices.shape[3:])
    slices[:, :, 1:] *= rng.random((users, stations, rays - 1, 1, 1)) < 0.8
    arrays = {
        "channels": np.moveaxis(slices, 2, -1).astype(np.complex64),
        "delays": rng.choice(rng.uniform(0, 1e-6, rng.choice([2, 500])), slices.shape[:3]),
        "dopplers": rng.uniform(-100, 100, slices.shape[:3]),
    }
    plain = from_arrays(**arrays)
    links = {pair: plain.link(*pair) for pair in np.ndindex(users, stations)}
    return KnowingWaves(plain.shape, links), arrays


def random_drop(rng):
    """Odd and even arrays, with ports in every order, and rays around the kernel's batches."""
    polarisations = rng.integers(1, 3)
    rx = rng.integers(polarisations, 3), rng.integers(1, 3), rng.choice([2, 3, 5])
    tx = polarisations, rng.choice([1, 2, 3]), rng.choice([5, 8, 13])
    arrays = ((tuple(map(int, sizes)), rng.permutation(3)) for sizes in (rx, tx))
    return drop(rng, *arrays, rays=int(rng.choice([30, 41, 80])))


def steered_count(decoded):
    blocks = (table.block for table in decoded.records.tables)
    return sum(np.count_nonzero(x.tx_ports) for x in blocks if isinstance(x, SteeredBlock))


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("seed", range(20))
def test_sinr_channels_and_gains_are_right(seed):
    network, arrays = random_drop(rng := np.random.default_rng(seed))
    query = random_query(rng, network.shape, 0.1, frequencies=rng.choice([1, 3, 40]))
    expected = reference.query_sinr(arrays, **{"serving": network.serving} | query)
    grid = Grid.of(query.pop("times"), query.pop("frequencies"))
    h = reference.path_channels(arrays, grid.times, grid.frequencies)
    decoded = Decoded(network, Runner())
    assert steered_count(decoded) >= 4
    for each in network, decoded:
        found = grid.unflatten(slot_sinr(each, Slot.of(each, grid, **query)))
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-9 * expected.max())
        links = each, np.arange(4), np.arange(2), grid
        assert_close(grid.unflatten(channels(*links)), h)
        assert_close(grid.unflatten(gains(*links)), (np.abs(h) ** 2).mean((4, 5)))


@pytest.mark.parametrize("frequencies", [1, 19])
@pytest.mark.parametrize(
    ("direction", "precoder"),
    [*(("downlink", x) for x in DOWNLINK), ("uplink", "svd"), ("uplink", "codebook")],
)
def test_a_full_load_is_right_with_each_precoder(direction, precoder, frequencies):
    network, arrays = drop(rng := np.random.default_rng(0), *DUAL, rays=70, users=12)
    query = {"streams": 2, "noise_power": 0.1, "direction": direction, "precoder": precoder}
    if precoder == "codebook":
        antennas = network.shape.rx if direction == "uplink" else network.shape.tx
        query["codebook"] = gaussian(rng, 12, antennas, 2) / antennas
        query["codebook_index"] = np.arange(12).reshape(1, 1, -1)
    at = [0.01], 3e6 + 4e5 * np.arange(frequencies)
    expected = reference.query_sinr(arrays, network.serving, *at, **query)
    found = slot_sinr(Decoded(network, Runner()), Slot.of(network, Grid.of(*at), **query))
    np.testing.assert_allclose(found, expected[0], rtol=1e-3)


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize("seed", range(10))
def test_grants_are_right(seed, direction):
    network, arrays = random_drop(rng := np.random.default_rng(seed))
    antennas = network.shape.rx if direction == "uplink" else network.shape.tx
    firsts, blocks, ranks = [0, 5, 17, 21], [17, 12, 9, 19], [2, 1, 1, 2]
    weights, frequencies = gaussian(rng, 4, antennas, 2) / antennas, 4e5 * np.arange(40)
    power = np.zeros((1, 40, 4, 2))
    for user in range(4):
        power[0, firsts[user] : firsts[user] + blocks[user], user, : ranks[user]] = 1
    common = {"noise_power": 0.1, "direction": direction}
    expected = reference.query_sinr(
        arrays,
        network.serving,
        [0.01],
        frequencies,
        streams=2,
        stream_power=power,
        precoder="codebook",
        codebook=weights,
        codebook_index=np.arange(4).reshape(1, 1, -1),
        **common,
    )
    fields = {"user": np.arange(4), "first_block": firsts, "blocks": blocks, "rank": ranks}
    fields |= {"weights": weights, "power": np.ones(4)}
    for each in network, Decoded(network, Runner()):
        grants = Grants.of(each, Grid.of(0.01, frequencies), **fields, **common)
        found = grants.by_grant(slot_sinr(each, slot := grants.slot(each)))
        for user, (first, count) in enumerate(zip(firsts, blocks, strict=True)):
            own = expected[0, first : first + count, user]
            np.testing.assert_allclose(found[user, :count], own, rtol=1e-3)
    assert bool(allocations.planned(each, slot)) == (direction == "downlink")


@pytest.mark.parametrize("seed", range(4))
def test_reports_are_those_of_a_float64_search(seed):
    rng, frequencies = np.random.default_rng(seed), 4e5 * np.arange([1, 12][seed % 2])
    network, arrays = drop(rng, DUAL[0], ((2, 2, 4), rng.permutation(3)), rays=40)
    decoded = Decoded(network, Runner())
    conditions = {"noise_power": 0.1, "station_power": np.array([1, 0.5])}
    assert steered_count(decoded) >= 4
    grid, fields = Grid.of(0.01, frequencies), {"panel": (4, 2), "subband_size": 5}
    found = csi_reports(decoded, ReportRequest.of(decoded, grid, **fields, **conditions))
    (h,) = reference.path_channels(arrays, grid.times, grid.frequencies)
    for user, station in enumerate(network.serving):
        rank, pmi, rate = type1.report(h[:, user], station, (4, 2), range(1, 5), 5, **conditions)
        assert found.rank[0, user] == rank
        np.testing.assert_array_equal(found.pmi[0, :, user], pmi)
        np.testing.assert_allclose(found.rate[0, :, user], rate, rtol=1e-3)


@pytest.mark.parametrize("rx_polarisations", [1, 2])
@pytest.mark.parametrize("tx", [(1, 3, 13), (2, 3, 7), (2, 4, 8)], ids=str)
def test_a_compression_of_plane_waves_is_steered_and_right(rx_polarisations, tx):
    rng = np.random.default_rng(tx)
    slices = plane_waves(((rx_polarisations, 2, 3), (0, 1, 2)), (tx, rng.permutation(3)), 240, 1)
    x = np.moveaxis(slices.reshape(3, 2, 40, *slices.shape[1:]), 2, -1).astype(np.complex64)
    x[1, ..., FEWEST_RAYS - 1 :] = 0  # too few to be steered
    timing = {"delays": rng.uniform(0, 1e-6, (3, 2, 40)), "dopplers": rng.normal(0, 50, (3, 2, 40))}
    compressed, _ = compress(from_arrays(x, **timing), Request(max_link_error=0.01))
    decoded = Decoded(compressed, Runner())
    assert compressed.bases is None
    # With fewer polarisations at the user, the gains are in the right factors.
    assert steered_count(decoded) == 4 * (rx_polarisations >= tx[0])
    arrays = {"channels": tensors(compressed), **timing}
    assert reference.link_errors(x, arrays["channels"]).max() <= 0.01
    at, query = ([0.01], [0, 3e6]), {"streams": 2, "noise_power": 0.1}
    expected = reference.query_sinr(arrays, compressed.serving, *at, **query)
    for each in compressed, decoded:
        found = slot_sinr(each, Slot.of(each, Grid.of(*at), **query))
        np.testing.assert_allclose(found, expected[0], rtol=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_links_and_paths_come_back_whole(seed):
    network, arrays = random_drop(np.random.default_rng(seed))
    decoded, x = copy.deepcopy(Decoded(network, Runner())), arrays["channels"]
    assert_close(tensors(decoded), x)
    found = impulse_responses(decoded, np.array([3, 0]), np.arange(2), Grid.of())
    assert_close(found.a[0, ..., 0].swapaxes(1, 2), x[[3, 0]])
    (block,) = decoded.blocks(1)
    joined = LinkBlock.joined([block.take(np.array([1, 3])), block.take(np.array([0, 2]))])
    assert_close(np.moveaxis(joined.stack(x.shape[4], *x.shape[2:4]).slices, 1, -1), x[:, 1])


def test_links_of_few_rays_keep_whole_factors():
    network, _ = drop(np.random.default_rng(0), *DUAL, rays=FEWEST_RAYS - 1)
    assert steered_count(Decoded(network, Runner())) == 0


def test_a_ray_takes_an_eighth_of_its_right_factor():
    network, _ = drop(np.random.default_rng(0), DUAL[0], ((2, 4, 8), (0, 1, 2)), rays=30)
    (block,) = network.blocks(0, np.array([0, 3]))
    assert 8 * LinkTable(block, network).block.arrays["right"].size == block.arrays["right"].size


@pytest.mark.parametrize("code", [4 * 4 + 1, 4 * 3])
def test_an_array_that_does_not_fit_its_link_is_refused(code):
    network, _ = drop(np.random.default_rng(0), *DUAL, rays=30)
    block = SteeredBlock.of(next(network.blocks(0)))
    block.tx_ports[0] = code
    with pytest.raises(InvalidInputError, match="do not fit"):
        LinkTable(block, network)


def test_a_compression_of_plane_waves_can_be_compressed_again():
    arrays = sample_arrays(users=3, stations=2, rx=4, tx=16, clusters=4, rays=6)
    request = Request(max_link_error=0.01)
    once, _ = compress(from_arrays(**arrays), request)
    assert isinstance(next(once.blocks(0)), SteeredBlock)
    twice, _ = compress(once, request)
    assert reference.link_errors(tensors(once), tensors(twice)).max() <= 0.01
