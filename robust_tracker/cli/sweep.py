"""The command `sweep`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import robust_tracker as rt
from robust_tracker import checks
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.execution_options import ExecutionOptions
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.many_runs import ManyRunsOptions, note_markets
from robust_tracker.cli.option_values import scalar
from robust_tracker.cli.results import JsonFlag
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import notify, print_json, print_table, say
from robust_tracker.errors import ParameterError, TrackerError

if TYPE_CHECKING:
    import pandas as pd

_WORDS = {"none": None, "true": True, "false": False}
_SHOWN = ("tracking_error", "mean_shortfall", "turnover")


@dataclass
class SweepOptions:
    """The grid, and what is written."""

    grid: Annotated[
        list[str] | None,
        Option(
            help="A setting and the values to try, as in eta=0,0.005,0.02. Repeat the option to "
            "try every combination; each combination is called a cell."
        ),
    ] = None
    twins: Annotated[
        bool,
        Option("--twins", help="Also give each cell's BT and loss ratio against its own twin."),
    ] = False
    output: Annotated[Path | None, Option(help="Also write the table to this CSV file.")] = None
    heatmap: Annotated[Path | None, Option(help="Also write heat maps to this HTML file.")] = None
    as_json: JsonFlag = False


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


@with_groups
def sweep(
    data: DataOptions,
    options: SweepOptions,
    runs: ManyRunsOptions,
    rule: StrategyOptions,
    costs: ExecutionOptions,
) -> None:
    """Backtest every combination of some settings, on one or more markets."""
    runs.check(data, [rule.strategy], output=options.output, heatmap=options.heatmap)
    grid = _read_grid(options.grid, rule, costs)
    execution, strategy, markets = costs.build(), rule.build(), runs.markets(data)
    with runs.running("Sweeping", markets) as shared:
        table = rt.sweep(markets, grid, strategy, execution, twins=options.twins, **shared)
    if options.as_json:
        print_json({**table.attrs, "cells": table.to_dict("records")})
    else:
        for name, rows in table.groupby("market", sort=False):
            _show_market(name, rows, table.attrs["settings"], table.attrs["loss"])
    note_markets(markets)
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
        figure = table.heatmap(value="loss_ratio" if options.twins else "mean_loss")
        write_text(options.heatmap, figure.to_html(config={"displaylogo": False}))
        notify(f"Wrote the heat maps to {options.heatmap}")


def _show_market(name: str, rows: "pd.DataFrame", settings: list[str], loss: str) -> None:
    import pandas as pd

    from robust_tracker.analysis.verdicts import LOSS_NAMES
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
        if "loss_ratio" in done:
            shown["loss_ratio"] = done["loss_ratio"].map("{:.3f}".format).replace("nan", "–")
            shown["bt"] = done["bt"].map("{:.1%}".format).replace("nan%", "–")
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
