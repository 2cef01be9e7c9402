"""What a quant would write in an afternoon, as the yardstick for a large index."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.optimize import nnls
from sklearn.covariance import ledoit_wolf

import robust_tracker as rt
from robust_tracker.arrays import Floats

DAYS = 504


@dataclass
class Textbook(rt.Tracker):
    """Greedy selection on a Ledoit-Wolf covariance, around the published weights.

    It starts afresh at each decision, ignores turnover, and may hold any member with a price.
    Without `max_assets` it holds the published weights.
    """

    days: rt.Market | None = None  # the daily rows of the market that is traded
    max_assets: int | None = None
    universe: rt.Universe = rt.Universe(max_missing=0.99, min_history=1)  # noqa: RUF009

    def choose_weights(self, window: rt.Window) -> pd.Series:
        assert self.days is not None
        assert self.days.index_weights is not None
        snapshot = self.days.index_weights.loc[: window.date].dropna(how="all").iloc[-1]
        prices = self.days.prices.loc[: window.date, window.holdings.index]
        growth = (prices.iloc[-1] / prices.ffill().loc[snapshot.name]).fillna(1.0)
        weights = (snapshot[prices.columns] * growth).loc[lambda x: x > 0]
        weights /= weights.sum()
        if self.max_assets is None or self.max_assets >= weights.size:
            return weights
        returns = prices[weights.index].tail(DAYS + 1).pct_change().iloc[1:]
        index = self.days.index.pct_change()[returns.index]
        covariance = ledoit_wolf(returns.mask(returns.isna(), index, axis=0).to_numpy())[0]
        pull = covariance @ weights.to_numpy()
        # For u that sums to one, (u − w)ᵀC(u − w) is uᵀQu.
        moments = covariance - pull - pull[:, None] + pull @ weights.to_numpy()
        chosen = greedy(moments, self.max_assets)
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
