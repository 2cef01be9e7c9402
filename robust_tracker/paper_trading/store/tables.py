"""Every question that is asked of an account's tables, and every write to them."""

import datetime as dt
import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import __version__
from robust_tracker.arrays import Floats
from robust_tracker.paper_trading.store import rows, undo
from robust_tracker.paper_trading.store.rows import Activity, Dated, Note
from robust_tracker.paper_trading.store.schema import CORRECTION, INCOME

END = "9999"  # later than any date
_MAIN_FILLS = "FROM fills JOIN bars USING (date) WHERE book = 'main' AND shares != 0"


class Store:
    """One transaction on an account. `schema` describes the tables."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def add(self, table: str, added: Iterable[Sequence[Any]]) -> None:
        """Add whole rows to a table."""
        rows.insert(self._db, table, added)

    def of_book(self, table: str, book: str) -> pd.DataFrame:
        """All that a table holds on one book, by date."""
        return rows.select(self._db, f"SELECT * FROM {table} WHERE book = ? ORDER BY date", book)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Take back what the block has written if it raises, and keep what came before it."""
        self._db.execute("SAVEPOINT attempt")
        try:
            yield
        except Exception:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK TO attempt")
            raise
        finally:
            if self._db.in_transaction:
                self._db.execute("RELEASE attempt")

    def _row(self, query: str, *values: Any) -> Any:
        return self._db.execute(query, values).fetchone()

    def _by_asset(self, assets: list[str], query: str, *values: Any) -> Floats:
        found = dict(self._db.execute(query, values))
        return np.array([found.get(symbol, 0.0) for symbol in assets], float)

    # Writes, settings and notes

    def log_step(self, as_of: str, notes: Iterable[Note] = ()) -> int:
        """Record a write with its notes, and return its number. The opening is number 0."""
        number = self.this_write()
        now = dt.datetime.now(dt.UTC).isoformat(timespec="seconds")
        self.add("steps", [(number, now, as_of, __version__)])
        self.add("notes", ((number, note.kind, note.text) for note in notes))
        return number

    def this_write(self) -> int:
        """The number that `log_step` will give next."""
        return self._row("SELECT coalesce(max(step) + 1, 0) FROM steps")[0]

    def last_standing_write(self) -> int:
        """The write that `undo` would take back."""
        return undo.last_standing(self._db)

    def last_write(self) -> int:
        return self._row("SELECT max(step) FROM steps")[0]

    def undo(self, today: str) -> str:
        """Take back the last step or instruction that still stands, and return a note on that."""
        text = f"Undid {undo.take_back(self._db)}"
        self.log_step(today, [Note("undo", text)])
        return text

    def settings(self) -> dict[str, Any]:
        return rows.settings(self._db)

    def save_settings(self, values: Mapping[str, Any], step: int) -> None:
        """Write the settings that have changed, and keep their old values for an undo."""
        old = dict(self._db.execute("SELECT * FROM settings"))
        new = {key: json.dumps(x, ensure_ascii=False) for key, x in values.items()}
        changed = [(key, text) for key, text in new.items() if text != old.get(key)]
        self._db.executemany(
            "INSERT INTO settings VALUES (?, ?) ON CONFLICT DO UPDATE SET value = excluded.value",
            changed,
        )
        self._keep_replaced(step, "settings", [(key, old.get(key)) for key, _ in changed if old])

    def _keep_replaced(self, step: int, table: str, lost: Sequence[Sequence[Any]]) -> None:
        if lost:
            self.add("replaced", [(step, table, json.dumps(lost, ensure_ascii=False))])

    def instructions(self) -> list[tuple[int, str, str, Any]]:
        """The step, date, kind and detail of each, in the order in which they were given."""
        found = self._db.execute("SELECT * FROM entries ORDER BY rowid")
        return [(step, date, kind, json.loads(text)) for step, date, kind, text in found]

    def add_instruction(self, step: int, date: str, kind: str, detail: Any) -> None:
        self.add("entries", [(step, date, kind, json.dumps(detail, ensure_ascii=False))])

    def rename(self, names: Mapping[str, str]) -> None:
        """Rename assets in all rows. No new name may be in use."""
        undo.relabel(self._db, names)

    def notes(self, count: int) -> list[str]:
        """The latest notes, the newest first."""
        found = self._db.execute("SELECT text FROM notes ORDER BY rowid DESC LIMIT ?", (count,))
        return [text for (text,) in found]

    def untold(self, notes: Iterable[Note]) -> list[Note]:
        """Leave out what has been said once and is still so."""
        query = "SELECT 1 FROM notes WHERE kind IN ('revision', 'replay', 'forecast') AND text = ?"
        return [note for note in notes if not self._row(query, note.text)]

    # Prices

    def last_bar(self) -> tuple[str, int]:
        """Its date, and the step that first saw it."""
        return self._row("SELECT * FROM bars ORDER BY date DESC LIMIT 1")

    def vectors(self, kind: str, width: int, blank: float = 0.0) -> Dated:
        return rows.read_vectors(self._db, kind, width, blank)

    def save_vectors(self, kind: str, table: Dated, first: int) -> None:
        rows.write_vectors(self._db, kind, table, first)

    def revised_prices(self, since: str) -> pd.DataFrame:
        """The source's latest figures, where they differ from the closes as first seen."""
        query = "SELECT date, symbol, latest FROM prices WHERE date >= ? AND latest IS NOT close"
        return rows.select(self._db, query, since)

    def save_prices(self, cells: Iterable[Any], lost: Sequence[Sequence[Any]], step: int) -> None:
        """Add prices or revise their latest figure. `lost` has the figures that are replaced."""
        self._db.executemany(
            "INSERT INTO prices VALUES (?, ?, ?, ?, ?) "
            "ON CONFLICT (date, symbol) DO UPDATE SET latest = excluded.latest",
            cells,
        )
        self._keep_replaced(step, "prices", lost)

    def actions(self) -> list[Any]:
        return self._db.execute("SELECT * FROM actions ORDER BY rowid").fetchall()

    # Books

    def balance(self, book: str, until: str = END) -> tuple[str, float, float, float] | None:
        """The date, cash, value and costs of the last bar up to a date."""
        query = "SELECT date, cash, value, costs FROM balances WHERE book = ? AND date <= ?"
        return self._row(f"{query} ORDER BY date DESC LIMIT 1", book, until)

    def shares_before(self, book: str, date: str, assets: list[str]) -> Floats:
        """The holdings after the last bar before a date."""
        query = (
            "SELECT value, coalesce((SELECT shares FROM positions WHERE book = ? AND "
            "symbol = value AND date < ? ORDER BY date DESC LIMIT 1), 0) FROM json_each(?)"
        )
        return self._by_asset(assets, query, book, date, json.dumps(assets))

    def traded(self, book: str, date: str, assets: list[str]) -> Floats:
        """The signed shares of a bar's purchases and sales."""
        query = "SELECT symbol, shares FROM fills WHERE book = ? AND date = ? AND reason != ?"
        return self._by_asset(assets, query, book, date, "delisting")

    def wanted(self, book: str, after: str) -> set[str]:
        """The assets in a book's targets after a date."""
        query = "SELECT symbol FROM targets WHERE book = ? AND date > ?"
        return {symbol for (symbol,) in self._db.execute(query, (book, after))}

    def income(self, book: str) -> pd.DataFrame:
        """The cash that was no part of an order, by date and symbol."""
        query = "SELECT date, symbol, sum(amount) AS amount FROM cash WHERE book = ? AND kind IN"
        return rows.select(self._db, f"{query} {INCOME} GROUP BY date, symbol", book)

    def cash_by_kind(self) -> pd.Series:
        query = "SELECT kind, sum(amount) AS amount FROM cash WHERE book = 'main' GROUP BY kind"
        return rows.select(self._db, query).set_index("kind")["amount"]

    def filled_orders(self, after: str | None) -> pd.DataFrame:
        """The fills after a date, or for None those of the last step with any. Sales come first."""
        chosen = f"step = (SELECT max(step) {_MAIN_FILLS})" if after is None else "date > ?"
        table = rows.select(
            self._db,
            "SELECT date, symbol, CASE WHEN shares > 0 THEN 'buy' ELSE 'sell' END AS side, "
            f"abs(shares) AS shares, reference_price, reason, catch_up {_MAIN_FILLS} AND {chosen} "
            "ORDER BY date, side DESC, symbol",
            *([] if after is None else [after]),
        )
        return table.astype({"shares": float, "reference_price": float, "catch_up": bool})

    # Real orders and their fills

    def orders(self) -> list[Any]:
        return self._db.execute("SELECT * FROM orders ORDER BY rowid").fetchall()

    def orders_on(self, date: str) -> list[tuple[str, str, float]]:
        """The id, symbol and signed shares of a bar's orders."""
        query = "SELECT id, symbol, shares FROM orders WHERE date = ?"
        return self._db.execute(query, (date,)).fetchall()

    def end_orders(self, ids: Iterable[str], outcome: str) -> None:
        query = "UPDATE orders SET outcome = ?, ended_by = ? WHERE id = ?"
        step = self.this_write()
        self._db.executemany(query, ((outcome, step, order) for order in ids))

    def set_broker_id(self, order: str, broker_id: str) -> None:
        query = "UPDATE orders SET broker_id = ?1 WHERE id = ?2 AND broker_id IS NOT ?1"
        self._db.execute(query, (broker_id, order))

    def activities(self) -> list[Activity]:
        """By date and time. One without a time follows the row that was recorded before it."""
        found = self._db.execute("SELECT *, rowid FROM activities ORDER BY date, rowid")
        times: dict[str, str] = {}
        keyed = []
        for row in map(Activity._make, found):
            times[row.date] = row.time or times.get(row.date, "")
            keyed.append((row.date, times[row.date], row.number, row))
        return [row for *_, row in sorted(keyed)]

    def add_activities(self, added: Iterable[Activity]) -> None:
        self.add("activities", (row[:-1] for row in added))

    def correct_activity(self, former: Activity, new: Activity) -> None:
        """Change a row, and keep its former figures, for an undo and to know them again."""
        self.add_instruction(self.this_write(), former.date, CORRECTION, former._asdict())
        rows.replace_activity(self._db, new._replace(step=former.step, number=former.number))

    def first_fill(self) -> str:
        """The date of the first real fill, or `END`."""
        return self._row("SELECT min(date) FROM activities WHERE shares != 0")[0] or END

    def clear_book(self, since: str) -> None:
        """Delete the main book's bars from a date on, but not their decisions."""
        for table in ("fills", "conversions", "exchanges", "cash", "positions", "balances"):
            spared = "AND rowid > 2" if table == "cash" else ""  # the opening deposits
            query = f"DELETE FROM {table} WHERE book = 'main' AND date >= ? {spared}"
            self._db.execute(query, (since,))

    # Decisions and forecasts

    def first_decision(self, since: str = "", before: str = END) -> str | None:
        query = "SELECT min(date) FROM decisions WHERE book = 'main' AND date >= ? AND date < ?"
        return self._row(query, since, before)[0]

    def decision_dates(self) -> list[str]:
        query = "SELECT date FROM decisions WHERE book = 'main' ORDER BY date"
        return [date for (date,) in self._db.execute(query)]

    def latest_target(self, book: str, until: str, assets: list[str]) -> tuple[str, Floats] | None:
        """The date and the weights of the last decision up to a date that chose any."""
        query = "SELECT date FROM decisions WHERE book = ? AND date <= ? AND status != 'held'"
        if (found := self._row(f"{query} ORDER BY date DESC LIMIT 1", book, until)) is None:
            return None
        query = "SELECT symbol, weight FROM targets WHERE book = ? AND date = ?"
        return found[0], self._by_asset(assets, query, book, found[0])

    def state(self, book: str, date: str, code: str) -> str | None:
        query = "SELECT state FROM states WHERE book = ? AND date = ? AND code = ?"
        return (self._row(query, book, date, code) or (None,))[0]

    def forecast(self, until: str) -> tuple[float | None, float | None]:
        """The expected tracking error and its bound, as last forecast up to a date."""
        query = "SELECT expected, upper FROM forecasts WHERE date <= ? ORDER BY date DESC LIMIT 1"
        return self._row(query, until) or (None, None)

    def add_forecast(self, date: str, expected: float, upper: float) -> None:
        """A forecast that was once made stands."""
        query = "INSERT OR IGNORE INTO forecasts VALUES (?, ?, ?, NULL)"
        self._db.execute(query, (date, expected, upper))

    def forecast_state(self, since: str) -> tuple[str, str] | None:
        """The date and the text of the latest, if one was stored since a date."""
        query = "SELECT date, state FROM forecasts WHERE date >= ? AND state IS NOT NULL"
        return self._row(f"{query} ORDER BY date DESC LIMIT 1", since)

    def save_forecast_state(self, date: str, text: str) -> None:
        self._db.execute("UPDATE forecasts SET state = ? WHERE date = ?", (text, date))
