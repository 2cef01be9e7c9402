import pytest

import robust_tracker as rt
from tests.analysis.markets import hostile_comparison


@pytest.fixture(scope="session")
def hang_seng(data_dir):
    """The stocks and weeks of the paper's section 5.3."""
    stocks = [f"S{number}" for number in (4, 11, 12, 13, 15, 18, 21, 22, 23, 25, 26, 27)]
    return rt.load_sample("hang-seng").select(stocks, end=156)


@pytest.fixture(scope="session")
def hostile():
    return hostile_comparison()
