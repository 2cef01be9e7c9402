"""Record the fills that the user reports."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.feed.members import named
from robust_tracker.paper_trading.store.rows import Activity, Note
from robust_tracker.paper_trading.store.schema import EXPIRED, MAIN, MANUAL
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.book import main_book
from robust_tracker.paper_trading.venues.fills_file import Line
from robust_tracker.paper_trading.venues.orders import DUST, Order, Splits, load_orders, still_open
from robust_tracker.paper_trading.venues.runner import rebook

# A price this far from the reference points at a slip, a split or another unit.
_PRICE_GAP = 1.25


def record_fills(store: Store, today: str, lines: list[Line]) -> str:
    """Book the fills that the account does not have yet, and return a note on them."""
    history = SeenPrices.load(store)
    if (venue := history.settings.venue) != MANUAL:
        raise AccountError(
            f'An account with venue="{venue}" gets its fills by itself. To record fills '
            'yourself, open an account with `venue="manual"` / `--venue manual`.'
        )
    if store.balance(MAIN) is None:
        raise AccountError("The account has taken no step yet. Run `step`, and then record fills.")
    matcher = _Matcher(store, history, today)
    fills = [fill for line in lines if (fill := matcher.take(line))]
    words = [f"Recorded {len(fills)} fill{'s' * (len(fills) != 1)}."]
    if repeated := len(lines) - len(fills):
        words.append(f"Left out {repeated} that the account already has.")
    if not fills:
        return " ".join(words)
    store.add("activities", fills)
    rebook(store, history, min(fill.date for fill in fills))
    words += _surprises(store, history, fills)
    text = " ".join([*words, *matcher.doubts[:3], *_expire_outdated(store, matcher, fills)])
    store.log_step(today, [Note("fills", text)])
    return text


def _surprises(store: Store, history: SeenPrices, fills: list[Activity]) -> Iterator[str]:
    """What would follow from a slip in a row, once the fills are booked."""
    if unordered := [fill for fill in fills if fill.order_id is None]:
        trades = [
            f"{'buy' if x.shares > 0 else 'sell'} {abs(x.shares):g} {x.symbol}" for x in unordered
        ]
        yield f"The account had not ordered {len(unordered)} of the fills: {named(trades)}."
    if (latest := max(fill.date for fill in fills)) > (last := history.dates[-1]):
        yield (
            f"The last fill is of {latest}. Until the next step, the shares are valued at the "
            f"closes of {last}."
        )
    if sold := {fill.symbol for fill in unordered if fill.shares < 0}:
        stored = main_book(store, history)
        stored.apply_pending()
        if short := sorted(x for x in sold if stored.book.shares[stored.columns[x]] < -DUST):
            yield (
                f"The account now has a short position in {named(short)}. If that is a "
                "mistake, `undo` this recording."
            )


def _expire_outdated(store: Store, matcher: "_Matcher", fills: list[Activity]) -> list[str]:
    """An order that was planned without knowing of a fill would repeat that trade."""
    waiting, outdated = still_open(store, matcher.splits), []
    for fill in fills:
        order = matcher.orders.get(fill.order_id or "")
        if order is None or order.status == EXPIRED:
            since = fill.date if order is None else order.date
            outdated += [x.id for x in waiting if x.symbol == fill.symbol and x.date > since]
    if not outdated:
        return []
    store.end_orders(outdated, EXPIRED)
    return [
        f"The open orders {', '.join(dict.fromkeys(outdated))} were planned without these fills, "
        "and have expired. Cancel any that you have sent; `rebalance` plans new ones."
    ]


class _Matcher:
    """Finds each line's order, and tells new fills from those that are recorded."""

    def __init__(self, store: Store, history: SeenPrices, today: str) -> None:
        self.settings, self.today, self.step = history.settings, today, store.this_write()
        self._rate = history.rate
        self.splits, self.doubts = Splits(history.actions), list[str]()
        self.orders = load_orders(store, self.splits)
        self._left = {name: abs(x.shares) - abs(x.filled) for name, x in self.orders.items()}
        recorded = store.activities()
        self._by_key = {fill.key: fill for fill in recorded if fill.key}
        self._unclaimed: dict[Any, list[Activity]] = defaultdict(list)
        for fill in recorded:
            self._unclaimed[_content(fill)].append(fill)
        self._taken: set[Any] = set()

    def take(self, line: Line) -> Activity | None:
        """The line as a new fill, or None if it is a repeat."""
        order, fill = self._read(line)
        twins = self._unclaimed[_content(fill)]
        earlier = self._by_key.get(line.key) or next(
            (other for other in twins if not (other.key and line.key)), None
        )
        if earlier is not None:
            if _content(earlier) != _content(fill) or abs(earlier.fee - fill.fee) > 0.005:
                raise DataError(
                    f"{line.place} matches a recorded fill, but has other figures or another fee. "
                    "To correct the recorded fill, take it back with `undo` first. If this row is "
                    "a separate fill, list both fills in one file, and not under the same fill_id."
                )
            if earlier in twins:
                twins.remove(earlier)
            return None
        if line.order is None:
            order = self._likely_order(fill)
        if order is not None:
            if not self._has_room(order, fill):
                if _content(fill) in self._taken and not line.key:
                    return None
                raise DataError(
                    f"{line.place} fills more than is left of order {order.id} "
                    f"({max(self._left[order.id], 0):g} of {abs(order.shares):g} shares). To "
                    "correct a fill, undo its recording first. If you traded more than was "
                    "ordered, put the extra shares in a row with a symbol and a side, and no id."
                )
            self._charge(order, fill)
            fill = fill._replace(order_id=order.id)
        self._taken.add(_content(fill))
        if line.key:
            self._by_key[line.key] = fill
        return fill

    def _read(self, line: Line) -> tuple[Order | None, Activity]:
        order, settings = self.orders.get(line.order or ""), self.settings
        if line.order and order is None:
            raise DataError(
                f"{line.place}: The account has no order {line.order!r}. `paper orders --all` "
                "lists the ids. Leave the id empty for a trade that the account did not order. If "
                "the column holds your broker's own ids, remove the column."
            )
        name = settings.source.renamed.get(line.symbol, line.symbol)
        symbol = (
            likely_assets([name], settings.assets, any_exchange=True).get(name) if name else None
        )
        side, first = line.side or 1, settings.opened
        if order is not None:
            side, first = int(math.copysign(1, order.shares)), order.date
            if (name and symbol != order.symbol) or line.side == -side:
                raise DataError(
                    f"{line.place} does not fit order {order.id}, which is to "
                    f"{'buy' if side > 0 else 'sell'} {order.symbol}. Correct the id."
                )
            symbol = order.symbol
        elif symbol is None:
            raise DataError(
                f"{line.place} needs an order's id, or the symbol of one of the account's assets; "
                f"got {name!r}. To bring in a new asset, use `change(add=...)` / "
                "`paper change --add`."
            )
        if not first <= line.date <= self.today:
            raise DataError(
                f"{line.place} is dated {line.date}, but must be between {first} (when the "
                f"{'account opened' if order is None else 'order was made'}) and today. Correct "
                "the date."
            )
        figures = (side * line.shares, line.price, line.fee)
        return order, Activity(self.step, line.key or None, None, line.date, symbol, *figures)

    def _likely_order(self, fill: Activity) -> Order | None:
        """For a broker's list, which knows no ids: the latest order that the fill may serve."""
        own = [x for x in self.orders.values() if x.symbol == fill.symbol and x.date <= fill.date]
        # An order is made after the close, so a fill of that day is likelier the one's before.
        for order in sorted(own[-2:], key=lambda x: (x.date < fill.date, x.date), reverse=True):
            if order.shares * fill.shares > 0 and self._has_room(order, fill):
                return order
        return None

    def _ratio(self, order: Order, fill: Activity) -> float:
        return self.splits.ratio(fill.symbol, order.date, fill.date)

    def _has_room(self, order: Order, fill: Activity) -> bool:
        """A fraction of a share may be rounded up."""
        left = self._left[order.id] * self._ratio(order, fill)
        return left > 0 and abs(fill.shares) <= math.ceil(left - DUST) + DUST

    def _charge(self, order: Order, fill: Activity) -> None:
        ratio = self._ratio(order, fill)
        self._left[order.id] -= abs(fill.shares) / ratio
        local = order.reference_price * self._rate(order.symbol, order.date)
        if not 1 / _PRICE_GAP < fill.price * ratio / local < _PRICE_GAP:
            self.doubts.append(
                f"Check {fill.symbol}'s price of {fill.price:g}: the order's reference price was "
                f"{local:g}."
            )


def _content(fill: Activity) -> tuple[Any, ...]:
    return fill.date, fill.symbol, round(fill.shares, 6), round(fill.price, 6)
