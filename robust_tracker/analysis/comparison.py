"""Strategies side by side, out of sample, over their common period."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robust_tracker import checks, metrics
from robust_tracker.analysis.breakdowns import (
    BREAKDOWNS,
    DEPTH,
    break_down,
    bt_cells,
    group_periods,
)
from robust_tracker.analysis.evidence import Evidence, weigh
from robust_tracker.arrays import Floats
from robust_tracker.book.execution import Execution
from robust_tracker.data.market import Market
from robust_tracker.export import FilePath, csv_text, deliver, json_text
from robust_tracker.metrics import BeatingTime
from robust_tracker.strategy.base import Tracker

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio

_NO_WEIGHT = 1e-9
# The mean weight in stocks that the other lacks. Less comes from weights that touch zero.
_APART = 0.01


class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    portfolios : dict of TrackerPortfolio
    strategies : dict of Tracker
        For a rival that was given as a finished portfolio, the entry is that portfolio.
    notes : tuple of str
        How the dates or the costs of finished portfolios differ from the others'.
    market : Market
    execution : Execution
    loss : str
        The loss by which the strategies are compared.
    returns, active_returns : DataFrame, shape (periods, strategies)
        Over the out-of-sample periods that all strategies share.
    index_returns : Series, shape (periods,)

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2018")
    >>> result = rt.compare(market, {"tracker": rt.RobustTracker(), "equal": rt.EqualWeight()})
    >>> errors = result.stats().loc["Annual Tracking Error [%]"]
    >>> errors.idxmin(), result.evidence().against
    ('tracker', 'equal')
    >>> result.to_html("report.html")
    """

    notes: tuple[str, ...] = ()  # for comparisons that were pickled without any

    def __init__(
        self,
        portfolios: Mapping[str, "TrackerPortfolio"],
        strategies: Mapping[str, Tracker],
        execution: Execution,
        loss: str,
        *,
        market: Market | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.portfolios, self.strategies = dict(portfolios), dict(strategies)
        self.execution, self.loss = execution, loss
        self.notes = tuple(notes)
        # All enter at the same bar, but a ruined one ends early.
        shortest = min(self.portfolios.values(), key=lambda pf: len(pf.wrapper.index))
        self.market: Market = shortest.market if market is None else market
        self.index_returns: pd.Series = shortest.benchmark_returns().iloc[1:].rename("index")
        periods = self.index_returns.index
        self.returns = pd.DataFrame(
            {name: pf.returns().to_numpy()[1:][: len(periods)] for name, pf in portfolios.items()},
            periods,
        )
        self.active_returns = self.returns.sub(self.index_returns, axis=0)

    @property
    def te(self) -> pd.DataFrame:
        """The paper's TE: each period's squared active return."""
        return self.active_returns**2

    def rival(self, name: str) -> str:
        """Return the rival of `name`: the first strategy, or the second if `name` is the first."""
        first, second, *_ = self.portfolios
        return second if name == first else first

    def _pair(self, name: str | None, against: str | None) -> tuple[str, str]:
        names = list(self.portfolios)
        if name is None:
            name = names[1] if against == names[0] else names[0]
        name = checks.choice("name", name, names)
        against = self.rival(name) if against is None else against
        return name, checks.choice("against", against, [key for key in names if key != name])

    def beating_time(self, name: str | None = None, against: str | None = None) -> BeatingTime:
        """Count the periods in which `name` has a lower, equal or higher unsmoothed loss.

        By default the first strategy is measured against the second.
        """
        own, other = (self.active_returns[key].to_numpy() for key in self._pair(name, against))
        return BeatingTime.of(own, other, self.loss)

    def stats(self) -> pd.DataFrame:
        """Return the tracking and performance statistics, with a column for each strategy.

        BT, the beating time, is the share of periods in which a strategy's loss was no higher than
        its rival's. The first strategy's rival is the second, and every other strategy's rival is
        the first.

        The risk-free rate is zero.
        """
        index, yearly = self.index_returns.to_numpy(), self.market.periods_per_year
        table = {}
        for name, portfolio in self.portfolios.items():
            turnover = portfolio.turnover.to_numpy()[1 : index.size + 1]
            table[name] = {
                "Periods": index.size,
                **bt_cells(self.beating_time(name)),
                **_return_stats(self.returns[name].to_numpy(), index, turnover, yearly),
                **self._money_weighted(portfolio, index.size),
                "Total Costs": np.sum(portfolio.costs.to_numpy()[: index.size + 1]),
            }
        return pd.DataFrame(table)

    def _money_weighted(self, portfolio: "TrackerPortfolio", periods: int) -> dict[str, float]:
        """The row for the first so many periods, if any of the strategies had cash flows."""
        if all(each._ledger.flows is None for each in self.portfolios.values()):
            return {}
        time = portfolio.wrapper.index[: periods + 1], self.market.periods_per_year
        return {metrics.MONEY_WEIGHTED_RETURN: 100 * portfolio._ledger.money_weighted_return(*time)}

    def evidence(
        self, name: str | None = None, against: str | None = None, *, confidence: float = 0.95
    ) -> Evidence:
        """Test whether two strategies' losses differ: on average, and in the typical period.

        Parameters
        ----------
        name, against
            By default the first strategy is measured against the second.
        confidence
            The confidence level of the intervals. With 0.95, a p-value below 0.05 is significant.

        Returns
        -------
        Evidence
            With `verdict`, `difference`, `p_value`, `typical_ratio`, `bt_interval` and more.
        """
        confidence = checks.number("confidence", confidence, minimum=0.5, below=1)
        name, against = self._pair(name, against)
        last = self.returns.index[-1:]
        ruined = [key for key, pf in self.portfolios.items() if pf.ruined_at in list(last)]
        parted = self._are_twins(name, against) and self._hold_different_stocks(name, against)
        return weigh(self.active_returns, name, against, self.loss, confidence, ruined, parted)

    def _are_twins(self, name: str, against: str) -> bool:
        """Whether one of the two is the other without its ball."""
        pair = self.strategies.get(name), self.strategies.get(against)
        return any(
            isinstance(one, Tracker) and one._has_ball and one.non_robust() == other
            for one, other in (pair, pair[::-1])
        )

    def _hold_different_stocks(self, name: str, against: str) -> bool:
        own, other = (
            self.portfolios[key].held_weights.abs().iloc[: len(self.returns)]
            for key in (name, against)
        )
        apart = (own + other).where((own > _NO_WEIGHT) != (other > _NO_WEIGHT))
        return bool(apart.sum(axis=1).mean() / 2 > _APART)

    def breakdown(self, by: str = "direction", *, depth: float = DEPTH) -> pd.DataFrame:
        """Return the mean squared active return (ETE), mean shortfall and BT by group of periods.

        Parameters
        ----------
        by : {"direction", "drawdown", "year"}
            "direction" separates the periods in which the index fell from the rest, "drawdown" has
            a group for each fall from peak to trough, and "year" has one for each year. A fall
            starts at an out-of-sample record high. Without dates, the years are "year 1" and so on.
        depth
            The least fall that counts as a drawdown episode: 0.1 is 10 %.

        Returns
        -------
        DataFrame
            A row for each group and strategy. BT has the same rivals as in `stats`. The index's
            return is given for groups that are one stretch of time.
        """
        depth = checks.number("depth (a fraction: 0.1 is 10 %)", depth, above=0, below=1)
        by = checks.choice("by", by, BREAKDOWNS)
        index = self.index_returns.to_numpy()
        groups = group_periods(by, index, bars_of(self), self.market.periods_per_year, depth)
        rivals = {name: self.rival(name) for name in self.portfolios}
        return break_down(by, groups, index, self.active_returns, rivals, self.loss)

    def plot(
        self, chart: str = "overview", name: str | None = None, against: str | None = None
    ) -> Any:
        """Return a plotly figure.

        Parameters
        ----------
        chart
            "overview" (growth and the cumulative active return), "growth", "active_return",
            "tracking_error", "turnover" and "costs" show all strategies. "forecast", "holdings",
            "sectors", "weights", "attribution", "sector_attribution" and "emphasis" show one, and
            "loss_difference" a pair.
        name, against
            The strategy, or the pair, to show. By default, the first and the second.

        Notes
        -----
        "tracking_error" rolls over a year, or a quarter of a shorter sample. "holdings", "sectors"
        and the attributions show the 12 largest, and "weights" the 25 largest at up to 400 bars.
        "holdings" and "sectors" are drawn against the index's published weights, or else an
        estimate. "turnover", "costs" and "loss_difference" are running sums; "loss_difference" also
        shades the index's falls of 10 % or more. "emphasis" is the weight that the worst case gives
        each period.
        """
        from robust_tracker.report.plots import plot

        return plot(self, chart, *self._pair(name, against))

    def to_html(self, path: FilePath | None = None, *, name: str | None = None) -> str | None:
        """Write the report, one page that works offline. Without a path, return the HTML.

        The report is about the strategy `name`, by default the first, with the others beside it.

        The report's attribution is that of `TrackerPortfolio.attribution` with the frequency
        "total", scaled to add up to the return against the index.
        """
        from robust_tracker.report.pages import report_html

        return deliver(report_html(self, name=self._pair(name, None)[0]), path)

    def to_json(self, path: FilePath | None = None) -> str | None:
        """Write the evidence, tables, notes and settings as JSON. Without a path, return it.

        `backtest --json` prints the same. A number that does not exist is null. The keys are:

        - `market`, `loss`: names. `out_of_sample`: `first`, `last` and `periods`.
        - `verdict`, `beating_time` (`wins`, `ties`, `losses`): the first strategy against the
          second.
        - `evidence`: a list with the first strategy's `Evidence` against each of the others.
        - `stats`: by strategy, then by row. `breakdowns`: rows by `direction`, `drawdown` and
          `year`.
        - `data_quality`: sentences. `events`: a list of `strategy`, `event`, `count`, `first` and
          `assets`, for orders not placed, delistings, ruin, and saturated or held decisions.
        - `notes`: sentences, only if a finished portfolio's dates or costs differ.
        - `tax`: only if the first strategy kept lots. `years` holds its `taxes()` by year, and
          `after_tax` its `after_tax()` by row.
        - `data`: `first`, `last`, `bars`, `periods_per_year`, `assets` and `fingerprint`.
        - `strategies`, `execution`: settings, as in a strategy file, or else `repr` and
          `not_saved`.
        - `versions`: of Python and the numerical packages.
        """
        from robust_tracker.report.summary import as_record

        return deliver(json_text(as_record(self)) + "\n", path)

    def to_csv(self, path: FilePath | None = None, table: str = "stats") -> str | None:
        """Write a table as CSV in which no name can run as a formula. Without a path, return it.

        `table` is "stats", "evidence", "direction", "drawdown", "year", "active_returns" or
        "weights".
        """
        from robust_tracker.report.summary import TABLES

        return deliver(csv_text(TABLES[checks.choice("table", table, TABLES)](self)), path)

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.portfolios))
        return f"<Comparison of {names} on {self.market.name!r}, {len(self.returns)} periods>"

    def _repr_html_(self) -> str:
        from robust_tracker.report.pages import notebook_html

        return notebook_html(self)


def bars_of(result: Comparison) -> pd.Index:
    """The bar of entry, then the end of each common period."""
    first = next(iter(result.portfolios.values()))
    return first.wrapper.index[: len(result.index_returns) + 1]


def against_each(result: Comparison) -> list[Evidence]:
    """The first strategy's evidence against each of the others."""
    first, *others = result.portfolios
    return [result.evidence(first, other) for other in others]


def _return_stats(
    returns: Floats, index: Floats, turnover: Floats, yearly: float
) -> dict[str, float]:
    if not returns.size:  # a paper account on its first day: the same rows, with no values
        flat = np.zeros(1)
        return dict.fromkeys(_return_stats(flat, flat, flat, yearly), np.nan)
    return {
        **metrics.tracking_stats(returns, index, turnover, yearly),
        **metrics.performance_stats(returns, index, yearly),
    }
