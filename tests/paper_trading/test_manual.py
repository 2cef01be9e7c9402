"""Accounts whose fills the user records."""

import dataclasses
import random

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import COSTS, WINDOW, dump, open_on, query, simulated, values

DAYS = list(simulated().index.strftime("%Y-%m-%d"))
FIRST = DAYS[WINDOW]


def flat(bars=40):
    """A at 100 and B at 50, each a cent higher on every other bar."""
    table = pd.DataFrame({"A": 100.0, "B": 50.0, "IDX": 10.0}, simulated(bars).index)
    return table.add(0.01 * (np.arange(bars) % 2), axis=0)


def manual(folder, table=None, rebalance=4, execution=None, **options):
    """After its first step, it has open orders for 50 A and 100 B."""
    options = {"venue": "manual", "execution": execution or rt.Execution(cash=10_000)} | options
    strategy = rt.EqualWeight(WINDOW, rebalance=rebalance)
    account = open_on(folder, flat() if table is None else table, strategy, **options)
    account.step(FIRST)
    return account


def fills(*rows):
    names = ["id", "date", "shares", "price", "fee", "symbol", "side"]
    return pd.DataFrame([dict(zip(names, row, strict=False)) for row in rows])


def held(account):
    holdings = account.holdings()
    return pytest.approx({**holdings.shares, "cash": holdings.cash}, abs=1e-8)


def assert_portfolio_adds_up(account):
    """vectorbt arrives at the stored values from the stored orders and income."""
    own = account.portfolio().value()
    np.testing.assert_allclose(own, values(account).loc[own.index], rtol=1e-10)
    cash = query(account, "SELECT sum(amount) FROM cash WHERE book = 'main'").iloc[0, 0]
    last = query(account, "SELECT cash, max(date) FROM balances WHERE book = 'main'").iloc[0, 0]
    assert cash == pytest.approx(last, abs=1e-7)


A, B = "20240117-1", "20240117-2"


@pytest.mark.parametrize("whole_shares", [False, True])
def test_given_the_reference_prices_it_equals_the_simulated_account(tmp_path, table, whole_shares):
    table.loc[DAYS[20] :, "B"] /= 1.25
    table.loc[DAYS[24] :, "E"] = np.nan
    costs = dataclasses.replace(COSTS, slippage=0.0, whole_shares=whole_shares)
    strategy = rt.RobustTracker(WINDOW, rebalance=3, universe={"delist_after": 2, "haircut": 0.1})
    twins = [
        open_on(tmp_path, table, strategy, name=venue, venue=venue, execution=costs)
        for venue in ("simulated", "manual")
    ]
    for account in twins:
        account.deposit(50_000, DAYS[16])
        account.deposit(-80_000, DAYS[22])
        account.declare_split("B", 1.25, DAYS[20])
        account.declare_dividend("A", 0.5, DAYS[19])
    expected, account = twins
    account.declare_merger("E", DAYS[25], cash=0.9 * table.loc[DAYS[23], "E"])
    for day in DAYS[WINDOW:30]:
        expected.step(day, accept="missing")
        orders = account.step(day, accept="missing").open_orders
        fees = 1.0 + 0.001 * orders["shares"] * orders["reference_price"]
        account.record_fills(orders.assign(price=orders["reference_price"], fee=fees))
    assert (expected.portfolio().assets() < 0).any(axis=None)
    wanted = expected.orders(history=True).query("reason != 'delisting'").reset_index(drop=True)
    pd.testing.assert_frame_equal(
        account.orders(history=True)[wanted.columns], wanted, check_dtype=False, rtol=1e-9
    )
    np.testing.assert_allclose(values(account), values(expected), rtol=1e-12)
    np.testing.assert_allclose(
        account.portfolio().value(), expected.portfolio().value(), rtol=1e-11
    )
    found, status = account.status(), expected.status()
    pd.testing.assert_frame_equal(found.stats, status.stats, rtol=1e-7)
    pd.testing.assert_frame_equal(found.positions, status.positions, rtol=1e-7, atol=1e-9)
    assert found.expected_te == pytest.approx(status.expected_te, rel=1e-7)
    assert found.shortfall == pytest.approx(account.orders(history=True)["fee"].sum())


@pytest.mark.parametrize("day", [FIRST, DAYS[13]])
def test_selling_more_than_is_held_is_said(tmp_path, day):
    account = manual(tmp_path)
    rows = (A, day, 50, 100, 0), (None, day, 50, 100, 0, "A", "sell")
    assert "short" not in account.record_fills(fills(*rows))
    assert "short position in B" in account.record_fills(fills((None, day, 7, 50, 0, "B", "sell")))


def test_part_fills_other_prices_and_a_trade_that_was_never_ordered(tmp_path):
    account = manual(tmp_path)
    tickets = account.open_orders()[["id", "symbol", "side", "shares", "reference_price"]]
    assert tickets.to_numpy().tolist() == [[A, "A", "buy", 50, 100], [B, "B", "buy", 100, 50]]
    assert held(account) == {"cash": 10_000}
    note = account.record_fills(
        fills(
            (A, DAYS[13], 20, 101, 1),
            (A, DAYS[13], 30, 102, 1),
            (B, DAYS[13], 60, 49.5, 2),
            (None, DAYS[13], 5, 103, 0.5, "a", "sell"),
        )
    )
    assert note == (
        "Recorded 4 fills. The account had not ordered 1 of the fills: sell 5 A. "
        f"The last fill is of {DAYS[13]}. Until the next step, the shares are valued at the "
        f"closes of {FIRST}."
    )
    cash = 10_000 - 2020 - 3060 - 2970 + 515 - 4.5
    assert held(account) == {"A": 45, "B": 60, "cash": cash}
    assert account.open_orders()[["id", "shares"]].to_numpy().tolist() == [[B, 40]]
    status = account.status()
    assert status.shortfall == pytest.approx(20 + 60 - 30 + 4)
    assert (status.shortfall_rate, status.open_orders) == (pytest.approx(54 / 8000), 1)

    result, value = account.step(DAYS[16]), cash + 4500 + 3000
    assert result.value == pytest.approx(value)
    assert list(result.orders["shares"]) == pytest.approx([value / 200 - 45, value / 100 - 60])
    orders = account.orders(history=True)
    assert list(orders["status"]) == ["filled", "expired", "open", "open"]
    assert list(orders["filled"]) == [50, 60, 0, 0]
    assert orders["fill_price"][0] == pytest.approx(101.6)
    assert account.orders(since=DAYS[16]).equals(account.orders())
    assert_portfolio_adds_up(account)
    account.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(x in page for x in ("twin's fills are simulated", "is 54.00", "Open orders"))


def test_a_fill_is_booked_once_and_undo_takes_it_back(tmp_path):
    account = manual(tmp_path)
    account.step(DAYS[15])
    before, twice = dump(account.path, "notes"), [(A, DAYS[13], 10, 100, 1)] * 2
    assert account.record_fills(fills(*twice)) == "Recorded 2 fills."
    after = dump(account.path, "notes")
    assert "Left out 2" in account.record_fills(fills(*twice))
    assert dump(account.path, "notes") == after
    whole = (B, DAYS[14], 100, 50, 0)
    assert account.record_fills(fills(*twice, whole, whole)).startswith("Recorded 1 fill. Left")
    assert held(account) == {"A": 20, "B": 100, "cash": 2998}
    assert list(values(account)) == pytest.approx([10_000, 9998.2, 9998, 9999.2])
    for expected in (after, before):
        account.undo()
        assert dump(account.path, "notes") == expected


def test_a_fill_id_tells_equal_fills_apart(tmp_path):
    account, fill = manual(tmp_path), fills((A, FIRST, 10, 100, 0))
    for name in ("x", "y", "x"):
        account.record_fills(fill.assign(fill_id=name))
    account.record_fills(fill)
    assert held(account) == {"A": 20, "cash": 8000}
    with pytest.raises(rt.DataError, match="other figures"):
        account.record_fills(fill.assign(fill_id="x", price=99))


def test_a_late_fill_expires_the_order_that_would_repeat_it(tmp_path):
    account = manual(tmp_path)
    account.step(DAYS[16])
    assert "20240123-1 were planned without" in account.record_fills(fills((A, DAYS[13], 50, 100)))
    assert list(account.orders(history=True)["status"]) == ["filled", "expired", "expired", "open"]
    account.undo()
    assert list(account.open_orders()["id"]) == ["20240123-1", "20240123-2"]
    account.undo()
    assert list(account.open_orders()["id"]) == [A, B]


def test_a_decision_knows_of_fills_after_its_bar(tmp_path):
    account = manual(tmp_path)
    account.record_fills(fills((A, DAYS[17], 50, 100, 0)))
    assert account.step(DAYS[16]).orders[["symbol", "shares"]].to_numpy().tolist() == [["B", 100]]


def test_a_deposit_does_not_order_again_what_is_still_open(tmp_path):
    account = manual(tmp_path, execution=rt.Execution(cash=10_000, cash_placement="gaps"))
    account.record_fills(fills((A, FIRST, 50, 100, 0)))
    account.deposit(1000, DAYS[14])
    waiting = account.step(DAYS[14]).open_orders
    assert waiting.groupby("symbol")["shares"].sum().to_dict() == pytest.approx({"A": 5, "B": 110})


def test_fills_around_a_split_and_a_dividend_within_one_week(tmp_path):
    table = flat(90)
    table.loc["2024-03-27":, "A"] /= 2
    strategy, options = rt.EqualWeight(8, rebalance=9), {"frequency": "weekly", "exchange": "XNYS"}
    account = open_on(
        tmp_path, table, strategy, at=59, venue="manual", execution={"cash": 10_001}, **options
    )
    first, second = account.step("2024-03-22").orders["id"]
    account.declare_split("A", 2, "2024-03-27")
    account.declare_dividend("B", 1.0, "2024-03-26")
    account.step("2024-04-05")
    account.record_fills(
        fills(
            (first, "2024-03-25", 20, 100),
            (first, "2024-03-27", 40, 50),
            (second, "2024-03-25", 30, 50),
            (second, "2024-03-26", 40, 49),
        )
    )
    assert held(account) == {"A": 80, "B": 70, "cash": 10_001 - 4000 - 1500 - 1960 + 30}
    left = account.open_orders().iloc[0]
    assert [left["shares"], left["reference_price"]] == pytest.approx([20, 50.005])
    assert account.status().shortfall == pytest.approx(-0.4 - 0.7 - 40)
    assert_portfolio_adds_up(account)


@pytest.mark.parametrize("seed", range(2))
def test_the_book_does_not_depend_on_when_fills_are_recorded(tmp_path, table, seed):
    rng, rows = random.Random(seed), []
    table.loc[DAYS[18] :, "A"] /= 1.25
    account = manual(tmp_path, table, execution=rt.Execution(cash=1e5, whole_shares=bool(seed)))
    account.declare_split("A", 1.25, DAYS[18])
    account.declare_dividend("B", 0.5, DAYS[20])
    shares, cash = {"A": 0.0, "B": 0.0}, 1e5
    for day in DAYS[WINDOW:24]:
        if day == DAYS[18]:
            new = shares["A"] * 1.25
            shares["A"] = np.trunc(new) if seed else new
            cash += (new - shares["A"]) * table["A"][day]
        cash += 0.5 * shares["B"] * (day == DAYS[20])
        for count in rng.choice([(4, -4), (9, -2), (7,), (3, 8), (-5,)]):
            symbol, price = rng.choice("AAB"), round(rng.uniform(80, 110), 2)
            rows.append((None, day, count, price, 0.25, symbol))
            shares[symbol], cash = shares[symbol] + count, cash - count * price - 0.25
    rng.shuffle(rows)
    for n, day in enumerate([DAYS[14], DAYS[19], DAYS[24], DAYS[25]]):
        account.record_fills(fills(*rows[n::4]))
        account.step(day)
    assert held(account) == {**{k: n for k, n in shares.items() if n}, "cash": cash}
    assert_portfolio_adds_up(account)


def test_the_statistics_wait_for_the_first_fill(tmp_path, table):
    account = manual(tmp_path, table, rebalance=20)
    orders = account.step(DAYS[18]).open_orders
    assert account.status().stats.loc["Periods"].tolist() == [0, 0]
    account.record_fills(orders.assign(date=DAYS[15], price=orders["reference_price"]))
    assert account.status().stats.loc["Periods"].tolist() == [4, 4]
    twin = account.portfolio(twin=True).value()
    np.testing.assert_allclose(twin, values(account, "twin")[DAYS[14] :], rtol=1e-12)
    assert_portfolio_adds_up(account)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("20240117-9", FIRST, 1, 100), "no order '20240117-9'"),
        ((A, FIRST, 42, 100), r"more than is left of order 20240117-1 \(40 of 50"),
        ((A, FIRST, -1, 100), "which is to buy A"),
        ((A, FIRST, 1, 100, 0, "B"), "which is to buy A"),
        ((A, DAYS[11], 1, 100), "must be between 2024-01-17"),
        ((A, "2094-01-18", 1, 100), "must be between"),
        ((A, None, 1, 100), "has no date"),
        ((A, FIRST, None, 100), "no number of shares"),
        ((A, FIRST, 1, 0), "price above zero"),
        ((A, FIRST, 10, 100, 7), "another fee"),
        ((None, FIRST, 1, 100), "needs an order's id"),
        ((None, FIRST, 1, 100, 0, "Z"), "one of the account's assets"),
        ((None, FIRST, 1, 100, 0, "A", "hold"), "neither buy nor sell"),
        ((None, FIRST, -1, 100, 0, "A", "buy"), "buys a negative"),
    ],
)
def test_a_bad_row_books_nothing(tmp_path, row, message):
    account = manual(tmp_path)
    account.record_fills(fills((A, FIRST, 10, 100)))
    before = account.path.read_bytes()
    with pytest.raises(rt.DataError, match=f"row 3.* {message}"):
        account.record_fills(fills((B, FIRST, 1, 50), row))
    assert account.path.read_bytes() == before


FILES = {
    "own": f"id,date,shares,price,fee\n{A},2024-01-18,50,100.5,1\n{B},2024-01-18,30,49.75,0.5\n",
    "german": f"Fills\n\nID;Datum;Shares;Price;Fee\n{A};18.01.2024;50;100,50;1\n"
    f"{B};18.01.2024;30;49,75;0,50\n",
    "total": f"id,date,shares,price,fee\n{A},2024-01-18,50,100.5,1\n{B},2024-01-18,30,49.75,0.5\n"
    "Total,,80,,1.5\n",
    "flex query": "Symbol,Buy/Sell,TradeDate,Quantity,TradePrice,IBCommission,IBExecID\n"
    "A,BUY,20240118,50,100.5,-1,e1\nB,BUY,20240118,30,49.75,-0.5,e2\n",
    "two fees": "Run Date,Action,Symbol,Quantity,Price ($),Commission ($),Fees ($)\n"
    "01/18/2024,YOU BOUGHT A INC,A,50,$100.50,0.75,0.25\n01/18/2024,Buy,B,30,$49.75,,0.50\n",
}


@pytest.mark.parametrize("name", FILES)
def test_files_of_fills(tmp_path, name):
    account = manual(tmp_path)
    (tmp_path / "fills.csv").write_text(FILES[name])
    assert account.record_fills(tmp_path / "fills.csv") == (
        f"Recorded 2 fills. The last fill is of {DAYS[13]}. Until the next step, the shares are "
        f"valued at the closes of {FIRST}."
    )
    assert held(account) == {"A": 50, "B": 30, "cash": 10_000 - 5025 - 1492.5 - 1.5}
    assert account.open_orders()[["id", "shares"]].to_numpy().tolist() == [[B, 70]]


@pytest.mark.parametrize(
    "headers", ["Trans Code,Fee (USD)", "Transaction Type,Commissions & Fees", "B/S,Reg Fee"]
)
def test_a_sale_stays_a_sale_under_any_header(tmp_path, headers):
    account, rows = manual(tmp_path), f"{FIRST},A,10,100,Buy,1\n{FIRST},A,4,101,Sell,0.5\n"
    (tmp_path / "fills.csv").write_text(f"Date,Symbol,Quantity,Price,{headers}\n{rows}")
    account.record_fills(tmp_path / "fills.csv")
    assert held(account) == {"A": 6, "cash": 10_000 - 1000 + 404 - 1.5}


def test_a_side_or_a_fee_that_is_not_understood_is_named(tmp_path):
    account, fill = manual(tmp_path), {"date": FIRST, "symbol": "A", "shares": 4, "price": 100}
    with pytest.raises(rt.DataError, match="'Tausch', which is neither buy nor sell"):
        account.record_fills(fill | {"Action": "Tausch"})
    with pytest.warns(rt.DataWarning, match="'Other charges' was not read"):
        account.record_fills(fill | {"Other charges": 2})


def test_a_day_without_fills_and_dates_of_any_kind(tmp_path):
    account = manual(tmp_path)
    (tmp_path / "fills.csv").write_text("id,date,shares,price,fee\n")
    for nothing in (tmp_path / "fills.csv", fills((A, FIRST, 0, None))):
        assert account.record_fills(nothing) == "Recorded 0 fills."
    day = pd.Timestamp("2024-01-18 21:30")
    for date in (day, day.date(), day.tz_localize("America/New_York")):
        account.record_fills({"id": A, "date": date, "shares": 1.125, "price": 100})
    assert held(account) == {"A": 1.125, "cash": 9887.5}


def test_only_a_manual_account_takes_fills(tmp_path):
    with pytest.raises(rt.AccountError, match="--venue manual"):
        manual(tmp_path, venue="simulated").record_fills(fills((A, FIRST, 1, 100)))
    with pytest.raises(rt.ParameterError, match="venue"):
        manual(tmp_path, venue="live", name="b.db")


def test_a_delayed_order_is_open_from_its_decision_and_keeps_its_id(tmp_path):
    table = flat()
    table.loc[DAYS[14] :, "A"] = 104.0 + np.arange(26) % 2
    account = manual(tmp_path, table, execution={"cash": 1e4, "delay": 2}, venue="simulated")
    waiting = account.open_orders()[["id", "shares", "date", "status"]].to_numpy().tolist()
    assert waiting == [[A, 50, FIRST, "open"], [B, 100, FIRST, "open"]]
    assert account.orders().empty
    assert list(account.step(DAYS[13]).open_orders["id"]) == [A, B]
    result = account.step(DAYS[14])
    assert result.open_orders.empty
    found = result.orders[["id", "shares", "date", "status"]].to_numpy().tolist()
    assert found[0] == [A, pytest.approx(5000 / 104), DAYS[14], "filled"]
    real = manual(tmp_path, table, execution={"cash": 1e4, "delay": 2}, name="real.db")
    assert real.open_orders()[["id", "shares", "date", "status"]].to_numpy().tolist() == waiting


@pytest.mark.parametrize("venue", ["simulated", "manual"])
def test_rebalance_now_and_close(tmp_path, table, venue):
    account = manual(tmp_path, table, rebalance=10, venue=venue)

    def step(day):
        result = account.step(day)
        if len(orders := result.open_orders):
            account.record_fills(orders.assign(price=orders["reference_price"]))
        return result

    step(FIRST), step(DAYS[14])
    account.rebalance()
    assert account.status().next_rebalance == DAYS[15]
    assert set(step(DAYS[15]).orders["date"]) == {DAYS[15]}
    assert list(account.status().positions["weight"]) == pytest.approx([0.2] * 5)
    assert account.status().next_rebalance == DAYS[22]

    shares = pd.Series(dict(account.holdings().shares))
    account.close(DAYS[17])
    with pytest.raises(rt.ParameterError, match="closed from 2024-01-24"):
        account.deposit(5, DAYS[17])
    assert set(step(DAYS[17]).orders["side"]) == {"sell"}
    assert held(account) == {"cash": shares @ table.loc[DAYS[17], shares.index]}
    (tmp_path / "prices.csv").unlink()
    assert step(DAYS[30]).notes == ["The account is closed, and trades no more."]
    status = account.status()
    assert (status.closed, status.date, status.next_rebalance) == (True, DAYS[17], None)
    assert_portfolio_adds_up(account)
    while account.status().next_rebalance is None:
        account.undo()
    assert held(account) == {**shares, "cash": 0.0}


def test_a_new_account_opens_with_the_holdings_of_another(tmp_path):
    account = manual(tmp_path)
    account.record_fills(fills((A, DAYS[13], 20, 100, 1)))
    other = open_on(tmp_path, flat(), rt.EqualWeight(WINDOW), name="b.db", holdings=account.path)
    assert held(other) == {"A": 20, "cash": 7999}
