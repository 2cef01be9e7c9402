"""Strategies made elsewhere: a table of weights, or another library's optimiser."""

import copy
import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.data.align import dated_like
from robust_tracker.data.durations import bars_of
from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text, row_labels
from robust_tracker.data.universe import Panel, Universe
from robust_tracker.data.vectorbt_data import on_local_dates
from robust_tracker.data.window import Window, panel_of
from robust_tracker.engine.advice import warn_once
from robust_tracker.engine.decision import CUSTOM, Decision, State
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.strategy.base import Tracker

# Weights whose sum is this close to one were rounded, or come from a solver with a tolerance.
_ROUNDING = 1e-3


@dataclass(init=False, eq=False)
class FromWeights(Tracker):
    """Trade to the weights in a table, each row at the close of its date.

    The backtest starts at the first row, or at the market's second bar if that is later. A row
    whose date has no bar is traded on the next bar. A row must not use what was known only after
    its date; nothing here can check that.

    Parameters
    ----------
    table : DataFrame
        Fractions of the portfolio's value, with a row for each date and a column for each asset.
        What a row leaves over stays in cash. A blank row is no trade, and a blank cell in a row
        that sums to one is zero.
    window
        The number of returns that the risk forecast and the non-robust twin use.
    rebalance
        By default the table's dates. With a schedule, each rebalance restores the latest row.
    universe
        Only the universe's rules for delistings apply. The table may hold any asset that has a
        price.

    Examples
    --------
    >>> dates = pd.to_datetime(["2023-01-06", "2024-01-05"])
    >>> table = pd.DataFrame({"SIM01": [0.6, 0.3], "SIM02": [0.4, 0.7]}, dates)
    >>> portfolio = rt.FromWeights(table).backtest(rt.load_sample("simulated"))
    >>> print(portfolio.held_weights.loc["2024-01-05", "SIM02"].round(9), len(portfolio.orders))
    0.7 4
    """

    table: pd.DataFrame = field(kw_only=True, repr=False)
    __eq__, __hash__ = object.__eq__, object.__hash__  # Two tables give no single truth value.

    def __init__(
        self,
        table: pd.DataFrame,
        window: int | str = 104,
        *,
        rebalance: Any = None,
        universe: Universe = Tracker.universe,
    ) -> None:
        self.table = table
        self._own_schedule: Any = None
        super().__init__(window, rebalance=rebalance, universe=universe)

    def __post_init__(self) -> None:
        self.table = _clean_weights(self.table)
        is_own = self.rebalance is None or self.rebalance is self._own_schedule
        labels = self.table.index
        if is_own:  # Rows without dates cannot be named in a schedule, so every bar is asked.
            self.rebalance = labels if isinstance(labels, pd.DatetimeIndex) else (1,)
        super().__post_init__()
        self._own_schedule = self.rebalance if is_own else None

    @property
    def _panel_key(self) -> tuple[Any, ...]:
        return *super()._panel_key, self.table.index[0], tuple(self.table.columns)

    def _panel(self, market: Market) -> Panel:
        """The table says what can be held and from when, so it needs no history."""
        labels = dated_like(self.table, market.prices, "the table of weights")
        checks.positions_of("The table of weights", list(self.table.columns), market.prices.columns)
        first = max(int(market.prices.index.searchsorted(labels[0])), 1)
        if first >= len(market):
            raise DataError(
                f"The table of weights starts at {label_text(labels[0])}, after {market!r} ends. "
                "Give both for the same dates."
            )
        window = min(bars_of(self.window, market.periods_per_year), first)
        panel = Panel(market, window, self.universe)
        panel.eligible[:first], panel.eligible[first:] = False, panel.tradable[first:]
        return panel

    def decide(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        row = int(self.table.index.searchsorted(window.date, "right")) - 1
        if self._own_schedule and row == state.get("row") and window.restrictions is None:
            return Decision(holdings), state
        panel, state = panel_of(window), {**state, "row": row}
        places = checks.positions_of("The table of weights", list(self.table.columns), panel.assets)
        wanted, tradable = np.zeros(holdings.size), panel.tradable[window.bar]
        wanted[places] = self.table.to_numpy()[row]
        if (missed := (wanted != 0) & ~tradable & (holdings == 0)).any():
            text = (
                f"{panel.assets[missed.argmax()]!r} has a weight but no price at "
                f"{label_text(window.date)}. Such a weight stays in cash until the next rebalance."
            )
            warn_once(state, "no price", text)
        weights = np.where(tradable, wanted, holdings)
        if not tradable.all() and (excess := weights.sum() - 1.0) > 0:  # No cash is borrowed.
            bought = tradable & (weights > 0)
            weights[bought] *= 1.0 - excess / max(weights[bought].sum(), excess)
        return Decision(weights, CUSTOM), state


def _clean_weights(table: Any) -> pd.DataFrame:
    """The rows that trade, oldest first, for the assets that are ever held."""
    if not isinstance(table, pd.DataFrame) or table.columns.has_duplicates:
        raise ParameterError(
            "table must be a DataFrame of weights with a row for each date, and each asset as a "
            f"column once; got {type(table).__name__}. For one date, use series.to_frame(date).T."
        )
    labels = row_labels(on_local_dates(table).index, "the table of weights")
    try:
        values = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"The table of weights must hold only numbers ({error}).") from None
    weights = pd.DataFrame(values, labels, table.columns).sort_index().dropna(how="all")
    totals = weights.sum(axis=1)
    is_whole = (totals - 1.0).abs() <= _ROUNDING
    is_too_large, has_blanks = ~totals.between(-_ROUNDING, 1), weights.isna().any(axis=1)
    is_wrong = ~is_whole & (is_too_large | has_blanks)
    if is_wrong.any():
        label = is_wrong.idxmax()
        remedy = (
            "Give fractions that add up to at most 1, not percentages."
            if is_too_large[label]
            else "A blank in that row could mean either to sell or to hold, so fill in the blanks."
        )
        raise DataError(f"The weights of {label_text(label)} sum to {totals[label]:g}. {remedy}")
    weights = weights.fillna(0.0).div(totals.where(is_whole, 1.0), axis=0)
    is_held = weights != 0
    if not is_held.any(axis=None):
        raise DataError("The table of weights holds nothing. Give at least one row of weights.")
    return weights.loc[is_held.any(axis=1).cummax(), is_held.any()]


@dataclass(init=False)
class FromEstimator(Tracker):
    """Fit an estimator, such as a skfolio optimiser, on each window and hold its weights.

    Parameters
    ----------
    estimator
        Anything with a method `fit` that sets `weights_`, one for each asset and summing to one.
        `fit` receives the assets' returns as a DataFrame, and the index's returns as `y` if it
        takes one. Each decision fits a fresh copy, so that none learns from another.
    window, rebalance, universe
        See `Tracker`.

    Examples
    --------
    >>> class InverseVolatility:
    ...     def fit(self, X):
    ...         self.weights_ = (1 / X.std()) / (1 / X.std()).sum()
    >>> rival = rt.FromEstimator(InverseVolatility(), window=52, rebalance="yearly")
    >>> rival.target_weights(rt.load_sample("simulated").select(end="2017")).shape
    (2, 20)
    """

    estimator: Any = field(kw_only=True)

    def __init__(
        self,
        estimator: Any,
        window: int | str = 104,
        *,
        rebalance: Any = 1,
        universe: Universe = Tracker.universe,
    ) -> None:
        self.estimator = estimator
        super().__init__(window, rebalance=rebalance, universe=universe)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.estimator, type) or not callable(getattr(self.estimator, "fit", None)):
            raise ParameterError(
                "estimator must be an object with a method fit, such as skfolio's MeanRisk(); "
                f"got {self.estimator!r}."
            )

    def choose_weights(self, window: Window) -> Any:
        model, name = copy.deepcopy(self.estimator), type(self.estimator).__name__
        if getattr(model, "needs_previous_weights", False) and window.holdings.any():
            model.set_params(previous_weights=window.holdings.to_numpy())  # skfolio's costs
        index = (
            {"y": window.index_returns} if "y" in inspect.signature(model.fit).parameters else {}
        )
        model.fit(window.asset_returns, **index)
        if (weights := getattr(model, "weights_", None)) is None:
            raise ParameterError(f"{name}.fit set no weights_. Give an optimiser that sets them.")
        weights = pd.Series(weights) if hasattr(weights, "items") else np.asarray(weights, float)
        if not abs((total := weights.sum()) - 1.0) <= _ROUNDING:
            raise ParameterError(f"The weights_ of {name} sum to {total:g}. Make them sum to 1.")
        return weights / total
