"""What an account asks of Yahoo, new members from there, and exchanges' holidays."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.paper_trading.feed import calendars
from tests.paper_trading.helpers import open_on, simulated

TABLE = simulated(130, ["AAA", "BRK-B", "CCC"]).rename(columns={"IDX": "^IDX"})
# New York's holidays in the first half of 2024. Good Friday is the fourth.
CLOSED = ["2024-01-01", "2024-01-15", "2024-02-19", "2024-03-29", "2024-05-27", "2024-06-19"]
TABLE = TABLE.drop(pd.to_datetime(CLOSED))


@pytest.fixture
def open_account(yahoo, tmp_path):
    for symbol, closes in TABLE.items():
        yahoo.add(symbol, closes)

    def opened(as_of, tickers="AAA,BRK-B", **options):
        yahoo.set_time(f"{as_of} 23:00")
        options |= {"tickers": tickers, "index": "^IDX", "start": "2024", "as_of": as_of}
        return rt.PaperAccount.init(tmp_path / "a.db", rt.EqualWeight(4), **options)

    return opened


def step(yahoo, account, day):
    """Return the result, and the number of bars that came in each answer."""
    yahoo.set_time(f"{day} 23:00")
    yahoo.requests.clear(), yahoo.served.clear()
    return account.step(day), sorted(yahoo.served)


def test_only_recent_bars_are_asked_for_unless_they_were_rewritten(yahoo, open_account):
    account = open_account("2024-06-20")
    yahoo.add("AAA", TABLE["AAA"], dividends={"2024-06-03": 1.0})
    result, served = step(yahoo, account, "2024-06-21")
    assert (len(served), max(served) < 40) == (3, True)
    shares = account.status().positions["shares"] @ TABLE.loc["2024-06-24", ["AAA", "BRK-B"]]
    yahoo.add("BRK-B", TABLE["BRK-B"] / 2)
    result, served = step(yahoo, account, "2024-06-24")
    assert sorted(yahoo.requests) == ["AAA", "BRK-B", "BRK-B", "^IDX", "^IDX"]
    assert max(served) == len(TABLE.loc[:"2024-06-24"])
    assert result.value == pytest.approx(shares)
    assert max(step(yahoo, account, "2024-06-25")[1]) < 40


def test_a_new_member_comes_with_its_history_and_an_old_one_may_vanish(
    yahoo, open_account, tmp_path
):
    path, halved = tmp_path / "members.csv", TABLE["CCC"] / np.where(TABLE.index < "2024-02", 1, 2)
    yahoo.add("CCC", halved, splits={"2024-02-01": 2})
    path.write_text("Ticker\nAAA\nBRK.B\n")
    account = open_account("2024-06-03", None, constituents=path)
    step(yahoo, account, "2024-06-04")
    path.write_text("Ticker\nCCC\nBRK.B\n")
    step(yahoo, account, "2024-06-05")
    assert account.status().positions["weight"].to_dict() == pytest.approx(
        {"CCC": 0.5, "BRK-B": 0.5}
    )
    del yahoo.listings["AAA"]
    path.write_text("Ticker\nCCC\nBRK.B\nQQQQ\n")
    result, served = step(yahoo, account, "2024-06-06")
    assert result.notes == ["The source has no prices for the constituents QQQQ."]
    assert max(served) < 40
    np.testing.assert_allclose(
        account.portfolio().market.prices["CCC"], TABLE["CCC"][:"2024-06-06"]
    )


def test_tickers_are_added_and_renamed(yahoo, open_account):
    account = open_account("2024-06-03")
    with pytest.raises(rt.DataError, match="no asset NONE"):
        account.change(add="none")
    account.change(add="ccc", rename={"AAA": "new"})
    step(yahoo, account, "2024-06-04")
    yahoo.listings["NEW"] = yahoo.listings.pop("AAA")
    assert step(yahoo, account, "2024-06-05")[0].notes == []
    assert set(account.status().positions.index) == {"NEW", "BRK-B", "CCC"}


def test_a_week_that_ends_on_a_thursday_is_traded_that_day(yahoo, open_account):
    account = open_account("2024-03-22", frequency="weekly")
    step(yahoo, account, "2024-03-27")
    assert account.status().next_rebalance == "2024-03-28"
    result, _ = step(yahoo, account, "2024-03-28")
    assert (result.bars, result.orders["catch_up"].any()) == (["2024-03-28"], False)
    assert account.status().next_rebalance == "2024-04-05"


def test_a_calendar_that_the_rows_contradict_is_not_followed(yahoo, open_account):
    for symbol, closes in simulated(130, ["AAA", "BRK-B"]).items():
        yahoo.add(symbol.replace("IDX", "^IDX"), closes)
    account = open_account("2024-03-22", frequency="weekly")
    assert step(yahoo, account, "2024-03-28")[0].bars == ["2024-03-22"]


def test_a_long_holiday_is_not_stale(tmp_path):
    """Shanghai was closed from 9 to 18 February 2024."""
    table = simulated(29).iloc[1:]
    known, unknown = (open_on(tmp_path, table, name=x or "b", exchange=x) for x in ("XSHG", None))
    with pytest.raises(rt.StepStopped, match="10 days before"):
        unknown.step("2024-02-18")
    assert known.step("2024-02-19").bars[-1] == "2024-02-08"
    known.change(strategy=rt.EqualWeight(12))
    assert known.status().next_rebalance == "2024-02-19"
    with pytest.raises(rt.StepStopped, match="12 days before"):
        known.step("2024-02-20")


def test_every_exchange_of_yahoos_has_a_calendar():
    assert [calendars.check_exchange(x) for x in calendars._YAHOO_CODES] == [
        *calendars._YAHOO_CODES
    ]
    assert calendars.of_yahoo(["NMS", "NYQ"]) == "XNYS"
    assert calendars.of_yahoo(["NMS", "LSE"]) is calendars.of_yahoo(["???"]) is None


def test_a_rebalance_far_ahead_needs_no_calendar_for_every_year(tmp_path):
    account = open_on(tmp_path, simulated(), rt.EqualWeight(12, rebalance=10**5), exchange="XNYS")
    account.step("2024-01-18")
    assert account.status().next_rebalance.startswith("2407")
