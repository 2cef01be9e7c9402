"""Each file here holds the same few made-up prices, as some site or program would save them."""

# ruff: noqa: E501

import gzip

import numpy as np
import pandas as pd
import pytest

from robust_tracker.data.files import read_prices

DATES = list(pd.to_datetime(["2024-03-28", "2024-04-02"]))
A, B = [1234.5, 1240.25], [9.5, 9.75]

# The text of a file, and the name that its one asset should get.
ONE_ASSET = {
    "yahoo": ("Date,Open,Close,Adj Close,Volume\n2024-03-28,1,2,1234.5,9\n2024-04-02,1,2,1240.25,null", "prices"),
    "history": ("Date,Open,Close,Dividends,Stock Splits\n2024-03-28 00:00:00+01:00,1,1234.5,0,0\n2024-04-02 00:00:00+02:00,1,1240.25,0,0", "prices"),
    "yfinance": ("Price,Close,High\nTicker,NA,NA\nDate,,\n2024-03-28,1234.5,2\n2024-04-02,1240.25,2", "NA"),
    "stooq": ("Data,Otwarcie,Najwyzszy,Zamkniecie\n2024-03-28,1,2,1234.5\n2024-04-02,1,2,1240.25", "prices"),
    "stooq bulk": ("<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>\nX.US,D,20240328,000000,1,1234.5\nX.US,D,20240402,000000,1,1240.25", "X.US"),
    "wsj": ("Date, Open, Close\n04/02/24, 1, 1240.25\n03/28/24, 1, 1234.5", "prices"),
    "nasdaq": ('Date,Close/Last,Volume\n04/02/2024,"$1,240.25",N/A\n03/28/2024,"$1,234.50",--', "prices"),
    "investing de": ('"Datum","Zuletzt","Eröffn.","+/- %"\n"02.04.2024","1.240,25","1,0","0,47%"\n"28.03.2024","1.234,50","1,0","-0,1%"', "prices"),
    "investing fr": ('"Date","Dernier","Ouv."," Plus Haut"\n"02/04/2024","1\u202f240,25","1,0","2"\n"28/03/2024","1\u202f234,50","1,0","2"', "prices"),
    "investing tr": ("Tarih;Şimdi;Açılış;Yüksek\n02.04.2024;1.240,25;1;2\n28.03.2024;1.234,5;1;2", "prices"),
    "investing cn": ("日期,收盘,开盘\n2024年4月2日,1240.25,1\n2024年3月28日,1234.5,1", "prices"),
    "investing footer": ('"Date","Price","Open"\n"Apr 02, 2024","1,240.25","1"\n"Mar 28, 2024","1,234.50","1"\n"",""\n"","Highest:1,240.25","Lowest:1"', "prices"),
    "fred": ("observation_date,SP500\n2024-03-28,1234.5\n2024-04-02,1240.25", "SP500"),
    "alpha vantage": ("timestamp,open,close,adjusted_close,split_coefficient\n2024-04-02,1,2,1240.25,1\n2024-03-28,1,2,1234.5,1", "prices"),
    "alpha vantage frame": ("date,1. open,4. close,5. adjusted close\n2024-03-28,1,2,1234.5\n2024-04-02,1,2,1240.25", "prices"),
    "tiingo": ("date,close,adjClose,adjOpen\n2024-03-28T00:00:00.000Z,2,1234.5,1\n2024-04-02T00:00:00.000Z,2,1240.25,1", "prices"),
    "unix": ("time,open,close\n1711632600,1,1234.5\n1712064600,1,1240.25", "prices"),
    "unknown words": ("Nap,Záró\n2024. 03. 28.,1234.5\n2024. 04. 02.,1240.25", "Záró"),
    "no header": ("2024-03-28,1234.5\n2024-04-02,1240.25", "prices"),
    "metadata": ("Symbol,XYZ\nDate:,2024-05-01\n\nDate,Open,Close\n2024-03-28,1,1234.5\n2024-04-02,1,1240.25", "XYZ"),
    "units": ("Date,Open,Close\n,USD,USD\n2024-03-28,1,1234.5\n2024-04-02,1,1240.25", "prices"),
}  # fmt: skip

TWO_ASSETS = {
    "fields first": "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2024-03-28,1234.5,9.5,1,1\n2024-04-02,1240.25,9.75,1,1",
    "tickers first": "Ticker,A,A,B,B\nPrice,Close,Adj Close,Close,Adj Close\nDate,,,,\n2024-03-28,1,1234.5,1,9.5\n2024-04-02,1,1240.25,1,9.75",
    "unlabelled levels": ",Adj Close,Adj Close,Close,Close\n,A,B,A,B\nDate,,,,\n2024-03-28,1234.5,9.5,1,1\n2024-04-02,1240.25,9.75,1,1",
    "remarks": "Price,Close,Close,Remarks\nTicker,A,B,ok\nDate,,,\n2024-03-28,1234.5,9.5,ok\n2024-04-02,1240.25,9.75,ok",
    "merged cells": ",A,,B,\nDates,PX_OPEN,PX_LAST,PX_OPEN,PX_LAST\n3/28/2024,1,1234.5,1,9.5\n4/2/2024,1,1240.25,1,9.75",
    "terminal": "Start Date,1/1/2024,\n,,\n,A,B\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST\n3/28/2024,1234.5,9.5\n4/2/2024,1240.25,9.75",
    "unknown field": ",A,B\nDates,PX_MID,PX_MID\n3/28/2024,1234.5,9.5\n4/2/2024,1240.25,9.75",
    "side by side": "A,,,B,\nDate,PX_LAST,,Date,PX_LAST\n2024-03-28,1234.5,,2024-04-02,9.75\n2024-04-02,1240.25,,2024-03-28,9.5",
    "pairs": "Date,A,Date.1,B\n2024-03-28,1234.5,2024-04-02,9.75\n2024-04-02,1240.25,2024-03-28,9.5",
    "names and codes": "Name,Alpha,Beta\nCode,A,B\nCURRENCY,$,E\n28/03/2024,1234.5,9.5\n02/04/2024,1240.25,9.75",
    "compound": "Index,A.Open,A.Close,A.Adjusted,B.Open,B.Close\n2024-03-28,1,2,1234.5,1,9.5\n2024-04-02,1,2,1240.25,1,9.75",
    "field prefix": "Date,Adj Close_A,Adj Close_B,Close_A,Close_B\n2024-03-28,1234.5,9.5,1,1\n2024-04-02,1240.25,9.75,1,1",
    "r row names": '"A" "B"\n"2024-03-28" 1234.5 9.5\n"2024-04-02" 1240.25 9.75',
    "row numbers": ",Date,A,B\n0,2024-03-28,1234.5,9.5\n1,2024-04-02,1240.25,9.75",
    "date last": "A|B|Date\n1234.5|9.5|28 März 2024\n1240.25|9.75|2nd Apr 2024",
    "long": "date,open,close,Name\n2024-03-28,1,1234.5,A\n2024-04-02,1,9.75,B\n2024-03-28,1,9.5,B\n2024-04-02,1,1240.25,A",
    "long, unknown words": "Tag,Papier,Stand\n2024-03-28,A,1234.5\n2024-03-28,B,9.5\n2024-04-02,A,1240.25\n2024-04-02,B,9.75",
    "long, two zones": "Symbol,Date,Close\nA,2024-03-28 00:00:00+01:00,1234.5\nB,2024-03-28 00:00:00-04:00,9.5\nA,2024-04-02 00:00:00+02:00,1240.25\nB,2024-04-02 00:00:00-04:00,9.75",
    "serials": "Date\tA\tB\n45379\t1'234.50\t9.5\n45384\t1'240.25\t9.75",
    "title and total": "sep=;\nPrices, daily; all; in; EUR\n2024-05-01\n DATE ;A ; B\n28.03.24;1234,5 €;9,5;\n;;\n02.04.24;1240,25 €;9,75;\nTotal;2474,75;19,25\nSource: none",
    "repeated header": "Date,A,B\r2024-03-28,1234.5,9.5\rDate,A,B\r2024-04-02,1.24025E+03,9.75",
}  # fmt: skip


@pytest.mark.parametrize("layout", ONE_ASSET)
def test_one_asset(write, layout):
    text, name = ONE_ASSET[layout]
    prices = read_prices(write(text))
    assert (list(prices.index), prices.to_dict("list")) == (DATES, {name: A})


@pytest.mark.parametrize("layout", TWO_ASSETS)
def test_two_assets(write, layout):
    prices = read_prices(write(TWO_ASSETS[layout]))
    assert (list(prices.index), prices.to_dict("list")) == (DATES, {"A": A, "B": B})


@pytest.mark.parametrize(
    "names",
    [
        ["NA", "0005", "TRUE"],
        ["LOW", "OPEN", "DAY"],
        ["T", "N", "ID"],
        ["Low Vol", "Low Beta", "Gold Price"],
    ],
)
def test_tickers_that_look_like_something_else(write, names):
    table = pd.DataFrame([[1.5, 2, 3], [4, 5, 6]], pd.Index(DATES, name="Date"), names)
    long = table.rename_axis(columns="Ticker").stack().rename("Close")
    for text in (table.to_csv(), long.to_csv()):
        assert read_prices(write(text)).to_dict("list") == table.to_dict("list")


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        *(
            (name, "Date;Nestlé")
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        ("cp1251", "Дата;Газпром"),
        ("gbk", "日期;贵州茅台"),
    ],
)
def test_encodings(write, encoding, header):
    path = write(f"{header}\r\n2024-03-28;1234,5\r\n2024-04-02;1240,25\r\n".encode(encoding))
    assert read_prices(path).to_dict("list") == {header.split(";")[1]: A}


@pytest.mark.parametrize("cell", ["", "null", "NaN", "#N/A N/A", "n/a", ".", "-", "ND"])
def test_words_for_a_missing_price(write, cell):
    prices = read_prices(write(f"Date,A,B\n2024-03-28,{cell},9.5\n2024-04-02,1240.25,9.75"))
    np.testing.assert_array_equal(prices, [[np.nan, 9.5], [1240.25, 9.75]])


@pytest.mark.parametrize(
    ("first", "second"), [("2024-02", "2024-03"), ("Feb 2024", "March 2024"), ("202402", "202403")]
)
def test_a_month_is_dated_at_its_end(write, first, second):
    prices = read_prices(write(f"Date,A\n{first},1\n{second},2"))
    assert list(prices.index.astype(str)) == ["2024-02-29", "2024-03-31"]


@pytest.mark.parametrize(
    "text",
    [
        "A,B\n1234.5,9.5\n\n1240.25,9.75",
        "Week,A,B\n2,1240.25,9.75\n1,1234.5,9.5",
        "Two stocks\n,A,B\n0,1234.5,9.5\n1,1240.25,9.75",
    ],
)
def test_undated_tables(write, text):
    prices = read_prices(write(text))
    assert (list(prices.index), prices.to_dict("list")) == ([0, 1], {"A": A, "B": B})


def test_crsp_quotes_are_positive(write):
    text = "PERMNO,date,TICKER,PRC,RET\n11,20240328,A,-9.5,C\n11,20240402,AA,9.75,0.03\n12,20240328,B,3,0\n12,20240402,B,4,0"
    assert read_prices(write(text)).to_dict("list") == {"11": B, "12": [3, 4]}


SHAPES = {
    "wide": lambda table: table,
    "date column": lambda table: table.reset_index(),
    "levels": lambda table: pd.concat({"Close": table, "Open": table * 2}, axis=1),
    "long": lambda table: table.rename_axis(columns="Ticker").stack().rename("Close").reset_index(),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["parquet", "excel", "csv"])
def test_what_pandas_saves(tmp_path, shape, kind):
    table = pd.DataFrame({"A": [1.234, np.nan], "B": [1e-7, 2.5]}, pd.Index(DATES, name="Date"))
    path = tmp_path / f"prices.{'xlsx' if kind == 'excel' else kind}"
    saved = table if kind == "excel" else table.tz_localize("Asia/Tokyo")
    getattr(SHAPES[shape](saved), f"to_{kind}")(path)
    prices = read_prices(path)
    assert (list(prices.index), list(prices)) == (DATES, ["A", "B"])
    np.testing.assert_array_equal(prices, table)


def test_stored_numbers_beside_text_with_a_decimal_comma(tmp_path):
    pd.DataFrame({"A": [1.234, "1,25"]}, DATES).to_excel(tmp_path / "mixed.xlsx")
    assert read_prices(tmp_path / "mixed.xlsx")["A"].tolist() == [1.234, 1.25]


def test_gzip(write):
    path = write(gzip.compress(ONE_ASSET["yahoo"][0].encode()), "KO.csv.gz")
    assert read_prices(path).to_dict("list") == {"KO": A}


@pytest.mark.parametrize("seed", range(40))
def test_spelling_never_changes_the_result(write, seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    dates = pd.bdate_range(pick("1962-12-10", "1999-12-10", "2024-02-05"), periods=30)
    levels = np.exp(rng.normal(0, 0.02, (30, 3)).cumsum(axis=0)) * [0.8, 990, 1.2e6]
    expected = np.where(rng.random((30, 3)) < 0.1, np.nan, levels.round(2))
    marks = str.maketrans(
        pick({}, {",": ""}, {",": "'"}, {",": ".", ".": ","}, {",": "\xa0", ".": ","})
    )
    money, blank = pick("{}", "${}", "{} €", "CHF {}"), pick("", "null", "#N/A")
    spelling = pick(
        "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%a, %B %d, %Y", "%Y%m%d"
    )
    cells = [
        [blank if np.isnan(x) else money.format(f"{x:,.2f}".translate(marks)) for x in row]
        for row in expected
    ]
    table = pd.DataFrame(
        cells, pd.Index(dates.strftime(spelling), name=pick("Date", " DATUM", "")), list("XYZ")
    )
    table = table[:: pick(1, -1)]
    text = pick(table, table.rename_axis(columns="Symbol").stack().rename("Close")).to_csv(
        sep=pick(",", ";", "\t"), lineterminator=pick("\n", "\r\n"), quoting=pick(0, 1)
    )
    text = pick("", "Closing prices\n\n") + text + pick("", "\nAll rights reserved.\n")
    prices = read_prices(write(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))))
    assert (list(prices.index), list(prices)) == (list(dates), list("XYZ"))
    np.testing.assert_array_equal(prices, expected)
