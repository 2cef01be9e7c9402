"""Damped Newton steps on Φ(u, β, α), each one exact on the region: the outer problem (13)."""

import math
from typing import NamedTuple

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import kernel
from robust_tracker.core.jit.linalg import add_scaled, combine, copy, dot, fill
from robust_tracker.core.losses import QUADRATIC
from robust_tracker.core.region import Region, added_cost, stationarity_error
from robust_tracker.core.solver.active_set import NO_ROW, Programme, minimise
from robust_tracker.core.solver.objective import (
    MANY_ASSETS,
    Objective,
    Settings,
    Smoothing,
    evaluate,
)
from robust_tracker.core.solver.pivoting import pivot_in_blocks

# The places in `Problem.duals`: the multipliers, their last full Newton step, Φ, the residual.
BETA, ALPHA, BETA_STEP, ALPHA_STEP, VALUE, RESIDUAL = range(6)

# Whether a problem has MANY_ASSETS. Given None for no, a kernel compiles without block pivoting.
Large = bool | None

_MOST_TRIALS = 46  # of a step's length, by when it is below 1e-18
TOLERANCE = 1e-10
# Rounding can keep the residual above TOLERANCE; one that has stalled below this is accepted.
STALL_TOLERANCE = 2e-9
# From this many assets on, a Hessian costs as much as several steps with the old one. It is then
# kept for as long as each step leaves at most this share of the residual.
_DEAR_HESSIAN, _FAST_ENOUGH = 150, 0.4


class Problem(NamedTuple):
    objective: Objective
    region: Region
    qp: Programme
    weights: Floats
    duals: Floats
    gap_scale: float  # the size of a typical gap
    zero_loss: float  # a loss that is zero, to rounding


@kernel
def residual(problem: Problem, eta: float, alpha: float, steepness: float) -> float:
    """The largest error in the theorem's equations (the KKT conditions), free of units."""
    gradient, assets = problem.objective.gradient, problem.weights.size
    error = stationarity_error(problem.region, problem.qp.multipliers, problem.weights, gradient)
    if error > 0.0:
        error /= steepness * problem.gap_scale + problem.region.penalty
    if eta > 0.0:
        slack = gradient[assets + 1] / eta
        error = max(error, max(abs(gradient[assets]), abs(slack) if alpha > 0.0 else -slack))
    return error


@kernel
def _find_step(
    problem: Problem,
    is_large: Large,
    robust: bool,
    alpha_step: float,
    gradient_scale: float,
    error: float,
    is_new: bool,
) -> bool:
    """Solve the quadratic model with β eliminated, and α too unless its step is given.

    Unless the model's Hessian `is_new`, that of the last step and its factors are used again.
    """
    qp, duals = problem.qp, problem.duals
    gradient, hessian = problem.objective.gradient, problem.objective.hessian
    assets = problem.weights.size
    with_beta, with_alpha = hessian[assets], hessian[assets + 1]
    per_beta = per_alpha = overlap = 0.0
    alpha_is_free = robust and math.isnan(alpha_step)
    if not robust or alpha_is_free:
        alpha_step = 0.0
    if robust:
        per_beta = 1.0 / with_beta[assets]
        overlap = with_alpha[assets] * per_beta
    if alpha_is_free:
        own = with_alpha[assets + 1]
        per_alpha = 1.0 / max(own - overlap * with_alpha[assets], 1e-14 * own)
    beta_pull = gradient[assets] + with_alpha[assets] * alpha_step
    alpha_pull = gradient[assets + 1] - overlap * gradient[assets]
    coupling = qp.move
    diagonal = 0.0
    for i in range(assets):
        coupling[i] = with_alpha[i] - overlap * with_beta[i]
        via_beta, via_alpha = with_beta[i] * per_beta, coupling[i] * per_alpha
        qp.gradient[i] = (
            gradient[i] + with_alpha[i] * alpha_step - via_beta * beta_pull - via_alpha * alpha_pull
        )
        for j in range(i + 1 if is_new else 0):
            entry = hessian[i, j] - via_beta * with_beta[j] - via_alpha * coupling[j]
            qp.hessian[i, j] = qp.hessian[j, i] = entry
        diagonal += hessian[i, i]
    # The ridge damps the step, not the solution: it only decides between equivalent assets.
    ridge = 1e-14 * diagonal / assets + 1e-8 * min(error, 1.0) * gradient_scale + 1e-300
    copy(qp.weights, problem.weights)
    if is_new:
        fill(qp.factored, 0.0)
    region, tolerance = problem.region, 1e-13 * gradient_scale
    is_solved = False
    if is_large is not None:
        is_solved = is_large and pivot_in_blocks(region, qp, ridge, tolerance)
    if not (is_solved or minimise(region, qp, NO_ROW, 0.0, ridge, tolerance)):
        return False
    beta_shift = dot(qp.step, with_beta)
    if alpha_is_free:
        alpha_step = -(alpha_pull + dot(qp.step, with_alpha) - overlap * beta_shift) * per_alpha
    duals[ALPHA_STEP] = alpha_step
    duals[BETA_STEP] = -(gradient[assets] + beta_shift + with_alpha[assets] * alpha_step) * per_beta
    return math.isfinite(duals[BETA_STEP] + dot(qp.step, qp.step))


@kernel
def newton(
    problem: Problem,
    is_large: Large,
    settings: Settings,
    smoothing: Smoothing | None,
    enough: float,
    iterations: int,
    keep_hessian: bool,
) -> bool:
    """Iterate until the residual is within tolerance. Return whether it is.

    Also stop, before the step that it would take, once a step promises less than `enough`.
    """
    objective, region, qp = problem.objective, problem.region, problem.qp
    weights, duals = problem.weights, problem.duals
    assets, robust = weights.size, settings.eta > 0.0
    exact = smoothing is None or not robust
    value, steepness = evaluate(
        objective, settings, smoothing, 0.0, duals[BETA], duals[ALPHA], not keep_hessian
    )
    error, can_bend = 1.0, robust or settings.loss != QUADRATIC
    small_step = 1e-3 if assets >= MANY_ASSETS else 1e-7  # A large Hessian is worth more steps.
    previous, is_new, is_dear = math.inf, True, assets >= _DEAR_HESSIAN
    for iteration in range(iterations):
        duals[VALUE] = value
        if not math.isfinite(value):
            return False
        if exact and value <= problem.zero_loss and region.penalty == 0.0:
            return True
        scale, alpha = steepness * problem.gap_scale + region.penalty, duals[ALPHA]
        # The exact density needs α > 0; the smoothed one is defined at α = 0 too.
        lowest_step = -0.8 * alpha if exact else -alpha
        alpha_step = math.nan
        for _ in range(2):
            if not _find_step(
                problem, is_large, robust, alpha_step, scale, error, is_new or not is_dear
            ):
                return False
            if not robust or duals[ALPHA_STEP] >= lowest_step:
                break
            alpha_step, is_new = lowest_step, True
        combine(objective.direction, qp.step, objective.gaps)
        cost = added_cost(region, weights, qp.step)
        slope = cost + dot(qp.step, objective.gradient)
        slope += objective.gradient[assets] * duals[BETA_STEP]
        slope += objective.gradient[assets + 1] * duals[ALPHA_STEP]
        if enough > 0.0 and -slope <= enough and not (keep_hessian and iteration == 0):
            return True

        # After a small step the old Hessian serves as well as a new one.
        renew = not exact or iteration % 5 == 4 or (can_bend and -slope > small_step * value)
        if is_dear and exact:
            is_slow = error > _FAST_ENOUGH * previous and not is_new
            renew = is_slow or (can_bend and -slope > 100.0 * small_step * value)
        is_new = renew or not math.isnan(alpha_step)
        length, noise = 1.0, 1e-14 * (abs(value) + region.penalty)
        for _ in range(_MOST_TRIALS):
            beta = duals[BETA] + length * duals[BETA_STEP]
            alpha = max(duals[ALPHA] + length * duals[ALPHA_STEP], 0.0) if robust else math.inf
            trial, steepness = evaluate(objective, settings, smoothing, length, beta, alpha, renew)
            if trial + length * cost <= value + 1e-4 * length * slope + noise and trial > -math.inf:
                break
            length *= 0.4
        else:
            return False
        value, duals[VALUE], duals[BETA], duals[ALPHA] = trial, trial, beta, alpha
        # Updating the shortfall, not recomputing it, keeps the digits of a near replica.
        add_scaled(objective.shortfall, length, objective.direction)
        if length == 1.0:
            copy(weights, qp.weights)
        else:
            add_scaled(weights, length, qp.step)

        previous, error = error, residual(problem, settings.eta, alpha, steepness)
        duals[RESIDUAL] = error
        if enough == 0.0 and (error <= TOLERANCE or 0.5 * previous < error <= STALL_TOLERANCE):
            return True
        if robust and exact and alpha < 1e-9 * value:
            return False
    return False
