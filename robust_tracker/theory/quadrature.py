"""Theorem 3.1 for a normal nominal, without sampling.

The shortfall of any portfolio is m + s·z with z standard normal, and its worst-case loss is convex
and grows with s. So the optimum lies on the line of portfolios that have the least s for their m,
and what remains is one unknown and integrals over z.
"""

import math

import numpy as np
import pandas as pd
from scipy import optimize, special

from robust_tracker.arrays import Floats
from robust_tracker.core.losses import smoothed_loss
from robust_tracker.core.solver.theorem import make_settings
from robust_tracker.errors import SolverError
from robust_tracker.nominal.parametric import Normal
from robust_tracker.theory import arguments

_NODES = 4001
# Half-widths of the grid of z. The wider ones serve large balls close to Kullback-Leibler.
_REACHES = (12.0, 48.0, 192.0)
_EDGE_MASS = 1e-12


def solve_normal(
    nominal: Normal,
    lam: float = 0.2,
    eta: float = 0.005,
    loss: str = "quadratic",
    eps: float = 0.01,
) -> pd.Series:
    """Return the robust weights for a normal nominal, free of sampling noise.

    Parameters
    ----------
    nominal
        A `Normal` whose parameters are given or fitted.
    lam, eta, loss, eps
        As for `solve`. The weights sum to one and have no other constraint.

    Returns
    -------
    Series
        A weight for each asset.

    Examples
    --------
    >>> nominal = rt.Normal(mean=[0.002, 0.001, 0.001], covariance=1e-4 * (np.eye(3) + 2))
    >>> rt.theory.solve_normal(nominal, eta=0.1).round(2).tolist()
    [0.5, 0.5]
    """
    mean, covariance = arguments.moments("nominal", nominal, Normal)
    _, eps, lam, eta = make_settings(loss, eps, lam, eta)
    arguments.require_definite(covariance)
    to_gaps = np.column_stack([-np.eye(mean.size - 1), np.ones(mean.size - 1)])
    drift, spread = to_gaps @ mean, to_gaps @ covariance @ to_gaps.T
    weights = np.linalg.solve(spread, np.ones(drift.size))
    weights /= weights.sum()
    centre, least = float(weights @ drift), math.sqrt(weights @ spread @ weights)
    direction = np.linalg.solve(spread, drift - centre)
    direction -= weights * direction.sum()
    sharpe = math.sqrt(direction @ spread @ direction)
    if sharpe > 1e-12:  # Otherwise every portfolio has the same mean.
        step = _best_step(centre, least, sharpe, loss, eps, lam, eta)
        weights += step * least / sharpe * direction
    return pd.Series(weights, arguments.asset_names(nominal), name="weight")


def _best_step(
    centre: float, least: float, sharpe: float, loss: str, eps: float, lam: float, eta: float
) -> float:
    """The best t, where m = centre + least·sharpe·t and s = least·√(1 + t²)."""

    def slope(step: float) -> float:
        stretch = math.hypot(1.0, step)
        # Under Kullback-Leibler, a loss that grows like x² needs α ≥ 2s². If that bound leaves part
        # of η unspent, a vanishing mass infinitely far out turns each unit of it into 2s² of loss.
        floor = 2.0 * (least * stretch) ** 2 if lam == 0 and loss != "shortfall" else 0.0
        for reach in _REACHES:
            z = np.linspace(-reach, reach, _NODES)
            shortfall = centre + least * (sharpe * step + stretch * z)
            losses, slopes, _ = smoothed_loss(loss, eps, shortfall)
            log_probabilities = special.log_softmax(-0.5 * z * z)
            mass, unspent = _worst_probabilities(losses, log_probabilities, lam, eta, floor)
            if mass[0] + mass[-1] < _EDGE_MASS:
                escaped = 4.0 * least * step * unspent if floor else 0.0
                return float(mass @ (slopes * (sharpe + z * step / stretch))) + escaped
        raise SolverError(
            f"At eta={eta:g} the worst case lies more than {reach:g} standard deviations from the "
            "nominal, which is beyond the range that the exact method can integrate. Use a "
            "smaller eta or a larger lam."
        )

    uphill = np.sign(slope(0.0))
    for far in -uphill * 4.0 ** np.arange(-1, 8):
        if slope(far) * uphill < 0:
            return optimize.brentq(slope, 0.0, far, xtol=1e-15)
    if uphill == 0:
        return 0.0
    raise SolverError(
        "The loss has no minimum: a long-short portfolio beats the index so reliably that more "
        "leverage always lowers a one-sided loss. Use a larger eta or the quadratic loss."
    )


def _worst_probabilities(
    losses: Floats, log_probabilities: Floats, lam: float, eta: float, floor: float
) -> tuple[Floats, float]:
    """The worst case on the grid with α ≥ `floor`, and the part of η that it leaves unspent.

    Unlike `solve`, it works in logarithms, because the probabilities of far nodes underflow.
    """
    if eta == 0 or np.ptp(losses) == 0:
        return np.exp(log_probabilities), eta
    below_top = (losses.max() - losses) / np.ptp(losses)

    def log_density(log_tilt: float) -> Floats:
        fall = math.exp(log_tilt) * below_top
        logs = np.log1p(np.maximum(-lam * fall, -1.0)) / lam if lam else -fall
        top = (log_probabilities + logs).max()
        return logs - top - math.log(np.exp(log_probabilities + logs - top).sum())

    def excess(log_tilt: float) -> float:
        logs = log_density(log_tilt)
        mass = np.exp(log_probabilities + logs)
        logs = logs[mass > 0]
        return float(mass[mass > 0] @ (np.expm1(lam * logs) / lam if lam else logs)) - eta

    with np.errstate(divide="ignore", over="ignore"):
        low, high = -40.0, math.log(np.ptp(losses) / floor) if floor else 20.0
        if excess(low) >= 0:
            return np.exp(log_probabilities), 0.0
        unspent = max(-excess(high), 0.0)
        # A ball that holds the grid's last node puts its mass there, which the caller detects.
        tilt = high if unspent else optimize.brentq(excess, low, high, maxiter=500)
        return np.exp(log_probabilities + log_density(tilt)), unspent
