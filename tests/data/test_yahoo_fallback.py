import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.yahoo.history import UnknownTickerError, fetch_history

CHART = "robust_tracker.data.yahoo.chart.Chart"
DAYS = pd.bdate_range("2025-01-02", "2025-06-02")


@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize(
    "private", [["yfinance.data.YfData"], [f"{CHART}.get", f"{CHART}.cache_get"]]
)
def test_without_a_private_part_the_public_interface_gives_the_same(
    yahoo, monkeypatch, private, repair
):
    closes = pd.Series(range(100, 100 + len(DAYS)), DAYS)
    paid = {"dividends": {"2025-03-03": 1.0}, "dividend_currency": "" if repair else "EUR"}
    symbol = f"A{len(private)}{int(repair)}"  # yfinance remembers the answers on past dates.
    yahoo.add(symbol, closes, gains={"2025-04-01": 2.0}, **paid)
    yahoo.set_time("2025-06-02 12:00", "America/New_York")  # The last bar is still live.
    expected = fetch_history(symbol, start="2025-02", repair=repair)
    for name in private:
        monkeypatch.delattr(name)
    with pytest.warns(rt.DataWarning, match="public interface"):
        found = fetch_history(symbol, start="2025-02", repair=repair)
    pd.testing.assert_frame_equal(found.bars, expected.bars)
    assert found.bars.index[-1] == DAYS[-2]
    assert vars(found) | {"bars": None} == vars(expected) | {"bars": None}
    with pytest.raises(UnknownTickerError):
        fetch_history("NONE", start="2025-02")
