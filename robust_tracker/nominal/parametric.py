"""Normal and Student t nominals, given by parameters or fitted on each window."""

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from robust_tracker import checks
from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.losses import LOSSES, SHORTFALL
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.core.solver.theorem import check_scenarios
from robust_tracker.data.window import Window, panel_of
from robust_tracker.errors import DataError, ParameterError, TrackerWarning
from robust_tracker.nominal.base import Scenarios
from robust_tracker.nominal.empirical import Empirical
from robust_tracker.nominal.models import Model, ScenarioModel, scenario_model

_CHUNK = 262_144


class UnboundedWorstCaseWarning(TrackerWarning):
    """The worst-case loss is infinite, so a sampled solution depends on the extreme draws."""


@dataclass(frozen=True, kw_only=True)
class Elliptical:
    """What `Normal` and `StudentT` share. Vectors list the assets first and the index last."""

    mean: tuple[float, ...] | None = None
    covariance: tuple[tuple[float, ...], ...] | None = None
    assets: tuple[str | int, ...] | None = None
    draws: int = 4096
    seed: int = 0

    def __post_init__(self) -> None:
        self._store(
            draws=checks.integer("draws", self.draws, minimum=4),
            seed=checks.integer("seed", self.seed, minimum=0),
        )
        if self.mean is None and self.covariance is None and self.assets is None:
            return
        mean, covariance = _check_moments(self.mean, self.covariance)
        self._store(mean=tuple(mean.tolist()), covariance=tuple(map(tuple, covariance.tolist())))
        if self.assets is not None:
            self._store(assets=_check_names(self.assets, mean.size - 1))

    @property
    def is_fitted_per_window(self) -> bool:
        """Whether no per-asset parameters are given, so that it serves any set of assets."""
        return self.mean is None

    def fit(self, asset_returns: ArrayLike, index_returns: ArrayLike) -> Self:
        """Return a copy with the mean, the covariance and the asset names of these returns.

        The covariance divides by the number of periods, which must exceed that of the assets.

        Parameters
        ----------
        asset_returns : (periods, assets) array or DataFrame
        index_returns : (periods,) array or Series
        """
        mean, covariance = _estimate(asset_returns, index_returns)
        return self._with(mean, covariance, getattr(asset_returns, "columns", None))

    def of_index(
        self, mean: ArrayLike, covariance: ArrayLike, weights: ArrayLike, held: Sequence[int]
    ) -> Self:
        """Return a copy that describes an index with fixed weights and some of its constituents.

        Parameters
        ----------
        mean : (constituents,) array
        covariance : (constituents, constituents) array
        weights : (constituents,) array
            The constituents' weights in the index.
        held
            The positions, from 0, of the constituents that the portfolio may hold.
        """
        centre, spread = _check_moments(mean, covariance)
        shares = _finite("weights", weights)
        if shares.shape != centre.shape:
            raise ParameterError(f"weights must be {centre.size} numbers, one per constituent.")
        listed = np.ndim(held) == 1
        places = [checks.integer("A place in held", i, minimum=0) for i in held] if listed else []
        if not places or max(places) >= centre.size or len(set(places)) < len(places):
            raise ParameterError(
                f"held must list positions from 0 to {centre.size - 1}, once each; got {held!r}."
            )
        mix = np.vstack([np.eye(centre.size)[places], shares])
        return self._with(mix @ centre, mix @ spread @ mix.T, places)

    def scale_mean(self, k: float) -> Self:
        """Return a copy whose mean is k times this one: the paper's actual distribution."""
        mean, covariance = self.moments()
        return self._with(checks.number("k", k) * mean, covariance, self.assets)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the covariance as arrays."""
        if self.is_fitted_per_window:
            name = type(self).__name__
            raise ParameterError(
                f"This {name} has no parameters yet. Give it a mean and a covariance, "
                f"or use {name}().fit(asset_returns, index_returns)."
            )
        return np.array(self.mean), np.array(self.covariance)

    def sample(self, draws: int, seed: int | np.random.Generator = 0) -> Scenarios:
        """Draw independent returns.

        Parameters
        ----------
        draws
            The number of scenarios.
        seed
            A whole number, or a generator to advance.
        """
        mean, covariance = self.moments()
        if not isinstance(seed, np.random.Generator):
            seed = np.random.default_rng(checks.integer("seed", seed, minimum=0))
        root = _matrix_root(covariance)
        joint = np.empty((checks.integer("draws", draws, minimum=1), mean.size))
        for first in range(0, draws, _CHUNK):
            part = joint[first : first + _CHUNK]
            part[:] = mean + _spherical(seed, len(part), mean.size, self._tail()) @ root
        return Scenarios(joint[:, :-1], joint[:, -1])

    def scenarios(self, asset_returns: Floats, index_returns: Floats) -> Scenarios:
        """Return `draws` scenarios that have exactly the distribution's mean and covariance.

        Every window transforms the same seeded draws, so that sampling causes no turnover.
        """
        if self.is_fitted_per_window:
            mean, covariance = _estimate(asset_returns, index_returns)
        else:
            mean, covariance = self.moments()
            if np.shape(asset_returns)[1:] != (mean.size - 1,):
                raise ParameterError(
                    f"The nominal describes {mean.size - 1} assets and the index, but the returns "
                    f"have the shape {np.shape(asset_returns)}. Give parameters for the same "
                    "assets, or none, to fit them on each window."
                )
        if self.draws < 2 * mean.size:
            raise ParameterError(
                f"draws must be at least {2 * mean.size} for {mean.size - 1} assets; "
                f"got {self.draws}."
            )
        standard = _matched_draws(self.seed, self.draws, mean.size, self._tail())
        joint = mean + standard @ _matrix_root(covariance)
        return Scenarios(joint[:, :-1], joint[:, -1])

    def fit_window(self, window: Window, state: None) -> tuple[Model, None]:
        """See `Nominal`. Given parameters describe all the market's assets, by position."""
        if self.is_fitted_per_window:
            return _FittedModel(self, window), None
        panel = panel_of(window)
        whole = scenario_model(self, Window(panel, window.bar, np.arange(len(panel.assets))))
        return ScenarioModel(*whole.gaps(window.columns)), None

    def _tail(self) -> float:
        """The degrees of freedom."""
        return math.inf

    def _with(self, mean: Any, covariance: Any, assets: Any) -> Self:
        return replace(self, mean=mean, covariance=covariance, assets=assets)

    def _store(self, **fields: object) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class _FittedModel:
    """Fitted only to the assets asked for: all of them may be too many for the window."""

    nominal: Elliptical
    window: Window

    def moments(self, assets: Ints) -> Moments:
        # The fit has the window's own second moments.
        return Empirical().fit_window(self.window, None)[0].moments(assets)

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        part = Window(panel_of(self.window), self.window.bar, self.window.columns[assets])
        return scenario_model(self.nominal, part).gaps(np.arange(assets.size))

    def density_by_period(self, density: Floats) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class Normal(Elliptical):
    """A multivariate normal distribution of the assets' and the index's returns.

    Parameters
    ----------
    mean : (assets + 1,) array, optional
        Per period, with the index last. By default, that of each window.
    covariance : (assets + 1, assets + 1) array, optional
        In the same order, and given together with `mean`.
    assets : list, optional
        Names that label the results of `theory`. A strategy matches assets by position.
    draws
        The number of scenarios that a strategy solves on.
    seed
        Of those scenarios.

    Examples
    --------
    >>> nominal = rt.Normal(mean=[0.002, 0.001, 0.001], covariance=1e-4 * (np.eye(3) + 2))
    >>> nominal.sample(1000).asset_returns.shape
    (1000, 2)
    """


@dataclass(frozen=True, kw_only=True)
class StudentT(Elliptical):
    """A multivariate Student t distribution of the assets' and the index's returns.

    Parameters
    ----------
    dof
        The degrees of freedom ν, above 2. They are never fitted.
    mean, covariance, assets, draws, seed
        As for `Normal`. The scale matrix is the covariance times (ν − 2)/ν.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> strategy = rt.RobustTracker(nominal=rt.StudentT(dof=20), rebalance=52)
    >>> strategy.diagnostics(market)["status"].iloc[0]
    'optimal'
    """

    dof: float = 10.0

    def __post_init__(self) -> None:
        self._store(dof=checks.number("dof", self.dof, above=2))
        super().__post_init__()

    def warn_if_unbounded(self, loss: str, lam: float, eta: float) -> None:
        """Warn if the ball holds distributions with an arbitrarily large expected loss.

        For a loss that grows like xᵖ, the worst case is finite only if ν > p·(1 + 1/λ).
        """
        growth = 1 if LOSSES[checks.choice("loss", loss, LOSSES)] == SHORTFALL else 2
        lam, eta = checks.number("lam", lam, minimum=0), checks.number("eta", eta, minimum=0)
        if eta == 0 or (lam > 0 and self.dof > growth * (1 + 1 / lam)):
            return
        lighter = f"dof above {growth * (1 + 1 / lam):g}, " if lam > 0 else ""
        warnings.warn(
            f"Under a Student t nominal with dof={self.dof:g}, the worst-case {loss} loss is "
            f"infinite at lam={lam:g}, so the weights depend on the most extreme draws and on the "
            f"seed. Use {lighter}lam above {growth / (self.dof - growth):g}, or a normal nominal.",
            UnboundedWorstCaseWarning,
            stacklevel=2,
        )

    def _tail(self) -> float:
        return self.dof


def _finite(name: str, values: Any) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ParameterError(f"{name} must be an array of numbers: {error}.") from error
    if not np.isfinite(array).all():
        raise ParameterError(f"{name} must hold finite numbers only.")
    return array


def _check_moments(mean: Any, covariance: Any) -> tuple[Floats, Floats]:
    if mean is None or covariance is None:
        raise ParameterError(
            "Give both mean and covariance, or leave out mean, covariance and assets "
            "to fit them on each window."
        )
    centre, spread = _finite("mean", mean), _finite("covariance", covariance)
    if centre.ndim != 1 or centre.size < 2 or spread.shape != (centre.size, centre.size):
        raise ParameterError(
            "mean must have the shape (n,) and covariance the shape (n, n), with n of at least 2; "
            f"got {centre.shape} and {spread.shape}."
        )
    rounding = 1e-10 * np.abs(spread).max()
    if np.abs(spread - spread.T).max() > rounding or np.linalg.eigvalsh(spread)[0] < -rounding:
        raise ParameterError("covariance must be symmetric and positive semi-definite.")
    return centre, (spread + spread.T) / 2


def _check_names(assets: Any, count: int) -> tuple[str | int, ...]:
    listed = list(assets) if np.iterable(assets) and not isinstance(assets, str) else []
    names = tuple(int(name) if isinstance(name, Integral) else str(name) for name in listed)
    if not len(names) == len(set(names)) == count:
        raise ParameterError(
            f"assets must be {count} different names, without the index; got {assets!r}."
        )
    return names


def _estimate(asset_returns: Any, index_returns: Any) -> tuple[Floats, Floats]:
    returns, index, _ = check_scenarios(asset_returns, index_returns, None)
    periods, assets = returns.shape
    if periods <= assets:
        raise DataError(
            f"{periods} periods cannot determine the covariance of {assets} assets. Use a longer "
            'window or fewer assets, or set max_assets or nominal="factor" in the strategy.'
        )
    joint = np.column_stack([returns, index])
    # Dividing by the number of periods keeps the window's own mean squared active return.
    return joint.mean(axis=0), np.cov(joint, rowvar=False, ddof=0)


def _matrix_root(covariance: Floats) -> Floats:
    """The symmetric square root, which exists for a singular matrix and changes smoothly."""
    values, vectors = np.linalg.eigh(covariance)
    values[values < 1e-14 * values[-1]] = 0.0
    return (vectors * np.sqrt(values)) @ vectors.T


def _spherical(rng: np.random.Generator, draws: int, size: int, dof: float) -> Floats:
    """Independent draws from the distribution with mean 0 and the identity as covariance."""
    values = rng.standard_normal((draws, size))
    if math.isfinite(dof):
        values *= np.sqrt((dof - 2) / rng.chisquare(dof, (draws, 1)))
    return values


@functools.lru_cache(maxsize=4)
def _matched_draws(seed: int, draws: int, size: int, dof: float) -> Floats:
    """Mirrored pairs of draws, whitened so that their first two moments are exact."""
    half = _spherical(np.random.default_rng(seed), draws // 2, size, dof)
    values = np.vstack([half, -half, np.zeros((draws % 2, size))])
    return values @ np.linalg.inv(_matrix_root(values.T @ values / draws))
