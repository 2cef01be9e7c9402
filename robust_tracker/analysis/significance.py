"""Intervals and p-values for the mean of a serially dependent series.

The test is Diebold and Mariano's, with a wide Bartlett window and critical values that allow for
the noise in the variance. With the usual narrow window and normal critical values it finds a
difference far too often in short samples; docs/comparing.md has the measured rates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from robust_tracker.arrays import Flags, Floats
from robust_tracker.metrics import FEWEST_PERIODS

NO_INTERVAL = (math.nan, math.nan)


class MeanTest(NamedTuple):
    """An interval for a mean, and the two-sided p-value of a mean of zero."""

    interval: tuple[float, float]
    p_value: float


def standard_error(values: Floats) -> tuple[float, float]:
    """Return the standard error of the mean of `values`, and its degrees of freedom.

    The window spans the share b = 2/√m of the n periods, where m = n(1 − ρ)/(1 + ρ) is their
    effective number under a lag-one autocorrelation of ρ ≥ 0.
    """
    # arch's Bartlett class gives the same, but compiles anew in every process.
    from arch.utility.cov import cov_nw

    size, centred = values.size, values - values.mean()
    scale = math.sqrt(np.mean(centred**2))
    if scale == 0:
        return 0.0, size - 1.0
    centred = centred / scale
    rho = max(float(centred[1:] @ centred[:-1]) / size, 0.0)
    width = min(round(2 * math.sqrt(size * (1 + rho) / (1 - rho))), size)
    variance = float(cov_nw(centred, lags=width - 1))
    # Centring shrinks the estimate by this factor, and the kernel's square integrates to 2/3.
    share = width / size
    shrinkage, freedom = 1 - share + share**2 / 3, 1.5 / share
    return scale * math.sqrt(variance / shrinkage / size), freedom


def mean_test(values: Floats, confidence: float) -> MeanTest:
    """Test whether the mean of `values` is zero. Too short a series gives NaN."""
    if values.size < FEWEST_PERIODS:
        return MeanTest(NO_INTERVAL, math.nan)
    return t_test(float(values.mean()), *standard_error(values), confidence)


def t_test(mean: float, error: float, freedom: float, confidence: float) -> MeanTest:
    """Student's interval and p-value, from a mean's standard error and its degrees of freedom."""
    if error == 0:
        return MeanTest((mean, mean), float(mean == 0))
    reach = error * float(stdtrit(freedom, (1 + confidence) / 2))
    return MeanTest((mean - reach, mean + reach), 2 * float(stdtr(freedom, -abs(mean) / error)))


def share_interval(hits: Flags, counted: Flags, confidence: float) -> tuple[float, float]:
    """Wilson's interval for the share of `hits` among the `counted` periods.

    Their number is reduced to that of independent periods that would be as informative.
    """
    count = float(counted.sum())
    if hits.size < FEWEST_PERIODS or count == 0:
        return NO_INTERVAL
    share = float(hits.sum()) / count
    error, freedom = standard_error(hits - share * counted)
    if error > 0:
        count = min(count, share * (1 - share) / (error * hits.size / count) ** 2)
    pull = float(stdtrit(freedom, (1 + confidence) / 2)) ** 2 / count
    centre, reach = share + pull / 2, math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = (centre - reach) / (1 + pull), (centre + reach) / (1 + pull)
    return max(min(low, share), 0.0), min(max(high, share), 1.0)
