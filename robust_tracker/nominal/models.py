"""A nominal at one decision, in the two forms that selection and the solver need."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.solver import check_scenarios
from robust_tracker.core.subsets import Moments
from robust_tracker.data.universe import Panel
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.nominal.base import Nominal, Scenarios
from robust_tracker.nominal.empirical import Empirical
from robust_tracker.nominal.factor import Factor, FactorRun
from robust_tracker.nominal.parametric import Elliptical


class Model(Protocol):
    """Assets are given by their column in the market, in rising order."""

    def moments(self, assets: Ints) -> Moments:
        """The second moments of the index's return minus each asset's."""
        ...

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        """Those differences as (assets, scenarios), and the scenarios' probabilities."""
        ...

    def density_by_period(self, density: Floats) -> Floats | None:
        """A density over the scenarios as one over the window's periods, if they correspond."""
        ...


def start_modelling(nominal: Nominal, panel: Panel) -> Callable[[int, Ints], Model]:
    """Return a function from a decision's bar and universe to its model."""
    if type(nominal) is Factor:
        return FactorRun(nominal, panel).model
    return lambda bar, universe: _ScenarioModel(nominal, panel, bar, universe)


class _ScenarioModel:
    def __init__(self, nominal: Nominal, panel: Panel, bar: int, universe: Ints) -> None:
        self.nominal, self.universe = nominal, universe
        self.returns, self.index = (
            panel.returns[panel.rows(bar)],
            panel.index_returns[panel.rows(bar)],
        )
        is_fitted = isinstance(nominal, Elliptical) and nominal.is_fitted_per_window
        self.serves_any_subset = is_fitted or type(nominal) is Empirical
        if isinstance(nominal, Elliptical) and not is_fitted:
            self.universe = np.arange(self.returns.shape[1])
        self.whole: tuple[Floats, Floats] | None = None

    def _ask(self, nominal: Nominal, assets: Ints) -> tuple[Floats, Floats]:
        answer = nominal.scenarios(self.returns[:, assets], self.index.copy())
        name = f"{type(nominal).__name__}.scenarios"
        if not isinstance(answer, tuple) or len(answer) not in (2, 3):
            raise ParameterError(f"{name} must return Scenarios; got {type(answer).__name__}.")
        try:
            returns, index, chances = check_scenarios(*Scenarios(*answer))
        except (DataError, ParameterError) as error:
            raise type(error)(f"{name} returned unusable scenarios. {error}") from error
        if returns.shape[1] != assets.size:
            raise ParameterError(
                f"{name} was given {assets.size} assets and returned {returns.shape[1]}. "
                "Return a column for each."
            )
        possible = chances > 0
        return np.subtract(index[possible], returns[possible].T, order="C"), chances[possible]

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        if self.serves_any_subset:
            return self._ask(self.nominal, assets)
        self.whole = self.whole or self._ask(self.nominal, self.universe)
        return self.whole[0][np.searchsorted(self.universe, assets)], self.whole[1]

    def moments(self, assets: Ints) -> Moments:
        # A fitted normal or t has the window's own second moments.
        if self.serves_any_subset and isinstance(self.nominal, Elliptical):
            gaps, chances = self._ask(Empirical(), assets)
        else:
            gaps, chances = self.gaps(assets)
        none = np.zeros(assets.size)
        return Moments(gaps * np.sqrt(chances), none, none)

    def density_by_period(self, density: Floats) -> Floats | None:
        return density if type(self.nominal) is Empirical else None
