"""The backtest's step, taken once on a user's holdings."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.book.execution import check_execution
from robust_tracker.book.ledger import costs_of
from robust_tracker.book.planner import BELOW_ONE_SHARE, IN_BAND, REASONS, TRADED, Reasons
from robust_tracker.data import quotes
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market, with_latest_weights
from robust_tracker.data.quotes import Quotes, names_text
from robust_tracker.data.window import TradeRestrictions, Window
from robust_tracker.engine.decision import Decision
from robust_tracker.engine.limits import binding, broken
from robust_tracker.engine.loop import step
from robust_tracker.errors import DataError, InfeasibleError, ParameterError, TrackerWarning
from robust_tracker.risk.replay import Replay, replay
from robust_tracker.strategy.base import Tracker, make_panel
from robust_tracker.trades.outside import left_alone, outside_sales
from robust_tracker.trades.plan import Plan
from robust_tracker.trades.sizing import Sizer, order_costs

# Rounding that misplaces this share of the value rivals the error of the strategy itself.
_TOO_COARSE = 0.1
_SAME_WEIGHT = 1e-6


def make_plan(
    strategy: Tracker,
    market: Market,
    holdings: Holdings | None,
    execution: Any,
    *,
    deposit: float,
    no_buy: Any,
    no_sell: Any,
    buy_only: bool,
    sell: Any,
    prices: Any,
    as_of: Any,
) -> Plan:
    """See `Tracker.plan`."""
    panel, execution = make_panel(strategy, market), check_execution(execution)
    holdings = Holdings(cash=execution.cash) if holdings is None else holdings
    if not isinstance(holdings, Holdings):
        raise ParameterError(
            f"holdings must be Holdings; got {type(holdings).__name__}. Use Holdings({{'AAPL': "
            "120}, cash=5000) or, for a file, read_holdings."
        )
    assets, given = market.prices.columns, quotes.check_prices(prices)
    notes, book = quotes.check_age(market, as_of), quotes.quote(market, holdings, given)
    quotes.marked("prices", list(given), assets, book.outside)
    quotes.check_listed(book, np.asarray(panel.has_price[-panel.wait :].any(axis=0)))
    sales = outside_sales(book, holdings, checks.labels("sell", sell), execution)
    flow = checks.number("deposit", deposit) - float((sales["amount"] + sales["cost"]).sum())
    price, cash = np.nan_to_num(book.prices, nan=1.0), holdings.cash + flow
    if (value := cash + float(book.shares @ price)) <= 0:
        raise ParameterError(
            f"The tracked holdings and the cash would be worth {value:,.2f}. Deposit more, or "
            f"withdraw less. {' '.join(left_alone(book.outside, holdings))}".strip()
        )
    costs = costs_of(execution, panel.assets, market.periods_per_year)
    tradable = book.is_current & panel.tradable[-1]
    terms = TradeRestrictions(
        quotes.marked("no_buy", no_buy, assets, book.outside) | (panel.tradable[-1] & ~tradable),
        quotes.marked("no_sell", no_sell, assets, book.outside)
        | ((checks.flag("buy_only", buy_only) | ~tradable) & (book.shares > 0)),
        float(np.median(costs.fees + costs.slippage)),
        float(np.median(costs.fixed_fees)) / value,
    )
    sizer = Sizer(book.shares, price, cash, flow, costs, terms, tradable)
    return _plan(replay(strategy, with_latest_weights(market)), sizer, book, holdings, sales, notes)


def _decide(past: Replay, sizer: Sizer) -> Decision:
    window = Window(past.panel, past.bar, restrictions=sizer.terms)
    if not window.columns.size:
        raise DataError(
            f"No asset of {past.panel.market!r} is eligible on its last bar. Update the prices."
        )
    try:
        return step(past.strategy, window, sizer.held, past.state)[0]
    except InfeasibleError as error:
        if sizer.terms.no_buy.any() or sizer.terms.no_sell.any():
            error.args = (f"{error} no_buy, no_sell and buy_only count as constraints here.",)
        raise


def _plan(
    past: Replay,
    sizer: Sizer,
    book: Quotes,
    holdings: Holdings,
    sales: pd.DataFrame,
    notes: list[str],
) -> Plan:
    market, decision = past.panel.market, _decide(past, sizer)
    assets = market.prices.columns
    limits, target = decision.limits, sizer.within_terms(decision.weights)
    quotes.check_priced(book.prices, target != 0, book.symbols)
    orders, reasons = sizer.orders(target, np.inf if limits is None else limits.region.upper)
    price, value, charges = (
        sizer.prices,
        sizer.value,
        order_costs(sizer.costs, orders, sizer.prices),
    )
    before, after = book.shares * price, (book.shares + orders) * price / (value - charges.sum())
    columns = {"shares": orders, "reference_price": price, "amount": orders * price}
    columns |= {"cost": charges, "weight_before": before / value, "weight_after": after}
    table = _order_table(sales, pd.DataFrame({"symbol": book.symbols, **columns})[orders != 0])

    risk_before = past.risk(before / (value - sizer.flow) if value > sizer.flow else 0.0 * before)
    risk_after = past.risk(after)
    gain, paid = risk_before.expected - risk_after.expected, charges.sum() / value
    is_worthwhile = sizer.must_move_cash or broken(limits, sizer.held, assets) or gain > paid
    if table.empty:
        notes.append("There is nothing to trade.")
    elif not is_worthwhile:
        notes.append(
            f"Trading is not worth its cost: it takes {paid:.3%} of the value, and changes the "
            f"expected tracking error by {-gain:+.3%} a year."
        )
    if beyond := broken(limits, after / (1.0 - sizer.costs.reserve), assets):
        cause = "Rounding, orders left out or your bans leave the holdings beyond"
        notes.append(f"{cause} {'; '.join(beyond)}.")
    kept = {name: x for name, x in book.outside.items() if name not in set(sales["symbol"])}
    notes += left_alone(kept, holdings)
    is_unmoved = np.abs(target - sizer.held) < _SAME_WEIGHT
    notes += _left_out(past, sizer, book, np.where((orders != 0) | is_unmoved, TRADED, reasons))
    notes += _check_size(sizer, target, after, reasons)
    shares = dict(zip(book.symbols, book.shares + orders, strict=True)) | kept
    return Plan(
        market=market.name,
        date=book.date,
        orders=table,
        after=Holdings(shares, sizer.cash_after(orders), others=holdings.others),
        value=value,
        turnover=float(table["amount"].sum() / value),
        risk_before=risk_before,
        risk_after=risk_after,
        target=pd.Series(target, assets, name="target")[target != 0],
        binding=(*binding(limits, target, assets), *_bans(sizer, book, is_unmoved)),
        worthwhile=bool(is_worthwhile and not table.empty),
        notes=(*notes, *risk_after.notes),
    )


def _order_table(*parts: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(parts).astype({"symbol": object})
    table.insert(1, "side", np.where(table["shares"] > 0, "buy", "sell"))
    table[["shares", "amount"]] = table[["shares", "amount"]].abs()
    return table.sort_values(["side", "amount"], ascending=False, ignore_index=True)


def _bans(sizer: Sizer, book: Quotes, is_unmoved: Flags) -> Iterator[str]:
    """Name the holdings that stay as they are under a ban."""
    stays = is_unmoved & sizer.tradable & (book.shares != 0)
    for name, banned in (
        ("no_buy", sizer.terms.no_buy),
        ("no_sell or buy_only", sizer.terms.no_sell),
    ):
        if (stuck := np.flatnonzero(stays & banned)).size:
            yield f"{name}: {names_text(book.symbols[i] for i in stuck)}"


def _left_out(past: Replay, sizer: Sizer, book: Quotes, reasons: Reasons) -> Iterator[str]:
    is_held = book.shares != 0
    groups = {"Without a current price, so not traded": is_held & ~sizer.tradable}
    is_unwanted = is_held & sizer.tradable & ~past.panel.eligible[past.bar]
    groups["No member now, or with too few prices, so not wanted"] = is_unwanted
    for code in np.unique(reasons[reasons >= IN_BAND]):
        groups[REASONS[code].capitalize()] = reasons == code
    for text, flags in groups.items():
        if flags.any():
            yield f"{text}: {names_text(book.symbols[i] for i in np.flatnonzero(flags))}."


def _check_size(sizer: Sizer, target: Floats, after: Floats, reasons: Reasons) -> list[str]:
    is_rounded = (sizer.costs.lots > 0) & np.isin(reasons, (TRADED, BELOW_ONE_SHARE))
    misplaced = np.abs(after - target * (1.0 - sizer.costs.reserve))[is_rounded].sum()
    if misplaced < _TOO_COARSE:
        return []
    text = (
        f"An account of {sizer.value:,.0f} is too small for {np.count_nonzero(target)} stocks in "
        f"whole shares or lots: rounding misplaces {misplaced:.0%} of it. Lower max_assets, or "
        "allow fractional shares."
    )
    warnings.warn(text, TrackerWarning, stacklevel=5)
    return [text]
