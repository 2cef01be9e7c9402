"""Strategies side by side, out of sample, over their common period."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robust_tracker import checks, metrics
from robust_tracker.analysis.breakdowns import BREAKDOWNS, DEPTH, break_down, bt_cells
from robust_tracker.arrays import Floats
from robust_tracker.core.losses import LOSSES
from robust_tracker.data.market import Market
from robust_tracker.engine.execution import Execution
from robust_tracker.errors import ParameterError
from robust_tracker.export import FilePath, csv_text, json_text, write_text
from robust_tracker.metrics import BeatingTime
from robust_tracker.strategy.base import (
    Progress,
    Tracker,
    check_execution,
    decide,
    make_panel,
    trade,
)
from robust_tracker.strategy.baselines import BuyAndHold, EqualWeight
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.strategy.schedule import first_decision

if TYPE_CHECKING:
    from robust_tracker.analysis.evidence import Evidence
    from robust_tracker.engine.portfolio import TrackerPortfolio


class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    portfolios : dict of TrackerPortfolio
    strategies : dict of Tracker
    market : Market
    execution : Execution
    loss : str
        The loss on which BT is counted.
    returns, active_returns : DataFrame, shape (periods, strategies)
        Over the out-of-sample periods that all strategies share.
    index_returns : Series, shape (periods,)
    """

    def __init__(
        self,
        portfolios: Mapping[str, "TrackerPortfolio"],
        strategies: Mapping[str, Tracker],
        execution: Execution,
        loss: str,
    ) -> None:
        self.portfolios, self.strategies = dict(portfolios), dict(strategies)
        self.execution, self.loss = execution, loss
        # All enter at the same bar, but a ruined one ends early.
        shortest = min(self.portfolios.values(), key=lambda pf: len(pf.wrapper.index))
        self.market: Market = shortest.market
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
        """The strategy that `name` is measured against: the first, or for that one the second."""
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
        """Return TE, BT and the standard statistics, with a column for each strategy.

        The first strategy's BT is against the second; every other's is against the first.
        """
        index, yearly = self.index_returns.to_numpy(), self.market.periods_per_year
        table = {}
        for name, portfolio in self.portfolios.items():
            turnover = portfolio.turnover.to_numpy()[1 : index.size + 1]
            table[name] = {
                "Periods": index.size,
                **bt_cells(self.beating_time(name)),
                **_return_stats(self.returns[name].to_numpy(), index, turnover, yearly),
                "Total Costs": np.sum(portfolio.costs.to_numpy()[: index.size + 1]),
            }
        return pd.DataFrame(table)

    def evidence(
        self, name: str | None = None, against: str | None = None, *, confidence: float = 0.95
    ) -> "Evidence":
        """Test whether two strategies' mean losses differ, allowing for serial dependence.

        Parameters
        ----------
        name, against
            By default the first strategy is measured against the second.
        confidence
            The level of the intervals, and one minus that of the test.

        Returns
        -------
        Evidence
            With `verdict`, `difference`, `interval`, `p_value` and `bt_interval`, among others.
        """
        from robust_tracker.analysis.evidence import weigh

        confidence = checks.number("confidence", confidence, minimum=0.5, below=1)
        return weigh(self, *self._pair(name, against), confidence)

    def breakdown(self, by: str = "direction", *, depth: float = DEPTH) -> pd.DataFrame:
        """Return ETE, mean shortfall and BT for groups of periods.

        Parameters
        ----------
        by : {"direction", "drawdown", "year"}
            A rising (or flat) and a falling index; each fall from peak to trough; each year.
        depth
            The least fall that counts as a drawdown episode: 0.1 is 10 %.

        Returns
        -------
        DataFrame
            A row for each group and strategy. BT has the same rivals as in `stats`. The index's
            return is given for groups that are one stretch of time.
        """
        depth = checks.number("depth (a fraction: 0.1 is 10 %)", depth, above=0, below=1)
        return break_down(self, checks.choice("by", by, BREAKDOWNS), depth)

    def plot(
        self, chart: str = "overview", name: str | None = None, against: str | None = None
    ) -> Any:
        """Return a plotly figure.

        Parameters
        ----------
        chart
            "overview" (growth and the cumulative active return), "growth", "active_return",
            "tracking_error", "loss_difference", "weights", "turnover", "costs" or "emphasis".
        name, against
            The strategy of "weights" and "emphasis", and the pair of "loss_difference".
        """
        from robust_tracker.analysis import plots

        pair = self._pair(name, against)
        if checks.choice("chart", chart, ["overview", *plots.CHARTS]) == "overview":
            return plots.overview(self)
        return plots.titled(self, chart, *pair)

    def to_html(self, path: FilePath | None = None) -> str | None:
        """Write the report, one page that works offline. Without a path, return it."""
        from robust_tracker.analysis.report import report_html

        return _deliver(report_html(self), path)

    def to_json(self, path: FilePath | None = None) -> str | None:
        """Write the evidence, tables, notes and settings as JSON. Without a path, return it."""
        from robust_tracker.analysis.summary import as_record

        return _deliver(json_text(as_record(self)) + "\n", path)

    def to_csv(self, path: FilePath | None = None, table: str = "stats") -> str | None:
        """Write a table as CSV in which no name can run as a formula. Without a path, return it.

        `table` is "stats", "evidence", "direction", "drawdown", "year", "active_returns" or
        "weights".
        """
        from robust_tracker.analysis.summary import TABLES

        return _deliver(csv_text(TABLES[checks.choice("table", table, TABLES)](self)), path)

    def __repr__(self) -> str:
        names = ", ".join(map(repr, self.portfolios))
        return f"<Comparison of {names} on {self.market.name!r}, {len(self.returns)} periods>"

    def _repr_html_(self) -> str:
        from robust_tracker.analysis.report import notebook_html

        return notebook_html(self)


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


def _deliver(text: str, path: FilePath | None) -> str | None:
    if path is None:
        return text
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f"path must name a file; got {path!r}. Leave it out to get the text.")
    write_text(path, text)
    return None


def with_twin(strategy: Tracker) -> dict[str, Tracker]:
    """Name a strategy and its non-robust twin."""
    name = "robust" if isinstance(strategy, RobustTracker) else type(strategy).__name__
    return {name: strategy, "non-robust": strategy.non_robust()}


def loss_of(strategy: Tracker) -> str:
    """The loss on which a strategy is scored."""
    return strategy.loss if isinstance(strategy, RobustTracker) else "quadratic"


def compare(
    market: Market,
    strategy: Tracker | Mapping[str, Tracker] | None = None,
    execution: Execution | None = None,
    *,
    baselines: bool = False,
    loss: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Backtest a strategy beside its non-robust twin, or several named strategies.

    All start at the first bar at which each of them can decide.

    Parameters
    ----------
    market
    strategy
        One strategy, by default `RobustTracker()`, or a mapping from names to strategies.
    execution
        The same for all.
    baselines
        Add "equal weight", and "buy and hold" of the first strategy's first portfolio.
    loss
        The loss on which BT is counted. By default, the first strategy's.
    progress
        Called with the work done and its total.
    """
    execution = check_execution(execution)
    strategies = _name_strategies(RobustTracker() if strategy is None else strategy, baselines)
    loss = checks.choice("loss", loss or loss_of(next(iter(strategies.values()))), LOSSES)
    panels = {name: make_panel(each, market) for name, each in strategies.items()}
    start = 0
    while (latest := max(first_decision(panel, start) for panel in panels.values())) > start:
        start = latest
    portfolios = {}
    for place, (name, each) in enumerate(strategies.items()):

        def report(done: int, total: int, place: int = place) -> None:
            if progress is not None:
                progress(place * 100 + 100 * done // total, 100 * len(strategies))

        decisions = decide(each, panels[name], earliest=start, progress=report)
        portfolios[name] = trade(decisions, execution)
    return Comparison(portfolios, strategies, execution, loss)


def _name_strategies(strategy: Any, baselines: bool) -> dict[str, Tracker]:
    given = with_twin(strategy) if isinstance(strategy, Tracker) else strategy
    if not isinstance(given, Mapping) or not all(isinstance(x, Tracker) for x in given.values()):
        raise ParameterError(
            "strategy must be a Tracker, such as RobustTracker(), or a mapping from names to "
            f"Trackers; got {strategy!r}."
        )
    named = [(str(name), each.replace()) for name, each in given.items()]
    if named and checks.flag("baselines", baselines):
        first = named[0][1]
        equal = EqualWeight(first.window, rebalance=first.rebalance, universe=first.universe)
        once = BuyAndHold(first.window, universe=first.universe, strategy=first)
        named += [("equal weight", equal), ("buy and hold", once)]
    if len(dict(named)) < max(len(named), 2):
        raise ParameterError(
            f"A comparison needs two or more strategies with different names; got "
            f"{[name for name, _ in named]}. For a strategy and its twin, pass it without a name."
        )
    return dict(named)
