"""The compiled kernel against the float64 reference, where it is most likely to go wrong."""

import copy
import itertools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from csistore.channel import (
    Bases,
    Dense,
    Factored,
    Grid,
    Link,
    MemoryNetwork,
    Runner,
    Shape,
    from_arrays,
)
from csistore.errors import InvalidInputError
from csistore.sinr import Slot, equalisation, interference, kernel, partition, precoding, slot_sinr
from csistore.sinr.decoded import Decoded
from csistore.sinr.streams import StreamIndex
from tests.support import reference
from tests.support.data import tensors
from tests.support.networks import (
    BASES,
    decoded,
    gaussian,
    orthonormal,
    random_case,
    random_question,
)
from tests.support.slots import DOWNLINK

USES = [*((x, "downlink") for x in DOWNLINK), ("svd", "uplink"), ("codebook", "uplink")]
LEVELS_DB = range(-30, 71, 20)
SERVING = [0, 0, 1, 1]

every_use = pytest.mark.parametrize("use", USES, ids="-".join)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def ours(network, times=0, frequencies=0, gains=None, runner=None, **fields):
    grid = Grid.of(times, frequencies, gains)
    return grid.unflatten(slot_sinr(network, Slot.of(network, grid, **fields), runner))


def query_for(use, shape, streams, **fields):
    (precoder, direction), (users, _, rx, tx, _) = use, shape
    if precoder == "codebook":
        book = orthonormal(
            np.random.default_rng(1), users, rx if "up" in direction else tx, streams
        )
        fields |= {"codebook": book, "codebook_index": np.arange(users)[None, None]}
    return {"precoder": precoder, "direction": direction, "streams": streams, **fields}


def assert_close(found, expected):
    """To 1e-3, but for streams 120 dB below the best, which are complex64 rounding."""
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-12 * expected.max())


def assert_agrees(network, expected, **query):
    for each in network, decoded(network):
        assert_close(ours(each, **query), expected)


def assert_agrees_at_levels(x, use, streams, levels=LEVELS_DB):
    """For channels (user, station, rx, tx, path), whose strongest streams have gains near 1."""
    delays = np.broadcast_to(1e-7 * np.arange(x.shape[4]), (*x.shape[:2], x.shape[4]))
    arrays = {"channels": x.astype(np.complex64), "delays": delays}
    network = from_arrays(**arrays, serving=SERVING)
    for level in levels:
        query = query_for(use, x.shape, streams, noise_power=10 ** (-level / 10))
        query["frequencies"] = 1e6 * np.arange(5)
        assert_agrees(network, reference.query_sinr(arrays, SERVING, **query), **query)


def with_singular_values(rng, values, rx, tx, *stack):
    left, right = (orthonormal(rng, *stack, size, len(values)) for size in (rx, tx))
    return left * values @ right.mT


@every_use
@pytest.mark.parametrize(("rx", "tx"), [(4, 16), (12, 5)])
def test_sinr_is_right_from_minus_30_to_70_db(rng, use, rx, tx):
    assert_agrees_at_levels(gaussian(rng, 4, 2, rx, tx, 3) / (3 * max(rx, tx)) ** 0.5, use, 2)


@every_use
@pytest.mark.parametrize(("rank", "streams"), [(1, 2), (2, 2), (2, 4)])
def test_links_of_low_rank_are_right_at_every_level(rng, use, rank, streams):
    """RZF on dependent antenna rows divides their rounding by alpha. See the next test."""
    left, right = orthonormal(rng, 4, 2, 1, 4, rank), gaussian(rng, 4, 2, 3, rank, 16) / 7
    levels = range(-30, 41, 10) if use[0] == "rzf_antennas" and streams > rank else LEVELS_DB
    assert_agrees_at_levels(np.moveaxis(left @ right, 2, -1), use, streams, levels)


def test_at_70_db_rounding_the_channel_decides_the_formula_for_dependent_antenna_rows(rng):
    h = with_singular_values(rng, [1], 4, 16, 4, 2)
    exact, rounded = (
        reference.slot_sinr(x, SERVING, 1e-7, np.ones((4, 2)), precoder="rzf_antennas")
        for x in (h, h.astype(np.complex64).astype(complex))
    )
    assert np.abs(rounded / exact - 1).max() > 1e-2


@every_use
def test_equal_singular_values_are_right_in_what_does_not_depend_on_their_vectors(rng, use):
    """Any basis of their space is an SVD, and each gives the streams other shares.

    If all are sent, the covariance is the same, and so is each user's sum of 1 / (1 + SINR).
    RZF brings each column to norm 1, so it is free of the basis only for a user who is alone.
    """
    x = with_singular_values(rng, [1, 1, 1, 0.3], 4, 16, 4, 2)[..., None].astype(np.complex64)
    network = from_arrays(x, serving=SERVING)
    for level in LEVELS_DB:
        query = query_for(use, x.shape, 3, noise_power=10 ** (-level / 10))
        query["interference"] = "none" if use[0] == "rzf" else "all"
        found = ours(network, **query)
        expected = reference.query_sinr({"channels": x, "delays": 0}, SERVING, **query)
        if use[0] not in ("svd", "rzf"):
            assert_close(found, expected)
        assert_close(*((1 / (1 + x)).sum(-1) for x in (found, expected)))
        assert_close(*((x / (1 + x)).sum(-1) for x in (found, expected)))


@pytest.mark.parametrize("direction", ["downlink", "uplink"])
@pytest.mark.parametrize("streams", [1, 3, 8])
def test_an_identity_channel_gives_every_stream_the_same(direction, streams):
    network = from_arrays(np.eye(8)[None, None, :, :, None])
    found = ours(network, noise_power=1e-7, streams=streams, direction=direction)
    np.testing.assert_allclose(found, 1e7, rtol=1e-5)


SPECTRA = {
    "equal": np.ones,
    "clustered": lambda size: 1 - 1e-6 * np.arange(size),
    "pairs": lambda size: 0.5 ** (np.arange(size) // 2),
    "spread": lambda size: np.geomspace(1, 1e-4, size),
    "one strong": lambda size: np.append(1, np.full(size - 1, 1e-4)),
    "half null": lambda size: 1.0 * (np.arange(size) <= size // 2),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_singular_vectors_are_orthonormal_and_right_at_every_size(rng, spectrum, form):
    for size in *range(1, 10), 15, 16, 17, 31, 32, 33, 63, 64:
        values = SPECTRA[spectrum](size)
        h = with_singular_values(rng, values, size, size + 1)
        if form == "diagonal":
            h = rng.permutation(values)[:, None] * np.eye(size, size + 1)
        h = h.astype(np.complex64)
        network = from_arrays(h[None, None, :, :, None])
        slot = Slot.of(network, Grid.of(), noise_power=1, streams=size)
        u, v, sigma = (x[:-1] for x in precoding.stream_directions(network, StreamIndex(slot)))
        live = np.diag(values > 1e-5)
        np.testing.assert_allclose(sigma, values * live.diagonal(), rtol=1e-5, atol=2e-7)
        np.testing.assert_allclose(u @ u.conj().T, live, atol=1e-6)
        np.testing.assert_allclose(v @ v.conj().T, live, atol=1e-4)
        np.testing.assert_allclose(v @ h.T, sigma[:, None] * u, atol=1e-5)


@every_use
@pytest.mark.parametrize("form", ["dense", "factored"])
@pytest.mark.parametrize(
    ("times", "count"), [([0.01], 37), ([0.01, 0, 0, 0.01], 17), ([0.01, 0, 0.02, 0.01], 5)]
)
def test_rays_of_equal_delay_are_right_in_any_order_of_times(rng, use, form, times, count):
    left, right = gaussian(rng, 4, 2, 40, 3, 1), gaussian(rng, 4, 2, 40, 1, 5)
    x = np.moveaxis(left @ right, 2, -1)
    timing = {
        "delays": rng.choice([0, 1e-7, 3e-7], (4, 2, 40)),
        "dopplers": rng.uniform(-100, 100, (4, 2, 40)),
    }
    cores = {
        "dense": lambda pair: Dense(left[pair] @ right[pair]),
        "factored": lambda pair: Factored(left[pair].mT, right[pair]),
    }
    links = {
        pair: Link(cores[form](pair), np.arange(40), *(x[pair] for x in timing.values()))
        for pair in np.ndindex(4, 2)
    }
    network = MemoryNetwork(Shape(*x.shape), links, SERVING)
    query = query_for(use, x.shape, 2, noise_power=1, times=times)
    query["frequencies"] = 360e3 * np.arange(count)
    expected = reference.query_sinr({"channels": x, **timing}, SERVING, **query)
    assert_agrees(network, expected, **query)


@every_use
@pytest.mark.parametrize("bases", BASES)
@pytest.mark.parametrize("subband", [4, 37])
def test_a_subbands_precoder_serves_whoever_is_on_in_it(rng, use, bases, subband):
    case, blocks = random_case(rng, (4, 2, 4, 9, 7), bases), np.arange(37)
    query = query_for(use, case.network.shape, 2, noise_power=1e-2, times=[0.01])
    query |= {
        "frequencies": 360e3 * blocks,
        "csi_frequencies": 360e3 * (blocks // subband * subband + subband / 2),
        "stream_power": 1.0 * (rng.random((1, 37, 4, 2)) < 0.5),
    }
    assert_agrees(case.network, case.expected(**query), **query)


@pytest.mark.parametrize("seed", range(120))
def test_links_of_any_form_and_shape_are_right(seed):
    case, query = random_question(np.random.default_rng(seed))
    assert_agrees(case.network, case.expected(**query), **query)


@pytest.mark.parametrize("seed", range(40))
def test_lapack_stands_in_for_large_matrices(monkeypatch, seed):
    for module in precoding, equalisation:
        monkeypatch.setattr(module, "_LARGEST_KERNEL_MATRIX", 0)
    for name in "singular_vectors", "equalise":
        monkeypatch.delattr(kernel.load(), name)
    case, query = random_question(np.random.default_rng(seed), 20)
    assert_agrees(case.network, case.expected(**query), **query)


@every_use
def test_the_callers_coefficients_follow_paths_that_decoding_reorders(rng, use):
    x, gains = gaussian(rng, 4, 2, 3, 5, 9), gaussian(rng, 3, 4, 2, 9)
    delays, frequencies = rng.choice([3e-7, 1e-7, 0], (4, 2, 9)), 1e6 * np.arange(7)
    h = reference.channels(x, gains[:, None] * reference.coefficients(delays, 0, 0, frequencies))
    query = query_for(use, x.shape, 2, noise_power=0.1, frequencies=frequencies)
    query["stream_power"] = 1.0 * (rng.random((3, 7, 4, 2)) < 0.5)
    expected = reference.query_sinr(None, SERVING, times=[0] * 3, at=lambda *_: h, **query)
    assert_agrees(from_arrays(x, delays=delays, serving=SERVING), expected, gains=gains, **query)


def test_the_callers_coefficients_take_bounded_memory_on_decoded_links(rng):
    network = decoded(from_arrays(gaussian(rng, 60, 1, 8, 8, 1)))
    query = {"noise_power": 1, "streams": 2, "runner": Runner(block_bytes=1 << 20)}
    kernel.load()
    tracemalloc.start()
    try:
        ours(network, gains=np.ones((40, 60, 1, 1), np.complex64), **query)
        assert tracemalloc.get_traced_memory()[1] < 6 << 20  # all that is heard takes 18 MiB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("noise_power", [1e-20, 1e-100])
def test_without_noise_an_equal_interferer_still_limits_a_stream(rng, noise_power):
    """It is 1, and what rounding to complex64 tells the two apart by, over the noise floor."""
    network = from_arrays(np.tile(gaussian(rng, 8, 8, 1), (2, 2, 1, 1, 1)), serving=[0, 1])
    found = ours(network, noise_power=noise_power)
    assert ((found > 0.5) & (found < 100)).all()


@every_use
def test_a_compression_that_dropped_every_link_gives_zeros(use):
    shape, links = Shape(2, 2, 2, 4, 3), dict.fromkeys(np.ndindex(2, 2), Link.silent(0, 0))
    network = MemoryNetwork(shape, links, [0, 1], Bases(np.zeros((2, 2, 0)), np.zeros((2, 4, 0))))
    assert_agrees(network, np.zeros((1, 1, 2, 1)), **query_for(use, shape, 1, noise_power=1))


@every_use
def test_bases_may_have_columns_that_no_link_uses(rng, use):
    class Narrow(MemoryNetwork):  # as a stored compression, whose ranks are its widest link's
        ranks = 3, 5

    shape, bases = Shape(4, 2, 4, 8, 1), Bases(orthonormal(rng, 4, 4, 4), orthonormal(rng, 2, 8, 6))
    links = {x: Link(Dense(gaussian(rng, 1, 3, 5)), np.arange(1)) for x in np.ndindex(4, 2)}
    network, query = Narrow(shape, links, SERVING, bases), query_for(use, shape, 2, noise_power=0.1)
    expected = reference.query_sinr({"channels": tensors(network), "delays": 0}, SERVING, **query)
    assert_agrees(network, expected, **query)


@pytest.mark.parametrize(
    "change",
    [
        {"core": Dense(np.ones((3, 2, 5)))},
        {"core": Dense(np.ones((2, 2, 4)))},
        {"core": Factored(np.ones((3, 2, 2)), np.ones((3, 1, 4)))},
        {"delays": np.zeros(2)},
        {"path_basis": np.ones((2, 3))},
        {"rx_basis": np.ones((2, 1)), "tx_basis": np.eye(4)},
    ],
    ids=["wide", "few slices", "factors", "delays", "path basis", "basis"],
)
def test_a_link_whose_shapes_do_not_fit_never_reaches_the_kernel(change):
    link = replace(Link(Dense(np.ones((3, 2, 4))), np.arange(3)), **change)
    network = MemoryNetwork(Shape(1, 1, 2, 4, 3), {(0, 0): link}, [0])
    for use in decoded, lambda x: ours(x, noise_power=1):
        with pytest.raises(InvalidInputError, match="do not fit"):
            use(network)


@every_use
@pytest.mark.parametrize("side", [0, 1])
def test_a_link_may_have_one_basis_of_its_own(rng, use, side):
    shape, widths = Shape(4, 2, 4, 6, 1), [4, 6]
    basis, widths[side] = {("rx_basis", "tx_basis")[side]: orthonormal(rng, widths[side], 3)}, 3
    links = {
        pair: Link(Dense(gaussian(rng, 1, *widths)), np.arange(1), **basis)
        for pair in np.ndindex(4, 2)
    }
    x = np.reshape([link.tensor(1) for link in links.values()], shape)
    query = query_for(use, shape, 2, noise_power=0.1)
    expected = reference.query_sinr({"channels": x, "delays": 0}, SERVING, **query)
    assert_agrees(MemoryNetwork(shape, links, SERVING), expected, **query)


def test_a_copy_of_a_decoded_network_does_not_point_into_the_original(rng):
    x = gaussian(rng, 2, 2, 2, 4, 3)
    original = Decoded(from_arrays(x), Runner())
    copied, expected = copy.deepcopy(original), ours(original, noise_power=1)
    original.link(0, 0).core.arrays[0][:] = 0
    np.testing.assert_array_equal(ours(copied, noise_power=1), expected)


def test_many_threads_at_once_get_the_same_bits(rng):
    network = decoded(random_case(rng, (8, 3, 8, 33, 40), "shared").network)
    frequencies = 360e3 * np.arange(40)

    def ask(use):
        return ours(
            network, **query_for(use, network.shape, 2, noise_power=1, frequencies=frequencies)
        )

    with ThreadPoolExecutor(16) as threads:
        answers = list(threads.map(ask, USES * 5))
    for found, expected in zip(answers, itertools.cycle(map(ask, USES))):
        np.testing.assert_array_equal(found, expected)


@every_use
@pytest.mark.parametrize("workers", [2, 7])
@pytest.mark.parametrize("long_run", [1, 1000], ids=["by instants", "by receivers"])
def test_threads_that_share_a_slot_get_it_right(monkeypatch, rng, use, workers, long_run):
    monkeypatch.setattr(partition, "_WORTH_THREADS", 0)
    monkeypatch.setattr(partition, "_LONG_RUN", long_run)
    monkeypatch.setattr(
        interference, "_SPAN_BYTES", 1
    )  # so that spans of many sizes share their room
    case = random_case(rng, (9, 3, 4, 9, 7), "shared")
    query = query_for(use, case.network.shape, 2, noise_power=0.1)
    query["frequencies"] = 360e3 * np.arange(37)
    query["stream_power"] = 1.0 * (rng.random((1, 37, 9, 2)) < rng.random((9, 1)))
    with ThreadPoolExecutor(workers) as threads:
        found = ours(decoded(case.network), runner=Runner(threads, workers), **query)
    assert_close(found, case.expected(**query))


@pytest.mark.parametrize("csi", [{}, {"csi_frequencies": [5e6]}], ids=["fresh", "stale"])
@pytest.mark.parametrize("regularization", [None, 0])
@pytest.mark.parametrize("shared_blocks", [0, 1])
def test_rzf_is_right_whether_or_not_users_take_turns(rng, csi, regularization, shared_blocks):
    x, delays = gaussian(rng, 4, 2, 3, 8, 5), rng.uniform(0, 1e-6, (4, 2, 5))
    on = np.arange(6)[:, None] % 2 == np.arange(4) % 2
    on[:shared_blocks, :2] = True
    query = {"noise_power": 1, "precoder": "rzf", "regularization": regularization, **csi}
    query["frequencies"] = 1e6 * np.arange(6)
    query["stream_power"] = on[None, :, :, None] * rng.uniform(0.1, 1, (1, 6, 4, 2))
    expected = reference.query_sinr({"channels": x, "delays": delays}, SERVING, **query)
    assert_agrees(from_arrays(x, delays=delays, serving=SERVING), expected, **query)


def test_an_overflow_is_refused_and_not_answered_as_silence():
    network = from_arrays(channels=np.full((1, 1, 1, 1, 1), 1e18, np.complex64))
    grid = Grid.of(gains=np.full((1, 1, 1, 1), 1e30, np.complex64))
    slot = Slot.of(network, grid, noise_power=1, streams=1, precoder="conjugate")
    with np.errstate(all="ignore"), pytest.raises(InvalidInputError, match="single precision"):
        slot_sinr(network, slot)
