"""The shrinkage's function of a symmetric matrix, in less time than eigenvectors take."""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.blas import gram, inverse_of_definite, product
from robust_tracker.core.jit.compiled import allocating, kernel
from robust_tracker.core.jit.linalg import add_scaled


def _factored_series() -> tuple[float, Floats]:
    """(2 + 2z)^(−½) on [0, 1], to 4e-8, as left·right + rest: degree eight from three products.

    Return the shift in w = z + shift that removes the seventh power, and a row for each of the
    three polynomials with its coefficients of 1, w, w² and w⁴.
    """
    fitted = Chebyshev.interpolate(lambda z: (2.0 + 2.0 * z) ** -0.5, 8, domain=[0, 1])
    series: Any = fitted.convert(kind=Polynomial)
    top = series.coef[8]
    shift = series.coef[7] / (8.0 * top)
    series = series(Polynomial([-shift, 1.0]))
    third, fourth, fifth, sixth = series.coef[3:7] / top
    # mean² − half_gap² matches the series from the third power up.
    mean = Polynomial([(1.0 + fourth - sixth**2 / 4.0) / 2.0, fifth / 2.0, sixth / 2.0, 0.0, 1.0])
    half_gap = Polynomial([0.0, sixth * fifth / 4.0 - third / 2.0, 1.0])
    left, right = top * (mean + half_gap), mean - half_gap
    rest = [*(series - left * right).coef[:3], 0.0]
    return shift, np.array([left.coef[[0, 1, 2, 4]], right.coef[[0, 1, 2, 4]], rest])


_SHIFT, _COEFFICIENTS = _factored_series()


@allocating
def sine_and_cosine(matrix: Floats, edge: float) -> tuple[Floats, Floats]:
    """Return A/H and edge/H, where H = √(A² + edge²), for a positive semi-definite matrix A.

    Y = (A − edge)/(A + edge) has its eigenvalues in [−1, 1], however large A's are. The results
    are (1 ± Y)/√(2 + 2Y²), and one short polynomial in z = Y² gives that root. `matrix` is
    overwritten.
    """
    size = len(matrix)
    _add_to_diagonal(matrix, edge)
    cayley = inverse_of_definite(matrix)
    for i in range(size):
        for j in range(size):
            cayley[i, j] *= -2.0 * edge
    _add_to_diagonal(cayley, 1.0)

    left = gram(cayley, False)
    _add_to_diagonal(left, _SHIFT)
    right = gram(left, False)
    rest, factors = gram(right, False), _COEFFICIENTS
    for i in range(size):
        for j in range(size):
            first, second, fourth = left[i, j], right[i, j], rest[i, j]
            left[i, j] = factors[0, 1] * first + factors[0, 2] * second + factors[0, 3] * fourth
            right[i, j] = factors[1, 1] * first + factors[1, 2] * second + factors[1, 3] * fourth
            rest[i, j] = factors[2, 1] * first + factors[2, 2] * second
        left[i, i] += factors[0, 0]
        right[i, i] += factors[1, 0]
        rest[i, i] += factors[2, 0]
    even = product(left, right)
    for i in range(size):
        add_scaled(even[i], 1.0, rest[i])
    odd = product(cayley, even)
    for i in range(size):
        for j in range(size):
            even[i, j], odd[i, j] = even[i, j] + odd[i, j], even[i, j] - odd[i, j]
    return even, odd


@kernel
def _add_to_diagonal(matrix: Floats, value: float) -> None:
    for i in range(len(matrix)):
        matrix[i, i] += value
