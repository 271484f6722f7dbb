"""Networks whose users are too many to analyse, or to check, one by one."""

from dataclasses import replace

import numpy as np
import pytest

from csistore.channel import Grid, Runner, from_arrays
from csistore.channel.waves.blocks import SeparatedBlock
from csistore.sinr import Conditions, Slot, slot_sinr
from csistore.tucker import Request, compress
from csistore.tucker.rate_control import plan
from csistore.tucker.rate_control.user_sample import SampleSize, UserSample
from csistore.tucker.validation.check import sinr_in
from csistore.tucker.validation.comparison import Comparisons
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import draw_cases
from csistore.tucker.validation.uses import USES
from tests.support import reference
from tests.support.data import noise, tensors
from tests.support.many_users import NOISE, downlink_sinr, errors_by_use, user_grid

pytestmark = pytest.mark.slow

CONDITIONS = Conditions(NOISE)


@pytest.fixture(scope="module")
def arrays():
    return user_grid(5200)


@pytest.fixture(scope="module")
def source(arrays):
    return from_arrays(**arrays)


@pytest.mark.parametrize("precoder", ["svd", "rzf"])
def test_the_float64_check_is_the_literal_formula(precoder):
    h, serving, power = 1e-6 * noise(9, 2, 1, 3).astype(complex), np.arange(9) % 2, np.arange(9.0)
    literal = reference.slot_sinr(h, serving, NOISE, power[:, None], precoder=precoder)
    found = downlink_sinr(h[:, :, 0], serving, power, rzf=precoder == "rzf")
    np.testing.assert_allclose(found, literal[:, 0], rtol=1e-9)


def test_a_grid_keeps_the_promise_though_only_samples_of_it_were_analysed(
    arrays, source, monkeypatch
):
    monkeypatch.setattr(plan, "FOR_SEARCH", SampleSize(16, 1200))
    network, report = compress(source, Request(CONDITIONS))
    assert report.max_link_error > 1e-3  # it was rounded, and is not just the source
    given = arrays["channels"], tensors(network), arrays["delays"], source.serving
    means = []
    for kind in "random", "band", "origin":
        for use, errors in errors_by_use(*given, kind, np.random.default_rng(0)).items():
            means.append(errors.mean())
            assert errors.mean() <= 0.01, (kind, use)
            assert use == "full_load" or np.quantile(errors, 0.99) <= 0.12, (kind, use)
    assert max(means) > 0.002  # and no finer than it had to be


@pytest.mark.parametrize("precoder", ["svd", "rzf"])
def test_a_sample_has_the_sinr_of_the_whole_network(source, precoder):
    sample = UserSample.of(source, CONDITIONS, SampleSize(16, 1200), Runner())
    assert sample.shape.users < source.shape.users / 2
    query = {"noise_power": NOISE, "precoder": precoder}
    whole = slot_sinr(source, Slot.of(source, Grid.of(), **query))[0, sample.users, 0]
    slot = Slot.of(sample, Grid.of(), stream_power=sample.stands_for[None, None, :, None], **query)
    ours = slot_sinr(sample, slot)[0, :, 0] / sample.stands_for
    offsets_db = 10 * np.log10(ours[whole > 0] / whole[whole > 0])
    assert abs(offsets_db.mean()) < 0.5
    assert np.median(np.abs(offsets_db)) < 1


def test_a_sample_keeps_each_users_own_plane_waves(monkeypatch):
    """Blocks of a stored source list their rays by user, and a sample numbers its users anew."""
    source = from_arrays(**user_grid(400, reached=1))
    plain = source.blocks
    monkeypatch.setattr(
        source, "blocks", lambda *given: (SeparatedBlock.of(x).rebuilt() for x in plain(*given))
    )
    sample = UserSample.of(source, CONDITIONS, SampleSize(1, 90), Runner())
    (block,) = sample.blocks(0)
    (rays,) = block.rays
    expected = tensors(source)[sample.users[rays.users], 0, :, :, rays.paths]
    assert len(expected) == 3 * sample.shape.users
    np.testing.assert_allclose(rays.waves.form().dense().slices, expected, rtol=1e-3)


def test_links_of_too_low_a_rank_stay_silent_for_users_whom_no_trial_saw():
    x = noise(900, 1, 2, 4, 2)
    x[::7, :, 1] = 0.5j * x[::7, :, 0]
    conditions = Conditions(noise_power=1, streams=2)
    network, _ = compress(from_arrays(x), Request(conditions, scope="full_load"))
    found = slot_sinr(network, Slot.of(network, Grid.of(), noise_power=1, streams=2))[0]
    assert np.flatnonzero(found[:, 1] == 0).tolist() == list(range(0, 900, 7))


def test_the_streams_of_a_check_do_not_grow_with_the_users(source):
    def counted(network):
        geometry = Geometry(True, False, np.arange(network.shape.users))
        cases = draw_cases(network, geometry, CONDITIONS, USES, 1, "check", Runner())
        has_link = network.energies.any(1)
        streams = dict.fromkeys(USES, 0)
        for case in cases[1:]:  # the first is the paper's figure, which is over all users
            streams[case.use] += case.slot.counted[:, has_link[case.slot.users]].sum()
        return streams

    fewer, more = counted(source), counted(from_arrays(**user_grid(12_000, tx=2, rays=1)))
    for use in USES:
        assert 4000 < more[use] < 1.2 * fewer[use], use


def test_a_sample_of_users_adds_its_own_standard_error(source):
    """Each user has the same error in every trial, so trials alone would miss it."""
    geometry = Geometry(False, False, np.arange(source.shape.users))
    (case,) = draw_cases(source, geometry, CONDITIONS, ["full_load"], 1, "check", Runner())[1:]
    exact = sinr_in(source, [case], Runner(), fits=True)
    errors = np.random.default_rng(0).exponential(0.01, source.shape.users)
    (found,) = Comparisons([case], exact, [exact[0] * (1 + errors[:, None])]).uses["full_load"]
    assert found.count < np.count_nonzero(source.energies.any(1))
    assert found.standard_error == pytest.approx(0.01 / found.count**0.5, rel=0.1)


def test_the_analysis_sees_every_user_of_a_cell_that_is_far_larger_than_the_others():
    source = from_arrays(noise(160, 11, 1, 2, 1), serving=np.arange(-149, 11).clip(0))
    geometry, conditions = Geometry.of(source, Runner()), Conditions(1)
    many_streams = replace(conditions, streams=16)  # so that few trials would have enough of them
    cases = draw_cases(source, geometry, many_streams, ["one_per_cell"], 0, "analysis", Runner())
    for case in (x for x in cases if x.kind == "random"):
        assert case.slot.users[case.slot.on.any(0)].tolist() == list(range(160))


def test_close_users_are_found_in_a_cell_too_large_to_compare_each_with_each():
    x = noise(1500, 1, 1, 64, 1)
    twins = np.concatenate([x, x + 0.01 * noise(*x.shape, seed=1)])
    closest = Geometry.of(from_arrays(twins), Runner()).closest
    found = closest == (np.arange(3000) + 1500) % 3000
    assert found.mean() > 0.95
    assert (found | (closest == np.arange(3000))).all()
