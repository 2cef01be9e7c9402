"""The commands `backtest` and `weights`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import robust_tracker as rt
from robust_tracker.cli.data_notes import note_data, note_data_behind
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.execution_options import ExecutionOptions
from robust_tracker.cli.funding_options import FundingOptions
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.option_values import date_or_row
from robust_tracker.cli.results import (
    JsonFlag,
    OutputOptions,
    TradeFrom,
    check_destination,
    show_comparison,
)
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import print_json, print_table, progress_bar, say
from robust_tracker.cli.trades import LotOptions


@with_groups
def backtest(
    data: DataOptions,
    rule: StrategyOptions,
    costs: ExecutionOptions,
    funding: FundingOptions,
    lots: LotOptions,
    output: OutputOptions,
    trade_from: TradeFrom = None,
) -> None:
    """Backtest a strategy beside its twin, which is the same strategy without robustness."""
    data.check()
    funding.check(costs.cash, lots)
    tables = *(lots.lots or ()), lots.realised, lots.other_purchases
    check_destination(output.report, data, rule.strategy, funding.flows, funding.holdings, *tables)
    costs.tax = True if any(tables) else costs.tax
    execution, strategy = costs.build(), rule.build()
    cash = (costs.cash or 0.0) if lots.lots else execution.cash
    market, holdings, flows = funding.read(data, lots, cash)
    with progress_bar("Backtesting") as progress:
        result = rt.compare(
            market,
            strategy,
            execution,
            baselines=output.baselines,
            progress=progress,
            flows=flows,
            holdings=holdings,
            trade_from=date_or_row(trade_from, market.dated),
        )
    show_comparison(result, as_json=output.as_json)
    output.write_report(result)


@with_groups
def weights(
    data: DataOptions,
    rule: StrategyOptions,
    history: Annotated[
        bool, Option("--all", help="Show the weights of every rebalance, not just the last.")
    ] = False,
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
    if history:
        note_data(market)
    else:
        note_data_behind(market, strategy, latest.name, latest.index[latest != 0])
