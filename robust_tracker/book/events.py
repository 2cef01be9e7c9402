"""All that can change a book. Assets are given by their position in the market."""

from typing import NamedTuple

from robust_tracker.arrays import Flags, Floats, Ints

DIVIDEND, CAPITAL_GAIN = "dividend", "capital gain"
# vectorbt refuses a price of zero, so a total loss is paid out at this share of the last price.
_LEAST_RECOVERY = 1e-14


class Ticket(NamedTuple):
    """What is known of one real fill besides its figures."""

    order: str | None = None
    lots: tuple[tuple[int, float], ...] = ()  # those that a sale takes first: a day, and shares


class Fill(NamedTuple):
    """Purchases and sales. `shares` are signed, and `prices` include the slippage."""

    assets: Ints
    shares: Floats
    prices: Floats
    fees: Floats
    ticket: Ticket = Ticket()

    def cost(self, closes: Floats) -> float:
        """The fees and the slippage, given the closes of all assets."""
        return float(self.shares @ (self.prices - closes[self.assets]) + self.fees.sum())


class Flow(NamedTuple):
    """A deposit, or below zero a withdrawal."""

    amount: float


class Conversion(NamedTuple):
    """A split, a merger or a spin-off: each share of `asset` gives `ratio` shares of `into`.

    In a split, `into` is the asset itself, and in a merger for cash the ratio is 0. Only a spin-off
    leaves the old shares in place, with the part of their cost that does not move to the new ones.
    """

    asset: int
    into: int
    shares: float  # the old shares that are held
    ratio: float
    cash: float = 0.0  # for each old share
    cost_share: float = 1.0  # the part of the cost that moves; below 1 in a spin-off
    price: float = 0.0  # of a new share, for the gain in a merger that also pays cash

    @property
    def is_split(self) -> bool:
        return self.into == self.asset and self.ratio > 0


class CashInLieu(NamedTuple):
    """Fractions of shares that a conversion has left are paid out at `prices`."""

    assets: Ints
    shares: Floats
    prices: Floats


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


Event = Fill | Flow | Conversion | CashInLieu | Distribution | Delisting | BorrowFee


def recovery(haircut: float) -> float:
    """The share of its last price that a delisted holding pays."""
    return max(1.0 - haircut, _LEAST_RECOVERY)


def delisting_of(shares: Floats, delisted: Flags, closes: Floats, haircut: float) -> Delisting:
    """Close the holdings that are flagged as `delisted`."""
    assets = (delisted & (shares != 0)).nonzero()[0]
    return Delisting(assets, shares[assets], closes[assets] * recovery(haircut))
