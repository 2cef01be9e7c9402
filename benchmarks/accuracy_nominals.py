"""The sections of the accuracy page that compare nominals and peers."""

import warnings
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import gmean

import robust_tracker as rt
from benchmarks.markets import SPARSE_INDEX_TRACKING, protocol, protocol_error, weekly
from benchmarks.peers import SkfolioOnSameStocks
from benchmarks.timing import table
from robust_tracker import metrics

Case = tuple[str, int]
Setting = tuple[str, float]  # the nominal and η

NOMINALS = {
    "empirical": "empirical",
    "empirical, half-life 52": rt.Empirical(52),
    "normal": "normal",
    "student-t": "student-t",
    "factor": "factor",
}
MAIN_NOMINALS = ("empirical", "factor")
OTHER_CASES = [
    ("sp500", 10),
    ("sp500", 20),
    *[(name, stocks) for name in ("ftse100-daily", "ftsemib-daily") for stocks in (10, 25)],
    *[(name, stocks) for name in ("russell2000", "russell3000") for stocks in (10, 50)],
]
MEASURES = {
    "worst period": metrics.WORST_PERIOD,
    "shortfall": metrics.MEAN_SHORTFALL,
    "turnover": metrics.TURNOVER,
    "difference": metrics.TRACKING_DIFFERENCE,
}


def _measure(case: Case, settings: Sequence[Setting], with_peer: bool) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore", rt.UnboundedWorstCaseWarning)
    market, rows = weekly(case[0]), []

    def run(strategy: rt.Tracker, method: str, eta: float) -> pd.DataFrame:
        for bp in (0, 10) if with_peer else (0,):
            portfolio = strategy.backtest(market, rt.Execution(fees=bp / 1e4))
            stats = portfolio.stats(tags="tracking")
            row = {"market": case[0], "K": case[1], "method": method, "eta": eta}
            row |= {"bp": bp, "error": protocol_error(portfolio)}
            rows.append(row | {name: stats[title] for name, title in MEASURES.items()})
        return portfolio._decisions.target_weights()

    for nominal, eta in settings:
        strategy = protocol(case[1], nominal=NOMINALS[nominal], eta=eta)
        weights = run(strategy, nominal, eta)
        wants_peer = nominal in MAIN_NOMINALS and eta == 0
        if wants_peer and with_peer:
            chosen = (weights > 0).groupby(np.arange(len(weights)) // 26).cummax()
            run(SkfolioOnSameStocks(chosen=chosen), f"skfolio, {nominal}'s stocks", 0)
    return rows


def _rows(
    cases: Iterable[Case], settings: Iterable[Setting], with_peer: bool = False
) -> pd.DataFrame:
    settings = list(settings)
    measured = Parallel(n_jobs=-1)(delayed(_measure)(case, settings, with_peer) for case in cases)
    return pd.DataFrame([row for part in measured for row in part])


def _errors_by_case(rows: pd.DataFrame, *, with_reference: bool) -> tuple[str, pd.Series]:
    """A table of errors, and each column's geometric mean ratio to the first."""
    rows = rows.query("bp == 0")
    errors = rows.pivot_table("error", ["market", "K"], ["method", "eta"], sort=False)
    shown = {f"{name}, η={eta}": errors[name, eta] for name in MAIN_NOMINALS for eta in (0, 0.005)}
    if with_reference:
        shown = {"sparseIndexTracking": pd.Series(SPARSE_INDEX_TRACKING), **shown}
    errors = pd.DataFrame(shown)
    ratios = errors.div(errors.iloc[:, 0], axis=0).apply(gmean)
    lines = [[*case, *line.map("{:.2f}".format)] for case, line in errors.iterrows()]
    lines.append(["**geometric mean ratio**", "", *ratios.map("**{:.3f}**".format)])
    return table(["market", "K", *errors.columns], lines), ratios


def _methods(rows: pd.DataFrame) -> str:
    lines = []
    for (method, eta), part in rows.groupby(["method", "eta"], sort=False):
        free, costly = part[part["bp"] == 0], part[part["bp"] > 0]
        worst, shortfall, turnover, difference = free[list(MEASURES)].mean()
        errors = f"{gmean(free['error']):.2f} / {gmean(costly['error']):.2f}"
        differences = f"{difference:+.2f} / {costly['difference'].mean():+.2f}"
        ball = "–" if method.startswith("skfolio") else f"{eta:g}"
        figures = f"{worst:.2f}", f"{shortfall:.3f}", f"{turnover:.0f}"
        lines.append([method, ball, errors, differences, *figures])
    header = ["nominal or peer", "η", "error", "difference", "worst period", "shortfall"]
    return table([*header, "turnover"], lines)


def protocol_section() -> dict[str, Any]:
    rows = _rows(SPARSE_INDEX_TRACKING, product(MAIN_NOMINALS, (0, 0.005)))
    errors, ratios = _errors_by_case(rows, with_reference=True)
    return {"errors": errors, "ratios": ratios}


def others_section() -> dict[str, Any]:
    rows = _rows(OTHER_CASES, product(MAIN_NOMINALS, (0, 0.005)))
    return {"errors": _errors_by_case(rows, with_reference=False)[0]}


def nominals_section() -> dict[str, Any]:
    settings = product(NOMINALS, (0, 0.005))
    rows = _rows(SPARSE_INDEX_TRACKING, settings, with_peer=True)
    return {"methods": _methods(rows)}
