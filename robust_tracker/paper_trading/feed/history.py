"""The prices as the account saw them, and the total returns that follow from them."""

import bisect
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.local_prices import as_quoted
from robust_tracker.data.market import Market
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.sources import Action, Reorganisation, days_between
from robust_tracker.paper_trading.store.rows import (
    CLOSES,
    MEMBERS,
    RATES,
    ROWS,
    WEIGHTS,
    Dated,
    changes_only,
    spread,
)
from robust_tracker.paper_trading.store.schema import (
    ADJUSTMENT,
    DISTRIBUTIONS,
    DIVIDEND,
    SPIN_OFF,
    SPLIT,
)
from robust_tracker.paper_trading.store.tables import Store

# A step looks for the source's revisions in this many of the last bars.
COMPARED = 100
# An action that vanishes while another appears this near has only had its date corrected.
MOVED_DAYS = 10
# A restatement is dated at the first bar of the step that saw it, which may be weeks too early.
RESTATED_DAYS = 100
# From this size on, in logarithms, a bar's own move tells whether an action is in the prices.
PLAIN_MOVE = 0.15


@dataclass(frozen=True, eq=False)
class SeenPrices:
    """Arrays are (bars, symbols), with the index in the last column.

    Attributes
    ----------
    closes
        As first seen, and never changed.
    latest
        What the source last said about those same bars; NaN before the last `COMPARED`.
    rows
        The closes that resampled bars were made from, if they were.
    weights
        The index's weights, at the bars at which they became known.
    rates
        On the rows or else the bars, what each close is divided by to give the account's currency.
        It has no rows if the account converts none.
    as_of
        During a step, the day that it is taken for.
    scores
        Each score, at the bars at which it changed.
    """

    settings: AccountSettings
    dates: list[str]
    closes: Floats
    latest: Floats
    members: Flags
    actions: list[Action]
    rows: Dated
    weights: Dated
    rates: Dated
    as_of: str = ""
    scores: dict[str, Dated] = field(default_factory=dict)

    @classmethod
    def empty(cls, settings: AccountSettings) -> "SeenPrices":
        """The history before the first bar."""
        none = np.empty((0, len(settings.symbols)))
        no_rows = Dated([], none)
        return cls(settings, [], none, none, none > 0, [], no_rows, no_rows, no_rows)

    @classmethod
    def load(cls, store: Store, as_of: str = "") -> "SeenPrices":
        """Read all bars."""
        settings = AccountSettings.load(store)
        (dates, closes), rows, members, weights = (
            store.vectors(kind, len(settings.symbols)) for kind in (CLOSES, ROWS, MEMBERS, WEIGHTS)
        )
        latest, compared = np.full_like(closes, np.nan), dates[-COMPARED:]
        revised = store.revised_prices(compared[0])
        said = spread(revised, "latest", compared, settings.symbols, np.nan)
        latest[-COMPARED:] = np.where(np.isnan(said), closes[-COMPARED:], said)
        flags = (members.values == 1)[np.searchsorted(members.dates, dates, "right") - 1]
        actions = [Action(*row) for row in store.actions()]
        rates = store.vectors(RATES, len(settings.symbols))
        scores = {
            x: store.vectors(f"score {x}", len(settings.symbols), np.nan) for x in settings.scores
        }
        return cls(
            settings, dates, closes, latest, flags, actions, rows, weights, rates, as_of, scores
        )

    def save(self, store: Store, before: "SeenPrices", step: int) -> None:
        """Write what is new since `before`: bars, assets, actions and settings."""
        known, assets = len(before.dates), len(before.settings.assets)
        is_wider = assets < len(self.settings.assets)
        self.settings.save(store, step)
        self._save_prices(store, before, step)
        store.save_vectors(CLOSES, Dated(self.dates, self.closes), known * (not is_wider))
        store.save_vectors(ROWS, self.rows, len(before.rows.dates) * (not is_wider))
        store.save_vectors(RATES, self.rates, len(before.rates.dates) * (not is_wider))
        store.save_vectors(WEIGHTS, self.weights, len(before.weights.dates))
        for name, table in self.scores.items():
            store.save_vectors(
                f"score {name}", table, bisect.bisect(table.dates, max(before.dates, default=""))
            )
        last = max(known - 1, 0)
        members = changes_only(Dated(self.dates[last:], self.members[last:].astype(float)))
        store.save_vectors(MEMBERS, members, min(known, 1))
        store.add("bars", ((date, step) for date in self.dates[known:]))
        store.add("actions", self.actions[len(before.actions) :])

    def _save_prices(self, store: Store, before: "SeenPrices", step: int) -> None:
        symbols, known = self.settings.symbols, len(before.dates)
        old_columns = [*range(len(before.settings.assets)), len(symbols) - 1]
        old, is_new = np.full_like(self.latest, np.nan), np.ones(self.latest.shape, dtype=bool)
        old[:known, old_columns], is_new[:known, old_columns] = before.latest, False
        cells = np.argwhere(~np.isnan(self.latest) & (self.latest != old)).tolist()
        written = (
            (self.dates[t], symbols[i], self.closes[t, i], self.latest[t, i], member)
            for t, i in cells
            for member in [bool(self.members[t, i])]
        )
        lost = [
            (self.dates[t], symbols[i], None if np.isnan(old[t, i]) else old[t, i])
            for t, i in cells
            if not is_new[t, i]
        ]
        store.save_prices(written, lost, step)

    @cached_property
    def declared(self) -> set[tuple[str, str, str]]:
        """The symbol, kind and ex-date of each action that the user declared."""
        entries = self.settings.of_kind(SPLIT, DIVIDEND)
        return {(entry.detail["symbol"], entry.kind, entry.date) for entry in entries}

    def is_late(self, action: Action) -> bool:
        """Whether an action was booked after the bar of its ex-date."""
        return action.ex_date <= self.dates[bisect.bisect_left(self.dates, action.date) - 1]

    def factors(self, actions: list[Action]) -> Floats:
        """The product of the factors that these actions book at each bar."""
        return self._factors(self.dates, actions, [action.date for action in actions])

    def _factors(self, dates: list[str], actions: list[Action], days: list[str]) -> Floats:
        factors = np.ones((len(dates), len(self.settings.symbols)))
        columns = {symbol: i for i, symbol in enumerate(self.settings.symbols)}
        for action, day in zip(actions, days, strict=True):
            factors[bisect.bisect_left(dates, day), columns[action.symbol]] *= self._factor(action)
        return factors

    def _factor(self, action: Action) -> float:
        """As in a backtest, a dividend and the close before it each take their own day's rate."""
        if (
            not self.rates.dates
            or action.kind not in DISTRIBUTIONS
            or action.symbol == self.settings.index
        ):
            return action.factor
        column, row = (
            self.settings.symbols.index(action.symbol),
            bisect.bisect_left(self.rates.dates, action.ex_date),
        )
        closes = self.rows.values if self.rows.dates else self.closes
        if not (priced := np.flatnonzero(~np.isnan(closes[:row, column]))).size:
            return action.factor
        before, then = self.rates.values[[priced[-1], row], column]
        return 1 / (1 - (1 - 1 / action.factor) * np.nan_to_num(before / then, nan=1.0))

    @cached_property
    def _first_days(self) -> list[str]:
        """The day from which each action counts in the returns.

        One that the source reported late counts from the bar that booked it. A declared one mends
        the past, so that later decisions do not see a false move for a whole window.
        """
        after = dict(zip(self.dates[1:], self.dates, strict=False))
        return [
            day_after(after[action.date])
            if (action.kind == ADJUSTMENT or action.ex_date <= after[action.date])
            and key_of(action) not in self.declared
            else action.ex_date
            for action in self.actions
        ]

    def stands_for(self, action: Action, change: Reorganisation) -> bool:
        """Whether an action is the source's way of reporting a declared spin-off.

        That may be a split, a large dividend, or a restatement of the closes before it.
        """
        if change.kind != SPIN_OFF or action.symbol != change.symbol:
            return False
        days = days_between(action.ex_date, change.ex_date)
        if action.kind == ADJUSTMENT:
            bar_before = self.dates[bisect.bisect_left(self.dates, action.date) - 1]
            is_near = bar_before < change.ex_date and days <= RESTATED_DAYS
        else:
            is_near = abs(days) <= (MOVED_DAYS if action.kind == SPLIT else 1)
        size = -math.log1p(-change.cost_share)
        factor = action.value if action.kind == SPLIT else action.factor
        return is_near and abs(math.log(factor) - size) < size / 2

    def is_restated(self, change: Reorganisation) -> bool:
        """Whether the source has reported a spin-off as something else, which was then booked."""
        return any(self.stands_for(action, change) for action in self.actions)

    @cached_property
    def _spin_offs(self) -> list[Action]:
        """What makes up, in a stock's returns, for the part of its price that was spun off."""
        found = []
        for each in self.settings.reorganisations(is_real=True):
            if (
                each.kind == SPIN_OFF
                and each.ex_date <= self.dates[-1]
                and not self.is_restated(each)
            ):
                closes, factor = (
                    self.closes[:, self.settings.symbols.index(each.symbol)],
                    1 / (1 - each.cost_share),
                )
                if math.log(factor) < PLAIN_MOVE or shows_fall(
                    closes, bisect.bisect_left(self.dates, each.ex_date), factor
                ):
                    found.append(
                        Action(each.ex_date, each.symbol, SPIN_OFF, each.ex_date, factor, factor)
                    )
        return found

    @cached_property
    def _estimated(self) -> Floats:
        """The closes, and a first price for each new stock that had none when it was received.

        It is what the old shares lost, and stands on the bar before, when nobody holds the stock.
        """
        changes = [x for x in self.settings.reorganisations(is_real=True) if x.ratio]
        closes, symbols = self.closes.copy() if changes else self.closes, self.settings.symbols
        for each in changes:
            bar, old, new = (
                bisect.bisect_left(self.dates, each.ex_date),
                symbols.index(each.symbol),
                symbols.index(str(each.into)),
            )
            known = closes[:bar, old][~np.isnan(closes[:bar, old])]
            if known.size and np.isnan(closes[: bar + 1, new]).all():
                worth = max(known[-1] * each.cost_share - each.cash, known[-1] / 100)
                rate = self.rate(symbols[new], each.ex_date) / self.rate(each.symbol, each.ex_date)
                closes[bar - 1, new] = worth * rate / each.ratio
        return closes

    def _adjust(self, table: Dated) -> Floats:
        actions = [*self.actions, *self._spin_offs]
        if not actions:
            return table.values
        days = [*self._first_days, *(each.ex_date for each in self._spin_offs)]
        return table.values * self._factors(table.dates, actions, days).cumprod(0)

    @cached_property
    def adjusted(self) -> Floats:
        """Local total returns. They are adjusted forward, so an action changes no earlier bar."""
        return self._adjust(Dated(self.dates, self._estimated))

    @cached_property
    def adjusted_rows(self) -> Floats:
        """The same on the rows behind resampled bars."""
        return self._adjust(self.rows)

    def price_on(self, symbol: str, date: str) -> float:
        """A share's worth in the account's currency on a day, or else at that day's bar."""
        column = self.settings.symbols.index(symbol)
        if date in self.rows.dates:
            close = self.rows.values[self.rows.dates.index(date), column]
            if not np.isnan(close):
                return float(close / self.rate(symbol, date))
        return float(
            self.marks[min(bisect.bisect_left(self.dates, date), len(self.dates) - 1), column]
        )

    def converted(self, values: Floats, dates: list[str] | None = None) -> Floats:
        """Local prices on some dates, by default the bars, in the account's currency."""
        if not self.rates.dates:
            return values
        return values / self.rates.values[np.searchsorted(self.rates.dates, dates or self.dates)]

    def rate(self, symbol: str, date: str) -> float:
        """The units of a symbol's currency for one of the account's, as last known on a date."""
        if not self.rates.dates:
            return 1.0
        rows = max(bisect.bisect_right(self.rates.dates, date), 1)
        rates = self.rates.values[:rows, self.settings.symbols.index(symbol)]
        return float(np.r_[1.0, rates[~np.isnan(rates)]][-1])

    def with_local_prices(self, orders: pd.DataFrame, date: str | None = None) -> pd.DataFrame:
        """Add currency and local_price, at `date` or each order's own, if the account converts."""
        if (home := self.settings.source.currency) is None:
            return orders
        rates = [self.rate(x, date or day) for x, day in orders[["symbol", "date"]].to_numpy()]
        return orders.assign(
            currency=[self.settings.currencies.get(symbol, home) for symbol in orders["symbol"]],
            local_price=as_quoted(orders["reference_price"], rates),
        )

    @cached_property
    def marks(self) -> Floats:
        """The value of one share of each asset: its close, or else its last one after actions."""
        marks = np.array(self.converted(self._estimated)[:, :-1], order="C")
        gaps = np.isnan(marks)
        if (gapped := np.flatnonzero(gaps.any(axis=0))).size:
            growth = self.factors([*self.actions, *self._spin_offs])[:, gapped].cumprod(axis=0)
            carried = pd.DataFrame(marks[:, gapped] * growth).ffill().to_numpy() / growth
            marks[:, gapped] = np.where(gaps[:, gapped], carried, marks[:, gapped])
        return marks

    def _frame(self, dates: list[str], values: Floats) -> pd.DataFrame:
        labels = pd.DatetimeIndex(np.array(dates, "datetime64[us]"), name="Date")
        return pd.DataFrame(values[:, :-1], labels, self.settings.assets)

    @cached_property
    def market(self) -> Market:
        """What the strategies see."""
        settings, values = self.settings, self.converted(self.adjusted)
        prices = self._frame(self.dates, values)
        levels = pd.Series(values[:, -1], prices.index, name=settings.index)
        market = Market(prices, levels, periods_per_year=settings.periods_per_year)
        # The stored facts on the index are already aligned and checked, so they bypass the market's
        # own checks.
        facts: dict[str, object] = {}
        if not self.members[:, :-1].all():
            facts["membership"] = pd.DataFrame(self.members[:, :-1], prices.index, prices.columns)
        if self.weights.dates:
            facts["index_weights"] = self._frame(*self.weights).reindex(prices.index)
        if settings.sectors:
            sectors = pd.Series(settings.sectors, dtype=object, name="sector")
            facts["sectors"] = sectors.reindex(prices.columns)
        if len(settings.sector_changes) > 1:
            days = pd.DatetimeIndex([x["date"] for x in settings.sector_changes]).as_unit("us")
            changes = pd.DataFrame(
                [x["sectors"] for x in settings.sector_changes], days, prices.columns, object
            )
            facts["sector_history"] = changes.ffill()
        if self.scores:
            facts["scores"] = {
                name: self._frame(*table) for name, table in self.scores.items() if table.dates
            }
        if len(self.rows.dates) > len(self.dates):
            values = self.converted(self.adjusted_rows, self.rows.dates)
            rows = self._frame(self.rows.dates, values)
            facts["_finest"] = (rows, pd.Series(values[:, -1], rows.index, name=settings.index))
        return market._replace(**facts)


def key_of(action: Action) -> tuple[str, str, str]:
    """What tells one action from another."""
    return action.symbol, action.kind, action.ex_date


def shows_fall(prices: Floats, bar: int, factor: float) -> bool:
    """Whether the prices are nearer to falling by `factor` at a bar than to staying level."""
    before, after = (part[~np.isnan(part)] for part in (prices[:bar], prices[bar:]))
    if not (before.size and after.size):
        return True
    move = math.log(after[0] / before[-1])
    return abs(move + math.log(factor)) < abs(move)


def day_after(date: str) -> str:
    return str(np.datetime64(date) + np.timedelta64(1, "D"))
