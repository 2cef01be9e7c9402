"""The commands, and how their errors and warnings reach the user."""

import io
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from robust_tracker import __version__
from robust_tracker.cli import backtest, demo, paper, risk, study, sweep, trades
from robust_tracker.cli.terminal import notify
from robust_tracker.core.jit.waiting import announce_compilation
from robust_tracker.errors import ParameterError, TrackerError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(demo.demo)
app.command()(backtest.backtest)
app.command()(backtest.weights)
app.command()(trades.trades)
app.command()(risk.risk)
app.command()(sweep.sweep)
app.command()(study.study)
app.add_typer(paper.app, name="paper")


class _Command(TyperCommand):
    """Refuses a second use of an option that would silently replace the first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, used = self.make_parser(ctx).parse_args(list(args))
        for option, times in Counter(used).items():
            is_switch = getattr(option, "is_flag", False) and not option.secondary_opts
            if times > 1 and not (option.multiple or is_switch):
                names = " / ".join([*option.opts, *option.secondary_opts])
                raise ParameterError(f"{names} is given {times} times. Give it once.")
        return super().parse_args(ctx, args)


for _command in (*app.registered_commands, *paper.app.registered_commands):
    _command.cls = _Command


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
        except MemoryError:
            notify("Error: The computer ran out of memory. Use fewer assets, dates or workers.")
            sys.exit(2)
