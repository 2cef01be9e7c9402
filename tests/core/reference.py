"""Independent formulations to test the solver against: cvxpy, scipy and the paper's equations."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import optimize, special, stats


def loss_and_slope(loss, eps, x):
    if loss == "quadratic":
        return x**2, 2 * x
    if loss == "shortfall":
        return eps * np.logaddexp(0, x / eps), special.expit(x / eps)
    below, height = stats.norm.cdf(x / eps), stats.norm.pdf(x / eps)
    return (x**2 + eps**2) * below + x * eps * height, 2 * x * below + 2 * eps * height


def worst_case(losses, p, lam, eta):
    """The one-dimensional dual, minimised by scipy."""
    top = losses.max()
    if eta == 0 or top == losses.min():
        return p @ losses
    below = losses / top - 1

    def dual(log_width):
        width = np.exp(log_width)
        if lam == 0:
            return width * (eta + np.log1p(p @ np.expm1(below / width)))
        q = 1 + 1 / lam
        with np.errstate(divide="ignore"):
            powers = np.expm1(q * np.log1p(np.maximum(below / (q * width), -1)))
        return q * width * np.expm1(np.log1p(lam * eta) / (1 + lam) + np.log1p(p @ powers) / q)

    grid = np.linspace(-40, 20, 61)
    best = grid[np.argmin([dual(x) for x in grid])]
    found = optimize.minimize_scalar(dual, bounds=(best - 1, best + 1), options={"xatol": 1e-12})
    return top * (1 + min(found.fun, 0))


def objective(problem, weights):
    """The worst-case loss of `weights`, plus any turnover penalty."""
    r, b = problem["asset_returns"], problem["index_returns"]
    losses = loss_and_slope(problem["loss"], problem["eps"], b - r @ weights)[0]
    value = worst_case(losses, problem["probabilities"], problem["lam"], problem["eta"])
    if problem.get("holdings") is not None:
        turnover = np.abs(weights - problem["holdings"]).sum()
        value += problem["constraints"].turnover_penalty * turnover
    return value


def constraint_terms(problem, u, absolute):
    """Expressions that are at most zero on the feasible set."""
    rules = problem.get("constraints")
    if rules is None:
        return []
    terms = [-u] if rules.long_only else []
    if rules.max_weight is not None:
        terms.append(u - np.array(rules.max_weight))
    if rules.min_weight is not None:
        terms.append(np.array(rules.min_weight) - u)
    for group in (rules.groups or {}).values():
        total = u[list(group.assets)].sum()
        if group.max_weight is not None:
            terms.append(total - group.max_weight)
        if group.min_weight is not None:
            terms.append(group.min_weight - total)
    if rules.max_gross is not None:
        terms.append(absolute(u).sum() - rules.max_gross)
    if rules.max_turnover is not None:
        terms.append(absolute(u - problem["holdings"]).sum() - rules.max_turnover)
    return terms


def violation(problem, weights):
    terms = constraint_terms(problem, weights, np.abs)
    return max([abs(weights.sum() - 1), *(np.max(term) for term in terms)])


def conic_weights(problem, around):
    """cvxpy's weights, or None if Clarabel fails. `around` sets the scale and the tangents."""
    r, b, p = problem["asset_returns"], problem["index_returns"], problem["probabilities"]
    lam, eta, eps, loss = (problem[key] for key in ("lam", "eta", "eps", "loss"))
    u, losses, scale = cp.Variable(r.shape[1]), cp.Variable(b.size), objective(problem, around)
    rules = [cp.sum(u) == 1, *(term <= 0 for term in constraint_terms(problem, u, cp.abs))]
    if loss == "quadratic":
        rules.append(losses >= cp.square((b - r @ u) / np.sqrt(scale)))
    elif loss == "shortfall":
        rules.append(losses >= cp.logistic((b - r @ u) / eps) * (eps / scale))
    else:
        # The downside loss has no conic form, so tangents bound it from below.
        x = b - r @ around
        for shift in np.array([0, 0.003, -0.003, 0.03, -0.03, 0.3, -0.3]) * x.std():
            value, slope = loss_and_slope(loss, eps, x + shift)
            rules.append(losses >= (value + cp.multiply(slope, b - r @ u - x - shift)) / scale)
    if eta == 0:
        goal = p @ losses
    elif lam < 1e-6:
        alpha, beta, mass = cp.Variable(nonneg=True), cp.Variable(), cp.Variable(b.size)
        rules += [cp.ExpCone(losses - beta, alpha * np.ones(b.size), mass), p @ mass <= alpha]
        goal = beta + alpha * eta
    else:
        q, tau = 1 + 1 / lam, cp.Variable()
        norm = cp.pnorm(cp.multiply(p ** (1 / q), cp.pos(losses - tau)), q)
        goal = tau + (1 + lam * eta) ** (1 / (1 + lam)) * norm
    if problem.get("holdings") is not None:
        goal += problem["constraints"].turnover_penalty / scale * cp.norm1(u - problem["holdings"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            tight = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-10)
            cp.Problem(cp.Minimize(goal), rules).solve(solver="CLARABEL", **tight)
        except (cp.SolverError, ValueError):
            return None
    return u.value


def theorem_errors(problem, solution):
    """The relative errors in the paper's system, from the returned numbers alone."""
    r, b, p = problem["asset_returns"], problem["index_returns"], problem["probabilities"]
    lam, density = problem["lam"], solution.density
    losses, slope = loss_and_slope(problem["loss"], problem["eps"], b - r @ solution.weights)
    gradient = (p * density * slope) @ r
    size = (p * density * np.abs(slope)) @ np.abs(r)
    gross = (p * density * slope) @ (1 + r)
    with np.errstate(divide="ignore"):
        log = np.log(density)
        score = log if lam == 0 else (1 + lam) * np.expm1(lam * log) / lam
        wanted = (losses - solution.beta) / solution.alpha
        lift = np.maximum(wanted * lam / (1 + lam), -1)
        formula = np.exp(wanted if lam == 0 else np.log1p(lift) / lam)
    divergence = p @ (density * np.where(density > 0, score, 0) / (1 + lam) - (density - 1))
    # Next to zero the formula magnifies rounding for λ > 1, and its inverse does for λ < 1.
    inverse_error = solution.alpha * np.abs(score - wanted) / losses.max()
    return {
        "stationarity": np.ptp(gradient) / size.max(),
        "theta": np.abs(gross - solution.theta).max() / (size.max() + p * density @ np.abs(slope)),
        "budget": abs(solution.weights.sum() - 1),
        "ball": abs(divergence / problem["eta"] - 1),
        "mass": abs(p @ density - 1),
        "density": np.minimum(np.abs(density - formula), inverse_error).max(),
    }
