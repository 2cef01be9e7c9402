"""An account trades as the backtest does."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import (
    COSTS,
    WINDOW,
    assert_same_contents,
    assert_trades_as,
    contents,
    market_of,
    open_on,
    query,
    simulated,
    values,
)


@pytest.mark.filterwarnings("ignore:The prices before the first decision hold suspicious moves")
def test_three_real_years_in_many_steps_and_in_one(data_dir, tmp_path):
    daily = rt.read_market(
        data_dir / "daily/ftsemib_prices.csv", data_dir / "daily/ftsemib_index.csv"
    ).select(start="2016-01-01", end="2020-01-10")
    source = tmp_path / "prices.parquet"
    daily.prices.assign(IDX=daily.index).to_parquet(source)
    market = daily.resample("weekly")
    # The mandate makes sure that the delisted stock is held.
    rules = rt.Constraints(long_only=True, min_weight={"YNAP.MI": 0.02})
    strategy = rt.RobustTracker(
        52, max_assets=10, reselect=13, constraints=rules, universe=rt.Universe(haircut=0.1)
    )
    dates = market.prices.index[52:-1]
    assert dates[-1] - dates[0] >= pd.Timedelta(weeks=156)
    options = {"index": "IDX", "frequency": "weekly", "execution": COSTS, "as_of": dates[0]}
    stepped = rt.PaperAccount.init(tmp_path / "stepped.db", strategy, source, **options)
    at_once = rt.PaperAccount.init(tmp_path / "at-once.db", strategy, source, **options)

    # Every bar of the first quarter, and then stretches of one to nine.
    ends = [*range(13), *(12 + np.cumsum(np.tile([1, 9, 4, 2, 8], 6)))]
    assert ends[-1] == len(dates) - 1
    new_bars = []
    for date in dates[ends]:
        # A week that ends on a Thursday shows as finished only with the next row.
        later = daily.prices.index[daily.prices.index > date][0]
        as_of = date if date.day_of_week == 4 else later
        new_bars.append(rt.PaperAccount(stepped.path).step(as_of, accept=["missing", "jump"]).bars)
    at_once.step(dates[-1], accept=["missing", "jump"])

    stretches = np.split(dates.strftime("%Y-%m-%d").to_numpy(), np.add(ends[:-1], 1))
    assert new_bars == [list(bars) for bars in stretches]
    result = rt.compare(market, strategy, COSTS)
    for account in (stepped, at_once):
        assert_trades_as(account, result.portfolios["robust"])
        assert_trades_as(account, result.portfolios["non-robust"], "twin")
    assert_same_contents(contents(at_once), contents(stepped))
    tickets = stepped.orders(history=True)
    assert list(tickets["symbol"][tickets["reason"] == "delisting"]) == ["YNAP.MI"]
    assert tickets["symbol"].nunique() > 10
    np.testing.assert_allclose(stepped.portfolio().value(), values(stepped), rtol=1e-9)


CASES = {
    "delay": (rt.RobustTracker(WINDOW, rebalance=3), rt.Execution(fees=0.001, delay=2)),
    "whole shares": (
        rt.RobustTracker(WINDOW, rebalance="weekly"),
        rt.Execution(cash=20_000, whole_shares=True, band=0.01, fixed_fees={"A": 2, "*": 1}),
    ),
    "shorts": (
        rt.RobustTracker(WINDOW, constraints=rt.Constraints(max_weight={"A": -0.1})),
        COSTS,
    ),
    "state": (
        rt.RobustTracker(WINDOW, eta="auto", constraints=rt.Constraints(max_turnover=0.1)),
        COSTS,
    ),
    "factor": (
        rt.RobustTracker(WINDOW, nominal="factor", constraints=rt.Constraints(long_only=True)),
        COSTS,
    ),
    "target and lots": (
        rt.RobustTracker(WINDOW, target_te=0.08, reselect=4, constraints={"long_only": True}),
        rt.Execution(fees=0.001, lot_size=10, min_order=3_000, cash_reserve=0.02),
    ),
    "buy and hold": (rt.BuyAndHold(WINDOW), COSTS),
}


@pytest.mark.parametrize(("strategy", "execution"), CASES.values(), ids=CASES)
def test_settings_with_a_halt_and_a_delisting(tmp_path, strategy, execution):
    table = simulated(32)
    table.iloc[17:19, 1] = table.iloc[20:, 2] = np.nan
    account = open_on(tmp_path, table, strategy, execution=execution)
    for date in table.index[[12, 13, 16, 17, 18, 19, 20, 23, 29, 30]]:
        account.step(date, accept="missing")
    backtest = strategy.backtest(market_of(table), execution)

    assert_trades_as(account, backtest)
    assert query(account, "SELECT * FROM states WHERE state IS NULL").empty
    own = account.portfolio()
    np.testing.assert_allclose(own.active_returns, backtest.active_returns[:-1], atol=1e-12)
    np.testing.assert_allclose(own.costs, backtest.costs[:-1], rtol=1e-9)
    assert own.events.to_numpy().tolist() == backtest.events.to_numpy().tolist()
    assert "closed as delisted" in set(own.events["event"])
    expected = backtest.diagnostics.loc[: table.index[-2]]
    pd.testing.assert_frame_equal(own.diagnostics, expected, check_freq=False, atol=1e-9)
    movements = query(account, "SELECT sum(amount) FROM cash WHERE book = 'main'").iloc[0, 0]
    assert movements == pytest.approx(account.status().cash, abs=1e-6)


def test_membership_is_kept_as_it_was_seen(tmp_path, table):
    members = pd.DataFrame(1, table.index[[0, 20]], list("ABCDE"))
    members.iloc[1, 0] = 0
    members.to_csv(tmp_path / "members.csv")
    strategy = rt.RobustTracker(WINDOW)
    account = open_on(tmp_path, table, strategy, membership=tmp_path / "members.csv")
    account.step(table.index[25])
    members.iloc[1:].to_csv(tmp_path / "members.csv")
    account.step(table.index[-2])
    market = rt.Market(table.drop(columns="IDX"), table["IDX"], membership=members)
    assert_trades_as(account, strategy.backtest(market, COSTS))
    assert "A" not in account.status().positions.index


def test_status_agrees_with_the_comparison(tmp_path, table):
    rules = rt.Constraints(long_only=True)
    strategy = rt.RobustTracker(WINDOW, rebalance=5, loss="downside", eta=0.05, constraints=rules)
    account = open_on(tmp_path, table, strategy)
    account.step(table.index[-1])
    result, status = rt.compare(market_of(table), strategy, COSTS), account.status()

    assert status.beating_time == result.beating_time()
    shared = status.stats.index.intersection(result.stats().index)
    assert "ETE (mean squared active return)" in shared
    np.testing.assert_allclose(status.stats.loc[shared], result.stats().loc[shared], rtol=1e-7)
    latest = status.stats.loc["Latest TE (squared active return)"]
    np.testing.assert_allclose(latest, result.te.iloc[-1], rtol=1e-7)
    held = result.portfolios["robust"].held_weights.iloc[-1]
    drift = held - strategy.target_weights(market_of(table)).iloc[-1]
    shown = status.positions["drift"].reindex(drift.index, fill_value=0.0)
    np.testing.assert_allclose(shown, drift, atol=1e-12)
    twin = account.portfolio(twin=True).value()
    np.testing.assert_allclose(twin, result.portfolios["non-robust"].value(), rtol=1e-9)


@pytest.mark.parametrize(
    ("rebalance", "delay", "frequency"),
    [(3, 0, None), (4, 2, None), ("weekly", 1, None), ("monthly", 0, None), (2, 0, "weekly")],
)
def test_the_next_rebalance_is_the_date_of_the_next_fills(tmp_path, rebalance, delay, frequency):
    table, execution = simulated(70, "AB"), rt.Execution(delay=delay)
    strategy = rt.EqualWeight(2, rebalance=rebalance)
    account = open_on(tmp_path, table, strategy, at=19, execution=execution, frequency=frequency)
    announced = {"": account.status().next_rebalance}
    for date in table.index[[19, 20, 21, 22, 24, 25, 29, 31]]:
        account.step(date)
        status = account.status()
        announced[status.date] = status.next_rebalance
    account.step(table.index[-1])
    traded = account.orders(history=True)["date"]
    assert announced == {date: traded[traded > date].min() for date in announced}


def test_catch_up_fills_are_marked(tmp_path, table):
    account = open_on(tmp_path, table, rt.EqualWeight(WINDOW))
    account.step("2024-01-17")
    result = account.step("2024-01-22")
    marks = account.orders(history=True).groupby("date")["catch_up"].agg(set).to_dict()
    assert marks == {
        "2024-01-17": {False},
        "2024-01-18": {True},
        "2024-01-19": {True},
        "2024-01-22": {False},
    }
    pd.testing.assert_frame_equal(account.orders(), result.orders)
    assert result.bars == ["2024-01-18", "2024-01-19", "2024-01-22"]


def test_a_weekly_account_waits_for_the_end_of_the_week(tmp_path):
    table = simulated(assets="AB")
    holiday = table.drop(pd.Timestamp("2024-02-02"))
    account = open_on(tmp_path, holiday, rt.EqualWeight(2), at=16, frequency="weekly")
    assert account.step("2024-01-25").bars == ["2024-01-19"]
    assert account.step("2024-01-26").bars == ["2024-01-26"]
    assert account.step("2024-02-03").bars == []
    assert account.step("2024-02-05").bars == ["2024-02-01"]
    assert account.orders()["catch_up"].all()
    table.to_csv(tmp_path / "prices.csv")
    result = account.step("2024-02-09")
    assert result.bars == ["2024-02-09"]
    assert result.notes == ["The source added a past bar, 2024-02-02, which the account ignores."]


def test_a_past_date_sees_no_later_row(tmp_path, table):
    (tmp_path / "other").mkdir()
    wild = table.copy()
    wild.iloc[21:] *= np.arange(1, 7)
    accounts = open_on(tmp_path, table.iloc[:21]), open_on(tmp_path / "other", wild)
    for account in accounts:
        account.step(table.index[20])
    assert_same_contents(*map(contents, accounts))


def test_a_twin_that_cannot_decide_does_not_block_the_account(tmp_path, table):
    # Least squares on 3 returns fails once the last two of five assets are eligible.
    table.iloc[:14, 3:5] = np.nan
    strategy = rt.EqualWeight(3)
    account = open_on(tmp_path, table, strategy)
    account.step(table.index[16])
    (note,) = account.step(table.index[-2]).notes
    assert note.startswith(
        "The non-robust twin cannot go on, so the comparison with it ends at 2024-01-23"
    )
    assert_trades_as(account, strategy.backtest(market_of(table.iloc[WINDOW - 3 :]), COSTS))
    status = account.status()
    assert (status.stats.loc["Periods"].tolist(), status.beating_time.periods) == ([26, 4], 4)


def test_ruin_ends_the_trading(tmp_path, table):
    table.iloc[16:, 0] *= 1.3
    rules = rt.Constraints(max_weight={"A": -6.0})
    strategy = rt.RobustTracker(WINDOW, constraints=rules)
    account = open_on(tmp_path, table, strategy)
    with pytest.warns(rt.RuinWarning):
        backtest = strategy.backtest(market_of(table), COSTS)
    for date in table.index[[18, 20]]:
        with pytest.warns(rt.RuinWarning, match="trades no more"):
            account.step(date)
    np.testing.assert_allclose(values(account), backtest.value(), rtol=1e-9)
    assert account.portfolio().ruined_at == table.index[16]
    assert account.status().next_rebalance is None
