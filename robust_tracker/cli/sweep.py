"""The command `sweep`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import robust_tracker as rt
from robust_tracker import checks
from robust_tracker.cli.data_notes import note_data
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.execution_options import ExecutionOptions
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.option_values import scalar
from robust_tracker.cli.results import JsonFlag, check_destination
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import notify, print_json, print_table, progress_bar, say
from robust_tracker.errors import ParameterError, TrackerError

if TYPE_CHECKING:
    import pandas as pd

_WORDS = {"none": None, "true": True, "false": False}
_SHOWN = ("tracking_error", "mean_shortfall", "turnover")


@dataclass
class SweepOptions:
    """The grid, where it runs and what it writes."""

    grid: Annotated[
        list[str] | None,
        Option(
            help="A setting and the values to try, as in eta=0,0.005,0.02. Repeat the option to "
            "try every combination; each combination is called a cell."
        ),
    ] = None
    each: Annotated[
        bool, Option("--each", help="Treat each file or folder as a separate market.")
    ] = False
    score: Annotated[
        str | None,
        Option(
            help="The loss by which all cells are ranked: quadratic, downside or shortfall. By "
            "default the loss that the cells share, or else the strategy's."
        ),
    ] = None
    results: Annotated[
        Path | None,
        Option(
            help="Save each cell's result in this file. An interrupted sweep resumes from the file."
        ),
    ] = None
    workers: Annotated[
        int | None, Option(min=1, help="The number of cores to use. By default all.")
    ] = None
    cluster: Annotated[
        str | None, Option(help="Run on the Dask cluster whose scheduler has this address.")
    ] = None
    output: Annotated[Path | None, Option(help="Also write the table to this CSV file.")] = None
    heatmap: Annotated[Path | None, Option(help="Also write heat maps to this HTML file.")] = None
    as_json: JsonFlag = False

    def check(self, data: DataOptions, strategy: Path | None) -> None:
        """Refuse options that contradict each other, before anything slow happens."""
        if self.each and not data.files:
            raise ParameterError("--each applies to files. For samples, write --sample dax,ftse.")
        if self.workers and self.cluster:
            raise ParameterError(
                "--workers counts this machine's cores. A cluster has its own workers, so remove "
                "either --workers or --cluster."
            )
        if self.score is not None:
            checks.choice("--score", self.score, ("quadratic", "downside", "shortfall"))
        files = [path for path in (self.results, self.output, self.heatmap) if path is not None]
        for path in files:
            check_destination(path, data, strategy)
        if len({path.resolve() for path in files}) < len(files):
            raise ParameterError("--results, --output and --heatmap each need a file of their own.")


def _read_grid(
    entries: list[str] | None, rule: StrategyOptions, costs: ExecutionOptions
) -> dict[str, list[Any]]:
    if not entries:
        raise ParameterError("Say what to vary, for example: --grid eta=0,0.005 --grid lam=0,0.2")
    options = {name: x for name, x in vars(rule).items() if name not in ("strategy", "group")}
    if rule.strategy is None:  # A user's class may have its own settings of these names.
        options |= {**vars(costs), "init_cash": costs.cash, "periods_per_year": None}
    grid: dict[str, list[Any]] = {}
    for entry in entries:
        name, _, listed = entry.partition("=")
        name, values = name.strip().replace("-", "_"), [x.strip() for x in listed.split(",")]
        if not (name and all(values)):
            raise ParameterError(f"--grid must look like eta=0,0.005,0.02; got {entry!r}.")
        if name in grid:
            raise ParameterError(f"Two --grid options name {name}. List its values in one.")
        if rule.strategy is None and "." not in name:
            checks.choice("A setting in --grid", name, options)
        if options.get(name) is not None:
            raise ParameterError(f"{name} is both an option and in --grid. Remove one of the two.")
        grid[name] = [_WORDS.get(x.lower(), scalar(x)) for x in values]
    return grid


def _markets(data: DataOptions, each: bool) -> "rt.Market | dict[str, rt.Market]":
    if each:
        parts = {str(path): dataclasses.replace(data, files=[path]) for path in data.files or []}
    elif data.sample and "," in data.sample:
        names = [name.strip() for name in data.sample.split(",")]
        parts = {name: dataclasses.replace(data, sample=name) for name in names}
    else:
        return data.market()
    return {name: part.market() for name, part in parts.items()}


@with_groups
def sweep(
    data: DataOptions, options: SweepOptions, rule: StrategyOptions, costs: ExecutionOptions
) -> None:
    """Backtest every combination of some settings, on one or more markets."""
    data.check()
    options.check(data, rule.strategy)
    grid = _read_grid(options.grid, rule, costs)
    execution, strategy, markets = costs.build(), rule.build(), _markets(data, options.each)
    try:
        with progress_bar("Sweeping") as progress:
            table = rt.sweep(
                markets,
                grid,
                strategy,
                execution,
                loss=options.score,
                results=options.results,
                workers=options.workers,
                cluster=options.cluster,
                progress=progress,
            )
    except KeyboardInterrupt:
        if options.results is not None:
            notify(f"Interrupted. The same command resumes from {options.results}.")
        raise
    if options.as_json:
        print_json({**table.attrs, "cells": table.to_dict("records")})
    else:
        for name, rows in table.groupby("market", sort=False):
            _show_market(name, rows, table.attrs["settings"], table.attrs["loss"])
    for name, market in markets.items() if isinstance(markets, dict) else [("", markets)]:
        note_data(market, f"About the data of {name or market.name}")
    _write(table, options)
    failed = table["error"].dropna()
    if len(failed) == len(table):
        raise TrackerError(f"Every cell failed. The first error was: {failed.iloc[0]}")
    if len(failed):
        notify(f"Warning: {len(failed)} of {len(table)} cells failed.")


def _write(table: Any, options: SweepOptions) -> None:
    from robust_tracker.export import write_text

    if options.output is not None:
        write_text(options.output, table.to_csv(index=False, lineterminator="\n"))
        notify(f"Wrote the table to {options.output}")
    if options.heatmap is not None:
        write_text(options.heatmap, table.heatmap().to_html(config={"displaylogo": False}))
        notify(f"Wrote the heat maps to {options.heatmap}")


def _show_market(name: str, rows: "pd.DataFrame", settings: list[str], loss: str) -> None:
    import pandas as pd

    from robust_tracker.analysis.evidence import LOSS_NAMES
    from robust_tracker.data.periods import label_text

    first, done = rows.iloc[0], rows[rows["error"].isna()]
    labels = rows[settings].map(lambda x: f"{x:.10g}" if isinstance(x, float) else str(x))
    cells = labels.apply(lambda row: ", ".join(f"{k}={x}" for k, x in row.items()), axis=1)
    if done.empty:
        say(f"{name}: no cell has a result.")
    else:
        span = f"{label_text(first['start'])} to {label_text(first['end'])}"
        say(f"{name}: {first['periods']} out-of-sample periods, {span}\n")
        shown = {
            "mean_loss": done["mean_loss"].map("{:.4e}".format),
            **{column: done[column].map("{:.3%}".format) for column in _SHOWN},
            "mcs_p_value": done["mcs_p_value"].map("{:.3f}".format).replace("nan", "–"),
            "in_mcs": done["in_mcs"].map({True: "yes", False: "no"}),
        }
        print_table(labels.loc[done.index].join(pd.DataFrame(shown)), index=False)
        best = cells[done["mean_loss"].idxmin()]
        say(f"\nThe lowest mean {LOSS_NAMES[loss]} is at {best}. {_verdict(done)}")
    for why, failed in rows.groupby("error", sort=False):
        more = f" and {len(failed) - 1} more" if len(failed) > 1 else ""
        say(f"Failed at {cells[failed.index[0]]}{more}: {why}")
    say()


def _verdict(done: "pd.DataFrame") -> str:
    kept = int(done["in_mcs"].sum())
    if len(done) == 1:
        return "There is no other cell to compare with."
    if done["mcs_p_value"].isna().all():
        return "There are too few periods to say whether that is luck."
    if kept == 1:
        return (
            "Every other cell is significantly worse, so this cell is alone in the 95% model "
            "confidence set (in_mcs)."
        )
    return (
        f"The 95% model confidence set holds {kept} of {len(done)} cells: the data cannot tell "
        "which of the cells marked in_mcs is best."
    )
