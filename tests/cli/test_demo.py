"""The command `demo`."""

import json
import re
import sys

import pytest

import robust_tracker as rt
from tests.cli.running import run


@pytest.fixture
def simulated(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfolio", None)
    return rt.load_sample("simulated")


def test_it_fits_one_screen_and_admits_that_robust_is_worse(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    printed = run(capsys, "demo", "--report", tmp_path / "demo.html")
    lines, text = printed.out.splitlines(), " ".join(printed.out.split())
    assert len(lines) <= 30
    assert max(map(len, lines)) <= 100
    assert lines[2].split() == ["robust", "non-robust", "fund"]
    assert re.fullmatch(r"Tracking error, a year +1.86% +1.86% +\S+", lines[3])
    assert [line[:8].strip() for line in lines[4:6]] == ["TE, mean", "BT"]
    assert re.search(r"Return against the index.* \* .*\n\* .*dividends", printed.out)
    verdict = "robust had a 0.8% higher mean squared active return than non-robust"
    page = (tmp_path / "demo.html").read_text(encoding="utf-8")
    assert verdict in text
    assert page.index(verdict) < page.index("Forecast RMS error")
    assert "<h1>S&amp;P 500: robust</h1>" in page
    assert "demo.html" in printed.err


def test_it_says_when_its_market_is_simulated(capsys, simulated):
    printed = run(capsys, "demo")
    assert "uses a simulated market" in printed.err
    assert "simulated" in printed.out.splitlines()[0]
    assert "flatters" not in printed.out


def test_the_fund_is_only_added_to_the_json(capsys, simulated):
    record = json.loads(run(capsys, "demo", "--json", "--baselines").out)
    without = json.loads(rt.compare(simulated, baselines=True).to_json())
    assert record["evidence"][:-1] == without["evidence"]
    assert {name: record["stats"][name] for name in without["stats"]} == without["stats"]
    for key in ("verdict", "beating_time", "out_of_sample"):
        assert record[key] == without[key]
    fund = record["tracking"]["fund"]
    error = record["stats"]["fund"]["Annual Tracking Error [%]"]
    assert 100 * fund["tracking_error"] == pytest.approx(error)
    assert " ".join(fund) == (
        "tracking_error realised_rms turnover costs difference forecast_rms bound_held"
    )


def test_a_users_own_fund_file_is_not_the_preset(capsys, simulated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fund.toml").write_text("[project]\nname = 'no strategy'\n")
    assert "fund" in json.loads(run(capsys, "demo", "--json").out)["stats"]
