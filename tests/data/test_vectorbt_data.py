"""`Market` takes a `vbt.Data`, whose dates vectorbt has converted to UTC."""

import warnings

import pandas as pd
import pytest
import vectorbt as vbt

import robust_tracker as rt
from tests.data.fake_yahoo import serving
from tests.markets import random_market

ZONES = ["America/New_York", "Europe/London", "Europe/Berlin", "Asia/Tokyo", "Pacific/Auckland"]


def data_of(tables):
    with warnings.catch_warnings(action="ignore"):  # The exchanges' midnights differ.
        return vbt.Data.from_data(tables)


@pytest.mark.parametrize("freq", ["B", "W-MON", "W-FRI", "MS"])
@pytest.mark.parametrize("index_zone", ["America/New_York", "Asia/Kolkata"])
def test_each_exchange_keeps_its_own_dates(freq, index_zone):
    market = random_market(assets=6, freq=freq)
    closes = {
        name: market.prices[name].tz_localize(zone)
        for name, zone in zip(market.prices, [*ZONES, None], strict=True)
    }
    closes["Index"] = market.index.tz_localize(index_zone)
    data = data_of({name: pd.DataFrame({"Open": 2 * x, "Close": x}) for name, x in closes.items()})
    for index in ("Index", data.get("Close")["Index"]):
        with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
            found = rt.Market(data, index)
        assert found.prices.iloc[:, :6].equals(market.prices)
        assert found.index.equals(market.index)
    assert rt.Market(data, "Index").prices.shape[1] == 6


def test_times_of_the_close_stay_on_their_day_and_adjusted_closes_go_first():
    market = random_market(freq="B")
    table = market.prices.assign(Index=market.index)
    table = table.set_axis(table.index + pd.Timedelta(hours=16)).tz_localize("America/New_York")
    both = {name: pd.DataFrame({"Close": 2 * x, "Adj Close": x}) for name, x in table.items()}
    for tables in (both, {name: x.rename(None) for name, x in table.items()}):
        assert rt.Market(data_of(tables), "Index").prices.equals(market.prices)


def test_yahoo_s_data_gives_the_market_that_the_downloader_gives(monkeypatch, tmp_path):
    with serving(monkeypatch, tmp_path, any_ticker=True):
        expected = rt.download_market(["AAPL", "MSFT"], "OEF", start="2024-01-01", end="2024-06-28")
        data = vbt.YFData.download(["AAPL", "MSFT", "OEF"], start="2023-12-30", end="2024-06-29")
    found = rt.Market(data, "OEF").select(start="2024-01-01", end="2024-06-28")
    assert found.prices.index.equals(expected.prices.index)
    assert found.prices.to_numpy() == pytest.approx(expected.prices.to_numpy())


def test_data_that_is_no_market_is_refused():
    hours = pd.date_range("2024-01-01", periods=50, freq="h")
    hourly = data_of({name: pd.Series(1.0, hours) for name in "AB"})
    unnamed = data_of({name: pd.DataFrame(1.0, hours, ["Bid", "Ask"]) for name in "AB"})
    days = pd.date_range("2024-01-01", periods=50)
    daily = data_of({name: pd.Series(1.0, days) for name in "AB"})
    for data, index, message in [
        (hourly, "A", "Intraday"),
        (unnamed, "A", "no column 'Close'"),
        (daily, "SPY", r"symbols \('A', 'B'\)"),
    ]:
        with pytest.raises(rt.DataError, match=message):
            rt.Market(data, index)
