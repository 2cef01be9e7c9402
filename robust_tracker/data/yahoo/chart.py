"""One request for a ticker's daily bars, and yfinance's readings of the answer.

`Ticker.history` would ask three times for what is one answer: for the time zone, for the bars,
and for the bars to repair. It also hides the status that tells an unknown ticker from a fault.
This module therefore uses yfinance's private session, and falls back on `Ticker` if that changes.
"""

import json
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

from robust_tracker.data.yahoo.bars import COLUMNS, History, local_dates
from robust_tracker.errors import DataWarning

_URL = "https://query2.finance.yahoo.com/v8/finance/chart/"
# Yahoo answers 404 for an unknown symbol, and 400 for a period in which it was not listed.
_NO_PRICES = (400, 404)
_TIMEOUT_SECONDS = 30
# What a change in a private part of yfinance raises.
CHANGED = (ImportError, AttributeError, TypeError)
_FALLBACK = (
    "This version of yfinance has changed a private part that robust-tracker uses, so prices come "
    "through its public interface. That takes several requests for each ticker, and may meet "
    "Yahoo's rate limit. Upgrade robust-tracker, or run: pip install 'yfinance==1.9.*'"
)


class NoPrices(Exception):
    """Yahoo answered that it has none."""


class Refusal(Exception):
    """Yahoo answered with a fault of its own, which may pass."""


class _Answer(NamedTuple):
    """As much of a response as yfinance uses."""

    text: str

    def json(self) -> Any:
        return json.loads(self.text)


@dataclass(frozen=True)
class Chart:
    """Yahoo's answer for one ticker, as it stood at `time`."""

    symbol: str
    text: str
    time: pd.Timestamp
    session: Any = None

    @cached_property
    def _result(self) -> dict[str, Any]:
        return json.loads(self.text)["chart"]["result"][0]

    @property
    def details(self) -> dict[str, Any]:
        """Yahoo's facts on the listing: its currency, time zone, hours and latest quote."""
        return self._result["meta"]

    def local_time(self, seconds: float) -> pd.Timestamp:
        """The time at the exchange, from seconds since 1970."""
        return pd.Timestamp(seconds, unit="s", tz=self.details["exchangeTimezoneName"])

    def read(self, *, repair: bool) -> History:
        """Return every bar, a live one included. A repair may change the currency's unit."""
        stamps, events = self._result["timestamp"], self._result.get("events", {})
        asked = {"start": min(stamps), "end": max(stamps) + 7 * 86_400, "repair": repair}
        try:
            from yfinance.scrapers.history import PriceHistory

            zone = self.details["exchangeTimezoneName"]
            reader = PriceHistory(self, self.symbol, zone, session=self)
            table = _bars(reader, **asked) if "indicators" in self._result else None
        except CHANGED:
            table = None
        if table is None or table.empty:  # yfinance hides some of its errors.
            import yfinance

            reader = yfinance.Ticker(self.symbol, session=self.session)
            table = _bars(reader, **asked, raise_errors=True)
            warnings.warn(_FALLBACK, DataWarning, stacklevel=2)
        gains = table.get("Capital Gains", pd.Series(dtype=float))
        stated = {
            self.local_time(event["date"]).tz_localize(None).normalize(): event["currency"]
            for event in events.get("dividends", {}).values()
            if event.get("currency")
        }
        return History(
            self.symbol,
            table.reindex(columns=COLUMNS).astype(float),
            reader.get_history_metadata().get("currency"),
            self.details.get("exchangeName"),
            gains[gains > 0].to_dict(),
            stated,
        )

    def get(self, url: str, params: dict[str, Any], **options: Any) -> Any:
        """Stand in for yfinance's connection. Only exchange rates are asked of Yahoo."""
        from yfinance.data import YfData

        if params["interval"] != "1d":
            # A close rebuilt from hourly bars is no close, and costs further requests.
            nothing: dict[str, list[float]] = {
                name: [] for name in ("open", "high", "low", "close", "volume")
            }
            result = {"meta": self.details, "timestamp": [], "indicators": {"quote": [nothing]}}
            return _Answer(json.dumps({"chart": {"result": [result], "error": None}}))
        if url.endswith(f"/{self.symbol}"):
            return _Answer(self.text)
        return YfData().get(url, params=params, **options)

    cache_get = get


def _bars(reader: Any, **asked: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore"):  # The repair averages empty slices.
        table = reader.history(auto_adjust=False, **asked)
    return table if table.empty else table.set_axis(local_dates(table.index))


def request_chart(symbol: str, first: pd.Timestamp, now: pd.Timestamp, session: Any) -> Chart:
    """Ask for the bars from `first` until now. Several threads may do so at a time."""
    try:
        return Chart(symbol, _request_privately(symbol, first, now, session), now, session)
    except CHANGED:
        return Chart(symbol, _request_publicly(symbol, first, now, session), now, session)


def _request_publicly(symbol: str, first: pd.Timestamp, now: pd.Timestamp, session: Any) -> str:
    """An answer in Yahoo's form without its prices, for which `Chart.read` then asks."""
    import yfinance

    ticker, day = yfinance.Ticker(symbol, session=session), pd.Timedelta(days=1)
    span = [int(time.timestamp()) for time in (first - day, now + day)]
    if ticker.history(start=span[0], end=span[1], auto_adjust=False).empty:
        raise NoPrices("yfinance returned none, which it also does after a passing fault")
    known = ticker.get_history_metadata()
    names = ("currency", "exchangeName", "exchangeTimezoneName", "regularMarketPrice")
    details = {name: known.get(name) for name in names}
    bell = known.get("currentTradingPeriod", {}).get("regular", {}).get("end")
    if bell is not None:
        seconds = bell.timestamp() if isinstance(bell, pd.Timestamp) else bell
        details["currentTradingPeriod"] = {"regular": {"end": seconds}}
    stated = ticker.get_actions().get("Dividends FX", pd.Series(dtype=str))
    paid = {
        str(x): {"date": x.timestamp(), "currency": code} for x, code in stated.dropna().items()
    }
    result = {"meta": details, "timestamp": span, "events": {"dividends": paid}}
    return json.dumps({"chart": {"result": [result]}})


def _request_privately(symbol: str, first: pd.Timestamp, now: pd.Timestamp, session: Any) -> str:
    from yfinance.data import YfData

    day = pd.Timedelta(days=1)  # No time zone is further from UTC.
    params = {
        "period1": int((first - day).timestamp()),
        "period2": int((now + day).timestamp()),
        "interval": "1d",
        "includePrePost": False,
        "events": "div,splits,capitalGains",
    }
    url = _URL + quote(symbol, safe="^=")
    response = YfData(session=session).get(url, params=params, timeout=_TIMEOUT_SECONDS)
    status = response.status_code
    try:
        answer = response.json()
        error = (answer.get("chart") or answer["finance"])["error"]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise Refusal(f"Yahoo answered with status {status} and no prices") from None
    if error or status >= 400:
        reason = (error or {}).get("description", "no reason given")
        if status in _NO_PRICES or (error or {}).get("code") == "Not Found":
            raise NoPrices(reason)
        raise Refusal(f"Yahoo answered with status {status}: {reason}")
    if not (answer["chart"]["result"] or [{}])[0].get("timestamp"):
        raise NoPrices("it has no bars in that period")
    return response.text
