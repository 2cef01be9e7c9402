import dataclasses
import json
import threading

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.engine.backtest import Backtest, run
from robust_tracker.nominal.factor import index_weights
from robust_tracker.strategy import rolling
from robust_tracker.strategy.base import make_panel
from tests.markets import random_market, untidy_market

LONG = rt.Constraints(long_only=True)
EXECUTIONS = {
    "none": rt.Execution(),
    "fees": rt.Execution(fees=0.002),
    "band": rt.Execution(band=0.01, borrow_fee=0.05),
    "whole shares": rt.Execution(whole_shares=True, cash=30_000, fixed_fees=2),
    "delay": rt.Execution(delay=1, fees=0.001),
    "long delay": rt.Execution(delay=3),
}


@dataclasses.dataclass
class Stepwise(rt.RobustTracker):
    """The plain fold, with a state that goes through JSON after every decision."""

    def decide(self, window, holdings, state):
        decision, state = super().decide(window, holdings, state)
        return decision, json.loads(json.dumps(state, default=lambda array: array.tolist()))


class Pooling:
    """Remembers the last period of every window that it is shown."""

    def __init__(self):
        self.rows = []

    def scenarios(self, asset_returns, index_returns):
        self.rows.append([*asset_returns[-1], index_returns[-1]])
        joint = np.vstack([np.column_stack([asset_returns, index_returns]), self.rows])
        return rt.Scenarios(joint[:, :-1], joint[:, -1])


class PoolingInState:
    def fit_window(self, window, state):
        joint = np.column_stack([window.asset_returns, window.index_returns])
        rows = [*(state or []), joint[-1].tolist()]
        joint = np.vstack([joint, rows])
        return rt.Scenarios(joint[:, :-1], joint[:, -1]), rows


def decisions_of(strategy, market, execution):
    return run(strategy, make_panel(strategy, market), execution).decisions


@pytest.mark.parametrize("execution", EXECUTIONS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"max_assets": 4, "reselect": 15, "constraints": LONG},
        {"constraints": rt.Constraints(max_turnover=0.1, turnover_penalty=1e-6)},
    ],
)
@pytest.mark.slow
def test_the_compiled_loop_equals_the_plain_fold(settings, execution, monkeypatch):
    market, rolled, roll = untidy_market(3), [], rolling.roll
    monkeypatch.setattr(rolling, "roll", lambda *given: rolled.append(1) or roll(*given))
    plain = decisions_of(Stepwise(30, **settings), market, EXECUTIONS[execution])
    assert not rolled
    fast = decisions_of(rt.RobustTracker(30, **settings), market, EXECUTIONS[execution])
    assert bool(rolled) == (list(settings) != ["constraints"] or execution in ("none", "fees"))
    np.testing.assert_allclose(fast.weights, plain.weights, atol=1e-7)
    np.testing.assert_allclose(fast.mean_density(), plain.mean_density(), atol=1e-6)
    assert fast.statuses.tolist() == plain.statuses.tolist()


@pytest.mark.parametrize("execution", ["none", "delay"])
@pytest.mark.parametrize(
    "settings",
    [
        {"rebalance": 2},
        {"max_assets": 4, "reselect": 15, "constraints": LONG},
        {"rebalance": 2, "constraints": rt.Constraints(exclude=["A0"])},
        {"rebalance": 3, "constraints": rt.Constraints(max_turnover=0.1)},
    ],
)
@pytest.mark.parametrize("least_for_a_thread", [1, 100])
def test_fitting_ahead_equals_the_plain_fold(settings, execution, least_for_a_thread, monkeypatch):
    monkeypatch.setattr(rolling, "_WORTH_A_THREAD", least_for_a_thread)
    # The compiled book adds up in another order, and here the last digit counts.
    monkeypatch.setattr(Backtest, "_next_plain_bar", lambda self, _: self.next_bar)
    market, calls, refit = untidy_market(3), [], rolling.refit_on
    monkeypatch.setattr(rolling, "refit_on", lambda *given: calls.append(1) or refit(*given))
    plain = decisions_of(Stepwise(30, nominal="factor", **settings), market, EXECUTIONS[execution])
    assert not calls
    strategy = rt.RobustTracker(30, nominal="factor", **settings)
    fast = decisions_of(strategy, market, EXECUTIONS[execution])
    assert bool(calls) == (strategy.constraints.max_turnover is None)
    for field in ("weights", "statuses", "etas", "duals", "windows"):
        np.testing.assert_array_equal(getattr(fast, field), getattr(plain, field))
    np.testing.assert_allclose(fast.emphasis, plain.emphasis, rtol=1e-12)


def test_the_state_is_plain_data():
    market, settings = untidy_market(), {"nominal": "factor", "eta": "auto", "max_assets": 5}
    kept, written = (kind(30, rebalance=3, **settings) for kind in (rt.RobustTracker, Stepwise))
    assert kept.target_weights(market).equals(written.target_weights(market))


def test_a_step_changes_neither_its_state_nor_its_decision():
    strategy = rt.RobustTracker(30, nominal="factor", eta="auto", max_assets=3)
    panel = make_panel(strategy, random_market())
    first, state = strategy.decide(rt.Window(panel, 30), np.zeros(6), {})
    before = repr(state)
    one, two = (strategy.decide(rt.Window(panel, 60), first.weights, state)[0] for _ in range(2))
    assert (repr(state), one.weights.tolist()) == (before, two.weights.tolist())
    with pytest.raises(ValueError, match="read-only"):
        first.weights[0] = 1


@pytest.mark.parametrize("name", EXECUTIONS)
def test_a_rule_sees_the_holdings_of_vectorbts_portfolio(name):
    market, execution, seen = untidy_market(), EXECUTIONS[name], {}

    class Watcher(rt.RobustTracker):
        def choose_weights(self, window):
            seen[window.date] = window.holdings
            return super().choose_weights(window)

    portfolio = Watcher(30, rebalance=2, universe={"haircut": 0.3}).backtest(market, execution)
    shares, value = portfolio.assets(), portfolio.value()
    if not execution.delay:
        shares, value = shares.shift(fill_value=0), value + portfolio.costs["trading"]
    expected = (shares * market.prices.ffill()).div(value, axis=0)
    for date in value.index.intersection(list(seen)):
        assert seen[date].to_numpy() == pytest.approx(
            expected.loc[date, seen[date].index], abs=1e-9
        )


@pytest.mark.parametrize("frictions", [{"band": 0.01}, {"delay": 1}, {"delay": 3, "band": 0.005}])
@pytest.mark.parametrize("seed", range(3))
def test_a_turnover_cap_holds_for_the_trades(frictions, seed):
    def most_traded(cap):
        strategy = rt.RobustTracker(30, constraints={"max_turnover": cap})
        return strategy.backtest(random_market(seed), rt.Execution(**frictions)).turnover[1:].max()

    assert 0 < most_traded(0.02) <= 0.02 + 1e-9 < most_traded(None)


def test_no_run_learns_from_another():
    market, strategy = random_market(bars=70), rt.RobustTracker(30, nominal=Pooling())
    alone = rt.RobustTracker(30, nominal=PoolingInState(), eta=0).backtest(market).active_returns
    strategy.target_weights(market)
    np.testing.assert_allclose(strategy.non_robust().backtest(market).active_returns, alone)
    np.testing.assert_allclose(rt.compare(market, strategy).active_returns["non-robust"], alone)


def test_runs_do_not_share_what_cannot_be_copied():
    market, nominal = random_market(bars=40), Pooling()
    nominal.lock = threading.Lock()
    strategy = rt.RobustTracker(30, nominal=nominal)
    assert len(strategy.target_weights(market)) == 10
    with pytest.raises(rt.ParameterError, match="own copy"):
        rt.compare(market, strategy)


def test_a_rule_can_blend_trackers_that_each_keep_their_state():
    market = random_market(bars=70)
    settings = [{"max_assets": 2, "reselect": 9}, {"nominal": "factor", "max_assets": 4}]

    class Blend(rt.Tracker):
        def choose_weights(self, window):
            return sum(rt.RobustTracker(30, **x).choose_weights(window) for x in settings) / 2

    expected = sum(rt.RobustTracker(30, **x).target_weights(market) for x in settings) / 2
    np.testing.assert_allclose(Blend(30).target_weights(market), expected, atol=1e-7)


def test_a_subclass_keeps_the_diagnostics_of_the_solution_that_it_adjusts():
    class Diluted(rt.RobustTracker):
        def choose_weights(self, window):
            return 0.4 * super().choose_weights(window) + 0.1

    market = random_market(bars=40)
    own, plain = (kind(30).diagnostics(market) for kind in (Diluted, rt.RobustTracker))
    np.testing.assert_allclose(own["worst_case_loss"], plain["worst_case_loss"])
    assert set(own["status"]) == {"custom"}


@pytest.mark.parametrize("base", [rt.Factor, rt.Empirical, rt.Normal])
def test_a_subclass_of_a_nominal_differs_only_by_what_it_overrides(base):
    class Same(base):
        pass

    class Recent(base):
        def scenarios(self, asset_returns, index_returns):
            return rt.Scenarios(asset_returns[10:], index_returns[10:])

    def weights(nominal, window=30):
        return rt.RobustTracker(window, nominal=nominal).target_weights(random_market(bars=40))

    pd.testing.assert_frame_equal(weights(Same()), weights(base()))
    np.testing.assert_allclose(weights(Recent()), weights("empirical", 20).iloc[10:], atol=1e-8)


def test_a_users_moments_are_minimised():
    noise, index_weights = np.arange(1.0, 7.0) * 1e-4, np.array([0.2, 0.2, 0.1, 0.1, 0.1, 0.0])

    class Diagonal:
        def fit_window(self, window, state):
            return rt.FactorModel(np.zeros((6, 1)), noise, index_weights), None

    weights = rt.RobustTracker(30, nominal=Diagonal(), eta=0).target_weights(random_market(bars=31))
    # What the index's weights leave over is spread in proportion to the precisions.
    assert weights.iloc[0].to_numpy() == pytest.approx(index_weights + 0.3 / noise / sum(1 / noise))


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: rt.Scenarios(np.zeros((9, 6)), np.zeros(9)), "must return a pair"),
        (
            lambda: (rt.FactorModel(np.zeros((2, 1)), [1, 1], [1, 0]), None),
            "6 assets and returned 2",
        ),
        (lambda: (rt.FactorModel(np.zeros((6, 1)), [-1] * 6, [0] * 6), None), "negative variance"),
    ],
)
def test_a_nominals_bad_model_is_named(answer, message):
    class Bad:
        def fit_window(self, window, state):
            return answer()

    with pytest.raises(rt.ParameterError, match=message):
        rt.RobustTracker(30, nominal=Bad()).target_weights(random_market())


def test_twins_share_one_fit_of_the_composition(monkeypatch):
    market, strategy = random_market(bars=40), rt.RobustTracker(30, nominal="factor")
    alone, fits = strategy.non_robust().backtest(market).active_returns, []
    fit = index_weights.estimate_composition
    monkeypatch.setattr(index_weights, "estimate_composition", lambda *x: fits.append(1) or fit(*x))
    assert rt.compare(market, strategy).active_returns["non-robust"].tolist() == alone.tolist()
    assert len(fits) == 10


@pytest.mark.parametrize(("window", "named"), [(12, "nominal='factor'"), (6, "max_assets=3")])
def test_a_rule_gets_a_twin_that_can_decide(window, named):
    with pytest.warns(rt.TrackerWarning, match=named):
        result = rt.compare(random_market(bars=30, assets=15), rt.EqualWeight(window))
    assert result.active_returns["non-robust"].notna().all()
