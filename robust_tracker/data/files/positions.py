"""The reader of an account's positions."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from robust_tracker.data.currencies import check_currency, currency_code, main_unit
from robust_tracker.data.exchanges import yahoo_suffix
from robust_tracker.data.files import position_checks, roles
from robust_tracker.data.files.currencies import settled
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.numbers import looks_like_number
from robust_tracker.data.files.options import (
    DOUBT,
    FilePath,
    Options,
    listing,
    pointing_to_columns,
    spell,
    within_memory,
)
from robust_tracker.data.files.position_lines import find_lists, first_number, not_held, read_lines
from robust_tracker.data.files.records import Records, check_named_columns
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.files.vocabulary import key
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.spelling import yahoo_spellings
from robust_tracker.data.symbols import ISIN
from robust_tracker.errors import DataError, ParameterError

EVERY_ACCOUNT = "*"
# The labels of a cash balance, in order of preference.
_BALANCES = ("endingcash", "cashbalance", "totalcash", "cash")


def read_holdings(
    source: FilePath,
    *,
    account: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
    columns: Mapping[str, str] | None = None,
    currency: str | None = None,
) -> Holdings:
    """Read an account's positions from a table of symbols and shares, or from a broker's export.

    The lots of a symbol are added up, and if the file has positions on several dates, only the
    latest date is used. Money-market funds and pending activity are cash. Prices in pence are given
    in pounds. The result is checked against the file's own values and totals.

    Interactive Brokers' file is an activity statement, whose ending cash in the base currency is
    read, or a Flex query. Cash in another currency is in `others`.

    Parameters
    ----------
    source : path
        A CSV file or a workbook, such as those of Fidelity, Schwab, Vanguard and Interactive
        Brokers.
    account : str, optional
        In a file of several accounts, a part of the wanted account's number or name, or "*" for
        their sum.
    decimal, encoding, sheet, dayfirst
        See `read_market`.
    columns : mapping, optional
        The headers of columns that are not recognised, as in `{"shares": "Nominal"}`. The keys are
        symbol, shares, price, value, name, type, currency, exchange, account, date (the day on
        which the positions were held), and a lot's acquired and cost.
    currency : str, optional
        The currency of the account. Cash in any other currency is put in `others`. The default is
        the currency of most stocks.

    Returns
    -------
    Holdings
        With the file's prices and their currencies. Options, bonds and lines without a symbol are
        in `others`.

    Raises
    ------
    DataError
        If the file cannot be read, lists trades, repeats a symbol without a reason, or has several
        accounts and none is chosen.

    Warns
    -----
    DataWarning
        If the lines do not match the file's values or totals, and the cause is not known.

    Examples
    --------
    >>> lines = pd.DataFrame({"Symbol": ["AAPL", "Cash"], "Shares": [120, 250.75]})
    >>> lines.to_csv("positions.csv", index=False)
    >>> holdings = rt.read_holdings("positions.csv")
    >>> dict(holdings.shares), holdings.cash
    ({'AAPL': 120.0}, 250.75)
    """
    if not (account is None or (isinstance(account, str) and account.strip())):
        raise ParameterError(f"account must be an account's number or name; got {account!r}.")
    home = None if currency is None else main_unit(check_currency("currency", currency))
    named = roles.POSITIONS.checked(columns)
    options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
    file, *more = list_files(source, options)
    if more:
        raise DataError(f"There are several files in {source}. Give the one with the positions.")
    with within_memory():
        grids = open_grids(file, options, lambda grid: bool(_held_lists(grid, options)))
        with pointing_to_columns("holdings", "shares"):
            lines, first = _all_lines(grids, options)
            has_true_total = position_checks.check_totals(lines, options)
        own = _of_account(lines[lines["kind"].isin(position_checks.HELD)], account, str(file))
        with pointing_to_columns("holdings", "shares"):
            own = _held_today(own, has_true_total, options)
    usual = home or next(iter(own["currency"].map(currency_code).mode()), None)
    own = own.assign(unit=own.index.map(settled(own["unit"].to_dict(), usual, options).get))
    (cash, home), own = _cash(own, home), own[~own["spendable"]]
    if cash is None:
        cash = _stated_cash(first, lines["account"].nunique() > 1, options)
    stocks, others = own[own["kind"] == roles.STOCK], own[own["kind"] != roles.STOCK]
    priced = stocks[(stocks["price"] > 0) & np.isfinite(stocks["price"])]
    try:
        holdings = Holdings(
            stocks.groupby("symbol", sort=False)["shares"].sum(),
            cash,
            prices=priced.groupby("symbol", sort=False)["price"].last(),
            others={line["symbol"]: _describe(line) for _, line in others.iterrows()},
            currency=home,
            currencies=stocks.groupby("symbol", sort=False)["unit"].last().dropna(),
            listings=_listings(stocks),
        )
    except ParameterError as error:
        raise DataError(f"{file}: {error}") from None
    options.warn_of_doubts()
    return holdings


def _held_lists(grid: Grid, options: Options) -> list[Records]:
    return [records for records in find_lists(grid, options) if not not_held(records)]


def _all_lines(grids: list[Grid], options: Options) -> tuple[pd.DataFrame, Records]:
    """The lines of every list of positions, and the first such list."""
    check_named_columns(grids, options)
    lists = [records for grid in grids for records in _held_lists(grid, options)]
    if not lists:
        for records in find_lists(grids[0], options):
            raise DataError(
                f"{grids[0].source} is a list of {not_held(records)}, which does not say what is "
                "held. Export the account's positions instead."
            )
        raise DataError(
            f"{grids[0].source} has no list of positions. It needs the columns Symbol and Shares."
        )
    tables = [read_lines(records, len(lists) > 1, options) for records in lists]
    return position_checks.with_true_units(pd.concat(tables, ignore_index=True), options), lists[0]


def _held_today(lines: pd.DataFrame, has_true_total: bool, options: Options) -> pd.DataFrame:
    unknown = (lines["kind"] == roles.STOCK) & ~np.isfinite(lines["shares"])
    for line in lines[unknown].itertuples():
        raise DataError(
            f"{line.place}: {line.symbol} has no number of shares. Add it, or remove the row."
        )
    accounts = [lines[:0]]
    for _, own in lines.groupby("account", sort=False):
        accounts.append(position_checks.on_latest_date(own, options))
        position_checks.check_repeats(accounts[-1], has_true_total)
    return pd.concat(accounts)


def _describe(line: pd.Series) -> str:
    text = line["name"] or line["class"] or "not a stock"
    if line["kind"] == roles.CASH:
        return f"{line['value']:,.2f} of cash in another currency"
    return text if np.isnan(line["shares"]) else f"{line['shares']:,.10g} × {text}"


def _of_account(lines: pd.DataFrame, wanted: str | None, source: str) -> pd.DataFrame:
    accounts = [name for name in lines["account"].unique() if name]
    # A line such as pending activity may give the account's number without its name.
    full = {
        name: max((a for a in accounts if f"{a} ".startswith(f"{name} ")), key=len)
        for name in accounts
    }
    accounts, lines = list(dict.fromkeys(full.values())), lines.replace({"account": full})
    if wanted == EVERY_ACCOUNT or (wanted is None and len(accounts) <= 1):
        return lines
    if not accounts:
        raise DataError(f"{source} names no accounts. Leave out {spell('account', str(wanted))}.")
    part = (wanted or "").strip().casefold()
    fitting = [name for name in accounts if part in name.casefold()]
    whole = [n for n in fitting if part in (n.casefold(), *n.casefold().split(" ", 1))]
    if len(chosen := whole or fitting) != 1:
        fault = "several accounts" if len(chosen) else f"no account {wanted!r}"
        raise DataError(
            f"{source} has {fault}: {listing(chosen or accounts)}. Choose one, as in "
            f"{spell('account', (chosen or accounts)[0])}, or add them up with "
            f"{spell('account', EVERY_ACCOUNT)}."
        )
    return lines[lines["account"] == chosen[0]]


def _cash(lines: pd.DataFrame, home: str | None) -> tuple[float | None, str | None]:
    """Add up the cash in the account's currency, and mark those lines as `spendable`.

    Also return that currency, if the cash names it.
    """
    is_cash, symbols = lines["kind"] == roles.CASH, lines["symbol"]
    named = lines["currency"].where(lines["currency"].str.fullmatch("[A-Z]{3}"))
    units = named.fillna(symbols.where(symbols.str.fullmatch(roles.CURRENCIES)))
    units = units.fillna(lines["unit"]).where(is_cash)
    main = home or next(iter([*named[~is_cash].dropna().mode(), *units.dropna()]), None)
    lines["spendable"] = is_cash & (units.isna() | (units == main))
    cash = round(float(lines["value"][lines["spendable"]].sum()), 8) if is_cash.any() else None
    return cash, main if (units == main).any() else None


def _listings(stocks: pd.DataFrame) -> dict[Hashable, str]:
    """Yahoo's symbol for each stock whose exchange or currency shows that it is not American."""
    facts = stocks[["symbol", "exchange", "unit"]].fillna("").itertuples(index=False)
    return {
        symbol: spelling
        for symbol, exchange, unit in facts
        if not ISIN.fullmatch(symbol) and (suffix := yahoo_suffix(exchange, "", unit))
        for spelling in yahoo_spellings(symbol, suffix)[:1]
    }


def _stated_cash(records: Records, is_shared: bool, options: Options) -> float:
    """A statement gives its cash outside the list: as a line of a section, or beside a label."""
    grid, found = records.grid, []
    header: list[str] = []
    for row in np.setdiff1d(np.flatnonzero(grid.lengths > 1), records.rows):
        cells = grid.row(row)
        keys = [re.sub("(and)?(cash)?equivalents$|sweepvehicle$", "", key(cell)) for cell in cells]
        if cells[1] == "Header":
            header = keys
        label = 2 if cells[1] == "Data" and len(cells) > 3 else 0
        if keys[label] in _BALANCES and any(map(looks_like_number, cells)):
            # The section on net asset value opens with the total of the period before.
            after = (
                header.index("currenttotal") - 1 if label and "currenttotal" in header else label
            )
            if keys[label] != "cash" or not label or "currenttotal" in header:
                found.append((_BALANCES.index(keys[label]), int(row), min(after, len(cells) - 1)))
    cash = first_number(grid, *min(found)[1:], replace(options, notes=[])) if found else 0.0
    if found and is_shared:
        options.note(
            DOUBT,
            f"{grid.source} has several accounts, and does not say which account its cash of "
            f"{cash:,.2f} is in. Check that the cash belongs to the chosen positions.",
        )
    elif not found and records.is_section:
        options.note(DOUBT, f"{grid.source} has no cash report, so the cash is taken as 0.")
    return cash
