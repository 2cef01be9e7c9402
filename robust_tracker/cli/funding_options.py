"""The options for the money that a backtest is given: opening holdings, deposits, withdrawals."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import robust_tracker as rt
from robust_tracker.cli.data_options import DataOptions, read_beside_prices
from robust_tracker.cli.groups import given, pairs
from robust_tracker.cli.option_values import Text, Texts, date_or_row
from robust_tracker.cli.trades import LotOptions
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    import pandas as pd

    from robust_tracker.data.holdings import Holdings
    from robust_tracker.data.market import Market

_READING = "dayfirst", "decimal", "encoding"


@dataclass
class FundingOptions:
    """What the backtest opens with, and the money that comes and goes."""

    flows: Annotated[
        Path | None,
        Option(help="A file of deposits: date and amount, which is below zero for a withdrawal."),
    ] = None
    flows_column: Annotated[
        Texts, Option(help="Name a column of that file, as in amount=Paid. Repeatable.")
    ] = None
    flow: Annotated[
        Texts, Option(help="One deposit or withdrawal: 2024-01-31=-500. Repeatable.")
    ] = None
    holdings: Annotated[
        Path | None,
        Option(help="Start from these positions, as of the first decision, instead of --cash."),
    ] = None
    account: Annotated[
        Text, Option(help='If that file lists several accounts: the one to use, or "*" for all.')
    ] = None
    holdings_column: Annotated[
        Texts, Option(help="Name a column of the holdings file, as in shares=Nominal. Repeatable.")
    ] = None

    def check(self, cash: float | None, lots: LotOptions) -> None:
        """Refuse options that contradict each other, before anything slow happens."""
        if self.holdings is not None and cash is not None:
            raise ParameterError(
                "--cash is for a new portfolio. To add money to --holdings, use --flow."
            )
        for flag, is_given, needed, file in (
            ("--flows-column", self.flows_column, "--flows", self.flows),
            ("--holdings-column", self.holdings_column, "--holdings", self.holdings),
            ("--account", self.account, "--holdings", self.holdings or lots.lots),
        ):
            if is_given and not file:
                raise ParameterError(f"{flag} describes a file. Give {needed} too.")

    def read(
        self, data: DataOptions, lots: LotOptions, cash: float
    ) -> tuple["Market", "Holdings | None", "pd.Series | None"]:
        """The market, the opening holdings and the flows. `cash` counts without --holdings."""
        from robust_tracker.data.files.flows import read_flows
        from robust_tracker.data.holdings import under_symbols

        reading, holdings, rest = given(data, *_READING), None, data
        if self.holdings is not None:
            holdings, rest = data.holdings(self.holdings, self.account, self.holdings_column)
        if any(vars(lots).values()):
            holdings = lots.added_to(holdings or rt.Holdings(cash=cash), self.account, **reading)
        has_files = self.flows is not None or any(vars(lots).values())
        market = (rest.without(reading) if has_files else rest).market()
        flows = [self._typed(entry, market.dated) for entry in self.flow or ()]
        if self.flows is not None:
            named = pairs("--flows-column", self.flows_column)
            flows += read_beside_prices(
                lambda **more: read_flows(self.flows, named, market.currency, **more), reading
            )[0]
        holdings = holdings and under_symbols(holdings, market)
        if not flows:
            return market, holdings, None
        import pandas as pd

        return market, holdings, pd.Series([x for _, x in flows], [day for day, _ in flows])

    def _typed(self, entry: str, dated: bool) -> tuple[Any, float]:
        day, _, amount = entry.partition("=")
        try:
            return date_or_row(day.strip(), dated), float(amount)
        except ValueError:
            raise ParameterError(
                f"--flow must be a date and an amount, as in 2024-01-31=-500; got {entry!r}."
            ) from None
