import itertools

import cvxpy as cp
import numpy as np
import pytest

import robust_tracker as rt
from robust_tracker.core.constraints import build_region
from robust_tracker.core.selection.search import Search
from robust_tracker.core.selection.stepwise import forward_stepwise
from robust_tracker.core.selection.subsets import Moments
from robust_tracker.core.selection.swap_bound import SwapBound
from robust_tracker.core.selection.swaps import SwapTable


def random_moments(seed, assets=10):
    rng = np.random.default_rng(seed)
    common = rng.standard_normal((assets, 6))
    return Moments(common, rng.uniform(0.5, 3, assets), rng.dirichlet(np.ones(assets)))


def as_gaps(moments):
    """Equally likely scenarios with these second moments, as (scenarios, assets)."""
    noise = np.sqrt(moments.noise)[:, None] * (moments.index_weights[:, None] - np.eye(10))
    rows = np.vstack([moments.common.T, noise])
    return rows * np.sqrt(len(rows))


def least_error(moments, members, rules):
    pinned = {i: 0.0 for i in range(10) if i not in members}
    caps = dict.fromkeys(members, rules.max_weight) if rules.max_weight else {}
    subset = rt.Constraints(rules.long_only, caps | pinned, pinned, rules.groups)
    try:
        return rt.solve(-as_gaps(moments), np.zeros(16), eta=0, constraints=subset).worst_case_loss
    except rt.InfeasibleError:
        return np.inf


def test_rank_one_updates_equal_fresh_solves():
    moments, free = random_moments(0), rt.Constraints()
    table = SwapTable(moments)
    for asset in (1, 4, 7, 2):
        table.add(asset)
    table.remove(1)
    precision, _ = table.swaps()
    for place, asset in itertools.product(range(3), (0, 3, 4, 9)):
        members = {1, 7, 2, asset} - {[1, 7, 2][place]}
        assert 1 / precision[place, asset] == pytest.approx(least_error(moments, members, free))
    gain = 1 / least_error(moments, [1, 7, 2, 5], free) - 1 / least_error(moments, [1, 7, 2], free)
    assert abs(table.entries()[5]) == pytest.approx(gain)


@pytest.mark.parametrize(
    "rules",
    [
        rt.Constraints(),
        rt.Constraints(long_only=True),
        rt.Constraints(long_only=True, max_weight=0.35),
        rt.Constraints(long_only=True, groups={"g": rt.Group([0, 1], 0.5)}),
    ],
)
@pytest.mark.slow
def test_the_search_comes_close_to_trying_every_set(rules):
    ratios = []
    for seed in range(12):
        moments = random_moments(seed)
        search = Search(moments, build_region(rules, range(10)), np.zeros(10, bool), 3, rules)
        best = min(least_error(moments, s, rules) for s in itertools.combinations(range(10), 3))
        ratios.append(least_error(moments, search.best(np.empty(0, int)).tolist(), rules) / best)
    assert np.median(ratios) == pytest.approx(1)
    assert np.mean(ratios) < 1.1


def conic_optimum(moments, members, holdings, penalty, cap):
    weights = cp.Variable(10)
    outside = [i for i in range(10) if i not in members]
    error = cp.sum_squares(as_gaps(moments) @ weights) / 16
    problem = cp.Problem(
        cp.Minimize(error + penalty * cp.norm1(weights - holdings)),
        [cp.sum(weights) == 1, weights >= 0, weights <= cap, weights[outside] == 0],
    )
    return problem.solve(solver="CLARABEL")


@pytest.mark.parametrize(("penalty", "cap"), [(0.0, 1.0), (0.5, 1.0), (0.5, 0.3)])
@pytest.mark.parametrize("seed", range(3))
def test_no_swap_gains_more_than_its_bound(seed, penalty, cap):
    moments, members = random_moments(seed), [0, 1, 2, 3]
    holdings = np.append(np.random.default_rng(seed).dirichlet(np.full(5, 9)), np.zeros(5))
    rules = rt.Constraints(long_only=True, max_weight=cap)
    region = build_region(rules, range(10))._replace(holdings=holdings, penalty=penalty)
    search = Search(moments, region, np.zeros(10, bool), 4, rules)
    table = search._table(np.array(members))
    value, weights = search._solve_members(table)
    bound = SwapBound(table, region, weights)
    slack = [
        conic_optimum(moments, {*members, asset} - {place}, holdings, penalty, cap)
        - (value + bound.least_change(place, asset))
        for place, asset in itertools.product(members, (4, 5, 9))
    ]
    assert min(slack) > -1e-6
    if (penalty, cap) == (0.0, 1.0) and weights.min() > 0:
        assert min(slack) < 1e-6  # Where no limit binds, the bound is the answer.


@pytest.mark.parametrize("groups", [None, {"g": rt.Group(range(30), 0.1)}])
def test_the_bound_changes_no_choice(groups, monkeypatch):
    moments, start = random_moments(0, 90), np.arange(45)
    rules = rt.Constraints(long_only=True, groups=groups)
    holdings = np.append(np.full(45, 1 / 45), np.zeros(45))
    region = build_region(rules, range(90))._replace(holdings=holdings, penalty=0.02)

    def choice():
        return Search(moments, region, np.zeros(90, bool), 45, rules).improve(start, 0.0).tolist()

    bounded = choice()
    monkeypatch.setattr(SwapBound, "least_change", lambda *_: -np.inf)
    assert bounded == choice() != start.tolist()


def test_stepwise_enters_the_papers_stocks_in_order(load_real):
    market = load_real("hang-seng")
    returns, index = (x.pct_change().to_numpy()[1:105] for x in (market.prices, market.index))
    order = forward_stepwise(returns, index, 12, np.empty(0, int)) + 1
    assert order.tolist() == [13, 21, 22, 15, 18, 12, 11, 27, 26, 4, 25, 23]
