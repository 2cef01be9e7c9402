"""What a list's own figures say about its columns and its rows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.numbers import looks_like_number
from robust_tracker.data.files.options import DOUBT, Options, listing
from robust_tracker.data.files.records import Records
from robust_tracker.data.files.vocabulary import FIELDS, key
from robust_tracker.errors import DataError

_INDEX_NAME = re.compile(r"\^.*|[A-Z][A-Z&. ]{2,} \d{2,4}|.* (?i:index)")
_TRADED = re.compile(r"volume|umsatz|成交|出来高|거래량")


def without_index_row(records: Records, options: Options) -> Records:
    """Leave out a first or last line that is the index itself, by its name or as the sum."""
    symbols = records.texts("asset")
    if len(symbols) < 3 or len(set(symbols)) < len(symbols):
        return records
    is_worded = records.holds("asset", lambda text: " " in text or text.startswith((".", "^")))
    for line in (0, len(symbols) - 1):
        others = np.arange(len(symbols)) != line
        stands_out = is_worded[line] and is_worded[others].mean() < 0.2
        is_index = stands_out and _INDEX_NAME.fullmatch(symbols[line])
        for column in range(len(records.header)):
            if stands_out or column == records.columns.get("weight"):
                values = _figures(records, column, options)
                is_sum = values[line] > 0 and np.isclose(
                    np.nansum(values[others]), values[line], 0.01
                )
                # A true member may have half of the weight, but not all of it.
                is_whole = np.isclose(values[line], [1, 100], 1e-3).any() and len(set(values)) > 2
                is_index = is_index or (is_sum and (is_whole or (stands_out and len(symbols) > 4)))
        if is_index and records.kinds()[line] == roles.STOCK:
            options.note(
                "not stocks",
                f"{symbols[line]!r} is the index itself, and was not counted as a member.",
            )
            return records.only(others)
    return records


def with_true_weights(records: Records, dates: pd.DatetimeIndex, options: Options) -> Records:
    """Without a known column of weights, look for one, and take no traded value for it."""
    if "weight" in records or "value" in options.columns:
        return records
    source, columns = records.grid.source, dict(records.columns)
    if "value" in records:
        title = records.header[columns["value"]]
        is_traded = key(title) in ("value", "totalvalue", "wert") and any(
            _TRADED.search(key(other)) for other in records.header
        )
        if not is_traded and records.holds("value", looks_like_number).any():
            return records
        options.note(
            "constituents",
            f"{title!r} in {source} does not hold the positions' market values, so it was not "
            "used for the weights.",
        )
        del columns["value"]
    lines = records.kinds() != roles.TOTAL
    whole = []
    for column in sorted(set(range(len(records.header))) - set(columns.values())):
        if key(records.header[column]) in FIELDS or roles.POSITIONS.of([records.header[column]]):
            continue
        values = pd.Series(_figures(records.only(lines), column, options))
        sums = values.groupby(dates[lines], dropna=False).sum()
        fits = np.isclose(sums, 100, 0.01).all() or np.isclose(sums, 1, 0.002).all()
        if fits and values.min() >= 0 and (values > 0).sum() > len(sums):
            whole.append(column)
    titles = [records.header[column] for column in whole]
    if len(whole) == 1:
        columns["weight"] = whole[0]
        detail = f"{titles[0]!r} in {source} adds up to 100 %, so it was read as the weights."
        options.note(DOUBT, detail)
    elif whole:
        detail = (
            f"{listing(titles)} in {source} each add up to 100 %, so none was read as the weights."
        )
        options.note(DOUBT, f"{detail} Rename the column of the weights to Weight.")
    return replace(records, columns=columns)


def _figures(records: Records, column: int, options: Options) -> np.ndarray:
    """A column's numbers, with NaN for whatever is none."""
    try:
        return replace(records, columns={"any": column}).numbers("any", options, needed=False)
    except DataError:
        return np.full(len(records.rows), np.nan)
