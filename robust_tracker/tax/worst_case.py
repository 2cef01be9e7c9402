"""The worst-case loss of given weights over the paper's ball, with its derivatives."""

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.constraints import Constraints, build_region
from robust_tracker.core.losses import LOSSES, smoothed_loss
from robust_tracker.core.solver.direct import Outcome
from robust_tracker.core.solver.newton import ALPHA, VALUE
from robust_tracker.core.solver.objective import Settings
from robust_tracker.core.solver.theorem import solve_gaps


def worst_case(gaps: Floats, probabilities: Floats, ball: Settings, weights: Floats) -> Outcome:
    """Solve the theorem with the portfolio as the only asset."""
    free = Constraints()
    return solve_gaps((weights @ gaps)[None], probabilities, build_region(free, [0]), ball, free)


def worst_case_risk(
    gaps: Floats, probabilities: Floats, ball: Settings, scale: float, weights: Floats
) -> tuple[float, Floats, Floats]:
    """`scale` times the worst-case loss, and its gradient and Hessian in the weights."""
    _, _, duals, density, _ = worst_case(gaps, probabilities, ball, weights)
    loss, slope, curvature = smoothed_loss([*LOSSES][ball.loss], ball.eps, weights @ gaps)
    mass = probabilities * density
    hessian = (gaps * (mass * curvature)) @ gaps.T
    if 0 < duals[ALPHA] < np.inf:
        # As the weights change, the worst case shifts its odds towards the losses that grow. The
        # odds must still sum to one and stay in the ball, so those two directions are projected
        # out.
        response = np.where(density > 0, mass / np.maximum(density, 1e-9) ** ball.lam, 0.0)
        root = np.sqrt(response / (duals[ALPHA] * (1.0 + ball.lam)))
        kept = np.linalg.qr(np.column_stack([root, root * loss]))[0]
        moved = gaps * (root * slope)
        moved -= moved @ kept @ kept.T
        hessian += moved @ moved.T
    return scale * duals[VALUE], scale * gaps @ (mass * slope), scale * hessian
