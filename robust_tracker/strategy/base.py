"""The base class of all strategies."""

import copy
import math
import os
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from robust_tracker import checks
from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.cells.arrays import arrays_among, backtest_arrays
from robust_tracker.cells.grid import Cell
from robust_tracker.data.durations import check_length
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market, with_latest_weights
from robust_tracker.data.universe import Panel, Universe
from robust_tracker.data.window import Window
from robust_tracker.engine.backtest import decide_all, run
from robust_tracker.engine.decision import Decision, DecisionBatch, State
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.schedule import check_rebalance, cycle_of, earliest_decision
from robust_tracker.engine.settings import (
    RUN_ROUTES,
    Route,
    RunSettings,
    changed,
    route_to,
    settings_of,
    strategy_routes,
    warn_of_global_costs,
)
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import ParameterError, TrackerWarning
from robust_tracker.nominal.factor.nominal import SHORTEST_WINDOW
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.risk.holdings import assess
from robust_tracker.risk.snapshot import Risk
from robust_tracker.strategy.rule import follow_rule
from robust_tracker.trades.outside import with_managed
from robust_tracker.trades.plan import Plan
from robust_tracker.trades.planning import Request, make_plan

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio


@dataclass
class Tracker:
    """A rule that chooses weights from a sliding window. Subclasses override `choose_weights`.

    Parameters
    ----------
    window
        How much history each decision learns from: a number of returns, or a duration such as "2y",
        "6m" or "4w". "20d" counts trading days. Durations are rounded to whole bars.
    rebalance
        Decide every so many bars, after each such duration, or on the first bar of each "weekly",
        "monthly", "quarterly" or "yearly" period. "members" decides whenever the index's members
        change. A list combines such rules and dates, as in ["yearly", "2024-03-15", "members"]. A
        date without a bar counts for the next bar. The first decision is always made at once.
    universe
        The rules for assets that are newly listed, halted or delisted.

    Examples
    --------
    >>> class Steadiest(rt.Tracker):
    ...     def choose_weights(self, window):
    ...         return {window.asset_returns.std().idxmin(): 1.0}
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> Steadiest(window="1y", rebalance="quarterly").target_weights(market).shape
    (8, 20)
    """

    window: int | str = 104
    _: KW_ONLY
    rebalance: int | str | Sequence[Any] = 1
    universe: Universe = Universe()  # noqa: RUF009
    # What `replace` was given for the execution and the market. It is never changed in place.
    _run_settings = dict[Route, Any]()  # noqa: RUF012

    def __post_init__(self) -> None:
        self.window = check_length("window", self.window)
        self.rebalance = check_rebalance(self.rebalance)
        self.universe = checks.record("universe", self.universe, Universe)

    def choose_weights(self, window: Window) -> ArrayLike | pd.Series | None:
        """Return weights that sum to one for the columns of `window.asset_returns`.

        A Series may leave assets out. None keeps the holdings as they are.

        Besides the attributes of `Window`, a rule has these, for the same assets:

        - `window.prices`: the closes from the bar before the first return up to the decision.
        - `window.sectors`: each asset's sector, or None if the market has none.
        - `window.index_weights`: the index's last published weights, moved with the prices since,
          or None if none are published yet.
        """
        raise ParameterError(
            f"{type(self).__name__} has no rule. Use RobustTracker, or subclass Tracker and "
            "override choose_weights."
        )

    def decide(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        """Make one decision. Backtests, sweeps and paper accounts all repeat this step.

        `holdings` are the weights really held in each of the market's assets. `state` is what the
        last decision returned, or empty.
        """
        return follow_rule(self, window, holdings, state)

    def target_weights(self, market: Market, *, progress: Progress | None = None) -> pd.DataFrame:
        """Return a row of weights for each rebalance, including one that is due on the last bar.

        The weights are those without costs or other frictions. `progress` is called with the
        decisions made and their total.
        """
        return decide_all(self, make_panel(self, market), 0, progress).target_weights()

    def diagnostics(self, market: Market) -> pd.DataFrame:
        """Return each decision's status, η, α, β, worst-case loss and residual."""
        return decide_all(self, make_panel(self, market)).diagnostics()

    def backtest(
        self,
        market: Market,
        execution: Execution | None = None,
        *,
        progress: Progress | bool | None = None,
        flows: Mapping[Any, float] | pd.Series | None = None,
        holdings: Holdings | None = None,
        param_product: bool = False,
        workers: int | None = None,
        trade_from: Any = None,
        **settings: Any,
    ) -> "TrackerPortfolio":
        """Decide and trade through vectorbt, from the first decision to the last bar.

        Parameters
        ----------
        market
        execution
            The starting cash, the costs and the frictions.
        progress
            A function that is called with the number of decisions made and their total. If settings
            are arrays, it counts backtests instead, and a progress bar is shown unless this is a
            function or False.
        flows
            Deposits by date, and withdrawals as amounts below zero. Each is booked at the close of
            the first bar on or after its date, and placed as `Execution.cash_placement` says.
            Flows up to the first purchase add to the starting cash. Returns are time-weighted, so
            flows change the value but are no gain.
        holdings
            The shares and the cash at the first decision, in place of the execution's cash.
        param_product
            Run every combination of the arrays. By default the arrays are paired value by value, as
            in vectorbt.
        workers
            The number of cores that arrays use. By default all.
        trade_from
            The first purchase is at the first bar on or after this date, such as "2016", and
            earlier bars are only history. Without dates, give a row's number. By default trading
            starts as soon as the window is full.
        **settings
            Whatever `replace` takes, any field of `Execution`, `init_cash` for its `cash`, and the
            market's `periods_per_year`. A list or an array gives several values to try.

        Returns
        -------
        TrackerPortfolio
            With arrays, a `PortfolioGrid`: a portfolio with a group for each combination.

        Examples
        --------
        >>> market = rt.load_sample("simulated").select(end="2018")
        >>> monthly = pd.Series(500, pd.date_range("2018-01-01", periods=12, freq="MS"))
        >>> portfolio = rt.EqualWeight().backtest(market, init_cash=10_000, flows=monthly)
        >>> print(round(portfolio.final_value() - portfolio.total_profit()))
        16000
        >>> print(rt.EqualWeight().backtest(market, fees=[0, 0.001]).total_return().idxmin())
        0.001
        """
        from robust_tracker.portfolio.tracker import portfolio_of  # vectorbt is slow to import.

        strategy = self
        if settings:
            base = Cell(self, check_execution(execution))
            if arrays := arrays_among(settings, base, check_market(market)):
                options = progress, flows, holdings, param_product, workers, trade_from
                return backtest_arrays(base, market, settings, arrays, *options)
            one = base.replace(settings)
            strategy, market, execution = one.strategy, one.on(market), one.execution
        execution, funding = (
            RunSettings(execution).under(strategy).execution,
            Funding(flows, holdings),
        )
        panel, report = make_panel(strategy, market), progress if callable(progress) else None
        warn_of_global_costs(execution)
        earliest = earliest_decision(panel, trade_from, execution.delay)
        return portfolio_of(run(strategy, panel, execution, earliest, report, funding))

    def risk(self, market: Market, holdings: Any = None) -> Risk:
        """Return the tracking error to expect of a portfolio, from the market's last bar on.

        The strategy's earlier decisions are made again, and the forecast is calibrated on how far
        the risk model was off for them.

        Parameters
        ----------
        market : Market
        holdings : Holdings, Series or dict, optional
            Shares and cash, or weights by asset, with the rest in cash. By default, the weights
            that the strategy would choose now.

        Returns
        -------
        Risk
            With `expected`, `upper`, `contributions`, `active_weights`, `beta` and more.

        Examples
        --------
        >>> market = rt.load_sample("simulated").select(end="2017")
        >>> risk = rt.RobustTracker().risk(market, {"SIM01": 0.6, "SIM02": 0.4})
        >>> sorted(risk.contributions.index[:2]), risk.upper > risk.expected
        (['SIM01', 'SIM02'], True)
        """
        return assess(self, _panel_for_today(self, market), holdings)

    def plan(
        self,
        market: Market,
        holdings: Holdings | None = None,
        execution: Execution | None = None,
        *,
        deposit: float = 0,
        no_buy: Iterable[Hashable] = (),
        no_sell: Iterable[Hashable] = (),
        buy_only: bool = False,
        sell: Iterable[Hashable] = (),
        prices: Mapping[Hashable, float] | None = None,
        as_of: Any = None,
        on_schedule: bool = False,
        manage: Iterable[Hashable] = (),
    ) -> Plan:
        """List the orders that take `holdings` to the strategy's portfolio. Nothing is sent.

        The backtest is first run up to the last bar, so that the strategy is in the same state.

        Parameters
        ----------
        market
            Orders use its latest closes, also those after the last resampled bar.
        holdings
            By default nothing but the execution's `cash`.
        execution
            Costs, whole shares or lots, a band, a minimum order and a cash reserve.
        deposit
            Cash to add; below zero, to withdraw. The rest of the portfolio is then rebalanced only
            if that is worth its cost.
        no_buy, no_sell
            Assets whose holdings may not grow, or shrink. This overrides the limits on those
            assets' weights.
        buy_only
            Sell nothing.
        sell
            Positions to close that are not among the strategy's assets. Such positions are
            otherwise left alone.
        prices
            Your own price for some symbols, in place of the market's.
        as_of : date or "today", optional
            The day that the orders are for. Prices that are too old on that day raise an error. By
            default, old prices only give a warning.
        on_schedule
            Do just what the backtest would do at the last bar: rebalance if its schedule and the
            execution's delay say so, and otherwise only place the deposit. By default the strategy
            decides now, whatever its schedule.
        manage
            Holdings outside the index, such as a fund, to count in the value and to treat as former
            members, as a paper account does. The market must have their prices.

        Returns
        -------
        Plan

        Raises
        ------
        DataError
            If prices are stale, were compounded from returns, or disagree with the holdings'.
        InfeasibleError
            If no orders meet the limits.

        Examples
        --------
        >>> market, held = rt.load_sample("simulated"), rt.Holdings({"SIM01": 40}, cash=20_000)
        >>> whole = rt.Execution(fees=0.001, whole_shares=True)
        >>> plan = rt.load_strategy("fund").plan(market, held, whole, as_of="2024-12-20")
        >>> plan.after.cash >= 0 and plan.risk_after.expected < plan.risk_before.expected
        True
        """
        request = Request(
            deposit, no_buy, no_sell, buy_only, sell, prices, as_of, on_schedule, manage
        )
        panel = _panel_for_today(self, with_managed(market, manage))
        return make_plan(
            self, panel, holdings, RunSettings(execution).under(self).execution, request
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some settings changed.

        A setting is the strategy's own, a field of its constraints, universe or nominal, or a path
        such as "nominal.dof". It may also be a field of `Execution`, `init_cash` or
        `periods_per_year`. The copy's backtests, comparisons, sweeps and trade lists then use that
        value in place of the execution's or the market's. A strategy file cannot hold such values.

        Examples
        --------
        >>> rt.RobustTracker().replace(eta=0.02, max_weight=0.1).constraints.max_weight
        0.1
        """
        if not changes.keys() <= set(settings_of(self)):
            routes = strategy_routes(self, changes.get("nominal"))
            of_run = {k: x for k, x in changes.items() if k in RUN_ROUTES and k not in routes}
            own = {route_to(k, routes): x for k, x in changes.items() if k not in of_run}
            copied = changed(self, own)
            if of_run:
                copied._run_settings = self._run_settings | {
                    RUN_ROUTES[name]: x for name, x in of_run.items()
                }
                RunSettings(Execution()).under(copied)  # A bad value is refused here, not later.
            return copied
        copied = copy.copy(self)
        for name, value in changes.items():
            setattr(copied, name, value)
        copied.__post_init__()
        return copied

    def non_robust(self) -> "Tracker":
        """Return the twin to compare with. For your own rule, it is least squares on its schedule.

        If there are more assets than returns in the window, `compare` and paper accounts give the
        twin the factor nominal, with a warning.
        """
        from robust_tracker.strategy.robust import least_squares_beside

        return least_squares_beside(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings as a TOML file, which `load_strategy` reads."""
        from robust_tracker.strategy.files import save_strategy

        save_strategy(self, path)

    @property
    def is_compiled(self) -> bool:
        """Whether a run spends its time in kernels, which threads can run side by side."""
        return False

    def _panel(self, market: Market) -> Panel:
        return Panel(market, self.window, self.universe)

    @property
    def _panel_key(self) -> tuple[Hashable, ...]:
        """Strategies with the same key share a panel, and so the fits of their nominals."""
        return self.window, self.universe

    @property
    def _has_ball(self) -> bool:
        """Whether the twin is this same strategy without robustness."""
        return False

    @property
    def _scored_loss(self) -> str:
        return "quadratic"

    def _cycle(self, periods_per_year: float) -> int:
        """The bars after which the calendar of decisions repeats."""
        return cycle_of(self.rebalance, periods_per_year)

    def _twin_on(self, market: Market) -> "Tracker":
        """A twin that can decide on this market."""
        twin = self.non_robust()
        if self._has_ball or twin != Tracker.non_robust(self):
            return twin
        panel = make_panel(twin, market)
        assets, window = panel.eligible.sum(axis=1).max(), panel.window
        if assets <= window:
            return twin
        can_fit = window >= SHORTEST_WINDOW
        name, value = ("nominal", "factor") if can_fit else ("max_assets", max(window // 2, 1))
        warnings.warn(
            f"The non-robust twin is normally least squares, which cannot weigh {assets} assets "
            f"on {window} periods of history. The twin therefore has {name}={value!r}. To choose "
            "another rival, give `compare` a dict of named strategies.",
            TrackerWarning,
            stacklevel=5,
        )
        return twin.replace(**{name: value})

    @property
    def _idle_settings(self) -> set[str]:
        """The settings that have no effect, given the others."""
        return set()

    def _warm_up(self) -> None:
        """Compile or load the kernels once, before workers would each do so."""

    # The rest is what the engine asks for; see `engine.strategy.Strategy`.

    @property
    def _turnover_cap(self) -> float:
        return math.inf

    def _for_one_run(self) -> Self:
        return self

    def _saved_nominal(self) -> SavedNominal:
        return SavedNominal()

    def _decide_ahead(
        self, window: Window, state: State, decision: Decision, bars: Ints, is_exact: bool
    ) -> tuple[DecisionBatch, State] | None:
        return None


def make_panel(strategy: Tracker, market: Market) -> Panel:
    """Check the strategy's settings, which may have been reassigned, and prepare the market."""
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"A strategy must be a Tracker, as RobustTracker(); got {strategy!r}.")
    strategy.__post_init__()
    return strategy._panel(RunSettings(None).under(strategy).on(check_market(market)))


def check_market(market: Any) -> Market:
    """Return `market`, if it is one."""
    if not isinstance(market, Market):
        raise ParameterError(
            f"market must be a Market; got {type(market).__name__}. Use Market(prices, index)."
        )
    return market


def _panel_for_today(strategy: Tracker, market: Market) -> Panel:
    return make_panel(
        strategy, with_latest_weights(market) if isinstance(market, Market) else market
    )
