"""Small markets and scripted strategies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import robust_tracker as rt


def random_market(seed=0, bars=160, assets=6, hidden=4, freq="W-FRI"):
    """Some stocks of an index with fixed share counts; `hidden` more are not offered."""
    rng = np.random.default_rng(seed)
    count = assets + hidden
    returns = 0.02 * rng.standard_normal((bars, 1)) * rng.uniform(0.6, 1.4, count)
    returns += 0.001 + 0.02 * rng.standard_t(6, (bars, count))
    prices = rng.uniform(20, 200, count) * np.cumprod(1 + returns, axis=0)
    dates = pd.date_range("2015-01-02", periods=bars, freq=freq) if freq else None
    table = pd.DataFrame(prices[:, :assets], dates, [f"A{i}" for i in range(assets)])
    return rt.Market(table, pd.Series(prices @ rng.uniform(1, 3, count), dates, name="Index"))


def untidy_market(seed=0, bars=130, assets=12):
    """A late listing, a delisting, a halt, a long halt, and scattered gaps."""
    market = random_market(seed, bars, assets)
    prices = market.prices.mask(np.random.default_rng(seed).random(market.prices.shape) < 0.01)
    prices.iloc[:25, 0] = prices.iloc[80:, 1] = prices.iloc[60:63, 2] = np.nan
    prices.iloc[50:57, 3] = np.nan
    return rt.Market(prices, market.index)


def paying_market(seed=0, bars=130, assets=12):
    """The untidy market, whose stocks pay about 1 % in cash once a quarter."""
    market = untidy_market(seed, bars, assets)
    is_paid = np.random.default_rng(seed + 1).random(market.prices.shape) < 1 / 13
    paid = (0.01 * market.prices).round(2).where(is_paid & market.prices.shift().notna())
    return rt.Market(market.prices, market.index, dividends=paid)


def hand_market(**prices):
    """Undated prices, with a flat index and one bar of warm-up in front."""
    table = pd.DataFrame({name: [values[0], *values] for name, values in prices.items()})
    return rt.Market(table, pd.Series(100.0, table.index))


@dataclass
class Fixed(rt.Tracker):
    """The given weights, rescaled to the eligible assets."""

    window: int = 1
    weights: tuple = ()

    def choose_weights(self, window):
        wanted = pd.Series(dict(self.weights)).reindex(window.holdings.index, fill_value=0.0)
        return wanted / wanted.sum()


def fixed(rebalance=1, universe=None, **weights):
    return Fixed(weights=tuple(weights.items()), rebalance=rebalance, universe=universe or {})


def drifted(market, weights):
    """Each decision's holdings, recomputed with pandas; the first row is NaN."""
    prices = market.prices.ffill().loc[weights.index]
    grown = (weights.shift() * prices / prices.shift()).where(weights.shift() != 0, 0.0)
    return grown.div(grown.sum(axis=1, min_count=1), axis=0)
