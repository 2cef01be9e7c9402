"""Files of index members."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from robust_tracker.data.files.layout import checked_names, table_labels
from robust_tracker.data.files.table import Table
from robust_tracker.data.files.vocabulary import TICKERS, key
from robust_tracker.errors import DataError

_YES = ["1", "1.0", "1,0", "true", "yes", "y", "x", "wahr", "vrai"]
_NO = ["", "0", "0.0", "0,0", "false", "no", "n", "-", "na", "nan", "falsch", "faux"]


def to_membership(table: Table) -> pd.DataFrame:
    """Read a date × asset table of flags, or a date and its members' tickers on each row."""
    names = checked_names(table)
    if len(names) == 1 and key(names[table.columns[0]]) in (*TICKERS, "members", "constituents"):
        return _from_lists(table)
    cells = table.grid.block(table.rows, table.columns)
    lower = pc.utf8_lower(cells)
    member, outsider = (
        pc.is_in(lower, pa.array(words, cells.type)).to_numpy(zero_copy_only=False)
        for words in (_YES, _NO)
    )
    if not (member | outsider).all():
        wrong = int(np.argmin(member | outsider))
        row, column = divmod(wrong, len(names))
        raise DataError(
            f"{table.grid.place(table.rows[row])}, column {names[table.columns[column]]!r}: "
            f"{cells[wrong].as_py()!r} is not 1, 0, true or false. A membership file has a column "
            "of such flags per asset, or just the columns Date and Ticker."
        )
    return pd.DataFrame(member.reshape(-1, len(names)), table_labels(table), list(names.values()))


def _from_lists(table: Table) -> pd.DataFrame:
    assert table.dates is not None
    cells = table.grid.block(table.rows, table.columns).to_pylist()
    members: dict[pd.Timestamp, dict[str, bool]] = {}
    for date, cell in zip(table.dates.normalize()[table.codes], cells, strict=True):
        tickers = filter(None, re.split(r"\s*[,;]\s*", cell))
        members.setdefault(date, {}).update(dict.fromkeys(tickers, True))
    return pd.DataFrame(list(members.values()), pd.DatetimeIndex(list(members))).notna()
