"""What a strategy may see at one decision."""

from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.universe import Panel
from robust_tracker.errors import ParameterError


class Step:
    """One decision's situation, as arrays over all assets."""

    def __init__(self, panel: Panel, bar: int, holdings: Floats) -> None:
        self.panel, self.bar, self.holdings = panel, bar, holdings
        self.eligible: Flags = panel.eligible[bar]
        self.halted: Flags = (holdings != 0) & ~panel.quoted[bar]

    @property
    def free_share(self) -> float:
        """The weight that is not locked in halted holdings."""
        return 1.0 - float(self.holdings[self.halted].sum())


class Window:
    """The argument of `Tracker.choose_weights`. It holds nothing from after the decision.

    Attributes
    ----------
    date
        The label of the decision bar.
    asset_returns : DataFrame, shape (window, eligible assets)
        Simple returns that end at the decision bar, oldest first, without NaN.
    index_returns : Series, shape (window,)
    holdings : Series, shape (eligible assets,)
        The last target weights, as prices have moved them; zero at the first decision.
    memory : dict
        Empty at the start of a run, and kept from each decision to the next.
    """

    def __init__(self, step: Step, memory: dict[Any, Any]) -> None:
        panel, rows = step.panel, step.panel.rows(step.bar)
        prices = panel.market.prices
        labels, assets = prices.index[rows], prices.columns[step.eligible]
        self.date = prices.index[step.bar]
        self.asset_returns = pd.DataFrame(panel.returns[rows][:, step.eligible], labels, assets)
        self.index_returns = pd.Series(panel.index_returns[rows].copy(), labels)
        self.holdings = pd.Series(step.holdings[step.eligible], assets)
        self.memory = memory
        self._step = step


def spread_answer(step: Step, answer: Any) -> Floats:
    """Check what `choose_weights` returned, and fit it around the halted holdings."""
    assets = step.panel.market.prices.columns[step.eligible]
    if hasattr(answer, "items"):
        given = pd.Series(answer)
        if len(strangers := given.index.difference(assets)) or not given.index.is_unique:
            name = strangers[0] if len(strangers) else given.index[given.index.duplicated()][0]
            raise ParameterError(
                f"choose_weights gave a weight to {name!r}, which is repeated or not eligible. "
                "Use the columns of window.asset_returns, once each."
            )
        answer = given.reindex(assets, fill_value=0.0)
    try:
        chosen = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        chosen = np.empty(0)
    if chosen.shape != (len(assets),):
        raise ParameterError(
            f"choose_weights must return a Series, {len(assets)} numbers (one for each column of "
            f"window.asset_returns) or None; got {type(answer).__name__} of {np.size(answer)}."
        )
    if not np.isfinite(chosen).all():
        name = assets[np.isfinite(chosen).argmin()]
        raise ParameterError(f"choose_weights gave {name!r} no finite weight. Give it 0 instead.")
    if abs(chosen.sum() - 1.0) > 1e-6:
        raise ParameterError(
            f"The weights from choose_weights sum to {chosen.sum():.8g}. Scale them to sum to 1."
        )
    weights = np.where(step.halted, step.holdings, 0.0)
    weights[step.eligible] = chosen / chosen.sum() * step.free_share
    return weights
