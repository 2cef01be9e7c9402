"""Deposits, withdrawals, dividends and opening holdings, and what a trade list says of them."""

import re

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.markets import fixed, hand_market, random_market

pytestmark = pytest.mark.filterwarnings("ignore:An account of:robust_tracker.TrackerWarning")

MARKET = random_market(bars=160, assets=12, freq=None)
FUND = rt.RobustTracker(40, rebalance=4, max_assets=8, constraints={"long_only": True})
FLAT_FEE = rt.Execution(fixed_fees=5, whole_shares=True, cash=50_000)


@pytest.fixture(scope="module")
def held():
    return FUND.plan(MARKET.select(end=150), None, FLAT_FEE).after


def test_a_backtest_with_flows_by_hand():
    market = hand_market(A=[100, 110, 110, 99], B=[50, 50, 50, 50])
    flows = {2: 2_100, 3: -6_300}
    portfolio = fixed(9, A=0.5, B=0.5).backtest(market, rt.Execution(cash=10_000), flows=flows)
    assert portfolio.assets().to_numpy() == pytest.approx(
        np.array([[50, 100], [60, 120], [30, 60], [30, 60]])
    )
    assert portfolio.value().tolist() == pytest.approx([10_000, 12_600, 6_300, 5_970])
    assert portfolio.returns().tolist() == pytest.approx([0, 0.05, 0, -330 / 6_300])
    assert portfolio.total_profit() == pytest.approx(170)


def test_opening_holdings_pay_only_for_what_changes():
    market, held = hand_market(A=[100] * 3, B=[50] * 3), rt.Holdings({"A": 50}, cash=5_010)
    portfolio = fixed(9, A=0.5, B=0.5).backtest(market, rt.Execution(fixed_fees=10), holdings=held)
    assert portfolio.assets().iloc[0].tolist() == pytest.approx([50, 100])
    assert portfolio.costs["trading"].sum() == pytest.approx(10)
    assert portfolio.total_return() == pytest.approx(10_000 / 10_010 - 1)


def test_a_dividend_waits_in_cash_for_the_next_rebalance():
    closes = hand_market(A=[100, 98, 98, 98])
    paid = pd.DataFrame({"A": [2.0]}, [2])
    market = rt.Market(closes.prices, closes.index, dividends=paid)
    portfolio = fixed(2, A=1.0).backtest(market, rt.Execution(cash=9_800))
    assert portfolio.cash().tolist() == pytest.approx([0, 196, 0, 0], abs=1e-9)
    assert portfolio.assets()["A"].tolist() == pytest.approx([98, 98, 100, 100])
    assert portfolio.total_return() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("funding", "message"),
    [
        ({"flows": [500]}, "Series or a dict"),
        ({"flows": {2: float("nan")}}, "The flow of"),
        ({"flows": {2: -2e6}}, "cannot take a cash flow"),
        ({"holdings": rt.Holdings({"Z": 1})}, "no price .* Z"),
    ],
)
def test_bad_funding_is_named(funding, message):
    with pytest.raises(rt.TrackerError, match=message):
        fixed(A=1.0).backtest(hand_market(A=[100] * 4), **funding)


@pytest.mark.parametrize("placement", ["pro-rata", "gaps"])
def test_flows_and_dividends_after_a_bar_change_nothing_before_it(placement):
    paid = (0.01 * MARKET.prices).iloc[5::13]
    market = rt.Market(MARKET.prices, MARKET.index, dividends=paid)
    flows = pd.Series([3_000, -5_000] * 8, range(45, 157, 7))
    costs = rt.Execution(min_fee=1, whole_shares=True, cash=50_000, cash_placement=placement)
    whole = FUND.backtest(market, costs, flows=flows).asset_flow()
    early = FUND.backtest(market.select(end=110), costs, flows=flows.loc[:110]).asset_flow()
    pd.testing.assert_frame_equal(early.iloc[:-1], whole.loc[:109])


@pytest.mark.parametrize("placement", ["pro-rata", "gaps"])
def test_small_savings_go_into_few_orders(placement):
    costs = rt.Execution(fixed_fees=5, whole_shares=True, cash=50_000, cash_placement=placement)
    flows = pd.Series(500, range(44, 140, 4))
    orders = FUND.replace(rebalance=200).backtest(MARKET, costs, flows=flows).asset_flow().iloc[1:]
    assert flows.size / 2 <= np.count_nonzero(orders) <= 2 * flows.size
    assert orders.min(axis=None) == 0


def test_a_deposit_starts_no_rebalance_that_does_not_pay(held):
    dear = rt.Execution(fixed_fees=25, whole_shares=True)
    assert len(FUND.plan(MARKET, held, dear).orders) > 3
    assert not FUND.plan(MARKET, held, dear, deposit=1).worthwhile
    plan = FUND.plan(MARKET, held, dear, deposit=2_000)
    assert plan.orders["side"].tolist() in (["buy"], ["buy"] * 2)
    assert any("only invest the deposit" in note for note in plan.notes)


def test_a_withdrawal_below_the_minimum_order_is_one_sale(held):
    plan = FUND.plan(MARKET, held, rt.Execution(min_order=1_000), deposit=-300 - held.cash)
    assert plan.after.cash >= 0
    assert plan.orders["amount"].min() >= 1_000 - 1e-6


def test_a_shortfall_is_what_selling_everything_lacks():
    market, held = hand_market(A=[100] * 2, B=[50] * 2), rt.Holdings({"A": 50, "B": 100})
    with pytest.raises(rt.InfeasibleError, match=r"leave -9\.00 "):
        fixed(A=0.5, B=0.5).plan(market, held, rt.Execution(fees=0.001), deposit=-9_999)


def test_too_many_stocks_or_too_little_reserve_make_trading_worthwhile(held):
    dear = {"fixed_fees": 25}
    assert not FUND.plan(MARKET, held, rt.Execution(**dear)).worthwhile
    assert FUND.replace(max_assets=4).plan(MARKET, held, rt.Execution(**dear)).worthwhile
    assert FUND.plan(MARKET, held, rt.Execution(**dear, cash_reserve=0.05)).worthwhile


def test_the_notes_on_lots_are_true():
    notes = " ".join(FUND.plan(MARKET, None, rt.Execution(lot_size=100, cash=30_000)).notes)
    assert "less than one lot" in notes
    assert "less than one share" not in notes
    assert 0 < int(re.search(r"rounding moves (\d+)%", notes)[1]) <= 100


def test_a_short_sale_is_named():
    plan = fixed(A=1.3, B=-0.3).plan(hand_market(A=[100] * 2, B=[50] * 2))
    assert plan.orders.set_index("symbol")["short_sale"].to_dict() == {"A": False, "B": True}
    assert any("short sales" in note and "--strategy fund" in note for note in plan.notes)


def test_a_stock_without_its_last_close_is_named():
    prices = MARKET.prices.copy()
    prices.iloc[-1, 2] = np.nan
    plan = rt.EqualWeight(5).plan(rt.Market(prices, MARKET.index))
    assert any("A2" in note and "current price" in note for note in plan.notes)


@pytest.mark.slow
@pytest.mark.parametrize(("amount", "is_invested"), [(500, True), (5, False)])
def test_a_paper_deposit_is_invested_or_said_to_be_idle(amount, is_invested, tmp_path):
    market = random_market(bars=20, assets=9)
    market.prices.assign(I=market.index).to_csv(tmp_path / "prices.csv")
    opened, later = market.prices.index[[16, 17]]
    account = rt.PaperAccount.init(
        tmp_path / "account.db",
        rt.EqualWeight(15, rebalance=13),
        tmp_path / "prices.csv",
        index="I",
        as_of=opened,
        execution=rt.Execution(cash=20_000, whole_shares=is_invested, min_order=10),
    )
    account.step(opened)
    account.deposit(amount)
    step = account.step(later)
    assert bool(len(step.orders)) == is_invested
    assert any("stays in cash" in note for note in step.notes) != is_invested
