import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robust_tracker.core.jit import blas


@numba.njit
def results(left, right, definite, vector):
    products = blas.product(left, right), blas.gram(left, False), blas.gram(left, True)
    is_solved = blas.solve_definite(definite.copy(), vector)
    return products, blas.inverse_of_definite(definite.copy()), is_solved


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 5, 2), (7, 1, 3), (4, 9, 1), (70, 33, 50)])
def test_each_routine_equals_numpy(shape):
    (rows, inner, columns), rng = shape, np.random.default_rng(0)
    left, right = rng.normal(size=(rows, inner)), rng.normal(size=(inner, columns))
    definite, vector = left @ left.T + np.eye(rows), rng.normal(size=rows)
    products, inverse, is_solved = results(left, right, definite, solution := vector.copy())
    for found, expected in zip(products, (left @ right, left @ left.T, left.T @ left), strict=True):
        assert_allclose(found, expected, atol=1e-12)
    assert_allclose(inverse, np.linalg.inv(definite), atol=1e-12)
    assert is_solved
    assert_allclose(solution, np.linalg.solve(definite, vector), atol=1e-12)


def test_an_indefinite_system_is_reported():
    assert not results(np.eye(2), np.eye(2), np.array([[1.0, 2], [2, 1]]), np.ones(2))[2]
