"""Second moments in factor form, and scenarios that have exactly those moments."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.core.jit.linalg import add_scaled, fill
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.errors import ParameterError
from robust_tracker.threads import one_blas_thread

_LEAST_DRAWS = 800


@dataclass(frozen=True, eq=False)
class FactorModel:
    """A model that a nominal's `fit_window` can return. It serves thousands of assets.

    The mean squared active return of weights u is

        mean over columns of (uᵀ·common)²  +  Σ noise·(u − index_weights)²  +  unexplained.

    Parameters
    ----------
    common : (assets, columns) array
        Equally likely values of the index's return minus each asset's, without the noise.
    noise : (assets,) array
        The variance, per bar, that each asset shares with no other.
    index_weights : (assets,) array
    unexplained
        The variance of the index's return that no asset shares.
    seed
        Of the fixed draws that stand for the noise in the robust problem.
    are_periods
        The columns of `common` are the window's periods, so the worst case can be shown by date.

    Examples
    --------
    >>> class EvenIndex:
    ...     def fit_window(self, window, state):
    ...         noise = window.asset_returns.var().to_numpy()
    ...         even = np.full(noise.size, 1 / noise.size)
    ...         return rt.FactorModel(np.zeros((noise.size, 1)), noise, even), None
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> weights = rt.RobustTracker(nominal=EvenIndex(), rebalance=52).target_weights(market)
    >>> bool(np.allclose(weights, 0.05))
    True
    """

    common: Floats
    noise: Floats
    index_weights: Floats
    unexplained: float = 0.0
    seed: int = 0
    are_periods: bool = False

    def __post_init__(self) -> None:
        for name in ("common", "noise", "index_weights"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        shapes = self.common.shape, self.noise.shape, self.index_weights.shape
        is_shaped = len(shapes[0]) == 2 and self.common.size and {*shapes[1:]} == {shapes[0][:1]}
        flat, noise = self.common.ravel(), self.noise
        total = flat @ flat + noise @ self.index_weights + self.unexplained if is_shaped else np.nan
        if not math.isfinite(total) or min(noise.min(), self.unexplained) < 0:
            raise ParameterError(
                "A FactorModel needs finite numbers, no negative variance, and the shapes (assets, "
                f"columns), (assets,) and (assets,); got {shapes}."
            )

    def __len__(self) -> int:
        return self.noise.size

    def _outside_variance(self, assets: Ints) -> float:
        """The index's noise that these assets do not share."""
        shares = self.noise * self.index_weights**2
        shares[assets] = 0.0
        return self.unexplained + float(shares.sum())

    def moments(self, assets: Ints) -> Moments:
        """Return the second moments of the assets at these places."""
        outside = np.full(assets.size, math.sqrt(self._outside_variance(assets)))
        common = np.column_stack([self.common[assets] / math.sqrt(self.common.shape[1]), outside])
        return Moments(common, self.noise[assets], self.index_weights[assets])

    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        """Return each common gap plus and minus draws of noise, and their probabilities."""
        common, spread = self.common.take(assets, axis=0), np.sqrt(self.noise[assets])
        (draws, ranks), outside = self._draws(spread), math.sqrt(self._outside_variance(assets))
        gaps = np.empty((assets.size, 2 * draws.shape[1]))
        _add_noise(common, spread, self.index_weights[assets], outside, draws, ranks, gaps)
        return gaps, np.full(gaps.shape[1], 1.0 / gaps.shape[1])

    def _draws(self, spread: Floats) -> tuple[Floats, Ints]:
        """A row of draws for each asset and one more, and the assets' ranks by their noise.

        Matching by rank makes the result independent of the columns' order.
        """
        rows, columns = spread.size + 1, self.common.shape[1]
        count = -(-max(_LEAST_DRAWS, rows) // columns) * columns
        # More rows leave the first ones as they are, so a changing universe can share its draws.
        draws = _white_noise(self.seed, min(-(-rows // 32) * 32, count), count)
        return draws[:rows], spread.argsort().argsort()

    def density_by_period(self, density: Floats) -> Floats | None:
        """Return a density over those scenarios as one over the window's periods, if they are."""
        copies = density.reshape(-1, self.common.shape[1])
        return copies.sum(axis=0) / len(copies) if self.are_periods else None


@entry_point
def _add_noise(
    common: Floats,
    spread: Floats,
    index_weights: Floats,
    outside: float,
    draws: Floats,
    ranks: Ints,
    gaps: Floats,
) -> None:
    """Fill the two halves of `gaps` with copies of `common`, plus and minus the noise."""
    assets, columns = common.shape
    half = draws.shape[1]
    of_index = np.empty(half)
    fill(of_index, 0.0)
    add_scaled(of_index, outside, draws[0])
    for i in range(assets):
        add_scaled(of_index, index_weights[i] * spread[i], draws[1 + ranks[i]])
    for i in range(assets):
        row, scale = common[i], spread[i]
        for start in range(0, half, columns):
            index, own = of_index[start:], draws[1 + ranks[i]][start:]
            plus, minus = gaps[i][start:], gaps[i][half + start :]
            for t in range(columns):
                noise = index[t] - scale * own[t]
                plus[t], minus[t] = row[t] + noise, row[t] - noise


@functools.lru_cache(maxsize=16)
@one_blas_thread()
def _white_noise(seed: int, rows: int, draws: int) -> Floats:
    """Nearly normal rows with a mean square of exactly one, and exactly no cross moments."""
    basis, _ = np.linalg.qr(np.random.default_rng(seed).standard_normal((rows, draws)).T)
    return np.ascontiguousarray(basis.T) * math.sqrt(draws)
