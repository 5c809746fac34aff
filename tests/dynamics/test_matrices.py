"""Linear algebra in plain arithmetic, against LAPACK."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from jaxepi.dynamics.equilibria.matrices.eigenvalues import eigenvalues
from jaxepi.dynamics.equilibria.matrices.sparse import eliminate, sure_routh_count


def sparse_matrices(count, size):
    """With rates over four decades, and states in units over twelve."""
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(count, size, size)) * (rng.random((count, size, size)) < 0.3)
    matrices -= np.eye(size) * rng.uniform(0.1, 2, (count, size, 1))
    units = 10 ** rng.uniform(-6, 6, (count, size, 1))
    return matrices * 10 ** rng.uniform(-4, 0, (count, size, 1)) * units / units.mT


@pytest.mark.parametrize("size", [2, 12])
def test_the_eigenvalues_for_accelerators_are_those_of_lapack(size):
    chain, ring = np.eye(size, k=-1) - np.eye(size), np.roll(np.eye(size), 1, axis=0)
    matrices = np.array([*sparse_matrices(200, size), chain, ring, 0 * ring, np.nan * ring])
    *found, broken = np.asarray(jax.jit(jax.vmap(eigenvalues))(matrices))
    assert np.isnan(broken).all()
    for roots, expected in zip(found, np.linalg.eigvals(matrices[:-1]), strict=True):
        errors = abs(roots[:, None] - expected)
        assert errors[linear_sum_assignment(errors)].max() <= 1e-12 * abs(expected).max()


def test_elimination_needs_no_diagonal_and_sees_a_singular_pattern():
    matrix, columns = sparse_matrices(1, 7)[0], np.arange(14.0).reshape(7, 2)
    for rows in (matrix, np.roll(matrix, 1, axis=0)):
        np.testing.assert_allclose(eliminate(rows, columns), np.linalg.solve(rows, columns), 1e-7)
    assert eliminate(matrix * (np.arange(7) != 3), columns) is None


def test_rouths_count_is_right_or_declined():
    matrices = sparse_matrices(60, 8)
    counts = np.asarray(sure_routh_count(matrices.transpose(1, 2, 0)))
    expected = (np.linalg.eigvals(matrices).real > 0).sum(axis=1)
    assert (counts >= 0).mean() > 0.9 and len(set(expected)) > 2
    np.testing.assert_array_equal(counts[counts >= 0], expected[counts >= 0])
    centre = -np.eye(6)
    for growth, count in ((1e-9, 2), (1e-16, -1), (-1e-9, 0)):
        centre[:2, :2] = [[growth, 1], [-1, growth]]
        assert sure_routh_count(centre) == count
