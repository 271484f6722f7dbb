import numpy as np
import pytest

from csistore.channel import Dense, Factored, Sampling, make_link, make_sampled_link
from csistore.channel.factorise import least_ranks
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


@pytest.mark.parametrize("shape", [(2, 8), (4, 32), (64, 8), (40, 40)])
def test_the_screen_never_overstates_a_rank_and_sees_that_of_noise(shape):
    rows, columns = shape
    for rank in range(min(shape) + 1):
        gains = np.logspace(-15, 15, 20)[:, None, None]
        x = gains * noise(20, rows, rank, seed=rank) @ noise(20, rank, columns, seed=99)
        negligible = 1e-12 * np.linalg.norm(x, axis=(1, 2)) ** 2
        blur = noise(20, rows, columns, seed=7).astype(complex)
        blur *= (negligible**0.5 / np.linalg.norm(blur, axis=(1, 2)))[:, None, None]
        found = least_ranks(x + blur, negligible, 3)
        assert (found <= rank).all()
        assert (found >= min(rank, 3)).all()


@pytest.mark.parametrize("is_response", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_no_link_holds_more_numbers_than_its_dense_samples(is_response, seed):
    rng = np.random.default_rng(seed)
    shape = [int(rng.choice(sizes)) for sizes in ([1, 2, 4], [1, 3, 8], [1, 5, 30], [1, 4, 64])]
    x = noise(*(int(rng.integers(1, size + 1)) for size in shape), seed=seed)
    for axis, size in enumerate(shape):  # any rank along each axis
        mixing = noise(size, x.shape[axis], seed=axis).astype(complex)
        x = np.moveaxis(np.tensordot(mixing, x, (1, axis)), 0, axis)
    sampling = Sampling.of(shape[:3], range(shape[2]) if is_response else None, range(shape[3]))
    link = make_sampled_link(sampling, x)
    numbers = sum(tensor.size for tensor in link.tensors)
    if np.count_nonzero(link.time_basis) == np.sum(link.time_basis == 1) == len(link.owners):
        numbers -= link.time_basis.size  # these profiles only say which snapshot a slice is
    assert numbers == x.size or numbers <= 0.75 * x.size
    found = np.stack([link.at(snapshot).tensor(shape[2]) for snapshot in range(shape[3])], -1)
    assert np.linalg.norm(found - x) <= 2e-6 * np.linalg.norm(x)
