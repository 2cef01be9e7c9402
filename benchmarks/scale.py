"""Measure large problems and start-up, each in a process of its own. Needs Linux.

python -m benchmarks.scale [scenarios] [russell] [history] [wash-sales] [start-up]
"""

import cProfile
import pstats
import re
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robust_tracker as rt
from benchmarks import release
from benchmarks.markets import load, protocol
from benchmarks.timing import duration, machine, table
from robust_tracker.arrays import Floats

SCENARIOS, ASSETS, DAYS = 5_000_000, 500, 20 * 252
# The limits: start-up over the release's; memory over the prices; cost at ten times the size.
COLD, WARM, MEMORY, GROWTH = 0.8, 1.1, 8, 15
STAGES = {
    "estimating the index's composition": "_composition",
    "shrinking the second moments": "_model",
    "choosing the stocks": "pick",
    "drawing scenarios and solving": "solve_directly",
}

_WITHOUT_RUST = "import sys; sys.modules['vectorbt_rust'] = None\n"
_FIRST_BACKTEST = (
    "import robust_tracker as rt; rt.RobustTracker().backtest(rt.load_sample('simulated')).stats()"
)
# Text, because the release runs it too. Freed memory is given back before the peak is reset.
_BACKTEST = """
import ctypes, gc, pathlib, re, time
import numpy as np, pandas as pd
import robust_tracker as rt

def memory(field):
    status = pathlib.Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(field + r":\\s*(\\d+)", status)[0])

rng = np.random.default_rng(0)
shocks = rng.normal(0, 0.003, ({bars}, 1)) + rng.normal(0, 0.003, ({bars}, {assets}))
prices = pd.DataFrame(100 * np.exp(shocks.cumsum(axis=0)))
market = rt.Market(prices, prices.mean(axis=1), periods_per_year=252)
rules, costs = rt.Constraints(long_only=True), rt.Execution(fees=0.001)
strategy = rt.RobustTracker(window=252, max_assets=50, reselect=126, constraints=rules)
strategy.backtest(market.select(end=400), costs).stats()
gc.collect()
getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
pathlib.Path("/proc/self/clear_refs").write_text("5")
before, started = memory("VmRSS"), time.process_time()
strategy.backtest(market, costs).stats()
print(time.process_time() - started, memory("VmHWM") - before)
"""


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


def _backtest_cost(tree: Path, bars: int, assets: int) -> tuple[float, int]:
    """The CPU seconds and the extra memory of a backtest and its statistics."""
    seconds, extra = release.run(tree, _BACKTEST.format(bars=bars, assets=assets)).split()
    return float(seconds), int(extra)


def _history_table() -> tuple[str, bool]:
    ours, sizes = release.THIS_TREE, [(DAYS, ASSETS), (10 * DAYS, ASSETS), (DAYS, 10 * ASSETS)]
    runs = [(release.COMMIT, *sizes[0], *_backtest_cost(release.folder(), *sizes[0]))]
    runs += [("this", *size, *_backtest_cost(ours, *size)) for size in sizes]
    rows = [
        [
            name,
            f"{bars:,}",
            f"{assets:,}",
            duration(seconds),
            f"{extra / 1e6:,.0f} MB",
            f"{extra / (8 * bars * assets):.1f}×",
        ]
        for name, bars, assets, seconds, extra in runs
    ]
    base, *larger = (np.array(run[3:]) for run in runs[1:])
    is_met = base[1] <= MEMORY * 8 * DAYS * ASSETS and (np.divide(larger, base) < GROWTH).all()
    header = ["version", "bars", "assets", "CPU time", "extra memory at the peak", "of the prices"]
    return table(header, rows), bool(is_met)


def _taxed_backtest(days: int) -> tuple[int, int, float]:
    """The orders, the rows of sales and the CPU seconds of 20 stocks, weighted equally each day."""
    rng = np.random.default_rng(0)
    moves = rng.normal(0.0003, 0.009, (days, 1)) + rng.normal(0, 0.012, (days, 20))
    prices = pd.DataFrame(50 * np.exp(moves.cumsum(0)), pd.bdate_range("1994-01-03", periods=days))
    market = rt.Market(prices, prices.mean(axis=1).rename("I"), dividends=pd.DataFrame())
    started = time.process_time()
    portfolio = rt.EqualWeight(2).backtest(market, fees=0.0005, tax=rt.Tax())
    return len(portfolio.order_records), len(portfolio.realised), time.process_time() - started


def _trades_of_one_stock(count: int) -> tuple[int, int, float]:
    """The same for fractional trades of one stock, two a day."""
    rng, dates = np.random.default_rng(0), pd.date_range("1900-01-01", periods=count // 2).repeat(2)
    shares = np.diff(100 + rng.uniform(-20, 20, count), prepend=0)
    prices = 50 * np.exp(rng.normal(0, 0.01, count).cumsum())
    trades = pd.DataFrame({"date": dates, "symbol": "A", "shares": shares, "price": prices})
    started = time.process_time()
    return count, len(rt.realised_gains(trades)), time.process_time() - started


def _wash_sale_table() -> tuple[str, bool]:
    rows, ratios = [], []
    for name, measure, size in (
        ("daily backtest of 20 stocks", _taxed_backtest, 700),
        ("trades of one stock", _trades_of_one_stock, 10_000),
    ):
        _, small, large = (measure(x) for x in (100, size, 10 * size))  # The first one compiles.
        ratios.append(large[2] / small[2])
        for (orders, sales, seconds), ratio in ((small, ""), (large, f"{ratios[-1]:.1f}×")):
            rows.append([name, f"{orders:,}", f"{sales:,}", duration(seconds), ratio])
    header = ["chained wash sales", "orders", "rows of sales", "CPU time", "growth"]
    return table(header, rows), max(ratios) < GROWTH


def _cold_and_warm(tree: Path, code: str) -> Floats:
    """The CPU seconds of a process with an empty compile cache, and the best of two after it."""
    code += "; import time; print(time.process_time())"
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (float(release.run(tree, code, NUMBA_CACHE_DIR=cache)) for _ in range(3))
    return np.array([cold, min(warm)])


def _start_up_table() -> tuple[str, bool]:
    released = _cold_and_warm(release.folder(), _FIRST_BACKTEST)
    runs = {"this": _FIRST_BACKTEST} if find_spec("vectorbt_rust") else {}
    runs["this, without the Rust engine"] = _WITHOUT_RUST + _FIRST_BACKTEST
    rows, verdicts = [[release.COMMIT, duration(released[0]), "", duration(released[1]), ""]], []
    for name, code in runs.items():
        seconds = _cold_and_warm(release.THIS_TREE, code)
        cold, warm = seconds / released
        rows.append(
            [name, duration(seconds[0]), f"{cold:.2f}", duration(seconds[1]), f"{warm:.2f}"]
        )
        verdicts.append(bool(cold <= COLD and warm <= WARM))
    # The limits are for this installation as it is.
    return table(["version", "first run", "ratio", "later runs", "ratio"], rows), verdicts[0]


SECTIONS: dict[str, Callable[[], tuple[str, bool]]] = {
    "scenarios": _scenario_table,
    "russell": lambda: (_alone(_russell_table), True),
    "history": _history_table,
    "wash-sales": _wash_sale_table,
    "start-up": _start_up_table,
}


def main() -> None:
    names, missed = sys.argv[1:] or list(SECTIONS), []
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    for name in names:
        text, is_met = SECTIONS[name]()
        print(text, end="\n\n", flush=True)
        missed += [] if is_met else [name]
    print(machine("numba", "numpy", "vectorbt"))
    if missed:
        sys.exit(f"Beyond the limits: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
