"""Run the project and its peers on the same work, check that they agree, and print the ratios.

python -m benchmarks.speed
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import robust_tracker as rt
from benchmarks import peers
from benchmarks.markets import PAPER_STOCKS
from benchmarks.timing import best_times, duration, machine, table

AGREEMENT = 2e-3  # in any weight; the peers stop at their own tolerances


class Race(NamedTuple):
    work: str
    ours: float
    peer: float
    difference: float
    required: float
    tolerance: float = AGREEMENT

    @property
    def agrees(self) -> bool:
        return self.difference == 0 or self.difference < self.tolerance


def _race(
    work: str, required: float, ours: Callable[[], Any], peer: Callable[[], Any], check: Any = None
) -> Race:
    (our_time, answer), (peer_time, peer_answer) = best_times(ours, peer)
    difference = np.abs(np.asarray(answer if check is None else check) - peer_answer).max()
    return Race(work, our_time, peer_time, float(difference), required)


def _solver_races(market: rt.Market) -> Iterator[Race]:
    twelve, more = market.select(PAPER_STOCKS), market.select(market.prices.columns[:25])
    robust, downside = rt.RobustTracker(), rt.RobustTracker(loss="downside")
    long_only = rt.RobustTracker(constraints=rt.Constraints(long_only=True))
    conic, long_conic = peers.ConicTracker(12, False), peers.ConicTracker(25, True)
    same_problem = peers.least_variance(twelve)
    yield _race(
        "`target_weights`, 12 stocks, against cvxpy",
        400,
        lambda: robust.target_weights(twelve),
        lambda: conic(twelve),
    )
    yield _race(
        "the same, against skfolio's non-robust walk-forward",
        250,
        lambda: robust.target_weights(twelve),
        lambda: peers.skfolio_walk_forward(twelve),
        same_problem,
    )
    yield _race(
        "long only, 25 stocks, against cvxpy",
        100,
        lambda: long_only.target_weights(more),
        lambda: long_conic(more),
    )
    yield _race(
        "downside loss, 12 stocks, against SLSQP",
        50,
        lambda: downside.target_weights(twelve),
        lambda: peers.slsqp_downside(twelve),
    )
    yield _race(
        "`compare(...).stats()`, against skfolio's walk-forward",
        5,
        lambda: rt.compare(twelve, robust).stats(),
        lambda: peers.skfolio_walk_forward(twelve),
        same_problem,
    )


def _sweep_race(market: rt.Market) -> Race:
    grid = {"eta": np.geomspace(1e-4, 0.5, 20).tolist(), "lam": np.linspace(0, 0.9, 10).tolist()}

    def run(cores: int) -> Any:
        return rt.sweep(market, grid, workers=cores, progress=False)["ete"].to_numpy()

    work = "a 200-cell sweep, 31 stocks, two cores against one"
    return _race(work, 1.6, lambda: run(2), lambda: run(1))._replace(tolerance=0.0)


def main() -> None:
    warnings.filterwarnings("ignore", module="cvxpy|benchmarks.peers")
    market = rt.load_sample("hang-seng")
    with threadpool_limits(1):
        races = [*_solver_races(market), _sweep_race(market)]
    rows = []
    for work, ours, peer, difference, required, _ in races:
        ratio = f"{peer / ours:,.{0 if peer / ours > 10 else 2}f}×"
        rows.append(
            [work, duration(ours), duration(peer), ratio, f"{required:g}×", f"{difference:.0e}"]
        )
    print(table(["work", "ours", "peer", "ratio", "required", "largest difference"], rows))
    print("\n" + machine("numba", "cvxpy", "clarabel", "scipy", "skfolio", "vectorbt"))
    failed = [r.work for r in races if r.peer < r.required * r.ours or not r.agrees]
    if failed:
        sys.exit(f"Too slow, or not the same answer: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
