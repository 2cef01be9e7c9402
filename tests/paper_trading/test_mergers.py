"""Mergers and spin-offs, and that nothing else makes or takes a real holder's shares."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import WINDOW, dump, open_on, values
from tests.paper_trading.test_manual import DAYS, FIRST, assert_portfolio_adds_up, flat, held

EX = DAYS[15]
VENUES = pytest.mark.parametrize("venue", ["manual", "simulated"])


def holder(folder, table, cost=50.0, venue="manual", strategy=None, whole_shares=False, **options):
    """It holds 100 A and 200 B, and its first rebalance finds nothing to trade."""
    lots = [
        {"symbol": "A", "date": "2020-05-04", "shares": 100, "cost": cost},
        {"symbol": "B", "date": "2023-11-01", "shares": 200, "cost": 40.0},
    ]
    account = open_on(
        folder,
        table,
        strategy or rt.EqualWeight(WINDOW, rebalance=99),
        venue=venue,
        holdings=rt.Holdings(lots=lots),
        execution=rt.Execution(tax=rt.Tax(), whole_shares=whole_shares),
        **options,
    )
    assert account.step(FIRST).orders.empty
    return account


def lots(account):
    """The whole cost of each lot, by symbol and year."""
    table = account.holdings().lots
    costs = {(x.symbol, x.date.year): x.shares * x.cost for x in table.itertuples()}
    return pytest.approx(costs)


def ended():
    table = flat()
    table.loc[EX:, "A"] = np.nan
    return table


def spun_off(has_price=True):
    table = flat()
    table.loc[EX:, "A"] -= 5
    return table.assign(N=pd.Series(5 / 0.12, table.index[15:])) if has_price else table


@VENUES
@pytest.mark.parametrize(
    ("cost", "gain", "new"), [(20, 1000, 2000), (95, 500, 9000), (120, 0, 11000)]
)
def test_cash_in_a_merger_realises_no_more_than_the_gain(tmp_path, venue, cost, gain, new):
    account, day = holder(tmp_path, ended(), cost, venue), DAYS[14]
    account.declare_merger("A", day, into="B", ratio=1.8, cash=10)
    account.step(DAYS[30])
    assert held(account) == {"B": 380, "cash": 1000}
    assert lots(account) == {("B", 2020): new, ("B", 2023): 8000}
    report = account.tax_report(2024)
    assert report[["proceeds", "gain", "term"]].to_numpy().tolist() == [[1000, gain, "long"]] * (
        gain > 0
    )
    assert values(account).iloc[-1] == pytest.approx(20_000)
    assert account.status().paid_in == 20_000
    assert_portfolio_adds_up(account)


@VENUES
@pytest.mark.parametrize("cash", [110, 0])
def test_a_merger_for_cash_is_a_sale(tmp_path, venue, cash):
    account = holder(tmp_path, ended(), venue=venue)
    account.declare_merger("A", EX, cash=cash)
    account.step(DAYS[30])
    assert held(account) == {"B": 200, "cash": 100 * cash}
    (sale,) = account.tax_report(2024).itertuples()
    assert (f"{sale.sold:%Y-%m-%d}", sale.gain) == (EX, 100 * (cash - 50))
    assert_portfolio_adds_up(account)


@VENUES
@pytest.mark.parametrize("has_price", [True, False])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_spin_off_divides_the_cost(tmp_path, venue, has_price, is_late):
    account = holder(tmp_path, spun_off(has_price), venue=venue, assets=["A", "B"])
    if is_late:
        account.step(DAYS[17])
    before = dump(account.path, "notes")
    account.declare_spin_off("A", EX, into="N", ratio=0.12, cost_share=0.05)
    account.undo()
    assert dump(account.path, "notes") == before
    account.declare_spin_off("A", EX, into="N", ratio=0.12, cost_share=0.05)
    assert account.status().value == pytest.approx(20_000, abs=4)
    account.step(DAYS[18])
    assert held(account) == {"A": 100, "B": 200, "N": 12, "cash": 0}
    assert lots(account) == {("A", 2020): 4750, ("N", 2020): 250, ("B", 2023): 8000}
    assert account.tax_report(2024).empty
    assert account.status().value == pytest.approx(20_000, abs=1e-6)
    assert account.portfolio().market.prices["A"].pct_change().abs().max() < 2e-4
    assert_portfolio_adds_up(account)
    assert any("no price yet" in x for x in account.status().warnings) == (
        venue == "manual" and not has_price
    )

    account.rebalance()
    account.step(DAYS[19])
    spun_off().to_csv(tmp_path / "prices.csv")
    account.rebalance()
    account.step(DAYS[20])
    sales = account.orders(since=DAYS[19]).query("symbol == 'N'")
    assert sales[["side", "shares"]].iloc[0].tolist() == ["sell", pytest.approx(12)]


def test_a_late_merger_and_its_correction_give_the_book_of_a_timely_one(tmp_path):
    timely, late = (holder(tmp_path, ended(), whole_shares=True, name=x) for x in "ab")
    timely.declare_merger("A", EX, into="B", ratio=1.995)
    timely.step(DAYS[30])
    with pytest.raises(rt.StepStopped, match=r"(?s)A has no price.*paper merger"):
        late.step(DAYS[30])
    assert "paper merger" in " ".join(late.step(DAYS[30], accept="missing").notes)
    assert held(late) == {"A": 100, "B": 200, "cash": 0}
    assert "paper merger" in late.status().warnings[-1]
    late.declare_merger("A", DAYS[16], into="B", ratio=19.95)
    assert "replaces" in late.declare_merger("A", EX, into="B", ratio=1.995)
    assert held(late) == {"B": 399, "cash": 0.5 * 50.01}
    assert values(late).equals(values(timely))
    assert late.tax_report(2024).equals(timely.tax_report(2024))
    assert late.tax_report(2024)[["shares", "proceeds"]].to_numpy().tolist() == [[0.5, 25.0]]


@pytest.mark.parametrize("is_declared_first", [True, False])
def test_restated_closes_make_no_shares(tmp_path, is_declared_first):
    account, restated = holder(tmp_path, flat()), spun_off()
    restated.loc[: DAYS[14], "A"] *= 0.95
    restated.to_csv(tmp_path / "prices.csv")
    with pytest.raises(rt.StepStopped, match=r"(?s)divided A's old closes.*paper spin-off"):
        account.step(DAYS[18])
    if not is_declared_first:
        account.step(DAYS[18], accept="jump")
        assert held(account) == {"A": 100, "B": 200, "cash": 0}
    account.declare_spin_off("A", EX, into="N", ratio=0.12, cost_share=0.05)
    account.step(DAYS[20])
    assert held(account) == {"A": 100, "B": 200, "N": 12, "cash": 0}
    for book in ("main", "twin"):
        np.testing.assert_allclose(
            values(account, book)[DAYS[13 if is_declared_first else 15] :], 20_000, rtol=2e-3
        )
    assert account.portfolio().market.prices["A"].pct_change().abs().max() < 2e-4


def test_closes_restated_for_a_dividend_or_a_split(tmp_path):
    account, table = holder(tmp_path, flat(), split_adjusted=True), flat()
    table.assign(A=table["A"] / 1.005).to_csv(tmp_path / "prices.csv")
    assert "shares stay as they are" in account.step(DAYS[14]).notes[0]
    table.assign(A=table["A"] / 1.005, B=table["B"] / 4).to_csv(tmp_path / "prices.csv")
    account.step(EX, accept="jump")
    assert held(account) == {"A": 100, "B": 200, "cash": 0}
    account.declare_split("B", 4, EX)
    account.step(DAYS[18])
    assert held(account) == {"A": 100, "B": 800, "cash": 0}
    assert values(account).min() > 19_900


def test_a_spin_off_that_yahoo_reports_as_a_split(tmp_path, yahoo):
    table = spun_off()
    for symbol, closes in table.items():
        yahoo.add(symbol, closes.dropna(), splits={table.index[15]: 1.053} if symbol == "A" else ())
    account = rt.PaperAccount.init(
        tmp_path / "a.db",
        rt.EqualWeight(WINDOW, rebalance=99),
        tickers="A,B",
        index="IDX",
        holdings=rt.Holdings({"A": 100, "B": 200}),
        as_of=FIRST,
        venue="manual",
    )
    account.step(FIRST)
    with pytest.raises(rt.StepStopped, match="often stands for a spin-off"):
        account.step(DAYS[18])
    account.declare_spin_off("A", EX, into="n", ratio=0.12, cost_share=0.05)
    assert account.step(DAYS[18]).value == pytest.approx(20_000)
    assert held(account) == {"A": 100, "B": 200, "N": 12, "cash": 0}


def test_a_merger_into_a_foreign_stock_outside_the_index(tmp_path):
    pd.DataFrame({"GBP": 0.8}, flat().index).to_csv(tmp_path / "fx.csv")
    money = {"currency": "USD", "currencies": {"N": "GBP", "*": "USD"}, "fx": tmp_path / "fx.csv"}
    account = holder(tmp_path, ended().assign(N=flat()["B"] * 1.6), assets=["A", "B"], **money)
    account.declare_merger("A", EX, into="N", ratio=0.9, cash=10)
    assert account.step(DAYS[18]).value == pytest.approx(20_000)
    account.change(rename={"N": "Z"})
    assert held(account) == {"B": 200, "Z": 90, "cash": 1000}
    assert_portfolio_adds_up(account)


def test_a_merger_ends_the_open_orders_and_cannot_strand_a_fill(tmp_path):
    account = holder(tmp_path, flat())
    account.deposit(1000)
    assert set(account.step(DAYS[16]).open_orders["symbol"]) == {"A", "B"}
    account.record_fills({"symbol": "A", "date": DAYS[18], "shares": -10, "price": 100})
    with pytest.raises(rt.DataError, match="sells 10 shares of A, but only 0"):
        account.declare_merger("A", DAYS[17], cash=100)
    account.remove_fill(account.fills()["fill_id"].item())
    account.declare_merger("A", DAYS[17], cash=100)
    assert set(account.step(DAYS[17]).open_orders["symbol"]) == {"B"}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({}, "what each old share becomes"),
        ({"into": "B"}, "what each old share becomes"),
        ({"into": "A", "ratio": 2}, "another stock than A"),
        ({"into": "B", "ratio": 0}, "ratio"),
        ({"cash": -1}, "cash"),
        ({"cash": 1, "date": FIRST}, "after the account's opening"),
        ({"cash": 1, "symbol": "Z"}, "symbol must be"),
        ({"into": "N", "ratio": 1, "cost_share": 20}, "0.2 is 20 %"),
    ],
)
def test_a_bad_declaration_changes_nothing(tmp_path, terms, message):
    account = holder(tmp_path, flat())
    before = account.path.read_bytes()
    declare = account.declare_spin_off if "cost_share" in terms else account.declare_merger
    with pytest.raises(rt.ParameterError, match=message):
        declare(**{"symbol": "A", "date": EX} | terms)
    assert account.path.read_bytes() == before
