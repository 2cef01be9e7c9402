"""Backtest a grid of settings on one or more markets."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from robust_tracker import checks
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.cells.grid import Cell, expand
from robust_tracker.cells.market import MarketCells
from robust_tracker.cells.twins import with_twins
from robust_tracker.core.losses import LOSSES
from robust_tracker.data.market import Market
from robust_tracker.engine.settings import warn_of_global_costs
from robust_tracker.errors import ParameterError
from robust_tracker.export import FilePath
from robust_tracker.strategy.base import Progress, Tracker
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.sweeps.jobs import JobOptions, header_of, name_markets, run_jobs
from robust_tracker.sweeps.results_file import read_results
from robust_tracker.sweeps.table import Backtests, SweepTable, build_table


def sweep(
    markets: Market | Sequence[Market] | Mapping[str, Market],
    grid: Mapping[str, Iterable[Any]],
    strategy: Tracker | None = None,
    execution: Execution | None = None,
    *,
    loss: str | None = None,
    twins: bool = False,
    trade_from: Any = None,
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
    twins
        Also run each cell's non-robust twin, and add the columns `bt` and `loss_ratio`. Both are on
        the cell's own loss, unless `loss` is given. Cells that share a twin run it once.
    trade_from
        The date of the first purchase. Earlier bars are only history.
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
    named, execution = name_markets(markets), check_execution(execution)
    strategy = RobustTracker() if strategy is None else strategy
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"strategy must be a Tracker, as RobustTracker(); got {strategy!r}.")
    options = JobOptions(results, workers, cluster, progress)
    labels, cells = expand(Cell(strategy.replace(), execution), grid)
    valid = {place: cell for place, cell in enumerate(cells) if isinstance(cell, Cell)}
    losses = {place: loss or cell.strategy._scored_loss for place, cell in valid.items()}
    shared = set(losses.values())
    loss = checks.choice(
        "loss", shared.pop() if len(shared) == 1 else strategy._scored_loss, LOSSES
    )
    warn_of_global_costs(list(valid.values())[-1].execution)
    twins, prepared = checks.flag("twins", twins), {}
    for name, market in named.items():
        to_run = with_twins(cells, market) if twins else cells
        prepared[name] = MarketCells(market, dict(enumerate(to_run)), trade_from=trade_from)
    header = header_of(prepared, labels, loss)
    if twins:
        header["twins"] = [losses.get(place, loss) for place in range(len(cells))]
    table = build_table(
        header, run_jobs(list(prepared.values()), header, valid, execution, options)
    )
    table._backtests = Backtests(prepared, labels)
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
