"""Which assets an account has, and which of them may be held at each new bar."""

import bisect
import dataclasses
import hashlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.constituents import apply_constituents, member_assets
from robust_tracker.data.index_weights import place
from robust_tracker.data.market import Market, sectors_on, source_rows, weight_snapshots
from robust_tracker.data.periods import label_text
from robust_tracker.paper_trading.feed.currencies import check_newcomers, with_rates
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.sources import Reading
from robust_tracker.paper_trading.store.rows import Dated, Note
from robust_tracker.paper_trading.store.schema import ADD, EXCLUDE, INCLUDE

_NAMED = 10


def closes_on(market: Market, dates: list[str], symbols: list[str]) -> Floats:
    """A market's closes as (dates, symbols), with the index in the last column."""
    rows = market.prices.index.get_indexer(pd.DatetimeIndex(np.array(dates, "datetime64[us]")))
    places = {str(name): i for i, name in enumerate(market.prices.columns)}
    columns = np.array([places.get(symbol, -1) for symbol in symbols[:-1]], dtype=int)
    prices = np.where(columns >= 0, market.prices.to_numpy()[np.ix_(rows, columns)], np.nan)
    closes = np.column_stack([prices, market.index.to_numpy()[rows]])
    return np.where(rows[:, None] >= 0, closes, np.nan)


def newcomers(settings: AccountSettings, reading: Reading) -> list[str]:
    """The constituents that the source has prices for, and the account does not yet trade."""
    if reading.constituents is None or settings.source.assets:
        return []
    prices = reading.market.prices.rename(columns=str)
    columns = dict.fromkeys([*settings.assets, *prices.columns[prices.notna().any()]])
    found = member_assets(reading.constituents, columns)
    return [str(name) for name in dict.fromkeys(found.values()) if name not in settings.assets]


def admit(history: SeenPrices, reading: Reading, names: list[str]) -> SeenPrices:
    """Append assets with their past prices. They were no members then, so no decision changes."""
    if not names:
        return history
    check_newcomers(history, reading, names)
    settings, dates = history.settings, history.dates

    def widened(table: Floats | Flags, more: Floats | float) -> Floats:
        more = np.broadcast_to(more, (len(table), len(names)))
        return np.hstack([table[:, :-1], more, table[:, -1:]])

    closes = closes_on(reading.market, dates, [*names, settings.index])[:, :-1]
    rows = closes_on(reading.rows, history.rows.dates, [*names, settings.index])[:, :-1]
    actions = [
        action._replace(date=dates[bisect.bisect_left(dates, action.ex_date)])
        for action in reading.actions
        if action.symbol in names and dates[0] < action.ex_date <= dates[-1]
    ]
    wider = SeenPrices(
        dataclasses.replace(settings, assets=[*settings.assets, *names]),
        dates,
        widened(history.closes, closes),
        widened(history.latest, closes),
        widened(history.members, False).astype(bool),
        [*history.actions, *actions],
        Dated(history.rows.dates, widened(history.rows.values, rows)),
        Dated(history.weights.dates, widened(history.weights.values, False)),
        history.rates,
        history.as_of,
        {name: Dated(x.dates, widened(x.values, np.nan)) for name, x in history.scores.items()},
    )
    return with_rates(wider, reading)


def follow_index(
    history: SeenPrices, known: int, reading: Reading
) -> tuple[SeenPrices, list[Note]]:
    """Fill in the members, weights and sectors of the bars from `known` on."""
    members, dates = history.members.copy(), history.dates[known:]
    notes: list[Note] = []
    if reading.constituents is not None:
        history, members[known:, :-1] = _from_lists(history, known, reading.constituents)
        notes += _unpriced(history.settings, reading.constituents)
    settings = history.settings
    if (table := reading.market.membership) is not None:
        table = table.rename(columns=str).set_axis(table.index.strftime("%Y-%m-%d"))
        members[known:, :-1] = table.reindex(dates, columns=settings.assets, fill_value=False)
    _overrule(history, known, members)
    if reading.constituents is not None and known:
        notes += _changes(settings.assets, history.dates, members, known)
    return dataclasses.replace(history, members=members), notes


def standing(settings: AccountSettings, date: str) -> dict[str, str]:
    """The user's last word up to a date on each asset that has one: ADD or EXCLUDE."""
    words: dict[str, str] = {}
    for entry in settings.of_kind(ADD, EXCLUDE, INCLUDE):
        if entry.date <= date:
            words |= dict.fromkeys(entry.detail["symbols"], entry.kind)
    return {symbol: word for symbol, word in words.items() if word != INCLUDE}


def _overrule(history: SeenPrices, known: int, members: Flags) -> None:
    """An added asset counts as a member from its date on, and an excluded one as none."""
    settings = history.settings
    if not settings.of_kind(ADD, EXCLUDE):
        return
    for bar in range(known, len(history.dates)):
        for symbol, word in standing(settings, history.dates[bar]).items():
            members[bar, settings.assets.index(symbol)] = word == ADD


def _from_lists(history: SeenPrices, known: int, lists: pd.DataFrame) -> tuple[SeenPrices, Flags]:
    """Take each list at the first new bar at which it was known."""
    settings, bars = history.settings, history.market.prices.index[known:]
    first = lists["date"].min()
    if first > bars[-1] and known:
        return history, np.tile(history.members[known - 1, :-1], (len(bars), 1))
    # A list that is dated after the stored history is not in force yet. It only tells which prices
    # to fetch.
    lists = lists[~(lists["date"] > max(bars[-1], first))] if first is not pd.NaT else lists
    digests = {
        date: hashlib.sha256(each.to_csv(index=False).encode()).hexdigest()
        for date, each in lists.groupby("date", dropna=False)
    }
    taken = [date for date, digest in digests.items() if digest == settings.last_list]
    lists = lists.assign(weight=lists["weight"].mask(lists["date"].isin(taken)))
    rows = source_rows(history.market)
    plain = Market(*rows, periods_per_year=settings.periods_per_year)
    market = apply_constituents(plain, lists)
    assert market.membership is not None
    members = market.membership.loc[bars].to_numpy(dtype=bool, copy=True)
    if known:
        members[bars < first] = history.members[known - 1, :-1]
    weights, last_list = history.weights, settings.last_list
    if (snapshots := weight_snapshots(market)) is not None:
        placed = place(snapshots, bars, rows.prices).dropna(how="all")
        values = np.column_stack([placed.to_numpy(), np.zeros(len(placed))])
        weights = weights.then(list(map(label_text, placed.index)), values)
        last_list = list(digests.values())[-1] if len(placed) else last_list
    settings = dataclasses.replace(_with_sectors(history, market, bars), last_list=last_list)
    return dataclasses.replace(history, settings=settings, weights=weights), members


def _with_sectors(history: SeenPrices, market: Market, bars: pd.Index) -> AccountSettings:
    """The settings with the sectors that `market` knows at some new bars."""
    settings = history.settings
    sectors, changes = dict(settings.sectors), list(settings.sector_changes)
    if sectors and not changes:  # Schema 3 kept only the latest.
        changes.append({"date": history.dates[0], "sectors": dict(sectors)})
    for bar in bars[:1] if market.sector_history is None else bars:
        known = sectors_on(market, bar)
        new = (
            {}
            if known is None
            else {x: y for x, y in known.dropna().items() if sectors.get(str(x)) != y}
        )
        if new:
            changes.append({"date": label_text(bar), "sectors": new})
            sectors |= {str(x): y for x, y in new.items()}
    return dataclasses.replace(settings, sectors=sectors, sector_changes=changes)


def _unpriced(settings: AccountSettings, lists: pd.DataFrame) -> Iterator[Note]:
    names = [name for name in lists["asset"].unique() if name not in settings.source.left_out]
    found = member_assets(lists, settings.assets)
    if not settings.source.assets and (lost := [name for name in names if name not in found]):
        yield Note("revision", f"The source has no prices for the constituents {named(lost)}.")


def _changes(assets: list[str], dates: list[str], members: Flags, known: int) -> Iterator[Note]:
    for bar in range(known, len(dates)):
        before, now = members[bar - 1, :-1], members[bar, :-1]
        for word, moved in (("Added to", now & ~before), ("Removed from", before & ~now)):
            if moved.any():
                names = named([assets[i] for i in np.flatnonzero(moved)])
                yield Note("members", f"{word} the assets to hold from {dates[bar]}: {names}.")


def named(symbols: list[str]) -> str:
    """List some symbols in a sentence."""
    more = f" and {len(symbols) - _NAMED} more" if len(symbols) > _NAMED else ""
    return ", ".join(symbols[:_NAMED]) + more
