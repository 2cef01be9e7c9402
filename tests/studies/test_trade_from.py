import pandas as pd
import pytest

import robust_tracker as rt
from tests.markets import random_market, untidy_market

FEW = rt.RobustTracker(30, rebalance=3, max_assets=4, reselect=6, eta="auto")


@pytest.mark.parametrize("delay", [0, 2])
def test_it_equals_cutting_the_history_by_hand(delay):
    market = random_market()
    dates = market.prices.index
    pf = FEW.backtest(market, trade_from="2016", delay=delay, fees=0.001)
    first = dates.get_loc(pd.Timestamp("2016-01-01"))
    by_hand = FEW.backtest(market.select(start=dates[first - 30 - delay]), delay=delay, fees=0.001)
    assert pf.wrapper.index[0] == dates[first]
    pd.testing.assert_frame_equal(pf.held_weights, by_hand.held_weights, atol=1e-9)


def test_every_way_of_running_starts_there():
    market, start = random_market(), {"trade_from": "2016-02-02"}
    alone = FEW.backtest(market, **start).ete()
    assert rt.compare(market, FEW, **start).te["robust"].mean() == pytest.approx(alone)
    assert FEW.backtest(market, window=[20, 30], **start).ete()[30] == pytest.approx(alone)
    assert rt.sweep(market, {"delay": [0, 3]}, FEW, **start)["ete"][0] == pytest.approx(alone)
    assert rt.study(market, FEW, starts=1, **start).runs["ete"][0] == pytest.approx(alone)
    through_accessor = market.prices.vbt.tracker.backtest(market.index, FEW, **start)
    assert through_accessor.ete() == pytest.approx(alone)


@pytest.mark.parametrize("strategy", [FEW, rt.WalkForward(FEW, {"eta": [0, 0.3]}, 6)])
def test_later_prices_change_no_earlier_holding(strategy):
    market = untidy_market()
    whole = strategy.backtest(market, trade_from="2016", fees=0.001).held_weights
    for date in market.prices.index[[58, 83, 110]]:
        cut = strategy.backtest(market.select(end=date), trade_from="2016", fees=0.001)
        pd.testing.assert_frame_equal(cut.held_weights[:-1], whole.loc[:date][:-1], atol=1e-12)


def test_rows_without_dates_are_numbered():
    assert FEW.backtest(random_market(freq=None), trade_from=77).wrapper.index[0] == 77


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("2015-03", "nothing can be bought before 2015-07-31"),
        ("2030", "leaves no period"),
        ("soon", "trade_from must be a date"),
    ],
)
def test_a_start_that_cannot_be_kept_is_refused(start, message):
    market = random_market()
    for call in (
        lambda: FEW.backtest(market, trade_from=start),
        lambda: FEW.backtest(market, eta=[0, 0.1], trade_from=start),
        lambda: rt.compare(market, FEW, trade_from=start),
    ):
        with pytest.raises(rt.TrackerError, match=message):
            call()


def test_in_a_sweep_only_the_window_that_is_too_long_fails():
    table = rt.sweep(random_market(), {"window": [30, 80]}, trade_from="2016")
    assert table["error"].isna().tolist() == [True, False]
    assert table["start"][0] == pd.Timestamp("2016-01-08")
