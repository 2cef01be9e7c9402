"""Small markets and comparisons that several test files share."""

import dataclasses

import numpy as np
import pandas as pd

import robust_tracker as rt
from robust_tracker.book.ledger import BarRecords
from robust_tracker.portfolio.tracker import build_portfolio

HOSTILE = ["<b>A&B</b>", "=1+1", "</script><img src=x>", "$x$ %{y}"]


@dataclasses.dataclass
class Only(rt.Tracker):
    """Hold `weight` in the asset at `place`, and the rest in the next one."""

    place: int = 0
    weight: float = 1.0

    def choose_weights(self, window):
        weights = np.zeros(len(window.holdings))
        weights[self.place] += self.weight
        weights[(self.place + 1) % weights.size] += 1 - self.weight
        return weights


def scripted(index, *, dated=True, loss=None, **active):
    """A comparison whose index and active returns are the given ones. Two bars are warm-up."""
    index = np.asarray(index, float)
    size = index.size + 2
    bars = pd.date_range("2019-12-06", periods=size, freq="W-FRI") if dated else pd.RangeIndex(size)

    def levels(returns):
        return pd.Series(100 * np.cumprod(np.append([1.0, 1.0], 1 + returns)), bars)

    prices = pd.DataFrame({name: levels(index + np.asarray(x)) for name, x in active.items()})
    strategies = {name: Only(1, place) for place, name in enumerate(active)}
    return rt.compare(rt.Market(prices, levels(index)), strategies, loss=loss)


def named_market(names, bars, seed=0):
    """Weekly prices, and an index that also holds assets that are not on offer."""
    rng = np.random.default_rng(seed)
    shocks = 0.03 * rng.standard_normal((bars, 1)) + 0.02 * rng.standard_t(
        5, (bars, len(names) + 3)
    )
    growth = 50 * np.exp(shocks.cumsum(axis=0))
    dates = pd.date_range("1993-01-01", periods=bars, freq="W-FRI")
    prices = pd.DataFrame(growth[:, : len(names)], dates, names)
    return rt.Market(prices, pd.Series(growth.mean(axis=1), dates), name="<i>Index</i> & co")


def hostile_comparison():
    """Every chart has something to draw, and every name looks like code."""
    strategy = rt.RobustTracker(window=30, eta=0.05)
    named = {"<u>mine</u>": strategy, "=twin()": strategy.non_robust()}
    plain, sectors = named_market(HOSTILE, 140), dict(zip(HOSTILE[1:], HOSTILE, strict=False))
    market = rt.Market(plain.prices, plain.index, name=plain.name, sectors=sectors)
    return rt.compare(market, named, rt.Execution(fees=0.001), baselines=True)


def cut_short(result, periods):
    """The first periods of a comparison, without decisions, as a young paper account has them."""
    portfolios = {}
    for name, portfolio in result.portfolios.items():
        ledger, first = portfolio._ledger, len(result.market) - len(portfolio.wrapper.index)
        records = BarRecords(*(column[: periods + 1] for column in ledger.records))
        ledger = dataclasses.replace(ledger, records=records, prices=ledger.prices[: periods + 1])
        portfolios[name] = build_portfolio(result.market, first, ledger)
    return rt.Comparison(portfolios, result.strategies, result.execution, result.loss)
