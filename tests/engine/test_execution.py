import numpy as np
import pytest

import robust_tracker as rt
from tests.markets import Fixed, fixed, hand_market, random_market, untidy_market

FLAT = hand_market(A=[100] * 3, B=[100] * 3)


class Wild(Fixed):
    """New long and short weights at every bar."""

    def choose_weights(self, window):
        rng = window.memory.setdefault("rng", np.random.default_rng(0))
        count = len(window.holdings)
        tilt = rng.standard_normal(count) * 2 / count
        return tilt - tilt.mean() + 1 / count


@pytest.mark.parametrize("assets", [5, 500])
def test_without_costs_returns_are_weights_times_returns(assets):
    market = random_market(bars=40, assets=assets)
    expected = (Wild().target_weights(market).shift() * market.prices.pct_change()).sum(axis=1)
    portfolio = Wild().backtest(market)
    assert portfolio.returns().to_numpy()[1:] == pytest.approx(expected[2:], abs=1e-12, rel=0)
    active = (expected - market.index.pct_change())[2:]
    assert portfolio.active_returns.index.equals(active.index)
    assert portfolio.active_returns.to_numpy() == pytest.approx(active, abs=1e-12, rel=0)


@pytest.mark.parametrize("assets", [5, 500])
@pytest.mark.parametrize("delay", [0, 2])
def test_with_costs_the_held_weights_are_the_targets(assets, delay):
    market = random_market(bars=40, assets=assets)
    costs = rt.Execution({"A0": 0.02, "*": 0.003}, 0.002, 1e-4, borrow_fee=0.05, delay=delay)
    held = Wild().backtest(market, costs).held_weights.iloc[:-1]
    assert held.index[0] == market.prices.index[1 + delay]
    targets = Wild().target_weights(market).shift(delay).loc[held.index]
    assert np.abs(held - targets).max(axis=None) < 1e-9


def test_weights_drift_between_rebalances():
    portfolio = fixed(10, A=0.5, B=0.5).backtest(hand_market(A=[10, 20, 20], B=[10, 10, 10]))
    assert portfolio.held_weights.iloc[1].tolist() == pytest.approx([2 / 3, 1 / 3])


def test_a_short_pays_for_a_larger_long():
    portfolio = fixed(A=1.3, B=-0.3).backtest(FLAT, rt.Execution(cash=10_000))
    assert portfolio.asset_value(group_by=False).iloc[0].tolist() == pytest.approx([13e3, -3e3])


def test_entry_costs_fall_in_the_first_period():
    portfolio = fixed(A=1.3, B=-0.3).backtest(FLAT, rt.Execution(fees=0.01, cash=10_000))
    assert portfolio.held_weights.iloc[0].tolist() == pytest.approx([1.3, -0.3], abs=1e-12)
    assert portfolio.active_returns.tolist() == pytest.approx([1 / 1.016 - 1, 0])


def test_slippage_and_fixed_fees_by_hand():
    portfolio = fixed(A=1.0).backtest(FLAT, rt.Execution(0.01, 0.02, 10, cash=10_312))
    assert portfolio.assets()["A"].iloc[0] == pytest.approx(100)
    assert portfolio.costs["trading"].tolist() == pytest.approx([312, 0, 0])


def test_nothing_is_traded_on_the_last_bar():
    portfolio = fixed(A=0.5, B=0.5).backtest(hand_market(A=[10, 20, 40], B=[10, 10, 10]))
    assert portfolio.turnover.tolist() == pytest.approx([1, 1 / 3, 0])


def test_the_borrow_fee_reaches_every_total():
    portfolio = fixed(10, A=2, B=-1).backtest(FLAT, rt.Execution(borrow_fee=0.052, cash=1e4))
    assert portfolio.value().tolist() == pytest.approx([10_000, 9_990, 9_980])
    assert portfolio.costs["borrow"].tolist() == pytest.approx([0, 10, 10])
    assert portfolio.stats()["Total Return [%]"] == pytest.approx(-0.2)
    assert portfolio.total_profit(group_by=False).tolist() == pytest.approx([0, -20])


def test_ruin_stops_the_run_and_says_so():
    market = hand_market(A=[100] * 4, B=[100, 350, 100, 100])
    with pytest.warns(rt.RuinWarning, match="row 2"):
        portfolio = fixed(A=2, B=-1).backtest(market)
    assert portfolio.ruined_at == 2
    assert portfolio.value().tolist() == pytest.approx([1e6, -1.5e6])
    assert np.isfinite(portfolio.held_weights).all(axis=None)
    assert portfolio.stats()["Total Return [%]"] == pytest.approx(-250)


def test_whole_shares_never_overspend_and_a_lost_order_is_recorded():
    market = hand_market(A=[30] * 3, B=[70] * 3, C=[5000] * 3)
    execution = rt.Execution(cash=1000, whole_shares=True)
    portfolio = fixed(5, A=0.5, B=0.49, C=0.01).backtest(market, execution)
    assert portfolio.assets().iloc[0].tolist() == [17, 7, 0]
    assert portfolio.events.iloc[0].tolist() == [1, "C", "not traded: less than one share"]


def test_an_order_below_its_fee_is_recorded():
    portfolio = fixed(5, A=0.999, B=0.001).backtest(FLAT, rt.Execution(fixed_fees=5, cash=1000))
    assert portfolio.assets().iloc[0].tolist() == pytest.approx([9.95, 0])
    assert portfolio.events["event"].tolist() == ["not traded: smaller than its fee"]


@pytest.mark.parametrize("seed", range(4))
def test_a_band_trades_less_and_stays_within_itself(seed):
    market, strategy = random_market(seed), rt.RobustTracker(40)
    banded, exact = (strategy.backtest(market, rt.Execution(band=x)) for x in (0.03, 0))
    assert 0 < banded.turnover[1:].sum() < exact.turnover[1:].sum() / 1.5
    assert (banded.held_weights - exact.held_weights)[:-1].abs().max(axis=None) <= 0.03 + 1e-12
    assert banded.held_weights.sum(axis=1).to_numpy() == pytest.approx(1)
    assert len(banded.order_records) + len(banded.events) == len(exact.order_records)


@pytest.mark.parametrize("seed", range(12))
def test_vectorbt_agrees_with_the_ledger_whatever_the_frictions(seed):
    rng = np.random.default_rng(seed)
    frictions = {"fees": 0.002, "slippage": 0.001, "fixed_fees": 5.0, "borrow_fee": 0.03}
    frictions |= {"cash": 20_000, "whole_shares": True, "band": 0.01, "delay": 1}
    execution = rt.Execution(**{k: x for k, x in frictions.items() if rng.random() < 0.6})
    long_only = bool(seed % 2)
    strategy = rt.RobustTracker(30, universe={"haircut": 0.4}, constraints={"long_only": long_only})
    market = untidy_market(seed)
    portfolio = strategy.backtest(market, execution)
    ledger = portfolio._ledger
    assert portfolio.value().to_numpy() == pytest.approx(ledger.records.value, rel=1e-11)
    assert portfolio.returns().to_numpy()[1:] == pytest.approx(ledger.returns(), abs=1e-12)
    unquoted = market.prices.loc[portfolio.wrapper.index].isna() & (portfolio.asset_flow() != 0)
    assert unquoted.sum(axis=None) == (portfolio.events["event"] == "closed as delisted").sum()
    if long_only:
        assert portfolio.cash().min() > -1e-6
        assert portfolio.assets().min(axis=None) >= 0
    if execution.whole_shares:
        assert (portfolio.assets() % 1 == 0).all(axis=None)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"fees": 1}, "fees .*0.001 is 0.1 %"),
        ({"slippage": -0.01}, "slippage"),
        ({"cash": 0}, "cash"),
        ({"delay": 0.5}, "delay"),
        ({"fees": {"A": 0.01}}, "fees has no value for 'B'"),
        ({"fees": {"Z": 0.01, "*": 0}}, "'Z'"),
    ],
)
def test_a_bad_setting_is_named(setting, message):
    with pytest.raises(rt.ParameterError, match=message):
        fixed(A=1.0).backtest(FLAT, rt.Execution(**setting))


@pytest.mark.parametrize("seed", range(6))
def test_lots_the_minimum_order_and_the_reserve_hold_together(seed):
    market = random_market(seed, bars=70, assets=8)
    rules = {"lot_size": {"A0": 100, "A1": 0.5, "*": 10}, "min_order": 3_000, "cash_reserve": 0.03}
    strategy = rt.RobustTracker(30, constraints={"long_only": True})
    portfolio = strategy.backtest(market, rt.Execution(fees=0.002, fixed_fees=5, **rules))
    orders = portfolio.asset_flow()
    traded = orders.any(axis=1)
    assert traded.sum() > 5
    assert (orders % [100, 0.5, *[10] * 6] == 0).all(axis=None)
    assert (orders * market.prices).abs().where(orders != 0).min(axis=None) >= 3_000
    spare = (portfolio.cash() - 0.03 * portfolio.value())[traded]
    assert spare.between(-1, market.prices.loc[spare.index] @ [100, 0.5, *[10] * 6]).all()
    assert "not traded: below the minimum order" in set(portfolio.events["event"])


def test_a_reserve_scales_the_weights_and_frees_no_turnover():
    market, execution = random_market(bars=70), rt.Execution(cash_reserve=0.1)
    strategy = rt.RobustTracker(30)
    held = strategy.backtest(market, execution).held_weights.iloc[:-1]
    np.testing.assert_allclose(held, 0.9 * strategy.target_weights(market).iloc[:-1], atol=1e-9)
    capped = strategy.replace(constraints={"max_turnover": 0.02}).backtest(market, execution)
    # Only keeping the reserve at a tenth of a moving value comes on top.
    assert (capped.turnover - 0.1 * capped.returns().abs() * 1.2).iloc[1:].max() <= 0.02


@pytest.mark.parametrize(
    ("commission", "cash", "fee"),
    [
        ({"per_share_fee": 0.05}, 10_005, 5),
        ({"per_share_fee": 0.05, "fees": 0.001, "fixed_fees": 2}, 10_017, 17),
        ({"per_share_fee": 0.005, "min_fee": 1}, 10_001, 1),
        ({"per_share_fee": {"A": 0.05, "*": 9}, "min_fee": 1}, 10_005, 5),
        ({"fees": 0.01, "max_fee": 30}, 10_030, 30),
        ({"per_share_fee": 3, "max_fee_rate": 0.01}, 10_100, 100),
        ({"min_fee": 500, "max_fee_rate": 0.01}, 10_100, 100),
    ],
)
def test_a_commission_by_hand(commission, cash, fee):
    """Each cash buys exactly 100 shares at 100."""
    portfolio = fixed(A=1.0).backtest(FLAT, rt.Execution(cash=cash, **commission))
    assert portfolio.assets()["A"].iloc[0] == pytest.approx(100)
    assert portfolio.orders.records["fees"].tolist() == pytest.approx([fee])
    assert portfolio.final_value() == pytest.approx(10_000)
