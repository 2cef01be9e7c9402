"""The command `trades`."""

import json

import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.data.fake_yahoo import serving
from tests.markets import random_market

MARKET = random_market(bars=50)
FILE = ["trades", "prices.csv", "--index", "Index", "--window", "30", "--long-only"]
THEN = [*FILE, "--as-of", "2015-12-11"]


@pytest.fixture(autouse=True)
def _beside_prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MARKET.prices.join(MARKET.index).rename_axis("Date").to_csv("prices.csv")
    (tmp_path / "held.csv").write_text("symbol,shares\nA0,300\nXOM,40\nAAPL,25\ncash,90000\n")


@pytest.mark.filterwarnings("default::robust_tracker.TrackerWarning")
def test_from_a_funds_holdings_file_to_orders(capsys, data_dir, tmp_path, monkeypatch):
    options = "--index OEF --strategy fund --holdings held.csv --deposit 10000 --exclude XOM"
    options += " --whole-shares --output orders.csv"
    with serving(monkeypatch, tmp_path, any_ticker=True):
        members = data_dir / "constituents" / "OEF_holdings.csv"
        printed = run(capsys, "trades", "--constituents", members, *options.split()).out
    orders = pd.read_csv("orders.csv", index_col="symbol")
    assert orders.loc["XOM", ["side", "shares", "weight_after"]].tolist() == ["sell", 40, 0]
    assert (orders["shares"] % 1 == 0).all()
    assert 0.99 < orders["weight_after"].sum() <= 1
    assert "closes of 2025-06-02" in printed
    assert "left alone and not counted in the value: A0" in printed


def test_the_table_the_json_and_the_files_agree(capsys, tmp_path):
    options = [*THEN, "--holdings", "held.csv", "--max-weight", "0.2", "--fees", "0.001"]
    record = json.loads(run(capsys, *options, "--json").out)
    printed = run(capsys, *options, "--output", "o.json", "--output", "o.html").out
    assert json.loads((tmp_path / "o.json").read_text()) == record
    assert record["binding"][0].startswith("max_weight: ")
    for text in (printed, (tmp_path / "o.html").read_text()):
        assert record["binding"][0] in text
        assert f"{record['risk_after']['upper']:.2%}" in text
        assert all(f"{order['amount']:,.2f}" in text for order in record["orders"])
    written = {file.name for file in tmp_path.iterdir()}
    assert written == {"prices.csv", "held.csv", "o.json", "o.html"}


def test_a_basket_and_the_positions_after_it(capsys, tmp_path):
    options = [*THEN, "--whole-shares", "--json", "--holdings"]
    files = ["--basket", "basket.csv", "--positions-after", "after.csv"]
    record = json.loads(run(capsys, *options, "held.csv", *files).out)
    orders = [[x["side"].upper(), x["shares"], x["symbol"]] for x in record["orders"]]
    assert pd.read_csv("basket.csv").iloc[:, :3].to_numpy().tolist() == orders != []
    after = rt.read_holdings("after.csv")
    assert after.shares == record["after"]["shares"]
    assert after.cash == pytest.approx(record["after"]["cash"], abs=1e-8)
    assert json.loads(run(capsys, *options, "after.csv").out)["orders"] == []


@pytest.mark.parametrize("command", [THEN, ["risk", *FILE[1:]]], ids=lambda words: words[0])
def test_a_paper_account_serves_as_holdings(capsys, tmp_path, command):
    (tmp_path / "same.csv").write_text("symbol,shares\nA0,300\nA1,40\ncash,9000\n")
    options = {"index": "Index", "holdings": "same.csv", "as_of": "2015-12-11"}
    rt.PaperAccount.init("a.db", rt.EqualWeight(30), "prices.csv", **options)
    found, expected = (
        run(capsys, *command, "--json", "--holdings", x) for x in ("a.db", "same.csv")
    )
    assert json.loads(found.out) == json.loads(expected.out)


def test_cash_opens_a_portfolio(capsys):
    record = json.loads(run(capsys, *THEN, "--cash", "50000", "--json").out)
    assert sum(order["amount"] for order in record["orders"]) == pytest.approx(50_000)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*FILE, "--cash", "1000"], "latest prices are of 2015-12-11"),
        (THEN, "Give --holdings"),
        ([*THEN, "--holdings", "held.csv", "--cash", "5"], "use --deposit"),
        ([*THEN, "--holdings", "held.csv", "--output", "held.csv"], "one of the inputs"),
        ([*THEN, "--holdings", "held.csv", "--positions-after", "held.csv"], "one of the inputs"),
        ([*THEN, "--cash", "5", "--basket", "o.csv", "--output", "o.csv"], "its own file"),
        ([*THEN, "--cash", "5", "--output", "o.txt"], "must end in"),
        ([*THEN, "--cash", "5", "--delay", "1"], "--delay does not apply"),
        ([*THEN, "--cash", "5", "--price", "12"], "must name the asset"),
    ],
)
def test_a_mistake_is_named(capsys, words, message):
    assert message in run(capsys, *words, code=2).err
