"""The command `sweep`."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.cli import main

SAMPLE = ["--sample", "simulated", "--end", "2017"]


@pytest.fixture
def sweep(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["sweep", *arguments])
        return ended.value.code, *capsys.readouterr()

    return run


def test_json_holds_the_table_of_the_library(sweep):
    grid = ["--grid", "eta=0,95%", "--grid", "max-assets=none,5", "--grid", "long_only=true"]
    code, out, _ = sweep(
        *SAMPLE, *grid, "--window=52", "--fees=0.001", "--score=downside", "--json"
    )
    expected = rt.sweep(
        rt.load_sample("simulated").select(end="2017"),
        {"eta": [0, "95%"], "max_assets": [None, 5], "long_only": [True]},
        rt.RobustTracker(52),
        rt.Execution(fees=0.001),
        loss="downside",
    )
    answer = json.loads(out)
    assert code == 0
    assert (answer["loss"], answer["settings"]) == ("downside", ["eta", "max_assets", "long_only"])
    assert list(answer["cells"][0]) == list(expected)
    for column in ("eta", "max_assets", "mean_loss", "in_mcs", "error"):
        assert [cell[column] for cell in answer["cells"]] == list(expected[column])


def test_the_table_names_the_best_cell_its_rivals_and_the_failures(sweep):
    code, out, err = sweep(*SAMPLE, "--grid", "eta=0,0.001", "--grid", "window=52,999")
    table = rt.sweep(
        rt.load_sample("simulated").select(end="2017"), {"eta": [0, 0.001], "window": [52]}
    )
    assert code == 0
    assert all(f"{loss:.4e}" in out for loss in table["mean_loss"])
    assert f"is at eta={table['eta'][table['mean_loss'].idxmin()]:g}, window=52." in out
    assert ("holds 2 of 2 cells" if table["in_mcs"].all() else "alone") in out
    assert "Failed at eta=0, window=999 and 1 more" in out
    assert "2 of 4 cells failed" in err


def test_each_file_is_a_market_and_the_outputs_are_written(sweep, tmp_path):
    market = rt.load_sample("simulated")
    prices = market.prices.iloc[:, :5].assign(IDX=market.index)
    prices[:150].to_csv("=a.csv")
    prices[150:320].to_csv("b.csv")
    arguments = [
        "=a.csv",
        "b.csv",
        "--each",
        "--index=IDX",
        "--grid=eta=0,0.1",
        "--results=r.jsonl",
    ]
    code, out, _ = sweep(*arguments, "--output=table.csv", "--heatmap=map.html")
    table = pd.read_csv("table.csv")
    assert code == 0
    assert list(table["market"]) == ["'=a.csv"] * 2 + ["b.csv"] * 2
    assert list(table["periods"]) == [45, 45, 65, 65]
    assert '"type":"heatmap"' in (tmp_path / "map.html").read_text("utf-8")
    assert sweep(*arguments)[:2] == (0, out)
    code, _, err = sweep(*arguments, "--fees=0.001")
    assert code == 2
    assert "other execution settings" in err


def test_several_samples(sweep, data_dir):
    _, out, _ = sweep("--sample=hang-seng,dax", "--assets=S1,S2,S3", "--grid=eta=0.005", "--json")
    cells = json.loads(out)["cells"]
    assert [cell["market"] for cell in cells] == ["hang-seng", "dax"]
    active = (
        rt.RobustTracker().backtest(rt.load_sample("dax").select(["S1", "S2", "S3"])).active_returns
    )
    assert cells[1]["ete"] == pytest.approx(np.mean(active**2))


def test_a_sweep_without_any_result_is_an_error(sweep):
    code, _, err = sweep(*SAMPLE, "--grid", "window=998,999")
    assert code == 2
    assert "Every cell failed" in err


BAD = {
    "": "Say what to vary",
    "--grid eta": "must look like",
    "--grid eta=0,,1": "must look like",
    "--grid etta=0": "Did you mean 'eta'",
    "--grid eta=0 --grid eta=1": "List its values in one",
    "--grid eta=0 --eta 1": "both an option",
    "--grid eta=0 --each": "applies to files",
    "--grid eta=0 --score best": "--score must be",
    "--grid eta=0 --workers 2 --cluster x": "remove either",
    "--grid eta=0 --results x --output x": "a file of their own",
    "--grid eta=0 --results missing/x": "Cannot write",
}


@pytest.mark.parametrize(("arguments", "message"), BAD.items())
def test_bad_arguments_give_one_message(sweep, arguments, message):
    code, out, err = sweep(*SAMPLE, *arguments.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_help_and_bad_arguments_load_no_heavy_library(tmp_path):
    script = (
        "import contextlib, sys\n"
        "from robust_tracker.cli import main\n"
        f"for arguments in {['--help', *BAD]!r}:\n"
        "    with contextlib.suppress(SystemExit):\n"
        "        main(['sweep', '--sample', 'simulated', *arguments.split()])\n"
        "print({'numba', 'vectorbt'} & set(sys.modules))"
    )
    ended = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert b"--grid" in ended.stdout
    assert ended.stdout.splitlines()[-1] == b"set()"
