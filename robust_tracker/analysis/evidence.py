"""Whether one strategy tracked better than another, by how much, and whether it may be luck."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.analysis.significance import FEWEST_PERIODS, mean_test, share_interval
from robust_tracker.arrays import Floats
from robust_tracker.data.periods import label_text
from robust_tracker.metrics import BeatingTime

if TYPE_CHECKING:
    from robust_tracker.analysis.comparison import Comparison

LOSS_NAMES = {
    "quadratic": "squared active return",
    "downside": "squared shortfall",
    "shortfall": "shortfall",
}
NO_PERIODS = "No out-of-sample period has ended yet, so there is nothing to compare."


@dataclass(frozen=True)
class Evidence:
    """One strategy measured against another. What cannot be estimated is NaN.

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
        The same, as a share of the mean loss of `against`.
    interval : (float, float)
        For `difference`.
    p_value : float
        Two-sided, for equal mean losses.
    significant : bool
        Whether `p_value` is below 1 − `confidence`.
    beating_time : BeatingTime
    bt_interval, bt_interval_without_ties : (float, float)
        For `beating_time.share` and `beating_time.share_without_ties`.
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


def loss_differences(result: "Comparison", name: str, against: str) -> Floats:
    """Each period's loss of `name` minus that of `against`; exactly zero for a tie."""
    own, other = (result.active_returns[key].to_numpy() for key in (name, against))
    gap = metrics.period_losses(own, result.loss) - metrics.period_losses(other, result.loss)
    return np.where(metrics.loss_signs(own, other, result.loss), gap, 0)


def weigh(result: "Comparison", name: str, against: str, confidence: float) -> Evidence:
    """Gather the evidence on one pair of strategies."""
    gaps, bt = loss_differences(result, name, against), result.beating_time(name, against)
    other = result.active_returns[against].to_numpy()
    difference = float(gaps.mean()) if gaps.size else math.nan
    relative = math.nan
    if metrics.loss_signs(other, np.zeros_like(other), result.loss).any():
        relative = difference / float(metrics.period_losses(other, result.loss).mean())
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
                f"{name} had {change} mean {LOSS_NAMES[result.loss]} "
                f"{'as' if difference == 0 else 'than'} {against}"
                f"{_judgement(name, difference, p_value, significant)}"
            )
        verdict = f"Over {counted(bt.periods, 'period')}, {finding}{_ruin(result)}."
    return Evidence(
        name=name,
        against=against,
        loss=result.loss,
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
    p_text = "p < 0.001" if p_value < 0.001 else f"p = {_p_text(p_value)}"
    if significant:
        return (
            f": {name} tracked significantly {'better' if difference < 0 else 'worse'} ({p_text})"
        )
    likely = "could well be" if p_value > 0.1 else "could be"
    return f", which {likely} luck: there is no significant difference ({p_text})"


def _p_text(p_value: float) -> str:
    return "< 0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"


def _ruin(result: "Comparison") -> str:
    """A ruin is one outlier to the test, so the verdict has to name it."""
    last = result.active_returns.index[-1]
    ruined = [name for name, pf in result.portfolios.items() if pf.ruined_at == last]
    if not ruined:
        return ""
    return f"; the comparison ends at {label_text(last)} with the ruin of {' and '.join(ruined)}"


def against_each(result: "Comparison") -> list[Evidence]:
    """The first strategy's evidence against each of the others."""
    first, *others = result.portfolios
    return [result.evidence(first, other) for other in others]


def evidence_table(pairs: Sequence[Evidence]) -> pd.DataFrame:
    """The estimates and their intervals as text, with a column for each rival."""

    def text(style: str, *values: float) -> str:
        return "–" if math.isnan(values[0]) else " to ".join(format(x, style) for x in values)

    level = f"{100 * pairs[0].confidence:g}% interval"
    columns = {
        f"against {each.against}": {
            "Difference in mean loss": text("+.2e", each.difference),
            f"Difference, {level}": text("+.2e", *each.interval),
            "Relative difference": text("+,.1%", each.relative_difference),
            "p-value": "–" if math.isnan(each.p_value) else _p_text(each.p_value),
            "Wins, ties, losses": "{wins}, {ties}, {losses}".format(**vars(each.beating_time)),
            "BT (wins and ties)": text(".1%", each.beating_time.share),
            f"BT, {level}": text(".1%", *each.bt_interval),
            "BT without ties": text(".1%", each.beating_time.share_without_ties),
            f"BT without ties, {level}": text(".1%", *each.bt_interval_without_ties),
        }
        for each in pairs
    }
    return pd.DataFrame(columns)
