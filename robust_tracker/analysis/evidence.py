"""Whether one strategy tracked better than another, by how much, and whether it may be luck."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.analysis.ratios import PairedLosses
from robust_tracker.analysis.significance import mean_test, share_interval
from robust_tracker.analysis.verdicts import OTHER_STOCKS, counted, crash_note, finding
from robust_tracker.data.periods import label_text
from robust_tracker.metrics import BeatingTime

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
        What both tests say, in plain words, and whether a crash decided the mean.
    typical_ratio, typical_p_value : float
        The loss of `name` over that of `against` in the typical period, and its p-value. Each
        period's losses are first divided by the two strategies' mean loss over the 13 periods
        around it, so that a crash counts no more than calm times.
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
    typical_ratio: float = math.nan
    typical_p_value: float = math.nan

    def __str__(self) -> str:
        return self.verdict


def weigh(
    active: pd.DataFrame,
    name: str,
    against: str,
    loss: str,
    confidence: float,
    ruined: Sequence[str],
    twins_parted: bool = False,
) -> Evidence:
    """Gather the evidence on two columns of active returns, which end with any of `ruined`.

    `twins_parted` says that the two are a strategy and its twin, and held different stocks.
    """
    own, other = active[name].to_numpy(), active[against].to_numpy()
    losses, bt = PairedLosses.of(own, other, loss), BeatingTime.of(own, other, loss)
    gaps, typical = losses.gaps, losses.typical().ratio(confidence)
    difference = float(gaps.mean()) if gaps.size else math.nan
    relative = math.nan
    if metrics.loss_signs(other, np.zeros_like(other), loss).any():
        relative = difference / float(metrics.period_losses(other, loss).mean())
    interval, p_value = mean_test(gaps, confidence)
    if bt.ties == bt.periods:
        found = f"{name} and {against} always had the same loss."
    else:
        found = finding(name, against, loss, losses.ratio(confidence), typical, confidence)
    sentences = [f"Over {counted(bt.periods, 'period')}, {found}" if bt.periods else NO_PERIODS]
    if ruined and bt.periods:  # One outlier to the test, so the verdict has to name it.
        end = label_text(active.index[-1])
        sentences += [f"The comparison ends at {end} with the ruin of {' and '.join(ruined)}."]
    else:
        sentences += [crash_note(losses, active.index, confidence)]
    sentences += [OTHER_STOCKS] if twins_parted and bt.periods else []
    return Evidence(
        name=name,
        against=against,
        loss=loss,
        confidence=confidence,
        difference=difference,
        relative_difference=relative,
        interval=interval,
        p_value=p_value,
        significant=p_value < 1 - confidence,
        beating_time=bt,
        bt_interval=share_interval(gaps <= 0, np.ones(gaps.size, bool), confidence),
        bt_interval_without_ties=share_interval(gaps < 0, gaps != 0, confidence),
        verdict=" ".join(filter(None, sentences)),
        typical_ratio=typical.value,
        typical_p_value=typical.p_value,
    )
