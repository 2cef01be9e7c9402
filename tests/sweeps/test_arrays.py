"""Backtests whose settings are arrays, and the keys that the accessor, replace and sweep share."""

import json
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import vectorbt as vbt

import robust_tracker as rt
from robust_tracker.cells import arrays, dispatch
from tests.cli.running import run
from tests.markets import fixed, hand_market, paying_market, random_market

MARKET = random_market(bars=100)
STRATEGY = rt.RobustTracker(40)
FIGURES = ["total_return", "sharpe_ratio", "max_drawdown", "final_value", "total_profit"]
FIGURES += ["tracking_error", "tracking_difference", "ete", "eei", "mean_shortfall"]
FIGURES += ["annual_turnover", "information_ratio", "beta", "total_benchmark_return"]
TABLES = ["value", "returns", "cash", "cash_flow", "asset_value", "gross_exposure", "drawdown"]
TABLES += ["benchmark_value"]


def tracked(*args, **settings):
    return MARKET.prices.vbt.tracker.backtest(MARKET.index, *args, **{"window": 40} | settings)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def assert_is_column(grid, key, own):
    for name in FIGURES + TABLES:
        same(getattr(grid, name)()[key], getattr(own, name)())
    for name in ("value", "cash", "returns", "total_profit"):
        same(getattr(grid, name)(group_by=False)[key], getattr(own, name)(group_by=False))
    same(grid.turnover[key], own.turnover)
    same(grid.active_returns[key], own.active_returns)
    assert type(grid[key]) is rt.TrackerPortfolio
    same(grid[key].held_weights, own.held_weights)
    pd.testing.assert_frame_equal(grid[key].diagnostics, own.diagnostics)


@pytest.fixture(scope="module")
def grid():
    return tracked(eta=[0, 0.05], fees=[0, 0.001], param_product=True)


def test_each_column_is_its_own_backtest(grid):
    assert isinstance(grid, vbt.Portfolio)
    table = grid.stats(agg_func=None)
    assert table.index.tolist() == [(0, 0), (0, 0.001), (0.05, 0), (0.05, 0.001)]
    assert table.index.names == grid.total_return().index.names == ["eta", "fees"]
    for eta, fees in table.index:
        own = rt.RobustTracker(40, eta=eta).backtest(MARKET, rt.Execution(fees=fees))
        assert_is_column(grid, (eta, fees), own)
        row = table.loc[(eta, fees)]
        assert row.index.equals(own.stats().index)
        same(*([getattr(x, "value", x) for x in stats] for stats in (row, own.stats())))
    assert grid.stats(column=(eta, fees)).equals(row)
    active = own.returns()[1:] - MARKET.index.pct_change()[41:]
    same(grid.tracking_error()[eta, fees], active.std() * 52**0.5)


def test_dividends_flows_delistings_and_holdings_stay_in_their_columns():
    market, strategy = paying_market(), rt.RobustTracker(40, rebalance=4)
    funding = {"flows": {"2016-06-01": 3000, "2017-01-01": -2000}}
    funding["holdings"] = rt.Holdings({"A5": 100}, cash=50_000)
    grid = strategy.backtest(market, haircut=[0, 0.5], borrow_fee=[0, 0.02], **funding)
    for haircut, fee in [(0, 0), (0.5, 0.02)]:
        own = rt.RobustTracker(40, rebalance=4, universe=rt.Universe(haircut=haircut))
        own = own.backtest(market, rt.Execution(borrow_fee=fee), **funding)
        assert_is_column(grid, (haircut, fee), own)


def test_windows_and_delays_share_the_first_fill():
    grid = tracked(window=[30, 50], delay=[0, 2], rebalance=4, param_product=True)
    dates = MARKET.prices.index
    assert grid.wrapper.index.equals(dates[52:])
    table = rt.sweep(MARKET, {"window": [30, 50], "delay": [0, 2], "rebalance": [4]})
    for row, (window, delay) in enumerate(grid.wrapper.get_columns()):
        later = MARKET.select(start=dates[52 - delay - window])
        own = rt.RobustTracker(window, rebalance=4).backtest(later, rt.Execution(delay=delay))
        same(grid.value()[window, delay], own.value())
        same(table.portfolio(row).value(), own.value())
        same(table["tracking_error"][row], own.tracking_error())


def test_processes_give_the_same_grid(grid, monkeypatch):
    monkeypatch.setattr(
        dispatch.Dispatcher,
        "run_here",
        lambda self, _: self.run_on(dispatch.executors.processes(self.markets, 1)),
    )
    monkeypatch.setattr(arrays._KeptRuns, "backtest", None)  # Only the other process can run one.
    sent = tracked(eta=[0, 0.05], fees=[0, 0.001], param_product=True)
    same(sent.value(), grid.value())
    pd.testing.assert_frame_equal(sent.iloc[3].attribution(), grid.iloc[3].attribution())


def test_a_grid_is_indexed_drawn_and_saved_as_in_vectorbt(grid, tmp_path):
    errors = grid.tracking_error()
    same(errors.vbt.heatmap().data[0].z, errors.unstack().T)
    same(grid[errors.idxmax()].tracking_error(), errors.max())
    pd.testing.assert_series_equal(grid[0.05].tracking_error(), errors[0.05])
    same(grid.xs(0.001, level="fees").tracking_error(), errors[:, 0.001])
    pd.testing.assert_series_equal(grid.iloc[[3, 0]].tracking_error(), errors.iloc[[3, 0]])
    assert len(grid[errors == errors.max()].stats(agg_func=None)) == 1
    assert grid.orders.count().tolist() == [len(grid.iloc[x].orders) for x in range(4)]
    assert len(grid.plot(column=(0, 0.001)).data) == len(grid.iloc[1].plot().data)
    grid.save(tmp_path / "grid.pickle")
    for kind in (vbt.Portfolio, rt.TrackerPortfolio, type(grid)):
        assert kind.load(tmp_path / "grid.pickle").tracking_error().equals(errors)
    assert grid.copy().tracking_error().equals(errors)
    with pytest.raises(AttributeError, match="Select it first"):
        grid.held_weights  # noqa: B018
    with pytest.raises(rt.ParameterError, match="column="):
        grid.plot()


def test_arrays_go_in_step_and_a_single_value_is_repeated():
    seen = []
    grid = tracked(
        eta=np.array([0, 0, 0.1]), init_cash=[1, 2, 1], lam=[1], progress=lambda *x: seen.append(x)
    )
    assert grid.init_cash.to_dict() == {(0, 1, 1): 1, (0, 2, 1): 2, (0.1, 1, 1): 1}
    assert seen[-1] == (3, 3)
    assert tracked(eta=iter([0.1])).total_return().index.tolist() == [0.1]


def test_cells_that_are_one_problem_run_once():
    seen = []
    grid = tracked(eta=[0, 0.1], lam=[0, 1], param_product=True, progress=lambda *x: seen.append(x))
    assert seen[-1] == (3, 3)
    assert grid.total_return().nunique() == 3


def test_a_level_of_mixed_values_is_text_and_is_found_by_value():
    grid = tracked(max_weight=[0.2, None], rebalance=[4, "quarterly"], param_product=True)
    assert grid.ete().index[-1] == ("None", "quarterly")
    assert np.shape(grid.ete().vbt.heatmap().data[0].z) == (2, 2)
    same(grid[0.2, 4].value(), tracked(max_weight=0.2, rebalance=4).value())
    assert grid[0.2, 4].held_weights.iloc[0].max() == pytest.approx(0.2)
    same(grid[None].ete(), grid.ete()["None"])


@pytest.mark.parametrize(
    ("name", "one", "other"),
    [
        ("rebalance", ["yearly", "2016-03-04"], "monthly"),
        ("rebalance", pd.to_datetime(["2016-03-04", "2016-06-03"]), 4),
        ("exclude", ["A0", "A1"], None),
        ("fees", {"A0": 0.01, "*": 0.0}, {"A1": 0.01, "*": 0.0}),
        ("fees", pd.Series({"A0": 0.01, "*": 0.0}), 0.001),
        ("max_weight", pd.Series(0.2, MARKET.prices.columns), None),
        ("constraints", {"max_weight": 0.2}, rt.Constraints(long_only=True)),
    ],
)
def test_a_setting_that_is_a_list_or_a_mapping_is_one_value(name, one, other):
    singles = [tracked(**{name: value}) for value in (one, other)]
    assert all(type(each) is rt.TrackerPortfolio for each in singles)
    assert singles[0].total_return() != singles[1].total_return()
    same(tracked(**{name: [one, other]}).total_return(), [x.total_return() for x in singles])


def test_a_single_setting_reaches_every_object_of_an_array():
    rules = [rt.Constraints(), rt.Constraints(long_only=True)]
    grid = tracked(constraints=rules, max_weight=0.18, rebalance=100)
    same([grid.iloc[x].held_weights.iloc[0].max() for x in (0, 1)], 0.18)


def test_an_array_reaches_an_object_that_the_same_call_brings():
    rules = {"long_only": True, "rebalance": 13}
    with pytest.warns(rt.DataWarning, match="no cash dividends"):
        grid, own = (
            tracked(**rules, tax=rt.Tax(), **{"tax.lots": ["least-tax", "fifo"]}),
            tracked(**rules, tax=rt.Tax(lots="fifo")),
        )
    assert grid["fifo"].realised.equals(own.realised)
    assert not grid["least-tax"].realised.equals(own.realised)


@dataclass
class Own(rt.Tracker):
    names: list[str] | None = None
    band: float = 0.5
    workers: int = 1

    def choose_weights(self, window):
        return dict(zip(self.names, [self.band, 1 - self.band], strict=True))


def test_a_rule_s_own_settings_keep_their_meaning():
    one = tracked(Own(), names=["A0", "A1"], band=0.25, workers=0)
    same(one.held_weights["A0"].iloc[:-1], 0.25)
    grid = tracked(Own(), names=["A0", "A1"], band=[0.25, 0.75], **{"execution.band": 0.9})
    assert grid[0.75].held_weights["A0"].iloc[0] == pytest.approx(0.75)
    assert grid.annual_turnover().tolist() == [0, 0]


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"eta": [0, 1], "fees": [0, 0.1, 0.2]}, rt.ParameterError, "param_product=True"),
        ({"eta": [0, -1]}, rt.ParameterError, "With eta=-1: eta"),
        ({"eta": [0.1, 0.1]}, rt.ParameterError, "eta=0.1 twice"),
        ({"eta": []}, rt.ParameterError, "one or more values"),
        ({"fee": [0]}, rt.ParameterError, "Did you mean 'fees'"),
        ({"cash": 1, "init_cash": 1}, rt.ParameterError, "named twice"),
        ({"periods_per_year": [50, 52]}, rt.ParameterError, "rt.sweep"),
        ({"window": [40, 500]}, rt.DataError, "With window=500"),
        ({"max_weight": [0.5, 0.01]}, rt.InfeasibleError, "With max_weight=0.01"),
    ],
)
def test_bad_arrays_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        tracked(**settings)


def test_a_grid_too_large_for_memory_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(arrays, "_free_memory", lambda: 500_000)
    tracked(eta=[0, 0.1])
    monkeypatch.setattr(arrays._KeptRuns, "backtest", None)
    with pytest.raises(rt.ParameterError, match=r"100 combinations.*rt\.sweep"):
        tracked(eta=np.linspace(0, 1, 100))


def test_a_ruined_combination_is_left_out_with_a_warning():
    market = hand_market(A=[10, 10, 10, 10], B=[10, 13, 40, 40])
    with pytest.warns(rt.RuinWarning, match="1 of 2 combinations.*band=-0.75"):
        grid = Own(1, names=["B", "A"]).backtest(market, band=[0.5, -0.75], workers=1)
    assert grid.total_return().index.tolist() == [0.5]
    assert type(fixed(A=1).backtest(market, weights=(("B", 1),))) is rt.TrackerPortfolio


def test_the_accessor_replace_and_sweep_take_the_same_keys():
    own = {"max_weight": 0.3, "haircut": 0.1, "nominal": "student-t", "dof": 7, "rebalance": 26}
    run = {"fees": 0.001, "init_cash": 5000, "periods_per_year": 50, "band": 0.01}
    spelled_out = rt.RobustTracker(
        40,
        rebalance=26,
        nominal=rt.StudentT(dof=7),
        constraints=rt.Constraints(max_weight=0.3),
        universe=rt.Universe(haircut=0.1),
        eta=0,
    )
    base = STRATEGY.non_robust()
    assert base.replace(**own) == spelled_out
    market = rt.Market(MARKET.prices, MARKET.index, periods_per_year=50)
    expected = spelled_out.backtest(market, rt.Execution(fees=0.001, cash=5000, band=0.01))
    table = rt.sweep(MARKET, {name: [value] for name, value in (own | run).items()}, base)
    accessor = MARKET.prices.vbt.tracker
    for found in (
        tracked(base, **own, **run),
        base.backtest(MARKET, **own, **run),
        table.portfolio(0),
        accessor.compare(MARKET.index, base, **own, **run).portfolios["robust"],
    ):
        same(found.value(), expected.value())
        same(found.tracking_error(), expected.tracking_error())
    same(table["tracking_error"], expected.tracking_error())
    with pytest.raises(rt.ParameterError, match="Only backtest takes arrays"):
        accessor.compare(MARKET.index, eta=[0, 1])
    with pytest.raises(rt.ParameterError, match="one Tracker"):
        accessor.compare(MARKET.index, {"a": base, "b": STRATEGY}, eta=0.005)
    named = accessor.compare(MARKET.index, {"a": base, "b": STRATEGY}, fees=0.001)
    assert named.execution == rt.Execution(fees=0.001)


def test_a_sweep_over_the_execution_resumes_and_gives_its_portfolios(tmp_path):
    path, grid = tmp_path / "cells.jsonl", {"fees": [0, 0.002, -1], "band": [0, 0.02]}
    first = rt.sweep(MARKET, grid, STRATEGY, results=path)
    written = path.read_bytes()
    table = rt.sweep(MARKET, grid, STRATEGY, results=path)
    assert table.equals(first)
    assert path.read_bytes() == written
    ranked = table.sort_values("tracking_difference").reset_index(drop=True)
    for row in range(4):
        execution = rt.Execution(fees=ranked["fees"][row], band=ranked["band"][row])
        own = STRATEGY.backtest(MARKET, execution)
        same(ranked["tracking_difference"][row], own.tracking_difference())
        same(ranked.portfolio(row).value(), own.value())
    same(table.portfolio(ranked.iloc[3]).value(), own.value())
    for source, row, message in [
        (table, 5, "cell failed.*fees"),
        (table, 99, "one row"),
        (rt.read_sweep(path), 0, "no market"),
        (pickle.loads(pickle.dumps(table)), 0, "no market"),
    ]:
        with pytest.raises(rt.ParameterError, match=message):
            source.portfolio(row)
    with pytest.raises(rt.ParameterError, match="other execution"):
        rt.sweep(MARKET, grid, STRATEGY, rt.Execution(slippage=0.001), results=path)


def test_the_command_sweeps_the_execution(capsys):
    options = ["--sample", "simulated", "--end", "2017", "--grid", "fees=0,0.002", "--json"]
    cells = json.loads(run(capsys, "sweep", *options, "--grid", "init-cash=5000").out)["cells"]
    own = rt.RobustTracker().backtest(rt.load_sample("simulated").select(end="2017"), fees=0.002)
    same(cells[1]["tracking_difference"], own.tracking_difference())


def test_replace_takes_the_keys_of_a_run(tmp_path):
    market, keys = random_market(bars=60), {"fees": 0.01, "init_cash": 5e4, "periods_per_year": 50}
    plain = rt.RobustTracker(30)
    carrying = plain.replace(**keys).replace(eta=0.02)
    expected = plain.backtest(market, eta=0.02, **keys)
    portfolios = [
        carrying.backtest(market),
        carrying.backtest(market, lam=[0.2, 0.5])[0.2],
        market.prices.vbt.tracker.backtest(market.index, carrying),
        rt.compare(market, carrying).portfolios["robust"],
        rt.sweep(market, {"lam": [0.2]}, strategy=carrying, workers=1).portfolio(0),
        carrying.replace(fees=0.1, cash=7).backtest(market, **keys),
    ]
    for portfolio in portfolios:
        assert portfolio.final_value() == pytest.approx(expected.final_value(), rel=1e-12)
        assert portfolio.tracking_error() == pytest.approx(expected.tracking_error(), rel=1e-12)
    assert carrying.plan(market, as_of=market.prices.index[-1]).value == 5e4
    assert plain.backtest(market).init_cash == 1e6
    for lose_them in (
        lambda: carrying.save(tmp_path / "strategy.toml"),
        lambda: rt.compare(market, {"a": carrying, "b": plain}),
    ):
        with pytest.raises(rt.ParameterError, match="carries fees, cash, periods_per_year"):
            lose_them()
    with pytest.raises(rt.ParameterError, match="fees"):
        plain.replace(fees=-1)
