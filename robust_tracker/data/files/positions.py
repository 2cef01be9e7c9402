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
from robust_tracker.data.files.list_cells import Records
from robust_tracker.data.files.lists import Schema, of_account, reading
from robust_tracker.data.files.numbers import looks_like_number
from robust_tracker.data.files.options import (
    DOUBT,
    FilePath,
    Options,
)
from robust_tracker.data.files.position_lines import (
    first_number,
    not_held,
    read_lines,
    with_purchase_dates,
)
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.files.vocabulary import key
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.spelling import yahoo_spellings
from robust_tracker.data.symbols import ISIN
from robust_tracker.errors import DataError, ParameterError

# Amount may also be money, so it counts only where a price and a value can confirm it.
POSITIONS = Schema(
    "positions",
    roles.POSITIONS,
    "asset shares|amount+price+value",
    "--holdings-column",
    sections=".*position.*",
    headless=True,
    is_other=not_held,
)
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
    columns: Mapping[str, str | None] | None = None,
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
    home = None if currency is None else main_unit(check_currency("currency", currency))
    named = roles.POSITIONS.checked(columns)
    options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
    file, *more = list_files(source, options)
    if more:
        raise DataError(f"There are several files in {source}. Give the one with the positions.")
    with reading(file, POSITIONS, options) as lists:
        tables = [read_lines(with_purchase_dates(x), len(lists) > 1, options) for x in lists]
        lines = pd.concat(tables, ignore_index=True)
        own = of_account(lines[lines["kind"].isin(position_checks.HELD)], account, str(file))
        for line in own[(own["kind"] == roles.STOCK) & ~np.isfinite(own["shares"])].itertuples():
            fault = f": {line.symbol} has no number of shares. Add it, or remove the row."
            lists[0].faults.setdefault(line.place, fault)
        lists[0].faults.refuse()
        lines = position_checks.with_true_units(lines, options)
        has_true_total = position_checks.check_totals(lines, options)
        own = _held_today(
            lines.loc[own.index].assign(account=own["account"]), has_true_total, options
        )
    usual = home or next(iter(own["currency"].map(currency_code).mode()), None)
    own = own.assign(unit=own.index.map(settled(own["unit"].to_dict(), usual, options).get))
    (cash, home), own = _cash(own, home), own[~own["spendable"]]
    if cash is None:
        cash = _stated_cash(lists[0], lines["account"].nunique() > 1, options)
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


def _held_today(lines: pd.DataFrame, has_true_total: bool, options: Options) -> pd.DataFrame:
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
