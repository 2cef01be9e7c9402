"""Accounts of every released schema version still open. Never edit or remake a stored one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import assert_same_contents, contents, query, values

DAYS = pd.bdate_range("2025-03-03", periods=14)
CLOSES = {
    "AAA": [98, 99, 101, 100, 103, 102, 104, 26.5, 26, 27, 26.75, 27.5, 28, 27.25],
    "BBB": [51, 49, 50, 52, 51, 53, 52, 54, 53, 52, 54, 55, 53, 54],
    "CCC": [20, 21, 20.5, 20, 21.5, 21, 22, 21, None, None, None, None, None, None],
    "^IDX": [1000, 1005, 1010, 1012, 1036, 1038, 1053, 1058, 1046, 1055, 1070, 1093, 1085, 1080],
}
STORED_BARS = 11


def serve(yahoo):
    actions = {"AAA": {"splits": {DAYS[7]: 4}}, "BBB": {"dividends": {DAYS[8]: 0.5}}}
    for symbol, closes in CLOSES.items():
        yahoo.add(symbol, pd.Series(closes, DAYS), **actions.get(symbol, {}))


def make_account(path):
    """What the stored account did. Its last decision is still waiting for its fill."""
    strategy = rt.RobustTracker(
        4, rebalance=3, constraints={"long_only": True}, universe={"delist_after": 2}
    )
    account = rt.PaperAccount.init(
        path,
        strategy,
        tickers="AAA,BBB,CCC",
        index="^IDX",
        execution=rt.Execution(cash=10_000, fees={"AAA": 0.002, "*": 0.001}, delay=1),
        as_of=DAYS[4],
        turnover_limit=1.5,
    )
    account.step(DAYS[5])
    account.step(DAYS[STORED_BARS - 1], accept="missing")
    return account


@pytest.fixture
def stored(tmp_path):
    with closing(sqlite3.connect(tmp_path / "stored.db")) as db:
        db.executescript(Path(__file__).with_name("version_1.sql").read_text(encoding="utf-8"))
    return rt.PaperAccount(tmp_path / "stored.db")


def test_version_1_opens_whole(stored, tmp_path):
    status, tickets = stored.status(), stored.orders(history=True)
    assert (status.date, status.next_rebalance) == ("2025-03-17", "2025-03-18")
    assert len(status.notes) == 3
    fills = query(stored, "SELECT * FROM fills WHERE book = 'main' AND shares != 0")
    assert len(tickets) == len(fills) > 0
    assert set(tickets["reason"]) == {"rebalance", "delisting"}
    invested = status.positions["shares"] @ pd.Series({"AAA": 26.75, "BBB": 54})
    assert status.value == pytest.approx(status.cash + invested, rel=1e-12)
    for book in ("main", "twin"):
        portfolio = stored.portfolio(twin=book == "twin")
        np.testing.assert_allclose(portfolio.value(), values(stored, book)[1:], rtol=1e-12)
        assert len(portfolio.diagnostics) == 3
    stored.report(tmp_path / "report.html")
    assert "non-robust" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_version_1_steps_on_as_a_new_account_does(stored, yahoo, tmp_path):
    serve(yahoo)
    fresh = make_account(tmp_path / "fresh.db")
    for account in (stored, fresh):
        result = account.step(DAYS[-1])
        assert (len(result.bars), result.notes) == (3, [])
        assert set(result.orders["date"]) == {"2025-03-18"}
    assert_same_contents(contents(stored), contents(fresh))
