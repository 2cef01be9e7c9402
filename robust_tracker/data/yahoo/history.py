"""Tickers' daily bars from Yahoo Finance: a few at a time, with retries and a disk cache."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from time import sleep
from typing import Any

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.yahoo import cache as yahoo_cache
from robust_tracker.data.yahoo.bars import History
from robust_tracker.data.yahoo.chart import CHANGED, Chart, NoPrices, Refusal, request_chart
from robust_tracker.data.yahoo.repair import NOT_REPAIRED, read_history
from robust_tracker.errors import DataError, ParameterError

_CACHE_LIFE = pd.Timedelta(hours=1)
# Closing auctions and delayed quotes still change a bar just after the bell.
_SETTLING = pd.Timedelta(minutes=30)
_FIRST_WAIT_SECONDS = 2.0
# Yahoo publishes no limit. This many failures in a row also end a download.
_AT_ONCE = 4
_NAMED = 10


class UnknownTickerError(DataError):
    """Yahoo has no prices for a ticker in the period asked for."""


def fetch_history(
    ticker: str,
    *,
    start: Any,
    end: Any = None,
    cache: bool = False,
    retries: int = 4,
    session: Any = None,
    repair: bool = False,
) -> History:
    """Fetch a ticker's finished daily bars. The parameters are those of `download_market`.

    It is one request for the bars from `start` on, so a recent `start` makes it a small one.

    Returns
    -------
    History
        In the unit that Yahoo quotes, which may be pence.

    Raises
    ------
    UnknownTickerError
        If Yahoo has no bars for the ticker from `start` to `end`.
    DataError
        If Yahoo cannot be reached, or still refuses after the retries.
    """
    symbol = clean_ticker(ticker)
    download = Download(*period(start, end), cache=cache, retries=retries, session=session)
    download.run([symbol], repair=[symbol] if checks.flag("repair", repair) else [])
    download.require([symbol])
    return download.histories[symbol].between(download.first, download.last)


def period(start: Any, end: Any = None) -> tuple[pd.Timestamp, pd.Timestamp | None]:
    """Check the first and the last date of a download."""
    first = date_argument("start", start)
    last = None if end is None else date_argument("end", end, last=True)
    if first > (current_time().tz_localize(None) if last is None else last):
        raise ParameterError(f"start must be in the past and not after end; got {start!r}.")
    return first, last


def clean_ticker(ticker: object) -> str:
    """Return a ticker in Yahoo's capitals."""
    if not isinstance(ticker, str) or len(ticker.split()) != 1 or set(ticker) & set("/?#,"):
        raise ParameterError(
            f"A ticker must be one Yahoo symbol, such as 'BRK-B' or '^SP500TR'; got {ticker!r}."
        )
    return ticker.strip().upper()


def current_time() -> pd.Timestamp:
    return pd.Timestamp.now("UTC")


@dataclass
class Download:
    """Some tickers' histories for one period.

    Attributes
    ----------
    histories
        Whole, as they were downloaded: they cover the period and may reach beyond it.
    unknown
        Why Yahoo has no bars in the period, for each other ticker.
    """

    first: pd.Timestamp
    last: pd.Timestamp | None = None
    cache: bool = False
    retries: int = 4
    session: Any = None
    histories: dict[str, History] = field(default_factory=dict)
    unknown: dict[str, UnknownTickerError] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checks.flag("cache", self.cache)
        checks.integer("retries", self.retries, minimum=0)

    def run(
        self,
        symbols: Sequence[str],
        *,
        repair: Iterable[str] = (),
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Fetch `symbols`, and repair those in `repair`. A fault is raised after the others."""
        mended, waiting = set(repair), deque(symbols)
        running: deque[tuple[str, History | Future[Chart]]] = deque()
        failures: dict[str, DataError] = {}
        done = in_a_row = 0
        # Only the requests run in threads: yfinance's repair changes process-wide settings.
        pool = ThreadPoolExecutor(_AT_ONCE)
        try:
            while running or (waiting and in_a_row < _AT_ONCE):
                # The first request goes alone, as it also gets the cookie for the others.
                while waiting and in_a_row + len(running) < (_AT_ONCE if done else 1):
                    symbol = waiting.popleft()
                    stored = self._stored(symbol, symbol in mended)
                    running.append((symbol, stored or pool.submit(self._request_and_close, symbol)))
                symbol, answer = running.popleft()
                try:
                    self._keep(symbol, answer, symbol in mended)
                except UnknownTickerError as error:
                    self.unknown[symbol] = error
                except DataError as error:
                    failures[symbol] = error
                done, in_a_row = done + 1, in_a_row + 1 if symbol in failures else 0
                if progress is not None:
                    progress(done, len(symbols))
        finally:
            pool.shutdown(wait=False)
        if failures:
            raise self._failure(failures, len(waiting))

    def require(self, symbols: Iterable[str]) -> None:
        """Raise `UnknownTickerError` if Yahoo lacks any of `symbols`, and name them all."""
        if lacking := [symbol for symbol in symbols if symbol in self.unknown]:
            first, *others = lacking
            also = f" There are also no prices for {', '.join(others)}." if others else ""
            raise UnknownTickerError(f"{self.unknown[first]}{also}") from self.unknown[first]

    def _stored(self, symbol: str, repair: bool) -> History | None:
        if not self.cache:
            return None
        return yahoo_cache.load(symbol, self.first, self.last, current_time(), repair=repair)

    def _request_and_close(self, symbol: str) -> Chart:
        """yfinance opens its caches once in each thread, and closes only the main thread's."""
        import yfinance

        try:
            return self._request(symbol)
        finally:
            # Their managers forget these databases once a user moves the caches. The getters
            # are private, and without them a connection only stays open.
            for getter in ("get_tz_cache", "get_cookie_cache"):
                with suppress(AttributeError):
                    getattr(yfinance.cache, getter)().db.close()

    def _request(self, symbol: str) -> Chart:
        from yfinance.exceptions import YFRateLimitError

        failure: Exception | None = None
        for attempt in range(self.retries + 1):
            if attempt:
                sleep(_FIRST_WAIT_SECONDS * 2 ** (attempt - 1))
            try:
                return request_chart(symbol, self.first, current_time(), self.session)
            except NoPrices as error:
                raise UnknownTickerError(
                    f"Yahoo has no prices for {symbol} since {label_text(self.first)} ({error}). "
                    "Check its spelling and exchange suffix, as in BMW.DE; it may also be delisted."
                ) from error
            except CHANGED as error:  # Its public interface has changed too, so no wait helps.
                raise DataError(
                    f"The installed yfinance cannot be used ({type(error).__name__}: {error}). "
                    "Upgrade robust-tracker, or run: pip install 'yfinance==1.9.*'"
                ) from error
            except Exception as error:  # yfinance passes on whatever its HTTP backend raises.
                failure = error
        cause, remedy = f"{type(failure).__name__}: {failure}", "Check the connection"
        if isinstance(failure, YFRateLimitError | Refusal):
            is_fault = isinstance(failure, Refusal)
            cause = str(failure) if is_fault else "Yahoo's rate limit was reached"
            remedy = "Wait a few minutes"
        raise DataError(
            f"Could not download {symbol} in {self.retries + 1} attempts ({cause}). "
            f"{remedy} and try again."
        ) from failure

    def _keep(self, symbol: str, answer: "History | Future[Chart]", repair: bool) -> None:
        history = answer if isinstance(answer, History) else self._read(answer.result(), repair)
        if history.bars["Close"].loc[self.first : self.last].isna().all():
            until = "today" if self.last is None else label_text(self.last)
            raise UnknownTickerError(
                f"Yahoo has no finished bars for {symbol} from {label_text(self.first)} to "
                f"{until}. Change the dates, or leave the ticker out."
            )
        self.histories[symbol] = history

    def _read(self, chart: Chart, repair: bool) -> History:
        try:
            last_finished, expires = _freshness(chart)
            history = read_history(chart, repair=repair).between(self.first, last_finished)
        except Exception as error:  # yfinance passes on whatever its parser raises.
            raise DataError(
                f"Could not read Yahoo's answer for {chart.symbol} ({type(error).__name__}: "
                f"{error}). Try again later, or update yfinance."
            ) from error
        if self.cache and all(finding.kind != NOT_REPAIRED for finding in history.findings):
            yahoo_cache.store(history, self.first, expires, repair=repair)
        return history

    def _failure(self, failures: dict[str, DataError], untried: int) -> DataError:
        first, *others = failures
        sentences = [str(failures[first])]
        if others:
            more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
            sentences.append(f"Also failed: {', '.join(others[:_NAMED])}{more}.")
        if untried:
            sentences.append(f"Another {untried} were not tried.")
        if self.cache and self.histories:
            sentences.append(
                f"The {len(self.histories)} that arrived are cached, so a second try fetches only "
                "the rest."
            )
        error = DataError(" ".join(sentences))
        error.__cause__ = failures[first].__cause__
        return error


def _freshness(chart: Chart) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The date of the last finished bar, and the time at which the chart may be out of date."""
    now, day = chart.time, pd.Timedelta(days=1)
    today = chart.local_time(now.timestamp()).tz_localize(None).normalize()
    expires = now + _CACHE_LIFE
    end = chart.details.get("currentTradingPeriod", {}).get("regular", {}).get("end")
    if end is None:
        return today - day, expires
    bell = chart.local_time(end)
    session = bell.tz_localize(None).normalize()
    if now < bell + _SETTLING:
        return min(today, session) - day, min(expires, bell + _SETTLING)
    return (today if session == today else today - day), expires
