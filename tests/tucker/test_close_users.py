"""The promise at a network's own instants, where close users have nearly the same channel."""

from dataclasses import replace

import numpy as np
import pytest

from csistore.channel import Grid, MemoryNetwork, Runner, from_arrays
from csistore.channel.instants import Scattered
from csistore.sinr import Conditions, slot_sinr
from csistore.tucker import Request, compress
from csistore.tucker.validation.check import sinr_in
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import draw_cases
from csistore.tucker.validation.uses import USES
from tests.support import reference
from tests.support.data import noise, tensors
from tests.support.rays import close_users, pairs_of_users, uncalibrated

pytestmark = pytest.mark.slow

PAIRS = {"noise_power": 4e-13, "stream_power": 0.1}
BAND = np.linspace(-1e7, 1e7, 41)


def stream_errors(arrays, rebuilt, serving, floor=0.01, **query):
    """The errors (time, frequency, user, stream) in float64, with NaN where nothing is sent."""
    exact, ours = (
        reference.query_sinr(arrays | {"channels": x}, serving, **query)
        for x in (arrays["channels"], rebuilt)
    )
    return np.abs(ours - exact) / np.where(exact > 0, np.maximum(exact, floor), np.nan)


def rzf_error(arrays, rebuilt, frequencies):
    query = PAIRS | {"precoder": "rzf", "frequencies": frequencies}
    return stream_errors(arrays, rebuilt, [0] * 6, **query).mean()


def without_delays(network, users):
    links = {pair: network.link(*pair) for pair in np.ndindex(network.shape[:2])}
    links |= {pair: replace(x, delays=None) for pair, x in links.items() if pair[0] in users}
    return MemoryNetwork(network.shape, links, network.serving)


@pytest.mark.parametrize(
    ("gap", "form"), [(0, "waves"), (0.001, "waves"), (0.01, "waves"), (0, "cores"), (0.3, "cores")]
)
def test_pairs_of_users_keep_their_sinr_under_rzf(gap, form):
    arrays = pairs_of_users(gap) if form == "waves" else uncalibrated(pairs_of_users(gap))
    network, report = compress(from_arrays(**arrays), Request(Conditions(**PAIRS)))
    assert report.max_link_error > 1e-6  # it was rounded, and is not just the source
    assert rzf_error(arrays, tensors(network), BAND) <= 0.01
    assert rzf_error(arrays, tensors(network), [0]) <= 0.01


def test_without_delays_the_plain_sum_of_the_paths_is_kept():
    arrays = pairs_of_users(0.005)
    network, _ = compress(from_arrays(arrays["channels"]), Request(Conditions(**PAIRS)))
    assert rzf_error(arrays, tensors(network), [0]) <= 0.01


def test_links_with_delays_are_tried_over_a_band_though_others_have_none():
    arrays = pairs_of_users(0.005)
    source = without_delays(from_arrays(**arrays), users=[2, 5])
    network, _ = compress(source, Request(Conditions(**PAIRS)))
    query = PAIRS | {"precoder": "rzf", "frequencies": BAND, "users": [0, 1, 3, 4]}
    assert stream_errors(arrays, tensors(network), [0] * 6, **query).mean() <= 0.01
    assert rzf_error(arrays, tensors(network), [0]) <= 0.01


@pytest.mark.parametrize("kind", ["response", "series"])
def test_close_users_of_a_sampled_network_keep_their_sinr(kind):
    arrays, times = close_users(np.random.default_rng(7), 0.005), 0.01 * np.arange(3)
    if kind == "response":
        h = reference.path_channels(arrays, [0], BAND)[0]
        source = from_arrays(np.moveaxis(h, 0, -1).astype("F"), frequencies=BAND)
    else:
        turned = np.exp(2j * np.pi * arrays["dopplers"][:, :, None, None, :, None] * times)
        x = (arrays["channels"][..., None] * turned).astype("F")
        source = from_arrays(x, delays=arrays["delays"], times=times)
    network, _ = compress(source, Request(Conditions(**PAIRS)))

    def stored(network, times, frequencies):
        """(time, frequency, user, station, rx, tx)"""
        links = [[network.antenna_link(u, k) for k in range(3)] for u in range(8)]
        paths = network.shape.paths
        x = np.array([[[y.at(t).tensor(paths) for y in row] for row in links] for t in times])
        if kind == "response":
            return np.moveaxis(x.astype(complex), -1, 1)
        c = reference.coefficients(arrays["delays"], 0, 0, frequencies)[0]
        return np.array([reference.channels(each, c) for each in x])

    for frequencies in [BAND] if kind == "response" else [BAND, [0]]:
        at = {"times": range(source.sampling.snapshots), "frequencies": frequencies, "at": stored}
        exact, ours = (
            reference.query_sinr(x, source.serving, precoder="rzf", **PAIRS, **at)
            for x in (source, network)
        )
        assert 0 < np.mean(np.abs(ours - exact) / np.maximum(exact, 0.01)) <= 0.01


def test_the_report_gives_the_error_at_the_worst_kind_of_instant():
    """The scope leaves RZF out, and only real instants show what that does to close users."""
    arrays = pairs_of_users(0.001)
    request = Request(Conditions(**PAIRS), scope="full_load")
    network, report = compress(from_arrays(**arrays), request)
    errors = [
        stream_errors(arrays, tensors(network), [0] * 6, precoder=precoder, **PAIRS).mean()
        for precoder in ("rzf", "rzf_antennas", "conjugate")
    ]
    assert report.uses["multi_user"].mean >= 0.99 * np.mean(errors) > 0.1


def queries(use, arrays, serving, trials, rng):
    """The table of uses in docs/targets.md, as fields of queries with `trials` frequencies."""
    users, stations, _, tx, _ = arrays["channels"].shape
    cells = [np.flatnonzero(serving == k) for k in np.unique(serving)]

    def power(choose, levels=1.0, streams=2):
        on = np.array([np.isin(np.arange(users), choose()) for _ in range(trials)])
        return {"stream_power": ((on * levels)[..., None] * (np.arange(2) < streams))[None]}

    def one_a_cell(count=None):
        return [rng.choice(cells[k]) for k in rng.permutation(len(cells))[:count]]

    def two_pairs():
        return rng.permutation(users // 2)[:2, None] + [0, users // 2]

    everyone, streams = {"streams": 2}, rng.integers(1, 3, (trials, users, 1))
    if use in ("one_per_cell", "light_load"):
        levels = 10 ** rng.uniform(-2, 0, (trials, users)) if use == "light_load" else 1.0
        fields = power(lambda: one_a_cell(2 if use == "light_load" else None), levels, streams)
        return [fields, fields | {"csi_times": 0.3}]
    if use == "multi_user":
        loads = power(lambda: rng.permutation(users)[: users // 2]), power(two_pairs), everyone
        return [x | {"precoder": y} for x in loads for y in ("rzf", "rzf_antennas", "conjugate")]
    if use == "codebook":
        beams = np.fft.fft(np.eye(tx), norm="ortho")
        own = arrays["channels"][np.arange(users), serving]
        best = np.argsort(-(np.abs(np.einsum("urtp,tb->urbp", own, beams)) ** 2).sum((1, 3)))
        book = {"codebook": beams[best[:, :2]].mT, "codebook_index": np.arange(users)}
        return [power(one_a_cell) | book | {"precoder": "codebook"}]
    if use == "handover":
        found = []
        for user in range(users):
            moved, chosen = serving.copy(), [user, (user + rng.integers(1, users)) % users]
            moved[chosen] = (moved[chosen] + rng.integers(1, stations, 2)) % stations
            found.append(everyone | {"serving": moved})
        return found
    uplink = [x | {"direction": "uplink"} for x in (power(one_a_cell), everyone)]
    return uplink if use == "uplink" else [everyone]


@pytest.mark.parametrize("seed", range(4))
def test_the_promise_holds_in_every_use_for_users_from_0_to_1_m_apart(seed):
    rng, conditions = np.random.default_rng(seed), {"noise_power": 4e-12}
    gap = [0, 10 ** rng.uniform(-3, -2), 10 ** rng.uniform(-2, 0), 1][seed % 4]
    arrays = close_users(rng, gap)
    arrays = uncalibrated(arrays, stations=[0, 2]) if rng.random() < 0.5 else arrays
    source = from_arrays(**arrays)
    network, report = compress(source, Request(Conditions(**conditions, streams=2), scope="any"))
    assert report.max_link_error > 1e-5
    rebuilt = tensors(network)
    for use in USES:
        trials, means = 8 if use == "handover" else 50, []
        for query in queries(use, arrays, source.serving, trials, rng):
            serving = query.pop("serving", source.serving)
            query |= conditions | {"frequencies": rng.uniform(-5e7, 5e7, trials)}
            errors = stream_errors(arrays, rebuilt, serving, 0.01 * (use != "full_load"), **query)
            counted = (serving != source.serving) | (use != "handover")
            means.append(np.nanmean(errors[:, :, counted]))
        assert (np.mean(means) if use == "handover" else max(means)) <= 0.01, use


def test_multi_user_trials_schedule_close_users_together_at_real_instants():
    source, runner = from_arrays(**pairs_of_users(0.01)), Runner()
    geometry = Geometry.of(source, runner)
    assert geometry.closest.tolist() == [3, 4, 5, 0, 1, 2]
    cases = draw_cases(source, geometry, Conditions(**PAIRS), ["multi_user"], 0, "estimate", runner)
    assert {case.kind for case in cases} == {"random", "spread", "origin"}
    for case in cases:
        on = case.slot.on
        assert (on[:, :3] == on[:, 3:]).all() == (case.kind != "random")
        assert on.all() == case.everyone_on


def test_unrelated_and_silent_users_are_close_to_nobody():
    x = noise(5, 1, 2, 64, 3)
    x[1], x[4] = 0, 1e-20j * x[2, :, ::-1]  # much weaker, and with its antennas swapped
    assert Geometry.of(from_arrays(x), Runner()).closest.tolist() == [0, 1, 4, 3, 2]


def test_scattered_instants_have_the_coefficients_of_the_formula():
    arrays = close_users(np.random.default_rng(0), 0.1)
    link, times, frequencies = from_arrays(**arrays).link(1, 2), [0, 0.2, 0.7], [3e6, 0, -9e7]
    instants = Scattered(range(3), np.array(times), np.array(frequencies))
    c = reference.coefficients(arrays["delays"], arrays["dopplers"], times, frequencies)
    found = instants.take(np.array([1, 2])).coefficients(link, 1, 2)
    np.testing.assert_allclose(found, c[[1, 2], [1, 2], 1, 2], atol=1e-5)
    np.testing.assert_allclose(
        instants.coefficients(replace(link, delays=None), 1, 2),
        Grid.of(times).coefficients(link, 1, 2),
    )


@pytest.mark.parametrize("fits", [True, False])
def test_cases_that_run_together_get_the_sinr_that_they_have_alone(fits):
    source, runner = from_arrays(**close_users(np.random.default_rng(0), 0.1)), Runner()
    geometry, conditions = Geometry.of(source, runner), Conditions(4e-12, streams=2)
    cases = draw_cases(source, geometry, conditions, USES, 0, "estimate", runner)
    in_pieces = Runner(workers=3, block_bytes=100_000)
    for case, found in zip(cases, sinr_in(source, cases, in_pieces, fits), strict=True):
        np.testing.assert_allclose(found, slot_sinr(source, case.slot), rtol=1e-2, atol=1e-6)
