"""Lots, dividends, exchange rates and prices in layouts that need more than their usual headers."""

# ruff: noqa: E501

import random
import warnings

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data import exchanges
from robust_tracker.data.files import options, text
from robust_tracker.data.fx import pair_named
from robust_tracker.data.spelling import yahoo_spellings
from tests.cli.running import run
from tests.data.test_trades import HISTORIES
from tests.tax.test_lot_files import LAYOUTS

DAYS = pd.bdate_range("2024-03-18", periods=5, name="Date")
CLOSES = pd.DataFrame(
    {"AAA": [200.0, 202, 201, 203, 204], "BBB": 50.0, "IDX": range(100, 105)}, DAYS
)


@pytest.fixture
def market(write):
    return lambda **more: rt.read_market(write(CLOSES.to_csv()), "IDX", **more)


def test_a_lot_that_replaced_a_wash_sale_has_two_dates_and_a_deferred_loss(write):
    lots = rt.read_lots(
        write(
            "ZZZ Lot Details for ...1\nOpen Date,Transaction Open,Quantity,Cost/Share,Cost Basis,Disallowed Loss\n02/01/2024,02/20/2024,4,$55.00,$220.00,$20.00\n01/05/2024,--,2,$40.00,$80.00,-"
        )
    )
    assert lots.astype({"date": str}).iloc[:, :4].to_numpy().tolist() == [
        ["ZZZ", "2024-02-20", 4, 55],
        ["ZZZ", "2024-01-05", 2, 40],
    ]
    assert (lots["held_since"][0], lots["deferred"][0]) == (pd.Timestamp("2024-02-01"), 5)
    assert lots.loc[1, ["held_since", "deferred"]].isna().all()


def test_the_market_value_shows_a_cost_basis_that_is_for_one_share(write):
    one = "Symbol,Shares,Acquired,Market Value,Cost Basis\nA,300,2023-06-21,9000,28"
    path = write(f"{one}\nB,50,2023-06-21,4000,85")
    with pytest.raises(rt.DataError, match=r'each share.*\{"cost": "Cost Basis"\}'):
        rt.read_lots(path)
    assert rt.read_lots(path, columns={"cost": "Cost Basis"})["cost"].tolist() == [28, 85]
    assert rt.read_lots(path, columns={"total_cost": "Cost Basis"})["cost"][1] == 1.7
    with pytest.warns(rt.DataWarning, match="read as a total"):
        rt.read_lots(write(one))
    rt.read_lots(write(one.replace("Basis", "Basis,Gain") + ",8972"))


@pytest.mark.parametrize(
    "row", ["A,2023-06-21,3,28\n\nAll amounts are shown in CHF", "A,2023-06-21,3,€28"]
)
def test_lots_in_another_currency_are_refused_wherever_that_is_said(write, row):
    with pytest.raises(rt.DataError, match="US dollars"):
        rt.read_lots(write(f"symbol,date,shares,cost\n{row}"))


def test_a_file_of_one_stocks_lots_may_be_named_after_it(write):
    content = "Date acquired,Quantity,Cost basis/share\nJun-30-2022,4,60"
    assert rt.read_lots(write(content, "BRK.B.csv"))["symbol"].tolist() == ["BRK.B"]
    with pytest.raises(rt.DataError, match="names no symbol"):
        rt.read_lots(write(content, "LOTS.csv"))


def test_what_is_no_open_lot_is_counted(write):
    assert "'CASH'" in rt.read_lots(write(LAYOUTS["E*Trade"])).attrs["notes"][0][1]
    path = write(
        "Symbol,Acquired,Shares,Cost,Status\nA,2023-06-21,3,28,Open\nB,2023-06-21,4,9,Closed"
    )
    for held in (lambda: rt.read_lots(path)["symbol"], lambda: rt.read_holdings(path).shares):
        with pytest.warns(rt.DataWarning, match="passed over 1 row"):
            assert list(held()) == ["A"]


def test_lots_under_a_position_of_various_dates_count_once(write):
    path = write(
        "Symbol,Acquired,Shares,Unit Cost\nA,Various,5,12\nA,2023-06-21,3,10\nA,2023-07-21,2,15"
    )
    assert rt.read_lots(path)["shares"].tolist() == [3, 2]
    assert dict(rt.read_holdings(path).shares) == {"A": 5}


def test_positions_and_lots_name_all_their_bad_rows(write):
    path = write(
        "Symbol,Acquired,Shares,Cost\nA,2023-06-21,few,1\nB,2023-06-21,1,1\nC,2023-06-21,,1"
    )
    for read in (rt.read_holdings, rt.read_lots):
        with pytest.raises(rt.DataError, match=r"(?s)line 2.*line 4.*'Shares' as shares"):
            read(path)


def test_a_price_may_be_written_as_a_formula(write):
    assert dict(rt.read_holdings(write('Symbol,Qty,Price\n="007",2,"=""$9.50"""')).prices) == {
        "007": 9.5
    }


@pytest.mark.parametrize(
    ("paid", "currency", "quoted", "in_account"),
    [("0.03,GBP", "GBP", "GBp", 0.03), ("3,GBX", "GBP", "GBP", 0.03), ("2.5,USD", "EUR", "EUR", 2), ("2,EUR", "EUR", "USD", 2), ("2.5,USD", "EUR", "GBp", 2)],
)  # fmt: skip
def test_a_dividend_is_converted_from_the_currency_that_it_states(
    write, market, paid, currency, quoted, in_account
):
    path = write(
        f"Ex-Date,Symbol,Amount,Currency\n2024-03-20,AAA,{paid}\n1999-03-19,AAA,{paid}", "paid.csv"
    )
    fx = (
        pd.DataFrame({"USD": 1.25, "GBP": 0.4 if quoted == "GBp" else 0.8}, DAYS)
        if currency == "EUR"
        else None
    )
    with warnings.catch_warnings(action="ignore"):
        found = market(dividends=path, currency=currency, currencies={"AAA": quoted}, fx=fx)
    assert found.dividends["AAA"].sum() == pytest.approx(in_account)


@pytest.mark.parametrize(
    ("listed", "cause"),
    [
        ("Date,Ticker,Dividend,Currency\n2024-03-20,AAA,1,CHF", "AAA on 2024-03-20 is in CHF"),
        (
            "Ticker,Record Date,Dividend\nAAA,2024-03-20,1",
            "'Record Date', but a price falls on the ex-date",
        ),
        ("Pay date,AAA,BBB\n2024-03-20,1,1", "'Pay date', but a price falls on the ex-date"),
        ("Date,Symbol,Quantity,Amount\n2024-03-20,AAA,30,15", "may not be for one share"),
        (
            "Date,Ticker,Gross,Net\n2024-03-20,AAA,1,0.85",
            "Not used: 'Gross', 'Net'.*--column dividend=HEADER",
        ),
    ],
)
def test_dividends_that_could_be_misread_are_refused(write, market, listed, cause):
    with pytest.raises(rt.DataError, match=cause):
        market(dividends=write(listed, "paid.csv"), currency="USD")


@pytest.mark.parametrize(
    ("listed", "columns"),
    [
        ("PERMNO,date,TICKER,DIVAMT\n7,20/03/2024,AAA,0.75\n7,20/03/2024,AAA,0.25", None),
        ("Ex-Date,Symbol,Amount\n2024-03-20,AAA,1\nTotal,,1", None),
        ("product,ex_dividend_date,dividend_per_share\nAAA,2024-03-20,1", None),
        (
            "Ex Date,Symbol,Amount,Type\n2024-03-20,AAA,0.5,Regular\n2024-03-20,AAA,0.5,Special",
            None,
        ),
        (
            "Ticker,Record Date,Gross,Net\nAAA,2024-03-20,1,0.85",
            {"ex_date": "Record Date", "dividend": "Gross"},
        ),
    ],
)
def test_dividends_under_other_headers(write, market, listed, columns):
    assert market(
        dividends=write(listed, "paid.csv"), columns=columns
    ).dividends.sum().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("row", "said"),
    [("1,Cash", "1 repeated rows were read once"), ("2,Split", "passed over 1 row")],
)
def test_a_row_of_dividends_that_is_left_out_is_named(write, market, row, said):
    path = write(f"Ex Date,Amount,Type\n2024-03-20,1,Cash\n2024-03-20,{row}", "AAA.csv")
    with pytest.warns(rt.DataWarning, match=said):
        assert market(dividends=path).dividends["AAA"].sum() == 1


# In each file, a euro costs 1.25 dollars.
RATES = {
    "DEXUSEU.csv": ("observation_date,DEXUSEU", "1.25"),
    "EUR_USD Historical Data.csv": ("Date,Price,Open,High,Low,Vol.,Change %", "1.25,1.2,1.3,1.1,,0.1%"),
    "usdeur_d.csv": ("Date,Open,High,Low,Close", "0.7,0.9,0.6,0.8"),
    "EURUSD1440.csv": ("Date,Spot", "1.25"),
    "valet.csv": ('"SERIES"\n"id","label"\n"FXEURCAD","EUR/CAD"\n\n"OBSERVATIONS"\ndate,FXEURCAD,FXUSDCAD', "1.5,1.2"),
    "portal.csv": ('DATE,"US dollar/Euro (EXR.D.USD.EUR.SP00.A)"', "1.25"),
    "yahoo.csv": ("Date,JPY=X,EURJPY=X", "120,150"),
    "terminal.csv": ("Date,EUR Curncy", "1.25"),
    "sdmx.csv": ("TIME_PERIOD,BASE_CUR,Base Currency,QUOTE_CUR,UNIT_MULT,OBS_VALUE", "EUR,Euro,USD,2,125"),
    "yfinance.csv": ("Price,Close,High\nTicker,EURUSD=X,EURUSD=X\nDate,,", "1.25,1.3"),
    "based.csv": ("date,base,EUR,USD", "GBP,1.2,1.5"),
    "flags.csv": ("Date,BBEX3.D.USD.EUR.BB,BBEX3.D.USD.EUR.BB_FLAGS", "1.25,"),
    "list.csv": ("date,base,quote,rate", "EUR,USD,1.25"),
}  # fmt: skip


def rates(write, name, header, row):
    return write("\n".join([header, *(f"{day.date()},{row}" for day in DAYS)]), name)


@pytest.mark.parametrize("name", RATES)
def test_a_file_names_its_pair_and_other_pairs_give_cross_rates(write, market, name):
    path = rates(write, name, *RATES[name])
    for home, quoted, rate in (("USD", "EUR", 1.25), ("EUR", "USD", 0.8)):
        found = market(currency=home, currencies={"AAA": quoted}, fx=path)
        np.testing.assert_allclose(found.prices["AAA"], rate * CLOSES["AAA"])


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("DEXJPUS", ("USD", "JPY")),
        ("GBP per USD", ("USD", "GBP")),
        ("FX_IDC_GBPCHF, 1D", ("GBP", "CHF")),
        ("VOLUME", None),
        ("amateur usd", None),
    ],
)
def test_the_direction_of_a_pair(name, pair):
    assert pair_named(name) == pair


@pytest.mark.parametrize(
    ("header", "row"), [("Date,Spot rate", "1.25"), ("Date,Spot rate,Forward", "1.25,1.3")]
)
def test_an_unknown_column_of_rates_is_named_and_can_be_declared(write, market, header, row):
    given = {
        "currency": "USD",
        "currencies": {"AAA": "EUR"},
        "fx": rates(write, "r.csv", header, row),
    }
    with pytest.raises(rt.DataError, match=r'\{"EURUSD": "Spot rate"\}'):
        market(**given)
    assert market(**given, columns={"EURUSD": "Spot rate"}).prices["AAA"].iloc[0] == 250


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Date,EURUSD bid,EURUSD offer\n2024-03-18,1.24,1.26", "both give EURUSD"),
        ("Date,Currency,Rate\n2024-03-18,EUR,1.25\n2024-03-18,CHF,1.1", "which way round"),
    ],
)
def test_rates_that_can_be_read_in_two_ways_are_refused(write, market, content, cause):
    with pytest.raises(rt.DataError, match=cause):
        market(currency="USD", currencies={"AAA": "EUR"}, fx=write(content, "r.csv"))


@pytest.mark.parametrize(
    ("listed", "said"),
    [
        (
            "Date,Action,Symbol,Value\n2024-03-20,dividend,AAA,1\n2024-03-20,listed,BBB,9",
            "over 1 row",
        ),
        ("Ex Date,Symbol,Face value\n2024-03-20,AAA,1", "no column Dividend"),
        ("Ex Date,Amount (cents)\n2024-03-20,1", "in cents"),
    ],
)
def test_a_doubtful_list_of_dividends_is_named(write, market, listed, said):
    with pytest.warns(rt.DataWarning, match=said):
        found = market(dividends=write(listed, "AAA_dividends.csv"))
    assert found.dividends.sum().tolist() == [1, 0]


def test_a_rate_for_a_hundred_units_is_refused(write, market):
    with pytest.raises(rt.DataError, match="for 100 units"):
        market(
            currency="CHF",
            currencies={"AAA": "JPY"},
            fx=rates(write, "r.csv", "Date,JPYCHF", "0.59"),
        )


def test_the_columns_of_prices_can_be_declared(write, capsys):
    long = CLOSES.stack().rename_axis(["Session", "Paper"]).rename("Fixing").reset_index()
    path = write(
        long.assign(Date="2024-04-01", Desk=list("xyzxy") * 3, Bid=1.0).to_csv(index=False)
    )
    columns = {"date": "Session", "symbol": "Paper", "price": "Fixing"}
    np.testing.assert_array_equal(rt.read_prices(path, columns=columns), CLOSES)
    flags = [f"--column={key}={title}" for key, title in columns.items()]
    assert "AAA" in run(capsys, "weights", path, "--index", "IDX", "--window", 3, *flags).out


def test_a_companys_bonds_are_not_its_share(write):
    path = write(
        "SYMBOL,SERIES,TIMESTAMP,CLOSE\nA,N2,18-MAR-2024,1010\nA,EQ,18-MAR-2024,70\nB,BE,18-MAR-2024,5"
    )
    assert rt.read_prices(path).iloc[0].to_dict() == {"A": 70, "B": 5}


@pytest.mark.parametrize("ticks", [1, 1000])
def test_unix_times_may_pass_through_1970(write, ticks):
    days = pd.date_range("1962-01-31", "1980-12-31", freq="ME")
    lines = [f"{int(day.timestamp()) * ticks},{10 + n}" for n, day in enumerate(days)]
    assert rt.read_prices(write("\n".join(["time,close", *lines]))).index.tolist() == days.tolist()


def test_a_stray_sum_and_a_future_are_no_members(write):
    path = write(
        "Company,Weight,,\nAlpha Corp,70%,,100%\nBeta Inc,30%,,\nE-Mini Index Future,0.02%,,"
    )
    assert rt.read_constituents(path)[["asset", "weight"]].to_numpy().tolist() == [
        ["Alpha Corp", 0.7],
        ["Beta Inc", 0.3],
    ]


@pytest.mark.parametrize(
    ("facts", "spelled"),
    [
        (("Indonesia Stock Exchange", "", ""), ["SM.JK"]),
        (("XKLS", "", ""), ["SM.KL"]),
        (("XLON", "", "USD"), ["SM.L"]),
        (("NYQ", "", ""), ["SM"]),
        (("Some Crossing Network", "United States", "USD"), ["SM"]),
        (("Nasdaq Dubai", "", "USD"), []),
        (("Bolsa de Lima", "Peru", ""), []),
    ],
)
def test_an_exchange_that_is_not_known_is_not_new_york(facts, spelled):
    suffix = exchanges.yahoo_suffix(*facts)
    assert yahoo_spellings("SM", suffix) == spelled
    assert suffix != exchanges.UNKNOWN or yahoo_spellings("SM.AE", suffix) == ["SM.AE"]


def test_a_member_on_an_unknown_exchange_is_named_and_not_downloaded(write, yahoo):
    for symbol in CLOSES:
        yahoo.add(symbol, CLOSES[symbol])
    path = write("Ticker,Weight,Exchange\nAAA,60,NYSE\nBBB,40,Bolsa de Lima")
    with pytest.warns(rt.DataWarning) as said:
        found = rt.download_market(index="IDX", constituents=path, start="2024", repair=False)
    assert list(found.prices) == ["AAA"]
    assert "The exchange of 'BBB' is not known" in str(said[0].message)


def test_parquet_gives_the_numbers_that_its_csv_gives(write, tmp_path):
    values = np.exp(np.random.default_rng(0).uniform(-12, 16, (2000, 6)))
    values[:40, 0], values[5, 1] = 2.0 ** np.arange(-17, 23), np.nan
    table = pd.DataFrame(values, pd.bdate_range("2010", periods=2000), list("ABCDEF"))
    table = table.astype(dict.fromkeys("ABCDE", np.float32))
    table.to_parquet(tmp_path / "prices.parquet")
    typed = rt.read_prices(tmp_path / "prices.parquet")
    pd.testing.assert_frame_equal(typed, rt.read_prices(write(table.to_csv())), check_exact=True)


def test_the_size_limits_hold_for_every_list(write, monkeypatch):
    path = write(HISTORIES["plain"][0])

    def exhaust(*_, **__):
        raise MemoryError

    for patch, cause in (
        ((options, "MAX_BYTES", 10), "limit"),
        ((text, "split", exhaust), "memory"),
    ):
        with monkeypatch.context() as patched:
            patched.setattr(*patch)
            for read in (rt.read_trades, rt.read_lots, rt.realised_gains):
                with pytest.raises(rt.DataError, match=cause):
                    read(path)


def damaged(rng, content):
    """The text with a few cells or rows replaced, repeated or removed."""
    cells = ["", "-", "0", "-1", "1e999", "nan", "Total", "Buy", "Cash", "Lot", "2024-02-30", "12:00", "€5", '"', "Header", "Symbol", "03/04/2024"]  # fmt: skip
    lines = [line.split(",") for line in content.splitlines()]
    for _ in range(rng.randint(1, 4)):
        line = rng.choice(lines)
        place, change = rng.randrange(len(line)), rng.random()
        if change < 0.7:
            line[place] = rng.choice(cells + rng.choice(lines))
        elif change < 0.8:
            line[place:] = [""]
        elif change < 0.9 or len(lines) == 1:
            lines.insert(rng.randrange(len(lines)), list(line))
        else:
            lines.remove(line)
    return "\n".join(map(",".join, lines))


def test_a_damaged_list_gives_a_result_or_a_data_error(write):
    rng, outcomes = random.Random(0), set()
    samples = [(rt.read_trades, content) for content, _ in HISTORIES.values()]
    samples += [(read, x) for x in LAYOUTS.values() for read in (rt.read_lots, rt.read_holdings)]
    for read, content in samples * 4:
        with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
            try:
                result = read(write(damaged(rng, content)))
            except rt.DataError:
                outcomes.add("refused")
                continue
        outcomes.add("read")
        if isinstance(result, pd.DataFrame):
            assert result.iloc[:, :4].notna().all(axis=None)
            assert np.isfinite(result.iloc[:, 2:4].astype(float)).all(axis=None)
    assert outcomes == {"read", "refused"}
