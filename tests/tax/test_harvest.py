"""Backtests with tax: no wash sale on any schedule, the cap on gains, and the results."""

import json

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.markets import fixed, paying_market, random_market
from tests.tax.accounts import account, taxable_market

FRICTIONS = {
    "fees": 0.001,
    "slippage": 0.002,
    "min_fee": 3.0,
    "whole_shares": True,
    "band": 0.01,
    "delay": 2,
    "cash_reserve": 0.02,
    "min_order": 200,
    "cash_placement": "gaps",
}


def trades_in(portfolio):
    orders, labels = portfolio.orders.values, portfolio.wrapper
    columns = {"date": labels.index[orders["idx"]], "symbol": labels.columns[orders["col"]]}
    columns |= {"shares": orders["size"] * (1 - 2 * orders["side"]), "price": orders["price"]}
    return pd.DataFrame(columns).assign(fee=orders["fees"]).sort_values(["date", "shares"])


def daily(market):
    dates = pd.bdate_range("2015-10-01", periods=len(market))
    prices, paid = market.prices.set_axis(dates), market.dividends.set_axis(dates)
    return rt.Market(prices, market.index.set_axis(dates), dividends=paid)


@pytest.mark.filterwarnings("ignore::robust_tracker.TrackerWarning")
@pytest.mark.parametrize("seed", range(12))
def test_no_schedule_friction_or_flow_causes_a_wash_sale_or_passes_the_cap(seed):
    rng = np.random.default_rng(seed)
    market = daily(paying_market(seed)) if seed % 3 == 0 else paying_market(seed)
    tax = rt.Tax(lots=("least-tax", "fifo")[seed % 2], same_stock=[["A4", "A5"]] * (seed > 5))
    frictions = {name: x for name, x in FRICTIONS.items() if rng.random() < 0.4}
    cap = (None, 0, 1_000)[rng.integers(3)]
    strategy = rt.HarvestTracker(
        30, rebalance=int(rng.choice([1, 2, 4])), max_assets=6, risk_aversion=10, max_gains=cap
    )
    amounts = rng.choice([500, 5_000, -2_000 if cap is None else 50], 12)
    flows = pd.Series(amounts, rng.choice(market.prices.index[34:], 12, replace=False))
    portfolio = strategy.backtest(market, rt.Execution(**frictions, cash=1e5, tax=tax), flows=flows)

    realised = rt.realised_gains(trades_in(portfolio), tax)
    assert realised["gain"].sum() == pytest.approx(portfolio.realised["gain"].sum())
    assert realised["gain"].clip(upper=0).sum() < -2_000
    assert not realised["disallowed"].any()
    assert portfolio.cash().min() > -1e-6
    assert (portfolio.assets() > 1e-9).sum(axis=1).max() <= 6
    years = portfolio.taxes()
    earned = realised["gain"].sum() + portfolio.lots["gain"].sum() + years["dividends"].sum()
    assert earned == pytest.approx(portfolio.total_profit())
    if cap is not None:
        closed = portfolio.events.query("event == 'closed as delisted'")["asset"]
        forced = realised["gain"].clip(lower=0) * realised["symbol"].isin(closed)
        gains = (realised["gain"] - forced).groupby(realised["date"].dt.year).sum()
        assert gains.max() <= cap + 1e-6


def test_tax_changes_no_order_of_a_blind_strategy_whose_wash_sales_are_counted():
    market, strategy = paying_market(1), rt.EqualWeight(30, rebalance=2)
    plain, taxed = (
        strategy.backtest(market, rt.Execution(fees=0.001, tax=x)) for x in (None, rt.Tax())
    )
    np.testing.assert_allclose(taxed.asset_flow(), plain.asset_flow(), atol=1e-7)
    expected = rt.realised_gains(trades_in(plain), rt.Tax())
    assert taxed.realised["disallowed"].sum() == pytest.approx(expected["disallowed"].sum())
    assert expected["disallowed"].sum() > 1_000
    with pytest.raises(rt.ParameterError, match=r"tax=Tax\(\)"):
        plain.taxes()


def test_a_decision_sees_no_later_price():
    market, strategy = paying_market(2), rt.HarvestTracker(30, rebalance=3, max_assets=5)
    early = strategy.target_weights(market.select(end=market.prices.index[90]))
    pd.testing.assert_frame_equal(early, strategy.target_weights(market).loc[early.index])


def test_a_cap_moves_a_concentrated_holding_into_the_index_year_by_year():
    market = taxable_market(3, 30 + 52 * 3, 10)
    held = account(market.select(end=market.prices.index[30]), ("A0", 900, 100_000, 0.1))
    limits = {"long_only": True, "max_weight": 0.3}
    strategy = rt.HarvestTracker(
        30, rebalance=5, max_assets=6, constraints=limits, max_gains=15_000
    )
    with pytest.warns(rt.TrackerWarning, match="max_gains"):
        portfolio = strategy.backtest(market, rt.Execution(fees=0.001), holdings=held)
    gains = portfolio.taxes()[["short_term", "long_term"]].sum(axis=1)
    assert gains.max() <= 15_000
    assert gains.iloc[:3].min() > 14_900
    shares = portfolio.assets()["A0"]
    assert shares.groupby(shares.index.year).last().diff().max() < 0


def test_a_winner_that_leaves_the_index_may_stand_but_is_never_bought():
    market = taxable_market(3, 60)
    members = market.prices.notna()
    members.iloc[25:, 0] = False
    market = rt.Market(market.prices, market.index, membership=members, dividends=pd.DataFrame())
    held = account(market.select(end=market.prices.index[30]), ("A0", 900, 5_000, 0.05), cash=95e3)
    portfolio = rt.HarvestTracker(30, rebalance=5, risk_aversion=1).backtest(market, holdings=held)
    np.testing.assert_allclose(portfolio.assets()["A0"], held.shares["A0"])


def test_the_returns_after_tax_by_hand(tmp_path):
    dates = pd.to_datetime(["2020-12-31", "2021-12-31", "2022-12-31", "2023-12-31"])
    prices = pd.DataFrame({"A": [100.0, 100, 120, 150]}, dates)
    paid = pd.DataFrame({"A": [6.0]}, dates[3:])
    market = rt.Market(prices, pd.Series([100.0, 100, 120, 156], dates), dividends=paid)
    portfolio = fixed(A=1).backtest(market, rt.Execution(cash=100_000, tax=rt.Tax()))
    assert portfolio.taxes()["tax"].tolist() == pytest.approx([0, 0, 0.238 * 6_000])
    portfolio.save(tmp_path / "saved.pickle")
    table = rt.TrackerPortfolio.load(tmp_path / "saved.pickle").after_tax()
    expected = np.array([156, 156 - 0.238 * 6, 156 - 0.238 * 56]) / 100
    for row in ("strategy", "index fund"):
        growth = (1 + table.loc[row, ["before_tax", "kept", "sold"]]) ** (730 / 365.25)
        np.testing.assert_allclose(growth, expected)


@pytest.mark.slow
def test_the_report_shows_the_result_beside_the_blind_strategy():
    market, strategy = paying_market(4), rt.HarvestTracker(30, rebalance=5, risk_aversion=5)
    result = rt.compare(market, strategy, rt.Execution(fees=0.001), flows={"2016-06-01": -9_000})
    table = result.portfolios["robust"].after_tax()
    blind = strategy.blind_to_tax().backtest(
        market, rt.Execution(fees=0.001, tax=rt.Tax()), flows={"2016-06-01": -9_000}
    )
    assert table.loc["blind to tax"].equals(blind.after_tax().loc["strategy"])
    assert table["net_losses"]["strategy"] > table["net_losses"]["blind to tax"]
    page = result.to_html()
    for words in ("Blind to tax", "Index fund", "deferral", "$3,000", "not tax advice"):
        assert words in page
    assert f"{table.loc['strategy', 'sold']:.2%}" in page


@pytest.mark.filterwarnings("ignore:.*adjusted for dividends")
def test_the_command_prints_a_backtests_tax(capsys):
    command = "backtest", "--sample", "simulated", "--end", "2017-06-30", "--long-only"
    assert "tax" not in json.loads(run(capsys, *command, "--json").out)
    tax = json.loads(run(capsys, *command, "--tax", "--json").out)["tax"]
    text = run(capsys, *command, "--tax").out
    assert f"{tax['years']['2017']['short_term']:,.0f}" in text
    assert f"{tax['after_tax']['index fund']['sold']:.2%}" in text
    assert "not tax advice" in text


def test_what_tax_cannot_model_is_refused_or_warned_of():
    taxed = rt.Execution(tax=rt.Tax())
    with pytest.warns(rt.DataWarning, match="adjusted for dividends"):
        rt.EqualWeight(30).backtest(random_market(), taxed)
    with pytest.raises(rt.DataError, match="dates"):
        rt.EqualWeight(30).backtest(random_market(freq=None), taxed)
    with pytest.raises(rt.ParameterError, match="long positions only"):
        fixed(A0=1.5, A1=-0.5).backtest(taxable_market(), taxed)
    with pytest.raises(rt.ParameterError, match="long_only"):
        rt.HarvestTracker(constraints={})
    with pytest.raises(rt.ParameterError, match="Give their lots"):
        rt.HarvestTracker(30).backtest(taxable_market(), holdings=rt.Holdings({"A0": 1}))


def test_the_preset_is_broad_with_tax_and_can_be_saved(tmp_path):
    preset, broad = rt.load_strategy("harvest"), rt.load_strategy("broad")
    assert (preset.nominal, preset.universe) == (broad.nominal, broad.universe)
    preset.replace(max_gains=5_000).save(tmp_path / "mine.toml")
    assert rt.load_strategy(tmp_path / "mine.toml") == preset.replace(max_gains=5_000)
