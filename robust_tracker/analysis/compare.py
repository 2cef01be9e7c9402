"""Backtest several strategies from one common start."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

from robust_tracker import checks
from robust_tracker.analysis.comparison import Comparison
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.core.losses import LOSSES
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import run
from robust_tracker.engine.funding import Funding
from robust_tracker.engine.schedule import first_decision
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import ParameterError, TrackerWarning
from robust_tracker.nominal.factor.nominal import SHORTEST_WINDOW
from robust_tracker.strategy.base import Tracker, independent_copy, make_panel
from robust_tracker.strategy.baselines import BuyAndHold, EqualWeight
from robust_tracker.strategy.robust import RobustTracker


def with_twin(strategy: Tracker, market: Market) -> dict[str, Tracker]:
    """Name a strategy and a non-robust twin that can decide on this market."""
    if isinstance(strategy, RobustTracker):
        return {"robust": strategy, "non-robust": strategy.non_robust()}
    twin, panel = strategy.non_robust(), make_panel(strategy, market)
    assets, window = panel.eligible.sum(axis=1).max(), panel.window
    if assets > window and twin == Tracker.non_robust(strategy):
        can_fit = window >= SHORTEST_WINDOW
        name, value = ("nominal", "factor") if can_fit else ("max_assets", max(window // 2, 1))
        twin = twin.replace(**{name: value})
        warnings.warn(
            f"Least squares cannot weigh {assets} assets on {window} periods, so the non-robust "
            f"twin has {name}={value!r}. For another rival, compare named strategies.",
            TrackerWarning,
            stacklevel=4,
        )
    return {type(strategy).__name__: strategy, "non-robust": twin}


def loss_of(strategy: Tracker) -> str:
    """The loss on which a strategy is scored."""
    return strategy.loss if isinstance(strategy, RobustTracker) else "quadratic"


def compare(
    market: Market,
    strategy: Tracker | Mapping[str, Tracker] | None = None,
    execution: Execution | None = None,
    *,
    baselines: bool = False,
    loss: str | None = None,
    progress: Progress | None = None,
    flows: Any = None,
    holdings: Holdings | None = None,
) -> Comparison:
    """Backtest a strategy beside its non-robust twin, or several named strategies.

    All start at the first bar at which each of them can decide.

    Parameters
    ----------
    market
    strategy
        One strategy, by default `RobustTracker()`, or a mapping from names to strategies.
    execution
        The same for all.
    baselines
        Add "equal weight", and "buy and hold" of the first strategy's first portfolio.
    loss
        The loss on which BT is counted. By default, the first strategy's.
    progress
        Called with the work done and its total.
    flows, holdings
        Deposits, withdrawals and opening holdings, the same for all; see `Tracker.backtest`.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> result = rt.compare(market, rt.RobustTracker(eta=0.02))
    >>> list(result.stats().columns), result.beating_time().periods
    (['robust', 'non-robust'], 52)
    """
    from robust_tracker.portfolio.tracker import portfolio_of  # vectorbt takes seconds to import.

    execution, funding = check_execution(execution), Funding(flows, holdings)
    given = RobustTracker() if strategy is None else strategy
    strategies = _name_strategies(given, market, baselines)
    first, *others = strategies
    loss = checks.keyword("loss", loss or loss_of(strategies[first]), LOSSES)
    copies = {name: independent_copy(strategies[name]) for name in others}
    with contextlib.suppress(ParameterError):  # One run may have the original to itself.
        copies[first] = independent_copy(strategies[first])
    # Runs on one panel share the fits of their nominals.
    shared: dict[Any, Panel] = {}
    panels = {
        name: shared.setdefault((each.window, each.universe), make_panel(each, market))
        for name, each in strategies.items()
    }
    start = 0
    while (latest := max(first_decision(panel, start) for panel in panels.values())) > start:
        start = latest
    portfolios = {}
    for place, (name, each) in enumerate(strategies.items()):

        def report(done: int, total: int, place: int = place) -> None:
            if progress is not None:
                progress(place * 100 + 100 * done // total, 100 * len(strategies))

        result = run(copies.get(name, each), panels[name], execution, start, report, funding)
        portfolios[name] = portfolio_of(result)
    return Comparison(portfolios, strategies, execution, loss)


def _name_strategies(strategy: Any, market: Market, baselines: bool) -> dict[str, Tracker]:
    given = with_twin(strategy, market) if isinstance(strategy, Tracker) else strategy
    if not isinstance(given, Mapping) or not all(isinstance(x, Tracker) for x in given.values()):
        raise ParameterError(
            "strategy must be a Tracker, such as RobustTracker(), or a mapping from names to "
            f"Trackers; got {strategy!r}."
        )
    named = [(str(name), each.replace()) for name, each in given.items()]
    if named and checks.flag("baselines", baselines):
        first = named[0][1]
        equal = EqualWeight(first.window, rebalance=first.rebalance, universe=first.universe)
        once = BuyAndHold(first.window, universe=first.universe, strategy=first)
        named += [("equal weight", equal), ("buy and hold", once)]
    if len(dict(named)) < max(len(named), 2):
        raise ParameterError(
            f"A comparison needs two or more strategies with different names; got "
            f"{[name for name, _ in named]}. For a strategy and its twin, pass it without a name."
        )
    return dict(named)
