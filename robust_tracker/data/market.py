"""The prices of some assets and the index that they should track."""

import copy
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.data import align, periods
from robust_tracker.data.periods import PERIODS_PER_YEAR, label_text
from robust_tracker.data.quality import Finding, scan, summarise, tabulate
from robust_tracker.errors import DataError, ParameterError


class Market:
    """Asset prices and index levels on the same bars.

    The bars are the dates on which the index has a value, within the span of the price table.
    The inputs are copied, time zones are dropped without conversion, and no price is filled in
    or corrected. Treat the attributes as read-only.

    Parameters
    ----------
    prices : DataFrame, shape (rows, assets)
        Positive prices, NaN where missing. The rows are labelled with dates, or numbered.
    index : Series
        Levels of the index, labelled like `prices`.
    membership : DataFrame, optional
        Date × asset table of True and False. Each row holds from its date until the next row.
    periods_per_year : float, optional
        Bars in a year. By default it is inferred from the dates, and 52 without dates.
    name : str, optional
        Shown in tables and plots. By default, the name of `index`.

    Attributes
    ----------
    prices : DataFrame of float, shape (bars, assets)
    index : Series of float, shape (bars,)
    membership : DataFrame of bool, shape (bars, assets), or None
    name : str
    dated : bool
    periods_per_year : float

    Raises
    ------
    DataError
        If a price is not a positive number, a date or a column is repeated, or the tables cannot
        be aligned.
    """

    def __init__(
        self,
        prices: pd.DataFrame,
        index: pd.Series,
        *,
        membership: pd.DataFrame | None = None,
        periods_per_year: float | None = None,
        name: str | None = None,
    ) -> None:
        table = align.clean_prices(prices)
        levels = align.clean_index(index, prices.index if hasattr(prices, "iloc") else table.index)
        self.prices, self.index, findings = align.align(table, levels)
        if len(self) < 2:
            raise DataError(
                f"The prices and the index share only {label_text(self.prices.index[0])}. "
                "Give at least two bars."
            )
        self.membership: pd.DataFrame | None = None
        if membership is not None:
            self.membership, more = align.align_membership(membership, self.prices)
            findings += more
        default_name = "Market" if levels.name is None else levels.name
        self.name = str(default_name if name is None else name)
        self.dated = isinstance(self.prices.index, pd.DatetimeIndex)
        self._spacing = periods.infer_spacing(self.prices.index) if self.dated else None
        self.periods_per_year = self._annual_periods(periods_per_year)
        self._findings = tuple(findings)
        # Faults show best in the bars as given, so a resampled market keeps them for its scan.
        self._finest = (self.prices, self.index)
        self._quality: pd.DataFrame | None = None

    def __len__(self) -> int:
        return len(self.prices)

    def __repr__(self) -> str:
        bars = f"{len(self)} {self._spacing or ('irregular' if self.dated else 'undated')} bars"
        first, last = (label_text(label) for label in self.prices.index[[0, -1]])
        return f"<Market {self.name!r}: {self.prices.shape[1]} assets, {bars}, {first} to {last}>"

    @property
    def quality(self) -> pd.DataFrame:
        """Everything dropped, carried forward or suspicious: kind, asset, date and detail."""
        if self._quality is None:
            self._quality = tabulate([*self._findings, *scan(*self._finest)], dated=self.dated)
        return self._quality

    def quality_summary(self) -> list[str]:
        """Return `quality` as a few sentences, or none if the data is clean."""
        return summarise(self.quality)

    def resample(self, frequency: str, *, keep_unfinished: bool = False) -> "Market":
        """Return the market with one bar per week, month or quarter.

        Each bar is labelled with the last date of the index in its period, and holds each
        asset's last price within that period.

        Parameters
        ----------
        frequency : {"weekly", "monthly", "quarterly"}
            Weeks run from Monday to Sunday.
        keep_unfinished : bool
            Keep the last period even if another bar is due in it.

        Returns
        -------
        Market
        """
        checks.choice("frequency", frequency, periods.RESAMPLED)
        checks.flag("keep_unfinished", keep_unfinished)
        wanted = PERIODS_PER_YEAR[frequency]
        present = PERIODS_PER_YEAR.get(self._spacing or "", self.periods_per_year)
        if wanted == present:
            return self._replace()
        if not self.dated or wanted > present:
            raise DataError(
                f"{self!r} has {present:g} bars a year and cannot be made {frequency}. "
                "Use it as it is, or give dated prices with more bars."
            )
        labels = self.prices.index
        numbers = periods.period_numbers(labels, frequency)
        ends = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
        findings = self._findings
        if not (keep_unfinished or periods.ends_period(labels[-1], self._spacing, frequency)):
            ends = ends[:-1]
            detail = f"The unfinished {frequency} bar of {label_text(labels[-1])} was dropped."
            findings += (Finding("unfinished period", None, labels[-1], detail),)
        if len(ends) == 0:
            raise DataError(
                f"{self!r} has no finished {frequency} bar. "
                "Give a longer history, or pass keep_unfinished=True."
            )
        return self._replace(
            prices=self.prices.groupby(numbers).last().iloc[: len(ends)].set_axis(labels[ends]),
            index=self.index.iloc[ends],
            membership=None if self.membership is None else self.membership.iloc[ends],
            periods_per_year=wanted,
            _spacing=frequency,
            _findings=findings,
        )

    def select(
        self, assets: Iterable[Hashable] | None = None, start: Any = None, end: Any = None
    ) -> "Market":
        """Return a part of the market.

        Parameters
        ----------
        assets : list, optional
            The columns to keep, in the order wanted.
        start, end : date, str or int, optional
            The first and the last label, both included. "2020" stands for the whole year.

        Returns
        -------
        Market
        """
        columns = self._columns(assets)
        first, last = self._bound("start", start), self._bound("end", end)
        prices = self.prices.loc[first:last, columns]
        if prices.empty:
            raise DataError(f"{self!r} has no bars from start={start!r} to end={end!r}.")
        left_out = set(self.prices.columns) - set(columns)

        def applies(finding: Finding) -> bool:
            if finding.date is None or finding.kind == "membership":
                return finding.asset not in left_out
            return (first is None or finding.date >= first) and (
                last is None or finding.date <= last
            )

        rows = slice(
            None if first is None else prices.index[0], None if last is None else prices.index[-1]
        )
        return self._replace(
            prices=prices,
            index=self.index.loc[rows],
            membership=None if self.membership is None else self.membership.loc[rows, columns],
            _finest=(self._finest[0].loc[rows, columns], self._finest[1].loc[rows]),
            _findings=tuple(filter(applies, self._findings)),
        )

    def _annual_periods(self, given: float | None) -> float:
        if given is not None:
            return checks.number("periods_per_year", given, above=0)
        if self.dated and self._spacing is None:
            raise DataError(
                "The dates are not daily, weekly, monthly, quarterly or yearly. Say how many bars "
                "make a year with `periods_per_year=26` / `--periods-per-year 26`, for example."
            )
        return PERIODS_PER_YEAR[self._spacing or "weekly"]

    def _columns(self, assets: Iterable[Hashable] | None) -> list[Hashable]:
        if assets is None:
            return list(self.prices.columns)
        names: list[Any] = list(assets) if pd.api.types.is_list_like(assets) else [assets]
        for name in names:
            if name not in self.prices.columns:
                known = ", ".join(map(repr, self.prices.columns[:8]))
                raise DataError(f"{self!r} has no asset {name!r}. Its first assets are {known}.")
        if not names or len(set(names)) < len(names):
            raise ParameterError(f"assets must name one or more assets, once each; got {names}.")
        return names

    def _bound(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if self.dated:
            return periods.date_argument(name, value, last=name == "end")
        return checks.integer(f"{name} (a row number, as there are no dates)", value, minimum=0)

    def _replace(self, **attributes: Any) -> "Market":
        changed = copy.copy(self)
        vars(changed).update(attributes, _quality=None)
        return changed


def with_findings(market: Market, findings: Iterable[Finding]) -> Market:
    """Return `market` with what its loader knows about it added to `Market.quality`."""
    return market._replace(_findings=(*findings, *market._findings))
