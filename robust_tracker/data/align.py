"""Checks of the user's tables, and their alignment on the bars of the index."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robust_tracker.data.periods import (
    RESAMPLED,
    day_numbers,
    label_text,
    period_numbers,
    row_labels,
)
from robust_tracker.data.quality import Finding
from robust_tracker.errors import DataError


def clean_prices(prices: Any) -> pd.DataFrame:
    """Return a float64, time-ascending copy of the assets' prices."""
    if isinstance(prices, pd.Series) or (isinstance(prices, np.ndarray) and prices.ndim == 2):
        prices = pd.DataFrame(prices)
    if not isinstance(prices, pd.DataFrame):
        raise DataError(
            f"prices must be a DataFrame with a column per asset; got {type(prices).__name__}. "
            "For a file, use read_market."
        )
    _check_shape(prices, "the prices")
    labels = row_labels(prices.index, "the prices")
    values = _price_values(prices, labels, prices.columns)
    return _ascending(pd.DataFrame(values, labels, prices.columns.copy(), copy=False))


def clean_index(index: Any, price_labels: pd.Index) -> pd.Series:
    """Return a float64, time-ascending copy of the index. A bare array follows the prices."""
    if isinstance(index, pd.DataFrame) and index.shape[1] == 1:
        index = index.iloc[:, 0]
    elif isinstance(index, list | tuple) or (isinstance(index, np.ndarray) and index.ndim == 1):
        _check_same_length(len(price_labels), len(index))
        index = pd.Series(index, price_labels)
    if not isinstance(index, pd.Series):
        raise DataError(
            f"index must be one Series of index levels, such as table['SP500']; "
            f"got {type(index).__name__}."
        )
    labels = row_labels(index.index, "the index")
    values = _price_values(index, labels, ["the index"])[:, 0]
    if np.isnan(values).all():
        raise DataError("The index has no values. Give its level on each date.")
    return _ascending(pd.Series(values, labels, name=index.name, copy=False))


def align(prices: pd.DataFrame, index: pd.Series) -> tuple[pd.DataFrame, pd.Series, list[Finding]]:
    """Keep the rows on which the index has a value, within the span of the price table."""
    _check_same_kind(prices.index, index.index, "the index")
    same_rows = prices.index.equals(index.index)
    if same_rows and not np.isnan(index.to_numpy()).any():
        index.index = prices.index
        return prices, index, []
    if not same_rows and not isinstance(prices.index, pd.DatetimeIndex):
        _check_same_length(len(prices), len(index))
        raise DataError(
            "The prices and the index have no dates and their rows are numbered differently. "
            "If they match by position, call reset_index(drop=True) on both."
        )
    index = index.dropna()
    shared = prices.index.isin(index.index)
    if not shared.any():
        raise DataError(
            f"The dates of the prices ({_span(prices.index)}) and of the index "
            f"({_span(index.index)}) do not overlap. Give both for the same dates."
        )
    findings = [
        Finding("dropped row", None, label, "the index has no value")
        for label in prices.index[~shared]
    ]
    early, late = index.index < prices.index[0], index.index > prices.index[-1]
    for outside, side in ((index.index[early], "before"), (index.index[late], "after")):
        if len(outside):
            detail = f"{len(outside)} index values {side} the prices ({_span(outside)})"
            findings.append(Finding("index trimmed", None, outside[0], detail))
    index = index[~(early | late)].rename_axis(prices.index.name)
    return prices.reindex(index.index), index, findings


def align_membership(table: Any, prices: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    """Give each bar the latest row of the table on or before it. A blank cell is a non-member."""
    owner = "the membership table"
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            "membership must be a DataFrame of True and False, with a row per date and a column "
            f"per asset; got {type(table).__name__}."
        )
    labels = dated_like(table, prices, owner)
    is_typed = all(kind == np.bool_ for kind in set(table.dtypes))
    cells = table.to_numpy() if is_typed else table.to_numpy(dtype=object, na_value=False)
    member = cells == 1
    wrong = ~member & (cells != 0)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"The membership of {table.columns[column]} on {label_text(labels[row])} is "
            f"{cells[row, column]!r}. Use True and False, or 1 and 0."
        )
    check_names(table.columns, prices, owner)
    known = _ascending(pd.DataFrame(member, labels, table.columns))
    latest = np.searchsorted(known.index.to_numpy(), prices.index.to_numpy(), side="right") - 1
    if latest[-1] < 0:
        raise DataError(
            f"The membership table ({_span(known.index)}) starts after the last bar "
            f"({label_text(prices.index[-1])}). Add earlier rows, because a row says nothing "
            "about the dates before it."
        )
    rows = known.reindex(columns=prices.columns, fill_value=False).to_numpy(dtype=bool)
    flags = rows.T.take(latest, axis=1) & (latest >= 0)
    aligned = pd.DataFrame(flags.T, prices.index, prices.columns, copy=False)
    return aligned, _membership_findings(known, prices)


def dated_like(table: pd.DataFrame, prices: pd.DataFrame, owner: str) -> pd.Index:
    """The row labels of a date × asset table, which must be of the same kind as the prices'."""
    _check_shape(table, owner)
    labels = row_labels(table.index, owner)
    _check_same_kind(prices.index, labels, owner)
    return labels


def check_names(names: pd.Index, prices: pd.DataFrame, owner: str) -> None:
    """Refuse names of which none is an asset."""
    if set(prices.columns.tolist()).isdisjoint(names.tolist()):
        raise DataError(
            f"No column of {owner} (such as {names[0]!r}) names an asset of the prices "
            f"(such as {prices.columns[0]!r}). Use the same names in both."
        )


def stray_rows(labels: pd.Index, spacing: str | None) -> list[Finding]:
    """Name the rows that lie between weekly or longer bars, such as a download's live bar."""
    if spacing not in RESAMPLED:
        return []
    gaps = np.diff(day_numbers(labels))
    usual = np.median(gaps)
    # How far the gap before each row, and after the last, is from the usual one.
    oddness = np.abs(np.concatenate([[usual], gaps, [usual]]) - usual)
    oddness[[0, -1]] = 0.5
    crowded = (np.diff(period_numbers(labels, spacing)) == 0) & (gaps < 0.7 * usual)
    strays = [row + (oddness[row + 2] >= oddness[row]) for row in np.flatnonzero(crowded)]
    dates = labels[sorted(set(strays))]
    listed = ", ".join(map(label_text, dates[:3])) + (", …" if len(dates) > 3 else "")
    detail = (
        f"Some rows lie between the {spacing} bars, and each counts as a whole bar ({listed}). "
        "Remove these rows."
    )
    return [Finding("stray row", None, date, detail) for date in dates]


def _membership_findings(known: pd.DataFrame, prices: pd.DataFrame) -> list[Finding]:
    findings = [
        Finding("never a member", asset, None, "not in the membership table")
        for asset in prices.columns[known.columns.get_indexer(prices.columns) < 0]
    ] + [
        Finding("member without prices", asset, None, "in the membership table only")
        for asset in known.columns[
            known.any().to_numpy() & (prices.columns.get_indexer(known.columns) < 0)
        ]
    ]
    first, last = known.index[0], known.index[-1]
    if first > prices.index[0]:
        detail = (
            f"No asset is a member of the index before {label_text(first)}, when the list of "
            "members begins."
        )
        findings.append(Finding("membership", None, first, detail))
    if last < prices.index[-1]:
        detail = (
            f"The last list of the index's members, dated {label_text(last)}, is carried forward "
            "to the end."
        )
        findings.append(Finding("membership", None, last, detail, lasting=True))
    return findings


def _price_values(table: Any, labels: pd.Index, names: Any) -> NDArray[np.float64]:
    cells = table.to_numpy()
    cells = cells[:, None] if cells.ndim == 1 else cells
    if cells.dtype.kind not in "fiu":
        cells = pd.DataFrame(table).astype(object).to_numpy(na_value=np.nan)
        for (row, column), cell in np.ndenumerate(cells):
            if isinstance(cell, bool) or not isinstance(cell, Real | Decimal):
                raise DataError(
                    f"The price of {names[column]} on {label_text(labels[row])} is {cell!r}, not "
                    "a number. Keep dates in the row labels, and use NaN for a missing price."
                )
    values = np.array(cells, dtype=np.float64)
    if (
        np.fmin.reduce(values, None, initial=1) <= 0
        or np.fmax.reduce(values, None, initial=1) == np.inf
    ):
        wrong = (values <= 0) | (values == np.inf)
        row, column = np.argwhere(wrong)[0]
        remedy = "Correct it, or leave it empty (NaN) if it is missing."
        if (values < 0).sum() > 0.2 * np.isfinite(values).sum():
            remedy = "These look like returns: compound them first, as in (1 + returns).cumprod()."
        raise DataError(
            f"The price of {names[column]} on {label_text(labels[row])} is "
            f"{values[row, column]:g}, but prices must be positive and finite. {remedy}"
        )
    return values


def _check_shape(table: pd.DataFrame, owner: str) -> None:
    if table.empty:
        raise DataError(f"There are no rows or no assets in {owner}. Give at least one of each.")
    if isinstance(table.columns, pd.MultiIndex):
        raise DataError(
            f"The columns of {owner} have several levels. Keep one column per asset, "
            "as in table['Close']."
        )
    if not table.columns.is_unique:
        name = table.columns[table.columns.duplicated()][0]
        raise DataError(f"Duplicate column {name!r} in {owner}. Rename or remove one of them.")


def _check_same_kind(price_labels: pd.Index, labels: pd.Index, owner: str) -> None:
    dated = isinstance(price_labels, pd.DatetimeIndex)
    if dated != isinstance(labels, pd.DatetimeIndex):
        having, lacking = ("the prices", owner) if dated else (owner, "the prices")
        raise DataError(
            f"There are dates in {having} but not in {lacking}. Give dates for both or for neither."
        )


def _check_same_length(price_rows: int, index_rows: int) -> None:
    if price_rows != index_rows:
        raise DataError(
            f"The prices have {price_rows} rows and the index has {index_rows}. Without dates "
            "they match by position: give them the same length, or add dates."
        )


def _ascending(table: Any) -> Any:
    return table if table.index.is_monotonic_increasing else table.sort_index()


def _span(labels: pd.Index) -> str:
    return f"{label_text(labels[0])} to {label_text(labels[-1])}"
