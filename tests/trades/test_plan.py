import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robust_tracker as rt
from tests.markets import fixed, random_market, untidy_market

LONG = rt.Constraints(long_only=True)
MARKET = random_market(bars=45, assets=10, freq=None)
PRICES = MARKET.prices.iloc[-1]
FUND = rt.RobustTracker(30, rebalance=5, max_assets=5, constraints=LONG)
FLAT = rt.Market(
    pd.DataFrame({"A": 100.0, "B": 50.0, "BRK-B": 20.0}, range(3)), pd.Series([100.0, 101, 100])
)
THIRDS = fixed(**{"A": 1, "B": 1, "BRK-B": 1})


def signed(plan):
    orders = plan.orders.set_index("symbol")
    return (orders["shares"] * np.where(orders["side"] == "buy", 1, -1)).to_dict()


def value_of(holdings):
    return holdings.cash + sum(PRICES[name] * count for name, count in holdings.shares.items())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "frictions"),
    [
        ({"constraints": {"max_turnover": 0.05}}, {"band": 0.005, "fixed_fees": 2}),
        ({"constraints": LONG}, {"lot_size": 5, "min_order": 800, "cash_reserve": 0.02}),
        (
            {"nominal": "factor", "max_assets": 6, "reselect": 12, "constraints": LONG},
            {"whole_shares": True, "slippage": 0.001},
        ),
    ],
)
def test_a_plan_makes_the_backtests_orders_at_every_rebalance(strategy, frictions):
    market, strategy = untidy_market(bars=78), rt.RobustTracker(30, rebalance=3, **strategy)
    market = market.select(market.prices.columns.drop("A3"))  # whose halt ends in a delisting
    execution = rt.Execution(fees=0.001, cash=500_000, **frictions)
    portfolio = strategy.backtest(market, execution)
    shares, cash, flows = portfolio.assets(), portfolio.cash(), portfolio.asset_flow()
    for eve, date in zip(shares.index[2:-2:3], shares.index[3:-1:3], strict=True):
        holdings = rt.Holdings(shares.loc[eve], round(cash[eve], 7))
        plan = strategy.plan(market.select(end=date), holdings, execution, as_of=date)
        expected = flows.loc[date][flows.loc[date].abs() > 1e-4].to_dict()
        assert expected
        assert signed(plan) == pytest.approx(expected, abs=1e-4)
        assert plan.after.cash == pytest.approx(cash[date], abs=0.01)


@pytest.mark.filterwarnings("ignore:An account of")
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    shares=st.lists(st.sampled_from([0, 0, 15.5, 200, 700]), min_size=10, max_size=10),
    flow=st.sampled_from([0, 0, 0.003, 0.4, -0.003, -0.3]),
    wish=st.sampled_from([{}, {"no_buy": ["A1", "A2"]}, {"no_sell": ["A0"]}, {"buy_only": True}]),
    lot=st.sampled_from([0, 1, 10]),
    frictions=st.fixed_dictionaries(
        {},
        optional={
            "fees": st.just(0.002),
            "fixed_fees": st.just(3.0),
            "band": st.just(0.02),
            "min_order": st.just(400.0),
            "cash_reserve": st.just(0.02),
        },
    ),
)
@pytest.mark.slow
def test_cash_lots_and_limits_hold(shares, flow, wish, lot, frictions):
    before = rt.Holdings(dict(zip(PRICES.index, shares, strict=True)), cash=20_000)
    rules = {"long_only": True, "max_weight": 0.3, "exclude": ["A9"]}
    rules["groups"] = {"pair": rt.Group(["A4", "A5"], max_weight=0.35)}
    strategy, deposit = FUND.replace(max_assets=8, constraints=rules), flow * value_of(before)
    execution = rt.Execution(lot_size=lot, **frictions)
    try:
        plan = strategy.plan(MARKET, before, execution, deposit=deposit, **wish)
    except rt.InfeasibleError:
        assert "buy_only" in wish or "no_sell" in wish
        return
    orders, after, target = signed(plan), plan.after, plan.target
    assert after.cash >= 0
    assert value_of(after) == pytest.approx(value_of(before) + deposit - plan.orders["cost"].sum())
    for name in PRICES.index:
        order, left = orders.get(name, 0), after.shares.get(name, 0)
        assert left == pytest.approx(before.shares.get(name, 0) + order)
        assert left >= 0
        assert not lot or left == 0 or order % lot == 0
        assert order <= 0 or name not in [*wish.get("no_buy", ()), "A9"]
        assert order >= 0 or not (name in wish.get("no_sell", ()) or "buy_only" in wish)
    assert (plan.orders["amount"] >= execution.min_order).all()
    assert list(plan.orders["side"]) == sorted(plan.orders["side"], reverse=True)
    assert target.sum() == pytest.approx(1)
    largest = max(PRICES[name] * count for name, count in after.shares.items() if name != "A9")
    is_beyond = largest / value_of(after) / (1 - execution.cash_reserve) > 0.3 + 1e-7
    assert is_beyond == any("still break the limit max_weight" in note for note in plan.notes)
    assert target.reindex(["A4", "A5"]).sum() <= 0.35 + 1e-8
    if not wish:
        assert len(target) <= 8
        assert target.max() <= 0.3 + 1e-8
        assert "A9" not in after.shares


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("whole", [False, True])
def test_planning_again_trades_nothing(seed, whole):
    shares = np.random.default_rng(seed).choice([0, 0, 150], 10)
    execution = rt.Execution(fees=0.001, whole_shares=whole)
    held = rt.Holdings(dict(zip(PRICES.index, shares, strict=True)), cash=30_000)
    first = FUND.plan(MARKET, held, execution, deposit=seed % 2 * 5_000)
    again = FUND.plan(MARKET, first.after, execution)
    assert (len(first.orders) > 0, len(again.orders), again.worthwhile) == (True, 0, False)
    assert again.risk_before.expected == pytest.approx(first.risk_after.expected)


def test_a_held_stock_is_swapped_only_if_that_pays():
    best = set(FUND.plan(MARKET).target.index)
    held = rt.Holdings({name: 1e4 / PRICES[name] for name in PRICES.index if name not in best})
    free, dear = (set(FUND.plan(MARKET, held, rt.Execution(fees=x)).target.index) for x in (0, 0.2))
    assert dear <= set(held.shares)
    assert free & best


def test_a_turnover_cap_counts_from_the_holdings():
    strategy = FUND.replace(constraints={"long_only": True, "max_turnover": 0.1})
    plan = strategy.plan(MARKET, rt.Holdings({"A0": 500, "A1": 500}))
    assert (plan.turnover, plan.binding) == (pytest.approx(0.1), ("max_turnover=0.1",))


def test_a_deposit_buys_the_largest_gaps_and_a_withdrawal_sells_the_largest_excesses():
    held = rt.Holdings({"A": 10, "B": 10, "BRK-B": 10})  # 1,000, 500 and 200
    assert signed(THIRDS.plan(FLAT, held, deposit=500, buy_only=True)) == pytest.approx(
        {"B": 2, "BRK-B": 20}
    )
    plan = THIRDS.plan(FLAT, held, deposit=-300, no_buy=["A", "B", "BRK.B"])
    assert signed(plan) == pytest.approx({"A": -3})


def test_a_ban_is_named_as_the_reason_for_not_trading():
    held, execution = rt.Holdings({"A": 100}), rt.Execution(fees=0.001, whole_shares=True)
    plan = THIRDS.plan(FLAT, held, execution, deposit=2_000, buy_only=True)
    assert plan.binding == ("no_sell or buy_only: A",)
    assert not [note for note in plan.notes if "are not traded, because" in note]


def test_a_small_deposit_is_gathered_into_orders_of_the_minimum():
    held = rt.Holdings({"A": 10, "B": 20, "BRK-B": 49})
    plan = THIRDS.plan(FLAT, held, rt.Execution(min_order=100), deposit=150)
    assert signed(plan) == pytest.approx({"BRK-B": 7.5})


def test_new_money_is_invested_to_the_last_wanted_share():
    # A third is 10.4, 20.8 and 52 shares. Rounding leaves 30, too little for a share of A.
    plan = THIRDS.plan(FLAT, None, rt.Execution(cash=3_120, whole_shares=True))
    assert (signed(plan), plan.after.cash) == ({"A": 10, "B": 21, "BRK-B": 52}, 30)
    # Rounding 10.24, 20.48 and 51.2 leaves 52, which buys a share of B, the furthest short.
    plan = THIRDS.plan(FLAT, None, rt.Execution(cash=3_072, whole_shares=True))
    assert (signed(plan), plan.after.cash) == ({"A": 10, "B": 21, "BRK-B": 51}, 2)


def test_buy_and_hold_opens_an_account_and_then_leaves_it():
    strategy = rt.BuyAndHold(1, strategy=THIRDS)
    opening = strategy.plan(FLAT, rt.Holdings(cash=300))
    assert signed(opening) == pytest.approx({"A": 1, "B": 2, "BRK-B": 5})
    assert strategy.plan(FLAT, rt.Holdings({"A": 3})).orders.empty


def test_a_small_account_is_warned():
    with pytest.warns(rt.TrackerWarning, match="too small for 3 stocks"):
        THIRDS.plan(FLAT, None, rt.Execution(cash=130, whole_shares=True))


def test_outside_positions_are_left_alone_unless_sold():
    shares, others = {"A": 30, "BRKB": 0.5, "GLD": 10}, {"A 250C": "option"}
    held = rt.Holdings(shares, prices={"GLD": 200}, others=others)
    plan = THIRDS.plan(FLAT, held)
    assert (plan.value, plan.after.shares["GLD"], plan.after.others) == (3_010, 10, held.others)
    assert set(plan.after.shares) == {"A", "B", "BRKB", "GLD"}
    assert all(name in " ".join(plan.notes) for name in ("GLD", "A 250C"))
    sold = THIRDS.plan(FLAT, held, rt.Execution(fees=0.01), sell=["GLD"])
    assert (sold.value, signed(sold)["GLD"], sold.after.cash) == (4_990, -10, 0)
    assert "GLD" not in sold.after.shares


def test_orders_use_the_close_after_the_last_weekly_bar():
    daily = random_market(bars=199, freq="B")
    date = daily.prices.index[-1]
    assert date.day_name() == "Wednesday"
    plan = FUND.plan(daily.resample("weekly"), as_of=date)
    prices = plan.orders.set_index("symbol")["reference_price"]
    assert (plan.date, prices.to_dict()) == (date, daily.prices.loc[date, prices.index].to_dict())


def test_stale_prices_stop_a_plan_or_are_warned_of():
    market = random_market(bars=40)
    with pytest.raises(rt.DataError, match="2015-10-02, 18 days before 2015-10-20"):
        FUND.plan(market, as_of="2015-10-20")
    with pytest.warns(rt.DataWarning, match="Do not trade"):
        FUND.plan(market)
    ended = rt.Market(market.prices.assign(A0=market.prices["A0"][:30]), market.index)
    with pytest.raises(rt.DataError, match="A0 are stale"):
        FUND.plan(ended, rt.Holdings({"A0": 5}, 1e5), as_of="2015-10-02")


def test_a_users_prices_settle_disagreements_and_compounded_levels():
    held = rt.Holdings({"A": 10, "B": 10}, prices={"A": 101, "B": 0.5})
    with pytest.raises(rt.DataError, match=r"B a price of 0\.5, but the market.s price is 50"):
        THIRDS.plan(FLAT, held)
    assert THIRDS.plan(FLAT, held, prices={"B": 0.5}).value == 1_005
    levels = rt.Market(FLAT.prices, FLAT.index, compounded=True)
    with pytest.raises(rt.DataError, match=r"compounded.*BRK-B"):
        THIRDS.plan(levels, held, prices={"A": 10, "B": 20})
    plan = THIRDS.plan(levels, held, prices={"A": 10, "B": 20, "BRK-B": 4})
    assert signed(plan) == pytest.approx({"B": -5, "BRK-B": 25})


def test_trading_that_gains_too_little_is_called_so():
    target = FUND.plan(MARKET, rt.Holdings(cash=1e5)).after.shares
    first, second, *_ = target
    held = rt.Holdings({**target, first: target[first] * 1.02, second: target[second] * 0.98})
    plan = FUND.plan(MARKET, held, rt.Execution(fees=0.05))
    assert (len(plan.orders) > 0, plan.worthwhile) == (True, False)
    assert "not worth its cost" in plan.notes[0]
    assert FUND.plan(MARKET, rt.Holdings({first: 100}), rt.Execution(fees=0.001)).worthwhile


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deposit": -2_000}, "Withdraw less than 1,000.00"),
        ({"deposit": -100, "buy_only": True}, "buy_only"),
        ({"no_buy": ["ZZ"]}, "no_buy names 'ZZ'"),
        ({"prices": {"ZZ": 1}}, "prices names 'ZZ'"),
        ({"prices": {"A": -1}}, "price of 'A'"),
        ({"sell": ["A"]}, "name it in `exclude`"),
        ({"deposit": -10, "execution": {"min_order": 5_000}}, "lower min_order"),
    ],
)
def test_an_impossible_wish_is_explained(options, message):
    with pytest.raises(rt.TrackerError, match=message):
        THIRDS.plan(FLAT, rt.Holdings({"A": 10}), **options)


def test_names_stay_text_in_every_format():
    names = {"A": "=1+1", "B": "<script>"}
    plan = rt.EqualWeight(1).plan(rt.Market(FLAT.prices.rename(columns=names), FLAT.index))
    assert "\n'=1+1,buy," in plan.to_csv()
    assert "&lt;script&gt;" in plan.to_html()
    assert "<script" not in plan.to_html()
    assert {order["symbol"] for order in json.loads(plan.to_json())["orders"]} > {*names.values()}


def test_an_excluded_stock_that_is_not_sold_is_named():
    market, held = rt.load_sample("simulated").select(end="2016"), {"SIM01": 100, "SIM02": 900}
    strategy = rt.RobustTracker(52, rebalance=26, constraints={"exclude": ["SIM01"]})
    execution, day = rt.Execution(min_order=1e9), market.prices.index[-1]
    plan = strategy.plan(market, rt.Holdings(held), execution, as_of=day)
    assert any("you still hold SIM01, which the strategy excludes." in x for x in plan.notes)
