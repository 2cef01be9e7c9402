"""The reader of an account's positions."""

import re
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.formats import open_grids
from robust_tracker.data.files.grid import Grid
from robust_tracker.data.files.numbers import is_missing, looks_like_number, parse_numbers
from robust_tracker.data.files.options import FilePath, Options, listing, spell
from robust_tracker.data.files.records import Records, find_records, headless_records
from robust_tracker.data.files.sources import list_files
from robust_tracker.data.files.vocabulary import key
from robust_tracker.data.holdings import Holdings
from robust_tracker.errors import DataError, DataWarning, ParameterError

EVERY_ACCOUNT = "*"
# Brokers name a bond or a deposit by its CUSIP, and a stock by its ticker.
_CUSIP = re.compile(r"\d{3}[0-9A-Z]{5}\d")
_TRADE = re.compile(r"(?i)buy|sell|bought|sold")
_HEADLESS: dict[str, tuple[str, ...]] = {"n": ("shares",)}
_BALANCES = ("endingcash", "cashbalance", "totalcash", "cash")


def read_holdings(
    source: FilePath,
    *,
    account: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Holdings:
    """Read an account's positions from a table of symbols and shares, or from a broker's export.

    The lots of a symbol are added up. Money-market funds and pending activity are cash. Totals,
    footers and lists of trades are skipped.

    Interactive Brokers' file is an activity statement, whose ending cash in the base currency is
    read, or a Flex query. Cash in another currency is in `others`.

    Parameters
    ----------
    source : path
        A CSV file or a workbook, such as those of Fidelity, Schwab, Vanguard and Interactive
        Brokers.
    account : str, optional
        In a file of several accounts, a part of one's number or name, or "*" for their sum.
    decimal, encoding, sheet
        See `read_market`.

    Returns
    -------
    Holdings
        With the file's prices. Options, bonds and lines without a symbol are in `others`.

    Raises
    ------
    DataError
        If the file cannot be read, or has several accounts and none is chosen.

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
    options = Options(decimal=decimal, encoding=encoding, sheet=sheet)
    file, *more = list_files(source, options)
    if more:
        raise DataError(f"There are several files in {source}. Give the one with the positions.")
    grids = open_grids(file, options, lambda grid: bool(_lists(grid)))
    lists = [records for grid in grids for records in _lists(grid)]
    if not lists:
        raise DataError(
            f"{file} has no list of positions. It needs the columns Symbol and Shares; a list of "
            "trades does not say what is held."
        )
    lines = pd.concat([_lines(records, len(lists) > 1, options) for records in lists])
    lines = _of_account(lines[lines["kind"] != roles.TOTAL], account, str(file))
    cash, lines = _cash(lines), lines[~lines["spendable"]]
    if cash is None:
        cash = _stated_cash(lists[0], options)
    stocks, others = lines[lines["kind"] == roles.STOCK], lines[lines["kind"] != roles.STOCK]
    if (unknown := ~np.isfinite(stocks["shares"])).any():
        place, symbol = stocks.loc[unknown, ["place", "symbol"]].iloc[0]
        raise DataError(f"{place}: {symbol} has no number of shares. Add it, or remove the row.")
    priced = stocks[(stocks["price"] > 0) & np.isfinite(stocks["price"])]
    try:
        return Holdings(
            stocks.groupby("symbol", sort=False)["shares"].sum(),
            cash,
            prices=priced.groupby("symbol", sort=False)["price"].last(),
            others=dict(zip(others["symbol"], others["description"], strict=True)),
        )
    except ParameterError as error:
        raise DataError(f"{file}: {error}") from None


def _lists(grid: Grid) -> list[Records]:
    def names_positions(found: Collection[str]) -> bool:
        return "asset" in found and "shares" in found and "trade" not in found

    def is_trades(part: Records) -> bool:
        return any(part.holds(role, _TRADE.fullmatch).any() for role in ("side", "class"))

    found = find_records(grid, roles.POSITIONS, names_positions)
    found = [part for part in found or headless_records(grid, _HEADLESS) if not is_trades(part)]
    # A statement has further sections with symbols and quantities.
    return [part for part in found if not part.is_section or "position" in key(part.header[0])]


def _lines(records: Records, titled: bool, options: Options) -> pd.DataFrame:
    lots = records.holds("detail", lambda text: key(text) == "lot")
    if not lots.all():
        records = records.only(~lots)
    kinds, symbols, names = records.kinds(), records.texts("asset"), records.texts("name")
    records, symbols, names, kinds = (
        records.only(kinds != roles.TOTAL),
        *(cells[kinds != roles.TOTAL] for cells in (symbols, names, kinds)),
    )
    named = records.holds("asset", roles.is_symbol)
    tickers = named & ~records.holds("asset", _CUSIP.fullmatch)
    kinds[(kinds == roles.STOCK) & ~(tickers if tickers.any() else named)] = roles.OTHER
    shares, value = records.numbers("shares", options), records.numbers("value", options)
    shares = np.where(records.holds("side", lambda t: key(t) == "short"), -np.abs(shares), shares)
    price = records.numbers("price", options)
    # A broker may put the amount of a line that is no position in any column.
    amount = np.where(np.isnan(value), shares * np.where(np.isnan(price), 1.0, price), value)
    for line in np.flatnonzero((kinds == roles.CASH) & np.isnan(amount)):
        amount[line] = _first_number(
            records.grid, records.rows[line], records.columns["asset"], options
        )
    accounts = records.texts("account") + " " + records.texts("account name")
    if titled and not records.is_section and not {"account", "account name"} & {*records.columns}:
        accounts[:] = records.titles[-1] if records.titles else ""
    labels = np.where(named | (names == ""), symbols, names)
    lines = pd.DataFrame(
        {
            "place": [records.grid.place(row) for row in records.rows],
            "account": [text.strip() for text in accounts],
            "symbol": labels,
            "kind": kinds,
            "shares": shares,
            "price": price,
            "amount": amount,
            "currency": records.texts("currency"),
            "description": [
                _describe(*line) for line in zip(names, records.texts("class"), shares, strict=True)
            ],
        }
    )
    # A line without any name is a total, unless it has a price or lines follow it.
    nameless = lines["symbol"].map(lambda text: is_missing(text) and text != "NA").astype(bool)
    nameless &= lines["kind"] != roles.CASH
    if (
        wrong := nameless
        & lines["shares"].notna()
        & (lines["price"].notna() | (lines.index < len(lines) - 1))
    ).any():
        raise DataError(
            f"{lines['place'][wrong].iloc[0]} has no symbol. Add it, or remove the row."
        )
    return lines[~nameless]


def _describe(name: str, group: str, count: float) -> str:
    text = name or group or "not a stock"
    return text if np.isnan(count) else f"{count:,.10g} × {text}"


def _first_number(grid: Grid, row: int, after: int, options: Options) -> float:
    cells = grid.row(row)
    figures = [c for c in range(after + 1, len(cells)) if looks_like_number(cells[c])]
    if not figures:
        return 0.0
    title = {figures[0]: cells[after]}
    return float(
        parse_numbers(grid, np.array([row]), title, figures[1:], options, amounts=True)[0, 0]
    )


def _of_account(lines: pd.DataFrame, wanted: str | None, source: str) -> pd.DataFrame:
    accounts = [name for name in lines["account"].unique() if name]
    # A line such as pending activity may give the account's number without its name.
    full = {
        name: max((a for a in accounts if f"{a} ".startswith(f"{name} ")), key=len)
        for name in accounts
    }
    accounts = list(dict.fromkeys(full.values()))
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
    return lines[lines["account"].map(full) == chosen[0]]


def _cash(lines: pd.DataFrame) -> float | None:
    """Add up the cash in the stocks' main currency, and mark those lines as `spendable`."""
    is_cash = lines["kind"] == roles.CASH
    currencies = lines["currency"].where(lines["currency"].str.fullmatch("[A-Z]{3}"))
    currencies = currencies.fillna(
        lines["symbol"].where(is_cash & lines["symbol"].str.fullmatch(roles.CURRENCIES))
    )
    main = currencies[~is_cash].dropna().mode().tolist() or currencies.dropna().tolist() or [""]
    lines["spendable"] = is_cash & (currencies.isna() | (currencies == main[0]))
    return round(float(lines["amount"][lines["spendable"]].sum()), 8) if is_cash.any() else None


def _stated_cash(records: Records, options: Options) -> float:
    """A statement gives its cash outside the list: as a line of a section, or beside a label."""
    grid, found = records.grid, []
    header: list[str] = []
    for row in np.setdiff1d(np.flatnonzero(grid.lengths > 1), records.rows):
        cells = grid.row(row)
        keys = [key(cell) for cell in cells]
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
    if found:
        return _first_number(grid, *min(found)[1:], replace(options, notes=[]))
    if records.is_section:
        detail = f"{grid.source} has no cash report, so the cash is taken as 0."
        warnings.warn(detail, DataWarning, stacklevel=3)
    return 0.0
