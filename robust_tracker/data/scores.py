"""Scores and sectors by asset, checked, and looked up as they were known on a date."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from robust_tracker.data.align import check_names, dated_like
from robust_tracker.data.symbols import match_symbols
from robust_tracker.errors import DataError

# One value for each asset, or a row of them for each date on which some became known.
ByAsset: TypeAlias = pd.Series | pd.DataFrame


def clean_scores(scores: Any, prices: pd.DataFrame) -> dict[str, ByAsset]:
    """Return each score as numbers for the assets of `prices`."""
    if not isinstance(scores, Mapping | pd.DataFrame) or not all(
        isinstance(x, str) for x in scores
    ):
        raise DataError(
            "scores must map each score's name to its values, as in {'carbon': series}; got "
            f"{type(scores).__name__}. For a file, use read_scores."
        )
    return {x: _by_asset(scores[x], prices, f"the score {x!r}", _numbers) for x in scores}


def clean_sectors(sectors: Any, prices: pd.DataFrame) -> ByAsset:
    """Return each asset's sector as text, or NaN. A table keeps only the rows that change one."""
    names: list[Any] = []

    def numbered(table: pd.DataFrame) -> pd.DataFrame:
        """pandas fills and compares numbers many times faster than text."""
        codes, found = pd.factorize(table.to_numpy(dtype=object).T.ravel())
        names.extend([*map(str, found), np.nan])
        codes = np.where(codes < 0, np.nan, codes).reshape(table.shape[::-1]).T
        return pd.DataFrame(codes, table.index, table.columns)

    table = _by_asset(sectors, prices, "sectors", numbered).fillna(-1).astype(int)
    texts = np.array(names, dtype=object)
    if isinstance(table, pd.Series):
        return pd.Series(texts[table], table.index, dtype=object)
    table = table[np.r_[True, np.diff(table, axis=0).any(axis=1)]]
    return pd.DataFrame(texts[table], table.index, table.columns, dtype=object)


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    numbers = table.fillna(np.nan).astype(float)
    if np.isinf(numbers).any(axis=None):
        raise ValueError(f"that of {numbers.columns[np.isinf(numbers).any()][0]} is infinite")
    return numbers


def _by_asset(
    given: Any, prices: pd.DataFrame, owner: str, convert: Callable[[pd.DataFrame], pd.DataFrame]
) -> ByAsset:
    """In a table, an asset's last value holds until its next one."""
    is_dated = isinstance(given, pd.DataFrame)
    if is_dated:
        table = given.set_axis(dated_like(given, prices, owner)).sort_index()
    elif isinstance(given, pd.Series | Mapping):
        table = pd.Series(given, dtype=object).dropna().to_frame().T
    else:
        raise DataError(
            f"Give {owner} as a Series or a dict by asset, or as a DataFrame of dates by assets; "
            f"got {type(given).__name__}."
        )
    if not table.columns.is_unique:
        asset = table.columns[table.columns.duplicated()][0]
        raise DataError(f"{asset!r} is in {owner} more than once. Give each asset one value.")
    if not table.empty:
        table = table.rename(columns=match_symbols(table.columns, prices.columns))
        check_names(table.columns, prices, owner)
    try:
        table = convert(table.reindex(columns=prices.columns)).dropna(how="all").ffill()
    except (TypeError, ValueError) as error:
        raise DataError(f"Give {owner} as numbers, with NaN for none ({error}).") from None
    if table.empty:
        raise DataError(f"The table of {owner} is empty. Give values, or leave it out.")
    return table if is_dated else table.iloc[0].rename(None)


def known_on(values: ByAsset, label: Any) -> pd.Series:
    """The values as they were known on a date. Before the first row of a table, none is."""
    if isinstance(values, pd.Series):
        return values
    rows = values.index.searchsorted(label, "right")
    return values.iloc[rows - 1] if rows else pd.Series(np.nan, values.columns)


def part_of(values: ByAsset, assets: list[Any], last: Any) -> ByAsset:
    """The values of some assets, without those that are dated after `last`."""
    return values.loc[assets] if isinstance(values, pd.Series) else values.loc[:last, assets]
