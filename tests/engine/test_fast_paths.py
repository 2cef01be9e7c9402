"""The compiled loop and the decisions made ahead equal the plain runner, under every setting."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.engine.backtest import Backtest, run
from robust_tracker.strategy.base import make_panel
from tests.markets import paying_market

# Each changes the run when it alone is set, or with the few others that it needs.
SETTINGS = {
    "fees": {"fees": 0.004},
    "slippage": {"slippage": 0.003},
    "fixed_fees": {"fixed_fees": 300},
    "borrow_fee": {"borrow_fee": 0.5},
    "cash": {"cash": 30_000},
    "whole_shares": {"whole_shares": True},
    "band": {"band": 0.02},
    "delay": {"delay": 2},
    "cash_reserve": {"cash_reserve": 0.1},
    "min_order": {"min_order": 15_000},
    "lot_size": {"lot_size": 100},
    "cash_placement": {"cash_placement": "gaps", "lot_size": 100},
    "per_share_fee": {"per_share_fee": 0.2},
    "min_fee": {"min_fee": 300},
    "max_fee": {"max_fee": 20, "fees": 0.004},
    "max_fee_rate": {"max_fee_rate": 0.01, "min_fee": 300},
    "conversion_fee": {"conversion_fee": 0.004},
}


def market_for(name, dividends):
    market = paying_market(3)
    given = {"dividends": market.dividends} if dividends else {}
    if name == "conversion_fee":
        currencies = {asset: ("EUR", "USD")[i % 2] for i, asset in enumerate(market.prices)}
        rates = pd.DataFrame({"USD": np.linspace(1.1, 1.2, len(market))}, market.prices.index)
        given |= {"currency": "EUR", "currencies": currencies, "fx": rates}
    return rt.Market(market.prices, market.index, **given)


def test_every_setting_is_tried():
    """Tax changes no order, and has its own test below."""
    assert {*SETTINGS, "tax"} == {field.name for field in dataclasses.fields(rt.Execution)}


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("dividends", [False, True])
@pytest.mark.parametrize("limits", [{}, {"max_turnover": 0.1, "turnover_penalty": 1e-6}])
def test_the_fast_paths_equal_the_plain_runner(name, dividends, limits, monkeypatch):
    strategy = rt.RobustTracker(30, rebalance=3, constraints=limits, universe={"haircut": 0.3})
    market = market_for(name, dividends)

    def ledger(settings):
        return run(strategy, make_panel(strategy, market), rt.Execution(**settings)).ledger

    fast = ledger(SETTINGS[name])
    without = ledger({key: x for key, x in SETTINGS[name].items() if key != name})
    monkeypatch.setattr(Backtest, "_next_plain_bar", lambda self, _: self.next_bar)
    monkeypatch.setattr(Backtest, "_decide_ahead", lambda *_: None)
    plain = ledger(SETTINGS[name])
    assert plain.records.value[-1] != pytest.approx(without.records.value[-1], rel=1e-7)
    np.testing.assert_allclose(fast.records.value, plain.records.value, rtol=1e-8)
    np.testing.assert_allclose(fast.records.orders, plain.records.orders, atol=1e-3)
    np.testing.assert_allclose(fast.records.income, plain.records.income, atol=1e-3)
    np.testing.assert_array_equal(fast.records.reasons, plain.records.reasons)


def test_with_tax_every_trade_reaches_the_lots():
    strategy = rt.RobustTracker(30, rebalance=3, constraints={"long_only": True})
    panel = make_panel(strategy, paying_market(3))
    fast, taxed = (run(strategy, panel, rt.Execution(tax=x)).ledger for x in (None, rt.Tax()))
    np.testing.assert_allclose(taxed.records.orders, fast.records.orders, atol=1e-3)
    sold = -fast.records.orders.clip(max=0).sum()
    assert taxed.tax.realised["shares"].sum() == pytest.approx(sold)
