"""The reader of fills, from a table or from a file."""

import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import Options
from robust_tracker.data.files.records import Records, find_records
from robust_tracker.data.files.roles import Roles, is_total, is_trade
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.periods import label_text
from robust_tracker.errors import DataError, DataWarning, ParameterError

_HEADERS = {
    "order": "id orderref orderreference clientorderid orderid",
    "key": "fillid execid executionid ibexecid tradeid",
    "date": "date tradedate filldate datetime filledat transactiontime rundate datum",
    "asset": "symbol ticker",
    "side": "side buysell bs action",
    "shares": "shares quantity qty filledqty",
    "price": "price fillprice tradeprice tprice filledavgprice avgprice averageprice",
    "fee": "fee fees commission commissions ibcommission comm commfee feescomm feesandcomm "
    "commissionfees commissionsfees commissionsandfees feescommissions regfee regfees secfee",
}
_ROLES = Roles({role: tuple(words.split()) for role, words in _HEADERS.items()})
_LIKE_FEE = re.compile(r"(?i)fee|commis|charge|costs|brokerage|gebühr|provision")
_SIDES = {
    1: re.compile(r"(?i)(you )?(buy|bought|bot|b|cover)\b.*"),
    -1: re.compile(r"(?i)(you )?(sell|sold|sld|s|short)(\b|_).*"),
}


class Line(NamedTuple):
    """One fill as it was written. Texts that were left out are empty."""

    place: str
    order: str | None  # None if there is no such column
    key: str
    date: str
    symbol: str
    side: int  # 1 to buy, −1 to sell, or 0 if the line does not say
    shares: float
    price: float
    fee: float


def read_fills(source: Any, options: Options) -> list[Line]:
    """Read every line, or none."""
    if isinstance(source, str | os.PathLike):
        files = list_files(source, options)
        grids = [x for file in files for x in open_grids(file, options, lambda x: bool(_lists(x)))]
    else:
        grids, options = [_as_grid(source)], Options(options.dayfirst, ".")
    lists = [records for grid in grids for records in _lists(grid)]
    if not lists and not any(map(_ends_at_header, grids)):
        raise DataError(
            f"{grids[0].source} has no list of fills. It needs the columns date, shares and "
            "price, and either id or symbol."
        )
    lines = [line for records in lists for line in _lines(records, options)]
    options.warn_of_doubts()
    return lines


def _is_wanted(roles: Collection[str]) -> bool:
    return {"date", "shares", "price"} <= {*roles} and bool({"order", "asset"} & {*roles})


def _lists(grid: Grid) -> list[Records]:
    return find_records(grid, _ROLES, _is_wanted)


def _ends_at_header(grid: Grid) -> bool:
    """Whether this is a list without lines, as on a day without fills."""
    last = next((row for row in reversed(range(len(grid))) if any(grid.row(row))), None)
    return last is not None and _is_wanted(_ROLES.of(grid.row(last)))


def _as_grid(table: Any) -> Grid:
    if not isinstance(table, pd.DataFrame | Mapping | list):
        raise ParameterError(f"The fills must be a table or a file; got {type(table).__name__}.")
    try:
        is_one = isinstance(table, Mapping) and not any(map(np.ndim, table.values()))
        table = pd.DataFrame([table] if is_one else table)
    except ValueError as error:
        raise ParameterError(f"The fills cannot be read as a table: {error}.") from None
    if table.index.name is not None and table.index.name not in table.columns:
        table = table.reset_index()
    cells = table.astype(object).where(table.notna(), "").to_numpy().tolist()
    grid = Grid.from_rows([list(map(str, row)) for row in (table.columns, *cells)])
    grid.source = "The table of fills"
    return grid


def _find_side(records: Records) -> None:
    """Brokers head this column in many ways. Unread, it would make every sale a purchase."""
    for column in range(len(records.header)) if "side" not in records else ():
        is_free = column not in records.columns.values()
        if is_free and any(map(is_trade, records.grid.distinct(records.rows, column)[1])):
            records.columns["side"] = column
            return


def _lines(records: Records, options: Options) -> Iterator[Line]:
    is_sum = records.holds("order", is_total) | records.holds("asset", is_total)
    records = records.only(~(is_sum & records.holds("date", is_missing)))
    _find_side(records)
    if "fee" not in records and (unread := list(filter(_LIKE_FEE.search, records.header))):
        warnings.warn(
            f"{records.grid.source}: the column {unread[0]!r} was not read, so these fills have no "
            "fees. If the column holds the fees, undo the recording and rename the column to fee.",
            DataWarning,
            stacklevel=5,
        )
    (dates,) = records.dates(options, "date")
    shares, prices = (records.numbers(role, options) for role in ("shares", "price"))
    fees = np.zeros(len(dates))
    # A broker may give its commission and other fees apart, and either with a minus sign.
    for column in _ROLES.of(records.header).get("fee", []):
        records.columns["fee"] = column
        fees += np.nan_to_num(np.abs(records.numbers("fee", options)), posinf=np.inf)
    texts = zip(*(records.texts(role) for role in ("order", "key", "asset", "side")), strict=True)
    for n, (order, key, symbol, word) in enumerate(texts):
        if shares[n] == 0:
            continue  # An order that got no fill.
        place = records.grid.place(records.rows[n])
        side = next((sign for sign, words in _SIDES.items() if words.fullmatch(word)), 0)
        faults = {
            "has no date": pd.isna(dates[n]),
            "has no number of shares": not np.isfinite(shares[n]),
            "needs a price above zero": not 0 < prices[n] < np.inf,
            "has a fee that is not finite": not np.isfinite(fees[n]),
            f"has the side {word!r}, which is neither buy nor sell": not (side or is_missing(word)),
            "buys a negative number of shares": side > 0 > shares[n],
        }
        for fault in filter(faults.get, faults):
            raise DataError(f"{place} {fault}. Correct the row, or remove it.")
        order, key = ("" if is_missing(text) else text for text in (order, key))
        yield Line(
            place,
            order if "order" in records else None,
            key,
            label_text(dates[n]),
            symbol.removeprefix("'"),
            side or -int(shares[n] < 0),
            *map(float, (abs(shares[n]), prices[n], fees[n])),
        )
