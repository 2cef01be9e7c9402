"""`download_market`: from tickers to a market."""

import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.constituents import (
    ISINS,
    LISTINGS,
    apply_constituents,
    clean_constituents,
    member_assets,
    member_spellings,
)
from robust_tracker.data.currencies import check_currency, currency_code, main_unit
from robust_tracker.data.exchanges import UNKNOWN
from robust_tracker.data.files.constituents import Constituents, load_constituents
from robust_tracker.data.files.dividends import CASH, distributions
from robust_tracker.data.files.options import FilePath, Options, listing
from robust_tracker.data.files.sources import read_rates
from robust_tracker.data.market import Market, mixed_currencies, with_findings
from robust_tracker.data.periods import RESAMPLED
from robust_tracker.data.quality import Finding
from robust_tracker.data.yahoo.bars import History
from robust_tracker.data.yahoo.history import (
    Download,
    UnknownTickerError,
    clean_ticker,
    fetch_history,
    period,
)
from robust_tracker.data.yahoo.rates import download_rates, with_dividends_as_quoted
from robust_tracker.data.yahoo.repair import NOT_REPAIRED, explain_impossible
from robust_tracker.errors import DataError, DataWarning, ParameterError

__all__ = ["History", "UnknownTickerError", "download_market", "fetch_history"]

_PRICE_INDEXES = re.compile(
    r"\^(GSPC|SPX|OEX|MID|SP400|SP600|DJI|IXIC|NDX|NYA|RUT|RUI|RUA|GSPTSE|FTSE|FTMC|FTAS|FCHI|"
    r"STOXX|STOXX50E|IBEX|AEX|BFX|SSMI|OMX|N225|HSI|AXJO|AORD|NSEI|BSESN|KS11|TWII|STI|MXX)"
    r"|FTSEMIB\.MI|000001\.SS|000300\.SS"
)


def download_market(
    tickers: str | Iterable[str] | None = None,
    index: str | None = None,
    *,
    start: Any,
    end: Any = None,
    frequency: str = "daily",
    membership: pd.DataFrame | None = None,
    cache: bool = True,
    retries: int = 4,
    session: Any = None,
    progress: Callable[[int, int], None] | None = None,
    repair: bool = True,
    constituents: Constituents | None = None,
    dividends: str | None = None,
    currency: str | None = None,
    fx: pd.DataFrame | FilePath | None = None,
    columns: Mapping[str, str] | None = None,
) -> Market:
    """Download adjusted closes from Yahoo Finance.

    Bars keep their exchange's local date, and unfinished bars are left out. Prices in pence
    are given in pounds.

    Parameters
    ----------
    tickers : list of str, or str
        Yahoo symbols; in one string, separated by commas or spaces. Columns are in capitals.
        By default, the members in `constituents`.
    index : str
        The index's symbol. Prefer one that includes dividends, such as "^SP500TR".
    start, end : date or str
        The first and the last date, both included. By default the data ends today.
    frequency : {"daily", "weekly", "monthly", "quarterly"}
        Longer bars are made from daily ones by `Market.resample`.
    membership : DataFrame, optional
        See `Market`.
    cache : bool
        Reuse and keep downloads on disk, under `$ROBUST_TRACKER_CACHE` if that is set.
    retries : int
        Further attempts after a failure, with waits of 2, 4, 8, … seconds.
    session : optional
        A `curl_cffi` or `requests` session for yfinance, which keeps it for the whole process.
    progress : callable, optional
        Called after each ticker with the number done and the total.
    repair : bool
        Mend Yahoo's known faults with yfinance's repair: dividends or splits that are adjusted
        wrongly, and prices in the wrong unit. `Market.quality` lists each change.
    constituents : path, list of paths or DataFrame, optional
        The index's members, weights and sectors; see `read_constituents`. Without `tickers`, the
        members are downloaded in Yahoo's spelling, and those that Yahoo lacks are left out.
    dividends : "cash", optional
        Give closes that are adjusted for splits only, with the dividends and funds' capital gains
        in `Market.dividends`. The index keeps its adjusted close.
    currency : str, optional
        The currency of the account, such as "EUR". Prices, dividends and the index are converted.
    fx : DataFrame or path, optional
        Exchange rates to use in place of Yahoo's; see `read_market`.
    columns : mapping, optional
        The header of each pair in the file `fx`, where it is not recognised; see `read_market`.

    Returns
    -------
    Market

    Raises
    ------
    DataError
        If `index` or one of `tickers` is unknown, a download fails, or a listing is in another
        currency than `constituents` gives. The message names the symbol.

    Warns
    -----
    DataWarning
        If currencies are mixed, the index is known to leave out dividends, a repair fails, or
        members are left out.

    Notes
    -----
    - There is one request for each ticker, four at a time, and more for a foreign dividend's
      exchange rate. An unknown ticker is not retried. If one ticker keeps failing, the others are
      still fetched, unless four fail in a row.
    - A cached history comes from one download, as Yahoo rewrites the history after each dividend
      and split. A request for dates beyond the cached history is downloaded again after an hour, or
      after the close.
    - BRK.B, BRK/B and BRKB are asked for as BRK-B, and "BP/ LN" as BP.L. Any other symbol that ends
      in A, B or C is tried as a share class only if Yahoo lacks it as written.
    - `Market.quality` has the kinds "repaired" (if the row has no date, the unit of the whole
      history was repaired), "not repaired" (the prices are as Yahoo gave them, and are not cached),
      "wrong adjustment" (the adjusted close and the distributions differ by over 0.5 % of the
      price), "respelled", "unusable member" and "unit".
    - An adjusted close that is still not positive is a `DataError`; a member with one is left out.
      Without `currency`, `Market.currency` is the one that all assets share, or None.

    Examples
    --------
    >>> market = rt.download_market("AAPL MSFT", "^SP500TR", start="2022", frequency="weekly")
    >>> list(market.prices), market.periods_per_year
    (['AAPL', 'MSFT'], 52.0)
    """
    symbols = clean_tickers(tickers) if tickers is not None or constituents is None else []
    index, repair = clean_ticker(index), checks.flag("repair", repair)
    frequency = checks.keyword("frequency", frequency, ("daily", *RESAMPLED))
    if dividends is not None:
        checks.choice("dividends", dividends, (CASH,))
    if currency is not None:
        currency = check_currency("currency", currency)
    if isinstance(fx, str | os.PathLike):
        fx = read_rates(fx, Options(), columns)
    access = {"cache": cache, "retries": retries, "session": session}
    download = Download(*period(start, end), **access)
    members = None if constituents is None else load_constituents(constituents)
    findings: list[Finding] = []
    if symbols or members is None:
        wanted = list(dict.fromkeys([index, *symbols]))
        download.run(wanted, repair=wanted if repair else (), progress=progress)
    else:
        members = _lists_in_force(members, download.first)
        found, findings = _download_members(download, index, members, repair, progress)
        check_listings(members, found, download.histories)
        members = clean_constituents(members.replace({"asset": found}))
        isins = members.attrs.get(ISINS, {})
        members.attrs[ISINS] = {isin: found.get(name, name) for isin, name in isins.items()}
        members.attrs.pop(LISTINGS, None)
        symbols = list(dict.fromkeys(found.values()))
    download.require([index, *symbols])
    if members is not None:
        check_listings(members, member_assets(members, symbols), download.histories)
    histories: dict[str, History] = {}
    for symbol in dict.fromkeys([index, *symbols]):
        whole = download.histories[symbol]
        if cause := explain_impossible(whole, download.first, download.last):
            remedy = "Start" if repair else "Turn the repair on, start"
            raise DataError(f"{cause} {remedy} after that date, or leave the ticker out.")
        histories[symbol] = whole.between(download.first, download.last).in_main_unit()
        findings += histories[symbol].findings
        if (unit := histories[symbol].currency) != whole.currency:
            findings.append(Finding("unit", symbol, None, f"from {whole.currency} to {unit}"))
    assets = [histories[symbol] for symbol in symbols]
    if dividends is not None:
        assets = [with_dividends_as_quoted(history, **access) for history in assets]
    market = Market(
        _field(assets, "Adj Close" if dividends is None else "Close"),
        histories[index].bars["Adj Close"].rename(index),
        membership=membership,
        currency=currency,
        currencies={symbol: currency_code(each.currency) for symbol, each in histories.items()},
        fx=partial(download_rates, **access) if currency and fx is None else fx,
        dividends=None if dividends is None else _distributions(assets),
        capital_gains=None if dividends is None else _capital_gains(assets),
    )
    caveats = list(find_caveats(histories, index))
    warned = [caveat.detail for caveat in caveats]
    if mixed := mixed_currencies(market):
        warned.append(f"{mixed} A symbol without an exchange suffix is an American listing.")
    if members is not None:
        market = apply_constituents(market, members)
        if tickers is None:
            warned += list(market.quality.query("kind == 'unmatched member'")["detail"].unique())
    for sentence in warned:
        warnings.warn(sentence, DataWarning, stacklevel=2)
    market = with_findings(market, [*caveats, *findings])
    return market if frequency == "daily" else market.resample(frequency)


def _field(histories: list[History], name: str) -> pd.DataFrame:
    return pd.DataFrame({history.ticker: history.bars[name] for history in histories})


def _distributions(histories: list[History]) -> pd.DataFrame:
    for history in histories:
        others = set(history.dividend_currencies.values()) - {history.currency}
        if others:
            unit = min(others)
            raise DataError(
                f"{history.ticker} is quoted in {history.currency} but pays dividends in {unit}. "
                "Yahoo has no exchange rate between these currencies. Leave the ticker out."
            )
    closes, adjusted, cash = (_field(histories, x) for x in ("Close", "Adj Close", "Dividends"))
    return distributions(closes, adjusted, cash.fillna(0.0), _capital_gains(histories))


def _capital_gains(histories: list[History]) -> pd.DataFrame:
    gains = pd.DataFrame({history.ticker: history.capital_gains for history in histories})
    return gains.reindex(_field(histories, "Close").index).astype(float).fillna(0.0)


def _lists_in_force(members: pd.DataFrame, first: pd.Timestamp) -> pd.DataFrame:
    """Drop the lists that were replaced before `first`. Two stay, as one would mean survivors."""
    dates = members["date"].dropna().drop_duplicates().iloc[:-1]
    earlier = dates[dates <= first]
    return members[members["date"] >= earlier.iloc[-1]] if len(earlier) else members


def _download_members(
    download: Download,
    index: str,
    members: pd.DataFrame,
    repair: bool,
    progress: Callable[[int, int], None] | None,
) -> tuple[dict[Hashable, str], list[Finding]]:
    """Return Yahoo's symbol for each member that it has usable prices for, and notes."""
    spellings = member_spellings(members)
    listings = members.attrs.get(LISTINGS, {})
    unplaced = [x for x in spellings if not spellings[x] and listings.get(x, [""])[0] == UNKNOWN]
    if unplaced:
        warnings.warn(
            f"The exchange of {listing(unplaced, 5)} is not known, so they are not downloaded. In "
            "the constituents, write Yahoo's symbol with its suffix, as in BMW.DE, or the "
            "exchange's ISO code, as in XETR.",
            DataWarning,
            stacklevel=3,
        )
    wanted = list(dict.fromkeys([index, *(each[0] for each in spellings.values() if each)]))
    download.run(wanted, repair=wanted if repair else (), progress=progress)
    download.require([index])
    others = [each[1] for each in spellings.values() if each[1:] and each[0] in download.unknown]
    others = [symbol for symbol in dict.fromkeys(others) if symbol not in wanted]
    download.run(others, repair=others if repair else ())
    found, findings = {}, []
    for name, each in spellings.items():
        for symbol in [symbol for symbol in each if symbol in download.histories][:1]:
            history = download.histories[symbol]
            if cause := explain_impossible(history, download.first, download.last):
                findings.append(
                    Finding("unusable member", symbol, None, f"{cause} This member is left out.")
                )
                continue
            found[name] = symbol
            if symbol != name:
                findings.append(Finding("respelled", symbol, None, f"{name} in the constituents"))
    if not found:
        raise UnknownTickerError(
            f"Yahoo has no usable prices for any constituent, such as {next(iter(spellings))!r}. "
            "List Yahoo's symbols, with their exchange suffix as in BMW.DE, in `tickers` too."
        )
    return found, findings


def check_listings(
    members: pd.DataFrame, found: Mapping[Hashable, Any], histories: Mapping[str, History]
) -> None:
    """Refuse a member that Yahoo quotes in another currency than the constituents give."""
    wrong = [
        f"{name} in {stated}, but Yahoo's {found[name]} is in {quoted}"
        for name, (_, stated) in members.attrs.get(LISTINGS, {}).items()
        if stated and found.get(name) in histories and (quoted := histories[found[name]].currency)
        if main_unit(quoted) != main_unit(stated)
    ]
    if wrong:
        more = f"; and {len(wrong) - 5} more" if len(wrong) > 5 else ""
        raise DataError(
            f"The constituents have {'; '.join(wrong[:5])}{more}. Such a listing may be another "
            "company. In the file, write Yahoo's symbol with its exchange suffix, as in MC.PA, or "
            "correct the currency."
        )


def clean_tickers(tickers: str | Iterable[str] | None) -> list[str]:
    if isinstance(tickers, str):
        tickers = tickers.replace(",", " ").split()
    symbols = [clean_ticker(t) for t in tickers] if isinstance(tickers, Iterable) else []
    if not symbols:
        raise ParameterError(f"tickers must list at least one Yahoo symbol; got {tickers!r}.")
    if repeated := [symbol for symbol in dict.fromkeys(symbols) if symbols.count(symbol) > 1]:
        raise ParameterError(f"tickers has {', '.join(repeated)} more than once. List each once.")
    return symbols


def find_caveats(histories: dict[str, History], index: str) -> Iterator[Finding]:
    if failed := [
        symbol
        for symbol, history in histories.items()
        if any(finding.kind == NOT_REPAIRED for finding in history.findings)
    ]:
        detail = f"The repair failed for {', '.join(failed)}, whose prices are as Yahoo gave them."
        yield Finding("failed repair", None, None, f"{detail} Try again later.")
    if _PRICE_INDEXES.fullmatch(index):
        better = "^SP500TR" if index in ("^GSPC", "^SPX") else "a total-return index or a fund"
        detail = (
            f"{index} is a price index, which leaves out dividends, while the stocks' prices "
            f"include them. Portfolios therefore seem to beat the index. Use {better} instead."
        )
        yield Finding("price index", None, None, detail)
