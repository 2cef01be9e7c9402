"""Small decisions against cvxpy, which tries every direction of trade and every set of stocks."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import robust_tracker as rt
from tests.tax.accounts import account, plan_of, taxable_market

WINDOW, VALUE, FEE, RATES = 40, 100_000, 0.001, (0.408, 0.238)


def random_lots(rng, names, least, most):
    lots = [(x, int(rng.choice([90, 500])), rng.uniform(1, 3)) for x in names for _ in range(2)]
    total = sum(worth for *_, worth in lots)
    return [(x, age, VALUE * worth / total, rng.uniform(least, most)) for x, age, worth in lots]


def objective(market, strategy, lots, weights, sold):
    """The risk, the tax and the fees, and the gain, given the weight sold of each lot."""
    returns = market.prices.pct_change().iloc[-WINDOW:]
    gaps = market.index.pct_change().iloc[-WINDOW:].to_numpy() - returns.to_numpy() @ weights
    loss, power = cp.square(100 * gaps), 1 + 1 / strategy.lam
    risk = cp.sum(loss) / WINDOW
    if strategy.eta:
        level, scale = cp.Variable(), (1 + strategy.lam * strategy.eta) ** (1 / (1 + strategy.lam))
        risk = level + scale * cp.pnorm(cp.pos(loss - level), power) / WINDOW ** (1 / power)
    gains = np.array([1 - FEE - ratio for *_, ratio in lots])
    rates = np.array([RATES[age > 365] for _, age, *_ in lots])
    traded = FEE * cp.norm1(weights - held_of(market, lots))
    return strategy.risk_aversion * 52e-4 * risk + (gains * rates) @ sold + traded, gains @ sold


def owners_of(market, lots):
    return np.array([[lot[0] == name for lot in lots] for name in market.prices], float)


def held_of(market, lots):
    return owners_of(market, lots) @ [lot[2] / VALUE for lot in lots]


def least(market, strategy, lots, options, rules=lambda weights: []):
    """The best of some (lower, upper) bounds. Only an asset that may not grow sells lots."""
    held, owners = held_of(market, lots), owners_of(market, lots)
    weights, sold = cp.Variable(held.size), cp.Variable(len(lots), nonneg=True)
    lower, upper, may_buy = (cp.Parameter(held.size) for _ in range(3))
    goal, gain = objective(market, strategy, lots, weights, sold)
    bought = weights - held + owners @ sold
    limits = [cp.sum(weights) == 1, weights >= lower, weights <= upper, *rules(weights)]
    limits += [sold <= [lot[2] / VALUE for lot in lots], bought >= 0, bought <= may_buy]
    limits += [owners @ sold <= held - lower]
    limits += [] if strategy.max_gains is None else [gain <= strategy.max_gains / VALUE]
    problem, found = cp.Problem(cp.Minimize(goal), limits), []
    for lower.value, upper.value in options:
        may_buy.value = (upper.value > held).astype(float)
        if problem.solve(solver="CLARABEL") < np.inf:
            found.append((problem.value, weights.value))
    return min(found, key=lambda pair: pair[0])


def target_of(market, strategy, lots):
    plan = plan_of(strategy, market, account(market, *lots), rt.Execution(fees=FEE))
    return plan.target.reindex(market.prices.columns, fill_value=0.0).to_numpy()


@pytest.mark.parametrize(("eta", "lam"), [(0, 0.2), (0.05, 1), (0.5, 0.5)])
@pytest.mark.parametrize("limit", ["none", "max_weight", "group", "turnover", "max_gains"])
def test_with_winners_only_the_decision_is_the_convex_optimum(limit, eta, lam):
    market = taxable_market(1, WINDOW + 1)
    lots = random_lots(np.random.default_rng(2), ["A0", "A1", "A2"], 0.5, 0.95)
    settings, rules = {
        "max_weight": ({"max_weight": 0.2}, lambda u: [u <= 0.2]),
        "group": ({"groups": {"g": rt.Group(["A0", "A3"], 0.6)}}, lambda u: [u[0] + u[3] >= 0.6]),
        "turnover": ({"max_turnover": 0.2}, lambda u: [cp.norm1(u - held_of(market, lots)) <= 0.2]),
    }.get(limit, ({}, lambda u: []))
    strategy = rt.HarvestTracker(
        WINDOW,
        eta=eta,
        lam=lam,
        constraints={"long_only": True, **settings},
        risk_aversion=10,
        max_gains=1_500 if limit == "max_gains" else None,
    )
    _, expected = least(market, strategy, lots, [(np.zeros(6), np.ones(6))], rules)
    found = target_of(market, strategy, lots)
    np.testing.assert_allclose(found, expected, atol=2e-4)
    free = strategy.replace(constraints={"long_only": True}, max_gains=None)
    assert limit == "none" or np.abs(found - target_of(market, free, lots)).max() > 0.01


@pytest.mark.parametrize("max_assets", [None, 4])
@pytest.mark.parametrize("seed", range(8))
def test_with_losers_the_search_finds_the_best_directions_and_stocks(seed, max_assets):
    market = taxable_market(seed, WINDOW + 1)
    lots = random_lots(np.random.default_rng(seed), ["A0", "A1", "A2", "A3"], 0.7, 1.4)
    strategy = rt.HarvestTracker(WINDOW, eta=0, max_assets=max_assets, risk_aversion=10)
    held = held_of(market, lots)
    options = [
        (held * (buys := np.array([*directions, 1, 1])) * kept, np.where(buys, 1.0, held) * kept)
        for chosen in itertools.combinations(range(6), max_assets or 6)
        for kept in [np.isin(range(6), chosen)]
        for directions in itertools.product(*[(0, 1)[: 1 + kept[i]] for i in range(4)])
    ]
    _, expected = least(market, strategy, lots, options)
    np.testing.assert_allclose(target_of(market, strategy, lots), expected, atol=2e-4)
