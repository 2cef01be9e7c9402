"""Minimise a convex quadratic in many weights by block pivoting.

An active-set method factors the Hessian again for each weight that reaches or leaves a bound. Here
all such weights change at once, which takes a few factorisations but can fail. Only the budget,
the bounds and the kinks are followed, so a result that breaks another row is a failure too.
"""

import numpy as np

from robust_tracker.core.jit.blas import solve_definite
from robust_tracker.core.jit.compiled import allocating, kernel
from robust_tracker.core.jit.linalg import add_scaled, copy, fill
from robust_tracker.core.region import (
    BUDGET,
    ROW_TOLERANCE,
    Region,
    descent_rate,
    next_stop,
    rests,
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
    for _ in range(_MOST_ROUNDS):
        if not _move_free_weights(region, qp, ridge):
            return False
        changes = 0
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


@allocating
def _move_free_weights(region: Region, qp: Programme, ridge: float) -> bool:
    """Take the Newton step that also restores the budget. Return whether there is only one."""
    low, high, trial, pull = qp.blocks[LOW], qp.blocks[HIGH], qp.blocks[TRIAL], qp.blocks[PULL]
    free, move, count, lack = qp.free, qp.move, 0, 0.0
    for i in range(trial.size):
        lack -= qp.step[i]
        if low[i] < high[i]:
            free[count] = i
            count += 1
    if count == 0:
        return False
    # The last free weight is whatever the others leave of the budget.
    size, last = count - 1, free[count - 1]
    of_last, reduced = qp.hessian[last], np.empty((size, size))
    last_cost = region.penalty if low[last] >= region.holdings[last] else -region.penalty
    for a in range(size):
        i = free[a]
        row, shared = qp.hessian[i], of_last[last] - of_last[i]
        for b in range(a, size):
            reduced[a, b] = row[free[b]] - of_last[free[b]] + shared
        reduced[a, a] += ridge
        cost = region.penalty if low[i] >= region.holdings[i] else -region.penalty
        move[a] = pull[last] + last_cost - pull[i] - cost + lack * shared
    if size and not solve_definite(reduced, move[:size]):
        return False
    move[size] = lack
    for a in range(size):
        move[size] -= move[a]
        if not reduced[a, a] ** 2 > _SINGULAR * qp.hessian[free[a], free[a]] + 100.0 * ridge:
            return False
    for a in range(count):
        i = free[a]
        qp.step[i] += move[a]
        trial[i] = qp.weights[i] + qp.step[i]
        add_scaled(pull, move[a], qp.hessian[i])
    qp.multipliers[BUDGET] = -pull[last] - last_cost
    return True
