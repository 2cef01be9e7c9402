"""The trade list of a taxable account."""

import json

import pandas as pd
import pytest

import robust_tracker as rt
from tests.tax.accounts import account, plan_of, taxable_market

MARKET = taxable_market(5, 41, 8)
TODAY, PRICES = MARKET.prices.index[-1], MARKET.prices.iloc[-1]
HARVEST = rt.HarvestTracker(40, max_assets=4, risk_aversion=2)
WINNERS = [(name, 500, 25_000, 0.3) for name in ("A1", "A2", "A3")]
LOSER = ("A0", 100, 25_000, 1.4)


def days_ago(days):
    return TODAY - pd.Timedelta(days=days)


def sides(plan):
    return dict(zip(plan.orders["symbol"], plan.orders["side"], strict=True))


def test_a_loser_is_replaced_and_the_winners_stand():
    plan = plan_of(HARVEST, MARKET, account(MARKET, LOSER, *WINNERS))
    assert [name for name, side in sides(plan).items() if side == "sell"] == ["A0"]
    assert len(plan.after.shares) == 4
    assert "A0" not in plan.after.shares
    lot = plan.realised.iloc[0]
    assert (lot["acquired"], lot["term"]) == (days_ago(100), "short")
    assert (lot["gain"], plan.tax) == pytest.approx((-10_000, -4_080))
    assert plan.no_buy_until.to_dict() == {"A0": days_ago(-30)}
    assert plan.worthwhile
    for text in (str(plan), plan.to_html()):
        for words in ("Lots to sell", "-4,080.00", f"{days_ago(-30).date()}", "not tax advice"):
            assert words in text
    record = json.loads(plan.to_json())
    assert (record["realised"][0]["term"], [*record["no_buy_until"]]) == ("short", ["A0"])


def test_the_holdings_after_a_plan_remember_its_loss():
    after = plan_of(HARVEST, MARKET, account(MARKET, LOSER, *WINNERS)).after
    every = HARVEST.replace(max_assets=None, risk_aversion=1e4)
    assert "A0" not in sides(plan_of(every, MARKET, after, deposit=100_000))
    forgotten = rt.Holdings(after.shares, lots=after.lots)
    assert "A0" in sides(plan_of(every, MARKET, forgotten, deposit=100_000))
    blind = plan_of(rt.EqualWeight(40), MARKET, after, rt.Execution(tax=rt.Tax()))
    assert any("wash sale in A0" in note for note in blind.notes)


@pytest.mark.parametrize(("days", "is_bought"), [(30, False), (31, True)])
def test_a_recent_loss_bars_the_stock_and_its_twin(days, is_bought):
    sold = [{"symbol": "a0", "date": days_ago(days), "shares": 5, "gain": -100}]
    twins = rt.Execution(tax=rt.Tax(same_stock=[["A0", "A1"]]))
    held = rt.Holdings(cash=50_000, realised=sold)
    bought = sides(plan_of(HARVEST.replace(max_assets=None), MARKET, held, twins))
    assert ("A0" in bought, "A1" in bought) == (is_bought, is_bought)


@pytest.mark.parametrize(("days", "is_sold"), [(31, True), (30, False), (-30, False), (-31, True)])
def test_a_purchase_in_another_account_stops_the_harvest(days, is_sold):
    bought = [{"symbol": "A0", "date": days_ago(days), "shares": 1}]
    plan = plan_of(HARVEST, MARKET, account(MARKET, LOSER, *WINNERS, other_purchases=bought))
    assert (sides(plan).get("A0") == "sell") == is_sold


def test_a_recent_top_up_is_sold_with_the_loss():
    plan = plan_of(HARVEST, MARKET, account(MARKET, LOSER, ("A0", 10, 500, 0.9), *WINNERS))
    assert plan.realised["gain"].tolist() == pytest.approx([-10_000, 50])


@pytest.mark.parametrize("on_schedule", [False, True])
@pytest.mark.parametrize(("method", "tax"), [("least-tax", 306.0), ("fifo", 571.2)])
def test_a_withdrawal_is_raised_with_the_least_tax(method, tax, on_schedule):
    """The tax on each dollar is 0.19, 0.0204, 0.0476 and 0.0816."""
    lots = [("A0", 900, 30_000, 0.2), ("A0", 50, 8_000, 0.95), ("A1", 500, 30_000, 0.8)]
    held = account(MARKET, *lots, ("A2", 100, 30_000, 0.8))
    strategy = HARVEST.replace(window=38, rebalance=9, risk_aversion=50)
    execution, amount = rt.Execution(tax=rt.Tax(lots=method)), 12_000 if method == "fifo" else 11e3
    plan = plan_of(strategy, MARKET, held, execution, deposit=-amount, on_schedule=on_schedule)
    assert (plan.tax, plan.after.cash) == pytest.approx((tax, 0), abs=1e-6)


@pytest.mark.parametrize("frictions", [{}, {"whole_shares": True, "fees": 0.001, "min_fee": 5}])
def test_this_years_gains_count_towards_the_cap_which_only_a_withdrawal_passes(frictions):
    sold = [{"symbol": "X", "date": days_ago(40), "shares": 1, "gain": 4_000}]
    held = account(MARKET, ("A0", 900, 100_000, 0.5), realised=sold)
    strategy, costs = HARVEST.replace(max_gains=5_000, risk_aversion=50), rt.Execution(**frictions)
    gain = plan_of(strategy, MARKET, held, costs).realised["gain"].sum()
    assert 1_000 - PRICES["A0"] < gain <= 1_000
    plan = plan_of(strategy, MARKET, held, costs, deposit=-20_000)
    assert plan.realised["gain"].sum() == pytest.approx(10_000, abs=PRICES["A0"])
    assert plan.after.cash >= 0


def test_a_withdrawal_avoids_a_gain_that_its_fee_would_turn_into_a_wash_sale():
    lots = ("A0", 10, 50_000, 0.9999), ("A0", 5, 10_000, 0.9), ("A1", 900, 40_000, 0.5)
    strategy, costs = rt.HarvestTracker(40, max_gains=0), rt.Execution(min_fee=3)
    plan = plan_of(strategy, MARKET, account(MARKET, *lots), costs, deposit=-1_000)
    assert plan.realised[["symbol", "disallowed"]].to_numpy().tolist() == [["A1", 0]]
    assert plan.after.cash == pytest.approx(0, abs=0.01)


def test_a_withdrawal_sells_a_whole_loser_rather_than_wash_a_part():
    lots = [(name, 100, worth, 1.4) for name, worth in (("A0", 30_000), ("A1", 9_000))]
    held = account(MARKET, *lots, ("A0", 5, 100, 1.1), ("A1", 5, 100, 1.1))
    strategy = HARVEST.replace(window=38, rebalance=9)
    plan = plan_of(strategy, MARKET, held, deposit=-2_000, on_schedule=True)
    assert sides(plan) == {"A1": "sell"}
    assert (plan.realised["gain"].sum(), plan.after.cash) == pytest.approx((-3_610, 7_100))


def test_lots_about_to_turn_long_term_are_named():
    held = account(MARKET, ("A0", 350, 90_000, 0.5), ("A1", 200, 10_000, 0.5))
    plan = plan_of(rt.EqualWeight(40), MARKET, held, rt.Execution(tax=rt.Tax()))
    turns = days_ago(350) + pd.DateOffset(years=1, days=1)
    assert plan.turning_long[["symbol", "long_term_from"]].to_numpy().tolist() == [["A0", turns]]
    saved = (90_000 - 12_500) / 2 * (0.408 - 0.238)
    assert any(f"would save {saved:,.2f}" in note for note in plan.notes)


def test_a_sale_outside_the_universe_is_taxed_too():
    lots = [{"symbol": "OLD", "date": days_ago(900), "shares": 100, "cost": 10}]
    plan = plan_of(HARVEST, MARKET, rt.Holdings(lots=lots), sell="OLD", prices={"OLD": 60})
    assert plan.tax == pytest.approx(0.238 * 5_000)


def test_without_tax_a_plan_has_none():
    plan = plan_of(rt.EqualWeight(40), MARKET, account(MARKET, LOSER))
    assert plan.realised is None
    assert "tax" not in json.loads(plan.to_json())


def test_a_lots_whole_cost_is_not_harvested_in_silence():
    lot = {"symbol": "A0", "date": "2000-01-03", "shares": 200, "cost": 200 * PRICES["A0"]}
    holdings, doubt = rt.Holdings(cash=5, lots=[lot]), "lots of A0 cost far more than any close"
    with pytest.warns(rt.DataWarning, match=doubt):
        plan_of(HARVEST, MARKET, holdings)
    with pytest.warns(rt.DataWarning, match=doubt):
        HARVEST.replace(window=30).backtest(MARKET, holdings=holdings)
