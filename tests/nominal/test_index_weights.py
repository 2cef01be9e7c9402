import json

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from benchmarks.markets import capitalisation_weighted, protocol, protocol_error
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.nominal.factor.index_weights import index_composition
from robust_tracker.strategy.files import plain
from tests.markets import random_market

WINDOW = 30


def fixed_shares(assets=40, bars=100, freq="W-FRI"):
    """Prices, an index of fixed share counts, and its true weights at each bar."""
    prices = random_market(0, bars, assets, freq=freq).prices
    values = prices * np.random.default_rng(0).lognormal(size=assets)
    return prices, values.sum(axis=1), values.div(values.sum(axis=1), axis=0)


def window_at(market, bar):
    return Window(Panel(market, WINDOW, rt.Universe()), bar)


def modelled(prices, index, snapshots, bar=99):
    window = window_at(rt.Market(prices, index, index_weights=snapshots), bar)
    weights = rt.Factor().fit_window(window, None)[0].index_weights
    return pd.Series(weights, window.holdings.index)


@pytest.mark.parametrize("published", [0, 86, 99])
def test_a_snapshot_of_fixed_shares_stays_exact_at_any_age(published):
    prices, index, truth = fixed_shares()
    snapshot = truth.iloc[[published]]
    window = window_at(rt.Market(prices, index, index_weights=snapshot), 99)
    weights, is_published, _ = index_composition(window, None)
    assert is_published
    np.testing.assert_allclose(weights, truth.iloc[99], atol=1e-12)
    np.testing.assert_allclose(modelled(prices, index, snapshot), truth.iloc[99], atol=1e-12)


def test_a_stale_snapshot_gives_way_to_the_estimate():
    prices, index, truth = fixed_shares(assets=10)
    wrong = pd.DataFrame(0.1, truth.index, truth.columns)

    def miss(snapshots):
        return (modelled(prices, index, snapshots) - truth.iloc[99]).abs().sum()

    assert miss(wrong.iloc[[0]]) < miss(wrong.iloc[[90]]) < miss(wrong.iloc[[99]])
    assert miss(wrong.iloc[[0]]) < miss(None) + 0.15 * miss(wrong.iloc[[99]])


def test_a_member_without_prices_passes_its_weight_to_its_look_alike():
    prices, index, truth = fixed_shares(assets=10)
    largest = truth.iloc[99].idxmax()
    renamed = prices.rename(columns={largest: "twin"})
    weights = modelled(renamed, index, truth.iloc[[99]].drop(columns=largest))
    assert weights.sum() == pytest.approx(1)
    assert weights["twin"] > 0.7 * truth[largest].iloc[99]
    assert (weights.drop("twin") >= truth.iloc[99].drop(largest) - 1e-12).all()


def test_what_has_left_the_index_has_no_weight():
    prices, index, truth = fixed_shares(assets=5)
    prices.iloc[80:, 0] = np.nan
    members = pd.DataFrame(True, prices.index, prices.columns)
    members.iloc[90:, 1] = False
    market = rt.Market(prices, index, index_weights=truth.iloc[[70]], membership=members)
    assert list(index_composition(window_at(market, 79), None)[0] > 0) == [True] * 5
    assert list(index_composition(window_at(market, 95), None)[0] > 0) == [False] * 2 + [True] * 3


def test_a_snapshot_of_assets_that_cannot_be_held_leaves_the_estimate():
    prices, index, _ = fixed_shares(assets=5)
    prices.iloc[:95, 0] = np.nan
    snapshot = pd.DataFrame({"A0": 1.0}, prices.index[[97]])
    np.testing.assert_allclose(modelled(prices, index, snapshot), modelled(prices, index, None))


def test_without_a_snapshot_it_is_the_factor_nominals_estimate_also_after_assets_are_added():
    prices, index, _ = fixed_shares(assets=8)
    earlier = window_at(rt.Market(prices.iloc[:, :7], index), 60)
    state = json.loads(json.dumps(plain(index_composition(earlier, None)[2])))
    window = window_at(rt.Market(prices, index), 64)
    weights, is_published, _ = index_composition(window, state)
    assert not is_published
    assert weights[7] > 0
    np.testing.assert_allclose(weights, rt.Factor().fit_window(window, state)[0].index_weights)


def test_todays_snapshot_serves_the_last_decision_and_no_other():
    prices, index, truth = fixed_shares(bars=50)
    strategy = rt.RobustTracker(WINDOW, nominal="factor", eta=0)
    informed = strategy.target_weights(rt.Market(prices, index, index_weights=truth.tail(1)))
    uninformed = strategy.target_weights(rt.Market(prices, index))
    pd.testing.assert_frame_equal(informed[:-1], uninformed[:-1], check_exact=True)
    np.testing.assert_allclose(informed.iloc[-1], truth.iloc[-1], atol=1e-6)
    assert (uninformed.iloc[-1] - truth.iloc[-1]).abs().sum() > 0.1


def test_the_presets_trade_list_uses_todays_snapshot_between_its_rebalances():
    prices, index, truth = fixed_shares(assets=20, bars=110)
    market = rt.Market(prices, index.round(1), index_weights=truth.tail(1))
    with pytest.warns(rt.DataWarning):  # The prices are old.
        plan = rt.load_strategy("fund").plan(market, rt.Holdings({}, cash=1e6))
    bought = pd.Series(plan.after.shares) * prices.iloc[-1] / 1e6
    np.testing.assert_allclose(bought[prices.columns], truth.iloc[-1], atol=1e-4)


@pytest.mark.parametrize("days", [163, 187, 226])
def test_later_snapshots_change_no_decision(days):
    prices, index, truth = fixed_shares(assets=12, bars=260, freq="B")
    prices.iloc[180:, 0] = prices.iloc[:40, 1] = np.nan
    snapshots = truth.iloc[161::21, 1:] * np.random.default_rng(0).uniform(0.5, 1, 11)
    strategy = rt.RobustTracker(WINDOW, nominal=rt.Factor(daily=True), max_assets=5, reselect=3)
    whole, part = (
        strategy.target_weights(
            rt.Market(prices[:stop], index[:stop], index_weights=snapshots).resample("weekly")
        )
        for stop in (None, days)
    )
    pd.testing.assert_frame_equal(part, whole[: len(part)], check_exact=True)


@pytest.mark.slow
def test_quarterly_snapshots_track_a_large_index_closer(data_dir):
    strategy = protocol(50, nominal="factor", rebalance=4)
    published, estimated = (
        protocol_error(strategy.backtest(capitalisation_weighted("sp500-orlib", 0, every)))
        for every in (13, None)
    )
    assert published < 0.94 * estimated
