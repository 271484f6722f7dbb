import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from csistore.channel.linalg import adjoint, batched_eigenpairs
from tests.support.data import noise


def check_eigenpairs(spectrum, count, seed=0):
    size = len(spectrum)
    bases = np.linalg.qr(noise(2, 3, size, size, seed=seed).astype(complex)).Q
    grams = bases * spectrum @ adjoint(bases)
    values, vectors = batched_eigenpairs(grams, count)
    leading, tolerance = np.sort(spectrum)[::-1][:count], 1e-12 * max(spectrum)
    assert abs(values - leading).max() <= tolerance
    assert abs(grams @ vectors - vectors * leading).max() <= tolerance
    assert abs(adjoint(vectors) @ vectors - np.eye(len(leading))).max() < 1e-12


@given(st.data(), st.sampled_from([1, 5, 32, 64]), st.integers(1, 6), st.integers(0, 999))
def test_leading_eigenpairs_are_right_even_where_values_repeat_or_vanish(data, size, count, seed):
    levels = st.sampled_from([0, 1e-40, 1e-9, 0.5, 1 - 1e-14, 1])
    check_eigenpairs(data.draw(st.lists(levels, min_size=size, max_size=size)), count, seed)


def test_the_full_solver_takes_over_when_the_partial_one_gives_up(monkeypatch):
    calls = []
    failure = None, None, 2, None, 1
    monkeypatch.setattr(scipy.linalg.lapack, "zheevx", lambda *_, **__: calls.append(1) or failure)
    check_eigenpairs(np.arange(40.0), 2)
    assert calls
