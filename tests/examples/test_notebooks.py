"""Run each notebook, then check in its namespace what its prose says."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[2] / "examples").glob("*.ipynb"))

CLAIMS = {
    "1_first_backtest": """
assert round(portfolio.stats("tracking_error").item()) == 6
twin = result.evidence()
assert twin.significant and round(100 * twin.relative_difference) == 1
for baseline in ("equal weight", "buy and hold"):
    assert result.evidence(against=baseline).relative_difference < -0.2
assert twin.verdict in open("report.html", encoding="utf-8").read()
""",
    "2_three_crises": """
gap = quadratic.te["robust"] - quadratic.te["non-robust"]
assert gap["1999":"2002"].sum() + gap["2008":"2012"].sum() > 0.5 * gap.sum() > 0
falls = quadratic.breakdown("drawdown", depth=0.3).drop("other periods", level=0)
own, twin = (falls.xs(name, level=1) for name in quadratic.portfolios)
assert [label[:4] for label in own.index] == ["2000", "2007", "2020"]
assert (own.filter(like="ETE") > twin.filter(like="ETE")).all(axis=None)
assert (own["BT Wins"] < own["BT Losses"]).all() and own["Periods"].iloc[2] == 5
assert (heaviest["index return"] < 0).sum() == 4
found, bt = downside.evidence(), downside.beating_time()
assert found.significant and round(100 * found.relative_difference) == -6
assert round(100 * bt.share) == 82 and bt.ties > bt.periods / 2
behind = downside.breakdown("drawdown", depth=0.3)["Mean Shortfall [%]"].unstack().sort_index()
ratios = behind["robust"] / behind["non-robust"]
assert abs(ratios.iloc[0] - 1) < 0.01 and (ratios.iloc[1:] < 1).all()
assert against_plain.evidence().difference > 0
""",
    "3_choosing_eta_and_lambda": """
rises = quadratic.unstack().diff(axis=1).iloc[:, 1:]
assert quadratic.min() > 1 > downside.max() and (rises > 0).all(axis=None)
assert (rises.diff().iloc[1:] < 0).all(axis=None)
assert (lam, eta) == (1, 0.5) and held_out.active_returns.index[0].year == 2008
assert held_out.evidence().significant and held_out.evidence().difference < 0
assert round(100 * rules.evidence("eta=95%").relative_difference) == 3
assert abs(rules.evidence("eta=auto").relative_difference) < 0.01
assert (rules.portfolios["eta=auto"].diagnostics["eta"] == 0).mean() > 0.5
""",
    "4_long_only_fund": """
assert -0.6 < result.evidence().relative_difference < -0.4
turnover = result.stats().loc["Annual Turnover [%]"]
assert turnover["fund"] < turnover["look-back"] / 2
assert not result.evidence(against="non-robust").significant
error, difference, _ = table["with costs"] - table["without costs"]
assert abs(error) < 0.05 and round(difference, 1) == -0.2
assert (latest > 0).sum() <= 25 and latest.between(0, 0.1 + 1e-9).all()
assert rt.load_strategy("my_fund.toml") == fund
""",
}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all, because importing vectorbt takes longer than a notebook runs."""
    manager = AsyncKernelManager()
    run_sync(manager.start_kernel)(cwd=str(tmp_path_factory.mktemp("notebooks")))
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


def test_every_notebook_is_checked_and_saved_without_outputs():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)
    for path in NOTEBOOKS:
        assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells), path.name


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_its_prose_is_true(path, kernel, request):
    if "fund" in path.stem:
        request.getfixturevalue("data_dir")
    notebook, code = nbformat.read(path, 4), nbformat.v4.new_code_cell
    notebook.cells = [code("%reset -f"), *notebook.cells, code(CLAIMS[path.stem])]
    client = NotebookClient(notebook, kernel, timeout=None)
    try:
        client.execute()
    finally:
        if client.kc is not None:
            client.kc.stop_channels()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("application/vnd.plotly.v1+json" in output.get("data", {}) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
