"""Returns around large flows, the money-weighted return, and where a deposit may go."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import robust_tracker as rt
from robust_tracker import metrics
from robust_tracker.book.book import Book, Quotes
from robust_tracker.book.costs import costs_of
from robust_tracker.book.flows import RecentReturns, place_flow
from robust_tracker.book.planner import Planner
from tests.markets import fixed, hand_market, random_market

MARKET = random_market(bars=60)
DATES = MARKET.prices.index
HOLD = rt.EqualWeight(5, rebalance=500)


def test_a_withdrawals_fee_is_a_share_of_the_value_before_it():
    # Raising 9,900 at a fee of 1 % sells 10,000 of 10,100.
    market, held = hand_market(A=[100.0] * 4), rt.Holdings({"A": 101})
    portfolio = fixed(9, A=1.0).backtest(market, fees=0.01, holdings=held, flows={2: -9_900})
    assert portfolio.value().tolist() == pytest.approx([10_100, 100, 100, 100])
    assert portfolio.returns().tolist() == pytest.approx([0, -100 / 10_100, 0, 0])
    assert portfolio.turnover.iloc[1] == pytest.approx(10_000 / 10_100)


@pytest.mark.parametrize("amount", [-900_000, 50_000_000])
def test_the_attribution_adds_up_around_a_large_flow(amount):
    portfolio = HOLD.backtest(MARKET, fees=0.001, flows={DATES[8]: amount})
    parts = portfolio.attribution()
    np.testing.assert_allclose(parts.sum(axis=1), portfolio.active_returns, atol=1e-12)


@pytest.mark.parametrize(("left", "fees"), [(0, 0), (1e-9, 0), (5, 0.001)])
def test_a_withdrawal_that_leaves_nothing_is_refused(left, fees):
    value = HOLD.backtest(MARKET, fees=fees).value()
    for day in DATES[20:26]:
        with pytest.raises(rt.ParameterError, match="To take out everything, end the market"):
            HOLD.backtest(MARKET, fees=fees, flows={day: left - value[day]})


def test_a_withdrawal_may_leave_a_few_cents():
    plain = rt.EqualWeight(5).backtest(MARKET)
    flows = {DATES[20]: 0.05 - plain.value()[DATES[20]]}
    drawn = rt.EqualWeight(5).backtest(MARKET, flows=flows)
    assert drawn.total_return() == pytest.approx(plain.total_return(), abs=1e-6)


def test_a_withdrawal_on_the_last_bar_is_raised_without_a_rebalance():
    market = hand_market(A=[100, 100, 150], B=[50, 50, 50])
    portfolio = fixed(A=0.5, B=0.5).backtest(market, init_cash=10_000, flows={3: -2_500})
    assert portfolio.assets().iloc[-1].tolist() == pytest.approx([40, 80])
    assert portfolio.cash().iloc[-1] == pytest.approx(0, abs=1e-9)


def test_a_withdrawal_beside_a_halted_holding_warns_and_sells_nothing_short():
    market = hand_market(A=[100, 100, np.nan, np.nan, 100], B=[50.0] * 5)
    with pytest.warns(rt.TrackerWarning, match=r"pay the withdrawal, and the cash is -3,000\.00"):
        portfolio = fixed(A=0.5, B=0.5).backtest(market, init_cash=10_000, flows={3: -8_000})
    assert portfolio.assets().iloc[2:].to_numpy().tolist() == [[50, 0]] * 3


def xirr(dates, amounts):
    years = np.asarray((dates - dates[0]).days) / 365
    return brentq(lambda rate: amounts @ (1 + rate) ** -years, -0.99, 10, xtol=1e-14)


@pytest.mark.parametrize("seed", range(4))
def test_the_money_weighted_return_is_a_spreadsheets_xirr(seed):
    rng = np.random.default_rng(seed)
    flows = pd.Series(rng.uniform(-1e5, 5e5, 6), DATES[rng.choice(range(6, 60), 6, replace=False)])
    portfolio = HOLD.backtest(MARKET, fees=0.001, flows=flows)
    dates = pd.DatetimeIndex([DATES[5], *flows.index, DATES[-1]])
    expected = xirr(dates, np.array([1e6, *flows, -portfolio.final_value()]))
    assert portfolio.money_weighted_return() == pytest.approx(expected, abs=1e-10)


def test_the_money_weighted_return_at_its_edges():
    years, rate = np.array([0.0, 1, 2]), metrics.money_weighted_return
    assert rate(years, np.array([100.0, 0, 0]), 121) == pytest.approx(0.1)
    assert rate(years, np.array([100.0, 50, 0]), -5) == -1
    assert rate(years, np.array([100.0, -110, 0]), 0) == pytest.approx(0.1)
    assert np.isnan(rate(years[:1], np.array([100.0]), 100))
    # Both 10 % and 20 % solve this one.
    assert rate(years, np.array([100.0, -230, 133]), 1) == pytest.approx(0.1)


def test_without_dates_or_flows_it_is_the_annual_return():
    portfolio = HOLD.backtest(random_market(bars=60, freq=None), fees=0.001)
    assert portfolio.money_weighted_return() == pytest.approx(portfolio.annualized_return())


def test_statistics_have_the_money_weighted_return_only_with_flows():
    row, flows = metrics.MONEY_WEIGHTED_RETURN, {DATES[30]: 2e6}
    grid = HOLD.backtest(MARKET, fees=[0, 0.01], flows=flows)
    rates = grid.money_weighted_return()
    single = HOLD.backtest(MARKET, fees=0.01, flows=flows)
    assert rates[0.01] == pytest.approx(single.money_weighted_return()) != rates[0.0]
    assert grid.stats(agg_func=None)[row].tolist() == pytest.approx(100 * rates.to_numpy())
    assert single.stats()[row] == pytest.approx(100 * rates[0.01])
    assert single.stats()[metrics.ANNUAL_RETURN] == pytest.approx(100 * single.annualized_return())
    assert row not in single.stats(column="A0")
    assert row not in HOLD.backtest(MARKET).stats()
    rivals = {"hold": HOLD, "weekly": rt.EqualWeight(5)}
    table = rt.compare(MARKET, rivals, flows=flows).stats()
    assert table.loc[row, "hold"] == pytest.approx(100 * rates[0.0])
    assert row not in rt.compare(MARKET, rivals).stats().index


def deposit_into(shares, target, amount, most=np.inf, **costs):
    """The weights after a deposit into stocks that cost 1 and have no risk."""
    count, execution = len(shares), rt.Execution(cash_placement="gaps", **costs)
    book, quotes = (
        Book(np.array(shares, float), amount),
        Quotes(np.ones(count), np.ones(count, bool)),
    )
    terms = costs_of(execution, range(count), 52), amount
    planner = Planner(book, quotes, *terms, max_weights=np.full(count, most))
    recent = RecentReturns(np.zeros((5, count)), np.zeros(5), 52)
    return planner.weights_after(place_flow(planner, np.array(target), recent).shares)


def test_a_deposit_buys_no_weight_beyond_its_limit():
    # One order would save a fee, but it would take the first stock to 50 %.
    weights = deposit_into([20e3, 25e3, 25e3], [0.35, 0.325, 0.325], 30e3, 0.35, fixed_fees=5)
    assert weights.max() < 0.3501
    assert weights.sum() == pytest.approx(1, abs=1e-3)


def test_a_deposit_adds_no_stock_while_the_one_it_replaces_is_held():
    weights = deposit_into([40e3, 40e3, 0], [0.5, 0, 0.5], 20e3)
    assert weights.tolist() == pytest.approx([0.6, 0.4, 0])


def test_a_rounding_error_in_the_cash_does_not_narrow_the_band():
    costs = costs_of(rt.Execution(cash_placement="gaps", band=0.01), range(2), 52)
    book = Book(np.array([503e3, 497e3]), -2e-10)
    planner = Planner(book, Quotes(np.ones(2), np.ones(2, bool)), costs)
    assert not planner.plan_orders(np.array([0.5, 0.5])).shares.any()


def test_a_deposit_pays_one_fee_where_a_second_order_gains_nothing():
    shares = np.array([30_000, 30_010, 40_000])
    weights = deposit_into(shares, [0.35, 0.35, 0.3], 1_000, fixed_fees=5)
    assert (weights * 101_005 - shares).tolist() == pytest.approx([995, 0, 0], abs=1e-6)
