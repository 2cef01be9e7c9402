"""The section of the accuracy page on the S&P 500 at full size.

The constants of `broad` were fixed on 2014–2018 before any later year was measured with them.
"""

import warnings
from itertools import product
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import gmean

import robust_tracker as rt
from benchmarks import textbook
from benchmarks.accuracy_fund import FEES
from benchmarks.markets import real_index
from benchmarks.timing import table
from robust_tracker import metrics
from robust_tracker.data.universe import Panel
from robust_tracker.engine.schedule import decision_bars
from robust_tracker.risk.forecast import with_outcomes

ALL, TUNING, HELD_OUT = "2014–2023", "2014–2018", "2019–2023"
YEARS = {ALL: ("2014", "2023"), TUNING: ("2014", "2018"), HELD_OUT: ("2019", "2023")}
COUNTS, FORECAST_COUNTS, EVERY_STOCK = (25, 50, 100, 200), (50, 200), 0
START_WEEKS = (0, 3, 6, 9)  # spread over the 13 between two decisions; the protocol's is 0
TEXTBOOK, FUND, QUARTERLY, BROAD = "textbook", "`fund`", "`broad`, every 13 weeks", "`broad`"
ON_DAYS, MEMBERS_ONLY = "on daily bars", "without the published weights"
TEXTBOOK_ON_CHANGES = "textbook, on the dates of `broad`"
SEASONED, SEASONED_HISTORY = "textbook, without new listings", 0.9
CHANGES: dict[str, dict[str, Any]] = {
    BROAD: {},
    ON_DAYS: {},
    QUARTERLY: {"rebalance": "3m"},
    "every month": {"rebalance": "monthly"},
    "without new listings": {"universe": rt.Universe()},
    "`trading_cost=0`": {"trading_cost": 0.0},
    "with the nominal of `fund`": {"nominal": rt.Factor(daily=True)},
    MEMBERS_ONLY: {},
}

Case = tuple[str, int, int]  # the strategy's name, its stocks, and the start week


def _errors(returns: pd.Series, weeks: rt.Market) -> dict[str, float]:
    active = (returns - weeks.index.pct_change()).dropna()
    return {label: 100 * 52**0.5 * active[a:b].std() for label, (a, b) in YEARS.items()}


def _measure_textbook(name: str, stocks: int, start: int) -> dict[str, float]:
    weeks, broad = real_index().resample("weekly"), rt.load_strategy("broad")
    dates = broad.rebalance if name == TEXTBOOK_ON_CHANGES else 13
    panel = Panel(weeks.select(start=weeks.prices.index[start]), broad.window, broad.universe)
    bars, history = start + decision_bars(panel, dates), SEASONED_HISTORY * (name == SEASONED)
    returns, turnover = textbook.backtest(real_index(), bars.tolist(), stocks or None, history)
    return {**_errors(returns, weeks), "turnover": turnover}


def _strategy(name: str, stocks: int | None) -> rt.Tracker:
    preset = rt.load_strategy("fund" if name == FUND else "broad")
    return preset.replace(max_assets=stocks, **CHANGES.get(name, {}))


def measure(name: str, stocks: int, start: int) -> dict[str, float]:
    """The errors of one run's weekly returns by years, its turnover, and its forecast's record."""
    warnings.simplefilter("ignore", rt.TrackerWarning)
    if name in (TEXTBOOK, SEASONED, TEXTBOOK_ON_CHANGES):
        return _measure_textbook(name, stocks, start)
    days = real_index()
    if name == MEMBERS_ONLY:
        days = rt.Market(days.prices, days.index, membership=days.membership)
    weeks = days.resample("weekly")
    market = days if name == ON_DAYS else weeks.select(start=weeks.prices.index[start])
    portfolio = _strategy(name, stocks or None).backtest(market)
    value = portfolio.value().reindex(weeks.prices.index).dropna()
    row = _errors(value.pct_change(), weeks)
    row["turnover"] = portfolio.stats(tags="tracking")[metrics.TURNOVER]
    if name in (FUND, QUARTERLY, BROAD) and stocks in FORECAST_COUNTS:
        quarters = with_outcomes(portfolio).dropna()
        row["within"] = 100 * (quarters["realised"] <= quarters["upper"]).mean()
    return row


def cases() -> list[Case]:
    """Every run that the section needs."""
    found = [
        *product((TEXTBOOK, SEASONED, FUND, QUARTERLY), COUNTS, START_WEEKS),
        *product((TEXTBOOK, FUND, QUARTERLY), [EVERY_STOCK], [0]),
        *product((TEXTBOOK_ON_CHANGES, BROAD), (100, EVERY_STOCK), [0]),
        *product([BROAD], FORECAST_COUNTS, [0]),
        *product(CHANGES, [100], [0]),
    ]
    return list(dict.fromkeys(found))


def describe(rows: pd.DataFrame) -> dict[str, Any]:
    """The arguments of the template's macro, from a row for each case."""
    first = rows.xs(0, level=2)

    def ratio(name: str, counts: Any, years: str, starts: Any = (0,), to: str = TEXTBOOK) -> float:
        pairs = product(counts, starts)
        return gmean([rows.at[(name, *x), years] / rows.at[(to, *x), years] for x in pairs])

    def cell(name: str, stocks: int) -> str:
        error, turnover = first.loc[(name, stocks), [ALL, "turnover"]]
        return f"{error:.2f} ({turnover:.0f})"

    def compared(label: str, name: str, counts: Any, to: str = TEXTBOOK) -> list[str]:
        line = [f"{ratio(name, counts, years, to=to):.3f}" for years in (ALL, TUNING, HELD_OUT)]
        if name == BROAD or EVERY_STOCK in counts:
            return [label, *line, "", ""]
        starts = [ratio(name, counts, years, START_WEEKS, to) for years in (ALL, HELD_OUT)]
        return [label, *line, *(f"{x:.3f}" for x in starts)]

    errors = [
        [name, *(cell(name, stocks) for stocks in (*COUNTS, EVERY_STOCK))]
        for name in (TEXTBOOK, FUND, QUARTERLY)
    ]
    errors.insert(1, [SEASONED, *(cell(SEASONED, stocks) for stocks in COUNTS), ""])
    errors += [
        [name, "", "", cell(name, 100), "", cell(name, EVERY_STOCK)]
        for name in (TEXTBOOK_ON_CHANGES, BROAD)
    ]
    without_new = "the same, against the textbook without new listings"
    ratios = [
        compared(f"{FUND}, 25 to 200 stocks", FUND, COUNTS),
        compared(without_new, FUND, COUNTS, SEASONED),
        compared(f"{QUARTERLY}, 25 to 200 stocks", QUARTERLY, COUNTS),
        compared(without_new, QUARTERLY, COUNTS, SEASONED),
        compared(f"{QUARTERLY}, 100 stocks", QUARTERLY, [100]),
        compared(without_new, QUARTERLY, [100], SEASONED),
        compared(f"{BROAD}, 100 stocks", BROAD, [100]),
        compared("the same, with the textbook on its dates", BROAD, [100], TEXTBOOK_ON_CHANGES),
        compared(f"{QUARTERLY}, all stocks", QUARTERLY, [EVERY_STOCK]),
        compared(f"{BROAD}, all stocks, on its dates", BROAD, [EVERY_STOCK], TEXTBOOK_ON_CHANGES),
    ]
    changes = []
    for name in CHANGES:
        *by_years, turnover = first.loc[(name, 100), [TUNING, HELD_OUT, ALL, "turnover"]]
        net = by_years[-1] + FEES * turnover
        changes.append([name, *(f"{x:.2f}" for x in by_years), f"{turnover:.0f}", f"{net:.2f}"])
    bounds = [
        [name, stocks, f"{within[0]:.0f} %", f"{within.mean():.0f} %" * (len(within) > 1)]
        for name, stocks in product((FUND, QUARTERLY, BROAD), FORECAST_COUNTS)
        for within in [rows["within"].loc[name, stocks]]
    ]
    periods = [ALL, TUNING, f"{HELD_OUT} (held out)"]
    starts = [f"four starts, {years}" for years in (ALL, HELD_OUT)]
    return {
        "held_out": ratio(QUARTERLY, [100], HELD_OUT, START_WEEKS, SEASONED),
        "errors": table(["stocks", *map(str, COUNTS), "all"], errors),
        "ratios": table(["error over the textbook's", *periods, *starts], ratios),
        "changes": table(["set-up", *periods[1:], ALL, "turnover", "net"], changes),
        "bounds": table(["strategy", "stocks", "within the bound", "four starts"], bounds),
    }


def index_section() -> dict[str, Any]:
    rows = Parallel(n_jobs=-1)(delayed(measure)(*case) for case in cases())
    return describe(pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases())).sort_index())
