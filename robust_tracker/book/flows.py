"""Invest a deposit or raise a withdrawal without a rebalance, in as few orders as pay."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.book import weights_of
from robust_tracker.book.planner import ROUNDING, Orders, Planner, nearest_within
from robust_tracker.book.sizing import NO_PRICE

# Idle cash is assumed to earn this much less than stocks in a year. So a deposit stays in cash if
# the fee of a single order would take more than about this share of it.
_CASH_DRAG = 0.05
_COUNTS_TRIED = 24


class RecentReturns(NamedTuple):
    """A decision's window, from which the planner judges what an order gains."""

    assets: Floats  # (periods, assets)
    benchmark: Floats
    periods_per_year: float

    def tracking_error(self, target: Floats, weights: Floats) -> float:
        """The annual error of weights near `target`. Leaving the target never counts as a gain."""
        own, added = self.assets @ target - self.benchmark, self.assets @ (weights - target)
        return math.sqrt(self.periods_per_year * np.mean(own**2 + added**2))


def place_flow(planner: Planner, target: Floats | None, recent: RecentReturns) -> Orders:
    """Orders that only move the planner's flow. `target` is the strategy's, if it has one yet."""
    book, costs, prices = planner.book, planner.costs, planner.quotes.prices
    nothing = planner.no_orders()
    least_cash = costs.reserve * planner.value * costs.fills_gaps
    if planner.flow < 0 and book.cash >= least_cash:
        return nothing
    if planner.flow > 0:
        planner, target = planner.for_deposit(target)
    elif sales := planner.own_withdrawal():
        return sales._replace(only_place_flow=True)
    if target is None or not costs.fills_gaps:
        target = planner.held / (planner.held.sum() or 1.0)
    has_order_fee, most_orders = bool(costs.least_fees.any()), math.inf
    options = [nothing] if has_order_fee and planner.flow > 0 else []
    if not costs.fills_gaps:
        as_held = weights_of(book.shares, prices, planner.value - planner.flow, costs.reserve)
        pro_rata = replace(planner, costs=costs._replace(band=0.0)).plan_orders(as_held)
        options.insert(0, pro_rata)
        if not _is_idle(planner, pro_rata):
            most_orders = int(np.count_nonzero(pro_rata.shares)) - 1 if has_order_fee else -1
    if most_orders > 0:
        gathered = _into_largest_gaps(planner, target, has_order_fee)
        options += [x for x in gathered if np.count_nonzero(x.shares) <= most_orders]

    def loss(orders: Orders) -> tuple[float, float]:
        """First the cash that is lacking; then costs, cash drag and a year's tracking error."""
        cash, weights = planner.cash_after(orders.shares), planner.weights_after(orders.shares)
        lost = planner.costs_of(orders.shares).sum() + _CASH_DRAG * max(cash - least_cash, 0.0)
        error = recent.tracking_error(target, weights / (1.0 - costs.reserve))
        return max(-cash, 0.0), lost / planner.value + error

    return min(options or [nothing], key=loss)._replace(only_place_flow=True)


def idle_cash_note(planner: Planner, orders: Orders | None) -> Iterator[str]:
    """Say so if the orders leave most of a deposit in cash."""
    if _is_idle(planner, orders or planner.no_orders()):
        yield (
            f"Most of the deposit of {planner.flow:,.2f} stays in cash until a later deposit or "
            "rebalance. The amount is too small to buy a whole share, to pass the band or the "
            "minimum order, or to be worth an order's fee."
        )


def _is_idle(planner: Planner, orders: Orders) -> bool:
    """Whether the orders leave most of a deposit in cash, beyond the reserve."""
    left = planner.cash_after(orders.shares)
    spent, spare = planner.book.cash - left, left - planner.costs.reserve * planner.value
    return planner.flow > 0 and spent < planner.flow / 2 < spare


def _into_largest_gaps(planner: Planner, target: Floats, has_order_fee: bool) -> Iterator[Orders]:
    """Ways to place a flow: in the asset furthest from its target, then in two, and so on."""
    held, is_deposit = planner.held, planner.flow > 0
    usable = (target > 0) & ~planner.no_buy if is_deposit else (held > 0) & ~planner.no_sell
    if held[target == 0].any():  # Until these are sold, a new asset could pass max_assets.
        usable &= held != 0
    places = np.flatnonzero(usable & planner.quotes.tradable)
    ranked = places[np.argsort(np.sign(planner.flow) * (held - target)[places], kind="stable")]
    counts = np.geomspace(1 if has_order_fee else ranked.size or 1, ranked.size or 1, _COUNTS_TRIED)
    for count in np.unique(counts.round()).astype(int):
        is_used = np.isin(np.arange(held.size), ranked[:count])
        lower = np.where(is_used & (not is_deposit), 0.0, held)
        upper = np.where(is_used & is_deposit, np.maximum(planner.max_weights, held), held)
        weights = nearest_within(target, lower, upper)
        is_used &= np.abs(weights - held) > ROUNDING
        orders = replace(
            planner,
            quotes=planner.quotes._replace(tradable=is_used),
            costs=planner.costs._replace(fills_gaps=True),
            no_buy=np.bool_(not is_deposit),
            no_sell=np.bool_(is_deposit),
        ).plan_orders(weights)
        yield orders._replace(reasons=orders.reasons * (orders.reasons != NO_PRICE))
