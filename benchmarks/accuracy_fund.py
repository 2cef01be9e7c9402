"""The sections of the accuracy page on daily rows, published weights and the `fund` preset.

Which markets are for tuning and which are held out was fixed before any of this was measured.
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import gmean

import robust_tracker as rt
from benchmarks import markets
from benchmarks.markets import DAILY_PANELS, protocol, protocol_error, weekly
from benchmarks.timing import table
from robust_tracker import metrics

DAILY_HELD_OUT = ("eurostoxx50-daily", "ftsemib-daily")
START_WEEKS = (0, 9, 17)  # spread over the 26 between two selections
PUBLISHED_TUNING = ("hang-seng", "dax")
PUBLISHED_HELD_OUT = ("ftse", "sp100", "nikkei", "sp500-orlib")
SEEDS = range(20)
FUND_TUNING = ("hang-seng", "dax", "sp100", "dowjones-daily", "ftse100-daily")
FUND_HELD_OUT = ("ftse", "nikkei", "sp500-orlib", *DAILY_HELD_OUT)
FEES = 0.001
VARIANTS: dict[str, dict[str, Any]] = {
    "**the preset**": {},
    "weights and stocks every week": {"rebalance": "1w", "reselect": "1w"},
    "weights and stocks every 4 weeks": {"rebalance": "4w", "reselect": "4w"},
    "weights every 4 weeks, stocks every 6 months": {"rebalance": "4w", "reselect": "6m"},
    "weights and stocks every 6 months": {"rebalance": "6m", "reselect": "6m"},
    "weights and stocks every year": {"rebalance": "1y", "reselect": "1y"},
    "`swap_threshold=0`": {"swap_threshold": 0.0},
    "`swap_threshold=0.05`": {"swap_threshold": 0.05},
    "η=0": {"eta": 0.0},
    "without daily rows": {"nominal": "factor"},
    "10 stocks": {"max_assets": 10},
    "50 stocks": {"max_assets": 50},
}


def _measured(measure: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    """A row of figures for each case."""
    cases = list(cases)
    rows = Parallel(n_jobs=-1)(delayed(measure)(*case) for case in cases)
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases))


def _marked(name: str, held_out: Iterable[str]) -> str:
    return f"{name} (held out)" if name in held_out else name


def _pairs(errors: pd.DataFrame, held_out: tuple[str, ...]) -> str:
    """A table of two errors and their ratio, by market and K, and then by group of markets."""
    ratios = errors.iloc[:, 1] / errors.iloc[:, 0]
    by_case = errors.groupby(level=[0, 1], sort=False).agg(gmean)
    lines = [
        [_marked(name, held_out), stocks, f"{old:.2f}", f"{new:.2f}", f"{new / old:.3f}"]
        for (name, stocks), old, new in by_case.itertuples()
    ]
    is_held_out = ratios.index.isin(held_out, level=0)
    groups = {"tuning": ratios[~is_held_out], "held out": ratios[is_held_out], "all": ratios}
    lines += [[f"**{key}**", "", "", "", f"**{gmean(x):.3f}**"] for key, x in groups.items()]
    return table(["market", "K", *errors.columns, "ratio"], lines)


def _with_daily_rows(name: str, stocks: int, start: int) -> dict[str, float]:
    market = weekly(name)
    market = market.select(start=market.prices.index[start])
    return {
        label: protocol_error(protocol(stocks, nominal=rt.Factor(daily=daily)).backtest(market))
        for label, daily in (("plain", False), ("with daily rows", True))
    }


def daily_section() -> dict[str, Any]:
    errors = _measured(_with_daily_rows, product(DAILY_PANELS, (10, 20), range(26)))
    by_start = (errors["with daily rows"] / errors["plain"]).groupby(level=2).agg(gmean)
    return {
        "errors": _pairs(errors[errors.index.isin(START_WEEKS, level=2)], DAILY_HELD_OUT),
        "starts": START_WEEKS,
        "all_starts": _pairs(errors, DAILY_HELD_OUT),
        "spread": by_start.std(),
    }


def _with_published_weights(name: str, stocks: int, seed: int) -> dict[str, float]:
    strategy = protocol(stocks, nominal="factor")
    return {
        label: protocol_error(strategy.backtest(markets.capitalisation_weighted(name, seed, every)))
        for label, every in (("estimated", None), ("published", 13))
    }


def published_section() -> dict[str, Any]:
    tuning = product(PUBLISHED_TUNING, (10, 25), SEEDS)
    held_out = product(PUBLISHED_HELD_OUT, (10, 25, 50), SEEDS)
    errors = _measured(_with_published_weights, [*tuning, *held_out])
    logs = np.log(errors["published"] / errors["estimated"]).loc[list(PUBLISHED_HELD_OUT)]
    return {
        "errors": _pairs(errors, PUBLISHED_HELD_OUT),
        "seeds": len(SEEDS),
        "standard_error": logs.groupby(level=2).mean().sem(),
        "by_stocks": np.exp(logs.groupby(level=1).mean()).to_dict(),
    }


def _fund_on(market: rt.Market, **settings: Any) -> rt.TrackerPortfolio:
    return rt.load_strategy("fund").replace(**settings).backtest(market, rt.Execution(fees=FEES))


def _fund_variant(variant: str, name: str) -> dict[str, float]:
    portfolio = _fund_on(weekly(name), **VARIANTS[variant])
    error, turnover = protocol_error(portfolio), portfolio.stats(tags="tracking")[metrics.TURNOVER]
    return {"error": error, "turnover": turnover, "net": error + FEES * turnover}


def _fund_by_bars(name: str) -> list[str]:
    on_weeks, on_days = protocol_error(_fund_on(weekly(name))), _fund_on(markets.load(name))
    index = on_days.market.index.pct_change().loc[on_days.active_returns.index]
    growth = pd.DataFrame({"fund": 1 + index + on_days.active_returns, "index": 1 + index})
    weeks = growth.resample("W").prod()
    by_week = 100 * np.sqrt(52 * ((weeks["fund"] - weeks["index"]) ** 2).mean())
    shown = [
        f"{x:.2f} ({100 * (x / on_weeks - 1):+.0f} %)" for x in (by_week, protocol_error(on_days))
    ]
    return [_marked(name, FUND_HELD_OUT), f"{on_weeks:.2f}", *shown]


def fund_section() -> dict[str, Any]:
    rows = _measured(_fund_variant, product(VARIANTS, FUND_TUNING + FUND_HELD_OUT))
    lines = []
    for variant in VARIANTS:
        line = [variant]
        for names in (FUND_TUNING, FUND_HELD_OUT):
            error, turnover, net = rows.loc[variant].loc[list(names)].apply(gmean)
            line += [f"{error:.2f}", f"{turnover:.0f}", f"{net:.2f}"]
        lines.append(line)
    header = ["set-up", "tuning: error", "turnover", "net", "held out: error", "turnover", "net"]
    legend = f"Tuning: {', '.join(FUND_TUNING)}.\nHeld out: {', '.join(FUND_HELD_OUT)}."
    bars = ["market", "weekly bars", "daily bars, scored by week", "daily bars, scored by day"]
    return {
        "trading": f"{table(header, lines)}\n\n{legend}",
        "bars": table(bars, map(_fund_by_bars, DAILY_PANELS)),
    }
