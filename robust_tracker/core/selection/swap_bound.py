"""A lower bound on the objective after one swap, with the weights' limits and trading costs.

At the optimum, each weight's limits and cost lie above their tangent. With the tangents in their
place, the problem after a swap is least squares, and the table has its answer.
"""

import math

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.region import Region, penalties
from robust_tracker.core.selection.swaps import SwapTable

_STATIONARY = 1e-8  # as a share of the largest slope


class SwapBound:
    """Bounds the swaps from the optimal `weights` of the table's members."""

    def __init__(self, table: SwapTable, region: Region, weights: Floats) -> None:
        self.table, self.region, self.weights = table, region, weights
        members, self.penalties = table.members, penalties(region)
        penalty = self.penalties[members]
        gradient, held = 2.0 * weights @ table.rows, region.holdings[members]
        down = gradient[members] + np.where(weights > held, penalty, -penalty)
        up = gradient[members] + np.where(weights < held, -penalty, penalty)
        # The budget's multiplier lies between these, unless a limit on a sum of weights binds.
        least = down[weights > region.lower[members]].max(initial=-math.inf)
        most = up[weights < region.upper[members]].min(initial=math.inf)
        self.is_known = -math.inf < least - most <= _STATIONARY * np.abs(gradient).max()
        self.slopes = gradient - (least if self.is_known else 0.0)
        self.scaled = table.inverse.sum(axis=1)

    def least_change(self, place: int, asset: int) -> float:
        """The objective changes by at least this if `asset` takes the place of a member."""
        table, region, scaled = self.table, self.region, self.scaled
        precision = scaled.sum()
        freedom = table.inverse[place, place] - scaled[place] ** 2 / precision
        if not self.is_known or freedom <= 0.0:
            return -math.inf
        member, sold = table.members[place], self.weights[place]
        lack = 1.0 - table.slopes[:, asset].sum()
        replaced = table.slopes[place, asset] + scaled[place] * lack / precision
        # In the entrant's weight x, the change is  curvature·x² + slope·x + its cost + the rest.
        curvature = max(table.unexplained[asset], table.ridge) + lack**2 / precision
        curvature += replaced**2 / freedom
        slope = self.slopes[asset] - 2.0 * replaced * sold / freedom
        held, penalty = region.holdings[asset], self.penalties[asset]
        if_buying, if_selling = (-0.5 * (slope + cost) / curvature for cost in (penalty, -penalty))
        x = min(max(held, if_buying), if_selling)
        x = min(max(x, region.lower[asset]), region.upper[asset])
        closed = region.holdings[member]
        cost = penalty * (abs(x - held) - abs(held))
        cost += self.penalties[member] * (abs(closed) - abs(sold - closed))
        rest = sold**2 / freedom - self.slopes[member] * sold
        return float((curvature * x + slope) * x + cost + rest)
