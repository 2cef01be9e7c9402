"""Downloaded histories on disk: a file per ticker, and another for its repaired history."""

import json
import os
import tempfile
import warnings
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from robust_tracker.data.cache import cache_folder
from robust_tracker.data.quality import Finding
from robust_tracker.data.yahoo.bars import COLUMNS, History, local_dates
from robust_tracker.errors import DataWarning

_VERSION = 2


def load(
    symbol: str, first: pd.Timestamp, last: pd.Timestamp | None, now: pd.Timestamp, *, repair: bool
) -> History | None:
    """The stored download, if it alone covers the period: two are never adjusted alike."""
    try:
        entry = json.loads(_path(symbol, repair).read_text(encoding="utf-8"))
        if entry["version"] != _VERSION or pd.Timestamp(entry["start"]) > first:
            return None
        bars = pd.DataFrame(entry["values"], local_dates(entry["dates"]), COLUMNS, dtype=float)
        reaches_end = last is not None and last <= bars.index[-1]
        if reaches_end or now < pd.Timestamp(entry["expires"]):
            return History(
                symbol,
                bars,
                entry["currency"],
                entry["exchange"],
                {pd.Timestamp(day): cash for day, cash in entry["capital_gains"]},
                {pd.Timestamp(day): unit for day, unit in entry["dividend_currencies"]},
                entry["later_splits"],
                tuple(
                    Finding(kind, symbol, day and pd.Timestamp(day), detail)
                    for kind, _, day, detail in entry["findings"]
                ),
            )
    except (OSError, ValueError, LookupError, TypeError):
        pass  # A missing or damaged entry is downloaded again.
    return None


def store(history: History, first: pd.Timestamp, expires: pd.Timestamp, *, repair: bool) -> None:
    """Replace the ticker's entry in one step, or warn that it cannot be written."""
    entry = {
        "version": _VERSION,
        "start": first,
        "expires": expires,
        "currency": history.currency,
        "exchange": history.exchange,
        "dates": history.bars.index.strftime("%Y-%m-%d").tolist(),
        "values": history.bars.to_numpy().tolist(),
        "capital_gains": list(history.capital_gains.items()),
        "dividend_currencies": list(history.dividend_currencies.items()),
        "later_splits": history.later_splits,
        "findings": [finding[:4] for finding in history.findings],
    }
    path = _path(history.ticker, repair)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as draft:
            draft.write(json.dumps(entry, default=pd.Timestamp.isoformat))
        os.replace(draft.name, path)
    except OSError as error:
        warnings.warn(
            f"Downloads are not cached, because {path.parent} cannot be written "
            f"({error.strerror}). Set ROBUST_TRACKER_CACHE to another folder.",
            DataWarning,
            stacklevel=5,
        )


def _path(symbol: str, repair: bool) -> Path:
    # The prefix also keeps tickers such as CON clear of Windows' reserved names.
    prefix = "repaired" if repair else "bars"
    return cache_folder("yahoo") / f"{prefix}-{quote(symbol, safe='')}.json"
