"""All that can change a book. An event concerns several assets at once, given by position."""

from typing import NamedTuple

from robust_tracker.arrays import Flags, Floats, Ints

DIVIDEND, CAPITAL_GAIN = "dividend", "capital gain"
# vectorbt refuses a price of zero, so a total loss is paid out at this share of the last price.
_LEAST_RECOVERY = 1e-14


class Fill(NamedTuple):
    """Purchases and sales. `shares` are signed, and `prices` include the slippage."""

    assets: Ints
    shares: Floats
    prices: Floats
    fees: Floats

    def cost(self, closes: Floats) -> float:
        """The fees and the slippage, given the closes of all assets."""
        return float(self.shares @ (self.prices - closes[self.assets]) + self.fees.sum())


class Flow(NamedTuple):
    """A deposit, or below zero a withdrawal."""

    amount: float


class Split(NamedTuple):
    """The holdings become `shares`, and `amounts` of cash are paid in lieu of fractions."""

    assets: Ints
    shares: Floats
    amounts: Floats


class Distribution(NamedTuple):
    """Cash that holdings pay, and that short positions owe."""

    assets: Ints
    amounts: Floats
    kind: str = DIVIDEND


class Delisting(NamedTuple):
    """The holdings of `shares` are closed at `prices`, without an order or a fee."""

    assets: Ints
    shares: Floats
    prices: Floats


class BorrowFee(NamedTuple):
    """One bar's fee for short positions. The `amounts` are below zero."""

    assets: Ints
    amounts: Floats


Event = Fill | Flow | Split | Distribution | Delisting | BorrowFee


def recovery(haircut: float) -> float:
    """The share of its last price that a delisted holding pays."""
    return max(1.0 - haircut, _LEAST_RECOVERY)


def delisting_of(shares: Floats, delisted: Flags, closes: Floats, haircut: float) -> Delisting:
    """Close the holdings that are flagged as `delisted`."""
    assets = (delisted & (shares != 0)).nonzero()[0]
    return Delisting(assets, shares[assets], closes[assets] * recovery(haircut))
