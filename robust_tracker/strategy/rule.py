"""A user's `choose_weights` as a decision."""

import dataclasses
import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.data.market import sectors_on
from robust_tracker.data.window import Window, halted_of, panel_of
from robust_tracker.engine.decision import CUSTOM, HELD, Decision, State
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.factor.index_weights import latest_snapshot

Step = Callable[[Window, Floats, State], tuple[Decision, State]]


class RuleWindow(Window):
    """A rule's window. It keeps a state apart for each tracker that the rule consults."""

    def __init__(self, window: Window, holdings: Floats, state: State) -> None:
        memory = state.get("memory")
        super().__init__(
            panel_of(window), window.bar, None, holdings, memory, window.restrictions, window.book
        )
        self._halted = halted_of(window, holdings)
        self._free_share = 1.0 - float(holdings[self._halted].sum())
        self._states: dict[str, State] = dict(state.get("trackers", {}))
        self._consulted: list[tuple[object, str, Decision]] = []

    @cached_property
    def prices(self) -> pd.DataFrame:
        panel, rows = panel_of(self), slice(self.rows.start - 1, self.rows.stop)
        labels = panel.market.prices.index[rows]
        return pd.DataFrame(panel.closes[rows, self.columns], labels, self.holdings.index)

    @cached_property
    def sectors(self) -> pd.Series | None:
        sectors = sectors_on(panel_of(self).market, self.date)
        return None if sectors is None else sectors.iloc[self.columns]

    @cached_property
    def index_weights(self) -> pd.Series | None:
        if (snapshot := latest_snapshot(panel_of(self), self.bar)) is None:
            return None
        return pd.Series(snapshot.weights[self.columns], self.holdings.index)

    def _consult(self, tracker: object, step: Step) -> Floats | None:
        """Return `tracker`'s decision as an answer of `choose_weights`."""
        decision = self._decision_of(tracker)
        if decision is None:
            # Named by its settings, so that one made anew at each call finds its state again.
            name = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(tracker))
            key = f"{name} #{sum(name == other for _, other, _ in self._consulted)}"
            decision, self._states[key] = step(self, self.held, self._states.get(key, {}))
            self._consulted.append((tracker, name, decision))
        if decision.status == HELD:
            return None
        return decision.weights[self.columns] / self._free_share

    def _decision_of(self, tracker: object) -> Decision | None:
        return next((made for each, _, made in self._consulted if each is tracker), None)


def follow_rule(
    rule: Any, window: Window, holdings: Floats, state: State
) -> tuple[Decision, State]:
    """Ask `choose_weights`. A subclass that adjusts a solution keeps its diagnostics."""
    seen = RuleWindow(window, holdings, state)
    answer = rule.choose_weights(seen)
    state = {"memory": seen.memory, "trackers": seen._states}
    if answer is None:
        return Decision(holdings), state
    weights = np.where(seen._halted, holdings, 0.0)
    assets = panel_of(window).market.prices.columns[seen.columns]
    weights[seen.columns] = _check_answer(answer, assets) * seen._free_share
    solved = seen._decision_of(rule) or Decision(weights)
    if solved.status != HELD and np.abs(weights - solved.weights).max() < 1e-12:
        return solved, state
    return dataclasses.replace(solved, weights=weights, status=CUSTOM, limits=None), state


def _check_answer(answer: Any, assets: pd.Index) -> Floats:
    if hasattr(answer, "items"):
        given = pd.Series(answer)
        if len(strangers := given.index.difference(assets)) or not given.index.is_unique:
            name = strangers[0] if len(strangers) else given.index[given.index.duplicated()][0]
            raise ParameterError(
                f"choose_weights gave a weight to {name!r}, which is repeated or not eligible. "
                "Use the columns of window.asset_returns, once each."
            )
        answer = given.reindex(assets, fill_value=0.0)
    try:
        chosen = np.asarray(answer, dtype=float)
    except (TypeError, ValueError):
        chosen = np.empty(0)
    if chosen.shape != (len(assets),):
        raise ParameterError(
            f"choose_weights must return a Series, {len(assets)} numbers (one for each column of "
            f"window.asset_returns) or None; got {type(answer).__name__} of {np.size(answer)}."
        )
    if not np.isfinite(chosen).all():
        name = assets[np.isfinite(chosen).argmin()]
        raise ParameterError(f"choose_weights gave {name!r} no finite weight. Give it 0 instead.")
    if abs(chosen.sum() - 1.0) > 1e-6:
        raise ParameterError(
            f"The weights from choose_weights sum to {chosen.sum():.8g}. Scale them to sum to 1."
        )
    return chosen / chosen.sum()
