"""The calibrated variance of any weights' active return, at one bar."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window, panel_of
from robust_tracker.engine.decision import State
from robust_tracker.engine.scores import Tilt, tilt_scores
from robust_tracker.nominal.factor.index_weights import index_composition
from robust_tracker.nominal.factor.nominal import SHORTEST_WINDOW, Factor
from robust_tracker.nominal.models import Model
from robust_tracker.risk import calibration
from robust_tracker.risk.tilt_factor import missed_volatility


@dataclass(frozen=True, eq=False)
class RiskModel:
    """Weights are for all the market's assets, and what they lack of one is cash.

    A gap is the index's return minus an asset's. `moments` describes the gaps of the `assets`.
    Cash and any other asset are priced by their own past gaps.
    """

    panel: Panel
    bar: int
    assets: Ints
    moments: Moments
    state: State
    tilt: Floats | None = None  # the strategy's score of all assets, measured from the index's

    @cached_property
    def rows(self) -> slice:
        """The window, or for one too short to tell a variance, up to a year."""
        return _rows(self.panel, self.bar)

    @cached_property
    def gaps(self) -> Floats:
        """Shape (periods, assets + 1), with cash last; zero before an asset's first price."""
        index = self.panel.index_returns[self.rows, None]
        gaps = np.where(self._is_listed, index - self.panel.returns[self.rows], 0.0)
        return np.hstack([gaps, index])

    @cached_property
    def _is_listed(self) -> Flags:
        return ~np.isnan(self.panel.prices[self.rows.start - 1 : self.rows.stop - 1])

    @cached_property
    def _unseen(self) -> Floats:
        """For the periods before its first price, an asset has the median asset's variance."""
        typical = np.median(self.moments.diagonal()) if self.assets.size else 0.0
        return np.append(typical * (1.0 - self._is_listed.mean(axis=0)), 0.0)

    def split(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weights that the moments cover, and the others; each with cash last."""
        inside, outside = np.zeros(weights.size + 1), np.append(weights, 1.0 - weights.sum())
        inside[self.assets], outside[self.assets] = weights[self.assets], 0.0
        return inside, outside

    def covariances(self, weights: Floats) -> Floats:
        """The modelled mean product of the portfolio's gap with each asset's, and last cash's."""
        (inside, outside), (common, noise, index_weights) = self.split(weights), self.moments
        covered = inside[self.assets]
        own = noise * (covered - covered.sum() * index_weights)
        modelled = common @ (covered @ common) + own - own @ index_weights
        inner, outer = self.gaps @ inside, self.gaps @ outside
        # The two parts move together as in the window, but never by more than the model allows.
        link = math.sqrt(np.clip(covered @ modelled / (np.mean(inner**2) or 1.0), 0.0, 1.0))
        with_inner, with_outer = np.vstack([inner, outer]) @ self.gaps / len(inner)
        result = link * with_inner + with_outer + self._unseen * outside
        result[self.assets] = modelled + link * with_outer[self.assets]
        return result

    def variance(self, weights: Floats) -> float:
        """The modelled mean squared active return of one bar."""
        return max(float(self.covariances(weights) @ np.append(weights, 1 - weights.sum())), 0.0)

    def expected(self, weights: Floats, own: Floats | None = None) -> float:
        """The annual tracking error to expect.

        The bias was learnt on the run's `own` portfolio, so it does not extend to risk beyond that
        portfolio's, nor to risk that owes less to a tilt. By default `weights` are that portfolio.
        """
        variance = self.variance(weights)
        relevance = 1.0 if own is None or not variance else self.variance(own) / variance
        if own is not None and self.tilt is not None and variance and self.tilt @ own > 0:
            relevance *= (float(self.tilt @ weights) / float(self.tilt @ own)) ** 2
        scale = calibration.scale_of(self.state, min(relevance, 1.0))
        return math.sqrt(scale * variance * self.panel.market.periods_per_year)

    def holding(self, weights: Floats) -> State:
        """The state for the next review, if these weights are held from now on."""
        variances = self.moments.diagonal()
        return calibration.record_forecast(
            self.state, weights, self.variance(weights), self.assets, variances
        )


def review(
    window: Window, model: Model | None, state: State | None, tilt: Tilt | None = None
) -> RiskModel:
    """Score the misses since `state`, and fit the risk model at the window's bar.

    `model` is the strategy's own, and serves if it tells each asset's noise from what the assets
    share. Bare scenarios flatter the weights fitted to them, so the factor nominal stands in.
    With a `tilt`, its score is one more factor.
    """
    panel, bar, assets = panel_of(window), window.bar, window.columns
    scored, places = calibration.score(state, panel, bar, bool(tilt)), np.arange(assets.size)
    scored["factor"] = state.get("factor") if state else None
    moments = None if model is None else model.moments(places)
    if moments is None or not moments.noise.any():
        if assets.size and panel.window >= SHORTEST_WINDOW:
            factor, scored["factor"] = Factor().fit_window(window, scored["factor"])
            moments = factor.moments(places)
        else:
            rows, none = _rows(panel, bar), np.zeros(assets.size)
            gaps = panel.index_returns[rows] - panel.returns[rows, assets].T
            moments = Moments(gaps / math.sqrt(gaps.shape[1]), none, none)
    if not (tilt and assets.size):
        return RiskModel(panel, bar, assets, moments, scored)
    composition = state.get("composition") if state else None
    weights, _, scored["composition"] = index_composition(window, composition)
    scores = tilt_scores(panel, tilt, bar, weights)
    loadings = missed_volatility(moments, panel, bar, assets, tilt) * scores[assets]
    moments = moments._replace(common=np.column_stack([moments.common, loadings]))
    return RiskModel(panel, bar, assets, moments, scored, scores)


def _rows(panel: Panel, bar: int) -> slice:
    if panel.window >= SHORTEST_WINDOW:
        return panel.rows(bar)
    periods = max(round(panel.market.periods_per_year), SHORTEST_WINDOW)
    return slice(max(bar - periods, 0) + 1, bar + 1)
