"""One table of the lines that a file of positions holds, each with its kind and its figures."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robust_tracker.data.files import roles
from robust_tracker.data.files.currencies import currency_in, currency_named
from robust_tracker.data.files.dates import looks_like_date
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.numbers import is_missing, looks_like_number, parse_numbers
from robust_tracker.data.files.options import DOUBT, Options
from robust_tracker.data.files.records import Records, find_records, headless_records
from robust_tracker.data.files.trade_words import is_trade
from robust_tracker.data.files.vocabulary import key
from robust_tracker.errors import DataError

# Brokers name a bond or a deposit by its CUSIP, and a stock by its ticker.
_CUSIP = re.compile(r"\d{3}[0-9A-Z]{5}\d")
_TICKER = re.compile(rf"(?!({roles.CURRENCIES})$)[A-Z]{{1,5}}")
_ACCOUNT_NUMBER = re.compile(r"[A-Z]{0,2}\d[\d-]{5,}")
_PENCE = re.compile(r"(?i:pence|\(p\)|gbx)|GBp|\dp$")
_LOCAL = re.compile("lo[ck]al|devise")
_HEADLESS: dict[str, tuple[str, ...]] = {"n": ("shares",)}
# The cells that are kept as they are written.
_TEXTS = ("name", "class", "currency", "exchange", "date", "snapshot", "acquired", "cost", "lot")


def find_lists(grid: Grid, options: Options) -> list[Records]:
    """The lists of symbols and quantities in a grid, be they positions or trades."""

    def has_quantities(found: Collection[str]) -> bool:
        # Amount may also be money, so it counts only where a price and a value can confirm it.
        return "asset" in found and ("shares" in found or {"amount", "price", "value"} <= {*found})

    found = find_records(grid, roles.POSITIONS.named(options.columns), has_quantities)
    # A statement has further sections with symbols and quantities.
    return [
        _with_purchase_dates(part)
        for part in found or headless_records(grid, _HEADLESS)
        if not part.is_section or "position" in key(part.header[0])
    ]


def _with_purchase_dates(records: Records) -> Records:
    """Beside today's price and a cost, a Trade Date says when a lot was bought."""
    titles = {role: key(records.header[column]) for role, column in records.columns.items()}
    is_current = titles.get("price", "").startswith(("current", "last", "market"))
    if titles.get("trade") != "tradedate" or not is_current or "cost" not in records:
        return records
    columns = dict(records.columns)
    columns.setdefault("acquired", columns.pop("trade"))
    return replace(records, columns=columns)


def not_held(records: Records) -> str | None:
    """What a list holds if not positions: "trades" or "lots that were sold"."""
    if not records.holds("sold", is_missing).all():
        return "trades" if "trade" in records else "lots that were sold"
    for column, title in enumerate(records.header):
        cells = records.grid.distinct(records.rows, column)[1]
        is_rating = any(map(roles.RATING.search, [title, *cells]))
        if column != records.columns["asset"] and not is_rating and any(map(is_trade, cells)):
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
        row, after = records.rows[line], records.columns["asset"]
        cash[line] = first_number(records.grid, row, after, options)

    named = records.holds("asset", roles.is_symbol)
    tickers = named & ~records.holds("asset", _CUSIP.fullmatch)
    if not (named & ~records.holds("asset", roles.is_name))[kinds == roles.STOCK].any():
        tickers = named = ~records.holds("asset", is_missing)  # The list goes by names.
    kinds[(kinds == roles.STOCK) & ~(tickers if tickers.any() else named)] = roles.OTHER
    title = records.header[records.columns["price"]] if "price" in records else ""
    units = _units(records, is_cash)
    in_pence = records.holds("price", _PENCE.search) | (np.array(units) == "GBp")
    lines = lines.assign(
        place=[records.grid.place(row) for row in records.rows],
        # As under a merged cell, a line without an account has that of the line above.
        account=pd.Series(accounts).mask(accounts == "").ffill().bfill().fillna(""),
        symbol=np.where(named | (names == ""), symbols, names),
        kind=kinds,
        shares=shares,
        price=price,
        value=np.where(is_cash, cash, value),
        pence=in_pence | bool(_PENCE.search(title)),
        unit=units,
    )
    _note_shares_elsewhere(records, quantity, options)
    return _without_nameless(_with_lots(lines))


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
        title = records.header[records.columns[role]] if role in records else ""
        return list(map(currency_in, records.texts(role))), currency_in(title)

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
    texts = records.texts("account") + " " + records.texts("account name")
    accounts = np.array([text.strip() for text in texts], dtype=object)
    if records.is_section or "account" in records or "account name" in records:
        return accounts
    accounts[:] = records.titles[-1] if titled and records.titles else ""
    between = np.setdiff1d(np.arange(records.start, records.rows[-1]), records.rows)
    for row in records.grid.filled(between, [0]):
        first, *rest = records.grid.row(row)
        if _ACCOUNT_NUMBER.fullmatch(first) and not looks_like_date(first) and not any(rest):
            accounts[records.rows > row] = first
    return accounts


def _note_shares_elsewhere(records: Records, quantity: str, options: Options) -> None:
    title = records.header[records.columns[quantity]]
    for column, other in enumerate(records.header if "avail" in key(title) else []):
        cells = records.grid.distinct(records.rows, column)[1]
        if re.search("pledged|blocked|locked", key(other)) and re.search("[1-9]", "".join(cells)):
            detail = f"{records.grid.source}: the shares in {other!r} were not added to {title!r}."
            options.note(DOUBT, detail)


def _with_lots(lines: pd.DataFrame) -> pd.DataFrame:
    """Mark the lines that only spell out the position above them, and give them its symbol."""
    labelled = lines["lot"].map(key) == "lot"
    if labelled.any() and (lines["lot"].map(key) == "summary").any():
        return lines.assign(kind=lines["kind"].mask(labelled, roles.LOT))
    symbol, price = lines["symbol"], lines["price"]
    dated = symbol.map(lambda text: looks_like_date(text) and not text.isdecimal()).astype(bool)
    has_date = ~lines["acquired"].map(is_missing).astype(bool)
    is_part = dated | symbol.map(_is_blank).astype(bool) | (has_date & (symbol == symbol.shift()))
    is_part |= symbol.map(roles.is_name).astype(bool) & (price == price.shift())
    is_part &= lines["shares"].notna() & lines["kind"].isin([roles.STOCK, roles.OTHER])
    position = (~is_part).cumsum()
    whole = lines["shares"].where(~is_part & ~has_date).groupby(position).transform("first")
    parts = lines["shares"].where(is_part).groupby(position).transform("sum")
    is_lot = is_part & np.isclose(parts, whole, rtol=1e-4)
    if (stray := dated & ~is_lot & (lines["kind"] != roles.TOTAL)).any():
        raise DataError(
            f"{lines['place'][stray].iloc[0]} has a date for its symbol, as a tax lot does, but "
            "these lots do not add up to the position above them. Remove the rows of the lots."
        )
    return lines.assign(
        kind=lines["kind"].mask(is_lot, roles.LOT),
        symbol=symbol.mask(is_lot).ffill(),
        acquired=lines["acquired"].mask(dated, symbol),
    )


def _is_blank(symbol: str) -> bool:
    return is_missing(symbol) and symbol != "NA"


def _without_nameless(lines: pd.DataFrame) -> pd.DataFrame:
    """A line without any name is a total, unless it has shares, and a price or lines below it."""
    nameless = lines["symbol"].map(_is_blank).astype(bool)
    nameless &= ~lines["kind"].isin([roles.CASH, roles.TOTAL])
    last = np.flatnonzero(lines["kind"] != roles.TOTAL).max(initial=0)
    wrong = nameless & lines["shares"].notna() & (lines["price"].notna() | (lines.index < last))
    if wrong.any():
        raise DataError(
            f"{lines['place'][wrong].iloc[0]} has no symbol. Add it, or remove the row."
        )
    return lines.assign(kind=lines["kind"].mask(nameless, roles.UNNAMED))
