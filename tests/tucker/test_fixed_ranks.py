from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st
from tensorly.decomposition import tucker

from csistore.channel import Grid, Runner, Shape, from_arrays, sample_arrays
from csistore.sinr import Conditions, Schedule, sinr
from csistore.tucker import Ranks, Request, compress, storage_ratio
from tests.support import reference
from tests.support.data import CONDITIONS, noise, tensors

MODELS = ["individual", "shared", "groupwise"]


def paper(ranks, **fields):
    return Request(ranks=Ranks(*ranks), weighting="uniform", **fields)


def assert_orthonormal(basis):
    np.testing.assert_allclose(basis.conj().T @ basis, np.eye(basis.shape[1]), atol=2e-5)


@pytest.mark.parametrize(
    ("antennas", "per_cell", "ranks", "published"),
    [
        ((64, 512), 5, (60, 230, 150), (5.8354, 6.1684, 6.1648)),
        ((64, 512), 10, (60, 270, 190), (3.9863, 4.1658, 4.1648)),
        ((8, 256), 5, (8, 130, 120), (3.9815, 4.7489, 4.7405)),
        ((8, 256), 10, (8, 140, 140), (3.3003, 3.8566, 3.8536)),
    ],
)
def test_storage_ratios_are_the_papers(antennas, per_cell, ranks, published):
    shape = Shape(21 * per_cell, 21, *antennas, 401)
    found = [storage_ratio(shape, Ranks(*ranks), model) for model in MODELS]
    assert found == pytest.approx(published, abs=1e-4)


OTHER_LINKS = {
    "noise": noise(4, 32, 24),
    "large noise": noise(4, 100, 98),  # large enough for subspace iteration
    "large rays": sample_arrays(1, 1, tx=100, clusters=7, rays=14)["channels"][0, 0],
}


@pytest.mark.parametrize("ranks", [(3, 12, 8), (2, 4, 3), (4, 6, 24)])
@pytest.mark.parametrize("link", [(0, 0), (3, 2), (5, 1), *OTHER_LINKS])
def test_one_link_is_as_accurate_as_tensorly(clusters, link, ranks):
    x = OTHER_LINKS[link] if link in OTHER_LINKS else clusters["channels"][link]
    _, report = compress(from_arrays(x[None, None]), paper(ranks, model="individual"))
    x = x.astype(complex) / np.linalg.norm(x.astype(complex))
    theirs = np.linalg.norm(x - tensorly.tucker_to_tensor(tucker(x, ranks)))
    assert report.relative_error == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize("interference", ["all", "first_user"])
@pytest.mark.parametrize("model", MODELS)
def test_sinr_on_cores_equals_the_formula_on_rebuilt_channels(clusters, model, interference):
    network, _ = compress(from_arrays(**clusters), paper((3, 12, 8), model=model))
    conditions = CONDITIONS | {"interference": interference}
    grid = Grid.of(frequencies=[0, 3e6, -1e7])
    found = sinr(network, Schedule.of(network, Conditions(**conditions)), grid)
    c = reference.coefficients(clusters["delays"], 0, 0, grid.frequencies)[0]
    h = reference.channels(tensors(network), c)
    np.testing.assert_allclose(found, reference.sinr(h, network.serving, **conditions), rtol=1e-3)


@pytest.mark.parametrize("ranks", [(3, 12, 8), (4, 28, 14)])
@pytest.mark.parametrize("model", MODELS)
def test_reported_errors_equal_measured_ones(clusters, model, ranks):
    x, serving = clusters["channels"], clusters["serving"]
    request = paper(ranks, model=model, conditions=Conditions(**CONDITIONS))
    network, report = compress(from_arrays(**clusters), request)
    rebuilt = tensors(network).astype(complex)
    overall = np.linalg.norm(x - rebuilt) / np.linalg.norm(x.astype(complex))
    assert report.relative_error == pytest.approx(overall, rel=1e-3)
    assert report.max_link_error == pytest.approx(reference.link_errors(x, rebuilt).max(), rel=1e-3)
    assert report.objective[-1] == pytest.approx(overall**2, rel=2e-3, abs=1e-6)
    c = reference.random_coefficients(x.shape, report.sinr_error.draws, report.sinr_error.seed)
    exact, found = (
        reference.sinr(reference.channels(t, c), serving, **CONDITIONS) for t in (x, rebuilt)
    )
    assert report.sinr_error.mean == pytest.approx(reference.sinr_error(exact, found), rel=1e-3)
    offsets = np.abs(10 * np.log10(found / exact))
    assert report.sinr_error.max_db == pytest.approx(offsets.max(), rel=1e-3)
    assert report.sinr_error.p95_db == pytest.approx(np.percentile(offsets, 95), rel=1e-2)


@pytest.mark.parametrize("model", MODELS)
def test_every_sweep_lowers_the_measured_error_until_convergence(clusters, model):
    x = clusters["channels"].astype(complex)
    errors = []
    for sweeps in range(4):
        request = paper((2, 6, 4), model=model, max_sweeps=sweeps)
        errors.append(np.linalg.norm(x - tensors(compress(from_arrays(**clusters), request)[0])))
    assert errors[1] < errors[0]
    assert (np.diff(errors) <= 1e-6 * errors[0]).all()
    _, report = compress(from_arrays(**clusters), paper((2, 6, 4), model=model, max_sweeps=500))
    assert report.objective[0] == pytest.approx((errors[0] / np.linalg.norm(x)) ** 2, rel=1e-4)
    assert 1 < len(report.objective) < 50


@given(st.data())
def test_any_network_gets_orthonormal_factors_and_a_falling_objective(data):
    shape = [data.draw(st.integers(1, size)) for size in (3, 3, 4, 7, 6)]
    ranks = [data.draw(st.integers(1, size)) for size in shape[2:]]
    rng = np.random.default_rng(seed := data.draw(st.integers(0, 999)))
    x = noise(*shape, seed=seed) * (rng.random((*shape[:2], 1, 1, shape[4])) < 0.7)
    if data.draw(st.booleans()):
        x[:, :, 1:] = x[:, :, :1]  # rank-deficient
    request = paper(ranks, model=data.draw(st.sampled_from(MODELS)), conditions=Conditions(0.1))
    network, report = compress(from_arrays(x), request)
    assert (np.diff(report.objective) <= 0).all()
    assert np.isfinite(report.sinr_error.mean)
    measured = reference.link_errors(x, tensors(network)).max()
    assert report.max_link_error == pytest.approx(measured, rel=1e-3, abs=1e-6)
    for pair in np.ndindex(*shape[:2]):
        link = network.antenna_link(*pair)
        for basis in link.rx_basis, link.tx_basis, link.path_basis:
            if basis is not None:
                assert_orthonormal(basis)


def test_groupwise_lies_between_individual_and_shared(clusters):
    source = from_arrays(**clusters)
    individual, shared, groupwise = (
        compress(source, paper((3, 8, 8), model=model))[1].relative_error for model in MODELS
    )
    assert individual < groupwise < shared


def test_workers_change_no_result(clusters):
    source, request = from_arrays(**clusters), paper((3, 12, 8))
    with ThreadPoolExecutor(3) as threads:
        _, parallel = compress(source, request, Runner(threads, 3))
    assert parallel.objective == pytest.approx(compress(source, request)[1].objective, rel=1e-4)
