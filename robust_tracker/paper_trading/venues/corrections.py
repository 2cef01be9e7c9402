"""Correct or remove a recorded fill. The book is worked out again, and all orders stand."""

from typing import Any

from robust_tracker import checks
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.errors import ParameterError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.store.rows import Activity, Note
from robust_tracker.paper_trading.store.schema import CORRECTION, EXPIRED
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.fills_file import Line
from robust_tracker.paper_trading.venues.manual import Matcher, manual_history
from robust_tracker.paper_trading.venues.orders import still_open
from robust_tracker.paper_trading.venues.repeats import described
from robust_tracker.paper_trading.venues.runner import checked_rebooking
from robust_tracker.paper_trading.venues.timeline import Timeline


def correct_fill(store: Store, today: str, fill_id: Any, changes: dict[str, Any]) -> str:
    """`changes` are the arguments of `PaperAccount.correct_fill` that were given."""
    history = manual_history(store)
    old = _find(store, fill_id)
    if not changes:
        raise ParameterError("There is nothing to correct. Give a price, shares, a fee or a date.")
    line, matcher = _corrected(old, changes), Matcher(store, history, today, without=old)
    fill = matcher.with_order(line, matcher.read(line, old.source))
    if fill is None or fill._replace(step=old.step, number=old.number) == old:
        return f"Fill {old.name} already has these figures."
    text = f"Corrected fill {old.name} from ({described(old)}) to ({described(fill)})."
    return _write(store, history, today, old, fill, " ".join([text, *matcher.doubts]))


def remove_fill(store: Store, today: str, fill_id: Any) -> str:
    """The row stays, without effect, so that no other fill's id changes."""
    history = manual_history(store)
    old = _find(store, fill_id)
    blank = old._replace(key=None, order_id=None, shares=0.0, fee=0.0)
    return _write(store, history, today, old, blank, f"Removed fill {old.name} ({described(old)}).")


def _find(store: Store, fill_id: Any) -> Activity:
    for fill in store.activities():
        if fill.shares and fill.name == str(fill_id):
            return fill
    raise ParameterError(
        f"The account has no fill {fill_id!r}. `fills` / `paper fills` lists the ids."
    )


def _corrected(old: Activity, changes: dict[str, Any]) -> Line:
    """A fill keeps its order unless its symbol or its side changes."""
    shares = checks.number("shares", changes.get("shares", old.shares))
    if not shares:
        raise ParameterError(
            "shares must not be 0. To remove a fill, use `remove_fill` / `paper remove`."
        )
    was = "buy" if old.shares > 0 else "sell"
    side = "sell" if shares < 0 else was
    side = checks.choice("side", changes.get("side", side), ("buy", "sell"))
    symbol = str(changes.get("symbol", old.symbol))
    order = (old.order_id or "") if (symbol, side) == (old.symbol, was) else None
    days = {
        name: label_text(date_argument(name, changes[name]))
        for name in ("date", "acquired")
        if changes.get(name, "") != ""
    }
    return Line(
        f"Fill {old.name}",
        changes.get("id", order),
        old.key or "",
        days.get("date", old.date),
        symbol,
        1 if side == "buy" else -1,
        abs(shares),
        checks.number("price", changes.get("price", old.price), above=0),
        checks.number("fee", changes.get("fee", old.fee), minimum=0),
        old.time or "",
        days.get("acquired", changes.get("acquired", old.acquired or "")),
    )


def _write(
    store: Store, history: SeenPrices, today: str, old: Activity, new: Activity, text: str
) -> str:
    with checked_rebooking(store, history):
        store.correct_activity(old, new)
    # An order that is no longer filled must not come back to life behind a later rebalance.
    missized = 0
    for order in still_open(store, Timeline(store, history)):
        if order.id == old.order_id and order.date < store.decision_dates()[-1]:
            store.end_orders([order.id], EXPIRED)
        elif order.id != old.order_id and order.date >= min(old.date, new.date):
            missized += 1
    if missized:
        text += (
            f" Open orders that were sized with the old figures still stand: {missized}. If the "
            "difference matters, do not send them; `rebalance` replaces them at the next bar."
        )
    store.log_step(today, [Note(CORRECTION, text)])
    return text
