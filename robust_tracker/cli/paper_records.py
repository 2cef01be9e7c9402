"""The commands under `paper` that keep an account true to a broker's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import robust_tracker as rt
from robust_tracker.cli.groups import given, pairs, with_groups
from robust_tracker.cli.paper_options import (
    Account,
    ExDate,
    ExDateOption,
    NoteOption,
    Symbol,
    TableOutput,
    one_date,
    ratio_of,
)
from robust_tracker.cli.paper_status import confirm
from robust_tracker.cli.results import JsonFlag
from robust_tracker.cli.terminal import say
from robust_tracker.errors import ParameterError

FillId = Annotated[str, Argument(help="From `paper fills ACCOUNT`.", show_default=False)]
_RATIO = "New shares for each old one: 0.8, or 1:4."


@dataclass
class _File:
    dayfirst: Annotated[bool | None, Option(help="Whether 01/02/2024 is in February.")] = None
    decimal: Annotated[str | None, Option(help='The decimal mark: "." or ",".')] = None
    encoding: Annotated[str | None, Option(help="The file's encoding, such as cp1252.")] = None
    sheet: Annotated[str | None, Option(help="The name of the workbook's sheet.")] = None
    columns: Annotated[
        list[str] | None,
        Option(
            "--columns",
            "--fills-column",
            "--holdings-column",
            help="Name a column, as in shares=Nominal. Repeatable.",
        ),
    ] = None
    chosen: Annotated[
        str | None, Option("--account", help="If the file lists several accounts: the one to use.")
    ] = None

    def options(self) -> dict[str, Any]:
        named = {"columns": pairs("--columns", self.columns), "account": self.chosen}
        return given(self, "dayfirst", "decimal", "encoding", "sheet") | named


@with_groups
def fills(
    account: Account,
    reader: _File,
    out: TableOutput,
    file: Annotated[Path | None, Argument(help="A table of fills.", show_default=False)] = None,
) -> None:
    """Record what you really traded (--venue manual), or without a file list the fills.

    The file has the columns id, date, shares, price and fee. For a trade that the account did not
    order, give a symbol and a side in place of the id. A fill is never booked twice.
    """
    opened = rt.PaperAccount(account)
    if file is None:
        out.show(opened, opened.fills(), "No real fills yet.")
    elif out.as_csv or out.output:
        raise ParameterError("--csv and --output are for listing the fills. Leave out the file.")
    else:
        confirm(opened, opened.record_fills(file, **reader.options()), out.as_json)


@dataclass
class _Figures:
    price: Annotated[float | None, Option(help="Of a share, in its own currency.")] = None
    shares: Annotated[float | None, Option(help="The number of shares.")] = None
    fee: Annotated[float | None, Option(help="In the account's currency.")] = None
    date: Annotated[str | None, Option(help="The day of the fill.")] = None
    symbol: Annotated[str | None, Option(help="The asset.")] = None
    side: Annotated[str | None, Option(help="buy or sell.")] = None
    acquired: Annotated[str | None, Option(help="The purchase date of the lot sold.")] = None
    id: Annotated[str | None, Option(help="The order's id.")] = None


@with_groups
def correct(
    account: Account, fill_id: FillId, figures: _Figures, as_json: JsonFlag = False
) -> None:
    """Correct a recorded fill, however old. Later orders stand as they were sent."""
    opened = rt.PaperAccount(account)
    confirm(opened, opened.correct_fill(fill_id, **vars(figures)), as_json)


def remove(account: Account, fill_id: FillId, as_json: JsonFlag = False) -> None:
    """Remove a recorded fill, however old. Later orders stand as they were sent."""
    opened = rt.PaperAccount(account)
    confirm(opened, opened.remove_fill(fill_id), as_json)


def merger(
    account: Account,
    symbol: Symbol,
    ex_date: ExDate = None,
    date: ExDateOption = None,
    into: Annotated[str | None, Option(help="The stock that it becomes.")] = None,
    ratio: Annotated[str | None, Option(help=_RATIO)] = None,
    cash: Annotated[float | None, Option(help="Cash for each old share.")] = None,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Tell the account that a stock has become another stock, or cash, or both."""
    day, opened = one_date(ex_date, date), rt.PaperAccount(account)
    shares = None if ratio is None else ratio_of(ratio)
    text = opened.declare_merger(symbol, day, into=into, ratio=shares, cash=cash, note=note)
    confirm(opened, text, as_json)


def spin_off(
    account: Account,
    symbol: Symbol,
    into: Annotated[str, Option(help="The new stock.", show_default=False)],
    ratio: Annotated[str, Option(help=_RATIO, show_default=False)],
    cost_share: Annotated[
        float, Option(help="The fraction of the cost that moves to it.", show_default=False)
    ],
    ex_date: ExDate = None,
    date: ExDateOption = None,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Tell the account that a stock's holders have also received shares of another."""
    day, opened = one_date(ex_date, date), rt.PaperAccount(account)
    text = opened.declare_spin_off(
        symbol, day, into=into, ratio=ratio_of(ratio), cost_share=cost_share, note=note
    )
    confirm(opened, text, as_json)


@with_groups
def reconcile(
    account: Account,
    file: Annotated[Path, Argument(help="The broker's positions.", show_default=False)],
    reader: _File,
    out: TableOutput,
    book_cash: Annotated[
        bool, Option("--book-cash", help="Book a difference in cash as interest or a charge.")
    ] = False,
) -> None:
    """Compare the shares and the cash with your broker's file of positions."""
    opened = rt.PaperAccount(account)
    found = opened.reconcile(file, book_cash=book_cash, **reader.options())
    out.show(opened, found, "The shares and the cash agree with the broker's.")


@with_groups
def lots(account: Account, out: TableOutput) -> None:
    """List the tax lots that the open sales are planned to take, to name them to your broker."""
    opened = rt.PaperAccount(account)
    out.show(opened, opened.lots_to_sell(), "No open sales.")


@with_groups
def tax(
    account: Account,
    out: TableOutput,
    year: Annotated[
        int | None, Argument(help="Default the year of the last bar.", show_default=False)
    ] = None,
    year_option: Annotated[int | None, Option("--year", help="Another way to give YEAR.")] = None,
) -> None:
    """List a year's sales as a US tax return wants them. It is a model, not tax advice."""
    opened = rt.PaperAccount(account)
    year = year or year_option or int((opened.status().date or opened._settings().opened)[:4])
    table = opened.tax_report(year)
    out.show(opened, table, f"No sales in {year}.")
    if not (out.as_csv or out.as_json):
        for term, gains in table.groupby("term", sort=False)["gain"]:
            say(f"Net {term}-term gain: {gains.sum():z,.2f}.")


def other_purchases(
    account: Account,
    file: Annotated[Path, Argument(help="Their symbol, date and shares.", show_default=False)],
    columns: Annotated[
        list[str] | None, Option(help="Name a column, as in shares=Nominal.")
    ] = None,
    dayfirst: Annotated[bool | None, Option(help="Whether 01/02/2024 is in February.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Tell the account of purchases in your other accounts, which can make a wash sale."""
    opened, named = rt.PaperAccount(account), pairs("--columns", columns)
    confirm(opened, opened.add_other_purchases(file, columns=named, dayfirst=dayfirst), as_json)


COMMANDS = fills, correct, remove, merger, spin_off, reconcile, lots, tax, other_purchases
