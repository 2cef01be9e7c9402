"""A run's decisions, as a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.solver.direct import OPTIMAL
from robust_tracker.core.solver.newton import RESIDUAL
from robust_tracker.data.universe import Panel
from robust_tracker.engine.advice import check_excesses
from robust_tracker.engine.decision import (
    CUSTOM,
    HELD,
    STATUS_NAMES,
    Decision,
    DecisionBatch,
    figures_of,
)
from robust_tracker.nominal.saved import SavedNominal


@dataclass(frozen=True, eq=False)
class Decisions:
    """One row for each decision bar, except in `emphasis` and `windows`: one for each bar."""

    panel: Panel
    bars: Ints
    weights: Floats
    statuses: Ints
    etas: Floats
    duals: Floats  # as the solver lists them
    emphasis: Floats  # the bar's worst-case density, summed over the windows that hold it
    windows: Floats  # the number of those windows
    references: dict[int, str] | None = None  # by row: the weights that limits are relative to
    ball: SavedNominal | None = None  # None in a backtest saved by the first release
    settings: dict[int, dict[str, Any]] | None = None  # by row: those that the strategy chose

    @classmethod
    def blank(cls, panel: Panel, bars: Ints, ball: SavedNominal | None = None) -> "Decisions":
        count, (length, assets) = bars.size, panel.prices.shape
        return cls(
            panel,
            bars,
            weights=np.zeros((count, assets)),
            statuses=np.full(count, HELD),
            etas=np.full(count, np.nan),
            duals=np.full((count, RESIDUAL + 1), np.nan),
            emphasis=np.zeros(length),
            windows=np.zeros(length),
            references={},
            ball=ball,
            settings={},
        )

    def record(self, row: int, decision: Decision) -> None:
        """Store one decision."""
        self.weights[row], self.statuses[row] = decision.weights, decision.status
        self.etas[row], self.duals[row] = decision.eta, decision.duals
        if decision.limits and decision.limits.reference and self.references is not None:
            self.references[row] = decision.limits.reference
        if decision.settings is not None and self.settings is not None:
            self.settings[row] = decision.settings
        if decision.density is not None:
            periods = slice(self.bars[row] + 1 - decision.density.size, self.bars[row] + 1)
            self.emphasis[periods] += decision.density
            self.windows[periods] += 1

    def record_batch(self, row: int, batch: DecisionBatch) -> None:
        """Store the decisions that follow the one in `row`."""
        rows = slice(row + 1, row + 1 + len(batch.weights))
        self.weights[rows, batch.assets], self.duals[rows] = batch.weights, batch.duals
        self.statuses[rows], self.etas[rows] = OPTIMAL, self.etas[row]
        ends = self.bars[rows]
        periods = np.arange(ends[-1] + 1 - batch.density.size, ends[-1] + 1)
        self.emphasis[periods] += batch.density
        self.windows[periods] += np.searchsorted(ends, periods + self.panel.window)
        self.windows[periods] -= np.searchsorted(ends, periods)

    def warn_of_excesses(self) -> None:
        """Warn if the solved weights are absurd for a fund."""
        solved = self.statuses < CUSTOM
        years = (self.bars[-1] - self.bars[0]) / self.panel.market.periods_per_year
        check_excesses(self.weights if solved.all() else self.weights[solved], years)

    def target_weights(self) -> pd.DataFrame:
        """A row for each decision bar, a column for each asset."""
        prices = self.panel.market.prices
        return pd.DataFrame(self.weights, prices.index[self.bars], prices.columns)

    def diagnostics(self) -> pd.DataFrame:
        """Each decision's status, η, α, β, worst-case loss, residual and number of assets."""
        references = list(map((self.references or {}).get, range(self.bars.size)))
        table = pd.DataFrame(
            {
                "status": np.array(STATUS_NAMES)[self.statuses],
                **figures_of(self.etas, self.duals),
                "assets": np.count_nonzero(self.weights, axis=1),
                "eligible": self.panel.eligible[self.bars].sum(axis=1),
                **({"index_weights": references} if self.references else {}),
            },
            index=self.panel.market.prices.index[self.bars],
        )
        chosen = [(self.settings or {}).get(row, {}) for row in range(self.bars.size)]
        for name in dict.fromkeys(name for each in chosen for name in each):
            values = [each.get(name) for each in chosen]
            column = pd.Series(values, table.index, object if None in values else None)
            is_taken = name in table and table[name].tolist() != values
            table[f"{name}_setting" if is_taken else name] = column
        return table

    def mean_density(self) -> pd.Series:
        """Each period's worst-case density, averaged over the windows that hold it."""
        seen = self.windows > 0
        labels = self.panel.market.prices.index[seen]
        return pd.Series(self.emphasis[seen] / self.windows[seen], labels, name="density")
