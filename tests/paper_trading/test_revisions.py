"""Files that change between steps."""

import shutil

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.paper_trading.errors import StepStopped
from tests.paper_trading.helpers import (
    COSTS,
    WINDOW,
    assert_trades_as,
    market_of,
    open_on,
    query,
    values,
)

STRATEGY = rt.RobustTracker(WINDOW, rebalance=2)


@pytest.fixture
def account(tmp_path, table):
    opened = open_on(tmp_path, table, STRATEGY)
    opened.step(table.index[20])
    return opened


@pytest.fixture
def backtest(table):
    return STRATEGY.backtest(market_of(table), COSTS)


@pytest.mark.parametrize("symbol", ["A", "IDX"])
@pytest.mark.parametrize("factor", [0.25, 0.985, 10])
def test_a_readjustment_is_no_profit(account, backtest, table, tmp_path, symbol, factor):
    fills = account.orders(history=True)
    table[symbol] *= factor
    table.to_csv(tmp_path / "prices.csv")
    (note,) = account.step(table.index[24]).notes
    assert f"re-adjusted {symbol}" in note
    assert account.step(table.index[-2]).notes == []

    np.testing.assert_allclose(values(account), backtest.value()[:-1], rtol=1e-9)
    active = account.portfolio().active_returns
    np.testing.assert_allclose(active, backtest.active_returns[:-1], atol=1e-12)
    tickets = account.orders(history=True)
    pd.testing.assert_frame_equal(tickets.iloc[: len(fills)], fills)
    last = tickets[tickets["symbol"] == "A"].iloc[-1]
    assert last["reference_price"] == pytest.approx(table.loc[last["date"], "A"], rel=1e-12)


@pytest.mark.parametrize("rows", [[3], [19], [20], [18, 19, 20], range(18)], ids=str)
def test_a_revision_is_reported_once_and_changes_no_trade(account, backtest, table, tmp_path, rows):
    table.iloc[rows, 0] *= 1.05
    table.to_csv(tmp_path / "prices.csv")
    (note,) = account.step(table.index[21]).notes
    assert f"revised {len(rows)} of A's prices" in note
    assert "+5.000%" in note
    assert account.step(table.index[-2]).notes == []
    assert account.status().notes == [note]
    assert_trades_as(account, backtest)


def test_a_revision_shows_without_a_new_bar(account, table, tmp_path):
    before = account.path.read_bytes()
    table.iloc[15, 0] += 1
    table.to_csv(tmp_path / "prices.csv")
    assert "revised 1 of A's prices (2024-01-22)" in account.step(table.index[20]).notes[0]
    assert account.path.read_bytes() == before


def test_a_gap_that_is_filled_later_stays_a_gap(tmp_path, table):
    gapped = table.copy()
    gapped.iloc[20, 0] = np.nan
    account = open_on(tmp_path, gapped, STRATEGY)
    account.step(table.index[20], accept="missing")
    table.to_csv(tmp_path / "prices.csv")
    assert "filling gaps" in account.step(table.index[21]).notes[0]
    assert account.step(table.index[-2]).notes == []
    assert_trades_as(account, STRATEGY.backtest(market_of(gapped), COSTS))


def test_a_file_may_lose_its_old_rows_and_reorder_its_columns(account, backtest, table, tmp_path):
    for end in range(22, len(table)):
        table.iloc[end - 2 : end, ::-1].to_csv(tmp_path / "prices.csv")
        assert account.step(table.index[end - 1]).notes == []
    assert_trades_as(account, backtest)


def test_a_file_that_skips_bars_stops_the_step(account, table, tmp_path):
    table.iloc[25:].to_csv(tmp_path / "prices.csv")
    with pytest.raises(StepStopped, match="source starts at 2024-02-05"):
        account.step(table.index[27])


def test_a_new_column_is_reported_once_and_not_traded(account, backtest, table, tmp_path):
    table.assign(NEW=table["IDX"] * 2).to_csv(tmp_path / "prices.csv")
    assert "added NEW" in account.step(table.index[21]).notes[0]
    assert account.step(table.index[-2]).notes == []
    assert_trades_as(account, backtest)


def test_rows_of_another_spacing_are_refused(account, tmp_path, table):
    weekly = table.iloc[:12].set_axis(pd.date_range("2024-01-05", periods=12, freq="W-FRI"))
    weekly.rename_axis("Date").to_csv(tmp_path / "prices.csv")
    with pytest.raises(rt.DataError, match="52 bars a year"):
        account.step(weekly.index[-1])


def test_relative_paths_hold_from_any_folder_and_after_a_move(tmp_path, table, monkeypatch):
    home = tmp_path / "a folder #1?"
    (home / "data").mkdir(parents=True)
    table.drop(columns="IDX").to_csv(home / "data/prices.csv")
    table["IDX"].to_csv(home / "index.csv")
    monkeypatch.chdir(home)
    options = {"index": "index.csv", "as_of": table.index[WINDOW], "assets": ["B", "A"]}
    account = rt.PaperAccount.init("account.db", STRATEGY, "data", **options)
    monkeypatch.chdir(tmp_path)
    assert len(account.step(table.index[WINDOW]).bars) == 1
    alone = shutil.copy(account.path, tmp_path)
    assert len(rt.PaperAccount(alone).step(table.index[14]).bars) == 2
    moved = rt.PaperAccount(home.rename(tmp_path / "moved") / "account.db")
    result = moved.step(table.index[15])
    assert (len(result.bars), result.notes) == (3, [])
    assert set(query(moved, "SELECT symbol FROM prices")["symbol"]) == {"A", "B", "IDX"}
