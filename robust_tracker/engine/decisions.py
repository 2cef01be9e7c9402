"""What a strategy decided, as the engine takes it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.direct import STATUSES
from robust_tracker.core.newton import ALPHA, BETA, RESIDUAL, VALUE
from robust_tracker.data.universe import Panel

# After the solver's statuses: weights from a user's own rule, and no trade.
CUSTOM, HELD = len(STATUSES), len(STATUSES) + 1
_STATUS_NAMES = np.array([*STATUSES, "custom", "held"])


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

    @classmethod
    def blank(cls, panel: Panel, bars: Ints) -> "Decisions":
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
        )

    def target_weights(self) -> pd.DataFrame:
        """A row for each decision bar, a column for each asset."""
        prices = self.panel.market.prices
        return pd.DataFrame(self.weights, prices.index[self.bars], prices.columns)

    def diagnostics(self) -> pd.DataFrame:
        """Each decision's status, η, α, β, worst-case loss, residual and number of assets."""
        places = {"alpha": ALPHA, "beta": BETA, "worst_case_loss": VALUE, "residual": RESIDUAL}
        table = {name: self.duals[:, place] for name, place in places.items()}
        table["beta"] = np.where(self.etas == 0, table["worst_case_loss"], table["beta"])
        return pd.DataFrame(
            {
                "status": _STATUS_NAMES[self.statuses],
                "eta": self.etas,
                **table,
                "assets": np.count_nonzero(self.weights, axis=1),
                "eligible": self.panel.eligible[self.bars].sum(axis=1),
            },
            index=self.panel.market.prices.index[self.bars],
        )

    def mean_density(self) -> pd.Series:
        """Each period's worst-case density, averaged over the windows that hold it."""
        seen = self.windows > 0
        labels = self.panel.market.prices.index[seen]
        return pd.Series(self.emphasis[seen] / self.windows[seen], labels, name="density")
