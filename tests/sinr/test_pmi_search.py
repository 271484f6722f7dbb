"""The search that skips precoders, against one that tries them all."""

import numpy as np
import pytest

from csistore.errors import InvalidInputError
from csistore.sinr import pmi_search
from csistore.sinr.codebook import PANELS, Codebook, Panel
from tests.support.networks import gaussian


def codebooks_of(panel):
    return [Codebook(Panel(*panel), rank) for rank in range(1, Panel(*panel).highest_rank + 1)]


def whitened(rng, panel, paths, snr_db, users=7, frequencies=5, rx=4):
    """Each path leaves the panel in a direction of its own. `snr_db` is (user,)."""
    steps = rng.random((2, users, paths, 1, 1))
    columns, rows = np.indices(panel)
    steering = np.exp(2j * np.pi * (steps[0] * columns + steps[1] * rows)).reshape(users, paths, -1)
    gains = gaussian(rng, users, frequencies, rx, 2, paths).astype(complex)
    g = (gains @ steering[:, None, None]).reshape(users, frequencies, rx, -1)
    return g * 10 ** (np.reshape(snr_db, (-1, 1, 1, 1)) / 20)


def every_rate(codebooks, g, subband_size):
    wanted = (np.ones((len(g), len(x.wideband_indices)), bool) for x in codebooks)
    return [pmi_search.mean_rates(x, g, subband_size, next(wanted)) for x in codebooks]


@pytest.mark.parametrize("paths", [1, 3, 60])
@pytest.mark.parametrize("panel", PANELS, ids=str)
def test_no_precoder_passes_its_bound_and_the_best_is_found(panel, paths):
    rng, codebooks = np.random.default_rng([*panel, paths]), codebooks_of(panel)
    g = whitened(rng, panel, paths, np.linspace(-40, 80, 7), rx=int(rng.choice([1, 2, 4, 5])))
    subband_size = int(rng.choice([1, 2, 5]))
    rates = every_rate(codebooks, g, subband_size)
    for rate, bound in zip(rates, pmi_search.rate_bounds(codebooks, g), strict=True):
        assert (rate <= bound * (1 + 1e-7) + 1e-14).all()

    found, candidates = pmi_search.search(codebooks, g, subband_size), np.hstack(rates)
    first_best = (candidates >= (1 - 1e-9) * candidates.max(1, keepdims=True)).argmax(1)
    ranks = np.concatenate([[x.rank] * len(x.wideband_indices) for x in codebooks])
    np.testing.assert_array_equal(found.rank, ranks[first_best])
    i1 = np.vstack([x.wideband_indices for x in codebooks])
    np.testing.assert_array_equal(found.pmi[:, 0, :3], i1[first_best])


def test_the_bounds_rule_out_most_precoders_of_a_channel_with_few_paths():
    codebooks, g = codebooks_of((4, 4)), whitened(np.random.default_rng(0), (4, 4), 3, 0)
    best = np.hstack(every_rate(codebooks, g, 1)).max(1, keepdims=True)
    assert (np.hstack(pmi_search.rate_bounds(codebooks, g)) >= best).mean() < 0.25


def test_rounding_gives_no_user_far_below_the_noise_a_higher_rank():
    g = whitened(np.random.default_rng(0), (4, 2), 3, np.linspace(-190, -150, 200), users=200)
    assert (pmi_search.search(codebooks_of((4, 2)), g, 1).rank == 1).all()


def test_a_power_that_overflows_is_refused():
    g = whitened(np.random.default_rng(0), (4, 2), 3, 3200)
    with pytest.raises(InvalidInputError, match="beyond what floating point holds"):
        pmi_search.search(codebooks_of((4, 2)), g, 1)
