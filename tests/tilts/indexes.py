"""A small index with known weights, sectors and scores."""

import functools

import numpy as np
import pandas as pd

import robust_tracker as rt

WINDOW = 60


@functools.cache
def parts(seed=0, bars=130, assets=15):
    """Prices, the index's weights on each bar, and an undated score that also drives returns."""
    rng = np.random.default_rng(seed)
    names, dates = (
        [f"A{i}" for i in range(assets)],
        pd.date_range("2015-01-02", periods=bars, freq="W-FRI"),
    )
    carbon = pd.Series(rng.lognormal(4, 0.8, assets), names)
    returns = rng.normal(0, 0.02, (bars, 1)) * rng.uniform(0.5, 1.5, assets)
    returns += (
        rng.normal(0, 0.006, (bars, 1)) * ((carbon - carbon.mean()) / carbon.std()).to_numpy()
    )
    returns += rng.normal(0, 0.02, (bars, assets))
    prices = pd.DataFrame(50 * (1 + returns).cumprod(axis=0), dates, names)
    values = prices * rng.lognormal(0, 0.5, assets)
    return prices, values.div(values.sum(axis=1), axis=0), carbon


def dated(values, prices):
    """One row of values, known from the first bar on."""
    return pd.DataFrame([values], prices.index[:1])


def index(seed=0, bars=130, assets=15, **facts):
    prices, weights, carbon = parts(seed, bars, assets)
    sectors = {name: "abc"[place % 3] for place, name in enumerate(prices)}
    usual = {"sectors": sectors, "scores": {"carbon": dated(carbon, prices)}}
    # A little noise keeps the stocks from replicating the index exactly.
    noise = np.exp(np.random.default_rng(seed).normal(0, 0.0005, bars).cumsum())
    levels = (1 + (weights.shift() * prices.pct_change()).sum(axis=1)).cumprod() * noise
    return rt.Market(prices, levels, index_weights=weights, **usual | facts)


def tracker(**settings):
    plain = rt.RobustTracker(WINDOW, rebalance=13, constraints={"long_only": True})
    return plain.replace(**settings)


def gaps_before(market, date):
    """The index's return minus each asset's, over the window that ends at `date`."""
    gaps = market.prices.pct_change().rsub(market.index.pct_change(), axis=0)
    return gaps.loc[:date].tail(WINDOW).to_numpy()
