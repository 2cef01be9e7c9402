import dataclasses
import tomllib

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy import stats

from robust_tracker.core.solver.theorem import solve
from robust_tracker.errors import DataError, ParameterError
from robust_tracker.nominal.base import Nominal
from robust_tracker.nominal.parametric import Normal, StudentT, UnboundedWorstCaseWarning

MOMENTS = {"mean": [0.01, -0.02, 0.0], "covariance": [[4, 1, 2], [1, 9, 0], [2, 0, 2]]}
families = pytest.mark.parametrize("family", [Normal, StudentT])


@pytest.fixture
def window():
    rng = np.random.default_rng(0)
    returns = rng.normal(0.002, 0.03, (60, 4))
    return returns, returns.mean(axis=1) + rng.normal(0, 0.005, 60)


def joint(scenarios):
    return np.column_stack(scenarios[:2])


@families
@pytest.mark.parametrize("draws", [10, 11, 4096])
def test_scenarios_have_the_moments_of_the_window(family, draws, window):
    nominal = family(draws=draws)
    made, seen = joint(nominal.scenarios(*window)), joint(window)
    assert isinstance(nominal, Nominal)
    assert made.shape == (draws, 5)
    np.testing.assert_allclose(made.mean(axis=0), seen.mean(axis=0), atol=1e-14)
    np.testing.assert_allclose(made.T @ made / draws, seen.T @ seen / 60, atol=1e-14)


@families
def test_scenarios_depend_only_on_the_window_and_the_seed(family, window):
    first = joint(family().scenarios(*window))
    family().scenarios(*window).asset_returns[:] = 0
    assert np.array_equal(first, joint(family().scenarios(*window)))
    assert not np.allclose(first, joint(family(seed=1).scenarios(*window)))


@families
def test_a_fit_gives_the_scenarios_of_its_window_for_any_other(family, window):
    fitted = family().fit(*window)
    assert family().is_fitted_per_window
    assert not fitted.is_fitted_per_window
    other = fitted.scenarios(2 * window[0], window[1])
    np.testing.assert_allclose(joint(other), joint(family().scenarios(*window)), atol=1e-14)


@families
def test_an_exact_replica_is_found(family, window):
    weights = np.array([0.1, 0.2, 0.3, 0.4])
    returns, index, _ = family().scenarios(window[0], window[0] @ weights)
    np.testing.assert_allclose(solve(returns, index).weights, weights, atol=1e-9)


@pytest.mark.parametrize(
    ("nominal", "marginal"),
    [
        (Normal(**MOMENTS), stats.norm(0.03, 11**0.5)),
        (StudentT(dof=5, **MOMENTS), stats.t(5, 0.03, 6.6**0.5)),
    ],
)
def test_draws_follow_the_distribution(nominal, marginal):
    for returns in nominal.sample(300_000)[0], nominal.scenarios(np.ones((1, 2)), np.ones(1))[0]:
        assert stats.kstest(returns @ [1, -1], marginal.cdf).pvalue > 1e-3


@families
def test_fields_are_plain_values(family, window):
    fitted = family().fit(pd.DataFrame(window[0], columns=list("ABCD")), window[1])
    loaded = family(**tomllib.loads(tomli_w.dumps(dataclasses.asdict(fitted))))
    assert loaded.assets == tuple("ABCD")
    assert len({loaded, fitted, fitted.scale_mean(2)}) == 2


def test_of_index_appends_the_index_to_the_held_constituents():
    nominal = Normal().of_index([1, 2, 3], np.diag([1, 4, 16]), [0.5, 0.25, 0.25], held=[2, 0])
    assert nominal.assets == (2, 0)
    assert nominal.mean == (3, 1, 1.75)
    assert nominal.covariance == ((16, 0, 4), (0, 1, 0.5), (4, 0.5, 1.5))


@pytest.mark.parametrize(
    ("loss", "lam", "limit"),
    [("quadratic", 0.1, 22), ("downside", 0.2, 12), ("shortfall", 0.1, 11)],
)
def test_the_warning_starts_where_the_moment_is_infinite(loss, lam, limit):
    with pytest.warns(UnboundedWorstCaseWarning, match=f"dof above {limit},"):
        StudentT(dof=limit).warn_if_unbounded(loss, lam, 0.1)
    StudentT(dof=limit + 0.01).warn_if_unbounded(loss, lam, 0.1)
    StudentT(dof=limit).warn_if_unbounded(loss, lam, 0)
    with pytest.warns(UnboundedWorstCaseWarning, match="Use lam above"):
        StudentT(dof=1000).warn_if_unbounded(loss, 0, 0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dof": 2}, "dof must be"),
        ({"seed": -1}, "seed must be"),
        ({"draws": 1.5}, "draws must be"),
        ({"mean": [0, 0]}, "both mean and covariance"),
        ({"assets": ["A"]}, "both mean and covariance"),
        ({**MOMENTS, "mean": [0, 0]}, "shape"),
        ({**MOMENTS, "mean": [0, 0, np.nan]}, "finite"),
        ({**MOMENTS, "mean": "abc"}, "array of numbers"),
        ({**MOMENTS, "assets": ["A", "A"]}, "2 different names"),
        ({"mean": [0, 0], "covariance": [[1, 2], [2, 1]]}, "semi-definite"),
        ({"mean": [0, 0], "covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ParameterError, match=message):
        StudentT(**settings)


def test_bad_uses(window):
    with pytest.raises(ParameterError, match="describes 2 assets"):
        Normal(**MOMENTS).scenarios(*window)
    with pytest.raises(ParameterError, match="at least 10 for 4 assets"):
        Normal(draws=9).scenarios(*window)
    with pytest.raises(DataError, match="4 periods cannot determine"):
        Normal().scenarios(window[0][:4], window[1][:4])
    with pytest.raises(ParameterError, match="no parameters yet"):
        Normal().sample(10)
    with pytest.raises(ParameterError, match="positions from 0 to 2"):
        Normal().of_index(**MOMENTS, weights=[0.5, 0.3, 0.2], held=[3])
    with pytest.raises(ParameterError, match="weights must be 3"):
        Normal().of_index(**MOMENTS, weights=[0.5, 0.5], held=[0])
