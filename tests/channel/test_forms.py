import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from csistore.channel import Factored
from csistore.channel.linalg import leading_eigenpairs
from tests.support.data import noise

sizes = st.integers(1, 6)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-5 * np.abs(expected).max())


@given(sizes, sizes, sizes, st.integers(1, 3), st.integers(1, 12), st.integers(0, 99))
def test_both_forms_agree_with_the_definitions(paths, rx, tx, rank, instants, seed):
    factored = Factored(noise(paths, rank, rx, seed=seed), noise(paths, rank, tx, seed=seed + 1))
    x = np.einsum("prm,prn->pmn", factored.left.astype(complex), factored.right)
    a, b, c = noise(rx, 2, seed=2), noise(tx, 3, seed=3), noise(paths, 2, seed=4)
    weights, precoders = noise(instants, paths, seed=5), noise(tx, instants, 2, seed=6)
    mixed = np.einsum("pq,pmn->qmn", c.conj(), x)
    power = np.abs(x) ** 2
    for form in factored, factored.dense():
        close(form.energy, power.sum())
        close(form.project(a, b).dense().slices, a.conj().T @ x @ b)
        close(form.combine(weights), np.einsum("tp,pmn->tmn", weights, x))
        close(form.apply(weights, precoders), np.einsum("tp,pmn,nts->tms", weights, x, precoders))
        close(form.path_gram(), np.einsum("pmn,qmn->pq", x, x.conj()))
        for basis, slices in (None, x), (c, mixed):
            close(form.gram("rx", basis), (slices @ slices.conj().mT).sum(0))
            close(form.gram("tx", basis), (slices.conj().mT @ slices).sum(0))
        for spectrum, axes in zip(form.spectra(), [(1, 2), (0, 2), (0, 1)], strict=True):
            close(spectrum, power.sum(axes))


def test_equal_eigenvalues_still_give_orthonormal_vectors():
    values, vectors = leading_eigenpairs(np.eye(40, dtype=np.complex64), 7)
    close(values, np.ones(7))
    close(vectors.conj().T @ vectors, np.eye(7))
