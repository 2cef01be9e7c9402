import pickle

import numpy as np
import pandas as pd
import pytest

from robust_tracker.data.market import Market
from robust_tracker.errors import DataError, ParameterError

NAN = np.nan


def tables(rows=10, start="2024-01-01", freq="B"):
    dates = pd.date_range(start, periods=rows, freq=freq)
    steps = np.arange(rows, dtype=float)
    return pd.DataFrame({"B": 50 + steps, "A": 20 + steps}, dates), pd.Series(100 + steps, dates)


def single(prices):
    dates = pd.bdate_range("2024-01-01", periods=len(prices))
    return Market(
        pd.DataFrame({"X": prices}, dates), pd.Series(1000.0 + np.arange(len(dates)), dates)
    )


def findings(market):
    return [(kind, asset, date.day) for kind, asset, date, _ in market.quality.to_numpy()]


def untidy(seed):
    rng = np.random.default_rng(seed)
    dates = pd.bdate_range("2023-11-01", periods=160)
    prices = pd.DataFrame(np.exp(rng.normal(0, 0.02, (160, 4)).cumsum(axis=0)), dates, list("ABCD"))
    index = prices.sum(axis=1).mask(rng.random(160) < 0.08)
    prices = prices.mask(rng.random(prices.shape) < 0.3)[rng.random(160) < 0.95]
    members = pd.DataFrame(rng.random((8, 4)) < 0.7, dates[::20], list("ABCD"))
    return prices, index, members


def test_inputs_are_sorted_and_copied():
    prices, index = tables()
    market = Market(prices[::-1], index[::-1])
    pd.testing.assert_frame_equal(market.prices, prices, check_freq=False)
    market = Market(prices, index)
    assert not np.shares_memory(market.prices.to_numpy(), prices.to_numpy())
    assert not np.shares_memory(market.index.to_numpy(), index.to_numpy())
    assert (len(market), market.dated, market.quality_summary()) == (10, True, [])
    assert repr(market) == "<Market 'Market': 2 assets, 10 daily bars, 2024-01-01 to 2024-01-12>"


@pytest.mark.parametrize("dtype", ["int32", "Float64", "Int64", object, "float32"])
def test_any_numeric_type_becomes_float64(dtype):
    prices, index = tables()
    market = Market(prices.astype(dtype), index.astype(dtype))
    pd.testing.assert_frame_equal(market.prices, prices, check_freq=False)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda d: d.date,
        lambda d: d.astype(str),
        lambda d: d.to_period("D"),
        lambda d: d.strftime("%Y%m%d").astype(int),
        lambda d: d + pd.Timedelta(hours=16),
    ],
)
def test_other_kinds_of_date_label(relabel):
    prices, index = tables()
    market = Market(prices.set_axis(relabel(prices.index)), index)
    assert list(market.prices.index) == list(prices.index)


@pytest.mark.parametrize(
    ("freq", "expected"),
    [("B", 252), ("D", 365), ("W-FRI", 52), ("ME", 12), ("BMS", 12), ("QE", 4), ("YE", 1)],
)
def test_periods_per_year(freq, expected):
    assert Market(*tables(30, freq=freq)).periods_per_year == expected


def test_unusual_spacing_needs_periods_per_year():
    with pytest.raises(DataError, match="periods_per_year"):
        Market(*tables(freq="2W"))
    assert Market(*tables(freq="2W"), periods_per_year=26).periods_per_year == 26


def test_undated_data():
    market = Market(np.ones((5, 2)), np.arange(1, 6))
    assert (market.dated, market.periods_per_year) == (False, 52)
    assert market.select(start=1, end=3).index.tolist() == [2, 3, 4]
    assert len(market.resample("weekly")) == 5
    with pytest.raises(DataError, match="cannot be made monthly"):
        market.resample("monthly")


def test_berlin_and_new_york_closes_share_a_row():
    prices, index = tables()
    market = Market(prices.tz_localize("Europe/Berlin"), index.tz_localize("America/New_York"))
    assert list(market.prices.index) == list(prices.index)
    assert market.prices.iloc[0].tolist() == [50, 20]


def test_the_index_sets_the_bars():
    prices, index = tables()
    index.iloc[2] = NAN
    market = Market(prices.drop(prices.index[[0, 4]]), index)
    assert market.prices.index.day.tolist() == [2, 4, 5, 8, 9, 10, 11, 12]
    assert market.prices.loc["2024-01-05"].isna().all()
    assert findings(market) == [
        ("gap", "B", 5),
        ("gap", "A", 5),
        ("dropped row", None, 3),
        ("index trimmed", None, 1),
    ]


def with_cell(value):
    prices, index = tables()
    prices = prices.astype(object)
    prices.loc["2024-01-03", "A"] = value
    return prices, index


PRICES, INDEX = tables()
BARE_PRICES, BARE_INDEX = PRICES.reset_index(drop=True), INDEX.reset_index(drop=True)
BAD_INPUT = {
    "A on 2024-01-03 is 0": with_cell(0),
    "A on 2024-01-03 is -2": with_cell(-2),
    "A on 2024-01-03 is inf": with_cell(np.inf),
    "A on 2024-01-03 is '12'": with_cell("12"),
    "A on 2024-01-03 is True": with_cell(True),
    "the index on 2024-01-01 is 0": (PRICES, INDEX - 100),
    "look like returns": (np.sin(PRICES) / 100, INDEX),
    "Duplicate date 2024-01-02": (PRICES.iloc[[0, 1, 1]], INDEX),
    "Duplicate column 'A'": (PRICES[["A", "A"]], INDEX),
    "do not overlap": (PRICES, tables(start="2020-01-01")[1]),
    "Intraday": tables(freq="h"),
    "a day early": (PRICES.tz_localize("Europe/Berlin").tz_convert("UTC"), INDEX),
    "10 rows and the index has 9": (BARE_PRICES, BARE_INDEX[:9]),
    "numbered differently": (BARE_PRICES, BARE_INDEX.set_axis(range(1, 11))),
    "do not rise": (BARE_PRICES[::-1], BARE_INDEX),
    "not in the index": (PRICES, BARE_INDEX),
    "Keep dates in the row labels": (PRICES.reset_index(), BARE_INDEX),
    "'01/01/2024' of the prices": (PRICES.set_axis(PRICES.index.strftime("%d/%m/%Y")), INDEX),
    "several levels": (pd.concat({"Close": PRICES}, axis=1), INDEX),
    "no values": (PRICES, INDEX * NAN),
    "no assets": (PRICES[[]], INDEX),
    "at least two bars": (PRICES[:1], INDEX[:1]),
    "read_market": ("prices.csv", INDEX),
    "one Series": (PRICES, PRICES),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_is_named(message):
    with pytest.raises(DataError, match=message):
        Market(*BAD_INPUT[message])


def test_an_empty_column_stays_and_is_reported():
    market = Market(PRICES.assign(C=NAN), INDEX)
    assert list(market.prices) == ["B", "A", "C"]
    assert market.quality_summary() == ["Assets without any price are left out: C."]


@pytest.mark.parametrize(
    ("prices", "expected"),
    [
        ([612.2, 609.6, 5.854], [("100x jump", "X", 3)]),
        ([5.8, NAN, 590], [("100x jump", "X", 3), ("gap", "X", 2)]),
        ([100, 101, 25.5], [("likely split", "X", 3)]),
        ([100, 101, 8.3], [("large move", "X", 3)]),
        ([100, 101, 70], []),
        ([9, 8, 8, 8, 8, 8], [("stale price", "X", 2)]),
        ([9, 8, 8, 8, 8], []),
        ([NAN, 9, 8, NAN], [("early end", "X", 3), ("late start", "X", 2)]),
    ],
)
def test_suspicious_prices_are_flagged_and_kept(prices, expected):
    market = single(prices)
    assert findings(market) == expected
    np.testing.assert_array_equal(market.prices["X"], prices)


def test_a_long_stretch_without_bars_is_reported():
    prices, index = tables(60)
    keep = np.r_[:10, 40:60]
    assert findings(Market(prices.iloc[keep], index.iloc[keep])) == [("missing bars", None, 26)]


def test_daily_findings_survive_resampling_pickling_and_selection():
    weekly = single([600, 6, 601, 602, 603, 604, 605, 606, 607, 608]).resample("weekly")
    assert weekly.prices["X"].tolist() == [603, 608]
    expected = [("100x jump", "X", 2), ("100x jump", "X", 3)]
    assert findings(pickle.loads(pickle.dumps(weekly))) == expected
    assert findings(weekly.select(["X"])) == expected
    assert findings(weekly.select(start="2024-01-08")) == []


def test_the_week_across_new_year_is_one_bar():
    weekly = Market(*tables(10, "2024-12-23")).resample("weekly")
    assert weekly.index.to_dict() == {
        pd.Timestamp("2024-12-27"): 104,
        pd.Timestamp("2025-01-03"): 109,
    }
    assert weekly.periods_per_year == 52


@pytest.mark.parametrize(
    ("freq", "end", "frequency", "finished"),
    [
        ("B", "2024-06-27", "weekly", False),
        ("B", "2024-06-28", "weekly", True),
        ("D", "2024-06-28", "weekly", False),
        ("D", "2024-06-30", "weekly", True),
        ("B", "2024-06-28", "monthly", True),
        ("B", "2024-05-31", "quarterly", False),
        ("W-FRI", "2024-04-26", "monthly", True),
        ("W-FRI", "2024-05-24", "monthly", False),
        ("BME", "2024-06-28", "quarterly", True),
        ("BME", "2024-05-31", "quarterly", False),
    ],
)
def test_an_unfinished_period_is_dropped(freq, end, frequency, finished):
    dates = pd.date_range("2023-06-01", end, freq=freq)
    market = Market(pd.DataFrame({"A": 1.0}, dates), pd.Series(1.0, dates))
    resampled = market.resample(frequency)
    assert (resampled.prices.index[-1] == dates[-1]) == finished
    assert ("unfinished period" in set(resampled.quality["kind"])) != finished
    assert market.resample(frequency, keep_unfinished=True).prices.index[-1] == dates[-1]


def test_resampling_to_the_same_frequency_changes_nothing():
    market = Market(*tables(freq="W-MON"), periods_per_year=50)
    again = market.resample("weekly")
    pd.testing.assert_frame_equal(again.prices, market.prices)
    assert again.periods_per_year == 50
    with pytest.raises(DataError, match="cannot be made weekly"):
        Market(*tables(freq="ME")).resample("weekly")
    with pytest.raises(ParameterError, match="Did you mean 'weekly'"):
        market.resample("week")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("frequency", "code"), [("weekly", "W"), ("monthly", "M"), ("quarterly", "Q")]
)
def test_resampling_matches_a_plain_loop(seed, frequency, code):
    prices, index, members = untidy(seed)
    daily = Market(prices, index, membership=members)
    market = daily.resample(frequency, keep_unfinished=True)
    periods = daily.prices.index.to_period(code)
    assert len(market) == periods.nunique()
    for row, period in enumerate(periods.unique()):
        inside = daily.prices[periods == period]
        date = inside.index[-1]
        assert (market.prices.index[row], market.index.iloc[row]) == (date, index[date])
        np.testing.assert_array_equal(market.prices.iloc[row], inside.ffill().iloc[-1])
        assert market.membership.iloc[row].tolist() == members[:date].iloc[-1].tolist()


@pytest.mark.parametrize("seed", range(4))
def test_cutting_the_input_leaves_earlier_bars_unchanged(seed):
    prices, index, members = untidy(seed)
    whole = Market(prices, index, membership=members)
    for cut in index.index[30::13]:
        part = Market(prices[:cut], index[:cut], membership=members[:cut])
        for short, long in ((part, whole), (part.resample("weekly"), whole.resample("weekly"))):
            assert short.prices.index[-1] > cut - pd.Timedelta(days=14)
            pd.testing.assert_frame_equal(short.prices, long.prices[: len(short)])
            pd.testing.assert_frame_equal(short.membership, long.membership[: len(short)])
            pd.testing.assert_series_equal(short.index, long.index[: len(short)])


def test_membership_is_carried_forward_only():
    table = pd.DataFrame({"A": [NAN, 1], "Z": [1, 1]}, pd.to_datetime(["2024-01-07", "2024-01-03"]))
    market = Market(PRICES, INDEX, membership=table)
    assert market.membership["A"].tolist() == [False] * 2 + [True] * 3 + [False] * 5
    assert not market.membership["B"].any()
    reported = set(zip(market.quality["kind"], market.quality["asset"], strict=True))
    assert reported == {
        ("membership", None),
        ("never a member", "B"),
        ("member without prices", "Z"),
    }
    assert market.select(["A"], end="2024-01-03").membership.to_numpy().tolist() == [[0], [0], [1]]


@pytest.mark.parametrize(
    ("columns", "date", "message"),
    [
        ({"A": "no"}, "2024-01-01", "A on 2024-01-01 is 'no'"),
        ({"a": 1}, "2024-01-01", "same names"),
        ({"A": 1}, "2025-01-01", "says nothing about the dates before"),
    ],
)
def test_bad_membership(columns, date, message):
    with pytest.raises(DataError, match=message):
        Market(PRICES, INDEX, membership=pd.DataFrame(columns, pd.to_datetime([date])))


def test_select():
    market = Market(*tables(60))
    part = market.select(["A", "B"], "2024-01-31", "2024-02")
    assert list(part.prices) == ["A", "B"]
    assert part.index.index.equals(pd.bdate_range("2024-01-31", "2024-02-29"))
    with pytest.raises(DataError, match="no asset 'C'"):
        market.select(["C"])
    with pytest.raises(DataError, match="no bars"):
        market.select(start="2030")
    with pytest.raises(ParameterError, match="start must be a date"):
        market.select(start=3)
