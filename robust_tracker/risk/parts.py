"""The names under which a total is split."""

from typing import Any

import pandas as pd

from robust_tracker.data.market import Market, sectors_on

# In brackets, so that a stock called CASH stays apart.
CASH, COSTS, UNEXPLAINED, NO_SECTOR = "(cash)", "(costs)", "(unexplained)", "(no sector)"
_DUST = 1e-12  # a share that is only rounding


def by_sector(parts: pd.DataFrame, market: Market, date: Any = None) -> pd.DataFrame:
    """Add up the assets' columns by their sectors on a date, and keep the other columns after."""
    assets = market.prices.columns
    known = sectors_on(market, market.prices.index[-1] if date is None else date)
    sectors = pd.Series(known, assets, dtype=object).fillna(NO_SECTOR).to_numpy()
    sums = parts.iloc[:, : len(assets)].T.groupby(sectors).sum().T
    return pd.concat([sums, parts.iloc[:, len(assets) :]], axis=1)


def ranked(parts: pd.DataFrame) -> pd.Series:
    """The parts of a table's one row, largest first."""
    row = parts.iloc[0].rename("contribution")
    return row[row.abs() > _DUST * row.abs().max()].sort_values(ascending=False, kind="stable")
