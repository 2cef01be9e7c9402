import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

import robust_tracker as rt
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window
from robust_tracker.nominal.factor import clusters
from tests.markets import random_market

DAILY, PEERS = rt.Factor(daily=True), rt.Factor(peers=True)


def standardised(rows):
    return rows / np.sqrt((rows**2).mean(axis=1, keepdims=True))


def last_model(market, window, nominal=DAILY):
    panel = Panel(market, window, rt.Universe())
    return nominal.fit_window(Window(panel, len(market) - 1), None)[0]


def test_a_pair_gets_the_mean_correlation_of_its_clusters():
    correlations = [[1, 0.8, 0.4, -0.2], [0.8, 1, 0.2, 0.1], [0.4, 0.2, 1, 0], [-0.2, 0.1, 0, 1]]
    loadings = clusters.cluster_loadings(2 * np.linalg.cholesky(correlations), np.full(4, 0.25))
    pooled = [[0.8, 0.8, 0.3, 0], [0.8, 0.8, 0.3, 0], [0.3, 0.3, 0.3, 0], [0, 0, 0, 0]]
    assert_allclose(loadings @ loadings.T, pooled, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_loadings_give_scipys_cophenetic_correlations(seed):
    rng = np.random.default_rng(seed)
    rows = standardised(rng.normal(size=(40, 30)) + rng.normal(size=(40, 3)) @ np.eye(3, 30) * 2)
    tree = linkage(squareform(1 - rows @ rows.T / 30, checks=False), "average")
    loadings = clusters.cluster_loadings(rows, rng.dirichlet(np.ones(40)))
    found = squareform(loadings @ loadings.T, checks=False)
    assert_allclose(found, (1 - cophenet(tree)).clip(0), atol=1e-12)


def test_only_the_largest_assets_are_clustered(monkeypatch):
    monkeypatch.setattr(clusters, "_MOST_CLUSTERED", 2)
    loadings = clusters.cluster_loadings(np.ones((4, 9)), np.array([0.1, 0.4, 0.2, 0.3]))
    assert_allclose(loadings, [[0], [1], [0], [1]])


@pytest.mark.parametrize("assets", [[3], [0, 4, 5, 9], list(range(12))])
@pytest.mark.parametrize("given", ["daily rows", "published weights", "peers"])
def test_the_scenarios_have_the_moments_that_selection_sees(given, assets):
    market = random_market(bars=200, assets=12, freq="B").resample("weekly")
    if given == "published weights":
        even = pd.DataFrame(1 / 12, market.prices.index[-1:], market.prices.columns)
        market = rt.Market(market.prices, market.index, index_weights=even)
    nominal = PEERS if given == "peers" else DAILY
    model, assets = last_model(market, 30, nominal), np.array(assets)
    assert model.clusters.any()
    (gaps, probabilities), moments = model.gaps(assets), model.moments(assets)
    expected = moments.rows(np.arange(assets.size))
    assert_allclose((gaps * probabilities) @ gaps.T, expected, atol=1e-15)


@pytest.mark.parametrize("nominal", [DAILY, PEERS])
def test_the_order_of_the_columns_changes_no_weight(nominal):
    market = random_market(bars=225, assets=12, freq="B")
    strategy = rt.RobustTracker(40, nominal=nominal, eta=0.1, max_assets=5)
    weights = strategy.target_weights(market.resample("weekly"))
    turned = rt.Market(market.prices.iloc[:, ::-1], market.index).resample("weekly")
    turned = strategy.target_weights(turned)
    assert_allclose(turned[weights.columns], weights, atol=1e-7)


def test_an_industrys_correlation_is_kept_and_chance_correlations_are_shrunk():
    rng = np.random.default_rng(0)
    own = rng.normal(size=(530, 60)) + rng.normal(size=(530, 20)).repeat(3, axis=1)
    prices = np.exp(0.005 * (own + 2 * rng.normal(size=(530, 1))).cumsum(axis=0))
    prices = pd.DataFrame(prices, pd.bdate_range("2015-01-05", periods=530)).add_prefix("A")
    model = last_model(rt.Market(prices, prices.sum(axis=1)).resample("weekly"), 104)
    modelled, sampled = np.corrcoef(model.gaps(np.arange(60))[0]), np.corrcoef(own.T)
    is_peer, is_pair = np.kron(np.eye(20), np.ones((3, 3))) > 0, ~np.eye(60, dtype=bool)
    assert 0.75 * 0.5 < modelled[is_peer & is_pair].mean() < 0.5
    assert modelled[~is_peer].std() < 0.7 * sampled[~is_peer].std()
