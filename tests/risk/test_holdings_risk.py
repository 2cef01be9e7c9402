import json

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.risk import warm_up
from robust_tracker.strategy.base import make_panel
from tests.cli.running import run
from tests.markets import fixed, random_market, untidy_market

STRATEGY = rt.RobustTracker(30, nominal="factor", max_assets=4, reselect=10)
SECTORS = {"A0": "banks", "A1": "banks", "A2": "oil", "A3": "oil", "A4": "<b>"}


@pytest.fixture(scope="module")
def market():
    plain = random_market(bars=60)
    return rt.Market(plain.prices, plain.index, sectors=SECTORS)


@pytest.mark.parametrize("nominal", ["empirical", "factor"])
def test_todays_risk_is_the_backtests_last_forecast(nominal):
    market, strategy = untidy_market(), STRATEGY.replace(nominal=nominal)
    risk, last = strategy.risk(market), strategy.backtest(market).forecast.iloc[-1]
    assert risk.calibrated
    np.testing.assert_allclose([risk.expected, risk.upper, risk.eta], last[:3].tolist(), rtol=1e-6)


def test_shares_are_valued_at_the_last_prices(market):
    values = market.prices.iloc[-1][["A0", "A3"]] * [100, -20]
    by_weight = STRATEGY.risk(market, values / (values.sum() + 500))
    by_shares = STRATEGY.risk(market, rt.Holdings({"a0": 100, "A3": -20}, cash=500))
    assert by_shares.expected == pytest.approx(by_weight.expected)
    assert by_shares.weights.to_dict() == pytest.approx(by_weight.weights.to_dict())


@pytest.mark.parametrize("strategy", [STRATEGY, fixed(A4=1)])
@pytest.mark.parametrize("weights", [{}, {"A1": 1}, {"A0": 0.3, "A5": 0.2}, {"A2": 1, "A3": -1}])
def test_the_parts_add_up(market, strategy, weights):
    risk = strategy.risk(market, weights)
    assert risk.upper > risk.expected > 0
    assert risk.contributions.sum() == pytest.approx(risk.expected)
    assert risk.sector_contributions.sum() == pytest.approx(risk.expected)
    periods = strategy.window if strategy is STRATEGY else 52
    returns, index = (x.pct_change().tail(periods) for x in (market.prices, market.index))
    own = returns @ pd.Series(weights, returns.columns, dtype=float).fillna(0.0)
    assert risk.beta == pytest.approx(np.polyfit(index, own, 1)[0], abs=1e-9)
    worst = risk.worst_periods
    np.testing.assert_allclose(worst["active_return"], (own - index)[worst.index], atol=1e-12)
    assert worst["active_return"].abs().mean() > (own - index).abs().mean()


def test_a_contribution_is_the_active_weight_times_the_marginal_error(market):
    past, weights = warmed_up(STRATEGY, market), np.array([0.5, 0.3, 0.2, 0, 0, 0])
    risk, model = past.risk(weights), past.forecaster.risk_model
    index_weights = weights - risk.active_weights.sort_index().to_numpy()
    for asset, unit in zip(market.prices.columns, np.eye(6), strict=True):
        # Buying an asset with the proceeds of the index keeps the sum.
        step = 1e-6 * (unit - index_weights)
        slope = np.log(model.variance(weights + step) / model.variance(weights - step)) / 4e-6
        marginal = risk.expected * slope + risk.contributions["(unexplained)"]
        assert risk.contributions[asset] == pytest.approx(risk.active_weights[asset] * marginal)


def test_active_weights_are_against_published_weights(market):
    published = pd.DataFrame({"A0": 0.7, "A1": 0.3}, market.prices.index[-1:])
    known = rt.Market(market.prices, market.index, index_weights=published)
    risk = STRATEGY.risk(known, {"A1": 0.9, "A2": 0.1})
    assert list(risk.active_weights.index) == ["A0", "A1", "A2"]
    assert risk.active_weights.tolist() == pytest.approx([-0.7, 0.6, 0.1])
    assert not risk.notes


def test_the_bias_of_the_runs_own_weights_does_not_grow_with_the_distance_from_them(market):
    past = warmed_up(STRATEGY, market)
    bias, squares = past.forecaster.risk_model.state["bias"], []
    for bias["mean"] in (1.0, 4.0):
        squares.append([past.risk(x).expected ** 2 for x in (past.held, np.zeros(6))])
    (own, cash), (biased_own, biased_cash) = squares
    assert biased_own == pytest.approx(4 * own)
    assert biased_cash - cash == pytest.approx(biased_own - own)


def test_a_short_history_leaves_the_prior_and_says_so(market):
    risk = STRATEGY.risk(market.select(end=market.index.index[30]), {"A0": 1})
    assert not risk.calibrated
    assert "checked against 0 past returns" in risk.notes[0]
    assert "not calibrated" in repr(risk)


def test_a_new_listing_is_not_taken_for_safe(market):
    prices = market.prices.assign(NEW=[np.nan] * 59 + [10.0])
    risk = STRATEGY.risk(rt.Market(prices, market.index), {"NEW": 1})
    assert risk.expected > 0.5 * STRATEGY.risk(market, {"A0": 1}).expected
    assert "typical stock's risk for them: NEW" in risk.notes[0]


def test_a_symbol_outside_the_market_is_named(market):
    holdings = rt.Holdings({"A0": 10, "ZZZ": 5}, others={"T 4% 2030": "a bond"})
    with pytest.warns(rt.DataWarning, match="left out of the value and the risk: ZZZ, T 4% 2030"):
        risk = STRATEGY.risk(market, holdings)
    assert risk.weights.to_dict() == {"A0": 1}
    assert "ZZZ" in risk.notes[0]


@pytest.mark.parametrize(
    ("holdings", "message"),
    [
        ({"A0": 0.5, "ZZZ": 0.5}, "no prices for ZZZ"),
        ({"A0": 60, "A1": 40}, "sum to 100"),
        ({"A0": np.nan}, "weight of 'A0'"),
        (pd.Series([0.5, 0.5], ["A0", "A0"]), "twice"),
        (rt.Holdings({"ZZZ": 5}, cash=100), "none of the holdings"),
        (rt.Holdings({"A0": -5}), "are worth -"),
        ("positions.csv", "read_holdings"),
    ],
)
def test_bad_holdings(market, holdings, message):
    with pytest.raises(rt.TrackerError, match=message):
        STRATEGY.risk(market, holdings)


def warmed_up(strategy, market):
    return warm_up.warm_up(strategy, make_panel(strategy, market), rt.Execution())


@pytest.mark.parametrize("bars", [110, 600])
def test_a_warm_up_is_the_backtest(bars):
    market = untidy_market(bars=bars)
    past = warmed_up(STRATEGY, market)
    assert not past.notes
    np.testing.assert_allclose(past.target(), STRATEGY.target_weights(market).iloc[-1], atol=1e-9)


@pytest.mark.parametrize("rebalance", [1, "quarterly"])
def test_a_warm_up_that_would_take_too_long_is_bounded_and_says_so(rebalance, monkeypatch):
    monkeypatch.setattr(warm_up, "_CALIBRATION_WORK", 0)
    monkeypatch.setattr(warm_up, "_DECISION_WORK", 0)
    past = warmed_up(rt.RobustTracker(60, rebalance=rebalance), random_market(bars=1300, freq="B"))
    bars = past.runner.bars[past.runner.bars < 1299]
    assert 6 <= len(bars) <= 8
    assert min(bars) >= 1299 - 2 * 252
    assert past.risk(past.held).calibrated
    assert "approximate" in past.risk(past.held).notes[0]


@pytest.mark.parametrize(("rebalance", "reselect"), [(1, 37), (3, 50), ("monthly", "3m")])
def test_a_shortened_warm_up_keeps_the_calendar_of_reselection(rebalance, reselect, monkeypatch):
    strategy = rt.RobustTracker(60, rebalance=rebalance, max_assets=3, reselect=reselect)
    market = random_market(bars=1300, freq="B")
    whole = warmed_up(strategy, market)
    monkeypatch.setattr(warm_up, "_CALIBRATION_WORK", 0)
    monkeypatch.setattr(warm_up, "_DECISION_WORK", 0)
    short = warmed_up(strategy, market)
    assert short.runner.bars.size < whole.runner.bars.size / 3
    assert short.runner.state["chosen"]["due"] == whole.runner.state["chosen"]["due"]


def test_a_failure_long_ago_does_not_stop_todays_answer():
    market = random_market(bars=600)
    late = market.prices.copy()
    late.iloc[:100, 2:] = np.nan
    market = rt.Market(late, market.index)
    strategy = rt.RobustTracker(30, constraints={"max_weight": 0.3})
    with pytest.raises(rt.InfeasibleError):
        strategy.target_weights(market)
    assert "fails at an early decision" in strategy.risk(market).notes[0]


def test_the_command(market, tmp_path, capsys):
    market.prices.assign(Index=market.index).to_csv(prices := tmp_path / "prices.csv")
    (positions := tmp_path / "held.csv").write_text("symbol,shares\nA0,10\nA1,30\ncash,100\n")
    command = ["risk", prices, "--index", "Index", "--window", 30, "--holdings", positions]
    risk = rt.RobustTracker(30).risk(market, rt.Holdings({"A0": 10, "A1": 30}, cash=100))
    record = json.loads(run(capsys, *command, "--json").out)
    assert (record["expected"], record["upper"]) == pytest.approx((risk.expected, risk.upper))
    assert record["contributions"] == pytest.approx(risk.contributions.to_dict())
    assert f"Expected tracking error  {risk.expected:.2%}" in run(capsys, *command).out
    positions.write_text("symbol,shares\nZZZ,10\n")
    assert "none of the holdings" in run(capsys, *command, code=2).err


def test_holdings_from_before_a_split_are_refused():
    market = random_market(bars=40)
    holdings = rt.Holdings({"A0": 10}, prices={"A0": 4 * market.prices["A0"].iloc[-1]})
    with pytest.raises(rt.DataError, match="If the stock has split"):
        rt.RobustTracker(30).risk(market, holdings)
