"""What a user can tell an account between steps: deposits, declarations and changes."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from robust_tracker import checks
from robust_tracker.book.execution import Execution
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.symbols import likely_assets
from robust_tracker.data.yahoo.history import clean_ticker
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.paper_trading.commands.opening import describe_strategy, rehearse
from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed import actions, guards, members
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.feed.reading import read
from robust_tracker.paper_trading.lots import tax_at
from robust_tracker.paper_trading.settings import AccountSettings, fingerprints, python_files
from robust_tracker.paper_trading.sources import Action, Reading, Request, Source
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import (
    ADD,
    ALPACA,
    CLOSE,
    DEPOSIT,
    EXCLUDE,
    EXECUTION,
    INCLUDE,
    MAIN,
    OTHER_PURCHASE,
    REBALANCE,
    RENAME,
    SIMULATED,
    SPLIT,
    STRATEGY,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.venues.book import main_book
from robust_tracker.paper_trading.venues.runner import checked_rebooking, rebooking
from robust_tracker.paper_trading.venues.statement import assets_of
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.files import plain


class Change(NamedTuple):
    """The checked arguments of `PaperAccount.change`."""

    strategy: Tracker | None
    execution: Execution | None
    add: list[str]
    exclude: list[str]
    rename: dict[str, str]


def deposit(store: Store, today: str, amount: float, date: Any, note: str) -> str:
    """Enter a deposit, or a withdrawal that the account can pay."""
    if not (amount := checks.number("amount", amount)):
        raise ParameterError("amount must not be 0. To withdraw, give a negative amount.")
    history = SeenPrices.load(store)
    if history.settings.venue == ALPACA:
        raise ParameterError(
            "This account's cash is held at Alpaca. Move the money there, and the next step will "
            "book the transfer."
        )
    day, when = _start(history, date)
    book = main_book(store, history)
    if book.value <= 0:
        raise ParameterError(
            "The account is ruined: it has lost all its value, and takes no more money. Open a new "
            "account."
        )
    book.apply_pending(day)
    if book.value + amount <= 0:
        raise ParameterError(
            f"Cannot withdraw {-amount:,.2f} from an account that is worth {book.value:,.2f}. "
            "Withdraw less than its value."
        )
    text = f"{'Deposit' if amount > 0 else 'Withdrawal'} of {abs(amount):,.2f}, booked {when}."
    return _write(store, today, with_note(text, note), day, DEPOSIT, {"amount": amount})


def schedule(store: Store, today: str, kind: str, date: Any, note: str) -> str:
    """Enter a rebalance outside the schedule, or the closing of the account."""
    day, when = _start(SeenPrices.load(store), date)
    when = "at the next bar" if when == "from the next bar" else f"at the first bar {when}"
    texts = {
        REBALANCE: f"The account will rebalance {when}.",
        CLOSE: f"The account will sell everything {when}, and is closed once it holds no shares.",
    }
    return _write(store, today, with_note(texts[kind], note), day, kind, {})


def undo(store: Store, today: str) -> str:
    """Take back the last write that still stands."""
    step, venue = store.last_standing_write(), store.settings().get("venue")
    dates = [row.date for row in store.activities() if row.step == step]
    if step and venue == ALPACA and (dates or any(row[1] == step for row in store.orders())):
        raise AccountError(
            "The last step made orders or booked fills at Alpaca, and those cannot be taken back. "
            "To change what the account holds, use `rebalance` or `change`."
        )
    with rebooking(store, SeenPrices.load(store)):
        return store.undo(today)


def declare(
    store: Store, today: str, kind: str, symbol: str, value: float, date: Any, note: str
) -> str:
    """Enter a split or a dividend that the account does not have yet."""
    history, day = SeenPrices.load(store), label_text(date_argument("date", date))
    symbol = find_symbol(symbol, history.settings.symbols)
    action = Action("", symbol, kind, day, value, value)
    if day <= history.dates[0]:
        raise ParameterError(f"date must be after the first bar, {history.dates[0]}; got {day}.")
    for other in (*history.actions, *actions.declared_actions(history)):
        if actions.is_same(other, action):
            raise ParameterError(
                f"The account already has {actions.name_of(other)}. If those figures are wrong, "
                "repeat `undo` until they are gone, and then declare the right ones."
            )
    text = f"Declared {actions.name_of(action)}."
    if day <= history.dates[-1]:
        # A real book's shares have not followed closes that were restated for the split.
        is_real = history.settings.venue != SIMULATED and day > history.settings.opened
        is_due = is_real and actions.was_restated(history, action)
        if kind == SPLIT and not (is_due or actions.is_missing_from_prices(history, action)):
            raise ParameterError(
                f"The account's prices do not show {actions.name_of(action)}, or are already "
                "adjusted for it. Check the date, which is the first day at the new price, and the "
                "ratio, which is the new shares for each old one."
            )
        if is_real:
            text += " It is booked on that date" + (", by the next step." if kind != SPLIT else ".")
        elif day > history.settings.opened:
            text += (
                f" The next step books the {kind} for the shares held on that day. The orders and "
                "returns since then stay as they are, unless you undo those steps first."
            )
    with checked_rebooking(store, history):
        return _write(
            store, today, with_note(text, note), day, kind, {"symbol": symbol, "value": value}
        )


def add_other_purchases(store: Store, today: str, purchases: pd.DataFrame) -> str:
    """Enter the purchases that the account does not have yet, from a list or from its opening."""
    settings = AccountSettings.load(store)
    if not tax_at(settings, MAIN, END):
        raise AccountError(
            "Other accounts' purchases matter only for tax, and this account has none. Turn it "
            "on with `change` / `paper change --tax`."
        )
    known = Counter(
        (x.detail["symbol"], x.date, x.detail["count"]) for x in settings.of_kind(OTHER_PURCHASE)
    )
    known.update(
        (x["symbol"], x["date"], x["shares"])
        for x in settings.opening.tax_tables.get("other_purchases", [])
    )
    assets = assets_of(set(purchases["symbol"]), settings)
    listed = Counter(
        (assets.get(x.symbol, str(x.symbol)), label_text(x.date), x.shares)
        for x in purchases.itertuples()
    )
    new, step = list((listed - known).elements()), store.this_write()
    for symbol, day, count in new:
        store.add_instruction(step, day, OTHER_PURCHASE, {"symbol": symbol, "count": count})
    text = f"Added {len(new)} purchase{'s' * (len(new) != 1)} in other accounts."
    if len(new) < len(purchases):
        text += f" Left out {len(purchases) - len(new)} that the account already has."
    if new:
        store.log_step(today, [Note(OTHER_PURCHASE, text)])
    return text


def change(
    store: Store,
    today: str,
    folder: Path,
    wanted: Change,
    reading: Reading | None,
    date: Any,
    note: str,
) -> str:
    """Enter changes as one write. `reading` has the prices of the assets to add."""
    before = SeenPrices.load(store)
    (day, when), settings, words = _start(before, date), before.settings, []
    step = store.log_step(today)
    found: list[tuple[str, str, Any]] = []
    if wanted.rename:
        names = _new_names(settings, wanted.rename)
        store.rename(names)
        store.add_instruction(step, day, RENAME, names)
        settings.renamed(names).save(store, step)
        words += [f"{old} is now {new}" for old, new in names.items()]
        before = SeenPrices.load(store)
    history = before
    if reading is not None:
        history, found = _add(before, reading, wanted.add, day)
        words.append(f"added {', '.join(wanted.add)}")
    settings = history.settings
    if excluded := [find_symbol(name, settings.assets) for name in wanted.exclude]:
        found.append((day, EXCLUDE, {"symbols": excluded}))
        words.append(f"excluded {', '.join(excluded)}")
    if wanted.execution is not None:
        found.append((day, EXECUTION, _costs(settings, wanted.execution)))
        words.append(f"new costs ({_differences(plain(settings.at(day).execution), found[-1][2])})")
    if wanted.strategy is not None:
        detail = describe_strategy(wanted.strategy, history.market, folder)
        rehearse(detail["strategies"], history.market, folder, len(history.dates) - 1)
        found.append((day, STRATEGY, detail))
        old, new = settings.at(day).strategies[MAIN], detail["strategies"][MAIN]
        words.append(f"a new strategy ({_differences(old, new)})")
    for entry in found:
        store.add_instruction(step, *entry)
    settings = dataclasses.replace(settings, instructions=AccountSettings.load(store).instructions)
    settings.check_costs(day)
    if tax_at(settings, MAIN, day):
        main_book(store, history).stored_lots()  # It refuses missing lots and short sales.
    if wanted.strategy is not None:
        hashes = settings.code | fingerprints([detail["strategies"]], folder)
        needed = python_files(settings.strategies_from(day_after(history.dates[-1])))
        settings = dataclasses.replace(settings, code={file: hashes[file] for file in needed})
    dataclasses.replace(history, settings=settings).save(store, before, step)
    text = with_note(f"Changed {when}: {'; '.join(words)}.", note)
    jumps = guards.check_newcomers(history, len(history.dates), len(before.settings.assets))
    text = " ".join([text, *(jump.text for jump in jumps)])
    store.add("notes", [(step, "change", text)])
    return text


def check_change(
    source: Source,
    strategy: Tracker | None,
    execution: Execution | None,
    add: Any,
    exclude: Any,
    rename: Any,
) -> Change:
    """Check the arguments of `PaperAccount.change`. Yahoo's symbols are put in capitals."""
    if not isinstance(rename := {} if rename is None else rename, Mapping):
        raise ParameterError(f"rename must be like {{'FB': 'META'}}; got {rename!r}.")
    names = dict(zip(rename, clean_symbols("rename", rename.values(), source), strict=True))
    added, excluded = clean_symbols("add", add, source), clean_symbols("exclude", exclude, source)
    if strategy is None and execution is None and not (added or excluded or names):
        raise ParameterError("There is nothing to change. Give a strategy, costs or assets.")
    if both := [name for name in added if name in (*excluded, *names, *names.values())]:
        raise ParameterError(f"{both[0]} cannot be added and also excluded or renamed. Choose one.")
    return Change(strategy, execution, added, excluded, names)


def read_to_add(
    settings: AccountSettings, folder: Path, today: str, last_bar: str, names: list[str]
) -> Reading:
    """Read these assets' whole past. With one old asset, the reading works if none is known."""
    source = settings.source
    if not source.files:
        source = dataclasses.replace(source, constituents=[], membership=None)
    return read(source, folder, today, Request([settings.assets[0], *names], last_bar))


def clean_symbols(name: str, given: Any, source: Source) -> list[str]:
    if isinstance(given, str):
        given = [given] if source.files else given.replace(",", " ").split()
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise ParameterError(f"{name} must list symbols, as in ['AAPL']; got {given!r}.")
    return [str(symbol).strip() if source.files else clean_ticker(symbol) for symbol in given]


def _start(history: SeenPrices, date: Any) -> tuple[str, str]:
    """The day from which an entry counts, and the words for it."""
    last = history.dates[-1]
    day = last if date is None else label_text(date_argument("date", date))
    if day < last:
        raise ParameterError(
            f"date must not be before the account's last bar, {last}; got {day}. "
            "Undo the steps since then, or leave the date out."
        )
    if (closing := history.settings.closing) < END and max(day, day_after(last)) >= closing:
        raise ParameterError(
            f"The account is closed from {closing} on. Undo the closing, or open a new account."
        )
    return (day, f"from {day}") if day > last else (day_after(last), "from the next bar")


def _write(store: Store, today: str, text: str, day: str, kind: str, detail: Any) -> str:
    store.add_instruction(store.log_step(today, [Note(kind, text)]), day, kind, detail)
    return text


def with_note(text: str, note: str) -> str:
    if not isinstance(note, str):
        raise ParameterError(f"note must be text; got {note!r}.")
    return f"{text} Note: {note}" if note else text


def find_symbol(name: object, symbols: list[str]) -> str:
    found = likely_assets([str(name)], symbols).get(str(name), str(name))
    return checks.choice("The symbol", found, symbols)


def _new_names(settings: AccountSettings, rename: dict[str, str]) -> dict[str, str]:
    names = {find_symbol(old, settings.assets): new for old, new in rename.items()}
    for new in names.values():
        if not new or new in settings.symbols or list(names.values()).count(new) > 1:
            raise ParameterError(
                f"The new symbol {new!r} is empty or taken by another asset. If the last step "
                "added that symbol as a new asset, undo the step and then rename."
            )
    return names


def _add(
    history: SeenPrices, reading: Reading, names: list[str], day: str
) -> tuple[SeenPrices, list[tuple[str, str, Any]]]:
    settings, prices = history.settings, reading.market.prices.rename(columns=str)
    words, new = members.standing(settings, day), [x for x in names if x not in settings.assets]
    for name in new:
        if name == settings.index or name not in prices.columns or prices[name].isna().all():
            raise DataError(f"The source has no asset {name} with prices. Check the symbol.")
    # Adding an excluded asset only lifts its exclusion. The index's lists then decide again whether
    # it is a member.
    is_listed = bool(settings.source.constituents or settings.source.membership)
    back = [name for name in names if is_listed and words.get(name) == EXCLUDE]
    lists = [
        (history.dates[-1], EXCLUDE, [] if is_listed else new),  # They wait for their date.
        (day, INCLUDE, back),
        (day, ADD, [name for name in names if name not in back]),
    ]
    entries = [(date, kind, {"symbols": symbols}) for date, kind, symbols in lists if symbols]
    return members.admit(history, reading, list(dict.fromkeys(new))), entries


def _costs(settings: AccountSettings, execution: Execution) -> dict[str, Any]:
    if execution.delay != settings.execution.delay:
        raise ParameterError(
            f"The delay cannot change, as orders may be waiting for their fill. Give "
            f"delay={settings.execution.delay}, or open a new account from these holdings."
        )
    return plain(dataclasses.replace(execution, cash=settings.execution.cash))


def _differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    def changed(old: Any, new: Any, name: str) -> list[str]:
        if isinstance(old, dict) and isinstance(new, dict):
            return [x for key in old | new for x in changed(old.get(key), new.get(key), key)]
        return [] if old == new else [f"{name} from {old} to {new}"]

    return members.named(changed(old, new, "")) or "the same settings"
