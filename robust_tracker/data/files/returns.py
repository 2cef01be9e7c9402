"""Telling returns from prices, and compounding them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.numbers import FIRST_QUOTE
from robust_tracker.data.files.options import LOG_RETURNS, Options, spell
from robust_tracker.data.periods import infer_spacing, label_text
from robust_tracker.errors import DataError

START_LEVEL = 100.0
# A typical return is smaller than this as a fraction, and larger in percent.
_TYPICAL_LIMIT = 0.2
_LOG_NAME = re.compile(r"(?i)(?<![a-z])(log|ln)[\W_]*(ret|rend|diff|r(?![a-z]))|ret\w*[\W_]log\b")


def note_log_names(grid: Grid, titles: Iterable[str], options: Options) -> None:
    """Doubt simple returns in a file or a column whose name speaks of logarithms."""
    if options.returns and options.returns != "log":
        for name in filter(_LOG_NAME.search, [grid.stem, *titles]):
            options.note(
                LOG_RETURNS,
                f"{name!r} sounds like log returns, but {grid.source} was compounded as simple "
                'returns. If they are log returns, pass `returns="log"` / `--log-returns`.',
            )
            break


def like_the_assets(index: pd.Series, source: str, options: Options) -> pd.Series:
    """Return the index as returns if the assets are returns, else as levels.

    Levels are never negative and stay near their last value, so the two cannot be confused.
    """
    values = index.dropna()
    if len(values) < 2:
        return index
    if options.returns:
        scale = 100 if options.percent else 1
        if len(values) <= 3 or values.min() <= 0 or values.median() * scale < 10:
            return index
        moves = values.pct_change().fillna(FIRST_QUOTE)
        if moves.abs().median() > _TYPICAL_LIMIT:
            return index
        options.note(
            "index", f"The index in {source} was read as levels, although the assets are returns."
        )
        if options.returns == "log":
            moves.iloc[1:] = np.log1p(moves.iloc[1:])
        return moves.reindex(index.index)
    if (values < 0).mean() <= 0.15:
        return index
    in_percent = values[values != 0].abs().median() > _TYPICAL_LIMIT
    moves = index / (100 if in_percent else 1)
    if moves.min() <= -1 or moves.max() > 1:
        return index
    is_log = bool(_LOG_NAME.search(f"{index.name} {source.rpartition('/')[2]}"))
    options.note(
        "index",
        f"The index in {source} was read as {'log' if is_log else 'simple'} "
        f"returns{' in percent' if in_percent else ''} and compounded, although the assets are "
        "prices.",
    )
    return compound((np.expm1(moves) if is_log else moves).to_frame(), source, options).iloc[:, 0]


def check_kind(frame: pd.DataFrame, source: str, options: Options) -> None:
    """Refuse returns that were given as prices, and the reverse. The rows are in time order."""
    values = frame.to_numpy()
    if options.returns:
        values = np.where(values == FIRST_QUOTE, np.nan, values)
    is_finite = np.isfinite(values)
    if not is_finite.any():
        return
    if _are_growth_factors(values):
        raise DataError(
            f"The values in {source} scatter around 1 like growth factors, not prices. "
            f"Subtract 1 from them and pass {spell('returns', True)}."
        )
    if not options.returns:
        negative = np.count_nonzero(values < 0) / np.count_nonzero(is_finite)
        if negative > 0.15:
            raise DataError(
                f"{negative:.0%} of the values in {source} are negative, so they are "
                f"not prices. If they are returns, pass {spell('returns', True)}."
            )
        return
    present = values[is_finite]
    moves = np.abs(present[present != 0])
    typical = np.median(moves) if len(moves) else 0.0
    if present.min() > 0 and (typical > _TYPICAL_LIMIT or options.percent) and len(present) > 3:
        raise DataError(
            f"The values in {source} are all positive, like prices. Leave out "
            f"{spell('returns', True)}, which applies to all assets."
        )
    if typical > _TYPICAL_LIMIT:
        raise DataError(
            f"A typical return in {source} is {typical:.3g}, or {typical:.0%}. If the returns "
            f"are in percent, add {spell('percent', True)}."
        )
    ruin = np.abs(values) > 20 if options.returns == "log" else values <= -1
    if (wrong := ruin | np.isinf(values)).any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"{source}: the return of {frame.columns[column]} on {label_text(frame.index[row])} "
            f"is {values[row, column]:.0%}, which leaves no price. Empty the cell if it is "
            f"missing, or add {spell('percent', True)} if returns are in percent."
        )


def _are_growth_factors(values: np.ndarray) -> bool:
    """Prices stay near their last value; growth factors return to 1 on every row."""
    centred = values[:2000, :20] - 1
    steps = np.diff(np.where(np.isinf(centred), np.nan, centred), axis=0)
    centred, steps = centred[np.isfinite(centred)], steps[np.isfinite(steps)]
    if len(values) < 30 or len(steps) < 29 or np.abs(centred).max() > 2:
        return False
    return bool(np.mean(steps**2) > 1.2 * np.mean(centred**2))


def compound(returns: pd.DataFrame, source: str, options: Options) -> pd.DataFrame:
    """Turn returns into prices, which start one bar before the first return."""
    quoted = returns == FIRST_QUOTE
    returns = returns.mask(quoted)
    if options.returns == "log":
        returns = np.expm1(returns)
    present = returns.notna()
    if not present.to_numpy().any():
        return returns
    if present.iloc[0].any():
        returns = returns.reindex(returns.index.insert(0, _label_before(returns.index)))
        quoted = quoted.reindex(returns.index, fill_value=False)
        if not isinstance(returns.index, pd.DatetimeIndex):
            returns, quoted = returns.reset_index(drop=True), quoted.reset_index(drop=True)
        present = returns.notna()
    prices = START_LEVEL * (1 + returns).cumprod()
    # A later start gets no such bar: it would announce the listing ahead of time.
    first = int(present.any(axis=1).to_numpy().argmax())
    prices.iloc[first - 1] = np.where(present.iloc[first], START_LEVEL, np.nan)
    if quoted.to_numpy().any():
        prices = prices.mask(quoted, prices.ffill().fillna(START_LEVEL))
    holes = int((~present & present.cummax() & present[::-1].cummax()[::-1]).to_numpy().sum())
    if holes:
        options.note(
            "missing returns",
            f"{source} lacks {holes} returns. Those bars have no price, and later prices "
            "leave out what happened in them.",
        )
    return prices


def _label_before(labels: pd.Index) -> object:
    if not isinstance(labels, pd.DatetimeIndex):
        return -1
    first, spacing = labels[0], infer_spacing(labels)
    months = {"monthly": 1, "quarterly": 3, "yearly": 12}.get(spacing or "")
    if months:
        before = first - pd.DateOffset(months=months)
        return before + pd.offsets.MonthEnd(0) if first.is_month_end else before
    if spacing == "daily" or len(labels) == 1:
        return first - pd.offsets.BDay()
    return first - (pd.Timedelta(weeks=1) if spacing == "weekly" else labels[1] - first)
