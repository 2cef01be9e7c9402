import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from robust_tracker import theory
from robust_tracker.core.solver.theorem import solve
from robust_tracker.errors import ParameterError

WEIGHTS = {"A": 0.5, "B": 0.2, "C": 0.3}


@pytest.fixture
def window(random_normal):
    returns, index, _ = random_normal(0).sample(40)
    dates = pd.date_range("2020-01-03", periods=40, freq="W-FRI")
    return pd.DataFrame(returns, dates, list("ABC")), pd.Series(index, dates)


@pytest.mark.parametrize("loss", ["quadratic", "downside", "shortfall"])
@pytest.mark.parametrize(("lam", "eta"), [(0, 0.3), (0.2, 0.05), (1, 3)])
def test_agrees_with_a_conic_solver(window, loss, lam, eta):
    p = np.random.default_rng(1).dirichlet(np.full(40, 5))
    found = theory.worst_case(*window, WEIGHTS, lam=lam, eta=eta, loss=loss, probabilities=p)
    losses, ratio = found.periods["loss"].to_numpy(), cp.Variable(40, nonneg=True)
    if lam:
        ball = p @ cp.power(ratio, 1 + lam, approx=False) <= 1 + lam * eta
    else:
        ball = -p @ cp.entr(ratio) <= eta
    gain = cp.Maximize((p * losses / losses.mean()) @ ratio)
    best = cp.Problem(gain, [p @ ratio == 1, ball]).solve(cp.CLARABEL, tol_feas=1e-10)
    assert found.worst_case_loss == pytest.approx(best * losses.mean(), rel=1e-6)
    np.testing.assert_allclose(found.periods["worst-case probability"], p * ratio.value, atol=1e-4)


def test_the_curve_rises_from_the_mean_to_the_largest_loss(window):
    losses = (window[0] @ pd.Series(WEIGHTS) - window[1]) ** 2
    curve = theory.worst_case_curve(*window, WEIGHTS, [0, 0.01, 0.1, 1, 100])
    assert curve.is_monotonic_increasing
    assert curve[[0, 100]].tolist() == pytest.approx([losses.mean(), losses.max()])
    mild, extreme = (theory.worst_case(*window, WEIGHTS, eta=eta) for eta in (0.1, 100))
    assert (mild.saturated, extreme.saturated) == (False, True)
    assert mild.nominal_loss == pytest.approx(losses.mean())
    assert mild.emphasised(3).index.equals(losses.nlargest(3).index)


def test_no_portfolio_has_a_better_worst_case_than_the_robust_one(window):
    best = solve(*window, eta=0.5)
    moves = np.random.default_rng(0).normal(0, 0.01, (20, 3))
    values = [
        theory.worst_case(*window, best.weights + move - move.mean(), eta=0.5).worst_case_loss
        for move in [np.zeros(3), *moves]
    ]
    assert values[0] == pytest.approx(best.worst_case_loss)
    assert values[0] < min(values[1:])


def test_resampling_follows_the_worst_case(window):
    found = theory.worst_case(*window, WEIGHTS, eta=0.5)
    returns, index = found.resample(50_000, seed=3)
    counts = index.index.value_counts().reindex(window[1].index)
    assert stats.chisquare(counts, 50_000 * found.periods["worst-case probability"]).pvalue > 1e-3
    losses = (returns.to_numpy() @ list(WEIGHTS.values()) - index) ** 2
    assert abs(losses.mean() - found.worst_case_loss) < 4 * losses.sem()
    assert index.equals(found.resample(50_000, seed=3)[1])


def test_named_weights_are_matched_to_the_columns(window):
    named = theory.worst_case(*window, pd.Series({"C": 0.4, "A": 0.6}))
    plain = theory.worst_case(window[0].to_numpy(), window[1].to_numpy(), [0.6, 0, 0.4])
    assert named.worst_case_loss == pytest.approx(plain.worst_case_loss)


@pytest.mark.parametrize(("loss", "lead"), [("quadratic", 0), ("downside", 0.5)])
def test_a_portfolio_without_losses(window, loss, lead):
    found = theory.worst_case(window[0], window[0]["A"] - lead, {"A": 1}, loss=loss)
    assert found.worst_case_loss == pytest.approx(0, abs=1e-30)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"D": 1}, "'D', which is not a column"),
        ([0.5, 0.5], "3 finite numbers"),
        ([0.5, 0.5, np.nan], "3 finite numbers"),
        ("equal", "3 finite numbers"),
        ([50, 20, 30], "sum to 100"),
    ],
)
def test_bad_weights(window, weights, message):
    with pytest.raises(ParameterError, match=message):
        theory.worst_case(*window, weights)
