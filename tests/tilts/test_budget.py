"""A tilt under a budget of tracking error."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_tracker as rt
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.risk.model import review
from robust_tracker.risk.warm_up import warm_up
from tests.tilts.indexes import WINDOW, dated, index, parts, tracker

PRICES, INDEX, CARBON = parts()
CLEAN = {"tilt": {"carbon": -1}, "te_budget": 0.04}


@dataclasses.dataclass
class Known:
    """A risk model that is known in advance: each stock's noise, and nothing shared."""

    def fit_window(self, window, state):
        noise, weights = np.full(len(window.columns), 0.02**2), INDEX.loc[window.date].to_numpy()
        return rt.FactorModel(np.zeros((noise.size, 1)), noise, weights), None


@pytest.mark.parametrize("budget", [0.01, 0.04, 0.07])
def test_the_first_decision_is_cvxpys_most_exposure_within_the_budget(budget):
    """The score's factor and the calibration's start are worked out here from their definitions."""
    strategy = tracker(nominal=Known(), eta=0, max_weight=0.3, tilt="carbon", te_budget=budget)
    own = strategy.target_weights(index()).iloc[0]
    scores = ((CARBON - CARBON.mean()) / CARBON.std(ddof=0)).to_numpy()
    slopes = PRICES.pct_change().iloc[1 : WINDOW + 1] @ scores / 15
    missed = (slopes**2).ewm(halflife=26).mean().iloc[-1] - 0.02**2 / 15
    assert missed > 0
    active = (u := cp.Variable(15, nonneg=True)) - INDEX.loc[own.name].to_numpy()
    error = 1.1 * 52**0.5 * cp.norm(cp.hstack([0.02 * active, missed**0.5 * scores @ active]))
    u.value = own.to_numpy()
    spent = error.value
    assert 0.995 * budget <= spent <= budget
    rules = [cp.sum(u) == 1, u <= 0.3, error <= spent]
    cp.Problem(cp.Maximize(scores @ active), rules).solve(solver="CLARABEL")
    assert_allclose(own, u.value, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"nominal": "factor", "eta": 0.2},
        {"max_assets": 9, "te_budget": 0.06},
        {"max_assets": 9, "te_budget": 0.06, "reselect": 1, "trading_cost": 0.001},
        {"long_only": False, "loss": "downside", "max_gross": 1.4, "te_budget": 0.06},
        {"max_sector_gap": 0.01, "exposures": {"beta": {"min_gap": -0.02, "max_gap": 0.02}}},
        {"tilt": {"momentum": 2, "carbon": -1}},
    ],
)
def test_the_forecast_of_each_decision_is_the_budget(settings):
    strategy = tracker(**CLEAN | settings)
    run = strategy.backtest(index())
    spent = run.forecast["expected"] / strategy.te_budget
    assert spent.between(0.994, 1 + 1e-9).all(), spent
    assert run.diagnostics["assets"].max() <= settings.get("max_assets", 15)
    at_decisions = run.exposures().loc[spent.index]
    assert at_decisions["carbon"].mean() < 0
    if "exposures" in settings:
        assert at_decisions["beta"].abs().max() <= 0.02 + 1e-9
    assert strategy.risk(index()).expected == pytest.approx(strategy.te_budget, rel=0.006)


def test_a_budget_holds_where_the_score_is_a_risk_that_the_model_lacks():
    ratios = []
    for seed in range(3):
        run = tracker(nominal="factor", tilt="carbon", te_budget=0.03).backtest(
            index(seed, 420, 30)
        )
        ratios.append(np.sqrt(52 * (run.active_returns**2).mean()) / 0.03)
    assert 0.85 < np.mean(ratios) < 1.1


@pytest.mark.parametrize("count", [None, 5])
def test_a_budget_below_the_least_error_holds_that_portfolio_and_warns_once(count):
    plain = tracker(max_assets=count, reselect=1)
    with pytest.warns(rt.TrackerWarning, match="te_budget=0.0001 is out of reach") as heard:
        weights = plain.replace(tilt="carbon", te_budget=0.0001).target_weights(index())
    assert len(heard) == 1
    assert_allclose(weights, plain.target_weights(index()), atol=1e-7)


@pytest.mark.parametrize("count", [None, 6])
def test_a_budget_that_cannot_be_spent_buys_the_best_scores(count):
    strategy = tracker(tilt="carbon", te_budget=0.9, max_weight=0.25, max_assets=count)
    assert_allclose(strategy.target_weights(index())[CARBON.nlargest(4).index], 0.25, atol=1e-5)


def test_a_tilt_swaps_no_stock_between_reselections():
    rules = {"max_assets": 5, "reselect": 99, "exposures": {"beta": {"max_gap": 9}}}
    weights = tracker(tilt="momentum", te_budget=0.5, rebalance=4, **rules).target_weights(index())
    assert (weights != 0).any().sum() <= 5


@pytest.mark.filterwarnings("ignore:te_budget")
def test_a_turnover_cap_still_applies():
    run = tracker(tilt="momentum", te_budget=0.08, max_turnover=0.15, rebalance=4).backtest(index())
    assert run.asset_flow().mul(PRICES).abs().sum(axis=1).div(run.value()).dropna()[1:].max() == (
        pytest.approx(0.15)
    )


@pytest.mark.filterwarnings("ignore:te_budget")
def test_a_harvester_tilts_and_causes_no_wash_sale():
    market = index(dividends=pd.DataFrame())
    strategy = rt.HarvestTracker(
        WINDOW, rebalance=6, max_assets=10, tilt={"carbon": -1}, te_budget=0.06
    )
    run = strategy.backtest(market)
    assert run.realised["disallowed"].sum() == 0
    assert run.exposures()["carbon"].max() < 0
    assert run.forecast["expected"].median() == pytest.approx(0.06, rel=0.03)


def test_a_score_without_differences_tilts_nothing():
    market = index(scores={"carbon": dated(CARBON * 0 + 0.1, PRICES)})
    assert_allclose(tracker(**CLEAN).target_weights(market), tracker().target_weights(market))


def test_the_factors_returns_use_the_scores_that_were_known_before_each_period():
    """A score that is last week's return explains that week fully, and the next not at all."""
    market = index(scores={"late": PRICES.pct_change(), "early": PRICES.pct_change().shift(-1)})
    window = Window(Panel(market, WINDOW, rt.Universe()), 100)
    model, added = Known().fit_window(window, None)[0], {}
    for name in market.scores:
        added[name] = review(window, model, None, {name: 1}).moments.common[:, -1].var()
    assert added["late"] < 0.2 * 0.02**2 < 0.8 * 0.02**2 < added["early"]


@pytest.mark.parametrize("count", [None, 8])
@pytest.mark.parametrize("is_published", [True, False])
@pytest.mark.filterwarnings("ignore::robust_tracker.TrackerWarning")
def test_later_prices_scores_and_sectors_change_no_decision(count, is_published):
    rng = np.random.default_rng(0)
    scores = CARBON * pd.DataFrame(rng.lognormal(0, 0.3, PRICES.shape), *PRICES.axes)[::7]
    sectors = pd.DataFrame(rng.choice(list("abcd"), PRICES.shape), *PRICES.axes)[::25]
    prices = PRICES.assign(A3=PRICES["A3"][70:])
    strategy = tracker(
        rebalance=5,
        max_assets=count,
        min_history=4,
        trading_cost={"A1": 0.003, "*": 0.001},
        tilt={"momentum": 1, "volatility": -1, "carbon": -1},
        te_budget=0.08,
        exposures={"carbon": {"max_ratio": 1.1}, "beta": {"max_gap": 0.2}},
        exclude_sectors=["d"],
        max_sector_gap=0.25,
    )

    def weights(end):
        facts = {"sectors": sectors[:end], "scores": {"carbon": scores[:end]}}
        facts |= {"index_weights": INDEX[:end]} if is_published else {}
        return strategy.target_weights(rt.Market(prices[:end], index().index[:end], **facts))

    whole = weights(PRICES.index[-1])
    for end in PRICES.index[[72, 96]]:
        pd.testing.assert_frame_equal(weights(end), whole[:end], check_exact=True)


def test_the_holdings_without_the_tilt_need_a_trade():
    market, today = index(), PRICES.index[-1]
    held = tracker().plan(market, as_of=today).after
    plan = tracker(**CLEAN).plan(market, held, as_of=today)
    assert plan.worthwhile
    assert plan.risk_before.expected < plan.risk_after.expected == pytest.approx(0.04, rel=0.006)
    assert not any("tilt" in text for text in (*plan.notes, *plan.binding))


def test_what_was_learnt_on_the_tilt_does_not_flatter_other_holdings():
    market, strategy = index(), tracker(nominal="factor", tilt="momentum", te_budget=0.05)
    past = warm_up(strategy, Panel(market, WINDOW, rt.Universe()), rt.Execution())
    model, target = past.forecaster.risk_model, past.target()
    assert past.risk(target).expected == pytest.approx(0.05, rel=0.006)
    other = np.random.default_rng(0).normal(0, 0.002, 15)
    rows = np.array([np.ones(15), model.tilt])
    untilted = INDEX.iloc[-1].to_numpy() + other - np.linalg.pinv(rows) @ rows @ other
    scale = 52 * 1.1 * model.state["turbulence"]["mean"]
    assert past.risk(untilted).expected ** 2 == pytest.approx(scale * model.variance(untilted))
    assert model.state["bias"]["mean"] != pytest.approx(1.1, rel=0.05)


def test_a_strategy_file_and_a_saved_backtest_keep_all_of_it(tmp_path):
    rules = {"exposures": {"beta": {"max_gap": 0.1}}, "exclude_sectors": ["a"]}
    rules |= {"max_sector_gap": {"b": 0.02, "*": 0.1}, "trading_cost": {"A1": 0.002, "*": 0.001}}
    strategy = tracker(**CLEAN | rules | {"te_budget": 0.08})
    strategy.save(tmp_path / "s.toml")
    assert rt.load_strategy(tmp_path / "s.toml") == strategy
    run = strategy.backtest(index())
    loaded = rt.TrackerPortfolio.loads(run.dumps())
    pd.testing.assert_frame_equal(loaded.forecast, run.forecast)
    pd.testing.assert_frame_equal(loaded.exposures(), run.exposures())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tilt": "carbon"}, "go together"),
        ({"te_budget": 0.02}, "go together"),
        (CLEAN | {"te_budget": 2}, "0.02 is 2 %"),
        (CLEAN | {"tilt": {"carbon": 0}}, "not all zero"),
        (CLEAN | {"tilt": CARBON.tolist()}, "a score's name"),
        (CLEAN | {"tilt": "value"}, "must be one of 'carbon', 'beta'"),
        (CLEAN | {"target_te": 0.02}, "Remove target_te"),
        (CLEAN | {"max_weight": 0.01}, "weights that sum to 1, given long_only and max_weight"),
        (CLEAN | {"exposures": {"carbon": {"max": 1}}, "max_assets": 4}, r"Exposure\(max=1\)"),
    ],
)
def test_a_bad_tilt_is_named(settings, message):
    with pytest.raises(rt.TrackerError, match=message):
        tracker(**settings).target_weights(index())
