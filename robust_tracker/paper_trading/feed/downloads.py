"""Closes as traded, with splits and distributions, from Yahoo."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from robust_tracker.data.constituents import member_assets, member_spellings
from robust_tracker.data.currencies import currency_code
from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text
from robust_tracker.data.quality import summarise, tabulate
from robust_tracker.data.yahoo import download as yahoo
from robust_tracker.data.yahoo.bars import History
from robust_tracker.data.yahoo.history import Download, period
from robust_tracker.data.yahoo.rates import with_dividends_as_quoted
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.feed import calendars
from robust_tracker.paper_trading.sources import NOISE, Action, Reading, Request, Source
from robust_tracker.paper_trading.store.schema import CAPITAL_GAIN, DIVIDEND, SPLIT

# London, Johannesburg and Tel Aviv, where Yahoo mixes up a currency and its hundredth.
_TWO_UNITS = (".L", ".IL", ".JO", ".TA")
# Shares of the price from which a fall on the ex-date stands out from a stock's or a fund's noise.
_LARGE_DIVIDEND, _LARGE_GAIN = 0.05, 0.02

Histories = dict[str, History]


def download(
    source: Source, request: Request, members: pd.DataFrame | None, lists: pd.DataFrame | None
) -> Reading:
    """Download up to today: Yahoo scales old closes by every later split, which we undo.

    Once the account is open, a ticker that Yahoo has dropped is only absent.
    """
    index, recent, is_opening = str(source.index), request.recent, request.last_bar is None
    histories: Histories = {}
    if recent is not None:
        histories = _fetch(source, [index, *request.assets], recent.index[0], [])
        whole = [name for name, each in histories.items() if _is_rewritten(each, recent)]
    else:
        whole = [index, *request.assets]
    joining = {} if lists is None or (is_opening and source.tickers) else _joining(lists, request)
    joining = {name: each for name, each in joining.items() if name not in source.left_out}
    whole += [each[0] for each in joining.values()]
    fetched = _fetch(source, whole, source.start, [index, *request.assets] if is_opening else [])
    others = [each[1] for each in joining.values() if each[1:] and each[0] not in fetched]
    fetched |= _fetch(source, others, source.start, [])
    # The index's dates are the bars, so it must reach as far back as any asset.
    if index not in fetched and (fetched or index not in histories):
        fetched |= _fetch(source, [index], source.start, [index])
    histories |= fetched
    if lists is not None:
        found = {name: each for name in joining for each in joining[name] if each in histories}
        yahoo.check_listings(lists, found, histories)
        lists = lists.assign(asset=lists["asset"].replace(found)).drop_duplicates(["date", "asset"])
    return _reading(histories, index, members, lists)


def _joining(lists: pd.DataFrame, request: Request) -> dict[Hashable, list[str]]:
    """Yahoo's possible symbols for each constituent that is no asset yet."""
    known = member_assets(lists, request.assets)
    return {
        name: each for name, each in member_spellings(lists).items() if each and name not in known
    }


def _fetch(source: Source, symbols: list[str], start: object, required: list[str]) -> Histories:
    symbols, run = list(dict.fromkeys(symbols)), Download(*period(start))
    run.run(symbols, repair=[symbol for symbol in symbols if symbol.endswith(_TWO_UNITS)])
    # Until Yahoo knows a new symbol, the old one serves.
    former = {old: new for old, new in source.renamed.items() if new in run.unknown}
    run.run(list(former), repair=[symbol for symbol in former if symbol.endswith(_TWO_UNITS)])
    run.require(required)
    return {
        former.get(symbol, symbol): with_dividends_as_quoted(
            history.in_main_unit() if source.main_units else history
        )
        for symbol, history in run.histories.items()
    }


def _is_rewritten(history: History, recent: pd.DataFrame) -> bool:
    """Whether Yahoo has changed the recent closes, so that the whole history must be read."""
    if history.ticker not in recent.columns:
        return True
    ratios = history.traded_closes.reindex(recent.index) / recent[history.ticker]
    is_repaired = any(finding.kind == "repaired" for finding in history.findings)
    return is_repaired or bool(((ratios - 1).abs() > NOISE).any())


def _reading(
    histories: Histories, index: str, members: pd.DataFrame | None, lists: pd.DataFrame | None
) -> Reading:
    closes = {symbol: history.traded_closes for symbol, history in histories.items()}
    levels = closes.pop(index).rename(index)
    if not closes:
        raise DataError("Yahoo has no prices for any of the tickers. Try again later.")
    market = Market(pd.DataFrame(closes).sort_index(), levels, membership=members)
    actions, doubts = [], {}
    for symbol, history in histories.items():
        ratios = history.bars["Stock Splits"].fillna(0.0)
        for day, ratio in ratios[(ratios != 0) & (ratios != 1)].items():
            actions.append(Action("", symbol, SPLIT, label_text(day), ratio, ratio))
        peer = None if symbol == index else histories[index]
        for action, doubt in _distributions(symbol, history, peer):
            actions.append(action)
            if doubt:
                doubts[symbol, action.ex_date] = doubt
    actions.sort(key=lambda action: (action.ex_date, action.kind != SPLIT))
    caveats = [caveat.detail for caveat in yahoo.find_caveats(histories, index)]
    repairs = [f for each in histories.values() for f in each.findings if f.kind == "repaired"]
    caveats += summarise(tabulate(repairs, dated=True))
    exchange = calendars.of_yahoo(histories[symbol].exchange for symbol in closes)
    codes = {x: code for x, each in histories.items() if (code := currency_code(each.currency))}
    return Reading(market, market, actions, doubts, caveats, lists, exchange, codes)


def _distributions(
    symbol: str, history: History, index: History | None
) -> Iterator[tuple[Action, str]]:
    """Each dividend and capital gain, with what is wrong with it, if anything."""
    closes, dividends = history.bars["Close"], history.bars["Dividends"].fillna(0.0)
    days = dividends.index[dividends > 0].union(pd.DatetimeIndex(list(history.capital_gains)))
    if days.empty:
        return
    before, splits = closes.ffill().shift(), history.split_factors
    falls = 1 - closes / before
    if index is not None:
        moves = index.bars["Adj Close"].pct_change().reindex(closes.index).fillna(0.0)
        falls += moves
    for day in days[before[days].notna()]:
        cash, gain, price = dividends[day], history.capital_gains.get(day, 0.0), before[day]
        fall, doubt = falls[day] * price, ""
        unit = history.dividend_currencies.get(day, history.currency)
        if cash > 0 and unit != history.currency:
            doubt = f"is in {unit}, but the price is in {history.currency}"
        elif 0 < gain <= cash * (1 + NOISE):
            if not (gain > _LARGE_GAIN * price and np.isfinite(fall)):
                doubt = f"may already include the capital gain of {gain * splits[day]:.6g}"
            elif fall < cash + gain / 2:  # Yahoo has counted the gain in the dividend too.
                cash = cash - gain if cash > gain * (1 + NOISE) else 0.0
        share = (cash + gain) / price
        if not doubt and share > _LARGE_DIVIDEND and not fall > (cash + gain) / 2:
            doubt = f"is {share:.1%} of the price, but the price did not fall by that much"
        factors = {DIVIDEND: factor_of(cash / price)}
        factors[CAPITAL_GAIN] = factor_of(share) / factors[DIVIDEND]
        for kind, amount in ((DIVIDEND, cash), (CAPITAL_GAIN, gain)):
            if amount > 0:
                value = amount * splits[day]
                yield Action("", symbol, kind, label_text(day), value, factors[kind]), doubt


def factor_of(share: float) -> float:
    """Yahoo's adjustment for a distribution of this share of the close before it."""
    # A dividend above the price is impossible. It is not adjusted for in full, so that the check
    # for jumps finds it.
    return 1 / (1 - share) if share < 1 else 1 + share
