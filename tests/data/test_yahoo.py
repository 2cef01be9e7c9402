import json
import threading

import numpy as np
import pandas as pd
import pytest
import yfinance

from robust_tracker.data.yahoo.download import UnknownTickerError, download_market, fetch_history
from robust_tracker.errors import DataError, DataWarning, ParameterError

pytestmark = pytest.mark.slow

DAYS = pd.bdate_range("2024-12-16", "2025-01-15")


def rising(first):
    return pd.Series(first + np.arange(len(DAYS), dtype=float), DAYS)


@pytest.fixture(autouse=True)
def _listings(yahoo):
    yahoo.add("^SP500TR", rising(1000))
    yahoo.add("MSFT", rising(400))
    yahoo.add("AAPL", rising(200), dividends={"2025-01-14": 2.2})


def download(tickers="MSFT", index="^SP500TR", **options):
    return download_market(tickers, index=index, **{"start": "2024-12-01", **options})


def test_daily_adjusted_closes_in_the_users_order():
    steps = []
    market = download(["msft", "AAPL"], progress=lambda *step: steps.append(step))
    assert list(market.prices) == ["MSFT", "AAPL"]
    assert list(market.prices.index) == list(DAYS)
    assert market.index.tolist() == rising(1000).tolist()
    # The dividend is 1 % of the close before it, 220.
    expected = rising(200) * np.where(DAYS < "2025-01-14", 0.99, 1)
    np.testing.assert_allclose(market.prices["AAPL"], expected)
    assert (market.periods_per_year, market.name) == (252, "^SP500TR")
    assert steps == [(1, 3), (2, 3), (3, 3)]
    assert yfinance.config.debug.hide_exceptions


def test_start_and_end_are_included():
    market = download(start="2024-12-18", end="2024-12-20")
    assert market.prices["MSFT"].tolist() == [402, 403, 404]


def test_weekly_bars_end_on_friday_and_are_finished():
    market = download(frequency="weekly")
    assert market.prices.index.day.tolist() == [20, 27, 3, 10]
    assert market.prices["MSFT"].tolist() == [404, 409, 414, 419]


def test_berlin_tokyo_and_new_york_share_a_row_and_warn_of_currencies(yahoo):
    yahoo.add("BMW.DE", rising(70), currency="EUR", timezone="Europe/Berlin")
    yahoo.add("7203.T", rising(3000), currency="JPY", timezone="Asia/Tokyo")
    with pytest.warns(DataWarning, match=r"BMW\.DE in EUR, 7203\.T in JPY"):
        market = download("MSFT, BMW.DE 7203.T")
    assert market.prices.loc["2024-12-16"].tolist() == [400, 70, 3000]
    assert market.quality["kind"].tolist() == ["mixed currencies"]


def test_a_price_index_warns_but_pence_beside_pounds_do_not(yahoo):
    yahoo.add("^FTSE", rising(8000), currency="GBP", timezone="Europe/London")
    yahoo.add("BP.L", rising(400), currency="GBp", timezone="Europe/London")
    with pytest.warns(DataWarning, match=r"\^FTSE is a price index") as caught:
        download("BP.L", "^FTSE")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("time", "last_day"), [("08:00", 13), ("12:00", 13), ("16:05", 13), ("17:00", 14)]
)
@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Sydney"])
def test_the_live_bar_is_left_out(yahoo, time, last_day, zone):
    yahoo.add("X", rising(10), timezone=zone)
    yahoo.set_time(f"2025-01-14 {time}", zone)
    assert fetch_history("X", start="2025").bars.index[-1] == pd.Timestamp(2025, 1, last_day)


def test_history_has_dividends_and_splits_as_served(yahoo):
    closes = pd.Series([100, 98, 49, 50], DAYS[:4])
    yahoo.add("X", closes, dividends={DAYS[1]: 2}, splits={DAYS[2]: 2}, currency="CHF")
    history = fetch_history("x", start="2024")
    assert (history.ticker, history.currency) == ("X", "CHF")
    assert history.bars.to_dict("list") == {
        "Close": [50, 49, 49, 50],
        "Adj Close": [49, 49, 49, 50],
        "Dividends": [0, 1, 0, 0],
        "Stock Splits": [0, 0, 2, 0],
    }


def test_every_unknown_ticker_is_named_without_retries(yahoo):
    with pytest.raises(UnknownTickerError, match=r"APPL.*spelling.*MSFTT"):
        download(["APPL", "MSFT", "MSFTT"])
    assert yahoo.waits == []


@pytest.mark.parametrize("dates", [{"start": "2025-03-01"}, {"start": "2020", "end": "2021"}])
def test_a_period_without_bars_is_an_error(dates):
    with pytest.raises(UnknownTickerError, match="MSFT"):
        fetch_history("MSFT", **dates)


@pytest.mark.parametrize("failure", [401, 429, 500, 503, ConnectionError("reset")])
def test_passing_failures_are_retried_with_longer_waits(yahoo, failure):
    yahoo.fail("MSFT", failure, times=3)
    assert download().prices["MSFT"].tolist() == rising(400).tolist()
    assert yahoo.waits == [2, 4, 8]


def test_a_lasting_rate_limit_is_named_and_earlier_tickers_are_kept(yahoo):
    yahoo.fail("AAPL", 429, times=3)
    with pytest.raises(DataError, match=r"AAPL in 3 attempts.*rate limit"):
        download("MSFT AAPL", retries=2)
    download("MSFT AAPL")
    assert yahoo.requests == ["^SP500TR", "MSFT", "AAPL"]


@pytest.mark.parametrize("status", [401, 500])
def test_a_lasting_fault_is_no_unknown_ticker_and_a_rerun_fetches_only_it(yahoo, status):
    yahoo.fail("MSFT", status, times=2)
    with pytest.raises(DataError, match=rf"MSFT in 2 attempts.*{status}.*2 that arrived") as caught:
        download("MSFT AAPL", retries=1)
    assert not isinstance(caught.value, UnknownTickerError)
    yahoo.requests.clear()
    download("MSFT AAPL")
    assert yahoo.requests == ["MSFT"]


def test_many_tickers_go_four_at_a_time_with_one_request_each(yahoo, monkeypatch):
    symbols = [f"T{number}" for number in range(24)]
    four, answer, flying, counts = threading.Barrier(4, timeout=60), yahoo._chart, set(), []

    def chart(url, symbol, params):
        flying.add(symbol)
        counts.append(len(flying))
        if symbol in symbols[:4]:
            four.wait()
        response = answer(url, symbol, params)
        flying.remove(symbol)
        return response

    for symbol in symbols:
        yahoo.add(symbol, rising(10))
    monkeypatch.setattr(yahoo, "_chart", chart)
    assert list(download(symbols, repair=False).prices) == symbols
    assert (max(counts), len(counts)) == (4, 25)


def test_a_download_gives_up_when_yahoo_refuses_everything(yahoo):
    symbols = [f"T{number}" for number in range(300)]
    for symbol in symbols:
        yahoo.fail(symbol, 429)
    with pytest.raises(DataError, match=r"rate limit.*T1, T2, T3\. Another 296 were not tried"):
        download(symbols, retries=0)
    assert all(yahoo.failures[symbol] for symbol in symbols[4:])


def test_a_recent_start_is_one_small_request_and_the_cache_keeps_the_details(yahoo):
    yahoo.add(
        "F", rising(50), gains={DAYS[-2]: 1.5}, dividends={DAYS[-3]: 0.2}, dividend_currency="CAD"
    )
    for _ in range(2):
        history = fetch_history("F", start=DAYS[-3], cache=True)
        assert list(history.bars.index) == list(DAYS[-3:])
        assert (history.exchange, history.capital_gains) == ("NYQ", {DAYS[-2]: 1.5})
        assert history.dividend_currencies == {DAYS[-3]: "CAD"}
    assert yahoo.served == [3]


def test_the_cache_serves_only_what_one_download_covers(yahoo):
    fresh = download(start="2024-12-20")
    pd.testing.assert_frame_equal(download(start="2024-12-20").prices, fresh.prices)
    yahoo.set_time("2025-07-01")
    download(start="2025-01-02", end="2025-01-10")
    assert yahoo.requests.count("MSFT") == 1
    assert len(download(end="2025-01-10")) == 20
    download(end="2025-01-10", cache=False)
    assert yahoo.requests.count("MSFT") == 3


def test_the_cache_never_splices_across_a_split(yahoo):
    yahoo.add("X", pd.Series(np.where(DAYS < "2025-01-06", 80, 20), DAYS), splits={"2025-01-06": 4})
    yahoo.set_time("2025-01-03 23:00")
    assert set(download("X").prices["X"]) == {80}
    yahoo.set_time("2025-01-08 23:00")
    assert download("X").prices["X"].tolist() == [20] * 18


def test_the_cache_expires_at_the_close(yahoo):
    yahoo.set_time("2025-01-14 15:55", "America/New_York")
    before = len(download())
    yahoo.set_time("2025-01-14 16:35", "America/New_York")
    assert len(download()) == before + 1


@pytest.mark.parametrize(
    "spoil", [lambda text: text[:50], lambda text: json.dumps(json.loads(text) | {"version": 0})]
)
def test_a_damaged_or_foreign_cache_entry_is_downloaded_again(yahoo, tmp_path, spoil):
    download()
    (entry,) = tmp_path.rglob("*MSFT.json")
    entry.write_text(spoil(entry.read_text()))
    assert download().prices["MSFT"].tolist() == rising(400).tolist()
    assert yahoo.requests.count("MSFT") == 2


def test_an_unwritable_cache_warns(monkeypatch, write):
    monkeypatch.setenv("ROBUST_TRACKER_CACHE", str(write("a file")))
    with pytest.warns(DataWarning, match="ROBUST_TRACKER_CACHE"):
        assert len(download()) == len(DAYS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tickers": []}, "at least one"),
        ({"tickers": ["MSFT", "msft"]}, "MSFT more than once"),
        ({"tickers": ["BRK/B"]}, "BRK-B"),
        ({"index": None}, "Yahoo symbol"),
        ({"start": "01/02/2024"}, "start must be a date"),
        ({"end": "2020-01-01"}, "not after end"),
        ({"frequency": "1wk"}, "frequency"),
        ({"repair": "no"}, "repair"),
    ],
)
def test_bad_arguments_are_refused_before_any_request(yahoo, options, message):
    with pytest.raises(ParameterError, match=message):
        download(**options)
    assert yahoo.requests == []


def test_a_long_weekly_download(yahoo):
    yahoo.any_ticker = True
    market = download("KO PG", "^OTHER", start="2023-01-01", frequency="weekly")
    fridays = pd.date_range("2023-01-06", "2025-05-30", freq="W-FRI")
    assert list(market.prices.index) == list(fridays)
    np.testing.assert_allclose(market.prices["PG"], yahoo.listings["PG"].closes[fridays])
