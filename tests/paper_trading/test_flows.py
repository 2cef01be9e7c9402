"""Deposits, withdrawals and opening holdings."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import WINDOW, market_of, open_on, query, values
from tests.paper_trading.test_manual import DAYS, flat

FREE = rt.Execution(cash=10_000)
TE = "Annual Tracking Error [%]"


@pytest.mark.parametrize("delay", [0, 2])
def test_a_flow_is_no_performance_on_or_between_rebalances(tmp_path, table, delay):
    strategy, free = rt.RobustTracker(WINDOW, rebalance=4), rt.Execution(cash=10_000, delay=delay)
    account, plain = (open_on(tmp_path, table, strategy, name=x, execution=free) for x in "ab")
    for bar, amount in ((WINDOW, 500), (16, 40_000), (17, -45_000), (22, 3_000)):
        account.deposit(amount, table.index[bar])
    account.step(table.index[30])
    plain.step(table.index[30])
    status, expected = account.status(), plain.status()

    pd.testing.assert_frame_equal(status.stats.iloc[1:-1], expected.stats.iloc[1:-1], rtol=1e-8)
    assert status.beating_time == expected.beating_time
    assert (status.paid_in, status.gain) == (8_500, status.value - 8_500)
    for twin in (False, True):
        own, other = (each.portfolio(twin=twin) for each in (account, plain))
        np.testing.assert_allclose(own.returns(), other.returns(), atol=1e-12)
        np.testing.assert_allclose(own.value(), values(account, ["main", "twin"][twin])[delay:])
    assert status.stats.loc[TE, "non-robust"] == pytest.approx(
        100 * np.sqrt(252) * own.active_returns.std()
    )


def test_a_deposit_shows_at_once_and_is_invested_like_the_holdings(tmp_path, table):
    account = open_on(tmp_path, table, rt.BuyAndHold(WINDOW), execution=FREE)
    account.step(table.index[15])
    before = account.status()
    assert account.deposit(5_000, note="bonus").endswith("from the next bar. Note: bonus")
    status = account.status()
    assert (status.value, status.cash) == (before.value + 5_000, before.cash + 5_000)
    assert (status.gain, account.step(table.index[15]).value) == (before.gain, status.value)
    orders, shares = account.step(table.index[16]).orders, before.positions["shares"]
    assert set(orders["reason"]) == {"cash flow"}
    growth = 1 + 5_000 / (shares @ table.iloc[16][shares.index])
    np.testing.assert_allclose(account.status().positions["shares"][shares.index], shares * growth)


def test_a_withdrawal_is_raised_despite_band_and_smallest_order(tmp_path, table):
    rough = rt.Execution(cash=100_000, band=0.2, min_order=5_000, whole_shares=True, fees=0.001)
    strategy = rt.EqualWeight(WINDOW, rebalance=2)
    account = open_on(tmp_path, table, strategy, execution=rough, turnover_limit=0.03)
    account.step(table.index[WINDOW])
    account.deposit(-account.status().cash / 2)
    assert account.step(table.index[13]).orders.empty
    for bar in (14, 15):
        account.deposit(-9_000)
        assert set(account.step(table.index[bar]).orders["side"]) == {"sell"}
        assert 0 <= account.status().cash < 500


def test_a_withdrawal_beyond_the_value_is_refused_then_or_when_it_is_due(tmp_path, table):
    table.iloc[14:] *= 0.9
    account = open_on(tmp_path, table, execution=FREE)
    account.step(table.index[13])
    account.deposit(-6_000)
    with pytest.raises(rt.ParameterError, match="Cannot withdraw 6,000"):
        account.deposit(-6_000)
    account.deposit(1 - account.status().value)
    with pytest.raises(rt.AccountError, match="withdrawal back with `undo`"):
        account.step(table.index[14])
    account.undo()
    assert account.step(table.index[14]).value == pytest.approx(3_000, rel=0.2)


@pytest.mark.parametrize("delay", [0, 1])
def test_opening_from_holdings_trades_only_the_difference(tmp_path, table, delay):
    held, prices = rt.Holdings({"a": 100, "E": 50}, cash=700), table.iloc[WINDOW + delay]
    strategy, costs = rt.EqualWeight(WINDOW, rebalance=9), rt.Execution(delay=delay)
    account = open_on(tmp_path, table, strategy, holdings=held, execution=costs, assets=["A", "B"])
    opening = 100 * table["A"].iloc[WINDOW] + 50 * table["E"].iloc[WINDOW] + 700
    status = account.status()
    assert (status.value, status.paid_in, status.cash) == pytest.approx((opening, opening, 700))
    assert status.positions["value"].sum() == pytest.approx(opening - 700)

    orders = account.step(table.index[20]).orders.set_index("symbol")["shares"]
    half = (100 * prices["A"] + 50 * prices["E"] + 700) / 2
    by_hand = {"A": 100 - half / prices["A"], "E": 50, "B": half / prices["B"]}
    assert orders.to_dict() == pytest.approx(by_hand)
    backtest = strategy.backtest(market_of(table[["A", "B", "IDX"]].iloc[:21]), costs)
    np.testing.assert_allclose(account.portfolio().returns(), backtest.returns(), atol=1e-12)
    np.testing.assert_allclose(account.portfolio().value(), values(account)[delay:], rtol=1e-12)
    sold = query(account, "SELECT shares FROM fills WHERE book = 'twin' AND symbol = 'E'")
    assert sold["shares"].tolist() == [-50]


def test_selection_keeps_holdings_that_are_not_worth_swapping(tmp_path, table):
    strategy = rt.RobustTracker(WINDOW, max_assets=3, constraints={"long_only": True})
    own = strategy.target_weights(market_of(table)).iloc[0].sort_values().index
    held = rt.Holdings(dict.fromkeys(own[:3], 100))
    account = open_on(tmp_path, table, strategy, holdings=held, execution={"fees": 0.15})
    account.step(table.index[WINDOW])
    assert set(account.status().positions.index) <= set(own[:3])


def test_holdings_from_a_file_with_a_price_that_does_not_fit(tmp_path, table):
    (tmp_path / "held.csv").write_text("Symbol,Quantity,Last Price\nA,10,400\nB,20,100\n")
    with pytest.warns(rt.DataWarning, match=r"A \(400 against"):
        account = open_on(tmp_path, table, holdings=tmp_path / "held.csv")
    assert account.status().positions["shares"].to_dict() == {"A": 10, "B": 20}


@pytest.mark.parametrize("venue", ["simulated", "manual"])
def test_the_fee_on_a_withdrawal_is_a_share_of_the_value_before_it(tmp_path, venue):
    """The manual account's sales are filled a day after the withdrawal is booked."""
    table = flat()
    costs, owned = rt.Execution(fees=0.001), rt.Holdings({"A": 5_000, "B": 10_000})
    strategy = rt.EqualWeight(WINDOW, rebalance=99)
    account = open_on(tmp_path, table, strategy, execution=costs, holdings=owned, venue=venue)
    account.step(DAYS[14])
    account.deposit(-990_000, DAYS[16])
    orders = account.step(DAYS[16]).open_orders
    if venue == "manual":
        fees = 0.001 * orders["shares"] * orders["reference_price"]
        account.record_fills(
            orders.assign(date=DAYS[18], price=orders["reference_price"], fee=fees)
        )
    account.step(DAYS[20])
    portfolio = account.portfolio()
    assert portfolio.total_return() == pytest.approx(-0.99 * 0.001 / 0.999)
    assert portfolio.returns().abs().max() < 0.0012
    assert portfolio.value().iloc[-1] == pytest.approx(account.status().value)


def test_the_money_weighted_return_makes_the_flows_worth_the_value(tmp_path, table):
    account = open_on(tmp_path, table, rt.EqualWeight(WINDOW), execution=rt.Execution(cash=1e4))
    account.step(DAYS[15])
    assert account.status().money_weighted_return is None
    account.deposit(30_000, DAYS[20])
    account.step(DAYS[35])
    status, ages = account.status(), (table.index[35] - table.index[[WINDOW, 20]]).days / 365
    assert (1 + status.money_weighted_return) ** ages.to_numpy() @ [1e4, 3e4] == pytest.approx(
        status.value
    )
    account.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"money-weighted return is {status.money_weighted_return:.2%}" in page
