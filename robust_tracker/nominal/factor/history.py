"""A panel's recent past as the factor nominal reads it, each array made in one pass.

An asset's *drift* is its weight in the index at the start of a period, relative to now. Arrays are
(periods, assets), and stored asset by asset, as the kernels that take them want it.
"""

import math

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.data.universe import Panel

_KEPT_BYTES = 24_000_000


def gaps_and_drift(panel: Panel, rows: slice, assets: Ints) -> tuple[Floats, Floats]:
    """Return r − b and the drift. Before an asset is listed they are 0 and 1."""
    if "prices by asset" not in panel.memo:
        # glibc keeps up to twice the largest block ever freed. Without this one, it hands each
        # decision's arrays back to the system, and the next decision waits for fresh pages.
        np.empty(_KEPT_BYTES, np.uint8)
        panel.memo["prices by asset"] = np.ascontiguousarray(panel.modelled_prices().T)
    prices, first = panel.memo["prices by asset"], int(rows.start) - 1
    gaps, drift = np.empty((2, assets.size, rows.stop - rows.start))
    index_growth = panel.levels[rows.stop - 1] / panel.levels[first : rows.stop - 1]
    _gather(prices, first, panel.index_returns[rows], index_growth, assets, gaps, drift)
    return gaps.T, drift.T


def residual_of(gaps: Floats, drift: Floats, weights: Floats) -> Floats:
    """Return the part of each period's index return that today's `weights` do not explain."""
    by_asset = np.ascontiguousarray
    return _residual(by_asset(gaps.T), by_asset(drift.T), by_asset(weights))


@entry_point
def _gather(
    prices: Floats,
    first: int,
    index: Floats,
    index_growth: Floats,
    assets: Ints,
    gaps: Floats,
    drift: Floats,
) -> None:
    for i in range(assets.size):
        before, after = prices[assets[i]][first:], prices[assets[i]][first + 1 :]
        per_price = 1.0 / before[index.size]
        for t in range(index.size):
            ratio = before[t] * per_price * index_growth[t]
            is_listed = not math.isnan(ratio)
            gaps[i, t] = after[t] / before[t] - (1.0 + index[t]) if is_listed else 0.0
            drift[i, t] = ratio if is_listed else 1.0


@entry_point
def _residual(gaps: Floats, drift: Floats, weights: Floats) -> Floats:
    periods = gaps.shape[1]
    residual, total = np.empty(periods), np.empty(periods)
    for t in range(periods):
        residual[t] = total[t] = 0.0
    for i in range(weights.size):
        weight = weights[i]
        for t in range(periods):
            total[t] += weight * drift[i, t]
            residual[t] -= weight * drift[i, t] * gaps[i, t]
    for t in range(periods):
        residual[t] /= total[t]
    return residual
