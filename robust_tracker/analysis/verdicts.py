"""The evidence in plain words."""

import math

import numpy as np
import pandas as pd

from robust_tracker.analysis.ratios import NEIGHBOURHOOD, PairedLosses, Ratio
from robust_tracker.data.periods import label_text
from robust_tracker.metrics import FEWEST_PERIODS

LOSS_NAMES = {
    "quadratic": "squared active return",
    "downside": "squared shortfall",
    "shortfall": "shortfall",
}
OTHER_STOCKS = (
    "The two came to hold different stocks, and one run cannot tell the effect of robustness from "
    "the luck of that choice. Use `study`, which repeats the run from several starts."
)
_CRASH = 4.0  # times the usual loss, which is twice the usual error
_NOTABLE = 0.05  # a change in the logarithm of a ratio


def counted(count: int, noun: str) -> str:
    """Write "1 period" or "1,200 periods"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def p_text(p_value: float) -> str:
    """Write a p-value to the digits that matter."""
    if math.isnan(p_value):
        return "–"
    return "< 0.001" if p_value < 0.001 else f"{p_value:.{3 if p_value < 0.1 else 2}f}"


def _p(ratio: Ratio) -> str:
    return f"(p {'' if ratio.p_value < 0.001 else '= '}{p_text(ratio.p_value)})"


def _side(ratio: Ratio, confidence: float) -> int:
    """−1 or 1 for significantly better or worse, and otherwise 0."""
    return int(np.sign(ratio.value - 1)) if ratio.p_value < 1 - confidence else 0


def _change(ratio: float) -> str:
    """The words before a noun, such as "an 8.0% lower"."""
    if ratio == 1:
        return "the same"
    direction = "lower" if ratio < 1 else "higher"
    if ratio > 1e9:  # The rival has no loss but rounding.
        return f"a {direction}"
    if abs(ratio - 1) < 0.0005:
        return f"a very slightly {direction}"
    size = f"{abs(ratio - 1):,.1%}"
    article = "an" if size.startswith(("8", "11.", "18.", "11,", "18,")) else "a"
    return f"{article} {size} {direction}"


def _significantly(name: str, ratio: Ratio) -> str:
    return f": {name} tracked significantly {'better' if ratio.value < 1 else 'worse'} {_p(ratio)}"


def finding(
    name: str, against: str, loss: str, mean: Ratio, typical: Ratio, confidence: float
) -> str:
    """What the two tests say. It continues a sentence such as "Over 52 periods, "."""
    than = "as" if mean.value == 1 else "than"
    text = f"{name} had {_change(mean.value)} mean {LOSS_NAMES[loss]} {than} {against}"
    if math.isnan(mean.p_value):
        return f"{text}, but it takes {FEWEST_PERIODS} periods to tell a difference from luck."
    if _side(mean, confidence):
        text += _significantly(name, mean)
    elif _side(typical, confidence):
        text += f", though the mean alone is too uncertain to rule out luck {_p(mean)}"
    else:
        likely = "could well be" if mean.p_value > 0.1 else "could be"
        text += f", which {likely} luck: there is no significant difference {_p(mean)}"
    text += f". In the typical period it had {_change(typical.value)} loss"
    if _side(typical, confidence):
        return f"{text}{_significantly(name, typical)}."
    return f"{text}, which could be luck {_p(typical)}."


def crash_note(losses: PairedLosses, periods: pd.Index, confidence: float) -> str:
    """Name the wildest stretch, if it gives most of the mean's ratio or parts the two tests."""
    if len(periods) < FEWEST_PERIODS + NEIGHBOURHOOD:
        return ""
    first = int(np.convolve(losses.levels, np.ones(NEIGHBOURHOOD), "valid").argmax())
    crash = slice(first, first + NEIGHBOURHOOD)
    calm = PairedLosses(np.delete(losses.gaps, crash), np.delete(losses.levels, crash))
    if not 0 < _CRASH * calm.levels.mean() <= losses.levels[crash].mean():
        return ""
    mean, without = losses.ratio(confidence), calm.ratio(confidence)
    with np.errstate(divide="ignore", invalid="ignore"):
        rest = np.log(without.value)
        is_ruled = abs(np.log(mean.value) - rest) > max(abs(rest), _NOTABLE)
    typical = _side(losses.typical().ratio(confidence), confidence)
    is_hidden = _side(mean, confidence) != typical == _side(without, confidence)
    if not (is_ruled or is_hidden):
        return ""
    span = " to ".join(map(label_text, periods[crash][[0, -1]]))
    times = losses.levels[crash].mean() / calm.levels.mean()
    return (
        f"One crash decided the mean, but not the typical period: from {span} the losses were "
        f"{times:,.0f} times their usual size, and the other periods give {_change(without.value)} "
        f"mean loss {_p(without)}."
    )
