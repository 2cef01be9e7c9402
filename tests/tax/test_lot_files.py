"""Files of lots, in a plain layout and in those of brokers. The figures are made up."""

# ruff: noqa: E501

import json

import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.tax.accounts import account, taxable_market

LAYOUTS = {
    "plain": "symbol,date,shares,cost\nAAA,2022-03-04,10,13\nAAA,2023-07-09,20,16\n",
    "totals": """Ticker;Date Acquired;Quantity;Cost Basis
AAA;04.03.2022;10;130,00
AAA;09.07.2023;20;320,00
Total;;30;450,00
""",
    "Schwab": """"AAA Lot Details for ...123 as of 04:10 PM ET, 01/05/2024"

"Open Date","Quantity","Price","Cost/Share","Market Value","Cost Basis","Gain/Loss $","Holding Period"
"03/04/2022","10","$20.00","$13.00","$200.00","$130.00","$70.00","Long Term"
"07/09/2023","20","$20.00","$16.00","$400.00","$320.00","$80.00","Short Term"
"Total","30","--","--","$600.00","$450.00","$150.00","--"
""",
    "statement": """Statement,Header,Field Name,Field Value
Statement,Data,Period,"January 5, 2024"
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Open,Quantity,Mult,Cost Price,Cost Basis,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,AAA,-,30,1,15,450,20,600
Open Positions,Data,Lot,Stocks,USD,AAA,"2022-03-04, 10:15:00",10,,13,130,20,200
Open Positions,Data,Lot,Stocks,USD,AAA,"2023-07-09, 15:59:01",20,,16,320,20,400
Open Positions,Total,,Stocks,USD,,,,,,450,,600
Open Positions,Data,Summary,Equity and Index Options,USD,AAA 15MAR24 25 C,-,-2,100,1,-200,0.5,-100
Open Positions,Data,Lot,Equity and Index Options,USD,AAA 15MAR24 25 C,"2023-12-01, 10:00:00",-2,,1,-200,0.5,-100
Trades,Header,DataDiscriminator,Asset Category,Currency,Symbol,Date/Time,Quantity,T. Price,Basis
Trades,Data,Order,Stocks,USD,BBB,"2024-01-03, 10:00:00",-5,50,-200
""",
    "Flex": """symbol,position,costBasisPrice,costBasisMoney,openDateTime,holdingPeriodDateTime,levelOfDetail
AAA,30,15,450,,,SUMMARY
AAA,10,13,130,20220304;101500,20220304;101500,LOT
AAA,20,16,320,20230709;155901,20230709;155901,LOT
""",
    "E*Trade": """Symbol,Last Price $,Change $,Quantity,Price Paid $,Value $
AAA,20.00,0.10,30.0000,15.00,600.00
     03/04/2022,20.00,0.10,10.0000,13.00,200.00
     07/09/2023,20.00,0.10,20.0000,16.00,400.00
CASH,,,,,250.00,
TOTAL,,,,450.00,850.00,
""",
}


@pytest.fixture
def write(tmp_path):
    def written(text, name="lots.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_lots(write, layout):
    lots = rt.read_lots(write(LAYOUTS[layout]))
    assert lots.astype({"date": str}).to_numpy().tolist() == [
        ["AAA", "2022-03-04", 10, 13],
        ["AAA", "2023-07-09", 20, 16],
    ]
    assert dict(rt.Holdings(lots=lots).shares) == {"AAA": 30}


def test_a_folder_of_schwabs_files_and_a_wash_sale_in_a_flex_query(write, tmp_path):
    write(LAYOUTS["Schwab"].replace("AAA", "BRK/B"), "a.csv")
    write(LAYOUTS["Flex"].replace("155901,20230709", "155901,20230101"), "b.csv")
    lots = rt.Holdings(lots=rt.read_lots(tmp_path)).lots
    assert lots["symbol"].tolist() == ["BRK/B", "BRK/B", "AAA", "AAA"]
    assert (lots["date"] - lots["held_since"]).dt.days.tolist() == [0, 0, 0, 189]


def test_columns_and_an_account_can_be_named(write):
    file = write("Account,Code,When,Qty,Paid\nX1,A,2024-01-08,2,5\nIRA,A,2024-01-09,3,6\n")
    columns = {"date": "When", "cost": "Paid"}
    assert rt.read_lots(file, columns=columns, account="IRA")["cost"].tolist() == [6]
    with pytest.raises(rt.DataError, match="several accounts"):
        rt.read_lots(file, columns=columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAYOUTS["E*Trade"].replace("07/09/2023", "--"), "no date of purchase"),
        (LAYOUTS["Flex"].replace("AAA,30", "AAA,31"), "no date of purchase"),
        (LAYOUTS["plain"] + "AAA,,30,9\n", "no date of purchase"),
        (LAYOUTS["plain"] + ",2023-08-01,30,9\n", "has no symbol"),
        (LAYOUTS["plain"].replace(",16", ","), "needs a cost"),
        (LAYOUTS["plain"].replace(",16", ",inf"), "needs a cost"),
        (LAYOUTS["plain"].replace(",20,", ",inf,"), "needs a number of shares"),
        (LAYOUTS["plain"].replace(",20,", ",-20,"), "long positions only"),
        (LAYOUTS["plain"].replace("2022-03-04", "Various"), "not a date"),
        ("symbol,date,shares,cost\nAAA,03/04/2022,10,13\n", "dayfirst"),
        ("symbol,date,shares,cost,price\nAAA,2022-03-04,100,1300,20\n", "each lot's total"),
        ("symbol,date,shares,cost,currency\nAAA,2022-03-04,100,13,EUR\n", "US dollars"),
        ("symbol,shares\nAAA,10\n", "no table"),
        ("Symbol,Quantity,Date Sold,Proceeds,Cost Basis\nAAA,4,03/14/2024,88,80\n", "were sold"),
        (LAYOUTS["Schwab"].partition("\n\n")[2], "names no symbol"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(write, text, message):
    with pytest.raises(rt.DataError, match=message):
        rt.read_lots(write(text))


@pytest.mark.slow
def test_the_command_reads_lots_sales_and_other_purchases(write, capsys):
    market = taxable_market(5, 41, 8)
    day = market.prices.index[-1].date()
    lots = [("A0", 100, 25_000, 1.4), ("A1", 100, 25_000, 1.4), ("A2", 500, 50_000, 0.9)]
    rt.HarvestTracker(40, max_assets=4).save(strategy := write("", "harvest.toml"))
    done = run(
        capsys,
        *("trades", write(market.prices.assign(Index=market.index).to_csv(), "prices.csv")),
        *("--index", "Index", "--strategy", strategy, "--as-of", day, "--json"),
        *("--lots", write(account(market, *lots).lots.to_csv(index=False))),
        *("--realised", write(f"symbol,date,shares,gain\nA7,{day},5,-10\n", "sold.csv")),
        *("--other-purchases", write(f"symbol,date,shares\nA1,{day},5\n", "ira.csv")),
        *("--risk-aversion", 2, "--short-term", 0.3, "--max-gains", 0),
    )
    plan = json.loads(done.out)
    losses = pd.DataFrame(plan["realised"]).query("gain < 0")
    assert (losses["symbol"].item(), losses["tax"].item()) == ("A0", pytest.approx(-3_000))
    assert sorted(plan["no_buy_until"]) == ["A0", "A7"]


def test_the_command_names_the_columns_of_lots_and_what_it_leaves_out(write, capsys):
    file = write("symbol,date,shares,Paid\nSIM01,2024-03-04,10,900\nCASH,,5,\n")
    command = "trades", "--sample", "simulated", "--lots", file, "--long-only", "--json"
    assert "--lots-column cost=Paid" in " ".join(run(capsys, *command, code=2).err.split())
    done = run(capsys, *command, "--lots-column", "cost=Paid")
    assert json.loads(done.out)["realised"][0]["cost"] == 900
    assert "no lots of stocks: 'CASH'" in done.err


def test_the_command_asks_how_to_read_an_ambiguous_date(write, capsys):
    file = write("symbol,date,shares,cost\nSIM01,03/04/2024,10,900\n")
    command = "trades", "--sample", "simulated", "--lots", file, "--long-only", "--json"
    assert "dayfirst" in run(capsys, *command, code=2).err
    for flag, day in (("--dayfirst", "2024-04-03"), ("--no-dayfirst", "2024-03-04")):
        (sale,) = json.loads(run(capsys, *command, flag).out)["realised"]
        assert sale["acquired"].startswith(day)
