"""An in-process Yahoo Finance, against which the real yfinance code runs.

Use it from a fixture::

    @pytest.fixture
    def yahoo(monkeypatch, tmp_path):
        with serving(monkeypatch, tmp_path) as fake:
            yield fake

With `serving(..., any_ticker=True)`, every symbol has made-up prices from 2010 on.
"""

import json
import socket
import zlib
from contextlib import contextmanager
from dataclasses import dataclass, field
from urllib.parse import unquote, urlparse

import curl_cffi
import numpy as np
import pandas as pd
import requests
import yfinance
from yfinance.data import YfData

from robust_tracker.data.yahoo import history as yahoo_history

OPEN, CLOSE = pd.Timedelta(hours=9, minutes=30), pd.Timedelta(hours=16)
_EXCHANGES = {"America/New_York": "NYQ", "Europe/London": "LSE", "Europe/Berlin": "GER"}
_ERRORS = {
    401: {"code": "Unauthorized", "description": "Invalid Crumb"},
    404: {"code": "Not Found", "description": "No data found, symbol may be delisted"},
    500: {"code": "Internal Server Error", "description": "Internal error"},
}


@dataclass
class Listing:
    closes: pd.Series
    dividends: dict
    splits: dict
    currency: str
    timezone: str
    gains: dict = field(default_factory=dict)
    dividend_currency: str = ""
    recorded: pd.DataFrame | None = None
    quote: float | None = None  # the live price, if it is not the last close

    def seconds(self, day, time):
        return int((day + time).tz_localize(self.timezone).timestamp())

    def openings(self, days):
        return (days + OPEN).tz_localize(self.timezone).as_unit("s").asi8

    def table(self, now):
        """The bars that have opened by `now`, with the columns of yfinance."""
        opened = self.openings(self.closes.index) <= now.timestamp()
        if self.recorded is not None:
            return self.recorded[opened]
        closes = self.closes[opened]
        dividends, gains, splits = (
            pd.Series(actions, dtype=float).reindex(closes.index, fill_value=0.0)
            for actions in (self.dividends, self.gains, self.splits)
        )
        later = _product_of_later(splits.replace(0.0, 1.0))
        closes, dividends, gains = closes / later, dividends / later, gains / later
        kept = (1 - (dividends + gains) / closes.ffill().shift()).fillna(1.0)
        return pd.DataFrame(
            dict.fromkeys(("Open", "High", "Low", "Close"), closes)
            | {"Adj Close": closes * _product_of_later(kept), "Volume": closes * 0 + 1000}
            | {"Dividends": dividends, "Capital Gains": gains, "Stock Splits": splits}
        )


def _product_of_later(factors):
    return factors[::-1].cumprod()[::-1].shift(-1, fill_value=1.0)


class FakeYahoo(requests.Session):
    """Serves what Yahoo would at the time `now`, rewriting history after each action.

    `requests` lists the symbol of each download of daily bars, `served` the number of bars in
    each, and `waits` each pause between retries.
    """

    def __init__(self, any_ticker=False):
        super().__init__()
        self.any_ticker = any_ticker
        self.listings, self.failures = {}, {}
        self.requests, self.served, self.waits = [], [], []
        self.set_time("2025-06-02 23:00")

    def set_time(self, when, timezone="UTC"):
        self.now = pd.Timestamp(when, tz=timezone).tz_convert("UTC")

    def add(
        self,
        symbol,
        closes,
        *,
        dividends=(),
        splits=(),
        gains=(),
        currency="USD",
        dividend_currency="",
        timezone="America/New_York",
    ):
        """List a ticker, with closes and dividends as they were on the day.

        `dividends` and a fund's capital `gains` map ex-dates to cash per share, and `splits` dates
        to new shares per old.
        """
        dividends, splits, gains = (
            {pd.Timestamp(day): value for day, value in dict(actions).items()}
            for actions in (dividends, splits, gains)
        )
        self.listings[symbol] = Listing(
            closes.astype(float), dividends, splits, currency, timezone, gains, dividend_currency
        )

    def replay(self, symbol, table, *, currency="USD", timezone="America/New_York"):
        """List a ticker whose bars are served just as in `table`, which has yfinance's columns."""
        self.listings[symbol] = Listing(table["Close"], {}, {}, currency, timezone, recorded=table)

    def fail(self, symbol, failure, *, times=1):
        """Answer the next attempts at a ticker with an HTTP status, or raise an exception.

        A status of 401 or 500 comes with an error in JSON, as an unknown ticker does.
        """
        # yfinance itself repeats a request once after a bad status.
        self.failures[symbol] = [failure] * (times * 2 if isinstance(failure, int) else times)

    def request(self, method, url, params=None, **_):
        path = urlparse(url).path
        if "/v8/finance/chart/" in path:
            return self._chart(url, unquote(path.rsplit("/", 1)[1]), params)
        if path.endswith("/getcrumb"):
            return _response(url, 200, "crumb")
        if path.endswith("/v7/finance/quote"):
            return _response(url, 200, json.dumps({"quoteResponse": {"result": [], "error": None}}))
        return _response(url, 200, "")

    def _chart(self, url, symbol, params):
        if self.failures.get(symbol):
            failure = self.failures[symbol].pop()
            if failure in _ERRORS:
                return _error(url, failure)
            if isinstance(failure, int):
                return _response(url, failure, "Refused")
            raise failure
        if self.any_ticker and symbol not in self.listings:
            closes = _made_up_closes(symbol)
            self.add(symbol, closes / closes.mean() if symbol.endswith("=X") else closes)
        if symbol not in self.listings:
            return _error(url, 404)
        result = {"meta": self._details(symbol), "indicators": {"quote": [{}], "adjclose": [{}]}}
        if "period1" in params and params["interval"] == "1d":
            self.requests.append(symbol)
            result |= self._bars(symbol, params["period1"], params["period2"])
            self.served.append(len(result.get("timestamp", [])))
        elif params.get("range") == "1mo":
            result |= self._bars(symbol, self.now.timestamp() - 31 * 86400, np.inf)
        return _response(url, 200, json.dumps({"chart": {"result": [result], "error": None}}))

    def _bars(self, symbol, first, last):
        listing = self.listings[symbol]
        table = listing.table(self.now)
        table = table.set_axis(listing.openings(table.index))
        table = table[(first <= table.index) & (table.index < last)]
        if table.empty:
            return {}

        def column(name):
            return [None if np.isnan(value) else value for value in table[name].tolist()]

        def events(name, key, **more):
            values = table[name][table[name] != 0].items() if name in table else ()
            return {stamp: {"date": stamp, key: value, **more} for stamp, value in values}

        quote = {name.lower(): column(name) for name in ("Open", "High", "Low", "Close", "Volume")}
        return {
            "timestamp": table.index.tolist(),
            "indicators": {"quote": [quote], "adjclose": [{"adjclose": column("Adj Close")}]},
            "events": {
                "dividends": events("Dividends", "amount", currency=listing.dividend_currency),
                "capitalGains": events("Capital Gains", "amount"),
                "splits": events("Stock Splits", "numerator", denominator=1),
            },
        }

    def _details(self, symbol):
        listing = self.listings[symbol]
        today = self.now.tz_convert(listing.timezone).tz_localize(None).normalize()
        day = pd.offsets.BDay().rollback(today)
        hours = {"start": listing.seconds(day, OPEN), "end": listing.seconds(day, CLOSE)}
        hours |= {"timezone": "local", "gmtoffset": 0}
        is_fund = listing.gains or "Capital Gains" in getattr(listing.recorded, "columns", ())
        return {
            "symbol": symbol,
            "currency": listing.currency,
            "instrumentType": "INDEX" if symbol.startswith("^") else "ETF" if is_fund else "EQUITY",
            "exchangeName": _EXCHANGES.get(listing.timezone, "OTH"),
            "regularMarketPrice": listing.quote
            or listing.closes[:today].dropna().to_numpy()[-1:].sum(),
            "exchangeTimezoneName": listing.timezone,
            "currentTradingPeriod": dict.fromkeys(("pre", "regular", "post"), hours),
            "validRanges": ["1d", "5d", "max"],
            "priceHint": 2,
        }


def _made_up_closes(symbol):
    """A random walk that depends on the symbol alone, around a market that all share."""
    days = pd.bdate_range("2010-01-04", "2025-06-02")
    market = np.random.default_rng(0).normal(0.0004, 0.01, len(days))
    spread = 0.001 if symbol.startswith("^") else 0.01
    own = np.random.default_rng(zlib.crc32(symbol.encode())).normal(0, spread, len(days))
    return pd.Series(100 * np.exp((market + own).cumsum()), days)


def _error(url, status):
    return _response(url, status, json.dumps({"chart": {"result": None, "error": _ERRORS[status]}}))


def _response(url, status, text):
    response = requests.Response()
    response.url, response.status_code, response.encoding = url, status, "utf-8"
    response._content = text.encode()
    return response


class NetworkUsed(BaseException):
    """Not an Exception, so that no retry loop can swallow it."""


def block_network(monkeypatch):
    def refuse(*_, **__):
        raise NetworkUsed

    for name in ("connect", "connect_ex"):
        monkeypatch.setattr(socket.socket, name, refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(curl_cffi.Curl, "perform", refuse)


def read_recorded(path):
    """A history that yfinance saved as CSV, by local date, oldest first."""
    table = pd.read_csv(path, index_col=0).drop(columns="Repaired?", errors="ignore")
    return table.set_axis(pd.to_datetime(table.index.str[:10])).sort_index().astype(float)


@contextmanager
def serving(monkeypatch, folder, *, any_ticker=False):
    """Make a FakeYahoo yfinance's session and the package's clock, with caches under `folder`."""
    fake = FakeYahoo(any_ticker)
    block_network(monkeypatch)
    monkeypatch.setenv("ROBUST_TRACKER_CACHE", str(folder / "cache"))
    monkeypatch.setattr(yahoo_history, "current_time", lambda: fake.now)
    monkeypatch.setattr(yahoo_history, "sleep", fake.waits.append)
    monkeypatch.setattr(YfData(), "_session", fake)
    yfinance.set_tz_cache_location(str(folder / "yfinance"))
    try:
        yield fake
    finally:
        # Moving the cache closes its databases.
        yfinance.set_tz_cache_location(str(folder / "yfinance"))
        fake.close()
