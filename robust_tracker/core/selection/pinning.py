"""Let limits on scores count in the choice of assets.

The search ranks its moves as if Σu = 1 were the only rule, so it would never look for the assets
that make such a limit cheap. A binding row therefore joins the moments, as a stiff factor that
measures the distance from its limit. At the limit, that factor adds nothing.
"""

import math

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.region import EXPOSURE, FIRST_GROUP, TILT, Region
from robust_tracker.core.selection.subsets import Moments

_STIFFNESS = 10.0  # the factor's variance, as a multiple of a usual asset's
_AT_LIMIT = 1e-9


def limits_a_score(region: Region) -> bool:
    """Whether a row is an exposure or a tilt. Without one, the choice keeps its released result."""
    return any(name.limit in (EXPOSURE, TILT) for name in region.names or ())


def pins_at(region: Region, weights: Floats | None) -> dict[int, float]:
    """The limits that `weights` reach, or else that the index is beyond, by row of `groups`."""
    pins = {}
    for k, row in enumerate(region.groups):
        floor, cap = region.floors[FIRST_GROUP + k], region.caps[FIRST_GROUP + k]
        if weights is None and (region.names or ())[FIRST_GROUP + k].limit not in (EXPOSURE, TILT):
            continue
        value = 0.0 if weights is None else row @ weights  # A score's row is 0 for the index.
        if min(value - floor, cap - value) < _AT_LIMIT:
            pins[k] = floor if value - floor < cap - value else cap
    return pins


def pinned(moments: Moments, region: Region, pins: dict[int, float]) -> Moments:
    """The moments with a factor for each pin."""
    stiffness = math.sqrt(_STIFFNESS * max(float(np.median(moments.diagonal())), 0.0))
    factors = [stiffness * (region.groups[k] - limit) for k, limit in pins.items()]
    return moments._replace(common=np.column_stack([moments.common, *factors]))
