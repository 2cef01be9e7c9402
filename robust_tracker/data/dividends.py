"""Dividends paid in cash beside closes that leave them out, and the total returns of the two."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data import align
from robust_tracker.data.periods import label_text
from robust_tracker.errors import DataError, DataWarning

_OWNER = "the dividends"
# A usual payment is some tenths of a percent of the price. One stock may well pay a token cent.
_LEAST_YIELD, _LEAST_PAYERS = 3e-4, 3


def clean_dividends(table: Any, prices: pd.DataFrame) -> pd.DataFrame:
    """Return the cash per share on the rows and assets of `prices`, with zeros for none.

    An ex-date between two rows counts on the later one. Up to the first row, and before an asset's
    first price, nobody can have held the asset, so such dividends are left out.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            "dividends must be a DataFrame of cash per share, with a row per ex-date and a column "
            f"per asset; got {type(table).__name__}."
        )
    if table.empty:
        return pd.DataFrame(0.0, prices.index, prices.columns)
    labels = align.dated_like(table, prices, _OWNER)
    align.check_names(table.columns, prices, _OWNER)
    given = table.set_axis(labels).reindex(columns=prices.columns)
    amounts = given.apply(pd.to_numeric, errors="coerce").astype(float)
    if len(wrong := np.argwhere(given.notna() & ~((amounts >= 0) & (amounts < np.inf)))):
        row, column = wrong[0]
        raise DataError(
            f"The dividend of {given.columns[column]} on {label_text(labels[row])} is "
            f"{given.iat[row, column]}. Give the cash per share, or leave the cell empty."
        )
    before = prices.ffill().shift()
    paid = summed_on(amounts.fillna(0.0), prices.index).where(before.notna(), 0.0)
    if len(wrong := np.argwhere(paid >= before)):
        row, column = wrong[0]
        raise DataError(
            f"The dividend of {paid.columns[column]} on {label_text(paid.index[row])} is "
            f"{paid.iat[row, column]:g}, and the close before it only {before.iat[row, column]:g}. "
            "Give both in the same currency and unit, and adjusted for the same splits."
        )
    usual = (paid / before).where(paid > 0).median().dropna()
    if len(usual) >= _LEAST_PAYERS and usual.median() < _LEAST_YIELD:
        warnings.warn(
            f"The usual dividend is only {usual.median():.4%} of the price, so the dividends may "
            "be yields, or in another unit than the prices. Give the cash per share.",
            DataWarning,
            stacklevel=3,
        )
    return paid


def part_of_dividends(gains: pd.DataFrame, dividends: pd.DataFrame | None) -> pd.DataFrame | None:
    """Check funds' capital gains against all that was paid. Return None if there are none."""
    if dividends is None or (gains > dividends * (1 + 1e-4)).any(axis=None):
        raise DataError(
            "capital_gains must be a part of dividends, which is all the cash that a share pays. "
            "Add the gains to the dividends too."
        )
    return gains.clip(upper=dividends) if gains.any(axis=None) else None


def summed_on(dividends: pd.DataFrame, bars: pd.Index) -> pd.DataFrame:
    """Add up the dividends after one bar and up to the next. The first bar has none."""
    places = bars.searchsorted(dividends.index)
    inside = (places > 0) & (places < len(bars))
    sums = dividends[inside].groupby(places[inside]).sum()
    return sums.reindex(range(len(bars)), fill_value=0.0).set_axis(bars)


def reinvested_shares(prices: pd.DataFrame, dividends: pd.DataFrame) -> Floats:
    """What one share has become on each row, by the rule that Yahoo adjusts its closes with."""
    yields = (dividends / prices.ffill().shift()).fillna(0.0).to_numpy()
    return np.cumprod(1.0 / (1.0 - yields), axis=0)
