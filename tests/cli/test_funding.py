"""Flows, opening holdings and lots in the command `backtest`."""

import json
from pathlib import Path

import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker import metrics
from tests.cli.running import run
from tests.markets import random_market

MARKET = random_market(bars=70)
COMMAND = ["backtest", "prices.csv", "--index", "Index", "--window", "30", "--long-only"]
STRATEGY = rt.RobustTracker(30, constraints={"long_only": True})


@pytest.fixture(autouse=True)
def _beside_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MARKET.prices.join(MARKET.index).rename_axis("Date").to_csv("prices.csv")


@pytest.mark.parametrize(
    "text",
    [
        "Date,Amount\n2015-10-01,5000\n2016-01-15,-2000\n",
        "Date,Type,Amount\n2015-10-01,Deposit,5000\n2016-01-15,Withdrawal,2000\n",
        "Date,Deposit,Withdrawal\n2015-10-01,5000,\n2016-01-15,,2000\n",
    ],
)
def test_flows_and_holdings_are_those_of_the_library(capsys, text):
    Path("flows.csv").write_text(text)
    Path("held.csv").write_text("symbol,shares\nA0,100\nCash,4000\n")
    options = "--flows flows.csv --flow 2015-10-01=700 --holdings held.csv --json"
    record = json.loads(run(capsys, *COMMAND, *options.split()).out)
    flows, held = {"2015-10-01": 5_700, "2016-01-15": -2_000}, rt.Holdings({"A0": 100}, cash=4_000)
    expected = 100 * STRATEGY.backtest(MARKET, flows=flows, holdings=held).money_weighted_return()
    assert record["stats"]["robust"][metrics.MONEY_WEIGHTED_RETURN] == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The market has no cash dividends")
def test_lots_and_carried_losses_reach_the_tax(capsys):
    Path("lots.csv").write_text("symbol,date,shares,cost\nA0,2010-03-01,100,5\n")
    options = "--lots lots.csv --lot-order hifo --carried-long 9000 --trade-from 2016 --json"
    record = json.loads(run(capsys, *COMMAND, *options.split()).out)
    held, tax = rt.Holdings(lots=rt.read_lots("lots.csv")), rt.Tax(lots="hifo", carried_long=9_000)
    expected = STRATEGY.backtest(MARKET, holdings=held, tax=tax, trade_from="2016").taxes()
    assert expected.loc[2016, "long_term"] > 1_000
    assert pd.Series(record["tax"]["years"]["2016"]).to_dict() == pytest.approx(
        expected.loc[2016].to_dict()
    )


@pytest.mark.parametrize(
    ("options", "text", "words"),
    [
        ("--flow 500", "", "a date and an amount"),
        ("--flow soon=500", "", "A date of flows"),
        ("--holdings f.csv --cash 5", "", "use --flow"),
        ("--flows-column amount=Paid", "", "Give --flows too"),
        ("--flows f.csv", "Date,Paid\n2015-10-01,5\n", "--flows-column amount=Paid"),
        ("--flows f.csv", "Date,Amount\n2015-10-01,5\n2015-11-02,\n", "a date and an amount"),
        ("--flows f.csv", "Date,Type,Amount\n2015-10-01,Fee,5\n", "Deposit or Withdrawal"),
        ("--flows f.csv", "Date,Amount,Currency\n2015-10-01,5,USD\n2015-11-02,5,EUR\n", "in USD"),
        ("--flows f.csv --report f.csv", "", "one of the inputs"),
    ],
)
def test_bad_funding_is_refused(capsys, options, text, words):
    Path("f.csv").write_text(text)
    assert words in " ".join(run(capsys, *COMMAND, *options.split(), code=2).err.split())
