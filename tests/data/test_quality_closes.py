"""A resampled bar trades an asset only at a close of the bar's own date."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.market import source_rows
from robust_tracker.data.universe import Panel

DAYS = pd.bdate_range("2024-01-01", periods=150)
FRIDAYS = DAYS[4::5]
LONG = rt.Constraints(long_only=True)


def weekly(closed, until=None):
    """Six stocks, without prices on the days and for the assets in the pairs `closed`."""
    rng = np.random.default_rng(7)
    returns = rng.normal(0, 0.01, (len(DAYS), 1)) + rng.normal(0, 0.01, (len(DAYS), 6))
    prices = pd.DataFrame(40 * (1 + returns).cumprod(axis=0), DAYS, list("ABCDEF"))
    index = prices.mean(axis=1) * np.exp(rng.normal(0, 0.001, len(DAYS)))
    for days, assets in closed:
        prices.loc[days, list(assets)] = np.nan
    return rt.Market(prices[:until], index[:until]).resample("weekly")


def traded(portfolio, day):
    flows = portfolio.asset_flow().reindex([day], fill_value=0).iloc[0]
    return set(flows.index[flows != 0])


def test_a_halted_holding_is_valued_at_its_last_close_and_not_traded():
    market = weekly([(DAYS[61:65], "B")])
    portfolio = rt.EqualWeight(window=8).backtest(market)
    assert traded(portfolio, FRIDAYS[12]) == set("ACDEF")
    assert traded(portfolio, FRIDAYS[13]) == set("ABCDEF")
    monday = source_rows(market).prices.loc[DAYS[60], "B"]
    assert Panel(market, 8, rt.Universe()).prices[12, 1] == monday


def test_closed_fridays_are_neither_gaps_nor_steps_to_a_delisting():
    rules = rt.Universe(delist_after=1, max_missing=0, haircut=0.5)
    panel = Panel(weekly([(FRIDAYS[10:15], "B")]), 8, rules)
    assert not panel.delisted.any()
    assert np.flatnonzero(~panel.eligible[8:, 1]).tolist() == [2, 3, 4, 5, 6]
    whole_week = Panel(weekly([(DAYS[50:55], "B")]), 8, rules)
    assert np.argwhere(whole_week.delisted).tolist() == [[10, 1]]


def test_chosen_assets_keep_their_places_over_a_holiday():
    strategy = rt.RobustTracker(10, max_assets=3, constraints=LONG)
    chosen = strategy.target_weights(weekly([])).loc[FRIDAYS[11]].nlargest(2).index
    weights = strategy.target_weights(weekly([(FRIDAYS[12], chosen)]))
    assert (weights.loc[FRIDAYS[11:14], chosen] > 0).all(axis=None)
    assert (weights != 0).sum(axis=1).max() == 3


@pytest.mark.filterwarnings("ignore:Some rebalances are skipped")
@pytest.mark.parametrize("assets", ["ABCDE", "ABCDEF"])
@pytest.mark.parametrize("week", [10, 11, 14])
@pytest.mark.parametrize(
    "strategy",
    [
        rt.EqualWeight(10),
        rt.RobustTracker(10, constraints=rt.Constraints(long_only=True, max_weight=0.2)),
        rt.RobustTracker(10, max_assets=3, reselect=4, constraints=LONG),
        rt.RobustTracker(10, nominal="factor", eta="auto", constraints=LONG),
    ],
    ids=["equal", "capped", "chosen", "factor"],
)
def test_an_exchanges_holiday_on_a_friday_breaks_no_run(strategy, week, assets):
    market = weekly([(FRIDAYS[week], assets)])
    weights, portfolio = strategy.target_weights(market), strategy.backtest(market)
    assert weights.index[0] == FRIDAYS[11 if week == 10 else 10]
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert not traded(portfolio, FRIDAYS[week]) & set(assets)


@pytest.mark.parametrize("seed", range(5))
def test_later_rows_change_no_earlier_bar(seed):
    rng = np.random.default_rng(seed)
    closed = [(DAYS[rng.random(len(DAYS)) < 0.2], asset) for asset in "ABCDEF"]
    whole = Panel(weekly(closed), 4, rt.Universe())
    for cut in DAYS[24:100:6]:
        part = Panel(weekly(closed, cut), 4, rt.Universe())
        for name in ("prices", "tradable", "eligible", "delisted"):
            np.testing.assert_array_equal(
                getattr(part, name), getattr(whole, name)[: len(part.prices)]
            )


def test_an_asset_that_never_closes_on_a_friday_is_warned_of():
    with pytest.warns(rt.DataWarning, match=r"such as C\) have no close on the date of most bars"):
        weights = rt.EqualWeight(8).target_weights(weekly([(FRIDAYS, "C")]))
    assert not weights["C"].any()


def test_closed_fridays_in_a_row_are_still_a_halt():
    rules = rt.Constraints(long_only=True, min_weight=0.1666, max_weight=0.1667)
    strategy = rt.RobustTracker(10, constraints=rules, universe=rt.Universe(delist_after=2))
    with pytest.warns(rt.TrackerWarning, match="skipped"):
        weights = strategy.target_weights(weekly([(FRIDAYS[12:18], "ABC")]))
    np.testing.assert_allclose(weights.sum(axis=1), 1)
