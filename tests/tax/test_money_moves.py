"""Tax where features meet: withdrawals, the cap on gains, delays, and funds' capital gains."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.book.book import Book, Quotes
from robust_tracker.book.costs import costs_of
from robust_tracker.book.tax_planner import TaxPlanner
from robust_tracker.tax.tables import opening_lots
from tests.markets import paying_market
from tests.tax.accounts import account, plan_of, taxable_market

pytestmark = pytest.mark.filterwarnings("ignore::robust_tracker.TrackerWarning")

WEEKS = pd.date_range("2019-12-13", periods=212, freq="W-FRI")
LEVEL = pd.Series(1.1 ** np.asarray((WEEKS - WEEKS[2]).days / 365.25), WEEKS)
RISING = rt.Market(pd.DataFrame({"A": LEVEL, "B": LEVEL}), 9 * LEVEL, dividends=pd.DataFrame())


def after_one_sale(years):
    """The annual return of money that grows by 10 % a year, and is then taxed at 23.8 %."""
    return (1 + (1 - 0.238) * (1.1**years - 1)) ** (1 / years) - 1


@pytest.mark.parametrize("day", ["2021-03-05", "2021-12-31", "2023-06-02"])
@pytest.mark.parametrize("share", [0.3, 0.9, 0.9999])
def test_returns_after_tax_lie_between_those_of_the_money_that_left_and_that_stayed(share, day):
    flows = {day: -share * 1e6 * LEVEL[day]}
    portfolio = rt.EqualWeight(2, rebalance=500).backtest(RISING, tax=rt.Tax(), flows=flows)
    table = portfolio.after_tax()
    left, stayed = (
        after_one_sale((x - WEEKS[2]).days / 365.25) for x in (pd.Timestamp(day), WEEKS[-1])
    )
    assert table["sold"].between(left - 2e-4, stayed + 2e-4).all()
    assert (table["sold"] < table["kept"]).all()
    assert (table["kept"] < 0.1).all()
    if share > 0.99:
        np.testing.assert_allclose(table[["kept", "sold"]], left, atol=1e-4)


def test_a_large_withdrawal_does_not_inflate_the_index_funds_dividends():
    paid = pd.DataFrame(0.01, WEEKS[[100]], ["A", "B"])
    market = rt.Market(RISING.prices, RISING.index, dividends=paid)
    flows = {WEEKS[100]: -0.995e6 * LEVEL.iloc[100]}
    table = rt.EqualWeight(2).backtest(market, tax=rt.Tax(), flows=flows).after_tax()
    assert table.loc["index fund", "sold"] == pytest.approx(after_one_sale(1.88), abs=1e-3)


@pytest.mark.parametrize("costs", [{}, {"whole_shares": True}, {"per_share_fee": 0.01}])
def test_a_cap_inside_the_range_of_a_wash_sale_ends_below_that_range(costs):
    # Selling up to 100 shares washes the first lot's loss, and selling all 100 gains about 420.
    day = pd.Timestamp("2024-02-13")
    rows = [("A", "2023-06-01", 50, 102), ("A", "2024-02-01", 50, 90), ("A", "2023-07-03", 900, 50)]
    held = rt.Holdings(lots=pd.DataFrame(rows, columns=["symbol", "date", "shares", "cost"]))
    book = Book(np.array([1000.0, 0]), 0.0, opening_lots(rt.Tax(), held, ["A", "B"], day))
    terms = (
        Quotes(np.array([100.3, 50]), np.ones(2, bool)),
        costs_of(rt.Execution(**costs), "AB", 252),
    )
    sales = [
        TaxPlanner(book, *terms, max_gains=cap).plan_orders(np.array([0.9, 0.1])).shares[0]
        for cap in (1_000, 420)
    ]
    assert sales == pytest.approx([-100, 0], abs=0.05)


@pytest.mark.parametrize(("loss", "expected"), [(6_000, 2_000), (9_000, 1_000)])
@pytest.mark.parametrize("is_forced", [True, False])
def test_losses_make_up_for_gains_beyond_the_cap_before_they_make_room(is_forced, loss, expected):
    market = taxable_market(assets=5)
    lots = [("A0", 900, 1e5, 0.2), ("A1", 900, 1e4, 1 + loss / 1e4)]
    held = account(market, *lots, *[(name, 900, 1e4, 0.2) for name in ("A2", "A3", "A4")]).lots
    day, more = market.prices.index[-1], {}
    if is_forced:
        fund = {"symbol": "ETF", "date": day - pd.Timedelta(days=900), "shares": 100, "cost": 20}
        holdings = rt.Holdings(lots=pd.concat([held, pd.DataFrame([fund])]))
        more = {"sell": ["ETF"], "prices": {"ETF": 100}}
    else:
        sold = [{"symbol": "ETF", "date": day, "shares": 100, "gain": 8_000}]
        holdings = rt.Holdings(lots=held, realised=sold)
    strategy = rt.HarvestTracker(30, max_gains=1_000, risk_aversion=5_000)
    gains = plan_of(strategy, market, holdings, **more).after.realised["gain"].sum()
    assert gains == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    ("seed", "settings"),
    [
        (0, {"rebalance": 2, "delay": 3}),
        (5, {"rebalance": 2, "delay": 3}),
        (6, {"rebalance": 2, "delay": 1, "max_gains": 2_000}),
    ],
)
def test_delayed_harvests_leave_no_cash_idle(seed, settings):
    portfolio = rt.HarvestTracker(30, max_assets=5).backtest(
        taxable_market(seed, 90, 10), **settings
    )
    assert (portfolio.cash() / portfolio.value()).max() < 0.011
    assert portfolio.realised["disallowed"].sum() == 0
    if settings["delay"] == 3:
        assert set(portfolio.diagnostics["status"].iloc[1::2]) == {"held"}


def test_a_harvester_that_has_sold_everything_at_a_loss_waits():
    market = taxable_market(assets=3)
    sold = pd.DataFrame({"symbol": market.prices.columns, "shares": 1, "gain": -5})
    holdings = rt.Holdings(cash=1e4, realised=sold.assign(date=market.prices.index[29]))
    portfolio = rt.HarvestTracker(30).backtest(
        market.select(end=market.prices.index[40]), holdings=holdings
    )
    assert (portfolio.assets().sum(axis=1) > 0).tolist() == [False] * 4 + [True] * 7


@pytest.mark.parametrize(
    "settings",
    [
        {"max_gains": 2_000, "cash_placement": "gaps"},
        {"max_gains": 0, "max_assets": 7, "delay": 3, "rebalance": 2, "fees": 0.001},
    ],
)
def test_the_order_of_the_columns_changes_no_harvest(settings):
    market = paying_market(30, 70)
    turned = rt.Market(market.prices.iloc[:, ::-1], market.index, dividends=market.dividends)
    flows = {market.prices.index[50]: -1e5}
    one, other = (
        rt.HarvestTracker(30).backtest(x, flows=flows, **settings).assets()
        for x in (market, turned)
    )
    np.testing.assert_allclose(one, other[one.columns], atol=1e-4)


def test_a_withdrawal_from_equal_lots_goes_by_symbol():
    day, sold = pd.Timestamp("2024-02-13"), []
    for names in ("ABC", "CBA"):
        rows = pd.DataFrame({"symbol": [*names], "date": "2020-01-06", "shares": 100, "cost": 5})
        book = Book(
            np.full(3, 100.0), -500.0, opening_lots(rt.Tax(), rt.Holdings(lots=rows), names, day)
        )
        terms = Quotes(np.full(3, 10.0), np.ones(3, bool)), costs_of(rt.Execution(), names, 252)
        sold.append(
            dict(zip(names, TaxPlanner(book, *terms, -500.0).own_withdrawal().shares, strict=True))
        )
    assert sold == [pytest.approx({"A": -50, "B": 0, "C": 0})] * 2
