"""A region and second moments, cut down to some of the assets."""

from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.region import TURNOVER, Region


def sold_outside(region: Region, assets: Ints) -> float:
    """The turnover of closing every holding that is not among `assets`."""
    outside = np.abs(region.holdings)
    outside[assets] = 0.0
    return float(outside.sum())


def restrict(region: Region, assets: Ints) -> Region:
    """The portfolios of `region` that hold only `assets`."""
    caps = region.caps.copy()
    caps[TURNOVER] -= sold_outside(region, assets)
    return region._replace(
        lower=region.lower[assets],
        upper=region.upper[assets],
        holdings=region.holdings[assets],
        groups=np.ascontiguousarray(region.groups[:, assets]),
        caps=caps,
        costs=region.costs[assets] if region.costs.size else region.costs,
    )


class Moments(NamedTuple):
    """The mean squared active return  ‖commonᵀu‖² + Σ noise·(u − index_weights)²  = uᵀQu.

    The last form holds for Σu = 1. Q is never built, as there can be thousands of assets.
    """

    common: Floats  # (assets, factors)
    noise: Floats  # the variance that each asset shares with no other
    index_weights: Floats

    def value(self, weights: Floats) -> float:
        exposure = weights @ self.common
        return float(exposure @ exposure + self.noise @ (weights - self.index_weights) ** 2)

    def diagonal(self) -> Floats:
        pull = self.noise * self.index_weights
        own = np.einsum("ij,ij->i", self.common, self.common)
        return own + self.noise - 2.0 * pull + pull @ self.index_weights

    def rows(self, assets: Ints) -> Floats:
        """Some rows of Q."""
        pull = self.noise * self.index_weights
        rows = self.common[assets] @ self.common.T - pull
        rows += (pull @ self.index_weights - pull[assets])[:, None]
        rows[np.arange(assets.size), assets] += self.noise[assets]
        return rows
