import numpy as np
import pytest

import robust_tracker as rt
from tests.markets import drifted, random_market, untidy_market

WIDE = random_market(bars=100, assets=60, hidden=5)


def choose(market=WIDE, max_assets=6, constraints=None, **settings):
    rules = {"long_only": True, **(constraints or {})}
    strategy = rt.RobustTracker(40, max_assets=max_assets, constraints=rules, **settings)
    return strategy.target_weights(market)


def swaps(weights):
    return int(((weights != 0) & (weights.shift() == 0)).sum(axis=None))


@pytest.mark.parametrize("settings", [{}, {"nominal": "factor"}, {"selection": "stepwise"}])
def test_the_set_changes_only_when_due(settings):
    held = choose(reselect=20, **settings) != 0
    assert all(held.iloc[k : k + 20].any().sum() <= 6 for k in (0, 20, 40))
    assert held.any().sum() > 6


def test_stepwise_holds_the_papers_stocks(load_real, paper_market):
    strategy = rt.RobustTracker(max_assets=12, selection="stepwise")
    first = strategy.target_weights(load_real("hang-seng")).iloc[0]
    assert list(first.index[first != 0]) == list(paper_market.prices.columns)


def test_a_threshold_keeps_holdings():
    counts = [swaps(choose(nominal="factor", reselect=5, swap_threshold=x)) for x in (0, 0.1, 0.9)]
    assert counts[0] > counts[1] > counts[2]


@pytest.mark.parametrize("selection", ["swaps", "stepwise"])
def test_selection_meets_bounds_and_groups(selection):
    groups = {
        "few": rt.Group(["A7", "A8"], 0.3),
        "many": rt.Group(WIDE.prices.columns[20:], None, 0.2),
    }
    rules = {"max_weight": 0.2, "min_weight": 0.05, "groups": groups}
    weights = choose(constraints=rules, selection=selection)
    assert weights[weights != 0].stack().dropna().between(0.05 - 1e-9, 0.2 + 1e-9).all()
    assert (weights[["A7", "A8"]].sum(axis=1) >= 0.3 - 1e-9).all()
    assert (weights.iloc[:, 20:].sum(axis=1) <= 0.2 + 1e-9).all()
    assert (weights != 0).sum(axis=1).max() <= 6


def test_a_large_smallest_position_holds_fewer_assets():
    assert (choose(constraints={"min_weight": 0.3}) != 0).sum(axis=1).max() == 3


def test_an_assets_own_minimum_keeps_it_in():
    assert (choose(constraints={"min_weight": {"A33": 0.1}})["A33"] >= 0.1).all()


def test_swaps_fit_the_turnover_cap():
    weights = choose(reselect=4, constraints={"max_turnover": 0.3})
    assert (weights - drifted(WIDE, weights)).abs().sum(axis=1).iloc[1:].max() <= 0.3 + 1e-9
    assert swaps(weights) > 0


def test_a_turnover_penalty_discourages_swaps():
    free, dear = (choose(reselect=4, constraints={"turnover_penalty": x}) for x in (0, 1e-4))
    assert swaps(dear) < swaps(free) / 2


def test_a_delisted_choice_is_replaced_at_once():
    gone = choose().iloc[0].idxmax()
    prices = WIDE.prices.copy()
    prices.loc[prices.index[45:], gone] = np.nan
    held = choose(rt.Market(prices, WIDE.index), reselect=100) != 0
    assert held[gone].tolist() == [True] * 8 + [False] * 52
    assert held.iloc[8].sum() == 6


@pytest.mark.parametrize("seed", range(6))
def test_the_limit_holds_in_an_untidy_market(seed):
    weights = choose(untidy_market(seed), 4, nominal=["factor", "empirical"][seed % 2], reselect=3)
    assert (weights != 0).sum(axis=1).max() <= 4
    assert weights.sum(axis=1).to_numpy() == pytest.approx(1)
    assert weights.min(axis=None) >= 0


def test_too_few_places_are_named():
    with pytest.raises(rt.InfeasibleError, match=r"max_assets.*max_weight \(together 0.6\)"):
        choose(constraints={"max_weight": 0.1})
