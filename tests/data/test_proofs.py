"""A reader checks its reading against the file, or says that it could not."""

# ruff: noqa: E501

import json

import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.holdings import under_symbols
from tests.cli.running import run

# Each holds 40 AAA at 12.50, and 100 in cash. Beside the text stands what is left alone.
ACCOUNTS = {
    "pence in the header": ("Cash balance,100\n\nCode,Units held,Price (p)\nAAA,40,1250", []),
    "pence in the cell": ("Symbol,Qty,Price\nAAA,40,1250p\nCash,100,", []),
    "pence as a currency": ("Symbol,Qty,Price,Currency\nAAA,40,1250,GBX\nCash,100,,GBP", []),
    "pence by arithmetic, and a gilt": ("Symbol,Name,Qty,Price,Value\nAAA,A,40,1250,500\nT30,Treasury 4% 2030,1000,98,980\nCash,,,,100", ["T30"]),
    "a contract by arithmetic": ("Symbol,Qty,Price,Value\nAAA,40,12.5,500\nAAA_X2611,3,0.8,240\nCash,,,100", ["AAA_X2611"]),
    "cash with its label in another column": ("Account,Symbol,Qty,Price,Value\n7,AAA,40,12.5,500\n7,Cash,,,160\nPending Activity,,,,-60\nTotal,,,,600", []),
    "lots without a symbol": ("Symbol,Qty,Price\nAAA,40,12.5\n,15,12.5\n,25,12.5\nCash,100,", []),
    "a name below its symbol, and a summary": ("Instrument,Qty,Mark\nAAA,+40,12.5\nALPHA HOLDINGS INC,+40,12.5\n\nCash,100\nOVERALL P/L YTD,5", []),
    "lots that the total confirms": ("Symbol,Qty,Price,Value\nAAA,10,12.5,125\nAAA,30,12.5,375\nCash,,,100\nTotal,,,600", []),
    "lots with a plain date": ("Date,Symbol,Qty,Cost,Price\n2021-03-15,AAA,10,9,12.5\n2022-03-15,AAA,30,8,12.5\n,Cash,100,,", []),
    "report dates out of order": ("Report Date,Symbol,Qty,Price\n2024-02-29,AAA,40,12.5\n2024-02-29,Cash,100,\n2024-01-31,OLD,7,3", []),
    "advice is no trade": ("Symbol,Qty,Price,Analyst rating\nAAA,40,12.5,Sell\nCash,100,,", []),
    "a fund in the class of cash": ("Class,Asset Class,Ticker,Qty,Price\n1,Fixed Income & Cash,AAA,40,12.5\n2,Cash,QACDS,100,1", []),
    "an amount that the value confirms": ("Product,Symbol/ISIN,Amount,Closing,Value in EUR\nCASH FUND (EUR),,,,100\nAlpha,AAA,40,12.5,500", []),
    "lots with a trade date": ("Symbol,Current Price,Trade Date,Purchase Price,Quantity,Transaction Type\nAAA,12.5,20240105,9,10,\nAAA,12.5,20240605,8,30,\nCash,,,,100,", []),
    "a total with a name": ("Slice,Name,Price,Value,Owned quantity\nAAA,Alpha,12.5,500,40\nCash,,,100,\nTotal,My pie,,600,-", []),
    "pence beside a local value": ("Product,ISIN,Amount,Closing,Local value,Value in EUR\nCASH FUND (EUR),,,,EUR 100,100\nAlpha,AAA,40,1250,GBX 50000,590", []),
    "words for a value": ("Symbol,Qty,Price,Value\nAAA,40,12.5,unavailable\nCash,,,100\nSubtotal of Stocks and Cash Funds,,,600", []),
}  # fmt: skip


@pytest.mark.parametrize("layout", ACCOUNTS)
def test_the_files_own_figures_settle_a_reading(write, layout):
    text, others = ACCOUNTS[layout]
    holdings = rt.read_holdings(write(text))
    assert (dict(holdings.shares), holdings.cash) == ({"AAA": 40}, 100)
    assert (dict(holdings.prices), list(holdings.others)) == ({"AAA": 12.5}, others)


REFUSED = [
    ("does not show why", "Symbol,Shares\nAAA,1\nAAA,2"),
    ("does not show why", "Symbol,Type,Shares\nAAA,OSTO,5\nAAA,MYYNTI,2"),
    ("does not show why", "Symbol,Shares,Cost\nAAA,5,50\nAAA,-2,20"),
    ("does not show why", "Symbol,Shares,Cost\nAAA,5,50\nBBB,1,9\nAAA,5,50\nBBB,1,9"),
    ("on several dates", "Date,Symbol,Shares,Cost\n2024-01-15,AAA,5,9\n2024-02-15,BBB,1,9\n2024-03-15,AAA,2,8"),
    ("is a list of trades", "Symbol,Trade Date,Price,Cost,Quantity\nAAA,20240105,9,90,10"),
    ("'ten' is not a number", "Symbol,Qty\nAAA,5\n\nBBB,ten"),
    ("is a list of trades", "Vorgang,Symbol,Stück\nVerkauf,AAA,5"),
    ("lots that were sold", "Symbol,Quantity,Date Acquired,Date Sold\nAAA,5,2020-01-15,2024-01-15"),
    ("has a date for its symbol", "Symbol,Qty\nAAA,30\n2021-03-15,10"),
    ("not worth the 12,000.00", "Symbol,Qty,Price,Value\nAAA,1.2,10,12000"),
    ("not worth the -50.00", "Symbol,Qty,Price,Value\nAAA,5,10,-50"),
    ("line 3, which may be the cause", "Symbol,Qty,Value\nAAA,5,50\n,,70\nTotal,,120"),
    ("line 2, which may be the cause", "Symbol,Qty,Cost,Value\nAAA,5,1,50\nAAA,2,1,20\nAAA,3,1,30\nBBB,1,1,7\nTotal,,,57"),
    ("Symbol and Shares", "Symbol,Amount\nAAA,5000"),
]  # fmt: skip


@pytest.mark.parametrize(("cause", "text"), REFUSED)
def test_what_is_not_understood_is_refused_and_points_to_the_columns(write, cause, text):
    with pytest.raises(rt.DataError, match=rf"{cause}.*--holdings-column"):
        rt.read_holdings(write(text))


DOUBTS = {
    "positions add up to 50.00": "Symbol,Qty,Value\nAAA,5,50\nTotal,,80",
    "not worth the 41.00": "Symbol,Qty,Price,Value\nAAA,5,10,41",
    "not worth the 21.00": "Symbol,Currency,Qty,Price,Value,Cost\nAAA,USD,2,10,20,1\nAAA,USD,3,10,21,1",
    "line 4 and the lines below it": "Stück,WKN,Wert\n5,AAA,50\n\nDepotwert,50,",
    "on 2 dates": "Date,Symbol,Qty\n2024-01-15,AAA,9\n2024-01-15,Cash,1\n2024-02-15,AAA,5\n2024-02-15,CASH,0",
    "'Quantity Pledged' were not added": "Symbol,Quantity Available,Quantity Pledged\nAAA,5,3",
}


def test_a_cryptocurrency_is_no_cash(write):
    holdings = rt.read_holdings(write("Symbol,Type,Qty,Value\nBTC,CRYPTOCURRENCY,0.01,900"))
    assert (dict(holdings.shares), holdings.cash) == ({"BTC": 0.01}, 0)


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_is_a_warning(write, doubt):
    with pytest.warns(rt.DataWarning, match=doubt):
        assert rt.read_holdings(write(DOUBTS[doubt])).shares == {"AAA": 5}


def test_account_numbers_between_the_lines_need_a_choice(write):
    path = write("Symbol,Name,Qty,Price\n\nZ1234567\nStocks\nAAA,A,1,5\n\n76543210\nBBB,B,2,5")
    with pytest.raises(rt.DataError, match="several accounts"):
        rt.read_holdings(path)
    assert rt.read_holdings(path, account="76543210").shares == {"BBB": 2}


def test_columns_can_be_named(write):
    path = write("Papier,Code,Nominal (alt),Nominal (neu),Anteil\nAAA,x,1,4,30\nBBB,y,2,6,10")
    holdings = rt.read_holdings(path, columns={"symbol": "papier", "shares": "Nominal (neu)"})
    assert holdings.shares == {"AAA": 4, "BBB": 6}
    members = rt.read_constituents(path, columns={"symbol": "Papier", "value": "Anteil"})
    assert members.set_index("asset")["weight"].to_dict() == {"AAA": 0.75, "BBB": 0.25}
    with pytest.raises(rt.DataError, match=r"no column 'stk'.*'Papier', 'Code'"):
        rt.read_holdings(path, columns={"shares": "Stk"})
    with pytest.raises(rt.ParameterError, match="Did you mean 'shares'"):
        rt.read_holdings(path, columns={"share": "Anteil"})


def test_isins_match_prices_and_positions_to_the_constituents(write):
    members = write("Ticker,ISIN,Weight\nAAA,XX0000000011,60\nBBB,XX0000000029,40", "index.csv")
    prices = write("Date,index,AAA,XX0000000029\n2024-01-15,1,2,3\n2024-01-16,2,3,5")
    market = rt.read_market(prices, constituents=members)
    assert market.index_weights.iloc[-1].tolist() == pytest.approx([0.6, 0.4])
    held = rt.Holdings({"XX0000000011": 3, "AAA": 1, "ZZZ": 2}, prices={"XX0000000011": 3})
    assert under_symbols(held, market) == rt.Holdings({"AAA": 4, "ZZZ": 2}, prices={"AAA": 3})


def test_the_command_line_names_columns_and_matches_isins(capsys, write):
    market = rt.load_sample("simulated")
    prices = write(market.prices.assign(index=market.index).to_csv())
    members = write("Mnemo,Isin\nSIM01,XX0000000011\nSIM02,XX0000000029", "index.csv")
    held = write("ISIN;Nominal\nXX0000000011;1.200\nCash;50", "held.csv")
    options = ["--constituents", members, "--constituents-column", "symbol=Mnemo", "--decimal", "."]
    options += ["--holdings", held, "--holdings-column", "shares=Nominal", "--end", "2024-12-20"]
    printed = run(capsys, "trades", prices, *options, "--json").out
    assert {order["symbol"] for order in json.loads(printed)["orders"]} == {"SIM01", "SIM02"}
    assert "XX00" not in printed


# In each, the members are AAA and BBB.
MEMBERS = {
    "a footer of a list": "Symbol,Name,Sector\nAAA,A,Oil\nBBB,B,Oil\n\nSource,A page\nDisclaimer",
    "a divisor": "Ticker,Shares,Weight\nAAA,5,60\nBBB,5,40\nTotal,10,100\nDivisor,3,",
    "the index by name": "Symbol,Last\nBROAD 500,900\nAAA,5\nBBB,7",
    "the index by its weight": "Symbol,Weight\nIDX,100\nAAA,60\nBBB,40",
    "a bill among stocks": "Ticker,Name,Weight\nAAA,A,59\nBBB,B,39\n912797AA1,Treasury Bill 07/14/2026,2",
    "names under Stock": "Stock,Cusip\nAlpha Mining,AAA\nBravo Foods,BBB",
}


@pytest.mark.parametrize("layout", MEMBERS)
def test_only_members_are_members(write, layout):
    assert rt.read_constituents(write(MEMBERS[layout]))["asset"].tolist() == ["AAA", "BBB"]


def test_a_column_that_adds_up_to_the_whole_is_the_weight_and_a_days_turnover_is_not(write):
    text = "Symbol,Volume,Value,Osuus\nAAA,60,90,70.5\nBBB,40,300,29.5"
    with pytest.warns(rt.DataWarning, match="'Osuus' .* adds up to 100"):
        assert rt.read_constituents(write(text))["weight"].tolist() == pytest.approx([0.705, 0.295])
    assert pd.isna(rt.read_constituents(write(text.replace("70.5", "7")))["weight"]).all()
