"""The robust tracker: nominal, selection, η and solve, at each decision."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self, cast

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.constraints import Constraints, build_region, clean_amounts, per_asset
from robust_tracker.core.losses import LOSSES
from robust_tracker.core.selection.subsets import restrict
from robust_tracker.core.solver.direct import Outcome
from robust_tracker.core.solver.theorem import make_settings, solve_gaps
from robust_tracker.data.durations import bars_of, check_length
from robust_tracker.data.samples import load_sample
from robust_tracker.data.window import Window, halted_of, panel_of
from robust_tracker.engine import advice
from robust_tracker.engine.decision import ActiveConstraints, Decision, DecisionBatch, State
from robust_tracker.engine.limits import is_paused, limits_at, with_known_exclusions
from robust_tracker.errors import InfeasibleError, ParameterError
from robust_tracker.nominal.base import Nominal
from robust_tracker.nominal.models import Model, PartModel, fit_nominal, overrides
from robust_tracker.nominal.named import resolve_nominal
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.risk.model import review
from robust_tracker.strategy import radius, rolling
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.picker import Picker, variance_per_loss
from robust_tracker.strategy.rule import RuleWindow
from robust_tracker.strategy.target import Choice, meet_target
from robust_tracker.strategy.tilt import TiltSearch, clean_tilt

SELECTIONS = ("swaps", "stepwise")
_REPEATS = 1.5  # how often in a year a trade's cost is counted; see docs/method.md


@dataclass
class RobustTracker(Tracker):
    """Track the index with the weights whose worst expected loss is least.

    Each rebalance solves the paper's Theorem 3.1 on the latest window. The defaults are the
    paper's, and allow short sales. To hold real money, start from `load_strategy("fund")`.

    Parameters
    ----------
    window, rebalance, universe
        See `Tracker`.
    lam
        The paper's λ, which sets how the distance between two sets of odds is measured. With 0
        the distance is Kullback-Leibler's.
    eta
        The ball's radius η: how far the worst odds may be from the nominal's. With 0 the tracker
        is not robust. "95%" derives the radius from that confidence level, and "auto" takes the
        radius that has had the lowest out-of-sample loss so far.
    loss
        "quadratic" squares each lead or lag against the index. "downside" squares only a lag, and
        "shortfall" takes a lag as it is. These two are the paper's smoothed ℓ₁ and ℓ₂.
    eps
        The width ε over which "downside" and "shortfall" are smoothed, in units of return.
    nominal
        The guess at the next bar, which is the ball's centre: "empirical", "factor", "normal",
        "student-t", or a `Nominal`.
    constraints
        Rules on the weights, such as long only.
    max_assets
        Hold at most this many assets.
    reselect
        Choose the assets again at the first rebalance after this many bars, or this duration. An
        asset that can no longer be held is replaced at the next rebalance.
    selection
        "swaps" adds the best asset one at a time, and then swaps assets while that helps.
        "stepwise" is the paper's forward regression.
    swap_threshold
        Keep a chosen asset unless swapping it lowers the modelled squared error by this share.
    target_te
        Hold the fewest assets, up to `max_assets`, whose expected annual tracking error is at
        most this fraction. If none are enough, hold the closest portfolio, and warn once.
    trading_cost
        The cost to expect of a trade, as a share of its amount: 0.001 is 10 basis points. Trades
        and swaps are then made only as far as they lower the annual tracking error by more than
        1.5 times their cost. The first purchase is free. Nothing is charged; see `Execution`.
        A mapping gives a cost by asset, with "*" for all others.
    tilt
        A score to lean towards: one of the market's, or "beta", "momentum" or "volatility". A
        mapping gives weights to several, each in standard deviations over the index's members. A
        weight below zero leans away, as in {"carbon": -1}.
    te_budget
        The expected annual tracking error to spend on `tilt`, as a fraction. Each decision takes
        the most exposure within it. If even the least error is more, hold that, and warn once.

    Notes
    -----
    Each decision minimises, over weights u that sum to one, the largest E[𝓔·ℓ(b − rᵀu)] among the
    density ratios 𝓔 with E[G(𝓔)] ≤ η, for asset returns r and the index's return b. See `solve`.

    A warning says when free weights are fitted to hardly more periods than assets, or when their
    leverage or turnover is absurd.

    References
    ----------
    Penev, Shevchenko and Wu (2021), "Myopic robust index tracking with Bregman divergence",
    Theorem 3.1.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> strategy = rt.RobustTracker(max_assets=8, constraints=rt.Constraints(long_only=True))
    >>> int(strategy.diagnostics(market)["assets"].max())
    8
    """

    _: KW_ONLY
    lam: float = 0.2
    eta: float | str = 0.005
    loss: str = "quadratic"
    eps: float = 0.01
    nominal: str | Nominal = "empirical"
    constraints: Constraints = Constraints()  # noqa: RUF009
    max_assets: int | None = None
    reselect: int | str = 26
    selection: str = "swaps"
    swap_threshold: float = 0.0
    target_te: float | None = None
    trading_cost: float | Mapping[Hashable, float] = 0.0
    tilt: str | Mapping[str, float] | None = None
    te_budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.eta = radius.check_eta(self.eta)
        self.loss = checks.keyword("loss", self.loss, LOSSES)
        _, self.eps, self.lam, _ = make_settings(self.loss, self.eps, self.lam, 0.0)
        nominal = resolve_nominal(self.nominal)
        if isinstance(self.nominal, Mapping):
            self.nominal = nominal
        elif isinstance(self.nominal, str):
            self.nominal = self.nominal.strip().lower()
        given: Any = {} if self.constraints is None else self.constraints
        self.constraints = checks.record("constraints", given, Constraints)
        if self.max_assets is not None:
            self.max_assets = checks.integer("max_assets", self.max_assets, minimum=1)
        self.reselect = check_length("reselect", self.reselect)
        self.selection = checks.keyword("selection", self.selection, SELECTIONS)
        self.swap_threshold = checks.number(
            "swap_threshold", self.swap_threshold, minimum=0, below=1
        )
        if self.target_te is not None:
            name = "target_te (a fraction: 0.03 is 3 % a year)"
            self.target_te = checks.number(name, self.target_te, above=0, below=1)
        name = "trading_cost (a fraction: 0.001 is 10 basis points)"
        self.trading_cost = clean_amounts(name, self.trading_cost, below=0.1) or 0.0
        self._check_tilt()
        if self.selection == "stepwise" and self.swap_threshold > 0:
            raise ParameterError('swap_threshold needs selection="swaps". Remove one of the two.')

    def _check_tilt(self) -> None:
        self.tilt = clean_tilt(self.tilt)
        if (self.tilt is None) != (self.te_budget is None):
            raise ParameterError(
                'tilt and te_budget go together, as in tilt="momentum", te_budget=0.02. Give both.'
            )
        if self.te_budget is not None:
            name = "te_budget (a fraction: 0.02 is 2 % a year)"
            self.te_budget = checks.number(name, self.te_budget, above=0, below=1)
        if self.te_budget is not None and self.target_te is not None:
            raise ParameterError(
                "target_te spends the error on fewer assets, and te_budget on a tilt. Remove "
                "target_te, and set max_assets."
            )

    @property
    def _tilt(self) -> dict[str, float]:
        return {self.tilt: 1.0} if isinstance(self.tilt, str) else dict(self.tilt or {})

    def non_robust(self) -> Self:
        """Return the same strategy with η = 0."""
        return self.replace(eta=0.0)

    def choose_weights(self, window: Window) -> Floats | None:
        """Return the robust weights, for a subclass that wants to adjust them.

        Such a subclass keeps the diagnostics. Any other rule may call this too.
        """
        return cast(RuleWindow, window)._consult(self, self._solve)

    def decide(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        if overrides(self, RobustTracker, "choose_weights"):
            return super().decide(window, holdings, state)
        return self._solve(window, holdings, state)

    def _solve(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        panel, nominal = panel_of(window), resolve_nominal(self.nominal)
        etas = radius.radii(self.eta, nominal, panel.window, self.lam)
        if not state and hasattr(nominal, "warn_if_unbounded"):
            nominal.warn_if_unbounded(self.loss, self.lam, etas[-1])
        state, place = dict(state), 0
        if self.eta == radius.AUTO:
            place, state["scoreboard"] = radius.leader(window, self.loss, state.get("scoreboard"))
        window = window.over(np.flatnonzero(self._may_hold(window, holdings)), holdings)
        model, state["nominal"] = fit_nominal(nominal, window, state.get("nominal"))
        limits, state = limits_at(self.constraints, window, state, self._tilt)
        limits, whole = self._with_trading_cost(limits, window, state), (window, model)
        if limits.allowed.size < window.columns.size:
            model = PartModel(model, np.searchsorted(window.columns, limits.allowed))
            window = window.over(limits.allowed, holdings)
        if limits.reference == "estimated":
            advice.warn_once(state, "estimate", advice.ESTIMATE)

        def choose(
            count: int | None, chosen: State | None, limits: ActiveConstraints = limits
        ) -> Choice:
            assets, chosen, outcomes = self._choose(
                count, chosen, etas, window, model, limits, state
            )
            weights = np.zeros(holdings.size)
            weights[assets] = outcomes[place].weights
            return Choice(assets, chosen, outcomes, weights)

        try:
            if self.te_budget is not None:
                risk = review(*whole, state.get("tilt", {}).get("risk"), self._tilt)
                search = TiltSearch(self._tilt, self.te_budget, risk, limits, choose)
                choice, limits = search.run(self.max_assets, model, state)
            elif self.target_te is None:
                choice = choose(self.max_assets, state.get("chosen"))
            else:
                choice = meet_target(self.target_te, self.max_assets, choose, *whole, state)
        except InfeasibleError as error:
            if is_paused(window, np.asarray(state.get("assets", ()), int)):
                advice.warn_once(state, "pause", advice.PAUSE)
                return Decision(holdings), state
            if limits.reference:
                error.args = (f"{error} The index's weights are the {limits.reference} ones.",)
            raise
        assets, chosen, outcomes, weights = choice
        if chosen is not None:
            state["chosen"] = chosen
        if self.eta == radius.AUTO:
            state["scoreboard"] |= {"assets": assets, "weights": [x.weights for x in outcomes]}
        best = outcomes[place]
        state |= {"assets": assets, "weights": best.weights}
        if self.trading_cost:
            moments = model.moments(np.searchsorted(limits.allowed, assets))
            state["variance"] = moments.value(best.weights)
        density = model.density_by_period(best.density)
        return Decision(weights, best.status, etas[place], best.duals, density, limits), state

    def _may_hold(self, window: Window, holdings: Floats) -> Flags:
        return panel_of(window).eligible[window.bar] | halted_of(window, holdings)

    def _choose(
        self,
        count: int | None,
        chosen: State | None,
        etas: tuple[float, ...],
        window: Window,
        model: Model,
        limits: ActiveConstraints,
        state: State,
    ) -> tuple[Ints, State | None, list[Outcome]]:
        """Select up to `count` assets from the picker's state, and solve for each η."""
        assets = limits.allowed
        if count is not None:
            picker = Picker(*(getattr(self, name) for name in Picker._fields))
            assets, chosen = picker._replace(max_assets=count).pick(window, model, limits, chosen)
        return assets, chosen, self._solve_each(etas, model, limits, assets, state)

    def _with_trading_cost(
        self, limits: ActiveConstraints, window: Window, state: State
    ) -> ActiveConstraints:
        """Put the cost into the loss's units, at the error that the last decision reached."""
        region, variance = limits.region, state.get("variance", 0.0)
        costs: Any = self.trading_cost
        if isinstance(costs, Mapping):
            costs = per_asset("trading_cost", costs, panel_of(window).assets, 0.0)
        if not (self.trading_cost and variance and region.holdings.any()):
            return limits
        # The annual error is √(n·variance), so one unit of it is worth 2·√(variance / n).
        per_error = 2.0 * math.sqrt(variance / panel_of(window).market.periods_per_year)
        penalty = _REPEATS * costs * per_error / variance_per_loss(self.loss, variance)
        penalty += region.penalty
        if np.ndim(penalty):
            region = region._replace(costs=penalty / (penalty.max() or 1.0))
        return limits._replace(region=region._replace(penalty=float(np.max(penalty))))

    def _solve_each(
        self,
        etas: tuple[float, ...],
        model: Model,
        limits: ActiveConstraints,
        assets: Ints,
        state: State,
    ) -> list[Outcome]:
        """Start from the last decision, which unlike the holdings depends on no friction."""
        gaps, probabilities = model.gaps(np.searchsorted(limits.allowed, assets))
        region, last = restrict(limits.region, assets), np.zeros(limits.required.size)
        last[np.asarray(state.get("assets", ()), int)] = state.get("weights", 0.0)
        start, outcomes = last[assets] if last.any() else None, []
        for eta in etas:
            ball = make_settings(self.loss, self.eps, self.lam, eta)
            outcomes.append(solve_gaps(gaps, probabilities, region, ball, self.constraints, start))
            start = outcomes[-1].weights
        advice.check_crowding(state, assets.size, probabilities.size, region)
        return outcomes

    @property
    def _is_steady(self) -> bool:
        """Whether one decision's problem differs from the last only in its scenarios."""
        is_own = overrides(self, RobustTracker, "choose_weights", "decide")
        adapts = (
            self.eta == radius.AUTO or self.target_te is not None or self.trading_cost or self.tilt
        )
        return not (adapts or is_own or self.constraints._reads_market)

    @property
    def is_compiled(self) -> bool:
        is_window = getattr(resolve_nominal(self.nominal), "is_window", False)
        return is_window and self._is_steady and self.max_assets is None

    @property
    def _turnover_cap(self) -> float:
        cap = self.constraints.max_turnover
        return math.inf if cap is None or overrides(self, RobustTracker, "choose_weights") else cap

    def _for_one_run(self) -> Self:
        # A nominal that cannot be copied still serves a lone run; see `independent_copy`.
        if not isinstance(self.nominal, str):
            with contextlib.suppress(TypeError, copy.Error, RuntimeError):
                return self.replace(nominal=copy.deepcopy(self.nominal))
        return self

    @property
    def _has_ball(self) -> bool:
        return True

    @property
    def _scored_loss(self) -> str:
        return self.loss

    def _cycle(self, periods_per_year: float) -> int:
        selects = self.max_assets is not None or self.target_te is not None
        reselect = bars_of(self.reselect, periods_per_year) if selects else 1
        return max(super()._cycle(periods_per_year), reselect)

    def _warm_up(self) -> None:
        _load_solver()

    @property
    def _idle_settings(self) -> set[str]:
        if type(self) is not RobustTracker:  # A subclass may read any setting.
            return set()
        holds_all = self.max_assets is None and self.target_te is None
        idle = {
            "lam": self.eta == 0,
            "eps": self.loss == "quadratic",
            **dict.fromkeys(("reselect", "selection", "swap_threshold"), holds_all),
        }
        return {name for name in idle if idle[name]}

    def _saved_nominal(self) -> SavedNominal:
        scores = tuple(dict.fromkeys([*(self.constraints.exposures or ()), *self._tilt]))
        return SavedNominal(self._for_one_run().nominal, self.lam, self._tilt, scores)

    def _decide_ahead(
        self, window: Window, state: State, decision: Decision, bars: Ints, is_exact: bool
    ) -> tuple[DecisionBatch, State] | None:
        rules, panel = self.constraints, panel_of(window)
        counts_trades = rules.max_turnover is not None or rules.turnover_penalty > 0
        nominal: Any = resolve_nominal(self.nominal)
        rolls = getattr(nominal, "is_window", False) and (is_exact or not counts_trades)
        refits = getattr(nominal, "_sees_prices_only", False) and not counts_trades
        if not (self._is_steady and (rolls or refits)):
            return None
        assets, watched = state["assets"], None
        if self.max_assets is not None:
            bars, watched = bars[bars < state["chosen"]["due"]], state["chosen"]["assets"]
            if not np.isin(assets, watched).all():
                return None
        bars = rolling.steady_bars(panel, bars, watched, is_exact)
        if bars.size < 2 or not panel.tradable[bars[0], assets].all():
            return None
        stretch = panel, bars, assets, state["weights"]
        rules = with_known_exclusions(rules, panel)[0]
        region = restrict(build_region(rules, panel.assets), assets)
        ball = make_settings(self.loss, self.eps, self.lam, decision.eta)
        if rolls:
            probabilities = nominal.period_probabilities(panel.window)
            batch = rolling.roll_on(*stretch, probabilities, region, ball)
        else:
            batch, fitted = rolling.refit_on(*stretch, nominal, state["nominal"], region, ball)
            state = {**state, "nominal": fitted}
        return None if batch is None else (batch, {**state, "weights": batch.weights[-1]})


def least_squares_beside(strategy: Tracker) -> RobustTracker:
    """Return the non-robust tracker with another rule's window, schedule and universe."""
    shared = {field.name: getattr(strategy, field.name) for field in dataclasses.fields(Tracker)}
    return RobustTracker(eta=0.0, **shared)


@functools.cache
def _load_solver() -> None:
    """Compile or load the solver on a tiny market, so that workers find it in the cache."""
    sample = load_sample("simulated")
    market = sample.select(sample.prices.columns[:6], end=sample.prices.index[34])
    RobustTracker(30).target_weights(market)
