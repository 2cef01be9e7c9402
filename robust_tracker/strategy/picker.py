"""When to choose the assets again, and from which start."""

import math
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Ints
from robust_tracker.core.constraints import Constraints
from robust_tracker.core.region import TILT, TURNOVER
from robust_tracker.core.selection.pinning import limits_a_score, pinned, pins_at
from robust_tracker.core.selection.search import Search
from robust_tracker.core.selection.stepwise import forward_stepwise
from robust_tracker.core.selection.subsets import restrict
from robust_tracker.data.durations import bars_of
from robust_tracker.data.window import Window, halted_of, panel_of
from robust_tracker.engine.decision import ActiveConstraints, State
from robust_tracker.errors import InfeasibleError
from robust_tracker.nominal.models import Model
from robust_tracker.threads import one_blas_thread


class Picker(NamedTuple):
    """The settings of `RobustTracker` that concern selection."""

    max_assets: int
    reselect: int | str
    selection: str
    swap_threshold: float
    loss: str
    constraints: Constraints

    def pick(
        self, window: Window, model: Model, limits: ActiveConstraints, state: State | None
    ) -> tuple[Ints, State]:
        """Return the assets to solve for. One that has left is replaced at once."""
        panel, bar, universe = panel_of(window), window.bar, window.columns
        state = state or {"assets": [], "due": 0}
        chosen, due = np.asarray(state["assets"], int), state["due"]
        if "final" in state:  # The assets of this very decision, while a tilt is searched.
            return state["final"], {"assets": chosen, "due": due}
        held, is_relative = window.held, self.constraints._reads_market
        if is_fresh := window.restrictions is not None and not _follows(window, chosen):
            chosen, due = np.flatnonzero(held), bar
        is_offered = np.zeros(held.size, bool)
        is_offered[universe] = True
        present = is_offered[chosen]
        # A chosen asset without a price keeps its place until it is delisted.
        recent, tradable = (
            panel.has_price[max(bar - panel.wait + 1, 0) : bar + 1],
            panel.tradable[bar],
        )
        has_left = any(tradable[i] or not recent[:, i].any() for i in chosen[~present])
        # The index's weights move, and with them the sets that can meet relative limits.
        if bar >= due or has_left or is_relative:
            start = chosen[present]
            if is_fresh or is_relative:  # If there are too many, the smallest holdings go.
                start = start[np.argsort(-np.abs(held[start]), kind="stable")]
            start = np.searchsorted(universe, start)
            chosen = universe[self._search(window, model, limits, start, bar >= due, is_fresh)]
            if bar >= due:
                due = bar + bars_of(self.reselect, panel.market.periods_per_year)
            return chosen, {"assets": chosen, "due": due}
        # A halt may also have caught a holding whose sale was still to come.
        is_kept = halted_of(window, held)
        is_kept[chosen[present]] = True
        return is_kept.nonzero()[0], {"assets": chosen, "due": due}

    @one_blas_thread()
    def _search(
        self,
        window: Window,
        model: Model,
        limits: ActiveConstraints,
        start: Ints,
        is_due: bool,
        is_fresh: bool,
    ) -> Ints:
        universe = window.columns
        region, required = restrict(limits.region, universe), limits.required[universe]
        limit = min(self.max_assets, universe.size)
        if required.sum() > limit:
            raise InfeasibleError(
                f"max_assets={limit} conflicts with the {required.sum()} assets that min_weight, "
                "max_active_weight, a halt or a ban on selling keeps in the portfolio. Raise "
                "max_assets."
            )
        moments = model.moments(np.arange(universe.size))
        # The search minimises the squared error, so the penalty is put in its units.
        per_unit = variance_per_loss(self.loss, moments.value(region.holdings))
        region = region._replace(penalty=region.penalty * per_unit)
        is_sticky = region.penalty > 0 or region.caps[TURNOVER] < math.inf
        terms, toll = window.restrictions if is_fresh and start.size else None, 0.0
        if terms is not None:  # A swap must lower the annual tracking error by more than it costs.
            cost = 2.0 * (terms.fees / limit + terms.fixed_fees)
            toll = cost / math.sqrt(panel_of(window).market.periods_per_year)

        def search_with(pins: dict[int, float]) -> Search:
            ranked = pinned(moments, region, pins) if pins else moments
            search = Search(ranked, region, required, limit, self.constraints)
            search.toll = toll
            return search

        pins = pins_at(region, None)
        if not is_due:  # A tilt gives way, as it is no reason for a swap before its time.
            is_tilt = [name.limit == TILT for name in region.names or ()]
            region = region._replace(floors=np.where(is_tilt, -math.inf, region.floors))
        search = search_with(pins)
        if terms is None and self.selection == "stepwise":
            returns, index = window.arrays()
            kept = np.union1d(np.flatnonzero(required), start[: 0 if is_due else None])[:limit]
            return search.repair(forward_stepwise(returns, index, limit, kept))
        if terms is None and not is_due:
            return search.refill(start)
        may_restart = terms is None and not (start.size and (is_sticky or self.swap_threshold > 0))

        def improved(search: Search, members: Ints) -> Ints:
            return (
                search.best(members)
                if may_restart
                else search.improve(members, self.swap_threshold)
            )

        members = improved(search, start)
        if limits_a_score(region):  # Only now is it known which limits bind.
            plain = search_with({})
            binding = pins_at(region, plain.weights_of(members))
            if binding and binding != pins:
                members = search_with(binding).improve(members, self.swap_threshold)
            if pins or binding:  # A pin hides the sets for which its limit would be slack.
                members = improved(plain, members)
        return members


def variance_per_loss(loss: str, variance: float) -> float:
    """How much the mean squared active return changes with one unit of the loss, if normal."""
    return {"quadratic": 1.0, "downside": 2.0}.get(loss) or 5.0 * math.sqrt(variance)


def _follows(window: Window, chosen: Ints) -> bool:
    """Whether a user's holdings are the strategy's own choice, so that its calendar can go on."""
    held, terms = np.flatnonzero(window.held), window.restrictions
    is_free = terms is None or not (terms.no_buy.any() or terms.no_sell.any())
    is_part = 2 * held.size > chosen.size and bool(np.isin(held, chosen).all())
    return is_free and (is_part or bool(terms and terms.holds_own_choice and chosen.size))
