import dataclasses

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.engine.backtest import Run
from robust_tracker.portfolio.tracker import portfolio_of
from tests.markets import fixed, hand_market, random_market, untidy_market
from tests.release import stored

ALL_COSTS = {"fees": 0.001, "slippage": 0.002, "fixed_fees": 2, "borrow_fee": 0.05}


def assert_adds_up(portfolio, **options):
    parts = portfolio.attribution(**options)
    assert parts.index.equals(portfolio.active_returns.index)
    np.testing.assert_allclose(parts.to_numpy().sum(axis=1), portfolio.active_returns, atol=1e-13)
    return parts


def test_one_period_by_hand():
    prices = pd.DataFrame({"A": [10, 10, 11], "B": [10, 10, 9.5], "C": [10, 10, 10.0]})
    market = rt.Market(
        prices,
        pd.Series([100, 100, 104.0]),
        index_weights=pd.DataFrame({"A": [0.5], "B": [0.3], "C": [0.2]}, index=[1]),
        sectors={"A": "oil", "B": "oil"},
    )
    execution = rt.Execution(cash=1010, fixed_fees=10, cash_reserve=0.2)
    portfolio, held = fixed(A=1).backtest(market, execution), 800 / 1010
    expected = {
        "A": (held - 0.5) * 0.06,
        "B": -0.3 * -0.09,
        "C": -0.2 * -0.04,
        "(cash)": -(1 - held) * 0.04,
        "(costs)": -10 / 1010,
        "(unexplained)": 0.5 * 0.1 + 0.3 * -0.05 - 0.04,
    }
    assert assert_adds_up(portfolio).iloc[0].to_dict() == pytest.approx(expected)
    sectors = assert_adds_up(portfolio, by="sector").iloc[0]
    assert sectors["oil"] == pytest.approx(expected["A"] + expected["B"])
    assert sectors["(no sector)"] == pytest.approx(expected["C"])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("more", [{}, {"delay": 2, "whole_shares": True, "band": 0.01}])
def test_the_parts_add_up_with_shorts_costs_halts_and_delistings(more, seed):
    strategy = rt.RobustTracker(30, universe=rt.Universe(haircut=0.3))
    portfolio = strategy.backtest(untidy_market(seed), rt.Execution(**ALL_COSTS, **more))
    assert portfolio.costs["borrow"].sum() > 0
    assert "closed as delisted" in set(portfolio.events["event"])
    paid = (portfolio.costs.sum(axis=1) / portfolio.value().shift()).iloc[2:]
    np.testing.assert_allclose(assert_adds_up(portfolio)["(costs)"].iloc[1:], -paid)


def test_a_deposit_is_no_part():
    portfolio = fixed(rebalance=9, A4=1).backtest(random_market(bars=8), rt.Execution(fees=0.01))
    decisions, ledger, first = portfolio._run
    records, flows = ledger.records, np.array([0, 0, 0, 5e5, 0, 0, 0])
    records.orders[3, 4], records.cost[3] = 4e5 / ledger.prices[3, 4], 4e3
    records.value[3:] += 1e5 - 4e3 + records.orders[3, 4] * ledger.prices[3:, 4]
    ledger = dataclasses.replace(ledger, flows=flows)
    parts = assert_adds_up(portfolio_of(Run(decisions, ledger, first)))
    assert parts["(costs)"].iloc[2] == pytest.approx(-4e3 / records.value[3], rel=0.1)


@pytest.mark.parametrize("name", stored.ACCOUNTS)
def test_a_paper_account(name, tmp_path):
    assert_adds_up(rt.PaperAccount(stored.copy_to(tmp_path, f"{name}.db")).portfolio())


def test_up_to_ruin():
    with pytest.warns(rt.RuinWarning):
        portfolio = fixed(A=3, B=-2).backtest(hand_market(A=[10, 11, 3, 4], B=[10, 10, 12, 9]))
    total = portfolio.attribution(frequency="total").to_numpy().sum()
    assert total == pytest.approx(portfolio.value().iloc[-1] / 1e6 - 1)


@pytest.mark.parametrize("freq", ["W-FRI", "B", None])
def test_periods_link_into_years(freq):
    market = random_market(bars=300 if freq == "B" else 150, freq=freq)
    portfolio = rt.EqualWeight(30, rebalance=9).backtest(market, rt.Execution(fees=0.01))
    growth = 1 + pd.concat([portfolio.returns(), portfolio.benchmark_returns()], axis=1).iloc[1:]
    years = growth.groupby(growth.index.year if freq else np.arange(len(growth)) // 52).prod()
    yearly = portfolio.attribution(frequency="yearly")
    assert len(yearly) > 1
    np.testing.assert_allclose(yearly.sum(axis=1), years.iloc[:, 0] - years.iloc[:, 1], atol=1e-13)


def test_a_universe_that_spans_the_index_leaves_little_unexplained():
    whole, half = (random_market(assets=10 - hidden, hidden=hidden) for hidden in (0, 5))
    whole, half = (
        rt.EqualWeight().backtest(x).attribution()["(unexplained)"] for x in (whole, half)
    )
    assert whole.std() < 0.2 * half.std()


def test_bad_arguments():
    portfolio = rt.EqualWeight(30).backtest(random_market(bars=35))
    with pytest.raises(rt.DataError, match="has no sectors"):
        portfolio.attribution(by="sector")
    with pytest.raises(rt.ParameterError, match="frequency must be"):
        portfolio.attribution(frequency="hourly")
