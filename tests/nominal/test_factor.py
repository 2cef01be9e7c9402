import numpy as np
import pandas as pd
import pytest
from scipy.stats import gmean

import robust_tracker as rt
from benchmarks.markets import SPARSE_INDEX_TRACKING, protocol, protocol_error, weekly
from robust_tracker.nominal.factor.composition import estimate_composition
from tests.markets import random_market, untidy_market


def error(market, stocks, nominal):
    return protocol_error(protocol(stocks, nominal=nominal).backtest(market))


@pytest.mark.slow
def test_it_beats_the_sparse_tracker(load_real):
    ratios = [
        error(load_real(name), stocks, "factor") / reference
        for (name, stocks), reference in SPARSE_INDEX_TRACKING.items()
    ]
    assert gmean(ratios) <= 0.86


@pytest.mark.parametrize("stocks", [10, None])
@pytest.mark.slow
def test_a_universe_that_does_not_span_the_index_costs_little(stocks):
    market = weekly("sp500")
    assert error(market, stocks, "factor") <= 1.03 * error(market, stocks, "empirical")


@pytest.mark.parametrize("name", ["ftse100-daily", "ftsemib-daily", "russell2000", "russell3000"])
@pytest.mark.slow
def test_fifty_stocks_from_large_and_untidy_markets(data_dir, name):
    market = weekly(name)
    portfolio = protocol(50, nominal="factor", rebalance=4).backtest(market)
    assert (portfolio.held_weights > 0).sum(axis=1).max() <= 50
    assert protocol_error(portfolio) < protocol_error(rt.EqualWeight().backtest(market))


def fixed_share_index(seed, periods, assets):
    """Returns, the index's returns, each weight relative to today's, and today's weights."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(0, 0.02, (periods, 1)) + rng.normal(0, 0.04, (periods, assets))
    values = rng.lognormal(0, 1, assets) * np.cumprod(np.vstack([np.ones(assets), 1 + returns]), 0)
    weights = values / values.sum(axis=1, keepdims=True)
    return returns, (weights[:-1] * returns).sum(axis=1), weights[:-1] / weights[-1], weights[-1]


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_todays_weights_where_least_squares_finds_old_ones(seed):
    returns, index, drift, today = fixed_share_index(seed, 104, 15)
    found = estimate_composition(returns - index[:, None], drift, 104, None, 0)
    backward = rt.solve(returns, index, eta=0).weights
    assert found.sum() == pytest.approx(1)
    assert np.abs(found - today).sum() < np.abs(backward - today).sum()


@pytest.mark.parametrize("assets", [8, 150])
def test_selection_and_solver_see_the_same_second_moments(assets):
    returns, index, drift, today = fixed_share_index(0, 60, assets)
    index = index + 0.1 * returns[:, 0]
    model = rt.Factor()._model(returns - index[:, None], index, drift, today)
    some, rng = np.array([1, 2, 5, 7]), np.random.default_rng(0)
    gaps, probabilities = model.gaps(some)
    for weights in rng.dirichlet(np.ones(4), 10):
        assert model.moments(some).value(weights) == pytest.approx(
            probabilities @ (weights @ gaps) ** 2
        )


@pytest.mark.parametrize("loss", ["quadratic", "downside", "shortfall"])
def test_the_ball_works_on_it_and_the_order_of_columns_does_not_matter(loss):
    market = untidy_market()
    strategy = protocol(5, window=40, rebalance=5, nominal="factor", loss=loss, eta=0.1)
    weights = strategy.target_weights(market)
    mirrored = rt.Market(market.prices.iloc[:, ::-1], market.index)
    pd.testing.assert_frame_equal(strategy.target_weights(market), weights, check_exact=True)
    np.testing.assert_allclose(strategy.target_weights(mirrored).iloc[:, ::-1], weights, atol=1e-6)
    robust, plain = (x.diagnostics(market).iloc[0] for x in (strategy, strategy.non_robust()))
    assert robust["worst_case_loss"] > 1.05 * plain["worst_case_loss"]


def test_the_seed_does_not_move_the_non_robust_weights():
    first, second = (
        rt.RobustTracker(eta=0, nominal=rt.Factor(seed=seed)).target_weights(random_market())
        for seed in (0, 1)
    )
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_without_carry_a_decision_is_the_solution_of_its_window():
    market, nominal = random_market(), rt.Factor(carry=False)
    returns, index = (x.pct_change().tail(104) for x in (market.prices, market.index))
    latest = rt.RobustTracker(nominal=nominal).target_weights(market).iloc[-1]
    alone = rt.solve(*nominal.scenarios(returns, index)[:2])
    np.testing.assert_allclose(latest, alone.weights, atol=1e-7)


DEGENERATE = {
    "one asset": lambda prices, index: prices[["A0"]],
    "a duplicate": lambda prices, index: prices.assign(twin=prices["A0"]),
    "a constant price": lambda prices, index: prices.assign(A0=10.0),
    "all constant": lambda prices, index: prices * 0 + 10,
    "pence and pounds": lambda prices, index: prices.mul(np.where(index.index.day == 9, 100, 1), 0),
    "the index itself": lambda prices, index: prices.assign(fund=index / 7),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_prices_give_a_portfolio(name):
    market = random_market(bars=70)
    market = rt.Market(DEGENERATE[name](market.prices, market.index), market.index)
    weights = protocol(None, window=40, nominal="factor").target_weights(market)
    np.testing.assert_allclose(weights.sum(axis=1, skipna=False), 1)
    assert weights.min(axis=None) >= 0


def test_bad_input_is_named():
    with pytest.raises(rt.DataError, match="window of at least 10"):
        rt.RobustTracker(5, nominal="factor").target_weights(random_market())
    returns, index, *_ = fixed_share_index(0, 30, 3)
    with pytest.raises(rt.DataError, match="not percentages"):
        rt.Factor().scenarios(100 * returns, 100 * index)
