"""Give a sweep's cells to an executor, and retry those of a worker that died."""

import contextlib
import functools
import itertools
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from concurrent import futures
from typing import Any

import cloudpickle
import loky

from robust_tracker import checks
from robust_tracker.cells import executors
from robust_tracker.cells.executors import WorkerError, Workers
from robust_tracker.cells.grid import reason
from robust_tracker.cells.market import CellResult, Job, MarketCells
from robust_tracker.cells.progress import progress_bar, repeat_warnings
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import TrackerWarning
from robust_tracker.threads import one_blas_thread

# Seconds of work left at which processes pay: instead of nothing, and instead of threads.
_WORTH_A_PROCESS, _BETTER_THAN_A_THREAD = 1.5, 10.0
# Seconds between looks at the state of the sweep, and before its pace means anything.
_POLL, _FIRST_PACE = 0.02, 0.2

DIED = (
    "The worker that ran this cell died, and died again on a second try. The worker may have run "
    "out of memory."
)

Task = tuple[int, list[int]]  # the places of a market and of some of its cells

_unpack = functools.lru_cache(maxsize=2)(cloudpickle.loads)


def count_cores(workers: int | None) -> int:
    """The number of cores to use: by default all."""
    return loky.cpu_count() if workers is None else checks.integer("workers", workers, minimum=1)


def _run_task(market: MarketCells | bytes, cells: list[int]) -> list[CellResult]:
    """Without cells, this readies a worker and shows that it can take the strategy."""
    own = _unpack(market) if isinstance(market, bytes) else market
    if not cells:
        for cell in own.cells.values():
            cell.strategy._warm_up()
    return [own.run(cell) for cell in cells]


def _take(pop: Callable[[], Task]) -> Task | None:
    """Another thread may take the last task between a look and a pop."""
    with contextlib.suppress(IndexError):
        return pop()
    return None


def _result(future: futures.Future[list[CellResult]], death: Any = ()) -> list[CellResult] | None:
    try:
        return future.result()
    except death:
        return None
    except Exception as error:
        raise WorkerError(
            f"The workers could not run the sweep: {reason(error)}. Check that they are up, and "
            "can import this release of robust-tracker and your strategy's module."
        ) from error


class Dispatcher:
    """Runs `jobs` on so many cores. Any thread may call `record` with a cell's result."""

    def __init__(
        self,
        markets: list[MarketCells],
        jobs: list[Job],
        cores: int,
        record: Callable[[Job, CellResult], None],
    ) -> None:
        self.markets, self.record, self.first_market = markets, record, jobs[0][0]
        self.is_compiled = all(markets[at].cells[cell].strategy.is_compiled for at, cell in jobs)
        self.cores, self.is_stopped = min(cores, len(jobs)), False
        # A compiled cell takes little longer than a message, so many of them go in batches.
        size = min(4, 1 + len(jobs) // (16 * cores)) if self.is_compiled and cores > 1 else 1
        self.tasks: deque[Task] = deque()
        for market, own in itertools.groupby(jobs, key=lambda job: job[0]):
            cells = [cell for _, cell in own]
            self.tasks += [(market, cells[at : at + size]) for at in range(0, len(cells), size)]

    def run_on(self, workers: Workers, until: Callable[[], bool] = lambda: False) -> None:
        """Run the tasks. After a death, suspects run alone, so that only its cause fails."""
        while suspects := self._feed(workers, self.tasks, until):
            alone, was_alone = workers._replace(most_tasks=1), len(suspects) == 1
            while killer := self._feed(alone, suspects):
                market, (cell,) = killer[0]
                if was_alone or self._feed(alone, killer):
                    self.record((market, cell), CellResult(DIED))

    def _feed(
        self, workers: Workers, tasks: deque[Task], until: Callable[[], bool] = lambda: False
    ) -> deque[Task]:
        """Run tasks on a new executor up to a death, and return a task for each lost cell."""
        lost: deque[Task] = deque()
        running: dict[futures.Future[list[CellResult]], Task] = {}
        if not tasks:
            return lost
        executor = workers.start()
        try:
            ready = executor.submit(_run_task, workers.markets[self.first_market], [])
            while not futures.wait([ready], _POLL).done:
                if self.is_stopped or not tasks:
                    return lost
            _result(ready)
            while not self.is_stopped:
                has_room = len(running) < workers.most_tasks and not lost and not until()
                if has_room and (task := _take(tasks.pop)):
                    try:
                        future = executor.submit(_run_task, workers.markets[task[0]], task[1])
                    except futures.BrokenExecutor as error:  # a death since the last look
                        (future := futures.Future()).set_exception(error)
                    running[future] = task
                    continue
                if not running:
                    return lost
                for future in futures.wait(running, _POLL, futures.FIRST_COMPLETED).done:
                    market, cells = running.pop(future)
                    if (results := _result(future, workers.death)) is None:
                        lost += [(market, [cell]) for cell in cells]
                    for cell, result in zip(cells, results or [], strict=False):
                        self.record((market, cell), result)
            return deque()
        finally:
            executor.shutdown(**workers.abort)

    def run_here(self, report: Callable[[], None]) -> None:
        """Work in this thread from the start, while executors take tasks from the far end.

        So a small sweep waits for no process, and neighbouring cells share a panel.
        """
        # One BLAS thread everywhere: no worker crowds another, and all round alike.
        with one_blas_thread(), futures.ThreadPoolExecutor(1) as beside:
            if self.cores > 1:  # Compile once, before the clock starts.
                _run_task(self.markets[self.first_market], [])
            others = beside.submit(self._use_other_cores, time.monotonic(), len(self.tasks))
            try:
                while not self.is_stopped and (task := _take(self.tasks.popleft)):
                    for cell in task[1]:
                        self.record((task[0], cell), self.markets[task[0]].run(cell))
                        report()
                while not futures.wait([others], _POLL).done:
                    report()
                report()
            finally:
                self.is_stopped = True
        if obstacle := others.result():
            warnings.warn(f"The sweep ran on fewer cores. {obstacle}", TrackerWarning, stacklevel=3)

    def _use_other_cores(self, began: float, total: int) -> WorkerError | None:
        enough = _BETTER_THAN_A_THREAD if self.is_compiled else _WORTH_A_PROCESS

        def processes_pay() -> bool:
            elapsed, left = time.monotonic() - began, len(self.tasks)
            return elapsed > _FIRST_PACE and elapsed * left >= enough * max(total - left, 1)

        try:
            while self.cores > 1 and self.tasks and not self.is_stopped:
                if processes_pay():
                    self.run_on(executors.processes(self.markets, self.cores - 1))
                elif self.is_compiled:
                    self.run_on(executors.threads(self.markets, self.cores - 1), processes_pay)
                else:
                    time.sleep(_POLL)
        except WorkerError as error:
            return error
        except BaseException:
            self.is_stopped = True
            raise
        return None


def run_here(
    own: MarketCells,
    workers: int | None,
    progress: Progress | bool | None,
    known: Mapping[int, CellResult] | None = None,
    *,
    stop_at_error: bool = False,
) -> dict[int, CellResult]:
    """Run one market's cells on this machine, but for the `known`. Return the results by place."""
    results = {place: CellResult(why) for place, why in own.refused.items()}
    done = {(0, place): result for place, result in (known or {}).items()}
    jobs, before = [(0, place) for place in own.cells if (0, place) not in done], len(done)

    def record(job: Job, result: CellResult) -> None:
        done[job] = result
        dispatcher.is_stopped |= stop_at_error and result.error is not None

    if jobs:
        dispatcher = Dispatcher([own], jobs, count_cores(workers), record)
        with progress_bar(progress) as show:
            dispatcher.run_here(lambda: show(len(done) - before, len(jobs)))
    repeat_warnings(done, stacklevel=6)
    for first, group in own.groups.items():
        results |= dict.fromkeys(group, done[0, first]) if (0, first) in done else {}
    return results
