"""Minimise a convex quadratic in many weights by block pivoting.

An active-set method factors the Hessian again for each weight that reaches or leaves a bound. Here
all such weights change at once, which takes a few factorisations but can fail. The limits on the
gross weight and the turnover are not followed, so a result that breaks one is a failure too.
"""

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.blas import solve_definite
from robust_tracker.core.jit.compiled import allocating, kernel
from robust_tracker.core.jit.linalg import add_scaled, copy, dot, fill
from robust_tracker.core.region import (
    BUDGET,
    FIRST_GROUP,
    ROW_TOLERANCE,
    Region,
    descent_rate,
    next_stop,
    penalty_of,
    rests,
    row_value,
    worst_breach,
)
from robust_tracker.core.solver.active_set import Programme

# The rows of the scratch table. A weight moves between LOW and HIGH, and rests if they are equal.
LOW, HIGH, TRIAL, PULL = range(4)
_MOST_ROUNDS = 25
_SINGULAR = 1e-9  # a pivot, as a share of its diagonal entry


@kernel
def pivot_in_blocks(region: Region, qp: Programme, ridge: float, tolerance: float) -> bool:
    """Minimise from `qp.weights`. Return whether that succeeded; if not, they are unchanged."""
    weights, step, multipliers = qp.weights, qp.step, qp.multipliers
    low, high, trial, pull = qp.blocks[LOW], qp.blocks[HIGH], qp.blocks[TRIAL], qp.blocks[PULL]
    fill(step, 0.0)
    fill(multipliers, 0.0)
    copy(trial, weights)
    copy(pull, qp.gradient)
    for i in range(weights.size):
        low[i] = high[i] = weights[i]
        if not rests(region, i, weights[i]):
            low[i] = next_stop(region, i, weights[i], -1.0)
            high[i] = next_stop(region, i, weights[i], 1.0)
    fill(qp.row_sides, 0.0)
    _hold_rows(region, qp, ROW_TOLERANCE, tolerance)
    for _ in range(_MOST_ROUNDS):
        if not _move_free_weights(region, qp, ridge):
            return False
        changes = _hold_rows(region, qp, -ROW_TOLERANCE, tolerance)
        for i in range(weights.size):
            if low[i] == high[i]:
                for side in (-1.0, 1.0):
                    if descent_rate(region, multipliers, i, trial[i], pull[i], side) > tolerance:
                        stop = next_stop(region, i, trial[i], side)
                        low[i], high[i] = min(stop, trial[i]), max(stop, trial[i])
                        changes += 1
            elif not low[i] <= trial[i] <= high[i]:
                trial[i] = low[i] = high[i] = min(max(trial[i], low[i]), high[i])
                changes += 1
        if changes == 0:
            if not worst_breach(region, trial) <= ROW_TOLERANCE:
                return False
            copy(weights, trial)
            return True
        for i in range(weights.size):
            cut = trial[i] - weights[i] - step[i]
            if low[i] == high[i] and cut != 0.0:
                step[i] += cut
                add_scaled(pull, cut, qp.hessian[i])
    return False


@kernel
def _hold_rows(region: Region, qp: Programme, room: float, tolerance: float) -> int:
    """Hold the rows with less than `room` left, and free those that pull back. Count both."""
    changes = 0
    for row in range(FIRST_GROUP, region.caps.size):
        before, value = qp.row_sides[row], row_value(region, row, qp.blocks[TRIAL])
        if before != 0.0:
            if before * qp.multipliers[row] < -tolerance and region.floors[row] < region.caps[row]:
                qp.row_sides[row] = 0.0
        elif region.caps[row] - value < room:
            qp.row_sides[row] = 1.0
        elif value - region.floors[row] < room:
            qp.row_sides[row] = -1.0
        changes += qp.row_sides[row] != before
    return changes


@allocating
def _move_free_weights(region: Region, qp: Programme, ridge: float) -> bool:
    """Take the Newton step that also restores the budget. Return whether there is only one."""
    low, high, trial, pull = qp.blocks[LOW], qp.blocks[HIGH], qp.blocks[TRIAL], qp.blocks[PULL]
    free, move, count, lack, is_factored = qp.free, qp.move, 0, 0.0, True
    for i in range(trial.size):
        lack -= qp.step[i]
        is_factored &= (low[i] < high[i]) == (qp.factored[i] == 1.0)
        if low[i] < high[i]:
            free[count] = i
            count += 1
    if count == 0:
        return False
    # The last free weight is whatever the others leave of the budget.
    size, last = count - 1, free[count - 1]
    of_last, reduced = qp.hessian[last], qp.reduced.reshape(-1)[: size * size].reshape(size, size)
    last_cost = penalty_of(region, last) * (1.0 if low[last] >= region.holdings[last] else -1.0)
    for a in range(size):
        i = free[a]
        row, shared = qp.hessian[i], of_last[last] - of_last[i]
        if not is_factored:
            for b in range(a, size):
                reduced[a, b] = row[free[b]] - of_last[free[b]] + shared
            reduced[a, a] += ridge
        cost = penalty_of(region, i) * (1.0 if low[i] >= region.holdings[i] else -1.0)
        move[a] = pull[last] + last_cost - pull[i] - cost + lack * shared
    fill(qp.factored, 0.0)
    if is_factored:
        _solve_forward(reduced, move)
        _solve_backward(reduced, move)
    elif size and not solve_definite(reduced, move[:size]):
        return False
    if not _keep_to_rows(region, qp, reduced, lack):
        return False
    move[size] = lack
    for a in range(size):
        move[size] -= move[a]
        if not reduced[a, a] ** 2 > _SINGULAR * qp.hessian[free[a], free[a]] + 100.0 * ridge:
            return False
    for a in range(count):
        i = free[a]
        qp.factored[i] = 1.0
        qp.step[i] += move[a]
        trial[i] = qp.weights[i] + qp.step[i]
        add_scaled(pull, move[a], qp.hessian[i])
    qp.multipliers[BUDGET] = -pull[last] - last_cost
    for row in range(FIRST_GROUP, region.caps.size):
        qp.multipliers[BUDGET] -= qp.multipliers[row] * region.groups[row - FIRST_GROUP, last]
    return True


@allocating
def _keep_to_rows(region: Region, qp: Programme, factor: Floats, lack: float) -> bool:
    """Correct the step so that each held row ends at its limit, and set their multipliers.

    The reduced Hessian is FᵀF for the upper triangle F of `factor`. Return whether the rows are
    independent.
    """
    size, free, move, held = len(factor), qp.free, qp.move, 0
    excess, slopes, rows = np.empty(region.caps.size), qp.rows, qp.pivots
    for row in range(FIRST_GROUP, region.caps.size):
        qp.multipliers[row] = 0.0
        if qp.row_sides[row] == 0.0:
            continue
        group, slope = region.groups[row - FIRST_GROUP], slopes[held]
        for a in range(size):
            slope[a] = group[free[a]] - group[free[size]]
        limit = region.caps[row] if qp.row_sides[row] > 0.0 else region.floors[row]
        reached = row_value(region, row, qp.blocks[TRIAL]) + lack * group[free[size]]
        excess[held], rows[held] = reached + dot(slope[:size], move) - limit, row
        _solve_forward(factor, slope)
        held += 1
    if held == 0:
        return True
    products, correction = np.empty((held, held)), np.empty(size)
    for j in range(held):
        for k in range(held):
            products[j, k] = dot(slopes[j][:size], slopes[k])
    if not solve_definite(products, excess[:held]):
        return False
    fill(correction, 0.0)
    for k in range(held):
        if not products[k, k] ** 2 > _SINGULAR * dot(slopes[k][:size], slopes[k]):
            return False
        qp.multipliers[rows[k]] = excess[k]
        add_scaled(correction, excess[k], slopes[k])
    _solve_backward(factor, correction)
    add_scaled(move[:size], -1.0, correction)
    return True


@kernel
def _solve_forward(factor: Floats, vector: Floats) -> None:
    """Overwrite the start of `vector` with F⁻ᵀ·vector, for the upper triangle F of `factor`."""
    for a in range(len(factor)):
        vector[a] /= factor[a, a]
        add_scaled(vector[a + 1 : len(factor)], -vector[a], factor[a][a + 1 :])


@kernel
def _solve_backward(factor: Floats, vector: Floats) -> None:
    """The same with F⁻¹·vector."""
    for a in range(len(factor) - 1, -1, -1):
        vector[a] = (vector[a] - dot(factor[a][a + 1 :], vector[a + 1 :])) / factor[a, a]
