"""The table of a sweep, against `compare` and against arch on the losses that it gives."""

import dataclasses
import io
import sys
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from arch.bootstrap import MCS

import robust_tracker as rt
from robust_tracker import metrics
from robust_tracker.cells import market as sweep_cells
from robust_tracker.cells import progress as progress_module
from robust_tracker.sweeps.confidence import mcs_p_values


@pytest.fixture(scope="module")
def market():
    sample = rt.load_sample("simulated")
    return sample.select(sample.prices.columns[:6], end="2017")


@dataclasses.dataclass
class Tilted(rt.Tracker):
    tilt: float = 0.0
    start: int = 0
    seen: list = dataclasses.field(default_factory=list)

    def choose_weights(self, window):
        self.seen.append(window.date)
        if self.tilt == 13:
            raise ZeroDivisionError("unlucky")
        if self.tilt == 0.5:
            warnings.warn("half a tilt", rt.DataWarning, stacklevel=1)
        weights = np.full(6, 1 / 6)
        weights[:2] += np.array([1, -1]) * self.tilt / len(self.seen) ** 0.1
        return weights


def test_each_cell_equals_its_backtest_in_a_comparison(market):
    execution = rt.Execution(fees=0.001, delay=1)
    grid = {"window": [30, 60], "eta": [0, 0.05], "max_weight": [None, 0.2], "rebalance": [1, 4]}
    table = rt.sweep(market, grid, execution=execution)
    strategies = {
        str(row.Index): rt.RobustTracker(
            row.window,
            eta=row.eta,
            rebalance=row.rebalance,
            constraints=rt.Constraints(max_weight=row.max_weight),
        )
        for row in table.itertuples()
    }
    result = rt.compare(market, strategies, execution)
    stats, active = result.stats().T, result.active_returns
    assert isinstance(table, pd.DataFrame)
    assert len(table) == 16
    for column, expected in {
        "mean_loss": (active**2).mean(),
        "ete": stats[metrics.ETE],
        "eei": active.mean(),
        "tracking_error": active.std() * 52**0.5,
        "tracking_difference": stats[metrics.TRACKING_DIFFERENCE] / 100,
        "information_ratio": stats[metrics.INFORMATION_RATIO],
        "mean_shortfall": (-active).clip(lower=0).mean(),
        "turnover": stats[metrics.TURNOVER] / 100,
    }.items():
        np.testing.assert_allclose(table[column], expected.astype(float), rtol=1e-8)
    assert set(table["start"]) == {active.index[0]}
    assert set(table["end"]) == {active.index[-1]}
    assert set(table["periods"]) == {len(active)}


def test_all_cells_are_scored_and_tested_on_one_loss(market):
    losses = ["quadratic", "downside", "shortfall"]
    table = rt.sweep(market, {"loss": losses, "window": [24, 60]}, loss="shortfall")
    rivals = {f"{x}{n}": rt.RobustTracker(n, loss=x) for x in losses for n in (24, 60)}
    shortfall = (-rt.compare(market, rivals).active_returns).clip(lower=0).to_numpy()
    reference = MCS(shortfall, 0.05, method="max", seed=0)
    reference.compute()
    np.testing.assert_allclose(table["mean_loss"], shortfall.mean(axis=0))
    np.testing.assert_allclose(table["mcs_p_value"], reference.pvalues["Pvalue"].sort_index())
    assert list(table.index[table["in_mcs"]]) == reference.included
    assert 0 < len(reference.included) < 6
    assert rt.sweep(market, {"loss": ["downside"]}).attrs["loss"] == "downside"


def test_cells_that_are_one_problem_run_once_and_share_a_panel(market, monkeypatch):
    calls, run = [], sweep_cells.run

    def watched(strategy, panel, *rest):
        calls.append(panel)
        return run(strategy, panel, *rest)

    monkeypatch.setattr(sweep_cells, "run", watched)
    grid = {"eta": [0, 0.1], "lam": [0, 0.2, 0.5], "eps": [0.01, 0.02], "window": [40, 50]}
    table = rt.sweep(market, grid, workers=1)
    assert len(calls) == (1 + 3) * 2
    assert len(set(map(id, calls))) == 2
    assert table["mean_loss"].nunique() == 8
    assert (table.groupby("mean_loss")["mcs_p_value"].nunique() == 1).all()


def test_cells_that_agree_to_rounding_are_not_told_apart(market):
    table = rt.sweep(market, {"max_weight": [None, 5.0, 6.0], "max_gross": [None, 9.0]})
    assert (table["mcs_p_value"] == 1).all()
    active = np.random.default_rng(0).normal(0, 0.01, 200) * np.array([[1], [1 + 1e-12], [2]])
    assert list(mcs_p_values(active, "quadratic")) == [1, 1, 0]


def test_too_few_periods_rule_out_no_cell(market):
    table = rt.sweep(market, {"window": [len(market) - 12, len(market) - 11]})
    assert list(table["periods"]) == [10, 10]
    assert table["mcs_p_value"].isna().all()
    assert table["in_mcs"].all()


def test_a_window_that_is_too_long_shortens_nothing(market):
    windows = [40, len(market) - 5, len(market) - 1, 999, -3]
    table = rt.sweep(market, {"window": windows})
    alone = rt.sweep(market, {"window": [40]})
    pd.testing.assert_frame_equal(table[:1], alone)
    reasons = ["would fall to 4", "would fall to 0", "needs 1000 bars", "at least 1"]
    assert all(text in error for text, error in zip(reasons, table["error"][1:], strict=True))
    assert not table["in_mcs"][1:].any()
    assert table["mean_loss"][1:].isna().all()


def test_ruin_and_exceptions_fail_only_their_cells(market):
    strategy = Tilted(40)
    table = rt.sweep(market, {"tilt": [500, 13, 0.1, 0.2]}, strategy)
    assert "ruined" in table["error"][0]
    assert table["error"][1] == "ZeroDivisionError: unlucky"
    assert strategy.seen == []
    for row in (2, 3):
        active = Tilted(40, table["tilt"][row]).backtest(market).active_returns
        assert table["periods"][row] == len(active)
        assert table["ete"][row] == pytest.approx((active**2).mean())


def test_a_warning_is_given_once_and_fails_no_cell(market):
    with pytest.warns(rt.DataWarning, match="half a tilt") as heard:
        table = rt.sweep(market, {"tilt": [0.5], "start": [1, 2]}, Tilted(100))
    assert len(heard) == 1
    assert table["error"].isna().all()
    assert list(table["start_setting"]) == [1, 2]


def test_each_market_has_its_own_period_and_set(market):
    plain = rt.Market(
        market.prices[:90].reset_index(drop=True), market.index[:90].reset_index(drop=True)
    )
    grid = {"window": [30, 100], "eta": [0, 0.1]}
    table = rt.sweep({"dated": market, "plain": plain}, grid)
    assert list(table["start"]) == [market.prices.index[101]] * 4 + [31] * 4
    assert list(table["error"].notna()) == [False] * 6 + [True] * 2
    alone = rt.sweep([plain], grid)
    np.testing.assert_array_equal(table["mcs_p_value"][4:], alone["mcs_p_value"])


def test_objects_and_their_fields_can_be_swept(market):
    rules = [rt.Constraints(), rt.Constraints(max_weight=0.2)]
    grid = {"nominal.half_life": [10.0], "long_only": [True], "constraints": rules}
    table = rt.sweep(market, grid | {"max_assets": [None, 5]})
    assert list(table["constraints"][::2]) == ["Constraints()", "Constraints(max_weight=0.2)"]
    assert list(table["max_assets"][:2]) == [None, 5]
    both = rt.Constraints(long_only=True, max_weight=0.2)
    strategy = rt.RobustTracker(nominal=rt.Empirical(10), constraints=both, max_assets=5)
    assert table["ete"][3] == pytest.approx((strategy.backtest(market).active_returns ** 2).mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {}}, "must map settings"),
        ({"grid": {"etta": [0]}}, "Did you mean 'eta'"),
        ({"grid": {"constraints.max_wieght": [1]}}, "Did you mean 'max_weight'"),
        ({"grid": {"eta.size": [1]}}, "cannot be set on a float"),
        ({"grid": {"loss": "downside"}}, "in a list"),
        ({"grid": {"eta": []}}, "one or more values"),
        ({"grid": {"eta": [0, 0.0]}}, "twice"),
        ({"grid": {"haircut": [0], "universe.haircut": [0]}}, "twice"),
        ({"grid": {"eta": [-1, -2]}}, "No cell"),
        ({"markets": pd.DataFrame()}, "Use Market"),
        ({"markets": []}, "got none"),
        ({"strategy": rt.RobustTracker}, "must be a Tracker"),
        ({"loss": "absolute"}, "loss must be"),
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "cluster": "somewhere"}, "remove either"),
        ({"cluster": 2}, "Dask Client"),
        ({"results": 3}, "must name a file"),
        ({"progress": "yes"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(market, arguments, message):
    with pytest.raises(rt.ParameterError, match=message):
        rt.sweep(**{"markets": market, "grid": {"eta": [0]}, **arguments})


def test_markets_need_different_names(market):
    with pytest.raises(rt.ParameterError, match="share a name"):
        rt.sweep([market, market], {"eta": [0]})


def test_progress_is_reported_and_shown(market, monkeypatch, capsys):
    seen = []
    rt.sweep(
        market, {"eta": [0, 0.1], "lam": [0, 1]}, workers=1, progress=lambda *x: seen.append(x)
    )
    assert seen == [(0, 4), (2, 4), (3, 4), (4, 4)]
    monkeypatch.setattr(progress_module, "_REDRAW", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    rt.sweep(market, {"eta": [0, 0.1]}, progress=False)
    assert capsys.readouterr().err == ""
    rt.sweep(market, {"eta": [0, 0.1]})
    assert "2 of 2 cells" in capsys.readouterr().err


def test_a_heat_map_puts_each_value_and_mark_in_its_place(market):
    grid = {"eta": [0, 0.1, -1], "window": [10, 60], "rebalance": [1, 4]}
    table = rt.sweep({"<b>A&B</b>": market}, grid)
    figure = table.heatmap("eta", "window", "ete")
    assert [note.text for note in figure.layout.annotations] == [
        f"&lt;b&gt;A&amp;B&lt;/b&gt;, rebalance={bars}" for bars in (1, 4)
    ]
    rows = table[table["rebalance"] == 4]
    expected = rows.pivot(index="window", columns="eta", values="ete")[[0, 0.1, -1]]
    heat, kept, failed = figure.data[3:]
    np.testing.assert_array_equal(heat.z, expected)
    np.testing.assert_array_equal(np.asarray(heat.z)[kept.y, kept.x], rows["ete"][rows["in_mcs"]])
    assert list(failed.x) == [2, 2]
    assert figure.layout.xaxis2.ticktext == ("0", "0.1", "-1")
    assert np.shape(rows.query("window == 60").heatmap(value="ete").data[0].z) == (1, 3)
    for bad in ({"x": "lam"}, {"x": "eta", "y": "eta"}, {"value": "error"}):
        with pytest.raises(rt.ParameterError, match="must be one of"):
            table.heatmap(**bad)
    with pytest.raises(rt.ParameterError, match="Select rows only"):
        table[["eta", "window"]].heatmap()


def test_names_stay_text_in_spreadsheets(market, tmp_path):
    table = rt.sweep({"=1+1": market}, {"max_assets": [None, 3]})
    written = pd.read_csv(io.StringIO(table.to_csv()), dtype=str)
    assert (written["market"][1], written["max_assets"][1]) == ("'=1+1", "3")
    table.to_excel(tmp_path / "table.xlsx")
    assert openpyxl.load_workbook(tmp_path / "table.xlsx").active["B2"].data_type == "s"


def test_hang_seng_does_not_single_out_a_best_eta(data_dir):
    sample = rt.load_sample("hang-seng")
    market = sample.select(sample.prices.columns[:12])
    table = rt.sweep(market, {"eta": [0.005, 0]})
    np.testing.assert_allclose(table["ete"], rt.compare(market).te.mean())
    assert table["in_mcs"].all()
