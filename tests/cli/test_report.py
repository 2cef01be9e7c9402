import json

import pytest

from tests.analysis.markets import HOSTILE, named_market
from tests.cli.running import run

PAPER = ["--sample", "hang-seng", "--end", "156"]
PAPER += ["--assets", "S4,S11,S12,S13,S15,S18,S21,S22,S23,S25,S26,S27"]


@pytest.fixture
def prices(tmp_path):
    """A file in which one asset's prices end early."""
    market = named_market(HOSTILE, 90)
    table = market.prices.assign(IDX=market.index).rename_axis("Date")
    table.iloc[60:, 1] = None
    table.to_csv(tmp_path / "prices.csv")
    return [tmp_path / "prices.csv", "--index", "IDX", "--window", "20"]


def test_hang_seng_in_the_terminal(capsys, data_dir):
    text = run(capsys, "backtest", *PAPER).out
    answer, _ = text.split("\nAbout the data\n")
    assert "there is no significant difference" in answer.splitlines()[-1]
    for words in ("Difference, 95% interval", "BT, 95% interval", "28, 0, 24", "all are survivors"):
        assert words in text


def test_notes_and_events_are_shown(capsys, prices):
    text = run(capsys, "backtest", *prices).out
    assert "- Prices end before the index's do: =1+1 on" in text
    assert "- robust: a holding was closed as delisted. This happened at 1994-" in text


def test_json_keys_are_permanent(capsys, prices):
    record = json.loads(run(capsys, "backtest", *prices, "--baselines", "--json").out)
    assert " ".join(record) == (
        "market loss out_of_sample verdict beating_time evidence stats breakdowns data_quality "
        "events data strategies execution versions"
    )
    assert " ".join(record["evidence"][0]) == (
        "name against loss confidence difference relative_difference interval p_value significant "
        "beating_time bt_interval bt_interval_without_ties verdict typical_ratio "
        "typical_p_value"
    )
    rivals = [each["against"] for each in record["evidence"]]
    assert rivals == ["non-robust", "equal weight", "buy and hold"]
    assert record["out_of_sample"] == {"first": "1993-05-28", "last": "1994-09-16", "periods": 69}
    assert " ".join(record["breakdowns"]) == "direction drawdown year"
    assert " ".join(record["data"]) == "first last bars periods_per_year assets fingerprint"
    assert record["data"]["assets"] == HOSTILE
    assert " ".join(record["events"][0]) == "strategy event count first assets"
    assert "held" not in [each["event"] for each in record["events"]]


def test_the_report_never_replaces_an_input(capsys, prices, tmp_path):
    strategy = tmp_path / "strategy.toml"
    strategy.write_text("format = 1")
    for file in (prices[0], strategy):
        before = file.read_bytes()
        printed = run(capsys, "backtest", *prices, "--strategy", strategy, "--report", file, code=2)
        assert "is one of the inputs" in printed.err
        assert file.read_bytes() == before
