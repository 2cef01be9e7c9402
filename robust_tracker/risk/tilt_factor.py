"""A tilt's score as a factor of the risk model.

An optimiser that chases a score finds just the bets whose risk the model misses. So the score gets
a factor of its own, with the variance that its past returns show beyond the model's.
"""

import math

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.data.universe import Panel
from robust_tracker.engine.scores import Tilt, members_at, tilt_scores
from robust_tracker.nominal.empirical import decay_weights

_HALF_LIFE, _MEMORY, _LEAST_HISTORY = 0.5, 2.0, 0.25  # in years
_LARGEST_MOVE = 0.3  # One takeover or wrong price must not make the factor's return.


def missed_volatility(moments: Moments, panel: Panel, bar: int, assets: Ints, tilt: Tilt) -> float:
    """The risk in one unit of exposure that the `moments` of these `assets` lack, for one bar."""
    today = tilt_scores(panel, tilt, bar)
    scores = today[assets] - today[assets].mean()
    if not scores.any():
        return 0.0
    long_short = scores / (scores @ scores)  # Its return is the slope on the score.
    modelled = np.sum((long_short @ moments.common) ** 2) + moments.noise @ long_short**2
    return math.sqrt(max(_factor_variance(panel, tilt, bar, today) - modelled, 0.0))


def _factor_variance(panel: Panel, tilt: Tilt, bar: int, today: Floats) -> float:
    """The recent mean square of the slope of the members' returns on the scores known before."""
    year = panel.market.periods_per_year
    bars = range(max(bar - round(_MEMORY * year), 0) + 1, bar + 1)
    known = panel.memo.setdefault(("factor returns", *tilt.items()), {})
    for each in bars:
        if each not in known:
            known[each] = _slope(panel, tilt_scores(panel, tilt, each - 1), each)
    slopes = np.array([known[each] for each in bars])
    if np.isfinite(slopes).sum() < _LEAST_HISTORY * year:  # Today's scores are all there is.
        slopes = np.array([_slope(panel, today, each) for each in bars])
    weights = decay_weights(slopes.size, _HALF_LIFE * year) * np.isfinite(slopes)
    return float(weights @ np.nan_to_num(slopes) ** 2 / (weights.sum() or 1.0))


def _slope(panel: Panel, scores: Floats, bar: int) -> float:
    members = members_at(panel, bar - 1) & panel.has_price[bar]
    if not scores[members].any():
        return math.nan
    scores, returns = scores[members] - scores[members].mean(), panel.returns[bar, members]
    moves = np.clip(returns - returns.mean(), -_LARGEST_MOVE, _LARGEST_MOVE)
    return float(scores @ moves / (scores @ scores or math.nan))
