"""An account as it stands: its positions and its live tracking statistics."""

import bisect
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.arrays import Floats
from robust_tracker.book.book import worth
from robust_tracker.book.ledger import Ledger, from_first_fill, new_records
from robust_tracker.data.periods import label_text, period_numbers
from robust_tracker.engine.schedule import MEMBERS, Rule, calendar_bars, rules_of
from robust_tracker.metrics import BeatingTime
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed import calendars
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.lots import tax_at
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.schema import (
    BOOKS,
    DEPOSIT,
    MAIN,
    MANUAL,
    REBALANCE,
    SIMULATED,
    STRATEGY,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.venues.book import UnbookableFill, main_book
from robust_tracker.paper_trading.venues.orders import load_orders, shortfall
from robust_tracker.paper_trading.venues.timeline import Timeline
from robust_tracker.paper_trading.views import attention, tax
from robust_tracker.paper_trading.views.orders import waiting_orders
from robust_tracker.strategy.files import deciding_part

_LATEST_TE = "Latest TE (squared active return)"
_RECENT_NOTES = 10
_YEARS_AHEAD = 40  # in which a rebalance is looked for, if the schedule may have no more
_DOUBLINGS = 20  # of the number of coming bars that are searched


@dataclass(frozen=True, eq=False)
class Status:
    """The result of `PaperAccount.status`: the account as it stands after its last bar.

    Attributes
    ----------
    date : str or None
        The date of the last bar, or None before the first step.
    value, cash : float
        Both include the deposits, withdrawals and recorded fills that the next bar will book.
    next_rebalance : str or None
        The date on which the next rebalance is filled, or with real orders, decided. It is None if
        the account is closed or worthless, or if the schedule has no later date. Holidays are
        allowed for only if the exchange is known.
    positions : DataFrame
        For each asset held or wanted: shares, price, value, weight, the latest target weight,
        and drift, which is weight minus target.
    stats : DataFrame
        Time-weighted tracking statistics, with a column for the strategy and one for its twin.
    beating_time : BeatingTime
        In how many bars the strategy tracked better than its twin, as well, and worse.
    notes : list of str
        The account's last ten notes, the oldest first.
    paid_in, gain : float
        `paid_in` is the opening value plus deposits less withdrawals. `gain` is `value - paid_in`.
    expected_te, te_bound : float or None
        The annual tracking error to expect in the quarter after the last decision, and the bound
        that it stays below in nine quarters of ten, as fractions. None before a decision.
    realised_te : float or None
        The annual root mean squared active return of the last three months, or of the account's
        whole life if that is shorter.
    warnings : list of str
        What needs your attention: a `realised_te` above the bound that was forecast three months
        ago, overdrawn cash, a real holding without a price, or open orders at old prices.
    venue : str
        Where the account's orders are filled. The twin's are always simulated.
    open_orders : int
        The number of orders that are still to be filled.
    shortfall, shortfall_rate : float or None
        What the real fills of the account's orders have cost beyond the reference prices, with
        their fees: in cash, and as a share of the amount filled. None without such fills.
    closed : bool
        Whether the account has been closed and has sold everything.
    year_gains : dict or None
        With tax, the net gains realised in the current calendar year, by term: "short" and "long".
    do_not_buy : dict
        With tax, each stock whose purchase would wash a loss, in any of your accounts, and the last
        day on which it would.
    money_weighted_return : float or None
        The annual return on the money as it was paid in and out. None without such flows.
    """

    date: str | None
    value: float
    cash: float
    next_rebalance: str | None
    positions: pd.DataFrame
    stats: pd.DataFrame
    beating_time: BeatingTime
    notes: list[str]
    paid_in: float = math.nan
    gain: float = math.nan
    expected_te: float | None = None
    te_bound: float | None = None
    realised_te: float | None = None
    warnings: list[str] = field(default_factory=list)
    venue: str = SIMULATED
    open_orders: int = 0
    shortfall: float | None = None
    shortfall_rate: float | None = None
    closed: bool = False
    year_gains: dict[str, float] | None = None
    do_not_buy: dict[str, str] = field(default_factory=dict)
    money_weighted_return: float | None = None


def read_status(store: Store, history: SeenPrices) -> Status:
    """Summarise the stored rows. No source is read and no strategy is run."""
    book, settings = main_book(store, history), history.settings
    paid_in = settings.opening.value + settings.flow("", book.date) + book.apply_pending()
    stats, beating_time, active = _live_stats(store, history)
    expected, bound = store.forecast(history.dates[-1])
    realised, warnings = _against_bound(store, history, active)
    coming = _next_rebalance(store, history) if book.value > 0 else None
    waiting, gains, barred = waiting_orders(store, history), None, dict[str, str]()
    warnings += attention.needed(book, waiting)
    if tax_at(settings, MAIN, max(history.dates[-1], settings.opened)):
        try:
            gains, barred = tax.this_year(tax.current_lots(store, history))
        except UnbookableFill as error:
            warnings.append(str(error))
    return Status(
        book.date or None,
        float(book.value),
        book.book.cash,
        coming if coming and coming < settings.closing else None,
        _positions(book),
        stats,
        beating_time,
        store.notes(_RECENT_NOTES)[::-1],
        paid_in,
        book.value - paid_in,
        expected,
        bound,
        realised,
        warnings,
        settings.venue,
        len(waiting),
        *shortfall(load_orders(store, Timeline(store, history), history.rate).values()),
        book.is_closed,
        gains,
        barred,
        _money_weighted(store, history),
    )


def first_fill_bar(store: Store, history: SeenPrices) -> int:
    """The bar at which the statistics start, as in the backtest. It may be still to come.

    Real fills come during a period, so a new account's statistics start one bar before them.
    """
    first, settings = store.first_decision(), history.settings
    decided = len(history.dates) if first is None else history.dates.index(first)
    if settings.venue == SIMULATED or settings.opening.shares:
        return decided + settings.execution.delay
    filled = bisect.bisect_left(history.dates, store.first_fill()) - 1
    return max(decided + settings.execution.delay, filled)


def starts_invested(settings: AccountSettings) -> bool:
    """Whether a book may hold shares before its statistics start."""
    return bool(settings.opening.shares) or settings.venue != SIMULATED


def value_ledger(history: SeenPrices, balances: pd.DataFrame) -> Ledger:
    """A ledger of a book's balances from its opening on, with their flows but no assets."""
    settings, dates = history.settings, list(balances["date"])
    value, cost = (balances[name].to_numpy(dtype=float, copy=True) for name in ("value", "costs"))
    has_moved = ((balances["cash"] > -0.005) | (balances["turnover"] > 0)).to_numpy()
    is_manual = settings.venue == MANUAL and balances["book"].iloc[0] == MAIN
    flows = np.zeros(len(dates) + 1)
    for deposit in settings.of_kind(DEPOSIT):
        bar, amount = bisect.bisect_left(dates, deposit.date), deposit.detail["amount"]
        if is_manual and amount < 0 and bar < len(dates):
            # Money can leave only once the sales for it are filled, and so bears their costs.
            booked, bar = bar, bar + int(np.append(has_moved[bar:-1], True).argmax())
            value[booked:bar] -= amount
        flows[bar] += amount
    records = new_records(len(dates), 0)._replace(value=value, cost=cost)
    paid_in = settings.opening.cash, flows[:-1], np.zeros(0) if starts_invested(settings) else None
    return Ledger(records, records.orders, settings.costs(dates[-1]), 0.0, *paid_in)


def _positions(book: StoredBook) -> pd.DataFrame:
    _, target = book.store.latest_target(MAIN, END, book.assets) or (None, 0.0)
    prices = book.prices
    if not book.date:
        prices = np.array([book.settings.opening.prices.get(x, np.nan) for x in book.assets])
    table = pd.DataFrame({"shares": book.book.shares, "price": prices}, book.assets)
    table["value"] = worth(book.book.shares, prices)
    table["weight"] = table["value"] / (book.value if book.value > 0 else np.nan)
    table["target"] = target * (1 - book.settings.costs(book.date).reserve)
    table["drift"] = table["weight"] - table["target"]
    shown = table[(table["shares"] != 0) | (table["target"] != 0)]
    return shown.sort_values("value", ascending=False, kind="stable").rename_axis("symbol")


def _live_stats(store: Store, history: SeenPrices) -> tuple[pd.DataFrame, BeatingTime, Floats]:
    """The statistics, BT, and the strategy's active returns."""
    settings = history.settings.at(day_after(history.dates[-1]))
    first = first_fill_bar(store, history)
    levels, waited = history.converted(history.adjusted)[first:, -1], first - settings.first_bar
    table: dict[str, dict[str, float]] = {}
    active: list[Floats] = []
    for book in BOOKS:
        balances = store.of_book("balances", book)
        rows, returns = balances.iloc[waited:], np.empty(0)
        if len(rows):
            returns = from_first_fill(value_ledger(history, balances), waited).returns()
        index = (levels[1:] / levels[:-1] - 1.0)[: returns.size]
        active.append(returns - index)
        value = rows["value"].iloc[-1] if len(rows) else StoredBook(store, book, history).value
        figures = {"Value": value, "Periods": returns.size}
        if returns.size:
            turnover = rows["turnover"].to_numpy(dtype=float)[1:]
            figures[_LATEST_TE] = active[-1][-1] ** 2
            figures |= metrics.tracking_stats(returns, index, turnover, settings.periods_per_year)
        table[settings.names[book]] = figures
    # A ruined book ends early.
    shared = min(map(len, active))
    beating_time = BeatingTime.of(active[0][:shared], active[1][:shared], settings.loss)
    return pd.DataFrame(table), beating_time, active[0]


def _money_weighted(store: Store, history: SeenPrices) -> float | None:
    balances = store.of_book("balances", MAIN)
    waited = first_fill_bar(store, history) - history.settings.first_bar
    if len(balances) - waited < 2:
        return None
    ledger = from_first_fill(value_ledger(history, balances), waited)
    if ledger.flows is None:
        return None
    dates = pd.DatetimeIndex(balances["date"].iloc[waited:])
    rate = ledger.money_weighted_return(dates, history.settings.periods_per_year)
    return None if math.isnan(rate) else rate


def _against_bound(
    store: Store, history: SeenPrices, active: Floats
) -> tuple[float | None, list[str]]:
    """The last quarter's tracking error, and a warning if it is above the forecast's bound.

    An account that is younger than a quarter is judged as if its other bars had no error.
    """
    if not active.size:
        return None, []
    yearly = history.settings.periods_per_year
    recent = active[-(quarter := max(round(yearly / 4), 1)) :]
    start = history.dates[first_fill_bar(store, history) + active.size - recent.size]
    realised, (_, bound) = math.sqrt(yearly * np.mean(recent**2)), store.forecast(start)
    if bound is None or realised * math.sqrt(recent.size / quarter) <= bound:
        return realised, []
    return realised, [
        f"The tracking error since {start} is {realised:.2%} a year, above the bound of "
        f"{bound:.2%} that was forecast then. By chance alone, the error passes its bound in about "
        "one quarter of ten. Check the prices for errors, or hold more assets."
    ]


def _next_rebalance(store: Store, history: SeenPrices) -> str | None:
    settings, known, delay = history.settings, len(history.dates), history.settings.delay(MAIN)
    dates = history.dates if known > settings.first_bar else [*history.dates, settings.opened]
    waiting = store.first_decision(dates[max(known - delay, 0)]) if delay else None
    changes = (max(change.date, settings.opened) for change in settings.of_kind(STRATEGY))
    starts, fewest = sorted({settings.opened, *changes}), max(8, 2 * delay)
    rules = rules_of(deciding_part(settings.at(END).strategies[MAIN])["rebalance"])
    most = max(_YEARS_AHEAD * settings.periods_per_year, 4 * delay, 16)
    for count in (fewest * 2**n for n in range(_DOUBLINGS)):
        if count >= most and not any(map(_repeats, rules)):
            break
        labels = [*dates, *_coming_bars(pd.Timestamp(dates[-1]), settings, count)]
        if waiting is not None:
            return labels[labels.index(waiting) + delay]
        for since, until in itertools.pairwise([*starts, END]):
            decided = store.first_decision(since, until)
            first = bisect.bisect_left(labels, decided or max(since, day_after(history.dates[-1])))
            span = pd.DatetimeIndex(labels[first : bisect.bisect_left(labels, until)])
            rule = deciding_part(settings.at(since).strategies[MAIN])["rebalance"]
            bars = first + calendar_bars(rule, span, settings.periods_per_year)
            asked = [bisect.bisect_left(labels, x.date) for x in settings.of_kind(REBALANCE)]
            bars = np.union1d(bars, [x for x in asked if first <= x < first + len(span)]).astype(
                int
            )
            coming = bars[(bars + delay >= known) & (bars + delay < len(labels))]
            if coming.size:
                return labels[coming[0] + delay]
    return None


def _repeats(rule: Rule) -> bool:
    """Whether a rule of the schedule is sure to name a later bar, as a date is not."""
    return rule != MEMBERS and "-" not in str(rule)


def _coming_bars(last: pd.Timestamp, settings: AccountSettings, count: int) -> list[str]:
    """The dates of about `count` more bars."""
    source, yearly = settings.source, settings.periods_per_year
    if (source.frequency is not None and last.day_of_week < 5) or 200 < yearly < 300:
        until = last + pd.DateOffset(days=math.ceil(365 * count / yearly))
        days = calendars.sessions(source.followed, last, until).insert(0, last)
        # Keep the last day of each period, but not of the final one, which may be unfinished.
        if source.frequency is not None:
            days = days[:-1][np.diff(period_numbers(days, source.frequency)) != 0]
        return days[1:].to_numpy().astype("datetime64[D]").astype(str).tolist()
    months, spacing = int(12 / yearly), pd.DateOffset(days=max(round(365 / yearly), 1))
    spacing = pd.DateOffset(months=months) if yearly in (1, 4, 12) else spacing
    return [label_text(last + spacing * n) for n in range(1, count + 1)]
