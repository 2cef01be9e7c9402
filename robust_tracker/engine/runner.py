"""One bar in the life of a portfolio, the same for a backtest, a trade list and a paper account."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from robust_tracker.arrays import Floats, Ints
from robust_tracker.book.book import Book, Quotes
from robust_tracker.book.costs import Costs, borrow_fees
from robust_tracker.book.events import BorrowFee, Event, Fill, Flow, delisting_of
from robust_tracker.book.flows import RecentReturns, place_flow
from robust_tracker.book.planner import ROUNDING, Orders, Planner
from robust_tracker.book.tax_planner import QuotedBook, TaxPlanner
from robust_tracker.book.venue import SimulatedVenue, Venue
from robust_tracker.data.periods import label_text
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import TradeRestrictions, Window
from robust_tracker.engine.decision import Decision, State
from robust_tracker.engine.strategy import Strategy, WeighsTax, step
from robust_tracker.errors import ParameterError


class BarResult(NamedTuple):
    """What happened at one bar."""

    bar: int
    events: list[Event]  # in the order in which they were applied
    planner: Planner  # with the book just before the trades
    orders: Orders | None
    cost: float  # fees and slippage

    @property
    def value(self) -> float:
        """After the trades."""
        return self.planner.value - self.cost


class Runner(ABC):
    """A strategy with its state, its schedule and its book.

    A subclass says where the run is kept, and what reaches the book from outside.
    """

    venue: Venue = SimulatedVenue()

    def __init__(
        self, strategy: Strategy, panel: Panel, bars: Ints, book: Book, delay: int, closes: Floats
    ) -> None:
        """`bars` are those of the decisions, and `closes` are the prices of shares at each bar."""
        self.strategy, self.panel, self.bars = strategy, panel, bars
        self.book, self.delay, self.closes = book, delay, closes
        self.state: State = {}
        self.taxed = strategy if isinstance(strategy, WeighsTax) else None

    @abstractmethod
    def costs_at(self, bar: int) -> Costs:
        """The costs that count at a bar."""

    @abstractmethod
    def outside_events(self, bar: int) -> Iterable[Event]:
        """A bar's splits, distributions and flows. Each is applied before the next is asked for."""

    @abstractmethod
    def is_opening(self, bar: int) -> bool:
        """Whether the book was given as it stands at this bar's close."""

    @abstractmethod
    def value_before(self, bar: int) -> float:
        """The value after the bar before, or at the opening."""

    @abstractmethod
    def latest_target(self, bar: int) -> tuple[int, Floats] | None:
        """The last decision up to `bar` that chose weights: its bar, and those weights."""

    @abstractmethod
    def decide_if_due(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> Decision | None:
        """If the schedule has a decision at `bar`, make it with `decide` and keep it."""

    @abstractmethod
    def record(self, result: BarResult) -> None:
        """Keep what happened at a bar."""

    def advance(self, bar: int, *, may_trade: bool = True) -> BarResult:
        """Book a bar's events, decide if it is time, and trade.

        Without `may_trade`, only a withdrawal is still raised.
        """
        costs, closes = self.costs_at(bar), self.closes[bar]
        self._date_lots(bar)
        events = self._apply(self._events_before_trades(bar, costs))
        flow = sum(event.amount for event in events if isinstance(event, Flow))
        quotes = Quotes(closes, self.panel.tradable[bar])
        planner = self.planner_for(self.book.copy(), quotes, costs, flow)
        self._check_flow(bar, planner, planner.no_orders())
        decision = None if self.delay else self.decide_if_due(bar, planner.held)
        orders = None
        if may_trade and planner.value > 0:
            orders = self.plan(bar, planner, decision)
        elif flow < 0 and self.book.shares.any():
            orders = self._flow_orders(bar, planner)
        if orders is not None:
            self._check_flow(bar, planner, orders)
            events += self._apply(self.venue.execute(orders, costs))
        if self.delay:
            self.decide_if_due(bar, self.book.weights(closes, costs.reserve))
        cost = sum(event.cost(closes) for event in events if isinstance(event, Fill))
        self.record(result := BarResult(bar, events, planner, orders, cost))
        return result

    def planner_for(self, *terms: Any) -> Planner:
        """The planner that suits the strategy, from the arguments of `Planner`."""
        if self.taxed is None:
            return Planner(*terms)
        return TaxPlanner(*terms, max_gains=self.taxed.max_gains, max_assets=self.taxed.max_assets)

    def decide(
        self, bar: int, holdings: Floats, restrictions: TradeRestrictions | None = None
    ) -> Decision:
        """Take the strategy's step, and keep its state."""
        # If a withdrawal has left less than the halted holdings, only short sales would add up.
        is_stuck = holdings.min() >= 0 and holdings[~self.panel.tradable[bar]].sum() > 1.0
        if restrictions is None and (is_stuck or self._waits_for_lots(bar)):
            return Decision(holdings)
        if restrictions is None and bar == self.bars[0] and holdings.any():
            # The strategy did not choose these holdings, and keeps those that are worth keeping.
            costs, no_ban = self.costs_at(bar), np.zeros(holdings.size, bool)
            fixed = float(costs.least_fees.mean() / self.value_before(bar))
            rate = float(np.nanmean(costs.rates(self.closes[bar])))
            restrictions = TradeRestrictions(no_ban, no_ban, rate, fixed)
        book = self.book.read_only()
        if book.lots is not None:
            book = QuotedBook(**vars(book), prices=self.closes[bar], costs=self.costs_at(bar))
        window = Window(self.panel, bar, restrictions=restrictions, book=book)
        decision, self.state = step(self.strategy, window, holdings, self.state)
        return decision

    def plan(self, bar: int, planner: Planner, decision: Decision | None) -> Orders | None:
        """The orders of a rebalance that is due, or else of a flow. `decision` is this bar's."""
        if decision is not None and planner.costs.fills_gaps:
            planner = planner.within(decision.limits)
        latest, orders = self.latest_target(bar - self.delay), None
        if latest is not None and latest[0] == bar - self.delay:
            target, cap = latest[1], self.strategy._turnover_cap
            if self.delay:
                drifted = self.drifted(*latest, bar)
                target = planner.delayed(target, drifted, self.panel.eligible[bar], cap)
            if planner.no_buy.any() or planner.no_sell.any():
                target = planner.within_restrictions(target)
            orders = planner.plan_orders(target)
        if planner.flow and planner.book.shares.any() and not (orders and orders.shares.any()):
            placed = self._flow_orders(bar, planner)
            return placed if orders is None or placed.shares.any() else orders
        return orders

    def _waits_for_lots(self, bar: int) -> bool:
        """A strategy that weighs tax cannot decide while its last orders wait for their delay.

        It would not know its lots, nor which stocks those orders bar from being bought.
        """
        if self.taxed is None or self.delay < 2:
            return False
        latest = self.latest_target(bar - 1)
        return latest is not None and latest[0] + self.delay > bar

    def _flow_orders(self, bar: int, planner: Planner) -> Orders:
        latest = self.latest_target(bar - self.delay)
        target = None if latest is None else self.drifted(*latest, bar)
        return place_flow(planner, target, self.recent_returns(bar))

    def _check_flow(self, bar: int, planner: Planner, orders: Orders) -> None:
        """Refuse a flow that finds nothing, or that leaves nothing once the orders are paid for."""
        if planner.flow:
            before = planner.value - planner.flow
            after = planner.value - planner.costs_of(orders.shares).sum()
            if before <= 0 or after <= ROUNDING * before:
                raise self.flow_refusal(bar, planner.flow, before)

    def drifted(self, since: int, weights: Floats, bar: int) -> Floats:
        """Weights of the bar `since`, left alone until `bar`, with dividends reinvested."""
        prices, shares = self.panel.prices, np.zeros(weights.size)
        np.divide(weights, prices[since], out=shares, where=weights != 0)
        book, delisted = Book(shares, 1.0 - weights.sum()), self.panel.delisted[since + 1 : bar + 1]
        book.apply(
            delisting_of(shares, np.asarray(delisted.any(axis=0)), prices[bar], self.panel.haircut)
        )
        return book.weights(prices[bar])

    def recent_returns(self, bar: int) -> RecentReturns:
        """The window that ends at `bar`."""
        panel, rows = self.panel, self.panel.rows(bar)
        yearly = panel.market.periods_per_year
        return RecentReturns(panel.returns[rows], panel.index_returns[rows], yearly)

    def flow_refusal(self, bar: int, flow: float, value: float) -> Exception:
        """The error for a flow that leaves nothing, or that finds nothing."""
        return ParameterError(
            f"On {label_text(self.panel.market.prices.index[bar])} the portfolio is worth "
            f"{value:,.2f}, and cannot take a cash flow of {flow:,.2f}. A withdrawal must leave "
            "something after the costs of selling. Withdraw less, or start with more. To take out "
            "everything, end the market on that day."
        )

    def _date_lots(self, bar: int) -> None:
        if self.book.lots is not None:
            self.book.lots.today = self.panel.market.prices.index[bar].toordinal()

    def _events_before_trades(self, bar: int, costs: Costs) -> Iterator[Event]:
        shares, delisted = self.book.shares, self.panel.delisted[bar]
        if costs.borrow_fee.any() and not self.is_opening(bar):
            fees = borrow_fees(shares, self.closes[bar - 1], costs.borrow_fee)
            yield BorrowFee(fees.nonzero()[0], fees[fees != 0])
        yield from self.outside_events(bar)
        self._date_lots(bar)  # A real fill among those events has a date of its own.
        if delisted.any():
            yield delisting_of(shares, delisted, self.closes[bar], self.panel.haircut)

    def _apply(self, events: Iterable[Event]) -> list[Event]:
        applied = []
        for event in events:
            self.book.apply(event)
            applied.append(event)
        return applied
