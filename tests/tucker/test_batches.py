"""Small links in batches give what they give one by one."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from csistore.channel import Bases, Runner, from_arrays
from csistore.channel.blocks import LinkBlock
from csistore.channel.waves.blocks import SeparatedBlock, WaveBlock
from csistore.tucker import Ranks, Request, compress
from csistore.tucker.fit import batches
from csistore.tucker.fit.bases import fit_bases, hosvd
from csistore.tucker.fit.fixed_ranks import FixedRanks
from csistore.tucker.packing.pack import pack_links
from csistore.tucker.quantisation import basis_codes as basis_codes_module
from csistore.tucker.quantisation.basis_codes import basis_codes
from csistore.tucker.quantisation.integers import basis_from
from csistore.tucker.quantisation.link_coder import LinkCoder
from csistore.tucker.quantisation.spectra import Profiles, link_spectra, only_waves
from tests.support.data import noise, tensors
from tests.support.rays import plane_waves

USERS, STATIONS = 24, 2
ARRAYS = [((1, 1, 1), (1, 1, 8)), ((2, 1, 2), (2, 2, 3)), ((1, 1, 3), (2, 1, 4))]


def drop(kind, seed):
    """Links over 200 dB, with empty paths, silent links and a user who has none."""
    rng = np.random.default_rng(seed)
    rx_array, tx_array = ARRAYS[seed % 3]
    rx, tx = int(np.prod(rx_array)), int(np.prod(tx_array))
    paths = 1 if kind == "tone" else int(rng.integers(5, 14))
    shape = USERS, STATIONS, paths, rx, tx
    # Paths that share two directions suit a path basis, and the others a dense core.
    mixed = noise(*shape[:3], 2, seed=seed) @ noise(*shape[:2], 2, rx * tx, seed=seed + 1)
    own = noise(*shape, seed=seed + 2) * 10 ** rng.uniform(-2, 0, (*shape[:3], 1, 1))
    x = own + mixed.reshape(shape) * rng.integers(0, 2, (*shape[:2], 1, 1, 1))
    if kind == "response":  # some are exactly of low rank, and get a C in the source
        x[::4] = mixed.reshape(shape)[::4]
    x = x * 0.7 ** np.arange(tx)
    if "waves" in kind:
        arrays = (rx_array, (0, 1, 2)), (tx_array, (1, 2, 0))
        waves = plane_waves(*arrays, USERS * STATIONS * paths, seed).reshape(shape)
        x = waves if kind == "waves" else np.where(np.arange(USERS) % 2, x.T, waves.T).T
    x = x * 10 ** rng.uniform(-10, 0, (*shape[:2], 1, 1, 1))
    x[rng.random(shape[:2]) < 0.15] = x[3] = 0
    if kind in ("response", "tone"):
        channels = np.moveaxis(x, 2, -1).astype(np.complex64)
        return {"channels": channels, "frequencies": 1e6 * np.arange(paths)}
    x[rng.random(shape[:3]) < 0.2] = 0
    timing = {"delays": rng.random(shape[:3])} if seed % 2 else {"dopplers": rng.random(shape[:3])}
    return {"channels": np.moveaxis(x, 2, -1).astype(np.complex64), **timing}


def even_shares(source):
    return (source.energies > 0) / np.count_nonzero(source.energies)


def coder_for(source, seed, shared=False):
    """Weights from those that drop a link to fine ones, some bounds, and some exact links."""
    rng, (users, stations, rx, tx, _) = np.random.default_rng(seed), source.shape
    complete = hosvd(source, even_shares(source), {"rx": rx, "tx": tx}, shared, Runner())
    levels = 10 ** rng.uniform(0, 6, (users, stations, 1))
    weights = Profiles(*(10 ** rng.uniform(-1.5, 0, (users, stations, n)) for n in (rx, tx)))
    weights.rx[:] *= levels
    weights.rx[5, 0] = 1e30  # finer than codes can be
    bounds = rng.choice([1, 1, 0.3, 0.05], (users, stations))
    exact = frozenset({(0, 0), (4, 1), (7, 1)})
    if only_waves(source, Runner()):
        return LinkCoder(None, None, weights, bounds, exact, source.sampling, complete)
    codes = basis_codes(complete, link_spectra(source, complete, Runner()), weights, bounds)
    bases = Bases(basis_from(codes.rx), basis_from(codes.tx))
    return LinkCoder(bases, codes, weights, bounds, exact, source.sampling)


def in_antennas(link, bases, user, station, shape):
    if link is None or 0 in link.core.shape:
        return np.zeros(shape[2:], np.complex64)
    if bases:
        (a, b), (_, rx, tx) = bases.of(user, station), link.core.shape
        link = replace(link, rx_basis=a[:, :rx], tx_basis=b[:, :tx])
    return link.tensor(shape.paths)


def distance(found, expected):
    found, expected = found.astype(complex), expected.astype(complex)
    return np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1)


def compare(encoder, source, channels):
    """Check each link's error and timing, and return whether it equals that of `encode`."""
    is_same, layouts = [], []
    for station in range(STATIONS):
        (block,) = source.blocks(station)
        encoded = encoder.for_station(station, block.users).encode_block(block)
        layouts.append(encoded.packed.layout)
        for (user, link), error in zip(block, encoded.errors, strict=True):
            single, found = encoder.encode(link, user, station), encoded.block.link_of(user)
            ours, theirs = (
                in_antennas(x, encoder.bases, user, station, source.shape)
                for x in (found, single.link)
            )
            assert error == pytest.approx(distance(ours, channels[user, station]), 1e-3, 1e-6)
            bound = encoder.bounds[user, station] if isinstance(encoder, LinkCoder) else 1
            if bound < 1 and link.path_basis is not None:
                # A batch multiplies C out, so its search for the bound starts from another step.
                assert max(error, single.error) <= bound
            else:
                assert error == pytest.approx(single.error, 0.2, 2e-6)
            for name in ("delays", "dopplers") if found else ():
                given, kept = getattr(link, name), link.paths.searchsorted(found.paths)
                np.testing.assert_array_equal(
                    getattr(found, name), None if given is None else given[kept]
                )
            stored = encoded.packed.take(np.flatnonzero(encoded.packed.users == user))
            same_layout = np.array_equal(stored.layout, pack_links({user: single}).layout)
            is_same.append(same_layout and distance(ours, theirs) < 1e-5)
    return np.array(is_same), layouts


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["clusters", "response", "tone", "waves", "some waves"])
def test_a_block_is_quantised_as_its_links_are_one_by_one(kind, seed):
    source = from_arrays(**(arrays := drop(kind, seed)))
    coder = coder_for(source, seed, shared=seed == 2)
    is_same, layouts = compare(coder, source, arrays["channels"])
    # Sums in another order can move a number across a rounding threshold.
    assert is_same.mean() > 0.9
    assert (coder.bases is None) == (kind == "waves")
    assert any(x.rx_ports.any() for x in layouts) == ("waves" in kind)
    assert any((x.path_rank < x.path_count).any() for x in layouts) or kind in ("tone", "waves")
    assert {0, 1} == {flag for x in layouts for flag in x.quantised.tolist()}


def test_bounds_hold_in_a_batch_and_small_links_take_no_call_each(monkeypatch):
    source = from_arrays(**drop("clusters", 1))
    coder = coder_for(source, 1)
    monkeypatch.delattr(LinkCoder, "encode")
    (block,) = source.blocks(0)
    errors, bounds = coder.encode_block(block).errors, coder.bounds[block.users, 0]
    assert (errors <= bounds).all()
    assert ((errors > 0.9 * bounds) & (bounds < 1)).any()


@pytest.mark.parametrize("seed", range(2))
def test_plane_waves_that_a_block_knows_are_those_that_would_be_found(seed):
    source = from_arrays(**drop("waves", seed))
    coder, (block,) = coder_for(source, seed), source.blocks(1)
    knowing = SeparatedBlock.of(block).rebuilt()
    assert isinstance(knowing, WaveBlock)
    found, known = coder.encode_block(block), coder.encode_block(knowing)
    assert np.isclose(found.errors, known.errors, 1e-2, 1e-5).mean() > 0.9


def test_a_link_that_is_no_plane_wave_gets_bases_of_its_own_where_none_are_stored():
    coder = coder_for(from_arrays(**drop("waves", 1)), 1)
    source = from_arrays(**(arrays := drop("some waves", 1)))
    is_same, layouts = compare(coder, source, arrays["channels"])
    assert is_same.mean() > 0.9
    assert {False, True} == {code > 0 for code in layouts[0].rx_ports.tolist()}


def test_an_empty_block_gives_an_empty_block():
    coder = coder_for(from_arrays(**drop("clusters", 0)), 0)
    assert len(coder.encode_block(LinkBlock.of_links(0, [])).block) == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["clusters", "response", "waves"])
def test_the_fit_the_spectra_and_fixed_ranks_equal_those_link_by_link(monkeypatch, kind, seed):
    source, shared = from_arrays(**(arrays := drop(kind, seed))), seed == 2
    (_, _, rx, tx, _), shares = source.shape, even_shares(source)
    ranks = Ranks(max(rx - 1, 1), tx - 3, 2 if kind == "response" else 4)
    complete = hosvd(source, shares, {"rx": rx, "tx": tx}, shared, Runner())

    def passes():
        fit = fit_bases(source, shares, ranks, shared, 2, Runner(block_bytes=20_000))
        return *fit, link_spectra(source, complete, Runner()), only_waves(source, Runner())

    bases, objective, spectra, is_waves = passes()
    is_same, _ = compare(FixedRanks(ranks, bases, 0), source, arrays["channels"])
    assert is_same.mean() > 0.9
    monkeypatch.setattr(batches, "SMALL_LINK", 0)
    their_bases, their_objective, their_spectra, is_waves_too = passes()
    assert is_waves == is_waves_too == (kind == "waves")
    np.testing.assert_allclose(objective, their_objective, atol=1e-5)
    projectors = (x.tx @ x.tx.conj().mT for x in (bases, their_bases))
    np.testing.assert_allclose(*projectors, atol=1e-2)
    np.testing.assert_allclose(spectra.rx, their_spectra.rx, atol=1e-5)
    np.testing.assert_allclose(spectra.tx, their_spectra.tx, atol=1e-5)
    np.testing.assert_allclose(spectra.tx.sum(2), source.energies > 0, atol=1e-5)


def test_the_bases_of_all_users_are_gram_schmidt_of_their_codes():
    codes = np.rint(20 * noise(50, 4, 4)) * (np.arange(4) < np.arange(50)[:, None, None] % 5)
    for own, basis in zip(codes, basis_from(codes), strict=True):
        expected = np.zeros((4, 4), complex)
        for column in np.flatnonzero(own.any(0)):
            rest = own[:, column] - expected @ (expected.conj().T @ own[:, column])
            expected[:, column] = rest / np.linalg.norm(rest)
        np.testing.assert_allclose(basis, expected, atol=1e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_basis_codes_are_the_same_however_many_users_are_taken_at_once(monkeypatch, shared):
    source = from_arrays(**drop("clusters", 1))
    whole = coder_for(source, 1, shared).basis_codes
    monkeypatch.setattr(basis_codes_module, "_NUMBERS_AT_ONCE", 1)
    by_user = coder_for(source, 1, shared).basis_codes
    np.testing.assert_array_equal(whole.rx, by_user.rx)
    np.testing.assert_array_equal(whole.tx, by_user.tx)


def test_a_task_is_sent_only_its_part_of_the_tables():
    users = 20_000
    bases = Bases(noise(users, 2, 2), noise(3, 4, 4))
    weights = Profiles(np.ones((users, 3, 2)), np.ones((users, 3, 4)))
    exact = frozenset((user, 1) for user in range(users))
    coder = LinkCoder(bases, bases, weights, np.ones((users, 3)), exact, None)
    part = coder.for_station(1, np.arange(7000, 7020))
    assert len(pickle.dumps(part)) < 4000
    np.testing.assert_array_equal(part.bases.of(7013, 1)[0], bases.rx[7013])


class CountingExecutor(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(1)
        self.tasks = []

    def submit(self, task):
        self.tasks.append(task.func.__name__)
        return super().submit(task)


def test_one_station_keeps_every_worker_busy_and_gives_the_same_compression():
    arrays = {name: x[:, :1] for name, x in drop("clusters", 1).items()}
    source, request = from_arrays(**arrays), Request(ranks=Ranks(3, 8, 3), max_sweeps=0)
    with CountingExecutor() as executor:
        shared_out, report = compress(source, request, Runner(executor, workers=3))
    assert len(set(executor.tasks)) == 2  # the fit and the writing
    assert min(map(executor.tasks.count, executor.tasks)) >= 3
    alone, expected = compress(source, request)
    assert distance(tensors(shared_out), tensors(alone)) < 1e-4
    assert report.relative_error == pytest.approx(expected.relative_error, 1e-4)
