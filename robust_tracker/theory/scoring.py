"""How a robust and a non-robust portfolio compare under an actual distribution (section 5.1)."""

import math

import numpy as np
from scipy import stats

from robust_tracker.arrays import Floats
from robust_tracker.core.losses import unsmoothed_loss
from robust_tracker.nominal.parametric import Elliptical, Normal

PORTFOLIOS = ("robust", "non-robust")
MEASURES = ("ETE", "EEI", "mean shortfall")

_CHUNK = 131_072


def sampled_scores(
    pair: Floats, actual: Elliptical, loss: str, draws: int, rng: np.random.Generator
) -> dict[str, float]:
    """Score the two rows of weights in `pair` on the same draws, a chunk at a time."""
    counts, sums = np.zeros(3), np.zeros((3, 2))
    for first in range(0, draws, _CHUNK):
        returns, index, _ = actual.sample(min(_CHUNK, draws - first), rng)
        shortfall = np.array([index - returns @ weights for weights in pair])
        ours, theirs = unsmoothed_loss(loss, shortfall)
        counts += [
            np.count_nonzero(case) for case in (ours < theirs, ours == theirs, ours > theirs)
        ]
        sums += [part.sum(axis=1) for part in (shortfall**2, -shortfall, shortfall.clip(min=0))]
    return _labelled(counts / draws, sums / draws)


def exact_scores(pair: Floats, actual: Normal, loss: str) -> dict[str, float]:
    """Score the two rows of weights in `pair` in closed form."""
    mean, covariance = actual.moments()
    shortfalls = np.column_stack([-pair, np.ones(2)])
    centre = shortfalls @ mean
    spread = np.sqrt(np.sum(shortfalls @ covariance * shortfalls, axis=1))
    behind = centre * stats.norm.cdf(centre / spread) + spread * stats.norm.pdf(centre / spread)

    def both_positive(*rows: Floats) -> float:
        mix = np.array(rows)
        mix /= np.sqrt(np.sum(mix @ covariance * mix, axis=1, keepdims=True))
        return stats.multivariate_normal.cdf(
            mix @ mean, cov=mix @ covariance @ mix.T, allow_singular=True
        )

    ours, theirs = shortfalls
    lead, total = theirs - ours, theirs + ours
    if not lead.any():
        shares = [0.0, 1.0, 0.0]
    elif loss == "quadratic":
        wins = both_positive(lead, total) + both_positive(-lead, -total)
        shares = [wins, 0.0, 1.0 - wins]
    else:
        cases = (theirs, lead), (-ours, -theirs), (ours, -lead)
        shares = [both_positive(*case) for case in cases]
    return _labelled(np.array(shares), np.array([centre**2 + spread**2, -centre, behind]))


def _labelled(shares: Floats, means: Floats) -> dict[str, float]:
    wins, ties, losses = shares.tolist()
    scores = {
        "wins": wins,
        "ties": ties,
        "losses": losses,
        "BT with ties": wins + ties,
        "BT without ties": wins / (wins + losses) if wins + losses else math.nan,
    }
    for measure, (ours, theirs) in zip(MEASURES, means.tolist(), strict=True):
        scores[f"{measure} robust"], scores[f"{measure} non-robust"] = ours, theirs
        scores[f"{measure} difference"] = ours - theirs
    return scores
