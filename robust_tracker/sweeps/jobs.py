"""Run the cells of several markets: here or on a cluster, and with a file to resume from."""

import contextlib
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from robust_tracker import __version__
from robust_tracker.analysis.fingerprint import fingerprint
from robust_tracker.cells import executors
from robust_tracker.cells.dispatch import Dispatcher, count_cores
from robust_tracker.cells.grid import Cell
from robust_tracker.cells.market import CellResult, Job, MarketCells
from robust_tracker.cells.progress import progress_bar, repeat_warnings
from robust_tracker.data.market import Market
from robust_tracker.engine.strategy import Progress
from robust_tracker.errors import ParameterError
from robust_tracker.export import FilePath, json_ready
from robust_tracker.sweeps.digest import code_digest, settings_digest
from robust_tracker.sweeps.results_file import Header, ResultsFile


@dataclass
class JobOptions:
    """Where cells run, and what is kept and shown meanwhile. See `sweep`."""

    results: FilePath | None
    workers: int | None
    cluster: Any
    progress: Progress | bool | None

    def __post_init__(self) -> None:
        if self.workers is not None and self.cluster is not None:
            raise ParameterError(
                "workers counts this machine's cores. A cluster has its own workers, so remove "
                "either workers or cluster."
            )
        self.workers = count_cores(self.workers)


def name_markets(markets: Any) -> dict[str, Market]:
    """One market, a list or a mapping, by name."""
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


def header_of(markets: dict[str, MarketCells], grid: dict[str, list[Any]], loss: str) -> Header:
    """What a table is built from, besides the results."""
    described, all_labels = [], []
    for name, own in markets.items():
        labels = json_ready(own.market.prices.index[own.periods])
        start, end = (labels[0], labels[-1]) if labels else (None, None)
        described.append({"name": name, "start": start, "end": end, "periods": len(labels)})
        all_labels.append(labels)
    return {
        "version": __version__,
        "grid": grid,
        "loss": loss,
        "markets": described,
        "labels": all_labels,
    }


def run_jobs(
    markets: list[MarketCells],
    header: Header,
    cells: Mapping[int, Cell],
    execution: Any,
    options: JobOptions,
) -> dict[Job, CellResult]:
    """Return every cell's result. A results file knows its own run by `cells` and `execution`."""
    with contextlib.ExitStack() as stack:
        show, client, file = stack.enter_context(progress_bar(options.progress)), None, None
        if options.cluster is not None:
            client = stack.enter_context(executors.connect(options.cluster))
        if options.results is not None:
            file = ResultsFile(options.results, header | _digests(markets, cells, execution))
        tally = _Tally(markets, file, show)
        jobs = tally.open_jobs()
        tally.report()
        if jobs and client is not None:
            cores = max(sum(client.nthreads().values()), 1)

            def record(job: Job, result: CellResult) -> None:
                tally.record(job, result)
                tally.report()

            Dispatcher(markets, jobs, cores, record).run_on(executors.dask(markets, client))
        elif jobs:
            cores = count_cores(options.workers)
            Dispatcher(markets, jobs, cores, tally.record).run_here(tally.report)
        tally.report()
    repeat_warnings(tally.finished, stacklevel=4)
    return tally.finished


def _digests(markets: list[MarketCells], cells: Mapping[int, Cell], execution: Any) -> Header:
    strategies = {place: cell.strategy for place, cell in cells.items()}
    runs = [(cell.execution, cell.periods_per_year) for cell in cells.values()]
    is_shared = all(each == (execution, None) for each in runs)
    return {
        "data": [
            (fingerprint(own.market, with_rows=True), float(own.market.periods_per_year))
            for own in markets
        ],
        "strategy": settings_digest(strategies),
        "execution": settings_digest(execution if is_shared else runs),
        "code": code_digest(list(strategies.values())),
    }


class _Tally:
    """The cells that are finished so far, in memory and in the results file."""

    def __init__(
        self, markets: list[MarketCells], file: ResultsFile | None, show: Progress
    ) -> None:
        self.markets, self.file, self.show = markets, file, show
        self.total = sum(len(own.refused) + sum(map(len, own.groups.values())) for own in markets)
        found = {} if file is None else file.found
        # A failure may have been the machine's, so failed cells run again.
        self.finished = {job: result for job, result in found.items() if result.error is None}
        self.lock = threading.Lock()

    def open_jobs(self) -> list[Job]:
        """Record the cells that cannot run, and return the backtests still to do."""
        jobs = []
        for market, own in enumerate(self.markets):
            for cell, why in own.refused.items():
                self.record((market, cell), CellResult(why))
            for cell in own.cells:
                if any((market, same) not in self.finished for same in own.groups[cell]):
                    jobs.append((market, cell))
        return jobs

    def record(self, job: Job, result: CellResult) -> None:
        """Any thread may record, but only the caller's reports."""
        market, cell = job
        cells = self.markets[market].groups.get(cell, [cell])
        with self.lock:
            if self.file is not None:
                self.file.add(market, cells, result)
            self.finished.update({(market, same): result for same in cells})

    def report(self) -> None:
        self.show(len(self.finished), self.total)
