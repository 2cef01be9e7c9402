"""Each cell against its own non-robust twin."""

import contextlib
import dataclasses
import math
import pickle
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cloudpickle
import pandas as pd

from robust_tracker import metrics
from robust_tracker.cells.dispatch import run_here
from robust_tracker.cells.grid import Cell, reason
from robust_tracker.cells.market import CellResult, MarketCells
from robust_tracker.data.market import Market
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import ParameterError, TrackerWarning

SCORES = ("bt", "loss_ratio")


def twin_of(cell: Cell, market: Market) -> Cell:
    """The same backtest without robustness."""
    # A user's rule is compared with free least squares, whose short positions have no lots.
    tax = cell.execution.tax if cell.strategy._has_ball else None
    execution = dataclasses.replace(cell.execution, tax=tax)
    twin = cell.strategy._twin_on(cell.on(market))
    return dataclasses.replace(cell, strategy=twin, execution=execution)


def with_twins(cells: Sequence[Cell | str], market: Market) -> list[Cell | str]:
    """The cells, followed by their twins in the same order. Text says why there is none."""
    twins: list[Cell | str] = []
    for cell in cells:
        try:
            twins.append(cell if isinstance(cell, str) else twin_of(cell, market))
        except Exception as error:  # A user's class may make its twin in any way.
            twins.append(reason(error))
    return [*cells, *twins]


def scores(results: Mapping[int, CellResult], losses: Sequence[str]) -> pd.DataFrame:
    """BT and the loss ratio of each cell, on its loss. `results` are placed as by `with_twins`."""
    rows, failures = [], []
    for place, loss in enumerate(losses):
        own, twin = (results.get(at, CellResult(None)) for at in (place, place + len(losses)))
        if own.active is None or twin.active is None:
            rows.append((math.nan, math.nan))
            failures += [twin.error] if twin.error and own.active is not None else []
        else:
            pair = own.active, twin.active, loss
            rows.append((metrics.BeatingTime.of(*pair).share, metrics.loss_ratio(*pair)))
    if failures:
        warnings.warn(
            f"The twins of {len(failures)} of {len(losses)} combinations failed, so those have no "
            f"BT and no loss ratio. The first error was: {failures[0]}",
            TrackerWarning,
            stacklevel=4,
        )
    return pd.DataFrame(rows, columns=SCORES)


@dataclasses.dataclass
class GridTwins:
    """Runs a grid's twins when they are first asked for. Saved grids hold this class."""

    market: Market
    cells: Any  # as bytes once saved, or None if they could not be
    funding: Funding
    first_fill: Any  # the label of the bar
    results: dict[int, CellResult]
    workers: int | None
    table: pd.DataFrame | None = None

    def scores(self, progress: Progress | bool | None = True) -> pd.DataFrame:
        if self.table is None:
            cells = self._cells()
            both = dict(enumerate(with_twins(cells, self.market)))
            own = MarketCells(self.market, both, self.funding, self.first_fill)
            results = run_here(own, self.workers, progress, self.results)
            self.table = scores(results, [cell.strategy._scored_loss for cell in cells])
        return self.table

    def _cells(self) -> list[Cell]:
        if self.cells is None:
            raise ParameterError(
                "This grid was saved without its strategy, which cannot be pickled, so its twins "
                "cannot run. Run the backtests again, and call loss_ratio() before you save."
            )
        return pickle.loads(self.cells) if isinstance(self.cells, bytes) else self.cells

    def __getstate__(self) -> dict[str, Any]:
        """The strategies are packed apart: one that does not pickle or load must cost no grid."""
        packed = self.cells if isinstance(self.cells, bytes) else None
        if isinstance(self.cells, list):
            with contextlib.suppress(Exception):
                packed = cloudpickle.dumps(self.cells)
        return {**vars(self), "cells": packed}
