"""The solve for kinked problems: saturation, densities at zero for λ > 1, or a narrow ε."""

import math

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import entry_point, kernel
from robust_tracker.core.jit.linalg import add_dots, add_scaled, combine, copy, fill
from robust_tracker.core.losses import QUADRATIC
from robust_tracker.core.region import Region
from robust_tracker.core.solver.density import log_density, score_of
from robust_tracker.core.solver.direct import (
    EXACT,
    NOT_CONVERGED,
    OPTIMAL,
    SATURATED,
    Outcome,
    conclude,
    guess_multipliers,
    new_problem,
    outcome,
)
from robust_tracker.core.solver.newton import (
    ALPHA,
    ALPHA_STEP,
    BETA,
    BETA_STEP,
    RESIDUAL,
    VALUE,
    Problem,
    newton,
    residual,
)
from robust_tracker.core.solver.objective import (
    BLOCK,
    EXCESS,
    FACTOR,
    LOSS,
    MANY_ASSETS,
    RESPONSE,
    SCORE,
    SLOPE,
    Settings,
    Smoothing,
    load_density,
    load_losses,
    loss_summary,
)

_LAST_LEVEL = 3e-10
_RETREATS = 3
_PROXIMAL_ROUNDS = 30


@kernel
def _take_last_step(problem: Problem, settings: Settings, smoothing: Smoothing) -> bool:
    """Take the pending Newton step with the density linearised. Return whether it saturates.

    Near a kink the density magnifies the losses' rounding; its linearisation does not.
    """
    objective, duals, scratch = problem.objective, problem.duals, problem.objective.scratch
    gradient, lam, assets = objective.gradient, settings.lam, problem.weights.size
    beta, alpha = duals[BETA] + duals[BETA_STEP], max(duals[ALPHA] + duals[ALPHA_STEP], 0.0)
    fill(gradient, 0.0)
    gradient[assets + 1] = settings.eta
    value = largest = steepness = mismatch = 0.0
    for start in range(0, objective.shortfall.size, BLOCK):
        count = load_losses(objective, settings, start, 0.0)
        load_density(objective, settings, smoothing, start, count, duals[BETA], duals[ALPHA])
        density, probability = objective.density[start:], objective.probabilities[start:]
        for t in range(count):
            rise = scratch[SLOPE, t] * objective.direction[start + t]
            rise -= duals[BETA_STEP] + scratch[SCORE, t] * duals[ALPHA_STEP]
            density[t] = max(density[t] + scratch[RESPONSE, t] * rise, 0.0)
            scratch[EXCESS, t] += scratch[RESPONSE, t] * rise
        load_losses(objective, settings, start, 1.0)
        for t in range(count):
            loss, excess = scratch[LOSS, t], scratch[EXCESS, t]
            formula = math.exp(log_density((loss - beta) / alpha, lam)) if alpha > 0.0 else 0.0
            if formula < 1e-12 and probability[t] * density[t] < 1e-15:
                density[t] = formula
            score = 0.0
            if density[t] > 0.0:
                log_ratio = math.log1p(excess) if excess > -0.5 else math.log(density[t])
                score = score_of(log_ratio, lam)
                # The density's equation, in whichever of its two forms is well conditioned.
                off = abs(loss - beta - alpha * score) / duals[VALUE]
                mismatch = max(mismatch, min(abs(density[t] - formula), off))
            else:
                mismatch = max(mismatch, formula)
            mass = probability[t] * density[t]
            gradient[assets] -= probability[t] * excess
            gradient[assets + 1] -= mass * score / (1.0 + lam) - probability[t] * excess
            scratch[FACTOR, t] = mass * scratch[SLOPE, t]
            steepness += abs(scratch[FACTOR, t])
            value += mass * loss
            largest = max(largest, loss)
        add_dots(gradient[:assets], scratch[FACTOR][:count], objective.gaps, start)
    copy(problem.weights, problem.qp.weights)
    add_scaled(objective.shortfall, 1.0, objective.direction)
    saturated = largest - value <= 1e-11 * largest
    if saturated:
        beta, alpha, value, mismatch = largest, 0.0, largest, abs(1.0 - value / largest)
    duals[BETA], duals[ALPHA], duals[VALUE] = beta, alpha, value
    duals[RESIDUAL] = max(mismatch, residual(problem, settings.eta, alpha, steepness))
    return saturated


@kernel
def _widened(problem: Problem, settings: Settings, level: float) -> Settings:
    width = 0.0 if settings.loss == QUADRATIC else 0.1 * problem.gap_scale * level
    return Settings(settings.loss, max(settings.eps, width), settings.lam, settings.eta)


@entry_point
def solve_by_continuation(
    gaps: Floats, probabilities: Floats, region: Region, settings: Settings, feasible: Floats
) -> Outcome:
    """Approach a kinked problem through smooth ones, from `feasible` weights.

    A barrier on the density shrinks tenfold at a time, and a wide ε with it. Proximal rounds
    then remove the barrier's bias without making the problem any stiffer.
    """
    problem = new_problem(gaps, probabilities, region, settings, feasible)
    objective, duals, scenarios = problem.objective, problem.duals, probabilities.size
    combine(objective.shortfall, problem.weights, gaps)
    robust, is_large = settings.eta > 0.0, gaps.shape[0] >= MANY_ASSETS
    barriers = np.empty(scenarios if robust else 0)
    smoothing = Smoothing(barriers, 0.0)
    guess_multipliers(problem, _widened(problem, settings, 1.0))
    level, shrink, width, retreats = 1.0, 0.1, math.nan, 0
    while level > _LAST_LEVEL:
        staged = _widened(problem, settings, level)
        eps = staged.eps
        mean, _, _, largest, _ = loss_summary(objective, staged)
        if largest <= problem.zero_loss:
            return outcome(problem, conclude(problem, settings, EXACT))
        barrier = max(level / scenarios, 1e-12) * (largest if robust else mean)
        if eps != width and duals[ALPHA] < barrier:  # Φ is finite only for β above all losses.
            duals[BETA] = largest + barrier * scenarios
        for t in range(barriers.size):
            barriers[t] = barrier / max(probabilities[t], 1e-9 / scenarios)
        # The last stage's Hessian predicts the next solution better than a new one.
        solved = newton(
            problem, is_large, staged, smoothing, 0.05 * barrier, 200, robust and eps == width
        )
        width = eps if solved else math.nan
        if solved or retreats == _RETREATS or level < 1e-6:
            level *= shrink
        else:  # The iterates are stuck at the barrier: go back, and shrink it more gently.
            level, shrink, retreats = 3.0 * level, 0.3, retreats + 1
    if not robust:
        solved = newton(problem, is_large, settings, smoothing, 0.0, 200, False)
        return outcome(problem, conclude(problem, settings, OPTIMAL if solved else NOT_CONVERGED))
    status, enough, scale = NOT_CONVERGED, 3e-19, duals[VALUE]
    for attempt in range(_PROXIMAL_ROUNDS):
        # A weaker pull converges in fewer rounds, but lets more rounding into the density.
        pull = max(1e-7 * 0.5**attempt, 1e-11) * scale
        for t in range(scenarios):
            barriers[t] = pull * max(objective.density[t], 1e-30)
        smoothing = Smoothing(barriers, pull)
        if not newton(problem, is_large, settings, smoothing, enough * scale, 50, False):
            status, enough = NOT_CONVERGED, 30.0 * enough  # Rounding hides steps this small.
            continue
        status = SATURATED if _take_last_step(problem, settings, smoothing) else OPTIMAL
        if duals[RESIDUAL] <= 1e-11:
            break
    return outcome(problem, conclude(problem, settings, status))
