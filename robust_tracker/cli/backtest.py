"""The commands `demo`, `backtest` and `weights`."""

import importlib.util
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import robust_tracker as rt
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.results import JsonFlag, check_destination, show_comparison
from robust_tracker.cli.terminal import notify, print_json, print_table, progress_bar, say
from robust_tracker.cli.trading_options import ExecutionOptions, StrategyOptions

if TYPE_CHECKING:
    from robust_tracker.data.market import Market


@dataclass
class OutputOptions:
    """What a comparison shows and writes."""

    baselines: Annotated[
        bool, Option("--baselines", help="Add equal weight, and buy and hold.")
    ] = False
    report: Annotated[Path | None, Option(help="Also write the report to this HTML file.")] = None
    as_json: JsonFlag = False


def _compare(
    market: "Market", strategy: "rt.Tracker", execution: "rt.Execution", output: OutputOptions
) -> None:
    with progress_bar("Backtesting") as progress:
        result = rt.compare(
            market, strategy, execution, baselines=output.baselines, progress=progress
        )
    show_comparison(result, as_json=output.as_json)
    if output.report is not None:
        result.to_html(output.report)
        notify(f"Wrote the report to {output.report}")


@with_groups
def demo(output: OutputOptions) -> None:
    """Compare robust and non-robust tracking of the S&P 500."""
    check_destination(output.report)
    if importlib.util.find_spec("skfolio") is None:
        notify(
            "The S&P 500 sample needs the extra 'demo' (pip install skfolio), "
            "so this demo uses a simulated market."
        )
        market = rt.load_sample("simulated")
    else:
        market = rt.load_sample("sp500").resample("weekly")
    _compare(market, rt.RobustTracker(), rt.Execution(), output)


@with_groups
def backtest(
    data: DataOptions, rule: StrategyOptions, costs: ExecutionOptions, output: OutputOptions
) -> None:
    """Backtest a strategy beside its non-robust twin."""
    data.check()
    check_destination(output.report, data, rule.strategy)
    execution, strategy = costs.build(), rule.build()
    _compare(data.market(), strategy, execution, output)


@with_groups
def weights(
    data: DataOptions,
    rule: StrategyOptions,
    history: Annotated[bool, Option("--all", help="Every decision, not just the last.")] = False,
    output: Annotated[Path | None, Option(help="Also write the weights to this CSV file.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a strategy's latest target weights."""
    data.check()
    check_destination(output, data, rule.strategy)
    strategy, market = rule.build(), data.market()
    from robust_tracker.data.periods import label_text
    from robust_tracker.export import csv_text, write_text

    with progress_bar("Solving") as progress:
        table = strategy.target_weights(market, progress=progress)
    table = (table if history else table.tail(1)).rename_axis("date" if market.dated else "row")
    if output is not None:
        write_text(output, csv_text(table))
    for sentence in market.quality_summary():
        notify(f"Data: {sentence}")
    latest = table.iloc[-1]
    if as_json:
        more = {"history": table.T} if history else {}
        print_json({"market": market.name, "date": latest.name, "weights": latest, **more})
    elif history:
        print_table(table.loc[:, table.any()].map("{:.4f}".format))
    else:
        say(f"{market.name}: target weights decided at {label_text(latest.name)}\n")
        held = latest[latest != 0].sort_values(ascending=False)
        print_table(held.map("{:.4f}".format).to_frame("weight"))
