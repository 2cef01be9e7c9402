"""The wash-sale rule, on tables of lots and losses.

A wash sale cuts lots into pieces with costs of their own, and a stock that is traded every day can
have thousands. So a stock's pieces are the rows of an array, which is never changed in place.
"""

from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.tax.rules import WASH_DAYS

DUST = 1e-9  # a share of a lot or of an order that is only rounding
_NO_LOSS = 1e-12  # likewise, of a price

# The columns of a table of lots are the fields of `Lot`.
DAY, PURCHASE, SHARES, COST, HELD_SINCE, DEFERRED = range(6)
# A table of losses has the shares sold at a loss that nothing has replaced yet. It adds the day
# of the sale, the loss per share, and the number of the `Sale` that reports them.
SOLD_ON, LOSS, SALE = range(6, 9)


class Stock(NamedTuple):
    """The tables of one symbol. Lots are in the order of purchase."""

    held: Floats = np.zeros((0, 6))
    elsewhere: Floats = np.zeros((0, 6))  # purchases in the owner's other accounts
    losses: Floats = np.zeros((0, 9))


def is_loss(lots: Floats, price: float) -> Flags:
    return price < lots[:, COST] * (1.0 - _NO_LOSS)


def is_unused(lots: Floats) -> Flags:
    """The lots that have absorbed no loss yet. A share can absorb only one."""
    return (lots[:, DEFERRED] == 0) & (lots[:, HELD_SINCE] == lots[:, DAY])


def take(table: Floats, rows: Ints, shares: float) -> tuple[Floats, Floats]:
    """Take up to `shares` from these rows in turn. Return what was taken, and what is left."""
    ends = table[rows, SHARES].cumsum()
    if rows.size and ends[-1] > shares * (1.0 + _NO_LOSS):
        rows = rows[: ends.searchsorted(shares * (1.0 - DUST)) + 1]
    taken, left = table[rows], table.copy()
    left[rows, SHARES] = 0.0
    if rows.size:
        wanted = shares - (ends[rows.size - 2] if rows.size > 1 else 0.0)
        if 0 < wanted < taken[-1, SHARES] * (1.0 - DUST):
            left[rows[-1], SHARES] = taken[-1, SHARES] - wanted
            taken[-1, SHARES] = wanted
    return taken, left.compress(left[:, SHARES] > 0, axis=0)


def wash(stocks: list[Stock], today: int) -> tuple[list[Stock], dict[int, float]]:
    """Match the losses of symbols that are one stock with its purchases, share for share.

    Return the new tables, and for each sale that was washed, the loss that it may still deduct.
    """
    recent = [x.losses[x.losses[:, SOLD_ON] + WASH_DAYS >= today] for x in stocks]
    losses = np.concatenate(recent)
    tables = [table for stock in stocks for table in (stock.held, stock.elsewhere)]
    washed: set[float] = set()
    if len(losses):
        losses = losses[np.lexsort(losses.T[[PURCHASE, DAY, SOLD_ON]])]
        added = [0] * len(tables)  # New pieces push the later rows of their table down.
        for day, purchase, place, row in _unused_lots(tables, losses[0, SOLD_ON] - WASH_DAYS):
            is_near = np.abs(losses[:, SOLD_ON] - day) <= WASH_DAYS
            matching = np.flatnonzero(is_near & (losses[:, PURCHASE] != purchase))
            if matching.size:
                table, at = tables[place], row + added[place]
                absorbed, losses = take(losses, matching, table[at, SHARES])
                pieces = _pieces(table[at], absorbed)
                tables[place] = np.concatenate([table[:at], pieces, table[at + 1 :]])
                added[place] += len(pieces) - 1
                washed.update(absorbed[:, SALE].tolist())
            if not len(losses):
                break
    if len(stocks) == 1:
        recent = [losses]
    else:
        recent = [losses[np.isin(losses[:, SALE], own[:, SALE])] for own in recent]
    amounts = losses[:, SHARES] * losses[:, LOSS]
    left = {int(sale): float(amounts[losses[:, SALE] == sale].sum()) for sale in washed}
    return list(map(Stock, tables[::2], tables[1::2], recent)), left


def _unused_lots(tables: list[Floats], since: float) -> list[tuple[float, float, int, int]]:
    """The day, purchase, table and row of each lot that has absorbed no loss, oldest first."""
    found = []
    for place, table in enumerate(tables):
        first = int(table[:, DAY].searchsorted(since))
        lots = table[first:]
        for row in is_unused(lots).nonzero()[0].tolist():
            found.append((lots[row, DAY], lots[row, PURCHASE], place, first + row))
    return sorted(found)


def _pieces(lot: Floats, losses: Floats) -> Floats:
    """A piece of the lot for each loss, with that loss and its holding time; then the rest."""
    pieces = np.repeat(lot[None], len(losses) + 1, axis=0)
    pieces[:-1, SHARES] = losses[:, SHARES]
    pieces[:-1, COST] += losses[:, LOSS]
    pieces[:-1, DEFERRED] = losses[:, LOSS]
    pieces[:-1, HELD_SINCE] -= losses[:, SOLD_ON] - losses[:, HELD_SINCE]
    pieces[-1, SHARES] -= losses[:, SHARES].sum()
    return pieces if pieces[-1, SHARES] > DUST * lot[SHARES] else pieces[:-1]
