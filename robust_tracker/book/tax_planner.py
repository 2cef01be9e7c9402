"""The planner of a strategy that weighs tax. It has the last word on wash sales and on the cap.

A decision already keeps to both, but costs, rounding, bands and delays change its orders.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.book import Book
from robust_tracker.book.costs import Costs, price_and_fee
from robust_tracker.book.events import Fill
from robust_tracker.book.planner import ROUNDING, Orders, Planner
from robust_tracker.book.sizing import NO_PRICE
from robust_tracker.tax.lots import Lots, SaleCurve

# Dividends since a delayed decision move a weight by less than this share of it.
_DRIFT = 0.002
_CENT = 0.01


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
    def room(self) -> float:
        """The net gain that may still be realised this year."""
        if self.max_gains is None:
            return math.inf
        return max(self.max_gains - self.lots.gains_this_year(), 0.0)

    def curve(self, asset: int, shares: float | None = None) -> SaleCurve:
        """At the price, less costs, of a sale of so many shares; by default of all."""
        sold = self.book.shares[asset] if shares is None else shares
        price, fee = price_and_fee(self.costs, asset, -sold, self.prices[asset])
        return self.lots.curve(self.lots.symbols[asset], price - fee / sold)

    def curves(self) -> dict[int, SaleCurve]:
        """Those of all holdings, with every number as a share of the value, as weights are."""
        found = {}
        for asset in np.flatnonzero(self.book.shares).tolist():
            shares, gains, taxes, (first, last) = self.curve(asset)
            unit, value = self.held[asset] / shares[-1], self.value * (1.0 - self.costs.reserve)
            washes = first * unit, last * unit
            found[asset] = SaleCurve(shares * unit, gains / value, taxes / value, washes)
        return found

    def delayed(self, drifted: Floats) -> Floats:
        """The target of an earlier decision. What that left alone is still left alone."""
        target = drifted * (1.0 - self.flow / self.value)
        target = np.where(np.abs(target - self.held) <= _DRIFT * self.held, self.held, target)
        return target / target.sum() if self.flow > 0 else target

    def plan_orders(self, target: Floats) -> Orders:
        """If `target` adds up to more than one, the rest is raised with the least tax."""
        orders = self._guarded(self.affordable(target) if self.flow < 0 else target)
        if self.flow >= 0 or self.cash_after(orders.shares) >= 0:
            return orders
        orders = self._raised(self.affordable(self.held))
        if not (washes := self._without_washes(orders.shares) != orders.shares).any():
            return orders
        # A fixed fee or a whole share can make a wash sale of what looked like none.
        other = self._raised(replace(self, no_sell=self.no_sell | washes).affordable(self.held))
        for each in (other, orders._replace(shares=self._past_washes(orders.shares))):
            is_clean = (self._without_washes(each.shares) == each.shares).all()
            if is_clean and self.cash_after(each.shares) >= 0:
                return each
        return orders

    def _past_washes(self, shares: Floats) -> Floats:
        """Raise too much, by selling losses with all their replacements, the smallest first."""
        shares, ends = self._without_washes(shares), np.full(shares.size, math.inf)
        may_sell = (self.book.shares > 0) & self.quotes.tradable & ~self.no_sell
        for asset in np.flatnonzero(may_sell).tolist():
            if (last := self.curve(asset).washes[1]) < math.inf:
                ends[asset] = self._rounded(asset, last, 0.0)
        for asset in np.argsort(ends * self.prices, kind="stable"):
            if ends[asset] < math.inf and self.cash_after(shares) < 0:
                shares[asset] = min(shares[asset], -ends[asset])
        return shares

    def _raised(self, least: Floats) -> Orders:
        """The sales that leave these weights, with each guard dropped if the cash needs that."""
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
        """Plan, fix the orders that go too far at what they may be, and plan the others again."""
        planner, fixed = self._towards(target), np.full(target.size, np.nan)
        while True:
            book, settled = planner.book.copy(), np.nan_to_num(fixed)
            book.apply(fill_of(self, settled))
            quotes = self.quotes._replace(tradable=self.quotes.tradable & np.isnan(fixed))
            orders = replace(planner, book=book, quotes=quotes).plan_orders(
                target / (target.sum() or 1.0)
            )
            shares = np.where(np.isnan(fixed), orders.shares, settled)
            shares[(np.abs(shares) * self.prices < _CENT / 2) & (shares != -self.book.shares)] = 0.0
            allowed = self._without_washes(shares)
            if (allowed != shares).any():
                fixed = np.where(allowed != shares, allowed, fixed)
            elif ((allowed := self._within_cap(shares)) != shares).any():
                fixed = np.where(shares < 0, allowed, fixed)
            elif (surplus := self._one_too_many(shares)) is not None:
                fixed[surplus] = 0.0
            else:
                is_held_back = (orders.reasons == NO_PRICE) & self.quotes.tradable
                return Orders(shares, orders.prices, orders.reasons * ~is_held_back)

    def _without_washes(self, shares: Floats) -> Floats:
        allowed, lots = shares.copy(), self.lots
        for asset in np.flatnonzero(shares < 0).tolist():
            sold = -shares[asset]
            ends, gains, _, (first, last) = self.curve(asset, sold)
            if first < sold * (1.0 - 1e-10) < last * (1.0 - 2e-10):
                is_nearly_past = last - sold < 0.1 * (sold - first)
                allowed[asset] = -self._rounded(asset, last if is_nearly_past else first, sold)
            elif lots.tax.same_stock and (np.diff(gains) < 0)[ends[:-1] < sold].any():
                names = lots.same_stock(lots.symbols[asset])
                allowed[np.array([x in names for x in lots.symbols]) & (shares > 0)] = 0.0
        return allowed

    def _within_cap(self, shares: Floats) -> Floats:
        """Cut the sale with the most gain for its amount, if the gains are beyond the cap."""
        if self.max_gains is None:
            return shares
        curves = {i: self.curve(i, -shares[i]) for i in np.flatnonzero(shares < 0).tolist()}
        gains = {i: np.interp(-shares[i], x.shares, x.gains) for i, x in curves.items()}
        if (excess := sum(gains.values()) - self.room) <= 0:
            return shares
        is_partial = shares > -self.book.shares  # To cut a whole sale would keep one stock more.
        rates = {i: gain / (-shares[i] * self.prices[i]) for i, gain in gains.items() if gain > 0}
        asset = max(rates, key=lambda i: (is_partial[i], rates[i]))
        sold, curve, allowed = -shares[asset], curves[asset], shares.copy()
        ends = np.append(curve.shares[curve.shares < sold], sold)
        over = np.interp(ends, curve.shares, curve.gains) - (gains[asset] - excess - _CENT)
        most = 0.0
        for k in np.flatnonzero(over <= 0)[-1:]:
            most = np.interp(0.0, over[k : k + 2], ends[k : k + 2])
        allowed[asset] = -self._rounded(asset, most, sold)
        return allowed

    def _one_too_many(self, shares: Floats) -> int | None:
        """The smallest new position, if a sale that was cut leaves no place for it."""
        new = np.flatnonzero((shares > 0) & (self.book.shares == 0))
        if new.size and np.count_nonzero(self.book.shares + shares) > (self.max_assets or math.inf):
            return int(new[(shares * self.prices)[new].argmin()])
        return None

    def _rounded(self, asset: int, shares: float, instead_of: float) -> float:
        """A sale in whole lots, rounded away from the one that it replaces."""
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
        while True:
            paid = rates @ np.abs(target - held) + fees @ (target != held)
            lacking, options = target.sum() + paid - 1.0, []
            for asset, (ends, _, taxes, (first, last)) in curves.items():
                sold = held[asset] - target[asset]
                most = sold + (lacking + fees[asset] * (not sold)) / (1.0 - rates[asset])
                for end in np.unique(np.minimum(ends[ends > sold + 1e-14], most)):
                    tax = np.diff(np.interp([sold, end], ends, taxes))[0] + fees[asset] * (not sold)
                    rate = round(tax / max(end - sold, 1e-300) + rates[asset], 9)
                    options.append((first + 1e-14 < end < last - 1e-14, rate, -end, asset))
            if lacking < 1e-12 or not options:
                return target
            *_, end, asset = min(options)
            target[asset] = left if (left := held[asset] + end) > 1e-14 else 0.0
