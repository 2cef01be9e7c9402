"""Minimise tracking risk plus each asset's own cost, which is piecewise linear but not convex.

Selling a loser earns a credit that buying it does not pay back, a wash sale rules out a range of
sales, and only so many assets may be held. So each asset's cost is cut into convex *pieces*. With
one piece chosen for each asset the problem is convex, and is solved exactly. A local search changes
the pieces: it ranks all changes by a second-order estimate, and keeps those that prove a gain.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.region import FIRST_GROUP, Region
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.tax.quadratic import minimise_quadratic

# The first rows of `Segments.at_low` and `.slopes`. Further limited sums follow.
COST, WEIGHT = range(2)
OUT = 0  # the piece of an asset that is not held, at a weight of zero
_ROUNDING, _LEAST_GAIN = 1e-13, 1e-9
_PATIENCE = 12  # single changes that fail in a row before the search ends
_MOST_SOLVES = 400


class Segments(NamedTuple):
    """Ranges of one asset's weight on which all is linear, sorted by asset, piece and weight."""

    asset: Ints
    piece: Ints  # counted within the asset
    low: Floats
    length: Floats
    at_low: Floats  # (rows, segments): the asset's part in the cost and in each limited sum
    slopes: Floats
    floors: Floats  # of the sums from WEIGHT on
    caps: Floats


class Point(NamedTuple):
    """The best weights within some pieces."""

    pieces: Ints
    weights: Floats
    cost: float
    multipliers: Floats  # of the rows from WEIGHT on
    free: Ints  # the assets that rest on no bound or kink


# The value of the risk at some assets' weights, its gradient and its Hessian.
Risk = Callable[[Floats], tuple[float, Floats, Floats]]


def solve_pieces(
    segments: Segments, pieces: Ints, assets: Ints, hessian: Floats, linear: Floats, start: Floats
) -> Point | None:
    """Minimise ½uᵀ·hessian·u + linear·u + the cost, over the weights u of `assets`, if feasible."""
    chosen = np.flatnonzero(segments.piece == pieces[segments.asset])
    first = chosen[np.diff(segments.asset[chosen], prepend=-1) != 0]
    weights, sums = segments.low[first], segments.at_low[:, first].sum(axis=1)
    moving = chosen[segments.length[chosen] > 0]
    owners, lengths = segments.asset[moving], segments.length[moving]
    places, slopes = np.searchsorted(assets, owners), segments.slopes[:, moving]
    filled = start[owners] - segments.low[moving]
    filled = np.where(filled < _ROUNDING, 0.0, np.where(filled > lengths - _ROUNDING, 9.0, filled))
    # A region's rows for the gross weight and the turnover are left without limits.
    floors = np.insert(segments.floors - sums[WEIGHT:], 1, [-math.inf] * (FIRST_GROUP - 1))
    caps = np.insert(segments.caps - sums[WEIGHT:], 1, [math.inf] * (FIRST_GROUP - 1))
    zeros, groups = np.zeros(moving.size), np.ascontiguousarray(slopes[WEIGHT + 1 :])
    region = Region(zeros, lengths, zeros, groups, floors, caps, 0.0)
    pull = (hessian @ weights[assets] + linear)[places] + slopes[COST]
    is_solved, filled, multipliers, sides = minimise_quadratic(
        region, hessian, places, pull, filled
    )
    if not is_solved:
        return None
    weights += np.bincount(owners, filled, weights.size)
    weights[weights < _ROUNDING] = 0.0
    cost, multipliers = sums[COST] + slopes[COST] @ filled, np.delete(multipliers, [1, 2])
    return Point(pieces, weights, float(cost), multipliers, np.unique(owners[sides != 0]))


class PieceSearch:
    """The risk is `scale` times the mean squared active return, and `limit` assets may be held.

    Of changes that look equally good, that of the asset with the lowest of `ranks` is tried first.
    """

    def __init__(
        self, segments: Segments, moments: Moments, scale: float, limit: int, ranks: Ints
    ) -> None:
        self.ranks = ranks
        self.segments, self.moments, self.scale, self.limit = segments, moments, scale, limit
        self._diagonal = 2.0 * scale * moments.diagonal()
        self._rows: dict[int, Floats] = {}
        self.may_leave = np.zeros(self._diagonal.size, bool)
        self.may_leave[segments.asset[segments.piece == OUT]] = True

    def solve(self, pieces: Ints, start: Floats) -> Point | None:
        assets = np.flatnonzero(pieces != OUT)
        hessian = np.ascontiguousarray(self._hessian(assets)[:, assets])
        return solve_pieces(self.segments, pieces, assets, hessian, np.zeros(assets.size), start)

    def pieces_at(self, weights: Floats) -> Ints:
        """The piece nearest to each weight; of several the cheapest, and then the highest."""
        segments, pieces = self.segments, np.zeros(weights.size, np.int64)
        beyond = weights[segments.asset] - segments.low
        costs = (segments.at_low[COST] + segments.slopes[COST] * beyond).round(13)
        distances = np.maximum(np.maximum(-beyond, beyond - segments.length), 1e-11)
        order = np.lexsort((segments.piece, -costs, -distances))  # An asset's last entry wins.
        pieces[segments.asset[order]] = segments.piece[order]
        return self._without_zeros(pieces, weights)

    def improve(self, point: Point) -> Point:
        """Change pieces while that helps: many at once as long as that works, then one by one."""
        failed: set[tuple[int, ...]] = set()
        score, changes, count, misses = self._score(point), self._changes(point), 8, 0
        for _ in range(_MOST_SOLVES):
            pieces, used = self._changed(point.pieces, changes, failed, count)
            if not used or misses == _PATIENCE:
                break
            trial = self.solve(pieces, point.weights)
            if trial is not None:
                trial = trial._replace(pieces=self._without_zeros(pieces, trial.weights))
            if trial is not None and self._score(trial) < (score[0], score[1] - _LEAST_GAIN):
                point, score, changes = trial, self._score(trial), self._changes(trial)
                count, misses = 2 * len(used), 0
            elif len(used) > 1:
                count = len(used) // 2
            else:
                failed.add(used[0])
                misses += 1
        return point

    def _without_zeros(self, pieces: Ints, weights: Floats) -> Ints:
        """Under a limit on the number of assets, count those without a weight as not held."""
        return np.where((weights == 0) & self.may_leave & (self.limit < pieces.size), OUT, pieces)

    def _score(self, point: Point) -> tuple[int, float]:
        too_many = max(int(np.count_nonzero(point.pieces)) - self.limit, 0)
        return too_many, self.scale * self.moments.value(point.weights) + point.cost

    def _hessian(self, assets: Ints) -> Floats:
        """These assets' rows of the risk's Hessian. Each is computed once."""
        new = [asset for asset in assets.tolist() if asset not in self._rows]
        if new:
            found = 2.0 * self.scale * self.moments.rows(np.array(new))
            self._rows.update(zip(new, found, strict=True))
        rows = [self._rows[asset] for asset in assets.tolist()]
        return np.reshape(rows, (assets.size, self._diagonal.size))

    def _changed(
        self, pieces: Ints, changes: list[tuple[float, int, int, int]], failed: set, count: int
    ) -> tuple[Ints, list[tuple[int, ...]]]:
        """Make up to `count` of the best changes, each to other assets. Return them too.

        Only the first may be one whose estimate promises no gain.
        """
        pieces, touched = pieces.copy(), set[int]()
        used: list[tuple[int, ...]] = []
        room = self.limit - np.count_nonzero(pieces)
        for estimate, asset, piece, leaver in changes:
            if len(used) == count or (used and estimate > -_LEAST_GAIN):
                break
            enters = int(pieces[asset] == OUT and leaver == asset)
            is_free = not {asset, leaver} & touched and (asset, piece, leaver) not in failed
            if is_free and not (enters and room <= 0):
                pieces[leaver], pieces[asset] = OUT, piece
                room += (piece == OUT) - enters
                touched |= {asset, leaver}
                used.append((asset, piece, leaver))
        return pieces, used

    def _changes(self, point: Point) -> list[tuple[float, int, int, int]]:
        """The moves worth trying, the best first.

        Each has its estimated effect, an asset, that asset's new piece, and the asset that leaves
        to make room, or else the same asset.
        """
        segments, weights, members = self.segments, point.weights, np.flatnonzero(point.pieces)
        owner, rows = segments.asset, self._hessian(members)
        prices = np.append(1.0, point.multipliers)
        at_low, slopes = prices @ segments.at_low, prices @ segments.slopes
        is_current: Flags = segments.piece == point.pieces[owner]
        now = np.full(weights.size, -np.inf)  # A convex piece is the highest of its lines.
        lines = at_low + slopes * (weights[owner] - segments.low)
        np.maximum.at(now, owner[is_current], lines[is_current])
        gradient, (curvature, cross, widening) = weights[members] @ rows, self._hedged(point, rows)

        def best(among: Ints, pull: Floats, bend: Floats) -> Floats:
            """The least change of the objective within each of these segments."""
            to_low = segments.low[among] - weights[owner[among]]
            step = np.clip(-(pull + slopes[among]) / bend, to_low, to_low + segments.length[among])
            own = at_low[among] + slopes[among] * (step - to_low) - now[owner[among]]
            return own + step * (pull + 0.5 * bend * step)

        others = np.flatnonzero(~is_current)
        alone = best(others, gradient[owner[others]], curvature[owner[others]])
        is_exit, is_entry = segments.piece[others] == OUT, point.pieces[owner[others]] == OUT
        found = [(alone - is_exit * (members.size > self.limit), others, owner[others])]
        leavers, entries = owner[others[is_exit]], others[is_entry]
        if members.size >= self.limit and leavers.size and entries.size:
            pairs = np.ix_(np.searchsorted(members, leavers), owner[entries])
            pull = gradient[owner[entries]] - weights[leavers, None] * cross[pairs]
            swaps = best(entries, pull, curvature[owner[entries]] + widening[pairs])
            top = np.argpartition(swaps, min(2, entries.size - 1), axis=1)[:, :3]
            swaps = np.take_along_axis(swaps, top, axis=1) + alone[is_exit, None]
            found.append((swaps.ravel(), entries[top].ravel(), leavers.repeat(top.shape[1])))
        estimates, targets, leaving = (np.concatenate(x) for x in zip(*found, strict=True))
        order = np.lexsort((self.ranks[leaving], leaving != owner[targets], estimates.round(14)))
        columns = estimates, owner[targets], segments.piece[targets], leaving
        return list(zip(*(column[order].tolist() for column in columns), strict=True))

    def _hedged(self, point: Point, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Second derivatives, while the free assets hedge each move and keep the budget.

        They are each asset's own, each member's with each asset, and what an asset's own grows by
        if that member leaves.
        """
        members = np.flatnonzero(point.pieces)
        free, widening = np.flatnonzero(np.isin(members, point.free)), np.zeros(rows.shape)
        least = 1e-9 * self._diagonal.max() + 1e-300
        if free.size < 2:
            return np.maximum(self._diagonal, least), rows, widening
        border = np.vstack([rows[free], np.ones(rows.shape[1])])
        system = np.column_stack([border[:, members[free]], np.append(np.ones(free.size), 0.0)])
        system[np.diag_indices(free.size)] += least
        inverse = np.linalg.inv(system)
        hedges, pivots = inverse @ border, np.maximum(inverse.diagonal()[:-1], 1e-300)
        curvature = self._diagonal - np.einsum("ij,ij->j", border, hedges)
        cross = rows - border[:, members].T @ hedges
        curvature[members[free]], cross[free] = 1.0 / pivots, hedges[:-1] / pivots[:, None]
        widening[free] = hedges[:-1] * cross[free]
        return np.maximum(curvature, least), cross, widening


def refine(segments: Segments, point: Point, risk: Risk) -> tuple[Floats, float]:
    """Minimise any smooth convex risk of the members within the point's pieces, by Newton steps.

    Return the weights, and the largest change that a further step would make in one.
    """
    assets, weights, cost = np.flatnonzero(point.pieces), point.weights, point.cost
    (value, gradient, hessian), change = risk(weights[assets]), math.inf
    for _ in range(50):
        linear = gradient - hessian @ weights[assets]
        goal = solve_pieces(segments, point.pieces, assets, hessian, linear, weights)
        if goal is None:
            break
        step = goal.weights - weights
        slope, change = gradient @ step[assets] + goal.cost - cost, float(np.abs(step).max())
        if change < 1e-8 or slope > -1e-15:
            return goal.weights, change
        for length in 0.5 ** np.arange(20):
            trial = risk((weights + length * step)[assets])
            if trial[0] + length * (goal.cost - cost) <= value + 1e-4 * length * slope:
                break
        else:
            break
        weights, cost = weights + length * step, cost + length * (goal.cost - cost)
        value, gradient, hessian = trial
    return weights, change
