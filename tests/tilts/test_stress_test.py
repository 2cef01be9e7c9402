"""The stress test and the replay, in Python, on the command line and in the report."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_tracker as rt
from tests.cli.running import run
from tests.core.reference import worst_case
from tests.markets import random_market
from tests.tilts.indexes import WINDOW, index, parts, tracker

PRICES, INDEX, CARBON = parts()
HELD = pd.Series({"A0": 0.5, "A1": 0.4, "A2": -0.1})  # and a fifth in cash


def risk_in(market, held=HELD):
    return rt.EqualWeight(WINDOW, rebalance=26).risk(market, held)


@pytest.mark.parametrize("step", [1, 5])
def test_the_stress_is_the_balls_worst_case_over_104_weeks_with_cash(step):
    market = index() if step == 1 else random_market(bars=561, freq="B")
    table = risk_in(market).stress()
    weeks = market.prices[HELD.index].assign(index=market.index)[::step].pct_change().tail(104)
    losses, even = (weeks.to_numpy() @ [*HELD, -1]) ** 2, np.full(104, 1 / 104)
    expected = [worst_case(losses, even, 0.2, eta) for eta in table.index]
    assert_allclose(
        table["tracking_error"] ** 2 * step / market.periods_per_year, expected, rtol=1e-6
    )
    assert table["covered"].is_monotonic_increasing
    assert round(table.loc[0.022, "covered"], 1) == 0.7  # as the messages say


def test_an_unmeasured_radius_or_history_claims_no_meaning():
    table = risk_in(index()).stress([0.1, 1e6])
    largest = (PRICES.pct_change()[HELD.index] @ HELD - index().index.pct_change()).tail(104).abs()
    assert table["tracking_error"].iloc[1] == pytest.approx(52**0.5 * largest.max())
    assert table["covered"].isna().all()
    assert risk_in(index().select(end=PRICES.index[90])).stress()["covered"].isna().all()
    with pytest.raises(rt.ParameterError, match="etas"):
        risk_in(index()).stress(-1)


def test_a_replay_holds_the_weights_between_two_daily_closes():
    days = random_market(bars=400, freq="B")
    start, end = days.prices.index[[11, 37]]
    prices = days.prices.copy()
    prices.loc[end:, "A1"] *= 0.5
    episode = risk_in(rt.Market(prices, days.index).resample("weekly")).replay(start, end)
    own = HELD @ (prices.loc[end] / prices.loc[start] - 1)[HELD.index]
    assert episode.portfolio_return == pytest.approx(own)
    assert episode.active_return == pytest.approx(own - days.index[end] / days.index[start] + 1)
    assert episode.contributions.sum() == pytest.approx(episode.active_return)
    assert (episode.start, episode.end, episode.hurt.index[0]) == (start, end, "A1")


def test_a_stock_that_is_left_out_can_hurt_and_one_without_a_price_is_noted():
    prices = PRICES.assign(A9=PRICES["A9"] * np.where(np.arange(130) < 30, 1, 9))
    prices["A0"] = prices["A0"][40:]
    weights = INDEX[:1].assign(A1=INDEX["A0"] + INDEX["A1"], A0=0.0)
    episode = risk_in(rt.Market.from_weights(prices, weights)).replay()
    assert episode.start < PRICES.index[30] <= episode.end
    assert episode.hurt.index[0] == "A9"
    assert "50.0% of the holdings had no price" in episode.notes[0]


@pytest.mark.parametrize("span", [("2016-06", "2016-01"), ("2008", "2016"), ("2030", "2031")])
def test_an_episode_outside_the_prices_is_refused(span):
    with pytest.raises(rt.DataError, match="from 2015-01-02 to 2017-06-23"):
        risk_in(index()).replay(*span)


@pytest.mark.slow
def test_the_command_takes_all_of_it(tmp_path, capsys):
    PRICES.assign(IDX=index().index).rename_axis("Date").to_csv(tmp_path / "prices.csv")
    members = (
        INDEX.rename_axis(index="Date", columns="Ticker").stack().rename("Weight").reset_index()
    )
    members.assign(Sector=members["Ticker"].map(index().sectors)).to_csv(
        tmp_path / "m.csv", index=False
    )
    CARBON.rename("carbon").rename_axis("Symbol").to_csv(tmp_path / "scores.csv")
    words = f"""risk {tmp_path}/prices.csv --index IDX --constituents {tmp_path}/m.csv
        --scores {tmp_path}/scores.csv --window {WINDOW} --rebalance 13 --long-only
        --exposure carbon:max_ratio=0.9 --exposure beta:min_gap=-0.2,max_gap=0.2
        --exclude-sectors a --max-sector-gap b=0.01,*=0.1 --trading-cost A1=0.002,*=0.001
        --tilt momentum=1,carbon=-0.5 --te-budget 0.08 --replay 2016-01-08:2016-03-04""".split()
    expected = tracker(
        exposures={"carbon": {"max_ratio": 0.9}, "beta": {"min_gap": -0.2, "max_gap": 0.2}},
        exclude_sectors=["a"],
        max_sector_gap={"b": 0.01, "*": 0.1},
        trading_cost={"A1": 0.002, "*": 0.001},
        tilt={"momentum": 1, "carbon": -0.5},
        te_budget=0.08,
    ).risk(index())
    record = json.loads(run(capsys, *words, "--json").out)
    assert_allclose(pd.DataFrame(record["exposures"]).T, expected.exposures, atol=1e-6)
    assert_allclose(pd.DataFrame(record["stress"]).set_index("eta"), expected.stress(), atol=1e-6)
    episode = expected.replay("2016-01-08", "2016-03-04")
    assert record["replays"][0]["active_return"] == pytest.approx(episode.active_return, abs=1e-6)
    text = run(capsys, *words).out
    assert all(x in text for x in ("Exposures", "Stress test", f"{episode.active_return:+.2%}"))


@pytest.mark.slow
def test_the_report_shows_the_last_holdings_under_stress():
    market = index(scores={"<b>": index().scores["carbon"]})
    result = rt.compare(market, tracker(exposures={"<b>": {"max_ratio": 0.8}}))
    risk = risk_in(market, next(iter(result.portfolios.values())).held_weights.iloc[-1])
    section = result.to_html().partition('<section id="stress"')[2].partition("</section>")[0]
    assert f"{risk.stress().loc[0.7, 'tracking_error']:.2%}" in section
    assert f"{risk.replay().active_return:+.2%}" in section
    assert f"{risk.exposures.loc['<b>', 'gap']:.4g}" in section
    assert "&lt;b&gt;" in section
