"""Backtests of many strategies on one market and one period, in whichever process runs them."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from robust_tracker import metrics
from robust_tracker.analysis.significance import FEWEST_PERIODS
from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.execution import Execution
from robust_tracker.data.market import Market
from robust_tracker.data.samples import load_sample
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import Run, run
from robust_tracker.engine.schedule import first_decision
from robust_tracker.errors import DataError, RuinWarning
from robust_tracker.strategy.base import Tracker, independent_copy
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.sweeps.grid import reason

# Each column's statistic, and the divisor that makes a percentage a fraction.
STATISTICS = {
    "ete": (metrics.ETE, 1),
    "eei": (metrics.EEI, 1),
    "tracking_error": (metrics.TRACKING_ERROR, 100),
    "tracking_difference": (metrics.TRACKING_DIFFERENCE, 100),
    "information_ratio": (metrics.INFORMATION_RATIO, 1),
    "mean_shortfall": (metrics.MEAN_SHORTFALL, 100),
    "turnover": (metrics.TURNOVER, 100),
}

Job = tuple[int, int]  # the places of a market and of a cell
Notice = tuple[str, str]  # a warning's class and text


class CellResult(NamedTuple):
    """A cell's active returns and statistics, or else the reason for having none."""

    error: str | None
    active: Floats | None = None
    stats: dict[str, float] | None = None
    notices: tuple[Notice, ...] = ()


class _Listener:
    """Gives each thread its own warnings, which `catch_warnings` alone cannot do."""

    def __init__(self) -> None:
        self.lock, self.stack = threading.Lock(), contextlib.ExitStack()
        self.heard: dict[int, list[Notice]] = {}

    @contextlib.contextmanager
    def listen(self) -> Iterator[list[Notice]]:
        thread = threading.get_ident()
        with self.lock:
            if not self.heard:
                self.stack.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = functools.partial(self._hear, warnings.showwarning)
            self.heard[thread] = []
        try:
            yield self.heard[thread]
        finally:
            with self.lock:
                del self.heard[thread]
                if not self.heard:
                    self.stack.close()

    def _hear(self, show: Any, message: Warning | str, category: type, *place: Any) -> None:
        notices = self.heard.get(threading.get_ident())
        if notices is None:
            show(message, category, *place)
        elif (category.__name__, str(message)) not in notices:
            notices.append((category.__name__, str(message)))


_LISTENER = _Listener()


class MarketCells:
    """One market, with the strategies to run on it by the places of their cells.

    Attributes
    ----------
    start
        The bar of every strategy's first decision, or None if none can run.
    refused
        Why some cells cannot share the period.
    """

    def __init__(self, market: Market, cells: dict[int, Tracker], execution: Execution) -> None:
        self.market, self.execution = market, execution
        self.start: int | None = None
        self.refused: dict[int, str] = {}
        self.cells: dict[int, Tracker] = {}
        self._panels: dict[int, tuple[Any, Panel]] = {}
        families: dict[Any, list[int]] = {}
        for place, cell in cells.items():
            families.setdefault((cell.window, cell.universe), []).append(place)
        self._find_period(cells, list(families.values()))

    def _find_period(self, cells: dict[int, Tracker], families: list[list[int]]) -> None:
        """Fill `cells` family by family, so that neighbours share a panel."""
        candidates: list[tuple[Flags, list[int]]] = []
        for family in families:
            panel = Panel(self.market, cells[family[0]].window, cells[family[0]].universe)
            try:
                first_decision(panel)
                candidates.append((np.asarray(panel.eligible.any(axis=1)), family))
            except DataError as error:
                self.refused |= dict.fromkeys(family, str(error))
        candidates.sort(key=lambda candidate: int(candidate[0].argmax()))
        common, most = np.ones(len(self.market), bool), 0
        for possible, family in candidates:
            left = self._periods_from(common & possible)
            most = max(most, left)
            needed = FEWEST_PERIODS if most >= FEWEST_PERIODS else 1
            if left < needed:
                self.refused |= dict.fromkeys(
                    family,
                    f"window={cells[family[0]].window} is too long for {self.market!r}: the "
                    f"out-of-sample periods of all cells would fall to {left}, and they need "
                    f"{needed}. Give more history or a shorter window.",
                )
                continue
            common &= possible
            self.start = int(common.argmax())
            self.cells |= {place: cells[place] for place in family}

    def _periods_from(self, possible: Flags) -> int:
        left = len(self.market) - 1 - int(possible.argmax()) - self.execution.delay
        return max(left, 0) if possible.any() else 0

    @property
    def periods(self) -> slice:
        """The bars at which the common out-of-sample periods end."""
        first = len(self.market) if self.start is None else self.start + self.execution.delay + 1
        return slice(first, None)

    def run(self, place: int) -> CellResult:
        """Backtest one cell. Whatever goes wrong in it is its result."""
        with _LISTENER.listen() as notices:
            try:
                result = self._backtest(self.cells[place])
            except Exception as error:
                result = CellResult(reason(error))
        kept = tuple(notice for notice in notices if notice[0] != RuinWarning.__name__)
        return result._replace(notices=kept)

    def _backtest(self, strategy: Tracker) -> CellResult:
        panel = self._panel(strategy)
        done = run(independent_copy(strategy), panel, self.execution, self.start or 0)
        ledger, index = done.ledger, panel.index_returns[self.periods]
        returns = ledger.returns()
        if ledger.records.value[-1] <= 0:
            return CellResult(
                f"The portfolio is ruined after {returns.size} of {index.size} periods. "
                "long_only or max_gross limits the risk."
            )
        yearly = self.market.periods_per_year
        stats = metrics.tracking_stats(returns, index, ledger.turnover()[1:], yearly)
        named = {name: stats[label] / unit for name, (label, unit) in STATISTICS.items()}
        return CellResult(None, returns - index, named | self._more_statistics(done))

    def _more_statistics(self, done: Run) -> dict[str, float]:
        return {}

    def _panel(self, strategy: Tracker) -> Panel:
        """Each thread keeps its last panel, and with it the fits that a nominal left there."""
        thread, wanted = threading.get_ident(), (strategy.window, strategy.universe)
        if thread not in self._panels or self._panels[thread][0] != wanted:
            shared = dict(list(self._panels.values())).get(wanted)
            self._panels[thread] = wanted, shared or Panel(self.market, *wanted)
        return self._panels[thread][1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_panels": {}}


@functools.cache
def warm_up() -> None:
    """Compile or load the solver on a tiny market, so that workers find it in the cache."""
    sample = load_sample("simulated")
    market = sample.select(sample.prices.columns[:6], end=sample.prices.index[34])
    RobustTracker(30).target_weights(market)
