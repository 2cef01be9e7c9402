"""A backtest, a paper account and a trade list make the same orders from the same settings."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.markets import paying_market

WINDOW, BARS = 30, 300
FRICTIONS = {
    "fees": 0.001,
    "slippage": 0.0005,
    "fixed_fees": 1.0,
    "per_share_fee": 0.01,
    "min_fee": 2.0,
    "max_fee_rate": 0.01,
    "borrow_fee": 0.03,
    "whole_shares": True,
    "lot_size": {"A4": 10},
    "band": 0.01,
    "delay": 1,
    "cash_reserve": 0.02,
    "min_order": 200,
}


def traded(symbols, shares):
    found = pd.Series(np.asarray(shares, float), list(symbols))
    return found[found.abs() > 1e-6].sort_index().to_dict()


def signed(orders):
    return traded(
        orders["symbol"], orders["shares"].where(orders["side"] == "buy", -orders["shares"])
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::robust_tracker.TrackerWarning")
@pytest.mark.parametrize("seed", range(10))
def test_all_three_make_the_same_orders(seed, tmp_path):
    rng = np.random.default_rng(seed)
    frictions = {name: x for name, x in FRICTIONS.items() if rng.random() < 0.5}
    placement = ("pro-rata", "gaps")[seed % 2]
    execution = rt.Execution(cash=200_000, cash_placement=placement, **frictions)
    strategy = rt.RobustTracker(
        WINDOW,
        rebalance=3 if seed > 3 else 1,
        max_assets=6,
        reselect=17,
        constraints={"long_only": seed != 2},
        universe={"haircut": 0.2},
    )
    if is_taxed := seed in (6, 7):
        # With a delay, a trade list would follow its own backtest's last decision, not these lots.
        tax = rt.Tax(lots="fifo" if seed % 2 else "least-tax")
        execution = dataclasses.replace(execution, delay=0, tax=tax)
        strategy = rt.HarvestTracker(WINDOW, rebalance=6, max_assets=6, max_gains=20_000)
    market = paying_market(seed, BARS if seed < 6 else 110)
    if seed == 9:
        # A budget learns from past targets. In a halt those depend on the flows, which a trade
        # list does not know.
        market = rt.Market(market.prices.ffill(), market.index, dividends=market.dividends)
    dates, quoted, money = market.prices.index, market, {}
    if seed % 4 in (1, 2):
        walks = np.random.default_rng(seed).normal(0, 0.01, (len(dates), 2)).cumsum(axis=0)
        rates = pd.DataFrame([0.9, 0.8] * np.exp(walks), dates, ["CHF", "GBP"]).round(6)
        rates.rename_axis("Date").to_csv(tmp_path / "fx.csv")
        codes = {"A4": "CHF", "A5": "CHF", "A6": "GBP", "A9": "GBP"}
        money = {"currency": "USD", "currencies": codes, "fx": tmp_path / "fx.csv"}
        paid = quoted.dividends.where(quoted.dividends > 0)
        market = rt.Market(quoted.prices, quoted.index, dividends=paid, **money | {"fx": rates})
        execution = dataclasses.replace(execution, conversion_fee=0.001)
    if seed > 7:  # An exposure, and then a tilt too, on scores that change.
        lines = pd.MultiIndex.from_product([dates[::20], market.prices], names=["Date", "Symbol"])
        pd.DataFrame({"carbon": rng.lognormal(4, 1, len(lines))}, lines).to_csv(tmp_path / "s.csv")
        market = market.with_scores(rt.read_scores(tmp_path / "s.csv"))
        strategy = strategy.replace(exposures={"carbon": rt.Exposure(max_ratio=0.7)})
    if seed == 9:
        strategy = strategy.replace(tilt={"momentum": 1, "carbon": -0.5}, te_budget=0.12)
    days = dates[np.sort(rng.choice(np.arange(WINDOW + 3, len(dates) - 1), 14, replace=False))]
    flows = pd.Series(rng.choice([500, 3_000, 20_000, -400, -9_000], days.size), days, float)

    backtest = strategy.backtest(market, execution, flows=flows)
    closed = backtest.events.query("event == 'closed as delisted'")
    orders = backtest.asset_flow().copy()
    for day, asset in zip(closed["date"], closed["asset"], strict=True):
        orders.loc[day, asset] = 0.0
    expected = {day: traded(row.index, row) for day, row in orders.iloc[:-1].iterrows()}
    assert strategy.rebalance > 1 or len(backtest.diagnostics) > 260

    quoted.prices.assign(Index=market.index).rename_axis("Date").to_csv(tmp_path / "prices.csv")
    paid = quoted.dividends.where(quoted.dividends > 0).rename_axis("Date")
    paid.dropna(how="all").to_csv(tmp_path / "dividends.csv")
    account = rt.PaperAccount.init(
        tmp_path / "account.db",
        strategy,
        tmp_path / "prices.csv",
        index="Index",
        dividends=tmp_path / "dividends.csv",
        execution=execution,
        as_of=dates[WINDOW],
        scores=tmp_path / "s.csv" if market.scores else None,
        **money,
    )
    for day, amount in flows.items():
        account.deposit(amount, day)
    for day in (*np.sort(rng.choice(dates[WINDOW:-2], 3)), dates[-2]):
        account.step(day, accept=["missing", "jump"])
    tickets = account.orders(history=True)
    tickets = tickets[tickets["reason"] != "delisting"]
    on_paper = {pd.Timestamp(day): signed(rows) for day, rows in tickets.groupby("date")}
    for day, wanted in expected.items():
        assert on_paper.get(day, {}) == pytest.approx(wanted, abs=1e-3), day
    assert account.status().value == pytest.approx(backtest.value().iloc[-2])

    planned = days[-6:].union(rng.choice(orders.index[5:-1], 3)).union(orders.index[-4:-1])
    if is_taxed:
        planned = days[-2:].union(orders.index[[12, 30, 48]])
        by_year = (each.taxes() for each in (account.portfolio(), backtest))
        pd.testing.assert_frame_equal(*by_year, atol=1e-3)
    assert sum(bool(expected[day]) for day in planned) >= 4
    for day in planned:
        shares, flow = backtest.assets().loc[day] - orders.loc[day], flows.get(day, 0.0)
        spent = (orders * market.prices).loc[day].sum() + backtest.costs["trading"][day]
        held = rt.Holdings(traded(shares.index, shares), backtest.cash()[day] + spent - flow)
        if is_taxed:  # A backtest makes no rebalance on its last bar.
            earlier = flows[flows.index < day]
            before = strategy.backtest(market.select(end=day), execution, flows=earlier)
            held = dataclasses.replace(held, lots=before.lots, realised=before.realised)
        plan = strategy.plan(
            market.select(end=day), held, execution, deposit=flow, as_of=day, on_schedule=True
        )
        assert signed(plan.orders) == pytest.approx(expected[day], abs=1e-3), day
