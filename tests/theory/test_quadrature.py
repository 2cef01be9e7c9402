import numpy as np
import pytest
from scipy import integrate, optimize, special

from robust_tracker import theory
from robust_tracker.core.losses import smoothed_loss
from robust_tracker.core.solver.theorem import solve
from robust_tracker.errors import ParameterError, SolverError
from robust_tracker.nominal.parametric import Normal


def test_the_papers_quadratic_example(paper_normal):
    """The reference weights are from a separate implementation."""
    plain = theory.solve_normal(paper_normal, eta=0)
    np.testing.assert_allclose(plain, [0.16379, 0.21148, 0.22157, 0.40317], atol=1e-5)
    for lam in 0.05, 0.1:
        assert 0 < (theory.solve_normal(paper_normal, lam, 5) - plain).abs().max() < 6e-5


@pytest.mark.parametrize(("eta", "fourth"), [(0.1, 0.38014), (1, 0.38874), (5, 0.39360)])
def test_the_papers_downside_example(paper_normal, eta, fourth):
    """The reference weights are from a separate implementation."""
    weights = theory.solve_normal(paper_normal, 0.1, eta, "downside")
    assert weights[3] == pytest.approx(fourth, abs=1e-5)


@pytest.mark.parametrize("loss", ["quadratic", "downside", "shortfall"])
@pytest.mark.parametrize(
    ("seed", "lam", "eta"), [(0, 0.2, 0), (1, 0.2, 0.05), (2, 0.1, 1), (3, 1, 0.3)]
)
def test_agrees_with_the_solver_on_a_grid_over_all_returns(random_normal, loss, seed, lam, eta):
    nominal = random_normal(seed)
    mean, covariance = nominal.moments()
    to_gaps = np.column_stack([-np.eye(3), np.ones(3)])
    nodes, chances = special.roots_hermitenorm(28)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    gaps = to_gaps @ mean + grid @ np.linalg.cholesky(to_gaps @ covariance @ to_gaps.T).T
    chances = np.einsum("i,j,k", chances, chances, chances).ravel()
    expected = solve(-gaps, np.zeros(len(gaps)), lam, eta, loss, 0.02, chances).weights
    weights = theory.solve_normal(nominal, lam, eta, loss, 0.02)
    np.testing.assert_allclose(weights, expected, atol=1e-4)


@pytest.mark.parametrize("eta", [0.1, 5, 50])
def test_kullback_leibler_against_its_closed_form(random_normal, eta):
    nominal = random_normal(4, assets=2)
    mean, covariance = nominal.moments()

    def worst_loss(first):
        mix = np.array([-first, first - 1, 1])
        m, v = mix @ mean, mix @ covariance @ mix

        def dual(t):  # With t = 2v/α, from the moment generating function of a squared normal.
            return v / t * (2 * eta - np.log1p(-t)) + m * m / (1 - t)

        return optimize.minimize_scalar(dual, bounds=(0, 1), options={"xatol": 1e-12}).fun

    expected = optimize.minimize_scalar(worst_loss).x
    assert theory.solve_normal(nominal, 0, eta)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("lead", "at_bound"), [(0.0, False), (0.04, True)])
def test_kullback_leibler_downside_against_its_dual(lead, at_bound):
    """Where the portfolio leads the index by enough, α sits on its bound of twice the variance."""
    nominal = Normal(mean=[lead + 0.01, lead, 0], covariance=np.diag([4e-4, 9e-4, 1e-4]))
    mean, covariance = nominal.moments()
    z = np.linspace(-100, 100, 5001)

    def dual(point):
        first, t = point
        mix = np.array([-first, first - 1, 1])
        variance = mix @ covariance @ mix
        losses = smoothed_loss("downside", 0.01, mix @ mean + np.sqrt(variance) * z)[0]
        alpha = 2 * variance / t
        moment = integrate.simpson(np.exp(losses / alpha - z * z / 2), x=z) / np.sqrt(2 * np.pi)
        return 1e3 * alpha * (1 + np.log(moment))

    limits = [(0, 1), (0.01, 1 if at_bound else 0.99)]
    first, t = optimize.minimize(dual, [0.5, 0.5], bounds=limits, tol=1e-14).x
    assert (t == limits[1][1]) == at_bound
    assert theory.solve_normal(nominal, 0, 1, "downside")[0] == pytest.approx(first, abs=1e-6)


def test_without_a_choice_of_mean_the_least_variance_is_best(random_normal):
    assert theory.solve_normal(random_normal(0, assets=1)).tolist() == [1]
    flat = Normal(mean=[0.01, 0.01, 0], covariance=np.diag([1, 3, 1]), assets=["A", "B"])
    weights = theory.solve_normal(flat, eta=1, loss="downside")
    assert weights.to_dict() == pytest.approx({"A": 0.75, "B": 0.25})


def test_problems_without_an_answer(paper_normal):
    with pytest.raises(SolverError, match="smaller eta"):
        theory.solve_normal(paper_normal, 0, 1e4)
    with pytest.raises(ParameterError, match="singular"):
        theory.solve_normal(Normal().of_index([0, 0], np.eye(2), [0.5, 0.5], [0, 1]))
    sure = Normal(mean=[0.5, 0, 0], covariance=1e-6 * np.eye(3))
    with pytest.raises(SolverError, match="no minimum"):
        theory.solve_normal(sure, eta=0, loss="shortfall")
