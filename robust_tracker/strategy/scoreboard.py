"""Score rival portfolios out of sample, and name the best."""

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.losses import unsmoothed_loss
from robust_tracker.data.universe import Panel


def add_losses(
    scores: Floats,
    panel: Panel,
    bars: tuple[int, int],
    assets: Ints,
    weights: Floats,
    loss: str,
    half_life: float,
) -> Floats:
    """Add the losses of portfolios that were bought at the first bar and held to the second.

    `weights` has a row for each portfolio, over `assets`. The half-life of a loss is in bars.
    """
    since, bar = bars
    prices = panel.prices[since : bar + 1, assets]
    values = 1.0 + (prices / prices[0] - 1.0) @ np.transpose(weights)
    # A ruined portfolio keeps a large, finite loss.
    returns = np.diff(values, axis=0) / np.maximum(values[:-1], 1e-6)
    shortfall = panel.index_returns[since + 1 : bar + 1, None] - returns
    decay = 0.5 ** (np.arange(bar - since, -1, -1) / half_life)
    return decay[0] * scores + decay[1:] @ unsmoothed_loss(loss, shortfall)


def best_of(scores: Floats) -> int:
    """The place of the lowest score. Of those that differ by rounding, it is the first."""
    return int(np.argmax(scores <= scores.min() * (1 + 1e-9)))
