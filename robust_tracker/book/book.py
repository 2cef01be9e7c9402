"""Shares and cash, and what they are worth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.events import Delisting, Event, Fill, Flow, Split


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

    def apply(self, event: Event) -> None:
        """Book one event."""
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
        return Book(self.shares.copy(), self.cash)

    def read_only(self) -> "Book":
        """A copy whose shares refuse to change, for a decision to look at."""
        book = self.copy()
        book.shares.setflags(write=False)
        return book
