"""The arguments that several commands under `paper` share."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from robust_tracker.cli.results import JsonFlag
from robust_tracker.cli.terminal import print_table, say
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    import pandas as pd

    from robust_tracker.paper_trading.account import PaperAccount

Account = Annotated[Path, Argument(help="The account's file.", show_default=False)]
Symbol = Annotated[str, Argument(help="The asset.", show_default=False)]
ExDate = Annotated[str | None, Argument(help="The first day at the new price.", show_default=False)]
ExDateOption = Annotated[str | None, Option("--date", help="Another way to give EX_DATE.")]
FromDate = Annotated[str | None, Option(help="Act on or after this date. Default the next bar.")]
NoteOption = Annotated[str, Option(help="Your own words, for the account's notes.")]


def one_date(argument: str | None, option: str | None) -> str:
    if (argument is None) == (option is None):
        raise ParameterError("Give the ex-date once, as in 2020-08-31 or --date 2020-08-31.")
    return str(argument or option)


def ratio_of(text: str) -> float:
    """New shares for each old one."""
    try:
        new, old, *_ = (*map(float, re.split(r"[:/]|-?for-?", text, maxsplit=1)), 1.0)
        return new / old
    except (ValueError, ZeroDivisionError):
        raise ParameterError(f"The ratio must be like 4, 1.25 or 5:4; got {text!r}.") from None


@dataclass
class TableOutput:
    """How to print a table, and where else to write it."""

    as_csv: Annotated[bool, Option("--csv", help="Print CSV instead of a table.")] = False
    as_json: JsonFlag = False
    output: Annotated[Path | None, Option(help="Also write a .csv or .json file.")] = None

    def show(self, opened: "PaperAccount", table: "pd.DataFrame", if_empty: str) -> None:
        from robust_tracker.export import csv_text, json_text, write_text

        if self.as_csv and self.as_json:
            raise ParameterError("--csv and --json exclude each other. Remove one.")
        dated = table.select_dtypes("datetime")
        table = table.assign(**{name: days.dt.strftime("%Y-%m-%d") for name, days in dated.items()})
        csv, json = csv_text(table, index=False), json_text(table.to_dict("records")) + "\n"
        if self.output is not None:
            opened._check_destination(self.output)
            write_text(self.output, json if self.output.suffix.lower() == ".json" else csv)
        if self.as_csv or self.as_json:
            say((csv if self.as_csv else json).removesuffix("\n"))
        elif len(table):
            print_table(table, index=False)
        else:
            say(if_empty)
