import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean

import robust_tracker as rt
from benchmarks.markets import DAILY_PANELS, protocol, protocol_error, weekly
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.strategy.files import plain
from tests.markets import random_market

DAILY = rt.Factor(daily=True)
VOLATILITIES = np.linspace(0.005, 0.02, 20)


def simulated_days(seed=0, days=540):
    """Log prices from one market factor and independent noise."""
    rng = np.random.default_rng(seed)
    market = rng.normal(0, 0.01, (days, 1))
    own = rng.normal(0, VOLATILITIES, (days, 20))
    dates = pd.bdate_range("2015-01-05", periods=days)
    return pd.DataFrame(np.exp((market + own).cumsum(axis=0)), dates).add_prefix("A"), market


def second_moments(prices, index, nominal=DAILY):
    """Of the index's return minus each asset's, as the last weekly window models them."""
    market = rt.Market(prices, index).resample("weekly")
    model, _ = nominal.fit_window(Window(Panel(market, 104, rt.Universe()), len(market) - 1), None)
    gaps, probabilities = model.gaps(np.arange(prices.shape[1]))
    return (gaps * probabilities) @ gaps.T


def true_moments(prices):
    tilts = np.eye(20) - (prices.iloc[-1] / prices.iloc[-1].sum()).to_numpy()
    return 5 * (tilts * VOLATILITIES**2) @ tilts.T


def excess_risk(moments, truth):
    """Of the best weights on every second asset under `moments`, over the truly best."""
    moments, truth = moments[::2, ::2], truth[::2, ::2]
    found, best = (np.linalg.solve(x, np.ones(10)) for x in (moments, truth))
    found, best = found / found.sum(), best / best.sum()
    return found @ truth @ found / (best @ truth @ best) - 1


def test_it_finds_a_weeks_variances_more_precisely_than_weekly_bars_do(monkeypatch):
    monkeypatch.setattr(
        "robust_tracker.nominal.factor.daily._LEVERAGE", 0.0
    )  # The simulation has none.
    misses = {DAILY: [], rt.Factor(): []}
    for seed in range(5):
        prices, _ = simulated_days(seed)
        for nominal, found in misses.items():
            modelled = second_moments(prices, prices.sum(axis=1), nominal)
            found.append(np.log(modelled.diagonal() / true_moments(prices).diagonal()))
    assert abs(np.mean(misses[DAILY])) < 0.1
    assert np.std(misses[DAILY]) < 0.75 * np.std(misses[rt.Factor()])


def test_a_stock_that_fell_behind_is_expected_to_be_more_volatile():
    prices, _ = simulated_days()
    fallen = prices.copy()
    fallen.iloc[-120:, 19] *= np.exp(np.linspace(0, -0.25, 120))
    usual, raised = (second_moments(x, x.sum(axis=1))[19, 19] for x in (prices, fallen))
    assert raised / usual == pytest.approx(np.exp(2 * 0.4 * 0.25), rel=0.06)


def test_the_rows_show_a_change_of_members_sooner():
    prices, _ = simulated_days()
    shares = pd.DataFrame(1.0, prices.index, prices.columns)
    shares.iloc[-150:, 10:15] = 0.0
    returns = (shares * prices.diff()).sum(axis=1) / (shares * prices.shift()).sum(axis=1)
    market = rt.Market(prices, (1 + returns.fillna(0)).cumprod()).resample("weekly")
    window = Window(Panel(market, 104, rt.Universe()), len(market) - 1)
    daily, usual = (x.fit_window(window, None)[0].index_weights for x in (DAILY, rt.Factor()))
    assert daily[10:15].sum() < 0.8 * usual[10:15].sum()


def with_faults(name, prices, index):
    prices, index, rng = prices.copy(), index.copy(), np.random.default_rng(1)
    if name == "pence for pounds":
        prices.iloc[[-13, -48, -203], 2] *= 100
    elif name == "days of wrong prices":
        prices.iloc[[-13, -48]] *= rng.uniform(0.7, 1.5, (2, 20))
    elif name == "a wrong index level":
        index.iloc[[-13, -48]] *= [10, 0.8]
    else:
        prices.iloc[2::20, :10] = np.nan
    return prices, index


@pytest.mark.parametrize(
    "name", ["pence for pounds", "days of wrong prices", "a wrong index level", "holidays"]
)
def test_bad_days_hardly_change_the_weights(name):
    prices, _ = simulated_days()
    clean = second_moments(prices, prices.sum(axis=1))
    dirty = second_moments(*with_faults(name, prices, prices.sum(axis=1)))
    assert 0 < excess_risk(dirty, clean) < 0.02


def test_an_exchange_that_closes_earlier_costs_less_than_the_rows_gain():
    excess = {DAILY: [], rt.Factor(): []}
    for seed in range(5):
        prices, market = simulated_days(seed)
        # Ten assets see half of each day's market move only on the next day. So a week of theirs
        # lacks half of its last day's, and has half of that of the day before it.
        early = np.arange(20) < 10
        index, truth = (
            prices.sum(axis=1),
            true_moments(prices) + np.outer(early, early) * 0.01**2 / 2,
        )
        prices.loc[:, early] /= np.exp(market / 2)
        for nominal, found in excess.items():
            found.append(excess_risk(second_moments(prices, index, nominal), truth))
    assert np.mean(excess[DAILY]) < np.mean(excess[rt.Factor()])


@pytest.mark.parametrize("freq", ["W-FRI", "B", None])
def test_without_finer_rows_it_is_the_plain_nominal(freq):
    market = random_market(bars=60, freq=freq).select(["A0", "A1", "A4"])
    daily, usual = (
        rt.RobustTracker(40, nominal=x).target_weights(market) for x in (DAILY, "factor")
    )
    pd.testing.assert_frame_equal(daily, usual, check_exact=True)


def untidy_days():
    """A late listing, a delisting, a halt, scattered gaps and a wrong day."""
    market = random_market(bars=260, assets=9, freq="B")
    prices = market.prices.mask(np.random.default_rng(0).random(market.prices.shape) < 0.02)
    prices.iloc[:62, 0] = prices.iloc[190:, 1] = prices.iloc[150:158, 2] = np.nan
    prices.iloc[171, 3:] *= 3
    return prices, market.index


@pytest.mark.parametrize("days", [133, 156, 172, 199])
def test_later_rows_change_no_decision(days):
    prices, index = untidy_days()
    rules = rt.Constraints(long_only=True)
    strategy = rt.RobustTracker(20, nominal=DAILY, max_assets=5, reselect=3, constraints=rules)
    whole = strategy.target_weights(rt.Market(prices, index).resample("weekly"))
    part = strategy.target_weights(rt.Market(prices[:days], index[:days]).resample("weekly"))
    pd.testing.assert_frame_equal(part, whole[: len(part)], check_exact=True)
    usual = strategy.replace(nominal="factor").target_weights(
        rt.Market(prices, index).resample("weekly")
    )
    assert not np.allclose(whole, usual, atol=1e-3)


DEGENERATE = {
    "one asset": lambda prices, index: prices[["A0"]],
    "a duplicate": lambda prices, index: prices.assign(twin=prices["A0"]),
    "all constant": lambda prices, index: prices * 0 + 10,
    "only Fridays": lambda prices, index: prices.assign(A0=prices["A0"].asfreq("W-FRI")),
    "only the index": lambda prices, index: index.to_frame("fund"),
    "a closed month": lambda prices, index: prices.drop(prices.index[100:120]),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_rows_give_a_portfolio(name):
    market = random_market(bars=200, freq="B")
    prices = DEGENERATE[name](market.prices, market.index)
    market = rt.Market(prices, market.index[prices.index]).resample("weekly")
    strategy = rt.RobustTracker(20, rebalance=4, nominal=DAILY, constraints={"long_only": True})
    weights = strategy.target_weights(market)
    np.testing.assert_allclose(weights.sum(axis=1, skipna=False), 1)


def test_a_fund_that_is_the_index_gets_the_weight():
    market = random_market(bars=200, freq="B")
    market = rt.Market(market.prices.assign(fund=market.index / 7), market.index).resample("weekly")
    assert rt.RobustTracker(20, nominal=DAILY, max_assets=1).target_weights(market)["fund"].all()


def test_the_worst_case_is_shown_in_the_week_of_its_days():
    prices, _ = simulated_days(days=110)
    prices.iloc[77:] *= np.exp(np.random.default_rng(0).normal(0, 0.08, 20))  # a Wednesday
    market = rt.Market(prices, prices.sum(axis=1)).resample("weekly")
    window = Window(Panel(market, 20, rt.Universe()), len(market) - 1)
    model, state = DAILY.fit_window(window, None)
    losses = (model.gaps(np.arange(20))[0] ** 2).sum(axis=0)
    density = pd.Series(model.density_by_period(losses / losses.mean()), window.index_returns.index)
    assert density.idxmax() == prices.index[79]
    assert density.mean() == pytest.approx(1)
    assert DAILY.fit_window(window, json.loads(json.dumps(plain(state))))[0].noise.size == 20


def test_the_setting_is_checked_and_saved(tmp_path):
    with pytest.raises(rt.ParameterError, match="daily"):
        rt.Factor(daily="yes")
    rt.RobustTracker(nominal=DAILY).save(tmp_path / "own.toml")
    assert rt.load_strategy(tmp_path / "own.toml").nominal == DAILY


@pytest.mark.slow
def test_it_tracks_real_indexes_closer(data_dir):
    def error(name, nominal):
        return protocol_error(protocol(20, nominal=nominal, rebalance=4).backtest(weekly(name)))

    assert gmean([error(name, DAILY) / error(name, "factor") for name in DAILY_PANELS]) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", DAILY_PANELS)
def test_the_fund_preset_means_the_same_on_daily_and_weekly_bars(load_real, name):
    # Scored by week, since prices that are wrong for a day swamp any portfolio's daily error.
    def error(market):
        value = rt.load_strategy("fund").backtest(market, rt.Execution(fees=0.001)).value()
        weeks = pd.concat([value, market.index[value.index]], axis=1).resample("W").last()
        fund, index = weeks.pct_change().dropna().to_numpy().T
        return np.sqrt(np.mean((fund - index) ** 2))

    assert error(load_real(name)) == pytest.approx(error(weekly(name)), rel=0.15)
