"""The adversary's best density 𝓔 in each scenario, for given multipliers α and β.

The kernels write the *excess* 𝓔 − 1, which keeps its digits when the ball is tiny, the *score*
G′(𝓔), and the *response* d𝓔/dL. G generates the divergence (4):

    G(𝓔) = (𝓔^(1+λ) − (1 + λ)·𝓔)/λ + 1,    G′(𝓔) = (1 + λ)·(𝓔^λ − 1)/λ,  or log 𝓔 at λ = 0.
"""

import math

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import kernel
from robust_tracker.core.jit.linalg import fill

_LARGEST_WHOLE_POWER = 32
_LARGEST_LOG = 700.0


@kernel
def log_density(score: float, lam: float) -> float:
    """The log of 𝓔 = (G′)⁻¹(score), as in (11); −inf where the density is zero."""
    if lam == 0.0:
        return score
    lift = score * lam / (1.0 + lam)
    return math.log1p(lift) / lam if lift > -1.0 else -math.inf


@kernel
def score_of(log_ratio: float, lam: float) -> float:
    """G′(𝓔), from log 𝓔."""
    return log_ratio if lam == 0.0 else (1.0 + lam) * math.expm1(lam * log_ratio) / lam


@kernel
def exact_density(
    loss: Floats,
    lam: float,
    alpha: float,
    beta: float,
    excess: Floats,
    score: Floats,
    response: Floats,
) -> None:
    """𝓔* = (1 + λ/(1 + λ) · (ℓ − β)/α)₊^(1/λ): (12), and a positive part that it leaves out."""
    per_alpha = 1.0 / alpha
    kappa = lam / (1.0 + lam)
    lowest = -1.0 / kappa
    for t in range(loss.size):
        score[t] = max((loss[t] - beta) * per_alpha, lowest)  # (10): α·G′(𝓔) = ℓ − β
    power = 1.0 / lam
    if power <= _LARGEST_WHOLE_POWER and power == math.floor(power):
        # (1 + y)ⁿ − 1 = y · Σ (1 + y)ᵏ needs no logarithm, and vectorises.
        fill(excess, 1.0)
        for _ in range(int(power) - 1):
            for t in range(loss.size):
                excess[t] = excess[t] * (1.0 + kappa * score[t]) + 1.0
        for t in range(loss.size):
            excess[t] = max(excess[t] * kappa * score[t], -1.0) if score[t] > lowest else -1.0
    else:
        for t in range(loss.size):
            excess[t] = math.expm1(log_density(score[t], lam)) if score[t] > lowest else -1.0
    for t in range(loss.size):
        stiffness = max(1.0 + lam + lam * score[t], 1e-300)
        response[t] = (1.0 + excess[t]) * per_alpha / stiffness


@kernel
def barrier_log_density(margin: float, lam: float, alpha: float, barrier: float) -> float:
    """The log 𝓔 that solves α·G′(𝓔) − barrier/𝓔 = margin, by Newton's method in a bracket."""
    from_barrier = math.log(-barrier / margin) if margin < 0.0 else math.inf
    if alpha == 0.0:
        return from_barrier
    from_ball = log_density(margin / alpha, lam)
    if from_barrier <= 0.0:
        low, high = max(from_barrier, from_ball), 0.0
        guess = low
    else:
        low = max(from_ball, 0.0)
        high = min(from_barrier, log_density((margin + barrier) / alpha, lam))
        if low > _LARGEST_LOG:
            return math.inf
        guess = high = min(high, _LARGEST_LOG)
    for _ in range(100):
        push = barrier * math.exp(-guess)
        score = score_of(guess, lam)
        error = alpha * score - push - margin
        if error > 0.0:
            high = guess
        else:
            low = guess
        change = error / (alpha * (1.0 + lam + lam * score) + push)
        noise = 1e-15 * (abs(margin) + push)
        if abs(change) <= 1e-9 * min(abs(guess), 1.0) or abs(error) <= noise:
            return min(max(guess - change, low), high)
        guess -= change
        if not low < guess < high:
            guess = 0.5 * (low + high)
    return guess


@kernel
def barrier_density(
    loss: Floats,
    lam: float,
    alpha: float,
    beta: float,
    barriers: Floats,
    density: Floats,
    excess: Floats,
    score: Floats,
    response: Floats,
) -> None:
    """The best density when each scenario also earns barrier · log 𝓔.

    It is smooth where the exact one is not: at 𝓔 = 0, and at α = 0.
    """
    for t in range(loss.size):
        log_ratio = barrier_log_density(loss[t] - beta, lam, alpha, barriers[t])
        density[t] = math.exp(log_ratio)
        excess[t] = math.expm1(log_ratio)
        score[t] = score_of(log_ratio, lam)
        stiffness = alpha * (1.0 + lam) * math.exp(lam * log_ratio) + barriers[t] / density[t]
        response[t] = density[t] / stiffness
