"""Simple strategies that a tracker should beat."""

from dataclasses import dataclass, field, replace

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.data.window import Window
from robust_tracker.engine.decision import Decision, State
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.robust import RobustTracker


@dataclass
class EqualWeight(Tracker):
    """The same weight in every eligible asset, restored at each rebalance.

    Parameters
    ----------
    window, rebalance, universe
        See `Tracker`.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> rt.EqualWeight(rebalance="1q").target_weights(market).iloc[0].round(9).unique().tolist()
    [0.05]
    """

    def choose_weights(self, window: Window) -> Floats:
        assets = len(window.holdings)
        return np.full(assets, 1.0 / assets)


@dataclass
class BuyAndHold(Tracker):
    """Buy the first portfolio that `strategy` chooses, and never trade again.

    Parameters
    ----------
    window, universe
        See `Tracker`.
    strategy
        The strategy that makes the one decision. It uses the `window` given here, not its own.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> portfolio = rt.BuyAndHold(strategy=rt.EqualWeight()).backtest(market)
    >>> len(portfolio.order_records)
    20
    """

    strategy: Tracker = field(default_factory=RobustTracker, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.strategy, Tracker):
            raise ParameterError(f"strategy must be a Tracker; got {self.strategy!r}.")

    def decide(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        # A trade list for an empty account is its entry, whatever the backtest has bought.
        if state and (window.restrictions is None or holdings.any()):
            return Decision(holdings), state
        entry = self.strategy.replace(window=self.window, universe=self.universe)._for_one_run()
        decision, _ = entry.decide(window, holdings, {})
        return replace(decision, density=None), {"bought": True}

    def _saved_nominal(self) -> SavedNominal:
        return self.strategy._saved_nominal()
