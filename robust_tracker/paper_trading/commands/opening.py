"""A new account: its arguments checked, its settings, and the warm-up history."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from robust_tracker import checks
from robust_tracker.analysis.compare import loss_of, with_twin
from robust_tracker.book.execution import Execution
from robust_tracker.data.constituents import member_assets
from robust_tracker.data.durations import bars_of
from robust_tracker.data.holdings import TAX_TABLES, Holdings
from robust_tracker.data.market import Market
from robust_tracker.data.periods import PERIODS_PER_YEAR, RESAMPLED, date_argument, label_text
from robust_tracker.data.yahoo import download as yahoo
from robust_tracker.engine.backtest import decide_all
from robust_tracker.engine.strategy import WeighsTax
from robust_tracker.errors import DataError, DataWarning, ParameterError, TrackerError
from robust_tracker.paper_trading.commands import transfer
from robust_tracker.paper_trading.feed import calendars, guards
from robust_tracker.paper_trading.feed.currencies import check_opening, currency_options
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.feed.reading import LIST_OPTIONS, read
from robust_tracker.paper_trading.feed.reconcile import reconcile
from robust_tracker.paper_trading.lots import first_lots, tax_at
from robust_tracker.paper_trading.runner import without_advice
from robust_tracker.paper_trading.settings import (
    AccountSettings,
    Instruction,
    Opening,
    StopThresholds,
    fingerprints,
)
from robust_tracker.paper_trading.sources import CASH, Reading, Request, Source, relative_to
from robust_tracker.paper_trading.store import file as account_file
from robust_tracker.paper_trading.store.rows import Activity
from robust_tracker.paper_trading.store.schema import (
    ALPACA,
    BOOKS,
    DEPOSIT,
    EXCLUDE,
    MAIN,
    SIMULATED,
    VENUES,
)
from robust_tracker.paper_trading.venues import alpaca
from robust_tracker.strategy.base import Tracker, make_panel
from robust_tracker.strategy.files import from_settings, plain, to_settings

_READER_OPTIONS = (
    "dayfirst",
    "decimal",
    "price_column",
    "columns",
    "scores",
    "returns",
    "percent",
    "encoding",
    "sheet",
    "periods_per_year",
    "membership",
    "constituents",
    "dividends",
    "currency",
    "currencies",
    "fx",
)
# Easter closes many markets from Thursday evening to Tuesday morning.
_GRACE_DAYS = 5


def describe_source(
    folder: Path,
    files: Any,
    tickers: Any,
    index: Any,
    assets: Iterable[str] | None,
    start: Any,
    frequency: str | None,
    exchange: str | None,
    options: dict[str, Any],
) -> Source:
    """Check the arguments of `PaperAccount.init` that say where the prices come from."""
    for name in options:
        checks.choice("An option of the reader", name, _READER_OPTIONS)
    reader = {name: value for name, value in options.items() if value is not None}
    membership, scores = reader.pop("membership", None), reader.pop("scores", None)
    lists = _paths(folder, reader.pop("constituents", None))
    paths = _paths(folder, files)
    paid = reader.pop("dividends", None)
    if paid is not None and not (isinstance(paid, str) and paid == CASH):
        reader["dividends"] = _path(folder, paid)
    elif paths and paid:  # Yahoo's are always paid in cash.
        reader["dividends"] = CASH
    reader |= currency_options(reader, lambda path: _path(folder, path))
    if (files is not None and tickers is not None) or not (paths or lists or tickers is not None):
        raise ParameterError("Give exactly one source of prices: files, or Yahoo tickers.")
    if frequency is not None:
        checks.choice("frequency", frequency, ("daily", *RESAMPLED))
    symbols, index_file = [], None
    if not paths:
        if index is None:
            raise ParameterError(
                'Tickers need the index\'s symbol, such as "^SP500TR". Give `index` / `--index`.'
            )
        symbols = [] if tickers is None else yahoo.clean_tickers(tickers)
        index = yahoo.clean_ticker(index)
        if index in symbols:
            raise ParameterError(f"{index} is the index. Remove it from the tickers.")
        usable = (
            "currency",
            "fx",
            "columns",
            *(LIST_OPTIONS if lists or scores is not None else ()),
        )
        unused = [name for name in reader if name not in usable]
        unused += ["assets"] if assets is not None else []
        if unused:
            raise ParameterError(f"{unused[0]} applies to files, not to tickers. Remove it.")
    elif index is not None and (not isinstance(index, str) or Path(index).expanduser().is_file()):
        index, index_file = None, _path(folder, index)
    return Source(
        files=paths,
        tickers=symbols,
        assets=[assets]
        if isinstance(assets, str)
        else list(map(str, [] if assets is None else assets)),
        index=index,
        index_file=index_file,
        membership=None if membership is None else _path(folder, membership),
        start=None if start is None else label_text(date_argument("start", start)),
        frequency=None if frequency == "daily" else frequency,
        reader=plain(reader),
        main_units=True,
        constituents=lists,
        scores=None if scores is None else _path(folder, scores),
        exchange=None if exchange is None else calendars.check_exchange(exchange),
    )


def _paths(folder: Path, given: Any) -> list[str]:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    return [_path(folder, path) for path in listed]


def _path(folder: Path, path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise ParameterError(
            f"An account reads its data again at each step, so it needs paths; got "
            f"{type(path).__name__}. Save the data to a file, and give that file's name."
        )
    return relative_to(folder, path)


def open_account(
    path: Path,
    strategy: Tracker,
    source: Source,
    execution: Execution,
    holdings: Holdings | None,
    as_of: str,
    limits: tuple[int | None, float, float | None],
    venue: str,
) -> None:
    """Write an account whose first step starts at the last bar that is finished by `as_of`."""
    folder, (stale_days, jump, turnover) = path.parent, limits
    if stale_days is not None:
        stale_days = checks.integer("stale_days", stale_days, minimum=0)
    if turnover is not None:
        turnover = checks.number("turnover_limit", turnover, above=0)
    jump = checks.number("jump_limit", jump, above=0)
    if not source.files and source.start is None:
        yearly = PERIODS_PER_YEAR[source.frequency or "daily"]
        years = 1.1 * (bars_of(strategy.window, yearly) + 5) / yearly
        start = pd.Timestamp(as_of) - pd.Timedelta(days=math.ceil(365 * years) + 14)
        source = dataclasses.replace(source, start=label_text(start))
    broker: dict[str, Any] = {}
    past: list[Activity] = []
    if checks.choice("venue", venue, VENUES) == ALPACA:
        if holdings is not None and holdings.lots is None:
            raise ParameterError("The account opens with what Alpaca holds. Leave out holdings.")
        tables = {name: getattr(holdings, name, None) for name in TAX_TABLES}
        holdings, broker, past = alpaca.opening()
        holdings = dataclasses.replace(holdings, **tables)  # type: ignore[arg-type]
    if venue != SIMULATED and source.reader.get("returns"):
        raise ParameterError("Real orders cannot be sized from returns. Give files of prices.")
    held = [] if holdings is None or source.files else transfer.more_tickers(holdings, source)
    reading = read(source, folder, as_of, Request([*source.tickers, *held]))
    chosen = reading.market.select(source.assets or source.tickers or None)
    assets, opened = list(map(str, chosen.prices.columns)), label_text(chosen.prices.index[-1])
    opening = (
        Opening(execution.cash) if holdings is None else transfer.take(holdings, reading, as_of)
    )
    if venue == ALPACA and {source.currency, *map(reading.currencies.get, assets)} - {None, "USD"}:
        raise ParameterError(
            "Alpaca trades in USD only. Give assets in USD, and no other currency."
        )
    mixed = check_opening(source, reading, [*assets, *opening.shares], holdings)
    # Holdings that are not among the assets are only there to be sold.
    strangers = [name for name in opening.shares if name not in assets]
    if reading.constituents is not None and source.tickers:
        names = list(reading.constituents["asset"].unique())
        found = member_assets(reading.constituents, assets)
        source = dataclasses.replace(source, left_out=[x for x in names if x not in found])
    if stale_days is None:
        yearly = reading.rows.periods_per_year
        stale_days = _GRACE_DAYS + (0 if yearly >= 250 else round(365 / yearly))
    settings = AccountSettings(
        strategies={},  # The twin depends on the market, which needs these settings.
        names={},
        code={},
        loss="",
        execution=Execution(**plain(execution)),
        source=dataclasses.replace(source, followed=reading.exchange),
        limits=StopThresholds(stale_days, jump, turnover),
        assets=[*assets, *strangers],
        index=chosen.name,
        periods_per_year=chosen.periods_per_year,
        first_bar=len(chosen) - 1,
        opened=opened,
        home=str(folder),
        opening=opening,
        venue=venue,
        broker=broker,
        instructions=(Instruction(0, "", EXCLUDE, {"symbols": strangers}),) if strangers else (),
    )
    whole, notes = reconcile(SeenPrices.empty(settings), reading)
    prices = {name: x / whole.rate(name, opened) for name, x in opening.prices.items()}
    settings = dataclasses.replace(settings, opening=dataclasses.replace(opening, prices=prices))
    reading.caveats.extend(mixed)
    described = describe_strategy(strategy, whole.market, folder)
    code = fingerprints([described["strategies"]], folder)
    settings = dataclasses.replace(settings, **described, code=code)
    settings.check_costs(opened)
    if tax_at(settings, MAIN, opened):
        # Called only to refuse, before anything is written, holdings that lack their tax lots.
        first_lots(settings)
    rehearse(settings.strategies, whole.market, folder, settings.first_bar)
    _warn(whole, reading, settings.window(MAIN), [x.text for x in notes if x.kind == "revision"])
    _write(path, settings, reading, as_of, past)


def _write(
    path: Path, settings: AccountSettings, reading: Reading, as_of: str, past: list[Activity]
) -> None:
    """Store the history before the opening bar, which the first step will add."""
    market, lists, empty = reading.market, reading.constituents, SeenPrices.empty(settings)
    if lists is not None:
        lists = lists.assign(weight=lists["weight"].where(lists["date"].notna()))
    warm_up = market.select(end=market.prices.index[-2])
    history, _ = reconcile(empty, dataclasses.replace(reading, market=warm_up, constituents=lists))
    with account_file.creation(path) as store:
        history.save(store, empty, store.log_step(as_of))
        for entry in settings.instructions:
            store.add_instruction(*entry)
        store.add_activities(past)
        cash = settings.opening.cash
        store.add("cash", [(book, settings.opened, None, DEPOSIT, cash) for book in BOOKS])


def describe_strategy(strategy: Tracker, market: Market, folder: Path) -> dict[str, Any]:
    """The settings that stand for a strategy and its twin."""
    window = bars_of(strategy.window, market.periods_per_year)
    if len(market) <= window:
        raise DataError(
            f"The source has {len(market)} finished bars up to "
            f"{label_text(market.prices.index[-1])}, and window={strategy.window} needs "
            f"{window + 1}. Give more history, or a shorter window."
        )
    named = with_twin(strategy, market)
    stored = [to_settings(each, folder) for each in named.values()]
    return {
        "strategies": dict(zip(BOOKS, stored, strict=True)),
        "names": dict(zip(BOOKS, named, strict=True)),
        "loss": loss_of(strategy),
        "weighs_tax": isinstance(strategy, WeighsTax),
    }


def rehearse(strategies: dict[str, Any], market: Market, folder: Path, bar: int) -> None:
    """Make a first decision, so that a mistake shows now and not in the next cron run."""
    for book, stored in strategies.items():
        try:
            strategy = from_settings(stored, folder)
            with contextlib.nullcontext() if book == MAIN else without_advice():
                decide_all(strategy, make_panel(strategy, market), earliest=bar)
        except TrackerError as error:
            if book != MAIN:
                error.args = (
                    f"The non-robust twin, which runs beside the account, fails. {error}",
                )
            raise


def _warn(history: SeenPrices, reading: Reading, window: int, more: list[str]) -> None:
    first, watched = len(history.dates) - window, history.members[-1]
    found = [
        *guards.find_jumps(history, first, watched),
        *guards.find_doubts(history, first, reading, watched),
    ]
    caveats = [*reading.caveats, *more]
    if found:
        caveats.append(
            f"The prices before the first decision hold suspicious moves ({len(found)} in all). "
            f"{' '.join(note.text for note in found[:3])} "
            "If these prices are wrong, correct the source and open a new account."
        )
    lists = reading.constituents
    if lists is not None and (listed := lists["date"].min()) > pd.Timestamp(reading.newest):
        caveats.append(
            f"The first list of constituents is of {label_text(listed)}, after the account opens. "
            "Until then the account holds only stocks that are known to survive, which flatters "
            "its results. Add earlier lists, or open the account at a later date."
        )
    for caveat in caveats:
        warnings.warn(caveat, DataWarning, stacklevel=4)
