import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.strategy.radius import AUTO_GRID
from tests.markets import random_market, untidy_market
from tests.release.own_code import FallsCountMore, Gradual

LONG = rt.Constraints(long_only=True)
BASE = rt.RobustTracker(30, rebalance=2)
GRID = {"eta": [0, 0.3], "window": [12, 30]}
WALK = rt.WalkForward(BASE, GRID, every=10)


def test_it_holds_what_a_choice_by_hand_holds():
    market = random_market(1)
    start = market.prices.index[30]
    grid = BASE.backtest(market, **GRID, param_product=True, trade_from=start)
    losses_so_far = (grid.active_returns**2).cumsum()
    pf = WALK.backtest(market)
    chosen, leader = pf.diagnostics[list(GRID)], (0, 12)
    for place, date in enumerate(chosen.index[:-1]):
        if place and place % 5 == 0:
            leader = losses_so_far.loc[date].idxmin()
        assert tuple(chosen.loc[date]) == leader
        expected = grid[leader].held_weights.loc[date]
        assert pf.held_weights.loc[date].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-7)
    assert len(chosen.drop_duplicates()) > 1


def test_a_switch_is_paid_for():
    market = random_market(1)
    pf = WALK.backtest(market, fees=0.01)
    switches = pf.diagnostics["window"].diff().fillna(0) != 0
    traded = pf.turnover[switches.index]
    assert traded[switches].min() > traded[~switches].median()
    before = (pf.value() + pf.costs["trading"])[switches.index]
    assert pf.costs["trading"][switches.index].tolist() == pytest.approx(
        (0.01 * traded * before).tolist()
    )


def test_it_is_the_general_form_of_the_automatic_radius():
    market = random_market()
    auto = BASE.replace(eta="auto")
    walk = rt.WalkForward(BASE, {"eta": AUTO_GRID}, every=1, half_life=30)
    assert walk.diagnostics(market)["eta"].equals(auto.diagnostics(market)["eta"])
    assert auto.diagnostics(market)["eta"].nunique() > 1
    pd.testing.assert_frame_equal(
        walk.target_weights(market), auto.target_weights(market), atol=1e-6
    )


@pytest.mark.parametrize(
    "strategy",
    [BASE.replace(max_assets=4, trading_cost=0.002, nominal="factor"), Gradual(30, rebalance=2)],
)
def test_with_one_combination_it_is_its_strategy(strategy):
    market, costs = untidy_market(), rt.Execution(fees=0.001, band=0.01, delay=1, whole_shares=True)
    own, plain = (
        x.backtest(market, costs) for x in (rt.WalkForward(strategy, {"window": [30]}), strategy)
    )
    pd.testing.assert_frame_equal(own.held_weights, plain.held_weights, atol=1e-9)


def test_a_switch_keeps_to_a_cap_on_turnover():
    capped = BASE.replace(max_assets=4, long_only=True, max_turnover=0.3, reselect=4)
    walk = rt.WalkForward(capped, {"window": [10, 30]}, every=2, half_life=4)
    pf = walk.backtest(random_market(2, assets=12))
    assert pf.diagnostics["window"].diff().abs().gt(0).sum() > 3
    assert pf.turnover[1:].max() <= 0.3 + 1e-6


def test_the_twin_keeps_choosing_all_but_the_ball():
    twin = WALK.non_robust()
    assert (twin.grid, twin.strategy.eta) == ({"window": [12, 30]}, 0)
    assert rt.WalkForward(BASE, {"eta": [0, 0.1], "lam": [0, 1]}).non_robust() == BASE.non_robust()
    lags = rt.WalkForward(BASE.replace(loss="downside"), {"eta": [0, 0.1]})
    result = rt.compare(random_market(), lags)
    assert (list(result.portfolios), result.loss) == (["robust", "non-robust"], "downside")


def test_the_strategys_settings_can_be_replaced_but_not_the_grids():
    changed = WALK.replace(max_weight=0.3, every="1q", rebalance=4)
    assert (changed.strategy.constraints.max_weight, changed.every) == (0.3, "1q")
    assert (changed.rebalance, WALK.rebalance) == (4, 2)
    assert len(WALK.backtest(random_market(), every=[4, 20], lam=[0, 1]).ete()) == 2
    with pytest.raises(rt.ParameterError, match="must be one of"):
        WALK.replace(eta=0.1)


def test_its_file(tmp_path):
    walk = rt.WalkForward(BASE.replace(constraints=LONG), {"max_assets": [None, 3]}, "yearly")
    walk.save(tmp_path / "walk.toml")
    assert rt.load_strategy(tmp_path / "walk.toml") == walk
    market = random_market()
    assert walk.diagnostics(market)["max_assets"].iloc[0] is None
    nominals = rt.WalkForward(BASE, {"nominal": [rt.Empirical(9), FallsCountMore()]}, 4)
    nominals.save(tmp_path / "walk.toml")
    again = rt.load_strategy(tmp_path / "walk.toml")
    assert again.target_weights(market).equals(nominals.target_weights(market))


def test_its_trade_list_goes_to_the_backtests_last_target():
    market = random_market(1, bars=159)
    plan = WALK.plan(market, as_of=market.prices.index[-1])
    last = WALK.target_weights(market).iloc[-1]
    assert plan.target.reindex(last.index).tolist() == pytest.approx(last.tolist(), abs=1e-7)


@pytest.mark.slow
def test_its_paper_account_trades_as_its_backtest(tmp_path):
    market, walk = random_market(1, bars=90), WALK.replace(max_assets=4, nominal="empirical")
    market.prices.assign(IDX=market.index).to_csv(tmp_path / "prices.csv")
    dates, costs = market.prices.index, rt.Execution(fees=0.001)
    account = rt.PaperAccount.init(
        tmp_path / "a.db",
        walk,
        tmp_path / "prices.csv",
        index="IDX",
        execution=costs,
        as_of=dates[30],
    )
    for date in dates[[30, 41, 42, 67, 88]]:
        account.step(date)
    own, expected = account.portfolio(), walk.backtest(market, costs)
    np.testing.assert_allclose(own.held_weights, expected.held_weights[:-1], atol=1e-7)
    assert list(own.diagnostics["window"]) == list(expected.diagnostics["window"])
    assert account.status().next_rebalance
    assert not [note for note in account.status().notes if "replay" in note]


@pytest.mark.parametrize(
    ("strategy", "grid", "message"),
    [
        (BASE, {}, "grid must map"),
        (BASE, {"eta": 0.1}, "list of one or more"),
        (BASE, {"eta": [0, -1]}, "eta"),
        (BASE, {"fees": [0, 0.1]}, "must be one of"),
        (BASE, {"rebalance": [1, 4]}, "cannot choose rebalance"),
        (rt.HarvestTracker(), {"eta": [0, 0.1]}, "keeps no tax lots"),
        ("fund", {"eta": [0, 0.1]}, "must be a Tracker"),
    ],
)
def test_bad_settings_are_refused(strategy, grid, message):
    with pytest.raises(rt.ParameterError, match=message):
        rt.WalkForward(strategy, grid)
