"""Backtest a grid of settings on one or more markets."""

import contextlib
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from robust_tracker import __version__, checks
from robust_tracker.analysis.compare import loss_of
from robust_tracker.analysis.fingerprint import fingerprint
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.cells import executors
from robust_tracker.cells.dispatch import Dispatcher, count_cores
from robust_tracker.cells.grid import Cell, expand
from robust_tracker.cells.market import CellResult, Job, MarketCells
from robust_tracker.cells.progress import progress_bar, repeat_warnings
from robust_tracker.core.losses import LOSSES
from robust_tracker.data.market import Market
from robust_tracker.errors import ParameterError
from robust_tracker.export import FilePath, json_ready
from robust_tracker.strategy.base import Progress, Tracker
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.sweeps.digest import code_digest, settings_digest
from robust_tracker.sweeps.results_file import Header, ResultsFile, read_results
from robust_tracker.sweeps.table import Backtests, SweepTable, build_table


def sweep(
    markets: Market | Sequence[Market] | Mapping[str, Market],
    grid: Mapping[str, Iterable[Any]],
    strategy: Tracker | None = None,
    execution: Execution | None = None,
    *,
    loss: str | None = None,
    results: FilePath | None = None,
    workers: int | None = None,
    cluster: Any = None,
    progress: Progress | bool | None = True,
) -> SweepTable:
    """Backtest every combination of some settings. Each combination is called a cell.

    Parameters
    ----------
    markets
        A market, a list of them, or a mapping from names to markets. All cells of a market are
        scored over the same out-of-sample periods.
    grid
        The values of each setting, such as `{"eta": [0, 0.005], "max_weight": [0.1, None]}`. A key
        is any setting that `Tracker.backtest` takes: the strategy's, the execution's such as
        "fees", or a path such as "nominal.dof". Cells that are the same problem, such as η = 0
        under each λ, run once. An unknown key, or a grid without a valid cell, raises
        `ParameterError`.
    strategy, execution
        They give the settings that the grid leaves out. By default `RobustTracker()`, and no costs.
    loss
        The loss on which all cells are scored. By default the one that they share, or else
        that of `strategy`.
    results
        A file in which each cell's result is saved as soon as the cell is done. If the sweep is
        interrupted, the same call resumes from this file.
    workers
        The number of cores to use. By default all. Strategies that run in compiled code use
        threads; others use processes once the work is long enough to be worth starting them. If a
        worker dies, its cells are tried again one at a time.
    cluster
        A Dask `Client` or a scheduler's address, to use instead of this machine.
    progress
        Whether to show a progress bar in a terminal or notebook; or a function that is called
        with the cells done and their total.

    Returns
    -------
    DataFrame
        A row for each market and cell, and the methods `heatmap` and `portfolio`. A failed cell has
        its reason in `error`. `in_mcs` marks the cells that are not significantly worse than the
        best (the 95 % model confidence set). `SweepTable` lists the columns.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> table = rt.sweep(market, {"eta": [0, 0.005], "lam": [0.2, 1]}, workers=1)
    >>> table[["eta", "lam", "tracking_error"]].shape
    (4, 3)
    """
    named, execution = _name_markets(markets), check_execution(execution)
    strategy = RobustTracker() if strategy is None else strategy
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"strategy must be a Tracker, as RobustTracker(); got {strategy!r}.")
    if workers is not None and cluster is not None:
        raise ParameterError(
            "workers counts this machine's cores. A cluster has its own workers, so remove either "
            "workers or cluster."
        )
    cores = count_cores(workers)
    labels, (cells, twins) = expand(Cell(strategy.replace(), execution), grid)
    valid = {place: cell for place, cell in enumerate(cells) if isinstance(cell, Cell)}
    strategies = {place: cell.strategy for place, cell in valid.items()}
    if loss is None:
        losses = set(map(loss_of, strategies.values()))
        loss = losses.pop() if len(losses) == 1 else loss_of(strategy)
    problems = {place: valid[place] for place in twins}
    prepared = [MarketCells(market, problems) for market in named.values()]
    header: Header = {
        "version": __version__,
        "grid": labels,
        "loss": checks.choice("loss", loss, LOSSES),
        "markets": list(map(_describe, named, prepared)),
    }
    with contextlib.ExitStack() as stack:
        show = stack.enter_context(progress_bar(progress))
        client = None if cluster is None else stack.enter_context(executors.connect(cluster))
        file = None
        if results is not None:
            header["data"] = [
                (fingerprint(x, with_rows=True), float(x.periods_per_year)) for x in named.values()
            ]
            runs = [(cell.execution, cell.periods_per_year) for cell in valid.values()]
            is_shared = all(each == (execution, None) for each in runs)
            header["strategy"] = settings_digest(strategies)
            header["execution"] = settings_digest(execution if is_shared else runs)
            file = ResultsFile(results, header | {"code": code_digest(list(strategies.values()))})
        tally = _Tally(twins, len(cells) * len(prepared), file, show)
        jobs = tally.open_jobs(prepared, cells)
        tally.report()
        if jobs and client is not None:
            cores = max(sum(client.nthreads().values()), 1)

            def record(job: Job, result: CellResult) -> None:
                tally.record(job, result)
                tally.report()

            Dispatcher(prepared, jobs, cores, record).run_on(executors.dask(prepared, client))
        elif jobs:
            Dispatcher(prepared, jobs, cores, tally.record).run_here(tally.report)
        tally.report()
    repeat_warnings(tally.finished)
    table = build_table(header, tally.finished)
    firsts = {twin: first for first, group in twins.items() for twin in group}
    table._backtests = Backtests(dict(zip(named, prepared, strict=True)), labels, firsts)
    return table


def read_sweep(path: FilePath) -> SweepTable:
    """Return the table of the sweep that wrote this results file, finished or not.

    Cells that have not run say so in `error`, and are no part of the model confidence set.

    The file is JSON Lines, of format 1 or 2. Reading it needs no market data.

    Parameters
    ----------
    path
        The `results` of a call of `sweep`.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> _ = rt.sweep(market, {"eta": [0, 0.005]}, results="cells.jsonl", workers=1)
    >>> rt.read_sweep("cells.jsonl")["eta"].tolist()
    [0.0, 0.005]
    """
    return build_table(*read_results(path))


class _Tally:
    """The finished so far, in memory and in the results file."""

    def __init__(
        self, twins: dict[int, list[int]], total: int, file: ResultsFile | None, show: Progress
    ) -> None:
        self.twins, self.total, self.file, self.show = twins, total, file, show
        found = {} if file is None else file.found
        # A failure may have been the machine's, so failed cells run again.
        self.finished = {job: result for job, result in found.items() if result.error is None}
        self.lock = threading.Lock()

    def open_jobs(self, markets: list[MarketCells], cells: list[Cell | str]) -> list[Job]:
        """Record the cells that cannot run, and return the backtests still to do."""
        invalid = {place: cell for place, cell in enumerate(cells) if isinstance(cell, str)}
        jobs = []
        for market, own in enumerate(markets):
            for cell, why in (invalid | own.refused).items():
                self._store((market, cell), CellResult(why))
            for cell in own.cells:
                if any((market, twin) not in self.finished for twin in self.twins[cell]):
                    jobs.append((market, cell))
        return jobs

    def record(self, job: Job, result: CellResult) -> None:
        """Any thread may record, but only the caller's reports."""
        with self.lock:
            self._store(job, result)

    def _store(self, job: Job, result: CellResult) -> None:
        market, cells = job[0], self.twins.get(job[1], [job[1]])
        if self.file is not None:
            self.file.add(market, cells, result)
        self.finished.update({(market, cell): result for cell in cells})

    def report(self) -> None:
        self.show(len(self.finished), self.total)


def _name_markets(markets: Any) -> dict[str, Market]:
    given = markets if isinstance(markets, list | tuple | Mapping) else [markets]
    values = list(given.values() if isinstance(given, Mapping) else given)
    strangers = [type(each).__name__ for each in values if not isinstance(each, Market)]
    if strangers or not values:
        raise ParameterError(
            "markets must be a Market, a list of them or a mapping from names to them; got "
            f"{strangers[0] if strangers else 'none'}. Use Market(prices, index)."
        )
    names = list(map(str, given)) if isinstance(given, Mapping) else [x.name for x in values]
    if len(set(names)) < len(names):
        raise ParameterError(
            f"Two markets share a name among {names}. Name the markets yourself in a dict, as "
            "{name: market}."
        )
    return dict(zip(names, values, strict=True))


def _describe(name: str, own: MarketCells) -> dict[str, Any]:
    labels = own.market.prices.index[own.periods]
    start, end = json_ready(labels[[0, -1]]) if len(labels) else (None, None)
    return {"name": name, "start": start, "end": end, "periods": len(labels)}
