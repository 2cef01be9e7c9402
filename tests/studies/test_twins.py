import threading

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.cells import market as cells
from tests.analysis.markets import Only
from tests.markets import random_market, untidy_market

BASE = rt.RobustTracker(30, rebalance=2, constraints=rt.Constraints(long_only=True))
GRID = {"eta": [0, 0.05, 0.3], "loss": ["quadratic", "downside"], "fees": [0, 0.002]}


@pytest.fixture
def backtests(monkeypatch):
    calls, backtest = [], cells.run
    monkeypatch.setattr(cells, "run", lambda *given: calls.append(given) or backtest(*given))
    return calls


def by_comparison(market, settings, **options):
    evidence = rt.compare(market, BASE.replace(**settings), **options).evidence()
    return evidence.beating_time.share, 1 + evidence.relative_difference


def test_each_combination_of_a_grid_meets_its_own_twin(backtests):
    market, options = untidy_market(), {"trade_from": "2016", "flows": {"2016-06-03": 5e5}}
    grid = BASE.backtest(market, **GRID, param_product=True, workers=1, **options)
    shares, ratios = grid.beating_time(), grid.loss_ratio()
    assert len(backtests) == 12  # The twins are the combinations with η = 0.
    assert shares.index.equals(grid.tracking_error().index)
    for labels in ratios.index:
        expected = by_comparison(market, dict(zip(GRID, labels, strict=True)), **options)
        assert (shares[labels], ratios[labels]) == pytest.approx(expected, rel=1e-9)
    pd.testing.assert_series_equal(grid[0.3].loss_ratio(), ratios[0.3])


def test_a_shared_twin_runs_once_and_only_when_asked_for(backtests):
    arrays = {"eta": [0.01, 0.1], "lam": [0.2, 1], "window": [20, 30]}
    grid = BASE.backtest(random_market(), **arrays, param_product=True, workers=1)
    assert len(backtests) == 8
    figure = grid.heatmap("eta", "window", "bt")
    assert len(backtests) == 8 + 2
    assert figure.data[0].text[1][0] == f"{grid.beating_time()[0.01, 0.2, 30]:.0%}"
    assert figure.data[0].texttemplate == "%{text}"


def test_a_saved_grid_keeps_its_twins(tmp_path):
    grid = BASE.backtest(random_market(), eta=[0.01, 0.1])
    grid.save(tmp_path / "grid.pickle")
    opened = rt.TrackerPortfolio.load(tmp_path / "grid.pickle")
    pd.testing.assert_series_equal(opened.loss_ratio(), grid.loss_ratio())


def test_a_strategy_that_cannot_be_pickled_costs_no_grid(tmp_path):
    class Locked(rt.EqualWeight):
        def __deepcopy__(self, _):
            return self

    strategy = Locked(30)
    strategy._lock = threading.Lock()
    strategy.backtest(random_market(), fees=[0, 0.01]).save(tmp_path / "grid.pickle")
    opened = rt.TrackerPortfolio.load(tmp_path / "grid.pickle")
    assert len(opened.total_return()) == 2
    with pytest.raises(rt.ParameterError, match="cannot be pickled"):
        opened.loss_ratio()


def test_labels_and_twins_stay_with_their_runs_after_a_ruined_combination():
    prices = random_market(assets=2).prices.copy()
    prices.iloc[80:, 0] *= 0.5
    market = rt.Market(prices, prices.mean(axis=1).rename("I"))
    with pytest.warns(rt.RuinWarning, match="weight=9"):
        grid = Only(30, 0).backtest(market, weight=[0.2, 9.0, 0.7])
    assert grid.total_return().index.tolist() == [0.2, 0.7]
    for weight in (0.2, 0.7):
        result = rt.compare(market, Only(30, 0, weight))
        assert grid.total_return()[weight] == pytest.approx(
            result.portfolios["Only"].total_return()
        )
        assert grid.loss_ratio()[weight] == pytest.approx(1 + result.evidence().relative_difference)


def test_a_sweep_with_twins_and_its_file(tmp_path, backtests):
    given, path = {"a": untidy_market(), "b": random_market()}, tmp_path / "sweep.jsonl"
    grid = GRID | {"eta": [0.05, 0.3]}
    table = rt.sweep(given, grid, BASE, twins=True, results=path, workers=1)
    assert len(backtests) == 2 * (8 + 4)
    for row in table.iloc[::3].to_dict("records"):
        expected = by_comparison(given[row["market"]], {name: row[name] for name in GRID})
        assert (row["bt"], row["loss_ratio"]) == pytest.approx(expected, rel=1e-9)
    plain = rt.sweep(given, grid, BASE)
    pd.testing.assert_frame_equal(table.drop(columns=["bt", "loss_ratio"]), plain)
    pd.testing.assert_frame_equal(rt.read_sweep(path), table)
    pd.testing.assert_frame_equal(rt.read_sweep(path).active_returns, table.active_returns)
    with pytest.raises(rt.ParameterError, match="another choice of twins"):
        rt.sweep(given, grid, BASE, results=path)
    with pytest.raises(rt.ParameterError, match="only with twins=True"):
        plain.heatmap(value="bt")


def test_a_sweeps_active_returns_follow_its_rows():
    given = {"dated": random_market(), "undated": random_market(1, freq=None)}
    table = rt.sweep(given, {"eta": [0, 0.1, -1]}, BASE)
    assert table.active_returns.count().tolist() == [129, 129, 0] * 2
    for row in (1, 3):
        expected, shown = table.portfolio(row).active_returns, table.loc[[row]].active_returns
        assert shown.index.equals(expected.index)
        assert shown[row].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-12)


def test_several_markets_and_one_setting_are_one_panel():
    given = {f"M{seed}": random_market(seed) for seed in range(5)}
    table = rt.sweep(given, {"eta": [0.01, 0.1]}, BASE, twins=True)
    heat = table.heatmap(value="loss_ratio").data[0]
    np.testing.assert_array_equal(heat.z, table["loss_ratio"].to_numpy().reshape(5, 2))
    assert (heat.zmin + heat.zmax) / 2 == pytest.approx(1)
    losses = table.heatmap().data[0]
    assert np.sort(losses.z).tolist() == [[0, 1]] * 5
    assert losses.text[0][0] == f"{table['mean_loss'][0]:.4g}"
