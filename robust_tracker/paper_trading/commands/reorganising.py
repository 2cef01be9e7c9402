"""Declare a merger or a spin-off, and take in the stock that it gives."""

from typing import Any

from robust_tracker import checks
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import ParameterError
from robust_tracker.paper_trading.commands.instructions import find_symbol, with_note
from robust_tracker.paper_trading.feed import members
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.sources import Reading, Reorganisation
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import EXCLUDE, MERGER, SIMULATED, SPIN_OFF
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.runner import checked_rebooking

_RATIO = "ratio (new shares for each old one)"


def merger(symbol: Any, date: Any, into: Any, ratio: Any, cash: Any) -> Reorganisation:
    """Check the arguments of `PaperAccount.declare_merger`."""
    if (into is None) != (ratio is None) or (into is None and cash is None):
        raise ParameterError(
            "Say what each old share becomes: `into` with its `ratio`, or `cash`, or both. For a "
            "stock that has become worthless, give a cash of 0."
        )
    ratio = 0.0 if into is None else checks.number(_RATIO, ratio, above=0)
    cash = checks.number("cash (for each old share)", 0.0 if cash is None else cash, minimum=0)
    return Reorganisation(
        MERGER, symbol, label_text(date_argument("date", date)), into, ratio, cash
    )


def spin_off(symbol: Any, date: Any, into: Any, ratio: Any, cost_share: Any) -> Reorganisation:
    """Check the arguments of `PaperAccount.declare_spin_off`."""
    if into is None:
        raise ParameterError("into must be the new stock's symbol; got None.")
    share = checks.number("cost_share (a fraction: 0.2 is 20 %)", cost_share, above=0, below=1)
    day, ratio = label_text(date_argument("date", date)), checks.number(_RATIO, ratio, above=0)
    return Reorganisation(SPIN_OFF, symbol, day, into, ratio, cost_share=share)


def declare(
    store: Store, today: str, change: Reorganisation, reading: Reading | None, note: str
) -> str:
    """`reading` has the new stock's prices, if it is not an asset yet and has any."""
    before = SeenPrices.load(store)
    change, step, last = _checked(before, change), store.this_write(), before.dates[-1]
    settings, unwanted = before.settings, [change.symbol] if change.kind == MERGER else []
    with checked_rebooking(store, before):
        if reading is not None and change.into is not None and change.into not in settings.assets:
            history = members.admit(before, reading, [change.into])
            history.settings.check_costs(last)
            history.save(store, before, step)
            if not (settings.source.constituents or settings.source.membership):
                store.add_instruction(step, last, EXCLUDE, {"symbols": [change.into]})
        if unwanted:
            store.add_instruction(step, max(change.ex_date, last), EXCLUDE, {"symbols": unwanted})
        detail = {k: x for k, x in change._asdict().items() if k not in ("kind", "ex_date")}
        store.add_instruction(step, change.ex_date, change.kind, detail)
    text = with_note(" ".join(_sentences(SeenPrices.load(store), before, change)), note)
    store.log_step(today, [Note(change.kind, text)])
    return text


def _checked(history: SeenPrices, change: Reorganisation) -> Reorganisation:
    """Spell the symbols as the account does, and see whether an earlier declaration is replaced."""
    settings, last = history.settings, history.dates[-1]
    into = change.into and str(
        likely_assets([change.into], settings.assets).get(change.into, change.into)
    )
    symbol = find_symbol(change.symbol, settings.assets)
    if into in ("", symbol, settings.index):
        raise ParameterError(
            f"into must name another stock than {symbol}; got {into!r}. For a split use "
            "`declare_split` / `paper split`, and for a new symbol `change` with `rename`."
        )
    if change.ex_date <= settings.opened:
        raise ParameterError(
            f"date must be after the account's opening, {settings.opened}; got {change.ex_date}."
        )
    change = change._replace(symbol=symbol, into=into, known_from=day_after(last))
    for old in settings.reorganisations(is_real=False):
        if old.is_corrected_by(change) and max(old.ex_date, old.known_from) <= last:
            if settings.venue == SIMULATED:
                raise ParameterError(
                    f"The account has already booked {symbol}'s {old.kind} of {old.ex_date}. If "
                    "those figures are wrong, repeat `undo` until they are gone, and then "
                    "declare the right ones."
                )
            change = change._replace(only_real=True)
    return change


def _sentences(history: SeenPrices, before: SeenPrices, change: Reorganisation) -> list[str]:
    settings, is_late = history.settings, change.ex_date <= history.dates[-1]
    gives = [f"{change.ratio:g} of {change.into}"] if change.into else []
    gives += [f"{change.cash:g} in cash"] if change.cash or not gives else []
    words = [
        f"Declared {change.symbol}'s {change.kind} of {change.ex_date}: each share gives "
        f"{' and '.join(gives)}."
    ]
    if any(old.is_corrected_by(change) for old in before.settings.reorganisations(is_real=True)):
        words.append("It replaces the earlier declaration.")
    if settings.venue != SIMULATED and is_late:
        words.append("The shares and values since then were worked out again.")
    elif settings.venue == SIMULATED and history.is_restated(change):
        words.append(
            "The account gets no new shares, because it has already booked their worth from the "
            "source's prices. To get them, undo the steps since then first."
        )
    elif is_late:
        words.append(
            "The next step books it. Orders and returns since then stay as they are, and a "
            "holding that was closed as delisted stays closed, unless you undo those steps first."
        )
    if len(settings.assets) > len(before.settings.assets):
        words.append(
            f"{change.into} is a new asset. Outside the index, it is treated as a former member."
        )
    return words
