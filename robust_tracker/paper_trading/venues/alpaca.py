"""Keep an account's book equal to a paper account at Alpaca."""

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from robust_tracker.data.holdings import Holdings
from robust_tracker.data.periods import label_text
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed import guards
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.sources import Reorganisation
from robust_tracker.paper_trading.store.rows import Activity, Note
from robust_tracker.paper_trading.store.schema import (
    APPLIED,
    CAPITAL_GAIN,
    DEPOSIT,
    DIVIDEND,
    FEE,
    FILLED,
    INTEREST,
    MAIN,
)
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.alpaca_client import RESET, Client
from robust_tracker.paper_trading.venues.alpaca_orders import OUTCOMES, OrderDesk, shares_in
from robust_tracker.paper_trading.venues.book import RealBook
from robust_tracker.paper_trading.venues.orders import DUST, Order, load_orders, still_open
from robust_tracker.paper_trading.venues.runner import rebooking
from robust_tracker.paper_trading.venues.statement import assets_of, by_asset, likely_cause
from robust_tracker.paper_trading.venues.timeline import Timeline

Result = TypeVar("Result")

_TRANSFERS = ("CSD", "CSW", "TRANS", "JNL", "JNLC", "ACATC")
# The broker may list an activity after later ones, so the last days are read again.
_REREAD = pd.Timedelta(days=7)
# What the account calls the broker's other activities, where that matters for costs or tax.
_KINDS = {"DIV": DIVIDEND, "DIVCGS": DIVIDEND, "DIVCGL": CAPITAL_GAIN, "CGD": CAPITAL_GAIN}
_KINDS |= {"FEE": FEE, "INT": INTEREST}
_READINGS, _ROUNDS = 5, 50
_CENT = 0.01


class Statement(NamedTuple):
    """The broker's positions and cash, and the recent activities that are in them."""

    account: str
    shares: dict[Any, float]
    cash: float
    activities: list[Any]


class Differences(NamedTuple):
    """How the book differs from a statement, and what would make the two agree."""

    notes: list[Note]
    trades: list[Activity] = []  # noqa: RUF012
    transfer: float = 0.0
    toggled: Reorganisation | None = None  # If this is given, it explains some of the shares.


class _Redo(Exception):
    """Takes back what a block has written."""


def _statement(client: Client, last_date: str | None) -> Statement:
    """Read the positions and the activities, and again if a fill came between the two."""
    after = last_date and label_text(pd.Timestamp(last_date) - _REREAD)
    activities = list(client.activities(after))
    for _ in range(_READINGS):
        positions, account = client.get("positions"), client.get("account")
        if (again := list(client.activities(after))) == activities:
            shares = {position["symbol"]: shares_in(position) for position in positions}
            return Statement(account["id"], shares, float(account["cash"]), activities)
        activities = again
    raise AccountError("Alpaca is still filling orders. Try again in a minute.")


def _date_of(activity: Any) -> str:
    if moment := activity.get("transaction_time"):
        return label_text(pd.to_datetime(moment, utc=True).tz_convert("America/New_York").date())
    return (activity.get("date") or activity["created_at"])[:10]


def _without_effect(step: int, activity: Any) -> Activity:
    return Activity(step, activity["id"], None, _date_of(activity), None, 0.0, 0.0, 0.0)


def opening() -> tuple[Holdings, dict[str, Any], list[Activity]]:
    """What the broker holds, the account's settings for it, and the activities so far."""
    client = Client()
    newest = client.get("account/activities", direction="desc", page_size=1)
    found = _statement(client, _date_of(newest[0]) if newest else None)
    broker = {"account": found.account, "prefix": f"rt-{uuid.uuid4().hex[:12]}", "ignored": []}
    past = [_without_effect(0, activity) for activity in found.activities]
    return Holdings(found.shares, found.cash), broker, past


class Alpaca:
    """One step's dealings with the broker."""

    def __init__(self, settings: AccountSettings, as_of: str) -> None:
        self.desk, self.as_of = OrderDesk(Client(), settings), as_of
        self.notes: list[Note] = []
        self.starved = 0  # purchases that expired while they waited for a step to send them

    def around(
        self,
        store: Store,
        advance: Callable[[Store, SeenPrices], Result],
        accept: Collection[str],
        dry_run: bool,
    ) -> Result:
        """Book the broker's news, `advance`, and compare.

        If the new bars expire an order that is live at the broker, or if the user accepts a
        difference, that is settled first and the bars are run again.
        """
        for _ in range(_ROUNDS):
            statement, fills = self._read(store)
            unsent = {x.id for x in self._open_orders(store) if x.shares > 0}
            unsent -= self.desk.placed.keys()
            with contextlib.suppress(_Redo), store.attempt():
                result = advance(store, SeenPrices.load(store, self.as_of))
                found = self._compare(store, statement, fills)
                # That the broker has caught up with a split needs nobody's consent.
                is_late = found.toggled in self._timeline(store).skipped
                accepted = found.notes if is_late else guards.enforce(found.notes, accept)
                wanted = {order.id for order in self._open_orders(store)}
                outdated = [x for x in self.desk.placed if self.desk.is_live(x) and x not in wanted]
                if not found.notes and (dry_run or not outdated):
                    self.starved = len(unsent - wanted)
                    return result
                raise _Redo
            if found.toggled is not None:
                self._toggle(store, found.toggled, is_late, accepted)
            elif found.notes:
                self._adopt(store, statement, found, accepted)
                accept = ()
            self.desk.cancel([] if dry_run else outdated)
        raise AccountError("Alpaca's positions or orders keep changing. Step again in a minute.")

    def send(self, store: Store) -> None:
        """Work the open orders, which must already be safe in the file, and book their fills."""
        orders = self._open_orders(store)
        if not orders:
            return
        self.desk.settings = AccountSettings.load(store)
        notes = self.desk.work(store, orders)
        self._log(store, [note for note in notes if note.kind != "waiting"])
        told = list(self.notes)
        try:
            with store.attempt():
                statement, fills = self._read(store)
                if self._compare(store, statement, fills).notes:
                    raise _Redo
        except _Redo:
            text = (
                "The fills that Alpaca lists do not add up to its positions yet, so the newest "
                "fills were not booked. The next step will read them again."
            )
            self.notes = [*told, Note("broker", text)]
        self.notes += [note for note in notes if note.kind == "waiting"]

    def take_notes(self) -> list[str]:
        """What has happened since the last call."""
        notes, self.notes = self.notes, []
        return [note.text for note in notes]

    def _log(self, store: Store, notes: list[Note]) -> None:
        if notes:
            store.log_step(self.as_of, notes)
            self.notes += notes

    def _timeline(self, store: Store) -> Timeline:
        return Timeline(store, SeenPrices.load(store, self.as_of))

    def _open_orders(self, store: Store) -> list[Order]:
        return still_open(store, self._timeline(store))

    def _read(self, store: Store) -> tuple[Statement, int]:
        """Book the orders' outcomes and the new activities. Also return the number of new fills."""
        history, known, notes = SeenPrices.load(store, self.as_of), store.activities(), []
        settings, desk, orders = history.settings, self.desk, self._open_orders(store)
        for order in orders:
            desk.look_up(order.id)
        statement = _statement(desk.client, max((x.date for x in known if x.key), default=None))
        if statement.account != settings.broker["account"]:
            raise AccountError(
                "The keys belong to another account at Alpaca than the one that this account was "
                f"opened on. Set the right keys. {RESET}"
            )
        keys, listed = (
            {row.key for row in known if row.key},
            {x["id"] for x in statement.activities},
        )
        if keys and not keys & listed:
            raise AccountError(f"Alpaca no longer lists this account's last activities. {RESET}")
        for order in (order for order in orders if order.id in desk.placed):
            store.set_broker_id(order.id, desk.placed[order.id]["id"])
            if outcome := OUTCOMES.get(desk.placed[order.id]["status"]):
                store.end_orders([order.id], outcome)
                if outcome != FILLED:
                    text = f"Order {order.id} for {order.symbol} has ended as {outcome} at Alpaca."
                    notes.append(Note("broker", text))
        new = {x["id"]: x for x in statement.activities if x["id"] not in keys}
        fills = self._book(store, history, list(new.values()), statement.cash)
        if new:
            others = f" and {len(new) - fills} other activities" * (len(new) > fills)
            text = f"Booked {fills} fill{'s' * (fills != 1)}{others} from Alpaca."
            notes.insert(0, Note("broker", text))
        self._log(store, notes)
        return statement, fills

    def _book(self, store: Store, history: SeenPrices, activities: list[Any], cash: float) -> int:
        """`cash` is the broker's, after these activities."""
        settings, step, rows, transfers = history.settings, store.this_write(), [], []
        orders = load_orders(store, Timeline(store, history)).values()
        ids = {x.broker_id: x.id for x in orders} | self.desk.ids
        for each in activities:
            name, row = each.get("symbol") or "", _without_effect(step, each)
            row = row._replace(
                date=max(row.date, settings.opened), symbol=assets_of([name], settings).get(name)
            )
            amount = float(each.get("net_amount") or 0) * (each.get("status") != "canceled")
            if each["activity_type"] == "FILL":
                shares, price = float(each["qty"]), float(each["price"])
                shares *= 1 if each["side"] == "buy" else -1
                if row.symbol is not None:
                    order = ids.get(each["order_id"])
                    row = row._replace(order_id=order, shares=shares, price=price)
                elif name in settings.broker["ignored"]:
                    transfers.append(-shares * price)
            elif each["activity_type"] in _TRANSFERS:
                transfers.append(amount)
            else:
                row = row._replace(fee=-amount, kind=_KINDS.get(each["activity_type"]))
            rows.append(row)
        _add(store, history, rows)
        fills = sum(row.shares != 0 for row in rows)
        if transfers:
            # The opening cash is in the balance before its transfer is listed.
            surplus = _now(store, history).book.cash + sum(transfers) - cash
            counted = [
                x for x in transfers if abs(x - surplus) <= _CENT * (1 + fills) < abs(surplus)
            ]
            _transfer(store, history, sum(transfers) - sum(counted[:1]))
        return fills

    def _compare(self, store: Store, statement: Statement, fills: int) -> Differences:
        """Compare the book with the broker's.

        A gap that is only the rounding of fills to cents is booked at once.
        """
        history = SeenPrices.load(store, self.as_of)
        settings, last, book = history.settings, history.dates[-1], _now(store, history)
        theirs = by_asset(statement.shares, settings)
        wanted = np.array([theirs.get(symbol, 0.0) for symbol in book.assets])
        is_other = np.abs(wanted - book.book.shares) > DUST
        for change in reversed([*book.timeline.changes, *book.timeline.skipped]):
            if (
                is_other[book.columns[change.symbol]]
                or is_other[book.columns[change.into or change.symbol]]
            ):
                trial = RealBook(store, MAIN, history, "")
                trial.follow(Timeline(store, history, toggled=change))
                shares = trial.up_to_date(trial.book, book.prices)[0].shares
                if (np.abs(wanted - shares) > DUST).sum() < is_other.sum():
                    note = _on_toggling(change, change in book.timeline.skipped)
                    return Differences([note], toggled=change)
        strangers = theirs.keys() - {*book.assets, *settings.broker["ignored"]}
        texts = [f"Alpaca holds {x}, which this account does not trade." for x in sorted(strangers)]
        row = Activity(0, None, None, max(self.as_of, day_after(last)), None, 0.0, 0.0, 0.0)
        trades, cash = [], statement.cash - book.book.cash
        if abs(cash) > _CENT * (1 + fills):
            texts.append(
                f"Alpaca has {statement.cash:,.2f} in cash, but the account expects "
                f"{book.book.cash:,.2f}."
            )
        for i in np.flatnonzero(is_other).tolist():
            symbol, held = book.assets[i], book.book.shares[i]
            texts.append(
                f"Alpaca holds {wanted[i]:,.9g} shares of {symbol}, but the account expects "
                f"{held:,.9g}. The likely cause: {likely_cause(book, symbol, held, wanted[i])}"
            )
            if not np.isnan(book.prices[i]):
                trades.append(
                    row._replace(symbol=symbol, shares=wanted[i] - held, price=book.prices[i])
                )
        if not texts and abs(cash) >= _CENT / 2:
            _add(store, history, [row._replace(step=store.this_write(), date=last, fee=-cash)])
            store.log_step(self.as_of)
        transfer = cash + sum(x.shares * x.price for x in trades)
        return Differences([Note("broker", text) for text in texts], trades, transfer)

    def _toggle(
        self, store: Store, change: Reorganisation, is_applied: bool, notes: list[Note]
    ) -> None:
        detail = {"symbol": change.symbol, "kind": change.kind, "is_applied": is_applied}
        with rebooking(store, SeenPrices.load(store, self.as_of)):
            store.add_instruction(store.this_write(), change.ex_date, APPLIED, detail)
        self._log(store, notes)

    def _adopt(
        self, store: Store, statement: Statement, found: Differences, notes: list[Note]
    ) -> None:
        """Trade the shares at the last close, and count the rest as a deposit or a withdrawal."""
        history, step = SeenPrices.load(store, self.as_of), store.this_write()
        settings = history.settings
        strangers = statement.shares.keys() - assets_of(statement.shares, settings)
        broker = settings.broker | {"ignored": sorted({*settings.broker["ignored"], *strangers})}
        dataclasses.replace(settings, broker=broker).save(store, step)
        _transfer(store, history, found.transfer)
        # The row without effect keeps this write from being undone.
        mark = Activity(step, None, None, self.as_of, None, 0.0, 0.0, 0.0)
        _add(store, history, [*(x._replace(step=step) for x in found.trades), mark])
        self._log(store, notes)


def _on_toggling(change: Reorganisation, is_applied: bool) -> Note:
    what = f"{change.symbol}'s {change.kind} of {change.ex_date}"
    if is_applied:
        return Note("broker", f"Alpaca has now applied {what}, and so has the account.")
    text = (
        f"Alpaca has not applied {what}, which its paper service may never do. Once you accept "
        "that, the account keeps the old shares too, and books no trade and no withdrawal. At "
        "the new price, they show a loss or a gain that no real holder had."
    )
    return Note("broker", text)


def _now(store: Store, history: SeenPrices) -> RealBook:
    book = RealBook(store, MAIN, history)
    book.apply_pending()
    return book


def _transfer(store: Store, history: SeenPrices, amount: float) -> None:
    if abs(amount) > DUST:
        day = day_after(history.dates[-1])
        store.add_instruction(store.this_write(), day, DEPOSIT, {"amount": amount})


def _add(store: Store, history: SeenPrices, rows: list[Activity]) -> None:
    if rows:
        with rebooking(store, history):
            store.add_activities(rows)
