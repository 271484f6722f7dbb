import numpy as np
import pytest

from csistore.channel import RandomPhases, from_arrays, instants
from csistore.channel.instants import HashedPhases
from tests.support.data import noise


@pytest.mark.parametrize("whole", [RandomPhases(range(9), 5, 6), HashedPhases(range(9), 5)])
def test_a_block_has_the_phases_of_its_links_in_any_span(whole, monkeypatch):
    monkeypatch.setattr(instants, "_MOST_DRAWN", 60)
    rng = np.random.default_rng(0)
    (block,) = from_arrays(noise(8, 2, 1, 2, 6) * (rng.random((8, 2, 1, 1, 6)) < 0.6)).blocks(1)
    links, at = np.nonzero(rng.random((len(block), 4)) < 0.5)
    found = whole.take(np.arange(3, 7)).block_coefficients(block, links, at)
    expected = [
        whole.coefficients(block.link(link), block.users[link], 1)[3 + instant]
        for link, instant in zip(links, at, strict=True)
    ]
    np.testing.assert_array_equal(found, np.concatenate(expected))


def test_hashed_phases_are_uniform_and_independent():
    link, draws = from_arrays(noise(1, 1, 1, 1, 4)).link(0, 0), 4000
    c = np.hstack(
        [
            HashedPhases(range(draws), seed).coefficients(link, user, station)
            for seed, user, station in np.ndindex(2, 3, 3)
        ]
    )
    np.testing.assert_allclose(np.abs(c), 1, atol=1e-6)
    c = np.hstack([c[1:], c[:-1], c[1:].conj(), np.ones((draws - 1, 1))])
    assert np.abs(c.conj().T @ c / len(c) - np.eye(c.shape[1])).max() < 4 / draws**0.5
