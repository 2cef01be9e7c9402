"""scipy's BLAS and LAPACK, for kernels. A whole fit is then one call that frees the interpreter.

All matrices are contiguous by rows. The routines read them by columns, and so see their transposes.
"""

import ctypes
import math
from typing import Any

import numba
import numpy as np
from llvmlite.binding import add_symbol
from numba.extending import get_cython_function_address

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import allocating


def _routine(library: str, name: str, arguments: int) -> Any:
    """Kernels call it by name, as one that holds an address cannot be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    if numba.config.DISABLE_JIT:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
    add_symbol(symbol := f"robust_tracker_{name}", address)
    return numba.types.ExternalFunction(symbol, numba.void(*[numba.types.voidptr] * arguments))


_GEMM, _SYRK = _routine("blas", "dgemm", 13), _routine("blas", "dsyrk", 10)
_POTRF, _POTRS = _routine("lapack", "dpotrf", 5), _routine("lapack", "dpotrs", 8)
_TRTRI = _routine("lapack", "dtrtri", 6)
# The routines take everything by address, also letters and numbers.
_NO, _TRANSPOSED, _LOWER, _UPPER = (np.array([letter], np.uint8) for letter in b"NTLU")
_ONE, _ZERO = np.ones(1), np.zeros(1)


@allocating
def _boxed(number: int) -> Ints:
    """Its first half is the same number in 32 bits, on every machine that numba runs on."""
    box = np.empty(1, np.int64)
    box[0] = number
    return box


@allocating
def product(left: Floats, right: Floats) -> Floats:
    """left @ right."""
    result = np.empty((left.shape[0], right.shape[1]))
    rows, inner = _boxed(left.shape[0]).ctypes, _boxed(left.shape[1]).ctypes
    columns, no, one, zero = _boxed(right.shape[1]).ctypes, _NO.ctypes, _ONE.ctypes, _ZERO.ctypes
    a, b, c = right.ctypes, left.ctypes, result.ctypes
    _GEMM(no, no, columns, rows, inner, one, a, columns, b, inner, zero, c, columns)
    return result


@allocating
def gram(matrix: Floats, of_columns: bool) -> Floats:
    """matrix @ matrix.T, or `of_columns` matrix.T @ matrix. It takes half a product's work."""
    height, width = matrix.shape
    count, length = (width, height) if of_columns else (height, width)
    result, form = np.empty((count, count)), _NO.ctypes if of_columns else _TRANSPOSED.ctypes
    size, inner, stride = _boxed(count).ctypes, _boxed(length).ctypes, _boxed(width).ctypes
    a, c = matrix.ctypes, result.ctypes
    _SYRK(_LOWER.ctypes, form, size, inner, _ONE.ctypes, a, stride, _ZERO.ctypes, c, size)
    for i in range(count):
        for j in range(i):
            result[i, j] = result[j, i]
    return result


@allocating
def add_weighted_gram(target: Floats, matrix: Floats, start: int, weights: Floats) -> None:
    """Add M·diag(weights)·Mᵀ to the lower triangle, where M is `matrix` from column `start` on."""
    scaled, roots = np.empty((len(matrix), weights.size)), np.empty(weights.size)
    for t in range(weights.size):
        roots[t] = math.sqrt(max(weights[t], 0.0))
    for i in range(len(matrix)):
        row = matrix[i][start:]
        for t in range(weights.size):
            scaled[i, t] = roots[t] * row[t]
    size, inner, one = _boxed(len(matrix)).ctypes, _boxed(weights.size).ctypes, _ONE.ctypes
    a, c, stride = scaled.ctypes, target.ctypes, _boxed(target.shape[1]).ctypes
    _SYRK(_UPPER.ctypes, _TRANSPOSED.ctypes, size, inner, one, a, inner, one, c, stride)


@allocating
def solve_definite(matrix: Floats, vector: Floats) -> bool:
    """Overwrite `vector` with matrix⁻¹·vector. Return whether `matrix`, now lost, was definite."""
    size, a, failure = _boxed(vector.size).ctypes, matrix.ctypes, _boxed(0)
    _POTRF(_LOWER.ctypes, size, a, size, failure.ctypes)
    if failure[0]:
        return False
    _POTRS(_LOWER.ctypes, size, _boxed(1).ctypes, a, size, vector.ctypes, size, failure.ctypes)
    return True


@allocating
def inverse_of_definite(matrix: Floats) -> Floats:
    """Return matrix⁻¹, and overwrite `matrix`."""
    size, a, failure = _boxed(len(matrix)).ctypes, matrix.ctypes, _boxed(0).ctypes
    _POTRF(_LOWER.ctypes, size, a, size, failure)
    _TRTRI(_LOWER.ctypes, _NO.ctypes, size, a, size, failure)
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = 0.0
    return gram(matrix, False)
