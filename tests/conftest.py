import os
from pathlib import Path

import pytest

from benchmarks import markets

# These folders test the whole product, through its commands and files.
END_TO_END = {"cli", "examples", "paper_trading", "release", "report"}


def pytest_itemcollected(item):
    if item.path.parent.name in END_TO_END:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real market data. Its absence skips a test, except in CI."""
    folder = os.environ.get("ROBUST_TRACKER_DATA")
    if folder and (Path(folder) / "orlib").is_dir():
        return Path(folder)
    reason = "ROBUST_TRACKER_DATA does not point at the real market data"
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def load_real(data_dir):
    """Load a sample or one of the two daily panels, once for all tests."""
    return markets.load


@pytest.fixture(scope="session")
def paper_market(load_real):
    """The 12 stocks and 157 weeks of the paper's section 5.3."""
    return load_real("hang-seng").select(markets.PAPER_STOCKS, end=156)
