"""Telling returns from prices, and compounding them."""

import numpy as np
import pandas as pd

from robust_tracker.data.files.options import Options, spell
from robust_tracker.data.periods import infer_spacing, label_text
from robust_tracker.errors import DataError

START_LEVEL = 100.0


def check_kind(frame: pd.DataFrame, source: str, options: Options) -> None:
    """Refuse returns that were given as prices, and the reverse. The rows are in time order."""
    values = frame.to_numpy()
    present = values[np.isfinite(values)]
    if len(present) == 0:
        return
    if _are_growth_factors(values):
        raise DataError(
            f"The values in {source} scatter around 1 like growth factors, not prices. "
            f"Subtract 1 from them and pass {spell('returns', True)}."
        )
    if not options.returns:
        if (present < 0).mean() > 0.15:
            raise DataError(
                f"{(present < 0).mean():.0%} of the values in {source} are negative, so they are "
                f"not prices. If they are returns, pass {spell('returns', True)}."
            )
        return
    moves = np.abs(present[present != 0])
    typical = np.median(moves) if len(moves) else 0.0
    if present.min() > 0 and (typical > 0.2 or options.percent) and len(present) > 3:
        raise DataError(
            f"The values in {source} are all positive, like prices. Leave out "
            f"{spell('returns', True)}, which applies to every file."
        )
    if typical > 0.2:
        raise DataError(
            f"A typical return in {source} is {typical:.3g}, or {typical:.0%}. If the returns "
            f"are in percent, add {spell('percent', True)}."
        )
    if (wrong := (values <= -1) | np.isinf(values)).any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"{source}: the return of {frame.columns[column]} on {label_text(frame.index[row])} "
            f"is {values[row, column]:.0%}, which leaves no price. Empty the cell if it is "
            f"missing, or add {spell('percent', True)} if returns are in percent."
        )


def _are_growth_factors(values: np.ndarray) -> bool:
    """Prices stay near their last value; growth factors return to 1 on every row."""
    centred = values[:2000, :20] - 1
    steps = np.diff(centred, axis=0)
    centred, steps = centred[np.isfinite(centred)], steps[np.isfinite(steps)]
    if len(values) < 30 or len(steps) < 29 or np.abs(centred).max() > 2:
        return False
    return bool(np.mean(steps**2) > 1.2 * np.mean(centred**2))


def compound(returns: pd.DataFrame, source: str, options: Options) -> pd.DataFrame:
    """Turn simple returns into prices, which start one bar before the first return."""
    present = returns.notna()
    if not present.to_numpy().any():
        return returns
    if present.iloc[0].any():
        returns = returns.reindex(returns.index.insert(0, _label_before(returns.index)))
        if not isinstance(returns.index, pd.DatetimeIndex):
            returns = returns.reset_index(drop=True)
        present = returns.notna()
    prices = START_LEVEL * (1 + returns).cumprod()
    # A later start gets no such bar: it would announce the listing ahead of time.
    first = int(present.any(axis=1).to_numpy().argmax())
    prices.iloc[first - 1] = np.where(present.iloc[first], START_LEVEL, np.nan)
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
