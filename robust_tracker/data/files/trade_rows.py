"""What each row of a broker's history is: a trade with its figures, or something else."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.files import roles
from robust_tracker.data.files import trade_words as words
from robust_tracker.data.files.dates import looks_like_date, time_of_day
from robust_tracker.data.files.list_cells import Records, Texts
from robust_tracker.data.files.lists import json_text
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import DOUBT, Options, listing
from robust_tracker.data.files.trade_figures import CONTRACT, Figures, check_amounts, read_figures
from robust_tracker.data.files.vocabulary import key
from robust_tracker.errors import DataError

FIX = "Correct the row, or remove it."
PRICE_FAULT = f" needs a price above zero. {FIX}"
_OWN_ID = re.compile(r"\d{8}(-\d+){1,2}")
_NO_PURCHASE = re.compile(r"(?i)market.?value|gain|profit|proceeds")
_UNKNOWN = "unknown"
_SIDED = [words.BUY, words.SELL, words.REINVESTMENT]


def read_rows(records: Records, options: Options) -> pd.DataFrame:
    """Each row with its figures, why it is `passed` over, and its `fault` if it is a trade."""
    is_sum = records.holds("id", roles.is_total) | records.holds("asset", roles.is_total)
    records = records.only(~(is_sum & records.holds("date", is_missing)))
    records = _with_own_ids(_with_days(records), options)
    if (
        records.header.count(records.title("price")) > 1
        and "price" in records.columns.keys() - options.columns
    ):
        raise DataError(
            f"{records.grid.source} has two columns {records.title('price')!r}, as a list of round "
            "trips does. Export a row for each purchase and each sale."
        )
    said, actions = _actions(records, options)
    needed = ~np.isin(actions, [words.NO_TRADE, _UNKNOWN])
    shares = records.numbers("shares", options, needed)
    # An order that was cancelled after a part was filled counts, if a column gives that part.
    is_counted = (np.abs(shares) > 0) & (key(records.title("shares")) in roles.FILLED_SHARES)
    is_unfilled = records.holds("status", words.UNFILLED.fullmatch) & ~is_counted
    figures = read_figures(records, options, shares, needed & ~is_unfilled)
    splits = records.numbers("split", options, needed=False)
    is_event = _is_event(records, actions, figures) & np.isnan(splits)
    passed = _first(
        (_is_detail(records), "details of an order"),
        (is_unfilled, records.texts("status")),
        (is_event, [" ".join(text.split()[:2]) or "cash or empty" for text in said]),
        (_is_no_stock(records, figures), "options, bonds or cash"),
    )
    is_trade = (passed == "") & ((shares != 0) | (splits > 0))
    is_sided, is_sale = np.isin(actions, _SIDED), (actions == words.SELL) | (shares < 0)
    if is_trade.any() and not (is_sided | is_sale)[is_trade].any() and "id" not in records:
        is_sale = _sales_by_amount(records, options, figures.amounts, is_trade)
    check_amounts(records, options, figures, is_trade)
    records.only(is_trade).doubt_currencies(options)
    day = "date" if "date" in records else "acquired"
    # A row without a side may fill an order to sell.
    names_lot = is_sale | (~is_sided & ("id" in records))
    dates, acquired = records.dates(
        options, day, "acquired", needed=[is_trade, is_trade & names_lot]
    )
    is_level = records.holds("level", lambda x: words.ORDER.fullmatch(x) or words.PART.fullmatch(x))
    is_filled = is_counted | records.holds("status", words.FILLED.fullmatch)
    is_priced = np.isfinite(figures.prices) & (figures.prices >= 0)
    is_purchase = is_sided & (actions != words.SELL)
    faults = _first(
        (actions == words.REVERSAL, " takes back a trade. Remove the row, and that of the trade."),
        (~is_filled, _unknown(records, "status", "does not say that all its shares were filled")),
        (~is_level, _unknown(records, "level", "is neither an order nor an execution")),
        (dates.isna(), f" has no date. {FIX}"),
        (~_is_named(records) & ("id" not in records), f" has no symbol. {FIX}"),
        (~np.isfinite(shares), f" has no number of shares. {FIX}"),
        (~is_priced & ("price" in records), PRICE_FAULT),
        (
            np.isinf(figures.fees),
            f" has a fee that is not finite, or fees in two currencies. {FIX}",
        ),
        ((actions == _UNKNOWN) & np.isnan(splits), list(map(_unknown_side, said))),
        (is_purchase & (shares < 0), f" buys a negative number of shares. {FIX}"),
    )
    # A dividend's row may give the shares that it is paid on.
    is_income = np.array([bool(words.INCOME.search(text)) for text in said], dtype=bool)
    moves_shares = (np.abs(shares) > 0) & _is_named(records) & ~(is_income & (figures.amounts > 0))
    lines = {
        "date": dates,
        "symbol": records.mapped("asset", lambda text: text.removeprefix("'")),
        "shares": np.where(is_sale, -1, 1) * np.abs(shares),
        "price": figures.prices,
        "fee": figures.fees,
        "currency": figures.currencies,
        "fee_currency": figures.fee_currencies,
        "id": records.given("id") if "id" in records else None,
        "fill_id": records.given("fill_id"),
        "acquired": acquired.where(names_lot),
        "split": splits,
        "other_account": _flags(records, "other_account"),
        "place": records.places(),
        "time": _times(records),
        "sided": is_sided | is_sale,
        "account": records.accounts(),
        "passed": passed,
        "fault": faults,
        "moves": is_event & moves_shares,
    }
    return pd.DataFrame(lines)[is_trade | (passed != "")]


def _with_days(records: Records) -> Records:
    """A header such as Exec Time may stand over dates, or only over times of day."""
    first = records.only(np.arange(len(records.rows))[:200])
    for column in records.choices.get("date", []):
        if first.using("date", column).holds("date", looks_like_date).any():
            return replace(records, columns=records.columns | {"date": column})
    return records


def _is_named(records: Records) -> Flags:
    return ~(records.holds("asset", roles.is_blank) & records.holds("id", is_missing))


def _is_event(records: Records, actions: Texts, figures: Figures) -> Flags:
    """Whether each row is something else than a trade, by its words or by the figures it lacks."""
    has_shares, has_price = np.abs(figures.shares) > 0, np.abs(figures.prices) > 0
    is_named, is_empty = _is_named(records), (figures.amounts != 0) | np.isnan(figures.shares)
    is_payment = ~is_named | (~np.isin(actions, _SIDED) & is_empty)
    is_whole = is_named & has_shares & (has_price | ("price" not in records))
    return (
        (actions == words.NO_TRADE)
        | (is_payment & ~has_shares & ~has_price)
        | (np.isin(actions, [_UNKNOWN, words.REINVESTMENT]) & ~is_whole)
    )


def _is_detail(records: Records) -> Flags:
    """Whether each row repeats another. Executions count only where their orders are not listed."""
    symbols = pd.Index(records.texts("asset"))
    has_orders = symbols.isin(symbols[records.holds("level", words.ORDER.fullmatch)])
    is_part = records.holds("level", words.PART.fullmatch)
    return (is_part & has_orders) | records.holds("level", words.REPEAT.fullmatch)


def _is_no_stock(records: Records, figures: Figures) -> Flags:
    lines = zip(records.texts("asset"), records.texts("name"), figures.prices, strict=True)
    is_cash = [
        price == 1 and roles.kind_of_line(symbol, name, "") == roles.CASH
        for symbol, name, price in lines
    ]
    # A fund of bonds has a ticker, and is traded like a stock.
    is_bond = records.holds("class", words.BONDS.search) & ~records.holds("asset", str.isalpha)
    is_bond |= records.holds("asset", roles.CUSIP.fullmatch)
    return (
        np.array(is_cash, dtype=bool)
        | (is_bond & (figures.scales != 1))
        | (figures.scales == CONTRACT)
        | records.holds("class", words.NOT_STOCKS.search)
        | records.holds("type", words.NOT_STOCKS.fullmatch)
        | records.holds("asset", roles.OPTION_SYMBOL.fullmatch)
        | records.holds("name", words.OPTION_NAME.search)
        | records.marked("strike", "[1-9]")
    )


def _first(*cases: tuple[Any, Any]) -> Texts:
    """For each row, the text of the first condition that holds, or else ""."""
    return np.select([np.asarray(x) for x, _ in cases], [np.array(x, object) for _, x in cases], "")


def _unknown(records: Records, role: str, fault: str) -> list[str]:
    remedy = f'Correct it, or have the column ignored with `columns={{"{role}": None}}`.'
    return [f" has the {role} {text!r}, which {fault}. {remedy}" for text in records.texts(role)]


def _unknown_side(word: str) -> str:
    return (
        f" has the side {word!r}, which is neither buy nor sell. Say what it means, as in "
        f"`columns={json_text({'buy': word})}`, with the key buy, sell or skip."
    )


def _with_own_ids(records: Records, options: Options) -> Records:
    """Tell a paper account's orders, which the user has filled in, from a broker's orders."""
    if records.holds("id", _OWN_ID.fullmatch).any():
        # Their status, and what they give as filled, are from before these fills.
        if set(records.texts("status")) <= {"open", "filled", "expired", ""}:
            records = records.without("status")
        for role in {"shares", "price"} & {*records.header} - {*options.columns}:
            if "reference_price" in records.header:
                records = records.using(role, records.header.index(role))
    elif "asset" in records and "id" not in options.columns and any(records.given("id")):
        return records.without("id")
    return records


def _actions(records: Records, options: Options) -> tuple[Texts, Texts]:
    """Each row's word for what happened, and what it means.

    Brokers head this column in many ways, and unread it would make every sale a purchase. So any
    column of words such as Buy counts. Where it is empty, one such as Type may say Dividend.
    """
    declared = {
        roles.plain_header(word): meaning
        for meaning in (words.BUY, words.SELL, words.NO_TRADE)
        for word in options.columns.get(meaning, "").split(",")
        if word.strip()
    }

    def meaning(text: str) -> str:
        return declared.get(roles.plain_header(text)) or words.action(text) or _UNKNOWN * bool(text)

    def is_side(text: str) -> bool:
        return words.is_trade(text) or roles.plain_header(text) in declared

    named, found = records.choices.get("side", []), []
    if "side" not in options.columns:
        named = [*named, *records.choices.get("type", [])]
    used = {column for role, column in records.columns.items() if role not in ("name", "class")}
    free = [] if "side" in options.columns else set(range(len(records.header))) - {*named, *used}
    for column in [*named, *sorted(free)]:
        part = records.using("side", column)
        cells, title = set(part.given("side")) - {""}, records.header[column]
        meanings = set(map(meaning, cells)) - {_UNKNOWN} if column in named else set()
        has_sides = any(map(is_side, cells)) or bool(meanings & {words.BUY, words.SELL})
        is_sure = column in named and (key(title) in roles.SIDES or "side" in options.columns)
        if (has_sides or is_sure or meanings) and not roles.RATING.search(title):
            found.append((not has_sides, part.given("side"), column))
    said = np.full(len(records.rows), "", dtype=object)
    for _, texts, column in sorted(found, key=lambda entry: entry[0]):
        if not any(said):
            records.columns["side"] = column
        said = np.where(said == "", texts, said)
    for part in (records.using("side", column) for column in named):
        is_moved = part.holds(
            "side", lambda x: meaning(x) == words.NO_TRADE and words.MOVEMENT.search(x)
        )
        said = np.where(is_moved, part.texts("side"), said)
    codes, texts = pd.factorize(said)
    return said, np.array([meaning(text) for text in texts], dtype=object)[codes]


def _sales_by_amount(records: Records, options: Options, amounts: Floats, is_trade: Flags) -> Flags:
    """Where neither words nor the shares show a sale, money that comes in does."""
    source, paid = records.grid.source, amounts[is_trade]
    if (paid < 0).any() and (paid > 0).any() and "side" not in options.columns:
        detail = f"{source} has no column of Buy and Sell, so each row with a positive "
        options.note(DOUBT, f"{detail}{records.title('amount')!r} was read as a sale.")
        return amounts > 0
    used = {column for role, column in records.columns.items() if role != "side"}
    worded = [
        title
        for column, title in enumerate(records.header)
        if column not in used
        and any(x[:1].isalpha() for x in records.grid.distinct(records.rows[is_trade], column)[1])
    ]
    held = [title for title in records.header if _NO_PURCHASE.search(title) and "date" in records]
    if held and "side" not in options.columns:
        detail = f"{source} has no column of Buy and Sell, so every row was read as a purchase."
        options.note(DOUBT, f"{detail} With {held[0]!r}, it looks like positions or sales instead.")
    elif worded and "side" not in options.columns:
        options.note(
            DOUBT,
            f"{source} has no column of Buy and Sell, so every row was read as a purchase. If one "
            f"of {listing(worded)} gives the side, name it as side in `columns`.",
        )
    return np.zeros(len(amounts), dtype=bool)


def _times(records: Records) -> pd.TimedeltaIndex:
    """The time of day stands with the date, or in a column of its own."""
    times = pd.Series(np.nan, range(len(records.rows)))
    for role in ("time", "date"):
        for column in records.choices.get(role, []):
            texts = pd.Series(records.using(role, column).texts(role))
            times = times.fillna(texts.map({x: time_of_day(x) for x in set(texts)}).astype(float))
    return pd.to_timedelta(times.to_numpy(), unit="s")


def _flags(records: Records, role: str) -> Any:
    is_yes = records.holds(role, lambda text: text.lower() in roles.YES)
    is_no = records.holds(role, lambda text: text.lower() in roles.NO)
    records.reject(~is_yes & ~is_no, f": {role} must be True or False. {FIX}")
    return is_yes if role in records else None
