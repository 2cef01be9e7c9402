"""Minimise a convex quadratic over a region by a primal active-set method.

Weights rest exactly on their bounds and kinks, and every iterate is feasible. The rows at their
limits are eliminated before the Hessian is factored, so an ill-conditioned Hessian cannot breach
them, and rows that depend on each other do no harm.
"""

import math
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import allocating, kernel
from robust_tracker.core.jit.linalg import add_scaled, copy, dot, fill, solve_symmetric
from robust_tracker.core.region import (
    BUDGET,
    ROW_TOLERANCE,
    TURNOVER,
    Region,
    descent_rate,
    next_stop,
    penalty_of,
    rests,
    row_slope,
    row_value,
)

NO_ROW = -1


class Programme(NamedTuple):
    """Minimise gradient · step + ½ stepᵀ hessian step; and the room to do so."""

    hessian: Floats
    gradient: Floats  # moves with the weights
    weights: Floats
    step: Floats  # kept apart from the weights, which would round a small one away
    multipliers: Floats  # one a row: positive at a cap, negative at a floor
    row_sides: Floats  # +1 held at the cap, −1 held at the floor, 0 slack
    sides: Floats  # ±1: the side of its weight on which an asset moves; 0: it rests
    free: Ints  # the moving assets, those eliminated by a row last
    pivots: Ints  # each row's place in `free`, or −1
    rows: Floats  # (rows, assets): slopes in the order of `free`, after elimination
    reduced: Floats
    move: Floats  # in the order of `free`
    blocks: Floats  # (4, assets): the room for block pivoting
    factored: Floats  # 1 for the assets whose reduced Hessian that pivoting left in `reduced`


@allocating
def new_programme(assets: int, rows: int) -> Programme:
    return Programme(
        np.empty((assets, assets)),
        np.empty(assets),
        np.empty(assets),
        np.empty(assets),
        np.empty(rows),
        np.empty(rows),
        np.empty(assets),
        np.empty(assets, np.int64),
        np.empty(rows, np.int64),
        np.empty((rows, assets)),
        np.empty((assets, assets)),
        np.empty(assets),
        np.empty((4, assets)),
        np.empty(assets),
    )


@kernel
def _eliminate_rows(region: Region, qp: Programme) -> tuple[int, int]:
    """Let each held row fix one moving asset. Return how many move, and how many freely."""
    free, rows = qp.free, qp.rows
    moving = 0
    for i in range(qp.weights.size):
        if qp.sides[i] != 0.0:
            free[moving] = i
            moving += 1
    for row in range(rows.shape[0]):
        if qp.row_sides[row] != 0.0:
            for a in range(moving):
                i = free[a]
                rows[row, a] = row_slope(region, row, i, qp.weights[i], qp.sides[i])
    size = moving
    for row in range(rows.shape[0]):
        qp.pivots[row] = -1
        if qp.row_sides[row] == 0.0 or size == 0:
            continue
        last = best = size - 1
        for a in range(last):
            if abs(rows[row, a]) > abs(rows[row, best]):
                best = a
        if abs(rows[row, best]) < 1e-9:
            continue
        free[best], free[last] = free[last], free[best]
        for other in range(rows.shape[0]):
            rows[other, best], rows[other, last] = rows[other, last], rows[other, best]
        for a in range(last):
            rows[row, a] /= rows[row, last]
        for other in range(row + 1, rows.shape[0]):
            if qp.row_sides[other] != 0.0:
                add_scaled(rows[other][:last], -rows[other, last], rows[row])
        qp.pivots[row] = size = last
    return moving, size


@kernel
def _reduce_gradient(region: Region, qp: Programme, moving: int, goal: int, push: float) -> None:
    """Put the objective's gradient, with the held rows substituted, into `move`."""
    for a in range(moving):
        i = qp.free[a]
        qp.move[a] = qp.gradient[i]
        rate = push + penalty_of(region, i)  # There is a penalty only if the goal is TURNOVER.
        if rate != 0.0:
            qp.move[a] += rate * row_slope(region, goal, i, qp.weights[i], qp.sides[i])
    for row in range(qp.pivots.size):
        last = qp.pivots[row]
        if last >= 0:
            add_scaled(qp.move[:last], -qp.move[last], qp.rows[row])


@kernel
def _newton_move(qp: Programme, moving: int, size: int, ridge: float) -> None:
    reduced = qp.reduced
    for a in range(moving):
        source = qp.hessian[qp.free[a]]
        for b in range(a + 1):
            reduced[a, b] = source[qp.free[b]]
    for row in range(qp.pivots.size):
        last = qp.pivots[row]
        if last >= 0:
            share, cross = qp.rows[row], reduced[last]
            add_scaled(cross[:last], -0.5 * cross[last], share)
            for a in range(last):
                target, own_share, own_cross = reduced[a], share[a], cross[a]
                for b in range(a + 1):
                    target[b] -= own_share * cross[b] + own_cross * share[b]
    solve_symmetric(reduced, qp.move[:size], ridge)


@kernel
def _advance(region: Region, qp: Programme, moving: int, broken: int, length: float) -> bool:
    """Go along `move` for at most `length`. Return whether a constraint ended the way."""
    weights, move = qp.weights, qp.move
    blocking_asset, blocking_row, limit_side = -1, -1, 0.0
    for a in range(moving):
        i = qp.free[a]
        if move[a] != 0.0:
            side = math.copysign(1.0, move[a])
            reach = 0.0
            if side == qp.sides[i] or not rests(region, i, weights[i]):
                reach = (next_stop(region, i, weights[i], side) - weights[i]) / move[a]
            if reach < length:
                length, blocking_asset = reach, i
    for row in range(qp.pivots.size):
        unlimited = region.caps[row] == math.inf and region.floors[row] == -math.inf
        if qp.row_sides[row] != 0.0 or unlimited or (broken != NO_ROW and row > broken):
            continue
        rate = scale = 0.0
        for a in range(moving):
            i = qp.free[a]
            rate += move[a] * row_slope(region, row, i, weights[i], qp.sides[i])
            scale += abs(move[a])
        if abs(rate) > 1e-14 * scale:
            side = math.copysign(1.0, rate) * (-1.0 if row == broken else 1.0)
            limit = region.caps[row] if side > 0.0 else region.floors[row]
            reach = max((limit - row_value(region, row, weights)) / rate, 0.0)
            if reach < length:
                length, blocking_asset, blocking_row, limit_side = reach, -1, row, side
    for a in range(moving):
        i, change = qp.free[a], length * move[a]
        if change != 0.0:
            side = math.copysign(1.0, change)
            stop = next_stop(region, i, weights[i], side)
            if i == blocking_asset or side * (weights[i] + change) >= side * stop:
                change = stop - weights[i]
                weights[i], qp.sides[i] = stop, 0.0
            else:
                weights[i] += change
            qp.step[i] += change
            if broken == NO_ROW:
                add_scaled(qp.gradient, change, qp.hessian[i])
    if blocking_asset >= 0:
        qp.sides[blocking_asset] = 0.0
    if blocking_row >= 0:
        qp.row_sides[blocking_row] = limit_side
    return blocking_asset >= 0 or blocking_row >= 0


@kernel
def _find_multipliers(qp: Programme) -> None:
    """Back-substitute for the multipliers; `move` holds the reduced gradient."""
    for row in range(qp.pivots.size - 1, -1, -1):
        qp.multipliers[row] = 0.0
        place = qp.pivots[row]
        if place >= 0:
            total = qp.move[place]
            for other in range(row + 1, qp.pivots.size):
                if qp.pivots[other] >= 0:
                    total += qp.multipliers[other] * qp.rows[other, place]
            qp.multipliers[row] = -total / qp.rows[row, place]


@kernel
def _release(
    region: Region, qp: Programme, goal: int, push: float, tolerance: float, take_first: bool
) -> bool:
    """Let go of the constraint that holds the objective up most. Return whether one does."""
    best, asset, row, best_side = tolerance, -1, -1, 0.0
    qp.multipliers[goal] += push
    for i in range(qp.weights.size):
        if qp.sides[i] == 0.0 and not (take_first and asset >= 0):
            for side in (-1.0, 1.0):
                rate = descent_rate(region, qp.multipliers, i, qp.weights[i], qp.gradient[i], side)
                if rate > best:
                    best, asset, best_side = rate, i, side
    for k in range(qp.pivots.size):
        held = qp.pivots[k] >= 0 and region.floors[k] < region.caps[k]
        if held and not (take_first and max(asset, row) >= 0):
            rate = -qp.row_sides[k] * qp.multipliers[k]
            if rate > best:
                best, asset, row = rate, -1, k
    if asset >= 0:
        qp.sides[asset] = best_side
    elif row >= 0:
        qp.row_sides[row] = 0.0
    return asset >= 0 or row >= 0


@kernel
def minimise(
    region: Region, qp: Programme, broken: int, push: float, ridge: float, tolerance: float
) -> bool:
    """Minimise from `qp.weights`, which is feasible. Return whether that succeeded.

    With a `broken` row, minimise push · row instead, subject to the rows before it, until the
    row is at its limit. If that fails, the multipliers mark the rows in conflict.
    """
    assets, rows = qp.weights.size, qp.pivots.size
    goal = TURNOVER if broken == NO_ROW else broken
    fill(qp.step, 0.0)
    fill(qp.factored, 0.0)
    for i in range(assets):
        qp.sides[i] = 0.0 if rests(region, i, qp.weights[i]) else 1.0
    for row in range(rows):
        is_equation = region.floors[row] == region.caps[row]
        qp.row_sides[row] = 1.0 if is_equation and (broken == NO_ROW or row < broken) else 0.0
    patience = 5 * (assets + rows) + 20
    for iteration in range(4 * patience):
        moving, size = _eliminate_rows(region, qp)
        _reduce_gradient(region, qp, moving, goal, push)
        move = qp.move
        if broken == NO_ROW:
            _newton_move(qp, moving, size, ridge)
        if broken == NO_ROW or dot(move[:size], move) > tolerance:
            for a in range(size):
                move[a] = -move[a]
            for row in range(rows - 1, -1, -1):
                last = qp.pivots[row]
                if last >= 0:
                    move[last] = -dot(qp.rows[row][:last], move)
            if _advance(region, qp, moving, broken, 1.0 if broken == NO_ROW else math.inf):
                if broken != NO_ROW and qp.row_sides[broken] != 0.0:
                    return True
                continue
            _reduce_gradient(region, qp, moving, goal, push)
        _find_multipliers(qp)
        # Taking the first candidate, as in Bland's rule, breaks a cycle of empty steps.
        if not _release(region, qp, goal, push, tolerance, iteration > patience):
            return broken == NO_ROW
    return False


@kernel
def make_feasible(region: Region, qp: Programme, weights: Floats) -> bool:
    """Move `weights` into the region, one row after another. Return whether that is possible.

    If it is not, they come as near to the first impossible row as the rows before it allow.
    """
    for i in range(weights.size):
        qp.weights[i] = min(max(weights[i], region.lower[i]), region.upper[i])
    fill(qp.gradient, 0.0)
    lower, upper, holdings, groups, floors, caps, _, costs, _ = region
    free_of_charge = Region(lower, upper, holdings, groups, floors, caps, 0.0, costs, None)
    for row in range(BUDGET, region.caps.size):
        value = row_value(region, row, qp.weights)
        push = 1.0 if value > region.caps[row] else -1.0
        limit = region.caps[row] if push > 0.0 else region.floors[row]
        if push * (value - limit) > 0.01 * ROW_TOLERANCE:
            minimise(free_of_charge, qp, row, push, 0.0, 1e-12)
            if push * (row_value(region, row, qp.weights) - limit) > 100.0 * ROW_TOLERANCE:
                copy(weights, qp.weights)
                return False
    copy(weights, qp.weights)
    return True
