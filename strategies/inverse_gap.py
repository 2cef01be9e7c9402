"""A strategy to copy from: robust-tracker backtest --sample simulated --strategy inverse_gap.py"""

from dataclasses import dataclass

import pandas as pd

import robust_tracker as rt


@dataclass
class InverseGap(rt.Tracker):
    """Hold the assets that each stayed closest to the index, the closer the more."""

    count: int = 10

    def choose_weights(self, window: rt.Window) -> pd.Series:
        gaps = window.asset_returns.sub(window.index_returns, axis=0)
        closeness = 1 / (gaps**2).mean().nsmallest(self.count).clip(lower=1e-18)
        return closeness / closeness.sum()
