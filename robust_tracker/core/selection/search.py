"""Choose a few assets by greedy entry and swaps, within the constraints.

Rank-one updates rank all moves as if Σu = 1 were the only rule. The best are then solved exactly,
so a move is made only if it is feasible and a real gain.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.constraints import Constraints, describe_conflict
from robust_tracker.core.losses import QUADRATIC
from robust_tracker.core.region import FIRST_GROUP, TURNOVER, Region, penalties
from robust_tracker.core.selection.feasible_set import cheapest_feasible_set
from robust_tracker.core.selection.subsets import Moments, restrict, sold_outside
from robust_tracker.core.selection.swap_bound import SwapBound
from robust_tracker.core.selection.swaps import SwapTable
from robust_tracker.core.solver.direct import EXACT, INFEASIBLE, Outcome, solve_directly
from robust_tracker.core.solver.objective import MANY_ASSETS, Settings
from robust_tracker.errors import InfeasibleError

_LEAST_SQUARES = Settings(QUADRATIC, 1.0, 0.0, 0.0)
_TRIES = 12  # moves solved exactly, from each of two rankings, before the search ends
_LEAST_GAIN = 1e-9


def root_of(block: Floats) -> Floats:
    """Equally likely scenarios, one for each asset, that have these second moments."""
    try:
        root = np.linalg.cholesky(block)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(block)
        root = np.ascontiguousarray(vectors * np.sqrt(np.abs(values)))
    return root * math.sqrt(len(block))


def least_squares(gaps: Floats, region: Region, start: Floats) -> Outcome:
    """Solve the non-robust quadratic problem on equally likely scenarios."""
    even = np.full(gaps.shape[1], 1.0 / gaps.shape[1])
    return solve_directly(gaps, even, region, _LEAST_SQUARES, start, False)


class Search:
    """Sets of at most `limit` assets that include the `required` ones, as sorted positions."""

    def __init__(
        self, moments: Moments, region: Region, required: Flags, limit: int, rules: Constraints
    ) -> None:
        self.moments, self.region, self.rules = moments, region, rules
        self.required, self.limit = required, limit
        self.conflict = ""
        self._may_buy = np.where(region.upper > 0, 1.0, -1.0)
        self._may_short = np.where(region.lower < 0, 1.0, -1.0)
        self._solved: tuple[list[int], tuple[float, Floats]] = [], (math.inf, np.empty(0))
        self._is_barred = (region.lower == 0) & (region.upper == 0)
        self._penalties = penalties(region)
        self._exit_costs = self._penalties * np.abs(region.holdings)
        self.toll = 0.0  # by which each swap must also lower the root of the objective

    def best(self, previous: Ints) -> Ints:
        """Search from nothing and from the previous choice, and return the better result."""
        starts = [previous[:0], previous] if previous.size else [previous]
        results = [self._swap(self._enter(start), 0.0) for start in starts]
        (value, members), (other, others) = results[0], results[-1]
        # Sets that differ only in assets without a weight tie, and rounding must not decide.
        return np.sort(others if other < value - _LEAST_GAIN * abs(value) else members)

    def improve(self, start: Ints, threshold: float) -> Ints:
        """Make only those swaps that each lower the objective by the share `threshold`."""
        return np.sort(self._swap(self._enter(start), threshold)[1])

    def refill(self, start: Ints) -> Ints:
        """Fill the free places, and swap nothing unless the constraints demand it."""
        return np.sort(self._enter(start).members)

    def repair(self, members: Ints) -> Ints:
        """Return `members`, or else the feasible set that keeps most of its earlier entries."""
        return np.sort(self._feasible(self._table(members)).members)

    def weights_of(self, members: Ints) -> Floats:
        """The best weights of a set, for all the assets."""
        weights = np.zeros(self.required.size)
        weights[members] = self._solve(members.tolist(), self.moments.rows(members)[:, members])[1]
        return weights

    def _table(self, members: Ints) -> SwapTable:
        table = SwapTable(self.moments)
        for asset, row in zip(members.tolist(), self.moments.rows(members), strict=True):
            table.add(asset, row)
        return table

    def _enter(self, start: Ints) -> SwapTable:
        required = np.flatnonzero(self.required)
        table = self._table(np.append(required, start[~self.required[start]])[: self.limit])
        while len(table.members) < self.limit:
            table.add(int(self._entry_gains(table).argmax()))
        return self._feasible(table)

    def _entry_gains(self, table: SwapTable) -> Floats:
        """An asset whose weight would have a forbidden sign comes after all others."""
        gains = table.entries()
        gains = np.abs(gains) * np.where(gains > 0, self._may_buy, self._may_short)
        gains[self._is_barred] = -np.finfo(float).max
        gains[table.members] = -math.inf
        return gains

    def _feasible(self, table: SwapTable) -> SwapTable:
        if self._solve_members(table)[0] < math.inf:
            return table
        count = table.diagonal.size
        costs = 0.01 * (1.0 + table.diagonal.argsort().argsort()) / count
        costs[table.members] = np.linspace(-2.0, -1.0, len(table.members))
        found = cheapest_feasible_set(self.region, self.required, self.limit, costs)
        if found is None:
            raise InfeasibleError(
                f"No {self.limit} of the {count} eligible assets meet the constraints "
                f"(max_assets). For the best candidates: {self.conflict}"
            )
        return self._table(found)

    def _solve_members(self, table: SwapTable) -> tuple[float, Floats]:
        if self._solved[0] != table.members:
            result = self._solve(table.members, table.rows[:, table.members])
            self._solved = table.members.copy(), result
        return self._solved[1]

    def _solve(
        self, members: Sequence[int], block: Floats, start: Floats | None = None
    ) -> tuple[float, Floats]:
        """The least objective of a set with these second moments, and its weights."""
        assets, size = np.array(members), len(members)
        region = restrict(self.region, assets)
        even = np.full(size, 1.0 / size)
        start = even if start is None or size < MANY_ASSETS else start
        result = least_squares(root_of(block), region, start)
        if result.status == INFEASIBLE:
            self.conflict = describe_conflict(self.rules, region, result.multipliers)
            return math.inf, even
        # A solve that stopped short still gives feasible weights, and so a valid upper bound.
        weights = result.weights
        cost = self._penalties[assets] @ np.abs(weights - region.holdings)
        error = 0.0 if result.status == EXACT else weights @ block @ weights
        return float(error + cost + self._cost_outside(members)), weights

    def _cost_outside(self, members: Sequence[int]) -> float:
        """The cost of closing every holding that is not among `members`."""
        return float(np.delete(self._exit_costs, members).sum()) if self.region.penalty else 0.0

    def _swap(self, table: SwapTable, threshold: float) -> tuple[float, list[int]]:
        value, weights = self._solve_members(table)
        for _ in range(20 * self.limit):
            goal = value * (1.0 - max(threshold, _LEAST_GAIN))
            if self.toll:
                goal = min(goal, max(math.sqrt(max(value, 0.0)) - self.toll, 0.0) ** 2)
            # With few assets, the exact solve is as quick as the bound.
            bound = SwapBound(table, self.region, weights) if self.limit >= MANY_ASSETS else None
            for place, asset in self._candidates(table, weights, goal):
                if bound and value + bound.least_change(place, asset) > goal:
                    continue
                members = [*table.members[:place], *table.members[place + 1 :], asset]
                block = np.empty((len(members), len(members)))
                block[:-1] = np.delete(table.rows[:, members], place, axis=0)
                block[-1] = np.append(block[:-1, -1], table.diagonal[asset])
                handed_over = np.append(np.delete(weights, place), weights[place])
                trial, trial_weights = self._solve(members, block, handed_over)
                if trial < goal:
                    table.remove(place)
                    table.add(asset)
                    value, weights = trial, trial_weights
                    break
            else:
                break
        return value, table.members

    def _candidates(
        self, table: SwapTable, weights: Floats, goal: float
    ) -> Iterator[tuple[int, int]]:
        """Swaps that might reach `goal`: first by their lower bound, then by an upper bound."""
        region, members = self.region, table.members
        precision, lack = table.swaps()
        sold = sold_outside(region, np.array(members)) + np.abs(region.holdings[members])
        costs = self._cost_outside(members) + self._exit_costs[members]
        possible = precision * (goal - costs)[:, None] > 1.0
        possible[self.required[members] | (2.0 * sold > region.caps[TURNOVER])] = False
        possible[:, members] = False
        right_sign = ((lack > 0) & (region.upper > 0)) | ((lack <= 0) & (region.lower < 0))
        yield from _lowest(np.where(possible & right_sign, -precision, math.inf))
        # Where constraints bind, handing a weight over unchanged is the better guide.
        totals, held = region.groups[:, members] @ weights, weights[:, None]
        possible &= (region.lower <= held) & (held <= region.upper)
        for k, group in enumerate(region.groups):
            total = totals[k] + held * (group - group[members, None])
            possible &= total <= region.caps[FIRST_GROUP + k] + 1e-9
            possible &= total >= region.floors[FIRST_GROUP + k] - 1e-9
        yield from _lowest(np.where(possible, table.replacements(weights), math.inf))


def _lowest(scores: Floats) -> Iterator[tuple[int, int]]:
    """The places of the lowest finite scores. The scores are overwritten."""
    for _ in range(_TRIES):
        place, asset = np.unravel_index(scores.argmin(), scores.shape)
        if scores[place, asset] == math.inf:
            return
        scores[place, asset] = math.inf
        yield int(place), int(asset)
