"""A core's slices are rounded by the variance of each entry among its neighbours."""

import numpy as np
import pytest

from csistore.tucker.quantisation.cheapest_form import round_slices
from tests.support.data import noise


@pytest.mark.parametrize("count", [1, 4, 30])
def test_codes_follow_the_formula_with_or_without_padding(count):
    slices = noise(count, 40, seed=count) * np.geomspace(30, 0.1, 40)  # (slice, entry)
    expected = np.zeros_like(slices)
    for number, entries in enumerate(slices):
        variance = (np.abs(slices[max(number - 4, 0) : number + 5]) ** 2).mean(0)
        expected[number] = np.round(entries * variance / (variance + 1 / 6))
    codes, costs = round_slices(slices)
    np.testing.assert_array_equal(codes, expected)
    assert 0 < np.count_nonzero(codes) < np.count_nonzero(np.round(slices))

    places = np.sort(np.random.default_rng(0).choice(2 * count, count, replace=False))
    batch = np.zeros((2, 2 * count, 40), complex)  # the first link is silent
    batch[1, places] = slices
    padded_codes, padded_costs = round_slices(batch)
    np.testing.assert_array_equal(padded_codes[1, places], codes)
    np.testing.assert_allclose(padded_costs[1, places], costs, rtol=1e-6)
    assert np.count_nonzero(padded_codes) == np.count_nonzero(codes)
