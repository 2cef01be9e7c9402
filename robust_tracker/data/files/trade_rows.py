"""What each row of a broker's history is: a trade with its figures, or something else."""

import re
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.files import roles
from robust_tracker.data.files import trade_words as words
from robust_tracker.data.files.dates import time_of_day
from robust_tracker.data.files.lists import json_text
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import DOUBT, Options, listing
from robust_tracker.data.files.records import Records, Texts
from robust_tracker.data.files.vocabulary import key

FIX = "Correct the row, or remove it."
PRICE_FAULT = f" needs a price above zero. {FIX}"
_OWN_ID = re.compile(r"\d{8}(-\d+){1,2}")
_LIKE_FEE = re.compile(r"(?i)fee|commis|charge|costs|brokerage|duty|gebühr|provision")


def read_rows(records: Records, options: Options) -> pd.DataFrame:
    """Each row with its figures, why it is `passed` over, and its `fault` if it is a trade."""
    is_sum = records.holds("id", roles.is_total) | records.holds("asset", roles.is_total)
    records = _with_own_ids(records.only(~(is_sum & records.holds("date", is_missing))), options)
    said, actions = _actions(records, options)
    is_event, is_unknown = actions == words.NO_TRADE, (actions == "") & (said != "")
    is_sided = np.isin(actions, [words.BUY, words.SELL, words.REINVESTMENT])
    shares = records.numbers("shares", options, ~is_event & ~is_unknown)
    has_shares = np.abs(shares) > 0
    # An order that was cancelled after a part was filled counts, if a column gives that part.
    is_counted = has_shares & (key(records.title("shares")) in roles.FILLED_SHARES)
    is_unfilled = records.holds("status", words.UNFILLED.fullmatch) & ~is_counted
    needed = ~is_event & ~is_unknown & ~is_unfilled
    amounts = np.nan_to_num(records.numbers("amount", options, needed=False))
    fees, fee_units = _fees(records, options, needed)
    prices, units, scale = _prices(records, options, needed, shares, amounts, fees)
    splits = records.numbers("split", options, needed=False)
    symbols = np.array([text.removeprefix("'") for text in records.texts("asset")], dtype=object)

    is_named = ~(records.holds("asset", roles.is_blank) & records.holds("id", is_missing))
    is_priced = (np.abs(prices) > 0) | ("price" not in records)
    is_cash = ~has_shares & ~(np.abs(prices) > 0) & (~is_named | (~is_sided & (amounts != 0)))
    is_empty = (is_unknown | (actions == words.REINVESTMENT)) & ~(has_shares & is_priced)
    is_event |= (is_cash | is_empty) & np.isnan(splits)
    is_order = records.holds("level", words.ORDER.fullmatch)
    is_part = records.holds("level", words.EXECUTION.fullmatch)
    is_detail = is_part & pd.Index(symbols).isin(symbols[is_order])
    passed = _first(
        (is_detail | records.holds("level", words.REPEAT.fullmatch), "details of an order"),
        (is_unfilled, records.texts("status")),
        (is_event, [" ".join(text.split()[:2]) or "cash" for text in said]),
        (_is_no_stock(records, prices, scale), "options, bonds or cash"),
    )
    is_trade = (passed == "") & ((shares != 0) | (splits > 0))
    is_sale = (actions == words.SELL) | (shares < 0)
    if not (is_sided | is_sale)[is_trade].any() and "id" not in records:
        is_sale = _sales_by_amount(records, options, amounts, is_trade)
    _check_amounts(
        records, options, np.where(is_trade, shares * scale, np.nan), prices, amounts, fees
    )
    day = "date" if "date" in records else "acquired"
    dates, acquired = records.dates(options, day, "acquired", needed=[is_trade, is_trade & is_sale])
    is_filled = is_counted | records.holds("status", words.FILLED.fullmatch)
    fault = _first(
        (actions == words.REVERSAL, " takes back a trade. Remove the row, and that of the trade."),
        (~is_filled, _unknown(records, "status", "does not say that all its shares were filled")),
        (~is_order & ~is_part, _unknown(records, "level", "is neither an order nor an execution")),
        (dates.isna(), f" has no date. {FIX}"),
        (~is_named & ("id" not in records), f" has no symbol. {FIX}"),
        (~np.isfinite(shares), f" has no number of shares. {FIX}"),
        (~(np.isfinite(prices) & (prices >= 0)) & ("price" in records), PRICE_FAULT),
        (~np.isfinite(fees), f" has a fee that is not finite, or fees in two currencies. {FIX}"),
        (is_unknown & np.isnan(splits), list(map(_unknown_side, said))),
        (
            is_sided & (actions != words.SELL) & (shares < 0),
            f" buys a negative number of shares. {FIX}",
        ),
    )
    lines = {
        "date": dates,
        "symbol": symbols,
        "shares": np.where(is_sale, -1, 1) * np.abs(shares),
        "price": prices,
        "fee": fees,
        "currency": units,
        "fee_currency": fee_units,
        "id": records.given("id") if "id" in records else None,
        "fill_id": records.given("fill_id"),
        "acquired": acquired.where(is_sale),
        "split": splits,
        "other_account": _flags(records, "other_account"),
        "place": records.places(),
        "time": _times(records),
        "sided": is_sided | is_sale,
        "account": records.accounts(),
        "passed": passed,
        "fault": np.where(is_trade, fault, ""),
        "moves": is_event & has_shares & is_named & ~(is_priced & (amounts != 0)),
    }
    return pd.DataFrame(lines)[is_trade | (passed != "")]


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
        own = {x: records.header.index(x) for x in ("shares", "price") if x in records.header}
        own = {role: column for role, column in own.items() if role not in options.columns}
        if set(records.texts("status")) <= {"open", "filled", "expired", ""}:
            records = records.without("status")
        for role, column in own.items() if "reference_price" in records.header else ():
            records = records.using(role, column)
    elif "asset" in records and "id" not in options.columns and any(records.given("id")):
        return records.without("id")
    return records


def _actions(records: Records, options: Options) -> tuple[Texts, Texts]:
    """Each row's word for what happened, and what it means.

    Brokers head this column in many ways. Unread, it would make every sale a purchase.
    """
    declared = {
        roles.plain_header(word): meaning
        for meaning in (words.BUY, words.SELL, words.NO_TRADE)
        for word in options.columns.get(meaning, "").split(",")
        if word.strip()
    }

    def meaning(text: str) -> str:
        return declared.get(roles.plain_header(text)) or words.action(text)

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
        meanings = set(map(meaning, cells)) if column in named else set()
        has_sides = any(map(is_side, cells)) or bool(meanings & {words.BUY, words.SELL})
        is_sure = column in named and (key(title) in roles.SIDES or "side" in options.columns)
        if (has_sides or is_sure or any(meanings)) and not roles.RATING.search(title):
            found.append((not has_sides, part.given("side"), column))
    said = np.full(len(records.rows), "", dtype=object)
    for _, texts, column in sorted(found, key=lambda entry: entry[0]):
        if not any(said):
            records.columns["side"] = column
        said = np.where(said == "", texts, said)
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
    if worded and "side" not in options.columns:
        options.note(
            DOUBT,
            f"{source} has no column of Buy and Sell, so every row was read as a purchase. If one "
            f"of {listing(worded)} gives the side, name it as side in `columns`.",
        )
    return np.zeros(len(amounts), dtype=bool)


def _fees(records: Records, options: Options, needed: Flags) -> tuple[Floats, Texts]:
    """A broker may give its commission and other fees apart, and either with a minus sign."""
    fees, units = np.zeros(len(records.rows)), np.full(len(records.rows), "", dtype=object)
    for column in records.choices.get("fee", []):
        part = records.using("fee", column)
        fee = np.nan_to_num(np.abs(part.numbers("fee", options, needed)), posinf=np.inf)
        unit = np.where(fee > 0, part.currencies("fee", general=records.is_section), "")
        fees = np.where((unit != units) & (unit != "") & (units != ""), np.inf, fees + fee)
        units = np.where(unit == "", units, unit)
    known = {column for columns in records.choices.values() for column in columns}
    for column, title in enumerate(records.header if "fee" not in options.columns else []):
        cells = "".join(records.grid.distinct(records.rows[needed], column)[1])
        if column not in known and _LIKE_FEE.search(key(title)) and re.search("[1-9]", cells):
            options.note(
                DOUBT,
                f"{records.grid.source}: the column {title!r} was not read. If it holds fees, name "
                'all columns of fees in `columns`, as in {"fee": "Commission + Levy"}.',
            )
    return fees, units


def _prices(
    records: Records, options: Options, needed: Flags, shares: Floats, amounts: Floats, fees: Floats
) -> tuple[Floats, Texts, Floats]:
    """The prices, their currencies, and the amount's scale: 1, 100 or 0.01 times shares × price.

    The scale is NaN where there is no amount in the price's currency.
    """
    rates = records.numbers("rate", options, needed=False)
    is_comparable = (amounts != 0) & ~((rates > 0) & (rates != 1))
    prices, units = records.numbers("price", options, needed), records.currencies("price")

    def gaps(prices: Floats) -> Floats:
        """How far the amount is from what the row comes to, as a share of the amount."""
        with np.errstate(all="ignore"):
            return (np.abs(np.abs(amounts) - np.abs(shares * prices)) - fees - 0.01) / np.abs(
                amounts
            )

    # An Average Price may also be the position's running cost, beside the trade's own Price.
    for column in (
        records.choices.get("price", []) if key(records.title("price")).startswith("av") else ()
    ):
        other = records.using("price", column).numbers("price", options, needed=False)
        if (
            is_comparable.any()
            and (gaps(other) <= 0)[needed].all() > (gaps(prices) <= 0)[needed].all()
        ):
            prices = other
    fits = [gaps(scale * prices) < 0.05 for scale in (1, 100, 0.01)]
    paid_in = records.currencies("amount", general=False)
    is_comparable &= (units == paid_in) | (units == "") | (paid_in == "")
    scale = np.where(is_comparable, np.select(fits, [1, 100, 0.01], 1), np.nan)
    units = np.where((scale == 0.01) & np.isin(units, ["", "GBP"]), "GBp", units)
    # Some brokers give the price of a purchase the sign of its amount.
    return np.where((amounts < 0) & (fits[0] | fits[1]), np.abs(prices), prices), units, scale


def _is_no_stock(records: Records, prices: Floats, scale: Floats) -> Flags:
    lines = zip(records.texts("asset"), records.texts("name"), prices, strict=True)
    is_cash = [
        price == 1 and roles.kind_of_line(x, name, "") == roles.CASH for x, name, price in lines
    ]
    is_bond = records.holds("asset", roles.CUSIP.fullmatch) & (scale != 1)
    is_bond |= (
        records.holds("class", words.BONDS.search)
        & ~records.holds("asset", str.isalpha)
        & (scale != 1)
    )
    return (
        np.array(is_cash, dtype=bool)
        | is_bond
        | (scale == 100)
        | records.holds("class", words.NOT_STOCKS.search)
        | records.holds("type", words.NOT_STOCKS.fullmatch)
        | records.holds("asset", roles.OPTION_SYMBOL.fullmatch)
        | records.holds("name", words.OPTION_NAME.search)
        | records.holds("strike", re.compile("[1-9]").search)
    )


def _check_amounts(
    records: Records,
    options: Options,
    counts: Floats,
    prices: Floats,
    amounts: Floats,
    fees: Floats,
) -> None:
    """An amount is shares × price, with or without the fees and with the rounding of either."""
    with np.errstate(all="ignore"):
        gap = np.abs(np.abs(amounts) - np.abs(counts * prices))
        slack = 0.02 + 0.005 * np.abs(counts) + 0.001 * np.abs(prices)
        is_odd = gap > fees + slack
    if is_odd.any():
        options.note(
            DOUBT,
            f"{records.places()[is_odd][0]}: {records.title('amount')!r} is {gap[is_odd][0]:,.2f} "
            f"away from shares × price, which the fees do not explain ({is_odd.sum()} such rows). "
            "Check for fees that were not read, and for another currency.",
        )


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
