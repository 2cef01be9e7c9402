"""One request for a ticker's daily bars, and yfinance's readings of the answer.

`Ticker.history` would ask three times for what is one answer: for the time zone, for the bars,
and for the bars to repair. It also hides the status that tells an unknown ticker from a fault.
"""

import json
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd

from robust_tracker.data.yahoo.bars import COLUMNS, History, local_dates

_URL = "https://query2.finance.yahoo.com/v8/finance/chart/"
# Yahoo answers 404 for an unknown symbol, and 400 for a period in which it was not listed.
_NO_PRICES = (400, 404)
_TIMEOUT_SECONDS = 30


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
        from yfinance.scrapers.history import PriceHistory

        stamps = self._result["timestamp"]
        reader = PriceHistory(self, self.symbol, self.details["exchangeTimezoneName"], session=self)
        with warnings.catch_warnings():
            # The repair averages empty slices, and the like.
            warnings.simplefilter("ignore")
            table = reader.history(
                start=min(stamps), end=max(stamps) + 7 * 86_400, auto_adjust=False, repair=repair
            )
        table = table.set_axis(local_dates(table.index))
        gains = table.get("Capital Gains", pd.Series(dtype=float))
        stated = {
            self.local_time(event["date"]).tz_localize(None).normalize(): event["currency"]
            for event in self._result.get("events", {}).get("dividends", {}).values()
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


def request_chart(symbol: str, first: pd.Timestamp, now: pd.Timestamp, session: Any) -> Chart:
    """Ask once for the bars from `first` until now. Several threads may do so at a time."""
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
    return Chart(symbol, response.text, now)
