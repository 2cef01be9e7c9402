"""What 0.2.0 added, as calls whose results stay as released. Only add to them."""

import warnings

import numpy as np
import pandas as pd

import robust_tracker as rt
from tests.release import results, stored
from tests.release.results import COSTS, LONG, WINDOW, backtest, clean, few, ragged, robust

HELD = rt.Holdings({"A": 120, "C": 40.5, "F": 200, "J": 75}, cash=4_000)
WHOLE = {"fees": 0.001, "whole_shares": True}


def with_sectors():
    market = clean()
    weights = pd.DataFrame(0.1, market.prices.index[::13], market.prices.columns)
    sectors = {name: "XYZ"[place % 3] for place, name in enumerate(market.prices)}
    return rt.Market(market.prices, market.index, sectors=sectors, index_weights=weights)


def daily_rows():
    market = rt.load_sample("simulated")
    days = pd.bdate_range("2000-01-03", periods=400)
    prices, index = market.prices.iloc[:400, :10].set_axis(days), market.index[:400].set_axis(days)
    return rt.Market(prices, index).resample("weekly")


def risk_record(risk):
    names = ("expected", "upper", "eta", "calibrated", "beta", "contributions", "active_weights")
    return {name: getattr(risk, name) for name in names}


def risk(strategy, holdings=None, market=clean):
    return lambda: risk_record(strategy.risk(market(), holdings))


def plan(strategy, holdings=HELD, market=clean, execution=None, **wishes):
    def run():
        prices, costs = market(), rt.Execution(**execution or {})
        with warnings.catch_warnings(action="ignore", category=rt.TrackerWarning):
            found = strategy.plan(prices, holdings, costs, as_of=prices.prices.index[-1], **wishes)
        return {
            "orders": found.orders.sort_values("symbol"),
            "after": dict(found.after.shares) | {"cash": round(found.after.cash, 6)},
            "risk_before": risk_record(found.risk_before),
            "risk_after": risk_record(found.risk_after),
            **{
                name: getattr(found, name) for name in ("value", "turnover", "target", "worthwhile")
            },
        }

    return run


def forecast(strategy, market=clean, **execution):
    def run():
        pf = strategy.backtest(market(), rt.Execution(**execution))
        return {"forecast": pf.forecast, "attribution": pf.attribution(frequency="total")}

    return run


def frontier():
    table = rt.frontier(clean(), robust(constraints=LONG), [3, 6], workers=1)
    return pd.DataFrame(table).drop(columns="error")


FUND = few(nominal="factor", constraints=LONG)
RESULTS = {
    "lots, minimum and reserve": backtest(
        robust(constraints=LONG), lot_size=10, min_order=2_000, cash_reserve=0.02, **COSTS
    ),
    "band and turnover cap": backtest(robust(constraints={"max_turnover": 0.05}), band=0.01),
    "delay and turnover cap": backtest(robust(constraints={"max_turnover": 0.05}), delay=2),
    "ragged with frictions": backtest(robust(1), ragged, **COSTS, delay=1, whole_shares=True),
    "durations": backtest(rt.RobustTracker("6m", rebalance="1m", max_assets=4, reselect="3m")),
    "exclude": backtest(robust(constraints=LONG | {"exclude": ["A"]})),
    "relative limits": backtest(
        robust(6, constraints=LONG | {"max_sector_gap": 0.02, "max_active_weight": 0.05}),
        with_sectors,
    ),
    "target error": backtest(robust(4, target_te=0.1, constraints=LONG)),
    "daily rows": backtest(few(nominal=rt.Factor(daily=True), constraints=LONG), daily_rows),
    "frontier": frontier,
    "forecast": forecast(robust()),
    "forecast, factor, frictions": forecast(FUND, **COSTS, whole_shares=True, delay=1),
    "forecast, ragged": forecast(robust(1, universe=results.HAIRCUT), ragged, fees=0.001),
    "risk of the strategy": risk(FUND),
    "risk of holdings": risk(robust(), HELD),
    "risk of weights": risk(rt.EqualWeight(WINDOW), {"A": 0.5, "B": 0.3}, ragged),
    "plan, opening": plan(FUND, None, execution=WHOLE | {"cash": 50_000}),
    "plan, rebalance": plan(robust(constraints=LONG), execution=WHOLE),
    "plan, selection": plan(FUND, execution={"fees": 0.001}),
    "plan, shorts": plan(robust(), execution=COSTS),
    "plan, bans": plan(robust(constraints=LONG), no_buy=["B"], no_sell=["F"]),
    "plan, deposit": plan(robust(constraints=LONG), execution=WHOLE, deposit=20_000),
    "plan, buy only": plan(rt.EqualWeight(WINDOW), execution=WHOLE, deposit=9_000, buy_only=True),
    "plan, withdrawal": plan(FUND, execution=WHOLE | {"band": 0.02}, deposit=-9_000),
    "plan, minimum and reserve": plan(
        rt.EqualWeight(WINDOW), execution={"min_order": 1_500, "cash_reserve": 0.03}
    ),
    "plan, ragged": plan(robust(1, constraints=LONG), market=ragged, execution=WHOLE),
}

LIVED = "account_lived"
SPLIT_BAR = 47


def split_prices(folder):
    """The prices of the account that has lived: B splits two for one."""
    table = results.prices()
    table.loc[table.index[SPLIT_BAR] :, "B"] /= 2
    table.to_csv(folder / "split.csv")
    return folder / "split.csv"


def live(folder):
    """An account that went through deposits, a split, a dividend, a change and an undo."""
    day, costs = stored.date_of, rt.Execution(fees=0.001, cash=1, cash_reserve=0.01)
    account = rt.PaperAccount.init(
        folder / f"{LIVED}.db",
        robust(4, nominal="factor", constraints=LONG),
        split_prices(folder),
        index="Index",
        execution=costs,
        holdings=rt.Holdings({"A": 300, "B": 500}, cash=20_000),
        as_of=day(stored.OPENED),
    )
    account.step(day(41))
    account.deposit(5_000, note="A bonus")
    account.declare_split("B", 2, day(SPLIT_BAR))
    account.declare_dividend("A", 0.8, day(45))
    account.step(day(48))
    account.deposit(-12_000)
    account.step(day(50))
    account.undo()
    account.change(
        strategy=few(constraints=LONG), execution=rt.Execution(**WHOLE), date=day(51), exclude="J"
    )
    account.step(day(53))
    account.deposit(30_000, day(56))
    return account


def lived_record(account):
    status, pf = account.status(), account.portfolio()
    names = ("paid_in", "gain", "expected_te", "te_bound", "realised_te")
    return stored.account_record(account) | {
        **{name: getattr(status, name) for name in names},
        "all_orders": account.orders(history=True),
        "cash": np.round(pf.cash().to_numpy(), 6),
        "forecast": pf.forecast,
        "attribution": pf.attribution(frequency="total"),
    }
