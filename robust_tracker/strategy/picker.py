"""When to choose the assets again, and from which start."""

import math
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from robust_tracker.arrays import Ints
from robust_tracker.core.region import TURNOVER, Region
from robust_tracker.core.selection import Search
from robust_tracker.core.stepwise import forward_stepwise
from robust_tracker.core.subsets import restrict
from robust_tracker.errors import InfeasibleError
from robust_tracker.nominal.models import Model
from robust_tracker.strategy.window import Step

if TYPE_CHECKING:
    from robust_tracker.strategy.robust import RobustTracker


class Picker:
    """Keeps a strategy's chosen assets from one decision to the next."""

    def __init__(self, strategy: "RobustTracker", rules: Region) -> None:
        self.strategy = strategy
        self.chosen: Ints = np.empty(0, np.int64)
        self.next_selection = 0
        # One minimum for all assets is a smallest position; an asset's own minimum is a mandate.
        is_shared = isinstance(strategy.constraints.min_weight, Real)
        self.mandated = ((rules.lower > 0) & (not is_shared)) | (rules.upper < 0)

    def pick(self, step: Step, universe: Ints, model: Model, rules: Region) -> Ints:
        """Return the assets to solve for. One that has left is replaced at once."""
        panel, chosen = step.panel, self.chosen
        is_due = step.bar >= self.next_selection
        # A chosen asset without a price keeps its place until it is delisted.
        recent = panel.quoted[max(step.bar - panel.wait + 1, 0) : step.bar + 1, chosen]
        present = np.isin(chosen, universe)
        if is_due or not (present | (recent.any(axis=0) & ~recent[-1])).all():
            start = np.searchsorted(universe, chosen[present])
            self.chosen = universe[self._search(step, universe, model, rules, start, is_due)]
            if is_due:
                self.next_selection = step.bar + self.strategy.reselect
            return self.chosen
        return chosen[present]

    def _search(
        self, step: Step, universe: Ints, model: Model, rules: Region, start: Ints, is_due: bool
    ) -> Ints:
        strategy, region = self.strategy, restrict(rules, universe)
        required = (self.mandated | step.halted)[universe]
        limit = min(strategy.max_assets or universe.size, universe.size)
        if required.sum() > limit:
            raise InfeasibleError(
                f"max_assets={limit} conflicts with the {required.sum()} assets that min_weight "
                "or a halt keeps in the portfolio. Raise max_assets."
            )
        moments = model.moments(universe)
        # The search minimises the squared error, so the penalty is put in its units.
        per_unit = {"quadratic": 1.0, "downside": 2.0}.get(strategy.loss)
        if per_unit is None:
            per_unit = 5.0 * math.sqrt(moments.value(region.holdings))
        region = region._replace(penalty=region.penalty * per_unit)
        search = Search(moments, region, required, limit, strategy.constraints)
        is_sticky = region.penalty > 0 or region.caps[TURNOVER] < math.inf
        if strategy.selection == "stepwise":
            rows = step.panel.rows(step.bar)
            returns, index = step.panel.returns[rows, universe], step.panel.index_returns[rows]
            kept = np.union1d(np.flatnonzero(required), start[: 0 if is_due else None])[:limit]
            return search.repair(forward_stepwise(returns, index, limit, kept))
        if not is_due:
            return search.refill(start)
        if start.size and (is_sticky or strategy.swap_threshold > 0):
            return search.improve(start, strategy.swap_threshold)
        return search.best(start)
