"""The index's own weights, checked and put on a market's bars."""

from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data.align import check_names, dated_like
from robust_tracker.data.periods import day_numbers, label_text
from robust_tracker.errors import DataError

# Published weights are rounded, so they may add up to a little more than 1.
_LARGEST_SUM = 1.02


def clean_weights(table: Any, prices: pd.DataFrame) -> pd.DataFrame:
    """Return the snapshots in time order, for the assets of `prices`. A blank row is none."""
    owner = "index_weights"
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"{owner} must be a DataFrame of fractions, with a row per date and a column per "
            f"asset; got {type(table).__name__}. For one date, use series.to_frame(date).T."
        )
    labels = dated_like(table, prices, owner)
    check_names(table.columns, prices, owner)
    try:
        values = table.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{owner} must hold only numbers ({error}).") from None
    if (wrong := (values < 0) | np.isinf(values)).any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"The index weight of {table.columns[column]} on {label_text(labels[row])} is "
            f"{values[row, column]:g}. Give fractions from 0 to 1."
        )
    totals = np.nansum(values, axis=1)
    if totals.max() > _LARGEST_SUM:
        raise DataError(
            f"The index weights of {label_text(labels[totals.argmax()])} add up to "
            f"{totals.max():g}. Give fractions: if they are in percent, divide them by 100."
        )
    shares = pd.DataFrame(values / np.maximum(totals, 1.0)[:, None], labels, table.columns)
    return shares[totals > 0].reindex(columns=prices.columns).fillna(0.0).sort_index()


def index_levels(prices: pd.DataFrame, weights: pd.DataFrame) -> Floats:
    """What 100 becomes from the first bar on, rebalanced to each filled row of `weights`."""
    values, shares = prices.ffill().to_numpy(), weights.to_numpy()
    starts, levels = np.flatnonzero(weights.notna().any(axis=1)), np.full(len(prices), 100.0)
    for start, end in zip(starts, [*starts[1:], len(prices) - 1], strict=True):
        held = (shares[start] > 0) & ~np.isnan(values[start])
        if not held.any():
            raise DataError(
                f"No asset with a weight has a price on {label_text(prices.index[start])}. Give "
                "their prices, or leave that date out of the weights."
            )
        growth = values[start : end + 1, held] / values[start, held]
        levels[start : end + 1] = levels[start] * np.average(growth, 1, shares[start, held])
    return levels


def place(snapshots: pd.DataFrame, bars: pd.Index, prices: pd.DataFrame) -> pd.DataFrame:
    """Put each snapshot on the first bar on or after its date; the latest wins a shared bar.

    `prices` has the columns of `snapshots`, and moves the weights from their date to the bar.
    """
    targets = np.searchsorted(bars.to_numpy(), snapshots.index.to_numpy())
    latest = {int(bar): row for row, bar in enumerate(targets) if bar < len(bars)}
    placed = np.full((len(bars), snapshots.shape[1]), np.nan)
    weights, values = snapshots.to_numpy(), prices.to_numpy()
    for bar, row in latest.items():
        placed[bar] = weights[row]
        if snapshots.index[row] == bars[bar]:
            continue
        since = _row_of(prices.index, snapshots.index[row])
        until = _row_of(prices.index, bars[bar])
        if since is not None and until is not None and since < until:
            placed[bar] = _moved(weights[row], values[since], values[since : until + 1])
    return pd.DataFrame(placed, bars, snapshots.columns, copy=False)


def _row_of(labels: pd.Index, label: Any) -> int | None:
    """The row with the prices of a date: its own, or the one before a weekend or a holiday."""
    row = int(np.searchsorted(labels.to_numpy(), pd.Index([label]).to_numpy()[0], "right")) - 1
    if row < 0 or not isinstance(labels, pd.DatetimeIndex):
        return row if row >= 0 and labels[row] == label else None
    days = day_numbers(pd.DatetimeIndex([labels[row], label])).astype("datetime64[D]")
    return row if np.busday_count(days[0], days[1]) <= 1 else None


def _moved(weights: Floats, start: Floats, path: Floats) -> Floats:
    """Members without prices are taken to move like the others, so they keep their share."""
    last_quote = len(path) - 1 - np.argmax(~np.isnan(path[::-1]), axis=0)
    growth = path[last_quote, np.arange(len(start))] / start
    known = ~np.isnan(growth) & (weights > 0)
    if not known.any():
        return weights
    return np.where(
        known, weights * growth / np.average(growth[known], weights=weights[known]), weights
    )
