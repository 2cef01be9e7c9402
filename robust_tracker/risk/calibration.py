"""What a run learns from the misses of its own risk model.

Two running means of (realised / modelled) squared active return scale the modelled variance.
`turbulence` is over all single assets, which follows the market's volatility within weeks.
`bias` is over the portfolio, and catches what turbulence leaves: above all, the optimism of fitted
weights.

docs/accuracy.md says on which markets the constants were chosen.
"""

import functools
import math

import numpy as np
from scipy.special import fdtri

from robust_tracker.arrays import Floats, Ints
from robust_tracker.data.universe import Panel
from robust_tracker.engine.decision import State
from robust_tracker.nominal.factor.index_weights import snapshot_bars

QUARTER = 0.25  # the forecast's horizon, in years
CONFIDENCE = 0.9
# Time is counted in misses: one a week or, if bars are longer, one a bar.
PRIOR, PRIOR_MISSES = 1.1, 13  # where both means start, and what that start counts for
_HALF_LIVES = {"turbulence": 52 / 12, "bias": 26}
# With published weights the model drifts less, and a month mostly shows the earnings season.
_PUBLISHED_HALF_LIVES = {"turbulence": 13.0, "bias": 52.0}
# One bad price must not set the forecast for a year. In variance: five and three sigmas.
_LARGEST_ASSET_MISS, _LARGEST_MISS = 25.0, 9.0
_LARGEST_BUDGET_MISS = 16.0
_KNOWN_FROM = 13  # the forecast is as uncertain as a variance from this many observations
_TINY = 1e-24  # a variance that is only rounding


def bars_per_review(panel: Panel) -> int:
    """The risk model is refitted, and its misses are scored, at most once a week."""
    return max(round(panel.market.periods_per_year / 52), 1)


def is_due(state: State | None, panel: Panel, bar: int) -> bool:
    """Whether the last review is a week old."""
    return not state or bar - state["bar"] >= bars_per_review(panel)


@functools.cache
def upper_multiple(periods_per_year: float) -> float:
    """The bound over the expected error: a quarter's mean square over its forecast is about F."""
    return math.sqrt(fdtri(max(QUARTER * periods_per_year, 1.0), _KNOWN_FROM, CONFIDENCE))


def record_forecast(
    state: State, weights: Floats, variance: float, assets: Ints, asset_variances: Floats
) -> State:
    """Note what the model says at the state's bar, for `score` to check later."""
    held = np.flatnonzero(weights)
    portfolio = {"held": held, "weights": weights[held], "variance": variance}
    return {**state, "promise": {**portfolio, "assets": assets, "variances": asset_variances}}


def score(state: State | None, panel: Panel, bar: int, is_budget: bool = False) -> State:
    """Return the state at `bar`, after comparing its last forecast with what happened.

    A budget sizes its bets by the forecast, and keeps them until the next. So its bias is the miss
    of that very forecast, and also learns how much turbulence changes in between.
    """
    if not state:
        means = {name: {"mean": PRIOR, "weight": PRIOR_MISSES} for name in _HALF_LIVES}
        return {"bar": bar, "misses": 0.0, **means}
    scored: State = {"bar": bar, **{name: state[name] for name in ("misses", *_HALF_LIVES)}}
    since, forecast = state["bar"], state.get("promise")
    if forecast is None or bar <= since:
        return scored
    rows, assets = slice(since + 1, bar + 1), np.asarray(forecast["assets"], int)
    gaps = panel.returns[rows, assets] - panel.index_returns[rows, None]
    each = np.minimum(gaps**2 / np.maximum(forecast["variances"], _TINY), _LARGEST_ASSET_MISS)
    whole = _active_returns(forecast, panel, rows) ** 2 / max(forecast["variance"], _TINY)
    is_published = (snapshot_bars(panel) <= since).any()
    half_lives = _PUBLISHED_HALF_LIVES if is_published or is_budget else _HALF_LIVES
    for week in np.array_split(
        np.arange(bar - since), max(len(whole) // bars_per_review(panel), 1)
    ):
        count = week.size / bars_per_review(panel)
        miss = whole[week].mean() / max(
            (state if is_budget else scored)["turbulence"]["mean"], _TINY
        )
        miss = min(
            miss, _LARGEST_BUDGET_MISS if is_budget else _LARGEST_MISS * scored["bias"]["mean"]
        )
        scored["bias"] = _blend(scored["bias"], miss, count, half_lives["bias"])
        if assets.size:
            miss, half_life = each[week].mean(), half_lives["turbulence"]
            scored["turbulence"] = _blend(scored["turbulence"], miss, count, half_life)
        scored["misses"] += count
    return scored


def _active_returns(forecast: State, panel: Panel, rows: slice) -> Floats:
    """Of the portfolio that was forecast, left alone."""
    weights = np.asarray(forecast["weights"], float)
    growth = np.cumprod(1.0 + panel.returns[rows, np.asarray(forecast["held"], int)], axis=0)
    values = np.append(1.0, 1.0 + (growth - 1.0) @ weights)
    return np.diff(values) / np.maximum(values[:-1], 1e-6) - panel.index_returns[rows]


def _blend(running: State, miss: float, count: float, half_life: float) -> State:
    kept = running["weight"] * 0.5 ** (count / half_life)
    mean = (kept * running["mean"] + count * miss) / (kept + count)
    return {"mean": float(mean), "weight": kept + count}


def scale_of(state: State, relevance: float = 1.0) -> float:
    """Expected over modelled variance, where the share `relevance` of it is like the run's own."""
    return state["turbulence"]["mean"] * (PRIOR + relevance * (state["bias"]["mean"] - PRIOR))


def is_calibrated(state: State) -> bool:
    """Whether there are as many misses as the prior counts for."""
    return state["misses"] >= PRIOR_MISSES - 1e-9
