"""Shares and cash, and what they are worth."""

from dataclasses import dataclass
from typing import NamedTuple, assert_never

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.events import (
    CAPITAL_GAIN,
    DIVIDEND,
    BorrowFee,
    CashInLieu,
    Conversion,
    Delisting,
    Distribution,
    Event,
    Fill,
    Flow,
)
from robust_tracker.tax.lots import Lots, Sale

# Cash for less than this part of a holding only rounds it, as from 399.9999 to 400, and is no sale.
_ROUNDING = 1e-6


class Quotes(NamedTuple):
    """What a share of each asset is worth now, and whether it can be traded at that price."""

    prices: Floats  # NaN before an asset's first
    tradable: Flags


def worth(shares: Floats, prices: Floats) -> Floats:
    """The value of each position. An asset that is not held needs no price."""
    return np.where(shares != 0, shares * prices, 0.0)


def weights_of(shares: Floats, prices: Floats, value: float, reserve: float = 0.0) -> Floats:
    """The weights in a portfolio worth `value`, less its cash reserve; zero after ruin."""
    positions, value = worth(shares, prices), value * (1.0 - reserve)
    if abs((invested := positions.sum()) - value) < 1e-13 * value:  # The cash is only rounding.
        value = invested
    return positions / (value if value > 0 else np.inf)


@dataclass(eq=False)
class Book:
    """The shares of each asset of a market, and the cash. It changes only by applying events."""

    shares: Floats
    cash: float
    lots: Lots | None = None  # in a taxable account

    def apply(self, event: Event) -> None:
        """Book one event."""
        if self.lots is not None:
            _apply_to_lots(self.lots, event, self.shares)
        match event:
            case Flow():
                self.cash += event.amount
            case Fill():
                self.shares[event.assets] += event.shares
                self.cash -= float(event.shares @ event.prices + event.fees.sum())
            case Delisting() | CashInLieu():
                self.shares[event.assets] -= event.shares
                self.cash += float(event.shares @ event.prices)
            case Conversion():
                if event.cost_share == 1:
                    self.shares[event.asset] -= event.shares
                self.shares[event.into] += event.shares * event.ratio
                self.cash += event.shares * event.cash
            case Distribution() | BorrowFee():
                self.cash += float(event.amounts.sum())
            case _:
                assert_never(event)

    def value(self, prices: Floats) -> float:
        """The cash plus the positions."""
        return self.cash + float(worth(self.shares, prices).sum())

    def weights(self, prices: Floats, reserve: float = 0.0) -> Floats:
        """Each position's share of the value, once the share `reserve` is set aside."""
        return weights_of(self.shares, prices, self.value(prices), reserve)

    def copy(self) -> "Book":
        return Book(self.shares.copy(), self.cash, self.lots and self.lots.copy())

    def read_only(self) -> "Book":
        """A copy whose shares refuse to change, for a decision to look at."""
        book = self.copy()
        book.shares.setflags(write=False)
        return book


def _apply_to_lots(lots: Lots, event: Event, held: Floats) -> None:
    match event:
        case Fill():
            order, named = event.ticket
            trades = zip(event.assets, event.shares, event.prices, event.fees, strict=True)
            for asset, shares, price, fee in sorted(trades, key=lambda trade: trade[1] > 0):
                lots.trade(lots.symbols[asset], shares, price, fee, order=order, named=named)
        case Delisting() | CashInLieu():
            for asset, shares, price in zip(*event, strict=True):
                if shares < _ROUNDING * held[asset] and held[asset] > 0:
                    lots.split(lots.symbols[asset], float(1 - shares / held[asset]))
                else:
                    lots.trade(lots.symbols[asset], -shares, price, 0.0)
        case Conversion():
            _convert_lots(lots, event)
        case Distribution():
            if event.kind in (DIVIDEND, CAPITAL_GAIN):
                lots.receive(float(event.amounts.sum()), capital_gain=event.kind == CAPITAL_GAIN)
        case Flow() | BorrowFee():
            pass
        case _:
            assert_never(event)


def _convert_lots(lots: Lots, event: Conversion) -> None:
    """New shares keep the dates of the old, and take over their cost (26 USC 354 to 358).

    With both cash and shares, a lot realises the lesser of its cash and its gain, and never a loss.
    """
    old, new = lots.symbols[event.asset], lots.symbols[event.into]
    ratio, cash, share = event.ratio, event.cash, event.cost_share
    if event.is_split:
        lots.split(old, ratio)
        return
    held, received = lots.of(old), []
    if not ratio:
        lots.sell(old, sum(lot.shares for lot in held), cash)
        return
    for lot in held:
        gain = min(cash, max(ratio * event.price + cash - lot.cost, 0.0))
        if gain:
            lots.record(Sale(old, lots.today, lot._replace(cost=cash - gain, deferred=0.0), cash))
        cost, deferred = (lot.cost * share - cash + gain) / ratio, lot.deferred * share / ratio
        received.append(lot._replace(shares=lot.shares * ratio, cost=cost, deferred=deferred))
    rest = 1.0 - share
    kept = [lot._replace(cost=lot.cost * rest, deferred=lot.deferred * rest) for lot in held]
    lots.put(old, kept if rest else [])
    lots.put(new, [*lots.of(new), *received])
