"""A comparison in the terminal, and the files that results may be written to."""

import shutil
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from robust_tracker.cli.data_notes import backtest_notes
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.terminal import notify, print_json, print_table, say
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    from robust_tracker.analysis.comparison import Comparison

JsonFlag = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
TradeFrom = Annotated[
    str | None,
    Option(help="The date of the first purchase, such as 2016. Earlier prices are only history."),
]


@dataclass
class OutputOptions:
    """What a comparison shows and writes."""

    baselines: Annotated[
        bool,
        Option(
            "--baselines", help="Also compare with equal weights, and with buying once and holding."
        ),
    ] = False
    report: Annotated[Path | None, Option(help="Also write the report to this HTML file.")] = None
    as_json: JsonFlag = False

    def write_report(self, result: "Comparison", name: str | None = None) -> None:
        if self.report is not None:
            notify("Preparing the report. The risk forecast and the attribution may take a while.")
            result.to_html(self.report, name=name)
            notify(f"Wrote the report to {self.report}")


def check_destination(
    path: Path | None, data: DataOptions | None = None, *others: Path | None
) -> None:
    """Refuse, before the work is done, a file that cannot be written or that is an input."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        raise ParameterError(f"Cannot write {path}. Name a file in a folder that exists.")
    inputs = [] if data is None else [*(data.files or []), data.index, data.membership]
    inputs += [] if data is None else [*(data.constituents or []), data.fx, data.currencies]
    for source in filter(None, [*inputs, *others]):
        if path.exists() and Path(source).resolve() in (path.resolve(), path.resolve().parent):
            raise ParameterError(f"{path} is one of the inputs. Write to another file.")


def show_comparison(result: "Comparison", *, as_json: bool) -> None:
    """Print the tables and the verdict, with what a reader needs in order to trust them."""
    from robust_tracker.analysis.comparison import against_each
    from robust_tracker.analysis.review import Review
    from robust_tracker.report import summary
    from robust_tracker.report.tax import tax_section

    if as_json:
        print_json(summary.as_record(result))
        return
    pairs = against_each(result)
    for line in summary.scope(result):
        say(line)
    if len(result.returns):
        say()
        print_table(result.stats())
        if lead_note := summary.lead_note(result.market):
            _paragraph(lead_note)
        _paragraph(summary.bt_note(result))
        say("\nBy the index's direction")
        by_direction = summary.compact(result.breakdown("direction"))
        print_table(by_direction.set_axis([": ".join(labels) for labels in by_direction.index]))
        say(
            f"\nEvidence for {pairs[0].name}; a difference below zero means that {pairs[0].name} "
            "tracked better"
        )
        print_table(summary.evidence_table(pairs))
        if tax := tax_section(result.portfolios[pairs[0].name]):
            for title, table in (("Tax by year", tax["years"].T), ("After tax", tax["returns"])):
                say(f"\n{title}")
                print_table(table)
            _bullets("About the tax", tax["notes"])
    review = Review(result, pairs[0].name)
    _bullets("Execution", summary.event_notes(result))
    say("\nVerdict")
    for verdict in summary.verdicts(review, pairs):
        _paragraph(verdict, "- " if len(pairs) > 1 else "")
    held = {asset for name in result.portfolios for asset in Review(result, name).held}
    _bullets("About the data", backtest_notes(review, held))


def _bullets(heading: str, sentences: list[str]) -> None:
    if sentences:
        say(f"\n{heading}")
    for sentence in sentences:
        _paragraph(sentence, "- ")


def _paragraph(text: str, bullet: str = "") -> None:
    """Wrap at spaces for a terminal; for a pipe, keep the sentence on one line."""
    if not sys.stdout.isatty():
        say(bullet + text)
        return
    width, indent = min(shutil.get_terminal_size().columns, 100), " " * len(bullet)
    say(textwrap.fill(bullet + text, width, subsequent_indent=indent, break_on_hyphens=False))
