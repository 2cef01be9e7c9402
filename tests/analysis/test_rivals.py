"""Tables of weights, estimators and finished portfolios as rivals, and what a rule can see."""

import json

import numpy as np
import pandas as pd
import pytest
import vectorbt as vbt

import robust_tracker as rt
from tests.markets import hand_market, paying_market, random_market, untidy_market

MARKET = random_market(bars=100)
DATES, STRATEGY = MARKET.prices.index, rt.RobustTracker(40)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


def random_weights(dates, invested=1.0):
    weights = np.random.default_rng(0).dirichlet(np.ones(6), len(dates))
    return pd.DataFrame(invested * weights, dates, MARKET.prices.columns)


def through_vectorbt(weights, prices=MARKET.prices, **options):
    sharing = {"group_by": True, "cash_sharing": True, "call_seq": "auto"}
    size = weights.reindex(prices.index)
    return vbt.Portfolio.from_orders(prices, size, "targetpercent", **sharing, **options)


@pytest.mark.parametrize("invested", [1.0, 0.7])
def test_a_table_of_weights_gives_what_vectorbt_gives(invested):
    weights = random_weights(DATES[3::7], invested)
    weights.iloc[4] = 0.0
    expected = through_vectorbt(weights).value()[3:]
    padded = weights.reindex(DATES).iloc[::-1, ::-1]
    padded.loc[DATES[:3]] = 0.0
    early = weights.set_axis(weights.index - pd.Timedelta(days=2))
    for table in (weights, padded, early):
        portfolio = rt.FromWeights(table).backtest(MARKET, init_cash=100)
        same(portfolio.value(), expected)
    assert portfolio.wrapper.index.equals(expected.index)
    same(rt.FromWeights(weights).target_weights(MARKET), weights)


def test_a_strategy_s_own_weights_repeat_its_backtest():
    costs = rt.Execution(fees=0.001)
    for market, strategy in [(MARKET, STRATEGY), (untidy_market(), STRATEGY.replace(rebalance=9))]:
        rival = rt.FromWeights(strategy.target_weights(market))
        result = rt.compare(market, {"own": strategy, "table": rival}, costs)
        same(result.returns["table"], result.returns["own"])
        same(result.returns["own"], strategy.backtest(market, costs).returns()[1:])
    assert "not_saved" in json.loads(result.to_json())["strategies"]["table"]


def test_the_twin_of_a_table_has_a_whole_window_however_early_the_table_starts():
    result = rt.compare(MARKET, rt.FromWeights(random_weights(DATES), window=40))
    same(result.returns["non-robust"], STRATEGY.non_robust().backtest(MARKET).returns()[1:])


def test_rows_without_dates_are_traded_once_unless_a_schedule_restores_them():
    market = hand_market(A=[10, 20, 20, 40], B=[10, 10, 10, 10])
    once = rt.FromWeights(pd.DataFrame({"A": [0.5], "B": [0.5]}))
    same(once.backtest(market, cash=100).value(), [100, 150, 150, 250])
    same(once.replace(rebalance=1).backtest(market, cash=100).value(), [100, 150, 150, 225])
    same(rt.sweep(market, {"fees": [0]}, once).portfolio(0).total_return(), 1.5)


def test_a_weight_without_a_price_stays_in_cash_with_a_warning():
    market = hand_market(A=[10, 20, 20, 20], B=[np.nan, 10, 10, 10])
    table = pd.DataFrame({"A": [0.5, 1.0], "B": [0.5, np.nan]}, [1, 3])
    with pytest.warns(rt.TrackerWarning, match="'B' has a weight but no price at row 1"):
        portfolio = rt.FromWeights(table).backtest(market, cash=100)
    same(portfolio.cash(), [50, 50, 0, 0])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({"A0": [60], "A1": [40]}, DATES[:1]), "not percentages"),
        (pd.DataFrame({"A0": [0.5], "A1": [np.nan]}, DATES[:1]), "to sell or to hold"),
        (pd.DataFrame({"A0": [np.inf]}, DATES[:1]), "sum to inf"),
        (pd.DataFrame({"A0": ["all"]}, DATES[:1]), "only numbers"),
        (pd.DataFrame({"A0": [0.0]}, DATES[:1]), "holds nothing"),
        (pd.DataFrame({"XOM": [1.0]}, DATES[:1]), "names 'XOM'"),
        (pd.DataFrame({"A0": [1.0]}, ["2030-01-04"]), "starts at 2030-01-04"),
        (pd.DataFrame({"A0": [1.0]}), "dates"),
        (pd.Series({"A0": 1.0}), "to_frame"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(rt.TrackerError, match=message):
        rt.FromWeights(table).backtest(MARKET)


class LeastSquares:
    def fit(self, X, y):
        assert not hasattr(self, "weights_")
        gaps = X.sub(y, axis=0).to_numpy()
        weights = np.linalg.solve(gaps.T @ gaps, np.ones(X.shape[1]))
        self.weights_ = pd.Series(weights / weights.sum(), X.columns)[::-1]


class Constant:
    def __init__(self, weights):
        self.weights = weights

    def fit(self, X):
        self.weights_ = self.weights


def test_an_estimator_gets_the_index_if_it_takes_one():
    found = rt.FromEstimator(LeastSquares(), window=40, rebalance=4).target_weights(MARKET)
    expected = STRATEGY.replace(eta=0, rebalance=4).target_weights(MARKET)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    same(rt.FromEstimator(Constant([0.1667] * 6), 40).target_weights(MARKET), 1 / 6)
    for weights, message in [(None, "set no weights_"), ([0.1] * 6, "sum to 0.6")]:
        with pytest.raises(rt.ParameterError, match=message):
            rt.FromEstimator(Constant(weights), 40).backtest(MARKET)
    with pytest.raises(rt.ParameterError, match="method fit"):
        rt.FromEstimator(LeastSquares)


def test_skfolio_s_optimiser_equals_its_own_walk_forward():
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.optimization import BenchmarkTracker

    returns, index = MARKET.prices.pct_change()[1:], MARKET.index.pct_change()[1:]
    folds = cross_val_predict(BenchmarkTracker(), returns, index, cv=WalkForward(19, 40))
    rival = rt.FromEstimator(BenchmarkTracker(), window=40, rebalance=19)
    np.testing.assert_allclose(rival.target_weights(MARKET)[:3], [x.weights for x in folds], 1e-9)
    grid = rival.backtest(MARKET, **{"estimator.max_weights": [0.2, 1.0]}, workers=1)
    assert grid[0.2].held_weights.iloc[0].max() == pytest.approx(0.2, abs=1e-6)
    assert grid[1.0].held_weights.iloc[0].max() > 0.21


def test_a_finished_portfolio_keeps_its_returns_and_costs():
    prices = MARKET.prices[40:]
    theirs = through_vectorbt(random_weights(DATES[40::5], 0.9), prices, fees=0.001, slippage=0.002)
    costs = rt.Execution(fees=0.001, slippage=0.002, cash=100)
    result = rt.compare(MARKET, {"theirs": theirs, "ours": STRATEGY}, costs)
    same(100 * (1 + result.returns["theirs"]).cumprod(), theirs.value()[1:])
    fills = theirs.order_records
    slipped = fills["size"] * np.abs(fills["price"] - prices.to_numpy()[fills["idx"], fills["col"]])
    same(result.stats()["theirs"]["Total Costs"], fills["fees"].sum() + slipped.sum())
    assert (result.notes, result.market) == ((), MARKET)
    with pytest.warns(rt.TrackerWarning, match=r"costs of 'theirs' differ: it paid 0.300%.*0.000%"):
        assert "0.300%" in rt.compare(MARKET, {"ours": STRATEGY, "theirs": theirs})._repr_html_()


@pytest.mark.parametrize(("first", "last", "delay"), [(0, 100, 0), (55, 90, 2)])
def test_other_dates_are_cut_to_the_common_period_with_a_warning(first, last, delay):
    theirs = through_vectorbt(random_weights(DATES[first:last:5]), MARKET.prices[:last])
    with pytest.warns(rt.TrackerWarning, match="dates of 'theirs' differ"):
        result = rt.compare(MARKET, {"ours": STRATEGY, "theirs": theirs}, {"delay": delay})
    entry = max(first, 40)
    assert result.returns.index.equals(DATES[entry + 1 : last])
    same(result.returns["theirs"], theirs.returns()[entry + 1 :])
    own = STRATEGY.backtest(MARKET.select(start=DATES[entry - delay - 40]), delay=delay)
    same(result.returns["ours"], own.returns()[result.returns.index])


def test_a_daily_holding_in_utc_joins_a_weekly_comparison_and_its_report():
    daily = random_market(bars=400, freq="B")
    weekly = daily.resample("weekly")
    fund = (daily.index / 10).rename("ETF").tz_localize("Europe/Paris").tz_convert("UTC")
    held = vbt.Portfolio.from_holding(fund)
    with pytest.warns(rt.TrackerWarning, match="has 400 bars"):
        result = rt.compare(weekly, {"fund": held, "ours": STRATEGY}, baselines=True)
    same(result.active_returns["fund"], 0)
    assert "has 400 bars" in result.to_html()
    assert json.loads(result.to_json())["notes"] == list(result.notes)


def test_a_finished_backtest_keeps_its_dividends_flows_and_delistings():
    market, costs = paying_market(), rt.Execution(fees=0.001)
    done = rt.EqualWeight(20, rebalance=4).backtest(
        market, costs, haircut=0.3, flows={"2016-06-01": 1e5, "2015-07-01": 1e5}
    )
    with pytest.warns(rt.TrackerWarning, match="dates"):
        result = rt.compare(market, {"ours": STRATEGY, "done": done}, costs)
    same(result.returns["done"], done.returns()[21:])
    same(result.portfolios["done"].turnover[1:], done.turnover[21:])
    assert rt.compare(market, {"a": done, "b": done}, costs).portfolios["a"] is done


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (MARKET.prices, "several portfolios"),
        (MARKET.index[::4], "no value at 2015-10-16"),
        (MARKET.index[:30], "no value at"),
        (MARKET.index.reset_index(drop=True), "shares no period"),
    ],
)
def test_a_finished_portfolio_that_does_not_fit_is_refused(prices, message):
    with pytest.raises(rt.TrackerError, match=message):
        rt.compare(MARKET, {"ours": STRATEGY, "theirs": vbt.Portfolio.from_holding(prices)})


def test_a_rule_sees_prices_sectors_and_published_weights_up_to_its_bar():
    seen, published = {}, random_weights(DATES[[50, 70]])
    sectors = dict(zip(MARKET.prices.columns, "aabbcc", strict=True))

    class Spy(rt.Tracker):
        def choose_weights(self, window):
            seen[window.bar] = window.prices.copy(), window.sectors.copy(), window.index_weights
            window.prices.iloc[:], window.sectors.iloc[:] = 0.0, "spoilt"

    facts = {"index_weights": published, "sectors": sectors}
    Spy(40).target_weights(rt.Market(MARKET.prices, MARKET.index, **facts))
    for bar, (prices, named, _) in seen.items():
        assert prices.equals(MARKET.prices[bar - 40 : bar + 1])
        assert named.to_dict() == sectors
    assert seen[49][2] is None
    moved = published.iloc[0] * MARKET.prices.iloc[69] / MARKET.prices.iloc[50]
    same(seen[69][2], moved / moved.sum())
    same(seen[70][2], published.iloc[1])


def test_the_allocation_is_a_subplot_with_its_rebalances():
    market = rt.Market(MARKET.prices.rename(columns={"A0": "<b>"}), MARKET.index)
    table = pd.DataFrame([[1.2, -0.4, 0.1, 0.1]] * 2, DATES[[5, 50]], ["<b>", "A1", "A2", "A3"])
    portfolio = rt.FromWeights(table).backtest(market)
    shown = {"subplots": ["cum_returns", "allocation"]}
    figure = portfolio.plot(**shown, subplot_settings={"allocation": {"top": 2}})
    *areas, marks = [trace for trace in figure.data if trace.yaxis == "y2"]
    assert [(x.name, x.stackgroup) for x in areas] == [
        ("&lt;b&gt;", "long"),
        ("A1", "short"),
        ("2 others", "long"),
    ]
    same([area.y[45] for area in areas], [1.2, -0.4, 0.2])
    assert pd.DatetimeIndex(marks.x).equals(table.index)
    assert len(portfolio.plot_allocation().data) == 5
