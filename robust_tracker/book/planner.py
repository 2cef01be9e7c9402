"""From a book and target weights to orders. Planning changes nothing."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.book import Book, Quotes
from robust_tracker.book.costs import Costs, order_costs
from robust_tracker.book.sizing import Draft, Reasons, size_orders
from robust_tracker.errors import InfeasibleError

# An order below half a cent, or this share of the value, is only the solver's rounding.
_HALF_CENT, ROUNDING = 0.005, 1e-8
_HALVINGS = 64  # more than any band needs to reach zero
_MOST_STEPS = 100_000  # of the loops that move an order by a lot or a fee at a time


class Orders(NamedTuple):
    """An order in each asset: signed shares, the reference price, and why one was left out."""

    shares: Floats
    prices: Floats
    reasons: Reasons
    only_place_flow: bool = False  # They are no rebalance.


@dataclass(frozen=True, eq=False)
class Planner:
    """A book just before its trades. Its cash already includes today's `flow`.

    `no_buy` and `no_sell` flag the assets whose holdings may not grow or shrink. What rounding
    leaves over buys no weight beyond `max_weights`.
    """

    book: Book
    quotes: Quotes
    costs: Costs
    flow: float = 0.0
    no_buy: Flags | np.bool_ = np.False_
    no_sell: Flags | np.bool_ = np.False_
    max_weights: Floats | float = math.inf

    weighs_tax: ClassVar[bool] = False

    @cached_property
    def value(self) -> float:
        return self.book.value(self.quotes.prices)

    @cached_property
    def held(self) -> Floats:
        """The weights, as shares of the value less the cash reserve."""
        return self.book.weights(self.quotes.prices, self.costs.reserve)

    @cached_property
    def prices(self) -> Floats:
        """The quotes, with any number for an asset that has none and so gets no order."""
        return np.nan_to_num(self.quotes.prices, nan=1.0)

    @property
    def must_move_cash(self) -> bool:
        is_overdrawn = self.cash_after(np.zeros(self.prices.size)) < 0
        return self.flow != 0 or is_overdrawn or not self.book.shares.any()

    def within(self, limits: Any) -> "Planner":
        """The same, with the upper bounds of a decision's constraints, if it had any."""
        return self if limits is None else replace(self, max_weights=limits.region.upper)

    def delayed(self, target: Floats, drifted: Floats, eligible: Flags, cap: float) -> Floats:
        """The weights to trade to now, for a `target` that prices have since moved to `drifted`.

        `cap` is the strategy's limit on turnover.
        """
        return _within_turnover(target, self.held, eligible, cap)

    def own_withdrawal(self) -> Orders | None:
        """The sales for today's withdrawal, if this planner has a rule of its own for them."""
        return None

    def for_deposit(self, target: Floats | None) -> tuple["Planner", Floats | None]:
        """The planner and the target by which to invest a deposit between rebalances."""
        return self, target

    def cap_notes(self, gains: float) -> list[str]:
        """What to tell a user whose net gains this year will be `gains`."""
        return []

    def no_orders(self) -> Orders:
        prices = self.quotes.prices
        return Orders(np.zeros(prices.size), prices, np.zeros(prices.size, np.int8))

    def costs_of(self, shares: Floats) -> Floats:
        """The slippage and the fee of each of these orders."""
        return order_costs(self.costs, shares, self.prices)

    def cash_after(self, shares: Floats) -> float:
        """The cash that these orders leave; exactly zero if it is only rounding."""
        left = self.book.cash - shares @ self.prices - self.costs_of(shares).sum()
        return 0.0 if abs(left) < 1e-11 * self.value + 2e-9 else float(left)

    def weights_after(self, shares: Floats) -> Floats:
        """The weights that these orders leave, as shares of the whole value."""
        return (
            (self.book.shares + shares) * self.prices / (self.value - self.costs_of(shares).sum())
        )

    def within_restrictions(self, target: Floats) -> Floats:
        """The nearest weights that buy and sell nothing forbidden.

        The robust tracker has already solved within the restrictions. For any other rule, this
        fills the largest gaps first.
        """
        held, halted = self.held, ~self.quotes.tradable
        lower = np.where(self.no_sell | halted, held, np.minimum(target, 0.0))
        upper = np.where(self.no_buy | halted, held, np.where(target != 0, np.inf, 0.0))
        lower = np.where(self.no_sell, lower, np.minimum(lower, upper))
        upper = np.maximum(upper, lower)
        if (np.abs(np.clip(target, lower, upper) - target) < ROUNDING).all():
            return target
        if not lower.sum() - ROUNDING <= target.sum() <= upper.sum() + ROUNDING:
            raise InfeasibleError(
                "The assets that may be traded cannot take up the account's cash, or cannot raise "
                "the withdrawal. Name fewer assets in no_buy and no_sell, drop buy_only, or change "
                "the deposit."
            )
        return nearest_within(target, lower, upper)

    def plan_orders(self, target: Floats) -> Orders:
        """The orders that bring the book to `target`. See `Execution` for the rules."""
        costs, is_short_of_cash = self.costs, self.flow < 0 and self.book.cash < 0
        if costs.fills_gaps:
            costs = costs._replace(
                min_order=max(costs.min_order, _HALF_CENT, ROUNDING * self.value)
            )
        elif is_short_of_cash:
            # Without a fee per order, the band is dropped here. With one it is kept, because every
            # further order costs money.
            costs = costs._replace(band=costs.band * bool(costs.least_fees.any()), min_order=0.0)
        minds_cash = costs.fills_gaps or is_short_of_cash
        orders = self._sized(target, costs, minds_cash)
        if not minds_cash:
            return orders
        value = self.value - self.costs_of(orders.shares).sum()
        per_weight = value * (1.0 - costs.reserve) / self.prices
        shares, wanted = orders.shares, target * per_weight - self.book.shares
        if self.flow > 0 or not self.book.shares.any():
            most = self.max_weights * per_weight - self.book.shares
            most = np.where((target > 0) & self.quotes.tradable, most, -np.inf)
            most = np.where(self.no_buy, np.minimum(most, 0.0), most)
            shares = self._topped_up(shares, wanted, most, costs.reserve * value)
        elif not self.must_move_cash:
            is_rounding = (np.abs(wanted) < costs.lot_sizes) & (target != 0)
            shares = 0.0 * shares if is_rounding[shares != 0].all() else shares
        shares = self._with_cash_raised(shares, wanted, costs.min_order)
        return orders._replace(shares=shares, reasons=orders.reasons * (shares == 0))

    def _sized(self, target: Floats, costs: Costs, may_narrow_band: bool) -> Orders:
        prices, tradable = self.quotes.prices, self.quotes.tradable.copy()
        # Each round but the last rules out an asset or halves the band.
        for _ in range(target.size + _HALVINGS):
            shares, reasons = np.zeros(target.size), np.zeros(target.size, np.int8)
            draft = Draft(self.book.shares, prices, target.copy(), shares, reasons)
            size_orders(draft, tradable, self.value, costs)
            # Paying for the costs shrinks every position a little, which could sell an asset that
            # the user has banned from sale.
            forbidden = (self.no_buy & (shares > 0)) | (self.no_sell & (shares < 0))
            if forbidden.any():
                tradable &= ~forbidden
            elif may_narrow_band and costs.band and self._leaves_cash_unmoved(shares):
                costs = costs._replace(band=costs.band / 2 if costs.band > 1e-6 else 0.0)
            else:
                break
        return Orders(shares, prices, reasons)

    def _leaves_cash_unmoved(self, shares: Floats) -> bool:
        return (self.must_move_cash and not shares.any()) or self.cash_after(shares) < 0

    def _topped_up(self, shares: Floats, wanted: Floats, most: Floats, reserve: float) -> Floats:
        """Add lots where the orders fall furthest short of those `wanted`, up to `most` shares."""
        costs, prices, lots = self.costs, self.prices, self.costs.lot_sizes
        for _ in range(_MOST_STEPS):
            more, spare = shares + lots, self.cash_after(shares) - reserve
            charges, amounts = self.costs_of(more), np.abs(more) * prices
            outlay = lots * prices + charges - self.costs_of(shares)
            is_placeable = (more == 0) | ((amounts >= costs.min_order) & (amounts > charges))
            possible = (lots > 0) & (shares < wanted) & (more <= most) & is_placeable
            places = np.flatnonzero(possible & (outlay <= spare))
            if not places.size:
                break
            best = places[((wanted - shares)[places] / lots[places]).argmax()]
            shares = np.where(np.arange(shares.size) == best, more, shares)
        return shares

    def _with_cash_raised(self, shares: Floats, wanted: Floats, min_order: float) -> Floats:
        """Sell more until the cash is not below zero, or until nothing more may be sold."""
        held, prices, shares = self.book.shares, self.prices, shares.copy()
        is_worth_selling = held * prices >= np.maximum(min_order, self.costs_of(-held))
        sellable = self.quotes.tradable & ~self.no_sell & is_worth_selling
        for _ in range(_MOST_STEPS):
            lacking = -self.cash_after(shares)
            places = np.flatnonzero(sellable & (held + shares > 0))
            if lacking <= 0 or not places.size:
                break
            # An order that is placed anyway costs no further fee.
            ordered = places[shares[places] != 0]
            places = ordered if ordered.size else places
            # Of positions that are equally far above their target, sell the largest.
            surplus = ((shares - wanted) * prices / self.value).round(12)
            i = places[np.lexsort((-((held + shares) * prices)[places], -surplus[places]))[0]]
            order, least = shares[i] - lacking / prices[i], min_order / prices[i] * (1 + 1e-12)
            order = min(order, -least) if order < 0 else order
            if lot := self.costs.lot_sizes[i]:
                order = math.floor(order / lot) * lot
            shares[i] = 0.0 if 0 < order < least else max(order, -held[i])
        return shares


def nearest_within(target: Floats, lower: Floats, upper: Floats) -> Floats:
    """The weights between the bounds that are closest to `target`, with its sum if they allow."""
    high = 1.0 + np.abs(lower).sum() + np.abs(target).sum()
    low, total = -high, target.sum()
    for _ in range(64):
        shift = (low + high) / 2
        is_short = np.clip(target + shift, lower, upper).sum() < total
        low, high = (shift, high) if is_short else (low, shift)
    return np.clip(target + shift, lower, upper)


def _within_turnover(target: Floats, held: Floats, eligible: Flags, cap: float) -> Floats:
    """Shorten a delayed rebalance that prices have since stretched beyond its cap.

    Exits are made in full. As in the decision, investing cash and forced exits are exempt.
    """
    moves = target - held
    is_exit = target == 0
    forced = np.where(is_exit & ~eligible, held, 0.0)
    exempt = abs(1.0 - held.sum() + forced.sum()) + np.abs(forced).sum()
    sales, purchases = (np.where(is_exit, 0.0, np.maximum(x, 0.0)) for x in (-moves, moves))
    cut = min((np.abs(moves).sum() - cap - exempt) / 2, sales.sum(), purchases.sum())
    if cut <= 0 or not held.any():
        return target
    return target + cut * (sales / sales.sum() - purchases / purchases.sum())
