"""One table of the lines that a file of positions holds, each with its kind and its figures."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robust_tracker.data.files import roles
from robust_tracker.data.files.currencies import currency_in, currency_named
from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.numbers import is_missing, looks_like_number, parse_numbers
from robust_tracker.data.files.options import DOUBT, PASSED_OVER, Options
from robust_tracker.data.files.trade_words import is_trade
from robust_tracker.data.files.vocabulary import key

_TICKER = re.compile(rf"(?!({roles.CURRENCIES})$)[A-Z]{{1,5}}")
_ACCOUNT_NUMBER = re.compile(r"[A-Z]{0,2}\d[\d-]{5,}")
_PENCE = re.compile(r"(?i:pence|\(p\)|gbx)|GBp|\dp$")
_LOCAL = re.compile("lo[ck]al|devise")
_CLOSED = re.compile(r"(?i)closed|sold|cancell?ed")
_SEVERAL_DATES = re.compile(r"(?i)various|multiple")
# The cells that are kept as they are written.
_TEXTS = ("name", "class", "currency", "exchange", "date", "snapshot", "acquired", "cost", "lot")


def with_purchase_dates(records: Records) -> Records:
    """Beside today's price and a cost, a Trade Date says when a lot was bought."""
    is_current = key(records.title("price")).startswith(("current", "last", "market"))
    has_cost = bool({"cost", "unit_cost", "total_cost"} & {*records.columns})
    if key(records.title("trade")) != "tradedate" or not (is_current and has_cost):
        return records
    column = records.columns.get("acquired", records.columns["trade"])
    return records.using("acquired", column).without("trade")


def not_held(records: Records) -> str | None:
    """What a list holds if not positions: "trades" or "lots that were sold"."""
    records = with_purchase_dates(records)
    if not records.holds("sold", is_missing).all():
        return "trades" if "trade" in records else "lots that were sold"
    for column, title in enumerate(records.header):
        cells = records.grid.distinct(records.rows, column)[1]
        is_rating = any(map(roles.RATING.search, [title, *cells]))
        if column != records.columns.get("asset") and not is_rating and any(map(is_trade, cells)):
            return "trades"
    return "trades" if "trade" in records else None


def read_lines(records: Records, titled: bool, options: Options) -> pd.DataFrame:
    """Return a row for each line of a list, totals and lots included.

    Its columns are place, account, symbol, kind, the numbers shares, price and value, whether the
    price is said to be in pence, the currency or its sign as unit, and `_TEXTS`. With `titled`, a
    list's title names its account.
    """
    quantity = "shares" if "shares" in records else "amount"
    records = _without_other_table(records, quantity, options)
    is_closed = records.holds("status", _CLOSED.fullmatch)
    if is_closed.any():
        detail = (
            f"{records.grid.source}: passed over {is_closed.sum()} rows that are no longer held."
        )
        options.note(PASSED_OVER, detail)
    records = records.only(~is_closed)
    lines = pd.DataFrame({role: records.texts(role) for role in _TEXTS}, dtype=object)
    symbols, names, kinds = records.texts("asset"), records.texts("name"), records.kinds()
    accounts = _accounts(records, titled)
    for line in np.flatnonzero(~records.holds(quantity, looks_like_number)):
        # A line without a quantity may have its label in any column.
        own = [text for text in (symbols[line], names[line]) if not is_missing(text)]
        for label in (own or records.grid.row(records.rows[line]))[:1]:
            if roles.TOTAL_WORD.search(label) and (
                not label.isupper() or " " in label or len(own) < 2
            ):
                kinds[line], accounts[line] = roles.TOTAL, ""
            elif not own and roles.CASH_LABEL.fullmatch(label):
                kinds[line], accounts[line] = roles.CASH, ""
    is_total, is_cash = kinds == roles.TOTAL, kinds == roles.CASH
    shares = records.numbers(quantity, options, needed=~is_total)
    shares = np.where(records.holds("side", lambda t: key(t) == "short"), -np.abs(shares), shares)
    price, value = (records.numbers(role, options, needed=is_cash) for role in ("price", "value"))
    # A ticker with a price of its own is a fund or a stock, whatever its class says.
    is_quoted = (price > 2) & records.holds("asset", _TICKER.fullmatch) & (np.abs(shares) > 1)
    kinds[is_cash & is_quoted & ~records.holds("name", roles.MONEY_FUND.search)] = roles.STOCK
    is_cash = kinds == roles.CASH
    cash = np.where(np.isnan(value), shares * np.where(np.isnan(price), 1.0, price), value)
    for line in np.flatnonzero(is_cash & np.isnan(cash)):
        row, after = records.rows[line], records.columns.get("asset", 0)
        cash[line] = first_number(records.grid, row, after, options)

    named = records.holds("asset", roles.is_symbol)
    tickers = named & ~records.holds("asset", roles.CUSIP.fullmatch)
    if not (named & ~records.holds("asset", roles.is_name))[kinds == roles.STOCK].any():
        tickers = named = ~records.holds("asset", is_missing)  # The list goes by names.
    kinds[(kinds == roles.STOCK) & ~(tickers if tickers.any() else named)] = roles.OTHER
    units = _units(records, is_cash)
    in_pence = records.holds("price", _PENCE.search) | (np.array(units) == "GBp")
    lines = lines.assign(
        place=records.places(),
        row=records.rows,
        # As under a merged cell, a line without an account has that of the line above.
        account=pd.Series(accounts).mask(accounts == "").ffill().bfill().fillna(""),
        symbol=np.where(named | (names == ""), symbols, names),
        kind=kinds,
        shares=shares,
        price=price,
        value=np.where(is_cash, cash, value),
        pence=in_pence | bool(_PENCE.search(records.title("price"))),
        unit=units,
    )
    _note_shares_elsewhere(records, quantity, options)
    return _without_nameless(records, _with_lots(records, lines))


def first_number(grid: Grid, row: int, after: int, options: Options) -> float:
    """A broker may put the amount of a line that is no position in any column."""
    cells = grid.row(row)
    figures = [c for c in range(after + 1, len(cells)) if looks_like_number(cells[c])]
    if not figures:
        return 0.0
    title = {figures[0]: cells[after]}
    return float(
        parse_numbers(grid, np.array([row]), title, figures[1:], options, amounts=True)[0, 0]
    )


def _without_other_table(records: Records, quantity: str, options: Options) -> Records:
    """Below the last position and an empty row, words in the column of shares end the list."""
    is_counted, rows = records.holds(quantity, looks_like_number), records.rows
    last = rows[is_counted].max(initial=0)
    gaps = np.setdiff1d(
        np.arange(last, rows[-1]),
        records.grid.filled(np.arange(last, rows[-1]), range(len(records.header))),
    )
    below = rows > gaps.min(initial=rows[-1])
    is_worded = ~records.holds(quantity, is_missing) & ~records.holds("asset", _TICKER.fullmatch)
    if not (is_counted.any() and (below & is_worded).any()):
        return records
    place = records.grid.place(rows[below][0])
    options.note(
        DOUBT, f"{place} and the lines below it do not look like positions, and were not read."
    )
    return records.only(~below)


def _units(records: Records, is_cash: NDArray[np.bool_]) -> list[str]:
    """The currency of each price or amount of cash, by its sign, its column or its header."""

    def signs(role: str) -> tuple[list[str], str]:
        return list(records.mapped(role, currency_in)), currency_in(records.title(role))

    (prices, price_title), (values, value_title) = signs("price"), signs("value")
    named = list(map(currency_named, records.texts("currency")))
    # Without a column of their own, the currencies may stand beside a local value.
    for column in (c for c, title in enumerate(records.header) if _LOCAL.search(key(title))):
        if not any(named):
            named = list(map(currency_in, records.grid.block(records.rows, [column]).to_pylist()))
    lines = (
        (value, value_title, code) if cash else (price, code, price_title)
        for cash, price, value, code in zip(is_cash, prices, values, named, strict=True)
    )
    # A code says more than a sign such as $.
    return [next((sign for sign in line if len(sign) == 3), max(line)) for line in lines]


def _accounts(records: Records, titled: bool) -> NDArray[np.object_]:
    """Each line's account: from its columns, from a number alone on a row, or from the title."""
    accounts = records.accounts()
    if records.is_section or "account" in records or "account name" in records:
        return accounts
    accounts[:] = records.titles[-1] if titled and records.titles else ""
    between = np.setdiff1d(np.arange(records.start, records.rows.max(initial=0)), records.rows)
    for row in records.grid.filled(between, [0]):
        first, *rest = records.grid.row(row)
        if _ACCOUNT_NUMBER.fullmatch(first) and not looks_like_date(first) and not any(rest):
            accounts[records.rows > row] = first
    return accounts


def _note_shares_elsewhere(records: Records, quantity: str, options: Options) -> None:
    title = records.title(quantity)
    for column, other in enumerate(records.header if "avail" in key(title) else []):
        cells = records.grid.distinct(records.rows, column)[1]
        if re.search("pledged|blocked|locked", key(other)) and re.search("[1-9]", "".join(cells)):
            detail = f"{records.grid.source}: the shares in {other!r} were not added to {title!r}."
            options.note(DOUBT, detail)


def _with_lots(records: Records, lines: pd.DataFrame) -> pd.DataFrame:
    """Mark the lines that only spell out a position, and give them its symbol.

    `holds` is what a line is of: its own kind, or for a lot that of its position.
    """
    labelled = lines["lot"].map(key) == "lot"
    if labelled.any() and (lines["lot"].map(key) == "summary").any():
        return lines.assign(holds=lines["kind"], kind=lines["kind"].mask(labelled, roles.LOT))
    symbol, price = lines["symbol"], lines["price"]
    dated = symbol.map(lambda text: looks_like_date(text) and not text.isdecimal()).astype(bool)
    has_date = ~records.holds("acquired", lambda x: is_missing(x) or _SEVERAL_DATES.fullmatch(x))
    is_part = (
        dated | symbol.map(roles.is_blank).astype(bool) | (has_date & (symbol == symbol.shift()))
    )
    is_part |= symbol.map(roles.is_name).astype(bool) & (price == price.shift())
    is_part &= lines["shares"].notna() & lines["kind"].isin([roles.STOCK, roles.OTHER])
    position = (~is_part).cumsum()
    whole = lines["shares"].where(~is_part & ~has_date).groupby(position).transform("first")
    parts = lines["shares"].where(is_part).groupby(position).transform("sum")
    # A position's line may also be no more than a heading.
    is_heading = ~is_part & ~has_date & lines["shares"].isna() & (lines["kind"] == roles.STOCK)
    is_headed = is_heading.groupby(position).transform("any") & (has_date | dated)
    is_lot = is_part & (np.isclose(parts, whole, rtol=1e-4) | is_headed)
    records.reject(
        dated & ~is_lot & (lines["kind"] != roles.TOTAL),
        " has a date for its symbol, as a tax lot does, but these lots do not add up to the "
        "position above them, so some shares have no date of purchase. Correct or remove the lots.",
    )
    return lines.assign(
        holds=lines["kind"].mask(is_lot).ffill(),
        kind=lines["kind"].mask(is_lot, roles.LOT),
        symbol=symbol.mask(is_lot).ffill(),
        acquired=lines["acquired"].mask(dated, symbol),
    )


def _without_nameless(records: Records, lines: pd.DataFrame) -> pd.DataFrame:
    """A line without any name is a total, unless it has shares, and a price or lines below it."""
    nameless = lines["symbol"].map(roles.is_blank).astype(bool)
    nameless &= ~lines["kind"].isin([roles.CASH, roles.TOTAL])
    last = np.flatnonzero(lines["kind"] != roles.TOTAL).max(initial=0)
    is_line = (
        lines["price"].notna() | (lines.index < last) | records.holds("acquired", looks_like_date)
    )
    records.reject(
        nameless & lines["shares"].notna() & is_line, " has no symbol. Add it, or remove the row."
    )
    return lines.assign(kind=lines["kind"].mask(nameless, roles.UNNAMED))
