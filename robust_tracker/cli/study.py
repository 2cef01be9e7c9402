"""The command `study`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import robust_tracker as rt
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.execution_options import ExecutionOptions
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.many_runs import ManyRunsOptions, note_markets
from robust_tracker.cli.results import JsonFlag
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import notify, say
from robust_tracker.errors import ParameterError, TrackerError


@with_groups
def study(
    data: DataOptions,
    runs: ManyRunsOptions,
    rule: StrategyOptions,
    costs: ExecutionOptions,
    starts: Annotated[
        int, Option(min=1, help="The number of first purchases, spread over the rebalancing cycle.")
    ] = 8,
    against: Annotated[
        list[Path] | None,
        Option(
            help="A preset or a strategy file to compare with, in place of the twin. The other "
            "options do not change it. Repeat the option for several rivals."
        ),
    ] = None,
    output: Annotated[Path | None, Option(help="Also write each run to this CSV file.")] = None,
    report: Annotated[Path | None, Option(help="Also write the study to this HTML file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare a strategy with its twin, or with rivals, over several starts and markets."""
    runs.check(data, [rule.strategy, *(against or [])], output=output, report=report)
    execution, strategy = costs.build(), rule.build()
    rivals = {"strategy": strategy} | {str(x): rt.load_strategy(x) for x in against or []}
    if len(rivals) <= len(against or []):
        raise ParameterError("Two rivals have the same name. Give each --against once.")
    markets = runs.markets(data)
    from robust_tracker.export import csv_text, write_text

    with runs.running("Studying", markets) as options:
        given = rivals if against else strategy
        found = rt.study(markets, given, execution, starts=starts, **options)
    if found.runs["error"].notna().all():
        raise TrackerError(f"Every run failed. The first error was: {found.runs['error'].iloc[0]}")
    say(str(found.to_json()).removesuffix("\n") if as_json else str(found))
    note_markets(markets)
    if output is not None:
        write_text(output, csv_text(found.runs, index=False))
        notify(f"Wrote the runs to {output}")
    if report is not None:
        found.to_html(report)
        notify(f"Wrote the study to {report}")
