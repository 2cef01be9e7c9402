"""The tracking error to expect at each decision of a run."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window, halted_of
from robust_tracker.engine.backtest import Run
from robust_tracker.engine.decision import State
from robust_tracker.errors import ParameterError, TrackerWarning
from robust_tracker.nominal.empirical import Empirical
from robust_tracker.nominal.models import Model, fit_nominal
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.risk import calibration
from robust_tracker.risk.held import held_at_decisions
from robust_tracker.risk.model import RiskModel, review
from robust_tracker.risk.worst_case import ball_reaching

FORMAT = 1  # of a forecaster's state
_NOMINAL_LOST = (
    "This backtest was saved without its nominal, the strategy's model of returns. The forecast "
    "therefore uses the default models, and its eta refers to the empirical nominal. To forecast "
    "with the strategy's own model, run the backtest again."
)


class Forecast(NamedTuple):
    """A row of `TrackerPortfolio.forecast`."""

    expected: float
    upper: float
    eta: float
    calibrated: bool


class Forecaster:
    """Follows one run from decision to decision.

    `state` is plain data, from which a new forecaster goes on with the same numbers. It holds
    what went into the last review, because the models that came out are not plain.
    """

    risk_model: RiskModel

    def __init__(self, panel: Panel, ball: SavedNominal | None, state: State | None = None) -> None:
        self.panel, self.ball = panel, ball or SavedNominal()
        self.lam = self.ball.lam
        self.nominal = None if ball is None else ball.nominal()
        if self.nominal is None:
            warnings.warn(_NOMINAL_LOST, TrackerWarning, stacklevel=5)
            self.nominal = Empirical()
        self.state: State = {}
        self._model: Model | None = None
        self._next: State = {"nominal": None, "calibration": None}
        if state:
            if state["format"] > FORMAT:
                raise ParameterError(
                    "A newer release stored this forecast. Upgrade robust-tracker."
                )
            self._next, held = state["before"], np.zeros(len(panel.assets))
            held[np.asarray(state["assets"], int)] = state["weights"]
            self.review(state["bar"], held)

    def step(self, bar: int, held: Floats) -> Forecast:
        """Return the forecast for the weights `held` after the trades of `bar`."""
        self.follow(bar, held)
        return self.forecast(held)[0]

    def follow(self, bar: int, held: Floats) -> None:
        """Review, if it is time."""
        if calibration.is_due(self.state, self.panel, bar):
            self.review(bar, held)

    def review(self, bar: int, held: Floats, learnt: State | None = None) -> None:
        """Score the misses up to `bar`, and refit the models.

        `learnt` is a calibration to go on from, in place of this forecaster's own.
        """
        before, assets = self._next | ({"calibration": learnt} if learnt else {}), held.nonzero()[0]
        window, self._model, fitted = self._fit(bar, held, before["nominal"])
        self.risk_model = review(window, self._model, before["calibration"], self.ball.tilt)
        self._next = {"nominal": fitted, "calibration": self.risk_model.holding(held)}
        self.state = {"format": FORMAT, "bar": bar, "before": before}
        self.state |= {"assets": assets, "weights": held[assets]}

    def _fit(self, bar: int, held: Floats, state: Any) -> tuple[Window, Model | None, Any]:
        has_window = ~np.isnan(self.panel.prices[bar - self.panel.window])
        halted = halted_of(Window(self.panel, bar), held) & has_window
        window = Window(self.panel, bar, np.flatnonzero(self.panel.eligible[bar] | halted), held)
        if not window.columns.size:
            return window, None, state
        return window, *fit_nominal(self.nominal, window, state)

    def forecast(
        self, weights: Floats, own: Floats | None = None
    ) -> tuple[Forecast, Floats | None]:
        """Price any weights; see `RiskModel.expected` for `own`.

        Also return the worst case's density over the window's periods, if the nominal has them.
        """
        per_year = self.panel.market.periods_per_year
        expected = self.risk_model.expected(weights, own)
        upper = expected * calibration.upper_multiple(per_year)
        eta, by_period = self._ball_reaching(upper**2 / per_year, weights)
        is_calibrated = calibration.is_calibrated(self.risk_model.state)
        return Forecast(expected, upper, eta, is_calibrated), by_period

    def _ball_reaching(self, bound: float, weights: Floats) -> tuple[float, Floats | None]:
        risk = self.risk_model
        places = np.flatnonzero(weights[risk.assets])
        if self._model is None or not places.size:
            return math.nan, None
        gaps, probabilities = self._model.gaps(places)
        inside, outside = risk.split(weights)
        shortfalls, rest = inside[risk.assets[places]] @ gaps, risk.gaps @ outside
        # Scenarios hold no cash. Where they are not the window's periods, it widens them alike.
        if shortfalls.size == rest.size and getattr(self._model, "are_periods", False):
            losses = (shortfalls + rest) ** 2
        else:
            inner = risk.gaps @ inside
            added = np.mean((inner + rest) ** 2 - inner**2)
            losses = shortfalls**2 * max(1.0 + added / (probabilities @ shortfalls**2 or 1.0), 0.0)
        eta, density = ball_reaching(bound, losses, probabilities, self.lam)
        return eta, self._model.density_by_period(density * probabilities * density.size)


def forecast_run(run: Run) -> pd.DataFrame:
    """A `Forecast` for each decision."""
    panel, held = run.decisions.panel, held_at_decisions(run)
    forecaster = Forecaster(panel, run.decisions.ball)
    rows = [forecaster.step(bar, weights) for bar, weights in held.items()]
    return pd.DataFrame(rows, panel.market.prices.index[list(held)], Forecast._fields)


def with_outcomes(portfolio: Any) -> pd.DataFrame:
    """Each decision's `expected` and `upper` error, and the next quarter's `realised` one.

    That is NaN while the quarter is unfinished.
    """
    per_year, labels = portfolio.market.periods_per_year, portfolio.market.prices.index
    periods = max(round(calibration.QUARTER * per_year), 1)
    squares = (portfolio.active_returns**2).reindex(labels)
    realised = np.sqrt(per_year * squares.rolling(periods).mean().shift(-periods).clip(lower=0.0))
    return portfolio.forecast[["expected", "upper"]].assign(realised=realised)
