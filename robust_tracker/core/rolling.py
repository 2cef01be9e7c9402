"""Solve window after window for one set of assets, without returning to Python."""

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.compiled import entry_point
from robust_tracker.core.direct import OPTIMAL, solve_directly
from robust_tracker.core.linalg import add_scaled, copy
from robust_tracker.core.objective import Settings
from robust_tracker.core.region import Region


@entry_point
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
        result = solve_directly(recent, probabilities, region, settings, weights[k - 1], k > 0)
        if result.status != OPTIMAL:
            return k
        copy(weights[k], result.weights)
        copy(duals[k], result.duals)
        add_scaled(emphasis[bar - window + 1 : bar + 1], 1.0, result.density)
    return bars.size
