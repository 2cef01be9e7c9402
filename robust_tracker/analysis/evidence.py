"""Whether one strategy tracked better than another, by how much, and whether it may be luck."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.analysis.significance import FEWEST_PERIODS, mean_test, share_interval
from robust_tracker.arrays import Floats
from robust_tracker.data.periods import label_text
from robust_tracker.metrics import BeatingTime

LOSS_NAMES = {
    "quadratic": "squared active return",
    "downside": "squared shortfall",
    "shortfall": "shortfall",
}
NO_PERIODS = "No out-of-sample period has ended yet, so there is nothing to compare."


@dataclass(frozen=True)
class Evidence:
    """Whether one strategy tracked better than another. What cannot be estimated is NaN.

    Attributes
    ----------
    name, against : str
    loss : str
        The unsmoothed loss on which both are scored.
    confidence : float
        The level of every interval.
    difference : float
        The mean loss of `name` minus that of `against`: below zero, `name` tracked better.
    relative_difference : float
        `difference` as a share of the mean loss of `against`.
    interval : (float, float)
        The confidence interval of `difference`.
    p_value : float
        The chance of so large a difference, in either direction, if both were equally good.
    significant : bool
        Whether `p_value` is below 1 − `confidence`.
    beating_time : BeatingTime
    bt_interval, bt_interval_without_ties : (float, float)
        The confidence intervals of `beating_time.share` and `beating_time.share_without_ties`.
    verdict : str
        One plain sentence.
    """

    name: str
    against: str
    loss: str
    confidence: float
    difference: float
    relative_difference: float
    interval: tuple[float, float]
    p_value: float
    significant: bool
    beating_time: BeatingTime
    bt_interval: tuple[float, float]
    bt_interval_without_ties: tuple[float, float]
    verdict: str

    def __str__(self) -> str:
        return self.verdict


def loss_differences(active: pd.DataFrame, name: str, against: str, loss: str) -> Floats:
    """Each period's loss of `name` minus that of `against`; exactly zero for a tie."""
    own, other = (active[key].to_numpy() for key in (name, against))
    gap = metrics.period_losses(own, loss) - metrics.period_losses(other, loss)
    return np.where(metrics.loss_signs(own, other, loss), gap, 0)


def weigh(
    active: pd.DataFrame,
    name: str,
    against: str,
    loss: str,
    confidence: float,
    ruined: Sequence[str],
) -> Evidence:
    """Gather the evidence on two columns of active returns, which end with any of `ruined`."""
    own, other = active[name].to_numpy(), active[against].to_numpy()
    gaps, bt = loss_differences(active, name, against, loss), BeatingTime.of(own, other, loss)
    difference = float(gaps.mean()) if gaps.size else math.nan
    relative = math.nan
    if metrics.loss_signs(other, np.zeros_like(other), loss).any():
        relative = difference / float(metrics.period_losses(other, loss).mean())
    interval, p_value = mean_test(gaps, confidence)
    significant = p_value < 1 - confidence
    if not bt.periods:
        verdict = NO_PERIODS
    else:
        if bt.ties == bt.periods:
            finding = f"{name} and {against} always had the same loss"
        else:
            change = _change(difference, relative)
            finding = (
                f"{name} had {change} mean {LOSS_NAMES[loss]} "
                f"{'as' if difference == 0 else 'than'} {against}"
                f"{_judgement(name, difference, p_value, significant)}"
            )
        if ruined:  # One outlier to the test, so the verdict has to name it.
            end = label_text(active.index[-1])
            finding += f"; the comparison ends at {end} with the ruin of {' and '.join(ruined)}"
        verdict = f"Over {counted(bt.periods, 'period')}, {finding}."
    return Evidence(
        name=name,
        against=against,
        loss=loss,
        confidence=confidence,
        difference=difference,
        relative_difference=relative,
        interval=interval,
        p_value=p_value,
        significant=significant,
        beating_time=bt,
        bt_interval=share_interval(gaps <= 0, np.ones(gaps.size, bool), confidence),
        bt_interval_without_ties=share_interval(gaps < 0, gaps != 0, confidence),
        verdict=verdict,
    )


def counted(count: int, noun: str) -> str:
    """Write "1 period" or "1,200 periods"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _change(difference: float, relative: float) -> str:
    if difference == 0:
        return "the same"
    direction = "lower" if difference < 0 else "higher"
    if math.isnan(relative):
        return f"a {direction}"
    if abs(relative) < 0.0005:
        return f"a very slightly {direction}"
    size = f"{abs(relative):,.1%}"
    return (
        f"{'an' if size.startswith(('8', '11.', '18.', '11,', '18,')) else 'a'} {size} {direction}"
    )


def _judgement(name: str, difference: float, p_value: float, significant: bool) -> str:
    if math.isnan(p_value):
        return f", but it takes {FEWEST_PERIODS} periods to tell a difference from luck"
    shown = f"p {'' if p_value < 0.001 else '= '}{p_text(p_value)}"
    if significant:
        return f": {name} tracked significantly {'better' if difference < 0 else 'worse'} ({shown})"
    likely = "could well be" if p_value > 0.1 else "could be"
    return f", which {likely} luck: there is no significant difference ({shown})"


def p_text(p_value: float) -> str:
    """Write a p-value to the digits that matter."""
    return "< 0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"
