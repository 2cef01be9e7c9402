"""The options that `sweep` and `study` share: several markets, cores, and a file to resume from."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import robust_tracker as rt
from robust_tracker import checks
from robust_tracker.cli.data_notes import note_data
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.option_values import date_or_row
from robust_tracker.cli.results import TradeFrom, check_destination
from robust_tracker.cli.terminal import notify, progress_bar
from robust_tracker.errors import ParameterError


@dataclass
class ManyRunsOptions:
    """On which markets and dates the backtests run, where, and how they are scored."""

    each: Annotated[
        bool, Option("--each", help="Treat each file or folder as a separate market.")
    ] = False
    score: Annotated[
        str | None,
        Option(
            help="The loss on which all backtests are scored: quadratic, downside or shortfall. By "
            "default the loss that they share, or else the strategy's."
        ),
    ] = None
    trade_from: TradeFrom = None
    results: Annotated[
        Path | None,
        Option(help="Save each backtest's result in this file, to resume from if interrupted."),
    ] = None
    workers: Annotated[
        int | None, Option(min=1, help="The number of cores to use. By default all.")
    ] = None
    cluster: Annotated[
        str | None, Option(help="Run on the Dask cluster whose scheduler has this address.")
    ] = None

    def check(self, data: DataOptions, inputs: list[Any], **outputs: Path | None) -> None:
        """Refuse options that contradict each other, before anything slow happens."""
        data.check()
        if self.each and not data.files:
            raise ParameterError("--each applies to files. For samples, write --sample dax,ftse.")
        if self.workers and self.cluster:
            raise ParameterError(
                "--workers counts this machine's cores. A cluster has its own workers, so remove "
                "either --workers or --cluster."
            )
        if self.score is not None:
            checks.choice("--score", self.score, ("quadratic", "downside", "shortfall"))
        files = [path for path in (self.results, *outputs.values()) if path is not None]
        for path in files:
            check_destination(path, data, *inputs)
        if len({path.resolve() for path in files}) < len(files):
            flags = " and ".join(f"--{name}" for name in outputs)
            raise ParameterError(f"--results, {flags} each need a file of their own.")

    def markets(self, data: DataOptions) -> "dict[str, rt.Market]":
        if self.each:
            parts = {str(x): dataclasses.replace(data, files=[x]) for x in data.files or []}
        elif data.sample and "," in data.sample:
            names = [name.strip() for name in data.sample.split(",")]
            parts = {name: dataclasses.replace(data, sample=name) for name in names}
        else:
            market = data.market()
            return {market.name: market}
        return {name: part.market() for name, part in parts.items()}

    @contextlib.contextmanager
    def running(self, doing: str, markets: "dict[str, rt.Market]") -> Iterator[dict[str, Any]]:
        """Give the arguments for `rt.sweep` or `rt.study`, with a progress bar."""
        start = date_or_row(self.trade_from, all(market.dated for market in markets.values()))
        options = {"results": self.results, "workers": self.workers, "cluster": self.cluster}
        try:
            with progress_bar(doing) as progress:
                yield options | {"loss": self.score, "trade_from": start, "progress": progress}
        except KeyboardInterrupt:
            if self.results is not None:
                notify(f"Interrupted. The same command resumes from {self.results}.")
            raise


def note_markets(markets: "dict[str, rt.Market]") -> None:
    """Print what the checks found in each market."""
    for name, market in markets.items():
        note_data(market, f"About the data of {name}")
