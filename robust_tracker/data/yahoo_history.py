"""One ticker's daily bars from Yahoo Finance, with retries and a disk cache."""

import json
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from time import sleep
from typing import Any
from urllib.parse import quote

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.cache import cache_folder
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.errors import DataError, DataWarning, ParameterError

COLUMNS = ["Close", "Adj Close", "Dividends", "Stock Splits"]

_CACHE_VERSION = 1
_CACHE_LIFE = pd.Timedelta(hours=1)
# Closing auctions and delayed quotes still change a bar just after the bell.
_SETTLING = pd.Timedelta(minutes=30)
_FIRST_WAIT_SECONDS = 2.0


class UnknownTickerError(DataError):
    """Yahoo has no prices for a ticker in the period asked for."""


@dataclass(frozen=True)
class History:
    """A ticker's finished daily bars, all from one download.

    Attributes
    ----------
    ticker : str
    bars : DataFrame
        A row per local trading date. "Close" and "Dividends" are adjusted for later splits,
        "Adj Close" for later dividends too. "Stock Splits" is new shares per old, or 0.
    currency : str or None
        As Yahoo spells it: "GBp" is pence.
    """

    ticker: str
    bars: pd.DataFrame
    currency: str | None


def fetch_history(
    ticker: str,
    *,
    start: Any,
    end: Any = None,
    cache: bool = False,
    retries: int = 4,
    session: Any = None,
) -> History:
    """Fetch a ticker's finished daily bars. The parameters are those of `download_market`.

    Returns
    -------
    History

    Raises
    ------
    UnknownTickerError
        If Yahoo has no bars for the ticker from `start` to `end`.
    DataError
        If Yahoo cannot be reached, or still refuses after the retries.
    """
    symbol = clean_ticker(ticker)
    first = date_argument("start", start)
    last = None if end is None else date_argument("end", end, last=True)
    if first > (current_time().tz_localize(None) if last is None else last):
        raise ParameterError(f"start must be in the past and not after end; got {start!r}.")
    checks.integer("retries", retries, minimum=0)
    history = _load(symbol, first, last) if checks.flag("cache", cache) else None
    if history is None:
        history, expires = _download_with_retries(symbol, first, retries, session)
        if cache:
            _store(history, first, expires)
    bars = history.bars.loc[first:last]
    if bars["Close"].isna().all():
        until = "today" if last is None else label_text(last)
        raise UnknownTickerError(
            f"Yahoo has no finished bars for {symbol} from {label_text(first)} to {until}. "
            "Change the dates, or leave the ticker out."
        )
    return replace(history, bars=bars)


def clean_ticker(ticker: object) -> str:
    """Return a ticker in Yahoo's capitals."""
    if not isinstance(ticker, str) or len(ticker.split()) != 1 or set(ticker) & set("/?#,"):
        raise ParameterError(
            f"A ticker must be one Yahoo symbol, such as 'BRK-B' or '^SP500TR'; got {ticker!r}."
        )
    return ticker.strip().upper()


def current_time() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


def _download_with_retries(
    symbol: str, first: pd.Timestamp, retries: int, session: Any
) -> tuple[History, pd.Timestamp]:
    from yfinance.exceptions import YFRateLimitError, YFTickerMissingError

    failure: Exception | None = None
    for attempt in range(retries + 1):
        if attempt:
            sleep(_FIRST_WAIT_SECONDS * 2 ** (attempt - 1))
        try:
            return _download(symbol, first, session)
        except YFTickerMissingError as error:
            raise UnknownTickerError(
                f"Yahoo has no prices for {symbol} since {label_text(first)} ({error.rationale}). "
                "Check its spelling and exchange suffix, as in BMW.DE; it may also be delisted."
            ) from error
        except Exception as error:  # yfinance passes on whatever its HTTP backend or parser raises.
            failure = error
    limited = isinstance(failure, YFRateLimitError)
    cause = "Yahoo's rate limit was reached" if limited else f"{type(failure).__name__}: {failure}"
    remedy = "Wait a few minutes" if limited else "Check the connection"
    raise DataError(
        f"Could not download {symbol} in {retries + 1} attempts ({cause}). {remedy} and try again."
    ) from failure


@contextmanager
def _raising_yfinance() -> Iterator[Any]:
    """By default yfinance logs a failure and returns an empty table."""
    import yfinance
    from yfinance.data import YfData

    # It also remembers responses, failed ones included, for the life of the process.
    YfData.cache_get.cache_clear()
    before = yfinance.config.debug.hide_exceptions
    yfinance.config.debug.hide_exceptions = False
    try:
        yield yfinance
    finally:
        yfinance.config.debug.hide_exceptions = before


def _download(symbol: str, first: pd.Timestamp, session: Any) -> tuple[History, pd.Timestamp]:
    """Return the bars from `first` until now, and the time at which they may be out of date."""
    now = current_time()
    with _raising_yfinance() as yfinance:
        source = yfinance.Ticker(symbol, session=session)
        # Local midnight does not exist everywhere on the day the clocks change.
        eve = (first - pd.Timedelta(hours=12)).to_pydatetime()
        bars = source.history(start=eve, interval="1d", auto_adjust=False, actions=True)
        details = source.get_history_metadata()
    today = now.tz_convert(details["exchangeTimezoneName"]).tz_localize(None).normalize()
    last_finished, expires = today - pd.Timedelta(days=1), now + _CACHE_LIFE
    bell = details.get("currentTradingPeriod", {}).get("regular", {}).get("end")
    if bell is not None and now < bell + _SETTLING:
        expires = min(expires, bell + _SETTLING)
        last_finished = min(
            last_finished, bell.tz_localize(None).normalize() - pd.Timedelta(days=1)
        )
    elif bell is not None and bell.tz_localize(None).normalize() == today:
        last_finished = today
    dates = pd.DatetimeIndex(bars.index).tz_localize(None).normalize()
    bars = _table(dates, bars.reindex(columns=COLUMNS).to_numpy(dtype=float))
    return History(symbol, bars.loc[first:last_finished], details.get("currency")), expires


def _table(dates: Any, values: Any) -> pd.DataFrame:
    labels = pd.DatetimeIndex(dates, name="Date").as_unit("us")
    return pd.DataFrame(values, labels, COLUMNS, dtype=float)


def _cache_file(symbol: str) -> Path:
    # The prefix keeps tickers such as CON clear of Windows' reserved names.
    return cache_folder("yahoo") / f"bars-{quote(symbol, safe='')}.json"


def _load(symbol: str, first: pd.Timestamp, last: pd.Timestamp | None) -> History | None:
    """The stored download, if it alone covers the period: two are never adjusted alike."""
    try:
        entry = json.loads(_cache_file(symbol).read_text(encoding="utf-8"))
        if entry["version"] != _CACHE_VERSION or pd.Timestamp(entry["start"]) > first:
            return None
        bars = _table(entry["dates"], entry["values"])
        reaches_end = last is not None and last <= bars.index[-1]
        if reaches_end or current_time() < pd.Timestamp(entry["expires"]):
            return History(symbol, bars, entry["currency"])
    except (OSError, ValueError, LookupError, TypeError):
        pass  # A missing or damaged entry is downloaded again.
    return None


def _store(history: History, first: pd.Timestamp, expires: pd.Timestamp) -> None:
    entry = {
        "version": _CACHE_VERSION,
        "start": first.isoformat(),
        "expires": expires.isoformat(),
        "currency": history.currency,
        "dates": history.bars.index.strftime("%Y-%m-%d").tolist(),
        "values": history.bars.to_numpy().tolist(),
    }
    path = _cache_file(history.ticker)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            json.dump(entry, draft)
        os.replace(draft.name, path)
    except OSError as error:
        warnings.warn(
            f"Downloads are not cached, because {path.parent} cannot be written "
            f"({error.strerror}). Set ROBUST_TRACKER_CACHE to another folder.",
            DataWarning,
            stacklevel=3,
        )
