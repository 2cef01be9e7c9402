import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.markets import drifted, fixed, hand_market, random_market

NAN = np.nan


def with_gap(rows, asset=0, **options):
    market = random_market(bars=90)
    prices = market.prices.copy()
    prices.iloc[rows, asset] = NAN
    return rt.Market(prices, market.index, **options)


def test_a_late_listing_joins_once_it_has_a_window():
    weights = rt.RobustTracker(30).target_weights(with_gap(slice(0, 20)))["A0"]
    assert (weights != 0).tolist() == [False] * 20 + [True] * 40


def test_a_column_without_prices_is_left_out_and_reported():
    market = with_gap(slice(None))
    portfolio = rt.RobustTracker(30).backtest(market)
    assert not portfolio.held_weights["A0"].any()
    assert np.isfinite(portfolio.stats()["End Value"])
    assert "A0" in " ".join(market.quality_summary())


def test_a_halted_holding_is_not_traded_and_the_rest_is_solved_around_it():
    market, strategy = with_gap(slice(50, 52)), rt.RobustTracker(30)
    weights, date = strategy.target_weights(market), market.prices.index[50]
    locked = drifted(market, weights).loc[date, "A0"]
    window = (x.ffill().pct_change().iloc[21:51] for x in (market.prices, market.index))
    pinned = rt.Constraints(min_weight={"A0": locked}, max_weight={"A0": locked})
    expected = rt.solve(*window, constraints=pinned).weights
    assert weights.loc[date].to_numpy() == pytest.approx(expected, abs=1e-8)
    portfolio = strategy.backtest(market, rt.Execution(fees=0.001))
    assert portfolio.assets()["A0"].loc[market.prices.index[49:52]].nunique() == 1
    assert portfolio.events["event"].tolist() == ["not traded: no price"] * 2
    assert portfolio.held_weights.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-12)


def test_a_delisted_holding_is_closed_at_its_last_price():
    market = hand_market(A=[10, 10, *[NAN] * 6], B=[10] * 8)
    portfolio = fixed(A=0.5, B=0.5).backtest(market)
    assert portfolio.value().tolist() == pytest.approx([1e6] * 8)
    assert portfolio.held_weights["A"].tolist() == pytest.approx([0.5] * 5 + [0] * 3)
    assert portfolio.events.iloc[-1].tolist() == [6, "A", "closed as delisted"]


@pytest.mark.parametrize(("haircut", "left"), [(0.3, 850_000), (1.0, 500_000)])
@pytest.mark.parametrize("rebalance", [1, 5])
def test_a_haircut_is_lost_at_the_closing(haircut, left, rebalance):
    market = hand_market(A=[10, 10, *[NAN] * 6], B=[10] * 8)
    strategy = fixed(rebalance, rt.Universe(delist_after=2, haircut=haircut), A=0.5, B=0.5)
    portfolio = strategy.backtest(market)
    assert portfolio.value().tolist() == pytest.approx([1e6] * 3 + [left] * 5)
    assert portfolio.held_weights.iloc[-1].tolist() == pytest.approx([0, 1])


def test_too_many_gaps_make_an_asset_ineligible():
    market = with_gap([32, 34, 36, 38])
    weights = rt.RobustTracker(30).target_weights(market)["A0"].reindex(market.prices.index)
    assert (weights.iloc[39:62] == 0).all()
    assert (weights.iloc[62:] != 0).all()


@pytest.mark.parametrize("settings", [{}, {"nominal": "factor", "max_assets": 5}])
def test_only_members_are_held(settings):
    market = random_market(bars=90)
    members = pd.DataFrame(True, market.prices.index[[0, 50]], market.prices.columns)
    members.iloc[1, 0] = members.iloc[0, 1] = False
    market = rt.Market(market.prices, market.index, membership=members)
    held = rt.RobustTracker(30, **settings).target_weights(market) != 0
    assert held["A0"].tolist() == [True] * 20 + [False] * 40
    assert held["A1"].tolist() == [False] * 20 + [True] * 40


def test_a_halt_that_makes_the_rules_infeasible_skips_the_rebalance():
    market = with_gap([50], asset=[0, 1, 2, 3, 4])
    strategy = rt.RobustTracker(30, constraints={"min_weight": 1 / 6, "max_weight": 1 / 6})
    with pytest.warns(rt.TrackerWarning, match="skipped"):
        statuses = strategy.diagnostics(market)["status"]
    assert statuses[statuses == "held"].index.tolist() == [market.prices.index[50]]


def test_a_delisting_is_reinvested_despite_a_turnover_cap():
    strategy = rt.RobustTracker(30, constraints={"long_only": True, "max_turnover": 0.01})
    weights = strategy.target_weights(with_gap(slice(50, None)))
    assert weights["A0"].iloc[22] > 0.05
    assert weights["A0"].iloc[23] == 0
    assert weights.sum(axis=1).to_numpy() == pytest.approx(1)
