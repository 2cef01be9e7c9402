"""The planner of a strategy that weighs tax. It has the last word on wash sales and on the cap.

A decision already keeps to both, but costs, rounding, bands and delays change its orders.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.book.book import Book
from robust_tracker.book.costs import Costs, price_and_fee
from robust_tracker.book.events import Fill
from robust_tracker.book.planner import ROUNDING, Orders, Planner
from robust_tracker.book.sizing import NO_PRICE
from robust_tracker.tax.lots import Lots, SaleCurve

# A weight that has moved by less than this share since its decision has only had dividends, and
# needs no trade.
_DRIFT = 0.002
_CENT = 0.01
_IDLE = 0.01  # a share of the value that is too much to leave in cash
# An order may be changed so often before it can only shrink, and so often before it is dropped.
_FREE_CHANGES, _MOST_CHANGES = 2, 12


@dataclass(eq=False, kw_only=True)
class QuotedBook(Book):
    """What a decision sees of a taxable account."""

    prices: Floats
    costs: Costs


def fill_of(planner: Planner, shares: Floats) -> Fill:
    """The fill to expect of these orders."""
    assets = shares.nonzero()[0]
    paid = price_and_fee(planner.costs, assets, shares[assets], planner.prices[assets])
    return Fill(assets, shares[assets], *paid)


@dataclass(frozen=True, eq=False)
class TaxPlanner(Planner):
    """Only a withdrawal that cannot be raised otherwise makes a wash sale or passes `max_gains`."""

    max_gains: float | None = field(default=None, kw_only=True)
    max_assets: int | None = field(default=None, kw_only=True)

    weighs_tax: ClassVar[bool] = True

    @property
    def lots(self) -> Lots:
        assert self.book.lots is not None
        return self.book.lots

    @cached_property
    def barred(self) -> Flags:
        """The assets whose purchase would wash a recent loss."""
        days = self.lots.barred_until()
        return np.array([symbol in days for symbol in self.lots.symbols])

    @cached_property
    def ranks(self) -> Ints:
        """Each asset's place by symbol. It breaks ties, so that the columns' order does not."""
        return np.argsort(np.argsort([str(symbol) for symbol in self.lots.symbols]))

    @cached_property
    def room(self) -> float:
        """The net gain that may still be realised this year; below zero if the cap is passed."""
        if self.max_gains is None:
            return math.inf
        room = self.max_gains - self.lots.gains_this_year()
        return room if room < -_CENT else max(room, 0.0)

    def curve(self, asset: int, shares: float | None = None) -> SaleCurve:
        """The asset's `SaleCurve`, at the net price of a sale of `shares`; by default of all."""
        sold = self.book.shares[asset] if shares is None else shares
        price, fee = price_and_fee(self.costs, asset, -sold, self.prices[asset])
        return self.lots.curve(self.lots.symbols[asset], price - fee / sold)

    def curves(self) -> dict[int, SaleCurve]:
        """The curve of each holding, with weights for shares and amounts as shares of the value."""
        found = {}
        for asset in np.flatnonzero(self.book.shares).tolist():
            shares, gains, taxes, (first, last) = self.curve(asset)
            unit, value = self.held[asset] / shares[-1], self.value * (1.0 - self.costs.reserve)
            washes = first * unit, last * unit
            found[asset] = SaleCurve(shares * unit, gains / value, taxes / value, washes)
        return found

    def delayed(self, target: Floats, drifted: Floats, eligible: Flags, cap: float) -> Floats:
        """Trade to the drifted weights, so that a holding which the decision kept gets no order."""
        target = drifted * (1.0 - self.flow / self.value)
        target = np.where(np.abs(target - self.held) <= _DRIFT * self.held, self.held, target)
        has_new_cash = self.flow > 0 or 0 < target.sum() < 1.0 - _IDLE  # as after a delisting
        return target / target.sum() if has_new_cash else target

    def own_withdrawal(self) -> Orders:
        return self.plan_orders(self.held)

    def for_deposit(self, target: Floats | None) -> tuple[Planner, None]:
        """Spread it over the holdings that may be bought: the strategy has no other target."""
        return replace(self, no_buy=self.no_buy | self.barred), None

    def cap_notes(self, gains: float) -> list[str]:
        if self.max_gains is None:
            return []
        return [
            f"This year's net gains will be {gains:,.2f}, and max_gains is {self.max_gains:,.2f}."
        ]

    def plan_orders(self, target: Floats) -> Orders:
        """The orders to `target` that make no wash sale and keep to the cap.

        After a withdrawal, `target` may add up to more than one. The excess is then raised with
        the least tax, and if need be without a rebalance, beyond the cap or with a wash sale.
        """
        orders = self._guarded(self.affordable(target) if self.flow < 0 else target)
        if self.flow >= 0 or self.cash_after(orders.shares) >= 0:
            return orders
        orders = self._raised(self.affordable(self.held))
        washes = self._without_washes(orders.shares) != orders.shares
        if not washes.any():
            return orders
        # A fixed fee or rounding to whole shares has made a wash sale. Try two ways around it.
        other = self._raised(replace(self, no_sell=self.no_sell | washes).affordable(self.held))
        for each in (other, orders._replace(shares=self._past_washes(orders.shares))):
            is_clean = (self._without_washes(each.shares) == each.shares).all()
            if is_clean and self.cash_after(each.shares) >= 0:
                return each
        return orders

    def _past_washes(self, shares: Floats) -> Floats:
        """Raise the cash by sales so large that they include the shares that would wash them.

        The smallest such sale goes first. They usually raise more than is needed.
        """
        shares, ends = self._without_washes(shares), np.full(shares.size, math.inf)
        may_sell = (self.book.shares > 0) & self.quotes.tradable & ~self.no_sell
        for asset in np.flatnonzero(may_sell).tolist():
            last = self.curve(asset).washes[1]
            if last < math.inf:
                ends[asset] = self._rounded(asset, last, 0.0)
        for asset in np.lexsort((self.ranks, ends * self.prices)):
            if ends[asset] < math.inf and self.cash_after(shares) < 0:
                shares[asset] = min(shares[asset], -ends[asset])
        return shares

    def _raised(self, least: Floats) -> Orders:
        """Sell down to the weights `least`.

        If that raises too little, give up the cap and the wash-sale rule, and then sell anything.
        """
        whole = least / (least.sum() or 1.0)
        for orders in (self._guarded(least), self._towards(least).plan_orders(whole)):
            if self.cash_after(orders.shares) >= 0:
                return orders
        plain = Planner(self.book, self.quotes, self.costs, self.flow, self.no_buy, self.no_sell)
        return plain.plan_orders(whole)

    def _towards(self, target: Floats) -> Planner:
        """A plain planner in which each holding may only move towards its target."""
        no_buy = self.no_buy | self.barred | (target < self.held + ROUNDING)
        no_sell = self.no_sell | ((target > self.held - ROUNDING) & (target > 0))
        book = Book(self.book.shares, self.book.cash)
        return Planner(book, self.quotes, self.costs, self.flow, no_buy, no_sell, self.max_weights)

    def _guarded(self, target: Floats) -> Orders:
        """Plan, settle the orders that break a rule at what is allowed, and plan the rest again.

        The cap cuts sales and the wash-sale rule may enlarge them, so the two could take turns for
        ever. But each round changes an order, an order that is changed too often is dropped, and
        no rule changes an order of zero.
        """
        planner, settled = self._towards(target), np.full(target.size, np.nan)
        changes = np.zeros(target.size, int)
        for _ in range(_MOST_CHANGES * target.size + 1):
            is_free, book = np.isnan(settled), planner.book.copy()
            book.apply(fill_of(self, np.nan_to_num(settled)))
            quotes = self.quotes._replace(tradable=self.quotes.tradable & is_free)
            orders = replace(planner, book=book, quotes=quotes).plan_orders(
                target / (target.sum() or 1.0)
            )
            shares = np.where(is_free, orders.shares, settled)
            shares[(np.abs(shares) * self.prices < _CENT / 2) & (shares != -self.book.shares)] = 0.0
            allowed = self._without_washes(shares, changes < _FREE_CHANGES)
            to_settle = allowed != shares
            if not to_settle.any():
                allowed = self._within_cap(shares)
                to_settle = (shares < 0) & (allowed != shares).any()  # No other sale may step in.
            if not to_settle.any():
                allowed = self._within_max_assets(shares)
                to_settle = allowed != shares
            if not to_settle.any():
                break
            changes += allowed != shares
            settled = np.where(to_settle, allowed * (changes < _MOST_CHANGES), settled)
        if (target > self.held + _IDLE).any() and shares.any() and not (shares > 0).any():
            shares = shares + self._reinvested(shares)
        is_held_back = (orders.reasons == NO_PRICE) & self.quotes.tradable
        return Orders(shares, orders.prices, orders.reasons * (~is_held_back & (shares == 0)))

    def _reinvested(self, sales: Floats) -> Floats:
        """Put what these sales raise into the holdings that stay: the purchases were ruled out."""
        book = self.book.copy()
        book.apply(fill_of(self, sales))
        after = replace(self, book=book)
        may_buy = (book.shares > 0) & (sales == 0) & ~self.no_buy & ~after.barred
        if after.held.sum() > 1.0 - _IDLE or not may_buy.any():
            return np.zeros(sales.size)
        quotes = self.quotes._replace(tradable=self.quotes.tradable & may_buy)
        buyer = Planner(book, quotes, self.costs._replace(band=0.0), no_sell=np.True_)
        return buyer.plan_orders(after.held / after.held.sum()).shares

    def _without_washes(self, shares: Floats, may_grow: Flags | np.bool_ = np.True_) -> Floats:
        """Change the orders that would make a wash sale.

        Such a sale shrinks until it takes no washed loss. If it nearly includes all the shares that
        would wash it, it grows to include them. A purchase of the same stock is dropped.
        """
        may_grow = np.broadcast_to(may_grow, shares.shape)
        allowed, lots = shares.copy(), self.lots
        for asset in np.flatnonzero(shares < 0).tolist():
            sold = -shares[asset]
            ends, gains, _, (first, last) = self.curve(asset, sold)
            if first < sold * (1.0 - 1e-10) < last * (1.0 - 2e-10):
                is_nearly_past = may_grow[asset] and last - sold < 0.1 * (sold - first)
                allowed[asset] = -self._rounded(asset, last if is_nearly_past else first, sold)
            elif lots.tax.same_stock and (np.diff(gains) < 0)[ends[:-1] < sold].any():
                names = lots.same_stock(lots.symbols[asset])
                allowed[np.array([x in names for x in lots.symbols]) & (shares > 0)] = 0.0
        return allowed

    def _within_cap(self, shares: Floats) -> Floats:
        """If the net gains are beyond the cap, cut the sale with the most gain for its amount."""
        if self.max_gains is None:
            return shares
        curves = {i: self.curve(i, -shares[i]) for i in np.flatnonzero(shares < 0).tolist()}
        gains = {i: np.interp(-shares[i], x.shares, x.gains) for i, x in curves.items()}
        excess = sum(gains.values()) - self.room
        # Reducing a sale that closes a position would leave one more stock in the portfolio.
        is_partial = shares > -self.book.shares
        rates = {i: gain / (-shares[i] * self.prices[i]) for i, gain in gains.items() if gain > 0}
        # A decision often meets the cap exactly. Rounding must not decide whether it is cut.
        if excess < -_CENT / 100 or not rates:
            return shares
        asset = max(rates, key=lambda i: (is_partial[i], round(rates[i], 12), -self.ranks[i]))
        sold, curve, allowed = -shares[asset], curves[asset], shares.copy()
        ends = np.append(curve.shares[curve.shares < sold], sold)
        over = np.interp(ends, curve.shares, curve.gains) - (gains[asset] - excess - _CENT)
        most, within = 0.0, np.flatnonzero(over <= 0)
        if within.size:
            k = within[-1]
            most = np.interp(0.0, over[k : k + 2], ends[k : k + 2])
        allowed[asset] = -self._rounded(asset, most, sold)
        return allowed

    def _within_max_assets(self, shares: Floats) -> Floats:
        """Drop the smallest new position, if a sale that was cut leaves no place for it."""
        allowed, new = shares.copy(), np.flatnonzero((shares > 0) & (self.book.shares == 0))
        if new.size and np.count_nonzero(self.book.shares + shares) > (self.max_assets or math.inf):
            allowed[new[(shares * self.prices)[new].argmin()]] = 0.0
        return allowed

    def _rounded(self, asset: int, shares: float, instead_of: float) -> float:
        """Round a sale to the lot size: up if it is larger than `instead_of`, and else down.

        A sale that has shrunk below the minimum order or its fee becomes zero.
        """
        lot, held = self.costs.lot_sizes[asset], self.book.shares[asset]
        if lot:
            shares = lot * (math.floor if shares < instead_of else math.ceil)(
                round(shares / lot, 9)
            )
        shares = held if shares > held * (1.0 - 1e-9) else shares
        least = max(self.costs.min_order, self.costs.least_fees[asset])
        return shares if shares > instead_of or shares * self.prices[asset] > least else 0.0

    def affordable(self, target: Floats) -> Floats:
        """Cut purchases, and then sell what costs the least tax, until all can be paid for."""
        held, rates = self.held, self.costs.rates(self.prices)
        if target.sum() <= 1.0 + ROUNDING:
            return target
        bought = np.maximum(target - held, 0.0)
        target = target - bought * min((target.sum() - 1.0) / (bought.sum() or 1.0), 1.0)
        fees = self.costs.least_fees / self.value
        may_sell = self.quotes.tradable & ~self.no_sell
        curves = {asset: x for asset, x in self.curves().items() if may_sell[asset]}
        # Each round sells to the end of a lot, or raises what is lacking but for rounding.
        for _ in range(sum(x.shares.size for x in curves.values()) + 100):
            paid = rates @ np.abs(target - held) + fees @ (target != held)
            lacking, options = target.sum() + paid - 1.0, []
            for asset, (ends, _, taxes, (first, last)) in curves.items():
                sold = held[asset] - target[asset]
                most = sold + (lacking + fees[asset] * (not sold)) / (1.0 - rates[asset])
                for end in np.unique(np.minimum(ends[ends > sold + 1e-14], most)):
                    tax = np.diff(np.interp([sold, end], ends, taxes))[0] + fees[asset] * (not sold)
                    rate = round(tax / max(end - sold, 1e-300) + rates[asset], 9)
                    is_wash = first + 1e-14 < end < last - 1e-14
                    options.append((is_wash, rate, -round(end, 12), self.ranks[asset], asset, end))
            if lacking < 1e-12 or not options:
                break
            *_, asset, end = min(options)
            left = held[asset] - end
            target[asset] = left if left > 1e-14 else 0.0
        return target
