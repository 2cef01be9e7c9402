"""The window itself as the nominal distribution, as in the paper."""

from dataclasses import dataclass

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.data.window import Window
from robust_tracker.nominal.base import Scenarios
from robust_tracker.nominal.models import Model, ScenarioModel, overrides, scenario_model


def decay_weights(periods: int, half_life: float | None) -> Floats:
    """Weights that sum to one and halve every `half_life` periods back from the last."""
    if half_life is None:
        return np.full(periods, 1.0 / periods)
    # The floor keeps a very short half-life from making old periods impossible.
    weights = np.maximum(0.5 ** (np.arange(periods - 1, -1, -1) / half_life), 1e-100)
    return weights / weights.sum()


@dataclass(frozen=True)
class Empirical:
    """Each period of the window is one scenario.

    Parameters
    ----------
    half_life
        The age, in bars, at which a period counts half. By default all count the same.

    Examples
    --------
    >>> rt.Empirical(half_life=1).period_probabilities(3) * 7
    array([1., 2., 4.])
    """

    half_life: float | None = None

    def __post_init__(self) -> None:
        if self.half_life is not None:
            checks.number("half_life", self.half_life, above=0)

    @property
    def is_window(self) -> bool:
        """Whether the scenarios are the window's periods, so that a compiled loop can make them."""
        return not overrides(self, Empirical, "scenarios", "fit_window")

    def period_probabilities(self, periods: int) -> Floats:
        """Return the probability of each of a window's periods, oldest first."""
        return decay_weights(periods, self.half_life)

    def scenarios(self, asset_returns: Floats, index_returns: Floats) -> Scenarios:
        """Return the window as it is."""
        return Scenarios(
            asset_returns, index_returns, self.period_probabilities(len(index_returns))
        )

    def fit_window(self, window: Window, state: None) -> tuple[Model, None]:
        """See `Nominal`."""
        if overrides(self, Empirical, "scenarios"):
            return scenario_model(self, window), None
        returns, index = window.arrays()
        gaps = np.subtract(index, returns.T, order="C")
        return ScenarioModel(gaps, self.period_probabilities(index.size), are_periods=True), None
