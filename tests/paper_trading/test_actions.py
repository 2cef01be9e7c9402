"""Splits and dividends through the real yfinance code, against sums done by hand.

Each account puts 10,000 into 50 shares of AAA at 100 and 100 shares of BBB at 50.
"""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.paper_trading.errors import StepStopped
from tests.paper_trading.helpers import assert_same_contents, contents, query, values

DAYS = pd.bdate_range("2025-03-03", periods=9)
PLAIN = [98, 99, 100, 102, 104, 108, 106, 110, 112]
SPLIT = [98, 99, 100, 102, 26, 27, 26.5, 27.5, 28]
BBB = [51, 49, 50, 51, 52, 50, 49, 50, 51]


def serve(yahoo, closes, **actions):
    yahoo.add("AAA", pd.Series(closes, DAYS), **actions)


def step(yahoo, account, day, **options):
    yahoo.set_time(DAYS[day] + pd.Timedelta(hours=23))
    return account.step(DAYS[day], **options)


@pytest.fixture
def open_account(yahoo, tmp_path):
    yahoo.add("BBB", pd.Series(BBB, DAYS))
    yahoo.add("^IDX", pd.Series(np.arange(1000, 1009), DAYS))

    def opened(name="account.db", strategy=None, **execution):
        yahoo.set_time(DAYS[2] + pd.Timedelta(hours=23))
        account = rt.PaperAccount.init(
            tmp_path / name,
            strategy or rt.EqualWeight(2, rebalance=100),
            tickers="AAA,BBB",
            index="^IDX",
            execution=rt.Execution(cash=10_000, **execution),
            as_of=DAYS[2],
        )
        account.step(DAYS[2])
        return account

    return opened


def assert_replays(account):
    np.testing.assert_allclose(account.portfolio().value(), values(account), rtol=1e-12)


def test_a_split_and_a_dividend_give_the_value_by_hand(yahoo, open_account):
    serve(yahoo, SPLIT, splits={DAYS[4]: 4}, dividends={DAYS[6]: 0.5})
    account, at_once = open_account(), open_account("at-once.db")
    for day in (3, 4, 4, 5, 6, 6, 7, 8):
        step(yahoo, account, day)
    at_once.step(DAYS[8])

    by_hand = [
        50 * 100 + 100 * 50,
        50 * 102 + 100 * 51,
        200 * 26 + 100 * 52,
        200 * 27 + 100 * 50,
        200 * 26.5 + 100 * 49 + 200 * 0.5,
        200 * 27.5 + 100 * 50 + 100,
        200 * 28 + 100 * 51 + 100,
    ]
    np.testing.assert_allclose(values(account), by_hand, rtol=1e-12)
    status = account.status()
    assert status.positions["shares"].to_dict() == {"AAA": 200, "BBB": 100}
    assert status.cash == 100
    assert status.notes == [
        "Booked AAA's split of 2025-03-07 (4 for 1).",
        "Booked AAA's dividend of 2025-03-11 (0.5 a share).",
    ]
    assert account.orders()[["shares", "reference_price"]].to_numpy().tolist() == [
        [50, 100],
        [100, 50],
    ]
    assert_same_contents(contents(at_once), contents(account))
    assert_replays(account)


def test_decisions_see_the_returns_of_yahoos_adjusted_closes(yahoo, open_account):
    serve(yahoo, SPLIT, splits={DAYS[4]: 4}, dividends={DAYS[1]: 1.0, DAYS[3]: 2.0, DAYS[6]: 0.5})
    yahoo.add("^IDX", pd.Series(np.arange(1000, 1009), DAYS), dividends={DAYS[5]: 10})
    strategy = rt.RobustTracker(2, eta=0.0)
    account = open_account(strategy=strategy)
    for day in range(3, 9):
        step(yahoo, account, day)
    market = rt.download_market("AAA,BBB", "^IDX", start=DAYS[0])
    stored = query(account, "SELECT weight FROM targets WHERE book = 'main' AND symbol = 'AAA'")
    np.testing.assert_allclose(stored["weight"], strategy.target_weights(market)["AAA"], rtol=1e-9)
    benchmark = account.portfolio().benchmark_returns()[1:]
    np.testing.assert_allclose(benchmark, market.index.pct_change()[3:], rtol=1e-9)
    assert_replays(account)


def test_a_past_date_trades_at_the_prices_before_a_later_split(yahoo, open_account):
    serve(yahoo, SPLIT, splits={DAYS[4]: 4}, dividends={DAYS[3]: 2.0})
    account = open_account()
    yahoo.set_time("2025-04-01")
    result = account.step(DAYS[3])
    assert result.value == 50 * 102 + 100 * 51 + 50 * 2
    assert account.status().positions.loc["AAA", ["shares", "price"]].tolist() == [50, 102]
    assert result.notes == ["Booked AAA's dividend of 2025-03-06 (2 a share)."]


def test_a_late_dividend_goes_to_the_shares_held_at_its_ex_date(yahoo, open_account):
    serve(yahoo, PLAIN)
    account = open_account(strategy=rt.EqualWeight(2))
    step(yahoo, account, 6)
    before = values(account)
    serve(yahoo, PLAIN, dividends={DAYS[3]: 2.0})
    assert "reported late" in step(yahoo, account, 7).notes[0]
    step(yahoo, account, 8)
    paid = query(account, "SELECT date, amount FROM cash WHERE book = 'main' AND kind = 'dividend'")
    assert paid.to_numpy().tolist() == [["2025-03-12", 50 * 2.0]]
    pd.testing.assert_series_equal(values(account)[:-2], before)
    assert_replays(account)


@pytest.mark.parametrize("revised", [{DAYS[3]: 2.5}, {DAYS[5]: 2.0}], ids=["amount", "date"])
def test_a_revised_dividend_is_reported_and_not_paid_again(yahoo, open_account, revised):
    serve(yahoo, PLAIN, dividends={DAYS[3]: 2.0})
    account = open_account()
    step(yahoo, account, 4)
    serve(yahoo, PLAIN, dividends=revised)
    assert "keeps what it has already booked" in step(yahoo, account, 5).notes[0]
    assert step(yahoo, account, 6).notes == []
    assert account.status().cash == 100


def test_an_unannounced_split_stops_the_step_until_it_is_announced(yahoo, open_account):
    serve(yahoo, SPLIT)
    account = open_account()
    with pytest.raises(StepStopped, match=r"AAA moved by -74\.5%"):
        step(yahoo, account, 4)
    serve(yahoo, SPLIT, splits={DAYS[4]: 4})
    assert step(yahoo, account, 5).value == 200 * 27 + 100 * 50


def test_a_late_split_gives_back_the_shares_held_at_its_date(yahoo, open_account):
    serve(yahoo, SPLIT)
    account = open_account(strategy=rt.EqualWeight(2, rebalance=2))
    # The false loss leaves 50 × 26 + 100 × 52 = 6,500, which buys 125 AAA and 62.5 BBB.
    step(yahoo, account, 4, accept="jump")
    serve(yahoo, SPLIT, splits={DAYS[4]: 4}, dividends={DAYS[5]: 0.5})
    value = step(yahoo, account, 5).value
    assert value == pytest.approx((125 + 150) * (27 + 0.5) + 62.5 * 50, rel=1e-12)
    step(yahoo, account, 8)
    assert len(query(account, "SELECT * FROM conversions WHERE book = 'main'")) == 1
    assert_replays(account)


def test_a_split_that_was_in_the_prices_first_counts_once(yahoo, open_account):
    serve(yahoo, SPLIT)
    account = open_account()
    step(yahoo, account, 3)
    serve(yahoo, np.array(PLAIN) / 4)
    assert step(yahoo, account, 5).value == 200 * 27 + 100 * 50
    serve(yahoo, SPLIT, splits={DAYS[4]: 4})
    assert step(yahoo, account, 8).value == 200 * 28 + 100 * 51
    assert_replays(account)


def test_a_step_on_the_morning_of_a_split(yahoo, open_account):
    serve(yahoo, SPLIT, splits={DAYS[4]: 4})
    account = open_account()
    yahoo.set_time(DAYS[4] + pd.Timedelta(hours=11), "America/New_York")
    result = account.step(DAYS[4])
    assert (result.bars, result.value) == (["2025-03-06"], 50 * 102 + 100 * 51)
    assert step(yahoo, account, 4).value == 200 * 26 + 100 * 52


def test_a_fraction_of_a_whole_share_is_paid_in_cash(yahoo, open_account):
    serve(yahoo, [98, 99, 100, 102, 832, 864, 848, 880, 896], splits={DAYS[4]: 1 / 8})
    account = open_account(whole_shares=True)
    step(yahoo, account, 8)
    status = account.status()
    assert (status.positions.loc["AAA", "shares"], status.cash) == (6, 0.25 * 832)
    assert_replays(account)


def test_a_short_position_pays_the_dividend_and_an_unchanged_borrow_fee(yahoo, open_account):
    serve(yahoo, SPLIT, splits={DAYS[4]: 4}, dividends={DAYS[4]: 0.5})
    rules = rt.Constraints(min_weight={"AAA": -0.5}, max_weight={"AAA": -0.5})
    account = open_account(
        strategy=rt.RobustTracker(2, rebalance=100, constraints=rules), borrow_fee=0.252
    )
    step(yahoo, account, 4)
    assert account.status().cash == pytest.approx(-200 * 0.5 - 0.001 * 50 * (100 + 102))
    assert_replays(account)


def test_a_failed_download_changes_nothing(yahoo, open_account):
    serve(yahoo, PLAIN)
    account = open_account()
    before = account.path.read_bytes()
    yahoo.fail("BBB", 429, times=5)
    with pytest.raises(rt.DataError, match="Could not download BBB"):
        step(yahoo, account, 4)
    assert account.path.read_bytes() == before
    assert step(yahoo, account, 4).value == 50 * 104 + 100 * 52


def test_a_ticker_that_yahoo_drops_is_accepted_once_and_then_delisted(yahoo, open_account):
    serve(yahoo, PLAIN)
    rules = rt.Universe(delist_after=3, haircut=0.2)
    account = open_account(strategy=rt.EqualWeight(2, rebalance=100, universe=rules))
    step(yahoo, account, 3)
    del yahoo.listings["AAA"]
    with pytest.raises(StepStopped, match="AAA has no price on 2025-03-07"):
        step(yahoo, account, 4)
    assert step(yahoo, account, 4, accept="missing").value == 50 * 102 + 100 * 52
    assert step(yahoo, account, 8).value == pytest.approx(50 * 102 * 0.8 + 100 * 51)


def test_a_weekly_account_books_actions_in_their_order(yahoo, tmp_path):
    days = pd.bdate_range("2025-02-03", periods=20)
    actions = {"splits": {days[17]: 4}, "dividends": {days[16]: 2.0, days[18]: 0.25}}
    yahoo.add("AAA", pd.Series([100] * 17 + [25] * 3, days), **actions)
    yahoo.add("^IDX", pd.Series(np.arange(1000, 1020), days))
    options = {"tickers": "AAA", "index": "^IDX", "frequency": "weekly", "as_of": days[14]}
    account = rt.PaperAccount.init(tmp_path / "a.db", rt.EqualWeight(2), **options)
    assert account.step(days[19]).value == pytest.approx(1e6 + 10_000 * 2.0 + 40_000 * 0.25)


def test_opening_names_an_unknown_ticker_and_warns_of_a_price_index(yahoo, tmp_path):
    serve(yahoo, PLAIN)
    yahoo.add("^GSPC", pd.Series(BBB, DAYS))
    path, options = tmp_path / "a.db", {"index": "^GSPC", "as_of": DAYS[4]}
    with pytest.raises(rt.DataError, match="no prices for AAB"):
        rt.PaperAccount.init(path, rt.EqualWeight(2), tickers="AAA,AAB", **options)
    with pytest.warns(rt.DataWarning, match="price index"):
        rt.PaperAccount.init(path, rt.EqualWeight(2), tickers="AAA", **options)


FALLEN = [98, 99, 100, 100, 92, 92, 92, 92, 92]


@pytest.mark.parametrize("dividend", [0, 1, 8], ids=["alone", "with a dividend", "counted twice"])
def test_a_capital_gain_is_paid_once(yahoo, open_account, dividend):
    gain = {DAYS[4]: 8 - (dividend == 1)}
    serve(yahoo, FALLEN, gains=gain, dividends={DAYS[4]: dividend} if dividend else {})
    account = open_account()
    assert step(yahoo, account, 5).value == pytest.approx(10_000)
    assert step(yahoo, account, 6).notes == []
    np.testing.assert_allclose(account.portfolio().market.prices["AAA"][2:], 100)
    assert_replays(account)


DOUBTS = {
    "a hundredfold": (
        {"dividends": {DAYS[4]: 20}},
        "19.6% of the price, but the price did not fall",
    ),
    "foreign": ({"dividends": {DAYS[4]: 2}, "dividend_currency": "HKD"}, "is in HKD"),
    "with a gain": ({"dividends": {DAYS[4]: 0.2}, "gains": {DAYS[4]: 0.1}}, "may already include"),
}


@pytest.mark.parametrize(("actions", "message"), DOUBTS.values(), ids=DOUBTS)
def test_a_doubtful_dividend_stops_until_it_is_declared(yahoo, open_account, actions, message):
    serve(yahoo, PLAIN, **actions)
    account = open_account()
    with pytest.raises(StepStopped, match=f"(?s){message}.*paper dividend") as stop:
        step(yahoo, account, 4)
    assert stop.value.reasons == ("dividend",)
    reported = sum(actions.get(kind, {}).get(DAYS[4], 0) for kind in ("dividends", "gains"))
    assert step(yahoo, account, 4, accept="dividend").value == pytest.approx(10_400 + 50 * reported)
    account.undo()
    account.declare_dividend("aaa", 0.2, DAYS[4])
    assert step(yahoo, account, 4).value == pytest.approx(10_400 + 50 * 0.2)
    assert step(yahoo, account, 5).notes == []
    adjusted = account.portfolio().market.prices["AAA"]
    assert adjusted[DAYS[4]] == pytest.approx(104 / (1 - 0.2 / 102))


def test_a_declared_split_that_yahoo_then_reports_counts_once(yahoo, open_account):
    serve(yahoo, SPLIT)
    account = open_account()
    account.declare_split("AAA", 4, DAYS[4])
    step(yahoo, account, 5)
    serve(yahoo, SPLIT, splits={DAYS[4]: 4})
    assert step(yahoo, account, 8).value == 200 * 28 + 100 * 51


def test_holdings_that_show_a_split_after_the_first_bar(yahoo, tmp_path):
    days = pd.bdate_range("2025-02-03", periods=20)
    yahoo.add("AAA", pd.Series([100] * 16 + [25] * 4, days), splits={days[16]: 4})
    yahoo.add("^IDX", pd.Series(np.arange(1000, 1020), days))
    options = {"tickers": "AAA", "index": "^IDX", "frequency": "weekly", "as_of": days[17]}
    held = rt.Holdings({"AAA": 40}, prices={"AAA": 25})
    account = rt.PaperAccount.init(tmp_path / "a.db", rt.EqualWeight(2), holdings=held, **options)
    assert account.step(days[19]).value == 1_000
    assert account.status().positions["shares"].to_dict() == {"AAA": 40}


def test_a_small_dividend_a_hundredfold_the_last_stops_the_step(yahoo, open_account):
    serve(yahoo, PLAIN, dividends={DAYS[3]: 0.02, DAYS[5]: 2.08})
    with pytest.raises(StepStopped, match="is 100 times the previous dividend"):
        step(yahoo, open_account(), 5)


def test_a_foreign_dividend_in_london_is_not_paid_unconverted(yahoo, tmp_path):
    london = {"currency": "GBp", "timezone": "Europe/London", "dividend_currency": "USD"}
    yahoo.add("AAA.L", pd.Series(PLAIN, DAYS) * 10, dividends={DAYS[4]: 0.25}, **london)
    yahoo.add("^IDX", pd.Series(np.arange(1000, 1009), DAYS), currency="GBP")
    yahoo.set_time(DAYS[2] + pd.Timedelta(hours=23))
    account = rt.PaperAccount.init(
        tmp_path / "a.db", rt.EqualWeight(2), tickers="AAA.L", index="^IDX", as_of=DAYS[2]
    )
    # The repair would convert it, but finds no exchange rate.
    with pytest.raises(StepStopped, match="is in USD, but the price is in GBP"):
        step(yahoo, account, 5)
