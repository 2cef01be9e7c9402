"""Exchange rates from Yahoo Finance."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from robust_tracker.data.currencies import MAIN_UNITS, main_unit
from robust_tracker.data.fx import STALE_DAYS, rates_on
from robust_tracker.data.yahoo.bars import History
from robust_tracker.data.yahoo.history import Download, UnknownTickerError
from robust_tracker.errors import DataError


def download_rates(home: str, others: list[str], dates: pd.Index, **options: Any) -> pd.DataFrame:
    """The units of each other currency for one of `home`, from a little before `dates`.

    `options` are those of `Download`.
    """
    if not isinstance(dates, pd.DatetimeIndex):
        raise DataError("Yahoo's exchange rates need dated prices. Give rates as `fx` / `--fx`.")
    download = Download(dates[0] - pd.Timedelta(days=STALE_DAYS), dates[-1], **options)
    download.run([f"{home}{code}=X" for code in others])
    lacking = [code for code in others if f"{home}{code}=X" in download.unknown]
    download.run([f"{code}{home}=X" for code in lacking])
    unknown = [code for code in lacking if f"{code}{home}=X" in download.unknown]
    if unknown:
        code = unknown[0]
        raise UnknownTickerError(
            f"Yahoo has no exchange rate between {home} and {code} ({home}{code}=X). Check the "
            "currencies, or give the rates as `fx` / `--fx`."
        )
    closes = pd.DataFrame({pair: each.bars["Close"] for pair, each in download.histories.items()})
    return closes.where(closes > 0)


def with_dividends_as_quoted(history: History, **options: Any) -> History:
    """Convert dividends in another currency than the price, at the rate of each ex-date.

    One for which Yahoo has no rate keeps its own currency in `dividend_currencies`.
    """
    quoted, stated = history.currency, dict(history.dividend_currencies)
    bars, home = history.bars.copy(), main_unit(quoted or "")
    for unit in set(stated.values()) - {quoted} if quoted else ():
        rows = bars[[stated.get(day) == unit for day in bars.index]]
        others = [main_unit(unit)] if main_unit(unit) != home and len(rows) else []
        scale = 100.0 ** ((unit in MAIN_UNITS) - (quoted in MAIN_UNITS))
        with suppress(UnknownTickerError):
            fx = download_rates(home, others, rows.index, **options) if others else None
            rates = scale * rates_on(fx, home, [main_unit(unit)] * bool(others), rows)
            known = rates.get(main_unit(unit), pd.Series()).dropna()
            bars.loc[known.index, "Dividends"] /= known
            stated |= dict.fromkeys(known.index, str(quoted))
    return replace(history, bars=bars, dividend_currencies=stated)
