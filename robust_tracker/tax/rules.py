"""The settings of a taxable account, the holding period, and the year's netting."""

import datetime as dt
import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import pandas as pd

from robust_tracker import checks
from robust_tracker.errors import ParameterError

LOT_METHODS = LEAST_TAX, FIFO, LIFO, HIFO = "least-tax", "fifo", "lifo", "hifo"
TERMS = SHORT, LONG = "short", "long"
WASH_DAYS = 30

_NETTED = ["deduction", "carried_short", "carried_long", "tax"]


@dataclass(frozen=True)
class Tax:
    """US federal tax on long positions in a taxable account. It is a model, not tax advice.

    With `Execution(tax=Tax())`, a backtest, a trade list and a paper account keep tax lots. The tax
    is reported, and is not taken from the account. Only `HarvestTracker` trades to lower it.

    Parameters
    ----------
    short_term
        The rate on gains from shares held for a year or less, and on ordinary income.
    long_term
        The rate on other gains, and on dividends. The defaults are the top rates with the surtax.
    lots : {"least-tax", "fifo", "lifo", "hifo"}
        The lots that a sale takes first: those with the least tax per share, the oldest, the
        newest, or those with the highest cost.
    max_deduction
        The most of a year's net loss that offsets ordinary income.
    same_stock
        Groups of symbols that count as one stock for wash sales, as in [["GOOG", "GOOGL"]].
    carried_short, carried_long
        The short-term and long-term losses that earlier years carry into the first year, as
        amounts above zero.

    Examples
    --------
    >>> sales = pd.DataFrame({"date": ["2024-03-01"], "term": ["short"], "gain": [-5_000]})
    >>> rt.Tax().by_year(sales).loc[2024, ["deduction", "carried_short", "tax"]].round().tolist()
    [3000.0, 2000.0, -1224.0]
    """

    short_term: float = 0.408
    long_term: float = 0.238
    lots: str = LEAST_TAX
    _: KW_ONLY
    max_deduction: float = 3_000.0
    same_stock: Sequence[Sequence[Hashable]] = ()
    carried_short: float = 0.0
    carried_long: float = 0.0

    def __post_init__(self) -> None:
        for name in ("short_term", "long_term"):
            label = f"{name} (a fraction: 0.238 is 23.8 %)"
            vars(self)[name] = checks.number(label, getattr(self, name), minimum=0, below=1)
        for name in ("carried_short", "carried_long"):
            label = f"{name} (a loss, as an amount above zero)"
            vars(self)[name] = checks.number(label, getattr(self, name), minimum=0)
        groups = list(self.same_stock) if isinstance(self.same_stock, Iterable) else [""]
        named = [checks.labels("Each group of same_stock", group) for group in groups]
        if any(len(group) < 2 for group in named) or len({*sum(named, ())}) < sum(map(len, named)):
            raise ParameterError(
                "same_stock must list groups of two or more symbols, each symbol in one group, as "
                f"in [['GOOG', 'GOOGL']]; got {self.same_stock!r}."
            )
        vars(self).update(
            lots=checks.keyword("lots", self.lots, LOT_METHODS),
            max_deduction=checks.number("max_deduction", self.max_deduction, minimum=0),
            same_stock=tuple(named),
        )

    def by_year(
        self,
        realised: pd.DataFrame,
        dividends: pd.Series | None = None,
        capital_gains: pd.Series | None = None,
    ) -> pd.DataFrame:
        """Net each calendar year's gains and losses, and carry over what is left of a loss.

        Parameters
        ----------
        realised
            Sales with a date, a term and a gain, as `realised_gains` returns them.
        dividends
            The dividends received, by year.
        capital_gains
            The capital gains that funds paid out, by year. They count as long-term gains.

        Returns
        -------
        DataFrame
            A row for each year. `short_term` and `long_term` are the year's own net gains.
            `deduction` is the loss that offsets income, and `carried_short` and `carried_long` are
            the losses left for the next year. `tax` is for an owner without other gains, and
            `tax_with_other_gains` for one whose losses all offset other gains of the same term. A
            tax below zero is a saving. Both include the tax on the `dividends`.
        """
        paid, gains = (
            pd.Series(dtype=float) if x is None else x for x in (dividends, capital_gains)
        )
        years = pd.DatetimeIndex(realised["date"]).year.to_numpy()
        for term in set(realised["term"]):
            checks.choice("A sale's term", term, TERMS)
        known = [*years, *paid.index, *gains.index]
        index = pd.RangeIndex(min(known, default=0), max(known, default=-1) + 1, name="year")
        columns = {
            f"{term}_term": (realised["gain"] * (realised["term"] == term)).groupby(years).sum()
            for term in TERMS
        }
        table = pd.DataFrame({**columns, "dividends": paid}, index, dtype=float).fillna(0.0)
        table["long_term"] += gains.reindex(index).fillna(0.0)
        rows = [(0.0, self.carried_short, self.carried_long, 0.0)]
        for short, long in zip(table["short_term"], table["long_term"], strict=True):
            rows.append(self._net(short - rows[-1][1], long - rows[-1][2]))
        table[_NETTED] = pd.DataFrame(rows[1:], index, _NETTED, dtype=float)
        table["tax"] += self.long_term * table["dividends"]
        at_long_rate = self.long_term * (table["long_term"] + table["dividends"])
        table["tax_with_other_gains"] = self.short_term * table["short_term"] + at_long_rate
        return table

    def _net(self, short: float, long: float) -> tuple[float, float, float, float]:
        if short * long < 0:
            short, long = (short + long, 0.0) if abs(short) > abs(long) else (0.0, short + long)
        if short + long >= 0:
            return 0.0, 0.0, 0.0, self.short_term * short + self.long_term * long
        deduction = min(self.max_deduction, -short - long)
        from_short = min(deduction, -short)
        carried = abs(short) - from_short, abs(long) - (deduction - from_short)
        return deduction, *carried, 0.0 - self.short_term * deduction


@functools.cache
def long_term_from(start: int) -> int:
    """The first day on which shares held since `start` are long term. Days are ordinals.

    The holding period begins on the next day, and must have run for a whole year. So a purchase on
    the last day of February is long term from 1 March, in a leap year too.
    """
    first = dt.date.fromordinal(start + 1)
    if (first.month, first.day) == (2, 29):
        return dt.date(first.year + 1, 3, 1).toordinal()
    return first.replace(year=first.year + 1).toordinal()


@functools.cache
def year_before(today: int) -> int:
    """Shares held since before this day are long term `today`."""
    return next(day for day in range(today - 367, today) if long_term_from(day) > today)
