"""From the lines of a fund or an index to each stock's share of all its stocks."""

import numpy as np
import pandas as pd

from robust_tracker.data.constituents import LISTING_COLUMNS
from robust_tracker.data.files import roles
from robust_tracker.data.files.options import Options, listing
from robust_tracker.data.files.records import Records
from robust_tracker.data.periods import label_text
from robust_tracker.errors import DataError

# A whole list adds up to 1 within this, given rounding and the fund's cash.
_SLACK = 0.05
# Market values replace weights that are rounded to 0.01 % if they agree within this.
_ROUNDING = 2e-4


def stock_weights(records: Records, dates: pd.DatetimeIndex, options: Options) -> pd.DataFrame:
    """Return date, asset, weight and sector, without cash, derivatives and totals."""
    source, kinds = records.grid.source, records.kinds()
    is_line = kinds != roles.TOTAL
    records, dates, kinds = records.only(is_line), dates[is_line], kinds[is_line]
    role = "weight" if "weight" in records else "value"
    lines = pd.DataFrame(
        {
            "date": dates,
            **{name: records.strings(name) for name in ("asset", "name", "sector")},
            **{role: texts for role, texts in records.listing().items() if role in records},
            "weight": records.numbers(role, options),
            "value": _values(records, options),
            "stock": kinds == roles.STOCK,
            "named": records.holds("asset", lambda text: roles.is_symbol(text) or len(text) > 24),
        }
    )
    # A line without a symbol or a name is a total.
    lines = lines[lines["named"] | (lines["name"] != "") | ~lines["stock"]]
    has_twins = lines.duplicated(["date", "asset"]).any()
    lines = lines.drop_duplicates() if has_twins else lines
    if lines["weight"].isna().all():
        return lines.loc[lines["stock"] & lines["named"], ["date", "asset", *_texts(lines)]]
    lines["stock"] &= ~(lines["weight"] < 0)
    if role == "value":
        title = records.header[records.columns[role]]
        options.note("constituents", f"{source} has no weights, so they were made from {title!r}.")
        lines["weight"] /= _totals(lines, lines["weight"].where(lines["stock"]))
        lines.loc[~lines["stock"], "weight"] = 0.0
    in_percent = records.marked("weight", "%$").any()
    stocks = as_fractions(lines, source, options, in_percent=bool(in_percent))
    if "value" in records:
        exact = stocks["value"] / _totals(stocks, stocks["value"])
        if ((exact - stocks["weight"]).abs() <= _ROUNDING).all() and (exact >= 0).all():
            stocks["weight"] = exact
    if len(blank := stocks["asset"][stocks["named"] & stocks["weight"].isna()].unique()):
        options.note(
            "constituents", f"These members have no weight in {source}: {listing(blank, 5)}."
        )
    _note_left_out(lines[~lines["stock"]], stocks[~stocks["named"]], source, options)
    stocks = stocks[stocks["named"]].reset_index(drop=True)
    stocks = _one_line_each(stocks, source) if has_twins else stocks
    return stocks[["date", "asset", "weight", *_texts(stocks)]]


def _texts(lines: pd.DataFrame) -> list[str]:
    return [name for name in ("sector", *LISTING_COLUMNS) if name in lines]


def as_fractions(
    lines: pd.DataFrame, source: str, options: Options, *, in_percent: bool = False
) -> pd.DataFrame:
    """Keep the stocks, with weights that add up to 1 unless the list is only part of the index."""
    is_stock = lines.get("stock", pd.Series(True, lines.index))
    weights = lines["weight"].fillna(0.0)
    stocks = _totals(lines, weights.where(is_stock))
    if in_percent or stocks.max() > 1.5:
        weights, stocks = weights / 100, stocks / 100
    # Futures may be listed at their exposure, on top of the cash that backs them.
    whole = np.maximum(stocks, _totals(lines, weights))
    if (wrong := ~(stocks <= 1 + _SLACK) | (is_stock & (weights < 0))).any():
        date = lines["date"][wrong].iloc[0]
        raise DataError(
            f"The weights{'' if pd.isna(date) else ' of ' + label_text(date)} in {source} add up "
            f"to {stocks[wrong].iloc[0]:.0%}, or are negative. Give one list for each date, in "
            "percent or in fractions."
        )
    partial = whole < 1 - _SLACK
    if partial.any():
        options.note(
            "constituents",
            f"The weights in {source} add up to only {whole.min():.1%}, so the file was taken to "
            "list only a part of the index.",
        )
    base = stocks.where(~partial, 1 - (whole - stocks))
    return lines.assign(
        weight=(weights / base.where(base > 0, 1.0)).where(lines["weight"].notna())
    )[is_stock]


def _totals(lines: pd.DataFrame, amounts: pd.Series) -> pd.Series:
    return amounts.groupby(lines["date"], dropna=False).transform("sum")


def _values(records: Records, options: Options) -> np.ndarray:
    """Market values only refine the weights, so they need not be readable."""
    try:
        return records.numbers("value", options)
    except DataError:
        return np.full(len(records.rows), np.nan)


def _note_left_out(
    others: pd.DataFrame, unnamed: pd.DataFrame, source: str, options: Options
) -> None:
    if len(others):
        names = others["asset"].where(others["named"], others["name"]).unique()
        options.note(
            "not stocks",
            f"These lines are not stocks, and were left out of the members: {listing(names, 5)}.",
        )
    if len(unnamed):
        options.note(
            "constituents",
            f"Stocks without a symbol in {source} were left out: "
            f"{listing(unnamed['name'].unique(), 3)}, with up to "
            f"{_totals(unnamed, unnamed['weight']).max():.2%} of the weight.",
        )


def _one_line_each(stocks: pd.DataFrame, source: str) -> pd.DataFrame:
    """Add up one company's lines, and tell apart companies that share a symbol."""
    slot = ["date", "asset"]
    twins = stocks[stocks.duplicated(slot, keep=False)]
    if len(twins):
        if (twins["name"] == "").any():
            date, asset = twins[slot].iloc[0]
            raise DataError(
                f"{asset} has two weights{'' if pd.isna(date) else ' on ' + label_text(date)} in "
                f"{source}. Keep one list for each date."
            )
        # Exchanges reuse symbols. Only a line that dwarfs the others is surely the one meant.
        own = twins.groupby([*slot, "name"], dropna=False)["weight"].transform("sum")
        minor = twins[own < 0.9 * twins.groupby(slot, dropna=False)["weight"].transform("sum")]
        stocks.loc[minor.index, "asset"] = minor["asset"] + " (" + minor["name"] + ")"
        merged = stocks.groupby(slot, dropna=False, sort=False, as_index=False)
        stocks = merged.agg(weight=("weight", "sum"), **{x: (x, "first") for x in _texts(stocks)})
    return stocks
