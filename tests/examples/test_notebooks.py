"""Run each notebook, then check in its namespace what its prose says."""

import re

import nbformat
import pytest
from nbclient.exceptions import CellExecutionError

from examples.render import FIGURE, NOTEBOOKS, execute, fresh_kernel, outputs_of

CLAIMS = {
    "1_the_papers_example": """
assert (weights["robust"] - weights["robust, paper"]).abs().max() < 5e-5
assert (weights["robust"] - weights["non-robust"]).abs().max() < 0.01
assert (ete["computed"] / ete["paper"] - 1).abs().max() < 0.003
assert (result.active_returns.sum() > 0).all() and len(result.te) == 52
assert (tested.wins + tested.ties).tolist() == [28, 42] and tested.ties["downside"] == 29
assert (tested.p > 0.3).all() and 0.05 < later.p["downside"] < 0.06
assert (later.wins + later.ties + later.losses == len(all_weeks) - len(market)).all()
assert len(all_weeks) - len(market) == 134
change = "change in loss [%]"
assert round(tested[change]["quadratic"], 1) == -0.8 and round(tested[change]["downside"]) == -4
assert later[change].round().tolist() == [2, -17]
te = rt.compare(all_weeks, robust).te
running = (te["robust"] - te["non-robust"]).cumsum()
assert running.iloc[8] <= running.iloc[51] < 0 < running.iloc[-1]
""",
    "2_when_the_ball_helps": """
both = quadratic.evidence(), downside.evidence()
assert [round(100 * test.relative_difference) for test in both] == [1, -6]
assert all(test.significant for test in both) and round(len(quadratic.te) / 52) == 31
gap = quadratic.te["robust"] - quadratic.te["non-robust"]
assert gap["1999":"2002"].sum() + gap["2008":"2012"].sum() > 0.5 * gap.sum()
assert [label[:4] for label in crises.index] == ["2000", "2007", "2020", "othe"]
assert crises.index[2] == "2020-02-14 to 2020-03-20" and (crises.iloc[:, 0] > 0).all()
assert (crises.iloc[:, 1] < 0).tolist() == [False, True, True, True]
assert (heaviest["index return"] > 0).sum() == 1
assert ratios["quadratic"].min() > 1 > ratios["downside"].max()
assert (ratios["quadratic"].unstack().diff(axis=1).iloc[:, 1:] > 0).all(axis=None)
assert (lam, eta) == (1, 0.5) and held_out.active_returns.index[0].year == 2008
twin, plain = (held_out.evidence(against=name) for name in rivals)
assert twin.significant and twin.difference < 0 < plain.difference
errors = libraries.stats().loc["Annual Tracking Error [%]"]
assert errors.idxmin() == "skfolio" and errors.max() < 1.03 * errors.min()
behind = [libraries.evidence(name, "skfolio") for name in ("robust", "its twin")]
assert all(test.significant for test in behind)
assert behind[0].difference > behind[1].difference > behind[0].difference / 2 > 0
""",
    "3_how_many_stocks": """
error = frontier["realised"]
assert market.prices.shape == (291, 98) and error[10] > 0.03 > error[20]
assert error[5] - error[10] > error[20] - error[50] > 0
assert frontier["turnover"].idxmax() == 5
assert (frontier["expected"] / error - 1).abs().max() < 0.2
assert 10 < held.mean() < 20
misses = (markets["error [%]"] - 3).abs()
assert misses.drop("dax").max() < 0.5 and misses["dax"] > 1.5
assert markets["held on average"]["nikkei"] > 2 * markets["held on average"]["hang-seng"]
assert 0.84 < markets["bound held"].sum() / markets["forecasts"].sum() < 0.96
dax = rt.load_sample("dax")
jump, average = dax.index.pct_change(), dax.prices.pct_change().mean(axis=1)
assert jump[234] > 0.06 > -0.06 > jump[235] and average.loc[234:235].abs().max() < 0.01
assert markets.index[markets["out of reach"]].tolist() == ["dax"]
with warnings.catch_warnings(action="ignore"):
    squares = targeted.backtest(dax, execution).active_returns ** 2
assert squares.loc[234:235].sum() > squares.sum() / 2
""",
    "4_from_holdings_to_trades": """
assert len(members) == 20 and abs(members["weight"].sum() - 1) < 1e-9
assert (members["date"] == today).all() and market.prices.index[-1] == pd.Timestamp(today)
assert len(holdings.shares) == 6 and holdings.cash == 4250
assert sum(plan.after.shares.get(asset, 0) > 0 for asset in members["asset"]) == 10
assert set(plan.orders["side"]) == {"buy", "sell"} and set(no_sales.orders["side"]) == {"buy"}
assert all(each.after.shares["MADEUP"] == 50 for each in plans.values())
assert plan.risk_after.expected < plan.risk_before.expected / 3
assert no_sales.risk_after.expected > 2 * plan.risk_after.expected
assert table["costs"]["purchases only"] < table["costs"]["all orders"] / 2
assert parts["before"]["Technology"] > plan.risk_before.expected / 2
assert not fund.plan(market, plan.after, execution, as_of=today).worthwhile
assert pd.read_csv("made_up_orders.csv")["symbol"].tolist() == plan.orders["symbol"].tolist()
""",
    "5_is_harvesting_worth_it": """
losses = results["net_losses"].xs("strategy", level=1)
assert losses["falling"] > losses["usual"] > losses["booming"] > 0
kept, sold = saved["other gains, kept"], saved["other gains, sold"]
assert round(kept["usual"]) == 2 and 0.4 < sold["usual"] / kept["usual"] < 0.6
assert (kept > sold).all() and (sold > 0).all()
assert saved.filter(like="no other").max(axis=None) < 0.6
paid = price["fees, % of the deposit a year"]
assert paid.max() < 0.15 and (kept / paid).min() > 3
assert -lead["usual"] > kept["usual"] / 2
assert abs(by_size[2_000_000] / 100 * 2_000_000 - 1_224) < 0.01
assert by_size[25_000] > 2 > paid["usual"] > by_size[2_000_000] > paid["usual"] / 2
""",
    "6_a_low_carbon_index": """
dropped, halved = costs.loc["no energy or utilities"], costs.loc["half the carbon"]
assert dropped["error"] > 2 * halved["error"] and dropped["carbon gap"] < halved["carbon gap"] < 0
assert abs(run.tracking_error() / 0.04 - 1) < 0.1
assert (stress.diff().iloc[1:] > 0).all(axis=None)
assert lead[lead < 0].index.tolist() == ["no energy or utilities"] and lead["plain"] > 1
assert set(hurt["sector"]) == {"Energy"}
energy = weights.loc[:, sectors == "Energy"].sum(axis=1)
assert energy.iloc[-1] > 1.2 * energy[:"2021-02-26"].iloc[-1]
""",
    "7_did_robustness_help": """
change = (100 * (pooled["loss_ratio"] - 1)).round().tolist()
assert change == [2, 1, -11, -29] and pooled["runs_won"].iloc[0] == 4 and len(study.runs) == 192
assert (pooled["p_value"] > 0.05).all()
assert (pooled["typical_p_value"] < 0.05).tolist() == [0, 0, 1, 1]
for name in ("fixed downside", "walk-forward downside"):
    ratios = study.summary(name)["loss_ratio"]
    assert ratios.index[ratios > 1].tolist() == ["dax"]
assert (against_plain["loss_ratio"].drop("all") > 1).sum() == 5
assert (against_plain["p_value"] > 0.05).all()
""",
}
OFFLINE = {"4_from_holdings_to_trades", "5_is_harvesting_worth_it", "6_a_low_carbon_index"}

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def kernel():
    with fresh_kernel() as manager:
        yield manager


def count(notebook, kind):
    return sum(kind in output.get("data", {}) for output in outputs_of(notebook))


def test_every_notebook_has_its_claims():
    assert [path.stem for path in NOTEBOOKS] == list(CLAIMS)


@each_notebook
def test_notebook_is_stored_as_rendered(path):
    """`make notebooks` stores them so."""
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert path.stat().st_size < 200_000
    for output in outputs_of(notebook):
        data = output.get("data") or {"text/plain": output.text}
        assert set(data) <= {"text/plain", "text/html", "image/png"}
        assert output.get("name") != "stderr"
        text = data.get("text/plain", "") + data.get("text/html", "")
        assert not re.search(r"<script|(?<![\w<])/\w+/|[A-Z]:\\", text)


@each_notebook
def test_links_lead_to_files(path):
    prose = " ".join(cell.source for cell in nbformat.read(path, 4).cells)
    links = re.findall(r"\]\(([^)#]+)", prose)
    assert links
    assert [link for link in links if not (path.parent / link).is_file()] == []


@each_notebook
def test_notebook_runs_and_its_prose_is_true(path, kernel, request):
    if path.stem not in OFFLINE:
        request.getfixturevalue("data_dir")
    fresh = execute(path, kernel, then=CLAIMS[path.stem])
    assert count(fresh, FIGURE) == count(nbformat.read(path, 4), "image/png") > 0


@pytest.mark.parametrize(
    ("code", "error"),
    [("answer = 41", CellExecutionError), ("answer = 42; warnings.warn('stale')", RuntimeError)],
)
def test_a_false_claim_or_a_warning_fails(code, error, kernel, tmp_path):
    cell = nbformat.v4.new_code_cell(f"import warnings; {code}")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), path := tmp_path / "study.ipynb")
    with pytest.raises(error, match=r"AssertionError|stale"):
        execute(path, kernel, then="assert answer == 42")
