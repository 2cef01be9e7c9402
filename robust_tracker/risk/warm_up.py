"""A strategy's backtest up to today, which gives its state and calibrates the risk model."""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.execution import Execution
from robust_tracker.data.durations import bars_of
from robust_tracker.data.periods import label_text
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import Backtest
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.engine.strategy import Strategy
from robust_tracker.errors import DataWarning, TrackerError
from robust_tracker.risk.forecast import Forecaster
from robust_tracker.risk.snapshot import Risk, risk_of

# A model's work grows with assets × window. The calibration gets about the first amount of it, and
# the decisions get the second, which takes some seconds.
_CALIBRATION_WORK, _DECISION_WORK = 2e6, 1.5e8
_FEWEST, _MOST = 8, 260  # decisions that calibrate
_YEARS = 2.0  # four half-lives of the calibration


@dataclass(frozen=True, eq=False)
class WarmUp:
    """A run that is stopped just before the market's last bar."""

    runner: Backtest
    held: Floats  # the strategy's own weights, as prices have moved them
    forecaster: Forecaster
    notes: tuple[str, ...]  # They say so if the state is not exactly the backtest's.

    @property
    def bar(self) -> int:
        return len(self.runner.closes) - 1

    def target(self) -> Floats:
        """What the strategy would hold after deciding now. This moves its state on."""
        return self.runner.decide(self.bar, self.held).weights

    def risk(self, weights: Floats, notes: tuple[str, ...] = ()) -> Risk:
        """Price weights of all the market's assets. What they lack of one is cash."""
        own = self.held if self.held.any() else None
        composition = self.runner.state.get("composition")
        return risk_of(self.forecaster, weights, own, (*notes, *self.notes), composition)


def warm_up(strategy: Strategy, panel: Panel, execution: Execution) -> WarmUp:
    """Make every decision of the backtest before the last bar, unless that would take minutes."""
    last, scheduled = len(panel.prices) - 1, decision_bars(panel, strategy.rebalance)
    past, notes = scheduled[scheduled < last], []
    sampled, assets = _sampled(past, panel), len(panel.assets)
    solved = min(getattr(strategy, "max_assets", 0) or assets, assets)
    work = past.size * (assets * panel.window + 8 * solved**2 * hasattr(strategy, "nominal"))
    runner, why = None, "would take too long to run again"
    if work <= _DECISION_WORK or sampled.size == past.size:
        # A failure years ago need not stand in the way of today's answer.
        with contextlib.suppress(*[TrackerError] * (sampled.size < past.size)):
            runner = _run(strategy, panel, execution, scheduled)
        why = "fails at an early decision"
    if runner is None:
        bars = np.union1d(
            _with_reselections(sampled, past, strategy, panel), scheduled[past.size :]
        )
        runner = _run(strategy, panel, execution, bars)
        notes.append(
            "The strategy's state is approximate. To find which stocks the strategy would hold by "
            f"now, its backtest is run first. The whole backtest {why}, so only "
            f"{(bars < last).sum()} of the {past.size} earlier decisions were made, from "
            f"{label_text(panel.market.prices.index[bars[0]])} on. The stocks may therefore "
            "differ from the backtest's, although they are chosen on the same dates. For an exact "
            "state, give a shorter history."
        )
    forecaster, decisions = Forecaster(panel, runner.decisions.ball), runner.decisions
    for bar, row in zip(sampled.tolist(), decisions.bars.searchsorted(sampled), strict=True):
        forecaster.follow(bar, decisions.weights[row])
    latest = runner.latest_target(last - 1)
    held = np.zeros(assets) if latest is None else runner.drifted(*latest, last)
    # A budget was calibrated on every decision, and the forecast must agree with it.
    forecaster.review(last, held, runner.state.get("tilt", {}).get("risk"))
    return WarmUp(runner, held, forecaster, tuple(notes))


def _run(strategy: Strategy, panel: Panel, execution: Execution, bars: Ints) -> Backtest:
    runner = Backtest(strategy, panel, execution, bars)
    with warnings.catch_warnings():
        # What earlier decisions knew of a score is no concern of today's, which has its own notes.
        warnings.filterwarnings("ignore", "The score ", DataWarning)
        runner.run_until(len(panel.prices) - 1)
    return runner


def _sampled(bars: Ints, panel: Panel) -> Ints:
    """Evenly spaced decisions: at most weekly and, unless the schedule is slower, monthly."""
    per_year, last = panel.market.periods_per_year, len(panel.prices) - 1
    count = int(np.clip(_CALIBRATION_WORK / (len(panel.assets) * panel.window), _FEWEST, _MOST))
    for recent in (bars, bars[bars >= last - _YEARS * per_year]):
        if recent.size <= count and (recent.size or not bars.size):
            return recent
    years = min(_YEARS, count / 12)
    recent = bars[bars >= min(last - years * per_year, bars[-1])]
    return recent[:: math.ceil(recent.size / min(count, 52 * years))]


def _with_reselections(sampled: Ints, past: Ints, strategy: Strategy, panel: Panel) -> Ints:
    """Add the backtest's reselections, from the last one before the sampled decisions."""
    if getattr(strategy, "max_assets", None) is None:
        return sampled
    gap, due, found = (
        bars_of(getattr(strategy, "reselect", 1), panel.market.periods_per_year),
        0,
        [],
    )
    for bar in past.tolist():
        if bar >= due:
            found.append(bar)
            due = bar + gap
    return np.union1d(sampled, found[int(np.searchsorted(found, sampled[0], "right")) - 1 :])
