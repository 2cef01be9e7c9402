import json

import numpy as np
import pandas as pd
import pytest
from yfinance.scrapers.history import PriceHistory

from robust_tracker.data.yahoo.download import download_market, fetch_history
from robust_tracker.errors import DataError, DataWarning
from tests.data.fake_yahoo import read_recorded

pytestmark = pytest.mark.slow

DAYS = pd.bdate_range("2024-10-01", periods=120)
EX_DATE = DAYS[60]
EXCHANGES = {
    "": {},
    "HK": {"currency": "HKD", "timezone": "Asia/Hong_Kong"},
    "DE": {"currency": "EUR", "timezone": "Europe/Berlin"},
    "PA": {"currency": "EUR", "timezone": "Europe/Paris"},
    "L": {"currency": "GBp", "timezone": "Europe/London"},
    "IL": {"currency": "USD", "timezone": "Europe/London"},
    "TO": {"currency": "CAD", "timezone": "America/Toronto"},
}
# A date on which each history differs from its corrected copy.
FAULTS = {
    "1398-HK-1d-bad-div": "2024-07-08",
    "8TRA-DE-1d-missing-div-adjust": "2023-06-02",
    "ABDP-L-1d-bad-div": "2022-05-05",
    "AET-L-1d-100x-error": "2022-05-09",
    "ALPHA-PA-1d-bad-stock-split": "2023-05-08",
    "DODFX-1d-cg-double-count": "2025-12-18",
    "KAP-IL-1d-bad-div": "2022-07-13",
    "SAND-1d-bad-div": "2024-01-12",
    "SCR-TO-1d-bad-div": "2023-03-14",
    "TEP-PA-1d-bad-div": "2023-04-20",
}
RIGHT = ["CALM-1d-no-bad-divs", "EWG-1d-no-bad-divs", *(f"{name}-fixed" for name in FAULTS)]


@pytest.fixture
def replay(yahoo, data_dir):
    """Serve a recorded history, and return its symbol and the market made from it."""

    def download(name):
        symbol = name.split("-1d")[0].replace("-", ".")
        table, listing = recorded(data_dir, name), EXCHANGES[symbol.partition(".")[2]]
        yahoo.set_time("2026-02-02")
        yahoo.replay(symbol, table, **listing)
        yahoo.add("^IDX", 1000.0 + pd.Series(np.arange(len(table)), table.index), **listing)
        return symbol, download_market(symbol, "^IDX", start="2021")

    return download


def recorded(data_dir, name):
    return read_recorded(data_dir / "yahoo" / f"{name}.csv")


def repairs(market):
    return market.quality.query("kind in ['repaired', 'not repaired', 'wrong adjustment']")


def test_every_recorded_history_is_tested(data_dir):
    assert {path.stem for path in (data_dir / "yahoo").glob("*.csv")} == {*FAULTS, *RIGHT}


@pytest.mark.parametrize("name", FAULTS)
def test_a_history_that_yahoo_served_wrong_is_mended_and_named(replay, yahoo, data_dir, name):
    symbol, market = replay(name)
    right = recorded(data_dir, f"{name}-fixed")["Adj Close"].dropna()
    pence = 100 if symbol.endswith(".L") else 1
    np.testing.assert_allclose(market.prices[symbol].dropna() * pence, right, rtol=1e-5)
    named = repairs(market)[["kind", "asset", "date"]].to_numpy().tolist()
    assert ["repaired", symbol, pd.Timestamp(FAULTS[name])] in named
    assert yahoo.requests == ["^IDX", symbol]


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_history_is_left_alone(replay, data_dir, name):
    symbol, market = replay(name)
    served = recorded(data_dir, name)["Adj Close"].dropna() / (100 if symbol[-2:] == ".L" else 1)
    np.testing.assert_allclose(market.prices[symbol].dropna(), served, rtol=1e-12)
    # This copy corrects the prices only, and still counts the gain among its dividends.
    left = ["dividend"] if name.startswith("DODFX") else []
    assert [detail.split()[0] for detail in repairs(market)["detail"]] == left


def wavy(level, fall=0.0):
    closes = pd.Series(level * (1 + 0.003 * np.sin(np.arange(len(DAYS)))), DAYS)
    return closes * np.where(DAYS < EX_DATE, 1, 1 - fall)


def download(yahoo, currency="USD", **options):
    yahoo.add("^IDX", wavy(1000), currency=currency)
    return download_market("X", "^IDX", start="2024", **options)


def test_repaired_and_served_histories_are_cached_apart_with_their_findings(yahoo):
    closes = wavy(50)
    yahoo.add("X", closes.where(DAYS != EX_DATE, closes * 100))
    for _ in range(2):
        served, mended = download(yahoo, repair=False), download(yahoo)
        assert served.prices.loc[EX_DATE, "X"] == pytest.approx(100 * closes[EX_DATE])
        assert set(served.quality["kind"]) == {"100x jump"}
        np.testing.assert_allclose(mended.prices["X"], closes)
        assert mended.quality[["kind", "date"]].to_numpy().tolist() == [
            ["repaired", day] for day in DAYS[60:62]
        ]
    assert yahoo.requests.count("X") == 2
    assert download(yahoo, end=DAYS[50]).quality.empty


def test_an_entry_from_before_repairs_is_not_used(yahoo, tmp_path):
    yahoo.add("X", wavy(50))
    entry = {"version": 1, "start": "2020-01-01", "expires": "2030-01-01T00:00:00+00:00"}
    entry |= {"currency": "USD", "dates": ["2024-10-01"], "values": [[1, 1, 0, 0]]}
    folder = tmp_path / "cache" / "yahoo"
    folder.mkdir(parents=True)
    (folder / "bars-X.json").write_text(json.dumps(entry))
    for repair in (True, False):
        np.testing.assert_allclose(download(yahoo, repair=repair).prices["X"], wavy(50))


def test_a_negative_adjusted_close_is_mended_or_traced_to_its_dividend(yahoo):
    yahoo.add("X", wavy(50, fall=0.02), dividends={EX_DATE: 100})
    with pytest.raises(DataError, match=r"of X is -.*dividend of 2024-12-24 \(100\) exceeds"):
        download(yahoo, repair=False)
    market = download(yahoo)
    assert market.prices["X"].pct_change().abs().max() < 0.004
    assert "dividend from 100 to 1" in repairs(market)["detail"].item()


def test_a_close_of_zero_becomes_a_gap(yahoo):
    table = pd.DataFrame(dict.fromkeys(["Open", "High", "Low", "Close", "Adj Close"], wavy(50)))
    table.loc[EX_DATE, ["Close", "Adj Close"]] = 0.0
    yahoo.replay("X", table.assign(Volume=1000.0))
    market = download(yahoo)
    assert repairs(market)[["date", "detail"]].to_numpy().tolist() == [
        [EX_DATE, "price from 0 to none"]
    ]
    with pytest.raises(DataError, match="2024-12-24, as its close is wrong"):
        download(yahoo, repair=False)


def test_a_missing_adjustment_is_named_with_the_repair_off(yahoo):
    table = pd.DataFrame(
        dict.fromkeys(["Open", "High", "Low", "Close", "Adj Close"], wavy(50, 0.02))
    )
    yahoo.replay("X", table.assign(Volume=1000.0, Dividends=1.0 * (DAYS == EX_DATE)))
    ((kind, asset, date, _),) = download(yahoo, repair=False).quality.to_numpy()
    assert (kind, asset, date) == ("wrong adjustment", "X", EX_DATE)


def test_two_dividends_that_a_split_made_equal_are_both_kept(yahoo):
    closes = wavy(50) / np.where(DAYS < EX_DATE, 1, 2)
    yahoo.add("X", closes, splits={EX_DATE: 2}, dividends={DAYS[58]: 0.2, DAYS[62]: 0.1})
    assert fetch_history("X", start="2024", repair=True).findings == ()


def test_a_failed_repair_warns_and_is_tried_again(yahoo, monkeypatch):
    yahoo.add("X", wavy(50))
    with monkeypatch.context() as patch:
        patch.setattr(PriceHistory, "_fix_bad_div_adjust", lambda *_: 1 / 0)
        with pytest.warns(DataWarning, match=r"repair failed for \^IDX, X"):
            np.testing.assert_allclose(download(yahoo).prices["X"], wavy(50))
    assert download(yahoo).quality.empty
    assert yahoo.requests.count("X") == 2


def test_a_dividend_in_another_currency_is_labelled_or_converted(yahoo):
    yahoo.add("EUR=X", pd.Series(0.8, pd.bdate_range("2025-05-05", "2025-05-30")), currency="EUR")
    yahoo.add("X", wavy(50, 0.016), dividends={EX_DATE: 1}, currency="EUR", dividend_currency="USD")
    served, mended = (fetch_history("X", start="2024", repair=on) for on in (False, True))
    assert (served.bars["Dividends"].sum(), served.dividend_currencies) == (1, {EX_DATE: "USD"})
    assert (mended.bars["Dividends"].sum(), mended.dividend_currencies) == (0.8, {EX_DATE: "EUR"})
