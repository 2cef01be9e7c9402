"""The dual of the worst-case loss, with its gradient and Hessian.

    Φ(u, β, α) = max over 𝓔 ≥ 0 of  E[𝓔·L(u)] + β·(1 − E[𝓔]) + α·(η − E[G(𝓔)])

is −L^inner in the proof of Theorem 3.1, the Lagrangian of (9). It is jointly convex, and its
stationarity conditions are the theorem's system. Vectors and matrices list the assets, β, then α.
"""

import math
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.blas import add_weighted_gram
from robust_tracker.core.jit.compiled import allocating, kernel
from robust_tracker.core.jit.linalg import add_dots, fill
from robust_tracker.core.losses import evaluate_loss
from robust_tracker.core.solver.density import barrier_density, exact_density

# Scenarios are handled in blocks that stay in the cache, so memory does not grow with them.
BLOCK = 512
# From this many assets on, BLAS and block pivoting are faster than plain loops.
MANY_ASSETS = 40

# The rows of `Objective.scratch`.
SHORTFALL, LOSS, SLOPE, CURVATURE, EXCESS, SCORE, RESPONSE, FACTOR, PRODUCT = range(9)


class Settings(NamedTuple):
    loss: int
    eps: float
    lam: float
    eta: float


class Smoothing(NamedTuple):
    """An extra reward Σ pₜ (barrierₜ · log 𝓔ₜ − shift · 𝓔ₜ).

    Kernels take None for no smoothing, and are then compiled without it.
    """

    barriers: Floats
    shift: float


class Objective(NamedTuple):
    """One problem's scenarios, and Φ's derivatives at the point last evaluated."""

    gaps: Floats  # (assets, scenarios): index return minus asset return
    probabilities: Floats
    shortfall: Floats  # weights @ gaps
    direction: Floats  # the change in the shortfall along the Newton step
    density: Floats
    gradient: Floats
    hessian: Floats  # lower triangle
    scratch: Floats


class LossSummary(NamedTuple):
    mean: float
    deviation: float
    skew: float  # NaN if there is no deviation
    largest: float
    probability: float  # of the largest


@allocating
def new_objective(gaps: Floats, probabilities: Floats) -> Objective:
    assets, scenarios = gaps.shape
    return Objective(
        gaps,
        probabilities,
        np.empty(scenarios),
        np.empty(scenarios),
        np.empty(scenarios),
        np.empty(assets + 2),
        np.empty((assets + 2, assets + 2)),
        np.empty((9, min(scenarios, BLOCK))),
    )


@kernel
def load_losses(objective: Objective, settings: Settings, start: int, length: float) -> int:
    """Put one block's losses, `length` along the step, into the scratch rows; return its size."""
    scratch = objective.scratch
    shortfall, direction = objective.shortfall[start:], objective.direction[start:]
    count = min(shortfall.size, BLOCK)
    moved = scratch[SHORTFALL][:count]
    for t in range(count):
        moved[t] = shortfall[t] + length * direction[t] if length > 0.0 else shortfall[t]
    evaluate_loss(
        settings.loss, settings.eps, moved, scratch[LOSS], scratch[SLOPE], scratch[CURVATURE]
    )
    return count


@kernel
def load_density(
    objective: Objective,
    settings: Settings,
    smoothing: Smoothing | None,
    start: int,
    count: int,
    beta: float,
    alpha: float,
) -> None:
    """Put the adversary's reply to the loaded losses into the scratch rows and `density`."""
    scratch = objective.scratch
    loss, excess = scratch[LOSS][:count], scratch[EXCESS][:count]
    score, response = scratch[SCORE][:count], scratch[RESPONSE][:count]
    density = objective.density[start : start + count]
    if settings.eta == 0.0:
        fill(density, 1.0)
        fill(excess, 0.0)
        fill(score, 0.0)
        fill(response, 0.0)
    elif smoothing is None:
        exact_density(loss, settings.lam, alpha, beta, excess, score, response)
        for t in range(count):
            density[t] = 1.0 + excess[t]
    else:
        barriers, level = smoothing.barriers[start:], beta + smoothing.shift
        barrier_density(
            loss, settings.lam, alpha, level, barriers, density, excess, score, response
        )


@kernel
def _add_hessian(objective: Objective, start: int, count: int) -> None:
    gaps, hessian, scratch = objective.gaps, objective.hessian, objective.scratch
    assets = gaps.shape[0]
    probability, density = objective.probabilities[start:], objective.density[start:]
    slope, curvature, score = scratch[SLOPE], scratch[CURVATURE], scratch[SCORE]
    response, factor, product = scratch[RESPONSE], scratch[FACTOR][:count], scratch[PRODUCT][:count]
    beta_beta = alpha_beta = alpha_alpha = 0.0
    for t in range(count):
        weight = probability[t] * response[t]
        beta_beta += weight
        alpha_beta += weight * score[t]
        alpha_alpha += weight * score[t] * score[t]
        factor[t] = -weight * slope[t]
        product[t] = -weight * slope[t] * score[t]
    hessian[assets, assets] += beta_beta
    hessian[assets + 1, assets] += alpha_beta
    hessian[assets + 1, assets + 1] += alpha_alpha
    add_dots(hessian[assets][:assets], factor, gaps, start)
    add_dots(hessian[assets + 1][:assets], product, gaps, start)
    for t in range(count):
        factor[t] = probability[t] * density[t] * curvature[t] - factor[t] * slope[t]
    if assets >= MANY_ASSETS:
        add_weighted_gram(hessian, gaps, start, factor)
        return
    for i in range(assets):
        gap = gaps[i][start:]
        for t in range(count):
            product[t] = factor[t] * gap[t]
        # Whole groups of four are faster, though they spill over the diagonal.
        add_dots(hessian[i][: min((i + 4) // 4 * 4, assets)], product, gaps, start)


@kernel
def evaluate(
    objective: Objective,
    settings: Settings,
    smoothing: Smoothing | None,
    length: float,
    beta: float,
    alpha: float,
    with_hessian: bool,
) -> tuple[float, float]:
    """Evaluate Φ at `length` along the step. Return it and E[𝓔·|ℓ′|], the gradient's scale."""
    gradient, scratch = objective.gradient, objective.scratch
    assets, scenarios = objective.gaps.shape
    fill(gradient, 0.0)
    if with_hessian:
        for i in range(assets + 2):
            fill(objective.hessian[i], 0.0)
    value = surplus = divergence = steepness = 0.0
    per_power = 1.0 / (1.0 + settings.lam)
    for start in range(0, scenarios, BLOCK):
        count = load_losses(objective, settings, start, length)
        load_density(objective, settings, smoothing, start, count, beta, alpha)
        probability, density = objective.probabilities[start:], objective.density[start:]
        loss, slope, excess, score = scratch[LOSS], scratch[SLOPE], scratch[EXCESS], scratch[SCORE]
        factor = scratch[FACTOR][:count]
        for t in range(count):
            mass = probability[t] * density[t]
            value += mass * loss[t]
            surplus += probability[t] * excess[t]
            divergence += probability[t] * (density[t] * score[t] * per_power - excess[t])
            factor[t] = mass * slope[t]
            steepness += abs(factor[t])
        if smoothing is not None and settings.eta > 0.0:
            for t in range(count):
                reward = smoothing.barriers[start + t] * math.log(density[t])
                value += probability[t] * (reward - smoothing.shift * density[t])
        add_dots(gradient[:assets], factor, objective.gaps, start)  # ∂Φ/∂u = E[𝓔·ℓ′·(b − r)], (19)
        if with_hessian:
            _add_hessian(objective, start, count)
    if settings.eta > 0.0:
        gradient[assets] = -surplus  # ∂Φ/∂β = 1 − E[𝓔]
        gradient[assets + 1] = settings.eta - divergence  # ∂Φ/∂α = η − E[G(𝓔)], the ball (7)
        value += alpha * (settings.eta - divergence) - beta * surplus
    return value, steepness


@kernel
def loss_summary(objective: Objective, settings: Settings) -> LossSummary:
    mean = square = cube = largest = of_largest = 0.0
    centre = math.nan
    for start in range(0, objective.shortfall.size, BLOCK):
        count = load_losses(objective, settings, start, 0.0)
        loss, probability = objective.scratch[LOSS], objective.probabilities[start:]
        if start == 0:
            centre = loss[0]  # Keeps the variance's digits when the losses are nearly equal.
        for t in range(count):
            mean += probability[t] * (loss[t] - centre)
            square += probability[t] * (loss[t] - centre) ** 2
            cube += probability[t] * (loss[t] - centre) ** 3
        for t in range(count):
            if loss[t] > largest:
                largest, of_largest = loss[t], probability[t]
    deviation = math.sqrt(max(square - mean * mean, 0.0))
    skew = (cube - 3.0 * mean * square + 2.0 * mean**3) / deviation**3
    return LossSummary(centre + mean, deviation, skew, largest, of_largest)


@kernel
def typical_gap(objective: Objective) -> float:
    """The root mean square of the gaps under the nominal distribution."""
    total = 0.0
    for i in range(objective.gaps.shape[0]):
        gap = objective.gaps[i]
        for t in range(gap.size):
            total += objective.probabilities[t] * gap[t] * gap[t]
    return math.sqrt(total / objective.gaps.shape[0])
