"""What 0.3.0 added: grids, tax, currencies and real orders. Only add to these calls."""

import json
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd

import robust_tracker as rt
from tests.release import results, stored, trading
from tests.release.results import LONG, WINDOW, clean, few, ragged, robust
from tests.release.trading import FUND, WHOLE

LOTS = pd.DataFrame(
    [
        ("A", "1998-03-02", 300, 20.0),
        ("A", "2000-05-01", 100, 140.0),
        ("B", "1999-11-01", 500, 30.0),
    ],
    columns=["symbol", "date", "shares", "cost"],
)


def with_dividends():
    market = clean()
    paid = pd.DataFrame({"A": 0.4, "D": 0.25}, market.prices.index[5::13])
    return rt.Market(market.prices, market.index, dividends=paid)


def in_currencies():
    market, bars = clean(), np.arange(len(clean()))
    rates = {"GBP": 0.7 + 0.03 * np.sin(bars / 7), "CHF": 1.5 + 0.05 * np.cos(bars / 5)}
    return rt.Market(
        market.prices,
        market.index,
        currency="EUR",
        currencies={"A": "GBP", "B": "GBp", "C": "CHF", "*": "EUR"},
        fx=pd.DataFrame(rates, market.prices.index),
    )


def harvester():
    return rt.load_strategy("harvest").replace(window=WINDOW, max_assets=6)


def grid():
    arrays = {"eta": [0, 0.1], "max_assets": [4, None]}
    return robust().backtest(clean(), fees=0.001, **arrays, param_product=True)


def grid_record(pf):
    return {
        "labels": list(map(str, pf.tracking_error().index)),
        "tracking_error": pf.tracking_error().to_numpy(),
        "total_return": pf.total_return().to_numpy(),
        "last": results.portfolio_record(pf.iloc[-1]),
        "forecast": pf.iloc[-1].forecast,
    }


def harvest():
    return harvester().backtest(with_dividends(), rt.Execution(**WHOLE, cash=200_000))


def harvest_record(pf):
    return results.portfolio_record(pf) | {
        "gains": pf.realised.groupby("term")[["gain", "disallowed"]].sum(),
        "lots": pf.lots.groupby("symbol")["shares"].sum(),
        "taxes": pf.taxes(),
        "after_tax": pf.after_tax(),
    }


def currencies():
    return FUND.backtest(in_currencies(), fees=0.001, conversion_fee=0.002)


def currencies_record(pf):
    market = pf.market
    return stored.backtest_record(pf) | {
        "currencies": [market.currency, *market.currencies],
        "fx": market.fx.tail(3),
    }


BACKTESTS = {
    "backtest_grid": (grid, grid_record),
    "backtest_harvest": (harvest, harvest_record),
    "backtest_currencies": (currencies, currencies_record),
}


def savings_plan():
    flows = pd.Series(2_000.0, clean().prices.index[34::4])
    held = rt.Holdings({"A": 100}, cash=20_000)
    costs = {"whole_shares": True, "per_share_fee": 0.005, "min_fee": 1}
    pf = FUND.backtest(with_dividends(), flows=flows, holdings=held, **costs)
    return results.portfolio_record(pf)


def rivals():
    market = clean()
    table = rt.FromWeights(pd.DataFrame({"A": 0.5, "B": 0.5}, market.prices.index[[WINDOW, 50]]))
    result = rt.compare(market, {"tracker": few(), "table": table})
    evidence = result.evidence()
    return {
        "stats": result.stats().to_dict(),
        "evidence": {key: getattr(evidence, key) for key in ("difference", "interval", "p_value")},
    }


def gains():
    rows = [("2023-09-21", 100, 50), ("2023-12-21", 50, 55), ("2024-01-03", -100, 40)]
    trades = pd.DataFrame(rows, columns=["date", "shares", "price"]).assign(symbol="A", fee=1.0)
    return rt.realised_gains(trades)[["shares", "gain", "disallowed", "term"]]


def taxed_plan():
    market, costs = with_dividends(), rt.Execution(**WHOLE, tax=rt.Tax())
    found = harvester().plan(market, rt.Holdings(lots=LOTS), costs, as_of=market.prices.index[-1])
    return {"orders": found.orders.sort_values("symbol"), "tax": found.tax}


RESULTS = {
    **{
        name: lambda run=run, record=record: record(run())
        for name, (run, record) in BACKTESTS.items()
    },
    "savings plan": savings_plan,
    "rivals": rivals,
    "realised gains": gains,
    "plan, tax": taxed_plan,
    "broad": results.backtest(
        rt.load_strategy("broad").replace(window=WINDOW, max_assets=5), ragged
    ),
    "broad, published weights": results.backtest(
        rt.load_strategy("broad").replace(window=WINDOW, max_assets=5), trading.with_sectors
    ),
}

MANUAL, ALPACA = "account_manual", "account_alpaca"


def _fill(account, bar, share=1.0):
    """Fill a share of each open order a little off its reference price."""
    orders = account.open_orders()
    fills = {"id": orders["id"], "shares": np.ceil(share * orders["shares"]), "fee": 1.0}
    prices = (1.002 * orders["reference_price"]).round(2)
    day = pd.Timestamp(stored.date_of(bar)) + pd.Timedelta(days=3)
    account.record_fills(pd.DataFrame(fills).assign(date=day, price=prices))


def live_manually(folder):
    """A taxable account with filled orders, part fills and open orders."""
    with warnings.catch_warnings(action="ignore", category=rt.DataWarning):  # of adjusted closes
        account = rt.PaperAccount.init(
            folder / f"{MANUAL}.db",
            robust(4, constraints=LONG),
            folder / "prices.csv",
            index="Index",
            execution=rt.Execution(**WHOLE, cash_reserve=0.01, tax=rt.Tax()),
            holdings=rt.Holdings(cash=20_000, lots=LOTS),
            as_of=stored.date_of(stored.OPENED),
            venue="manual",
        )
        account.step(stored.date_of(40))
        _fill(account, 40)
        account.declare_dividend("A", 0.8, stored.date_of(42))
        account.step(stored.date_of(44))
        _fill(account, 44, 0.5)
        account.step(stored.date_of(45))
    return account


def real_record(account):
    held, status = account.holdings(), account.status()
    record = {
        "holdings": dict(held.shares) | {"cash": held.cash},
        "open_orders": account.open_orders(),
        "orders": account.orders(history=True),
        "status": [status.date, status.venue, status.value, status.paid_in, status.shortfall],
        "main": results.portfolio_record(account.portfolio()),
        "twin": results.portfolio_record(account.portfolio(twin=True)),
    }
    if held.lots is not None:
        record["lots"] = held.lots.sort_values(["symbol", "date", "cost"])
        record["gains"] = held.realised[["gain", "disallowed"]].sum()
    return record


def continue_manually(account):
    _fill(account, 45)
    with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
        account.step(stored.date_of(46))
        account.step(stored.date_of(48))
    return real_record(account)


def _step_at(broker, account, bar, *, is_open=True):
    day = stored.date_of(bar)
    broker.close()
    broker.set_day(day, results.prices().loc[day], is_open=is_open)
    return account and account.step(day)


def live_at_alpaca(folder, broker):
    """An account whose last orders wait at the broker for the market to open."""
    _step_at(broker, None, stored.OPENED)
    account = rt.PaperAccount.init(
        folder / f"{ALPACA}.db",
        robust(4, constraints=LONG),
        folder / "prices.csv",
        index="Index",
        as_of=stored.date_of(stored.OPENED),
        venue="alpaca",
    )
    _step_at(broker, account, 40)
    _step_at(broker, account, 41)
    _step_at(broker, account, 44, is_open=False)
    return account


def continue_at_alpaca(account, broker):
    for bar in (45, 46, 48, 49):
        _step_at(broker, account, bar)
    return real_record(account)


def save_broker(broker, path):
    kept = {name: getattr(broker, name) for name in ("cash", "shares", "orders", "activities")}
    path.write_text(json.dumps(kept, default=str) + "\n", encoding="utf-8")


def restore_broker(broker, path):
    kept = json.loads(path.read_text(encoding="utf-8"))
    broker.cash, broker.orders, broker.activities = (
        Decimal(kept["cash"]),
        kept["orders"],
        kept["activities"],
    )
    broker.shares = {symbol: Decimal(shares) for symbol, shares in kept["shares"].items()}
    broker.random.seed(1)  # New orders must not get the ids of the stored ones.
