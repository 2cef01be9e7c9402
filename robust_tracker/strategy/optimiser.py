"""One run of the robust tracker: nominal, selection, η and solve, at each decision."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.constraints import build_region
from robust_tracker.core.direct import OPTIMAL, Outcome
from robust_tracker.core.region import TURNOVER, Region
from robust_tracker.core.rolling import roll
from robust_tracker.core.solver import make_settings, solve_gaps
from robust_tracker.core.subsets import restrict
from robust_tracker.engine.decisions import Decisions
from robust_tracker.errors import InfeasibleError, TrackerWarning
from robust_tracker.nominal.empirical import Empirical, decay_weights
from robust_tracker.nominal.models import Model, start_modelling
from robust_tracker.nominal.named import resolve_nominal
from robust_tracker.nominal.parametric import StudentT
from robust_tracker.strategy import radius
from robust_tracker.strategy.picker import Picker
from robust_tracker.strategy.window import Step

if TYPE_CHECKING:
    from robust_tracker.strategy.robust import RobustTracker

# The compiled loop returns this often, so that progress shows and Ctrl-C works.
_LONGEST_RUN = 256


class Optimiser:
    """Decides in Python where the set of assets changes, and in compiled code until it does."""

    def __init__(self, strategy: "RobustTracker", decisions: Decisions) -> None:
        self.strategy, self.decisions, self.panel = strategy, decisions, decisions.panel
        self.nominal = nominal = resolve_nominal(strategy.nominal)
        self.modeller = start_modelling(nominal, self.panel)
        self.rules = build_region(strategy.constraints, list(self.panel.market.prices.columns))
        self.picker = Picker(strategy, self.rules) if strategy.max_assets else None
        half_life = nominal.half_life if isinstance(nominal, Empirical) else None
        self.chances = decay_weights(strategy.window, half_life)
        self.scoreboard, self.etas = None, self._radii()
        if strategy.eta == radius.AUTO:
            self.scoreboard = radius.Scoreboard(self.panel, strategy.loss)
        self.settings = make_settings(strategy.loss, strategy.eps, strategy.lam, self.etas[-1])
        if isinstance(nominal, StudentT):
            nominal.warn_if_unbounded(strategy.loss, strategy.lam, self.etas[-1])
        self.assets: Ints = np.empty(0, np.int64)
        self.has_warned = False

    def _radii(self) -> tuple[float, ...]:
        eta, level = self.strategy.eta, radius.confidence_of(self.strategy.eta)
        if level is not None:
            effective_periods = 1.0 / float(self.chances @ self.chances)
            return (radius.eta_from_confidence(level, effective_periods, self.strategy.lam),)
        return radius.AUTO_GRID if isinstance(eta, str) else (eta,)

    def decide(self, step: Step, row: int) -> int:
        is_plain = type(self.nominal) is Empirical and self.scoreboard is None
        if self.solve(step, row) is not None and is_plain and not step.halted.any():
            return self._roll_on(row)
        return row + 1

    def solve(self, step: Step, row: int) -> Floats | None:
        """Record and return one decision's weights, or None if halts leave no feasible ones."""
        place = 0 if self.scoreboard is None else self.scoreboard.leader(step.bar)
        universe = np.flatnonzero(step.eligible | step.halted)
        model, rules = self.modeller(step.bar, universe), self._rules_at(step)
        try:
            assets = universe
            if self.picker is not None:
                assets = self.picker.pick(step, universe, model, rules)
            outcomes = self._solve_each_radius(step, model, restrict(rules, assets), assets)
        except InfeasibleError:
            if not self._is_paused(step):
                raise
            return None
        portfolios = np.zeros((len(outcomes), step.holdings.size))
        portfolios[:, assets] = [outcome.weights for outcome in outcomes]
        if self.scoreboard is not None:
            self.scoreboard.portfolios = portfolios
        decisions, outcome, self.assets = self.decisions, outcomes[place], assets
        decisions.weights[row], decisions.statuses[row] = portfolios[place], outcome.status
        decisions.etas[row], decisions.duals[row] = self.etas[place], outcome.duals
        density = model.density_by_period(outcome.density)
        if density is not None:
            decisions.emphasis[self.panel.rows(step.bar)] += density
            decisions.windows[self.panel.rows(step.bar)] += 1
        return portfolios[place]

    def _solve_each_radius(
        self, step: Step, model: Model, region: Region, assets: Ints
    ) -> list[Outcome]:
        gaps, chances = model.gaps(assets)
        start, outcomes = step.holdings[assets] if step.holdings.any() else None, []
        for eta in self.etas:
            settings, rules = self.settings._replace(eta=eta), self.strategy.constraints
            outcomes.append(solve_gaps(gaps, chances, region, settings, rules, start))
            start = outcomes[-1].weights
        return outcomes

    def _rules_at(self, step: Step) -> Region:
        """Fix halted holdings. Entry and forced exits are exempt from the turnover rules."""
        rules, caps = self.rules, self.rules.caps.copy()
        holdings = np.where(step.eligible | step.halted, step.holdings, 0.0)
        if not holdings.any():
            caps[TURNOVER] = math.inf
            return rules._replace(caps=caps, penalty=0.0)
        caps[TURNOVER] += abs(1.0 - holdings.sum())
        return rules._replace(
            lower=np.where(step.halted, holdings, rules.lower),
            upper=np.where(step.halted, holdings, rules.upper),
            holdings=holdings,
            caps=caps,
        )

    def _is_paused(self, step: Step) -> bool:
        """Whether missing prices may explain an infeasible problem; if so, warn once."""
        unquoted = self.assets[~self.panel.quoted[step.bar, self.assets]]
        if not self.panel.quoted[max(step.bar - self.panel.wait + 1, 0) : step.bar, unquoted].any():
            return False
        if not self.has_warned:
            self.has_warned = True
            warnings.warn(
                "Some rebalances are skipped, because the assets that have a price cannot meet "
                'the constraints. The diagnostics mark them as "held".',
                TrackerWarning,
                stacklevel=2,
            )
        return True

    def _roll_on(self, row: int) -> int:
        """Carry on from `row` while the assets stay the same. Return the next row to decide."""
        panel, decisions, assets = self.panel, self.decisions, self.assets
        bars = decisions.bars[row : row + _LONGEST_RUN]
        if self.picker is not None:
            bars = bars[bars < self.picker.next_selection]
        steady = self._steady_decisions(bars)
        if steady < 2:
            return row + 1
        bars = bars[:steady]
        span = slice(bars[0] - panel.window + 1, bars[-1] + 1)
        weights, duals = np.empty((steady, assets.size)), decisions.duals[row : row + steady]
        weights[0] = decisions.weights[row, assets]
        done = roll(
            np.subtract(panel.index_returns[span], panel.returns[span, assets].T, order="C"),
            np.ascontiguousarray(panel.prices[span, assets]),
            bars - span.start,
            self.chances,
            restrict(self.rules, assets),
            self.settings,
            weights,
            duals,
            decisions.emphasis[span],
        )
        rows, ends = slice(row + 1, row + done), bars[1:done]
        decisions.weights[rows, assets] = weights[1:done]
        decisions.statuses[rows], decisions.etas[rows] = OPTIMAL, self.settings.eta
        covered = np.arange(span.start, span.stop)
        decisions.windows[span] += np.searchsorted(ends, covered + panel.window)
        decisions.windows[span] -= np.searchsorted(ends, covered)
        return row + done

    def _steady_decisions(self, bars: Ints) -> int:
        """How many of these decisions see the first one's assets, with no delisting between."""
        panel = self.panel
        watched = slice(None) if self.picker is None else self.picker.chosen
        eligible = panel.eligible[bars][:, watched]
        same = (eligible == eligible[0]).all(axis=1)
        closings = panel.closing[bars[0] : bars[-1] + 1, watched].any(axis=1).cumsum()
        same &= closings[bars - bars[0]] == closings[0]
        return bars.size if same.all() else int(same.argmin())
