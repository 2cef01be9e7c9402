"""Checks of the lines of positions against the file's own arithmetic, dates and repeats."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.dates import parse_dates
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import DOUBT, Faults, Options, listing
from robust_tracker.data.periods import label_text
from robust_tracker.errors import DataError

HELD = (roles.STOCK, roles.CASH, roles.OTHER)
# A broker may value a position at another quote than the one that it shows.
_QUOTE_GAP = 0.05
_COUPON = re.compile(r"\d ?%")


def with_true_units(lines: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Compare shares × price with value, which tells pence, bonds and contracts from shares."""
    product, value = lines["shares"] * lines["price"], lines["value"]
    is_stock = lines["kind"] == roles.STOCK

    def fits(factor: float, gap: float = _QUOTE_GAP) -> pd.Series:
        return ((factor * product).abs() - value.abs()).abs() <= gap * value.abs() + 0.01

    agrees = fits(1) | ((product - value).abs() <= 1) & ~fits(0.01)
    odd = is_stock & ~agrees & (product * value).fillna(0).ne(0)
    # Bonds are quoted in percent, and an option is for a hundred shares.
    is_bond = odd & fits(0.01) & (lines["symbol"] + lines["name"]).str.contains(_COUPON)
    is_contract = odd & fits(100, 0.2) & lines["symbol"].str.contains(r"[A-Z].*\d\d")
    is_foreign = lines["unit"].str.fullmatch("(?!GBP)[A-Z]{3}")
    in_pence = ((lines["pence"] & ~agrees) | (odd & fits(0.01) & ~is_foreign)) & ~is_bond
    # A value may be in the account's currency, but then so are the others of that currency.
    is_converted = is_foreign & ~agrees.groupby(lines["unit"]).transform("any")
    odd &= ~(is_bond | is_contract | in_pence | is_converted)
    wrong = odd & (fits(100) | fits(1000) | fits(0.001))
    wrong |= is_stock & (value < 0) & (lines["shares"] > 0)
    faults = {
        line.place: f": {line.shares:,.10g} shares of {line.symbol} at {line.price:,.10g} are not "
        f"worth the {line.value:,.2f} that the file gives."
        for line in lines[wrong if wrong.any() else odd].itertuples()
    }
    if wrong.any():
        raise DataError(
            f"{Faults(faults).report()} Check the file's signs, units and decimal marks."
        )
    for place in list(faults)[:1]:
        options.note(
            DOUBT,
            f"{place}{faults[place]} Check the shares, and the currencies of prices and cash.",
        )
    return lines.assign(
        kind=lines["kind"].mask(is_bond | is_contract, roles.OTHER),
        price=lines["price"].mask(in_pence, lines["price"] / 100),
        currency=lines["currency"].mask(in_pence & (lines["currency"] != ""), "GBP"),
        unit=lines["unit"].mask(in_pence, "GBP").replace("GBp", "GBP"),
    )


def check_totals(lines: pd.DataFrame, options: Options) -> bool:
    """Whether the file has totals and each is a sum of lines, with or without their cash.

    A total that a line left out or counted twice would explain is refused. Any other may come
    from a file that was cut or edited, and is a warning.
    """
    is_held, is_unnamed = lines["kind"].isin(HELD), lines["kind"] == roles.UNNAMED
    totals = np.flatnonzero(~is_held & (lines["kind"] != roles.LOT) & lines["value"].notna())
    if len(totals) == 0 or len(set(lines["unit"][is_held]) - {""}) > 1:
        return False
    values = lines["value"].fillna(lines["shares"] * lines["price"]).fillna(0.0)
    slack = 0.01 * len(lines) + 1e-4 * values[is_held].abs().sum()
    sums = [
        np.r_[0.0, values.where(counted, 0.0).cumsum()]
        for counted in (is_held, is_held & (lines["kind"] != roles.CASH))
    ]
    # The lines of a total lie next to it, and begin where an account, date or other total does.
    group = lines["account"] + lines["date"] + lines["snapshot"] + lines["class"]
    edges = np.r_[np.flatnonzero((group != group.shift()) | ~is_held), len(lines)]
    faults = []
    for total in totals:
        spans = np.concatenate([np.r_[each[edges] - each[total], each[-1]] for each in sums])
        if not (np.abs(np.abs(spans) - abs(values.iloc[total])) <= slack).any():
            faults.append(total)
    # Of several, a labelled total says most.
    for total in sorted(faults, key=lambda total: is_unnamed.iloc[total])[:1]:
        own = (lines["account"] == lines["account"].iloc[total]) & is_held
        place, stated, read = lines["place"].iloc[total], values.iloc[total], values[own].sum()
        fault = f"{place} has an amount of {stated:,.2f}, but the positions add up to {read:,.2f}."
        left_out = is_unnamed & ((values - (stated - read)).abs() <= slack)
        twice = own & lines["symbol"].where(own).duplicated(keep=False) & (read > stated)
        if (left_out | twice).any():
            culprit = lines["place"][left_out | twice].iloc[0]
            raise DataError(f"{fault} Name or remove {culprit}, which may be the cause.")
        options.note(DOUBT, f"{fault} Check that no position or cash is missing.")
    return not faults


def on_latest_date(lines: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Of one account's positions on several dates, keep the latest.

    Under a header such as Date, they are told from purchases by symbols that come back.
    """
    role = "snapshot" if (lines["snapshot"] != "").any() else "date"
    symbols = lines["symbol"].mask(lines["kind"] == roles.CASH, roles.CASH)
    texts = lines[role].mask(lines[role].map(is_missing).astype(bool)).ffill().bfill()
    codes, days = pd.factorize(texts)
    if len(days) < 2 or (role == "date" and symbols[lines["kind"] != roles.CASH].is_unique):
        return lines
    places = lines["place"].to_numpy()
    dates = parse_dates(list(days), lambda n: places[codes == n][0], options).normalize()[codes]
    latest = lines[dates == dates.max()]
    returning = lines[pd.Series(dates, lines.index).groupby(symbols).transform("nunique") > 1]
    if role == "snapshot" or returning.empty:
        return latest if role == "snapshot" else lines
    stocks = returning[returning["kind"] == roles.STOCK]
    if _are_lots(stocks).all() and set(stocks.groupby("symbol")["price"].nunique()) == {1}:
        return lines
    lists = [set(held) for _, held in symbols.groupby(dates)]
    alike = all(2 * len(old & new) > max(len(old), len(new), 2) for old, new in pairwise(lists))
    if not alike or _change_sign(lines).any():
        raise DataError(
            f"{returning['place'].iloc[0]}: {returning['symbol'].iloc[0]} is listed on several "
            "dates. A list of trades does not say what is held. Rename the column of dates to "
            "Acquired if the lines are lots, or to Report Date if they are positions."
        )
    options.note(
        DOUBT,
        f"{places[0].rpartition(',')[0]} was read as positions on {len(lists)} dates, and only "
        f"those of {label_text(dates.max())} are used. If the file's lines are purchases, rename "
        "the column of dates to Acquired.",
    )
    return latest


def check_repeats(lines: pd.DataFrame, has_true_total: bool) -> None:
    """Refuse a symbol that one account has twice, unless the file shows why."""
    stocks = lines[lines["kind"] == roles.STOCK]
    is_copied = stocks.drop(columns=["place", "row"]).duplicated(keep=False).all()
    for symbol, own in stocks[stocks.duplicated("symbol", keep=False)].groupby("symbol"):
        is_dated = not own["acquired"].map(is_missing).all()
        paid = own["class"].str.lower()
        why = _are_lots(own).any() or (paid.is_unique and paid.isin(roles.ACCOUNT_TYPES).all())
        why = why or (has_true_total and own["price"].notna().all())
        # Lots share today's price, and trades do not.
        explained = is_dated or (why and own["price"].nunique() < 2)
        if is_copied or _change_sign(own).any() or not explained:
            rows = listing((own["row"] + 1).tolist(), 4)
            raise DataError(
                f"{own['place'].iloc[0]}: {symbol} is listed several times ({rows}), and the file "
                "does not show why. A list of trades does not say what is held. Add up the "
                "lines, or give lots a column such as Acquired or Cost."
            )


def _are_lots(lines: pd.DataFrame) -> pd.Series:
    return ~lines[["acquired", "cost", "lot"]].map(is_missing).astype(bool).all(axis=1)


def _change_sign(lines: pd.DataFrame) -> pd.Series:
    shares = lines[lines["kind"] == roles.STOCK].groupby("symbol")["shares"]
    return (shares.min() < 0) & (shares.max() > 0)
