"""The solver's active-set method, for variables that each fill one range of an asset's weight."""

from robust_tracker.arrays import Floats, Ints
from robust_tracker.core.jit.compiled import entry_point
from robust_tracker.core.region import Region
from robust_tracker.core.solver.active_set import NO_ROW, make_feasible, minimise, new_programme


@entry_point
def minimise_quadratic(
    region: Region, hessian: Floats, owners: Ints, linear: Floats, start: Floats
) -> tuple[bool, Floats, Floats, Floats]:
    """Minimise ½zᵀ·hessian[owners, owners]·z + linear·z in the region. `start` is overwritten.

    Return whether that succeeded, z, the rows' multipliers, and a zero for each z that rests.
    """
    qp, scale = new_programme(owners.size, region.caps.size), 1e-300
    if not make_feasible(region, qp, start):
        return False, qp.weights, qp.multipliers, qp.sides
    for i in range(owners.size):
        row, gradient = hessian[owners[i]], linear[i]
        for j in range(owners.size):
            qp.hessian[i, j] = row[owners[j]]
            gradient += row[owners[j]] * start[j]
        qp.gradient[i], scale = gradient, max(scale, max(row[owners[i]], abs(linear[i])))
    is_solved = minimise(region, qp, NO_ROW, 0.0, 1e-12 * scale, 1e-12 * scale)
    return is_solved, qp.weights, qp.multipliers, qp.sides
