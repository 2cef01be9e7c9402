"""A trade list: the backtest's runner on a user's holdings, stopped before its venue."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.book.book import Book, Quotes, weights_of
from robust_tracker.book.events import Flow
from robust_tracker.book.execution import PRO_RATA, Execution
from robust_tracker.book.flows import place_flow
from robust_tracker.book.planner import ROUNDING, Orders, Planner
from robust_tracker.core.region import LimitName
from robust_tracker.data import quotes
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import TradeRestrictions
from robust_tracker.engine.decision import ActiveConstraints
from robust_tracker.engine.limits import binding, breaches
from robust_tracker.engine.strategy import Strategy, WeighsTax, tax_of
from robust_tracker.errors import DataError, InfeasibleError, ParameterError
from robust_tracker.risk.warm_up import WarmUp, warm_up
from robust_tracker.tax.tables import check_dated, opening_lots, warn_of_high_costs
from robust_tracker.trades.notes import OrderNotes
from robust_tracker.trades.outside import left_alone, managed_assets, outside_sales
from robust_tracker.trades.plan import Plan
from robust_tracker.trades.tax import OrderTax, sell_outside

# Rising prices leave a cash reserve a little short. Below this share of it, it must be refilled.
_LEAST_OF_RESERVE = 0.75


@dataclass(frozen=True)
class Request:
    """The keyword arguments of `Tracker.plan`."""

    deposit: float
    no_buy: Any
    no_sell: Any
    buy_only: bool
    sell: Any
    prices: Any
    as_of: Any
    on_schedule: bool
    manage: Any = ()


def make_plan(
    strategy: Strategy, panel: Panel, holdings: Any, execution: Execution, request: Request
) -> Plan:
    """See `Tracker.plan`."""
    holdings = (
        Holdings(cash=execution.cash) if holdings is None else quotes.check_holdings(holdings)
    )
    market, given = panel.traded_market, quotes.check_prices(request.prices)
    notes = quotes.check_age(market, request.as_of)
    held = quotes.quote(market, holdings, given, managed_assets(market, request.manage))
    assets, on_schedule = market.prices.columns, checks.flag("on_schedule", request.on_schedule)
    quotes.marked("prices", list(given), assets, held.outside)
    quotes.check_listed(held, np.asarray(panel.has_price[-panel.wait :].any(axis=0)))
    sales = outside_sales(held, holdings, checks.labels("sell", request.sell), execution)
    flow = checks.number("deposit", request.deposit) - float(
        (sales["amount"] + sales["cost"]).sum()
    )
    book = Book(held.shares, holdings.cash)
    book.apply(Flow(flow))
    if tax := tax_of(strategy, execution):
        check_dated(market)
        day = held.date if request.as_of is None else max(held.date, quotes.day_of(request.as_of))
        matched = dict(zip(held.symbols, panel.assets, strict=True))
        book.lots = opening_lots(tax, holdings, panel.assets, day, matched)
        warn_of_high_costs(holdings, market.prices)
        notes += sell_outside(book.lots, sales)
    if (value := book.value(held.prices)) <= 0:
        worth = value - request.deposit
        remedy = "Deposit more." if worth <= 0 else f"Withdraw less than {worth:,.2f}."
        raise ParameterError(
            f"The tracked holdings and the cash would be worth {value:,.2f}. {remedy} "
            f"{' '.join(left_alone(held.outside, holdings))}".strip()
        )
    is_stale = panel.tradable[-1] & ~held.is_current
    no_buy = quotes.marked("no_buy", request.no_buy, assets, held.outside) | is_stale
    no_sell = quotes.marked("no_sell", request.no_sell, assets, held.outside)
    no_sell |= (checks.flag("buy_only", request.buy_only) | is_stale) & (held.shares > 0)

    # The past of a strategy that is blind to tax needs no lots, and may have short positions.
    has_lots = isinstance(strategy, WeighsTax)
    past = warm_up(strategy, panel, execution if has_lots else replace(execution, tax=None))
    planner = past.runner.planner_for(
        book,
        Quotes(np.nan_to_num(held.prices, nan=1.0), held.is_current & panel.tradable[-1]),
        past.runner.costs._replace(fills_gaps=execution.cash_placement != PRO_RATA),
        flow,
        no_buy,
        no_sell,
    )
    choice = _choose(past, planner, on_schedule)
    quotes.check_priced(held.prices, choice.target != 0, held.symbols)
    if (left := planner.cash_after(choice.orders.shares)) < 0 and (
        planner.costs.fills_gaps or flow < 0
    ):
        raise InfeasibleError(
            f"Selling all that may be sold would still leave {left:,.2f} in cash after the costs. "
            "Withdraw less, lower min_order, or allow more sales."
        )
    return _describe(choice, held, holdings, sales, notes)


@dataclass(frozen=True, eq=False)
class _Choice:
    """Some orders, and what they gain and cost."""

    past: WarmUp
    planner: Planner
    target: Floats
    limits: ActiveConstraints | None
    orders: Orders
    notes: tuple[str, ...] = ()

    @property
    def weights(self) -> Floats:
        return self.planner.weights_after(self.orders.shares)

    @property
    def cost(self) -> float:
        """As a share of the value."""
        return float(self.planner.costs_of(self.orders.shares).sum() / self.planner.value)

    def broken_limits(self, weights: Floats | None = None) -> list[LimitName]:
        """Those that `weights` do not meet; by default, the weights after the orders."""
        weights = self.weights / (1.0 - self.planner.costs.reserve) if weights is None else weights
        found = breaches(self.limits, weights, self.past.runner.panel.market.prices.columns)
        most = getattr(self.past.runner.strategy, "max_assets", None)
        if most is not None and (count := np.count_nonzero(weights)) > most:
            found.append(LimitName(f"max_assets={most}", f"{count} stocks"))
        return found


def _choose(past: WarmUp, planner: Planner, on_schedule: bool) -> _Choice:
    """Put the user's book in the runner's hands, and decide."""
    runner, bar, costs = past.runner, past.bar, planner.costs
    is_banned = bool(planner.no_buy.any() or planner.no_sell.any())
    is_listed = ~runner.panel.delisted[bar]
    restrictions = TradeRestrictions(
        np.asarray(planner.no_buy),
        np.asarray(planner.no_sell),
        float(np.median(costs.rates(planner.prices))),
        float(np.median(costs.least_fees)) / planner.value,
        np.array_equal(planner.book.shares != 0, (runner.book.shares != 0) & is_listed),
    )
    runner.book, decision = planner.book, None
    if planner.book.lots is not None:  # Gains depend on the very prices of the orders.
        runner.closes = np.vstack([runner.closes[:-1], planner.prices])
    if not (on_schedule or runner.panel.eligible[bar].any()):
        raise DataError(
            f"No asset of {runner.panel.market!r} is eligible on its last bar: none is an index "
            "member with a current price and enough past prices. Update the prices."
        )
    try:
        if not on_schedule:
            decision = runner.decide(bar, planner.held, restrictions)
        elif not runner.delay:
            decision = runner.decide_if_due(bar, planner.held, restrictions if is_banned else None)
    except InfeasibleError as error:
        if is_banned:
            error.args = (f"{error} Your no_buy, no_sell and buy_only also limit the weights.",)
        raise
    limits = None if decision is None else decision.limits
    if decision is None or on_schedule:
        orders, latest = (
            runner.plan(bar, planner, decision),
            runner.latest_target(bar - runner.delay),
        )
        target = planner.held if latest is None else latest[1]
        is_due = latest is not None and latest[0] == bar - runner.delay
        notes = () if is_due else ("The strategy's schedule has no rebalance today.",)
        return _Choice(past, planner, target, limits, orders or planner.no_orders(), notes)
    planner, target = planner.within(limits), planner.within_restrictions(decision.weights)
    whole = _Choice(past, planner, target, limits, planner.plan_orders(target))
    if not (planner.flow and planner.book.shares.any()):
        return whole
    least = replace(whole, orders=place_flow(planner, target, runner.recent_returns(bar)))
    gain = past.risk(least.weights).expected - past.risk(whole.weights).expected
    is_enough = planner.cash_after(least.orders.shares) >= 0
    is_enough &= len(least.broken_limits()) <= len(whole.broken_limits())
    if planner.weighs_tax:
        return _with_least_tax(whole, least, gain) if is_enough else whole
    if not is_enough or whole.cost - least.cost <= max(gain, 0.0) + ROUNDING:
        return whole
    note = (
        f"These orders only {'invest the deposit' if planner.flow > 0 else 'raise the withdrawal'}"
        ". A full rebalance is not worth its cost: it would cost a further "
        f"{whole.cost - least.cost:.3%} of the value, and change the expected tracking error by "
        f"{-gain:+.3%} a year."
    )
    return replace(least, notes=(note,))


def _with_least_tax(whole: _Choice, least: _Choice, gain: float) -> _Choice:
    """A withdrawal comes with a rebalance only if that adds nothing to the tax and the costs."""
    planner = whole.planner
    if planner.flow > 0:
        return whole if whole.orders.shares.any() else least
    if np.array_equal(whole.orders.shares, least.orders.shares):
        return least
    taxes = [OrderTax(planner, each.orders.shares).total for each in (whole, least)]
    if (extra := taxes[0] - taxes[1] + (whole.cost - least.cost) * planner.value) < 0.005:
        return whole
    note = (
        "These orders only raise the withdrawal, with the least tax. A full rebalance would cost a "
        f"further {extra:,.2f} in tax and fees, and change the expected tracking error by "
        f"{-gain:+.3%} a year. To see that rebalance, plan again without the withdrawal."
    )
    return replace(least, notes=(note,))


def _describe(
    choice: _Choice,
    held: quotes.QuotedHoldings,
    holdings: Holdings,
    sales: pd.DataFrame,
    notes: list[str],
) -> Plan:
    past, planner, target, orders = choice.past, choice.planner, choice.target, choice.orders.shares
    panel, value, prices = past.runner.panel, planner.value, planner.prices
    columns = {"symbol": held.symbols, "shares": orders, "reference_price": prices}
    columns |= {"amount": orders * prices, "cost": planner.costs_of(orders)}
    columns |= {"weight_before": held.shares * prices / value, "weight_after": choice.weights}
    table = _order_table(sales, pd.DataFrame(columns)[orders != 0])
    table = held.units.with_local_prices(table)
    notes += held.units.notes(table["symbol"])

    risk_before = past.risk(weights_of(held.shares, prices, value - planner.flow))
    risk_after = past.risk(choice.weights)
    gain = risk_before.expected - risk_after.expected
    lacks_reserve = planner.book.cash < _LEAST_OF_RESERVE * planner.costs.reserve * value
    is_needed = planner.must_move_cash or lacks_reserve or choice.broken_limits(planner.held)
    is_worthwhile = bool(is_needed or gain > choice.cost or planner.weighs_tax)
    if table.empty:
        notes.append("There is nothing to trade.")
    elif not is_worthwhile:
        notes.append(
            f"Trading is not worth its cost: these orders cost {choice.cost:.3%} of the value, and "
            f"change the expected tracking error by {-gain:+.3%} a year."
        )
    notes += [*choice.notes, *(choice.limits.notes if choice.limits else ())]
    if beyond := choice.broken_limits():
        notes.append(
            f"After these orders, {', and '.join(map(_breach, beyond))}. The cause is rounding, an "
            "order that was left out, or your no_buy, no_sell or buy_only."
            + " A wash sale or max_gains may also stand in the way."
            * planner.weighs_tax
        )
    kept: dict[Hashable, float] = {
        name: count for name, count in held.outside.items() if name not in set(sales["symbol"])
    }
    about_orders = OrderNotes(panel, planner, choice.orders, target, held.symbols)
    shares = dict(zip(held.symbols, held.shares + orders, strict=True)) | kept
    assets = panel.market.prices.columns
    tables, of_tax, on_tax = {}, {}, []
    if planner.book.lots is not None:
        taxed = OrderTax(planner, orders, held.symbols)
        tables, of_tax = taxed.holdings_tables(), taxed.fields()
        on_tax = [*taxed.notes(knows_sales=holdings.realised is not None)]
    return Plan(
        market=panel.market.name,
        date=held.date,
        orders=table,
        after=Holdings(shares, planner.cash_after(orders), others=holdings.others, **tables),
        value=value,
        turnover=float(table["amount"].sum() / value),
        risk_before=risk_before,
        risk_after=risk_after,
        target=pd.Series(target, assets, name="target")[target != 0],
        binding=(*binding(choice.limits, target, assets), *about_orders.bans()),
        worthwhile=is_worthwhile and not table.empty,
        notes=(*notes, *left_alone(kept, holdings), *about_orders, *risk_after.notes, *on_tax),
        **of_tax,
    )


def _breach(broken: LimitName) -> str:
    limit, names = broken.limit, broken.subject
    if limit == "exclude":
        return f"you still hold {names}, which the strategy excludes"
    return f"the holdings still break the limit {limit}" + f" ({names})" * bool(names)


def _order_table(*parts: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(parts).astype({"symbol": object})
    table.insert(1, "side", np.where(table["shares"] > 0, "buy", "sell"))
    table["short_sale"] = (table["shares"] < 0) & (table["weight_after"] < 0)
    table[["shares", "amount"]] = table[["shares", "amount"]].abs()
    return table.sort_values(["side", "amount"], ascending=False, ignore_index=True)
