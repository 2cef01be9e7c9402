import statistics
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker import metrics
from tests.analysis.markets import named_market, scripted

INDEX = [0.10, -0.20, 0.05, 0.00]
ACTIVE = {"a": [0.01, -0.02, 0.03, -0.01], "b": [0.02, 0.01, -0.03, -0.04]}


def test_stats_match_a_hand_calculation():
    returns = [0.11, -0.22, 0.08, -0.01]
    growth, index_growth = 1.11 * 0.78 * 1.08 * 0.99, 1.1 * 0.8 * 1.05
    yearly, root = growth**13 - 1, 52**0.5
    expected = {
        "Periods": 4,
        "BT (wins and ties) [%]": 75,
        "BT Wins": 2,
        "BT Ties": 1,
        "BT Losses": 1,
        metrics.ETE: (1 + 4 + 9 + 1) / 4 * 1e-4,
        metrics.EEI: 0.0025,
        metrics.TRACKING_ERROR: 100 * root * statistics.stdev(ACTIVE["a"]),
        metrics.TRACKING_DIFFERENCE: 100 * (growth**13 - index_growth**13),
        metrics.INFORMATION_RATIO: root * 0.0025 / statistics.stdev(ACTIVE["a"]),
        metrics.BETA: statistics.linear_regression(INDEX, returns).slope,
        metrics.MEAN_SHORTFALL: 0.75,
        metrics.WORST_PERIOD: -2,
        metrics.TURNOVER: 0,
        "Total Return [%]": 100 * (growth - 1),
        "Benchmark Return [%]": -7.6,
        "Annual Return [%]": 100 * yearly,
        "Annual Volatility [%]": 100 * root * statistics.stdev(returns),
        "Max Drawdown [%]": 22,
        "Sharpe Ratio": root * -0.01 / statistics.stdev(returns),
        "Sortino Ratio": root * -0.01 / ((0.22**2 + 0.01**2) / 4) ** 0.5,
        "Calmar Ratio": yearly / 0.22,
        "Total Costs": 0,
    }
    assert scripted(INDEX, **ACTIVE).stats()["a"].to_dict() == pytest.approx(expected, abs=1e-9)


def test_stats_agree_with_vectorbt(hostile):
    table = hostile.stats()
    for name, portfolio in hostile.portfolios.items():
        theirs = portfolio.stats().rename({"Total Fees Paid": "Total Costs"})
        shared = table.index.intersection(theirs.index)
        assert {"Sharpe Ratio", "Calmar Ratio", "Max Drawdown [%]", "Total Costs"} < set(shared)
        assert table.loc[shared, name].to_dict() == pytest.approx(theirs[shared].to_dict())


@pytest.mark.parametrize(("loss", "counts"), [("quadratic", (1, 1, 2)), ("downside", (0, 3, 1))])
def test_beating_time_is_mirrored_for_the_rival(loss, counts):
    result = scripted(INDEX, loss=loss, a=[0.01, -0.02, 0.03, 0.04], b=[0.02, 0.01, 0.03, 0.0])
    assert tuple(vars(result.beating_time()).values()) == counts
    assert tuple(vars(result.beating_time("b")).values()) == counts[::-1]
    assert result.beating_time(against="a") == result.beating_time("b", "a")


@pytest.mark.parametrize(
    ("loss", "counts"), [("quadratic", (28, 0, 24)), ("downside", (13, 29, 10))]
)
def test_hang_seng_beating_time(paper_market, loss, counts):
    bt = rt.compare(paper_market, rt.RobustTracker(loss=loss)).beating_time()
    assert (bt.wins, bt.ties, bt.losses) == counts


def test_hang_seng_ete(paper_market):
    ete = rt.compare(paper_market).stats().loc[metrics.ETE]
    assert ete.to_list() == pytest.approx([2.886304e-5, 2.908797e-5], rel=1e-6)


def test_named_strategies_share_the_period_of_the_longest_window():
    market = named_market(list("ABCD"), 90)
    named = {"short": rt.RobustTracker(window=20), "long": rt.RobustTracker(window=50)}
    result = rt.compare(market, named)
    assert result.active_returns.index.equals(market.prices.index[51:])
    for name, strategy in named.items():
        alone = strategy.backtest(market).active_returns
        np.testing.assert_allclose(result.active_returns[name], alone.iloc[-39:], atol=1e-8)


def test_baselines_are_the_mean_return_and_the_first_portfolio_left_alone():
    market, strategy = named_market(list("ABCD"), 70), rt.RobustTracker(window=30)
    result, prices = rt.compare(market, strategy, baselines=True), market.prices.iloc[30:]
    assert list(result.stats()) == ["robust", "non-robust", "equal weight", "buy and hold"]
    mean = prices.pct_change().mean(axis=1).iloc[1:]
    np.testing.assert_allclose(result.returns["equal weight"], mean, atol=1e-12)
    value = (prices / prices.iloc[0]) @ strategy.target_weights(market).iloc[0]
    np.testing.assert_allclose(result.returns["buy and hold"], value.pct_change()[1:], atol=1e-12)
    wins = result.beating_time("equal weight", "robust").wins
    assert result.stats().loc["BT Wins", "equal weight"] == wins


def test_te_is_the_squared_active_return():
    expected = pd.DataFrame(ACTIVE).to_numpy() ** 2
    np.testing.assert_allclose(scripted(INDEX, **ACTIVE).te, expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.evidence("c"), "name must be one of 'a', 'b'"),
        (lambda r: r.evidence("a", "a"), "against must be one of 'b'"),
        (lambda r: r.evidence(confidence=95), "confidence .* below 1"),
        (lambda r: r.evidence(confidence=0.05), "confidence .* at least 0.5"),
        (lambda r: r.breakdown("years"), "Did you mean 'year'"),
        (lambda r: r.breakdown("drawdown", depth=10), "0.1 is 10 %"),
        (lambda r: r.plot("weight"), "Did you mean 'weights'"),
        (lambda r: r.to_csv(table="stat"), "Did you mean 'stats'"),
        (lambda r: r.to_csv(3), "path must name a file"),
        (lambda r: rt.compare(r.market, {"one": rt.RobustTracker()}), "two or more"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(rt.ParameterError, match=message):
        call(scripted(INDEX, **ACTIVE))


@pytest.mark.slow
def test_importing_compare_loads_neither_the_test_nor_the_page():
    script = "import sys, robust_tracker as rt; rt.compare; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "robust_tracker.analysis.comparison" in loaded
    assert not loaded & {"arch", "plotly", "jinja2", "scipy.cluster"}


def test_stats_do_not_weigh_the_evidence(monkeypatch):
    monkeypatch.setattr("robust_tracker.analysis.comparison.weigh", None)
    result = scripted(INDEX, **ACTIVE)
    assert result.stats().loc["Periods", "a"] == 4
    with pytest.raises(TypeError, match="not callable"):
        result.evidence()
