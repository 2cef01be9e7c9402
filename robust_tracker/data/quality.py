"""What was dropped from a market or looks wrong in it. Nothing here alters a price."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robust_tracker.data import suspects
from robust_tracker.data.periods import PERIODS_PER_YEAR, day_numbers, label_text


class Finding(NamedTuple):
    """One row of `Market.quality`. The asset and the date are None where they do not apply."""

    kind: str
    asset: Hashable
    date: Any
    detail: str
    # Whether it holds from its date to the last bar.
    lasting: bool = False


STALE_BARS = 5
YEAR_LENGTH = "year length"
# The key in the `attrs` of a table of findings that has the labels of the lasting ones.
_LASTING = "lasting"

# Kinds that can occur many times, most serious first. Any other kind's detail is a sentence.
_HEADINGS = {
    "100x jump": "a price jumps about 100-fold, as if it changed between pence and pounds",
    "bad day": "many prices jump and then jump back, so they are probably wrong",
    "likely split": "a price moves as in a split that was not adjusted for, or in a real jump",
    "possible split": "a price moves as in a 3-for-2 split, though the move may be real",
    "large move": "a price makes a very large move, which may be real",
    "wrong adjustment": "Yahoo's adjusted close disagrees with the dividends",
    "not repaired": "Yahoo's prices could not be checked for faults",
    "repaired": "a fault in Yahoo's prices was repaired",
    "no prices": "assets without any price are left out",
    "member without prices": "members of the index that have no prices are left out",
    "never a member": "assets that are not in the membership table are left out",
    "missing bars": "the dates resume after an unusually long break",
    "stale price": f"a price stays unchanged for {STALE_BARS} bars or more",
    "early end": "prices end before the index's do",
    "late start": "prices start later than the index's",
    "gap": "prices are missing for one bar or more",
    "dropped row": "rows of prices were dropped because the index has no value on them",
    "index trimmed": "index levels from before or after the assets' prices were dropped",
    "respelled": "members of the index go by Yahoo's spelling of their symbols",
    "unit": "prices in pence or cents were converted to the currency's main unit",
}
# Caveats that change how a backtest reads, or record routine tidying, but not today's decision.
_NOT_ABOUT_TODAY = (
    "survivors",
    "funds",
    "undated score",
    "steady lead",
    "price index",
    "not stocks",
    "repeated row",
    "index column",
)
# These assets could not be chosen at all, which touches every backtest.
_LEFT_OUT = ("no prices", "member without prices", "never a member")
_EXAMPLES = 3


def scan(prices: pd.DataFrame, index: pd.Series) -> Iterator[Finding]:
    """Find missing and suspicious values in aligned prices and index."""
    labels = list(prices.index)
    levels = index.to_numpy()
    index_name = name_in_findings(index)
    yield from _missing_bars(prices.index)
    moves = suspects.net_moves(prices, index)
    yield from starmap(Finding, suspects.steady_lead(moves, prices.index))
    yield from starmap(Finding, suspects.index_copies(moves, prices.columns))
    yield from starmap(Finding, suspects.bad_days(moves, prices))
    yield from starmap(Finding, suspects.jumps(index_name, levels, np.ones_like(levels), labels))
    yield from _stale(index_name, levels, labels)
    for asset, values in zip(prices.columns, prices.to_numpy().T, strict=True):
        yield from _missing(asset, values, labels)
        yield from starmap(Finding, suspects.jumps(asset, values, levels, labels))
        yield from _stale(asset, values, labels)


def assumed_year(labels: pd.Index, spacing: str | None) -> Iterator[Finding]:
    """Say so if the bars in a year are a guess, or if the dates show another number."""
    option = "`periods_per_year={0}` / `--periods-per-year {0}`"
    if not isinstance(labels, pd.DatetimeIndex):
        detail = (
            "The rows have no dates and are taken for weeks, 52 a year. If they are trading days, "
            f"yearly figures are wrong: give dates, or {option.format(252)}."
        )
        yield Finding(YEAR_LENGTH, None, None, detail)
    elif spacing == "daily" and (years := (labels[-1] - labels[0]).days / 365.25) >= 1:
        found, usual = round((len(labels) - 1) / years), PERIODS_PER_YEAR["daily"]
        if abs(found / usual - 1) > 0.02:
            detail = (
                f"The dates have {found} rows a year, but yearly figures assume {usual:g}. To "
                f"correct them, pass {option.format(found)}."
            )
            yield Finding(YEAR_LENGTH, None, None, detail)


def tabulate(findings: Iterable[Finding], *, dated: bool) -> pd.DataFrame:
    """Put findings in a table, caveats on the whole market first and then by seriousness."""
    rank = {kind: position for position, kind in enumerate(_HEADINGS)}
    rows = sorted(findings, key=lambda finding: rank.get(finding.kind, -1))
    table = pd.DataFrame(rows, columns=list(Finding._fields), dtype=object)
    table.attrs[_LASTING] = np.flatnonzero(table.pop("lasting")).tolist()
    table["date"] = pd.to_datetime(table["date"]) if dated else table["date"].astype("Int64")
    return table


def name_in_findings(index: pd.Series) -> Hashable:
    """The asset by which a finding names the index."""
    return "index" if index.name is None else index.name


def summarise(table: pd.DataFrame, held: Iterable[Hashable] = ()) -> list[str]:
    """Say a table of findings in about one sentence per kind, those on `held` assets first."""
    touches = table["asset"].isin(list(held))
    return _sentences(table[touches], "among the assets held, ") + _sentences(table[~touches])


def about_other_prices(table: pd.DataFrame, assets: Iterable[Hashable]) -> pd.Series:
    """Flag the findings about the prices of one asset that is not among `assets`."""
    of_prices = table["kind"].isin(list(_HEADINGS)) & ~table["kind"].isin(_LEFT_OUT)
    return of_prices & table["asset"].notna() & ~table["asset"].isin(list(assets))


def during(table: pd.DataFrame, prices: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
    """The findings about the bars from `start` to `end`, and those without a date."""
    dates = table["date"]
    # What was dropped beyond the market's ends concerns a run that reaches those ends.
    is_earlier = (dates < start).fillna(False).astype(bool) & (start > prices.index[0])
    is_later = (dates > end).fillna(False).astype(bool) & (end < prices.index[-1])
    for row in table[is_earlier].itertuples():
        if row.asset is None:
            is_earlier[row.Index] = row.Index not in table.attrs.get(_LASTING, ())
        elif row.asset in prices:
            is_earlier[row.Index] = not _lasts_until(row.kind, prices[row.asset], row.date, start)
    return table[~is_earlier & ~is_later]


def _lasts_until(kind: str, prices: pd.Series, date: Any, until: Any) -> bool:
    """Gaps and stale prices are dated by their first bar."""
    return kind in ("gap", "stale price") and prices.loc[date:until].nunique(dropna=False) == 1


def bearing_on(
    table: pd.DataFrame, prices: pd.DataFrame, start: Any, *, lacks_weights: bool
) -> NDArray[np.bool_]:
    """Flag the findings that touch a decision whose window begins at `start`.

    `prices` has a column for each asset concerned, and one for the index.
    """

    def bears(label: int, kind: str, asset: Hashable, date: Any) -> bool:
        if kind == "index weights":
            return lacks_weights
        if kind in _NOT_ABOUT_TODAY:
            return False
        if kind in _HEADINGS and asset is not None and asset not in prices:
            return False
        if pd.isna(date) or date >= start or label in table.attrs.get(_LASTING, ()):
            return True
        return asset in prices and _lasts_until(kind, prices[asset], date, start)

    return np.array([bears(*row[:4]) for row in table.itertuples()], dtype=bool)


def _sentences(table: pd.DataFrame, opening: str = "") -> list[str]:
    sentences: list[str] = []
    for kind, rows in table.groupby("kind", sort=False):
        if kind not in _HEADINGS:
            sentences.extend(rows["detail"].unique())
            continue
        shown = rows.head(_EXAMPLES)
        examples = [_place(*pair) for pair in zip(shown["asset"], shown["date"], strict=True)]
        more = f" and {len(rows) - _EXAMPLES} more" if len(rows) > _EXAMPLES else ""
        sentence = f"{opening}{_HEADINGS[kind]}: {', '.join(examples)}{more}."
        sentences.append(sentence[0].upper() + sentence[1:])
    return sentences


def _place(asset: Hashable, date: Any) -> str:
    parts = ([] if asset is None else [str(asset)]) + ([] if pd.isna(date) else [label_text(date)])
    return " on ".join(parts)


def _runs(flags: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The start and the exclusive stop of each run of True, shape (runs, 2)."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _missing(asset: Hashable, values: NDArray[np.float64], labels: list[Any]) -> Iterator[Finding]:
    for start, stop in _runs(np.isnan(values)):
        bars = f"{stop - start} bar{'s' if stop - start > 1 else ''}"
        if start == 0 and stop == len(values):
            yield Finding("no prices", asset, None, "left out: every price is missing")
        elif start == 0:
            yield Finding("late start", asset, labels[stop], f"first price, {bars} after the start")
        elif stop == len(values):
            yield Finding(
                "early end",
                asset,
                labels[start - 1],
                f"last price, {bars} before the end",
                lasting=True,
            )
        else:
            yield Finding("gap", asset, labels[start], f"no price for {bars}")


def _stale(asset: Hashable, values: NDArray[np.float64], labels: list[Any]) -> Iterator[Finding]:
    runs = _runs(values[1:] == values[:-1])
    for start, stop in runs[runs[:, 1] - runs[:, 0] + 1 >= STALE_BARS]:
        detail = f"{values[start]:g} for {stop - start + 1} bars"
        yield Finding("stale price", asset, labels[start], detail)


def _missing_bars(labels: pd.Index) -> Iterator[Finding]:
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 3:
        return
    gaps = np.diff(day_numbers(labels))
    # Exchanges close for up to eleven days around some holidays.
    for row in np.flatnonzero(gaps > max(12, 1.8 * np.median(gaps))):
        yield Finding("missing bars", None, labels[row + 1], f"{gaps[row]} days after the last bar")
