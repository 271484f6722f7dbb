from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from csistore.channel import (
    Factored,
    Grid,
    Runner,
    channels,
    from_arrays,
    gains,
    make_sampled_link,
    sample_arrays,
)
from csistore.channel.samples import series
from csistore.channel.samples.segments import Segmented
from csistore.errors import InvalidInputError
from csistore.sinr import Conditions, Slot, slot_sinr
from csistore.sinr.decoded import Decoded
from csistore.tucker import Ranks, Request, compress
from tests.support import reference
from tests.support.data import CONDITIONS, noise
from tests.support.series import moving, on_samples, rebuilt, response, snapshot, stored_channels
from tests.support.slots import random_query, stored_serving

pytestmark = pytest.mark.slow

MOVING = moving(70)  # two segments


def rays(snapshots=5):
    drop = sample_arrays(4, 2, 8, 16, clusters=2, rays=3)
    times = 0.01 * np.arange(snapshots)
    turning = np.exp(2j * np.pi * drop["dopplers"][..., None] * times)[:, :, None, None]
    return drop | {"channels": (drop["channels"][..., None] * turning).astype("c8"), "times": times}


def changing():
    """Other rays at each snapshot, and at one of them none."""
    drops = [sample_arrays(4, 2, 8, 16, 2, 3, seed=seed)["channels"] for seed in range(3)]
    x = np.stack(drops, -1)
    x[0, :, ..., 1] = x[1, 0, :, :, 2, 0] = 0
    return rays(3) | {"channels": x}


def measured():
    """Noise as strong as a hundredth of the channel, and unused subcarriers."""
    arrays = response(snapshot(MOVING, 0))
    x = arrays["channels"]
    x += 0.01 * np.abs(x).mean((2, 3, 4), keepdims=True) * noise(*x.shape)
    x[..., [0, 20]] = 0
    return arrays


NETWORKS = {
    "response": lambda: response(snapshot(MOVING, 0)),
    "response series": lambda: response(MOVING),
    "path series": lambda: MOVING,
    "rays": rays,
    "changing rays": changing,
    "measured": measured,
}
REQUESTS = {
    "target": {"conditions": Conditions(**CONDITIONS), "scope": "full_load"},
    "bound": {"max_link_error": 0.03},
    "own bases": {"max_link_error": 0.1, "model": "individual"},
    "ranks": {"ranks": Ranks(3, 9, 2)},
    "own ranks": {"ranks": Ranks(3, 9, 2), "model": "individual", "max_sweeps": 1},
}


@cache
def stored(name, request=None):
    arrays = NETWORKS[name]()
    network = from_arrays(**arrays)
    return (
        (arrays, *compress(network, Request(**REQUESTS[request])))
        if request
        else (arrays, network, None)
    )


def errors_by_link(x, ours):
    return reference.link_errors(*(y.reshape(*y.shape[:4], -1) for y in (x, ours)))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_source_is_exact_and_what_is_empty_stays_so(name):
    arrays, network, _ = stored(name)
    ours, x = rebuilt(network), arrays["channels"]
    assert errors_by_link(x, ours).max() < 2e-6
    np.testing.assert_array_equal(ours.any((2, 3)), x.any((2, 3)))


def test_a_source_keeps_only_the_dimensions_that_its_slices_span():
    slices = {name: stored(name)[1].link(1, 0).core.shape[0] for name in NETWORKS}
    assert (slices["response"], slices["rays"], slices["measured"]) == (3, 6, 40)
    assert slices["path series"] <= 3 * 4
    assert slices["response series"] <= 3 * 12
    assert isinstance(stored("rays")[1].link(1, 0).core, Factored)


@pytest.mark.parametrize("request_name", REQUESTS)
@pytest.mark.parametrize("name", NETWORKS)
def test_the_report_gives_the_true_errors(name, request_name):
    arrays, network, report = stored(name, request_name)
    x, ours = arrays["channels"], rebuilt(network)
    overall = np.linalg.norm((x - ours).astype(complex)) / np.linalg.norm(x.astype(complex))
    assert report.relative_error == pytest.approx(overall, rel=5e-3)
    spans = [network.sampling.span(number) for number in range(network.sampling.segments)]
    parts = [slice(None)] if x.ndim == 5 else [slice(span.start, span.stop) for span in spans]
    worst = max(errors_by_link(x[..., part], ours[..., part]).max() for part in parts)
    assert report.max_link_error == pytest.approx(worst, rel=5e-3)
    assert 1e-3 < report.max_link_error <= REQUESTS[request_name].get("max_link_error", 1)


@pytest.mark.parametrize("name", NETWORKS)
def test_the_target_holds_over_all_stored_samples(name):
    arrays, network, _ = stored(name, "target")
    at = arrays.get("times", [0]), arrays.get("frequencies", np.linspace(-5e7, 5e7, 200))
    exact, ours = (
        reference.sinr(
            stored_channels(arrays | {"channels": x}, *at), network.serving, **CONDITIONS
        )
        for x in (arrays["channels"], rebuilt(network))
    )
    assert 0.002 < reference.sinr_error(exact, ours) <= 0.01


def test_a_series_meets_the_widest_scope():
    arrays = moving(10)
    network, report = compress(
        from_arrays(**arrays), Request(Conditions(**CONDITIONS), scope="any")
    )
    assert all(0 < use.mean <= use.bound <= 0.01 for use in report.uses.values())
    frequencies = np.linspace(-5e7, 5e7, 30)
    query = CONDITIONS | {"times": arrays["times"], "frequencies": frequencies}
    query |= {"csi_times": arrays["times"][0], "users": [0, 1], "direction": "uplink"}
    exact, ours = (
        reference.query_sinr(arrays | {"channels": x}, network.serving, at=stored_channels, **query)
        for x in (arrays["channels"], rebuilt(network))
    )
    assert 0 < reference.sinr_error(exact, ours) <= 0.01


@pytest.mark.parametrize("request_name", [None, "target", "own bases", "ranks"])
@pytest.mark.parametrize("name", NETWORKS)
def test_any_query_follows_the_formulas_on_the_rebuilt_samples(name, request_name):
    arrays, network, _ = stored(name, request_name)
    arrays = arrays | {"channels": rebuilt(network)}
    parts = [Decoded(network.segment(x), Runner()) for x in range(network.sampling.segments)]

    @settings(max_examples=12)
    @given(st.integers(0, 10**6), st.sampled_from([network, Segmented(network, parts.__getitem__)]))
    def check(seed, asked):
        rng = np.random.default_rng(seed)
        query = on_samples(random_query(rng, network.shape, 1e-13, 2, 20), arrays, rng)
        expected = reference.query_sinr(
            arrays, at=stored_channels, **stored_serving(query, network.serving)
        )
        grid = Grid.of(query.pop("times"), query.pop("frequencies"))
        with ThreadPoolExecutor(2) as threads:
            found = slot_sinr(asked, Slot.of(asked, grid, **query), Runner(threads, 2))
        np.testing.assert_allclose(grid.unflatten(found), expected, rtol=1e-3, atol=1e-7)
        h, pairs = (
            stored_channels(arrays, grid.times, grid.frequencies),
            (np.arange(4), np.arange(2)),
        )
        ours = grid.unflatten(channels(network, *pairs, grid))
        np.testing.assert_allclose(ours, h, atol=1e-5 * np.abs(h).max())
        power = (np.abs(h) ** 2).mean((-2, -1))
        np.testing.assert_allclose(grid.unflatten(gains(asked, *pairs, grid)), power, rtol=1e-3)

    check()


@pytest.mark.parametrize("name", ["response series", "path series", "changing rays"])
@settings(max_examples=8)
@given(data=st.data())
def test_snapshots_that_came_apart_are_joined_exactly(name, data):
    arrays, network, _ = stored(name)
    x = arrays["channels"][0, 0, ..., :12]
    cuts = sorted(data.draw(st.sets(st.integers(1, x.shape[-1] - 1), min_size=1)))
    link = series.joined([make_sampled_link(network.sampling, y) for y in np.split(x, cuts, -1)])
    ours = np.stack([link.at(at).tensor(x.shape[2]) for at in range(x.shape[-1])], -1)
    assert np.linalg.norm(ours - x) < 2e-6 * np.linalg.norm(x)


def test_paths_go_on_from_the_nearest_snapshot_with_its_own_delays_and_dopplers():
    arrays, rng = changing(), np.random.default_rng(0)
    delays, dopplers = rng.uniform(0, [[[[[1e-6]]]], [[[[90]]]]], (2, 4, 2, 6, 3))
    network = from_arrays(**arrays | {"delays": delays, "dopplers": dopplers})
    for asked in network, compress(network, Request(max_link_error=1e-4))[0]:
        found = channels(asked, np.arange(4), np.arange(2), Grid.of(0.017, 2e6))[0]
        c = reference.coefficients(delays[..., 2], dopplers[..., 2], -0.003, 2e6)[0, 0]
        h = reference.channels(arrays["channels"][..., 2], c)
        np.testing.assert_allclose(found, h, atol=3e-4 * np.abs(h).max())


@pytest.mark.parametrize(
    ("name", "query", "cause"),
    [
        ("response", {"frequencies": 1e5}, "frequencies holds 100000.* 0 and 360000 Hz"),
        ("response", {"times": 1}, "times holds 1, .*: 0 s"),
        ("response", {"csi_frequencies": -1e9}, "csi_frequencies .*: -7200000 Hz"),
        ("path series", {"times": 0.5004}, r"0\.5 and 0\.501 s"),
        ("response series", {"times": 0.5, "csi_times": 0.4}, r"csi_times .*: 0\.5 s"),
    ],
)
def test_a_sample_that_is_not_stored_is_refused_with_the_nearest(name, query, cause):
    grid = Grid.of(query.pop("times", 0), query.pop("frequencies", 0))
    with pytest.raises(InvalidInputError, match=cause):
        Slot.of(stored(name)[1], grid, noise_power=1, **query)


def test_coordinates_that_were_rounded_to_float32_name_the_same_samples():
    network = stored("response series")[1]
    grid = Grid.of(network.sampling.times.astype("f4"))
    assert network.sampling.locate(grid).snapshots.tolist() == list(range(70))
