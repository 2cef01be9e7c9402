"""The commands under `paper`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import robust_tracker as rt
from robust_tracker.cli import paper_records
from robust_tracker.cli.data_options import ReaderOptions
from robust_tracker.cli.execution_options import ExecutionOptions
from robust_tracker.cli.groups import given, with_groups
from robust_tracker.cli.option_values import listed
from robust_tracker.cli.paper_options import (
    Account,
    ExDate,
    ExDateOption,
    FromDate,
    NoteOption,
    Symbol,
    TableOutput,
    one_date,
    ratio_of,
)
from robust_tracker.cli.paper_status import confirm, show_status
from robust_tracker.cli.results import JsonFlag
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import notify, print_json, print_table, say
from robust_tracker.cli.trades import LotOptions
from robust_tracker.errors import ParameterError, TrackerError
from robust_tracker.paper_trading.errors import STOPS, StepStopped

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Keep a paper-trading account.")


@dataclass
class _Source:
    files: Annotated[
        list[Path] | None, Argument(help="Files or folders of prices.", show_default=False)
    ] = None
    tickers: Annotated[str | None, Option(help="Yahoo symbols, such as AAPL,MSFT.")] = None
    index: Annotated[str | None, Option(help="The index's column, file or Yahoo symbol.")] = None
    assets: Annotated[str | None, Option(help="Use only these columns: A,B,C.")] = None
    start: Annotated[str | None, Option(help="Read past prices from this date on.")] = None
    frequency: Annotated[str | None, Option(help="Make weekly, monthly or quarterly bars.")] = None
    as_of: Annotated[str | None, Option(help="Open at this date. Default today.")] = None
    constituents: Annotated[
        list[Path] | None, Option(help="A file or folder of the index's members. Repeatable.")
    ] = None
    holdings: Annotated[
        Path | None, Option(help="Open with the positions in this file or paper account.")
    ] = None
    exchange: Annotated[str | None, Option(help="The trading calendar, such as XNYS.")] = None
    dividends: Annotated[
        str | None, Option(help='A file of dividends, or "cash" for those in the files of prices.')
    ] = None
    scores: Annotated[
        Path | None, Option(help="A file of scores by symbol, which you keep updating.")
    ] = None
    split_adjusted: Annotated[
        bool, Option("--split-adjusted", help="The files' closes are adjusted for splits.")
    ] = False


@dataclass
class _Limits:
    stale_days: Annotated[
        int | None,
        Option(help="Stop a step if the prices are more than this many days old. Default 5."),
    ] = None
    jump_limit: Annotated[
        float | None,
        Option(help="Stop a step at a larger move of a price in one bar. Default 0.4, or 40 %."),
    ] = None
    turnover_limit: Annotated[
        float | None,
        Option(help="Stop a step if a rebalance trades more than this share of the value."),
    ] = None


@app.command()
@with_groups
def init(
    account: Account,
    source: _Source,
    lots: LotOptions,
    reader: ReaderOptions,
    rule: StrategyOptions,
    costs: ExecutionOptions,
    limits: _Limits,
    venue: Annotated[
        str,
        Option(help="Who fills the orders: simulated, manual (you) or alpaca (its paper service)."),
    ] = "simulated",
    as_json: JsonFlag = False,
) -> None:
    """Make an account. An existing file is never overwritten."""
    if bool(source.files) == bool(source.tickers or (source.constituents and not source.files)):
        raise ParameterError(
            "Give exactly one source of prices after the account's file: files or --tickers. "
            "For example: paper init account.db prices.csv --index SP500"
        )
    if source.holdings is not None and costs.cash is not None:
        raise ParameterError(
            "The account takes its cash from --holdings. Remove --cash, and add money later with "
            "`paper deposit`."
        )
    if venue == "alpaca" and costs.cash is not None:
        raise ParameterError("The account opens with the cash that Alpaca holds. Remove --cash.")
    assets = [name.strip() for name in (source.assets or "").split(",") if name.strip()]
    held: Any = source.holdings
    if any(vars(lots).values()):
        from robust_tracker.paper_trading.commands.transfer import holdings_in

        held = holdings_in(held, reader.currency) if held else rt.Holdings(cash=costs.cash or 0.0)
        held, costs.tax = lots.added_to(held, None, dayfirst=reader.dayfirst), True
    opened = rt.PaperAccount.init(
        account,
        rule.build(),
        list(source.files) if source.files else None,
        assets=assets or None,
        execution=costs.build(),
        venue=venue,
        holdings=held,
        split_adjusted=source.split_adjusted,
        **given(source, "tickers", "index", "start", "frequency", "as_of"),
        **given(source, "constituents", "exchange", "dividends", "scores"),
        **given(limits, *vars(limits)),
        **reader.reader_settings(),
    )
    show_status(opened.status(), as_json)


@app.command()
def step(
    account: Account,
    as_of: Annotated[
        str | None, Option(help="Ignore prices after this date. Default today.")
    ] = None,
    accept: Annotated[
        list[str] | None,
        Option(help=f"Override a safeguard for this step: {', '.join(STOPS)}. Repeatable."),
    ] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the orders; write nothing.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Trade the finished bars that the account has not seen.

    If something looks wrong, a safeguard stops the step and leaves the account unchanged. The exit
    code is then 3 (stale prices), 4 (missing prices), 5 (a jump in a price), 6 (too much turnover),
    7 (the strategy's code has changed), 8 (a doubtful dividend) or 9 (the broker's figures differ).
    With --json, a step that stops prints its reason as JSON.
    """
    for reason in accept or []:
        if reason not in STOPS:
            raise ParameterError(f"--accept must be one of {', '.join(STOPS)}; got {reason!r}.")
    try:
        result = rt.PaperAccount(account).step(as_of, accept=accept or (), dry_run=dry_run)
    except TrackerError as error:
        reasons = error.reasons if isinstance(error, StepStopped) else ("error",)
        if as_json:
            stop = {
                "stopped": True,
                "reason": reasons[0],
                "reasons": reasons,
                "message": str(error),
            }
            nothing = dict.fromkeys(("bars", "orders", "notes", "open_orders"), ())
            print_json({**nothing, "value": None, "dry_run": dry_run, **stop})
        if not isinstance(error, StepStopped):
            raise
        notify(str(error))
        raise typer.Exit(STOPS[reasons[0]]) from None
    if as_json:
        tables = {key: vars(result)[key].to_dict("records") for key in ("orders", "open_orders")}
        print_json({**vars(result), **tables, "dry_run": dry_run, "stopped": False})
        return
    bars = result.bars
    done = f"{len(bars)} new bar{'s' * (len(bars) > 1)}, to {bars[-1]}" if bars else "No new bar"
    say(f"{'Dry run, nothing written. ' * dry_run}{done}. Value {result.value:,.2f}.")
    if len(ended := result.orders[result.orders["status"] != "open"]):
        print_table(ended, index=False)
    if len(result.open_orders):
        say("Open orders:")
        print_table(result.open_orders.drop(columns="status"), index=False)
    for note in result.notes:
        say(f"- {note}")


# A negative amount is no option.
@app.command(context_settings={"ignore_unknown_options": True})
def deposit(
    account: Account,
    amount: Annotated[float, Argument(help="Negative to withdraw.", show_default=False)],
    date: FromDate = None,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Pay money in, or take it out. The next step buys or sells shares to match."""
    opened = rt.PaperAccount(account)
    confirm(opened, opened.deposit(amount, date, note=note), as_json)


@app.command()
def split(
    account: Account,
    symbol: Symbol,
    ratio: Annotated[str, Argument(help="New shares for old: 4, 1.25, 5:4 or 1-for-10.")],
    ex_date: ExDate = None,
    date: ExDateOption = None,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Tell the account of a split that the source of prices neither reports nor adjusts for."""
    shares = ratio_of(ratio)
    day, opened = one_date(ex_date, date), rt.PaperAccount(account)
    confirm(opened, opened.declare_split(symbol, shares, day, note=note), as_json)


@app.command()
def dividend(
    account: Account,
    symbol: Symbol,
    amount: Annotated[float, Argument(help="Cash per share, in the price's currency.")],
    ex_date: ExDate = None,
    date: ExDateOption = None,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Tell the account of a dividend. It replaces what the source reports for that ex-date."""
    day, opened = one_date(ex_date, date), rt.PaperAccount(account)
    confirm(opened, opened.declare_dividend(symbol, amount, day, note=note), as_json)


@app.command()
@with_groups
def change(
    account: Account,
    rule: StrategyOptions,
    costs: ExecutionOptions,
    add: Annotated[
        list[str] | None, Option(help="Let the strategy also hold these assets: A,B. Repeatable.")
    ] = None,
    rename: Annotated[
        list[str] | None, Option(help="A change of symbol, as in FB=META. Repeatable.")
    ] = None,
    date: FromDate = None,
    note: NoteOption = "",
    as_json: JsonFlag = False,
) -> None:
    """Change the strategy, the costs or the assets. What is not given stays as it is."""
    pairs = [text.partition("=")[::2] for text in listed(rename)]
    if not all(old and new for old, new in pairs) or len(dict(pairs)) < len(pairs):
        raise ParameterError(
            f"--rename must look like FB=META, and name each symbol once; got {rename}."
        )
    if costs.cash is not None:
        raise ParameterError("--cash applies only to `paper init`. Use `paper deposit` instead.")
    opened, excluded, rule = rt.PaperAccount(account), rule.exclude, replace(rule, exclude=None)
    (load_strategy, execution), strategy = opened._terms(), None
    if given(rule, *vars(rule)):
        strategy = rule.build(None if rule.strategy else load_strategy())
    text = opened.change(
        strategy=strategy,
        execution=costs.build(execution) if given(costs, *vars(costs)) else None,
        add=listed(add),
        exclude=listed(excluded),
        rename=dict(pairs),
        date=date,
        note=note,
    )
    confirm(opened, text, as_json)


@app.command()
def rebalance(
    account: Account, date: FromDate = None, note: NoteOption = "", as_json: JsonFlag = False
) -> None:
    """Rebalance at the next bar, whatever the schedule says."""
    opened = rt.PaperAccount(account)
    confirm(opened, opened.rebalance(date, note=note), as_json)


@app.command()
def close(
    account: Account, date: FromDate = None, note: NoteOption = "", as_json: JsonFlag = False
) -> None:
    """Sell everything at the next bar, and then stop trading. The record stays readable."""
    opened = rt.PaperAccount(account)
    confirm(opened, opened.close(date, note=note), as_json)


for _command in paper_records.COMMANDS:
    app.command()(_command)


@app.command()
def undo(account: Account, as_json: JsonFlag = False) -> None:
    """Take back the last step, recording of fills, deposit or change. Repeat to go further back."""
    opened = rt.PaperAccount(account)
    confirm(opened, opened.undo(), as_json)


@app.command()
def status(account: Account, as_json: JsonFlag = False) -> None:
    """Show the positions against their targets, the gain, and how well the account tracks."""
    show_status(rt.PaperAccount(account).status(), as_json)


@app.command()
@with_groups
def orders(
    account: Account,
    out: TableOutput,
    history: Annotated[bool, Option("--all", help="List the orders of every step.")] = False,
    only_open: Annotated[
        bool, Option("--open", help="List only what is still to be filled.")
    ] = False,
    since: Annotated[str | None, Option(help="List the orders of this date and later.")] = None,
    basket: Annotated[
        Path | None, Option(help="Also write Interactive Brokers' basket file. Implies --open.")
    ] = None,
) -> None:
    """List the orders of the last step that made any. For those still to be sent, use --open."""
    opened = rt.PaperAccount(account)
    from robust_tracker.data.broker_files import basket_text
    from robust_tracker.data.periods import date_argument, label_text
    from robust_tracker.export import write_text

    is_simulated = opened._settings().venue == "simulated"
    # A simulated account fills at once, so whoever copies its orders must say since when.
    if only_open := only_open or (basket is not None and not (is_simulated and since)):
        table = opened.open_orders()
        if since is not None:
            table = table[table["date"] >= label_text(date_argument("since", since))]
    else:
        table = opened.orders(history=history, since=since)
    if basket is not None:
        opened._check_destination(basket)
        write_text(basket, basket_text(table[table["reason"] != "delisting"]))
        notify(f"Wrote {basket}")
        if is_simulated and only_open and table.empty:
            notify("A simulated account fills its orders at once. To copy them, add --since DATE.")
    when = f"since {since}" if since else "yet"
    out.show(opened, table, "No open orders." if only_open else f"No orders {when}.")


@app.command()
def report(
    account: Account,
    output: Annotated[Path, Option(help="The HTML file to write.")] = Path("report.html"),
    as_json: JsonFlag = False,
) -> None:
    """Write an HTML report, and show the status."""
    opened = rt.PaperAccount(account)
    opened.report(output)
    show_status(opened.status(), as_json)
    if not as_json:
        say(f"\nWrote {output}.")
