"""Tax, large flows, currencies, delays, whole shares, caps and delistings, mixed at random.

For more seeds, set ROBUST_TRACKER_SEEDS to a range, such as 0:3000.
"""

import os
import warnings

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.tax.rules import LOT_METHODS
from tests.markets import random_market

pytestmark = pytest.mark.filterwarnings("ignore::robust_tracker.TrackerWarning")

SEEDS = range(*map(int, os.environ.get("ROBUST_TRACKER_SEEDS", "0:24").split(":")))
WINDOW, BARS, CASH = 16, 44, 100_000
FRICTIONS = {
    "fees": 0.001,
    "slippage": 0.0005,
    "fixed_fees": 1.0,
    "per_share_fee": 0.01,
    "conversion_fee": 0.002,
    "whole_shares": True,
    "band": 0.01,
    "min_order": 100,
    "cash_reserve": 0.02,
    "cash_placement": "gaps",
}


def pick(rng, *options):
    return options[rng.integers(len(options))]


def mixed_market(rng):
    """Six stocks. Two may be foreign, one may be delisted, and all may pay dividends."""
    plain = random_market(rng.integers(1 << 30), BARS, freq=pick(rng, "B", "W-FRI", "ME"))
    prices, more = plain.prices.copy(), {}
    if rng.random() < 0.5:
        prices.iloc[rng.integers(WINDOW + 6, BARS) :, rng.integers(6)] = np.nan
    if rng.random() < 0.5:
        rates = 0.9 * np.exp(rng.normal(0, 0.01, BARS).cumsum())
        fx = pd.DataFrame({"CHF": rates}, prices.index)
        more = {"currency": "USD", "currencies": {"A0": "CHF", "A1": "CHF"}, "fx": fx}
    is_paid = rng.random(prices.shape) < pick(rng, 0.0, 0.08)
    return rt.Market(prices, plain.index, dividends=(0.01 * prices).where(is_paid), **more)


def large_flows(rng, value, days):
    """Flows of −99 % to +500 % of the value, for a run that is worth `value` without them."""
    flows, scale = {}, 1.0
    for day in days.sort_values():
        share = pick(rng, -0.99, -0.9, -0.5, -0.05, 0.05, 1.0, 5.0)
        if scale * (1 + share) > 0.005:
            flows[day], scale = share * scale * value[day], scale * (1 + share)
    return pd.Series(flows, dtype=float)


def trades_of(portfolio):
    """Each bar's delistings, then its sales, then its purchases."""
    fills, wrapper = pd.DataFrame(portfolio.order_records), portfolio.wrapper
    table = pd.DataFrame(
        {
            "date": wrapper.index[fills["idx"]],
            "symbol": wrapper.columns[fills["col"]],
            "shares": fills["size"] * (1 - 2 * fills["side"]),
            "price": fills["price"],
            "fee": fills["fees"],
        }
    )
    return table.iloc[np.lexsort((table["shares"] > 0, table["date"]))].reset_index(drop=True)


def cut_in_two(rng, trades):
    """About half of the fills. The fee is divided in any way."""
    parts = np.where(rng.random(len(trades)) < 0.5, rng.uniform(0.01, 0.99, len(trades)), 1.0)
    fees = trades["fee"] * np.where(parts < 1, rng.choice([0, 0.3, 1], len(trades)), 1.0)
    first = trades.assign(shares=trades["shares"] * parts, fee=fees)
    second = trades.assign(shares=trades["shares"] - first["shares"], fee=trades["fee"] - fees)
    return pd.concat([first, second[parts < 1]]).sort_index(kind="stable")


def totals(realised):
    return realised.groupby(["date", "symbol", "term"])[["gain", "disallowed"]].sum()


def assert_same_tax(one, other):
    differences = totals(one).sub(totals(other), fill_value=0.0)
    np.testing.assert_allclose(differences.to_numpy(float), 0, atol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_run_ends_with_the_right_tax_and_the_right_returns(seed):
    rng = np.random.default_rng(seed)
    market = mixed_market(rng)
    value = check_that_flows_change_no_return(rng, market)
    check_a_taxed_run(rng, market, value)


def check_a_taxed_run(rng, market, value):
    cap = pick(rng, None, 0, 300, 3_000)
    tax = rt.Tax(lots=pick(rng, *LOT_METHODS), same_stock=pick(rng, [], [], [["A2", "A3"]]))
    frictions = {name: x for name, x in FRICTIONS.items() if rng.random() < 0.35}
    execution = rt.Execution(cash=CASH, delay=pick(rng, 0, 1, 3), tax=tax, **frictions)
    schedule = {"rebalance": pick(rng, 1, 2, 5), "universe": {"haircut": pick(rng, 0, 0.3)}}
    strategy = rt.EqualWeight(WINDOW, **schedule)
    if harvests := rng.random() < 0.75:
        chosen = {"max_assets": pick(rng, None, 3), "risk_aversion": pick(rng, 5, 60, 3_000)}
        strategy = rt.HarvestTracker(WINDOW, max_gains=cap, **schedule, **chosen)
    days = pd.DatetimeIndex(rng.choice(value.index[1:], pick(rng, 0, 2, 4), replace=False))
    flows = large_flows(rng, value, days)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        # The flows are sized for another run. Halve them until this one can pay.
        for _ in range(12):
            try:
                portfolio = strategy.backtest(market, execution, flows=flows)
                break
            except rt.ParameterError as error:
                assert "cannot take a cash flow" in str(error)  # noqa: PT017
                flows /= 2

    realised, trades = portfolio.realised, trades_of(portfolio)
    assert_same_tax(rt.realised_gains(cut_in_two(rng, trades), tax), realised)
    in_lots = portfolio.lots.groupby("symbol")["shares"].sum()
    np.testing.assert_allclose(portfolio.assets().iloc[-1].sub(in_lots, fill_value=0), 0, atol=1e-5)

    withdrawals = flows.index[flows < 0]
    if not any("pay the withdrawal" in str(each.message) for each in said):
        assert not (portfolio.cash().reindex(withdrawals) < -0.01).any()
    if rng.random() < 0.25:
        assert np.isfinite(portfolio.after_tax(blind=False).to_numpy()).all()
    is_forced = withdrawals.size or "closed as delisted" in set(portfolio.events["event"])
    if harvests and not is_forced:
        assert realised["disallowed"].sum() == 0
        gains = realised["gain"].groupby(realised["date"].dt.year).sum()
        assert cap is None or (gains <= cap).all()


def check_that_flows_change_no_return(rng, market):
    """Of buying and holding without costs. Return the value without flows."""
    strategy = rt.EqualWeight(WINDOW, rebalance=BARS)
    execution = rt.Execution(cash=CASH, delay=pick(rng, 0, 1, 3))
    plain = strategy.backtest(market, execution)
    # All holdings can move alike only on a bar on which all of them have a price.
    is_halted = ((plain.assets() != 0) & market.prices.isna()).any(axis=1)[plain.wrapper.index]
    days = pd.DatetimeIndex(
        rng.choice(is_halted.index[~is_halted][1:], 4).astype("M8[ns]")
    ).unique()
    # A withdrawal that idle cash can pay sells nothing, which changes the mix. Those are left out.
    value, flows, scale = plain.value(), {}, 1.0
    for day in days.sort_values():
        share = pick(rng, -0.99, -0.9, -0.5, -0.05, 0.05, 1.0, 5.0)
        if not 0 < -share * value[day] <= plain.cash()[day]:
            flows[day], scale = share * scale * value[day], scale * (1 + share)
    moved = strategy.backtest(market, execution, flows=flows)
    assert moved.final_value() == pytest.approx(scale * plain.final_value(), rel=1e-6)
    np.testing.assert_allclose(moved.returns(), plain.returns(), atol=1e-7)
    return value
