"""The fewest assets whose expected tracking error meets a target."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.solver.direct import Outcome
from robust_tracker.data.periods import label_text
from robust_tracker.data.window import Window, panel_of
from robust_tracker.engine import advice
from robust_tracker.engine.decision import State
from robust_tracker.errors import InfeasibleError
from robust_tracker.nominal.models import Model
from robust_tracker.risk import calibration
from robust_tracker.risk.model import RiskModel, review

# The count needed goes with the inverse square of the error, so it swings more than the forecast.
# It falls only when the error is this far below the target, and then to no less than this share.
# It rises before a reselection only when the error is as far above.
_SLACK, _LEAST_KEPT = 0.85, 0.75


class Choice(NamedTuple):
    """The portfolio for one number of assets."""

    assets: Ints
    chosen: State | None  # the picker's state
    outcomes: list[Outcome]  # for each η that is scored
    weights: Floats  # of all the market's assets


Chooser = Callable[[int, State | None], Choice]


def meet_target(
    target: float, most: int | None, choose: Chooser, window: Window, model: Model, state: State
) -> Choice:
    """Keep the count, unless it fails the target at a reselection, or clearly before.

    `state` is updated.

    `choose(count, chosen)` selects and solves from the picker's state. `model` is the strategy's,
    for all the assets of `window`.
    """
    panel, bar, last = panel_of(window), window.bar, state.get("target", {})
    chosen, assets = state.get("chosen"), window.columns.size
    is_reselection = not last or not chosen or bar >= chosen["due"]
    # Without a limit, stop where bare scenarios would be fitted mostly to their noise.
    has_noise = model.moments(np.arange(1)).noise.any()
    most = min(most or (assets if has_noise else max(panel.window // 2, 1)), assets)
    count, kept = min(last.get("count", 1), most), None
    try:
        kept = choose(count, chosen)
    except InfeasibleError:
        if count == most:
            raise
    if kept and not is_reselection and not calibration.is_due(last["risk"], panel, bar):
        return kept
    risk = review(window, model, last.get("risk"))
    error = risk.expected(kept.weights) if kept else math.inf
    # A target that was out of reach waits for the reselection, or every week would have one.
    is_met, is_urgent = last.get("is_met", True), _SLACK * error > target and count < most
    if is_reselection:
        is_met, must_change = True, not _SLACK * target <= error <= target
    else:
        must_change = is_met and is_urgent
    if kept is None or must_change:
        tried = {count: (error, kept)} if is_reselection else {}
        now = {**chosen, "due": bar} if chosen else None
        counts = range(max(int(_LEAST_KEPT * count), 1) if is_reselection else count, most + 1)
        count, error, kept = _fewest(target, count, counts, tried, lambda n: choose(n, now), risk)
        if not (is_met := error <= target):
            advice.warn_once(state, "target", _out_of_reach(target, error, most, window))
    state["target"] = {"count": count, "is_met": is_met, "risk": risk.holding(kept.weights)}
    return kept


def _fewest(
    target: float,
    start: int,
    counts: range,
    tried: dict[int, tuple[float, Choice | None]],
    choose: Callable[[int], Choice],
    risk: RiskModel,
) -> tuple[int, float, Choice]:
    """Bracket the count from `start`, then bisect. If none meets the target, take the closest."""
    failure = InfeasibleError()

    def meets(count: int) -> bool:
        nonlocal failure
        if count not in tried:
            try:
                choice = choose(count)
                tried[count] = risk.expected(choice.weights), choice
            except InfeasibleError as error:
                tried[count], failure = (math.inf, None), error
        return tried[count][0] <= target

    too_few, enough, most = counts[0] - 1, start, counts[-1]
    while not meets(enough) and enough < most:
        too_few, enough = enough, min(2 * enough, most)
    while meets(enough) and enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if meets(middle) else (middle, enough)
    count = enough if meets(enough) else min(tried, key=lambda count: tried[count][0])
    error, choice = tried[count]
    if choice is None:
        raise failure
    return count, error, choice


def _out_of_reach(target: float, error: float, most: int, window: Window) -> str:
    return (
        f"target_te={target:g} is out of reach at {label_text(window.date)}: the closest portfolio "
        f"of up to {most} assets expects {error:.2%}. That one is held, here and wherever this "
        "happens again. Raise target_te or max_assets, or loosen the constraints."
    )
