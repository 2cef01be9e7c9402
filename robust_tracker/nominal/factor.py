"""The forward-looking nominal: today's index composition on shrunk second moments."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.solver import check_scenarios
from robust_tracker.core.subsets import Moments
from robust_tracker.data.universe import Panel
from robust_tracker.errors import DataError
from robust_tracker.nominal.base import Scenarios
from robust_tracker.nominal.composition import estimate_composition
from robust_tracker.nominal.shrinkage import forecast
from robust_tracker.threads import one_blas_thread

_SHORTEST_WINDOW = 10
_LEAST_DRAWS = 800


@dataclass(frozen=True)
class Factor:
    """Scenarios for the index as it is today, not as it was on average over the window.

    Parameters
    ----------
    carry
        Carry the composition from window to window: start from the last estimate, and fit it to
        the window before as well. If False, a decision uses nothing older than its window.
    seed
        Of the fixed draws that stand for each asset's own noise. The second moments, and so the
        non-robust quadratic weights, do not depend on it.
    """

    carry: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        checks.flag("carry", self.carry)
        checks.integer("seed", self.seed, minimum=0)

    @one_blas_thread()
    def scenarios(self, asset_returns: Floats, index_returns: Floats) -> Scenarios:
        """Return scenarios from this one window."""
        returns, index, _ = check_scenarios(asset_returns, index_returns, None)
        _check_window(index.size)
        if min(returns.min(), index.min()) <= -1:
            raise DataError("The factor nominal needs simple returns above −1, not percentages.")
        growth = (1.0 + returns) / (1.0 + index[:, None])
        drift = 1.0 / np.cumprod(growth[::-1], axis=0)[::-1]
        weights = estimate_composition(returns - index[:, None], drift, index.size, None, 0)
        assets = np.arange(returns.shape[1])
        gaps, _ = FactorModel(assets, returns, index, drift, weights, self.seed).gaps(assets)
        index = np.tile(index, gaps.shape[1] // index.size)
        return Scenarios((index - gaps).T, index)


def _check_window(window: int) -> None:
    if window < _SHORTEST_WINDOW:
        raise DataError(
            f"The factor nominal needs a window of at least {_SHORTEST_WINDOW}; got {window}."
        )


class FactorModel:
    """The factor nominal at one decision; see `models.Model`."""

    def __init__(
        self,
        universe: Ints,
        returns: Floats,
        index: Floats,
        drift: Floats,
        weights: Floats,
        seed: int,
    ) -> None:
        self.universe, self.weights, self.seed = universe, weights / weights.sum(), seed
        past = drift * self.weights
        residual = index - np.einsum("ti,ti->t", past, returns) / past.sum(axis=1)
        self.forecast = forecast(returns, self.weights, residual)

    def _outside_variance(self, places: Ints) -> float:
        """The index's noise that these assets do not share."""
        shares = self.forecast.noise * self.weights**2
        shares[places] = 0.0
        return self.forecast.unexplained + float(shares.sum())

    def moments(self, assets: Ints) -> Moments:
        places = np.searchsorted(self.universe, assets)
        common = self.forecast.common[places]
        outside = np.full(assets.size, math.sqrt(self._outside_variance(places)))
        common = np.column_stack([common / math.sqrt(common.shape[1]), outside])
        return Moments(common, self.forecast.noise[places], self.weights[places])

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        """Each period's common gaps, plus and minus draws of noise with exact second moments."""
        places = np.searchsorted(self.universe, assets)
        common, spread = self.forecast.common[places], np.sqrt(self.forecast.noise[places])
        repeats = -(-max(_LEAST_DRAWS, assets.size + 1) // common.shape[1])
        draws = _white_noise(self.seed, assets.size + 1, repeats * common.shape[1])
        # Matching by rank makes the result independent of the columns' order.
        own = draws[1 + spread.argsort().argsort()] * spread[:, None]
        noise = (
            math.sqrt(self._outside_variance(places)) * draws[0] + self.weights[places] @ own - own
        )
        common = np.tile(common, repeats)
        gaps = np.hstack([common + noise, common - noise])
        return gaps, np.full(gaps.shape[1], 1.0 / gaps.shape[1])

    def density_by_period(self, density: Floats) -> Floats:
        return density.reshape(-1, self.forecast.common.shape[1]).mean(axis=0)


@functools.lru_cache(maxsize=4)
def _white_noise(seed: int, rows: int, draws: int) -> Floats:
    """Nearly normal rows with a mean square of exactly one, and exactly no cross moments."""
    basis, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((rows, draws)).T)
    return np.ascontiguousarray(basis.T) * math.sqrt(draws)


class FactorRun:
    """Carries the composition through one market."""

    def __init__(self, nominal: Factor, panel: Panel) -> None:
        _check_window(panel.window)
        self.nominal, self.panel = nominal, panel
        self.bar, self.history = 0, 0
        self.weights: Floats | None = None

    @one_blas_thread()
    def model(self, bar: int, universe: Ints) -> FactorModel:
        """Return the model of a decision that comes after the last one."""
        panel, rows = self.panel, self.panel.rows(bar)
        # Strategies that decide on the same bars share the estimate.
        self.history = hash((self.history, bar, self.nominal.carry))
        if self.history not in panel.memo:
            panel.memo[self.history] = self._composition(bar)
        self.bar, self.weights = bar, panel.memo[self.history]
        return FactorModel(
            universe,
            panel.returns[rows, universe],
            panel.index_returns[rows],
            self._drift(rows, universe),
            panel.memo[self.history][universe],
            self.nominal.seed,
        )

    def _drift(self, rows: slice, assets: Ints) -> Floats:
        """Each asset's weight at the start of each period, relative to now; NaN if unlisted."""
        panel, before, now = self.panel, slice(rows.start - 1, rows.stop - 1), rows.stop - 1
        index = panel.levels[before] / panel.levels[now]
        return panel.prices[before, assets] / panel.prices[now, assets] / index[:, None]

    def _composition(self, bar: int) -> Floats:
        """Fit on the eligible assets, and on those that only lack a price just now."""
        panel, carry = self.panel, self.nominal.carry
        lately = panel.eligible[max(bar - panel.wait + 1, 0) : bar + 1].any(axis=0)
        assets = np.flatnonzero(panel.eligible[bar] | (lately & ~panel.quoted[bar]))
        rows = slice(max(bar - panel.window * (1 + carry), 0) + 1, bar + 1)
        gaps = panel.returns[rows, assets] - panel.index_returns[rows, None]
        drift = self._drift(rows, assets)
        unlisted = np.isnan(drift)
        gaps[unlisted], drift[unlisted] = 0.0, 1.0
        previous = None
        if carry and self.weights is not None:
            moved = (
                self.weights[assets] * panel.prices[bar, assets] / panel.prices[self.bar, assets]
            )
            moved = np.nan_to_num(moved)
            previous = moved / moved.sum() if moved.any() else None
        weights = np.zeros(panel.prices.shape[1])
        weights[assets] = estimate_composition(gaps, drift, panel.window, previous, bar - self.bar)
        return weights
