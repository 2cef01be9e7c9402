"""`solve`: the robust problem (8) for one set of scenarios, by the paper's Theorem 3.1.

The paper maximises H = −ℓ; we minimise ℓ. With R = 1 + r, the theorem's system is

    θ·1 = E[𝓔*·ℓ′·R]    (19)    Φ is stationary in u, in `objective.evaluate`
    1ᵀu = 1             (19)    the row BUDGET of `region`
    E[G(𝓔*)] = η                ∂Φ/∂α = 0, in `objective.evaluate`
    E[𝓔*] = 1                   ∂Φ/∂β = 0, likewise

with 𝓔* of (12), in `density.exact_density`. `newton` solves it, and `continuation` takes over
where α = 0, which the theorem excludes. λ = 0 is Corollary 3.2, and η = 0 is problem (2).
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.constraints import Constraints, build_region, describe_conflict, per_asset
from robust_tracker.core.losses import LOSSES, smoothed_loss
from robust_tracker.core.region import BUDGET, Region, is_bounded, unnamed
from robust_tracker.core.solver.continuation import solve_by_continuation
from robust_tracker.core.solver.direct import (
    EXACT,
    INFEASIBLE,
    NO_OPTIMUM,
    NOT_CONVERGED,
    STATUSES,
    Outcome,
    solve_directly,
)
from robust_tracker.core.solver.newton import ALPHA, BETA, RESIDUAL, VALUE
from robust_tracker.core.solver.objective import Settings
from robust_tracker.errors import (
    DataError,
    InfeasibleError,
    ParameterError,
    SolverError,
    TrackerError,
)

_CHUNK = 65_536


@dataclass(frozen=True, eq=False)
class Solution:
    """The robust portfolio and its worst case.

    Attributes
    ----------
    weights : (assets,) array
        In the order of the columns; they sum to one.
    alpha, beta, theta
        The multipliers of the ball, of E[𝓔] = 1 and of the budget. `alpha` is 0 if the ball does
        not bind and infinite for η = 0. As in the paper, θ refers to gross returns 1 + r.
    density : (scenarios,) array
        The worst-case density ratio 𝓔*; 0 for a scenario of probability 0.
    worst_case_loss
        E[𝓔*·ℓ], without any turnover penalty.
    residual
        The largest relative error in the theorem's equations, or in the KKT conditions if there
        are constraints. It is at most 1e-8.
    status
        "optimal"; "saturated" if the ball holds the minimax distribution, so that the portfolio
        has the smallest largest loss; "exact" if the loss is zero in every scenario.

    Examples
    --------
    >>> solution = rt.solve(np.zeros((2, 1)), np.array([0.0, 0.1]), lam=1, eta=0.25)
    >>> solution.density.round(6), round(solution.worst_case_loss, 6)
    (array([0.5, 1.5]), 0.0075)
    """

    weights: Floats
    alpha: float
    beta: float
    theta: float
    density: Floats = field(repr=False)
    worst_case_loss: float
    residual: float
    status: str


def make_settings(loss: str, eps: float, lam: float, eta: float) -> Settings:
    """Check the problem's parameters and pack them for the kernels."""
    return Settings(
        LOSSES[checks.keyword("loss", loss, LOSSES)],
        checks.number("eps", eps, above=0),
        checks.number("lam", lam, minimum=0),
        checks.number("eta", eta, minimum=0),
    )


def _failure(
    status: int, constraints: Constraints, region: Region, multipliers: Floats
) -> TrackerError:
    """The error for a status that is no solution."""
    if status == INFEASIBLE:
        return InfeasibleError(describe_conflict(constraints, region, multipliers))
    if status == NO_OPTIMUM:
        return SolverError(
            "The loss has no minimum: a long-short portfolio beats the index in every scenario, "
            "and more leverage always lowers a one-sided loss. Use more periods or fewer assets, "
            "or set long_only or max_gross."
        )
    return SolverError(
        "The solver did not reach a residual of 1e-8. Check the returns for extreme values; "
        "a larger eps, fewer assets or bounds on the weights make the problem easier."
    )


def _underdetermined(assets: int, scenarios: int) -> DataError:
    return DataError(
        f"{scenarios} periods cannot determine the weights of {assets} assets: many portfolios "
        "fit them exactly. Use a longer window or fewer assets, or set max_assets or "
        'nominal="factor" in the strategy.'
    )


def solve_gaps(
    gaps: Floats,
    probabilities: Floats,
    region: Region,
    settings: Settings,
    constraints: Constraints,
    start: Floats | None = None,
) -> Outcome:
    """Solve for `gaps`, the (assets, scenarios) index returns minus asset returns, or raise."""
    (assets, scenarios), named, region = gaps.shape, region, unnamed(region)
    if assets > scenarios and not is_bounded(region):
        raise _underdetermined(assets, scenarios)
    first = np.full(assets, 1.0 / assets) if start is None else start
    result = solve_directly(gaps, probabilities, region, settings, first, start is not None)
    if result.status == NOT_CONVERGED:
        result = solve_by_continuation(gaps, probabilities, region, settings, result.weights)
    if result.status == NOT_CONVERGED and settings.eta > 0:  # Newton left it in a bad corner.
        non_robust = settings._replace(eta=0.0)
        restart = solve_directly(gaps, probabilities, region, non_robust, first, False).weights
        result = solve_by_continuation(gaps, probabilities, region, settings, restart)
    if result.status > EXACT:
        raise _failure(result.status, constraints, named, result.multipliers)
    if result.status == EXACT and assets > scenarios:
        raise _underdetermined(assets, scenarios)
    return result


def solve(
    asset_returns: ArrayLike,
    index_returns: ArrayLike,
    lam: float = 0.2,
    eta: float = 0.005,
    loss: str = "quadratic",
    eps: float = 0.01,
    probabilities: ArrayLike | None = None,
    constraints: Constraints | None = None,
    holdings: ArrayLike | None = None,
) -> Solution:
    """Minimise the worst expected loss over a ball of distributions around the scenarios.

    Solves  min over u  of  max {E[𝓔·ℓ(b − rᵀu)] : E[G(𝓔)] ≤ η, E[𝓔] = 1}  with Σu = 1.

    Parameters
    ----------
    asset_returns : (scenarios, assets) array or DataFrame
        Simple returns r.
    index_returns : (scenarios,) array or Series
        Simple returns b.
    lam
        The divergence's λ; 0 gives Kullback-Leibler.
    eta
        The ball's radius η; 0 gives the non-robust portfolio.
    loss
        "quadratic", "downside" (the paper's smoothed ℓ₁) or "shortfall" (smoothed ℓ₂).
    eps
        The smoothing width ε of the last two, in units of return.
    probabilities : (scenarios,) array, optional
        Non-negative weights of the scenarios, scaled to sum to one. Equal by default.
    constraints
        Further rules on the weights.
    holdings : (assets,) array or Series, optional
        Today's weights, against which turnover is measured.

    Raises
    ------
    TrackerError
        For bad input, infeasible constraints, or a solve that did not converge.

    References
    ----------
    Penev, Shevchenko and Wu (2021), "Myopic robust index tracking with Bregman divergence",
    Theorem 3.1.

    Examples
    --------
    >>> returns = np.random.default_rng(0).normal(0, 0.02, (104, 3))
    >>> solution = rt.solve(returns, returns @ [0.5, 0.3, 0.2])
    >>> solution.weights.round(6), solution.status
    (array([0.5, 0.3, 0.2]), 'exact')
    """
    settings = make_settings(loss, eps, lam, eta)
    rules = checks.record("constraints", {} if constraints is None else constraints, Constraints)
    if rules._reads_market:
        raise ParameterError(
            "exposures, exclude_sectors, max_sector_gap and max_active_weight need an index's "
            "weights, sectors or scores. Use RobustTracker on a Market, or give groups and bounds."
        )
    returns, index, probabilities = check_scenarios(asset_returns, index_returns, probabilities)
    assets = list(getattr(asset_returns, "columns", range(returns.shape[1])))
    region = build_region(rules, assets, _check_holdings(holdings, rules, assets))
    possible = slice(None) if probabilities.all() else probabilities > 0
    returns, index = returns[possible], index[possible]
    gaps = np.subtract(index, returns.T, order="C")
    status, weights, duals, density, multipliers = solve_gaps(
        gaps, probabilities[possible], region, settings, rules
    )

    # θ of (19). The kernels use the gaps b − r, so their multiplier lacks E[𝓔*·ℓ′·(1 + b)].
    theta, mass = multipliers[BUDGET], probabilities[possible] * density
    for first in range(0, index.size, _CHUNK):
        part = slice(first, first + _CHUNK)
        slope = smoothed_loss(loss, eps, weights @ gaps[:, part])[1]
        theta += mass[part] @ (slope * (1.0 + index[part]))
    if density.size < probabilities.size:
        density, known = np.zeros(probabilities.size), density
        density[possible] = known
    alpha, beta, value, residual = duals[[ALPHA, BETA, VALUE, RESIDUAL]].tolist()
    if eta == 0:
        beta = value
    return Solution(weights, alpha, beta, float(theta), density, value, residual, STATUSES[status])


def check_scenarios(
    asset_returns: Any, index_returns: Any, probabilities: Any
) -> tuple[Floats, Floats, Floats]:
    """Return finite arrays of matching shapes, with probabilities that sum to one."""
    returns, index = _numbers("asset_returns", asset_returns), _numbers("index", index_returns)
    if index.ndim == 2 and index.shape[1] == 1:
        index = index[:, 0]
    if returns.ndim != 2 or returns.size == 0 or index.shape != returns.shape[:1]:
        raise DataError(
            "asset_returns must have the shape (scenarios, assets) and index_returns the shape "
            f"(scenarios,); got {returns.shape} and {index.shape}."
        )
    labelled = [x for x in (asset_returns, index_returns, probabilities) if hasattr(x, "iloc")]
    if any(not other.index.equals(labelled[0].index) for other in labelled[1:]):
        raise DataError("The returns have different row labels. Align their dates first.")
    rows = labelled[0].index if labelled else range(index.size)
    columns = getattr(asset_returns, "columns", range(returns.shape[1]))
    for values, names in ((returns, columns), (index[:, None], ["the index"])):
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            name = names[column] if values is not returns else f"asset {names[column]}"
            raise DataError(
                f"The return of {name} at row {rows[row]} is {values[row, column]}. "
                "Drop that row or that asset."
            )
    if probabilities is None:
        return returns, index, np.full(index.size, 1.0 / index.size)
    given = _numbers("probabilities", probabilities)
    if given.shape != index.shape or not (given >= 0).all() or not 0 < given.sum() < np.inf:
        raise ParameterError(
            f"probabilities must be {index.size} finite numbers, none negative and not all zero."
        )
    return returns, index, given / given.sum()


def _numbers(name: str, values: Any) -> Floats:
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers only: {error}.") from error


def _check_holdings(holdings: Any, rules: Constraints, assets: Sequence[Hashable]) -> Floats | None:
    if holdings is None:
        if rules.max_turnover is not None or rules.turnover_penalty > 0:
            raise ParameterError(
                "A cap or penalty on turnover needs today's weights. Give them as holdings=."
            )
        return None
    if hasattr(holdings, "items"):
        held = per_asset("holdings", dict(holdings.items()), assets, 0.0)
    else:
        held = np.array(_numbers("holdings", holdings))
    if held.shape != (len(assets),) or not np.isfinite(held).all():
        raise ParameterError(f"holdings must be {len(assets)} finite weights, one for each asset.")
    return held
