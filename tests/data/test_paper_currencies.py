"""Paper accounts in several currencies."""

import warnings

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.data.test_currencies import FUND
from tests.paper_trading.helpers import WINDOW, assert_trades_as, dump, open_on, query, simulated

pytestmark = pytest.mark.slow

CODES = {"A": "GBp", "B": "USD", "IDX": "USD"}
COSTS = rt.Execution(fees=0.001, conversion_fee=0.002, whole_shares=True)


def rates_for(table):
    steps = np.random.default_rng(1).normal(0, 0.005, (len(table), 2))
    return pd.DataFrame([0.85, 1.1] * np.exp(steps.cumsum(0)), table.index, ["GBP", "USD"]).round(4)


@pytest.fixture
def opened(tmp_path):
    def open_account(table, strategy=None, **options):
        rates_for(table).to_csv(tmp_path / "fx.csv")
        given = {"currency": "EUR", "currencies": CODES, "fx": tmp_path / "fx.csv"}
        return open_on(tmp_path, table, strategy, **given | {"execution": COSTS} | options)

    return open_account


@pytest.mark.parametrize(("frequency", "rows", "at"), [(None, 30, WINDOW), ("weekly", 100, 64)])
def test_an_account_trades_as_its_backtest(opened, tmp_path, frequency, rows, at):
    table, strategy = simulated(rows), rt.RobustTracker(WINDOW, rebalance=4)
    account = opened(table, strategy, frequency=frequency, at=at)
    for day in [*table.index[at:-1:6], table.index[-2]]:
        account.step(day)
    given = {"currency": "EUR", "currencies": CODES, "fx": tmp_path / "fx.csv"}
    market = rt.read_market(tmp_path / "prices.csv", "IDX", **given)
    backtest = strategy.backtest(market.resample(frequency) if frequency else market, COSTS)
    assert_trades_as(account, backtest)
    ours = account.portfolio().active_returns
    np.testing.assert_allclose(ours, backtest.active_returns[:-1], atol=1e-12)
    orders = account.orders(history=True).query("symbol == 'A'")
    assert set(orders["currency"]) == {"GBp"}
    assert orders["local_price"].tolist() == table["A"][orders["date"]].tolist()


def test_a_rate_that_was_seen_stays_and_an_undo_forgets_it(opened, tmp_path):
    table = simulated(20)
    account = opened(table)
    account.step(table.index[14])
    before = dump(account.path, "notes")
    (1.02 * rates_for(table)[15:]).to_csv(tmp_path / "fx.csv")
    assert account.step(table.index[16]).notes == []
    account.undo()
    assert dump(account.path, "notes") == before
    rates_for(table)[:1].to_csv(tmp_path / "fx.csv")
    with pytest.raises(rt.DataError, match="no exchange rate of GBP for 2 of the dates"):
        account.step(table.index[16])


def test_holdings_and_dividends_are_valued_in_the_accounts_currency(opened):
    table, never = simulated(20), rt.EqualWeight(WINDOW, rebalance=100)
    fx = rates_for(table)
    account = opened(table, never, holdings=rt.Holdings({"A": 85_000}), execution=None)
    pounds = 850 * table["A"].iloc[WINDOW]
    assert account.step(table.index[WINDOW]).value == pytest.approx(pounds / fx["GBP"].iloc[WINDOW])
    account.declare_dividend("B", 2.0, table.index[14])
    account.step(table.index[15])
    shares = query(account, "SELECT shares FROM positions WHERE symbol = 'B'")["shares"][0]
    paid = query(account, "SELECT amount FROM cash WHERE kind = 'dividend'")["amount"][0]
    assert paid == pytest.approx(2 * shares / fx["USD"].iloc[14])


def test_mixed_currencies_are_refused_without_a_currency(tmp_path):
    table = simulated(20)
    with pytest.raises(rt.DataError, match="mixed currencies"):
        open_on(tmp_path, table, currencies=CODES)
    with pytest.raises(rt.DataError, match="A in EUR, B in JPY"):
        open_on(
            tmp_path,
            table,
            holdings=rt.Holdings({"A": 1, "B": 1}, currencies={"A": "EUR", "B": "JPY"}),
        )
    account = open_on(tmp_path, table, currencies={"A": "GBP", "*": "EUR"}, assets=["B", "C"])
    with pytest.raises(rt.DataError, match="A is quoted in GBP"):
        account.change(add=["A"])


def serve(yahoo, table, **dividends):
    listed = {"A": "SAN.PA EUR", "B": "SAN.MC EUR", "C": "BP.L GBp", "D": "KO USD", "IDX": "I EUR"}
    for column, listing in listed.items():
        symbol, currency = listing.split()
        yahoo.add(symbol, table[column], currency=currency, **dividends if column == "A" else {})
    for code, rates in rates_for(table).items():
        yahoo.add(f"EUR{code}=X", rates, currency=code)


def test_a_european_fund_from_yahoo_and_an_asset_in_a_further_currency(yahoo, write, tmp_path):
    table = simulated(20)
    serve(yahoo, table)
    source = {"constituents": write(FUND), "index": "I", "as_of": table.index[WINDOW]}
    with pytest.raises(rt.DataError, match="mixed currencies"):
        rt.PaperAccount.init(tmp_path / "a.db", rt.EqualWeight(WINDOW), **source)
    account = rt.PaperAccount.init(
        tmp_path / "a.db", rt.EqualWeight(WINDOW), currency="eur", **source
    )
    assert set(account.step(table.index[WINDOW]).orders["symbol"]) == {"SAN.PA", "SAN.MC", "BP.L"}
    account.change(add=["KO"])
    orders = account.step(day := table.index[WINDOW + 1]).orders.set_index("symbol")
    local, fx = table.loc[day], rates_for(table).loc[day]
    assert orders.loc[["BP.L", "KO"], "reference_price"].tolist() == pytest.approx(
        [local["C"] / 100 / fx["GBP"], local["D"] / fx["USD"]]
    )


def test_a_foreign_dividend_is_converted(yahoo, tmp_path):
    table = simulated(20)
    serve(yahoo, table, dividends={table.index[14]: 1.5}, dividend_currency="USD")
    source = {"tickers": "SAN.PA", "index": "I", "as_of": table.index[WINDOW]}
    account = rt.PaperAccount.init(
        tmp_path / "a.db", rt.EqualWeight(WINDOW, rebalance=99), **source
    )
    account.step(table.index[15])
    paid = query(account, "SELECT amount FROM cash WHERE kind = 'dividend'")["amount"][0]
    shares = 1e6 / table["A"].iloc[WINDOW]
    assert paid == pytest.approx(shares * 1.5 / rates_for(table)["USD"].iloc[14])


def test_a_manual_account_takes_fills_at_local_prices(opened):
    table, strategy = simulated(20), rt.EqualWeight(WINDOW, rebalance=3)
    manual = opened(table, strategy, name="manual.db", venue="manual", execution=None)
    simulation = opened(table, strategy, execution=None)
    for day in table.index[WINDOW:]:
        if len(orders := manual.step(day).open_orders):
            assert orders["local_price"].tolist() == table.loc[day, orders["symbol"]].tolist()
            assert "Check" not in manual.record_fills(orders.assign(price=orders["local_price"]))
        value = simulation.step(day).value
    assert manual.status().value == pytest.approx(value, rel=1e-12)
    assert manual.status().shortfall == pytest.approx(0, abs=1e-6)
    past = manual.orders(history=True)
    np.testing.assert_allclose(past["fill_price"], past["reference_price"])
    manual.report(page := manual.path.with_suffix(".html"))
    assert "Local price" in page.read_text()


def test_the_commands_take_a_currency(tmp_path, capsys):
    table, account = simulated(20), tmp_path / "a.db"
    table.to_csv(tmp_path / "prices.csv")
    rates_for(table).to_csv(tmp_path / "fx.csv")
    source = [tmp_path / "prices.csv", "--index", "IDX", "--window", WINDOW, "--whole-shares"]
    source += ["--currency", "EUR", "--currencies", "A=GBp,B=USD", "--fx", tmp_path / "fx.csv"]
    day = table.index[-1].date()
    run(capsys, "paper", "init", account, *source, "--as-of", day, "--venue", "manual")
    assert "local_price" in run(capsys, "paper", "step", account, "--as-of", day).out
    with warnings.catch_warnings(action="always", category=rt.DataWarning):
        printed = run(capsys, "paper", "orders", account, "--basket", tmp_path / "basket.csv")
    assert "Check each of these contracts" in printed.err
    basket = pd.read_csv(tmp_path / "basket.csv", index_col="Symbol")["Currency"]
    assert basket[["A", "B", "C"]].tolist() == ["GBP", "USD", "EUR"]
