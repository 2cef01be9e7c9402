"""What each asset's weight costs in tax and fees, cut into the convex pieces of the search."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.core.region import FIRST_GROUP, TURNOVER, Region
from robust_tracker.tax.lots import SaleCurve
from robust_tracker.tax.search import OUT, Segments

_SAME = 1e-12


class _Range(NamedTuple):
    """Weights from `low` to `high`. The cost and the realised gain are those at `low`."""

    low: float
    high: float
    cost: float
    cost_slope: float
    gain: float
    gain_slope: float


class Trading(NamedTuple):
    """One decision's choices, for the assets of a region. Amounts are shares of the value."""

    region: Region
    curves: dict[int, SaleCurve]  # of the holdings, with weights in place of shares
    rates: Floats  # the cost of each unit traded
    order_fees: Floats
    may_leave: Flags  # The weight may be zero in spite of its lower bound.
    max_gains: float

    def segments(self, *, rough: bool = False) -> Segments:
        """The choices as the search takes them.

        `rough` gives a convex problem to start from: each asset has one piece, without order fees
        and without any tax saved by a loss.
        """
        region, rows = self.region, list[tuple[float, ...]]()
        for asset in range(self.rates.size):
            rows += [(asset, *each) for each in self._pieces(asset, rough)]
        owners, piece, low, high, cost, cost_slope, gain, gain_slope = np.transpose(rows)
        owners = owners.astype(np.int64)
        held, groups = region.holdings[owners], region.groups[:, owners]
        side = np.where(low < held - _SAME, -1.0, 1.0)
        return Segments(
            owners,
            piece.astype(np.int64),
            low,
            high - low,
            np.vstack([cost, low, np.abs(low - held), gain, groups * low]),
            np.vstack([cost_slope, np.ones(low.size), side, gain_slope, groups]),
            np.array([1.0, -math.inf, -math.inf, *region.floors[FIRST_GROUP:]]),
            np.array([1.0, region.caps[TURNOVER], self.max_gains, *region.caps[FIRST_GROUP:]]),
        )

    def _pieces(self, asset: int, rough: bool) -> Iterator[tuple[float, ...]]:
        region, fee = self.region, 0.0 if rough else float(self.order_fees[asset])
        held, lower, upper = region.holdings[asset], region.lower[asset], region.upper[asset]
        sales = list(self._sales(asset, fee, rough))
        stay = _Range(held, held, 0.0, 0.0, 0.0, 0.0)
        if self.may_leave[asset]:
            largest_sale = next(self._sales(asset, fee, False), stay)
            if largest_sale.low == 0:
                yield OUT, *largest_sale._replace(high=0.0)
        purchases = _Range(held, math.inf, fee, self.rates[asset], 0.0, 0.0)
        piece, last = OUT, None
        ranges = [*filter(None, (_within(x, lower, min(upper, 1.0)) for x in (*sales, purchases)))]
        for each in ranges:
            piece += not (last and (rough or self._continues(last, each)))
            yield piece, *each
            last = each
        # If no range is left, the asset stays as it is, as no wash sale is made to meet a bound.
        if not ranges or (fee and lower <= held <= upper):
            yield piece + 1, *stay

    def _sales(self, asset: int, fee: float, rough: bool) -> Iterator[_Range]:
        """The range of weights for each lot's sale, lowest first. Wash sales are left out."""
        if asset not in self.curves:
            return
        sold, gains, taxes, (first, last) = self.curves[asset]
        held, sizes = self.region.holdings[asset], np.maximum(np.diff(sold), 1e-300)
        slopes = np.diff([taxes, gains]) / sizes
        if rough:
            slopes, last = np.maximum.accumulate(np.maximum(slopes, 0.0), axis=1), math.inf
        slopes[0] += self.rates[asset]
        costs, gains = np.cumsum(slopes * sizes, axis=1)
        for k in reversed(range(sizes.size)):
            low = held - sold[k + 1] if k + 1 < sizes.size else 0.0
            each = _Range(
                low, held - sold[k], costs[k] + fee, -slopes[0, k], gains[k], -slopes[1, k]
            )
            if sold[k + 1] <= first + _SAME or sold[k] >= last - _SAME:
                yield each
            elif sold[k + 1] >= last - _SAME:
                yield each._replace(high=low)

    def _continues(self, below: _Range, above: _Range) -> bool:
        """Whether the two ranges meet, and the cost and any capped gain are convex there."""
        is_convex = below.cost_slope <= above.cost_slope + _SAME
        is_convex &= self.max_gains == math.inf or below.gain_slope <= above.gain_slope + _SAME
        return is_convex and abs(below.high - above.low) < _SAME


def _within(each: _Range, lower: float, upper: float) -> _Range | None:
    low, high = max(each.low, lower), min(each.high, upper)
    cost, gain = (x + slope * (low - each.low) for x, slope in (each[2:4], each[4:]))
    return _Range(low, high, cost, each.cost_slope, gain, each.gain_slope) if low <= high else None
