"""The forward-looking nominal: today's index composition on shrunk second moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.solver.theorem import check_scenarios
from robust_tracker.data.window import Window, panel_of
from robust_tracker.errors import DataError
from robust_tracker.nominal.base import Scenarios
from robust_tracker.nominal.factor.clusters import cluster_loadings, clustered_model
from robust_tracker.nominal.factor.composition import estimate_composition
from robust_tracker.nominal.factor.daily import (
    daily_composition,
    daily_model,
    daily_moves,
    row_ends,
)
from robust_tracker.nominal.factor.history import gaps_and_drift, residual_of
from robust_tracker.nominal.factor.index_weights import estimate, latest_snapshot
from robust_tracker.nominal.factor.model import FactorModel
from robust_tracker.nominal.factor.peers import peer_model, without_former_members
from robust_tracker.nominal.factor.published import KnownIndex, known_index, leaves_little_open
from robust_tracker.nominal.factor.rows import rows_of
from robust_tracker.nominal.factor.shrinkage import assemble, moves_of, shrink_components
from robust_tracker.nominal.models import Model, overrides, scenario_model
from robust_tracker.threads import one_blas_thread

SHORTEST_WINDOW = 10
_POOLED = 0.4  # the clusters' share in each correlation of bars


@dataclass(frozen=True)
class Factor:
    """Scenarios for the index as it is today, not as it was on average over the window.

    Today's composition is estimated from returns. Where the market has `index_weights`, the latest
    ones are used, and the estimate only fills what they leave open. With those or with daily rows,
    correlations are also pooled within clusters of assets that move alike.

    Parameters
    ----------
    carry
        Carry the composition from window to window: start from the last estimate, and fit it to
        the window before as well. If False, a decision uses nothing older than its window.
    seed
        Of the fixed draws that stand for each asset's own noise. The second moments, and so the
        non-robust quadratic weights, do not depend on it.
    daily
        Learn the composition, volatilities and correlations from the daily rows behind resampled
        bars too. Without at least two such rows a bar, this changes nothing.
    peers
        Use the model for indexes of hundreds of stocks, which correlates each stock through the
        five that move most like it. That model always reads daily rows, whether the bars are days
        or were resampled from days, and reads two windows of them unless `carry` is False. On a
        market without daily rows, this changes nothing.

    Examples
    --------
    >>> strategy = rt.RobustTracker(nominal=rt.Factor(daily=True), max_assets=5, rebalance=52)
    >>> weights = strategy.target_weights(rt.load_sample("simulated"))
    >>> int((weights.iloc[-1] != 0).sum())
    5
    """

    carry: bool = True
    seed: int = 0
    daily: bool = False
    peers: bool = False

    def __post_init__(self) -> None:
        checks.flag("carry", self.carry)
        checks.integer("seed", self.seed, minimum=0)
        checks.flag("daily", self.daily)
        checks.flag("peers", self.peers)

    @property
    def _sees_prices_only(self) -> bool:
        """Whether a fit reads no holdings and leaves no trace, so that it can be made ahead."""
        return not overrides(self, Factor, "scenarios", "fit_window")

    def _next_state(self, window: Window, state: Any) -> Any:
        """The part of a fit that the next one waits for. The panel keeps it for `fit_window`."""
        panel, bar = panel_of(window), window.bar
        if leaves_little_open(latest_snapshot(panel, bar), panel, bar):
            return state
        return estimate(panel, bar, state, self.carry)

    @one_blas_thread()
    def scenarios(self, asset_returns: Floats, index_returns: Floats) -> Scenarios:
        """Return scenarios from this one window."""
        returns, index, _ = check_scenarios(asset_returns, index_returns, None)
        _check_window(index.size)
        if min(returns.min(), index.min()) <= -1:
            raise DataError("The factor nominal needs simple returns above −1, not percentages.")
        growth = (1.0 + returns) / (1.0 + index[:, None])
        drift = 1.0 / np.cumprod(growth[::-1], axis=0)[::-1]
        past = returns - index[:, None]
        weights = estimate_composition(past, drift, index.size, None, 0)
        gaps, _ = self._model(past, index, drift, weights).gaps(np.arange(returns.shape[1]))
        index = np.tile(index, gaps.shape[1] // index.size)
        return Scenarios((index - gaps).T, index)

    @one_blas_thread()
    def fit_window(self, window: Window, state: Any) -> tuple[Model, Any]:
        """See `Nominal`. The state is the composition, and the bar at which it was estimated."""
        if overrides(self, Factor, "scenarios"):
            return scenario_model(self, window), None
        panel, bar, universe = panel_of(window), window.bar, window.columns
        _check_window(panel.window)
        state = self._next_state(window, state)
        ends = row_ends(panel, bar, self.peers) if self.daily or self.peers else None
        snapshot, estimated = latest_snapshot(panel, bar), None
        if not leaves_little_open(snapshot, panel, bar):
            weights = estimated = state["weights"][universe]
            if ends is not None:
                weights = estimated = daily_composition(panel, ends, universe, weights)
        if ends is not None:
            reach, known = int(ends[-1] - ends[0]) * (1 + (self.peers and self.carry)), None
            if snapshot is not None:
                known = known_index(snapshot, panel, bar, reach, universe, estimated)
                weights = known.weights
            weights = weights / weights.sum()
            daily = daily_moves(panel, ends, reach, universe, weights, known)
            if not self.peers:
                return daily_model(daily, weights, self.seed), state
            if snapshot is None:
                daily = without_former_members(daily, window)
            return peer_model(daily, weights, self.seed), state
        gaps, drift = gaps_and_drift(panel, window.rows, universe)
        index = panel.index_returns[window.rows]
        if snapshot is None:  # Bars alone get no clusters, as they must keep the numbers of 0.1.0.
            return self._model(gaps, index, drift, weights), state
        ends = rows_of(panel).of_bars[bar - panel.window : bar + 1]
        known = known_index(snapshot, panel, bar, int(ends[-1] - ends[0]), universe, estimated)
        residual = np.add.reduceat(known.residual, ends[:-1] - ends[0])
        return self._clustered(gaps + index[:, None], known._replace(residual=residual)), state

    def _model(self, gaps: Floats, index: Floats, drift: Floats, weights: Floats) -> FactorModel:
        weights = weights / weights.sum()
        moves = moves_of(gaps + index[:, None], weights, residual_of(gaps, drift, weights))
        shared, explained = shrink_components(moves.standard, moves.residual)
        common, noise, unexplained = assemble(moves, weights, shared, explained)
        return FactorModel(common, noise, weights, unexplained, self.seed, are_periods=True)

    def _clustered(self, returns: Floats, known: KnownIndex) -> FactorModel:
        weights = known.weights / known.weights.sum()
        moves = moves_of(returns, weights, known.residual)
        shared, explained = shrink_components(moves.standard, moves.residual)
        forecast = assemble(moves, weights, (1.0 - _POOLED) ** 0.5 * shared, explained)
        forecast = forecast._replace(unexplained=forecast.unexplained + known.unhedgeable)
        loadings = cluster_loadings(moves.standard, weights)
        loadings *= _POOLED**0.5 * moves.volatility[:, None]
        return clustered_model(forecast, loadings, weights, self.seed, np.arange(len(returns) + 1))


def _check_window(window: int) -> None:
    if window < SHORTEST_WINDOW:
        raise DataError(
            f"The factor nominal needs a window of at least {SHORTEST_WINDOW}; got {window}."
        )
