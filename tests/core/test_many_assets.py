"""From 40 assets on the solver calls BLAS and pivots in blocks. The answers must be as exact."""

import numpy as np
import pytest

import robust_tracker as rt
from robust_tracker.core.solver.objective import MANY_ASSETS
from tests.core.reference import conic_weights, objective, violation

ASSETS = MANY_ASSETS + 5
LOSSES = [("quadratic", 0), ("quadratic", 0.1), ("shortfall", 0.1)]
RULES = {
    "free": {},
    "long only": {"long_only": True},
    "capped": {"long_only": True, "max_weight": 0.03},
    "penalty": {"long_only": True, "turnover_penalty": 3e-6},
    "turnover cap": {"long_only": True, "max_turnover": 0.2},
    "gross": {"max_gross": 1.1},
    "group": {"long_only": True, "groups": {"few": rt.Group(list(range(10)), max_weight=0.05)}},
}


@pytest.mark.parametrize(("loss", "eta"), LOSSES)
@pytest.mark.parametrize(
    ("name", "assets", "periods"),
    # With 150 assets, Hessians and their factors are kept from step to step.
    [*((name, ASSETS, 120) for name in RULES), ("group", 150, 200), ("penalty", 150, 200)],
)
def test_no_worse_than_cvxpy(name, assets, periods, loss, eta):
    rng = np.random.default_rng(list(RULES).index(name))
    stocks = 0.02 * rng.standard_t(5, (periods, 1)) + 0.03 * rng.standard_t(
        5, (periods, assets + 15)
    )
    stocks[:, 0] = stocks[:, 1] if name == "capped" else stocks[:, 0]  # a singular Hessian
    problem = {
        "asset_returns": stocks[:, :assets],
        "index_returns": stocks @ rng.dirichlet(np.full(assets + 15, 0.5)),
        "probabilities": np.full(periods, 1 / periods),
        "lam": 0.2,
        "eta": eta,
        "loss": loss,
        "eps": 0.01,
        "constraints": rt.Constraints(**RULES[name]),
        "holdings": rng.dirichlet(np.ones(assets)),
    }
    weights = rt.solve(**problem).weights
    assert violation(problem, weights) < 1e-10
    conic = conic_weights(problem, weights)
    assert objective(problem, weights) <= objective(problem, conic) * (1 + 1e-6)
