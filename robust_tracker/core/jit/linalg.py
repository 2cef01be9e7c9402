"""Dense linear algebra for sizes at which a call to BLAS costs more than the work."""

import math

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import kernel


@kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@kernel
def fill(target: Floats, value: float) -> None:
    for i in range(target.size):
        target[i] = value


@kernel
def copy(target: Floats, source: Floats) -> None:
    for i in range(target.size):
        target[i] = source[i]


@kernel
def add_scaled(target: Floats, factor: float, source: Floats) -> None:
    for i in range(target.size):
        target[i] += factor * source[i]


@kernel
def combine(target: Floats, factors: Floats, rows: Floats) -> None:
    """target = factors @ rows."""
    fill(target, 0.0)
    for i in range(rows.shape[0]):
        if factors[i] != 0.0:
            add_scaled(target, factors[i], rows[i])


@kernel
def add_dots(target: Floats, vector: Floats, rows: Floats, start: int) -> None:
    """target[j] += vector · rows[j, start:], four rows at a time to load `vector` less often."""
    j = 0
    while j + 4 <= target.size:
        row0, row1 = rows[j][start:], rows[j + 1][start:]
        row2, row3 = rows[j + 2][start:], rows[j + 3][start:]
        sum0 = sum1 = sum2 = sum3 = 0.0
        for t in range(vector.size):
            sum0 += vector[t] * row0[t]
            sum1 += vector[t] * row1[t]
            sum2 += vector[t] * row2[t]
            sum3 += vector[t] * row3[t]
        target[j] += sum0
        target[j + 1] += sum1
        target[j + 2] += sum2
        target[j + 3] += sum3
        j += 4
    for rest in range(j, target.size):
        target[rest] += dot(vector, rows[rest][start:])


@kernel
def solve_symmetric(matrix: Floats, vector: Floats, ridge: float) -> None:
    """Overwrite `vector` with (matrix + ridge·I)⁻¹ vector, from the lower triangle.

    The triangle is overwritten with its Cholesky factor, with the diagonal inverted.
    """
    size = vector.size
    for j in range(size):
        pivot_row = matrix[j][:j]
        pivot = matrix[j, j] + ridge - dot(pivot_row, pivot_row)
        inverse = 1.0 / math.sqrt(max(pivot, ridge))
        matrix[j, j] = inverse
        vector[j] = (vector[j] - dot(pivot_row, vector)) * inverse
        for i in range(j + 1, size):
            matrix[i, j] = (matrix[i, j] - dot(pivot_row, matrix[i])) * inverse
    for j in range(size - 1, -1, -1):
        vector[j] *= matrix[j, j]
        add_scaled(vector[:j], -vector[j], matrix[j])
