import json
import pickle
import sys
import threading
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import robust_tracker as rt
from robust_tracker.engine import backtest
from robust_tracker.export import json_text
from robust_tracker.risk import calibration
from robust_tracker.risk.forecast import Forecaster, forecast_run, with_outcomes
from robust_tracker.risk.held import held_at_decisions
from robust_tracker.risk.worst_case import ball_reaching
from robust_tracker.strategy.base import make_panel
from tests.markets import fixed, hand_market, random_market, untidy_market
from tests.release import stored
from tests.release.records import FIRST, HERE

LONG = rt.Constraints(long_only=True)
ROUGH = rt.Execution(fees=0.001, band=0.02, whole_shares=True, cash=20_000, delay=1)
STRATEGIES = {
    "empirical": rt.RobustTracker(30, constraints=LONG),
    "factor": rt.RobustTracker(30, nominal="factor", max_assets=5, reselect=10),
    "normal": rt.RobustTracker(30, nominal=rt.Normal(draws=64), rebalance=3, lam=1),
    "target": rt.RobustTracker(30, nominal="factor", target_te=0.12, reselect=10, rebalance=2),
    "rule": rt.EqualWeight(30, rebalance=2),
    "rule without a window": fixed(A4=0.5, A5=0.5),
}


def forecast(strategy, market, execution=None):
    return forecast_run(
        backtest.run(strategy, make_panel(strategy, market), execution or rt.Execution())
    )


def worst_loss(losses, lam, eta):
    """The ball's definition, given to a conic solver; or Kullback-Leibler's well-known dual."""
    if lam == 0:
        return minimize_scalar(
            lambda alpha: alpha * (eta + logsumexp(losses / alpha, b=1 / losses.size)),
            bounds=(1e-3, 1e4),
        ).fun
    density, size = cp.Variable(losses.size, nonneg=True), losses.size
    spread = (cp.power(density, 1 + lam) - density) / lam
    rules = [cp.sum(density) == size, cp.sum(spread) <= eta * size]
    goal = cp.Maximize(density @ losses / losses.sum())
    return cp.Problem(goal, rules).solve(cp.CLARABEL) * losses.mean()


@pytest.mark.filterwarnings("ignore:target_te")
@pytest.mark.parametrize("execution", [None, ROUGH], ids=["smooth", "rough"])
@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.slow
def test_later_prices_change_no_earlier_forecast(name, execution):
    market, other = untidy_market(bars=90), random_market(seed=9, bars=90, assets=12)
    whole = forecast(STRATEGIES[name], market, execution)
    assert ((whole["expected"] > 0) & (whole["upper"] > whole["expected"])).all()
    for bar in (36, 62):
        prices, index, date = market.prices.copy(), market.index.copy(), market.index.index[bar]
        prices.iloc[bar + 1 :] = other.prices[bar + 1 :]
        index.iloc[bar + 1 :] = other.index[bar + 1 :]
        for changed in (rt.Market(prices, index), market.select(end=date)):
            found = forecast(STRATEGIES[name], changed, execution).loc[:date]
            pd.testing.assert_frame_equal(found, whole.loc[:date], rtol=1e-7, check_freq=False)


@pytest.mark.parametrize("lam", [0, 0.25, 2])
def test_the_ball_reaches_the_bound(lam):
    losses, even = np.random.default_rng(0).standard_t(5, 40) ** 2, np.full(40, 1 / 40)
    for bound in (1.1 * losses.mean(), 0.8 * losses.max()):
        eta, density = ball_reaching(bound, losses, even, lam)
        assert worst_loss(losses, lam, eta) == pytest.approx(bound, rel=1e-5)
        assert density @ losses / 40 == pytest.approx(bound)
    for bound in (0.9 * losses.mean(), 1.01 * losses.max()):
        assert np.isnan(ball_reaching(bound, losses, even, lam)[0])


def test_eta_is_for_the_strategys_ball_and_what_is_really_held():
    market, execution = random_market(bars=60), rt.Execution(band=0.05, cash_reserve=0.1)
    portfolio = rt.RobustTracker(40, lam=0.5).backtest(market, execution)
    assert portfolio.forecast.index.equals(portfolio.diagnostics.index)
    assert 0 < portfolio.forecast["eta"].isna().sum() < 10
    for date, row in portfolio.forecast.iloc[:-1].iterrows():
        returns = market.prices.pct_change().loc[:date].tail(40) @ portfolio.held_weights.loc[date]
        losses = 52 * (returns - market.index.pct_change()).dropna().to_numpy() ** 2
        if np.isnan(row["eta"]):
            assert losses.max() < row["upper"] ** 2
        else:
            assert worst_loss(losses, 0.5, row["eta"]) == pytest.approx(row["upper"] ** 2, rel=1e-5)


def test_the_calibration_by_hand():
    panel = make_panel(fixed(A=1), hand_market(A=[100, 102, 204], B=[100, 99, 99]))
    start = calibration.score(None, panel, 1)
    made = calibration.record_forecast(
        start, np.array([0.5, 0]), 5e-5, np.arange(2), np.full(2, 1e-4)
    )
    state = calibration.score(made, panel, 2)
    # The portfolio made 1 %, and the assets 2 % and −1 %. The prior counts as 13 weeks.
    slow, fast = 13 * 0.5 ** (1 / 26), 13 * 0.5 ** (12 / 52)
    assert state["bias"]["mean"] == pytest.approx((slow * 1.1 + 2 / 1.1) / (slow + 1))
    assert state["turbulence"]["mean"] == pytest.approx((fast * 1.1 + 2.5) / (fast + 1))
    after_a_bad_price = calibration.score(made, panel, 3)
    assert 1 < calibration.scale_of(after_a_bad_price) / calibration.scale_of(state) < 3.5


@pytest.mark.parametrize("nominal", ["empirical", "factor"])
def test_the_forecast_comes_true_where_the_fit_does_not(nominal):
    market = random_market(bars=500, assets=40, hidden=0)
    strategy = rt.RobustTracker(52, nominal=nominal, max_assets=12, eta=0, rebalance=4)
    portfolio = strategy.backtest(market)
    done, realised = with_outcomes(portfolio).dropna(), (portfolio.active_returns**2).mean()
    assert realised > 1.2 * portfolio.diagnostics["worst_case_loss"].mean()
    assert np.sqrt(52 * realised / (done["expected"] ** 2).mean()) == pytest.approx(1, abs=0.1)
    assert (done["realised"] <= done["upper"]).mean() >= 0.85


def test_it_says_when_there_are_too_few_misses():
    calibrated = forecast(rt.RobustTracker(30), random_market(bars=50))["calibrated"]
    assert calibrated.tolist() == [False] * 13 + [True] * 7


def test_nothing_is_fitted_until_asked_and_then_weekly(monkeypatch):
    bars, fit = [], rt.Factor.fit_window

    def counted(self, window, state):
        bars.append(window.bar)
        return fit(self, window, state)

    monkeypatch.setattr(rt.Factor, "fit_window", counted)
    portfolio = rt.RobustTracker(30).backtest(random_market(bars=50, freq="B"))
    assert not bars
    assert len(portfolio.forecast) == len(portfolio.forecast) == 20
    assert bars == [30, 35, 40, 45]


@pytest.mark.parametrize("freq", ["B", "W-FRI"])
@pytest.mark.parametrize("name", ["empirical", "factor"])
def test_a_stored_state_goes_on_with_the_same_numbers(name, freq):
    strategy, state = STRATEGIES[name], None
    run = backtest.run(strategy, make_panel(strategy, random_market(bars=55, freq=freq)), ROUGH)
    expected = forecast_run(run)
    for row, (bar, held) in enumerate(held_at_decisions(run).items()):
        forecaster = Forecaster(run.decisions.panel, run.decisions.ball, state)
        found = np.array(forecaster.step(bar, held), float)
        np.testing.assert_allclose(found, expected.iloc[row].astype(float))
        state = json.loads(json_text(forecaster.state))


def test_a_ruined_run_has_forecasts_up_to_its_end():
    with pytest.warns(rt.RuinWarning):
        found = forecast(fixed(A=3, B=-2), hand_market(A=[10, 11, 3, 4, 5], B=[10, 10, 12, 9, 9]))
    assert found.index.tolist() == [1, 2]
    assert np.isfinite(found["expected"]).all()


@dataclass
class Wider:
    """It counts its calls, as a nominal that learns would."""

    calls: int = 0

    def scenarios(self, asset_returns, index_returns):
        self.calls += 1
        scale = 1 + 0.01 * self.calls
        return rt.Scenarios(scale * asset_returns, scale * index_returns)


def saved_and_loaded(nominal, tmp_path):
    portfolio = rt.RobustTracker(30, nominal=nominal).backtest(random_market(bars=45))
    portfolio.save(tmp_path / "saved.pickle")
    return portfolio, lambda: rt.TrackerPortfolio.load(tmp_path / "saved.pickle")


@pytest.mark.parametrize("nominal", ["factor", rt.Empirical(10), Wider()])
def test_a_saved_backtest_has_the_same_forecast(nominal, tmp_path):
    portfolio, load = saved_and_loaded(nominal, tmp_path)
    assert load().forecast.equals(portfolio.forecast)
    assert portfolio.forecast["eta"].notna().any()


def test_a_nominal_that_learns_starts_afresh_for_the_forecast():
    market, strategy = random_market(bars=60), rt.RobustTracker(30, nominal=Wider())
    short = forecast(strategy, market.select(end=market.index.index[40]))
    np.testing.assert_allclose(forecast(strategy, market)["eta"][:11], short["eta"], rtol=1e-6)


@pytest.mark.parametrize("fault", ["cannot be pickled", "class is gone"])
def test_a_lost_nominal_costs_only_its_eta(fault, tmp_path, monkeypatch):
    nominal = Wider()
    if fault == "cannot be pickled":
        nominal.lock = threading.Lock()
    portfolio, load = saved_and_loaded(nominal, tmp_path)
    expected = portfolio.forecast["expected"]
    monkeypatch.delattr(sys.modules[Wider.__module__], "Wider")
    loaded = load()
    assert pickle.dumps(loaded._decisions)
    with pytest.warns(rt.TrackerWarning, match="saved without its nominal"):
        assert loaded.forecast["expected"].equals(expected)


@pytest.mark.parametrize("name", stored.BACKTESTS)
def test_a_backtest_of_the_first_release(name):
    portfolio = rt.TrackerPortfolio.load(HERE / FIRST / f"{name}.pickle")
    with pytest.warns(rt.TrackerWarning, match="saved without its nominal"):
        assert (portfolio.forecast["expected"] > 0).all()
    assert portfolio.forecast.index.equals(portfolio.diagnostics.index)
    parts = portfolio.attribution()
    np.testing.assert_allclose(parts.sum(axis=1), portfolio.active_returns, atol=1e-12)


def test_the_plot_shows_each_forecast_with_the_quarter_after_it():
    portfolio = rt.RobustTracker(30, rebalance=2).backtest(random_market(bars=60))
    lines = {line.name: line.y for line in portfolio.plot_forecast().data}
    np.testing.assert_allclose(lines["Expected"], portfolio.forecast["expected"])
    np.testing.assert_allclose(lines["Upper"], portfolio.forecast["upper"])
    quarter = portfolio.active_returns.iloc[2:15]
    assert lines["Realised"][1] == pytest.approx(np.sqrt(52 * (quarter**2).mean()))
    assert np.isnan(lines["Realised"]).tolist() == [False] * 9 + [True] * 6
