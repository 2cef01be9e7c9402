"""An account's tax lots, through steps, splits, real fills, kills and undo."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import WINDOW, open_on, simulated
from tests.paper_trading.test_durability import die_at_statement, in_child

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

TABLE = simulated(70, "ABCDEFGH")
HARVEST = rt.HarvestTracker(WINDOW, rebalance=3, max_assets=3, risk_aversion=1)
COSTS = rt.Execution(fees=0.001, tax=rt.Tax())
LOTS = [
    {"symbol": "A", "date": "2021-05-03", "shares": 101, "cost": 20.0},
    {"symbol": "B", "date": "2023-11-01", "shares": 100, "cost": 150.0},
]


def assert_same_lots(found, expected):
    for name in ("lots", "realised"):
        tables = (getattr(x, name).sort_values(["symbol", "date"]) for x in (found, expected))
        pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in tables))


def test_the_lots_are_the_backtests_however_the_steps_fall(tmp_path):
    held = rt.Holdings(cash=500, lots=LOTS)
    account = open_on(tmp_path, TABLE, HARVEST, execution=COSTS, holdings=held)
    for day in TABLE.index[[13, 14, 30, 31, 50, -2]]:
        account.step(day)
    market = rt.Market(TABLE.drop(columns="IDX"), TABLE["IDX"], dividends=pd.DataFrame())
    backtest, portfolio = HARVEST.backtest(market, COSTS, holdings=held), account.portfolio()
    assert backtest.realised["gain"].min() < -4_000
    assert backtest.realised["date"].nunique() > 2
    pd.testing.assert_frame_equal(portfolio.realised, backtest.realised)
    pd.testing.assert_frame_equal(portfolio.taxes(), backtest.taxes())
    assert [*portfolio.after_tax().index] == ["strategy", "index fund"]


def test_lots_survive_kills_and_undo(tmp_path):
    account = open_on(tmp_path, TABLE, HARVEST, holdings=rt.Holdings(lots=LOTS))
    account.step(TABLE.index[20])
    before = account.holdings()

    def step_and_die(statement):
        die_at_statement(statement)
        account.step(TABLE.index[-1])

    for statement in (30, 200, 600):
        assert in_child(step_and_die, statement) < 0
        assert_same_lots(account.holdings(), before)
    account.step(TABLE.index[-1])
    after = account.holdings()
    assert len(after.realised) > len(before.realised)
    account.undo()
    assert_same_lots(account.holdings(), before)
    account.step(TABLE.index[-1])
    assert_same_lots(account.holdings(), after)


def test_a_split_with_cash_in_lieu_and_a_new_symbol(tmp_path):
    table = TABLE.copy()
    table.loc[table.index[15] :, "A"] /= 1.5
    costs = rt.Execution(whole_shares=True, tax=rt.Tax())
    strategy, held = (
        rt.HarvestTracker(WINDOW, rebalance=99, max_gains=0),
        rt.Holdings(lots=LOTS[:1]),
    )
    account = open_on(tmp_path, table, strategy, execution=costs, holdings=held)
    account.declare_split("A", 1.5, table.index[15])
    account.step(table.index[16])
    account.change(rename={"A": "Z"})
    held = account.holdings()
    assert held.lots[["symbol", "shares"]].to_numpy().tolist() == [["Z", pytest.approx(151)]]
    assert held.lots["cost"].item() == pytest.approx(20 / 1.5)
    assert held.realised["gain"].item() == pytest.approx(0.5 * (table["A"].iloc[15] - 20 / 1.5))


def test_real_fills_count_on_their_own_days_at_their_own_prices(tmp_path):
    weekly = TABLE.iloc[4::5][["A", "B", "IDX"]]
    account = open_on(
        tmp_path, weekly, rt.EqualWeight(4, rebalance=99), at=4, execution=COSTS, venue="manual"
    )
    account.step(weekly.index[4])
    days = TABLE.index[[25, 27, 28, 41]]
    trades = pd.DataFrame({"date": days, "symbol": "A", "shares": [10, -10, 4, -1], "fee": 1.0})
    trades["price"] = TABLE["A"][days].to_numpy() * [1.05, 0.97, 1.0, 1.0]
    account.record_fills(trades[:3].assign(id=""))
    account.step(weekly.index[7])
    account.record_fills(trades[3:].assign(id=""))
    expected = rt.realised_gains(trades, rt.Tax())
    assert expected["disallowed"].sum() > 0
    for _ in range(2):  # before the last fill's bar, and after it
        found = account.holdings().realised
        assert [*found["date"]] == [*expected["date"]]
        np.testing.assert_allclose(found[["gain", "disallowed"]], expected[["gain", "disallowed"]])
        account.step(weekly.index[-1])


def test_tax_needs_the_opening_lots_and_can_be_turned_on_later(tmp_path):
    held, equal = rt.Holdings({"A": 10}), rt.EqualWeight(WINDOW)
    with pytest.raises(rt.ParameterError, match="Give their lots"):
        open_on(tmp_path, TABLE, HARVEST, holdings=held)
    with pytest.raises(rt.ParameterError, match="Give their lots"):
        open_on(tmp_path, TABLE, equal, holdings=held).change(execution=COSTS)
    early, late = (
        open_on(tmp_path, TABLE, equal, name=name, execution=rt.Execution(fees=0.001, tax=tax))
        for name, tax in (("early.db", rt.Tax()), ("late.db", None))
    )
    late.step(TABLE.index[20])
    assert late.holdings().lots is None
    late.change(execution=COSTS)
    for account in (early, late):
        account.step(TABLE.index[30])
    assert_same_lots(late.holdings(), early.holdings())


def test_a_foreign_fill_costs_what_was_paid_in_the_accounts_currency(tmp_path):
    pd.DataFrame({"GBP": 0.8}, TABLE.index).to_csv(tmp_path / "fx.csv")
    money = {"currency": "USD", "currencies": {"A": "GBP", "*": "USD"}, "fx": tmp_path / "fx.csv"}
    account = open_on(
        tmp_path, TABLE, rt.EqualWeight(WINDOW), execution=COSTS, venue="manual", **money
    )
    day = account.step(TABLE.index[WINDOW]).bars[0]
    account.record_fills({"symbol": "A", "date": day, "shares": 10, "price": 100, "fee": 5})
    assert list(account.holdings().lots["cost"]) == pytest.approx([125.5])


def test_an_account_doubts_a_lots_whole_cost(tmp_path):
    held = rt.Holdings(cash=500, lots=[LOTS[0], LOTS[1] | {"cost": 15_000.0}])
    with pytest.warns(rt.DataWarning, match="lots of B cost far more than any close"):
        open_on(tmp_path, TABLE, HARVEST, execution=COSTS, holdings=held)
