"""A strategy's recent past, run again to calibrate the risk of today's weights."""

import math
from dataclasses import dataclass

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.engine.decision import State
from robust_tracker.engine.loop import step
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.risk.forecast import Forecaster
from robust_tracker.risk.snapshot import Risk, risk_of
from robust_tracker.strategy.base import Tracker, make_panel

# A decision's work grows with assets × window, and a replay gets about this much of it.
_WORK = 2e6
_FEWEST, _MOST = 8, 260  # decisions
_YEARS = 2.0  # four half-lives of the calibration


@dataclass(frozen=True, eq=False)
class Replay:
    """A run without frictions, stopped just before the decision of the market's last bar."""

    strategy: Tracker  # this run's own copy
    panel: Panel
    state: State
    held: Floats  # the strategy's own weights
    is_whole: bool  # every earlier decision of a backtest was made
    forecaster: Forecaster

    @property
    def bar(self) -> int:
        return len(self.panel.prices) - 1

    def target(self) -> Floats:
        """What the strategy would hold after deciding now."""
        return step(self.strategy, Window(self.panel, self.bar), self.held, self.state)[0].weights

    def risk(self, weights: Floats, notes: tuple[str, ...] = ()) -> Risk:
        """Price weights of all the market's assets. What they lack of one is cash."""
        return risk_of(self.forecaster, weights, self.held if self.held.any() else None, notes)


def replay(strategy: Tracker, market: Market) -> Replay:
    """Make the decisions before the last bar: all if they are few, or else some recent ones."""
    panel = make_panel(strategy, market)
    forecaster, strategy = Forecaster(panel, strategy._saved_nominal()), strategy._for_one_run()
    last, scheduled = len(market) - 1, decision_bars(panel, strategy.rebalance)
    scheduled = scheduled[scheduled < last]
    bars, held, state, since = _thinned(scheduled, panel), np.zeros(len(panel.assets)), State(), 0
    for bar in bars.tolist():
        held = _drifted(held, panel, since, bar)
        decision, state = step(strategy, Window(panel, bar), held, state)
        held, since = decision.weights, bar
        forecaster.follow(bar, held, decision.fit)
    held = _drifted(held, panel, since, last)
    forecaster.review(last, held)
    return Replay(strategy, panel, state, held, bars.size == scheduled.size, forecaster)


def _thinned(bars: Ints, panel: Panel) -> Ints:
    """Evenly spaced decisions: at most weekly and, unless the schedule is slower, monthly."""
    per_year, last = panel.market.periods_per_year, len(panel.prices) - 1
    count = int(np.clip(_WORK / (len(panel.assets) * panel.window), _FEWEST, _MOST))
    for recent in (bars, bars[bars >= last - _YEARS * per_year]):
        if recent.size <= count and (recent.size or not bars.size):
            return recent
    years = min(_YEARS, count / 12)
    recent = bars[bars >= min(last - years * per_year, bars[-1])]
    return recent[:: math.ceil(recent.size / min(count, 52 * years))]


def _drifted(weights: Floats, panel: Panel, since: int, bar: int) -> Floats:
    """As prices move them. A delisted holding becomes cash; after ruin nothing is held."""
    if not weights.any():
        return weights
    values = np.where(weights != 0, weights * panel.prices[bar] / panel.prices[since], 0.0)
    closed = panel.delisted[since + 1 : bar + 1].any(axis=0)
    total = 1.0 - weights.sum() + values.sum() - panel.haircut * values[closed].sum()
    return np.where(closed, 0.0, values) / (total if total > 0 else np.inf)
