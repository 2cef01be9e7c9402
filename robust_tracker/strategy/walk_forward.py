"""A strategy that chooses its own settings, from their out-of-sample losses so far."""

import copy
import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book
from robust_tracker.cells.grid import check_count, labels_of, listed
from robust_tracker.data.durations import bars_of, check_length
from robust_tracker.data.market import Market
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import TradeRestrictions, Window, panel_of
from robust_tracker.engine.decision import Decision, State
from robust_tracker.engine.schedule import check_rebalance, decision_bars
from robust_tracker.engine.settings import (
    Route,
    refuse_run_settings,
    route_to,
    settings_of,
    strategy_routes,
)
from robust_tracker.engine.strategy import WeighsTax, independent_copy
from robust_tracker.errors import ParameterError, TrackerError
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.scoreboard import add_losses, best_of

_NONE = "none"  # TOML has no other way to list None.


@dataclass(init=False)
class WalkForward(Tracker):
    """Every so often, take the settings that have had the lowest out-of-sample loss so far.

    Each combination of the grid is followed on paper from the first decision on, without costs.
    The portfolio is that of the combination in force, so a switch trades, and pays the execution's
    costs. The diagnostics have a column for each setting of the grid.

    Parameters
    ----------
    strategy
        It gives the settings that the grid leaves out, the schedule, and the loss that is scored.
    grid
        The values to try, as in `sweep`. The first combination is used until there are losses to
        judge by, and wins ties. Trading starts once the longest window is full.
    every
        How often to choose: anything that `rebalance` takes. The choice is made at the first
        rebalance from then on.
    half_life
        The bars, or the duration, after which a past loss counts half. By default all count alike.

    Examples
    --------
    >>> walk = rt.WalkForward(rt.RobustTracker(rebalance=4), {"window": [156, 78]}, every="1y")
    >>> walk.diagnostics(rt.load_sample("simulated"))["window"].iloc[[0, -1]].tolist()
    [156, 78]
    """

    strategy: Tracker = field(kw_only=True)
    grid: dict[str, list[Any]] = field(kw_only=True)
    every: Any = "1y"
    half_life: int | str | None = None
    # These follow from the strategy, and are no settings of their own.
    window: ClassVar[Any] = property(lambda self: self._longest(52.0).window)  # type: ignore[misc]
    rebalance: ClassVar[Any] = property(lambda self: self.strategy.rebalance)  # type: ignore[misc]
    universe: ClassVar[Any] = property(lambda self: self.strategy.universe)  # type: ignore[misc]

    def __init__(
        self,
        strategy: Tracker,
        grid: Mapping[str, Iterable[Any]],
        every: Any = "1y",
        *,
        half_life: int | str | None = None,
    ) -> None:
        self.strategy, self.every, self.half_life = strategy, every, half_life
        self.grid = grid  # type: ignore[assignment]
        self.__post_init__()

    def __post_init__(self) -> None:
        _check_strategy(self.strategy)
        self.grid, self.every = _check_grid(self.grid, self.strategy), _check_every(self.every)
        if self.half_life is not None:
            self.half_life = check_length("half_life", self.half_life)
        values = [[None if _is_none(x) else x for x in each] for each in self.grid.values()]
        rows, labels = (
            [dict(zip(self.grid, row, strict=True)) for row in itertools.product(*columns)]
            for columns in (values, map(labels_of, values))
        )
        self._labels, combinations = labels, [self.strategy.replace(**row) for row in rows]
        # No combination may learn from another, nor the traded one from itself on paper.
        self._followed = list(map(independent_copy, combinations))
        self._traded = list(map(independent_copy, combinations))

    def __getattr__(self, name: str) -> Any:
        """The strategy's settings that all combinations share."""
        strategy, grid = vars(self).get("strategy"), vars(self).get("grid", ())
        if name in settings_of(strategy) and name not in grid:
            return getattr(strategy, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def non_robust(self) -> Tracker:
        """Return the same with η = 0. If the grid has only the ball, it is a plain tracker."""
        if not self._has_ball:
            return super().non_robust()
        rest = {name: x for name, x in self.grid.items() if name not in ("eta", "lam")}
        twin = self.strategy.non_robust()
        return self.replace(strategy=twin, grid=rest) if rest else twin

    def decide(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        panel, bar, count = panel_of(window), window.bar, len(self._followed)
        scores, on_paper = np.zeros(count), np.zeros((count, holdings.size))
        if state:
            scores, on_paper = self._catch_up(panel, bar, state, on_paper)
        first, leader = state.get("first", bar), state.get("leader", 0)
        states = state.get("followed") or [{} for _ in range(count)]
        if state and self._is_due(panel, first, state["bar"], bar):
            leader = best_of(scores)
        # A new leader brings its own memory, such as its choice of stocks.
        own = state["traded"] if leader == state.get("leader") else copy.deepcopy(states[leader])
        decision, own = self._trade(leader, window, holdings, own, leader != state.get("leader", 0))
        followed = []
        for place, strategy in enumerate(self._followed):
            book = _book_of(on_paper[place], window)
            seen = Window(self._panel_of(strategy, panel), bar, book=book)
            made, after = self._step(place, strategy, seen, on_paper[place].copy(), states[place])
            on_paper[place] = made.weights
            followed.append(after)
        assets = np.flatnonzero(on_paper.any(axis=0))
        state = {"first": first, "bar": bar, "leader": leader, "traded": own, "followed": followed}
        state |= {"scores": scores, "assets": assets, "weights": on_paper[:, assets]}
        return dataclasses.replace(decision, settings=self._labels[leader]), state

    def _catch_up(
        self, panel: Panel, bar: int, state: State, on_paper: Floats
    ) -> tuple[Floats, Floats]:
        """The scores up to `bar`, and the weights on paper as prices have moved them."""
        since, assets = state["bar"], np.asarray(state["assets"], int)
        weights, yearly = np.asarray(state["weights"], float), panel.market.periods_per_year
        half_life = math.inf if self.half_life is None else bars_of(self.half_life, yearly)
        held = (since, bar), assets, weights, self._scored_loss
        scores = add_losses(np.asarray(state["scores"]), panel, *held, half_life)
        grown = weights * panel.prices[bar, assets] / panel.prices[since, assets]
        values = 1.0 + (grown - weights).sum(axis=1, keepdims=True)
        on_paper[:, assets] = grown / np.where(values > 0, values, np.inf)
        on_paper[:, panel.delisted[since + 1 : bar + 1].any(axis=0)] = 0.0
        return scores, on_paper

    def _is_due(self, panel: Panel, first: int, since: int, bar: int) -> bool:
        key = "choices", self.every, first
        if key not in panel.memo:
            panel.memo[key] = decision_bars(panel, self.every, first)
        return bool(np.any((panel.memo[key] > since) & (panel.memo[key] <= bar)))

    def _trade(
        self, leader: int, window: Window, holdings: Floats, state: State, is_switch: bool
    ) -> tuple[Decision, State]:
        """The leader's decision from what is really held."""
        strategy, terms = self._traded[leader], window.restrictions
        if is_switch and terms is None and strategy._turnover_cap < math.inf:
            # The leader's own stocks may be out of reach, so it starts from those that are held.
            no_ban = np.zeros(holdings.size, bool)
            terms = TradeRestrictions(no_ban, no_ban)
        panel = self._panel_of(strategy, panel_of(window))
        seen = Window(panel, window.bar, restrictions=terms, book=window.book)
        return self._step(leader, strategy, seen, holdings, state)

    def _step(
        self, place: int, strategy: Tracker, window: Window, holdings: Floats, state: State
    ) -> tuple[Decision, State]:
        try:
            return strategy.decide(window, holdings, state)
        except TrackerError as error:
            settings = ", ".join(f"{name}={x}" for name, x in self._labels[place].items())
            error.args = (f"With {settings}: {error}",)
            raise

    def _panel_of(self, strategy: Tracker, longest: Panel) -> Panel:
        """A shorter window sees the market through a panel of its own."""
        if bars_of(strategy.window, longest.market.periods_per_year) == longest.window:
            return longest
        key = "panel", *strategy._panel_key
        if key not in longest.memo:
            longest.memo[key] = strategy._panel(longest.traded_market)
        return longest.memo[key]

    def _longest(self, periods_per_year: float) -> Tracker:
        return max(self._followed, key=lambda each: bars_of(each.window, periods_per_year))

    def _panel(self, market: Market) -> Panel:
        return self._longest(market.periods_per_year)._panel(market)

    @property
    def _panel_key(self) -> tuple[Hashable, ...]:
        keys = tuple(dict.fromkeys(each._panel_key for each in self._followed))
        return keys[0] if len(keys) == 1 else keys

    @property
    def _inner_routes(self) -> dict[str, Route]:
        routes = strategy_routes(self.strategy)
        return {name: ("strategy", *x) for name, x in routes.items() if name not in self.grid}

    @property
    def _has_ball(self) -> bool:
        return self.strategy._has_ball

    @property
    def _scored_loss(self) -> str:
        return self.strategy._scored_loss

    @property
    def _turnover_cap(self) -> float:
        return max(each._turnover_cap for each in self._followed)

    def _cycle(self, periods_per_year: float) -> int:
        return max(each._cycle(periods_per_year) for each in self._followed)

    def _warm_up(self) -> None:
        self.strategy._warm_up()

    def _for_one_run(self) -> Self:
        return self.replace()

    def _saved_nominal(self) -> SavedNominal:
        return self._followed[0]._saved_nominal()


def _is_none(value: Any) -> bool:
    return isinstance(value, str) and value == _NONE


def _book_of(weights: Floats, window: Window) -> Book | None:
    """Weights on paper as shares and cash, of the same value as the real book."""
    if window.book is None:
        return None
    closes = panel_of(window).closes[window.bar]
    value = window.book.value(closes)
    shares = np.divide(value * weights, closes, out=np.zeros(weights.size), where=weights != 0)
    return Book(shares, value * (1.0 - float(weights.sum()))).read_only()


def _check_strategy(strategy: Any) -> None:
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"strategy must be a Tracker, as RobustTracker(); got {strategy!r}.")
    refuse_run_settings(strategy, "the strategy of a WalkForward")
    if isinstance(strategy, WeighsTax):
        raise ParameterError(
            "WalkForward chooses by tracking loss alone and keeps no tax lots on paper, so it "
            "cannot judge a HarvestTracker. Compare that one's settings with a sweep."
        )


def _check_every(every: Any) -> Any:
    try:
        return check_rebalance(every)
    except ParameterError as error:
        raise ParameterError(str(error).replace("rebalance", "every")) from None


def _check_grid(grid: Any, strategy: Tracker) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise ParameterError(
            f'grid must map settings to values, as in {{"eta": [0, 0.005]}}; got {grid!r}.'
        )
    for name in grid:
        if route_to(name, strategy_routes(strategy, grid.get("nominal")))[0] in (
            "rebalance",
            "universe",
        ):
            raise ParameterError(
                f"WalkForward cannot choose {name}: all combinations share the strategy's schedule "
                "and universe, and are judged without costs. Compare such values with a sweep."
            )
    values = {name: listed(name, given) for name, given in grid.items()}
    check_count(math.prod(map(len, values.values())))
    return {name: [_NONE if x is None else x for x in each] for name, each in values.items()}
