"""Dividends as cash, from files and from Yahoo."""

import json

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.data.fake_yahoo import read_recorded

DAYS = pd.bdate_range("2024-01-08", periods=6, name="Date")
CLOSES = pd.DataFrame(
    {"AAA": [50, 51, 50, 52, 53, 54], "BRK-B": [20, 21, 22, 21, 20, 19], "IDX": range(100, 106)},
    DAYS,
    dtype=float,
)
PAID = {("2024-01-10", "AAA"): 1.5, ("2024-01-12", "BRK-B"): 0.25}


def paid(market):
    cash = market.dividends.stack()
    return {(str(day.date()), asset): x for (day, asset), x in cash[cash > 0].items()}


def bars(symbol):
    """As yfinance gives them with auto_adjust=False. The index is a fund that pays 1."""
    close, cash = CLOSES[symbol], pd.Series(0.0, DAYS)
    for (day, asset), amount in (PAID | {("2024-01-11", "IDX"): 1.0}).items():
        cash[day] += amount * (asset == symbol)
    later = (1 - cash / close.shift()).fillna(1)[::-1].cumprod()[::-1].shift(-1, fill_value=1)
    fields = {"Close": close, "Adj Close": close * later, "Dividends": cash, "Stock Splits": 0.0}
    return pd.DataFrame(fields)


LISTS = {
    "wide": "Date,AAA,BRK.B\n2024-01-10,1.5,\n2024-01-12,,0.25",
    "long": "Date,Ticker,Dividend\n2024-01-10,AAA,1.5\n2024-01-12,BRK-B,0.25",
    "with a special dividend and pay dates": "Symbol,Pay Date,Ex-Date,Amount\n"
    "AAA,2024-02-01,2024-01-10,$1.00\nAAA,2024-02-01,2024-01-10,$0.50\n"
    "brkb,2024-02-02,2024-01-12,$0.25",
}


@pytest.mark.parametrize("layout", LISTS)
def test_a_file_of_dividends_may_lie_among_the_prices(write, tmp_path, layout):
    write(CLOSES.to_csv())
    market = rt.read_market(tmp_path, "IDX", dividends=write(LISTS[layout], "dividends.csv"))
    assert paid(market) == PAID
    assert list(market.prices) == ["AAA", "BRK-B"]


def test_a_table_may_be_wide_or_long_and_survives_constituents_and_resampling(write):
    long = pd.DataFrame([(*k, x) for k, x in PAID.items()], columns=["date", "symbol", "cash"])
    members = pd.DataFrame({"asset": ["AAA"]})
    for table in (long, long.pivot(index="date", columns="symbol", values="cash")):
        market = rt.read_market(
            write(CLOSES.to_csv()), "IDX", dividends=table, constituents=members
        )
        assert paid(market) == PAID
        assert paid(market.select(["AAA"], end="2024-01-11")) == {("2024-01-10", "AAA"): 1.5}


@pytest.mark.parametrize("layout", ["a file each", "long", "two header rows"])
@pytest.mark.parametrize("adjusted", [True, False])
def test_cash_reads_the_closes_and_their_dividends_and_a_total_return_index(
    write, tmp_path, layout, adjusted
):
    dropped = [] if adjusted else ["Adj Close", "Stock Splits"]
    tables = {symbol: bars(symbol).drop(columns=dropped) for symbol in CLOSES}
    tables["AAA"]["Capital Gains"] = [0, 0, 0, 0, 0, 0.0]
    if layout == "a file each":
        for symbol, table in tables.items():
            write(table.to_csv(), f"{symbol}.csv")
    else:
        axis = int(layout != "long")
        names = ["Ticker", "Price" if axis else "Date"]
        write(pd.concat(tables, axis=axis, names=names).to_csv())
    market = rt.read_market(tmp_path, "IDX", dividends="cash")
    assert paid(market) == PAID
    np.testing.assert_allclose(market.prices, CLOSES.drop(columns="IDX"))
    np.testing.assert_allclose(market.index.pct_change(), bars("IDX")["Adj Close"].pct_change())
    assert rt.read_market(tmp_path, "IDX").dividends is None


def test_closes_that_include_their_dividends_do_not_count_them_twice_in_silence(write, tmp_path):
    for symbol in CLOSES:
        write(bars(symbol).drop(columns="Adj Close").to_csv(), f"{symbol}.csv")
    with pytest.warns(rt.DataWarning, match="auto_adjust=False"):
        rt.read_market(tmp_path, "IDX", dividends="cash")
    write(bars("AAA").drop(columns="Close").to_csv(), "AAA.csv")
    with pytest.raises(rt.DataError, match="already includes the dividends"):
        rt.read_market(tmp_path, "IDX", dividends="cash")


def test_what_cannot_give_dividends_is_refused(write):
    path = write(CLOSES.to_csv())
    with pytest.raises(rt.DataError, match="no column Dividends"):
        rt.read_market(path, "IDX", dividends="cash")
    with pytest.raises(rt.DataError, match="line 2 needs an ex-date"):
        rt.read_market(path, "IDX", dividends=write("Date,Ticker,Dividend\n,AAA,1", "d.csv"))
    with pytest.raises(rt.ParameterError, match="not returns"):
        rt.read_market(path, "IDX", dividends="cash", returns=True)


def test_yahoo_gives_split_adjusted_closes_with_dividends_and_gains(yahoo):
    halved = CLOSES["AAA"].where(DAYS < "2024-01-12", CLOSES["AAA"] / 2)
    yahoo.add("AAA", halved, dividends={"2024-01-10": 1.5}, splits={"2024-01-12": 2})
    yahoo.add("BRK-B", CLOSES["BRK-B"], dividends={"2024-01-12": 0.15}, gains={"2024-01-12": 0.1})
    yahoo.add("IDX", CLOSES["IDX"], dividends={"2024-01-11": 1})
    market, adjusted = (
        rt.download_market("AAA BRK-B", "IDX", start="2024", repair=False, dividends=choice)
        for choice in ("cash", None)
    )
    assert paid(market) == pytest.approx(PAID | {("2024-01-10", "AAA"): 0.75})
    np.testing.assert_allclose(market.prices["AAA"], CLOSES["AAA"] / 2)
    pd.testing.assert_series_equal(market.index, adjusted.index)


def test_a_dividend_in_another_currency_is_not_taken_for_the_quotes(yahoo):
    yahoo.add("AAA", CLOSES["AAA"], dividends={"2024-01-10": 1.5}, dividend_currency="EUR")
    yahoo.add("IDX", CLOSES["IDX"])
    with pytest.raises(rt.DataError, match="pays dividends in EUR"):
        rt.download_market("AAA", "IDX", start="2024", repair=False, dividends="cash")


def test_a_gain_that_yahoo_counts_twice_is_paid_once(yahoo, data_dir):
    served, right = (
        read_recorded(data_dir / "yahoo" / f"DODFX-1d-cg-double-count{end}.csv")
        for end in ("", "-fixed")
    )
    yahoo.set_time(served.index[-1] + pd.Timedelta(days=2))
    yahoo.replay("DODFX", served)
    market = rt.download_market("DODFX", "DODFX", start=served.index[0], dividends="cash")
    factors = right["Adj Close"] / right["Close"]
    implied = (right["Close"].shift() * (1 - factors.shift() / factors)).fillna(0)
    assert implied.max() > 0.1
    np.testing.assert_allclose(market.dividends["DODFX"], implied, atol=0.005)


def test_the_command_line_decides_as_on_adjusted_closes(capsys, write):
    sample = rt.load_sample("simulated")
    closes, day = sample.prices.assign(index=sample.index), sample.prices.index[-5]
    cash = write(f"Date,SIM01\n{day.date()},{closes['SIM01'].iloc[-6] / 10}", "cash.csv")
    adjusted = closes.assign(SIM01=closes["SIM01"] * np.where(closes.index < day, 0.9, 1))
    found = [
        json.loads(run(capsys, "weights", write(table.to_csv()), *more, "--json").out)["weights"]
        for table, more in ((closes, ["--dividends", cash]), (adjusted, []))
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-7)


def test_a_listed_dividend_without_an_amount_is_named(write):
    prices = write("Date,A,I\n2024-01-15,10,1\n2024-01-16,11,1")
    paid = write("Date,Ticker,Dividend\n2024-01-16,A,n/a", "paid.csv")
    with pytest.warns(rt.DataWarning, match="line 2 has no amount"):
        rt.read_market(prices, "I", dividends=paid)


def test_yields_are_not_taken_for_cash(tmp_path):
    CLOSES.to_csv(prices := tmp_path / "prices.csv")
    (file := tmp_path / "paid.csv").write_text("date,asset,yield\n2024-01-10,AAA,0.005\n")
    with pytest.raises(rt.DataError, match="Multiply each yield by the close"):
        rt.read_market(prices, index="IDX", dividends=file)
    three = CLOSES.drop(columns="IDX").assign(C=80.0 + np.arange(6))
    yields = pd.DataFrame(0.005, DAYS[2:3], three.columns)
    with pytest.warns(rt.DataWarning, match="may be yields"):
        rt.Market(three, CLOSES["IDX"], dividends=yields)
    cash = yields * three.iloc[1]
    assert rt.Market(three, CLOSES["IDX"], dividends=cash).dividends["C"].sum() == 0.405
