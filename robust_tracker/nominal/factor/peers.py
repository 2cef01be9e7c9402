"""Second moments for hundreds of stocks, where each has others that move much like it.

A few close peers together show what moves a stock better than its own noisy returns do.
"""

import dataclasses

import numpy as np
from scipy.sparse import csr_array

from robust_tracker.arrays import Floats
from robust_tracker.data.window import Window, panel_of
from robust_tracker.nominal.factor.clusters import ClusteredModel, cluster_loadings
from robust_tracker.nominal.factor.daily import DailyMoves

# docs/method.md says how these were chosen.
_PEERS = 5
_OWN, _FROM_PEERS = 0.45, 0.4  # the parts of a stock's moves and of its peers' that it shares
_POOLED = 0.3  # the clusters' share in each correlation
_VOLATILITY_POOLING = 0.15  # of each log volatility, towards the median
# The share of a usual stock's own variance that comes from each of two styles.
_VOLATILITY_STYLE, _MOMENTUM_STYLE = 0.01, 0.005
_HEDGED = 0.5  # of the residual, where members have left and their weights are not known


def peer_model(daily: DailyMoves, weights: Floats, seed: int) -> ClusteredModel:
    """Model each stock by its peers, its clusters, and its ranks in volatility and momentum."""
    standard, volatility = daily.moves.standard, daily.moves.volatility
    volatility = volatility * (np.median(volatility) / volatility) ** _VOLATILITY_POOLING
    daily = daily._replace(moves=daily.moves._replace(volatility=volatility))
    correlations = standard @ standard.T
    correlations /= standard.shape[1]
    loadings = np.column_stack(
        [
            _POOLED**0.5 * cluster_loadings(standard, weights, correlations),
            _VOLATILITY_STYLE**0.5 * _standard_ranks(volatility),
            _MOMENTUM_STYLE**0.5 * _standard_ranks(daily.growth),
        ]
    )
    model = daily.model(peer_blend(correlations) @ standard, loadings, weights, seed)
    return dataclasses.replace(model, has_triangular_root=True)


def without_former_members(daily: DailyMoves, window: Window) -> DailyMoves:
    """Hedge less of the index's residual if the window holds returns of members that have left.

    Without published weights their part of the residual is not known. All of it remains a risk.
    """
    panel, residual = panel_of(window), daily.moves.residual
    if (membership := panel.market.membership) is None:
        return daily
    members = membership.iloc[window.bar - panel.window : window.bar + 1].to_numpy(dtype=bool)
    if not (members & ~members[-1]).any():
        return daily
    return daily._replace(
        moves=daily.moves._replace(residual=_HEDGED * residual),
        unhedgeable=daily.unhedgeable + (1.0 - _HEDGED**2) * float(np.mean(residual**2)),
    )


def peer_blend(correlations: Floats) -> csr_array:
    """Return the matrix that adds to each stock's moves their regression on a basket of peers.

    The basket holds the most correlated stocks, each by the square of its correlation.
    """
    count, others = len(correlations), correlations.copy()
    stocks, peers = np.arange(count), np.empty((count, _PEERS), int)
    links = np.empty(peers.shape)
    others[stocks, stocks] = 0.0
    for place in range(_PEERS):
        peers[:, place] = nearest = others.argmax(axis=1)
        links[:, place], others[stocks, nearest] = others[stocks, nearest], 0.0
    basket, among = links**2, correlations[peers[:, :, None], peers[:, None, :]]
    variance = np.einsum("ij,ijk,ik->i", basket, among, basket)
    basket *= ((basket * links).sum(axis=1) / np.maximum(variance, 1e-300))[:, None]
    parts = np.column_stack([np.full(count, _OWN), _FROM_PEERS * basket])
    places, starts = np.column_stack([stocks, peers]), np.arange(count + 1) * (_PEERS + 1)
    return csr_array((parts.ravel(), places.ravel(), starts), (count, count))


def _standard_ranks(values: Floats) -> Floats:
    """Ranks with a mean of zero and a variance of one. Equal values share theirs."""
    ordered = np.sort(values)
    ranks = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
    return (ranks - ranks.mean()) / (ranks.std() or 1.0)
