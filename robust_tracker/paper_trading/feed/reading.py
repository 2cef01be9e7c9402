"""Read an account's source: files or Yahoo, and the lists of constituents."""

import dataclasses
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import pandas as pd

from robust_tracker.data.constituents import member_currencies
from robust_tracker.data.currencies import AS_QUOTED
from robust_tracker.data.files import read_market
from robust_tracker.data.files.constituents import load_constituents
from robust_tracker.data.files.options import Options
from robust_tracker.data.files.scores import read_scores
from robust_tracker.data.files.sources import list_files, read_membership
from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text
from robust_tracker.data.scores import ByAsset
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.feed import calendars
from robust_tracker.paper_trading.feed.currencies import read_fx
from robust_tracker.paper_trading.feed.downloads import download, factor_of
from robust_tracker.paper_trading.sources import (
    CASH,
    Action,
    Reading,
    Request,
    Source,
    under_new_names,
)
from robust_tracker.paper_trading.store.schema import CAPITAL_GAIN, DIVIDEND

# The reader's options that also serve the files of members.
LIST_OPTIONS = ("dayfirst", "decimal", "encoding", "sheet")


def read(source: Source, folder: Path, as_of: str, request: Request) -> Reading:
    """Read the source up to `as_of`."""
    given = {name: value for name, value in source.reader.items() if name in LIST_OPTIONS}
    options, members, lists = Options(**given, companion=True), None, None
    if source.membership is not None:
        members = _renamed_members(read_membership(folder / source.membership, options), source)
    if source.constituents:
        lists = load_constituents([folder / path for path in source.constituents], options)
        lists = _in_force(lists, request.last_bar or source.start, as_of)
        lists = lists.assign(asset=lists["asset"].map(str).replace(source.renamed))
        lists = lists.drop_duplicates(["date", "asset"])
    if source.files:
        market, codes = _read_files(source, folder, members)
        codes = ({} if lists is None else member_currencies(lists, market.prices.columns)) | codes
        quoted = {source.renamed.get(str(name), str(name)): code for name, code in codes.items()}
        whole = Reading(
            market, market, _dividends_of(market), constituents=lists, currencies=quoted
        )
    else:
        whole = download(source, request, members, lists)
    if not whole.rows.dated:
        raise DataError(
            f"A paper account needs dates, and {whole.rows!r} has none. Add a column of dates."
        )
    rows, lists = whole.rows.select(None, source.start, as_of), whole.constituents
    labels = rows.prices.index
    if lists is not None and labels[-1] < whole.rows.prices.index[-1]:
        # Weights without a date are today's, which a past date must not see.
        lists = lists.assign(weight=lists["weight"].where(lists["date"].notna(), np.nan))
    exchange = source.exchange or whole.exchange
    if exchange and not (source.exchange or calendars.fits(exchange, labels)):
        exchange = None
    bars = rows
    if source.frequency is not None:
        is_daily = 200 < rows.periods_per_year < 300
        is_over = is_daily and calendars.ends_period(exchange, labels[-1], source.frequency)
        bars = rows.resample(source.frequency, keep_unfinished=is_over)
    part = dataclasses.replace(whole, market=bars, rows=rows, constituents=lists, exchange=exchange)
    return dataclasses.replace(
        part, fx=read_fx(source, folder, part), scores=_scores(source, folder)
    )


def _scores(source: Source, folder: Path) -> dict[str, ByAsset]:
    """The file's scores, under today's symbols."""
    if source.scores is None:
        return {}
    options = {name: source.reader.get(name) for name in ("dayfirst", "decimal")}
    scores = read_scores(folder / source.scores, **options)
    for name, values in scores.items():
        table = under_new_names(
            values if isinstance(values, pd.DataFrame) else values.to_frame().T, source.renamed
        )
        scores[name] = table if isinstance(values, pd.DataFrame) else table.iloc[0]
    return scores


def _in_force(lists: pd.DataFrame, first: str | None, last: str) -> pd.DataFrame:
    """The lists that hold at some time between two dates, or else the first that will."""
    dates = lists["date"]
    if dates.isna().all():
        return lists
    earlier = dates[dates <= pd.Timestamp(first)] if first else dates[:0]
    start = earlier.max() if len(earlier) else dates.min()
    return lists[dates.between(start, max(pd.Timestamp(last), start))]


def _renamed_members(table: pd.DataFrame, source: Source) -> pd.DataFrame:
    for old, new in source.renamed.items():
        if old in table.columns:
            either = table.filter(items=[old, new]).eq(1).any(axis=1)
            table = table.drop(columns=old).assign(**{new: either})
    return table


def _read_files(
    source: Source, folder: Path, members: pd.DataFrame | None
) -> tuple[Market, dict[Hashable, str]]:
    """The closes as they are quoted, and their currencies where those are known."""
    index = source.index if source.index_file is None else folder / source.index_file
    files = [folder / file for file in source.files]
    if apart := [(folder / p).resolve() for p in source.companions()]:
        found = list_files(files, Options())
        files = [f for f in found if not any(f.resolve().is_relative_to(p) for p in apart)] or files
    options = source.reader | {"fx": AS_QUOTED}
    if isinstance(options.get("currencies"), str):
        options["currencies"] = folder / options["currencies"]
    if options.get("dividends", CASH) != CASH:
        options["dividends"] = folder / options["dividends"]
    market = read_market(files, index, membership=None if source.renamed else members, **options)
    codes = market._quotation.codes
    if not source.renamed:
        return market, codes
    paid, gains = (
        None if x is None else under_new_names(x.where(x > 0).rename(columns=str), source.renamed)
        for x in (market.dividends, market.capital_gains)
    )
    return Market(
        under_new_names(market.prices.rename(columns=str), source.renamed),
        market.index,
        membership=members,
        periods_per_year=market.periods_per_year,
        name=market.name,
        dividends=paid,
        capital_gains=gains,
    ), codes


def _dividends_of(market: Market) -> list[Action]:
    if (paid := market.dividends) is None:
        return []
    amounts, before = paid.to_numpy(), market.prices.ffill().shift().to_numpy()
    gains = 0.0 * amounts if market.capital_gains is None else market.capital_gains.to_numpy()
    actions = []
    for at in map(tuple, np.argwhere(amounts > 0).tolist()):
        symbol, date = str(paid.columns[at[1]]), label_text(paid.index[at[0]])
        cash, gain, close = float(amounts[at] - gains[at]), float(gains[at]), float(before[at])
        factor = factor_of(cash / close)
        if cash:
            actions.append(Action("", symbol, DIVIDEND, date, cash, factor))
        if gain:
            factor = factor_of((cash + gain) / close) / factor
            actions.append(Action("", symbol, CAPITAL_GAIN, date, gain, factor))
    return actions
