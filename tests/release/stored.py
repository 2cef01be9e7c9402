"""What users kept on disk: the settings it was made with, and what is read from it."""

import shutil

import robust_tracker as rt
from tests.release import results
from tests.release.records import FIRST, HERE, PRICES
from tests.release.results import COSTS, GROUPS, HAIRCUT, LONG, WINDOW, few, robust

STRATEGIES = {
    "strategy": few(
        rebalance="monthly",
        lam=0.5,
        eta="90%",
        loss="downside",
        eps=0.02,
        nominal=rt.Factor(seed=2),
        swap_threshold=0.05,
        universe=HAIRCUT,
        constraints=rt.Constraints(True, {"A": 0.3}, None, GROUPS, 1.5, 0.8, 1e-6),
    ),
    "strategy_nested": rt.BuyAndHold(WINDOW, strategy=robust(nominal=rt.Normal(draws=256))),
}
# This one names classes in the file beside it.
OWN_STRATEGY = "strategy_own"

BACKTESTS = ("backtest_plain", "backtest_factor")

ACCOUNTS = {
    "account_plain": (robust(1), rt.Execution()),
    "account_stateful": (
        robust(nominal="factor", max_assets=6, reselect=10, eta="auto", constraints=LONG),
        rt.Execution(fees=0.001, whole_shares=True, cash=100_000),
    ),
    "account_waiting": (robust(4), rt.Execution(**COSTS, band=0.01, delay=2)),
}
# Bars of the prices. An account is stored between two selections, or with a fill still due.
OPENED, STEPPED, CONTINUED = 40, (41, 53), (54, 57, 79)

GRID = {"eta": [0, 0.1, -1], "max_assets": [4, None]}


def copy_to(folder, name, release=FIRST):
    """Copy a stored file with those that it refers to, so that the original never changes."""
    shutil.copy(PRICES, folder)
    shutil.copy(HERE / "own_code.py", folder)
    return shutil.copy(HERE / release / name, folder / name)


def date_of(bar):
    return str(results.prices().index[bar].date())


def strategy_record(path):
    weights = rt.load_strategy(path).target_weights(results.clean())
    return {"dates": weights.index, "weights": weights.to_numpy()}


def backtest_record(pf):
    market = pf.market
    again = robust(nominal="factor").target_weights(market)
    return {
        **results.portfolio_record(pf),
        **results.diagnostics_record(pf.diagnostics),
        "stats": pf.stats(),
        "orders": pf.orders.records.tail(5),
        "emphasis": pf.emphasis.to_numpy(),
        "market": [market.name, len(market), market.periods_per_year, market.dated],
        "quality": market.quality[["kind", "asset", "date"]],
        "monthly": market.select(["A", "B"]).resample("monthly").prices.tail(2),
        "new_weights": again.iloc[-1].to_numpy(),
    }


def account_record(account):
    status = account.status()
    return {
        "date": status.date,
        "next_rebalance": status.next_rebalance,
        "value_and_cash": [status.value, status.cash],
        "held": status.positions.index,
        "positions": status.positions.drop(columns="drift"),
        "stats": status.stats.to_dict(),
        "beating_time": status.beating_time,
        "orders": len(account.orders(history=True)),
        "last_orders": account.orders(),
        "main": results.portfolio_record(account.portfolio()),
        "twin": results.portfolio_record(account.portfolio(twin=True)),
        "diagnostics": results.diagnostics_record(account.portfolio().diagnostics),
    }


def continue_account(account):
    steps = [account.step(date_of(bar)) for bar in CONTINUED]
    return {
        "steps": [{"bars": x.bars, "value": x.value, "orders": x.orders.tail(10)} for x in steps],
        "account": account_record(account),
    }


def run_sweep(path):
    markets = {"clean": results.clean(), "Zürich": results.clean().select(list("ABCDEF"))}
    execution = rt.Execution(fees=0.001)
    return rt.sweep(markets, GRID, robust(), execution, results=path, workers=1, progress=False)


def sweep_record(table):
    """The table, but for the wording of its errors."""
    return {"cells": table.assign(error=table["error"].notna()), "attrs": table.attrs}
