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
from dataclasses import dataclass
from urllib.parse import unquote, urlparse

import curl_cffi
import numpy as np
import pandas as pd
import requests
import yfinance
from yfinance.data import YfData

from robust_tracker.data import yahoo_history

OPEN, CLOSE = pd.Timedelta(hours=9, minutes=30), pd.Timedelta(hours=16)


@dataclass
class Listing:
    closes: pd.Series
    dividends: dict
    splits: dict
    currency: str
    timezone: str

    def seconds(self, day, time):
        return int((day + time).tz_localize(self.timezone).timestamp())


class FakeYahoo(requests.Session):
    """Serves what Yahoo would at the time `now`, rewriting history after each action.

    `requests` lists the symbol of each download of bars, and `waits` each pause between retries.
    """

    def __init__(self, any_ticker=False):
        super().__init__()
        self.any_ticker = any_ticker
        self.listings, self.failures = {}, {}
        self.requests, self.waits = [], []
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
        currency="USD",
        timezone="America/New_York",
    ):
        """List a ticker, with closes and dividends as they were on the day.

        `dividends` maps ex-dates to cash per share, and `splits` dates to new shares per old.
        """
        dividends, splits = (
            {pd.Timestamp(day): value for day, value in dict(actions).items()}
            for actions in (dividends, splits)
        )
        self.listings[symbol] = Listing(closes.astype(float), dividends, splits, currency, timezone)

    def fail(self, symbol, failure, *, times=1):
        """Answer the next attempts at a ticker with an HTTP status, or raise an exception."""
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
            if isinstance(failure, int):
                return _response(url, failure, "Refused")
            raise failure
        if self.any_ticker and symbol not in self.listings:
            self.add(symbol, _made_up_closes(symbol))
        if symbol not in self.listings:
            error = {"code": "Not Found", "description": "No data found, symbol may be delisted"}
            return _response(url, 404, json.dumps({"chart": {"result": None, "error": error}}))
        if "period1" in params:
            self.requests.append(symbol)
        result = self._bars(symbol, params.get("period1", 0), params.get("period2", float("inf")))
        return _response(url, 200, json.dumps({"chart": {"result": [result], "error": None}}))

    def _bars(self, symbol, first, last):
        listing = self.listings[symbol]
        opened = [
            listing.seconds(day, OPEN) <= self.now.timestamp() for day in listing.closes.index
        ]
        closes = listing.closes[opened].copy()
        splits = {day: ratio for day, ratio in listing.splits.items() if day in closes.index}
        dividends = {day: cash for day, cash in listing.dividends.items() if day in closes.index}
        for day, ratio in splits.items():
            closes[closes.index < day] /= ratio
            dividends = {d: cash / ratio if d < day else cash for d, cash in dividends.items()}
        adjusted = closes.copy()
        for day, cash in dividends.items():
            if (before := closes.index < day).any():
                adjusted[before] *= 1 - cash / closes[before].dropna().iloc[-1]

        stamps = {day: listing.seconds(day, OPEN) for day in closes.index}
        stamps = {day: stamp for day, stamp in stamps.items() if first <= stamp < last}
        result = {"meta": self._details(symbol), "indicators": {"quote": [{}], "adjclose": [{}]}}
        if not stamps:
            return result
        close, adjclose = (
            [None if pd.isna(price) else price for price in series[list(stamps)]]
            for series in (closes, adjusted)
        )
        quote = dict.fromkeys(("open", "high", "low", "close"), close)
        quote["volume"] = [price and 1000 for price in close]
        events = {
            "dividends": {day: {"amount": cash} for day, cash in dividends.items()},
            "splits": {day: {"numerator": r, "denominator": 1} for day, r in splits.items()},
        }
        return result | {
            "timestamp": list(stamps.values()),
            "indicators": {"quote": [quote], "adjclose": [{"adjclose": adjclose}]},
            "events": {
                kind: {stamps[d]: e | {"date": stamps[d]} for d, e in each.items() if d in stamps}
                for kind, each in events.items()
            },
        }

    def _details(self, symbol):
        listing = self.listings[symbol]
        today = self.now.tz_convert(listing.timezone).tz_localize(None).normalize()
        day = pd.offsets.BDay().rollback(today)
        hours = {"start": listing.seconds(day, OPEN), "end": listing.seconds(day, CLOSE)}
        hours |= {"timezone": "local", "gmtoffset": 0}
        return {
            "symbol": symbol,
            "currency": listing.currency,
            "instrumentType": "INDEX" if symbol.startswith("^") else "EQUITY",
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
