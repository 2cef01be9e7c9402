import csv

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.spelling import yahoo_spellings
from robust_tracker.data.yahoo.download import UnknownTickerError

pytestmark = pytest.mark.slow

DAYS = pd.bdate_range("2023-02-01", "2023-04-28")


def serve(yahoo, *symbols):
    for seed, symbol in enumerate(("OEF", *symbols)):
        returns = np.random.default_rng(seed).normal(0, 0.01, len(DAYS))
        yahoo.add(symbol, pd.Series(50 * (1 + returns).cumprod(), DAYS))


def download(constituents, **options):
    return rt.download_market(index="OEF", constituents=constituents, **{"start": "2023"} | options)


def test_a_funds_holdings_file_supplies_the_tickers(yahoo, data_dir):
    path = data_dir / "constituents" / "OEF_holdings.csv"
    rows = csv.reader(path.read_text(encoding="utf-8-sig").splitlines())
    values = {r[0]: float(r[4].replace(",", "")) for r in rows if r[3:4] == ["Equity"]}
    values["BRK-B"] = values.pop("BRKB")
    assert len(values) == 101
    serve(yahoo, *(set(values) - {"WBA"}), "USD", "XTSLA")
    with pytest.warns(rt.DataWarning, match=r"1 of 101 constituents.*WBA 0\.1"):
        market = download(path, frequency="weekly")
    assert set(market.prices) == set(values) - {"WBA"}
    assert sorted(yahoo.requests) == sorted(["OEF", *market.prices])
    assert market.sectors["BRK-B"] == "Financials"
    weights = market.index_weights.dropna(how="all")
    assert list(weights.index) == [pd.Timestamp("2023-03-24")]
    expected = (pd.Series(values) / sum(values.values()))[market.prices.columns]
    np.testing.assert_allclose(weights.iloc[0], expected, atol=1e-4)
    assert {"survivors", "respelled", "unmatched member"} <= set(market.quality["kind"])
    np.testing.assert_allclose(rt.EqualWeight(4).target_weights(market), 0.01)


@pytest.mark.parametrize(
    ("names", "symbols"),
    [
        ("BRK.B|brk/b|BRK B|BRKB|BRK-B|BRK/B US Equity|NYSE:BRK.B", ["BRK-B"]),
        ("BP.|BP/ LN|BP.L", ["BP.L"]),
        ("BT.A.L|BT/A LN", ["BT-A.L"]),
        ("700 HK|00700.HK", ["0700.HK"]),
        ("600519.SH", ["600519.SS"]),
        ("7203.T|7203 JP", ["7203.T"]),
        ("NVDA", ["NVDA", "NVD-A"]),
        ("BA", ["BA"]),
        ("Apple Inc|--|A/B/../C?", []),
    ],
)
def test_spellings(names, symbols):
    for name in names.split("|"):
        assert yahoo_spellings(name) == symbols


def test_a_share_class_is_tried_only_for_a_symbol_that_yahoo_lacks(yahoo):
    serve(yahoo, "NVDA", "NVD-A", "LEN-B")
    market = download(pd.DataFrame({"asset": ["NVDA", "LENB"]}))
    assert list(market.prices) == ["NVDA", "LEN-B"]
    assert "NVD-A" not in yahoo.requests


def test_members_that_left_before_the_start_are_not_asked_for(yahoo):
    serve(yahoo, "OLD", "KO", "PG", "BF-B")
    lists = {"2020-01-02": "OLD KO", "2022-01-03": "KO BF.B", "2023-03-01": "PG BFB"}
    rows = [(date, name) for date, names in lists.items() for name in names.split()]
    market = download(pd.DataFrame(rows, columns=["date", "asset"]))
    assert list(market.prices) == ["KO", "BF-B", "PG"]
    assert market.membership.loc["2023-02-28":"2023-03-01"].to_numpy().tolist() == [
        [True, True, False],
        [False, True, True],
    ]
    assert "OLD" not in yahoo.requests


def test_a_passing_fault_leaves_no_member_out(yahoo):
    serve(yahoo, "KO", "PG")
    yahoo.fail("PG", 500)
    with pytest.raises(rt.DataError, match="Could not download PG"):
        download(pd.DataFrame({"asset": ["KO", "PG"]}), retries=0)


def test_a_member_with_negative_prices_is_left_out_with_the_cause(yahoo):
    serve(yahoo, "KO")
    yahoo.add("PG", pd.Series(50, DAYS), dividends={DAYS[9]: 80})
    with pytest.warns(rt.DataWarning, match="1 of 2 constituents.*PG"):
        market = download(pd.DataFrame({"asset": ["KO", "PG"]}), repair=False)
    assert list(market.prices) == ["KO"]
    assert "dividend of 2023-02-14" in " ".join(market.quality_summary())


def test_tickers_give_the_exchanges_that_a_file_lacks(yahoo):
    serve(yahoo, "BA", "BA.L")
    market = download(pd.DataFrame({"asset": ["BA"], "sector": ["Arms"]}), tickers="BA.L")
    assert market.sectors.to_dict() == {"BA.L": "Arms"}


def test_nothing_to_download_is_an_error(yahoo):
    serve(yahoo)
    with pytest.raises(UnknownTickerError, match="any constituent, such as 'SAP'"):
        download(pd.DataFrame({"asset": ["SAP"]}))
    with pytest.raises(rt.ParameterError, match="at least one"):
        download(None)
