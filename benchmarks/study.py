"""Measure a study's false alarms on real markets, and its time beside the same runs by `compare`.

python -m benchmarks.study [alarms] [time]
"""

import sys
import time
import warnings

import numpy as np

import robust_tracker as rt
from benchmarks.accuracy_ball import MARKETS
from benchmarks.markets import real_index, weekly
from benchmarks.timing import table
from robust_tracker.studies.pooling import ALL, MarketRuns, Pair, scores_of

STARTS, DRAWS = 12, 300
MOST_ALARMS, MOST_TIME = 0.10, 0.7


def _halves(runs: MarketRuns, name: str, rng: np.random.Generator) -> MarketRuns:
    """One strategy's starts, dealt at random to two rivals."""
    dealt = [runs.results[name][place] for place in rng.permutation(STARTS)]
    return runs._replace(results={"one": dealt[::2], "other": dealt[1::2]})


def _alarms(found: rt.Study) -> list[float]:
    """The share of draws that the mean, the typical period and either of them call significant."""
    rng, pair, alarms = np.random.default_rng(0), Pair("one", "other", "quadratic"), []
    for _ in range(DRAWS):
        dealt = {title: _halves(runs, "robust", rng) for title, runs in found._markets.items()}
        pooled = scores_of(dealt, pair)[ALL]
        p_values = pooled.mean.p_value, pooled.typical.p_value
        alarms.append(np.less([*p_values, min(p_values)], 0.05))
    return np.mean(alarms, axis=0).tolist()


def false_alarms() -> bool:
    fund, broad = rt.load_strategy("fund"), rt.load_strategy("broad").replace(rebalance="3m")
    several, index = {name: weekly(name) for name in MARKETS}, real_index().resample("weekly")
    cases = {
        f"{len(several)} markets, `fund`": (several, fund),
        f"{len(several)} markets, `broad` with 15 stocks": (several, broad.replace(max_assets=15)),
        "S&P 500, `fund`": (index, fund),
        "S&P 500, `broad` with 60 stocks": (index, broad.replace(max_assets=60)),
    }
    rates = {name: _alarms(rt.study(*case, starts=STARTS)) for name, case in cases.items()}
    lines = [[name, *(f"{100 * x:.1f} %" for x in each)] for name, each in rates.items()]
    print(table(["six starts against six others", "mean", "typical period", "either"], lines))
    return max(max(each[:2]) for each in rates.values()) <= MOST_ALARMS


def speed() -> bool:
    library = {name: weekly(name) for name in MARKETS[:5]}
    cases = {
        "5 markets, 8 starts, `fund`": (library, rt.load_strategy("fund"), 8),
        "5 markets, 8 starts, the paper's tracker with 10 stocks": (
            library,
            rt.RobustTracker(max_assets=10),
            8,
        ),
        "S&P 500, 4 starts, `broad`": (
            {"S&P 500": real_index().resample("weekly")},
            rt.load_strategy("broad"),
            4,
        ),
    }
    lines, ratios = [], []
    for name, (markets, strategy, starts) in cases.items():
        rt.compare(next(iter(markets.values())), strategy)  # Compile first.
        began = time.perf_counter()
        runs = rt.study(markets, strategy, starts=starts).runs.drop_duplicates(["market", "start"])
        studied = time.perf_counter()
        for market, start in zip(runs["market"], runs["start"], strict=True):
            rt.compare(markets[market], strategy, trade_from=start)
        seconds = studied - began, time.perf_counter() - studied
        ratios.append(seconds[0] / seconds[1])
        lines.append([name, *(f"{x:.1f} s" for x in seconds), f"{ratios[-1]:.2f}"])
    print(table(["study", "`study`", "`compare`, one after another", "ratio"], lines))
    return max(ratios) <= MOST_TIME


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.DataWarning)
    parts = {"alarms": false_alarms, "time": speed}
    sys.exit(not all([parts[name]() for name in sys.argv[1:] or parts]))  # noqa: C419
