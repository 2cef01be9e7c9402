"""The basket of orders, and positions that can be read again."""

import contextlib

import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.data.broker_files import basket_text, positions_text


def basket(symbol, shares=3.0, **more):
    order = {"symbol": symbol, "side": "sell", "shares": shares, **more}
    return basket_text(pd.DataFrame([order])).splitlines()[1:]


@pytest.mark.parametrize(
    ("symbol", "more", "name", "currency"),
    [
        ("AAPL", {}, "AAPL", "USD"),
        ("BRK.B", {}, "BRK B", "USD"),
        ("BP.L", {"currency": "GBp"}, "BP", "GBP"),
        ("NOVO-B.CO", {}, "NOVO B", "DKK"),
        ("0700.HK", {}, "700", "HKD"),
        ("SAP", {"currency": "EUR"}, "SAP", "EUR"),
    ],
)
def test_a_basket_spells_symbols_as_the_broker_does(symbol, more, name, currency):
    doubt = pytest.warns(rt.DataWarning, match=f"Check each of these contracts.*{symbol} as {name}")
    with contextlib.nullcontext() if currency == "USD" else doubt:
        assert basket(symbol, **more) == [f"SELL,3,{name},STK,SMART,{currency},DAY,MKT"]


def test_a_basket_refuses_two_companies_under_one_contract():
    orders = pd.DataFrame({"symbol": ["MRK", "SAN.PA", "MRK.DE"], "side": "buy", "shares": 3})
    with pytest.warns(rt.DataWarning, match="SAN.PA as SAN, MRK.DE as MRK"):
        assert len(basket_text(pd.concat([orders, orders])).splitlines()) == 7
    with pytest.raises(rt.ParameterError, match=r"both SAN\.PA and SAN\.MC as SAN in EUR"):
        basket_text(orders.replace("MRK.DE", "SAN.MC"))


@pytest.mark.parametrize("symbol", ["=A1", "A,B", "Apple Computer", "PETR4.SA"])
def test_a_basket_refuses_what_the_broker_would_misread(symbol):
    with pytest.raises(rt.ParameterError, match="cannot name"):
        basket(symbol)


def test_a_basket_never_rounds_up():
    assert basket("A", 2.9999999999)[0].startswith("SELL,3,")
    with pytest.warns(rt.DataWarning, match="whole shares"):
        assert (basket("A", 2.9)[0][:7], basket("A", 0.9)) == ("SELL,2,", [])


@pytest.mark.parametrize(
    "holdings",
    [
        rt.Holdings({"AAPL": 120.125, "CASH": 3, "NA": -7, "0700.HK": 1e-7, "USD": 1}, -1234.567),
        rt.Holdings({"A": 1.125}, 0),
        rt.Holdings({}, 5.125),
    ],
)
def test_positions_are_read_back_as_they_were(tmp_path, holdings):
    (tmp_path / "after.csv").write_text(positions_text(holdings))
    assert rt.read_holdings(tmp_path / "after.csv") == holdings


def test_positions_keep_their_tax_lots(tmp_path):
    washed = {"held_since": "2023-10-02", "deferred": 1.5}
    lots = [
        {"symbol": "A", "date": "2021-05-03", "shares": 10, "cost": 20.125},
        {"symbol": "A", "date": "2023-11-01", "shares": 10, "cost": 31.5, **washed},
        {"symbol": "B", "date": "2023-11-01", "shares": 2.5, "cost": 150.0},
    ]
    holdings = rt.Holdings({"A": 20, "B": 2.5}, 75.5, lots=pd.DataFrame(lots))
    (file := tmp_path / "after.csv").write_text(positions_text(holdings))
    found = rt.read_holdings(file)
    assert (found.shares, found.cash) == (holdings.shares, 75.5)
    again = rt.Holdings(found.shares, lots=rt.read_lots(file))
    pd.testing.assert_frame_equal(again.lots, holdings.lots)


def test_a_trade_list_writes_its_basket_and_the_positions_after_it(tmp_path):
    prices = pd.DataFrame({"BRK-B": 400.0, "C": 50.0}, pd.bdate_range("2024-01-01", periods=30))
    prices.iloc[::2] *= [1.01, 0.99]
    market, held = rt.Market(prices, prices.sum(axis=1)), rt.Holdings({"C": 160, "XOM": 3}, 0)
    execution = rt.Execution(whole_shares=True)
    plan = rt.EqualWeight(12).plan(market, held, execution, as_of=prices.index[-1])
    assert plan.to_basket().splitlines()[1:] == [
        "SELL,80,C,STK,SMART,USD,DAY,MKT",
        "BUY,10,BRK B,STK,SMART,USD,DAY,MKT",
    ]
    plan.to_positions(tmp_path / "after.csv")
    after = rt.read_holdings(tmp_path / "after.csv")
    assert (after.shares, after.cash) == ({"BRK-B": 10, "C": 80, "XOM": 3}, pytest.approx(0))
