"""Pence and pounds, in markets and in paper accounts."""

import dataclasses
import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.yahoo.download import fetch_history
from robust_tracker.paper_trading.commands import opening
from robust_tracker.paper_trading.sources import Source

pytestmark = pytest.mark.slow

DAYS = pd.bdate_range("2025-03-03", periods=40)
POUNDS = pd.Series(4 + 0.01 * (np.arange(40) % 2), DAYS)
LONDON = {"timezone": "Europe/London"}


@pytest.fixture(autouse=True)
def _listings(yahoo):
    yahoo.add("^IDX", 2000 * POUNDS, currency="GBP", **LONDON)
    yahoo.add("PENCE.L", 100 * POUNDS, currency="GBp", **LONDON)
    yahoo.add("POUNDS.L", POUNDS, currency="GBP", **LONDON)


def test_a_backtest_buys_as_many_shares_at_400_pence_as_at_4_pounds():
    market = rt.download_market("PENCE.L POUNDS.L", "^IDX", start="2025")
    assert market.currency == "GBP"
    assert market.quality[["kind", "asset"]].to_numpy().tolist() == [["unit", "PENCE.L"]]
    portfolio = rt.EqualWeight(2).backtest(market, rt.Execution(cash=8000, whole_shares=True))
    assert portfolio.asset_flow().iloc[0].tolist() == [1000, 1000]


@pytest.mark.parametrize("currency", ["GBp", "GBP"])
@pytest.mark.parametrize("wrong", [slice(0, 10), slice(37, 40), slice(0, 40)])
def test_closes_in_the_other_unit_follow_the_live_quote(yahoo, currency, wrong):
    right = POUNDS * (100 if currency == "GBp" else 1)
    served = right.copy()
    served.iloc[wrong] *= 0.01 if currency == "GBp" else 100
    yahoo.add("X.L", served, currency=currency, **LONDON)
    yahoo.listings["X.L"].quote = right.iloc[-1]
    market = rt.download_market("X.L", "^IDX", start="2025")
    np.testing.assert_allclose(market.prices["X.L"], POUNDS)
    assert "repaired" in set(market.quality["kind"])


def test_traded_closes_undo_splits_after_the_end_too(yahoo):
    pence = 100 * POUNDS / np.where(DAYS[30] > DAYS, 1, 2)
    yahoo.add("X.L", pence, splits={DAYS[30]: 2}, dividends={DAYS[20]: 4}, currency="GBp", **LONDON)
    history = fetch_history("X.L", start="2025", end=DAYS[25]).in_main_unit()
    np.testing.assert_allclose(history.traded_closes, POUNDS[:26])
    assert (history.currency, history.bars["Dividends"].sum()) == ("GBP", 0.02)


def run_account(path, *, main_units):
    """Buy for 8,000, and hold over a dividend of 8 pence. Return the shares and the cash."""
    account = rt.PaperAccount.init(
        path,
        rt.EqualWeight(10, rebalance=100),
        tickers="PENCE.L POUNDS.L",
        index="^IDX",
        execution=rt.Execution(cash=8000),
        start="2025",
        as_of=DAYS[10],
    )
    if not main_units:
        # Accounts that were opened before this setting existed lack it.
        with closing(sqlite3.connect(path)) as db, db:
            (text,) = db.execute("SELECT value FROM settings WHERE key = 'source'").fetchone()
            source = {key: value for key, value in json.loads(text).items() if key != "main_units"}
            db.execute("UPDATE settings SET value = ? WHERE key = 'source'", [json.dumps(source)])
    account.step(DAYS[30])
    return account.status().positions["shares"]["PENCE.L"], account.status().cash


@pytest.mark.parametrize("dividend", [8, 0.08], ids=["in pence", "in pounds"])
@pytest.mark.parametrize(("main_units", "shares"), [(True, 1000), (False, 10)])
def test_an_account_keeps_its_unit(yahoo, tmp_path, monkeypatch, dividend, main_units, shares):
    def source(**fields):
        return dataclasses.replace(Source(**fields), main_units=main_units)

    if not main_units:
        monkeypatch.setattr(opening, "Source", source)
        # Such an account was opened before pence beside pounds were refused.
        monkeypatch.setattr(opening, "check_opening", lambda *_: [])
    pence = 100 * POUNDS - 8 * (DAYS[20] <= DAYS)
    yahoo.add("PENCE.L", pence, dividends={DAYS[20]: dividend}, currency="GBp", **LONDON)
    if dividend == 8:
        found = run_account(tmp_path / "a.db", main_units=main_units)
    else:
        with pytest.warns(rt.DataWarning, match="repaired: PENCE.L on 2025-03-31"):
            found = run_account(tmp_path / "a.db", main_units=main_units)
    assert found == pytest.approx((shares, 80))
