"""An account's tax lots, as purchases, sales and splits change them."""

import copy
import datetime as dt
import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.errors import ParameterError
from robust_tracker.tax import wash_sales
from robust_tracker.tax.rules import FIFO, HIFO, LIFO, WASH_DAYS, Tax, year_before
from robust_tracker.tax.wash_sales import (
    COST,
    DAY,
    DEFERRED,
    DUST,
    HELD_SINCE,
    LOSS,
    PURCHASE,
    SHARES,
    SOLD_ON,
    Stock,
    is_loss,
    is_unused,
    take,
)

_MOST_PIECES = 8  # A sale of more reports the like pieces of each purchase in one row.
_FEW_LOTS = 300
_EMPTY = Stock()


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


class SaleCurve(NamedTuple):
    """The gain and the tax of selling more and more of a holding, at the end of each lot."""

    shares: Floats  # from zero
    gains: Floats
    taxes: Floats
    washes: tuple[float, float]  # A sale of any number of shares strictly between is a wash sale.


class _Trade(NamedTuple):
    """The arguments of `Lots.trade`."""

    symbol: Hashable
    shares: float
    price: float
    fee: float
    order: Hashable
    named: tuple[tuple[int, float], ...]
    elsewhere: bool

    def is_continued_by(self, other: "_Trade") -> bool:
        """Whether the next trade of the day is a further fill of the same order."""
        is_same_order = self.order is not None and self.order == other.order
        kinds = {(x.symbol, x.shares > 0, bool(x.named), x.elsewhere) for x in (self, other)}
        return len(kinds) == 1 and (is_same_order or self.price == other.price)

    def joined(self, other: "_Trade") -> "_Trade":
        shares = self.shares + other.shares
        price = self.price + (other.price - self.price) * other.shares / shares
        fee, named = self.fee + other.fee, self.named + other.named
        return other._replace(shares=shares, price=price, fee=fee, named=named)


class _LastTrade(NamedTuple):
    """What it takes to undo a stock's latest trade, or only the wash sales that followed it."""

    day: int
    trade: _Trade
    before: dict[Hashable, Stock]
    sales: range  # the numbers of the sales that it made
    before_washing: dict[Hashable, Stock]
    unwashed_sales: dict[int, Sale]


class Lots:
    """The open lots and the past sales. Everything happens on the day `today`.

    `symbols` names the assets that a book gives by position. The values of the dicts are never
    changed in place, which makes a copy cheap.
    """

    def __init__(self, tax: Tax, symbols: Sequence[Hashable] = ()) -> None:
        self.tax, self.symbols, self.today = tax, symbols, 0
        self.stocks: dict[Hashable, Stock] = {}
        self.given_sales = 0  # The first so many were made before the account was handed over.
        self.dividends: dict[int, float] = {}  # by year
        self.capital_gains: dict[int, float] = {}  # that funds paid out, by year
        self._old_sales: tuple[Sale, ...] = ()  # Nothing can wash these, so copies share them.
        self._sales: dict[int, Sale] = {}  # the others, by number
        self._sale_count = self._purchase_count = 0
        self._day_purchases: dict[Hashable, tuple[int, int]] = {}  # the latest day and purchase
        self._order_purchases: dict[Hashable, int] = {}
        self._last: dict[Hashable, _LastTrade] = {}  # by the first symbol of `same_stock`

    def copy(self) -> "Lots":
        other = copy.copy(self)
        vars(other).update({name: x.copy() for name, x in vars(self).items() if type(x) is dict})
        return other

    @property
    def year(self) -> int:
        return dt.date.fromordinal(self.today).year

    @property
    def sales(self) -> list[Sale]:
        """All sales, in the order in which they were booked."""
        return [*self._old_sales, *self._sales.values()]

    def of(self, symbol: Hashable, *, elsewhere: bool = False) -> list[Lot]:
        """A stock's open lots, in the order of purchase."""
        stock = self.stocks.get(symbol, _EMPTY)
        return _lots_in(stock.elsewhere if elsewhere else stock.held)

    def put(self, symbol: Hashable, lots: Iterable[Lot]) -> None:
        """Replace a stock's open lots. It is no purchase and no sale, and so washes nothing."""
        table = np.array(sorted(lots, key=lambda lot: lot.day), float).reshape(-1, 6)
        self._change(symbol, held=table[table[:, SHARES] > 0])

    def same_stock(self, symbol: Hashable) -> Sequence[Hashable]:
        """The symbols whose purchase can wash a loss in `symbol`."""
        for group in self.tax.same_stock:
            if symbol in group:
                return group
        return (symbol,)

    def add(
        self, symbol: Hashable, lot: Lot, *, elsewhere: bool = False, order: Hashable = None
    ) -> None:
        """Take in a lot and number its purchase, without looking for a wash sale.

        The lots of one `order` are one purchase. So are those of one day with no sale between.
        """
        day, purchase = self._day_purchases.get((symbol, elsewhere), (0, 0))
        if day != lot.day:
            self._purchase_count += 1
            purchase = self._purchase_count
        if order is not None:
            purchase = self._order_purchases.setdefault((symbol, order), purchase)
        self._day_purchases[symbol, elsewhere] = lot.day, purchase
        field = "elsewhere" if elsewhere else "held"
        table = getattr(self.stocks.get(symbol, _EMPTY), field)
        place, row = table[:, DAY].searchsorted(lot.day, "right"), (lot.day, purchase, *lot[2:])
        self._change(symbol, **{field: np.concatenate([table[:place], [row], table[place:]])})

    def buy(self, symbol: Hashable, shares: float, price: float) -> None:
        """`price` includes the fees."""
        self.trade(symbol, shares, price, 0.0)

    def sell(self, symbol: Hashable, shares: float, price: float) -> None:
        """`price` is less the fees."""
        self.trade(symbol, -shares, price, 0.0)

    def trade(
        self,
        symbol: Hashable,
        shares: float,
        price: float,
        fee: float,
        *,
        order: Hashable = None,
        named: Iterable[tuple[int, float]] = (),
        elsewhere: bool = False,
    ) -> None:
        """Buy, or with shares below zero sell. Only a purchase can be made `elsewhere`.

        A sale first takes the `named` lots, as far as they are held: each is a day of purchase and
        a number of shares. It takes the rest in the account's order of lots.

        How a broker cuts an order into fills must change no tax. So a stock's successive fills of
        one day are joined if they share their `order` or their price. And its successive sales of
        one day are all made before any is washed, as shares that are sold replace nothing.
        """
        if not shares:
            return
        if shares < 0:
            self.check_held(symbol, -shares)
        trade = _Trade(symbol, float(shares), float(price), float(fee), order, (*named,), elsewhere)
        names = self.same_stock(symbol)
        trade = self._reopened(names[0], trade)
        before, first_sale = self._tables_of(names), self._sale_count
        price = trade.price + trade.fee / trade.shares
        if shares > 0:
            lot = Lot(self.today, 0, trade.shares, price, self.today)
            self.add(symbol, lot, elsewhere=elsewhere, order=order)
        else:
            self._sell(symbol, -trade.shares, price, trade.named)
        sales, unwashed = range(first_sale, self._sale_count), self._tables_of(names)
        changed = self._wash(unwashed)
        self._last[names[0]] = _LastTrade(self.today, trade, before, sales, unwashed, changed)

    def wash(self, symbol: Hashable) -> None:
        """Match the stock's losses with the lots that `add` or `put` have given it."""
        self._change(symbol)
        self._wash(self._tables_of(self.same_stock(symbol)))

    def check_held(self, symbol: Hashable, shares: float, day: int | None = None) -> None:
        """Refuse a sale of more shares than are held, or than were bought on `day`."""
        lots = self.stocks.get(symbol, _EMPTY).held
        held = lots[:, SHARES].sum() if day is None else lots[lots[:, DAY] == day, SHARES].sum()
        if shares > held * (1.0 + DUST) + DUST:
            which = "" if day is None else f" from {dt.date.fromordinal(day)}"
            raise ParameterError(
                f"On {dt.date.fromordinal(self.today)}, {shares:g} shares of {symbol} are sold and "
                f"only {held:g}{which} are held. Tax is modelled for long positions only: set "
                "long_only in a strategy, and give every purchase in a list of trades."
            )

    def record(self, sale: Sale) -> None:
        """Keep a sale that takes no open lot, and watch for a replacement if it made a loss."""
        lot = np.array([sale.lot], float)
        lot[:, SHARES] *= 1.0 - sale.washed
        self._watch(sale.symbol, lot, sale.day, sale.price, np.array([self._keep(sale)]))

    def split(self, symbol: Hashable, ratio: float) -> None:
        """Each share becomes `ratio` shares, those that wait for a replacement too."""
        held, elsewhere, losses = (table.copy() for table in self.stocks.get(symbol, _EMPTY))
        for table in (held, elsewhere, losses):
            table[:, SHARES] *= ratio
            table[:, [COST, DEFERRED]] /= ratio
        losses[:, LOSS] /= ratio
        self._change(symbol, held=held, elsewhere=elsewhere, losses=losses)

    def receive(self, amount: float, *, capital_gain: bool = False) -> None:
        """Count a dividend, or a fund's distribution of capital gains."""
        by_year = self.capital_gains if capital_gain else self.dividends
        by_year[self.year] = by_year.get(self.year, 0.0) + amount

    def curve(self, symbol: Hashable, price: float) -> SaleCurve:
        """What a sale at `price` would realise today."""
        lots = self.stocks.get(symbol, _EMPTY).held
        lots = lots[self._in_order(lots, price)]
        gains = lots[:, SHARES] * (price - lots[:, COST])
        sums = np.zeros((3, len(lots) + 1))
        sums[:, 1:] = np.cumsum([lots[:, SHARES], gains, gains * self._rates(lots)], axis=1)
        return SaleCurve(sums[0], sums[1], sums[2], self._washes(symbol, lots, price, sums[0]))

    def barred_until(self) -> dict[Hashable, int]:
        """For each stock whose purchase would wash a loss today, the last day on which it would."""
        days: dict[Hashable, int] = {}
        sold = [(x.losses[-1, SOLD_ON], name) for name, x in self.stocks.items() if x.losses.size]
        for day, symbol in sorted(sold, key=lambda each: each[0]):
            if day + WASH_DAYS >= self.today:
                days.update(dict.fromkeys(self.same_stock(symbol), int(day) + WASH_DAYS))
        return days

    def gains_this_year(self) -> float:
        first = dt.date(self.year, 1, 1).toordinal()
        sold = sum(sale.gain for sale in self.sales if sale.day >= first)
        return sold + self.capital_gains.get(self.year, 0.0)

    def _tables_of(self, symbols: Sequence[Hashable]) -> dict[Hashable, Stock]:
        return {symbol: self.stocks.get(symbol, _EMPTY) for symbol in symbols}

    def _change(self, symbol: Hashable, **tables: Floats) -> None:
        old = self.stocks.get(symbol, _EMPTY)
        self.stocks[symbol] = Stock(*map(tables.get, Stock._fields, old))
        self._last.pop(self.same_stock(symbol)[0], None)

    def _reopened(self, stock: Hashable, trade: _Trade) -> _Trade:
        """Undo as much of the stock's last trade as `trade` continues, and return what to book."""
        last = self._last.get(stock)
        if last is None or last.day != self.today:
            return trade
        if last.trade.is_continued_by(trade):
            self.stocks.update(last.before)
            self._sales.update(last.unwashed_sales)
            for number in last.sales:
                del self._sales[number]
            return last.trade.joined(trade)
        if last.trade.shares < 0 and trade.shares < 0:
            self.stocks.update(last.before_washing)
            self._sales.update(last.unwashed_sales)
        return trade

    def _rates(self, lots: Floats) -> Floats:
        is_long = lots[:, HELD_SINCE] < year_before(self.today)
        return np.where(is_long, self.tax.long_term, self.tax.short_term)

    def _in_order(self, lots: Floats, price: float, shares: float = math.inf) -> Ints:
        """The rows in the order in which a sale at `price` takes them, at least up to `shares`."""
        if self.tax.lots == FIFO:
            return np.arange(len(lots))
        if self.tax.lots == LIFO:
            return np.arange(len(lots) - 1, -1, -1)
        costs = lots[:, COST]
        keys = -costs if self.tax.lots == HIFO else self._rates(lots) * (price - costs)
        rows = np.arange(len(lots))
        if len(lots) > _FEW_LOTS:  # Sorting all pieces for each sale would take most of the time.
            first = (keys <= np.partition(keys, _FEW_LOTS)[_FEW_LOTS]).nonzero()[0]
            rows = first if lots[first, SHARES].sum() > shares else rows
        return rows[np.lexsort((-costs[rows], keys[rows]))]

    def _sell(
        self, symbol: Hashable, shares: float, price: float, named: Iterable[tuple[int, float]]
    ) -> None:
        held, parts, rounding = self.stocks.get(symbol, _EMPTY).held, [], DUST * shares
        for day, most in named:
            rows = self._in_order(held, price)
            part, held = take(held, rows[held[rows, DAY] == day], min(most, shares))
            parts.append(part)
            shares -= part[:, SHARES].sum()
        if shares > rounding:
            part, held = take(held, self._in_order(held, price, shares), shares)
            parts.append(part)
        self._change(symbol, held=held)
        self._day_purchases.pop((symbol, False), None)
        sold = np.concatenate(parts)
        reported, row_of_piece = sold, np.arange(len(sold))
        if len(sold) > _MOST_PIECES:
            reported, row_of_piece = wash_sales.merged(sold, price, year_before(self.today))
        numbers = np.array(
            [self._keep(Sale(symbol, self.today, x, price)) for x in _lots_in(reported)]
        )
        self._watch(symbol, sold, self.today, price, numbers[row_of_piece])

    def _keep(self, sale: Sale) -> int:
        """Return the sale's number."""
        oldest = next(iter(self._sales.values()), sale)
        # Every 100 days, set aside the sales that are far beyond any wash.
        if oldest.day + 200 < sale.day:
            old = [*itertools.takewhile(lambda x: x.day + 100 < sale.day, self._sales.values())]
            self._old_sales += tuple(old)
            self._sales = dict(itertools.islice(self._sales.items(), len(old), None))
        self._sales[self._sale_count] = sale
        self._sale_count += 1
        return self._sale_count - 1

    def _watch(self, symbol: Hashable, sold: Floats, day: int, price: float, sales: Ints) -> None:
        """Add the pieces that were sold at a loss to the stock's losses."""
        earlier = self.stocks.get(symbol, _EMPTY).losses
        losses = wash_sales.with_losses(earlier, sold, day, price, sales)
        if len(losses) > len(earlier):
            self._change(symbol, losses=losses)

    def _wash(self, stocks: dict[Hashable, Stock]) -> dict[int, Sale]:
        """Apply the wash-sale rule, and return the sales that it changes, as they were."""
        if not any(stock.losses.size for stock in stocks.values()):
            return {}
        tables, amounts = wash_sales.wash([*stocks.values()], self.today)
        self.stocks.update(zip(stocks, tables, strict=True))
        changed: dict[int, Sale] = {}
        for number, amount in amounts.tolist():
            sale = self._sales[int(number)]
            changed.setdefault(int(number), sale)
            washed = sale.washed + amount / (sale.lot.shares * (sale.lot.cost - sale.price))
            self._sales[int(number)] = Sale(*sale[:4], washed if washed < 1.0 - DUST else 1.0)
        return changed

    def _washes(
        self, symbol: Hashable, lots: Floats, price: float, ends: Floats
    ) -> tuple[float, float]:
        """See `SaleCurve`. `lots` are in the order of sale, and lot i ends at `ends[i + 1]`."""
        losses = is_loss(lots, price).nonzero()[0]
        if not losses.size:
            return math.inf, math.inf
        # A replacement is harmless once it is sold too. This sale cannot take those of `others`.
        stocks = self._tables_of(self.same_stock(symbol))
        others = [stock.held for name, stock in stocks.items() if name != symbol]
        bought = np.concatenate([lots, *others, *(x.elsewhere for x in stocks.values())])
        gone_at = np.append(ends[1:], np.full(len(bought) - len(lots), math.inf))
        may_replace = is_unused(bought) & (np.abs(bought[:, DAY] - self.today) <= WASH_DAYS)
        starts, gone_at = ends[losses], gone_at[may_replace]
        is_wash = lots[losses, PURCHASE, None] != bought[may_replace, PURCHASE]
        is_wash &= starts[:, None] < gone_at
        if not is_wash.any():
            return math.inf, math.inf
        return starts[is_wash.any(axis=1)].min(), gone_at[is_wash.any(axis=0)].max()


def _lots_in(table: Floats) -> list[Lot]:
    return [
        Lot(int(day), int(purchase), shares, cost, int(held_since), deferred)
        for day, purchase, shares, cost, held_since, deferred in table.tolist()
    ]
