"""Estimate today's weights of an index from its returns and its stocks'.

An index that holds fixed share counts satisfies Σᵢ wᵢ·Dᵢₜ·(rᵢₜ − bₜ) = 0 in every past period,
where Dᵢₜ is stock i's weight then, relative to its weight today.
"""

import numpy as np
from scipy.linalg import lapack

from robust_tracker.arrays import Floats
from robust_tracker.errors import SolverError

# The last estimate's share, on a log scale, in the centre of the prior.
_CARRIED = 0.9
# The equations' noise variance, relative to the variance that the prior gives them.
_NOISE_RANGE = (0.2, 1.0)
_TAIL = 4.0  # the degrees of freedom of that noise: index changes and bad prices are outliers
_SETTLED = 0.02
_MOST_ROUNDS = 8
_MOST_STEPS = 40


def estimate_composition(
    gaps: Floats, drift: Floats, window: int, previous: Floats | None, elapsed: int
) -> Floats:
    """Return positive weights that sum to one.

    They maximise a Student t likelihood times a prior ∏ w·exp(−w/centre). There can be far more
    stocks than periods, so the prior matters: it favours stocks that have grown and that stay
    close to the index, and above all the `previous` estimate, made `elapsed` periods ago.

    Parameters
    ----------
    gaps, drift : (periods, assets) arrays
        r − b and D, oldest first. There may be more periods than `window`.
    previous : (assets,) array, optional
        As prices have moved it since; zero for a new stock.
    """
    periods = len(gaps)
    sizes = np.abs(gaps[-window:]).mean(axis=0)
    typical = np.median(sizes) or sizes.max() or 1.0
    sizes = np.maximum(sizes, 0.01 * typical)
    turbulence = (np.abs(gaps) / sizes).mean(axis=1)
    turbulence = np.maximum(turbulence, 0.1 * turbulence.mean() + 1e-12)
    ageing = 2.0 ** (0.75 * np.arange(periods)[::-1] / window)
    equations = drift * gaps / (typical * turbulence * ageing)[:, None]
    squares = equations**2

    plausible = _normalised(1.0 / (sizes * drift[-window:].mean(axis=0)))
    weights = (
        plausible if previous is None else _normalised(np.where(previous > 0, previous, plausible))
    )
    rounds = _MOST_ROUNDS if previous is None else min(elapsed, _MOST_ROUNDS)
    errors, centre = equations @ weights, plausible
    for step in range(_MOST_STEPS):
        if step < rounds:
            centre = _normalised(plausible ** (1.0 - _CARRIED) * weights**_CARRIED)
        signal = max(float(np.median(squares @ weights**2)), 1e-12)
        variance = np.clip(3.0 * np.median(errors**2), *np.multiply(_NOISE_RANGE, signal))
        noise = (_TAIL * variance + errors**2) / (_TAIL + 1.0)
        change = _newton_step(equations, noise, weights, centre)
        # Falling by division keeps every weight positive.
        factors = np.where(
            change > 0, 1.0 + np.minimum(change, 2.0), 1.0 / (1.0 - change.clip(-4, 0))
        )
        moved, weights = np.abs(change) @ weights, _normalised(weights * factors)
        errors = equations @ weights
        if step + 1 >= rounds and moved < _SETTLED:
            break
    return weights


def _normalised(weights: Floats) -> Floats:
    return np.maximum(weights / weights.sum(), 1e-12)


def _newton_step(equations: Floats, noise: Floats, weights: Floats, centre: Floats) -> Floats:
    """The relative change in each weight, from the smaller of two equivalent linear systems."""
    rows = np.vstack([equations * weights / np.sqrt(noise)[:, None], 1e4 * weights])
    pull = 1.0 - weights / centre
    misfit = -rows.sum(axis=1) - rows @ pull
    misfit[-1] += 1e4  # The last row says that the weights sum to one.
    is_wide = rows.shape[1] > rows.shape[0]
    system = rows @ rows.T if is_wide else rows.T @ rows
    system[np.diag_indices_from(system)] += 1.0
    _, solution, failed = lapack.dposv(system, misfit if is_wide else misfit @ rows)
    if failed or not np.isfinite(solution).all():
        raise SolverError("The index's composition cannot be estimated. Check for extreme prices.")
    return pull + (solution @ rows if is_wide else solution)
