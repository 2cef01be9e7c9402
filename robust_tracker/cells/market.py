"""Backtests of many strategies on one market and one period, in whichever process runs them."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from robust_tracker import metrics
from robust_tracker.arrays import Flags, Floats
from robust_tracker.cells.grid import Cell, reason, same_problems
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import Run, run
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.schedule import bar_of, earliest_decision, first_decision
from robust_tracker.engine.strategy import independent_copy
from robust_tracker.errors import DataError, RuinWarning
from robust_tracker.metrics import FEWEST_PERIODS

Job = tuple[int, int]  # the places of a market and of a cell
Notice = tuple[str, str]  # a warning's class and text


class CellResult(NamedTuple):
    """A cell's active returns and statistics, or else the reason for having none."""

    error: str | None
    active: Floats | None = None
    stats: dict[str, float] | None = None
    notices: tuple[Notice, ...] = ()
    run: Run | None = None  # instead of the statistics, where the cells become a portfolio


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
    """One market, with the cells to run on it by their places in the grid.

    Attributes
    ----------
    cells
        Those that can run. Of several that are the same problem, it has only the first.
    groups
        For each of these, the places of all cells that are the same problem.
    fills
        The bars at which every cell can buy its first portfolio. A cell's `offset` picks one.
    refused
        Why the other cells are not valid, or cannot share the period.
    """

    def __init__(
        self,
        market: Market,
        cells: Mapping[int, Cell | str],
        funding: Funding | None = None,
        trade_from: Any = None,
    ) -> None:
        self.market, self.funding, self.trade_from = market, funding, trade_from
        self.fills = np.zeros(0, int)
        self.refused = {place: x for place, x in cells.items() if isinstance(x, str)}
        valid = {place: x for place, x in cells.items() if isinstance(x, Cell)}
        self.groups = same_problems(valid)
        self.last_offset = max((cell.offset for cell in valid.values()), default=0)
        self.cells: dict[int, Cell] = {}
        self._panels: dict[int, tuple[Any, Panel]] = {}
        families: dict[Any, dict[int, list[int]]] = {}
        for place in self.groups:
            cell = valid[place]
            by_delay = families.setdefault(_panel_key(cell), {})
            by_delay.setdefault(cell.execution.delay, []).append(place)
        self._find_period(valid, [x for family in families.values() for x in family.values()])
        for place in self.groups.keys() - self.cells.keys():
            self.refused |= dict.fromkeys(self.groups.pop(place), self.refused[place])

    def _find_period(self, cells: dict[int, Cell], families: list[list[int]]) -> None:
        """Fill `cells` family by family, so that neighbours share a panel."""
        candidates: list[tuple[Flags, list[int]]] = []
        for family in families:
            cell = cells[family[0]]
            try:
                panel = self._panel(cell)
                first_decision(panel)
                earliest_decision(panel, self.trade_from, cell.execution.delay)
            except DataError as error:
                self.refused |= dict.fromkeys(family, str(error))
                continue
            waited = np.zeros(min(cell.execution.delay, len(self.market)), bool)
            can_fill = np.append(waited, panel.eligible.any(axis=1))[: len(self.market)]
            can_fill[: bar_of(self.market, self.trade_from)] = False
            candidates.append((can_fill, family))
        candidates.sort(key=lambda candidate: -self._periods_from(candidate[0]))
        common, most = np.ones(len(self.market), bool), 0
        for can_fill, family in candidates:
            left, cell = self._periods_from(common & can_fill), cells[family[0]]
            most = max(most, left)
            needed = FEWEST_PERIODS if most >= FEWEST_PERIODS else 1
            if left < needed:
                delay = f" with delay={cell.execution.delay}" if cell.execution.delay else ""
                self.refused |= dict.fromkeys(
                    family,
                    f"window={cell.strategy.window}{delay} is too long for {self.market!r}. All "
                    "cells are scored over the same out-of-sample periods, whose number would "
                    f"fall to {left}, and they need {needed}. Give more history or a shorter "
                    f"window{', or fewer starts' if self.last_offset else ''}.",
                )
                continue
            common &= can_fill
            self.fills = np.flatnonzero(common)[: self.last_offset + 1]
            self.cells |= {place: cells[place] for place in family}

    def _periods_from(self, can_fill: Flags) -> int:
        fills = np.flatnonzero(can_fill)[self.last_offset :]
        return len(self.market) - 1 - int(fills[0]) if fills.size else 0

    @property
    def periods(self) -> slice:
        """The bars at which the common out-of-sample periods end."""
        return slice(int(self.fills[-1]) + 1 if self.fills.size else len(self.market), None)

    def start_of(self, place: int) -> int:
        """The bar of a cell's first decision."""
        cell = self.cells[place]
        return int(self.fills[cell.offset]) - cell.execution.delay

    def run(self, place: int) -> CellResult:
        """Backtest one cell. Whatever goes wrong in it is its result."""
        with _LISTENER.listen() as notices:
            try:
                result = self._result(self.backtest(place))
            except Exception as error:
                result = CellResult(reason(error))
        kept = tuple(notice for notice in notices if notice[0] != RuinWarning.__name__)
        return result._replace(notices=kept)

    def backtest(self, place: int) -> Run:
        """Backtest one cell over the common period."""
        cell, start = self.cells[place], self.start_of(place)
        strategy = independent_copy(cell.strategy)
        return run(strategy, self.panel(place), cell.execution, start, None, self.funding)

    def _result(self, done: Run) -> CellResult:
        panel, ledger = done.decisions.panel, done.ledger
        returns, index = ledger.returns(), panel.index_returns[self.periods]
        whole = len(self.market) - 1 - done.first
        if ledger.records.value[-1] <= 0:
            return CellResult(
                f"The portfolio is ruined after {returns.size} of {whole} periods: it lost "
                "all its value. To limit the risk, set long_only or max_gross."
            )
        yearly, returns = panel.market.periods_per_year, returns[-index.size :]
        stats = metrics.tracking_stats(returns, index, ledger.turnover()[-index.size :], yearly)
        named = {name: stats[label] / unit for name, (label, unit) in metrics.FRACTIONS.items()}
        return CellResult(None, returns - index, named | self._more_statistics(done))

    def _more_statistics(self, done: Run) -> dict[str, float]:
        return {}

    def panel(self, place: int) -> Panel:
        """The market as one cell sees it."""
        return self._panel(self.cells[place])

    def _panel(self, cell: Cell) -> Panel:
        """Each thread keeps its last panel, and with it the fits that a nominal left there."""
        thread, wanted = threading.get_ident(), _panel_key(cell)
        if thread not in self._panels or self._panels[thread][0] != wanted:
            shared = dict(list(self._panels.values())).get(wanted)
            self._panels[thread] = wanted, shared or cell.strategy._panel(cell.on(self.market))
        return self._panels[thread][1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_panels": {}}


def _panel_key(cell: Cell) -> tuple[Any, ...]:
    return *cell.strategy._panel_key, cell.periods_per_year
