"""The notes about the data come after the answer, and only those that touch it."""

import sys

import numpy as np
import pytest

from tests.cli.running import run
from tests.markets import random_market

MARKET = random_market(bars=120)
DAYS = MARKET.prices.index.strftime("%Y-%m-%d")
FILE = ["prices.csv", "--index", "Index", "--window", "30", "--long-only", "--exclude", "A3"]


@pytest.fixture(autouse=True)
def _faulty_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = MARKET.prices.join(MARKET.index).rename_axis("Date")
    table.iloc[:10, 0] = np.nan  # long ago
    table.iloc[20, 1] = np.nan  # long ago
    table.iloc[86:92, 1] = table.iloc[86, 1]  # lasts into the window, which starts at row 89
    table.iloc[100, 2] = np.nan  # within the window
    table.iloc[105, 3] = np.nan  # within the window, in the excluded asset
    table.iloc[110:115, -1] = table.iloc[110, -1]  # in the index
    table.to_csv("prices.csv")
    (tmp_path / "held.csv").write_text("symbol,shares\nA0,30\nA1,30\nA2,30\n")


@pytest.mark.parametrize(
    "command",
    [
        ["trades", "--holdings", "held.csv", "--as-of", DAYS[-1]],
        ["risk", "--holdings", "held.csv"],
        ["weights", "--max-weight", "0.3"],
    ],
)
def test_only_what_touches_the_answer_follows_it(capsys, monkeypatch, command):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", sys.stdout)
        answer, notes = run(capsys, *command, *FILE).out.split("\nAbout the data\n")
    assert DAYS[-1] in answer
    stale, gap, rest = notes.splitlines()
    assert stale.endswith(f"5 bars or more: Index on {DAYS[110]}, A1 on {DAYS[86]}.")
    assert gap == f"- Prices are missing for one bar or more: A2 on {DAYS[100]}."
    assert rest.startswith("- Not shown: 3 findings")


def test_a_caveat_on_backtests_is_only_counted(capsys, tmp_path):
    (tmp_path / "members.csv").write_text("Ticker\nA0\nA1\nA2\nA3\nGONE\n")
    options = ["weights", *FILE, "--constituents", "members.csv"]
    today, history = run(capsys, *options).err, run(capsys, *options, "--all").err
    assert "GONE" in today
    assert "survivors" not in today
    assert "survivors" in history


def test_a_backtest_counts_the_findings_on_assets_never_held(capsys):
    answer, notes = run(capsys, "backtest", *FILE).out.split("\nAbout the data\n")
    assert "Verdict" in answer
    assert all(f"A{asset} on {DAYS[row]}" in notes for asset, row in [(0, 10), (1, 20), (2, 100)])
    assert "A3" not in notes
    assert notes.splitlines()[-1].startswith("- Not shown: 1 finding about")


def test_a_sweep_rests_on_all_the_data(capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", sys.stdout)
        printed = run(capsys, "sweep", *FILE, "--grid", "eta=0", "--workers", "1").out
    assert printed.index("out-of-sample") < printed.index(f"A0 on {DAYS[10]}")
