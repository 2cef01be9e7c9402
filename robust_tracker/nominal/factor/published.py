"""Complete published index weights with the estimate, where they leave something open."""

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.data.universe import Panel
from robust_tracker.nominal.factor.history import gaps_and_drift, residual_of
from robust_tracker.nominal.factor.index_weights import Snapshot

# The age, in years, at which the estimate can replace half of a snapshot. It beat one year on
# indexes built from the Hang Seng and DAX sets, with changing members and with equal weights.
_HALF_TRUSTED = 0.25


def best_known_weights(
    snapshot: Snapshot, panel: Panel, bar: int, assets: Ints, estimated: Floats
) -> Floats:
    """Return weights of `assets` that stand for the index, from their `estimated` ones.

    The share of the members that are not among `assets` goes where the estimate exceeds the
    snapshot. The result then moves towards the estimate as far as that explains the index's
    returns since the snapshot, and its age allows. A snapshot that explains them stays as it is.
    """
    published, estimated = snapshot.weights[assets], estimated / estimated.sum()
    excess = np.maximum(estimated - published, 0.0)
    weights = published + excess * (max(1.0 - published.sum(), 0.0) / (excess.sum() or 1.0))
    if not snapshot.age:
        return weights
    rows = slice(bar + 1 - min(snapshot.age, panel.window), bar + 1)
    gaps, drift = gaps_and_drift(panel, rows, assets)
    missed = residual_of(gaps, drift, weights)
    mended = missed - residual_of(gaps, drift, estimated)
    share = min(max(float(mended @ missed) / (float(mended @ mended) or 1.0), 0.0), 1.0)
    share *= snapshot.age / (snapshot.age + _HALF_TRUSTED * panel.market.periods_per_year)
    return weights + share * (estimated - weights)
