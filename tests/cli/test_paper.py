"""The `paper` commands."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.paper_trading.helpers import assert_trades_as, market_of, simulated

INIT = "init a.db prices.csv --index IDX --strategy s.toml --fees 0.001 --as-of 2024-01-17"
TABLE = simulated(assets=["=A1", "B", "C"])


@pytest.fixture
def paper(tmp_path, monkeypatch, capsys):
    """Run a command beside prices and a strategy file. Return its output, or its errors."""
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("prices.csv")
    (tmp_path / "s.toml").write_text("window = 12\nrebalance = 2\n")

    def run_paper(command, code=0):
        printed = run(capsys, "paper", *command.split(), code=code)
        return printed.err if code else printed.out

    return run_paper


def test_from_init_to_report(paper, tmp_path):
    assert "Next rebalance: 2024-01-17" in paper(INIT)
    assert paper("orders a.db") == "No orders yet.\n"
    planned = json.loads(paper("step a.db --as-of 2024-02-22 --dry-run --json"))
    assert json.loads(paper("status a.db --json"))["date"] is None
    assert paper("step a.db --as-of 2024-02-22").startswith("27 new bars, to 2024-02-22.")
    assert paper("step a.db --as-of 2024-02-22").startswith("No new bar.")
    backtest = rt.load_strategy("s.toml").backtest(market_of(TABLE), rt.Execution(fees=0.001))
    assert_trades_as(rt.PaperAccount("a.db"), backtest)
    assert json.loads(paper("orders a.db --json")) == planned["orders"]

    status = json.loads(paper("status a.db --json"))
    assert status["value"] == planned["value"] == pytest.approx(backtest.value().iloc[-2])
    assert status["positions"]["B"]["weight"] == pytest.approx(backtest.held_weights["B"].iloc[-2])
    assert sum(status["beating_time"].values()) == status["stats"]["robust"]["Periods"] == 26
    shown = paper("report a.db --output out.html")
    assert all(word in shown for word in ("drift", "ETE", "wins", "Next rebalance: 2024-02-26"))
    assert "non-robust" in (tmp_path / "out.html").read_text(encoding="utf-8")


def test_a_year_in_the_life_of_an_account(paper, tmp_path):
    (tmp_path / "h.csv").write_text("Symbol,Shares\nB,100\n")
    (tmp_path / "m.csv").write_text("Ticker\nB\nC\n")
    TABLE.assign(B=TABLE["B"] / np.where(np.arange(40) < 15, 1, 1.25)).to_csv("prices.csv")
    opened = json.loads(
        paper(f"{INIT} --holdings h.csv --constituents m.csv --exchange xlon --json")
    )
    assert opened["paid_in"] == pytest.approx(100 * TABLE["B"].iloc[12])
    assert json.loads(paper("deposit a.db 700 --json"))["cash"] == 700
    assert paper("deposit a.db -200 --note rent").startswith("Withdrawal of 200.00")
    assert "paper split" in paper("step a.db --as-of 2024-01-23", 5)
    assert "(1.25 for 1)" in paper("split a.db B 5-for-4 2024-01-22")
    assert "(0.5 a share)" in paper("dividend a.db C 0.5 --date 2024-01-23")
    paper("step a.db --as-of 2024-01-23")
    said = paper("change a.db --rebalance 3 --slippage 0.01 --exclude B --rename C=Z --add =A1")
    assert "(slippage from 0.0 to 0.01); a new strategy (rebalance from 2 to 3)" in said
    paper("step a.db --as-of 2024-01-24")
    assert set(json.loads(paper("status a.db --json"))["positions"]) == {"=A1", "Z"}
    assert paper("undo a.db").startswith("Undid the step that traded 2024-01-24, with its 3 orders")
    assert "C is now Z" in json.loads(paper("undo a.db --json"))["note"]
    shown = paper("status a.db")
    assert f"Paid in {opened['paid_in'] + 500:,.2f}, gain" in shown
    assert "Annual tracking error: expected" in shown


def test_tickets_as_csv_and_json(paper, tmp_path):
    paper(f"{INIT} --whole-shares --cash 50000")
    paper("step a.db --as-of 2024-01-17")
    text = paper("orders a.db --csv --output tickets.csv")
    assert (tmp_path / "tickets.csv").read_text() == text
    tickets = pd.read_csv(io.StringIO(text))
    assert list(tickets["symbol"]) == ["'=A1", "B", "C"]
    assert list(tickets["reference_price"]) == list(TABLE.loc["2024-01-17"][:3])
    assert set(tickets["side"]) == {"buy"}
    assert 49_500 < tickets["shares"] @ tickets["reference_price"] < 50_000
    paper("step a.db --as-of 2024-01-19")
    paper("orders a.db --all --output tickets.json")
    assert json.loads((tmp_path / "tickets.json").read_text())[0]["symbol"] == "=A1"


@pytest.mark.parametrize(
    ("reason", "code", "factor", "as_of"),
    [
        ("stale", 3, 1, "2024-03-15"),
        ("missing", 4, np.nan, "2024-01-23"),
        ("jump", 5, 0.5, "2024-01-22"),
        ("turnover", 6, 1.3, "2024-01-23"),
    ],
)
def test_each_safeguard_has_its_exit_code(paper, reason, code, factor, as_of):
    table = TABLE.copy()
    table.iloc[15:, 1] *= factor
    table.to_csv("prices.csv")
    paper(INIT + " --turnover-limit 0.01" * (reason == "turnover"))
    assert f"--accept {reason}" in paper(f"step a.db --as-of {as_of}", code)
    assert f"Accepted ({reason})" in paper(f"step a.db --as-of {as_of} --accept {reason}")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (INIT, "never overwritten"),
        ("init b.db", "exactly one source"),
        ("init b.db --tickers AAA", "index's symbol"),
        ("status prices.csv", "not a paper account"),
        ("step b.db", "no account"),
        ("step a.db --accept all", "must be one of"),
        ("step a.db --as-of 17.01.2024", "must be a date"),
        ("orders a.db --output a.db", "another place"),
        ("orders a.db --csv --json", "Remove one"),
        ("report a.db", "no finished period"),
        ("init b.db prices.csv --holdings h.csv --cash 5", "Remove --cash"),
        ("deposit a.db -2e6", "Cannot withdraw"),
        ("split a.db B 5:0 2024-02-01", "ratio must be"),
        ("split a.db B 2", "Give the ex-date"),
        ("change a.db", "nothing to change"),
        ("change a.db --rename B", "FB=META"),
        ("change a.db --cash 5", "paper deposit"),
        ("undo a.db", "nothing to undo"),
    ],
)
def test_bad_input_exits_with_2(paper, command, message):
    paper(INIT)
    assert message in paper(command, 2)


def loaded_by(*commands):
    program = (
        "import contextlib, sys\nfrom robust_tracker.cli import main\n"
        "for command in sys.argv[1:]:\n"
        "    with contextlib.suppress(SystemExit): main(['paper', *command.split()])\n"
        "print(*sorted({'numba', 'vectorbt'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, *commands], capture_output=True, text=True, check=True
    )
    return done.stdout.splitlines()[-1].split()


def test_heavy_libraries_load_only_when_needed(paper):
    paper(INIT)
    assert loaded_by("--help", "init --help", "init b.db", "step a.db --accept all", "step") == []
    assert loaded_by("step a.db --as-of 2024-01-19", "status a.db", "orders a.db") == ["numba"]
    assert rt.PaperAccount("a.db").status().date == "2024-01-19"


def test_from_open_orders_to_a_basket_to_fills(paper, tmp_path):
    TABLE.rename(columns={"=A1": "BRK-B"}).to_csv("prices.csv")
    paper(f"{INIT} --venue manual --whole-shares --cash 50000")
    assert "Open orders:" in paper("step a.db --as-of 2024-01-17")
    first, *others = json.loads(paper("orders a.db --open --json"))
    (tmp_path / "fills.csv").write_text(
        f"id,date,shares,price,fee\n{first['id']},2024-01-18,{first['shares']},"
        f"{first['reference_price'] + 0.5},0\n{others[0]['id']},2024-01-18,1,"
        f"{others[0]['reference_price']},0\n"
    )
    assert paper("fills a.db fills.csv").startswith("Recorded 2 fills.")
    assert json.loads(paper("fills a.db fills.csv --json"))["note"].startswith("Recorded 0 fills.")
    paper("orders a.db --basket basket.csv")
    assert (tmp_path / "basket.csv").read_text().splitlines() == [
        "Action,Quantity,Symbol,SecType,Exchange,Currency,TimeInForce,OrderType,OrderRef",
        f"BUY,{others[0]['shares'] - 1:.0f},BRK B,STK,SMART,USD,DAY,MKT,20240117-1",
        f"BUY,{others[1]['shares']:.0f},C,STK,SMART,USD,DAY,MKT,20240117-3",
    ]
    paper("step a.db --as-of 2024-01-18")
    shown = paper("status a.db")
    assert f"with fees: {first['shares'] / 2:,.2f}" in shown
    assert all(text in shown for text in ("Open orders: 2", "twin's fills are simulated"))
    assert "will rebalance at the next bar" in paper("rebalance a.db")
    assert "will sell everything" in paper("close a.db")


def test_filled_orders_are_not_offered_again(paper, tmp_path):
    TABLE.rename(columns={"=A1": "A"}).to_csv("prices.csv")
    paper(f"{INIT} --whole-shares")
    paper("step a.db --as-of 2024-01-18")
    assert paper("orders a.db --open") == "No open orders.\n"
    assert paper("orders a.db --since 2024-01-18") == "No orders since 2024-01-18.\n"
    for option, lines in (("", 1), ("--since 2024-01-17", 4)):
        paper(f"orders a.db --basket basket.csv {option}")
        assert len((tmp_path / "basket.csv").read_text().splitlines()) == lines


@pytest.mark.parametrize(
    ("file", "code", "reason", "words"),
    [("a.db", 3, "stale", "--accept stale"), ("b.db", 2, "error", "no account")],
)
def test_a_stopped_step_still_prints_json(paper, capsys, file, code, reason, words):
    paper(INIT)
    printed = run(capsys, "paper", "step", file, "--as-of", "2024-03-15", "--json", code=code)
    stop = json.loads(printed.out)
    assert (stop["stopped"], stop["reason"], stop["orders"]) == (True, reason, [])
    assert words in stop["message"]
    assert stop["message"] in printed.err


def test_lots_can_be_added_to_the_holdings_of_another_account(paper, tmp_path):
    (tmp_path / "held.csv").write_text("symbol,shares\nB,10\ncash,500\n")
    (tmp_path / "lots.csv").write_text("symbol,date,shares,cost\nB,2023-03-01,10,80\n")
    paper(f"{INIT} --long-only --holdings held.csv")
    paper(f"{INIT.replace('a.db', 'b.db')} --long-only --holdings a.db --lots lots.csv")
    held = rt.PaperAccount("b.db").holdings()
    assert (held.shares, held.cash, held.lots["cost"].tolist()) == ({"B": 10}, 500, [80])
