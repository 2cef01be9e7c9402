"""A nominal at one decision, in the two forms that selection and the solver need."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.core.solver.theorem import check_scenarios
from robust_tracker.data.window import Window
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.nominal.base import Nominal, Scenarios


class Model(Protocol):
    """Assets are given by their places among the window's, in rising order."""

    def moments(self, assets: Ints) -> Moments:
        """The second moments of the index's return minus each asset's."""
        ...

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        """Those differences as (assets, scenarios), and the scenarios' probabilities."""
        ...

    def density_by_period(self, density: Floats) -> Floats | None:
        """A density over the scenarios as one over the window's periods, if they correspond."""
        ...


@dataclass(frozen=True, eq=False)
class ScenarioModel:
    """A `Model` from one set of scenarios for all the window's assets."""

    all_gaps: Floats
    probabilities: Floats
    are_periods: bool = False

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        return self.all_gaps[assets], self.probabilities

    def moments(self, assets: Ints) -> Moments:
        none = np.zeros(assets.size)
        return Moments(self.all_gaps[assets] * np.sqrt(self.probabilities), none, none)

    def density_by_period(self, density: Floats) -> Floats | None:
        return density if self.are_periods else None


@dataclass(frozen=True, eq=False)
class PartModel:
    """A model in which only the assets at some `places` can be held."""

    whole: Model
    places: Ints

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        return self.whole.gaps(self.places[assets])

    def moments(self, assets: Ints) -> Moments:
        return self.whole.moments(self.places[assets])

    def density_by_period(self, density: Floats) -> Floats | None:
        return self.whole.density_by_period(density)


def fit_nominal(nominal: Any, window: Window, state: Any) -> tuple[Model, Any]:
    """Return any nominal's model of `window`, and its next state."""
    if not hasattr(nominal, "fit_window"):
        return scenario_model(nominal, window), None
    answer, name = nominal.fit_window(window, state), f"{type(nominal).__name__}.fit_window"
    is_pair = isinstance(answer, tuple) and len(answer) == 2
    if not is_pair or not (isinstance(answer[0], tuple) or hasattr(answer[0], "gaps")):
        raise ParameterError(
            f"{name} must return a pair: Scenarios or a FactorModel, and its next state."
        )
    model, state = answer
    if isinstance(model, tuple):
        return _from_scenarios(model, name, window), state
    if hasattr(model, "__len__"):
        _check_width(len(model), name, window)
    return model, state


def scenario_model(nominal: Nominal, window: Window) -> ScenarioModel:
    """Ask a nominal's `scenarios`."""
    answer = nominal.scenarios(*window.arrays())
    return _from_scenarios(answer, f"{type(nominal).__name__}.scenarios", window)


def _from_scenarios(answer: Any, name: str, window: Window) -> ScenarioModel:
    if not isinstance(answer, tuple) or len(answer) not in (2, 3):
        raise ParameterError(f"{name} must return Scenarios; got {type(answer).__name__}.")
    try:
        returns, index, probabilities = check_scenarios(*Scenarios(*answer))
    except (DataError, ParameterError) as error:
        raise type(error)(f"{name} returned unusable scenarios. {error}") from error
    _check_width(returns.shape[1], name, window)
    possible = probabilities > 0
    gaps = np.subtract(index[possible], returns[possible].T, order="C")
    return ScenarioModel(gaps, probabilities[possible])


def _check_width(assets: int, name: str, window: Window) -> None:
    if assets != window.columns.size:
        raise ParameterError(
            f"{name} was given {window.columns.size} assets and returned {assets}. "
            "Return a column for each."
        )


def overrides(instance: object, base: type, *methods: str) -> bool:
    """Whether a subclass has replaced any of these methods, which a shortcut would bypass."""
    return any(getattr(type(instance), name) is not getattr(base, name) for name in methods)
