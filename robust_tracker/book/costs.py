"""What an order costs. The planner, the venue and the compiled loop all use this one formula."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.book.execution import GAPS, RATES, Execution, rates_of
from robust_tracker.core.jit.compiled import kernel

_NO_CAP = 1e100  # Infinity times an amount of zero would be NaN.


class Costs(NamedTuple):
    """`Execution`, with one value for each asset. The borrow fee is for one bar.

    Saved backtests hold this tuple, so a new field goes last and has a default.
    """

    fees: Floats
    slippage: Floats
    fixed_fees: Floats
    borrow_fee: Floats
    band: float
    whole_shares: bool  # whether any asset has a lot size
    lot_sizes: Floats = np.zeros(0)  # zero for fractional shares
    min_order: float = 0.0
    reserve: float = 0.0
    fills_gaps: bool = False
    per_share_fee: Floats = np.zeros(0)
    min_fee: Floats = np.zeros(0)
    max_fee: Floats = np.zeros(0)
    max_fee_rate: Floats = np.zeros(0)

    @property
    def least_fees(self) -> Floats:
        """What even a small order pays."""
        return np.minimum(np.maximum(self.fixed_fees, self.min_fee), self.max_fee)

    def rates(self, prices: Floats) -> Floats:
        """The costs that grow with an order, as a share of its amount."""
        commission = np.minimum(self.fees + self.per_share_fee / prices, self.max_fee_rate)
        return commission + self.slippage

    def completed(self) -> "Costs":
        """The costs of a saved run, with the fields that its release did not have."""
        plain = Execution(whole_shares=bool(self.whole_shares))
        defaults = costs_of(plain, range(self.fees.shape[-1]), 1.0)
        pairs: zip[tuple[Any, Any]] = zip(self, defaults, strict=True)
        return Costs._make(saved if np.size(saved) else default for saved, default in pairs)

    def latest(self) -> "Costs":
        """The costs at the last bar of a run. A paper account may have a row for each bar."""
        return Costs._make(x[-1].copy() if np.ndim(x) == 2 else x for x in self)  # type: ignore[index]


def costs_of(
    execution: Execution, assets: Sequence[Hashable], periods_per_year: float, foreign: Any = False
) -> Costs:
    """Spread the settings over the assets. `foreign` flags those in another currency."""
    rates: dict[str, Any] = {name: rates_of(execution, name, assets) for name in RATES}
    rates["borrow_fee"] /= periods_per_year
    rates["slippage"] += execution.conversion_fee * np.asarray(foreign)
    for name in ("max_fee", "max_fee_rate"):
        rates[name][rates[name] == 0] = _NO_CAP
    lot_sizes = rates_of(execution, "lot_size", assets, others=0.0)
    lot_sizes[lot_sizes == 0] = float(execution.whole_shares)
    return Costs(
        **rates,
        band=execution.band,
        whole_shares=bool(lot_sizes.any()),
        lot_sizes=lot_sizes,
        min_order=execution.min_order,
        reserve=execution.cash_reserve,
        fills_gaps=execution.cash_placement == GAPS,
    )


def price_and_fee(costs: Costs, assets: Any, shares: Any, closes: Any) -> tuple[Any, Any]:
    """The price at which an order is filled, and its fee: of one asset, or of an array of them."""
    price = closes * (1.0 + np.copysign(costs.slippage[assets], shares))
    amount = abs(shares) * price
    fee = amount * costs.fees[assets] + costs.fixed_fees[assets]
    fee = np.maximum(fee + abs(shares) * costs.per_share_fee[assets], costs.min_fee[assets])
    cap = np.minimum(costs.max_fee[assets], amount * costs.max_fee_rate[assets])
    return price, np.minimum(fee, cap)


_price_and_fee = kernel(price_and_fee)


@kernel
def order_cost(costs: Costs, asset: int, shares: float, close: float) -> float:
    """One order's slippage and fee, for kernels."""
    if shares == 0.0:
        return 0.0
    return (
        abs(shares) * close * costs.slippage[asset] + _price_and_fee(costs, asset, shares, close)[1]
    )


def order_costs(costs: Costs, shares: Floats, closes: Floats) -> Floats:
    """The slippage and the fee of an order in each asset."""
    paid, assets = np.zeros(shares.size), shares.nonzero()[0]
    prices, fees = price_and_fee(costs, assets, shares[assets], closes[assets])
    paid[assets] = shares[assets] * (prices - closes[assets]) + fees
    return paid


def borrow_fees(shares: Floats, previous_closes: Floats, rates: Floats) -> Floats:
    """What short positions pay for one bar, as amounts below zero."""
    return np.where(shares < 0, shares * previous_closes * rates, 0.0)
