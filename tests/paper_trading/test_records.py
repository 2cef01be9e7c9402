"""Corrections, named lots, missed weeks, the broker's statement and the year's tax."""

import json

import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.paper_trading.helpers import WINDOW, dump, open_on, values
from tests.paper_trading.test_manual import DAYS, FIRST, A, B, fills, flat, held, manual
from tests.paper_trading.test_mergers import EX, ended, holder

TAXED = rt.Execution(cash=10_000, tax=rt.Tax())
HEADER = "symbol,side,date,shares,price\n"


def trade(day, shares, price, symbol="A", **more):
    return {"symbol": symbol, "date": day, "shares": shares, "price": price, **more}


def test_an_old_typo_is_corrected_and_later_orders_stand(tmp_path):
    right, account = (manual(tmp_path, name=name) for name in "ab")
    for each, price in ((right, 100.1), (account, 101.0)):
        each.record_fills(fills((A, DAYS[13], 50, price, 1), (B, DAYS[13], 100, 50, 1)))
        each.step(DAYS[16]), each.step(DAYS[20])
    assert account.fills().to_numpy().tolist() == [
        ["fill-1", A, DAYS[13], "A", 50, 101, 1],
        ["fill-2", B, DAYS[13], "B", 100, 50, 1],
    ]
    before, sent = dump(account.path, "notes"), account.orders(since=DAYS[16])
    note = account.correct_fill("fill-1", price=100.1)
    assert f"old figures still stand: {len(account.open_orders())}." in note
    assert values(account).equals(values(right))
    assert account.status().shortfall == pytest.approx(7)
    account.remove_fill("fill-2")
    assert held(account) == {"A": 50, "cash": 10_000 - 5006}
    assert account.orders(since=DAYS[16]).equals(sent)
    assert B not in set(account.open_orders()["id"])
    assert "Recorded 0" in account.record_fills(account.fills())
    account.undo(), account.undo()
    assert dump(account.path, "notes") == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "nothing to correct"),
        ({"fill_id": "fill-9", "price": 1}, "no fill 'fill-9'"),
        ({"price": 0}, "price"),
        ({"shares": 0}, "remove_fill"),
        ({"shares": 51}, "more than is left"),
        ({"shares": 10}, "sells 20 shares of A, but only 10"),
        ({"date": DAYS[15]}, "sells 20 shares of A, but only 0"),
        ({"price": 10_000}, "would be worth -"),
        ({"symbol": "Z"}, "one of the account's assets"),
    ],
)
def test_a_correction_that_cannot_be_booked_changes_nothing(tmp_path, changes, message):
    account = manual(tmp_path, execution=TAXED)
    account.record_fills([trade(DAYS[13], 50, 100), trade(DAYS[14], -20, 100)])
    before = account.path.read_bytes()
    with pytest.raises(rt.TrackerError, match=message):
        account.correct_fill(**{"fill_id": "fill-1"} | changes)
    assert account.path.read_bytes() == before


@pytest.mark.parametrize(
    ("row", "changes"),
    [
        (f"A,buy,{DAYS[13]},10,100.5", {"price": 100.5}),
        (f"A,buy,{DAYS[13]},12,100", {"shares": 12}),
        (f"A,sell,{DAYS[13]},10,100", {"side": "sell"}),
        (f"A,buy,{DAYS[14]},10,100", {"date": DAYS[14]}),
        (f"B,buy,{DAYS[13]},10,100", {"symbol": "B"}),
    ],
)
def test_a_corrected_row_of_a_growing_file_is_not_booked_again(tmp_path, row, changes):
    account, file = manual(tmp_path), tmp_path / "fills.csv"
    typo, first = f"A,buy,{DAYS[13]},10,100", f"{HEADER}B,buy,{FIRST},5,50\n"
    file.write_text(first + typo)
    account.record_fills(file)
    file.write_text(first + row)
    with pytest.raises(rt.DataError, match=r"recorded fill fill-2 .*paper correct"):
        account.record_fills(file)
    account.correct_fill("fill-2", **changes)
    for text in (row, typo):
        file.write_text(first + text)
        assert account.record_fills(file).startswith("Recorded 0")
    file.write_text(f"{first}{row}\n{typo}")
    assert account.record_fills(file).startswith("Recorded 1")


def test_a_file_that_is_written_afresh_each_day(tmp_path):
    account, file = manual(tmp_path), tmp_path / "today.csv"
    for row in (f"A,buy,{FIRST},10,100", f"A,buy,{DAYS[13]},10,101"):
        file.write_text(HEADER + row)
        account.record_fills(file)
    file.write_text(f"{HEADER}A,buy,{DAYS[14]},10,101")
    with pytest.warns(rt.DataWarning, match="booked as a separate fill"):
        account.record_fills(file)
    assert held(account) == {"A": 30, "cash": 6980}


def test_a_days_fills_count_by_their_times_also_across_calls(tmp_path):
    account = manual(tmp_path, execution=TAXED)
    with pytest.raises(rt.DataError, match="sells 4 shares of A, but only 0"):
        account.record_fills(trade(f"{DAYS[13]} 15:00", -4, 103))
    account.record_fills([trade(f"{DAYS[13]} 15:00", -4, 103), trade(f"{DAYS[13]} 11:00", 4, 102)])
    account.record_fills(trade(f"{DAYS[13]} 10:00", 4, 100))
    assert list(account.fills()["price"]) == [100, 102, 103]
    assert account.tax_report(2024)["cost"].item() == 404  # Both purchases fill one order.


def test_a_fill_on_the_day_of_a_rebalance_serves_the_earlier_order(tmp_path):
    """The day's own orders are made only after its close."""
    account = manual(tmp_path)
    account.step(DAYS[16])
    account.record_fills([trade(DAYS[16], 10, 100), trade(DAYS[17], 10, 50, "B")])
    assert list(account.fills()["id"]) == [A, "20240123-2"]


def test_the_fills_of_one_order_do_not_wash_each_other(tmp_path):
    gains = []
    for name, parts in (("a", [(13, 50)]), ("b", [(13, 20), (14, 30)])):
        account = manual(tmp_path, execution=TAXED, name=name)
        account.record_fills(fills(*((A, DAYS[bar], shares, 100) for bar, shares in parts)))
        account.record_fills(trade(DAYS[15], -10, 90))
        gains.append(account.tax_report(2024)[["gain", "disallowed"]].sum().tolist())
    assert gains == [[-100, 0]] * 2


def two_lots(folder, table=None):
    """An open order sells 100 of its 200 A, from the older lot, whose rate is lower."""
    lots = [
        {"symbol": "A", "date": "2015-01-05", "shares": 100, "cost": 90.0},
        {"symbol": "A", "date": "2023-11-01", "shares": 100, "cost": 94.0},
    ]
    strategy, owned = rt.EqualWeight(WINDOW, rebalance=99), rt.Holdings(lots=lots)
    table = flat() if table is None else table
    account = open_on(folder, table, strategy, venue="manual", holdings=owned, execution=TAXED)
    assert "which lots to sell" in account.step(FIRST).notes[0]
    return account


def test_a_sale_books_its_planned_lots_unless_the_fill_names_others(tmp_path):
    account = two_lots(tmp_path)
    planned = [A, "A", pd.Timestamp("2015-01-05"), 100, 90, "long", 1000]
    assert account.lots_to_sell().to_numpy().tolist() == [planned]
    account.record_fills(fills((A, DAYS[13], 30, 95)))  # At 95, the other lot has less tax.
    assert account.lots_to_sell()["shares"].item() == 70
    with pytest.raises(rt.DataError, match="only 0 bought on 2023-11-02"):
        account.record_fills(fills((A, DAYS[14], 20, 95)).assign(acquired="2023-11-02"))
    account.record_fills(fills((A, DAYS[14], 20, 95)).assign(acquired="2023-11-01"))
    report = account.tax_report(2024)
    assert report[["shares", "gain", "term"]].to_numpy().tolist() == [
        [20, 20, "short"],
        [30, 150, "long"],
    ]
    assert account.status().year_gains == {"short": 20, "long": 150}


def test_open_orders_and_their_lots_follow_a_split(tmp_path):
    table = flat()
    table.loc[DAYS[13] :, "A"] /= 4
    account = two_lots(tmp_path, table)
    account.declare_split("A", 4, DAYS[13])
    assert account.open_orders()["shares"][0] == 100
    account.record_fills(fills((A, DAYS[13], 300, 23.75)))
    for _ in range(2):  # before the split's bar, and after it
        assert account.open_orders().loc[0, ["shares", "reference_price"]].tolist() == [100, 25]
        assert account.lots_to_sell()[["shares", "cost"]].to_numpy().tolist() == [[100, 22.5]]
        assert held(account) == {"A": 500, "cash": 7125}
        assert account.status().value == pytest.approx(7125 + 12_500, abs=2)
        account.step(DAYS[14])


def test_a_split_at_yahoo_reaches_the_orders_before_the_week_ends(tmp_path, yahoo):
    table = flat()
    table.loc["2024-01-30":, "A"] /= 4
    for symbol, closes in table.items():
        yahoo.add(symbol, closes, splits={table.index[21]: 4} if symbol == "A" else ())
    options = {"tickers": "A,B", "index": "IDX", "frequency": "weekly", "venue": "manual"}
    strategy = rt.EqualWeight(3, rebalance=9)
    account = rt.PaperAccount.init(tmp_path / "a.db", strategy, as_of="2024-01-26", **options)
    shares = account.step("2024-01-26").open_orders["shares"]
    for day in ("2024-01-31", "2024-02-02"):
        assert list(account.step(day).open_orders["shares"]) == pytest.approx(shares * [4, 1])


@pytest.mark.parametrize(
    "strategy",
    [rt.EqualWeight(WINDOW, rebalance=4), rt.BuyAndHold(WINDOW, strategy=rt.EqualWeight(WINDOW))],
)
def test_what_was_missed_is_planned_at_the_latest_close(tmp_path, strategy):
    table = flat()
    table.loc[DAYS[18] :, "A"] += 10
    account = open_on(tmp_path, table, strategy, venue="manual", execution={"cash": 10_000})
    account.deposit(1000, DAYS[14])
    result = account.step(DAYS[18])
    assert set(result.orders["date"]) == {DAYS[18]}
    assert list(result.open_orders["reference_price"]) == [110, 50]
    assert result.open_orders.eval("shares * reference_price").sum() == pytest.approx(11_000)
    if isinstance(strategy, rt.EqualWeight):
        assert "missed rebalance" in result.notes[0]
        assert account.status().next_rebalance == DAYS[20]


def test_a_missed_deposit_and_orders_that_have_grown_old(tmp_path):
    account = manual(tmp_path, rebalance=99)
    account.record_fills(fills((A, FIRST, 50, 100), (B, FIRST, 100, 50)))
    account.deposit(1000, DAYS[14])
    result = account.step(DAYS[18])
    orders = result.open_orders
    assert result.notes == []
    assert orders[["date", "shares"]].to_numpy().tolist() == [
        [DAYS[18], pytest.approx(n)] for n in (5, 10)
    ]
    assert f"planned at the closes of {DAYS[18]}" in account.step(DAYS[28]).notes[0]
    assert f"planned at the closes of {DAYS[18]}" in account.status().warnings[-1]


def test_reconcile_names_differences_and_books_interest_as_a_return(tmp_path):
    account, file = holder(tmp_path, flat()), tmp_path / "positions.csv"
    account.step(DAYS[14])
    assert account.reconcile(rt.Holdings({"a": 100, "B": 200})).empty
    file.write_text("Symbol,Quantity,Value\nA,400,\nN,12,\nB,200,\nCash,,12.50\n")
    found = account.reconcile(file).set_index("symbol")
    assert found["difference"].to_dict() == {"A": 300, "N": 12, "(cash)": 12.5}
    assert ["split" in x for x in found["likely_cause"]] == [True, False, False]
    with pytest.raises(rt.DataError, match="shares of A, N differ too"):
        account.reconcile(file, book_cash=True)
    with pytest.raises(rt.DataError, match="A deposit or a withdrawal"):
        account.reconcile(rt.Holdings({"A": 100, "B": 200}, 5000), book_cash=True)
    for cash in (12.5, 10.0):
        account.reconcile(theirs := rt.Holdings({"A": 100, "B": 200}, cash), book_cash=True)
        assert account.reconcile(theirs).empty
    with pytest.raises(rt.DataError, match="list no cash"):
        account.reconcile(rt.Holdings({"A": 100, "B": 200}), book_cash=True)
    account.step(DAYS[16])
    assert (account.status().paid_in, account.status().gain) == (20_000, pytest.approx(10))
    assert account.portfolio().total_return() == pytest.approx(10 / 20_000)
    account.undo(), account.undo()
    assert account.status().cash == 12.5


def test_the_tax_report_and_the_status_know_of_other_accounts(tmp_path):
    account = holder(tmp_path, flat(), cost=120)
    account.record_fills(trade(DAYS[13], -50, 100, fee=5))
    status = account.status()
    assert (status.year_gains, status.do_not_buy) == (
        {"short": 0, "long": pytest.approx(-1005)},
        {"A": "2024-02-17"},
    )
    elsewhere = pd.DataFrame([{"symbol": "A", "date": DAYS[20], "shares": 20}])
    account.add_other_purchases(elsewhere)
    assert "Left out 1" in account.add_other_purchases(elsewhere)
    dates = pd.Timestamp("2020-05-04"), pd.Timestamp(DAYS[13])
    for _ in range(2):  # while the purchase is only planned, and once it is past
        report = account.tax_report(2024)
        assert report.to_numpy().tolist() == [["A", 50, *dates, 4995, 6000, 402, -603, "long"]]
        account.step(DAYS[22])
    assert list(account.tax_report(2023)) == list(report)
    assert account.tax_report(2023).empty
    with pytest.raises(rt.AccountError, match="keeps no tax lots"):
        manual(tmp_path, name="plain.db").tax_report(2024)


def test_overdrawn_cash_is_a_warning_but_a_coming_withdrawal_is_none(tmp_path):
    account = holder(tmp_path, flat())
    account.deposit(-500)
    assert account.status().warnings == []
    account.record_fills(trade(FIRST, 7, 100))
    assert "overdrawn by 700.00" in account.status().warnings[0]


def test_a_funds_capital_gain_is_a_long_term_gain(tmp_path, yahoo):
    table = flat()
    for symbol, closes in table.items():
        paid = {"gains": {table.index[15]: 0.5}, "dividends": {table.index[16]: 0.2}}
        yahoo.add(symbol, closes, **paid if symbol == "A" else {})
    options = {"tickers": "A,B", "index": "IDX", "execution": TAXED, "as_of": FIRST}
    account = rt.PaperAccount.init(
        tmp_path / "a.db", rt.EqualWeight(WINDOW, rebalance=99), **options
    )
    account.step(DAYS[18])
    taxes = account.portfolio().taxes().loc[2024]
    assert [taxes["long_term"], taxes["dividends"]] == pytest.approx([25, 10])
    assert account.status().year_gains["long"] == pytest.approx(25)


def test_a_split_and_a_dividend_that_are_reported_late_count_on_their_own_days(tmp_path, yahoo):
    table = flat()
    table.loc[EX:, "A"] /= 2
    for symbol, closes in table.items():
        yahoo.add(symbol, closes)
    options = {"tickers": "A,B", "index": "IDX", "venue": "manual", "as_of": FIRST}
    owned, strategy = rt.Holdings({"A": 100, "B": 200}), rt.EqualWeight(WINDOW, rebalance=99)
    account = rt.PaperAccount.init(tmp_path / "a.db", strategy, holdings=owned, **options)
    account.step(FIRST), account.step(DAYS[18], accept="jump")
    account.record_fills(trade(DAYS[17], -50, 50))
    before = dump(account.path, "notes")
    yahoo.add("A", table["A"], splits={table.index[15]: 2}, dividends={table.index[16]: 0.1})
    account.step(DAYS[20])
    assert held(account) == {"A": 150, "B": 200, "cash": 2500 + 20}
    assert values(account)[DAYS[16]] == pytest.approx(20_020)
    account.undo()
    assert dump(account.path, "notes") == before


def test_the_page_counts_fees_as_costs_and_knows_of_dividends(tmp_path):
    table = flat()
    table.loc[DAYS[14] :, "A"] += 5
    account = manual(tmp_path, table, rebalance=99, execution=TAXED)
    account.record_fills(fills((B, DAYS[13], 100, 50, 5), (A, DAYS[14], 49, 101, 5)))
    account.declare_dividend("B", 0.5, EX)
    account.step(DAYS[20])
    assert account.portfolio().costs["trading"].sum() < 0
    account.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Costs took 0.10%" in page
    assert "no cash dividends" not in page


def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    account = holder(tmp_path, ended())

    def paper(command, *arguments):
        return run(capsys, "paper", command, account.path, *arguments).out

    (tmp_path / "f.csv").write_text(f"Code,date,shares,price\nB,{FIRST},-10,5\nB,{FIRST},1,50\n")
    paper("fills", "f.csv", "--columns", "symbol=Code")
    paper("correct", "fill-1", "--price", 50)
    paper("remove", "fill-2")
    assert [x["price"] for x in json.loads(paper("fills", "--json"))] == [50]
    paper("merger", "A", EX, "--into", "B", "--ratio", "9:5", "--cash", 10)
    paper("spin-off", "B", DAYS[16], "--into", "N", "--ratio", 0.1, "--cost-share", 0.01)
    paper("step", "--as-of", DAYS[17])
    assert held(account) == {"B": 370, "N": 37, "cash": 1500}
    (tmp_path / "p.csv").write_text("Symbol,Quantity,Value\nB,370,\nN,37,\nCash,,1503\n")
    assert "Booked 3.00 as interest" in paper("reconcile", "p.csv", "--book-cash")
    assert "agree" in paper("reconcile", "p.csv")
    assert "Net long-term gain: 1,000.00." in paper("tax")
    assert (
        paper("tax", 2024, "--csv").splitlines()[1]
        == f"B,10.0,2023-11-01,{FIRST},500.0,400.0,0.0,100.0,short"
    )
    (tmp_path / "o.csv").write_text(f"symbol,date,shares\nB,{EX},5\n")
    assert "Added 1 purchase" in paper("other-purchases", "o.csv")
    assert "No open sales" in paper("lots")
    assert "100.00 short term and 1,000.00 long term" in paper("status")


def test_a_refused_list_of_fills_names_the_doubtful_price(tmp_path):
    account = manual(tmp_path)
    with pytest.raises(rt.DataError, match=r"would be worth -.* Check A's price of 1000: .* 100\."):
        account.record_fills(fills((A, DAYS[13], 50, 1000, 1), (B, DAYS[13], 100, 50, 1)))
    assert account.fills().empty
