"""Today's index from its published weights, and what those leave open.

The index's past returns hold members that have left since. Hedging those would pull a portfolio
back to the old index, so each past row is compared with the snapshot of its own time.
"""

from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.core.jit.linalg import fill
from robust_tracker.data.universe import Panel
from robust_tracker.nominal.factor.history import gaps_and_drift, residual_of
from robust_tracker.nominal.factor.index_weights import Snapshot, snapshot_bars
from robust_tracker.nominal.factor.rows import FAULT, rows_of

# docs/method.md says how these were chosen.
_HALF_TRUSTED = 0.25  # the age, in years, at which the estimate can replace half of a snapshot
_YEARLY_CHANGE = 0.1  # the share of an index that is taken to change in a year
# With less than this share of the index unknown, nothing is estimated.
_LITTLE = 0.1


class KnownIndex(NamedTuple):
    """Weights that stand for today's index, and how that index would have differed from them."""

    weights: Floats
    residual: Floats  # for each source row read: the difference in return
    unhedgeable: float  # a variance per bar: what snapshots missed for reasons that have passed


def leaves_little_open(snapshot: Snapshot | None, panel: Panel, bar: int) -> bool:
    """Whether the snapshot is so recent and complete that an estimate would only add noise."""
    if snapshot is None:
        return False
    changed = _YEARLY_CHANGE * snapshot.age / panel.market.periods_per_year
    return bool(1.0 - snapshot.weights[panel.eligible[bar]].sum() + changed < _LITTLE)


def known_index(
    snapshot: Snapshot, panel: Panel, bar: int, reach: int, assets: Ints, estimated: Floats | None
) -> KnownIndex:
    """Describe today's index with weights of `assets`, helped by their `estimated` ones.

    The share of the members that are not among `assets` goes where the estimate exceeds the
    snapshot, or without an estimate to all alike. The residual has the returns of those members,
    as far as they are known, and whatever the snapshot has missed since its date. It covers the
    last `reach` rows.
    """
    published = snapshot.weights[assets]
    if estimated is None:
        weights = filled = published / published.sum()
    else:
        estimated = estimated / estimated.sum()
        excess = np.maximum(estimated - published, 0.0)
        filled = published + excess * (max(1.0 - published.sum(), 0.0) / (excess.sum() or 1.0))
        weights = filled + _staleness(snapshot, panel, bar, assets, filled, estimated) * (
            estimated - filled
        )
    rows = rows_of(panel)
    start, last = rows.of_bars[[bar - panel.window, bar]].tolist()
    first = max(last - reach, 0)
    priced = np.flatnonzero(snapshot.weights * rows.quoted[:, last])

    def missed_by(held: Ints, shares: Floats) -> Floats:
        return _missed(rows.relative, held, shares, first, last, last)

    missed, unknown = (past[first + 1 : last + 1] for past in _past_misses(panel))
    # Today's members without prices are in the past misses, among those of their time.
    unpriced = max(1.0 - snapshot.weights[priced].sum(), 0.0)
    kept = unpriced / np.maximum(unknown, max(unpriced, 1e-9))
    residual = missed_by(assets, filled) - missed_by(priced, snapshot.weights[priced])
    residual += kept * missed
    if snapshot.age:
        since = max(rows.of_bars[bar - snapshot.age] - first, 0)
        residual[since:], kept[since:] = missed_by(assets, weights)[since:], 1.0
    # A median, as one wrong print of the index is no lasting risk. 2.2 makes it a normal's mean.
    passed = 2.2 * float(np.median((1.0 - kept**2) * missed**2))
    return KnownIndex(weights, residual, passed * (last - start) / panel.window)


def _staleness(
    snapshot: Snapshot, panel: Panel, bar: int, assets: Ints, weights: Floats, estimated: Floats
) -> float:
    """How far to move towards the estimate: as far as that explains the returns since."""
    if not snapshot.age:
        return 0.0
    gaps, drift = gaps_and_drift(panel, panel.rows(bar), assets)
    recent = slice(-min(snapshot.age, panel.window), None)
    missed = residual_of(gaps[recent], drift[recent], weights)
    mended = missed - residual_of(gaps[recent], drift[recent], estimated)
    # The estimate was fitted to these returns, which hides how much its own errors will move.
    unfitted = missed.size * float(gaps.var(axis=0) @ (estimated - weights) ** 2)
    share = float(mended @ missed) / (max(float(mended @ mended), 0.5 * unfitted) or 1.0)
    half_trusted = _HALF_TRUSTED * panel.market.periods_per_year
    return min(max(share, 0.0), 1.0) * snapshot.age / (snapshot.age + half_trusted)


def _past_misses(panel: Panel) -> tuple[Floats, Floats]:
    """For each source row, what the snapshot of its time missed of the index's return.

    Also return the share of the index that this snapshot did not know: members without prices,
    and changes since its date. The first snapshot also serves the rows before it.
    """
    if "past misses" not in panel.memo:
        rows, bars, market = rows_of(panel), snapshot_bars(panel), panel.market
        assert market.index_weights is not None
        dated = rows.of_bars[bars].tolist()
        edges = [0, *dated[1:], int(rows.of_bars[-1])]
        years = np.interp(np.arange(edges[-1] + 1), rows.of_bars, np.arange(len(market)))
        years /= market.periods_per_year
        missed, unknown = np.zeros((2, edges[-1] + 1))
        snapshots = np.nan_to_num(market.index_weights.to_numpy(dtype=float)[bars])
        for weights, row, first, last in zip(snapshots, dated, edges, edges[1:], strict=False):
            priced, span = np.flatnonzero(weights * rows.quoted[:, row]), slice(first + 1, last + 1)
            missed[span] = _missed(rows.quoted, priced, weights[priced], first, last, row)
            changed = _YEARLY_CHANGE * np.abs(years[span] - years[row])
            unknown[span] = np.minimum(1.0 - weights[priced].sum() + changed, 1.0)
        panel.memo["past misses"] = missed, unknown
    return panel.memo["past misses"]


@entry_point
def _missed(
    relative: Floats, assets: Ints, weights: Floats, first: int, last: int, dated: int
) -> Floats:
    """The index's return less a portfolio's, in the rows after `first` up to `last`.

    The portfolio holds fixed shares, which have these `weights` in the row `dated`.
    """
    missed, value = np.empty(last - first), np.empty(last - first)
    fill(missed, 0.0)
    fill(value, 1e-300)
    for i in range(assets.size):
        prices = relative[assets[i]]
        before, after = prices[first:], prices[first + 1 :]
        shares = weights[i] / prices[dated] if prices[dated] > 0 else 0.0
        for t in range(missed.size):
            is_real = (after[t] < FAULT * before[t]) & (before[t] < FAULT * after[t])
            missed[t] -= shares * (after[t] - before[t]) if is_real else 0.0
            value[t] += shares * before[t]
    for t in range(missed.size):
        missed[t] /= value[t]
    return missed
