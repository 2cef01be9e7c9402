"""Keep an account's book equal to a paper account at Alpaca."""

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from robust_tracker.data.holdings import Holdings
from robust_tracker.data.periods import label_text
from robust_tracker.data.symbols import likely_assets
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed import guards
from robust_tracker.paper_trading.feed.actions import declared_actions, is_same
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.sources import Action
from robust_tracker.paper_trading.store.rows import Activity, Note
from robust_tracker.paper_trading.store.schema import DEPOSIT, FILLED, MAIN, SPLIT
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.alpaca_client import Client
from robust_tracker.paper_trading.venues.alpaca_orders import OUTCOMES, OrderDesk, shares_in
from robust_tracker.paper_trading.venues.book import RealBook
from robust_tracker.paper_trading.venues.orders import DUST, Splits, load_orders, still_open
from robust_tracker.paper_trading.venues.runner import rebook

Result = TypeVar("Result")

_TRANSFERS = ("CSD", "CSW", "TRANS", "JNL", "JNLC", "ACATC")
# The broker may list an activity after later ones, so the last days are read again.
_REREAD = pd.Timedelta(days=7)
_READINGS = 5
_CENT = 0.01


class Statement(NamedTuple):
    """The broker's positions and cash, and the recent activities that are in them."""

    account: str
    shares: dict[Any, float]
    cash: float
    activities: list[Any]


class _Redo(Exception):
    """Takes back what a block has written."""


def _statement(client: Client, last_date: str | None) -> Statement:
    """Read again if a fill came in between."""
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
    """One step's dealings with the broker. `reported` are the source's actions up to `as_of`."""

    def __init__(self, settings: AccountSettings, reported: Iterable[Action], as_of: str) -> None:
        self.desk, self.reported, self.as_of = OrderDesk(Client(), settings), reported, as_of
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
        may_adopt = True
        while True:
            statement, fills = self._read(store)
            unsent = {x.id for x in still_open(store, Splits([])) if x.shares > 0}
            unsent -= self.desk.placed.keys()
            with contextlib.suppress(_Redo), store.attempt():
                result = advance(store, SeenPrices.load(store))
                history = SeenPrices.load(store)
                concerns, corrections = self._compare(store, history, statement, fills)
                accepted = guards.enforce(concerns, set(accept) if may_adopt else ())
                wanted = {order.id for order in still_open(store, self._splits(history))}
                outdated = [x for x in self.desk.placed if self.desk.is_live(x) and x not in wanted]
                if not concerns and (dry_run or not outdated):
                    self.starved = len(unsent - wanted)
                    return result
                raise _Redo
            if concerns:
                self._adopt(store, statement, corrections, accepted)
                may_adopt = False
            self.desk.cancel([] if dry_run else outdated)

    def send(self, store: Store) -> None:
        """Work the open orders, which must already be safe in the file, and book their fills."""
        history = SeenPrices.load(store)
        if not (orders := still_open(store, self._splits(history))):
            return
        self.desk.settings = history.settings
        notes = self.desk.work(store, orders)
        self._log(store, [note for note in notes if note.kind != "waiting"])
        told = list(self.notes)
        try:
            with store.attempt():
                statement, fills = self._read(store)
                if self._compare(store, SeenPrices.load(store), statement, fills)[0]:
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
        return [text for _, text in notes]

    def _log(self, store: Store, notes: list[Note]) -> None:
        if notes:
            store.log_step(self.as_of, notes)
            self.notes += notes

    def _splits(self, history: SeenPrices) -> Splits:
        """The broker has also made the splits since the last bar."""
        declared, last = declared_actions(history), history.dates[-1]
        reported = (x for x in self.reported if not any(is_same(x, own) for own in declared))
        coming = (x for x in (*declared, *reported) if last < x.ex_date <= self.as_of)
        return Splits([*history.actions, *(x for x in coming if x.kind == SPLIT)])

    def _read(self, store: Store) -> tuple[Statement, int]:
        """Book the orders' outcomes and the new activities. Also return the number of new fills."""
        history, known, notes = SeenPrices.load(store), store.activities(), []
        settings, desk, orders = (
            history.settings,
            self.desk,
            still_open(store, self._splits(history)),
        )
        for order in orders:
            desk.look_up(order.id)
        statement = _statement(desk.client, max((x.date for x in known if x.key), default=None))
        if statement.account != settings.broker["account"]:
            raise AccountError(
                "The keys belong to another account at Alpaca than the one that this account was "
                "opened on. Set the right keys, or open a new account."
            )
        for order in (order for order in orders if order.id in desk.placed):
            store.set_broker_id(order.id, desk.placed[order.id]["id"])
            if outcome := OUTCOMES.get(desk.placed[order.id]["status"]):
                store.end_orders([order.id], outcome)
                if outcome != FILLED:
                    text = f"Order {order.id} for {order.symbol} has ended as {outcome} at Alpaca."
                    notes.append(Note("broker", text))
        keys = {row.key for row in known}
        new = {x["id"]: x for x in statement.activities if x["id"] not in keys}
        fills = self._book(store, history, list(new.values()))
        if new:
            others = f" and {len(new) - fills} other activities" * (len(new) > fills)
            text = f"Booked {fills} fill{'s' * (fills != 1)}{others} from Alpaca."
            notes.insert(0, Note("broker", text))
        self._log(store, notes)
        return statement, fills

    def _book(self, store: Store, history: SeenPrices, activities: list[Any]) -> int:
        settings, step, rows = history.settings, store.this_write(), []
        ids = {x.broker_id: x.id for x in load_orders(store, Splits([])).values()} | self.desk.ids
        for each in activities:
            name, row = each.get("symbol") or "", _without_effect(step, each)
            symbol = likely_assets([settings.source.renamed.get(name, name)], settings.assets)
            row = row._replace(
                date=max(row.date, settings.opened), symbol=next(iter(symbol.values()), None)
            )
            amount = float(each.get("net_amount") or 0) * (each.get("status") != "canceled")
            if each["activity_type"] == "FILL":
                shares, price = float(each["qty"]), float(each["price"])
                shares *= 1 if each["side"] == "buy" else -1
                if row.symbol is not None:
                    order = ids.get(each["order_id"])
                    row = row._replace(order_id=order, shares=shares, price=price)
                elif name in settings.broker["ignored"]:
                    _transfer(store, history, -shares * price)
            elif each["activity_type"] in _TRANSFERS:
                _transfer(store, history, amount)
            else:
                row = row._replace(fee=-amount)
            rows.append(row)
        _add(store, history, rows)
        return sum(row.shares != 0 for row in rows)

    def _compare(
        self, store: Store, history: SeenPrices, statement: Statement, fills: int
    ) -> tuple[list[Note], list[Activity]]:
        """The differences, and the rows that would remove them. The last row is the cash's.

        The broker rounds each fill to cents. If that explains all, it is booked at once.
        """
        settings, last, book = history.settings, history.dates[-1], RealBook(store, MAIN, history)
        book.splits = splits = self._splits(history)
        book.apply_pending()
        found = likely_assets(statement.shares, settings.assets)
        theirs = {asset: statement.shares[name] for name, asset in found.items()}
        strangers = statement.shares.keys() - {*found, *settings.broker["ignored"]}
        texts = [f"Alpaca holds {x}, which this account does not trade." for x in sorted(strangers)]
        row = Activity(0, None, None, max(self.as_of, day_after(last)), None, 0.0, 0.0, 0.0)
        rows, cash = [], statement.cash - book.book.cash
        if abs(cash) > _CENT * (1 + fills):
            texts.append(
                f"Alpaca has {statement.cash:,.2f} in cash, but the account expects "
                f"{book.book.cash:,.2f}."
            )
        for symbol, held, close in zip(
            book.assets, book.book.shares, history.marks[-1], strict=True
        ):
            ratio = splits.ratio(symbol, last)
            if abs(gap := theirs.get(symbol, 0.0) - held * ratio) > DUST:
                texts.append(
                    f"Alpaca holds {theirs.get(symbol, 0.0):,.9g} shares of {symbol}, but the "
                    f"account expects {held * ratio:,.9g}."
                )
                rows += [row._replace(symbol=symbol, shares=gap, price=close / ratio)]
        if not texts and abs(cash) >= _CENT / 2:
            _add(store, history, [row._replace(step=store.this_write(), date=last, fee=-cash)])
            store.log_step(self.as_of)
        rows = [row for row in rows if not np.isnan(row.price)]
        rows.append(row._replace(fee=-cash - sum(x.shares * x.price for x in rows)))
        return [Note("broker", text) for text in texts], rows

    def _adopt(
        self, store: Store, statement: Statement, corrections: list[Activity], notes: list[Note]
    ) -> None:
        """Trade the shares at the last close, and count the rest as a deposit or a withdrawal."""
        history, step = SeenPrices.load(store), store.this_write()
        settings, (*trades, cash) = history.settings, corrections
        strangers = statement.shares.keys() - likely_assets(statement.shares, settings.assets)
        broker = settings.broker | {"ignored": sorted({*settings.broker["ignored"], *strangers})}
        dataclasses.replace(settings, broker=broker).save(store, step)
        _transfer(store, history, -cash.fee)
        _add(store, history, [x._replace(step=step) for x in (*trades, cash._replace(fee=0.0))])
        self._log(store, notes)


def _transfer(store: Store, history: SeenPrices, amount: float) -> None:
    if abs(amount) > DUST:
        day = day_after(history.dates[-1])
        store.add_instruction(store.this_write(), day, DEPOSIT, {"amount": amount})


def _add(store: Store, history: SeenPrices, rows: list[Activity]) -> None:
    store.add("activities", rows)
    if dates := [row.date for row in rows if row.shares or row.fee]:
        rebook(store, history, min(dates))
