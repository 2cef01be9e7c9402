"""Taxable accounts on small markets."""

import pandas as pd

import robust_tracker as rt
from tests.markets import random_market


def taxable_market(seed=0, bars=90, assets=6, **more):
    """Stocks that pay no dividends."""
    market = random_market(seed, bars, assets, **more)
    return rt.Market(market.prices, market.index, dividends=pd.DataFrame())


def account(market, *lots, cash=0.0, **more):
    """Each lot is its asset, its age in days, its worth, and its cost as a share of the price."""
    today, prices = market.prices.index[-1], market.prices.iloc[-1]
    rows = [
        (name, today - pd.Timedelta(days=age), worth / prices[name], ratio * prices[name])
        for name, age, worth, ratio in lots
    ]
    table = pd.DataFrame(rows, columns=["symbol", "date", "shares", "cost"])
    return rt.Holdings(cash=cash, lots=table, **more)


def plan_of(strategy, market, holdings, execution=None, **more):
    return strategy.plan(market, holdings, execution, as_of=market.prices.index[-1], **more)
