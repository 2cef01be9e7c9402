"""The wash-sale rule, on tables of lots and losses.

A wash sale cuts lots into pieces with costs of their own, and a stock that is traded every day can
have thousands. So a stock's pieces are the rows of an array, which is never changed in place.
"""

from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.jit.compiled import entry_point, kernel
from robust_tracker.tax.rules import WASH_DAYS

DUST = 1e-9  # a share of a lot or of an order that is only rounding
_NO_LOSS = 1e-12  # likewise, of a price

# The columns of a table of lots are the fields of `Lot`.
DAY, PURCHASE, SHARES, COST, HELD_SINCE, DEFERRED = range(6)
# A table of losses has the shares sold at a loss that nothing has replaced yet. It adds the day
# of the sale, the loss per share, and the number of the `Sale` that reports them.
SOLD_ON, LOSS, SALE = range(6, 9)


class Stock(NamedTuple):
    """One symbol's lots in the order of purchase, and its losses in the order of matching."""

    held: Floats = np.zeros((0, 6))
    elsewhere: Floats = np.zeros((0, 6))  # purchases in the owner's other accounts
    losses: Floats = np.zeros((0, 9))


def is_loss(lots: Floats, price: float) -> Flags:
    return price < lots[:, COST] * (1.0 - _NO_LOSS)


def is_unused(lots: Floats) -> Flags:
    """The lots that have absorbed no loss yet. A share can absorb only one."""
    return (lots[:, DEFERRED] == 0) & (lots[:, HELD_SINCE] == lots[:, DAY])


def take(lots: Floats, rows: Ints, shares: float) -> tuple[Floats, Floats]:
    """Take up to `shares` from these rows in turn. Return what was taken, and what is left."""
    taken, left = np.empty((rows.size, 6)), lots.copy()
    taken_count, left_count = _take(left, rows, shares, taken)
    return taken[:taken_count], left[:left_count]


@entry_point
def _take(lots: Floats, rows: Ints, shares: float, taken: Floats) -> tuple[int, int]:
    rounding, count, left = DUST * shares, 0, 0
    for row in rows:
        if shares <= rounding:
            break
        _copy(lots, row, taken, count)
        taken[count, SHARES] = _part(shares, lots[row, SHARES])
        lots[row, SHARES] -= taken[count, SHARES]
        shares -= taken[count, SHARES]
        count += 1
    for row in range(len(lots)):
        if lots[row, SHARES] > 0:
            _copy(lots, row, lots, left)
            left += 1
    return count, left


def merged(sold: Floats, price: float, long_before: int) -> tuple[Floats, Ints]:
    """Add up the like pieces of a sale. Return the sums, and the row of each piece among them.

    Like pieces have absorbed a loss, have one day of purchase and one term, and are all gains or
    all losses. Their sum has their mean cost and their latest `held_since`, so no total changes.
    """
    sums, row_of_piece = np.empty(sold.shape), np.empty(len(sold), np.int64)
    count = _merge(sold, price, long_before, np.empty(len(sold)), sums, row_of_piece)
    return sums[:count], row_of_piece


@entry_point
def _merge(
    sold: Floats, price: float, long_before: int, known: Floats, sums: Floats, row_of_piece: Ints
) -> int:
    count = 0
    for piece in range(len(sold)):
        row, has_loss = count, sold[piece, DEFERRED] > 0
        is_long, cost = sold[piece, HELD_SINCE] < long_before, sold[piece, COST]
        kind = 4 * sold[piece, DAY] + 2 * is_long + (price < cost * (1.0 - _NO_LOSS))
        for other in range(count if has_loss else 0):
            if known[other] == kind:
                row = other
        row_of_piece[piece] = row
        if row == count:
            _copy(sold, piece, sums, row)
            known[row] = kind if has_loss else -1.0
            count += 1
        else:
            sums[row, SHARES] += sold[piece, SHARES]
            weight = sold[piece, SHARES] / sums[row, SHARES]
            sums[row, COST] += weight * (sold[piece, COST] - sums[row, COST])
            sums[row, DEFERRED] += weight * (sold[piece, DEFERRED] - sums[row, DEFERRED])
            sums[row, HELD_SINCE] = max(sums[row, HELD_SINCE], sold[piece, HELD_SINCE])
    return count


def with_losses(losses: Floats, sold: Floats, day: int, price: float, sales: Ints) -> Floats:
    """Add the pieces that were sold at a loss. `sales` has the number of each piece's sale."""
    table = np.empty((len(losses) + len(sold), SALE + 1))
    count = _add_losses(losses, sold, float(day), float(price), sales, table)
    return losses if count == len(losses) else in_matching_order(table[:count])


@entry_point
def _add_losses(
    losses: Floats, sold: Floats, day: float, price: float, sales: Ints, table: Floats
) -> int:
    count = len(losses)
    for row in range(count):
        _copy(losses, row, table, row)
    for piece in range(len(sold)):
        if sold[piece, SHARES] > 0 and price < sold[piece, COST] * (1.0 - _NO_LOSS):
            _copy(sold, piece, table, count)
            table[count, SOLD_ON], table[count, SALE] = day, sales[piece]
            table[count, LOSS] = sold[piece, COST] - price
            count += 1
    return count


def in_matching_order(losses: Floats) -> Floats:
    """By the day of sale, and on one day the oldest lot first."""
    order = np.lexsort((losses[:, PURCHASE], losses[:, DAY], losses[:, SOLD_ON]))
    return losses.take(order, axis=0)


def wash(stocks: list[Stock], today: int) -> tuple[list[Stock], Floats]:
    """Match the losses of symbols that are one stock with its purchases, share for share.

    Return the new tables, and rows of a sale's number and an amount of its loss that is washed.
    """
    if len(stocks) == 1 and not stocks[0].elsewhere.size:
        held, _, losses, washed = _washed(stocks[0].held, stocks[0].losses, today)
        return [Stock(held, stocks[0].elsewhere, losses)], washed
    tables = [table for stock in stocks for table in (stock.held, stock.elsewhere)]
    lots, owners = np.concatenate(tables), np.repeat(range(len(tables)), [*map(len, tables)])
    order = np.lexsort((lots[:, PURCHASE], lots[:, DAY]))
    losses = in_matching_order(np.concatenate([stock.losses for stock in stocks]))
    lots, sources, losses, washed = _washed(lots[order], losses, today)
    tables = [lots[owners[order][sources] == owner] for owner in range(len(tables))]
    own_losses = [losses[np.isin(losses[:, SALE], stock.losses[:, SALE])] for stock in stocks]
    return list(map(Stock, tables[::2], tables[1::2], own_losses)), washed


def _washed(lots: Floats, losses: Floats, today: int) -> tuple[Floats, Ints, Floats, Floats]:
    """The new lots, the old row of each, the losses that are left, and the washed amounts."""
    losses = losses[losses[:, SOLD_ON].searchsorted(today - WASH_DAYS) :].copy()
    most = len(lots) + len(losses)
    pieces, sources, washed = np.empty((most, 6)), np.empty(most, np.int64), np.empty((most, 2))
    count, washes, left = _match(lots, losses, pieces, sources, washed)
    return pieces[:count], sources[:count], losses[:left], washed[:washes]


@entry_point
def _match(
    lots: Floats, losses: Floats, pieces: Floats, sources: Ints, washed: Floats
) -> tuple[int, int, int]:
    """Each lot in turn absorbs the first losses that it can, and gets a piece for each."""
    count = washes = left = 0
    for row in range(len(lots)):
        day, free = lots[row, DAY], lots[row, SHARES]
        may_absorb = lots[row, DEFERRED] == 0 and lots[row, HELD_SINCE] == day
        is_recent = len(losses) > 0 and day + WASH_DAYS >= losses[0, SOLD_ON]
        for loss in range(len(losses) if may_absorb and is_recent else 0):
            is_other = losses[loss, PURCHASE] != lots[row, PURCHASE]
            is_near = abs(losses[loss, SOLD_ON] - day) <= WASH_DAYS
            if not (is_other and is_near and losses[loss, SHARES] > 0 and free > 0):
                continue
            shares, per_share = _part(losses[loss, SHARES], free), losses[loss, LOSS]
            absorbed = _part(shares, losses[loss, SHARES])
            free -= shares
            losses[loss, SHARES] -= absorbed
            _copy(lots, row, pieces, count)
            pieces[count, SHARES], pieces[count, DEFERRED], sources[count] = shares, per_share, row
            pieces[count, COST] += per_share
            pieces[count, HELD_SINCE] -= losses[loss, SOLD_ON] - losses[loss, HELD_SINCE]
            count += 1
            if washes == 0 or washed[washes - 1, 0] != losses[loss, SALE]:
                washed[washes, 0], washed[washes, 1] = losses[loss, SALE], 0.0
                washes += 1
            washed[washes - 1, 1] += absorbed * per_share
        if free > 0:
            _copy(lots, row, pieces, count)
            pieces[count, SHARES], sources[count] = free, row
            count += 1
    for loss in range(len(losses)):
        if losses[loss, SHARES] > 0:
            _copy(losses, loss, losses, left)
            left += 1
    return count, washes, left


@kernel
def _part(wanted: float, held: float) -> float:
    """The shares to take from a lot: all of it, if less would leave only a rounding error."""
    return held if wanted >= held * (1.0 - DUST) else wanted


@kernel
def _copy(source: Floats, row: int, target: Floats, place: int) -> None:
    for column in range(source.shape[1]):
        target[place, column] = source[row, column]
