"""Prices that look wrong, judged from the prices alone: each move is taken net of the index's."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data.periods import day_numbers

# A kind, an asset or None, a row's label or None, and a detail.
Suspect = tuple[str, Hashable, Any, str]

# The limits were set on the daily panels that docs/quality.md lists with their counts.
_HUNDREDFOLD = (70, 140)
_LARGE_MOVE = 1.75
_SPLIT_RATIOS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50])
_SPLIT_TOLERANCE = 0.06
# A split disturbs none of the bars around it, and news does.
_NEARBY_BARS, _CALM = 10, 0.025
# A spike is this large, this many usual moves, and at most this share of it is left a bar later.
_SPIKE, _SPIKE_IN_USUAL_MOVES, _SPIKE_LEFT = 0.03, 6, 0.35
_USUAL_BARS = 30
_MANY_ASSETS, _MANY_SHARE = 5, 0.2
_LEAD_ASSETS, _LEAD_QUARTERS, _LEAD_PER_YEAR, _LEAD_T = 5, 8, 0.01, 2.5


def jumps(asset: Hashable, values: Floats, levels: Floats, labels: list[Any]) -> Iterator[Suspect]:
    """Find one asset's changes of unit, likely splits and other very large moves."""
    rows = np.flatnonzero(~np.isnan(values))
    moves = np.diff(np.log(values[rows] / levels[rows]))
    for step in np.flatnonzero(np.abs(moves) > np.log(_SPLIT_RATIOS[0]) - _SPLIT_TOLERANCE):
        if verdict := _judge(moves, int(step)):
            before, after = rows[step], rows[step + 1]
            detail = f"from {values[before]:g} to {values[after]:g}{verdict[1]}"
            yield verdict[0], asset, labels[after], detail


def _judge(moves: Floats, step: int) -> tuple[str, str] | None:
    """The kind of a move, and a remark on it."""
    move, size = moves[step], abs(moves[step])
    if np.log(_HUNDREDFOLD[0]) <= size <= np.log(_HUNDREDFOLD[1]):
        return "100x jump", ""
    nearby = np.r_[moves[max(step - _NEARBY_BARS, 0) : step], moves[step + 1 :][:_NEARBY_BARS]]
    noise = np.sqrt(np.mean(nearby**2)) if nearby.size else 0.0
    misses = np.abs(size - np.log(_SPLIT_RATIOS))
    ratio, miss = _SPLIT_RATIOS[misses.argmin()], misses.min()
    new, old = (3, 2) if ratio == 1.5 else (int(ratio), 1)
    split = f"a {new}-for-{old} split" if move < 0 else f"a {old}-for-{new} split"
    if noise <= _CALM and miss <= np.clip(3 * noise, _SPLIT_TOLERANCE / 2, _SPLIT_TOLERANCE):
        # Bad news takes a third off a price far more often than a half.
        kind = "likely split" if ratio >= 2 else "possible split"
        return kind, f", as in {split}; prices alone cannot rule out a real move"
    if size <= np.log(_LARGE_MOVE):
        return None
    if (np.abs(nearby + move) <= _SPLIT_TOLERANCE * 2).any():
        return "large move", f", with the opposite move within {_NEARBY_BARS} bars"
    if miss <= _SPLIT_TOLERANCE:
        return "large move", f"; prices alone cannot tell a real move from {split}"
    return "large move", ""


def net_moves(prices: pd.DataFrame, index: pd.Series) -> Floats:
    """Log returns less the index's, shape (rows − 1, assets); NaN beside a missing price."""
    relative = prices.to_numpy() / index.to_numpy()[:, None]
    return np.diff(np.log(relative, out=relative), axis=0)


def index_copies(moves: Floats, assets: pd.Index) -> Iterator[Suspect]:
    """Find the assets that are the index itself, under any name and at any scale."""
    same = (np.abs(moves) < 1e-9).sum(axis=0)
    is_copy = (same >= _USUAL_BARS) & (same == np.isfinite(moves).sum(axis=0))
    for asset in assets[is_copy & ~is_copy.all()]:
        detail = f"{asset} has the index's own returns, so a tracker may simply buy it."
        yield "index as asset", asset, None, detail


def bad_days(moves: Floats, prices: pd.DataFrame) -> Iterator[Suspect]:
    """Find bars on which many assets jump, and jump back on the next."""
    for step in range(len(moves) - 1):
        sizes, left = np.abs(moves[step]), np.abs(moves[step] + moves[step + 1])
        priced = np.count_nonzero(~np.isnan(left))
        many = max(_MANY_ASSETS, _MANY_SHARE * priced)
        spikes = np.flatnonzero((sizes > _SPIKE) & (left < _SPIKE_LEFT * sizes))
        if spikes.size < many:
            continue
        around = moves[max(step - _USUAL_BARS, 0) : step + _USUAL_BARS + 1, spikes]
        spikes = spikes[sizes[spikes] > _SPIKE_IN_USUAL_MOVES * np.nanmedian(abs(around), axis=0)]
        if spikes.size >= many:
            worst = ", ".join(map(str, prices.columns[spikes[np.argsort(-sizes[spikes])[:3]]]))
            detail = (
                f"{spikes.size} of {priced} assets jump against the index and return on the next "
                f"bar, most of all {worst}: their prices or the index are probably wrong"
            )
            yield "bad day", None, prices.index[step + 1], detail


def steady_lead(moves: Floats, labels: pd.Index) -> Iterator[Suspect]:
    """Find that equal weights in all assets beat the index quarter after quarter."""
    if moves.shape[1] < _LEAD_ASSETS or not isinstance(labels, pd.DatetimeIndex):
        return
    days = day_numbers(labels)
    years = (days[1:] - days[0]) / 365.25
    usable = pd.DataFrame(np.where(np.abs(moves) < np.log(_LARGE_MOVE), moves, np.nan))
    # Held for a quarter, a wrong price and its correction cancel.
    held = usable.groupby((4 * years).astype(int)).sum(min_count=1)
    quarters = np.log(np.exp(held).mean(axis=1)).dropna()
    if len(quarters) < _LEAD_QUARTERS:
        return
    per_year = quarters.sum() / years[-1]
    if per_year > _LEAD_PER_YEAR and quarters.mean() > _LEAD_T * quarters.sem():
        detail = (
            f"The assets as a whole beat the index steadily, by {per_year:.1%} a year. Probably "
            "the prices include dividends and the index does not, or the data holds only the "
            "survivors among the index's stocks. Do not read a portfolio's lead as skill."
        )
        yield "steady lead", None, None, detail
