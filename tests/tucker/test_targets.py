import weakref
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csistore.channel import Factored, Grid, from_arrays, sample_arrays
from csistore.errors import InvalidInputError
from csistore.sinr import Conditions, Schedule, sinr
from csistore.tucker import Ranks, Request, compress
from csistore.tucker.rate_control import plan
from tests.support import reference
from tests.support.data import CLUSTERS, CONDITIONS, RAYS, UMI, dense_rays, load, noise, tensors
from tests.support.rays import uncalibrated

pytestmark = pytest.mark.slow

SMALL = {"users": 6, "stations": 3, "tx": 32, "clusters": 5, "rays": 4}
WEAK_NOISE = {"noise_power": 1e-19, "streams": 3}


def white_noise():
    rng = np.random.default_rng(5)
    delays, dopplers = rng.uniform(0, 2e-6, (4, 2, 12)), rng.uniform(-90, 90, (4, 2, 12))
    return {"channels": noise(4, 2, 4, 16, 12), "delays": delays, "dopplers": dopplers}


def rays(**arguments):
    """They are no plane waves, and so are coded as cores."""
    return uncalibrated(sample_arrays(**arguments))


NETWORKS = {
    "uma": (lambda: load(CLUSTERS), CONDITIONS),
    "uma rays": (lambda: uncalibrated(dense_rays(RAYS)), CONDITIONS),
    "uma waves": (lambda: dense_rays(RAYS), CONDITIONS),
    "umi": (lambda: load(UMI), CONDITIONS),
    "line of sight": (lambda: rays(**SMALL, line_of_sight=0.95, seed=1), CONDITIONS),
    "white noise": (white_noise, {"noise_power": 1.0, "streams": 2}),
    "one user": (lambda: rays(users=1, stations=1, seed=2), CONDITIONS),
    "strong noise": (lambda: rays(**SMALL, seed=3), {"noise_power": 1e-7}),
    "weak noise": (lambda: rays(**SMALL, seed=4), WEAK_NOISE),
    "waves in weak noise": (lambda: sample_arrays(**SMALL, seed=4), WEAK_NOISE),
    "first user": (lambda: load(CLUSTERS), CONDITIONS | {"interference": "first_user"}),
}


@cache
def compressed(name, **fields):
    arrays, conditions = NETWORKS[name][0](), NETWORKS[name][1]
    request = Request(Conditions(**conditions), scope="full_load", **fields)
    return arrays, *compress(from_arrays(**arrays), request)


def fresh_error(x, network, conditions, draws=400):
    c = reference.random_coefficients(x.shape, draws, seed=4242)
    exact, found = (
        reference.sinr(reference.channels(t, c), network.serving, **conditions)
        for t in (x, tensors(network))
    )
    return reference.sinr_error(exact, found)


@pytest.mark.parametrize("target", [0.01, 0.1])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_target_holds_on_fresh_draws_and_is_not_overshot(name, target):
    arrays, network, report = compressed(name, max_sinr_error=target)
    assert report.sinr_error.mean <= report.sinr_error.bound <= target
    assert target / 3 < fresh_error(arrays["channels"], network, NETWORKS[name][1]) <= target


@pytest.mark.parametrize("name", NETWORKS)
def test_the_target_holds_over_real_times_and_frequencies(name):
    arrays, network, _ = compressed(name, max_sinr_error=0.01)
    conditions, dopplers = NETWORKS[name][1], arrays.get("dopplers", 0)
    times = np.linspace(0, 2, 12) if np.any(dopplers) else [0]
    frequencies = np.linspace(-50e6, 50e6, 360 // len(times))
    c = reference.coefficients(arrays["delays"], dopplers, times, frequencies)
    exact = reference.sinr(reference.channels(arrays["channels"], c), network.serving, **conditions)
    found = sinr(
        network, Schedule.of(network, Conditions(**conditions)), Grid.of(times, frequencies)
    )
    assert reference.sinr_error(exact, found.reshape(exact.shape)) <= 0.01


@pytest.mark.parametrize("weighting", ["sinr", "uniform"])
@pytest.mark.parametrize("model", ["groupwise", "shared", "individual"])
def test_every_model_meets_the_default_target_with_true_errors(model, weighting):
    arrays, network, report = compressed("uma", model=model, weighting=weighting)
    x, rebuilt = arrays["channels"], tensors(network)
    assert fresh_error(x, network, CONDITIONS) <= 0.01
    assert report.max_link_error == pytest.approx(reference.link_errors(x, rebuilt).max(), rel=1e-3)
    assert report.relative_error == pytest.approx(
        np.linalg.norm(x - rebuilt) / np.linalg.norm(x), rel=1e-3
    )


def test_rays_keep_path_factors_and_weak_links_lose_paths():
    _, coarse, coarse_report = compressed("uma rays", max_sinr_error=0.1)
    _, fine, fine_report = compressed("uma rays", max_sinr_error=0.01)
    pairs = list(np.ndindex(3, 3))
    assert any(isinstance(fine.link(*pair).core, Factored) for pair in pairs)
    assert len({coarse.link(*pair).core.shape for pair in pairs}) > 3
    assert coarse_report.storage_ratio > fine_report.storage_ratio


def test_only_a_network_of_plane_waves_does_without_bases():
    (_, cores, larger), (_, waves, smaller) = (
        compressed(name, max_sinr_error=0.01) for name in ("uma rays", "uma waves")
    )
    assert (cores.bases is None, waves.bases is None) == (False, True)
    assert smaller.storage_ratio > 2 * larger.storage_ratio


def test_incompressible_data_has_an_honest_ratio():
    assert 0.8 < compressed("white noise", max_sinr_error=0.01)[2].storage_ratio < 1.1


@pytest.mark.parametrize("bound", [0.3, 0.02, 1e-4])
@pytest.mark.parametrize("name", ["uma", "uma rays", "uma waves"])
def test_a_link_bound_holds_for_every_link(name, bound):
    arrays = NETWORKS[name][0]()
    network, report = compress(from_arrays(**arrays), Request(max_link_error=bound))
    errors = reference.link_errors(arrays["channels"], tensors(network))
    assert bound / 2 < errors.min() <= errors.max() <= bound * 1.002
    assert report.max_link_error == pytest.approx(errors.max(), rel=2e-3)


def test_with_both_targets_both_hold():
    arrays, network, _ = compressed("uma", max_sinr_error=0.01, max_link_error=0.2)
    assert reference.link_errors(arrays["channels"], tensors(network)).max() <= 0.2001
    assert fresh_error(arrays["channels"], network, CONDITIONS) <= 0.01


def test_a_search_that_was_too_hopeful_is_caught_and_tightened(monkeypatch, clusters):
    search = plan.search
    monkeypatch.setattr(plan, "search", lambda *given: (search(*given)[0] / 30, np.zeros(0)))
    request = Request(Conditions(**CONDITIONS), scope="full_load")
    network, report = compress(from_arrays(**clusters), request)
    assert report.sinr_error.seed > 1
    assert 0.002 < fresh_error(clusters["channels"], network, CONDITIONS) <= 0.01


def test_a_missed_check_is_not_kept_in_memory_beside_the_next(monkeypatch, clusters):
    search, measure, checks, kept = plan.search, plan.Check.of, [], []

    def watched(*given):
        kept.append(sum(check() is not None for check in checks))
        checks.append(weakref.ref(check := measure(*given)))
        return check

    monkeypatch.setattr(plan, "search", lambda *given: (search(*given)[0] / 30, np.zeros(0)))
    monkeypatch.setattr(plan.Check, "of", watched)
    compress(from_arrays(**clusters), Request(Conditions(**CONDITIONS), scope="full_load"))
    assert len(kept) > 1
    assert not any(kept)


@pytest.mark.parametrize("field", ["max_sinr_error", "max_link_error"])
@pytest.mark.parametrize("target", [1e-9, 1e-160, 5e-324])
def test_a_target_that_no_rounding_meets_keeps_the_source(clusters, field, target):
    request = Request(Conditions(**CONDITIONS), **{field: target})
    network, report = compress(from_arrays(**clusters), request)
    assert report.sinr_error.mean == 0
    np.testing.assert_array_equal(tensors(network), clusters["channels"])


def test_sinr_weights_beat_uniform_ones_at_equal_ranks():
    source = from_arrays(**sample_arrays(users=14, tx=64, seed=6))
    uniform, weighted = (
        compress(source, Request(Conditions(**CONDITIONS), Ranks(4, 32, 48), weighting=weighting))[
            1
        ]
        for weighting in ("uniform", "sinr")
    )
    assert weighted.sinr_error.mean < uniform.sinr_error.mean / 3


@settings(max_examples=15)
@given(st.data())
def test_any_network_meets_its_targets(data):
    shape = [data.draw(st.integers(1, size)) for size in (3, 3, 4, 9, 5)]
    rng = np.random.default_rng(seed := data.draw(st.integers(0, 999)))
    x = noise(*shape, seed=seed) * (rng.random((*shape[:2], 1, 1, shape[4])) < 0.7)
    if data.draw(st.booleans()):
        x[:, :, 1:] = x[:, :, :1]  # rank-deficient
    scale = data.draw(st.sampled_from([1, 1e-20, 1e10]))
    x = (x * scale * 10 ** rng.uniform(-3, 0, (*shape[:2], 1, 1, 1))).astype(np.complex64)
    conditions = {"noise_power": 1e-3 * scale**2, "streams": int(rng.integers(min(shape[2:4])) + 1)}
    request = Request(
        Conditions(**conditions),
        max_sinr_error=0.05,
        max_link_error=data.draw(st.sampled_from([None, 0.1])),
        model=data.draw(st.sampled_from(["groupwise", "shared", "individual"])),
        scope=data.draw(st.sampled_from(["full_load", "scheduled", "any"])),
    )
    network, report = compress(from_arrays(x), request)
    errors = reference.link_errors(x, tensors(network))
    assert report.max_link_error == pytest.approx(errors.max(), rel=2e-3, abs=1e-6)
    assert report.max_link_error <= (request.max_link_error or np.inf)
    assert not x.any() or fresh_error(x, network, conditions, 2000) <= 0.05


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "needs conditions"),
        ({"max_sinr_error": 0.01, "max_link_error": 0.1}, "needs conditions"),
        ({"max_link_error": 0.1, "scope": "any"}, "scope needs conditions"),
        ({"conditions": Conditions(1), "scope": "all"}, "full_load, scheduled, any"),
        ({"max_link_error": 5}, "fraction"),
        ({"max_link_error": 0}, "fraction"),
        ({"max_link_error": 0.1, "ranks": Ranks(1, 1, 1)}, "not both"),
    ],
)
def test_a_request_must_say_one_thing(fields, cause):
    with pytest.raises(InvalidInputError, match=cause):
        Request(**fields)
