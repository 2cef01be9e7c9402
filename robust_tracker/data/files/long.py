"""The columns of a long table that say whose value a row holds, and of which field."""

from dataclasses import replace

import numpy as np
import pandas as pd

from robust_tracker.data.files.headers import column_names, price_column
from robust_tracker.data.files.options import Options, listing
from robust_tracker.data.files.table import Table
from robust_tracker.data.files.vocabulary import (
    FIELD_COLUMNS,
    FIELDS,
    PRICES,
    RETURNS,
    TICKERS,
    key,
)
from robust_tracker.errors import DataError

_SHARE_SERIES = ("EQ", "BE", "BZ", "SM", "ST")


def one_field(table: Table, text_columns: list[int], options: Options) -> tuple[Table, Options]:
    """If a column names each row's field, keep the rows of the price, and drop that column."""
    if table.dates is None or len(table.dates) == len(table.rows) or not table.headers:
        return table, options
    asked = set(map(key, options.price_columns()))
    for column in text_columns:
        title = key(column_names(table)[column])
        if title in TICKERS:
            continue
        codes, texts = table.grid.distinct(table.rows, column)
        keys = set(map(key, texts))
        priced = keys & {*PRICES, *RETURNS} and len(keys & FIELDS) > len(keys) / 2
        has_tickers = any(key(name) in TICKERS for name in column_names(table).values())
        # A column named Variable may also hold the tickers of a melted table.
        if priced or keys & asked or (title in FIELD_COLUMNS and has_tickers):
            chosen = price_column(dict(enumerate(texts)), table.grid.source, options)
            part = table.only(np.flatnonzero(codes == chosen)).without(column)
            return part, replace(options, price_column=None)
    return table, options


def one_series(table: Table, tickers: int, options: Options) -> Table:
    """India's exchanges list a company's bonds under its symbol, with another series."""
    named = [c for c, title in column_names(table).items() if key(title) in ("series", "sctysrs")]
    if not named:
        return table
    assets, (codes, series) = (
        table.grid.distinct(table.rows, tickers)[0],
        table.grid.distinct(table.rows, named[0]),
    )
    is_share = np.isin(series, _SHARE_SERIES)[codes]
    has_several = pd.Series(codes).groupby(assets).transform("nunique").to_numpy() > 1
    is_other = has_several & ~is_share & is_share.any()
    if is_other.any():
        detail = f"{is_other.sum()} rows were ignored, because their series is not the share's."
        options.note("ignored row", f"{table.grid.source}: {detail}")
    return table.only(np.flatnonzero(~is_other))


def ticker_column(table: Table, text_columns: list[int]) -> int | None:
    """The column that says whose price a row holds, if the table is long."""
    if table.dates is None or len(table.columns) < 2 or not table.headers:
        return None
    repeated = len(table.dates) < len(table.rows)
    if not (
        repeated or text_columns or any(key(n) in TICKERS for n in table.headers[-1].cells.values())
    ):
        return None
    keys = {column: key(name) for column, name in column_names(table).items()}
    has_price = any(name in PRICES or name in RETURNS for name in keys.values())
    named = sorted((c for c in keys if keys[c] in TICKERS), key=lambda c: TICKERS.index(keys[c]))
    unnamed = [column for column in text_columns if keys[column] not in FIELDS]
    if not repeated:
        # One asset's file may repeat its ticker on every row.
        one_value = has_price or len(table.columns) - len(text_columns) == 1
        for column in (c for c in named if one_value or keys[c] in ("ticker", "symbol")):
            count = len(table.grid.distinct(table.rows, column)[1])
            if count == 1 or (column in text_columns and keys[column] not in ("name", "id")):
                return column
        return None
    for column in named:
        texts = table.grid.distinct(table.rows, column)[1]
        # A column named Index or Id may also hold levels or row numbers.
        if column in text_columns or len(texts) <= len(table.rows) / 2:
            return column
    varying = [column for column in unnamed if len(table.values(column)) > 1]
    if len(varying) > 1:
        raise DataError(
            f"{table.grid.source} repeats its dates, and any of "
            f"{listing(column_names(table)[c] for c in varying)} may name the asset. "
            'Name the right one, as in `columns={"symbol": "HEADER"}` / `--column symbol=HEADER`.'
        )
    if varying:
        return varying[0]
    # Under a header that is not known, tickers that are numbers differ within each date.
    for column in [column for column in table.columns if keys[column] not in FIELDS][:2]:
        codes, texts = table.grid.distinct(table.rows, column)
        if 1 < len(texts) <= len(table.rows) / 2 and all(map(str.isdecimal, texts)):
            slots = np.asarray(table.codes) * len(texts) + codes
            if len(np.unique(slots)) == len(slots) and len(slots) >= 1.5 * len(table.dates):
                return column
    return None
