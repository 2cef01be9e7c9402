"""The real markets of the benchmarks and the tests, and the protocol's reference figures."""

from __future__ import annotations  # Naming a class of the package would load vectorbt.

import functools
import os
import warnings
from pathlib import Path

import numpy as np

import robust_tracker as rt

PAPER_STOCKS = [f"S{i}" for i in (4, 11, 12, 13, 15, 18, 21, 22, 23, 25, 26, 27)]

# By sample and number of stocks: the protocol's error of the stocks that the R package
# sparseIndexTracking chooses, with long-only least-squares weights.
SPARSE_INDEX_TRACKING = {
    ("hang-seng", 10): 2.960,
    ("hang-seng", 25): 1.689,
    ("dax", 10): 5.870,
    ("dax", 25): 5.512,
    ("ftse", 10): 4.972,
    ("ftse", 25): 2.738,
    ("sp100", 10): 4.775,
    ("sp100", 25): 2.626,
    ("nikkei", 10): 5.943,
    ("nikkei", 25): 3.650,
    ("sp500-orlib", 10): 9.387,
    ("sp500-orlib", 25): 7.342,
}


# The daily panels under $ROBUST_TRACKER_DATA/daily: the prices, and the index's column or file.
DAILY_PANELS = {
    "dowjones-daily": ("dowjones_2000_2015.csv", "DJIA"),
    "ftse100-daily": ("ftse100_2004_2015.csv", "^FTSE"),
    "eurostoxx50-daily": ("eurostoxx50_2000_2015.csv", "STOXX50E"),
    "ftsemib-daily": ("ftsemib_prices.csv", "ftsemib_index.csv"),
}


def data_folder(name: str) -> Path:
    """A folder of the real data."""
    return Path(os.environ.get("ROBUST_TRACKER_DATA", "$ROBUST_TRACKER_DATA")) / name


@functools.cache
def load(name: str) -> rt.Market:
    """A sample, or one of the daily panels."""
    if name not in DAILY_PANELS:
        return rt.load_sample(name)
    daily = data_folder("daily")
    prices, index = DAILY_PANELS[name]
    return rt.read_market(daily / prices, daily / index if index.endswith(".csv") else index)


@functools.cache
def real_index() -> rt.Market:
    """The S&P 500's days of 2012–2023, with its changing members and their month-end weights."""
    folder = data_folder("sp500")
    files = [folder / "prices.parquet", folder / "index.csv"]
    with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
        return rt.read_market(files, index="SP500TR", constituents=folder / "weights.parquet")


def weekly(name: str) -> rt.Market:
    market = load(name)
    return market.resample("weekly") if market.dated else market


def capitalisation_weighted(name: str, seed: int, snapshot_every: int | None) -> rt.Market:
    """A sample's prices with an index of fixed share counts, and its weights every so many bars.

    The capitalisations start log-normal, with a standard deviation of 1 in the logarithm.
    """
    prices = load(name).prices
    values = prices / prices.iloc[0] * np.random.default_rng(seed).lognormal(size=prices.shape[1])
    index = values.sum(axis=1)
    weights = values.div(index, axis=0).iloc[::snapshot_every] if snapshot_every else None
    return rt.Market(prices, index, index_weights=weights)


def protocol(stocks: int | None, **settings: object) -> rt.RobustTracker:
    """Long only, window 104, solved weekly, stocks chosen every 26 weeks."""
    rules = rt.Constraints(long_only=True)
    return rt.RobustTracker(max_assets=stocks, constraints=rules).replace(**settings)


def protocol_error(portfolio: rt.TrackerPortfolio) -> float:
    per_year = portfolio.market.periods_per_year
    return float(100 * np.sqrt(per_year * (portfolio.active_returns**2).mean()))
