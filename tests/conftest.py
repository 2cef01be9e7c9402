import os
from pathlib import Path

import pytest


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
