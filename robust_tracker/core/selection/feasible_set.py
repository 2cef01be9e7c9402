"""Find any small set of assets that can meet the constraints, or prove that there is none."""

import math
from typing import Any

import numpy as np

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.region import FIRST_GROUP, GROSS, TURNOVER, Region
from robust_tracker.errors import SolverError

# The size beyond which an unbounded weight is not tried.
_LARGEST_WEIGHT = 10.0


def cheapest_feasible_set(
    region: Region, required: Flags, limit: int, costs: Floats
) -> Ints | None:
    """Solve a mixed-integer programme over weights, choices, sizes and trades."""
    from scipy import optimize, sparse

    count, holdings = costs.size, region.holdings
    eye, ones = sparse.eye_array(count), np.ones((1, count))
    lower = np.maximum(region.lower, -_LARGEST_WEIGHT)
    upper = np.minimum(region.upper, _LARGEST_WEIGHT)
    rules: list[tuple[list[Any], Any, Any]] = [
        ([ones, None, None, None], 1.0, 1.0),
        ([None, ones, None, None], 1.0, limit),
        ([eye, -sparse.diags_array(lower), None, None], 0.0, math.inf),
        ([eye, -sparse.diags_array(upper), None, None], -math.inf, 0.0),
        ([None, None, ones, None], 0.0, region.caps[GROSS]),
        ([None, None, None, ones], -math.inf, region.caps[TURNOVER]),
    ]
    for sign in (1.0, -1.0):
        rules.append(([sign * eye, None, eye, None], 0.0, math.inf))
        rules.append(([sign * eye, None, None, eye], sign * holdings, math.inf))
    for k, group in enumerate(region.groups, start=FIRST_GROUP):
        rules.append(([group[None], None, None, None], region.floors[k], region.caps[k]))
    blocks = [[None if x is None else sparse.coo_array(x) for x in rule[0]] for rule in rules]
    heights = [next(x.shape[0] for x in row if x is not None) for row in blocks]
    floors, caps = (
        np.concatenate([np.full(n, rule[side]) for rule, n in zip(rules, heights, strict=True)])
        for side in (1, 2)
    )
    zeros, free = np.zeros(count), np.full(count, math.inf)
    result = optimize.milp(
        np.concatenate([zeros, costs, zeros, zeros]),
        constraints=optimize.LinearConstraint(sparse.block_array(blocks), floors, caps),
        integrality=np.repeat([0, 1, 0, 0], count),
        bounds=optimize.Bounds(
            np.concatenate([-free, required, zeros, zeros]),
            np.concatenate([free, zeros + 1.0, free, free]),
        ),
        options={"mip_rel_gap": 0.01, "node_limit": 20_000},
    )
    if result.status == 2:
        return None
    if result.x is None:
        raise SolverError(
            f"No set of {limit} assets that meets the constraints was found, though one may "
            "exist. Raise max_assets or loosen the constraints."
        )
    return np.flatnonzero(result.x[count : 2 * count] > 0.5)
