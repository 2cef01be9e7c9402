"""The commands, and how their errors and warnings reach the user."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from robust_tracker import __version__
from robust_tracker.cli import backtest, paper, sweep
from robust_tracker.cli.terminal import announce_compilation, notify
from robust_tracker.errors import TrackerError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(backtest.demo)
app.command()(backtest.backtest)
app.command()(backtest.weights)
app.command()(sweep.sweep)
app.add_typer(paper.app, name="paper")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Track an index with a few assets, robustly. Start with: robust-tracker demo"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Bad input exits with 2 and one message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            notify(f"Warning: {message}")

    with warnings.catch_warnings(), announce_compilation():
        warnings.showwarning = show
        try:
            app(arguments, prog_name="robust-tracker")
        except TrackerError as error:
            notify(f"Error: {error}")
            sys.exit(2)
