"""What a quant would write in an afternoon, as the yardstick for a large index.

It uses none of the package but its market, and pays no costs.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.optimize import nnls
from sklearn.covariance import ledoit_wolf

import robust_tracker as rt
from robust_tracker.arrays import Floats

DAYS = 504


def backtest(
    days: rt.Market, bars: Sequence[int], stocks: int | None, history: float = 0.0
) -> tuple[pd.Series, float]:
    """Decide at these weekly bars. Return the weekly returns, and the turnover in % a year."""
    prices = days.resample("weekly").prices.ffill()
    returns, held, traded = [], None, 0.0
    for bar, end in pairwise([*bars, len(prices) - 1]):
        weights = choose(days, prices.index[bar], stocks, history)
        traded += 0.0 if held is None else weights.sub(held, fill_value=0.0).abs().sum()
        closes = prices.iloc[bar : end + 1][weights.index]
        values = closes / closes.iloc[0] * weights
        returns.append(values.sum(axis=1).pct_change().iloc[1:])
        held = values.iloc[-1] / values.iloc[-1].sum()
    weekly = pd.concat(returns)
    return weekly, 100 * traded * 52 / len(weekly)


def choose(days: rt.Market, date: pd.Timestamp, stocks: int | None, history: float) -> pd.Series:
    """Select greedily on a Ledoit-Wolf covariance, around the published weights.

    A candidate needs a price, and returns on the share `history` of the days. Without `stocks`,
    the published weights are held.
    """
    assert days.index_weights is not None
    snapshot, prices = days.index_weights.loc[:date].dropna(how="all").iloc[-1], days.prices[:date]
    growth = (prices.iloc[-1] / prices.ffill().loc[snapshot.name]).fillna(1.0)
    weights = (snapshot * growth)[prices.iloc[-1].notna()].loc[lambda x: x > 0]
    weights /= weights.sum()
    if stocks is None:
        return weights
    returns = prices[weights.index].tail(DAYS + 1).pct_change().iloc[1:]
    index = days.index.pct_change()[returns.index]
    covariance = ledoit_wolf(returns.mask(returns.isna(), index, axis=0).to_numpy())[0]
    pull = covariance @ weights.to_numpy()
    # For u that sums to one, (u − w)ᵀC(u − w) is uᵀQu.
    moments = covariance - pull - pull[:, None] + pull @ weights.to_numpy()
    candidates = np.flatnonzero(returns.notna().mean() >= history)
    chosen = candidates[greedy(moments[np.ix_(candidates, candidates)], stocks)]
    return pd.Series(long_only(moments[np.ix_(chosen, chosen)]), weights.index[chosen])


def greedy(moments: Floats, count: int) -> list[int]:
    """Add the stock that most lowers the least uᵀQu with Σu = 1, `count` times."""
    rest, lack, chosen = moments.copy(), np.ones(len(moments)), []
    for _ in range(count):
        gains = lack**2 / np.maximum(rest.diagonal(), 1e-300)
        gains[chosen] = -1.0
        chosen.append(best := int(gains.argmax()))
        slopes = rest[best] / rest[best, best]
        lack -= slopes * lack[best]
        rest -= np.outer(slopes, rest[best])
    return chosen


def long_only(moments: Floats) -> Floats:
    """Minimise uᵀQu with u ≥ 0 and Σu = 1. Q is homogeneous, so the sum can be scaled after."""
    root = cholesky(moments / moments.diagonal().mean())
    ones = np.ones(len(root))
    weights = nnls(np.vstack([root, ones]), np.append(0.0 * ones, 1.0))[0]
    return weights / weights.sum()
