import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data import quality
from robust_tracker.data.quality import summarise

SUSPECT = ["100x jump", "bad day", "likely split", "possible split", "large move", "steady lead"]


def walks(seed, bars=150, assets=20, noise=0.012):
    """Prices, and the index that holds one share of each."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(0, 0.01, (bars, 1)) + noise * rng.standard_t(5, (bars, assets)) / 1.3
    days = pd.bdate_range("2015-01-05", periods=bars)
    prices = pd.DataFrame(50 * (1 + returns).cumprod(axis=0), days).add_prefix("A")
    return prices, prices.sum(axis=1)


def suspects(market):
    return market.quality[market.quality["kind"].isin(SUSPECT)]


@pytest.mark.parametrize(
    ("factor", "name"),
    [(2 / 3, "3-for-2"), (1 / 2, "2-for-1"), (1 / 7, "7-for-1"), (10, "1-for-10")],
)
def test_a_split_is_named_with_its_ratio_and_with_doubt(factor, name):
    prices, index = walks(0)
    prices.iloc[80:, 3] *= factor
    ((kind, asset, date, detail),) = suspects(rt.Market(prices, index)).to_numpy()
    doubt = "possible" if name == "3-for-2" else "likely"
    assert (kind, asset, date) == (f"{doubt} split", "A3", prices.index[80])
    assert name in detail
    assert "prices alone" in detail


def test_a_round_fall_among_rough_days_is_not_called_a_split():
    prices, index = walks(1, noise=0.05)
    for column, factor in ((0, 1 / 2), (1, 2 / 3)):
        relative = prices.iloc[:, column] / index
        prices.iloc[80:, column] *= factor * relative.iloc[79] / relative.iloc[80]
    found = suspects(rt.Market(prices, index))
    ((kind, asset, _, detail),) = found[found["date"] == prices.index[80]].to_numpy()
    assert (kind, asset) == ("large move", "A0")
    assert "cannot tell a real move from a 2-for-1 split" in detail


def test_one_halved_price_is_no_pair_of_splits():
    prices, index = walks(2)
    prices.iloc[80, 0] /= 2
    found = suspects(rt.Market(prices, index))
    assert found["kind"].tolist() == ["large move"] * 2
    assert found["detail"].str.contains("opposite move").all()


def test_many_wrong_prices_on_one_day_are_one_finding_that_survives_resampling():
    prices, index = walks(3)
    prices.iloc[72, :8] *= [1.2, 0.8, 1.15, 0.85, 1.3, 1.2, 0.8, 1.2]
    ((kind, asset, date, detail),) = suspects(
        rt.Market(prices, index).resample("weekly")
    ).to_numpy()
    assert (kind, asset, date) == ("bad day", None, prices.index[72])
    assert detail.startswith("8 of 20 assets")


def test_a_crash_with_a_rebound_and_a_lasting_fall_are_no_bad_days():
    prices, _ = walks(4)
    prices.iloc[40] *= 0.85
    prices.iloc[90:, :8] *= 0.85
    assert suspects(rt.Market(prices, prices.sum(axis=1))).empty


@pytest.mark.parametrize("seed", range(5))
def test_dividends_against_a_price_index_are_named_and_a_fair_index_is_not(seed):
    prices, index = walks(seed, bars=1300, assets=30)
    assert suspects(rt.Market(prices, index)).empty
    years = (prices.index - prices.index[0]).days.to_numpy() / 365.25
    found = suspects(rt.Market(prices.mul(np.exp(0.04 * years), axis=0), index))
    ((kind, _, _, detail),) = found.to_numpy()
    assert kind == "steady lead"
    assert "dividends" in detail
    assert "survivors" in detail


def test_findings_on_held_assets_come_first_and_none_is_lost():
    prices, index = walks(5)
    prices.iloc[80:, :5] /= 100
    prices.iloc[20, 9] = np.nan
    table = rt.Market(prices, index).quality
    assert "A4" not in summarise(table)[0]
    first, second, rest = summarise(table, held=["A4", "A9"])
    assert first.startswith("Among the assets held, a price jumps about 100-fold")
    assert first.endswith(": A4 on 2015-04-27.")
    assert (
        second == "Among the assets held, prices are missing for one bar or more: A9 on 2015-02-02."
    )
    assert rest.endswith(": A0 on 2015-04-27, A1 on 2015-04-27, A2 on 2015-04-27 and 1 more.")


def test_the_faults_of_the_ftse_100_panel(load_real):
    found = suspects(load_real("ftse100-daily")).astype({"date": str}).groupby("kind")

    def places(kind):
        return found.get_group(kind)[["asset", "date"]].to_numpy().tolist()

    assert found.get_group("bad day")["date"].tolist() == ["2010-02-04", "2010-03-05", "2010-05-04"]
    assert ["RBS.L", "2007-05-08"] in places("possible split")
    # RBS really fell by two thirds on that day.
    assert ["RBS.L", "2009-01-19"] in places("large move")
    assert len(found.get_group("steady lead")) == 1


def test_apples_crash_is_the_only_suspect_move_of_the_dow(data_dir):
    found = suspects(rt.read_market(data_dir / "daily" / "dowjones_2000_2015.csv", "DJIA"))
    assert found["kind"].tolist() == ["steady lead", "large move"]
    assert found.iloc[1][["asset", "date"]].tolist() == ["AAPL", pd.Timestamp("2000-09-29")]


def test_a_finding_lasts_by_its_field_whatever_it_says():
    days = pd.bdate_range("2024-03-18", periods=5)
    prices = pd.DataFrame({"A": 1.0}, days)
    findings = [
        quality.Finding("membership", None, days[0], "Words.", lasting=x) for x in (False, True)
    ]
    table = quality.tabulate(findings, dated=True)
    assert list(table) == ["kind", "asset", "date", "detail"]
    assert quality.bearing_on(table, prices, days[3], lacks_weights=False).tolist() == [False, True]
