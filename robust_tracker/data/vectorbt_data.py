"""vectorbt's own data objects, such as `vbt.YFData`, as a table of prices and an index."""

import sys
from typing import Any

import pandas as pd

from robust_tracker.data.periods import row_labels
from robust_tracker.errors import DataError

_PRICE_COLUMNS = ("adj close", "close")  # the first includes dividends
# In UTC, the midnights of the exchanges from Honolulu to Auckland lie within a day from here.
_EARLIEST_MIDNIGHT = pd.Timedelta(hours=-13)


def from_vectorbt(prices: Any, index: Any) -> tuple[Any, Any]:
    """The assets' closes and the index of a `vbt.Data`. Any other prices pass as they are."""
    # Nobody can hold such an object without having imported vectorbt, which is slow to import.
    vectorbt = sys.modules.get("vectorbt")
    if vectorbt is None or not isinstance(prices, vectorbt.Data):
        return prices, index
    closes = {symbol: _closes(symbol, table) for symbol, table in prices.data.items()}
    if isinstance(index, pd.Series | pd.DataFrame):
        index = on_local_dates(index.dropna())
    elif pd.api.types.is_hashable(index) and index in closes:
        index = closes.pop(index).rename(index)
    else:
        raise DataError(
            f"index must be one of the data's symbols ({', '.join(map(repr, prices.symbols[:8]))}) "
            f"or a Series of index levels; got {index!r}."
        )
    return pd.DataFrame(closes), index


def _closes(symbol: Any, table: pd.DataFrame | pd.Series) -> pd.Series:
    if isinstance(table, pd.DataFrame):
        columns = {str(name).lower(): name for name in table.columns}
        found = [columns[name] for name in _PRICE_COLUMNS if name in columns]
        if not found and table.shape[1] != 1:
            raise DataError(
                f"The data of {symbol!r} has no column 'Close' among {list(table.columns)}. Select "
                "the column of prices, as in data['Price']."
            )
        table = table[(found or table.columns)[0]]
    # vectorbt gives each exchange's midnight a row of its own, which is blank for the others.
    closes = on_local_dates(table.dropna())
    return closes.set_axis(row_labels(closes.index, f"the data of {symbol!r}"))


def on_local_dates(table: Any) -> Any:
    """Undo vectorbt's conversion to UTC, which puts a midnight east of London on the day before."""
    stamps = table.index
    if getattr(stamps, "tz", None) is None:
        return table
    local = stamps.tz_localize(None)
    if (local == local.normalize()).all():
        return table.set_axis(local)
    utc = stamps.tz_convert(None)
    moved = utc - _EARLIEST_MIDNIGHT
    # Times of the close are late in UTC too. Moved, those of a Friday would fall on a Saturday.
    are_closes = moved.day_of_week.max() > 4 >= local.day_of_week.max()
    are_midnights = not are_closes and (utc == utc.floor("15min")).all()
    return table.set_axis(moved if are_midnights else local)
