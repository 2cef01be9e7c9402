"""Accounts of every released schema version still open. Never edit or remake a stored one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.market import source_rows
from tests.paper_trading.helpers import (
    COSTS,
    assert_same_contents,
    contents,
    dump,
    market_of,
    open_on,
    query,
    simulated,
    values,
)
from tests.release import stored as released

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


def version(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_only_a_write_migrates_and_it_leaves_a_backup(stored, yahoo, tmp_path):
    serve(yahoo)
    before, rows = stored.path.read_bytes(), dump(stored.path)
    stored.status(), stored.orders(), stored.step(DAYS[-1], dry_run=True)
    assert stored.step(DAYS[STORED_BARS - 1]).bars == []
    with pytest.raises(rt.StepStopped):
        stored.step("2025-05-01")
    with pytest.raises(rt.ParameterError):
        stored.deposit(-1e9)
    assert (stored.path.read_bytes(), list(tmp_path.iterdir())) == (before, [stored.path])

    (taken := tmp_path / "stored.db.v1.bak").write_text("somebody else's")
    stored.deposit(100)
    backup = tmp_path / "stored.db.v1-2.bak"
    assert (version(stored.path), version(backup), dump(backup)) == (4, 1, rows)
    assert taken.read_text() == "somebody else's"
    assert stored.status().notes[-1].endswith("kept as stored.db.v1-2.bak.")


def test_steps_of_version_1_can_be_undone_and_taken_again(stored, yahoo):
    serve(yahoo)
    before = contents(stored)
    stored.undo()
    assert stored.status().date == "2025-03-10"
    stored.step(DAYS[STORED_BARS - 1], accept="missing")
    assert_same_contents(contents(stored), before)


def as_version_1(account):
    with closing(sqlite3.connect(account.path)) as db:
        db.executescript(
            "DROP TABLE entries; DROP TABLE replaced; DROP TABLE vectors; DROP TABLE states;"
            "DROP TABLE forecasts; DROP TABLE orders; DROP TABLE activities;"
            "PRAGMA user_version = 1;"
            "DELETE FROM settings WHERE key IN ('opening', 'sectors', 'last_list', 'last_old_step')"
        )


def test_an_old_weekly_account_gains_its_daily_rows_and_undoes_a_readjustment(tmp_path):
    table, strategy = simulated(60, "AB"), rt.RobustTracker(4, eta="auto")
    account = open_on(tmp_path, table, strategy, at=24, frequency="weekly")
    account.step(table.index[34])
    table.assign(A=table["A"] / 2).to_csv(tmp_path / "prices.csv")
    account.step(table.index[44])
    as_version_1(account)
    account.undo()
    account.step(table.index[54])
    own, backtest = (
        account.portfolio(),
        strategy.backtest(market_of(table).resample("weekly"), COSTS),
    )
    np.testing.assert_allclose(own.value(), backtest.value()[:-1], rtol=1e-9)
    np.testing.assert_allclose(source_rows(own.market).prices, table.iloc[:55, :-1], rtol=1e-12)


def test_version_2_migrates_at_its_first_write_and_keeps_every_row(tmp_path):
    """The account of release 0.2.0 has a decision that waits for its fill."""
    account = rt.PaperAccount(released.copy_to(tmp_path, "account_waiting.db", "0.2.0"))
    before, rows, waiting = account.path.read_bytes(), dump(account.path), account.open_orders()
    assert (account.path.read_bytes(), version(account.path)) == (before, 2)
    account.rebalance("2030-01-01")
    backup = tmp_path / "account_waiting.db.v2.bak"
    assert (version(account.path), version(backup), dump(backup)) == (4, 2, rows)
    assert set(rows) < set(dump(account.path))
    filled = account.step(released.date_of(released.CONTINUED[0])).orders
    assert set(filled["id"]) & set(waiting["id"])
    assert account.orders(history=True)["id"].is_unique


def test_what_schema_3_assumed_of_a_real_book_stands_when_it_is_rebooked(tmp_path):
    """0.3.0 made this account sell C when its prices ended, and make shares of A's restatement."""
    with closing(sqlite3.connect(tmp_path / "a.db")) as db:
        db.executescript(Path(__file__).with_name("version_3.sql").read_text(encoding="utf-8"))
    account = rt.PaperAccount(tmp_path / "a.db")
    before, rows = account.holdings(), dump(account.path)
    assert (dict(before.shares), before.cash) == ({"A": 400, "B": 101}, pytest.approx(9900))
    assert before.realised["gain"].tolist() == pytest.approx([8000])
    stored_values = values(account)
    account.correct_fill("fill-1", price=99)
    assert (version(account.path), dump(tmp_path / "a.db.v3.bak")) == (4, rows)
    assert account.holdings().shares == before.shares
    np.testing.assert_allclose(values(account), stored_values + 1, rtol=1e-12)
    account.declare_merger("C", "2024-01-10", into="B", ratio=1)
    assert account.holdings() == rt.Holdings({"A": 400, "B": 201}, -99)
