"""Estimate today's weights of an index from its returns and its stocks'.

An index that holds fixed share counts satisfies Σᵢ wᵢ·Dᵢₜ·(rᵢₜ − bₜ) = 0 in every past period,
where Dᵢₜ is stock i's weight then, relative to its weight today.
"""

import functools
import math

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.blas import gram, solve_definite
from robust_tracker.core.jit.compiled import allocating, entry_point, kernel
from robust_tracker.core.jit.linalg import add_scaled, copy, dot, fill
from robust_tracker.core.jit.statistics import mean, mean_size, median
from robust_tracker.errors import SolverError

# docs/method.md says how these were chosen.
# The last estimate's share, on a log scale, in the centre of the prior.
_CARRIED = 0.9
# The equations' noise variance, relative to the variance that the prior gives them.
_NOISE_RANGE = (0.2, 1.0)
_TAIL = 4.0  # the degrees of freedom of that noise: index changes and bad prices are outliers
_SETTLED = 0.02
_MOST_ROUNDS = 8
_MOST_STEPS = 40
_BUDGET_NOISE = 1e-8  # the variance of a last equation, which says that the weights sum to one


def estimate_composition(
    gaps: Floats, drift: Floats, window: int, previous: Floats | None, elapsed: int
) -> Floats:
    """Return positive weights that sum to one.

    They maximise a Student t likelihood times a prior ∏ w·exp(−w/centre). There can be far more
    stocks than periods, so the prior matters: it favours stocks that have grown and that stay
    close to the index, and above all the `previous` estimate, made `elapsed` periods ago.

    Parameters
    ----------
    gaps, drift : (periods, assets) arrays
        r − b and D, oldest first. There may be more periods than `window`.
    previous : (assets,) array, optional
        As prices have moved it since; zero for a new stock.
    """
    by_asset, scales = np.ascontiguousarray, _ageing(len(gaps), window).copy()
    weights = np.zeros(gaps.shape[1]) if previous is None else np.array(previous)
    rounds = _MOST_ROUNDS if previous is None else min(elapsed, _MOST_ROUNDS)
    if not _estimate(by_asset(gaps.T), by_asset(drift.T), window, scales, rounds, weights):
        raise SolverError("The index's composition cannot be estimated. Check for extreme prices.")
    return weights


@entry_point
def _estimate(
    gaps: Floats, drift: Floats, window: int, scales: Floats, rounds: int, weights: Floats
) -> bool:
    """Improve `weights` by Newton steps, of which the first `rounds` move the prior's centre."""
    assets, periods = gaps.shape
    # Each asset's term in each equation, at its present weight. The last term is that weight.
    terms, plausible = np.empty((assets, periods + 1)), np.empty(assets)
    _write_equations(gaps, drift, window, scales, terms, plausible)
    centre, change = np.empty(assets), np.empty(assets)
    copy(centre, plausible)
    for i in range(assets):
        weights[i] = weights[i] if weights[i] > 0 else plausible[i]
    noise, misfit = np.empty(periods + 1), np.empty(periods + 1)
    for step in range(_MOST_STEPS):
        _linearise(terms, weights, plausible, step < rounds, centre, change, noise, misfit)
        if not _add_correction(terms, noise, misfit, change):
            return False
        if _move(weights, change) < _SETTLED and step + 1 >= rounds:
            break
    return True


@functools.lru_cache(maxsize=256)
def _ageing(periods: int, window: int) -> Floats:
    return 2.0 ** (0.75 * np.arange(periods)[::-1] / window)


@kernel
def _normalise(weights: Floats) -> None:
    per_total = 1.0 / (mean(weights) * weights.size)
    for i in range(weights.size):
        weights[i] = max(weights[i] * per_total, 1e-12)


@allocating
def _write_equations(
    gaps: Floats, drift: Floats, window: int, scales: Floats, terms: Floats, plausible: Floats
) -> None:
    """Fill `terms` for weights of one, and `plausible`. `scales` comes in as the ageing."""
    assets, periods = gaps.shape
    first, sizes, largest = max(periods - window, 0), np.empty(assets), 0.0
    for i in range(assets):
        sizes[i] = mean_size(gaps[i][first:])
        largest = max(largest, sizes[i])
    typical = median(sizes, plausible) or largest or 1.0
    turbulence = np.empty(periods)
    fill(turbulence, 0.0)
    for i in range(assets):
        gap, size = gaps[i], max(sizes[i], 0.01 * typical)
        plausible[i], share = 1.0 / (size * mean(drift[i][first:])), 1.0 / (size * assets)
        for t in range(periods):
            turbulence[t] += abs(gap[t]) * share
    _normalise(plausible)
    calmest = 0.1 * mean(turbulence) + 1e-12
    for t in range(periods):
        scales[t] = 1.0 / (typical * max(turbulence[t], calmest) * scales[t])
    for i in range(assets):
        for t in range(periods):
            terms[i, t] = drift[i, t] * gaps[i, t] * scales[t]
        terms[i, periods] = 1.0


@allocating
def _linearise(
    terms: Floats,
    weights: Floats,
    plausible: Floats,
    moves_centre: bool,
    centre: Floats,
    pull: Floats,
    noise: Floats,
    misfit: Floats,
) -> None:
    """Bring `terms` to these weights, and fill the last three arrays for a Newton step.

    `pull` is the relative change that the prior asks for, and `misfit` what the equations then
    still lack. `noise` is their variance.
    """
    assets, periods = weights.size, noise.size - 1
    _normalise(weights)
    if moves_centre:
        for i in range(assets):
            centre[i] = plausible[i] * math.exp(_CARRIED * math.log(weights[i] / plausible[i]))
        _normalise(centre)
    errors, signals = np.empty(periods + 1), np.empty(periods + 1)
    fill(errors, 0.0)
    fill(signals, 0.0)
    fill(misfit, 0.0)
    for i in range(assets):
        row, pull[i] = terms[i], 1.0 - weights[i] / centre[i]
        growth = weights[i] / row[periods]
        for t in range(row.size):
            term = row[t] = row[t] * growth
            errors[t] += term
            signals[t] += term * term
        add_scaled(misfit, -1.0 - pull[i], row)
    misfit[periods] += 1.0
    for t in range(periods):
        errors[t] *= errors[t]
    signal = max(median(signals[:periods], noise), 1e-12)
    variance = max(3.0 * median(errors[:periods], noise), _NOISE_RANGE[0] * signal)
    variance = min(variance, _NOISE_RANGE[1] * signal)
    for t in range(periods):
        noise[t] = (_TAIL * variance + errors[t]) / (_TAIL + 1.0)
    noise[periods] = _BUDGET_NOISE


@allocating
def _add_correction(terms: Floats, noise: Floats, misfit: Floats, pull: Floats) -> bool:
    """Add the equations' share, from the smaller of two equivalent systems. False if that fails."""
    assets, equations = terms.shape
    if assets > equations:
        system = gram(terms, True)
        for t in range(equations):
            system[t, t] += noise[t]
        is_solved = solve_definite(system, misfit)
        for i in range(assets):
            pull[i] += dot(terms[i], misfit)
    else:
        scaled, correction = np.empty((assets, equations)), np.empty(assets)
        for t in range(equations):
            noise[t] = 1.0 / math.sqrt(noise[t])
            misfit[t] *= noise[t]
        for i in range(assets):
            for t in range(equations):
                scaled[i, t] = terms[i, t] * noise[t]
            correction[i] = dot(scaled[i], misfit)
        system = gram(scaled, False)
        for i in range(assets):
            system[i, i] += 1.0
        is_solved = solve_definite(system, correction)
        add_scaled(pull, 1.0, correction)
    return is_solved and math.isfinite(dot(pull, pull))


@kernel
def _move(weights: Floats, change: Floats) -> float:
    """Apply a relative change, within limits. Return how much weight it asked to move."""
    moved = 0.0
    for i in range(weights.size):
        moved += abs(change[i]) * weights[i]
        # Falling by division keeps every weight positive.
        rise, fall = min(max(change[i], 0.0), 2.0), min(max(-change[i], 0.0), 4.0)
        weights[i] *= (1.0 + rise) / (1.0 + fall)
    _normalise(weights)
    return moved
