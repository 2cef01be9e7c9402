"""Real exports, against readings that are told each file's layout."""

import numpy as np
import pandas as pd
import pytest

from robust_tracker.data.files import read_market, read_prices


def one_column(name, date_format, **options):
    def read(path):
        table = pd.read_csv(path, index_col=0, **options)
        prices = table[name].astype(str).str.replace(r"[$,]", "", regex=True).astype(float)
        return prices.set_axis(pd.to_datetime(table.index, format=date_format)).to_frame(path.stem)

    return read


def long_table(path):
    table = pd.read_csv(path, parse_dates=["Date"])
    return table.pivot(index="Date", columns="Ticker", values="Close")[table["Ticker"].unique()]


EXPORTS = {
    "ariva_semicolon_bmw.csv": one_column("Schlusskurs", "%Y-%m-%d", sep=";", decimal=","),
    "investing_aapl.csv": one_column("Price", "%m/%d/%Y"),
    "investing_sp500.csv": one_column("Price", "%m/%d/%Y"),
    "nasdaq_com_aapl.csv": one_column(" Close/Last", "%m/%d/%Y"),
    "yahoo_web_GSPC.csv": one_column("Adj Close", "%Y-%m-%d"),
    "long_ohlcv_ticker.csv": long_table,
    "workbook_stock_prices.xlsx": lambda path: pd.read_excel(path, index_col=0),
    "yfinance_by_column.csv": lambda path: pd.read_csv(
        path, header=[0, 1], index_col=0, parse_dates=True
    )["Close"],
}


@pytest.mark.parametrize("name", EXPORTS)
def test_export(data_dir, name):
    path = data_dir / "exports" / name
    prices, expected = read_prices(path), EXPORTS[name](path).sort_index()
    assert list(prices.index) == list(expected.index)
    assert list(prices) == list(expected)
    np.testing.assert_allclose(prices, expected, rtol=1e-14)


def test_ftse_100_panel(data_dir):
    path = data_dir / "daily" / "ftse100_2004_2015.csv"
    market = read_market(path, index="^FTSE")
    expected = pd.read_csv(path, index_col=0).dropna(subset="^FTSE").drop(columns="^FTSE")
    np.testing.assert_allclose(market.prices, expected, rtol=1e-14)
    counts = market.resample("weekly").quality["kind"].value_counts()
    assert (counts["dropped row"], counts["late start"]) == (13, expected.iloc[0].isna().sum())
    flagged = market.quality.query("kind in ['likely split', 'large move']")["asset"]
    moves = np.log(expected.ffill()).diff().abs().max()
    assert set(flagged) == set(moves.index[moves > np.log(1.8)])


def test_ftse_mib_panel(data_dir):
    folder = data_dir / "daily"
    market = read_market(folder / "ftsemib_prices.csv", index=folder / "ftsemib_index.csv")
    assert market.prices.shape == (2903, 43)
    ends = market.quality.query("kind == 'early end'").set_index("asset")["date"]
    assert ends["YNAP.MI"] == pd.Timestamp("2018-06-26")


@pytest.mark.parametrize(("name", "stocks"), [("indtrack7.txt", 1319), ("russell3000.csv", 2152)])
def test_undated_files_need_no_index_argument(data_dir, name, stocks):
    assert read_market(data_dir / "orlib" / name).prices.shape == (291, stocks)
