"""The two public readers."""

import difflib
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from robust_tracker.data.constituents import apply_constituents, member_currencies
from robust_tracker.data.currencies import clean_currencies, currency_code
from robust_tracker.data.files import roles, sources
from robust_tracker.data.files.constituents import (
    Constituents,
    constituent_paths,
    load_constituents,
    read_currencies,
)
from robust_tracker.data.files.currencies import settled
from robust_tracker.data.files.dividend_lists import Payments, as_quoted
from robust_tracker.data.files.dividends import GAINS, closes_and_dividends, total_return_index
from robust_tracker.data.files.options import DOUBT, FilePath, Options, listing, loosely, spell
from robust_tracker.data.fx import Rates, pair_named
from robust_tracker.data.market import Market, with_findings
from robust_tracker.errors import DataError, ParameterError

# A typical London share costs a few pounds, or some hundred pence.
_MOST_POUNDS = 150


def read_market(
    source: FilePath | Iterable[FilePath],
    index: FilePath | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    price_column: str | None = None,
    returns: bool | str = False,
    percent: bool = False,
    encoding: str | None = None,
    sheet: str | int | None = None,
    membership: pd.DataFrame | FilePath | None = None,
    periods_per_year: float | None = None,
    name: str | None = None,
    constituents: Constituents | None = None,
    dividends: pd.DataFrame | FilePath | None = None,
    currency: str | None = None,
    currencies: Mapping[Hashable, str] | pd.Series | FilePath | None = None,
    fx: Rates | FilePath | None = None,
    columns: Mapping[str, str] | None = None,
) -> Market:
    """Read a market from CSV, TSV, Excel, Parquet or OR-Library files.

    Tables may be wide, long, or one per asset. Their layout and spelling are detected; an option
    is needed only where an error message asks for it.

    Parameters
    ----------
    source : path or list of paths
        Files, or folders of files. If a file holds one asset and does not name it, the asset is
        named after the file.
    index : str or path
        The index's column or ticker, or its own file. Optional if a column is named "index".
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    decimal : {".", ","}, optional
        The decimal mark.
    price_column : str, optional
        The header of the column to read. If the files differ, give several headers between commas;
        each file is read from the first of them that it has. By default the adjusted close, else
        the close.
    returns : bool or "log"
        Whether the assets' columns hold simple returns (True) or log returns ("log") instead of
        prices. Returns are compounded into prices that start at 100. The index may be levels or
        returns either way.
    percent : bool
        The returns are in percent, without a percent sign.
    encoding : str, optional
        The encoding of text without a byte-order mark.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0, or "*" for all.
    membership : DataFrame or path, optional
        The members of the index over time; see `Market`. A file has a column of 1 and 0 for each
        asset, or the columns Date and Ticker.
    periods_per_year, name
        See `Market`.
    constituents : path, list of paths or DataFrame, optional
        The index's members, weights and sectors; see `read_constituents`.
    dividends : DataFrame, path or "cash", optional
        The cash per share on each ex-date, which a backtest then receives as cash. A table or a
        file has a column per asset, or the columns Date, Ticker and Dividend. "cash" reads the
        columns Dividends and Capital Gains of the price files. The assets' prices are then their
        Close, which must be adjusted for splits only, and the index keeps its adjusted close.
    currency : str, optional
        The currency of the account, to which `fx` converts; see `Market`.
    currencies : mapping, Series or path, optional
        Each asset's currency; a file has the columns Ticker and Currency. By default it is what the
        price files say in a column, a header or a sign, or else what the constituents say.
    fx : DataFrame or path, optional
        The exchange rates; see `Market`. The ECB's history is read as it is published. A file of
        one pair may name it in its header or in its own name, as in eurusd_d.csv.
    columns : mapping, optional
        The headers of columns that are not recognised. The keys are date, symbol and price for the
        prices; ex_date, dividend and dividend_currency for the dividends; and a pair for the
        exchange rates, as in `{"EURUSD": "Spot rate"}` for the dollars that a euro costs.

    Returns
    -------
    Market

    Raises
    ------
    DataError
        If a file cannot be read, or can be read in more than one way.

    Notes
    -----
    - A month, such as 2024-02, 202402 or the columns Year and Month, is dated on its last day.
      Weeks or months dated on other days than the index's are refused.
    - Names keep their case and leading zeros. A repeated row is read once. Of several tables below
      each other, the first is read, with a warning.
    - −99, −99.99, −999, −999.9, −999.99, −9999, −99999 and CRSP's letters are missing values; among
      fractions, so are −44, −55, −77 and −88. CRSP's C, or −66, marks a first price. A negative PRC
      is the midpoint of bid and ask, and zero is no price.
    - Returns are compounded from one bar before the first. An asset that starts later gets no such
      extra bar, because a price on that bar would reveal the listing in advance.
    - An index with over 15 % of negative values is read as returns, in percent if a typical one
      exceeds 0.2. An index that is repeated on every row of a long table, such as CRSP's sprtrn, is
      read if `index` names its column.

    Examples
    --------
    >>> sample = rt.load_sample("simulated")
    >>> sample.prices.assign(IDX=sample.index).to_csv("prices.csv")
    >>> rt.read_market("prices.csv", index="IDX").prices.shape
    (521, 20)
    """
    options = Options(dayfirst, decimal, price_column, returns, percent, encoding, sheet)
    companion = replace(options, companion=True)
    others = {k: x for k, x in roles.headers_in(columns).items() if not pair_named(str(k))}
    paid = roles.DIVIDENDS.checked({k: others.pop(k) for k in roles.DIVIDENDS.keys if k in others})
    options = _with_columns(options, others)
    files = sources.list_files(source, options)
    if index is not None and not isinstance(index, str | os.PathLike):
        raise ParameterError(
            f"index must be a column's name or a path; got {type(index).__name__}. "
            "For a Series, use Market(read_prices(source), index)."
        )
    if isinstance(membership, str | os.PathLike):
        files = _without(files, membership)
        membership = sources.read_membership(membership, companion)
    members = None if constituents is None else load_constituents(constituents, companion)
    for path in (
        x for each in (constituents, dividends, currencies, fx) for x in constituent_paths(each)
    ):
        files = _without(files, path)
    if dividends is not None and returns:
        raise ParameterError("dividends need closes, not returns. Leave out one of the two.")
    if index is not None and (_is_file(index) or isinstance(index, os.PathLike)):
        levels = _only_column(
            sources.read_files(sources.list_files(index, options), companion), index
        )
        prices, payments = _read_assets(_without(files, index), dividends, options, paid)[1:]
        closes = prices[[]]
        if levels.name in prices.columns:
            options.note("index column", f"The column {levels.name!r} is the index, not an asset.")
            prices = prices.drop(columns=levels.name)
    else:
        own = replace(options, index=index or "index")
        adjusted, closes, payments = _read_assets(files, dividends, own, paid)
        levels = adjusted[_index_column(closes.columns, index)]
        prices = closes.drop(columns=levels.name)
        if len(files) > 1:
            prices = prices.loc[prices.first_valid_index() : prices.last_valid_index()]
    if prices.shape[1] == 0:
        raise DataError(f"There are no assets besides the index {levels.name!r}. Add their prices.")
    sources.check_calendars(prices, levels)
    if isinstance(currencies, str | os.PathLike):
        currencies = read_currencies(currencies, [*prices.columns, levels.name], companion)
    if isinstance(fx, str | os.PathLike):
        fx = sources.read_rates(fx, options, columns)
    codes, cash = _all_currencies(prices, levels.name, members, currency, currencies, options), None
    gains = None if payments is None else payments.pop(GAINS, None)
    if payments is not None:
        home = None if currency is None else currency_code(currency)
        cash = as_quoted(payments, codes, home, fx, prices.index)
        levels = total_return_index(levels, closes, cash)
    market = Market(
        prices,
        levels,
        membership=membership,
        periods_per_year=periods_per_year,
        name=name,
        compounded=bool(returns),
        dividends=cash,
        capital_gains=gains,
        currency=currency,
        currencies=codes,
        fx=fx,
    )
    if members is not None:
        market = apply_constituents(market, members)
    options.warn_of_doubts()
    return with_findings(market, options.notes)


def read_prices(
    source: FilePath | Iterable[FilePath],
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    price_column: str | None = None,
    returns: bool | str = False,
    percent: bool = False,
    encoding: str | None = None,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read prices without an index. The parameters are those of `read_market`.

    Returns
    -------
    DataFrame of float, shape (dates, assets)
        In time order, with NaN where a price is missing.

    Examples
    --------
    >>> pd.DataFrame({"Month": [202401, 202402], "A": [10, -10]}).to_csv("r.csv", index=False)
    >>> rt.read_prices("r.csv", returns=True, percent=True)["A"].round(6).tolist()
    [100.0, 110.0, 99.0]
    """
    options = Options(dayfirst, decimal, price_column, returns, percent, encoding, sheet)
    prices = sources.read_files(
        sources.list_files(source, options), _with_columns(options, columns)
    )
    options.warn_of_doubts()
    return prices


def _with_columns(options: Options, columns: object) -> Options:
    named = roles.PRICES.checked(columns)
    price = named.pop("price", options.price_column)
    return replace(options, columns=named, price_column=price)


def _read_assets(
    files: list[Path], dividends: object, options: Options, columns: dict[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame, Payments | None]:
    """The adjusted closes, the closes to trade at, and any dividends that those leave out."""
    adjusted = sources.read_files(files, options)
    if dividends is None:
        return adjusted, adjusted, None
    return adjusted, *closes_and_dividends(dividends, files, adjusted, options, columns)


def _all_currencies(
    prices: pd.DataFrame,
    index: Hashable,
    members: pd.DataFrame | None,
    home: str | None,
    given: Any,
    options: Options,
) -> dict[Hashable, str]:
    """The user's word counts before the price files', and theirs before the constituents'."""
    names = [*prices.columns, index]
    stated = {} if given is None else clean_currencies(given, names)
    signs = {x: options.currencies.get(x, "") for x in names if x not in stated}
    known = settled(signs, currency_code(home), options) | stated
    listed = {} if members is None else member_currencies(members, prices.columns)
    pounds = [name for name, code in listed.items() if code == "GBP" and name not in known]
    if home and pounds and prices[pounds].median().median() > _MOST_POUNDS:
        options.note(
            DOUBT,
            f"The constituents give {listing(pounds, 3)} in pounds, but the prices look like "
            "pence. If the prices are in pence, give their currency as GBp in `currencies` / "
            "`--currencies`.",
        )
    return listed | known


def _is_file(path: FilePath) -> bool:
    return os.path.isfile(os.path.expanduser(path))


def _without(files: list[Path], other: FilePath) -> list[Path]:
    excluded = Path(other).expanduser().resolve()
    remaining = [file for file in files if file.resolve() != excluded]
    if not remaining:
        raise DataError(f"{other} is the only file. Add one with the prices of the assets.")
    return remaining


def _only_column(table: pd.DataFrame, path: FilePath) -> pd.Series:
    if table.shape[1] > 1:
        raise DataError(
            f"The index file {path} holds several series: {listing(table.columns)}. Keep one, or "
            f"give the file with the others and name it, as in {spell('index', table.columns[0])}."
        )
    return table.iloc[:, 0]


def _index_column(columns: pd.Index, index: str | None) -> str:
    if index in columns:
        return str(index)
    matches = [name for name in columns if loosely(name) == loosely(index or "index")]
    if len(matches) == 1:
        return matches[0]
    fault = "No index was named" if index is None else f"There is no column or file {index!r}"
    close = difflib.get_close_matches(index or "", list(columns), n=1)
    raise DataError(
        f"{fault}. The columns are {listing(columns)}. Name one, as in "
        f"{spell('index', (close or columns)[0])}, or give the path of the index's own file."
    )
