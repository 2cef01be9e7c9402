"""The risk of one portfolio at one bar, and what it is made of."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data.periods import label_text
from robust_tracker.data.window import Window
from robust_tracker.engine.decision import State
from robust_tracker.engine.scores import score_at
from robust_tracker.nominal.factor.index_weights import index_composition, latest_snapshot
from robust_tracker.risk.calibration import PRIOR_MISSES
from robust_tracker.risk.exposures import exposure_table, scores_in_use
from robust_tracker.risk.forecast import Forecaster
from robust_tracker.risk.model import RiskModel
from robust_tracker.risk.parts import CASH, UNEXPLAINED, by_sector, ranked
from robust_tracker.risk.stress import Replay, replay, stress
from robust_tracker.risk.worst_case import ball_reaching

_PERIODS_SHOWN = 10
_DUST = 1e-12  # a share that is only rounding


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """The tracking error to expect of a portfolio over the next quarter; see `Tracker.risk`.

    Attributes
    ----------
    date
        The label of the market's last bar.
    expected, upper : float
        The annual root mean squared active return, as a fraction, and a bound that it should
        stay under in 9 quarters of 10.
    eta : float
        The η at which the strategy's worst case equals `upper`, or NaN if no η reaches it.
    calibrated : bool
        False until the forecast has been checked against 13 past returns, at most one a week.
    beta : float
        The portfolio's beta to the index, over the window.
    contributions : Series
        Each asset's part of `expected`, largest first: its active weight times the error that
        one more unit of it adds. With "(cash)" and "(unexplained)", they sum to `expected`.
    sector_contributions : Series or None
        The same by sector, if the market has sectors.
    weights, active_weights : Series
        The weights held, and those weights minus the index's, largest in size first.
    worst_periods : DataFrame
        The ten periods of the window in which these weights would have missed the index most.
        "active_return" is the miss. "probability" is the period's odds in the worst case, which
        shifts odds to the large misses until the error rises from `expected` to `upper`. With
        `Empirical(half_life)`, old periods count less.
    notes : tuple of str
        What a reader must know to trust the figures.
    exposures : DataFrame
        A row for each score of the market or the strategy: the weighted means of the "portfolio"
        (without its cash) and of the "index", their "gap", and the index's "unscored" share.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2018")
    >>> risk = rt.EqualWeight(rebalance=4).risk(market)
    >>> bool(np.isclose(risk.contributions.sum(), risk.expected))
    True
    """

    date: Any
    expected: float
    upper: float
    eta: float
    calibrated: bool
    beta: float
    contributions: pd.Series
    sector_contributions: pd.Series | None
    weights: pd.Series
    active_weights: pd.Series
    worst_periods: pd.DataFrame
    notes: tuple[str, ...]
    exposures: pd.DataFrame = field(default_factory=pd.DataFrame)
    _held: Any = None  # the panel, the bar, and the weights of all its assets
    _index_weights: Any = None

    def stress(self, etas: Any = None) -> pd.DataFrame:
        """Return the worst-case annual tracking error of these weights, cash included, by η.

        The worst case shifts the odds of the last 104 weeks, or of as many longer bars, towards
        the largest misses, as far as the paper's ball of radius η allows at λ = 0.2.

        Parameters
        ----------
        etas : list of float, optional
            By default 0, 0.005, 0.022, 0.2, 0.7 and 1.5.

        Returns
        -------
        DataFrame
            "tracking_error" is a fraction. "covered" is the share of next quarters that stayed
            below it in the project's tests, or NaN for another η, longer bars or less history.
            A strategy's `eta="95%"` is 0.022, which covers only about 70 % of them.

        Examples
        --------
        >>> market = rt.load_sample("simulated").select(end="2018")
        >>> table = rt.EqualWeight(rebalance=13).risk(market, {"SIM01": 0.9}).stress()
        >>> table["tracking_error"].is_monotonic_increasing
        True
        """
        panel, bar, weights = self._held
        return stress(panel, bar, weights, etas)

    def replay(self, start: Any = None, end: Any = None) -> Replay:
        """Buy these weights at one past close, hold them to another, and see which stocks hurt.

        Parameters
        ----------
        start, end : date or str, optional
            Daily closes are used even if the bars are resampled. Without either, the episode is
            the quarter in which these weights would have lagged the index most.

        Returns
        -------
        Replay
            With `active_return`, `contributions` and `hurt`.

        Examples
        --------
        >>> market = rt.load_sample("simulated").select(end="2018")
        >>> episode = rt.EqualWeight(rebalance=13).risk(market).replay("2016-01", "2016-03")
        >>> bool(np.isclose(episode.contributions.sum(), episode.active_return))
        True
        """
        panel, bar, weights = self._held
        return replay(panel, bar, weights, self._index_weights, start, end)

    def __repr__(self) -> str:
        figures = f"expected {self.expected:.2%}, upper {self.upper:.2%}, beta {self.beta:.2f}"
        doubt = "" if self.calibrated else ", not calibrated"
        return f"<Risk at {label_text(self.date)}: {figures}{doubt}>"


def risk_of(
    forecaster: Forecaster,
    weights: Floats,
    own: Floats | None,
    notes: tuple[str, ...],
    composition: State | None = None,
) -> Risk:
    """Price `weights` at the forecaster's last review; see `RiskModel.expected` for `own`.

    With the strategy's `composition`, exposures are measured against the same index as its limits.
    """
    model, market = forecaster.risk_model, forecaster.panel.market
    (forecast, density), assets = forecaster.forecast(weights, own), market.prices.columns
    index_weights, cash = _index_weights(model), 1.0 - weights.sum()
    covariances = model.covariances(weights) * forecast.expected / (model.variance(weights) or 1.0)
    each, of_cash = covariances[:-1], covariances[-1]
    shares = np.append((weights - index_weights) * each, [cash * of_cash, index_weights @ each])
    parts = pd.DataFrame([shares], columns=[*assets, CASH, UNEXPLAINED])
    actives, index = -model.gaps @ np.append(weights, cash), model.gaps[:, -1]
    # Only the window's own periods are the scenarios of a ball. A model's scenarios are mostly
    # drawn noise, and say nothing of the dates.
    is_window = getattr(forecaster.nominal, "is_window", False)
    if density is None or density.size != actives.size or not is_window:
        even = np.full(actives.size, 1.0 / actives.size)
        bound = np.mean(actives**2) * (forecast.upper / (forecast.expected or 1.0)) ** 2
        density = ball_reaching(bound, actives**2, even, forecaster.lam)[1]
    periods = pd.DataFrame(
        {"probability": density / density.sum(), "active_return": actives},
        market.prices.index[model.rows],
    )
    spread, scores = index - index.mean(), []
    if names := scores_in_use(model.panel, forecaster.ball):
        benchmark = index_composition(Window(model.panel, model.bar), composition)[0]
        scores = [score_at(model.panel, name, model.bar, benchmark) for name in names]
    notes = (*notes, *(score.note for score in scores if score.note))
    return Risk(
        market.prices.index[model.bar],
        *forecast,
        beta=1.0 + float(actives @ spread / (spread @ spread)) if spread.any() else math.nan,
        contributions=ranked(parts),
        sector_contributions=None if market.sectors is None else ranked(by_sector(parts, market)),
        weights=_by_size(pd.Series(weights, assets, name="weight")),
        active_weights=_by_size(pd.Series(weights - index_weights, assets, name="active_weight")),
        worst_periods=periods.iloc[np.lexsort((-np.abs(actives), -density))[:_PERIODS_SHOWN]],
        notes=(*notes, *_notes(model, weights, forecast.calibrated)),
        exposures=exposure_table(scores, weights),
        _held=(model.panel, model.bar, weights),
        _index_weights=index_weights,
    )


def _index_weights(model: RiskModel) -> Floats:
    """As published, or else as the risk model sees them."""
    weights = np.zeros(len(model.panel.assets))
    weights[model.assets] = model.moments.index_weights
    if latest_snapshot(model.panel, model.bar) or (model.assets.size and not weights.any()):
        return index_composition(Window(model.panel, model.bar), None)[0]
    return weights


def _by_size(weights: pd.Series) -> pd.Series:
    return weights[weights.abs() > _DUST].sort_values(key=abs, ascending=False, kind="stable")


def _notes(model: RiskModel, weights: Floats, is_calibrated: bool) -> list[str]:
    notes, panel = [], model.panel
    if not is_calibrated:
        notes.append(
            "The forecast is not calibrated yet, so treat it as rough. It has been checked against "
            f"{model.state['misses']:.0f} past returns, at most one a week, and calibration needs "
            f"{PRIOR_MISSES}. Give more history before this date."
        )
    if (
        young := np.flatnonzero(np.isnan(panel.prices[model.rows.start - 1]) & (weights != 0))
    ).size:
        names = ", ".join(str(panel.assets[asset]) for asset in young)
        notes.append(
            "These stocks have less than a window of prices, so the forecast partly assumes a "
            f"typical stock's risk for them: {names}."
        )
    if latest_snapshot(panel, model.bar) is None:
        notes.append(
            "No index weights are known for this date, so they are estimated from returns."
        )
    return notes
