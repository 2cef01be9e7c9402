"""Forecast the second moments of active returns: keep what stands out from sampling noise."""

import functools
import math
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.blas import gram, product
from robust_tracker.core.jit.compiled import allocating, entry_point, kernel
from robust_tracker.core.jit.linalg import add_scaled, combine, dot, fill
from robust_tracker.core.jit.statistics import mean, mean_size, median, ranked
from robust_tracker.nominal.empirical import decay_weights
from robust_tracker.nominal.factor.matrix_function import sine_and_cosine

# docs/method.md says how these were chosen.
_EDGE = 3.0  # a component keeps half its variance at this multiple of a pure-noise eigenvalue
_MARKET_KEPT = 0.9  # of the differences between betas
_POOLING = 0.2  # of each log volatility, towards the mean
_LEAST_VOLATILITY = 0.4  # relative to the median: a stale price is no evidence of low risk
# Limits on a return, in an asset's own and in the median asset's mean absolute returns.
_OWN_CLIP, _COMMON_CLIP = 7.5, 30.0


class Moves(NamedTuple):
    """A window's returns, split into the market's move and each asset's own."""

    standard: Floats  # (assets, periods): the own moves, with a mean square of one
    residual: Floats  # the part of the index's return that its modelled weights do not explain
    market: Floats  # with a length of one
    betas: Floats
    volatility: Floats  # of the own moves, as it is expected to be


class MomentForecast(NamedTuple):
    """An asset's gap is its `common` gap in a period, plus independent noise.

    That noise is the index's share of every asset's, plus the `unexplained`, minus its own.
    """

    common: Floats  # (assets, periods)
    noise: Floats  # a variance for each asset
    unexplained: float  # a variance


def moves_of(returns: Floats, weights: Floats, residual: Floats) -> Moves:
    """Split `returns` around the portfolio `weights`. Outliers and turbulent periods are damped."""
    periods, assets = returns.shape
    standard = np.array(returns.T, order="C")
    moves = Moves(standard, np.array(residual), np.empty(periods), *np.empty((2, assets)))
    _standardise(np.ascontiguousarray(weights), _recency(periods), *moves)
    return moves


def assemble(moves: Moves, weights: Floats, shared: Floats, explained: Floats) -> MomentForecast:
    """Keep the `shared` part of the own moves, and the `explained` part of the residual.

    Both arrays are overwritten. The rest of each becomes noise.
    """
    return MomentForecast(
        shared, *_assemble(shared, explained, np.ascontiguousarray(weights), *moves[1:])
    )


@functools.lru_cache(maxsize=4)
def _recency(periods: int) -> Floats:
    return decay_weights(periods, half_life=periods / 2)


@kernel
def _tame(returns: Floats, market: Floats, damping: Floats, sizes: Floats, room: Floats) -> None:
    """Remove the market, and means, which do not persist. Damp outliers and turbulent periods."""
    assets, periods = returns.shape
    for i in range(assets):
        add_scaled(returns[i], -1.0, market)
        sizes[i] = mean_size(returns[i])
    limit = _COMMON_CLIP * ranked(sizes, assets // 2, room)
    fill(damping, 0.01)
    for i in range(assets):
        row = returns[i]
        for t in range(periods):
            row[t] = min(max(row[t], -limit), limit)
        average = mean(row)
        for t in range(periods):
            row[t] -= average
        sizes[i] = mean_size(row) + 1e-150
        share = 1.0 / (sizes[i] * assets)
        for t in range(periods):
            damping[t] += abs(row[t]) * share
    usual = mean(damping)
    for t in range(periods):
        damping[t] = math.sqrt(usual / damping[t])
    for i in range(assets):
        row, limit = returns[i], _OWN_CLIP * sizes[i]
        for t in range(periods):
            row[t] = min(max(row[t] * damping[t], -limit), limit)


@entry_point
def _standardise(
    weights: Floats,
    recency: Floats,
    returns: Floats,
    residual: Floats,
    market: Floats,
    betas: Floats,
    volatility: Floats,
) -> None:
    """Make `Moves` of the last five arrays, of which `returns` and `residual` are given."""
    damping = np.empty(market.size)
    combine(market, weights, returns)
    _tame(returns, market, damping, volatility, betas)
    for t in range(market.size):
        market[t] *= damping[t]
        residual[t] *= damping[t]
    split_off_market(recency, returns, market, betas, volatility)
    for i in range(volatility.size):
        volatility[i] = math.log(volatility[i])
    pooled = _POOLING * mean(volatility)
    for i in range(volatility.size):
        volatility[i] = math.exp((1.0 - _POOLING) * volatility[i] + pooled)


@allocating
def split_off_market(
    recency: Floats, returns: Floats, market: Floats, betas: Floats, volatility: Floats
) -> None:
    """Bring `returns` and `market` to their form in `Moves`, and fill the last two arrays."""
    assets, periods = returns.shape
    peaks, spreads = np.empty(periods), np.empty(assets)
    length = math.sqrt(dot(market, market)) or 1.0
    for t in range(periods):
        market[t], peaks[t] = market[t] / length, 0.0
    for i in range(assets):
        row = returns[i]
        betas[i], recent = dot(row, market), 0.0
        add_scaled(row, -betas[i], market)
        for t in range(periods):
            peaks[t] = max(peaks[t], abs(row[t]))
        for t in range(periods):
            recent += row[t] * row[t] * recency[t]
        spreads[i], volatility[i] = math.sqrt(dot(row, row) / periods), math.sqrt(recent)
    floor = 1e-9 * ranked(peaks, periods - 1, peaks) + 1e-150
    for i in range(assets):
        row, scale = returns[i], 1.0 / max(spreads[i], floor)
        for t in range(periods):
            row[t] *= scale
    least = _LEAST_VOLATILITY * median(volatility, spreads) + floor
    for i in range(assets):
        volatility[i] = max(volatility[i], least)


@entry_point
def shrink_components(standard: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Scale each principal component of strength s by s / √(s² + edge²), in both arguments.

    That is a function of the smaller of the two Gram matrices, and needs no eigenvectors.
    """
    assets, periods = standard.shape
    is_wide, edge, explained = assets > periods, _EDGE * (periods + assets), np.empty(periods)
    kept, complement = sine_and_cosine(gram(standard, is_wide), edge)
    if is_wide:
        combine(explained, residual, kept)
        return product(standard, kept), explained
    exposures, slopes = np.empty(assets), np.empty(assets)
    for i in range(assets):
        exposures[i] = dot(standard[i], residual) / edge
    combine(slopes, exposures, complement)
    combine(explained, slopes, standard)
    return product(kept, standard), explained


@entry_point
def _assemble(
    shared: Floats,
    explained: Floats,
    weights: Floats,
    residual: Floats,
    market: Floats,
    betas: Floats,
    volatility: Floats,
) -> tuple[Floats, float]:
    """Turn `shared` into common gaps. Return the noise and the unexplained variance."""
    add_scaled(explained, _MARKET_KEPT * dot(market, residual), market)
    assets, periods = shared.shape
    noise, index = np.empty(assets), np.empty(periods)
    fill(index, 0.0)
    for i in range(assets):
        row, scale, beta = shared[i], volatility[i], _MARKET_KEPT * betas[i]
        noise[i] = max(1.0 - dot(row, row) / periods, 1e-6) * scale * scale
        for t in range(periods):
            row[t] = row[t] * scale + beta * market[t]
        add_scaled(index, weights[i], row)
    add_scaled(index, 1.0, explained)
    for i in range(assets):
        row = shared[i]
        for t in range(periods):
            row[t] = index[t] - row[t]
    return noise, max((dot(residual, residual) - dot(explained, explained)) / periods, 0.0)
