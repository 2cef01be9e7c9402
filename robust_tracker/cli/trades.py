"""The command `trades`."""

import dataclasses
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import robust_tracker as rt
from robust_tracker.cli.data_notes import note_data_behind
from robust_tracker.cli.data_options import DataOptions, read_beside_prices
from robust_tracker.cli.execution_options import ExecutionOptions
from robust_tracker.cli.groups import given, pairs, with_groups
from robust_tracker.cli.option_values import Text, Texts, listed, per_asset
from robust_tracker.cli.results import JsonFlag, check_destination
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import notify, say
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    from robust_tracker.data.holdings import Holdings

_WRITERS = {".csv": "to_csv", ".json": "to_json", ".html": "to_html"}


@dataclass
class LotOptions:
    """For tax: what the holdings cost, and the trades that can make a wash sale."""

    lots: Annotated[
        list[Path] | None,
        Option(
            help="Open lots: symbol, date, shares and the cost of one share, or a broker's export. "
            "Repeatable."
        ),
    ] = None
    realised: Annotated[
        Path | None,
        Option(help="Sales of this year and the last 30 days: symbol, date, shares and gain."),
    ] = None
    other_purchases: Annotated[
        Path | None, Option(help="Purchases in your other accounts: symbol, date and shares.")
    ] = None

    lots_column: Annotated[
        Texts, Option(help="Name a column of the lots, as in cost=Paid. Repeatable.")
    ] = None
    realised_column: Annotated[
        Texts, Option(help="Name a column of the sales, as in gain=Result. Repeatable.")
    ] = None
    other_purchases_column: Annotated[
        Texts, Option(help="Name a column of those purchases, as in date=When. Repeatable.")
    ] = None

    def added_to(self, holdings: "Holdings", account: str | None, **reading: Any) -> "Holdings":
        """Return the holdings with these files' tables. `reading` may be meant for the prices."""
        from robust_tracker.data.constituents import NOTES
        from robust_tracker.data.files.trades import read_purchases, read_sales

        readers: dict[str, Any] = {
            "lots": functools.partial(rt.read_lots, account=account),
            "realised": read_sales,
            "other_purchases": read_purchases,
        }
        tables = {}
        for name, reader in readers.items():
            flag, source = f"--{name.replace('_', '-')}", getattr(self, name)
            columns = pairs(f"{flag}-column", getattr(self, f"{name}_column"))
            if source:
                read = functools.partial(reader, source, columns=columns)
                tables[name] = read_beside_prices(read, reading)[0]
                for _, note in tables[name].attrs.pop(NOTES, ()):
                    notify(note)
            elif columns:
                raise ParameterError(f"{flag}-column describes a file. Give {flag} too.")
        return dataclasses.replace(holdings, **tables)


@dataclass
class TradeOptions:
    """What is held, and what may be done with it today."""

    holdings: Annotated[
        Path | None,
        Option(help="A file of symbols and shares, a broker's export, or a paper account."),
    ] = None
    account: Annotated[
        Text, Option(help='If that file lists several accounts: the one to use, or "*" for all.')
    ] = None
    holdings_column: Annotated[
        Texts, Option(help="Name a column of the holdings file, as in shares=Nominal. Repeatable.")
    ] = None
    deposit: Annotated[float, Option(help="Cash to add; below zero, to withdraw.")] = 0.0
    no_buy: Annotated[Texts, Option(help="Buy none of these: A,B. Repeatable.")] = None
    no_sell: Annotated[Texts, Option(help="Sell none of these.")] = None
    buy_only: Annotated[bool, Option("--buy-only", help="Sell nothing.")] = False
    sell: Annotated[
        Texts, Option(help="Sell these holdings, which are not among the strategy's assets.")
    ] = None
    manage: Annotated[
        Texts, Option(help="Count and manage these holdings outside the index, such as a fund.")
    ] = None
    price: Annotated[Texts, Option(help="Your own prices: AAPL=190.5. Repeatable.")] = None
    as_of: Annotated[Text, Option(help="The day to plan for. Default today, or --end.")] = None
    on_schedule: Annotated[
        bool, Option("--on-schedule", help="Rebalance only if the backtest would do so today.")
    ] = False
    output: Annotated[
        list[Path] | None, Option(help="Also write a .csv, .json or .html file. Repeatable.")
    ] = None
    basket: Annotated[
        Path | None, Option(help="Also write the orders as Interactive Brokers' basket file.")
    ] = None
    positions_after: Annotated[
        Path | None, Option(help="Also write the positions after the orders, for --holdings.")
    ] = None
    as_json: JsonFlag = False

    def check(
        self, data: DataOptions, rule: StrategyOptions, costs: ExecutionOptions, lots: LotOptions
    ) -> None:
        """Refuse options that contradict each other, before anything slow happens."""
        if self.holdings is None and not lots.lots and costs.cash is None and self.deposit <= 0:
            raise ParameterError("Give --holdings, or open a portfolio with --cash 100000.")
        if self.holdings is not None and costs.cash is not None:
            raise ParameterError(
                "--cash is for a new portfolio. To add money to --holdings, use --deposit."
            )
        if self.holdings is None and not lots.lots and self.account is not None:
            raise ParameterError(
                "--account names an account in the holdings file. Give --holdings too."
            )
        if self.holdings is None and self.holdings_column:
            raise ParameterError(
                "--holdings-column describes the holdings file. Give --holdings too."
            )
        if (unused := given(costs, "delay", "borrow_fee")) and not self.on_schedule:
            flag = next(iter(unused)).replace("_", "-")
            raise ParameterError(
                f"--{flag} does not apply to one list of orders. Remove it, or add --on-schedule "
                f"to follow a backtest with --{flag}."
            )
        for path in self.output or ():
            if path.suffix.lower() not in _WRITERS:
                raise ParameterError(f"--output must end in .csv, .json or .html; got {path}.")
        inputs = self.holdings, *(lots.lots or ()), lots.realised, lots.other_purchases
        written: dict[Path, str] = {}
        for path, writer in self.files():
            check_destination(path, data, rule.strategy, *inputs)
            if written.setdefault(path.resolve(), writer) != writer:
                raise ParameterError(f"Two options would write {path}. Give each its own file.")

    def files(self) -> list[tuple[Path, str]]:
        """Each file with the plan's method for it. The basket is first, as it may be refused."""
        own = [(self.basket, "to_basket"), (self.positions_after, "to_positions")]
        outputs = [(path, _WRITERS[path.suffix.lower()]) for path in self.output or ()]
        return [(path, writer) for path, writer in own if path] + outputs

    def prices(self) -> Any:
        prices = per_asset("price", self.price) if self.price else {}
        if not isinstance(prices, dict):
            raise ParameterError("--price must name the asset, as in AAPL=190.5.")
        return prices


@with_groups
def trades(
    data: DataOptions,
    options: TradeOptions,
    lots: LotOptions,
    rule: StrategyOptions,
    costs: ExecutionOptions,
) -> None:
    """List the orders that take your holdings to the strategy's portfolio. Nothing is sent."""
    options.check(data, rule, costs, lots)
    from robust_tracker.data.holdings import under_symbols

    strategy, execution = rule.build(), costs.build()
    reading = given(data, "dayfirst", "decimal", "encoding")
    if options.holdings is None:
        holdings = rt.Holdings(cash=costs.cash or 0.0)
    else:
        holdings, data = data.holdings(options.holdings, options.account, options.holdings_column)
    if any(vars(lots).values()):
        holdings, data = lots.added_to(holdings, options.account, **reading), data.without(reading)
        execution = dataclasses.replace(execution, tax=execution.tax or rt.Tax())
    if options.as_of is not None and data.end is None:
        data = dataclasses.replace(data, end=options.as_of)
    for name, chosen in given(data, "assets", "tickers").items():  # They need prices too.
        symbols = dict.fromkeys(listed([chosen]) + listed(options.manage))
        widened: dict[str, Any] = {name: ",".join(symbols)}
        data = dataclasses.replace(data, **widened)
    market = data.with_history_for(strategy).market()
    # A sample is an illustration, whatever its age.
    last_day = market.prices.index[-1] if data.sample else data.end
    plan = strategy.plan(
        market,
        under_symbols(holdings, market),
        execution,
        deposit=options.deposit,
        no_buy=listed(options.no_buy),
        no_sell=listed(options.no_sell),
        buy_only=options.buy_only,
        sell=listed(options.sell),
        prices=options.prices(),
        as_of=options.as_of or last_day or "today",
        on_schedule=options.on_schedule,
        manage=listed(options.manage),
    )
    for path, writer in options.files():
        getattr(plan, writer)(path)
        notify(f"Wrote {path}")
    say(str(plan.to_json()).rstrip() if options.as_json else str(plan))
    held = plan.risk_before.weights
    note_data_behind(market, strategy, plan.date, [*held.index[held != 0], *plan.orders["symbol"]])
