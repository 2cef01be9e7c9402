"""Deposits, withdrawals and opening positions."""

from dataclasses import replace

import numpy as np
import pytest

import robust_tracker as rt
from robust_tracker.book.costs import costs_of
from robust_tracker.book.ledger import Ledger, new_records
from robust_tracker.portfolio.tracker import build_portfolio
from tests.markets import fixed, hand_market, random_market


def test_flows_and_opening_positions_by_hand():
    # 10 shares and 100 in cash. Then 1,100 come in and buy 10 shares at a fee of 1 %; 600 go out.
    market, records = hand_market(A=[100.0, 110, 88, 99]), new_records(4, 1)
    records.orders[1], records.cost[1] = 10, 11
    records.value[:] = 1100, 2289, 1249, 1469
    costs = costs_of(rt.Execution(fees=0.01), ["A"], 52)
    flows, prices = np.array([0.0, 1100, -600, 0]), market.prices.to_numpy()[1:]
    ledger = Ledger(records, prices, costs, 0.0, 1100.0, flows, np.array([10.0]))
    pf = build_portfolio(market, 1, ledger)
    growth = np.array([1200 / 1100 * 2289 / 2300, 1849 / 2289, 1469 / 1249])
    assert pf.value().tolist() == pytest.approx(records.value)
    assert pf.cash().tolist() == pytest.approx([100, 89, -511, -511])
    assert pf.assets().to_numpy().ravel().tolist() == [10, 20, 20, 20]
    assert pf.total_profit() == pytest.approx(1469 - 1100 - 500)
    assert pf.benchmark_value().tolist() == pytest.approx([1100, 2200, 1600, 1600])
    assert pf.turnover.tolist() == pytest.approx([0, 1100 / 2300, 0, 0])
    assert ledger.returns() == pytest.approx(growth - 1)
    assert pf.returns().tolist() == pytest.approx([0, *(growth - 1)])
    expected = {
        "Start Value": 1100,
        "End Value": 1469,
        "Total Return [%]": 100 * (growth.prod() - 1),
        "Benchmark Return [%]": 0,
        "Max Drawdown [%]": 100 * (1 - growth[1]),
        "Total Fees Paid": 11,
    }
    assert pf.stats()[list(expected)].to_dict() == pytest.approx(expected)
    assert pf.total_benchmark_return() == 0


def with_flows(pf, scale):
    """The same weights in an account that flows have made `scale` times as large at each bar."""
    ledger, column = pf._ledger, scale[:, None]
    shares = ledger.records.orders.cumsum(axis=0) * column
    records = ledger.records._replace(
        orders=np.diff(shares, axis=0, prepend=0.0), value=ledger.records.value * scale
    )
    flows = ledger.records.value * np.diff(scale, prepend=1.0)
    return build_portfolio(pf.market, 1, replace(ledger, records=records, flows=flows))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_flows_move_no_statistic_of_returns(seed):
    pf = fixed(A0=0.7, A1=0.6, A2=-0.3).backtest(random_market(seed, bars=40))
    scale = np.append(1.0, np.random.default_rng(seed).uniform(0.1, 10, 38))
    moved = with_flows(pf, scale)
    assert moved.value().to_numpy() == pytest.approx(pf.value().to_numpy() * scale)
    rows = pf.stats(tags=["returns", "drawdowns", "tracking"]).index
    rows = rows.drop(["Annual Turnover [%]", "Max Drawdown Duration"])
    rows = [*rows, "Total Return [%]", "Benchmark Return [%]", "Max Gross Exposure [%]"]
    assert moved.stats()[rows].to_dict() == pytest.approx(pf.stats()[rows].to_dict())


def test_a_flow_that_empties_the_account_is_refused():
    pf = fixed(A=1.0).backtest(hand_market(A=[1.0, 2, 3]))
    with pytest.raises(rt.ParameterError, match="positive value"):
        with_flows(pf, np.array([1.0, 1.0, 0.0])).returns()
