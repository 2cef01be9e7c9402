"""The paper's three losses of the shortfall x = index return − portfolio return (section 4)."""

import math

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.jit.compiled import entry_point, kernel

QUADRATIC, DOWNSIDE, SHORTFALL = range(3)
LOSSES = {"quadratic": QUADRATIC, "downside": DOWNSIDE, "shortfall": SHORTFALL}

_NORMAL_PEAK = 1.0 / math.sqrt(2.0 * math.pi)
_ROOT_HALF = math.sqrt(0.5)

# exp(z²/2) and (Φ(z) − ½) / (z·φ(z)) in powers of z², exact to rounding within the range.
_TERMS, _SERIES_RANGE = 19, 1.5
_GROWTH_SERIES = 1.0 / np.cumprod([1.0, *range(2, 2 * _TERMS, 2)])
_AREA_SERIES = 1.0 / np.cumprod(np.arange(1.0, 2 * _TERMS, 2))


@kernel
def _normal_curve(z: Floats, height: Floats, below: Floats) -> None:
    """Write φ(z) and Φ(z). Near zero, two series vectorise where exp and erfc do not."""
    for t in range(z.size):
        square, growth, area = z[t] * z[t], 0.0, 0.0
        for k in range(_TERMS - 1, -1, -1):
            growth = growth * square + _GROWTH_SERIES[k]
            area = area * square + _AREA_SERIES[k]
        height[t] = _NORMAL_PEAK / growth
        below[t] = 0.5 + height[t] * z[t] * area
    for t in range(z.size):
        if abs(z[t]) > _SERIES_RANGE:
            height[t] = _NORMAL_PEAK * math.exp(-0.5 * z[t] * z[t])
            below[t] = 0.5 * math.erfc(-z[t] * _ROOT_HALF)


@kernel
def evaluate_loss(
    kind: int, eps: float, shortfall: Floats, value: Floats, slope: Floats, curvature: Floats
) -> None:
    """Write the smoothed loss ℓ(x) and its first two derivatives."""
    if kind == QUADRATIC:  # ℓ = x², the −H of Theorem 3.1
        for t in range(shortfall.size):
            value[t] = shortfall[t] * shortfall[t]
            slope[t] = 2.0 * shortfall[t]
            curvature[t] = 2.0
    elif kind == DOWNSIDE:
        # With z = x/ε: ℓ = (x² + ε²)·Φ(z) + xε·φ(z) (15); ℓ′ = 2x·Φ(z) + 2ε·φ(z), ℓ″ = 2Φ(z) (16).
        for t in range(shortfall.size):
            value[t] = shortfall[t] / eps
        _normal_curve(value[: shortfall.size], slope, curvature)
        for t in range(shortfall.size):
            z, below = value[t], curvature[t]
            excess = z * below + slope[t]
            value[t] = eps * eps * max(z * excess + below, 0.0)
            slope[t] = 2.0 * eps * excess
            curvature[t] = 2.0 * below
    else:  # ℓ = x + ε·log(1 + exp(−x/ε)), the smoothed ℓ₂
        for t in range(shortfall.size):
            z = shortfall[t] / eps
            decay = math.exp(-abs(z))
            share = 1.0 / (1.0 + decay)
            value[t] = eps * (max(z, 0.0) + math.log1p(decay))
            slope[t] = share if z > 0.0 else decay * share
            curvature[t] = decay * share * share / eps


@entry_point
def _tabulate(kind: int, eps: float, shortfall: Floats, table: Floats) -> None:
    evaluate_loss(kind, eps, shortfall, table[0], table[1], table[2])


def smoothed_loss(loss: str, eps: float, shortfall: Floats) -> Floats:
    """Return ℓ, ℓ′ and ℓ″ as the rows of a (3, periods) array."""
    table = np.empty((3, shortfall.size))
    _tabulate(LOSSES[loss], float(eps), np.array(shortfall, dtype=float), table)
    return table


def unsmoothed_loss(loss: str, shortfall: Floats) -> Floats:
    """Return x², max(x, 0)² or max(x, 0): the loss on which results are scored."""
    if LOSSES[loss] == QUADRATIC:
        return shortfall**2
    behind = np.maximum(shortfall, 0.0)
    return behind**2 if LOSSES[loss] == DOWNSIDE else behind
