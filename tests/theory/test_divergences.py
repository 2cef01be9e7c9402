import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from robust_tracker import theory
from robust_tracker.core.solver.theorem import solve
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.parametric import Normal, StudentT

NOMINAL = {"mean": [0.1, -0.2], "covariance": [[1.0, 0.3], [0.3, 0.8]]}
SHIFTED = {**NOMINAL, "mean": [0.6, 0.1]}
RESHAPED = {"mean": [0.6, 0.1], "covariance": [[1.2, 0.1], [0.1, 0.6]]}


def integrated(nominal, actual, lam):
    """The definition, by Simpson's rule over a plane that is stretched to reach the tails."""
    steps = np.linspace(-16, 16, 401)
    points = np.stack(np.meshgrid(np.sinh(steps), np.sinh(steps)), axis=-1)
    f, g = nominal.logpdf(points), actual.logpdf(points)
    if lam == 0:
        values = np.exp(g) * (g - f)
    else:
        values = (np.exp((1 + lam) * g - lam * f) - (1 + lam) * np.exp(g)) / lam + np.exp(f)
    inner = integrate.simpson(values * np.cosh(steps), x=steps)
    return integrate.simpson(inner * np.cosh(steps), x=steps)


@pytest.mark.parametrize("lam", [0, 0.05, 0.2, 1])
@pytest.mark.parametrize("actual", [SHIFTED, RESHAPED])
def test_closed_form_agrees_with_integration(lam, actual):
    f, g = (stats.multivariate_normal(*one.values()) for one in (NOMINAL, actual))
    value = theory.divergence(Normal(**NOMINAL), Normal(**actual), lam)
    assert value == pytest.approx(integrated(f, g, lam), rel=1e-9)


@pytest.mark.parametrize(("dof", "lam"), [(10, 0), (10, 0.1), (20, 1), (4, 0.4)])
def test_t_divergence_agrees_with_integration(dof, lam):
    f, g = (
        stats.multivariate_t(one["mean"], np.multiply(one["covariance"], (nu - 2) / nu), nu)
        for one, nu in ((NOMINAL, 10), (RESHAPED, dof))
    )
    value, error = theory.t_divergence(StudentT(**NOMINAL), StudentT(dof=dof, **RESHAPED), lam)
    assert abs(value - integrated(f, g, lam)) < 4 * error < 0.05 * value


def test_t_divergence_reports_the_spread_between_seeds():
    pair = StudentT(**NOMINAL), StudentT(dof=4, **RESHAPED)
    runs = [theory.t_divergence(*pair, 0.4, draws=2000, seed=seed) for seed in range(100)]
    values, errors = np.transpose(runs)
    assert values.std(ddof=1) == pytest.approx(errors.mean(), rel=0.25)
    assert theory.t_divergence(pair[0], pair[0], 0.1, draws=100) == (0, 0)


@pytest.mark.parametrize("seed", range(5))
def test_probabilities_against_known_divergences(seed):
    p, q = np.random.default_rng(seed).dirichlet(np.ones(8), 2)
    q[0] = 0
    q /= q.sum()
    assert theory.divergence(p, q, 0) == pytest.approx(stats.entropy(q, p))
    assert theory.divergence(p, 7 * q, 1) == pytest.approx(((q - p) ** 2 / p).sum())
    assert theory.divergence([*p, 0], [*q, 0], 1e-12) == pytest.approx(stats.entropy(q, p))
    assert theory.ratio_divergence(q / p, 0.2, p) == pytest.approx((q @ (q / p) ** 0.2 - 1) / 0.2)


@pytest.mark.parametrize("lam", [0, 1e-12, 0.2, 3])
def test_both_multipliers_lie_on_the_ball(lam, random_normal):
    for seed, eta in enumerate([1e-6, 0.1, 5]):
        nominal = random_normal(seed)
        lower, upper = theory.mean_multipliers(nominal, eta, lam)
        assert lower < 1 < upper
        for k in lower, upper:
            assert theory.divergence(nominal, nominal.scale_mean(k), lam) == pytest.approx(eta)


def test_the_solvers_density_lies_on_the_ball(random_normal):
    returns, index, _ = random_normal(0).sample(100)
    density = solve(returns, index, lam=1, eta=3).density
    assert (density == 0).any()
    assert theory.ratio_divergence(density, 1) == pytest.approx(3)


def test_a_wider_normal_is_infinitely_far_from_the_limit_on():
    nominal, wide = (Normal(mean=[0, 0], covariance=np.diag([1, v])) for v in (1, 3))
    assert theory.divergence(nominal, wide, 0.499) > 10
    with pytest.raises(ParameterError, match=r"infinite.*lam below 0\.5"):
        theory.divergence(nominal, wide, 0.5)


N, T = Normal(**NOMINAL), StudentT(**NOMINAL)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (theory.divergence, ([1, 0], [0.5, 0.5], 0.1), "infinite"),
        (theory.divergence, ([1, 1], [1, 1, 1], 0.1), "same length"),
        (theory.divergence, (pd.Series([1, 2]), pd.Series([1, 2], [1, 0]), 0.1), "same labels"),
        (theory.divergence, ([1, -1], [1, 1], 0.1), "none negative"),
        (theory.divergence, ([1, 1], [1, 1], -1), "lam must be"),
        (theory.divergence, (T, T, 0.1), "use t_divergence"),
        (theory.divergence, (N, Normal(), 0.1), "no parameters"),
        (theory.divergence, (N, N.scale_mean(1e4), 0.1), "too large"),
        (theory.divergence, (N, Normal(mean=[0] * 3, covariance=np.eye(3)), 0), "same assets"),
        (theory.divergence, (N, Normal(mean=[0, 0], covariance=np.ones((2, 2))), 0), "singular"),
        (theory.ratio_divergence, ([1, 2], 0.1), "mean of one"),
        (theory.mean_multipliers, (N.scale_mean(0), 1, 0.1), "mean is zero"),
        (theory.mean_multipliers, (T, 1, 0.1), "must be a Normal"),
        (theory.t_divergence, (T, StudentT(dof=5, **NOMINAL), 1), "infinite.*above 5"),
        (theory.t_divergence, (T, N, 1), "must be a StudentT"),
    ],
)
def test_bad_input(function, arguments, message):
    with pytest.raises(ParameterError, match=message):
        function(*arguments)
