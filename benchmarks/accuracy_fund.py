"""The sections of the accuracy page on daily rows, published weights and the `fund` preset.

Which markets are for tuning and which are held out was fixed before any of this was measured.
"""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any
from unittest import mock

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


def _pairs(errors: pd.DataFrame, held_out: tuple[str, ...]) -> dict[str, Any]:
    """A table of two errors and their ratio by market and K, and the ratio by group of markets."""
    by_case = errors.groupby(level=[0, 1], sort=False).agg(gmean)
    cells = [f"{old:.2f} → {new:.2f} ({new / old:.3f})" for old, new in by_case.to_numpy()]
    wide = pd.Series(cells, by_case.index).unstack(fill_value="–").loc[errors.index.unique(0)]
    lines = [[_marked(name, held_out), *line] for name, line in wide.iterrows()]
    ratios = errors.iloc[:, 1] / errors.iloc[:, 0]
    is_held_out = ratios.index.isin(held_out, level=0)
    return {
        "table": table(["market", *(f"K = {stocks}" for stocks in wide.columns)], lines),
        "tuning": gmean(ratios[~is_held_out]),
        "held_out": gmean(ratios[is_held_out]),
        "all": gmean(ratios),
    }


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
    def error(snapshot_every: int | None) -> float:
        market = markets.capitalisation_weighted(name, seed, snapshot_every)
        return protocol_error(protocol(stocks, nominal="factor").backtest(market))

    errors = {"estimated": error(None), "published": error(13)}
    with mock.patch("robust_tracker.nominal.factor.nominal._POOLED", 0.0):
        return errors | {"without clusters": error(13)}


def published_section() -> dict[str, Any]:
    tuning = product(PUBLISHED_TUNING, (10, 25), SEEDS)
    held_out = product(PUBLISHED_HELD_OUT, (10, 25, 50), SEEDS)
    errors = _measured(_with_published_weights, [*tuning, *held_out])
    logs = np.log(errors.div(errors["estimated"], axis=0)).loc[list(PUBLISHED_HELD_OUT)]
    alone, logs = np.exp(logs["without clusters"].mean()), logs["published"]
    return {
        "errors": _pairs(errors[["estimated", "published"]], PUBLISHED_HELD_OUT),
        "weights_alone": alone,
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
    days, weeks = markets.load(name), weekly(name)
    on_weeks, on_days = _fund_on(weeks), _fund_on(days)

    def error(value: pd.Series, periods_per_year: float) -> float:
        active = value.pct_change() - days.index[value.index].pct_change()
        return float(100 * np.sqrt(periods_per_year * (active**2).mean()))

    # The weekly run's shares and cash, valued on each day.
    held = on_weeks.assets().reindex(days.prices.index, method="ffill").dropna()
    value = (held * days.prices.ffill()).sum(axis=1)[held.index] + on_weeks.cash().asof(held.index)
    pairs = [
        (protocol_error(on_weeks), error(on_days.value().reindex(weeks.prices.index).dropna(), 52)),
        (error(value, days.periods_per_year), protocol_error(on_days)),
    ]
    shown = [[f"{old:.2f}", f"{new:.2f} ({100 * (new / old - 1):+.0f} %)"] for old, new in pairs]
    return [_marked(name, FUND_HELD_OUT), *shown[0], *shown[1]]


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
    bars = ["market", "by week: weekly bars", "daily bars", "by day: weekly bars", "daily bars"]
    return {
        "trading": f"{table(header, lines)}\n\n{legend}",
        "bars": table(bars, map(_fund_by_bars, DAILY_PANELS)),
    }
