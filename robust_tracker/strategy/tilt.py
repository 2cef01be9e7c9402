"""The most exposure to a score for a budget of tracking error: Roll's problem.

A floor on the exposure is one more row of the region, so all other rules still hold. Its level is
searched until the expected error meets the budget.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.region import TILT, LimitName, Region, with_row
from robust_tracker.core.selection.search import least_squares, root_of
from robust_tracker.core.selection.subsets import restrict
from robust_tracker.core.solver.direct import INFEASIBLE
from robust_tracker.data.periods import label_text
from robust_tracker.engine import advice
from robust_tracker.engine.decision import ActiveConstraints, State
from robust_tracker.engine.scores import Tilt, tilt_scores
from robust_tracker.errors import InfeasibleError, ParameterError
from robust_tracker.nominal.models import Model
from robust_tracker.risk.model import RiskModel
from robust_tracker.strategy.target import Choice
from robust_tracker.threads import one_blas_thread

# Levels are in standard deviations of the score, from the index's exposure.
_FIRST_LEVEL, _BEYOND_REACH, _ROUNDING = 0.2, 1e3, 1e-7
_CLOSE = 0.005  # The search ends with at most this share of the budget unspent.
_MOST_TRIALS, _MOST_SELECTIONS = 20, 3
# The stocks are chosen again if they allow a level that differs by more than this share. Holdings
# that lack as much of the level are in need of a trade.
_NEAR = 0.1


def clean_tilt(tilt: Any) -> str | dict[str, float] | None:
    """Return a score's name, or the weights of several."""
    if tilt is None or isinstance(tilt, str):
        return tilt
    if hasattr(tilt, "items"):
        weights = {str(x): checks.number(f"The tilt to {x!r}", y) for x, y in tilt.items()}
        if any(weights.values()):
            return weights
    raise ParameterError(
        "tilt must be a score's name, or weights by name that are not all zero, as in "
        f"{{'momentum': 1, 'carbon': -0.5}}; got {tilt!r}."
    )


class _Trial(NamedTuple):
    exposure: float
    error: float
    result: Any


class TiltSearch:
    """One decision's search. `choose(count, chosen, limits)` selects and solves."""

    def __init__(
        self,
        tilt: Tilt,
        budget: float,
        risk: RiskModel,
        limits: ActiveConstraints,
        choose: Callable[[int | None, State | None, ActiveConstraints], Choice],
    ) -> None:
        self.budget, self.risk, self.limits, self.choose = budget, risk, limits, choose
        self.scores = tilt_scores(risk.panel, tilt, risk.bar, limits.index_weights)
        self.name = LimitName(TILT, ", ".join(tilt))
        self.count: int | None = None

    def run(
        self, count: int | None, model: Model, state: State
    ) -> tuple[Choice, ActiveConstraints]:
        """Return the portfolio of up to `count` assets, and its limits. `state` is updated.

        `model` is for the assets that may be held.
        """
        self.count, level = count, state.get("tilt", {}).get("level") or _FIRST_LEVEL
        if not self.scores.any():
            best = self._exactly(-math.inf, state.get("chosen"))
        elif count is None:
            best = self._with_all_assets(model, level)
        else:
            best = self._with_selection(state.get("chosen"), level)
        if best.error > self.budget and best.exposure > 0:
            best = self._forced_down(best)
        if best.error > self.budget:
            advice.warn_once(state, "budget", self._out_of_reach(best.error))
        state["tilt"] = {"level": best.exposure, "risk": self.risk.holding(best.result.weights)}
        least = best.exposure - _NEAR * max(best.exposure, _NEAR)
        return best.result, self.limits._replace(region=self._region(least))

    def _out_of_reach(self, error: float) -> str:
        date = label_text(self.risk.panel.market.prices.index[self.risk.bar])
        return (
            f"te_budget={self.budget:g} is out of reach at {date}: the least error that can be had "
            f"is {error:.2%}. That portfolio is held, here and wherever this happens again. Raise "
            "te_budget or max_assets, or loosen the constraints."
        )

    def _with_all_assets(self, model: Model, level: float) -> _Trial:
        """Search by least squares, which is far quicker and ends close, and only then exactly."""
        assets = self.limits.allowed
        with one_blas_thread():
            places = np.arange(assets.size)
            root, last = root_of(model.moments(places).rows(places)), np.zeros(assets.size)

        def roughly(level: float) -> _Trial:
            nonlocal last
            solved = least_squares(root, restrict(self._region(level), assets), last)
            if solved.status == INFEASIBLE:
                raise InfeasibleError
            last, weights = solved.weights, np.zeros(self.scores.size)
            weights[assets] = last
            return self._trial(weights, None)

        highest = self._highest(assets)
        with contextlib.suppress(InfeasibleError):  # The exact solve names the conflict.
            level = self._search(roughly, level, highest, _CLOSE / 4).exposure
        return self._search(lambda x: self._exactly(x, None), level, highest)

    def _with_selection(self, chosen: State | None, level: float) -> _Trial:
        """Choose stocks for a level, find the level that they allow, and repeat if it differs."""
        found = []
        for _ in range(_MOST_SELECTIONS):
            try:
                first = self._exactly(level, chosen)
            except InfeasibleError:
                level = -math.inf
                first = self._exactly(level, chosen)
            found.append(self._for_these_stocks(first))
            reached = found[-1].exposure if found[-1].error <= self.budget else -math.inf
            if math.isclose(reached, level, rel_tol=_NEAR):
                break
            level = reached
        return self._best(found)

    def _forced_down(self, free: _Trial) -> _Trial:
        """Costs, tax or a cap on turnover can keep an old tilt alive. The budget goes first."""
        lowest = max(-self._highest(free.result.assets, -1.0), 0.0)

        def attempt(level: float) -> _Trial:
            return self._exactly(level, _kept(free.result), cap=level)

        with contextlib.suppress(InfeasibleError):
            least = attempt(lowest)
            if least.error <= self.budget:
                return self._search(attempt, lowest, free.exposure)
            if lowest > 0 and least.error < free.error:
                return least
        return free

    def _for_these_stocks(self, first: _Trial) -> _Trial:
        kept, highest = _kept(first.result), self._highest(first.result.assets)

        def attempt(level: float) -> _Trial:
            return first if level == first.exposure else self._exactly(level, kept)

        return self._search(attempt, first.exposure, max(highest, first.exposure))

    def _region(self, level: float, cap: float = math.inf) -> Region:
        return with_row(self.limits.region, self.name, self.scores, level, cap)

    def _trial(self, weights: Floats, result: Any) -> _Trial:
        return _Trial(float(self.scores @ weights), self.risk.expected(weights), result)

    def _exactly(self, level: float, chosen: State | None, cap: float = math.inf) -> _Trial:
        limits = self.limits._replace(region=self._region(level, cap))
        choice = self.choose(self.count, chosen, limits)
        return self._trial(choice.weights, choice)

    def _highest(self, assets: Ints, sign: float = 1.0) -> float:
        """The most of `sign` × exposure that the other rules allow: where the solver gives up."""
        row, zeros = sign * self.scores, np.zeros(assets.size)
        region = with_row(self.limits.region, self.name, row, _BEYOND_REACH, math.inf)
        nearest = least_squares(
            zeros[:, None], restrict(region, assets)._replace(penalty=0.0), zeros
        )
        return float(row[assets] @ nearest.weights) - _ROUNDING / 100

    def _best(self, trials: list[_Trial]) -> _Trial:
        """The most exposure within the budget, or else the last trial, which has no floor."""
        within = [trial for trial in trials if trial.error <= self.budget]
        if not within:
            return trials[-1]
        # Equal weights can come with other idle stocks, and rounding must not choose among those.
        most = max(trial.exposure for trial in within)
        return next(trial for trial in within if trial.exposure > most - _ROUNDING)

    def _search(
        self,
        attempt: Callable[[float], _Trial],
        level: float,
        highest: float,
        close: float = _CLOSE,
    ) -> _Trial:
        """Take secant steps between the highest level that is within the budget and the next."""
        trials: list[_Trial] = []
        low, high, goal = -math.inf, math.inf, self.budget * (1.0 - _CLOSE / 2)
        for _ in range(_MOST_TRIALS):
            level = min(level, highest)
            try:
                trials.append(trial := attempt(level))
            except InfeasibleError:
                if level == -math.inf:
                    raise
                high, level = level, (low + level) / 2
                continue
            miss = (trial.error - goal) / self.budget
            if miss > close / 2 and trial.exposure > level + _ROUNDING:
                break  # The floor does not bind, so a lower one changes nothing.
            if miss > close / 2 or trial.exposure < level - _ROUNDING:  # Tax can stand in the way.
                high = level
            elif miss >= -close / 2:
                return trial
            else:
                low = trial.exposure
            if min(high, highest) - low < 1e-4:
                break
            level = _towards(goal, trials[-2:])
            if not low < level < high or (low == -math.inf and len(trials) > 3):
                level = (low + high) / 2
        return self._best(trials)


def _kept(choice: Choice) -> State | None:
    """The picker's state from which it returns these very assets."""
    return choice.chosen and {**choice.chosen, "final": choice.assets}


def _towards(goal: float, trials: list[_Trial]) -> float:
    """The level at which the error may reach `goal`, judged by the last one or two trials."""
    first, last = trials[0], trials[-1]
    size, run = max(abs(last.exposure), _FIRST_LEVEL), last.exposure - first.exposure
    slope = (last.error - first.error) / run if run else 0.0
    if slope <= 0:
        slope = max(last.error, 0.01 * goal) / size
    return last.exposure + min((goal - last.error) / slope, 2.0 * size)
