"""An account's tax lots, as purchases, sales and splits change them, with the wash-sale rule."""

import copy
import datetime as dt
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.errors import ParameterError
from robust_tracker.tax.rules import FIFO, WASH_DAYS, Tax, long_term_from

_DUST = 1e-9  # a share of a lot or of an order that is only rounding
_NO_LOSS = 1e-12  # likewise, of a price


class Lot(NamedTuple):
    """Shares that were bought together and have one cost. Days are `date.toordinal` numbers."""

    day: int
    purchase: int  # counts the account's purchases
    shares: float
    cost: float  # of one share, with fees and `deferred`
    held_since: int  # earlier than `day` if the lot replaced shares that were sold at a loss
    deferred: float = 0.0  # that loss, per share


class Sale(NamedTuple):
    """The part of one lot that was sold."""

    symbol: Hashable
    day: int
    lot: Lot
    price: float  # of one share, less fees
    washed: float = 0.0  # the fraction of the loss that is disallowed

    @property
    def gain(self) -> float:
        return self.lot.shares * (self.price - self.lot.cost) * (1.0 - self.washed)


class OpenLoss(NamedTuple):
    """Shares sold at a loss that nothing has replaced yet. They sort in the order of matching."""

    day: int
    bought: tuple[int, int]
    sale: int  # its place among the sales
    shares: float
    sold: float  # all shares of that sale, after any split since


class SaleCurve(NamedTuple):
    """The gain and the tax of selling more and more of a holding, at the end of each lot."""

    shares: Floats  # from zero
    gains: Floats
    taxes: Floats
    washes: tuple[float, float]  # A sale of any number of shares strictly between is a wash sale.


class Lots:
    """The open lots and the past sales. Everything happens on the day `today`.

    `symbols` names the assets that a book gives by position. The values of the dicts are never
    changed in place, which makes a copy cheap.
    """

    def __init__(self, tax: Tax, symbols: Sequence[Hashable] = ()) -> None:
        self.tax, self.symbols, self.today, self.purchases = tax, symbols, 0, 0
        self.open: dict[Hashable, list[Lot]] = {}  # in the order of purchase
        self.elsewhere: dict[Hashable, list[Lot]] = {}  # purchases in the owner's other accounts
        self.losses: dict[Hashable, list[OpenLoss]] = {}
        self.sales: list[Sale] = []
        self.given_sales = 0  # The first so many were made before the account was handed over.
        self.dividends: dict[int, float] = {}  # by year

    def copy(self) -> "Lots":
        other = copy.copy(self)
        for name in ("open", "elsewhere", "losses", "sales", "dividends"):
            setattr(other, name, getattr(self, name).copy())
        return other

    @property
    def year(self) -> int:
        return dt.date.fromordinal(self.today).year

    def same_stock(self, symbol: Hashable) -> Sequence[Hashable]:
        """The symbols whose purchase can wash a loss in `symbol`."""
        return next((group for group in self.tax.same_stock if symbol in group), (symbol,))

    def rate(self, lot: Lot) -> float:
        is_long = self.today >= long_term_from(lot.held_since)
        return self.tax.long_term if is_long else self.tax.short_term

    def add(self, symbol: Hashable, lot: Lot, *, elsewhere: bool = False) -> None:
        """Take in a lot as a purchase of its own, after all earlier ones."""
        self.purchases += 1
        lots = self.elsewhere if elsewhere else self.open
        lots[symbol] = [*lots.get(symbol, []), lot._replace(purchase=self.purchases)]

    def buy(
        self, symbol: Hashable, shares: float, price: float, *, elsewhere: bool = False
    ) -> None:
        """`price` includes the fees."""
        self.add(symbol, Lot(self.today, 0, shares, price, self.today), elsewhere=elsewhere)
        self._wash(symbol)

    def sell(self, symbol: Hashable, shares: float, price: float, day: int | None = None) -> None:
        """Sell in the account's order of lots, or else only lots that were bought on `day`."""
        lots = [x for x in self.in_order(symbol, price) if day in (None, x.day)]
        if shares > (held := sum(lot.shares for lot in lots)) * (1.0 + _DUST) + _DUST:
            which = "" if day is None else f" from {dt.date.fromordinal(day)}"
            raise ParameterError(
                f"On {dt.date.fromordinal(self.today)}, {shares:g} shares of {symbol} are sold and "
                f"only {held:g}{which} are held. Tax is modelled for long positions only: set "
                "long_only in a strategy, and give every purchase in a list of trades."
            )
        kept, dust = list(self.open.get(symbol, [])), _DUST * shares
        for lot in lots:
            if shares <= dust:
                break
            place, sold = kept.index(lot), _part(shares, lot.shares)
            kept[place : place + 1] = _rest(lot, sold)
            self.record(Sale(symbol, self.today, lot._replace(shares=sold), price))
            shares -= sold
        self.open[symbol] = kept
        self._wash(symbol)

    def trade(self, symbol: Hashable, shares: float, price: float, fee: float) -> None:
        """Buy, or with shares below zero sell."""
        if shares:
            book = self.buy if shares > 0 else self.sell
            book(symbol, abs(float(shares)), float(price + fee / shares))

    def record(self, sale: Sale) -> None:
        """Keep a sale, and watch for a replacement if it made a loss."""
        lot, place = sale.lot, len(self.sales)
        if _is_loss(lot, sale.price) and sale.washed < 1.0:
            left = lot.shares * (1.0 - sale.washed)
            loss = OpenLoss(sale.day, (lot.day, lot.purchase), place, left, lot.shares)
            self.losses[sale.symbol] = [*self._recent_losses(sale.symbol), loss]
        self.sales.append(sale)

    def split(self, symbol: Hashable, ratio: float) -> None:
        """Each share becomes `ratio` shares, those that wait for a replacement too."""
        for lots in (self.open, self.elsewhere):
            lots[symbol] = [
                x._replace(
                    shares=x.shares * ratio, cost=x.cost / ratio, deferred=x.deferred / ratio
                )
                for x in lots.get(symbol, [])
            ]
        self.losses[symbol] = [
            x._replace(shares=x.shares * ratio, sold=x.sold * ratio)
            for x in self._recent_losses(symbol)
        ]

    def receive(self, dividend: float) -> None:
        self.dividends[self.year] = self.dividends.get(self.year, 0.0) + dividend

    def in_order(self, symbol: Hashable, price: float) -> list[Lot]:
        """The open lots, in the order in which a sale at `price` takes them."""
        lots = self.open.get(symbol, [])
        if self.tax.lots == FIFO:
            return lots
        return sorted(lots, key=lambda lot: (self.rate(lot) * (price - lot.cost), -lot.cost))

    def curve(self, symbol: Hashable, price: float) -> SaleCurve:
        """What a sale at `price` would realise today."""
        lots = self.in_order(symbol, price)
        gains = [lot.shares * (price - lot.cost) for lot in lots]
        taxes = [gain * self.rate(lot) for gain, lot in zip(gains, lots, strict=True)]
        sums = np.zeros((3, len(lots) + 1))
        sums[:, 1:] = np.cumsum([[lot.shares for lot in lots], gains, taxes], axis=1)
        # A replacement is harmless once it is sold too.
        gone = [
            (lot.purchase, sums[0, lots.index(lot) + 1] if is_own and name == symbol else math.inf)
            for lot, name, is_own in self._replacements(symbol, self.today)
        ]
        spans = [
            (sums[0, place], end)
            for place, lot in enumerate(lots)
            for purchase, end in gone
            if _is_loss(lot, price) and purchase != lot.purchase and end > sums[0, place]
        ]
        starts, ends = zip(*spans or [(math.inf, math.inf)], strict=True)
        return SaleCurve(sums[0], sums[1], sums[2], (min(starts), max(ends)))

    def barred_until(self) -> dict[Hashable, int]:
        """For each stock whose purchase would wash a loss today, the last day on which it would."""
        days: dict[Hashable, int] = {}
        for symbol in self.losses:
            for loss in self._recent_losses(symbol):
                for name in self.same_stock(symbol):
                    days[name] = max(days.get(name, 0), loss.day + WASH_DAYS)
        return days

    def gains_this_year(self) -> float:
        first = dt.date(self.year, 1, 1).toordinal()
        return sum(sale.gain for sale in self.sales if sale.day >= first)

    def _recent_losses(self, symbol: Hashable) -> list[OpenLoss]:
        return [x for x in self.losses.get(symbol, []) if x.day + WASH_DAYS >= self.today]

    def _replacements(self, symbol: Hashable, day: int) -> list[tuple[Lot, Hashable, bool]]:
        """Each lot that can absorb a loss of `day`, its symbol, and whether it is the account's."""
        found = [
            (lot, name, lots is self.open)
            for lots in (self.open, self.elsewhere)
            for name in self.same_stock(symbol)
            for lot in lots.get(name, [])
            if abs(lot.day - day) <= WASH_DAYS and not lot.deferred and lot.held_since == lot.day
        ]
        return sorted(found, key=lambda each: each[0][:2])

    def _wash(self, traded: Hashable) -> None:
        """Match the stock's open losses with replacements, share for share."""
        names = self.same_stock(traded)
        losses = sorted((loss, name) for name in names for loss in self._recent_losses(name))
        self.losses.update({name: [] for name in names if name in self.losses})
        for loss, symbol in losses:
            sale, left = self.sales[loss.sale], loss.shares
            per_share = sale.lot.shares * (sale.lot.cost - sale.price) / loss.sold
            for lot, name, is_own in self._replacements(symbol, loss.day):
                if left and lot.purchase != sale.lot.purchase:
                    shares, lots = _part(left, lot.shares), self.open if is_own else self.elsewhere
                    since = lot.day - (sale.day - sale.lot.held_since)
                    new = Lot(lot.day, lot.purchase, shares, lot.cost + per_share, since, per_share)
                    place = (own := lots[name]).index(lot)
                    lots[name] = [*own[:place], new, *_rest(lot, shares), *own[place + 1 :]]
                    left = left - shares if left - shares > _DUST * loss.sold else 0.0
            if left != loss.shares:
                self.sales[loss.sale] = sale._replace(washed=1.0 - left / loss.sold)
            if left:
                self.losses[symbol] = [*self.losses[symbol], loss._replace(shares=left)]


def _is_loss(lot: Lot, price: float) -> bool:
    return price < lot.cost * (1.0 - _NO_LOSS)


def _part(wanted: float, held: float) -> float:
    """The shares to take from a lot, which leave no crumb of it."""
    return held if wanted >= held * (1.0 - _DUST) else wanted


def _rest(lot: Lot, taken: float) -> list[Lot]:
    return [lot._replace(shares=lot.shares - taken)] if taken < lot.shares else []
