import numpy as np
import pytest

from csistore.channel import Dense, Factored, make_link
from tests.support.data import noise


def low_rank(rank):
    gains = 10.0 ** -np.arange(12)[:, None, None]
    return np.moveaxis(gains * noise(12, 16, rank, seed=1) @ noise(12, rank, 32, seed=2), 0, -1)


@pytest.mark.parametrize("scale", [1, 1e-15, 1e15])
@pytest.mark.parametrize("rank", [1, 2, 5])
def test_low_rank_slices_become_factors_however_weak(rank, scale):
    x = (scale * low_rank(rank)).astype(np.complex64)
    link = make_link(x)
    assert isinstance(link.core, Factored)
    assert link.core.rank == rank
    errors, norms = (
        np.linalg.norm(y.astype(complex), axis=(0, 1)) for y in (link.tensor(12) - x, x)
    )
    assert (errors < 1e-6 * norms).all()


def test_one_weak_slice_that_is_not_quite_low_rank_keeps_the_link_dense():
    x = low_rank(2)
    x[:, :, 10] += 1e-15 * noise(16, 32)
    link = make_link(x)
    assert isinstance(link.core, Dense)
    np.testing.assert_array_equal(link.tensor(12), x.astype(np.complex64))


def test_factors_may_split_their_gain_in_any_way():
    left, right = noise(3, 8, 2).astype(complex), noise(3, 2, 16).astype(complex)
    left[1] = 0
    link = make_link(left=left * 1e60, right=right * 1e-60)
    assert link.paths.tolist() == [0, 2]
    np.testing.assert_allclose(link.tensor(3), np.moveaxis(left @ right, 0, -1), atol=1e-5)
