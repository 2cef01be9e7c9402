"""The usual solve, plain Newton on the smooth Φ, for one window or for window after window.

Here is also what all solves start and end with.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import allocating, entry_point, kernel
from robust_tracker.core.jit.linalg import add_scaled, combine, copy, fill
from robust_tracker.core.losses import DOWNSIDE, QUADRATIC
from robust_tracker.core.region import Region, is_bounded, unnamed, worst_breach
from robust_tracker.core.solver.active_set import make_feasible, new_programme
from robust_tracker.core.solver.density import score_of
from robust_tracker.core.solver.newton import (
    ALPHA,
    BETA,
    RESIDUAL,
    VALUE,
    Large,
    Problem,
    newton,
)
from robust_tracker.core.solver.objective import (
    MANY_ASSETS,
    Settings,
    loss_summary,
    new_objective,
    typical_gap,
)
from robust_tracker.threads import one_blas_thread

OPTIMAL, SATURATED, EXACT, INFEASIBLE, NO_OPTIMUM, NOT_CONVERGED = range(6)
STATUSES = ("optimal", "saturated", "exact")

ACCEPTED_RESIDUAL = 1e-8
_NO_TABLE, _NO_BARS = np.empty((0, 0)), np.empty(0, np.int64)


class Outcome(NamedTuple):
    status: Any  # one of the numbers above, which numba must not take for a constant
    weights: Floats
    duals: Floats
    density: Floats
    multipliers: Floats  # of the region's rows


@allocating
def outcome(problem: Problem, status: int) -> Outcome:
    density, multipliers = problem.objective.density, problem.qp.multipliers
    return Outcome(np.int64(status), problem.weights, problem.duals, density, multipliers)


@allocating
def new_problem(
    gaps: Floats, probabilities: Floats, region: Region, settings: Settings, start: Floats
) -> Problem:
    objective = new_objective(gaps, probabilities)
    gap_scale = typical_gap(objective)
    if settings.loss == QUADRATIC:
        zero_loss = (1e-12 * gap_scale) ** 2
    else:
        zero_loss = 1e-14 * settings.eps ** (2.0 if settings.loss == DOWNSIDE else 1.0)
    assets = gaps.shape[0]
    qp = new_programme(assets, region.caps.size)
    weights = np.empty(assets)
    copy(weights, start)
    return Problem(objective, region, qp, weights, np.empty(6), gap_scale, zero_loss)


@kernel
def guess_multipliers(problem: Problem, settings: Settings) -> float:
    """Set α and β by their series in a small η, kept clear of overflow. Return the largest loss."""
    mean, deviation, skew, largest, probability = loss_summary(problem.objective, settings)
    problem.duals[BETA], problem.duals[ALPHA], problem.duals[VALUE] = mean, math.inf, mean
    if settings.eta > 0.0 and largest > 0.0:
        room = settings.eta / probability
        top_score = score_of(math.log1p(math.sqrt(2.0 * room) + room), settings.lam)
        tilt, bend = math.sqrt(2.0 * settings.eta / (1.0 + settings.lam)), 1.0 - settings.lam
        if abs(bend * tilt) * (1.0 + abs(skew)) < 1.0:
            tilt /= 1.0 + bend * skew * tilt / 3.0
            problem.duals[BETA] += 0.5 * bend * tilt * deviation
        spread = deviation / (tilt * (1.0 + settings.lam))
        problem.duals[ALPHA] = max(spread, (largest - mean) / top_score)
    return largest


@kernel
def conclude(problem: Problem, settings: Settings, status: int) -> int:
    """Recognise a loss of zero, and refuse any result whose residual is too large."""
    duals, region = problem.duals, problem.region
    if status == EXACT or (0.0 <= duals[VALUE] <= problem.zero_loss and region.penalty == 0.0):
        mean = loss_summary(problem.objective, settings).mean
        fill(problem.objective.density, 1.0)
        fill(problem.qp.multipliers, 0.0)
        duals[ALPHA], duals[BETA], duals[VALUE], duals[RESIDUAL] = 0.0, mean, mean, 0.0
        status = EXACT if settings.loss == QUADRATIC or is_bounded(region) else NO_OPTIMUM
    if status <= EXACT:
        duals[RESIDUAL] = max(duals[RESIDUAL], worst_breach(region, problem.weights))
        if not duals[RESIDUAL] <= ACCEPTED_RESIDUAL:
            status = NOT_CONVERGED
    return status


@allocating
def _solve_once(
    gaps: Floats,
    probabilities: Floats,
    region: Region,
    settings: Settings,
    is_large: Large,
    start: Floats,
    is_warm: bool,
) -> Outcome:
    problem = new_problem(gaps, probabilities, region, settings, start)
    if not make_feasible(region, problem.qp, problem.weights):
        return outcome(problem, INFEASIBLE)
    combine(problem.objective.shortfall, problem.weights, gaps)
    if not is_warm and settings.eta > 0.0:
        non_robust = Settings(settings.loss, settings.eps, settings.lam, 0.0)
        guess_multipliers(problem, non_robust)
        newton(
            problem, is_large, non_robust, None, 0.0, 2 if settings.loss == QUADRATIC else 20, False
        )
    status = EXACT
    if guess_multipliers(problem, settings) > problem.zero_loss or region.penalty > 0.0:
        status = (
            OPTIMAL if newton(problem, is_large, settings, None, 0.0, 60, False) else NOT_CONVERGED
        )
    return outcome(problem, conclude(problem, settings, status))


@allocating
def _roll(
    gaps: Floats,
    prices: Floats,
    bars: Ints,
    probabilities: Floats,
    region: Region,
    settings: Settings,
    is_large: Large,
    weights: Floats,
    duals: Floats,
    emphasis: Floats,
) -> int:
    assets, window = gaps.shape[0], probabilities.size
    recent = np.empty((assets, window))
    for k in range(1, bars.size):
        bar, growth = bars[k], 0.0
        for i in range(assets):
            region.holdings[i] = weights[k - 1, i] * prices[bar, i] / prices[bars[k - 1], i]
            growth += region.holdings[i]
            copy(recent[i], gaps[i][bar - window + 1 :])
        if growth <= 0.0:
            return k
        for i in range(assets):
            region.holdings[i] /= growth
        result = _solve_once(
            recent, probabilities, region, settings, is_large, weights[k - 1], True
        )
        if result.status != OPTIMAL:
            return k
        copy(weights[k], result.weights)
        copy(duals[k], result.duals)
        add_scaled(emphasis[bar - window + 1 : bar + 1], 1.0, result.density)
    return bars.size


@entry_point
def _solve_or_roll(
    gaps: Floats,
    probabilities: Floats,
    region: Region,
    settings: Settings,
    is_large: Large,
    start_or_emphasis: Floats,
    is_warm: bool,
    prices: Floats,
    bars: Ints,
    weights: Floats,
    duals: Floats,
) -> tuple[Any, int]:
    """Each entry point gets its own machine code for the whole solver, so the two share one."""
    if bars.size:
        return None, _roll(
            gaps,
            prices,
            bars,
            probabilities,
            region,
            settings,
            is_large,
            weights,
            duals,
            start_or_emphasis,
        )
    return _solve_once(
        gaps, probabilities, region, settings, is_large, start_or_emphasis, is_warm
    ), 0


def solve_directly(
    gaps: Floats,
    probabilities: Floats,
    region: Region,
    settings: Settings,
    start: Floats,
    is_warm: bool,
) -> Outcome:
    """Run Newton's method from `start`, which need not be feasible."""
    no_roll = _NO_TABLE, _NO_BARS, _NO_TABLE, _NO_TABLE
    # Least squares takes one Hessian, and with many assets ends nearer than any earlier solution.
    is_warm = is_warm and not (len(gaps) >= MANY_ASSETS and settings.loss == QUADRATIC)
    problem = gaps, probabilities, unnamed(region), settings, _is_large(gaps)
    with _thread_limit(gaps):
        return _solve_or_roll(*problem, start, is_warm, *no_roll)[0]


def roll(
    gaps: Floats,
    prices: Floats,
    bars: Ints,
    probabilities: Floats,
    region: Region,
    settings: Settings,
    weights: Floats,
    duals: Floats,
    emphasis: Floats,
) -> int:
    """Fill the rows of `weights` and `duals` after the first, which is given, one for each bar.

    `gaps` is (assets, all bars) and `prices` (all bars, assets). Each window's worst-case density
    is added to `emphasis`. Return the number of rows known: the loop stops at a window that plain
    Newton does not settle, and where the portfolio is ruined.
    """
    problem = gaps, probabilities, unnamed(region), settings, _is_large(gaps)
    with _thread_limit(gaps):
        return _solve_or_roll(*problem, emphasis, True, prices, bars, weights, duals)[1]


def _is_large(gaps: Floats) -> Large:
    return True if len(gaps) >= MANY_ASSETS else None


def _thread_limit(gaps: Floats) -> contextlib.AbstractContextManager[None]:
    """Only a large problem calls BLAS, and a small one is solved faster than a limit is set."""
    return one_blas_thread() if len(gaps) >= MANY_ASSETS else contextlib.nullcontext()
