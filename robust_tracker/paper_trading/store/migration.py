"""From an older schema to today's. Each new one only adds tables and settings."""

import sqlite3

import numpy as np
import pandas as pd

from robust_tracker.paper_trading.store import rows, schema
from robust_tracker.paper_trading.store.rows import Dated


def migrate(db: sqlite3.Connection, version: int) -> None:
    """Migrate from the schema `version`, within the caller's transaction."""
    for statement in (schema.TABLES_2 * (version < 2) + schema.TABLES_3).split(";"):
        db.execute(statement)
    db.execute(f"PRAGMA user_version = {schema.VERSION}")
    if version < 2:
        _fill_schema_2(db)


def _fill_schema_2(db: sqlite3.Connection) -> None:
    """Schema 1 kept no state, so the next decision rebuilds it."""
    settings = rows.settings(db)
    symbols = [*settings["assets"], settings["index"]]
    dates = [date for (date,) in db.execute("SELECT date FROM bars ORDER BY date")]
    prices = rows.select(db, "SELECT date, symbol, close, member FROM prices")
    closes, members = (
        rows.spread(prices, column, dates, symbols, np.nan) for column in ("close", "member")
    )
    # Membership was stored only beside a price.
    unknown = float(settings["source"]["membership"] is None)
    members = pd.DataFrame(members).ffill().fillna(unknown).to_numpy()
    rows.write_vectors(db, rows.CLOSES, Dated(dates, closes))
    rows.write_vectors(db, rows.MEMBERS, rows.changes_only(Dated(dates, members)))
    db.execute("INSERT INTO settings SELECT 'last_old_step', max(step) FROM steps")


def announce(db: sqlite3.Connection, backup: str) -> None:
    """Leave a note that no undo removes."""
    text = (
        f"The account's file was upgraded to schema {schema.VERSION}, which older releases cannot "
        f"open. The old file is kept as {backup}."
    )
    rows.insert(db, "notes", [(0, "migration", text)])
