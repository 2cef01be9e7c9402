"""An index whose members change: published weights, new listings, its calendar, and `broad`."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_tracker as rt
from benchmarks import accuracy_index
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.nominal.factor.peers import peer_blend
from robust_tracker.risk import calibration
from tests.markets import drifted, random_market

DATES = pd.bdate_range("2018-01-01", periods=520)
CHANGES, LISTING = DATES[::65], 380  # The stock listed then is the largest, and joins at 390.
BROAD = rt.load_strategy("broad").replace(window="6m", max_assets=8)


@functools.cache
def changing_index(days=520, with_weights=True):
    """The 16 largest of 30 stocks in 5 sectors, chosen each quarter, with each day's weights."""
    rng = np.random.default_rng(1)
    returns = rng.normal(0, 0.01, (520, 1)) + np.tile(rng.normal(0, 0.008, (520, 5)), 6)
    returns += rng.normal(0, 0.018, returns.shape)
    prices = pd.DataFrame(50 * (1 + returns).cumprod(axis=0), DATES).add_prefix("S")
    prices["S0"] = 8 * prices["S0"].iloc[LISTING:]
    members = (prices.rank(axis=1, ascending=False) <= 16).loc[CHANGES]
    members = members.reindex(DATES, method="ffill")
    weights = (prices * members).div((prices * members).sum(axis=1), axis=0).fillna(0.0)
    index = (1 + (weights.shift() * prices.pct_change()).sum(axis=1)).cumprod()
    return rt.Market(
        prices,
        index,
        membership=members,
        index_weights=weights if with_weights else None,
        sectors={name: f"sector {place % 5}" for place, name in enumerate(prices)},
    ).select(end=DATES[days - 1])


def last_model(market, nominal, window=126, **universe):
    window = Window(Panel(market, window, rt.Universe(**universe)), len(market) - 1)
    return nominal.fit_window(window, None)[0]


@pytest.mark.parametrize("frequency", ["daily", "weekly"])
@pytest.mark.parametrize("nominal", [rt.Factor(), rt.Factor(daily=True), rt.Factor(peers=True)])
def test_with_every_member_allowed_the_published_weights_are_held(nominal, frequency):
    market = changing_index() if frequency == "daily" else changing_index().resample("weekly")
    targets = BROAD.replace(nominal=nominal, max_assets=None).target_weights(market)
    assert targets["S0"].iloc[-1] > 0.1
    assert_allclose(targets, market.index_weights.loc[targets.index], atol=1e-4)


@pytest.mark.parametrize("with_weights", [True, False])
@pytest.mark.parametrize("frequency", ["daily", "weekly"])
def test_later_days_change_no_decision_of_broad(frequency, with_weights):
    def weights(days):
        market = changing_index(days, with_weights)
        market = market if frequency == "daily" else market.resample("weekly")
        return BROAD.target_weights(market)

    whole = weights(520)
    for days in (200, LISTING + 5, 395, 460):
        part = weights(days)
        pd.testing.assert_frame_equal(part, whole[: len(part)], check_exact=True)


def test_a_new_listing_is_held_once_it_has_its_history():
    market = changing_index()
    for history, first in ((5, 390), (20, LISTING + 20), (None, LISTING + 126)):
        strategy = rt.EqualWeight(126, universe={"min_history": history})
        assert strategy.target_weights(market)["S0"].gt(0).idxmax() == DATES[first]


def test_a_stand_in_history_follows_the_sector_and_is_no_copy_of_it():
    market = changing_index()
    returns = Panel(market, 126, rt.Universe(min_history=5)).returns[1:LISTING]
    sector = np.median(returns[:, 5::5], axis=1)
    assert np.polyfit(sector, returns[:, 0], 1)[0] == pytest.approx(1, abs=0.2)
    # Its own move is 2.5 median deviations, and a normal's median deviation is 0.6745 σ.
    assert (returns[:, 0] - sector).std() == pytest.approx(2.5 * 0.6745 * 0.018, rel=0.15)


def test_a_member_without_prices_remains_a_risk():
    market = changing_index(380)
    largest = market.index_weights.iloc[-1].idxmax()
    lacking = market.select([name for name in market.prices if name != largest])
    errors = []
    for model in (last_model(x, BROAD.nominal) for x in (market, lacking)):
        errors.append(model.moments(np.arange(len(model))).value(model.index_weights) ** 0.5)
    assert errors[0] < 1e-8
    assert 0.5 < errors[1] / (0.018 * market.index_weights[largest].iloc[-1]) < 2


def test_without_weights_half_the_residual_is_hedged_once_members_have_left():
    changing = changing_index(380, with_weights=False)
    fixed = changing.membership.iloc[[-1]].set_axis(DATES[:1])
    fixed = rt.Market(changing.prices, changing.index, membership=fixed)
    left, stayed = (last_model(x, rt.Factor(peers=True, carry=False)) for x in (changing, fixed))
    assert_allclose(left.index_weights, stayed.index_weights)
    # The estimated index's own common gap is the part of the residual that gets hedged.
    hedged = [model.index_weights @ model.common for model in (left, stayed)]
    assert_allclose(hedged[0], 0.5 * hedged[1], atol=1e-12)
    risks = [x.moments(np.arange(len(x))).value(x.index_weights) for x in (left, stayed)]
    assert risks[0] == pytest.approx(risks[1])


def test_each_stock_gains_its_regression_on_its_five_closest_peers():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(12, 80)) + rng.normal(size=80)
    rows /= np.sqrt((rows**2).mean(axis=1, keepdims=True))
    correlations = rows @ rows.T / 80
    for own, row, found in zip(correlations, rows, peer_blend(correlations) @ rows, strict=True):
        peers = np.argsort(-own)[1:6]
        basket = own[peers] ** 2 @ rows[peers]
        assert_allclose(found, 0.45 * row + 0.4 * basket * (basket @ row) / (basket @ basket))


def test_without_carry_the_peers_come_from_the_window_alone():
    market = changing_index(380)
    recent = market.select(start=DATES[380 - 127])
    for carry in (False, True):
        whole, part = (last_model(x, rt.Factor(carry, peers=True)) for x in (market, recent))
        assert np.allclose(whole.noise, part.noise, rtol=1e-6, atol=0) != carry


@pytest.mark.parametrize("assets", [1, 2, 7])
def test_broad_serves_a_few_stocks_without_members_or_weights(assets):
    weights = BROAD.target_weights(random_market(bars=260, assets=assets, freq="B"))
    assert len(weights) == 3
    assert_allclose(weights.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("rebalance", "later"),
    [
        ("yearly", ["2019-01-01"]),
        (["2019-03-02", pd.Timestamp("2018-10-10"), "2001-01-01"], ["2018-10-10", "2019-03-04"]),
        ("members", CHANGES[2:]),
        (["members", "yearly"], CHANGES[2:].union(pd.DatetimeIndex(["2019-01-01"]))),
    ],
)
def test_the_calendars_dates(rebalance, later):
    dates = rt.EqualWeight(126, rebalance=rebalance).target_weights(changing_index()).index
    assert list(dates) == [DATES[126], *pd.DatetimeIndex(later)]


@pytest.mark.parametrize(
    ("rebalance", "error", "message"),
    [
        ([], rt.ParameterError, "empty list"),
        ([4, 13], rt.ParameterError, "only one"),
        ("2019-02-30", rt.ParameterError, "2019-02-30"),
        ("members", rt.DataError, "no list of members"),
    ],
)
def test_a_calendar_that_cannot_be_followed_is_refused(rebalance, error, message):
    with pytest.raises(error, match=message):
        rt.EqualWeight(30, rebalance=rebalance).target_weights(random_market())


def test_a_trading_cost_is_a_penalty_on_turnover_at_the_last_error():
    market = random_market(bars=42)
    weights = rt.RobustTracker(40, eta=0, trading_cost=0.0002).target_weights(market)
    returns, index = market.prices.pct_change(), market.index.pct_change()
    variance = ((returns @ weights.iloc[0] - index)[1:41] ** 2).mean()
    # One unit of the annual error √(52·variance) is worth this much variance.
    rules = rt.Constraints(turnover_penalty=1.5 * 0.0002 * 2 * np.sqrt(variance / 52))
    held = drifted(market, weights).iloc[1]
    alone = rt.solve(returns[2:], index[2:], eta=0, constraints=rules, holdings=held).weights
    assert_allclose(weights.iloc[1], alone, atol=1e-8)
    free = rt.solve(returns[2:], index[2:], eta=0).weights
    assert 0 < np.abs(alone - held).sum() < np.abs(free - held).sum()


@pytest.mark.slow
def test_broad_beats_the_textbook_optimiser_on_the_real_index(data_dir):
    ours, textbook = (
        accuracy_index.measure(name, 100, 0)
        for name in (accuracy_index.QUARTERLY, accuracy_index.TEXTBOOK)
    )
    assert ours[accuracy_index.ALL] < 0.92 * textbook[accuracy_index.ALL]
    assert ours["turnover"] < 100


def test_a_worst_case_before_the_window_stresses_none_of_its_periods():
    model = last_model(changing_index(380), BROAD.nominal)
    density = np.zeros(model.gaps(np.arange(3))[1].size)
    density[0] = density.size
    assert_allclose(model.density_by_period(density), np.ones(126))
    density[model.common.shape[1] - 1] = 1.0
    assert_allclose(model.density_by_period(density), 126 * (np.arange(126) == 125))


@pytest.mark.parametrize(("with_weights", "half_life"), [(False, 26), (True, 52)])
def test_published_weights_give_the_forecast_a_longer_memory(with_weights, half_life):
    panel = Panel(changing_index(200, with_weights).resample("weekly"), 26, rt.Universe())
    start, held = calibration.score(None, panel, 30), np.eye(30)[1]
    state = calibration.record_forecast(start, held, 1e-3, np.array([1]), np.array([1e-3]))
    weight = calibration.score(state, panel, 31)["bias"]["weight"]
    assert weight == pytest.approx(1 + 13 * 0.5 ** (1 / half_life))


def test_later_days_change_no_forecast_of_broad():
    whole, part = (BROAD.backtest(changing_index(days)).forecast for days in (400, 270))
    pd.testing.assert_frame_equal(part, whole[: len(part)], check_exact=True)


def test_the_worst_periods_are_those_that_the_weights_missed_most():
    market = changing_index(380)
    risk = BROAD.risk(market)
    active = market.prices.pct_change()[risk.weights.index] @ risk.weights
    misses = (active - market.index.pct_change()).tail(126).abs()
    assert list(risk.worst_periods.index) == list(misses.nlargest(10).index)
