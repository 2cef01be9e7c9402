import functools
import os
from pathlib import Path

import pytest

import robust_tracker as rt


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
    daily = data_dir / "daily"
    panels = {
        "ftse100-daily": (daily / "ftse100_2004_2015.csv", "^FTSE"),
        "ftsemib-daily": (daily / "ftsemib_prices.csv", daily / "ftsemib_index.csv"),
    }
    return functools.cache(
        lambda name: rt.read_market(*panels[name]) if name in panels else rt.load_sample(name)
    )


@pytest.fixture(scope="session")
def paper_market(load_real):
    """The 12 stocks and 157 weeks of the paper's section 5.3."""
    stocks = [f"S{i}" for i in (4, 11, 12, 13, 15, 18, 21, 22, 23, 25, 26, 27)]
    return load_real("hang-seng").select(stocks, end=156)
