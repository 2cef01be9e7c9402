"""Correlations pooled within clusters of stocks, and the model that carries them.

One pair's correlation is mostly sampling noise. The mean over all pairs between two clusters is far
steadier, and finds the industries without being told them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.nominal.factor.model import FactorModel
from robust_tracker.nominal.factor.shrinkage import MomentForecast
from robust_tracker.threads import one_blas_thread

_MOST_CLUSTERED = 512  # bounds the time


def cluster_loadings(
    standard: Floats, weights: Floats, correlations: Floats | None = None
) -> Floats:
    """Return L, shaped (assets, clusters), such that L·Lᵀ has the pooled correlations.

    The rows of `standard` have a mean square of one. They are joined by average linkage, and a
    pair gets the mean correlation between the two clusters whose union first holds it, if that is
    positive. So each cluster is a factor for what its members share beyond the next larger one.
    Give the rows' `correlations` if they are at hand.
    """
    from scipy.cluster.hierarchy import linkage  # Slow to import, and most runs need none.

    largest = np.sort(np.argsort(-weights, kind="stable")[:_MOST_CLUSTERED])
    if (count := largest.size) < 2:
        return np.zeros((weights.size, 0))
    if correlations is None or count < weights.size:
        rows = standard[largest]
        correlations = rows @ rows.T / rows.shape[1]
    distances = 1.0 - correlations[~np.tri(count, dtype=bool)]
    tree = linkage(distances.clip(0.0), "average")
    tree = tree[tree[:, 2] < 1.0]
    levels = np.append(np.zeros(count), 1.0 - tree[:, 2])
    members, above = np.eye(levels.size, count, dtype=bool), np.zeros(levels.size)
    for union, (left, right) in enumerate(tree[:, :2].astype(int).tolist(), count):
        members[union] = members[left] | members[right]
        above[left] = above[right] = levels[union]
    loadings = np.zeros((weights.size, len(tree)))
    loadings[largest] = members[count:].T * np.sqrt((levels - above)[count:])
    return loadings


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusteredModel(FactorModel):
    """A `FactorModel` whose noise also has a factor for each cluster.

    `clusters` has the gaps' exposures to those factors, which are independent with variance one.
    `period_edges` divide the last columns of `common` among the window's periods.
    """

    clusters: Floats
    period_edges: Ints
    has_triangular_root: bool = False  # Faster, but the scenarios differ from those of 0.2.0.

    def moments(self, assets: Ints) -> Moments:
        moments = super().moments(assets)
        return moments._replace(common=np.hstack([moments.common, self.clusters[assets]]))

    @one_blas_thread()
    def gaps(self, assets: Ints) -> tuple[Floats, Floats]:
        """Draw the noise through the root of its covariance, as clusters can outnumber draws."""
        spread, clusters = np.sqrt(self.noise[assets]), self.clusters[assets]
        pull, covariance = self.index_weights[assets] * spread**2, clusters @ clusters.T
        covariance += (pull @ self.index_weights[assets] - pull)[:, None] - pull
        covariance[np.diag_indices(assets.size)] += spread**2
        draws, ranks = self._draws(spread)
        noise = self._root(covariance, ranks) @ draws[1:]
        noise += self._outside_variance(assets) ** 0.5 * draws[0]
        common = self.common[assets, None]
        noise = noise.reshape(assets.size, -1, common.shape[2])
        halves = np.empty((assets.size, 2, *noise.shape[1:]))
        np.add(common, noise, out=halves[:, 0])
        np.subtract(common, noise, out=halves[:, 1])
        gaps = halves.reshape(assets.size, -1)
        return gaps, np.full(gaps.shape[1], 1.0 / gaps.shape[1])

    def _root(self, covariance: Floats, ranks: Ints) -> Floats:
        """A root with its columns in the order of `ranks`, so that no column's place matters."""
        order = ranks.argsort()
        if self.has_triangular_root:
            # With all its members the index has no noise, and a little makes the matrix definite.
            covariance[np.diag_indices(order.size)] += 1e-12 * covariance.diagonal().max() + 1e-300
            return np.asarray(np.linalg.cholesky(covariance[np.ix_(order, order)])[ranks], float)
        values, vectors = eigh(covariance, check_finite=False, driver="evd")
        vectors *= values.clip(0.0) ** 0.25
        return (vectors @ vectors.T)[:, order]

    def density_by_period(self, density: Floats) -> Floats:
        """Return the mean density of each period's columns. A period without any gets one."""
        columns = density.reshape(-1, self.common.shape[1]).mean(axis=0)
        totals = np.diff(np.append(0.0, columns.cumsum())[self.period_edges])
        counts = np.diff(self.period_edges)
        means = np.where(counts > 0, totals / np.maximum(counts, 1), 1.0)
        # A worst case can lie wholly in the columns before the window.
        return means / means.mean() if means.any() else np.ones(means.size)


def clustered_model(
    forecast: MomentForecast, loadings: Floats, weights: Floats, seed: int, period_edges: Ints
) -> ClusteredModel:
    """Add factors with these `loadings` to a forecast, which left their variance as noise."""
    variances = np.einsum("ij,ij->i", loadings, loadings)
    return ClusteredModel(
        forecast.common,
        np.maximum(forecast.noise - variances, 1e-6 * forecast.noise),
        weights,
        forecast.unexplained,
        seed,
        clusters=weights @ loadings - loadings,
        period_edges=period_edges,
    )
