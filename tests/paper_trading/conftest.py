import warnings

import pytest

from tests.data.fake_yahoo import serving
from tests.paper_trading.fake_alpaca import serving_alpaca
from tests.paper_trading.helpers import simulated


@pytest.fixture(autouse=True)
def yahoo(monkeypatch, tmp_path_factory):
    """It also blocks the network."""
    with serving(monkeypatch, tmp_path_factory.mktemp("yahoo")) as fake:
        yield fake


@pytest.fixture
def service(monkeypatch, yahoo):
    with serving_alpaca(monkeypatch) as served:
        yield served


@pytest.fixture
def table():
    return simulated()


@pytest.fixture(autouse=True)
def _without_advice():
    """Windows are kept short for speed, which earns the advice that they fit noise."""
    warnings.filterwarnings("ignore", "The weights (of|turn over|hold) ")
