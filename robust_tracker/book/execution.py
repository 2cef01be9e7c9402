"""How target weights are traded, and what that costs."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.errors import ParameterError
from robust_tracker.tax.rules import Tax

Rate = float | Mapping[Hashable, float]

# A rate this high is a percentage given by mistake, and the costs of a rebalance would not settle.
_LIMITS = {"fees": 0.2, "slippage": 0.2, "borrow_fee": np.inf, "max_fee_rate": 0.2}
# The costs, each of which may differ by asset: fractions, and then amounts of cash.
RATES = (*_LIMITS, "fixed_fees", "per_share_fee", "min_fee", "max_fee")
CASH_PLACEMENTS = PRO_RATA, GAPS = "pro-rata", "gaps"


@dataclass(frozen=True)
class Execution:
    """Costs and frictions. By default there are none.

    Each cost is one number, or a mapping from asset to number in which the key "*" stands for all
    assets not named.

    Parameters
    ----------
    fees
        A share of each order's value: 0.001 is 10 basis points.
    slippage
        The share by which a fill is worse than the close.
    fixed_fees
        An amount of cash for each order. An order worth less than its costs is left out.
    borrow_fee
        A yearly rate on the value of short positions. It is charged each bar.
    cash
        The starting cash.
    whole_shares
        Hold whole numbers of shares. What rounding leaves over stays in cash.
    band
        Leave a position alone if its weight is this close to its target: 0.005 is half a point.
    delay
        The number of bars from a decision to its fill, at that later bar's close.
    cash_reserve
        The share of the value that each rebalance leaves in cash: 0.02 is 2 %. The strategy's
        weights, and its limits, are shares of the rest.
    min_order
        The smallest order, in cash. The other orders make up for one that is left out.
    lot_size
        Trade multiples of this many shares, such as 100, except to close a position. In a mapping,
        assets that are not named follow `whole_shares`.
    cash_placement : {"pro-rata", "gaps"}, optional
        How deposits, withdrawals and left-over cash are placed. By default a backtest and a paper
        account use "pro-rata", and a trade list uses "gaps". Set it to make all three alike.

        - "pro-rata": between rebalances, all holdings grow or shrink alike. A withdrawal is raised
          in spite of the band and the minimum order.
        - "gaps": a deposit buys what is furthest below its target, down to the last whole share,
          and a withdrawal sells what is furthest above. A position within its `band` is traded
          only if the money cannot be moved otherwise. Every order respects `min_order`, and cash
          stays above zero. Without a deposit or withdrawal, nothing is traded if every holding is
          within a share or a lot of its target.

        With either value, if each order has a fee, a deposit or withdrawal is spread over only as
        many orders as are worth their fees.
    per_share_fee
        A commission in cash for each share traded. Prices that are adjusted for later splits give
        more shares than were really traded, and so overstate it.
    min_fee
        The least that an order pays. An order's fee is the sum of `fees`, `fixed_fees` and
        `per_share_fee`, raised to this minimum.
    max_fee, max_fee_rate
        The most that an order pays, in cash or as a share of the order's value. If this cap is
        below `min_fee`, the cap wins. Zero means that there is no cap.
    conversion_fee
        A share of the value of each order in an asset that is quoted in another currency than the
        account's. Like a bank's spread it worsens the fill, so it is counted as slippage.
    tax
        Keep tax lots by these rules, and report the gains that are realised. See `Tax`.

    Examples
    --------
    >>> execution = rt.Execution(fees=0.001, lot_size=10, cash_reserve=0.02)
    >>> portfolio = rt.EqualWeight(rebalance="1y").backtest(rt.load_sample("simulated"), execution)
    >>> bool((portfolio.assets() % 10 == 0).all(axis=None))
    True
    """

    fees: Rate = 0.0
    slippage: Rate = 0.0
    fixed_fees: Rate = 0.0
    borrow_fee: Rate = 0.0
    cash: float = 1_000_000.0
    whole_shares: bool = False
    band: float = 0.0
    delay: int = 0
    _: KW_ONLY
    cash_reserve: float = 0.0
    min_order: float = 0.0
    lot_size: Rate = 0.0
    cash_placement: str | None = None
    conversion_fee: float = 0.0
    per_share_fee: Rate = 0.0
    min_fee: Rate = 0.0
    max_fee: Rate = 0.0
    max_fee_rate: Rate = 0.0
    tax: Tax | None = None

    def __post_init__(self) -> None:
        cleaned: dict[str, Any] = {name: _clean(name, getattr(self, name)) for name in RATES}
        cleaned["cash"] = checks.number("cash", self.cash, above=0)
        cleaned["whole_shares"] = checks.flag("whole_shares", self.whole_shares)
        cleaned["band"] = checks.number("band", self.band, minimum=0, below=1)
        cleaned["delay"] = checks.integer("delay", self.delay, minimum=0)
        cleaned["cash_reserve"] = checks.number(
            "cash_reserve (a fraction: 0.02 is 2 %)", self.cash_reserve, minimum=0, below=1
        )
        cleaned["min_order"] = checks.number("min_order", self.min_order, minimum=0)
        cleaned["conversion_fee"] = checks.number(
            "conversion_fee (a fraction: 0.001 is 0.1 %)",
            self.conversion_fee,
            minimum=0,
            maximum=0.2,
        )
        cleaned["lot_size"] = _clean("lot_size", self.lot_size)
        if (placement := self.cash_placement) is not None:
            cleaned["cash_placement"] = checks.keyword("cash_placement", placement, CASH_PLACEMENTS)
        if self.tax is not None:
            cleaned["tax"] = checks.record("tax", self.tax, Tax)
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)


def check_execution(execution: Any) -> Execution:
    """Return the given settings, or the defaults for None."""
    return _defaults() if execution is None else checks.record("execution", execution, Execution)


@functools.cache
def _defaults() -> Execution:
    return Execution()


def _clean(name: str, rate: Any) -> Rate:
    if hasattr(rate, "items"):
        return {asset: _rate(name, f" of {asset!r}", x) for asset, x in rate.items()}
    return _rate(name, "", rate)


def _rate(name: str, owner: str, value: Any) -> float:
    unit = " (a fraction: 0.001 is 0.1 %)" if name in _LIMITS else ""
    return checks.number(
        f"{name}{owner}{unit}", value, minimum=0, maximum=_LIMITS.get(name, np.inf)
    )


def rates_of(
    execution: Execution, name: str, assets: Sequence[Hashable], others: float = np.nan
) -> Floats:
    """Return one of the settings for each asset. `others` stands in for a missing "*"."""
    rate = getattr(execution, name)
    if not isinstance(rate, Mapping):
        return np.full(len(assets), rate)
    named = {asset: value for asset, value in rate.items() if asset != checks.OTHERS}
    rates = np.full(len(assets), rate.get(checks.OTHERS, others))
    rates[checks.positions_of(name, list(named), assets)] = list(named.values())
    if np.isnan(rates).any():
        raise ParameterError(
            f"{name} has no value for {assets[int(np.isnan(rates).argmax())]!r}. Add it, or give "
            f'the value for all other assets under the key "{checks.OTHERS}".'
        )
    return rates
