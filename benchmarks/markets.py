"""The real markets of the benchmarks and the tests, and the protocol's reference figures."""

import functools
import os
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


@functools.cache
def load(name: str) -> rt.Market:
    """A sample, or one of the two daily panels under $ROBUST_TRACKER_DATA."""
    daily = Path(os.environ.get("ROBUST_TRACKER_DATA", "$ROBUST_TRACKER_DATA")) / "daily"
    if name == "ftse100-daily":
        return rt.read_market(daily / "ftse100_2004_2015.csv", "^FTSE")
    if name == "ftsemib-daily":
        return rt.read_market(daily / "ftsemib_prices.csv", daily / "ftsemib_index.csv")
    return rt.load_sample(name)


def weekly(name: str) -> rt.Market:
    market = load(name)
    return market.resample("weekly") if market.dated else market


def protocol(stocks: int | None, **settings: object) -> rt.RobustTracker:
    """Long only, window 104, solved weekly, stocks chosen every 26 weeks."""
    rules = rt.Constraints(long_only=True)
    return rt.RobustTracker(max_assets=stocks, constraints=rules).replace(**settings)


def protocol_error(portfolio: rt.TrackerPortfolio) -> float:
    return float(100 * np.sqrt(52 * (portfolio.active_returns**2).mean()))
