"""Lots, wash sales and the year's netting, by hand and against a share-by-share reference."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.tax.lots import Lots
from robust_tracker.tax.rules import LOT_METHODS
from robust_tracker.tax.tables import lots_table, sales_table
from tests.tax.reference import share_by_share


def trades_of(*rows, **columns):
    table = pd.DataFrame(rows, columns=["date", "shares", "price"]).assign(symbol="A")
    return table.assign(date=pd.to_datetime(table["date"]), **columns)


def folded(trades, tax):
    lots = Lots(tax)
    for row in trades.itertuples():
        lots.today = row.date.toordinal()
        (lots.buy if row.shares > 0 else lots.sell)(row.symbol, abs(row.shares), row.price)
    return lots


def outcome(*rows):
    """The gain, the loss that is disallowed, and the open lots."""
    realised = rt.realised_gains(trades_of(*rows))
    lots = lots_table(folded(trades_of(*rows), rt.Tax(lots="fifo")), {})
    lots["total"] = lots["shares"] * lots["cost"]
    return realised["gain"].sum(), realised["disallowed"].sum(), lots


def test_a_loss_moves_to_the_shares_bought_ten_days_later():
    gain, washed, lots = outcome(
        ("2024-01-08", 100, 10), ("2024-06-03", -100, 7.5), ("2024-06-13", 100, 8)
    )
    assert (gain, washed, [*lots["total"]]) == (0, 250, [1050])


def test_purchases_before_the_sale_wash_it_across_the_years_end():
    rows = [("2023-09-21", 100, 50), ("2023-12-21", 50, 55), ("2023-12-27", 25, 45)]
    rows.append(("2024-01-03", -100, 40))
    gain, washed, lots = outcome(*rows)
    assert (gain, washed, [*lots["total"]]) == (-250, 750, [3250, 1375])
    assert [*rt.realised_gains(trades_of(*rows))["term"]] == ["short"]


def test_replacements_go_in_order_of_purchase_and_take_over_the_holding_time():
    later = [(f"2024-02-{day}", 50, 40) for day in (13, 14, 15, 16)]
    gain, _, lots = outcome(("2022-09-15", 100, 50), ("2024-02-01", -100, 40), *later)
    assert (gain, [*lots["total"]]) == (0, [2500, 2500, 2000, 2000])
    assert [*lots["term"]] == ["long", "long", "short", "short"]


def test_lots_sold_together_are_judged_one_by_one():
    old = [(f"2020-0{month}-06", 100, cost) for month, cost in ((1, 158), (2, 100), (3, 95))]
    gain, washed, lots = outcome(*old, ("2024-05-01", -300, 125), ("2024-05-14", 250, 120))
    assert (gain, washed) == (5500, 3300)
    assert lots[["shares", "cost"]].to_numpy().tolist() == [[100, 153], [150, 120]]


@pytest.mark.parametrize(
    ("bought", "sold", "term"),
    [
        ("2024-02-05", "2025-02-05", "short"),
        ("2024-02-05", "2025-02-06", "long"),
        ("2023-02-27", "2024-02-28", "long"),
        ("2023-02-28", "2024-02-29", "short"),
        ("2023-02-28", "2024-03-01", "long"),
        ("2024-02-28", "2025-02-28", "short"),
        ("2024-02-28", "2025-03-01", "long"),
        ("2024-02-29", "2025-02-28", "short"),
        ("2024-02-29", "2025-03-01", "long"),
    ],
)
def test_long_term_starts_after_the_anniversary(bought, sold, term):
    assert [*rt.realised_gains(trades_of((bought, 1, 10), (sold, -1, 12)))["term"]] == [term]


@pytest.mark.parametrize(
    ("day", "washed"), [("01-31", 0), ("02-01", 2), ("04-02", 2), ("04-03", 0)]
)
def test_the_window_is_thirty_days_on_each_side(day, washed):
    trades = trades_of(("2024-01-08", 1, 10), ("2025-03-03", -1, 8), (f"2025-{day}", 1, 9))
    assert rt.realised_gains(trades)["disallowed"].sum() == washed


@pytest.mark.parametrize(
    ("gains", "expected"),
    [
        ([(2023, -2000, -6000), (2024, 4000, 0)], [[3000, 0, 5000, -1224], [1000, 0, 0, -408]]),
        ([(2023, -10_000, 4000)], [[3000, 3000, 0, -1224]]),
        ([(2023, 1000, -200), (2024, 1000, 1000)], [[0, 0, 0, 326.4], [0, 0, 0, 646]]),
        (
            [(2022, -7000, 0), (2024, 0, 2000)],
            [[3000, 4000, 0, -1224], [3000, 1000, 0, -1224], [0, 0, 0, 238]],
        ),
    ],
)
def test_the_years_netting(gains, expected):
    rows = [
        (f"{year}-06-01", term, gain)
        for year, *both in gains
        for term, gain in zip(("short", "long"), both, strict=True)
    ]
    table = rt.Tax().by_year(pd.DataFrame(rows, columns=["date", "term", "gain"]))
    np.testing.assert_allclose(
        table[["deduction", "carried_short", "carried_long", "tax"]], expected
    )


def test_washes_chain_and_their_holding_times_add_up():
    rows = [("2023-01-10", 100, 10), ("2023-06-01", -100, 8), ("2023-06-15", 100, 8)]
    rows += [("2023-11-01", -100, 7), ("2023-11-20", 100, 7), ("2024-02-20", -100, 6)]
    realised = rt.realised_gains(trades_of(*rows))[["term", "gain", "disallowed"]]
    assert realised.to_numpy().tolist() == [["short", 0, 200], ["short", 0, 300], ["long", -400, 0]]


def test_the_rest_of_the_same_purchase_is_no_replacement():
    assert outcome(("2024-01-08", 100, 10), ("2024-01-18", -40, 8))[:2] == (-80, 0)


def test_a_split_between_the_loss_and_its_replacement_counts_in_old_shares():
    rows = [("2024-01-08", 100, 10), ("2024-06-03", -100, 8), ("2024-06-05", 0, 0)]
    rows += [("2024-06-13", 100, 4), ("2024-09-02", 0, 0), ("2024-12-02", -300, 2)]
    realised = rt.realised_gains(trades_of(*rows, split=[None, None, 2, None, 3, None]))
    np.testing.assert_allclose(realised[["gain", "disallowed"]], [[-100, 100], [100, 0]])


def test_fees_named_lots_and_other_accounts():
    rows = [("2023-01-09", 10, 10), ("2023-03-01", 10, 20), ("2024-06-03", -10, 15)]
    trades = trades_of(*rows, ("2024-06-10", 4, 15), fee=[1, 2, 3, None])
    trades["acquired"], trades["other_account"] = [None, None, "2023-03-01", None], trades.index > 2
    assert rt.realised_gains(trades)[["gain", "disallowed"]].iloc[0].tolist() == pytest.approx(
        [-33, 22]
    )
    for name in ("fee", "fees"):
        own = trades.iloc[:3, :5].rename(columns={"fee": name})
        assert rt.realised_gains(own)["gain"].item() == pytest.approx(46)


def random_trades(seed, gaps=(0, 1, 5, 15, 29, 30, 31, 120), count=60, most=8):
    rng, held, rows = np.random.default_rng(seed), dict.fromkeys("ABC", 0), []
    date = pd.Timestamp("2022-11-01")
    for _ in range(count):
        date += pd.Timedelta(days=int(rng.choice(gaps)))
        symbol = str(rng.choice([*held]))
        shares = int(rng.integers(1, most + 1))
        if held[symbol] and rng.random() < 0.5:
            shares = -min(shares, held[symbol])
        held[symbol] += shares
        rows.append((date, symbol, shares, float(rng.uniform(20, 40))))
    return pd.DataFrame(rows, columns=["date", "symbol", "shares", "price"])


@pytest.mark.parametrize("method", LOT_METHODS)
@pytest.mark.parametrize("seed", range(20))
def test_lots_agree_with_the_reference_and_account_for_all_wealth(seed, method):
    check_against_reference(random_trades(seed), method, [["A", "B"]] if seed % 2 else [])


@pytest.mark.parametrize("method", LOT_METHODS)
def test_many_trades_a_day_agree_with_the_reference(method):
    trades = random_trades(0, gaps=(0, 0, 0, 1, 12), count=150, most=20)
    check_against_reference(trades, method, [["A", "B"]])


def check_against_reference(trades, method, groups):
    tax = rt.Tax(lots=method, same_stock=groups)
    sold, held = share_by_share(trades, method, lambda x: "A" if groups and x == "B" else x)
    expected, realised = pd.DataFrame(map(vars, sold)), rt.realised_gains(trades, tax)
    assert expected["disallowed"].sum() > 0
    found, expected = (
        table.groupby(["date", "symbol", "term"])[["gain", "disallowed"]].sum()
        for table in (realised, expected)
    )
    np.testing.assert_allclose(found, expected, atol=1e-9)

    last, lots = trades.groupby("symbol")["price"].last(), folded(trades, tax)
    left = lots_table(lots, last.to_dict())
    deferred = left["shares"] @ left["deferred"]
    assert deferred == pytest.approx(sum(share.cost - share.paid for share in held))
    unrealised = sum(last[share.symbol] - share.paid for share in held)
    assert left["gain"].sum() == pytest.approx(unrealised - deferred)
    wealth = (trades["shares"] * (trades["symbol"].map(last) - trades["price"])).sum()
    assert realised["gain"].sum() + unrealised - deferred == pytest.approx(wealth)


@pytest.mark.parametrize("method", LOT_METHODS)
@pytest.mark.parametrize("seed", range(6))
def test_a_sales_curve_foretells_its_gain_and_any_wash_sale(seed, method):
    trades = random_trades(seed)
    for count in range(5, 60, 5):
        lots = folded(trades[:count], rt.Tax(lots=method))
        curve = lots.curve("A", 29.0)
        for shares in range(1, round(curve.shares[-1]) + 1):
            after = lots.copy()
            after.sell("A", shares, 29.0)
            sold = sales_table(after.sales[len(lots.sales) :])
            whole = sold["gain"].sum() - sold["disallowed"].sum()
            assert whole == pytest.approx(np.interp(shares, curve.shares, curve.gains))
            assert not sold["disallowed"].any() or curve.washes[0] < shares < curve.washes[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rt.realised_gains(trades_of(("2024-01-08", -1, 10))), "long positions only"),
        (lambda: rt.realised_gains(trades_of(("2024-01-08", 1, np.nan))), "row 1 .* price"),
        (lambda: rt.realised_gains(trades_of(("2024-01-08", 1, 1)).iloc[:, 1:]), "column 'date'"),
        (lambda: rt.realised_gains(trades_of(("2024-01-08", 1, 1), side="Hold")), "neither buy"),
        (lambda: rt.realised_gains(5), "Give a path"),
        (lambda: rt.Tax(short_term=40.8), "a fraction"),
        (lambda: rt.Tax(lots="average"), "least-tax"),
        (lambda: rt.Tax(carried_long=-5_000), "above zero"),
        (lambda: rt.Tax(same_stock=["GOOG", "GOOGL"]), "groups of two"),
        (lambda: rt.Holdings({"A": 2}, lots=trades_of(("2024-01-08", 1, 1), cost=1)), "add up"),
        (
            lambda: rt.Holdings(lots=[{"symbol": "A", "date": "03/04/24", "shares": 1, "cost": 1}]),
            "date such as",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(rt.ParameterError, match=message):
        make()


def test_a_day_of_sales_is_washed_only_by_what_is_left():
    rows = [("2022-01-03", 100, 100), ("2023-06-01", 100, 70)]
    rows += [("2023-06-15", -100, 60), ("2023-06-15", -70, 61)]
    realised = rt.realised_gains(trades_of(*rows))[["term", "gain", "disallowed"]]
    assert realised.round(9).to_numpy().tolist() == [["long", -2800, 1200], ["short", -630, 0]]


def test_a_purchase_after_a_sale_of_the_same_day_washes_it():
    rows = [("2024-01-08", 100, 10), ("2024-01-08", -100, 9), ("2024-01-08", 100, 10)]
    assert outcome(*rows)[:2] == (0, 100)


@pytest.mark.parametrize(("orders", "washed"), [((7, 7), 0), ((7, 8), 200), ((None, None), 200)])
def test_fills_of_one_order_on_two_days_are_one_purchase(orders, washed):
    lots = Lots(rt.Tax(lots="fifo"))
    for lots.today, shares, order in zip((739_000, 739_001), (60, 40), orders, strict=True):
        lots.trade("A", shares, 100, 0, order=order)
    lots.sell("A", 60, 95)
    assert sales_table(lots.sales)["disallowed"].sum() == pytest.approx(washed)


def test_an_orders_fills_of_one_day_have_their_mean_price():
    lots = Lots(rt.Tax())
    lots.today = 739_000
    for shares, price, fee in ((60, 100, 5), (40, 101, 0)):
        lots.trade("A", shares, price, fee, order=1)
    assert [(x.shares, x.cost) for x in lots.of("A")] == [(100, pytest.approx(100.45))]


@pytest.mark.parametrize("method", LOT_METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_cutting_every_trade_in_two_changes_nothing(seed, method):
    rng, tax = np.random.default_rng(seed), rt.Tax(lots=method, same_stock=[["A", "B"]])
    trades = random_trades(seed, gaps=(0, 0, 1, 15, 120)).assign(fee=1.0)
    first = trades.assign(shares=trades["shares"] * rng.uniform(0.05, 0.95, len(trades)))
    second = trades.assign(shares=trades["shares"] - first["shares"], fee=0.0)
    cut = pd.concat([first, second]).sort_index(kind="stable")
    pd.testing.assert_frame_equal(rt.realised_gains(cut, tax), rt.realised_gains(trades, tax))


def test_named_lots_go_first_as_far_as_they_are_held():
    trades = trades_of(*[(f"2020-0{month}-06", 10, 10 * month) for month in (1, 2, 3)])
    lots, days = folded(trades, rt.Tax(lots="fifo")), [x.toordinal() for x in trades["date"]]
    lots.trade("A", -20, 50, 0, named=[(days[2], 4), (days[1], 12), (1, 4)])
    assert [(x.lot.cost, x.lot.shares) for x in lots.sales] == [(30, 4), (20, 10), (10, 6)]


@pytest.mark.parametrize(("method", "gain"), [("fifo", 30), ("hifo", 10), ("lifo", 20)])
def test_the_order_of_lots(method, gain):
    rows = [("2020-01-06", 1, 10), ("2020-03-06", 1, 30), ("2020-05-06", 1, 20)]
    realised = rt.realised_gains(trades_of(*rows, ("2020-09-01", -1, 40)), rt.Tax(lots=method))
    assert realised["gain"].item() == gain


def test_chained_wash_sales_give_few_rows_with_the_totals_of_all_pieces(monkeypatch):
    rng = np.random.default_rng(0)
    shares = np.diff(100 + rng.uniform(-20, 20, 700), prepend=0)
    prices = 50 * np.exp(rng.normal(-0.001, 0.01, 700).cumsum())
    trades = trades_of(
        *zip(pd.date_range("2020-01-01", periods=700, freq="2D"), shares, prices, strict=True)
    )
    monkeypatch.setattr("robust_tracker.tax.lots._FEW_LOTS", 30)
    few = rt.realised_gains(trades, rt.Tax())
    monkeypatch.setattr("robust_tracker.tax.lots._MOST_PIECES", np.inf)
    monkeypatch.setattr("robust_tracker.tax.lots._FEW_LOTS", np.inf)
    many = rt.realised_gains(trades, rt.Tax())
    assert len(few) < 3 * len(trades) < len(many) / 5
    totals = [
        x.groupby(["date", "term"])[["shares", "gain", "disallowed"]].sum() for x in (few, many)
    ]
    np.testing.assert_allclose(*totals, atol=1e-7)


def test_losses_carried_in_and_funds_gains_are_netted():
    sales = pd.DataFrame({"date": ["2024-03-01"], "term": ["short"], "gain": [1_000]})
    tax, gains = rt.Tax(carried_short=6_000, carried_long=4_000), pd.Series({2025: 9_000})
    table = tax.by_year(sales, capital_gains=gains)
    columns = ["long_term", "deduction", "carried_short", "carried_long", "tax"]
    np.testing.assert_allclose(table[columns], [[0, 3000, 2000, 4000, -1224], [9000, 0, 0, 0, 714]])


def test_no_trades_realise_nothing():
    realised = rt.realised_gains(trades_of())
    assert realised.empty
    assert rt.Tax().by_year(realised).empty
