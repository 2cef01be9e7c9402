import pytest

from tests.data.fake_yahoo import serving
from tests.paper_trading.helpers import simulated


@pytest.fixture(autouse=True)
def yahoo(monkeypatch, tmp_path_factory):
    """It also blocks the network."""
    with serving(monkeypatch, tmp_path_factory.mktemp("yahoo")) as fake:
        yield fake


@pytest.fixture
def table():
    return simulated()
