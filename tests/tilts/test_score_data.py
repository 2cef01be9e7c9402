"""Scores and dated sectors in a market, files of scores, and an index made from weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_tracker as rt
from robust_tracker.analysis.fingerprint import fingerprint
from robust_tracker.data.scores import known_on

DAYS = pd.bdate_range("2024-01-08", periods=15)
PRICES = pd.DataFrame({"A": np.arange(10.0, 25), "BRK-B": np.arange(40.0, 25, -1)}, DAYS)
REPORTS = pd.DataFrame({"A": [1, None, 3], "BRK.B": [None, 2, None], "Z": 9}, DAYS[[0, 2, 12]])


def market(**facts):
    return rt.Market(PRICES, PRICES.sum(axis=1) + 1, **facts)


def test_a_dated_score_holds_until_the_stocks_next_and_is_carried_along():
    whole = market(scores={"dated": REPORTS, "plain": {"A": 5}})
    part = whole.resample("weekly").select(["BRK-B", "A"], start=DAYS[5], end=DAYS[9])
    assert known_on(part.scores["dated"], DAYS[-1]).to_dict() == {"BRK-B": 2, "A": 1}
    assert known_on(whole.scores["dated"], DAYS[12]).to_dict() == {"A": 3, "BRK-B": 2}
    assert known_on(whole.scores["dated"], DAYS[1]).isna().tolist() == [False, True]
    assert part.scores["plain"].fillna(-1).to_dict() == {"BRK-B": -1, "A": 5}
    others = market(), whole.with_scores({"plain": {"A": 6}})
    assert len({*map(fingerprint, (whole, *others))}) == 3


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (pd.Series({"A": 1.0}), "map each score's name"),
        ({"x": [1, 2]}, "as a Series or a dict"),
        ({"x": {"A": "AAA"}}, "as numbers.*'AAA'"),
        ({"x": {"A": np.inf}}, "A is infinite"),
        ({"x": {"A": np.nan}}, "is empty"),
        ({"x": {"Q": 1}}, "names an asset"),
        ({"x": pd.Series([1, 2], ["A", "A"])}, "more than once"),
        ({"x": REPORTS.reset_index(drop=True)}, "Give dates for both"),
    ],
)
def test_bad_scores_are_refused(scores, message):
    with pytest.raises(rt.DataError, match=message):
        market(scores=scores)


def read(tmp_path, text, **options):
    (tmp_path / "scores.csv").write_text(text.replace("|", "\n"))
    return rt.read_scores(tmp_path / "scores.csv", **options)


def test_a_file_has_a_column_for_each_score(tmp_path):
    text = (
        "Ticker;Name;Carbon intensity;Value|A;Ay Inc;1.200,5;-0,25|NA;National;;3,5|C;Cee;7,5;n/a"
    )
    scores = pd.DataFrame(read(tmp_path, text)).fillna(0).to_dict("index")
    assert {name: list(row.values()) for name, row in scores.items()} == {
        "A": [1200.5, -0.25],
        "NA": [0, 3.5],
        "C": [7.5, 0],
    }
    assert read(tmp_path, "Key,x|A,1", columns={"symbol": "Key"})["x"].to_dict() == {"A": 1}


def test_a_file_with_dates(tmp_path):
    scores = read(tmp_path, "Date,Symbol,x|2024-01-10,A,2|2024-01-08,A,1|2024-01-08,BRK.B,-3")
    assert market(scores=scores).scores["x"].to_numpy().tolist() == [[1, -3], [2, -3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Date,A,B|2024-01-08,1,2", "needs a column Symbol"),
        ("Symbol,Rating|A,AAA", "a column of numbers"),
        ("Symbol,x|A,1|A,2", "two lines for A"),
        ("Symbol,x|A,1|B,high|C,3", "high"),
        ("Symbol,x,x|A,1,2", "two columns"),
        ("Date,Symbol,x|2024-01-08,A,1|,B,2|2024-01-09,A,1", "lacks its symbol or its date"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    with pytest.raises(rt.DataError, match=message):
        read(tmp_path, text)


def test_a_list_without_a_sector_takes_the_earlier_one(tmp_path):
    lines = [
        f"2024-01-{day},A,{x}\n2024-01-{day},B,z" for day, x in ((10, "x"), (15, ""), (20, "y"))
    ]
    (tmp_path / "members.csv").write_text("\n".join(["Date,Ticker,Sector", *lines]))
    table = rt.read_constituents(tmp_path / "members.csv")
    assert table.query("asset == 'A'")["sector"].tolist() == ["x", "x", "y"]


def test_an_index_from_weights_drifts_between_its_dates():
    weights = pd.DataFrame({"A": [0.5, 0.2], "BRK-B": [0.5, 0.8]}, DAYS[[2, 7]])
    made = rt.Market.from_weights(PRICES, weights, name="Blend", scores={"x": {"A": 1}})
    first = 100 * (PRICES / PRICES.iloc[2]).loc[DAYS[2] : DAYS[7]] @ weights.iloc[0]
    second = first.iloc[-1] * (PRICES / PRICES.iloc[7]).loc[DAYS[8] :] @ weights.iloc[1]
    assert_allclose(made.index, pd.concat([first, second]))
    assert_allclose(made.index_weights.dropna(), weights)
    assert (made.name, list(made.scores)) == ("Blend", ["x"])
    assert_allclose(made.resample("weekly").index, made.index[DAYS[[4, 9, 14]]])
    assert not any("stale" in kind for kind in made.quality["kind"])


def test_one_row_of_weights_is_restored_on_every_bar_and_reinvests_dividends():
    paid = pd.DataFrame({"A": [1.0]}, DAYS[[5]])
    made = rt.Market.from_weights(PRICES, {"A": 0.6, "BRK-B": 0.4}, dividends=paid)
    returns = PRICES / PRICES.shift().sub(paid, fill_value=0) - 1  # as adjusted closes have it
    assert_allclose(made.index.pct_change()[1:], (returns @ [0.6, 0.4])[1:])


def test_an_index_from_weights_is_in_the_accounts_currency():
    rates = pd.DataFrame({"EUR": np.linspace(0.9, 1.0, 15)}, DAYS)
    options = {"currency": "USD", "currencies": {"*": "EUR"}, "fx": rates}
    made = rt.Market.from_weights(PRICES, {"A": 1.0}, **options)
    assert_allclose(made.index, 100 * made.prices["A"] / made.prices["A"].iloc[0])


def test_weights_without_prices_are_said_and_bad_ones_refused():
    with pytest.warns(rt.DataWarning, match="only 50.0%"):
        made = rt.Market.from_weights(PRICES, {"A": 0.5, "Z": 0.5})
    assert_allclose(made.index, 10 * PRICES["A"])
    with pytest.raises(rt.DataError, match="divide them by 100"):
        rt.Market.from_weights(PRICES, {"A": 60, "BRK-B": 40})
    with pytest.raises(rt.DataError, match="No weights are dated within"):
        rt.Market.from_weights(PRICES, pd.DataFrame({"A": [1.0]}, [pd.Timestamp("2030")]))
