"""The model confidence set: the cells that cannot be told from the best one."""

import numpy as np

from robust_tracker.analysis.significance import FEWEST_PERIODS
from robust_tracker.arrays import Floats, Ints
from robust_tracker.metrics import period_losses

LEVEL = 0.05
_RESAMPLES, _SEED = 1000, 0
# Returns this close differ by the solver's tolerance, not by the strategy.
_SAME_RETURN = 1e-9


def mcs_p_values(active: Floats, loss: str) -> Floats:
    """Return the p-value of each row of `active`, shaped (cells, periods); NaN if too short.

    The test is Hansen, Lunde and Nason's, with the T-max statistic and the stationary bootstrap.
    It divides by the spread of differences in loss, so cells with the same losses enter once.
    """
    if active.shape[1] < FEWEST_PERIODS:
        return np.full(len(active), np.nan)
    twins = _first_twins(np.abs(active) if loss == "quadratic" else np.maximum(-active, 0.0))
    distinct, places = np.unique(twins, return_inverse=True)
    if distinct.size == 1:
        return np.ones(len(active))
    from arch.bootstrap import MCS

    losses = period_losses(active[distinct], loss).T
    # The range statistic's time grows with the cube of the number of cells.
    test = MCS(losses / losses.mean(), LEVEL, _RESAMPLES, method="max", seed=_SEED)
    test.compute()
    return test.pvalues["Pvalue"].sort_index().to_numpy()[places]


def _first_twins(sizes: Floats) -> Ints:
    """For each row, the first row that equals it."""
    means, twins = sizes.mean(axis=1), np.arange(len(sizes))
    for row in range(len(sizes)):
        for other in np.flatnonzero(np.abs(means[:row] - means[row]) <= _SAME_RETURN):
            if np.abs(sizes[row] - sizes[other]).max() <= _SAME_RETURN:
                twins[row] = twins[other]
                break
    return twins
