"""Backtests and trade lists in several currencies."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.data.test_currencies import CODES, DAYS, FUND, FX, INDEX, LOCAL, market_of
from tests.markets import fixed, random_market

pytestmark = pytest.mark.slow

THIRDS = fixed(A=1, B=1, C=1)


def plan_of(holdings, execution=None, market=None, **settings):
    return THIRDS.plan(market or market_of(), holdings, execution, as_of=DAYS[-1], **settings)


def test_orders_have_local_prices_lots_and_a_conversion_fee():
    # A share costs 13, 10 and 16 euros, and a lot of C 1,600.
    execution = rt.Execution(lot_size={"C": 100, "*": 1}, conversion_fee=0.01)
    plan = plan_of(rt.Holdings(cash=10_500), execution)
    orders = plan.orders.set_index("symbol").sort_index()
    assert orders["currency"].tolist() == ["EUR", "GBp", "JPY"]
    assert orders["local_price"].tolist() == [13, 750, 3200]
    assert orders.loc["C", ["shares", "amount"]].tolist() == [200, 3200]
    np.testing.assert_allclose(orders["cost"], orders["amount"] * [0, 0.01, 0.01])
    assert "1 EUR = 75 GBp, 200 JPY" in " ".join(plan.notes)
    assert all("3,200.00 JPY" in text for text in (str(plan), plan.to_html()))
    assert "JPY,3200.0" in plan.to_csv()
    assert {"currency": "GBp", "local_price": 750}.items() <= next(
        order for order in json.loads(plan.to_json())["orders"] if order["symbol"] == "B"
    ).items()


def test_a_brokers_prices_are_checked_in_their_own_currency(write):
    lines = "Symbol,Quantity,Price,Currency\nB,10,{}\nC,5,{}\nCash,100,,EUR\nCash,70,,GBP\n"
    for prices in [("750,GBX", "3200,JPY"), ("7.5,GBP", "16,EUR")]:
        plan = plan_of(rt.read_holdings(write(lines.format(*prices)), currency="EUR"))
        assert plan.value == pytest.approx(280)
        assert "70.00 of cash in another currency" in " ".join(plan.notes)
    for prices, said in [
        (("750,GBX", "16,JPY"), "C a price of 16, but the market's price is 3200"),
        (("10,USD", "3200,JPY"), "B in USD, and the market in GBp"),
    ]:
        with pytest.raises(rt.DataError, match=said):
            plan_of(rt.read_holdings(write(lines.format(*prices)), currency="EUR"))
    with pytest.raises(rt.DataError, match="the cash in GBP, and the market in EUR"):
        plan_of(rt.Holdings(cash=100, currency="GBP"))


def test_own_prices_and_untracked_sales_are_local():
    held = {"shares": {"C": 10, "X": 2, "Y": 1}, "prices": {"X": 30, "Y": 5}}
    holdings = rt.Holdings(**held, currencies={"X": "USD", "Y": "SEK"})
    plan = plan_of(holdings, prices={"C": 4000}, sell=["X"])
    assert plan.value == pytest.approx(10 * 20 + 2 * 20)
    sale = plan.orders.set_index("symbol").loc["X"]
    assert sale[["amount", "currency", "local_price"]].tolist() == [40, "USD", 30]
    with pytest.raises(rt.DataError, match="Y is quoted in SEK"):
        plan_of(holdings, sell=["Y"])


def test_positions_are_matched_by_their_exchange_or_currency(write):
    names = {"A": "A.PA", "B": "B.L", "C": "C.T"}
    codes = {names.get(name, name): code for name, code in CODES.items()}
    market = market_of(prices=LOCAL.rename(columns=names), currencies=codes | {"*": "EUR"})
    for text, value in [
        ("Symbol,Qty,Exchange\nA,1,SBF\nB,1,LSE\nC,1,NYSE\ncash,1", 24),
        ("Symbol,Qty,Currency\nA,1,EUR\nB,1,USD\nC,1,JPY\ncash,1", 30),
    ]:
        plan = rt.EqualWeight(window=2).plan(market, rt.read_holdings(write(text)), as_of=DAYS[-1])
        assert plan.value == pytest.approx(value)


def test_without_rates_a_backtest_warns_and_a_trade_list_is_refused(write):
    market, plain = market_of(None), rt.Market(LOCAL, INDEX)
    with pytest.warns(rt.DataWarning, match="mixed currencies"):
        assert THIRDS.backtest(market).value().equals(THIRDS.backtest(plain).value())
    with pytest.raises(rt.DataError, match=r"Orders cannot be sized.*--currency"):
        plan_of(rt.Holdings(cash=100), market=market)
    holdings = rt.read_holdings(write("Symbol,Quantity,Price\nA,1,€13\nC,1,¥3200"))
    with pytest.raises(rt.DataError, match="A in EUR, C in JPY"):
        plan_of(holdings, market=plain)
    with pytest.warns(rt.DataWarning, match="A in EUR, C in JPY"):
        THIRDS.backtest(plain, holdings=holdings)


def test_a_dollar_sign_is_the_dollar_of_the_other_lines(write):
    with pytest.warns(rt.DataWarning, match=r"\$ was read as CAD"):
        holdings = rt.read_holdings(write("Symbol,Qty,Currency,Value\nA,1,CAD,$5\nCash,,,$70"))
    assert (holdings.cash, holdings.currency) == (70, "CAD")


def test_a_conversion_fee_is_slippage_on_foreign_assets():
    ours = THIRDS.backtest(market_of(), rt.Execution(fees=0.001, conversion_fee=0.002))
    theirs = THIRDS.backtest(market_of(), rt.Execution(0.001, {"A": 0, "*": 0.002}))
    np.testing.assert_allclose(ours.value(), theirs.value(), rtol=1e-14)
    assert ours.value().iloc[0] < THIRDS.backtest(market_of(), rt.Execution(0.001)).value().iloc[0]


@pytest.mark.parametrize("cut", [45, 62])
def test_later_rates_change_no_earlier_decision_or_value(cut):
    local = random_market(bars=80, assets=5)
    dates, rng = local.prices.index, np.random.default_rng(cut)
    # The rates are dated between the bars, so the nearest one is the next.
    fx = pd.DataFrame({"USD": np.exp(rng.normal(0, 0.02, 80).cumsum())}, dates - pd.Timedelta("6D"))
    codes = dict.fromkeys([*local.prices.columns[:3], local.index.name], "USD")
    whole, cut_short, changed = (
        rt.RobustTracker(30, rebalance=3).backtest(
            rt.Market(
                local.prices[:rows], local.index[:rows], currency="EUR", currencies=codes, fx=x
            )
        )
        for rows, x in [(80, fx), (cut, fx[:cut]), (80, pd.concat([fx[:cut], 1.3 * fx[cut:]]))]
    )
    for other in (cut_short, changed):
        seen = slice(None, dates[cut - 2])
        pd.testing.assert_frame_equal(other.held_weights.loc[seen], whole.held_weights.loc[seen])
        assert other.value()[dates[cut - 1]] == pytest.approx(whole.value()[dates[cut - 1]], 1e-12)
    assert changed.value().iloc[-1] != pytest.approx(whole.value().iloc[-1])


def test_trades_for_a_european_fund_from_yahoo(yahoo, write, capsys):
    days, rng = pd.bdate_range("2023", "2025-06-02"), np.random.default_rng(0)
    listed = {"SAN.PA": "EUR", "SAN.MC": "EUR", "BP.L": "GBp", "FUND": "USD", "SAN": "USD"}
    closes = {
        x: pd.Series(400 * np.exp(rng.normal(0, 0.01, len(days)).cumsum()), days) for x in listed
    }
    for symbol, currency in listed.items():
        yahoo.add(symbol, closes[symbol], currency=currency)
    for code, rate in (("GBP", 0.8), ("USD", 1.1)):
        yahoo.add(f"EUR{code}=X", pd.Series(rate, days), currency=code, timezone="Europe/London")
    options = ["--constituents", write(FUND), "--index", "FUND", "--cash", "1e5", "--json"]
    with warnings.catch_warnings(action="default"):
        assert "Orders cannot be sized" in run(capsys, "trades", *options, code=2).err
    done = run(capsys, "trades", *options, "--currency", "EUR", "--conversion-fee", "0.002")
    orders = pd.DataFrame(json.loads(done.out)["orders"]).set_index("symbol")
    assert orders["currency"].to_dict() == {"SAN.PA": "EUR", "SAN.MC": "EUR", "BP.L": "GBP"}
    pounds, london = closes["BP.L"].iloc[-1] / 100, orders.loc["BP.L"]
    assert london["local_price"] == pytest.approx(pounds)
    assert london["amount"] == pytest.approx(london["shares"] * pounds / 0.8)
    assert orders["cost"].sum() == pytest.approx(0.002 * london["amount"])


def test_files_take_rates_from_a_file_or_from_yahoo(yahoo, tmp_path, capsys):
    LOCAL.join(INDEX).to_csv(tmp_path / "prices.csv")
    FX.to_csv(tmp_path / "fx.csv")
    for code in FX:
        yahoo.add(f"EUR{code}=X", FX[code], currency=code)
    options = [tmp_path / "prices.csv", "--index", "I", "--window", "2", "--cash", "1e4", "--json"]
    options += ["--end", "2025-01-09", "--currency", "EUR", "--currencies", "B=GBp,C=JPY"]
    for rates in (["--fx", tmp_path / "fx.csv"], []):
        done = run(
            capsys,
            "trades",
            *options,
            "--assets",
            "A,C",
            "--long-only",
            "--max-weight",
            "0.5",
            *rates,
        )
        prices = {x["symbol"]: x["reference_price"] for x in json.loads(done.out)["orders"]}
        assert prices == {"A": 13, "C": 16}
    assert yahoo.requests == ["EURGBP=X", "EURJPY=X"]
