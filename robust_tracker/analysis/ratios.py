"""One strategy's loss over another's: on average, in the typical period, and across markets."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robust_tracker import metrics
from robust_tracker.analysis.significance import mean_test, standard_error, t_test
from robust_tracker.arrays import Floats

# The periods that set the scale of the one in their middle: a quarter of weekly bars.
NEIGHBOURHOOD = 13
_MOST_EXTREME = 1e6  # as which a ratio with an exact replica enters a pool


class Ratio(NamedTuple):
    """A ratio of losses. `error` is the standard error of its logarithm."""

    value: float
    low: float = math.nan
    high: float = math.nan
    p_value: float = math.nan
    error: float = math.nan


class PairedLosses(NamedTuple):
    """For each period, one strategy's loss minus the other's, and the mean of the two."""

    gaps: Floats  # exactly zero for a tie
    levels: Floats

    @classmethod
    def of(cls, active: Floats, other: Floats, loss: str) -> "PairedLosses":
        """From active returns. Several runs, a row each, share their periods and are averaged."""
        own, rival = metrics.period_losses(active, loss), metrics.period_losses(other, loss)
        gaps = np.where(metrics.loss_signs(active, other, loss), own - rival, 0.0)
        return cls(*(np.atleast_2d(x).mean(axis=0) for x in (gaps, (own + rival) / 2)))

    def local_levels(self) -> Floats:
        """The mean loss around each period."""
        size, kernel = self.levels.size, np.ones(NEIGHBOURHOOD)
        middle = slice(NEIGHBOURHOOD // 2, NEIGHBOURHOOD // 2 + size)
        return np.convolve(self.levels, kernel)[middle] / np.convolve(np.ones(size), kernel)[middle]

    def typical(self) -> "PairedLosses":
        """Each period in units of the losses around it, so that a crash counts like calm times."""
        if not self.levels.size:
            return self
        scale = self.local_levels()
        scale[scale == 0] = np.inf  # Under a loss that counts only lags, neither may have any.
        return PairedLosses(self.gaps / scale, self.levels / scale)

    def ratio(self, confidence: float) -> Ratio:
        """The ratio of the mean losses. Its interval holds 1 unless the test is significant."""
        if not self.gaps.size:
            return Ratio(math.nan)
        level = float(self.levels.mean()) or 1.0

        def as_ratio(gap: float) -> float:
            own, rival = level + gap / 2, level - gap / 2
            return math.inf if rival <= 0 else float(np.maximum(own / rival, 0.0))

        interval, p_value = mean_test(self.gaps, confidence)
        error = math.nan if math.isnan(p_value) else standard_error(self.gaps)[0] / level
        low, high = map(as_ratio, interval)
        return Ratio(as_ratio(float(self.gaps.mean())), low, high, p_value, error)


def pooled(ratios: Sequence[Ratio], confidence: float) -> Ratio:
    """The geometric mean of the markets' ratios, tested with the market as the unit."""
    if len(ratios) < 2:
        return ratios[0] if ratios else Ratio(math.nan)
    logs = np.log(np.clip([each.value for each in ratios], 1 / _MOST_EXTREME, _MOST_EXTREME))
    # A few markets can agree by chance. Their own errors are therefore the least that is assumed.
    within = math.sqrt(np.nansum([each.error**2 for each in ratios])) / logs.size
    error = max(float(logs.std(ddof=1)) / math.sqrt(logs.size), within)
    (low, high), p_value = t_test(float(logs.mean()), error, logs.size - 1, confidence)
    return Ratio(math.exp(logs.mean()), math.exp(low), math.exp(high), p_value, error)
