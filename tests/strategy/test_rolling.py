from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robust_tracker as rt
from robust_tracker.strategy.radius import AUTO_GRID
from tests.markets import drifted, random_market, untidy_market

LONG = rt.Constraints(long_only=True)
STRATEGIES = {
    "paper": rt.RobustTracker(30),
    "monthly downside": rt.RobustTracker(
        30, rebalance="monthly", loss="downside", constraints=LONG
    ),
    "selected": rt.RobustTracker(30, max_assets=4, reselect=7, constraints=LONG),
    "stepwise": rt.RobustTracker(30, max_assets=4, selection="stepwise", rebalance=3),
    "factor": rt.RobustTracker(30, nominal="factor", max_assets=5, reselect=9, constraints=LONG),
    "auto": rt.RobustTracker(30, eta="auto", rebalance=2),
    "turnover": rt.RobustTracker(30, constraints={"long_only": True, "max_turnover": 0.05}),
    "normal": rt.RobustTracker(30, nominal=rt.Normal(draws=200), max_assets=4, rebalance=5),
    "new listings": rt.RobustTracker(30, universe={"min_history": 2}, max_assets=5, reselect=4),
    "calendar": rt.RobustTracker(30, rebalance=["yearly", "2016-03-01", "2016-09-09"]),
    "trading cost": rt.RobustTracker(30, max_assets=5, reselect=4, trading_cost=0.001),
    "walk-forward": rt.WalkForward(
        rt.RobustTracker(30, rebalance=3, reselect=6, constraints=LONG),
        {"window": [15, 30], "max_assets": [4, None]},
        every=6,
    ),
}


def window_at(market, bar, window):
    rows = slice(bar - window + 1, bar + 1)
    return market.prices.pct_change().iloc[rows], market.index.pct_change().iloc[rows]


def test_the_papers_example_through_vectorbt(paper_market):
    result = rt.compare(paper_market, rt.RobustTracker())
    ete = [pf.stats()["ETE (mean squared active return)"] for pf in result.portfolios.values()]
    assert ete == pytest.approx([2.886304e-5, 2.908797e-5], rel=1e-6)
    assert vars(result.beating_time()) == {"wins": 28, "ties": 0, "losses": 24}
    printed = [841, 1365, 429, 760, 2040, 476, 528, 908, 253, 446, 888, 1067]
    held = result.portfolios["robust"].held_weights.loc[155]
    assert (1e4 * held).round().tolist() == printed
    downside = rt.compare(paper_market, rt.RobustTracker(loss="downside")).beating_time()
    assert (downside.wins, downside.ties) == (13, 29)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"eta": 0},
        {"eta": 4.0},
        {"lam": 0, "loss": "shortfall", "constraints": LONG},
        {"constraints": rt.Constraints(max_turnover=0.03, turnover_penalty=1e-6)},
    ],
)
def test_each_row_is_the_solution_of_its_window(settings):
    market = random_market(bars=330 if not settings else 70)
    weights = rt.RobustTracker(40, **settings).target_weights(market)
    assert weights.index.equals(market.prices.index[40:])
    holdings = drifted(market, weights)
    for row in range(1, len(weights)):
        alone = rt.solve(*window_at(market, 40 + row, 40), **settings, holdings=holdings.iloc[row])
        assert weights.iloc[row].to_numpy() == pytest.approx(alone.weights, abs=1e-7)


@pytest.mark.parametrize("name", STRATEGIES)
def test_later_prices_change_no_earlier_decision(name):
    market, strategy = untidy_market(), STRATEGIES[name]
    whole = strategy.target_weights(market)
    assert np.isfinite(whole).all(axis=None)
    assert whole.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-9)
    other = random_market(seed=9, bars=130, assets=12)
    for bar in (30, 52, 61, 83, 110):
        prices, index = market.prices.copy(), market.index.copy()
        prices.iloc[bar + 1 :], index.iloc[bar + 1 :] = (
            other.prices[bar + 1 :],
            other.index[bar + 1 :],
        )
        date = prices.index[bar]
        for changed in (rt.Market(prices, index), market.select(end=date)):
            assert strategy.target_weights(changed).loc[:date].equals(whole.loc[:date])


@pytest.mark.parametrize("name", ["ftse100-daily", "ftsemib-daily"])
@pytest.mark.parametrize("settings", [{}, {"nominal": "factor", "max_assets": 15, "rebalance": 4}])
@pytest.mark.slow
def test_cutting_a_real_panel_changes_no_earlier_decision(load_real, name, settings):
    daily, strategy = load_real(name), rt.RobustTracker(constraints=LONG, **settings)
    whole = strategy.target_weights(daily.resample("weekly"))
    for date in daily.prices.index[[700, 887, 903, 1501, 2222]]:
        cut = strategy.target_weights(daily.select(end=date).resample("weekly"))
        assert cut.equals(whole.iloc[: len(cut)])


def test_calendar_rebalances_fall_on_each_periods_first_bar():
    market = random_market(bars=140, freq="B")
    dates = rt.RobustTracker(25, rebalance="quarterly").target_weights(market).index
    assert dates.strftime("%Y-%m-%d").tolist() == ["2015-02-06", "2015-04-01", "2015-07-01"]


def test_half_life_weights_the_periods():
    market = random_market(bars=45)
    weights = rt.RobustTracker(40, nominal=rt.Empirical(10)).target_weights(market)
    alone = rt.solve(*window_at(market, 44, 40), probabilities=2 ** (np.arange(40) / 10))
    assert weights.iloc[-1].to_numpy() == pytest.approx(alone.weights, abs=1e-8)


def test_emphasis_is_the_mean_density_over_windows():
    market = random_market(bars=46)
    densities = [
        pd.Series(rt.solve(*window_at(market, bar, 40)).density, range(bar - 39, bar + 1))
        for bar in range(40, 46)
    ]
    expected = pd.concat(densities, axis=1).mean(axis=1).sort_index().to_numpy()
    assert rt.RobustTracker(40).backtest(market).emphasis.to_numpy() == pytest.approx(expected)


def test_eta_from_a_confidence_level():
    expected = 1.2 * stats.chi2.ppf(0.95, 1) / (2 * 40)
    used = rt.RobustTracker(40, eta="95%").diagnostics(random_market(bars=45))["eta"]
    assert used.to_numpy() == pytest.approx(expected)


def test_a_calibrated_ball_covers_the_true_loss_at_its_level():
    rng, eta = np.random.default_rng(0), rt.eta_from_confidence(0.9, 2000)
    bounds = [rt.solve(np.zeros((2000, 1)), rng.standard_normal(2000), eta=eta) for _ in range(600)]
    # Half of the misses of a two-sided interval are above its upper end.
    assert np.mean([s.worst_case_loss >= 1 for s in bounds]) == pytest.approx(0.95, abs=0.027)


def test_auto_eta_follows_the_best_past_loss():
    market = random_market(seed=3)
    runs = {eta: rt.RobustTracker(30, eta=eta).backtest(market).active_returns for eta in AUTO_GRID}
    leaders = (pd.DataFrame(runs) ** 2).ewm(halflife=30).mean().idxmin(axis=1)
    used = rt.RobustTracker(30, eta="auto").diagnostics(market)["eta"]
    assert used.tolist() == [0.0, *leaders]
    assert used.nunique() > 1


def test_a_subclass_sees_only_its_window():
    market, seen = random_market(bars=14), []

    class Watcher(rt.Tracker):
        def choose_weights(self, window):
            seen.append(window)
            window.memory["calls"] = window.memory.get("calls", 0) + 1
            return {"A1": 1.0} if window.memory["calls"] == 1 else None

    weights = Watcher(10).target_weights(market)
    assert (weights["A1"] == 1).all()
    assert [window.date for window in seen] == list(market.prices.index[10:])
    pd.testing.assert_frame_equal(seen[1].asset_returns, window_at(market, 11, 10)[0])
    assert len(Watcher(10).backtest(market).order_records) == 1


def test_a_subclass_can_adjust_the_robust_weights():
    @dataclass
    class Unchanged(rt.RobustTracker):
        def choose_weights(self, window):
            return super().choose_weights(window)

    market, settings = untidy_market(), {"max_assets": 5, "constraints": LONG}
    expected = rt.RobustTracker(30, **settings).target_weights(market).to_numpy()
    found = Unchanged(30, **settings).target_weights(market).to_numpy()
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_users_nominal_replaces_the_window():
    class LastHalf:
        def scenarios(self, asset_returns, index_returns):
            return rt.Scenarios(asset_returns[20:], index_returns[20:])

    market = random_market(bars=50)
    own = rt.RobustTracker(40, nominal=LastHalf()).target_weights(market)
    expected = rt.RobustTracker(20).target_weights(market).loc[own.index]
    assert own.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-8)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([0.5, 0.5], "6 numbers"),
        ([np.nan, 1, 0, 0, 0, 0], "'A0' no finite weight"),
        ({"ZZ": 1.0}, "'ZZ'"),
        ([0.5] * 6, "sum to 3"),
        ("equal", "must return"),
    ],
)
def test_a_rules_bad_answer_is_named_with_its_date(answer, message):
    class Bad(rt.Tracker):
        def choose_weights(self, window):
            return answer

    with pytest.raises(rt.ParameterError, match=f"2015-03-13: .*{message}"):
        Bad(10).target_weights(random_market())


@pytest.mark.parametrize(
    "setting",
    [
        {"window": 0},
        {"window": 10.5},
        {"eta": -1},
        {"eta": "100%"},
        {"lam": "0.2"},
        {"rebalance": "hourly"},
        {"nominal": "gauss"},
        {"max_assets": 0},
        {"reselect": 0},
        {"selection": "lasso"},
        {"constraints": "long"},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(rt.ParameterError, match=next(iter(setting))):
        rt.RobustTracker(**setting)


@pytest.mark.parametrize(
    ("market", "settings", "message"),
    [
        ({"bars": 50}, {}, "window=104 needs 105 bars"),
        ({"bars": 105}, {}, "too short to backtest"),
        ({"assets": 30}, {"window": 20}, "20 periods cannot determine the weights of 30 assets"),
        ({"freq": None}, {"rebalance": "monthly"}, "needs dates"),
        ({}, {"constraints": {"max_weight": {"ZZ": 0.1}}}, "'ZZ'"),
    ],
)
def test_an_unusable_market_is_explained(market, settings, message):
    with pytest.raises(rt.TrackerError, match=message):
        rt.RobustTracker(**settings).backtest(random_market(**market))
