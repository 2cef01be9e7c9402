"""Run a ledger's orders through vectorbt's simulator, and add up the fills that it reports."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from vectorbt.portfolio import dispatch, nb
from vectorbt.portfolio.enums import Direction, OrderSide, SizeType, order_dt

from robust_tracker.arrays import Floats
from robust_tracker.book.book import worth
from robust_tracker.book.ledger import Ledger
from robust_tracker.core.jit.compiled import as_one_unit
from robust_tracker.errors import TrackerError

Records = NDArray[Any]

# Bars are taken some at a time, so that no temporary table has more cells than this.
_BLOCK = 1 << 16


def _blocks(bars: int, assets: int) -> Iterator[slice]:
    length = max(_BLOCK // assets, 1)
    return (slice(start, min(start + length, bars)) for start in range(0, bars, length))


def _simulator() -> Any:
    """vectorbt's simulator: in Rust if that is installed and allowed, else in numba."""
    try:
        from vectorbt._engine import resolve_engine
    except ImportError:  # It is private. vectorbt's own dispatch is as right, and starts slower.
        return dispatch.simulate_from_orders
    if resolve_engine() == "rust":
        return dispatch.simulate_from_orders
    return as_one_unit(nb.simulate_from_orders_nb)


def _simulate(orders: Floats, prices: Floats, fees: Floats) -> Records:
    """`Portfolio.from_orders` would read the global settings, and reseed numpy from them."""
    options = {
        "size": np.where(orders != 0, orders, np.nan),
        "price": prices,
        "size_type": SizeType.Amount,
        "direction": Direction.Both,
        "fees": 0.0,
        "fixed_fees": np.where(orders != 0, fees, 0.0),
        "slippage": 0.0,
        "min_size": 0.0,
        "max_size": np.inf,
        "size_granularity": np.nan,
        "reject_prob": 0.0,
        "lock_cash": False,
        "allow_partial": False,
        "raise_reject": True,
        "log": False,
        "val_price": np.inf,
        "close": prices,
    }
    count, assets = int(np.count_nonzero(orders)), orders.shape[1]
    records, _ = _simulator()(
        orders.shape,
        group_lens=np.array([assets]),
        # A bar's orders pay for each other, so their sequence within the bar must not matter.
        init_cash=np.array([np.inf]),
        call_seq=np.tile(np.arange(assets), (len(orders), 1)),
        max_orders=max(count, 1),
        max_logs=1,
        # One layout for all, because numba compiles again for each.
        **{name: np.array(value, order="C", ndmin=2) for name, value in options.items()},
    )
    if len(records) != count:
        raise TrackerError(
            f"vectorbt ignored {count - len(records)} orders of under 1e-12 shares. Start with "
            "more cash, or scale the prices down."
        )
    return records


def _fills(ledger: Ledger) -> Iterator[Records]:
    orders = ledger.records.orders
    if ledger.opening is not None:
        yield _simulate(ledger.opening[None], ledger.prices[:1], np.zeros(orders[:1].shape))
    for bars in _blocks(*orders.shape):
        fills = _simulate(orders[bars], *ledger.fills(bars))
        fills["idx"] += bars.start
        yield fills


def order_records(ledger: Ledger) -> Records:
    """vectorbt's record of each fill. Opening positions come first, as purchases without costs."""
    opened = 0 if ledger.opening is None else np.count_nonzero(ledger.opening)
    records, done = np.empty(opened + np.count_nonzero(ledger.records.orders), order_dt), 0
    for fills in _fills(ledger):
        fills["id"] += done
        records[done : done + len(fills)] = fills
        done += len(fills)
    return records


class Totals(NamedTuple):
    """The whole portfolio after each bar's fills."""

    spent: Floats  # on all fills so far, net of sales
    net: Floats  # the worth of the positions
    gross: Floats  # the same, with shorts counted as positive


def add_up(records: Records, prices: Floats) -> Totals:
    """One group's totals. vectorbt's own way keeps six tables, and compiles a kernel for each."""
    totals, held = Totals(*np.zeros((3, len(prices)))), np.zeros(prices.shape[1])
    fill_bars = np.ascontiguousarray(records["idx"])
    for bars in _blocks(*prices.shape):
        fills = records[slice(*fill_bars.searchsorted([bars.start, bars.stop]))]
        bought = np.where(fills["side"] == OrderSide.Buy, fills["size"], -fills["size"])
        np.add.at(totals.spent, fills["idx"], bought * fills["price"] + fills["fees"])
        shares = np.zeros(prices[bars].shape)
        shares[0] = held
        np.add.at(shares, (fills["idx"] - bars.start, fills["col"] % held.size), bought)
        held = shares.cumsum(axis=0, out=shares)[-1]
        values = worth(shares, prices[bars])
        totals.net[bars], totals.gross[bars] = values.sum(axis=1), np.abs(values).sum(axis=1)
    return totals._replace(spent=totals.spent.cumsum())
