"""Record the fills that the user reports."""

import math
from collections.abc import Iterator
from dataclasses import replace

from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.feed.members import named
from robust_tracker.paper_trading.store.rows import Activity, Note
from robust_tracker.paper_trading.store.schema import EXPIRED, MAIN, MANUAL
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.book import main_book
from robust_tracker.paper_trading.venues.fills_file import Line, in_account_units
from robust_tracker.paper_trading.venues.orders import DUST, Order, load_orders, still_open
from robust_tracker.paper_trading.venues.repeats import Repeats, figures_of
from robust_tracker.paper_trading.venues.runner import checked_rebooking
from robust_tracker.paper_trading.venues.timeline import Timeline

# A price this far from the reference points at a slip, a split or another unit.
_PRICE_GAP = 1.25


def manual_history(store: Store) -> SeenPrices:
    """The prices of an account whose fills the user may change."""
    history = SeenPrices.load(store)
    if history.settings.venue != MANUAL:
        raise AccountError(
            f'An account with venue="{history.settings.venue}" gets its fills and its cash by '
            'itself. To record them yourself, open an account with `venue="manual"` / `--venue '
            "manual`."
        )
    if store.balance(MAIN) is None:
        raise AccountError("The account has taken no step yet. Run `step`, and then record fills.")
    return history


def record_fills(store: Store, today: str, lines: list[Line], source: str | None) -> str:
    """Book the fills that the account does not have yet. `source` is the name of their file."""
    history = manual_history(store)
    matcher = Matcher(store, history, today, latest=max((x.date for x in lines), default=""))
    listed = [matcher.read(line, source) for line in lines]
    repeats = Repeats(listed, [x for x in store.activities() if x.shares], history.settings)
    matcher.seen = {figures_of(listed[row]): listed[row] for row in repeats.known}
    fills: list[Activity] = []
    for row, line in enumerate(lines):
        if row not in repeats.known:
            repeats.check_new(listed[row], line.place)
            fills += filter(None, [matcher.with_order(line, listed[row])])
    words = [f"Recorded {len(fills)} fill{'s' * (len(fills) != 1)}."]
    outdated = len(repeats.known) - repeats.exact
    if repeated := len(lines) - len(fills) - outdated:
        words.append(f"Left out {repeated} that the account already has.")
    if outdated:
        words.append(f"Left out {outdated} that you have corrected or removed.")
    if not fills:
        return " ".join(words)
    with checked_rebooking(store, history, suspects=matcher.doubts[:3]):
        store.add_activities(fills)
    words += _surprises(store, history, fills)
    text = " ".join(
        [*words, *matcher.doubts[:3], *_expire_outdated(store, history, matcher, fills)]
    )
    store.log_step(today, [Note("fills", text)])
    return text


def _surprises(store: Store, history: SeenPrices, fills: list[Activity]) -> Iterator[str]:
    """Sentences on booked fills that may be typing errors, such as fills without an order."""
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


def _expire_outdated(
    store: Store, history: SeenPrices, matcher: "Matcher", fills: list[Activity]
) -> list[str]:
    """An order that was planned without knowing of a fill would repeat that trade."""
    waiting, outdated = still_open(store, Timeline(store, history)), []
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


class Matcher:
    """Turns lines into fills, and finds the order of each.

    The fill `without` counts towards no order, as it is being corrected. `latest` is the date of
    the last line, up to which declared splits count.
    """

    def __init__(
        self,
        store: Store,
        history: SeenPrices,
        today: str,
        *,
        latest: str = "",
        without: Activity | None = None,
    ) -> None:
        self.history, self.settings, self.today = history, history.settings, today
        self.step, self.doubts = store.this_write(), list[str]()
        self.timeline = Timeline(store, replace(history, as_of=latest or today))
        self.orders = load_orders(store, self.timeline)
        self._left = {name: abs(x.shares) - abs(x.filled) for name, x in self.orders.items()}
        if without is not None and without.order_id is not None:
            ratio = self._ratio(self.orders[without.order_id], without)
            left = max(self._left[without.order_id], 0.0)
            self._left[without.order_id] = left + abs(without.shares) / ratio
        self.seen: dict[object, Activity] = {}  # the list's fills, by figures and by id

    def with_order(self, line: Line, fill: Activity) -> Activity | None:
        """A new fill with its order, or None if the list has only repeated an earlier row."""
        if fill.key in self.seen:
            if figures_of(self.seen[fill.key]) != figures_of(fill):
                raise DataError(
                    f"{line.place} has the fill_id of an earlier row, but other figures. Give "
                    "each fill its own."
                )
            return None
        order = self._likely_order(fill) if line.order is None else self.orders.get(line.order)
        if order is not None:
            if not self._has_room(order, fill):
                if figures_of(fill) in self.seen and not fill.key:
                    return None
                left = max(self._left[order.id], 0) * self._ratio(order, fill)
                raise DataError(
                    f"{line.place} fills more than is left of order {order.id} ({left:g} of "
                    f"{abs(order.shares) * self._ratio(order, fill):g} shares). If a recorded "
                    "fill is wrong, use `correct_fill` / `paper correct`. If the stock has "
                    "split, declare that first. If you traded more than was ordered, put the "
                    "extra shares in a row with a symbol and a side, and no id."
                )
            self._charge(order, fill)
            fill = fill._replace(order_id=order.id)
        self.seen[figures_of(fill)] = fill
        if fill.key:
            self.seen[fill.key] = fill
        return fill

    def read(self, line: Line, source: str | None) -> Activity:
        """Check a line, and return its fill without an order."""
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
        line = in_account_units(line, str(symbol), self.history)
        figures = (line.date, symbol, side * line.shares, line.price, line.fee)
        acquired = line.acquired if side < 0 else ""
        return Activity(
            self.step,
            line.key or None,
            None,
            *figures,
            None,
            line.time or None,
            acquired or None,
            source,
        )

    def _likely_order(self, fill: Activity) -> Order | None:
        """For a broker's list, which knows no ids: the latest order that the fill may serve."""
        own = [x for x in self.orders.values() if x.symbol == fill.symbol and x.date <= fill.date]
        # Orders are made after the close, so a fill on an order's own date more likely belongs to
        # the order before it.
        for order in sorted(own[-2:], key=lambda x: (x.date < fill.date, x.date), reverse=True):
            if order.shares * fill.shares > 0 and self._has_room(order, fill):
                return order
        return None

    def _ratio(self, order: Order, fill: Activity) -> float:
        return self.timeline.ratio(fill.symbol, order.date, fill.date)

    def _has_room(self, order: Order, fill: Activity) -> bool:
        """Whether the fill fits what is left of the order, rounded up to whole shares."""
        left = self._left[order.id] * self._ratio(order, fill)
        return left > 0 and abs(fill.shares) <= math.ceil(left - DUST) + DUST

    def _charge(self, order: Order, fill: Activity) -> None:
        ratio = self._ratio(order, fill)
        self._left[order.id] -= abs(fill.shares) / ratio
        local = order.reference_price * self.history.rate(order.symbol, order.date)
        if not 1 / _PRICE_GAP < fill.price * ratio / local < _PRICE_GAP:
            self.doubts.append(
                f"Check {fill.symbol}'s price of {fill.price:g}: the order's reference price was "
                f"{local:g}."
            )
