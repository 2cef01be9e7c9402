import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robust_tracker as rt
from robust_tracker.core.jit import statistics
from robust_tracker.data.universe import Panel
from robust_tracker.errors import SolverError
from robust_tracker.nominal.factor.composition import estimate_composition
from robust_tracker.nominal.factor.history import gaps_and_drift, residual_of
from robust_tracker.nominal.factor.matrix_function import sine_and_cosine
from robust_tracker.nominal.factor.shrinkage import assemble, moves_of, shrink_components
from tests.markets import untidy_market
from tests.nominal import plain_factor

SHAPES = [(10, 2), (11, 7), (40, 40), (40, 41), (40, 42), (104, 31), (53, 120)]


def rough_returns(periods, assets, is_stale=False):
    """Heavy tails, a sector, a bad price, a calm period and stocks that never move."""
    rng = np.random.default_rng(periods * assets)
    returns = 0.02 * rng.standard_t(3, (periods, assets)) + rng.normal(0, 0.02, (periods, 1))
    returns[:, ::3] += rng.normal(0, 0.04, (periods, 1))
    returns[3, 0], returns[5] = 9.0, 0.0
    if is_stale:
        returns[:, 1::4] = 0.0
    weights = rng.dirichlet(np.ones(assets))
    return returns.clip(-0.9), weights, rng.normal(0, 0.002, periods)


@pytest.mark.parametrize("is_stale", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_shrinkage_equals_plain_numpy(shape, is_stale):
    given = rough_returns(*shape, is_stale)
    before = [x.copy() for x in given]
    moves = moves_of(*given)
    forecast = assemble(moves, given[1], *shrink_components(moves.standard, moves.residual))
    for found, expected in zip(forecast, plain_factor.forecast(*before), strict=True):
        assert_allclose(found, expected, rtol=0, atol=1e-6 * np.abs(expected).max())
    for array, kept in zip(given, before, strict=True):
        assert_array_equal(array, kept)


@pytest.mark.parametrize("elapsed", [None, 1, 20])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_composition_equals_plain_numpy(shape, elapsed):
    returns, weights, residual = rough_returns(*shape, is_stale=True)
    gaps = returns - (returns @ weights + residual)[:, None]
    drift = np.random.default_rng(0).lognormal(0, 0.2, shape)
    weights[-1] = 0.0
    given = gaps, drift, max(shape[0] // 2, 10), weights if elapsed else None, elapsed or 0
    assert_allclose(estimate_composition(*given), plain_factor.composition(*given), atol=1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("assets", [5, 50])
@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_an_overflow_is_refused(assets, bad):
    gaps = rough_returns(20, assets)[0]
    gaps[7, 2] = bad
    with pytest.raises(SolverError, match="extreme prices"):
        estimate_composition(gaps, np.ones_like(gaps), 20, None, 0)


def test_gaps_drift_and_residual_follow_their_definitions():
    market = untidy_market()
    panel = Panel(market, 20, rt.Universe())
    rows, assets = slice(1, len(market) - 2), np.arange(len(panel.assets))[::-1].copy()
    prices = market.prices.ffill().to_numpy()[: rows.stop, assets]
    relative = prices / market.index.to_numpy()[: rows.stop, None]
    expected, returns = relative[:-1] / relative[-1], panel.returns[rows, assets]
    unlisted, index = np.isnan(expected), panel.index_returns[rows]
    gaps, drift = gaps_and_drift(panel, rows, assets)
    assert unlisted.any()
    assert_allclose(drift, np.where(unlisted, 1, expected), rtol=1e-14)
    assert_allclose(gaps, np.where(unlisted, 0, returns - index[:, None]), atol=1e-15)
    weights = np.random.default_rng(0).dirichlet(np.ones(assets.size))
    replica = np.average(gaps + index[:, None], axis=1, weights=drift * weights)
    assert_allclose(residual_of(gaps, drift, weights), index - replica, atol=1e-15)


_sine_and_cosine = numba.njit(lambda matrix, edge: sine_and_cosine(matrix, edge))


@pytest.mark.parametrize("values", [[0], [5], [0, 0, 1e-9, 1, 3, 3, 40, 1e4]])
def test_the_matrix_function_acts_on_each_eigenvalue(values):
    basis, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))
    sine, cosine = _sine_and_cosine(basis * values @ basis.T, 3.0)
    assert_allclose(sine, basis * (values / np.hypot(values, 3)) @ basis.T, atol=1e-7)
    assert_allclose(cosine, basis * (3 / np.hypot(values, 3)) @ basis.T, atol=1e-7)


def test_the_median_with_ties_and_at_every_size():
    median, rng = numba.njit(lambda x, room: statistics.median(x, room)), np.random.default_rng(0)
    for size in range(1, 60):
        for values in (rng.normal(size=size), rng.integers(3, size=size).astype(float)):
            assert median(values, np.empty(size + 2)) == np.median(values)
