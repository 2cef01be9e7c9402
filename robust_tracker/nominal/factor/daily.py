"""The composition and second moments from the daily rows behind resampled bars.

Five times the rows measure volatilities and correlations better, and more recently. They also hold
more faults, so each step bounds what one price or one day can do.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import entry_point, kernel
from robust_tracker.core.jit.linalg import add_scaled, copy, dot, fill
from robust_tracker.core.jit.statistics import mean, mean_size, median
from robust_tracker.data.market import source_rows
from robust_tracker.data.universe import Panel
from robust_tracker.nominal.empirical import decay_weights
from robust_tracker.nominal.factor.clusters import ClusteredModel, cluster_loadings, clustered_model
from robust_tracker.nominal.factor.composition import estimate_composition
from robust_tracker.nominal.factor.published import KnownIndex
from robust_tracker.nominal.factor.rows import FAULT, SPAN, rows_of
from robust_tracker.nominal.factor.shrinkage import (
    MomentForecast,
    Moves,
    assemble,
    split_off_market,
)

# docs/method.md says how these were chosen.
_SHARED, _POOLED = 0.4, 0.45  # the shares of a pair's own correlation and of its clusters'
_RESIDUAL_SHARED = 0.8  # likewise, for what the assets miss of the index
_VOLATILITY_HALF_LIFE, _CORRELATION_HALF_LIFE = 1 / 8, 1 / 2  # as shares of the rows read
# A stock that fell behind over the last quarter of the window becomes more volatile: its volatility
# is multiplied by its relative growth to the power of minus this.
_LEVERAGE, _MOST_GROWTH = 0.4, 0.7  # the limit is on the logarithm
_OWN_CLIP = 5.0  # in an asset's mean absolute moves
_JUMPS_KEPT = 0.5  # of the clipped variance, as own noise: jumps recur
_COMMON_CLIP = 30.0  # in the usual median move
_WILDEST_DAY = 3.0  # in usual days; a wilder one is scaled down
_FEWEST_DAYS = 200  # in a year of daily bars


def row_ends(panel: Panel, bar: int, on_daily_bars: bool = False) -> Ints | None:
    """The source row of each bar in the window, or None if it has under two rows a bar.

    With `on_daily_bars`, bars that are days serve as their own rows.
    """
    if on_daily_bars and panel.market.periods_per_year >= _FEWEST_DAYS:
        return rows_of(panel).of_bars[bar - panel.window : bar + 1]
    if len(source_rows(panel.market).levels) == len(panel.market):
        return None
    ends = rows_of(panel).of_bars[bar - panel.window : bar + 1]
    return ends if ends[-1] - ends[0] >= 2 * panel.window else None


def daily_composition(panel: Panel, ends: Ints, assets: Ints, estimated: Floats) -> Floats:
    """The mean of the bars' `estimated` weights and those of the window's later half of rows.

    Rows show sooner that members have changed. Tuned: a quarter of them, or all, did alike, and
    their estimate alone did worse.
    """
    relative = rows_of(panel).relative[assets, (ends[0] + ends[-1]) // 2 : ends[-1] + 1].T
    before, after, estimated = relative[:-1], relative[1:], estimated / estimated.sum()
    is_real = (after < FAULT * before) & (before < FAULT * after)
    gaps = np.divide(after - before, before, out=np.zeros_like(before), where=is_real)
    drift = np.divide(before, after[-1], out=np.ones_like(before), where=is_real)
    return (estimated + estimate_composition(gaps, drift, len(gaps) // 2, estimated, 1)) / 2


class DailyMoves(NamedTuple):
    """What the rows say of each asset, before any correlation is shrunk."""

    moves: Moves
    jumps: Floats  # the variance that was clipped from each asset's moves
    growth: Floats  # of each asset against the index, over the last quarter of the window
    unhedgeable: float  # see `KnownIndex`
    period_edges: Ints  # the columns that divide the window's bars

    def model(self, shared: Floats, loadings: Floats, weights: Floats, seed: int) -> ClusteredModel:
        """Correlate the assets by the `shared` part of their moves and by factors' `loadings`."""
        moves = self.moves
        own_residual = moves.residual - moves.market * (moves.market @ moves.residual)
        common, noise, unexplained = assemble(
            moves, weights, shared, math.sqrt(_RESIDUAL_SHARED) * own_residual
        )
        forecast = MomentForecast(
            common, noise + _JUMPS_KEPT * self.jumps, unexplained + self.unhedgeable
        )
        loadings *= moves.volatility[:, None]
        return clustered_model(forecast, loadings, weights, seed, self.period_edges)


def daily_model(daily: DailyMoves, weights: Floats, seed: int) -> ClusteredModel:
    """Model each pair by a share of its own correlation and a share of its clusters'."""
    standard = daily.moves.standard
    loadings = math.sqrt(_POOLED) * cluster_loadings(standard, weights)
    return daily.model(math.sqrt(_SHARED) * standard, loadings, weights, seed)


def daily_moves(
    panel: Panel, ends: Ints, reach: int, assets: Ints, weights: Floats, known: KnownIndex | None
) -> DailyMoves:
    """Read the last `reach` rows, or as many as there are. `weights` stand for the index.

    `ends` are the window's `row_ends`. The half-lives grow with `reach`.
    """
    rows = rows_of(panel)
    first, stop = max(int(ends[-1]) - reach, 0) + SPAN, int(ends[-1]) + 1
    count, recent = stop - first, (stop - int(ends[0]) - SPAN) // 4
    moves = Moves(
        np.empty((assets.size, count)), *np.empty((2, count)), *np.empty((2, assets.size))
    )
    # A column's weight is in its size, which also turns a span's variance into a bar's.
    per_bar = (ends[-1] - ends[0]) / (panel.window * SPAN)
    slow, fast = _recency(count, reach + 1 - SPAN)
    index, spread = rows.market[first:stop], rows.spread[first:stop]
    sizes = np.sqrt(per_bar * count * slow)
    given = np.empty(0) if known is None else np.convolve(known.residual, np.ones(SPAN), "valid")
    jumps, growth = _split(
        rows.relative, first, recent, assets, weights, given, index, spread, sizes, fast, *moves
    )
    lead = (growth - np.median(growth)).clip(-_MOST_GROWTH, _MOST_GROWTH)
    moves = moves._replace(volatility=moves.volatility * np.exp(-_LEVERAGE * lead))
    unhedgeable = 0.0 if known is None else known.unhedgeable
    return DailyMoves(moves, jumps, growth, unhedgeable, np.maximum(ends + 1 - first, 0))


@functools.lru_cache(maxsize=32)
def _recency(count: int, reach: int) -> tuple[Floats, Floats]:
    """The rows' weights for correlations, and the further ones for volatilities."""
    slow = decay_weights(count, _CORRELATION_HALF_LIFE * reach)
    return slow, decay_weights(count, _VOLATILITY_HALF_LIFE * reach) / (count * slow)


@entry_point
def _split(
    relative: Floats,
    first: int,
    recent: int,
    assets: Ints,
    weights: Floats,
    given_residual: Floats,
    index: Floats,
    spread: Floats,
    sizes: Floats,
    recency: Floats,
    standard: Floats,
    residual: Floats,
    market: Floats,
    betas: Floats,
    volatility: Floats,
) -> tuple[Floats, Floats]:
    """Make `Moves` of the last five arrays. Return the variance clipped, and the recent growth."""
    count = index.size
    scales, jumps, growth = np.empty(count), np.empty(assets.size), np.empty(assets.size)
    usual = max(median(spread, scales) or mean(spread), 1e-9)
    for t in range(count):
        scales[t] = _WILDEST_DAY * usual / max(spread[t], _WILDEST_DAY * usual)
    _moves(relative, first, assets, weights, _COMMON_CLIP * usual, standard, residual, market)
    for t in range(given_residual.size):
        residual[t] = min(max(given_residual[t], -_COMMON_CLIP * usual), _COMMON_CLIP * usual)
    _tame(residual, scales, sizes)
    # The market is the mean asset: with the index's weights, it would hold the largest's own moves.
    fill(market, 0.0)
    for i in range(assets.size):
        growth[i] = _log_growth(standard[i][count - recent :])
        jumps[i] = _tame(standard[i], scales, sizes)
        add_scaled(market, 1.0 / assets.size, standard[i])
    for i in range(assets.size):
        add_scaled(standard[i], -1.0, market)
    of_index = np.empty(count)
    copy(of_index, index)
    _tame(of_index, scales, sizes)
    add_scaled(market, 1.0, of_index)
    split_off_market(recency, standard, market, betas, volatility)
    return jumps, growth


@kernel
def _log_growth(moves: Floats) -> float:
    """From the overlapping moves, not from two prices, either of which may be wrong."""
    total = 0.0
    for t in range(moves.size):
        total += 2.0 * moves[t] / (2.0 + moves[t])  # log(1 + move), which a reversal also cancels
    return total / SPAN


@kernel
def _moves(
    relative: Floats,
    first: int,
    assets: Ints,
    weights: Floats,
    limit: float,
    moves: Floats,
    residual: Floats,
    value: Floats,
) -> None:
    """Fill in each asset's moves against the index, and the index's against today's shares."""
    count = residual.size
    fill(residual, 0.0)
    fill(value, 1e-300)
    for i in range(assets.size):
        before, after, row = (
            relative[assets[i]][first - SPAN :],
            relative[assets[i]][first:],
            moves[i],
        )
        shares = weights[i] / after[count - 1] if after[count - 1] > 0 else 0.0
        for t in range(count):
            is_real = (after[t] < FAULT * before[t]) & (before[t] < FAULT * after[t])
            change = after[t] - before[t] if is_real else 0.0
            value[t] += shares * before[t]
            residual[t] -= shares * change
            row[t] = min(max(change / max(before[t], 1e-300), -limit), limit)
    for t in range(count):
        residual[t] = min(max(residual[t] / value[t], -limit), limit)


@kernel
def _tame(moves: Floats, scales: Floats, sizes: Floats) -> float:
    """Scale down wild days, clip outliers, weight the rows, and remove the mean.

    Return the variance that was clipped.
    """
    for t in range(moves.size):
        moves[t] *= scales[t]
    limit, clipped = _OWN_CLIP * mean_size(moves), 0.0
    for t in range(moves.size):
        clipped += max(moves[t] * moves[t] - limit * limit, 0.0)
        moves[t] = min(max(moves[t], -limit), limit) * sizes[t]
    average = mean(moves)
    for t in range(moves.size):
        moves[t] -= average
    return clipped * dot(sizes, sizes) / moves.size**2
