"""What users report of Alpaca's paper service: no splits, old symbols, fees and resets."""

from decimal import Decimal

import pytest

import robust_tracker as rt
from tests.paper_trading.fake_alpaca import Broker
from tests.paper_trading.helpers import WINDOW
from tests.paper_trading.test_alpaca import Desk, drifting
from tests.paper_trading.test_manual import DAYS, FIRST, assert_portfolio_adds_up, flat

TAXED = {"execution": rt.Execution(whole_shares=True, tax=rt.Tax())}


def after_a_split(folder, service, applies_splits):
    table = flat()
    table.loc[DAYS[14] :, "A"] /= 10
    desk = Desk(folder, service, table, rt.EqualWeight(WINDOW, rebalance=99), **TAXED)
    desk.step(FIRST)
    desk.account.declare_split("A", 10, DAYS[14])
    desk.broker.applies_splits = applies_splits
    desk.broker.split("A", 10)
    return desk


def assert_nothing_was_sold_or_withdrawn(desk):
    desk.assert_equal_books()
    assert desk.account.status().paid_in == 100_000
    assert desk.account.tax_report(2024).empty
    assert_portfolio_adds_up(desk.account)


def test_a_split_that_the_broker_applies(tmp_path, service):
    desk = after_a_split(tmp_path, service, True)
    assert desk.step(DAYS[16]).value == pytest.approx(100_000)
    assert_nothing_was_sold_or_withdrawn(desk)


def test_a_split_that_the_broker_applies_late_or_never(tmp_path, service):
    desk = after_a_split(tmp_path, service, False)
    with pytest.raises(rt.StepStopped, match="has not applied A's split of 2024-01-19"):
        desk.step(DAYS[15])
    desk.step(DAYS[15], accept="broker")
    assert desk.step(DAYS[16]).value == pytest.approx(100_000 - 495 * 90)
    assert_nothing_was_sold_or_withdrawn(desk)
    desk.broker.shares["A"] *= 10
    result = desk.step(DAYS[18])
    assert (result.value, "has now applied" in result.notes[0]) == (pytest.approx(100_000), True)
    assert_nothing_was_sold_or_withdrawn(desk)


def test_a_merger_that_the_broker_does_not_apply(tmp_path, service):
    desk = Desk(tmp_path, service, flat(), rt.EqualWeight(WINDOW, rebalance=99), **TAXED)
    desk.step(FIRST)
    desk.account.declare_merger("A", DAYS[14], into="B", ratio=1.8, cash=10)
    desk.step(DAYS[16], accept="broker")
    assert_nothing_was_sold_or_withdrawn(desk)


def test_a_symbol_that_keeps_its_old_name(tmp_path, service):
    desk = Desk(tmp_path, service, drifting(), **TAXED)
    desk.account.change(rename={"B": "Y"})
    desk.step(FIRST)
    desk.account.change(rename={"A": "Z"})
    desk.step(DAYS[16])
    assert [x[:2] for x in desk.sent()] == [("buy", "A"), ("buy", "B"), ("sell", "A"), ("buy", "B")]
    assert dict(desk.account.holdings().shares) == {
        "Z": desk.broker.shares["A"],
        "Y": desk.broker.shares["B"],
    }


@pytest.mark.parametrize("deposit", [0, 500])
def test_the_opening_transfer_is_no_deposit_when_it_is_listed_late(tmp_path, service, deposit):
    desk = Desk(tmp_path, service, flat())
    desk.broker.list_opening_transfer(100_000)
    desk.broker.pay("JNLC", deposit)
    desk.step(FIRST)
    desk.assert_equal_books()
    assert desk.account.status().paid_in == 100_000 + deposit


@pytest.mark.parametrize("is_new_id", [True, False])
def test_a_reset_is_named_and_never_adopted(tmp_path, service, is_new_id):
    desk = Desk(tmp_path, service, flat())
    desk.step(FIRST)
    before, service.broker = desk.account.path.read_bytes(), Broker(seed=1)
    desk.broker.id = "another" if is_new_id else desk.broker.id
    with pytest.raises(rt.AccountError, match="A reset at Alpaca"):
        desk.step(DAYS[16], accept="broker")
    assert (desk.account.path.read_bytes(), desk.sent()) == (before, [])


def test_fees_and_dividends_count_in_costs_and_tax_and_sales_are_first_in(tmp_path, service):
    service.broker.set_day(DAYS[10], {"A": 100}, is_open=False)
    service.broker.fill("A", 1000)
    service.broker.fee_rate = Decimal("0.0001")
    lots = [
        {"symbol": "A", "date": "2015-01-05", "shares": 500, "cost": 20.0},
        {"symbol": "A", "date": "2020-01-06", "shares": 500, "cost": 99.0},
    ]
    strategy = rt.EqualWeight(WINDOW, rebalance=99)
    desk = Desk(tmp_path, service, flat(), strategy, holdings=rt.Holdings(lots=lots), **TAXED)
    desk.step(FIRST, is_open=False)
    assert desk.account.lots_to_sell()["cost"].tolist() == [20]
    desk.step(DAYS[14])
    desk.set_day(DAYS[15], is_open=False)
    desk.broker.pay("DIV", 40, symbol="A"), desk.broker.pay("DIVCGL", 7, symbol="B")
    desk.step(DAYS[16])
    desk.assert_equal_books()
    assert desk.account.tax_report(2024)[["proceeds", "cost"]].to_numpy().tolist() == [
        [49_995, 10_000]
    ]
    portfolio = desk.account.portfolio()
    assert portfolio.taxes().loc[2024, ["long_term", "dividends"]].tolist() == pytest.approx(
        [40_002, 40]
    )
    assert [portfolio.costs["trading"].sum(), desk.account.status().shortfall] == pytest.approx(
        [5, 5]
    )
