"""Positions that the strategy does not track."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.book.costs import costs_of, order_costs
from robust_tracker.book.execution import RATES, Execution
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.market import Market, with_index_facts
from robust_tracker.data.quotes import QuotedHoldings, names_text
from robust_tracker.data.symbols import match_symbols
from robust_tracker.errors import DataError, ParameterError


def managed_assets(market: Market, names: Any) -> list[Hashable]:
    """The market's assets for the holdings outside the index that the strategy is to manage."""
    listed = checks.labels("manage", names)
    found = match_symbols(listed, market.prices.columns)
    if unpriced := [name for name in listed if name not in found]:
        raise DataError(
            f"To manage {names_text(unpriced)}, the strategy needs its past prices. Add them to "
            "the market's prices, or sell the holding with `sell` / `--sell`."
        )
    return list(found.values())


def with_managed(market: Market, names: Any) -> Market:
    """In a market that lists no members, the managed holdings must not count as members."""
    managed = managed_assets(market, names) if isinstance(market, Market) else []
    if not managed or market.membership is not None:
        return market
    members = pd.DataFrame(True, market.prices.index, market.prices.columns)
    members[managed] = False
    return with_index_facts(market, members, None, None)


def outside_sales(
    held: QuotedHoldings, holdings: Holdings, names: tuple[Hashable, ...], execution: Execution
) -> pd.DataFrame:
    """Orders that close untracked positions, at the costs of an asset that is not named."""
    for name in names:
        if name in holdings.others:
            raise ParameterError(
                f"A trade list can sell only shares, and {name} is not a holding of shares "
                f"({holdings.others[name]}). Sell it yourself, and give the proceeds as a deposit."
            )
        if name not in held.outside:
            raise ParameterError(
                "`sell` / `--sell` is for holdings that are not among the strategy's assets "
                f"({names_text(held.outside) or 'you have none'}), and {name!r} is not one. To "
                "sell one of the strategy's assets, name it in `exclude` / `--exclude`."
            )
        if name not in held.outside_prices:
            raise DataError(f"There is no price for {name}. Give it in `prices` / `--price`.")
    orders = -np.array([held.outside[name] for name in names], float)
    prices = np.array([held.outside_prices[name] / held.units.rate(name) for name in names], float)
    rates: dict[str, Any] = {
        name: rate.get(checks.OTHERS, max(rate.values(), default=0.0))
        for name in RATES
        if isinstance(rate := getattr(execution, name), dict)
    }
    costs = costs_of(
        replace(execution, lot_size=0, **rates), names, 1, held.units.is_foreign(names)
    )
    charges = order_costs(costs, orders, prices)
    columns = {"shares": orders, "reference_price": prices, "amount": orders * prices}
    columns |= {"cost": charges, "weight_before": 0.0 * prices, "weight_after": 0.0 * prices}
    return pd.DataFrame({"symbol": pd.Series(names, dtype=object), **columns})


def left_alone(outside: dict[Hashable, float], holdings: Holdings) -> Iterator[str]:
    if outside:
        yield (
            "These holdings are not among the strategy's assets, so they are left alone and not "
            f"counted in the value: {names_text(outside)}. To sell them, name them in `sell` / "
            "`--sell`. To let the strategy count and manage them, as a paper account does, name "
            "them in `manage` / `--manage`."
        )
    if holdings.others:
        listed = names_text(f"{name} ({text})" for name, text in holdings.others.items())
        yield (
            "These positions are not shares, so they are left alone and not counted in the value: "
            f"{listed}."
        )
