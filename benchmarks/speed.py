"""Run this tree, the last release and the peers on the same work, and print the ratios.

python -m benchmarks.speed [word …]

Words keep the rows that contain one of them. The run fails if a ratio is below the required one or
the answers differ.
"""

import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

import robust_tracker as rt
from benchmarks import peers, release
from benchmarks.markets import PAPER_STOCKS, load, real_index
from benchmarks.timing import best_runs, duration, machine, table, timed

PEER_AGREEMENT = 2e-3  # in any weight; the peers stop at their own tolerances
RELEASE_AGREEMENT = 1e-6
KEPT = 0.8  # of the release's speed, where nothing more is required
SKFOLIO_STRIDE = 12  # it takes about a second for each window of 457 stocks
INDEX = "the S&P 500 at full size"
INDEX_REQUIRED = {50: 15, 200: 8, None: 4}  # times as fast as skfolio, by the number of stocks

# Both trees run this, each in a process of its own.
_SETUP = """
import time
import numpy as np
import robust_tracker as rt
from benchmarks.markets import PAPER_STOCKS, load, protocol

def timed(work, clock):
    started = clock()
    answer = work()
    return clock() - started, answer

market = load("hang-seng")
twelve, more = market.select(PAPER_STOCKS), market.select(market.prices.columns[:25])
robust, downside, long_only = rt.RobustTracker(), rt.RobustTracker(loss="downside"), protocol(None)
grid = {"eta": np.geomspace(1e-4, 0.5, 20).tolist(), "lam": np.linspace(0, 0.9, 10).tolist()}

def compare():
    comparison = rt.compare(twelve, robust)
    comparison.stats()
    return comparison.active_returns
"""

Timed = Callable[[], tuple[float, Any]]


class Race(NamedTuple):
    work: str
    code: str  # gives an array, or a table of numbers
    against_release: float = KEPT
    peer: Timed | None = None
    against_peer: float = 0.0
    # What the peer's answer must equal, given ours; None if it solves another problem.
    expected: Callable[[Any], Any] | None = np.asarray
    rounds: int = 4


class Result(NamedTuple):
    cells: list[str]
    has_passed: bool


def _factor_races() -> Iterator[Race]:
    def code(name: str, stocks: int) -> str:
        return f"protocol({stocks}, nominal='factor').target_weights(load({name!r}))"

    def skfolio() -> tuple[float, Any]:
        market = load("sp500-orlib")
        fit = functools.partial(peers.skfolio_long_only, market, SKFOLIO_STRIDE)
        seconds, weights = timed(fit, time.perf_counter)
        return seconds * (len(market) - peers.WINDOW) / len(weights), weights

    yield Race("factor nominal, 10 of 31 stocks", code("hang-seng", 10), rounds=16)
    yield Race("factor nominal, 25 of 98", code("sp100", 25), rounds=16)
    yield Race("factor nominal, 50 of 2,152", code("russell3000", 50), rounds=2)
    work = "factor nominal, 25 of 457, against skfolio on all 457"
    yield Race(work, code("sp500-orlib", 25), KEPT, skfolio, 150, expected=None, rounds=2)


def _paper_races() -> Iterator[Race]:
    market = load("hang-seng")
    twelve, more = market.select(PAPER_STOCKS), market.select(market.prices.columns[:25])

    def race(work: str, code: str, required: float, peer: Any, stocks: Any = twelve) -> Race:
        return Race(
            work, code, KEPT, lambda: timed(lambda: peer(stocks), time.perf_counter), required
        )

    def against_skfolio(work: str, code: str, required: float) -> Race:
        usual = race(work, code, required, peers.skfolio_walk_forward)
        return usual._replace(expected=lambda _: peers.least_variance(twelve))

    weights, conic = "robust.target_weights(twelve)", peers.ConicTracker
    yield race("`target_weights`, 12 stocks, against cvxpy", weights, 400, conic(12, False))
    yield against_skfolio("the same, against skfolio's non-robust walk-forward", weights, 250)
    code = "long_only.target_weights(more)"
    yield race("long only, 25 stocks, against cvxpy", code, 100, conic(25, True), more)
    code = "downside.target_weights(twelve)"
    yield race("downside loss, 12 stocks, against SLSQP", code, 50, peers.slsqp_downside)
    yield against_skfolio("`compare(...).stats()`, against skfolio's walk-forward", "compare()", 5)


def _in(tree: Callable[[str], Any], code: str) -> Timed:
    return functools.partial(tree, f"timed(lambda: np.asarray({code}), time.perf_counter)")


def _ratio(ratio: float, required: float) -> str:
    return f"{ratio:,.{0 if ratio > 20 else 2}f}× ({required:g}×)"


def _run(race: Race, trees: list[Any]) -> Result:
    works = [_in(tree, race.code) for tree in trees] + ([race.peer] if race.peer else [])
    (ours, answer), (released, old_answer), *peer = best_runs(*works, rounds=race.rounds)
    moved = np.abs(answer - old_answer).max()
    has_passed = released >= race.against_release * ours and moved <= RELEASE_AGREEMENT
    cells = [duration(released), _ratio(released / ours, race.against_release), f"{moved:.0e}"]
    peer_cells = ["", "", ""]
    for seconds, peer_answer in peer:
        peer_cells[:2] = duration(seconds), _ratio(seconds / ours, race.against_peer)
        has_passed &= seconds >= race.against_peer * ours
        if race.expected is not None:
            difference = np.abs(race.expected(answer) - peer_answer).max()
            peer_cells[2] = f"{difference:.0e}"
            has_passed &= difference < PEER_AGREEMENT
    return Result([race.work, duration(ours), *cells, *peer_cells], has_passed)


def _run_sweep(work: str, trees: list[Any]) -> Result:
    """Here the peer is one core, and the gain from the second must stay near the release's."""
    code = "rt.sweep(market, grid, workers={}, progress=False)['ete']"
    works = [_in(tree, code.format(cores)) for tree in trees for cores in (2, 1)]
    # On a shared machine one run can take a third longer than the next, so there are many.
    (two, answer), (one, alone), (old_two, old_answer), (old_one, _) = best_runs(*works, rounds=8)
    moved, difference = np.abs(answer - old_answer).max(), np.abs(answer - alone).max()
    required = round(max(1.6, KEPT * old_one / old_two), 2)
    cells = [work, duration(two), duration(old_two), _ratio(old_two / two, KEPT), f"{moved:.0e}"]
    cells += [duration(one), _ratio(one / two, required), f"{difference:.0e}"]
    is_fast = one >= required * two and old_two >= KEPT * two
    return Result(cells, is_fast and difference == 0 and moved <= RELEASE_AGREEMENT)


def _index_windows(market: rt.Market, periods: int, count: int) -> list[tuple[Any, Any]]:
    """Evenly spaced windows: the returns of the members that have all of them, and the index's."""
    returns, index = market.prices.pct_change(), market.index.pct_change()
    assert market.membership is not None
    windows = []
    for bar in np.linspace(periods, len(market) - 1, count, dtype=int):
        rows, members = slice(bar - periods + 1, bar + 1), market.membership.iloc[bar]
        windows.append((returns.iloc[rows].loc[:, members].dropna(axis=1), index.iloc[rows]))
    return [(x.to_numpy(), y.to_numpy()) for x, y in windows]


def _skfolio_on(windows: list[tuple[Any, Any]]) -> list[Any]:
    return [peers.skfolio_tracker(long_only=True).fit(*window).weights_ for window in windows]


def _best_cpu_times(*works: Callable[[], Any]) -> list[tuple[float, Any]]:
    return best_runs(*(functools.partial(timed, x, time.process_time) for x in works), rounds=2)


def _index_decisions() -> Iterator[Result]:
    """A whole run's time for each decision, against one fit of skfolio's on all the members."""
    weeks = real_index().resample("weekly")
    windows = _index_windows(weeks, peers.WINDOW, 8)
    cases = list(itertools.product(("fund", "broad"), INDEX_REQUIRED))
    strategies = [rt.load_strategy(x).replace(max_assets=k, rebalance="3m") for x, k in cases]
    (peer, _), *runs = _best_cpu_times(
        lambda: _skfolio_on(windows),
        *(functools.partial(strategy.target_weights, weeks) for strategy in strategies),
    )
    for (name, stocks), (seconds, weights) in zip(cases, runs, strict=True):
        ours, theirs, required = seconds / len(weights), peer / len(windows), INDEX_REQUIRED[stocks]
        cells = [f"a decision of `{name}`, {stocks or 'all'} stocks", duration(ours)]
        cells += [duration(theirs), _ratio(theirs / ours, required), ""]
        yield Result(cells, theirs >= required * ours)


def _same_problem() -> Result:
    """Both minimise the variance of the active return, long only, on the same 504 days."""
    windows, rules = _index_windows(real_index(), 504, 3), rt.Constraints(long_only=True)

    def solve() -> list[Any]:
        centred = [(x - x.mean(axis=0), y - y.mean()) for x, y in windows]
        return [rt.solve(*window, eta=0, constraints=rules).weights for window in centred]

    (ours, answers), (theirs, peer_answers) = _best_cpu_times(solve, lambda: _skfolio_on(windows))
    difference = np.abs(np.concatenate(answers) - np.concatenate(peer_answers)).max()
    cells = ["skfolio's own problem, all stocks on 504 days", duration(ours / len(windows))]
    cells += [duration(theirs / len(windows)), _ratio(theirs / ours, 4), f"{difference:.0e}"]
    return Result(cells, theirs >= 4 * ours and difference < PEER_AGREEMENT)


def _print_races(races: list[Callable[[list[Any]], Result]]) -> list[Result]:
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with (
        release.session(release.THIS_TREE, _SETUP, **one_thread) as ours,
        release.session(release.folder(), _SETUP, **one_thread) as released,
    ):
        results = [race([ours, released]) for race in races]
    against = ["ratio (required)", "difference"]
    header = ["work", "ours", "release", *against, "peer", *against]
    print(table(header, [x.cells for x in results]), end="\n\n")
    return results


def main() -> None:
    warnings.filterwarnings("ignore", module="cvxpy|skfolio|benchmarks.peers")
    runs = {x.work: functools.partial(_run, x) for x in (*_factor_races(), *_paper_races())}
    sweep = "a 200-cell sweep, 31 stocks, two cores against one"
    runs[sweep] = functools.partial(_run_sweep, sweep)
    words = sys.argv[1:] or [""]
    chosen = [work for work in (*runs, INDEX) if any(word in work for word in words)]
    if not chosen:
        sys.exit(f"No row contains those words. The rows are: {'; '.join([*runs, INDEX])}.")
    results: list[Result] = []
    with threadpool_limits(1):
        if races := [runs[work] for work in chosen if work != INDEX]:
            results += _print_races(races)
        if INDEX in chosen:
            rows = [*_index_decisions(), _same_problem()]
            header = ["work", "ours", "skfolio", "ratio (required)", "difference"]
            print(table(header, [x.cells for x in rows]), end="\n\n")
            results += rows
    print(machine("numba", "cvxpy", "clarabel", "scipy", "skfolio", "vectorbt"))
    if failed := [x.cells[0] for x in results if not x.has_passed]:
        sys.exit(f"Too slow, or not the same answer: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
