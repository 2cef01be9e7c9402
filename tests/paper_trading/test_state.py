"""A step goes on from the stored state, or else replays and says so."""

import collections
import json

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.market import source_rows
from robust_tracker.paper_trading.runner import StoredRunner
from robust_tracker.paper_trading.store import states
from tests.paper_trading.helpers import (
    COSTS,
    WINDOW,
    assert_trades_as,
    market_of,
    open_on,
    simulated,
)

CODE = """
from dataclasses import dataclass
import numpy as np
import robust_tracker as rt

@dataclass
class Nominal:
    def fit_window(self, window, memory):
        memory = memory or dict()
        {counting}
        weights = 1.0 + np.arange(len(window.index_returns)) * (count % 3)
        returns = window.asset_returns.to_numpy(), window.index_returns.to_numpy()
        return rt.Scenarios(*returns, weights / weights.sum()), memory

@dataclass
class Rule(rt.Tracker):
    def choose_weights(self, window):
        memory = window.memory
        {counting}
        return {{"A": 1 / (1 + count), "B": count / (1 + count)}}
"""
# How each counts its decisions, and whether that can be stored.
COUNTERS = {
    "tuple key": ("count = memory[1, 2] = memory.get((1, 2), 0) + 1", True),
    "series": (
        "memory['s'] = memory.get('s', window.holdings * 0) + 1; count = memory['s']['A']",
        True,
    ),
    "set": ("memory.setdefault('s', set()).add(window.date); count = len(memory['s'])", False),
    "self": ("count = self._count = getattr(self, '_count', 0) + 1", False),
    "self, later": (
        "self.__dict__.update(dict(_seen=2) if window.date.day == 19 else ()); "
        "count = getattr(self, '_seen', 1)",
        False,
    ),
}


@pytest.fixture
def decisions(monkeypatch):
    """The dates of the decisions that steps make, replays included."""
    made, decide = [], StoredRunner.decide

    def watched(runner, bar, *others):
        made.append(pd.Timestamp(runner.dates[bar]))
        return decide(runner, bar, *others)

    monkeypatch.setattr(StoredRunner, "decide", watched)
    return made


@pytest.mark.parametrize("is_rule", [True, False], ids=["rule", "nominal"])
@pytest.mark.parametrize(("counting", "is_plain"), COUNTERS.values(), ids=COUNTERS)
def test_a_users_memory(tmp_path, decisions, is_rule, counting, is_plain):
    (tmp_path / "own.py").write_text(CODE.format(counting=counting))
    file, table = tmp_path / "own.toml", simulated(WINDOW + 7)
    own = 'class = "own.py:Rule"' if is_rule else '[nominal]\nclass = "own.py:Nominal"'
    file.write_text(f"window = {WINDOW}\n{own}")
    account = open_on(tmp_path, table, file)
    account.step(table.index[13])
    account.step(table.index[15])
    decisions.clear()
    account.step(table.index[17])
    assert_trades_as(account, rt.load_strategy(file).backtest(market_of(table), COSTS))
    assert min(decisions) == table.index[16 if is_plain else WINDOW]
    said = [note for note in account.status().notes if "strategy's memory" in note]
    assert len(said) == (not is_plain)


def test_the_fund_preset_never_replays_and_sees_the_daily_rows(tmp_path, decisions):
    table, strategy = simulated(140, "ABCDEFGH"), rt.load_strategy("fund")
    strategy, rules = strategy.replace(nominal=rt.Factor(daily=True)), rt.Constraints(True)
    strategy = strategy.replace(
        window="3m", rebalance="2w", reselect="1m", max_assets=4, constraints=rules
    )
    table.iloc[[79, 80, 99], 1] = np.nan  # A halt over two bars' own dates.
    account = open_on(tmp_path, table, strategy, at=69, frequency="weekly")
    for bar in (74, 89, 109, 134):
        # Each time the file is adjusted anew, as for a dividend.
        table.assign(A=table["A"] * (1 - bar / 1000)).to_csv(tmp_path / "prices.csv")
        account.step(table.index[bar], accept="missing")
    assert set(collections.Counter(decisions).values()) == {2}
    backtest = strategy.backtest(market_of(table).resample("weekly"), COSTS)
    own = account.portfolio()
    np.testing.assert_allclose(own.held_weights, backtest.held_weights[:-1], atol=1e-6)
    np.testing.assert_allclose(own.value(), backtest.value()[:-1], rtol=1e-7)
    rows = source_rows(own.market).prices
    np.testing.assert_allclose(rows, table.iloc[:135, :-1], rtol=1e-12)


def test_a_state_comes_back_equal_and_of_the_same_types():
    shared, days = [1, 2.0, True, None, "é\ud800", 10**30], pd.to_datetime(["2024-01-31"])
    arrays = [np.array([[np.nan, -np.inf, 0.1]]), np.zeros((0, 2), np.int8), np.array([True])]
    series = [pd.Series([0.1], index, name=("x", 1)) for index in (["A"], [7], days.rename("d"))]
    scalars = [np.float32(0.1), np.int64(3), float("inf"), (1, ("a",)), days[0], {"dict": 1}]
    state = {1: shared, "1": shared, (0, 1): scalars, "arrays": arrays, "series": series}
    text = states.encode(state)
    back = states.decode(json.dumps(json.loads(text, parse_constant=pytest.fail)))
    assert repr(back) == repr(state)
    assert back[1] is back["1"]
    assert [x.dtype for x in back["arrays"]] == [x.dtype for x in arrays]
    for found, expected in zip(back["series"], series, strict=True):
        pd.testing.assert_series_equal(found, expected, check_index_type=True, check_exact=True)
    others = [collections.defaultdict(int), object(), np.array(["a"]), pd.Series([[]]), b"", 1j]
    for value in (*others, pd.Series([1], pd.date_range("2024", periods=1)), np.ma.zeros(1)):
        with pytest.raises(states.NotPlain):
            states.encode({"memory": value})


def test_what_a_class_learns_is_noticed():
    class Learner:
        seen = []  # noqa: RUF012

        def __reduce__(self):
            return str, ()

    before = states.snapshot(Learner())
    Learner().seen.append(1)
    assert None is not before != states.snapshot(Learner())


def test_status_has_the_backtests_forecast_and_warns_once_its_bound_is_passed(tmp_path):
    table, strategy = simulated(70), rt.RobustTracker(20, rebalance=3)
    table.iloc[60:, -1] *= 1.15
    account = open_on(tmp_path, table, strategy, at=20)
    assert account.status().expected_te is None
    forecast = strategy.backtest(market_of(table), COSTS).forecast
    for bar in (20, 24, 27, 41, 59):
        account.step(table.index[bar])
        status, row = account.status(), forecast.loc[: table.index[bar]].iloc[-1]
        assert (status.expected_te, status.te_bound) == pytest.approx(tuple(row[:2]), rel=1e-6)
        assert status.warnings == []
    account.step(table.index[61])
    status, active = account.status(), account.portfolio().active_returns
    assert status.realised_te == pytest.approx(np.sqrt(252 * (active**2).mean()))
    assert f"above the bound of {forecast['upper'].iloc[0]:.2%}" in status.warnings[0]
