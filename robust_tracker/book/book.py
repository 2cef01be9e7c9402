"""Shares and cash, and what they are worth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.events import (
    CAPITAL_GAIN,
    DIVIDEND,
    Delisting,
    Distribution,
    Event,
    Fill,
    Flow,
    Split,
)
from robust_tracker.tax.lots import Lots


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
        if isinstance(event, Flow):
            self.cash += event.amount
        elif isinstance(event, Fill):
            self.shares[event.assets] += event.shares
            self.cash -= float(event.shares @ event.prices + event.fees.sum())
        elif isinstance(event, Delisting):
            self.shares[event.assets] = 0.0
            self.cash += float(event.shares @ event.prices)
        else:
            if isinstance(event, Split):
                self.shares[event.assets] = event.shares
            self.cash += float(event.amounts.sum())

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
    if isinstance(event, Distribution) and event.kind in (DIVIDEND, CAPITAL_GAIN):
        lots.receive(float(event.amounts.sum()))
    elif isinstance(event, Fill):
        for asset, shares, price, fee in sorted(zip(*event, strict=True), key=lambda x: x[1] > 0):
            lots.trade(lots.symbols[asset], shares, price, fee)
    elif isinstance(event, Delisting):
        for asset, shares, price in zip(*event, strict=True):
            lots.sell(lots.symbols[asset], float(shares), float(price))
    elif isinstance(event, Split):
        for asset, shares, cash in zip(*event, strict=True):
            symbol, lost = lots.symbols[asset], float(held[asset] - shares)
            if cash > 0 and lost > 0:  # Cash in lieu is a sale of the fraction.
                lots.sell(symbol, lost, float(cash / lost))
            elif lost:
                lots.split(symbol, float(shares / held[asset]))
