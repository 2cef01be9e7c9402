"""From a table, wide or long, to a date × asset DataFrame."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robust_tracker.data.files import currencies
from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.grid import Rows
from robust_tracker.data.files.headers import Names, column_names, fields_by_asset, price_column
from robust_tracker.data.files.long import one_field, one_series, ticker_column
from robust_tracker.data.files.numbers import parse_numbers
from robust_tracker.data.files.options import DOUBT, Options, check_prices, spell
from robust_tracker.data.files.returns import note_log_names
from robust_tracker.data.files.table import Table
from robust_tracker.data.files.vocabulary import (
    CLOSES,
    FIELDS,
    PRICES,
    QUANTITIES,
    is_adjusted_price,
    key,
)
from robust_tracker.data.periods import row_labels
from robust_tracker.errors import DataError

_CRSP_PRICES = ("prc", "dlyprc", "mthprc")
_CSMAR_PRICES = ("clsprc", "wclsprc", "mclsprc")


def to_frame(table: Table, options: Options) -> pd.DataFrame:
    """Return one number for each date and asset, in the file's order of rows."""
    text_columns = table.text_columns()
    table, options = one_field(table, text_columns, options)
    text_columns = [column for column in text_columns if column in table.columns]
    if (tickers := ticker_column(table, text_columns)) is not None:
        return _from_long(table, tickers, text_columns, options)
    source = table.grid.source
    assets = fields_by_asset(table, options)
    if assets is None:
        names = _asset_columns(table, text_columns, options)
        fields = dict.fromkeys(names, "")
    else:
        if options.optional_field:
            asked = set(map(key, options.price_columns()))
            having = {
                name: own for name, own in assets.items() if asked & {*map(key, own.values())}
            }
            assets = having or assets
        names = {
            price_column(own, source, options): asset
            for asset, own in assets.items()
            if len(assets) == 1 or not _is_remark(own, text_columns)
        }
        every_field = {column: name for own in assets.values() for column, name in own.items()}
        fields = {column: every_field[column] for column in names}
        _note_unadjusted(every_field, fields, source, options)
    check_prices(len(table.rows), len(names), source)
    values = _read(table, {c: fields[c] or names[c] for c in names}, fields, options)
    currencies.note_wide(table, names, assets or {}, options)
    if assets is None and not options.returns and _resembles_one_assets_bars(values):
        options.note(
            DOUBT,
            f"The columns of {source} were read as assets, but move like the open, high, low and "
            f"close of one. If so, name the close with {spell('price_column', 'NAME')}.",
        )
    if table.dates is not None and len(table.dates) < len(table.rows):
        kept = _first_copies(np.asarray(table.codes), values, source, options)
        table, values = table.only(kept), values[kept]
    return pd.DataFrame(values, table_labels(table), list(names.values()), copy=False)


def table_labels(table: Table) -> pd.Index:
    """The unique dates, or the numbers, of a wide table's rows."""
    if table.dates is None:
        return pd.RangeIndex(len(table.rows))
    return row_labels(table.dates[table.codes].rename("Date"), table.grid.source)


def checked_names(table: Table) -> Names:
    """The names of a wide table's columns, each given and different from the others."""
    names = column_names(table)
    seen = set()
    for column, name in names.items():
        if not name:
            raise DataError(
                f"{table.grid.source}: column {column + 1} has values but no name. Name it, and "
                "check that no number contains the separator."
            )
        if name in seen:
            raise DataError(
                f"Duplicate column {name!r} in {table.grid.source}. Rename or remove one of them."
            )
        seen.add(name)
    return names


def _read(table: Table, titles: Names, fields: Names, options: Options) -> NDArray[np.float64]:
    others = [column for column in table.columns if column not in titles]
    quotes = all(key(name) in _CRSP_PRICES for name in fields.values())
    values = parse_numbers(table.grid, table.rows, titles, others, options, codes=not quotes)
    note_log_names(table.grid, titles.values(), options)
    if quotes and (values <= 0).any():
        options.note(
            "quotes",
            f"{table.grid.source}: {(values <= 0).sum()} prices were read as CRSP writes them: a "
            "minus sign marks the midpoint of bid and ask, and 0 means no price.",
        )
        return np.where(values == 0, np.nan, np.abs(values))
    return values


def _first_copies(slots: Rows, values: NDArray[np.float64], source: str, options: Options) -> Rows:
    """The positions of the rows that do not repeat an earlier row's slot and values."""
    shared = np.flatnonzero(pd.Index(slots).duplicated(keep=False))
    copies = shared[pd.DataFrame(values[shared]).assign(slot=slots[shared]).duplicated()]
    if len(copies):
        options.note("repeated row", f"{source}: {len(copies)} repeated rows were read once.")
    return np.delete(np.arange(len(slots)), copies)


def _is_remark(fields: Names, text_columns: list[int]) -> bool:
    return all(c in text_columns and key(name) not in FIELDS for c, name in fields.items())


def _note_unadjusted(fields: Names, chosen: Names, source: str, options: Options) -> None:
    names = {key(name) for name in chosen.values()}
    if options.unadjusted and (adjusted := list(filter(is_adjusted_price, chosen.values()))):
        raise DataError(
            f"{source} has only {adjusted[0]!r}, which already includes the dividends. Give "
            "closes that are not adjusted for dividends. If this column is not adjusted after "
            f"all, name it with {spell('price_column', adjusted[0])}."
        )
    has_factor = any(key(name) in ("cfacpr", "ajexdi") for name in fields.values())
    if names & {*_CRSP_PRICES, *_CSMAR_PRICES} or (has_factor and names & set(CLOSES)):
        options.note(
            "unadjusted",
            f"The prices in {source} are not adjusted for splits or dividends. If the file also "
            f"has returns, read the returns with {spell('returns', True)}.",
        )


def _asset_columns(table: Table, text_columns: list[int], options: Options) -> Names:
    source = table.grid.source
    names = checked_names(table)
    if options.price_column is not None and len(names) > 1 and not options.companion:
        price_column(names, source, options)
    for column in text_columns:
        example = table.values(column)[0]
        if looks_like_date(example) or len(names) == 1:
            raise DataError(
                f"{source}: column {names[column]!r} holds {example!r}, not prices. Remove the "
                "column or, if it holds the dates of the columns to its right, give it the same "
                "header as the first column of dates."
            )
        name = names.pop(column)
        options.note(
            DOUBT,
            f"{source}: column {name!r} was ignored, because it holds text such as {example!r}.",
        )
    for column in [column for column, name in names.items() if key(name) in QUANTITIES]:
        if len(names) == 1:
            raise DataError(f"{source} has {names[column]!r} but no prices. Check the export.")
        options.note(
            DOUBT,
            f"{source}: column {names.pop(column)!r} was ignored, because its header says that it "
            "does not hold prices.",
        )
    return names


def _from_long(
    table: Table, tickers: int, text_columns: list[int], options: Options
) -> pd.DataFrame:
    grid, table = table.grid, one_series(table, tickers, options)
    fields = {
        column: name
        for column, name in column_names(table).items()
        if column != tickers and (column not in text_columns or key(name) in PRICES)
    }
    if not fields:
        raise DataError(f"{grid.source} has dates and tickers but no prices. Check the export.")
    column = price_column(fields, grid.source, options)
    chosen = {column: fields[column]}
    _note_unadjusted(fields, chosen, grid.source, options)
    assets, names = grid.distinct(table.rows, tickers)
    if "" in names:
        row = table.rows[assets == names.index("")][0]
        raise DataError(f"{grid.place(row)} has no ticker. Give it one, or remove the row.")
    frame = _pivot(table, assets, names, _read(table, chosen, chosen, options), options)
    currencies.note_long(table, column_names(table), column, assets, names, options)
    # A research database repeats the index's value on each stock's row.
    for other, name in fields.items():
        if other != column and options.is_index(name) and not options.companion:
            levels = _read(table, {other: name}, {other: name}, options)
            given = np.flatnonzero(~np.isnan(levels[:, 0]))
            if len(given) and name not in frame:
                quiet, one = replace(options, notes=[]), np.zeros_like(given)
                frame[name] = _pivot(table.only(given), one, [name], levels[given], quiet)[name]
    return frame


def _pivot(
    table: Table, assets: Rows, names: list[str], values: NDArray[np.float64], options: Options
) -> pd.DataFrame:
    grid = table.grid
    assert table.dates is not None
    assert table.codes is not None
    day_codes, days = pd.factorize(table.dates.normalize())
    check_prices(len(days), len(names), grid.source)
    rows, codes = table.rows, table.codes
    slots = day_codes[codes] * len(names) + assets
    if np.bincount(slots).max() > 1:
        kept = _first_copies(codes * len(names) + assets, values, grid.source, options)
        rows, codes, assets, slots = (part[kept] for part in (rows, codes, assets, slots))
        values = values[kept]
        if (counts := np.bincount(slots)).max() > 1:
            twins = np.flatnonzero(slots == np.argmax(counts > 1))
            owner = f"{names[assets[twins[0]]]}, {grid.place(rows[twins[1]])}"
            row_labels(table.dates[codes[twins]], owner)
    wide = np.full(len(days) * len(names), np.nan)
    wide[slots] = values[:, 0]
    # One asset's own times show whether its dates were moved to UTC.
    row_labels(table.dates[codes[assets == 0]], grid.source)
    return pd.DataFrame(wide.reshape(len(days), -1), days.rename("Date"), names, copy=False)


def _resembles_one_assets_bars(values: NDArray[np.float64]) -> bool:
    """Whether two columns lie between two others on every row, in a band as narrow as a day's."""
    if not 4 <= values.shape[1] <= 8:
        return False
    complete = values[(values > 0).all(axis=1) & np.isfinite(values).all(axis=1)][:500]
    if len(complete) < 20:
        return False
    logs = np.log(complete).T
    for high, low in itertools.permutations(logs, 2):
        inside = ((logs <= high) & (logs >= low)).all(axis=1).sum()
        if inside >= 4 and np.median(high - low) < 3 * np.diff(high).std():
            return True
    return False
