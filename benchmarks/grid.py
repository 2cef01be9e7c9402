"""A grid of 100 settings against 100 separate backtests, each with its statistics.

python -m benchmarks.grid
"""

import functools
import itertools
import time
from collections.abc import Callable

import numpy as np
import pandas as pd

import robust_tracker as rt
from benchmarks import markets
from benchmarks.timing import duration, machine, table

# No two cells are the same problem, so the grid saves no backtest.
ETAS, LAMS = np.geomspace(0.001, 0.1, 10).tolist(), np.linspace(0.1, 1, 10).tolist()
ROUNDS, MOST = 3, 1 / 3


def separately(market: rt.Market) -> pd.DataFrame:
    strategies = (rt.RobustTracker(eta=eta, lam=lam) for eta, lam in itertools.product(ETAS, LAMS))
    return pd.DataFrame([strategy.backtest(market).stats() for strategy in strategies])


def as_grid(market: rt.Market) -> pd.DataFrame:
    grid = rt.RobustTracker().backtest(
        market, eta=ETAS, lam=LAMS, param_product=True, progress=False
    )
    return grid.stats(agg_func=None)


def measured(work: Callable[[], pd.DataFrame]) -> tuple[float, float, np.ndarray]:
    """Seconds by the clock and of this process's threads, and the statistics that are numbers."""
    wall, cpu = time.perf_counter(), time.process_time()
    stats = work().select_dtypes(float).to_numpy()
    return time.perf_counter() - wall, time.process_time() - cpu, stats


def row(name: str, market: rt.Market) -> tuple[list[str], float]:
    works = [functools.partial(work, market) for work in (separately, as_grid)]
    runs = [[measured(work) for work in works] for _ in range(ROUNDS)]
    np.testing.assert_allclose(runs[0][1][2], runs[0][0][2], rtol=1e-12, atol=1e-12)
    alone, together = np.min([[run[:2] for run in pair] for pair in runs], axis=0)
    times = [f"{duration(wall)} ({duration(cpu)})" for wall, cpu in (alone, together)]
    wall, cpu = together / alone
    return [name, *times, f"{wall:.2f} ({cpu:.2f})"], wall


def main() -> None:
    paper = markets.load("hang-seng").select(markets.PAPER_STOCKS, end=156)
    cases = {
        "The paper's 12 stocks, 52 weeks": paper,
        "The simulated sample: 20 stocks, 416 weeks": rt.load_sample("simulated"),
    }
    rows, ratios = zip(*itertools.starmap(row, cases.items()), strict=True)
    print(table(["market", "100 backtests (CPU)", "one grid (CPU)", "ratio (CPU)"], rows))
    print(f"\nThe best of {ROUNDS} rounds. {machine('numba', 'vectorbt')}")
    if max(ratios) > MOST:
        raise SystemExit("The grid takes more than a third of the time of separate backtests.")


if __name__ == "__main__":
    main()
