"""Backtest several strategies from one common start."""

import contextlib
import dataclasses
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.analysis.comparison import Comparison
from robust_tracker.book.execution import Execution
from robust_tracker.core.losses import LOSSES
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import run
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.schedule import bar_of, earliest_decision, first_decision
from robust_tracker.engine.settings import (
    RunSettings,
    refuse_run_settings,
    warn_of_global_costs,
    without_run_settings,
)
from robust_tracker.engine.strategy import Progress, independent_copy
from robust_tracker.errors import DataError, ParameterError, TrackerWarning
from robust_tracker.strategy.base import Tracker, check_market, make_panel
from robust_tracker.strategy.baselines import BuyAndHold, EqualWeight
from robust_tracker.strategy.robust import RobustTracker


def with_twin(strategy: Tracker, market: Market) -> dict[str, Tracker]:
    """Name a strategy and a non-robust twin that can decide on this market."""
    name = "robust" if strategy._has_ball else type(strategy).__name__
    return {name: strategy, "non-robust": strategy._twin_on(market)}


def loss_of(strategy: Any) -> str:
    """The loss on which a strategy, or a finished portfolio, is scored."""
    return strategy._scored_loss if isinstance(strategy, Tracker) else "quadratic"


def compare(
    market: Market,
    strategy: Tracker | Mapping[str, Any] | None = None,
    execution: Execution | None = None,
    *,
    baselines: bool = False,
    loss: str | None = None,
    progress: Progress | None = None,
    flows: Any = None,
    holdings: Holdings | None = None,
    trade_from: Any = None,
) -> Comparison:
    """Backtest a strategy beside its non-robust twin, or several named strategies.

    The twin is the same strategy with robustness turned off. All strategies start at the first bar
    at which each of them has enough history to decide.

    Parameters
    ----------
    market
    strategy
        One strategy, by default `RobustTracker()`, or a mapping from names to strategies.
        The mapping may also hold a finished `vbt.Portfolio` with one group. All are then compared
        over the bars that they share, and a warning says if its dates or its costs differ.
    execution
        The starting cash, costs and frictions, which are the same for all strategies.
    baselines
        Add "equal weight", and "buy and hold" of the first strategy's first portfolio.
    loss
        The loss by which the strategies are compared: "quadratic", "downside" or "shortfall". By
        default, the first strategy's.
    progress
        A function that is called with the work done so far and the total.
    flows, holdings
        Deposits, withdrawals and opening holdings, the same for all; see `Tracker.backtest`.
    trade_from
        The date of the first purchase. Earlier bars are only history.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> result = rt.compare(market, rt.RobustTracker(eta=0.02))
    >>> list(result.stats().columns), result.beating_time().periods
    (['robust', 'non-robust'], 52)
    """
    from robust_tracker.portfolio.finished import Finished  # vectorbt takes seconds to import.
    from robust_tracker.portfolio.tracker import portfolio_of

    shared_by_all, funding = RunSettings(execution).under(strategy), Funding(flows, holdings)
    market, execution = shared_by_all.on(check_market(market)), shared_by_all.execution
    warn_of_global_costs(execution)
    strategy = without_run_settings(strategy)
    rivals = _name_rivals(RobustTracker() if strategy is None else strategy, market, baselines)
    strategies = {name: each for name, each in rivals.items() if isinstance(each, Tracker)}
    for each in strategies.values():
        refuse_run_settings(each, "one of several strategies in a comparison")
    loss = checks.keyword("loss", loss or loss_of(next(iter(rivals.values()))), LOSSES)
    copies = {name: independent_copy(strategies[name]) for name in list(strategies)[1:]}
    with contextlib.suppress(ParameterError):  # One run may have the original to itself.
        copies |= {name: independent_copy(strategies[name]) for name in list(strategies)[:1]}
    # Runs on one panel share the fits of their nominals.
    shared: dict[Any, Panel] = {}
    panels = {
        name: shared.setdefault(each._panel_key, make_panel(each, market))
        for name, each in strategies.items()
    }
    finished = [Finished(name, x, market) for name, x in rivals.items() if name not in strategies]
    delay = execution.delay if strategies else 0
    asked = [earliest_decision(panel, trade_from, delay) for panel in panels.values()]
    earliest = max(asked, default=bar_of(market, trade_from))
    start = _common_start(panels.values(), max([earliest, *(x.bars[0] - delay for x in finished)]))
    portfolios = {each.name: each.from_bar(start + delay, execution) for each in finished}
    for place, (name, each) in enumerate(strategies.items()):

        def report(done: int, total: int, place: int = place) -> None:
            if progress is not None:
                progress(place * 100 + 100 * done // total, 100 * len(strategies))

        # A user's rule is compared with free least squares, whose short positions have no lots.
        is_free_twin = name == "non-robust" and not getattr(strategy, "_has_ball", True)
        costs = dataclasses.replace(execution, tax=None) if is_free_twin else execution
        result = run(copies.get(name, each), panels[name], costs, start, report, funding)
        portfolios[name] = portfolio_of(result)
    notes, bars = [], market.prices.index
    if finished:
        common = bars[start + delay : min(each.bars[-1] for each in finished) + 1]
        others = bars[_common_start(panels.values(), earliest) + delay :] if strategies else common
        notes = [note for each in finished for note in each.differences(others, common, execution)]
    for note in notes:
        warnings.warn(note, TrackerWarning, stacklevel=2)
    ordered = {name: portfolios[name] for name in rivals}
    return Comparison(ordered, rivals, execution, loss, market=market, notes=notes)


def _common_start(panels: Collection[Panel], start: int) -> int:
    """The first bar, from `start` on, at which a decision can be made on every panel."""
    can_decide = [panel.eligible.any(axis=1) for panel in panels]
    start = max((first_decision(panel, start) for panel in panels), default=start)
    if not can_decide:
        return start
    common = np.flatnonzero(np.all(can_decide, axis=0)[start:])
    if not common.size:
        raise DataError(
            "There is no bar at which every strategy has an eligible asset. Shorten the longest "
            "window, or raise max_missing."
        )
    return start + int(common[0])


def _name_rivals(strategy: Any, market: Market, baselines: bool) -> dict[str, Any]:
    from vectorbt import Portfolio

    given = with_twin(strategy, market) if isinstance(strategy, Tracker) else strategy
    if not isinstance(given, Mapping) or not all(
        isinstance(each, Tracker | Portfolio) for each in given.values()
    ):
        rivals = given.values() if isinstance(given, Mapping) else [given]
        wrong = next((x for x in rivals if not isinstance(x, Tracker | Portfolio)), given)
        raise ParameterError(
            "strategy must be a Tracker, such as RobustTracker(), or a mapping from names to "
            f"Trackers and finished vbt.Portfolios; got {type(wrong).__name__}. Wrap a table of "
            "weights in FromWeights, and another library's optimiser in FromEstimator."
        )
    named = [(str(name), x.replace() if isinstance(x, Tracker) else x) for name, x in given.items()]
    if named and checks.flag("baselines", baselines):
        first = next((each for _, each in named if isinstance(each, Tracker)), RobustTracker())
        equal = EqualWeight(first.window, rebalance=first.rebalance, universe=first.universe)
        once = BuyAndHold(first.window, universe=first.universe, strategy=first)
        named += [("equal weight", equal), ("buy and hold", once)]
    if len(dict(named)) < max(len(named), 2):
        raise ParameterError(
            "A comparison needs two or more strategies with different names; got "
            f"{[name for name, _ in named]}. For a strategy and its twin, pass the strategy "
            "itself, not a dict."
        )
    return dict(named)
