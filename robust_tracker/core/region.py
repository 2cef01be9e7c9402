"""The feasible portfolios, as arrays, and the first-order conditions on them."""

import math
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import entry_point, kernel

# The first rows of every region. Group limits follow them.
BUDGET, GROSS, TURNOVER, FIRST_GROUP = range(4)

# What the rows that limit a score are called.
EXPOSURE, TILT = "exposure", "tilt"

# A row closer to its limit than this is at the limit.
ROW_TOLERANCE = 1e-12


class LimitName(NamedTuple):
    """What a row, or some assets' bounds, are called in messages."""

    limit: str  # such as "max_weight"
    subject: str = ""  # the assets, the sector or the score that it limits
    setting: str = ""  # the limit with its value, if `limit` leaves that out

    def __str__(self) -> str:
        return f"{self.limit}: {self.subject}" if self.subject else self.limit


class Region(NamedTuple):
    """lower ≤ u ≤ upper, floors ≤ rows(u) ≤ caps, at a cost of penalty · Σ costs·|u − holdings|.

    The rows are Σu, Σ|u|, Σ|u − holdings| and groups @ u.
    """

    lower: Floats
    upper: Floats
    holdings: Floats
    groups: Floats  # (groups, assets)
    floors: Floats
    caps: Floats
    penalty: float
    costs: Floats = np.empty(0)  # by asset, from 0 to 1; empty if all are 1
    names: tuple[LimitName, ...] | None = None  # of the rows


def unnamed(region: Region) -> Region:
    """The region as kernels take it."""
    return region._replace(names=None)


def with_row(region: Region, name: LimitName, row: Floats, floor: float, cap: float) -> Region:
    """The region with one more limit: floor ≤ row @ u ≤ cap."""
    return region._replace(
        groups=np.vstack([region.groups, row]),
        floors=np.append(region.floors, floor),
        caps=np.append(region.caps, cap),
        names=(*(region.names or ()), name),
    )


def penalties(region: Region) -> Floats:
    """What one unit of turnover costs in each asset."""
    return region.penalty * (region.costs if region.costs.size else np.ones(region.lower.size))


@kernel
def penalty_of(region: Region, asset: int) -> float:
    return region.penalty * region.costs[asset] if region.costs.size else region.penalty


@kernel
def row_value(region: Region, row: int, weights: Floats) -> float:
    total = 0.0
    for i in range(weights.size):
        if row == BUDGET:
            total += weights[i]
        elif row == GROSS:
            total += abs(weights[i])
        elif row == TURNOVER:
            total += abs(weights[i] - region.holdings[i])
        else:
            total += region.groups[row - FIRST_GROUP, i] * weights[i]
    return total


@kernel
def added_cost(region: Region, weights: Floats, step: Floats) -> float:
    """The change in the cost of turnover over a step, without losing a small step to rounding."""
    total = 0.0
    for i in range(weights.size):
        ahead = (weights[i] - region.holdings[i]) * math.copysign(1.0, step[i])
        total += penalty_of(region, i) * max(abs(step[i]) + 2.0 * min(ahead, 0.0), -abs(step[i]))
    return total


@kernel
def row_slope(region: Region, row: int, asset: int, weight: float, side: float) -> float:
    """A row's derivative in one weight, on the `side` (±1) of it: two rows have a kink."""
    if row == BUDGET:
        return 1.0
    if row >= FIRST_GROUP:
        return region.groups[row - FIRST_GROUP, asset]
    kink = 0.0 if row == GROSS else region.holdings[asset]
    return side if weight == kink else (1.0 if weight > kink else -1.0)


@kernel
def next_stop(region: Region, asset: int, weight: float, side: float) -> float:
    """The nearest bound or kink beyond `weight` on the `side` (±1); `weight` if it is a bound."""
    stop = region.upper[asset] if side > 0.0 else region.lower[asset]
    if region.caps[GROSS] < math.inf and side * weight < 0.0 < side * stop:
        stop = 0.0
    if region.caps[TURNOVER] < math.inf or region.penalty > 0.0:
        held = region.holdings[asset]
        if side * weight < side * held < side * stop:
            stop = held
    return stop


@kernel
def rests(region: Region, asset: int, weight: float) -> bool:
    """Whether `weight` is on a bound or a kink."""
    if weight == region.lower[asset] or weight == region.upper[asset]:
        return True
    if weight == 0.0 and region.caps[GROSS] < math.inf:
        return True
    watched = region.caps[TURNOVER] < math.inf or region.penalty > 0.0
    return watched and weight == region.holdings[asset]


@kernel
def descent_rate(
    region: Region, multipliers: Floats, asset: int, weight: float, gradient: float, side: float
) -> float:
    """How fast the Lagrangian falls as one weight moves to the `side` (±1); 0 at a bound."""
    if weight == (region.upper[asset] if side > 0.0 else region.lower[asset]):
        return 0.0
    slope = gradient + multipliers[BUDGET]
    if region.penalty > 0.0:
        slope += penalty_of(region, asset) * row_slope(region, TURNOVER, asset, weight, side)
    for row in range(GROSS, multipliers.size):
        if multipliers[row] != 0.0:
            slope += multipliers[row] * row_slope(region, row, asset, weight, side)
    return -side * slope


@kernel
def stationarity_error(
    region: Region, multipliers: Floats, weights: Floats, gradient: Floats
) -> float:
    """The largest breach of the KKT conditions in the weights, in the gradient's units."""
    worst = 0.0
    for i in range(weights.size):
        for side in (-1.0, 1.0):
            worst = max(worst, descent_rate(region, multipliers, i, weights[i], gradient[i], side))
    for row in range(GROSS, multipliers.size):
        if multipliers[row] != 0.0:
            limit = region.caps[row] if multipliers[row] > 0.0 else region.floors[row]
            slack = min(abs(limit - row_value(region, row, weights)), 1.0)
            worst = max(worst, abs(multipliers[row]) * slack)
    return worst


@kernel
def worst_breach(region: Region, weights: Floats) -> float:
    """The largest amount by which a row is outside its limits."""
    worst = 0.0
    for row in range(region.caps.size):
        if region.caps[row] < math.inf or region.floors[row] > -math.inf:
            value = row_value(region, row, weights)
            worst = max(worst, max(value - region.caps[row], region.floors[row] - value))
    return worst


@entry_point
def is_bounded(region: Region) -> bool:
    """Whether no direction lets the weights grow without limit or cost."""
    if min(region.caps[GROSS], region.caps[TURNOVER]) < math.inf or region.penalty > 0.0:
        return True
    can_fall = can_rise = False
    for i in range(region.lower.size):
        can_fall |= region.lower[i] == -math.inf
        can_rise |= region.upper[i] == math.inf
    return not (can_fall and can_rise and region.lower.size > 1)
