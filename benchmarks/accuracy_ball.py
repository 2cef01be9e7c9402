"""The section of the accuracy page on the ball: each tracker against its own twin, by `study`."""

import warnings
from itertools import product
from typing import Any

import pandas as pd

import robust_tracker as rt
from benchmarks.markets import DAILY_PANELS, SPARSE_INDEX_TRACKING, protocol, real_index, weekly
from benchmarks.timing import table
from robust_tracker.analysis.verdicts import p_text

MARKETS = [*dict.fromkeys(name for name, _ in SPARSE_INDEX_TRACKING), *DAILY_PANELS]
LOSSES, STOCKS, STARTS, INDEX_STARTS = ("quadratic", "downside"), 25, 4, 6
_COLUMNS = ["loss", "η", "loss ratio", "95 % interval", "p", "BT without ties", "runs won"]


def _cells(row: pd.Series) -> list[str]:
    ratio = f"{row['loss_ratio']:.3f}"
    return [
        f"**{ratio}**" if row["p_value"] < 0.05 else ratio,
        f"{row['low']:.3f} to {row['high']:.3f}",
        p_text(row["p_value"]),
        f"{100 * row['bt_without_ties']:.0f} %",
        f"{row['runs_won']:.0f} of {row['runs']:.0f}",
    ]


def _table(markets: Any, bases: dict[str, rt.Tracker], etas: Any, starts: int, title: str) -> str:
    """Each base under each loss and η against its twin, and against the plain quadratic tracker."""
    keys = list(product(bases, LOSSES, etas))
    named = {str(key): bases[key[0]].replace(loss=key[1], eta=key[2]) for key in keys}
    found, lines = rt.study(markets, named, starts=starts, twins=True), []
    for key in keys:
        plain = f"twin of {(key[0], 'quadratic', etas[0])}"
        to_plain = found.summary(str(key), plain).loc["all", "loss_ratio"]
        lines.append([*key, *_cells(found.summary(str(key)).loc["all"]), f"{to_plain:.3f}"])
    return table([title, *_COLUMNS, "against plain"], lines)


def section() -> dict[str, Any]:
    nominals = {name: protocol(STOCKS, nominal=name) for name in ("empirical", "factor")}
    fund = rt.load_strategy("fund")
    presets = {
        "`fund`, empirical nominal": fund.replace(nominal="empirical"),
        "`fund`": fund,
        "`broad`, every 13 weeks": rt.load_strategy("broad").replace(rebalance="3m"),
    }
    markets, index = {name: weekly(name) for name in MARKETS}, real_index().resample("weekly")
    with warnings.catch_warnings(action="ignore", category=rt.DataWarning):
        return {
            "count": len(MARKETS),
            "markets": _table(markets, nominals, (0.005, 0.1, "auto"), STARTS, "nominal"),
            "index": _table(index, presets, (0.005, 0.1), INDEX_STARTS, "strategy"),
        }
