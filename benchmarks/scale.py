"""Measure large problems and start-up, each in a process of its own. Needs Linux.

python -m benchmarks.scale
"""

import cProfile
import os
import pstats
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robust_tracker as rt
from benchmarks.markets import load, protocol
from benchmarks.timing import duration, machine, table

SCENARIOS, ASSETS, DAYS = 5_000_000, 500, 20 * 252
STAGES = {
    "estimating the index's composition": "_composition",
    "shrinking the second moments": "forecast",
    "choosing the stocks": "pick",
    "drawing scenarios and solving": "_solve_each_radius",
}


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def _memory(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", status)[0])


def _time_and_memory(work: Callable[[], Any]) -> tuple[float, int]:
    """The seconds, and the bytes by which resident memory peaks above where it started."""
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, started = _memory("VmRSS"), time.perf_counter()
    work()
    return time.perf_counter() - started, _memory("VmHWM") - before


def _many_scenarios(assets: int, loss: str) -> tuple[float, int, int]:
    rng = np.random.default_rng(0)
    returns = rng.normal(0.001, 0.03, (SCENARIOS, assets))
    index = returns.mean(axis=1) + rng.normal(0, 0.005, SCENARIOS)
    rt.solve(returns[:1000], index[:1000], loss=loss)
    cost = _time_and_memory(lambda: rt.solve(returns, index, loss=loss))
    return *cost, returns.nbytes + index.nbytes


def _scenario_table() -> tuple[str, bool]:
    rows, ratios = [], []
    for assets, loss in ((4, "quadratic"), (4, "downside"), (12, "quadratic")):
        seconds, extra, size = _alone(_many_scenarios, assets, loss)
        ratios.append(1 + extra / size)
        rows.append([assets, loss, duration(seconds), f"{size / 1e6:.0f} MB", f"{ratios[-1]:.2f}×"])
    return table(["assets", "loss", "time", "input", "peak, input included"], rows), max(
        ratios
    ) <= 3


def _russell_table() -> str:
    market, strategy = load("russell3000"), protocol(50, nominal="factor")
    strategy.target_weights(market.select(end=105))
    with cProfile.Profile() as profile:
        total, _ = _time_and_memory(lambda: strategy.target_weights(market))
    functions = pstats.Stats(profile).get_stats_profile().func_profiles
    parts = {stage: functions[name].cumtime for stage, name in STAGES.items()}
    parts |= {"the rest": total - sum(parts.values()), "all 187 decisions": total}
    rows = [[stage, duration(x), f"{100 * x / total:.0f} %"] for stage, x in parts.items()]
    return table(["stage", "time", "share"], rows)


def _long_history(bars: int) -> tuple[float, int, int]:
    rng = np.random.default_rng(0)
    shocks = rng.normal(0, 0.003, (bars, 1)) + rng.normal(0, 0.003, (bars, ASSETS))
    prices = pd.DataFrame(100 * np.exp(shocks.cumsum(axis=0)))
    market = rt.Market(prices, prices.mean(axis=1), periods_per_year=252)
    strategy, costs = protocol(50, window=252, reselect=126), rt.Execution(fees=0.001)
    strategy.backtest(market.select(end=300), costs).stats()
    return *_time_and_memory(lambda: strategy.backtest(market, costs).stats()), shocks.nbytes


def _history_table() -> tuple[str, bool]:
    # A machine's speed drifts, so the short history is run before and after the long one.
    runs = [_alone(_long_history, times * DAYS) for times in (1, 1, 10, 1, 1)]
    long, short = runs.pop(2), np.mean(runs, axis=0)
    rows = [
        [f"{bars:,}", duration(seconds), f"{size / 1e6:,.0f} MB", f"{extra / 1e6:,.0f} MB"]
        for bars, (seconds, extra, size) in ((DAYS, short), (10 * DAYS, long))
    ]
    growth = np.divide(long, short)
    rows.append(["ratio", *(f"{x:.1f}×" for x in growth[[0, 2, 1]])])
    return table(["bars", "time", "prices", "extra memory at the peak"], rows), growth.max() < 15


def _start_up_table() -> str:
    rows = []
    for command in ("--help", "weights --sample simulated", "demo"):
        with tempfile.TemporaryDirectory() as cache:
            seconds = []
            for _ in range(4):
                started = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "robust_tracker", *command.split()],
                    env=os.environ | {"NUMBA_CACHE_DIR": cache},
                    capture_output=True,
                    check=True,
                )
                seconds.append(time.perf_counter() - started)
        rows.append([f"`{command}`", duration(seconds[0]), duration(min(seconds[1:]))])
    return table(["command", "first run", "later runs"], rows)


def main() -> None:
    (scenarios, is_lean), (history, is_linear) = _scenario_table(), _history_table()
    sections = scenarios, _alone(_russell_table), history, _start_up_table()
    print(*sections, machine("numba", "numpy", "vectorbt"), sep="\n\n")
    if not (is_lean and is_linear):
        sys.exit("A solve needs over three times its input, or a cost grows faster than the bars.")


if __name__ == "__main__":
    main()
