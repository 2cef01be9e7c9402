import numpy as np
import pytest

from examples.paper import source
from robust_tracker.nominal.parametric import Normal


@pytest.fixture(scope="session")
def paper_normal():
    return source.five_assets(Normal())


@pytest.fixture(scope="session")
def random_normal():
    """Make a normal market of correlated assets, with weekly-sized returns, from a seed."""

    def make(seed, assets=3):
        rng = np.random.default_rng(seed)
        loadings = rng.normal(0.01, 0.01, (assets + 1, assets + 4))
        return Normal(mean=rng.normal(0, 0.01, assets + 1), covariance=loadings @ loadings.T)

    return make
