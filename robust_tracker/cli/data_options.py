"""The options that say where the prices come from."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from robust_tracker.cli.groups import given, pairs
from robust_tracker.cli.terminal import progress_bar
from robust_tracker.errors import DataError, ParameterError

if TYPE_CHECKING:
    from robust_tracker.data.holdings import Holdings
    from robust_tracker.data.market import Market
    from robust_tracker.strategy.base import Tracker

# The reader's options that also serve the files of constituents.
_LIST_OPTIONS = ("dayfirst", "decimal", "encoding", "sheet")
_YAHOO_OPTIONS = ("membership", "currency", "fx", "column")
_MAX_WINDOW_YEARS = 100


def read_beside_prices(read: Callable[..., Any], options: dict[str, Any]) -> tuple[Any, list[str]]:
    """Read a file that holds no prices. Also return the names of the options that this needed.

    Options such as --sheet may be meant for the prices, so the first try is without them.
    """
    try:
        return read(), []
    except DataError:
        if not options:
            raise
    return read(**options), list(options)


@dataclass
class ReaderOptions:
    """What a file can leave open; an error message says when one is needed."""

    dayfirst: Annotated[
        bool | None,
        Option(help="Whether dates in the files put the day first, so that 01/02 is 1 February."),
    ] = None
    decimal: Annotated[str | None, Option(help='The decimal mark in the files, "." or ",".')] = None
    price_column: Annotated[
        str | None,
        Option(
            help="The header of the column that holds the price. By default the adjusted close, "
            "or else the close."
        ),
    ] = None
    column: Annotated[
        list[str] | None,
        Option(
            help="Say which header holds what in the files of prices, dividends or exchange rates, "
            "as in symbol=Code, dividend=Paid or EURUSD=Spot. Repeatable."
        ),
    ] = None
    returns: Annotated[
        bool | None, Option("--returns", help="The files hold simple returns instead of prices.")
    ] = None
    log_returns: Annotated[
        bool | None, Option("--log-returns", help="The files hold log returns instead of prices.")
    ] = None
    percent: Annotated[
        bool | None,
        Option("--percent", help="The returns in the files are in percent: 1.5 means 1.5%."),
    ] = None
    encoding: Annotated[
        str | None, Option(help="The text encoding of the files, such as cp1252.")
    ] = None
    sheet: Annotated[
        str | None, Option(help='The name of the Excel sheet to read, or "*" for all sheets.')
    ] = None
    membership: Annotated[
        Path | None,
        Option(
            help="A file that says which assets were in the index when: a row for each date, and "
            "a column of 1 and 0 for each asset."
        ),
    ] = None
    periods_per_year: Annotated[
        float | None,
        Option(
            help="How many bars (rows of prices) make a year, for annual figures. By default this "
            "follows from the dates."
        ),
    ] = None
    currency: Annotated[
        str | None,
        Option(
            help="Your account's currency, such as EUR. All prices are converted to this currency."
        ),
    ] = None
    currencies: Annotated[
        str | None,
        Option(
            help='The currency in which each asset is quoted, as in "BP.L=GBp,*=EUR" (* is all '
            "others), or a file with the columns Ticker and Currency."
        ),
    ] = None
    fx: Annotated[
        Path | None,
        Option(
            help="A file of exchange rates, such as the ECB's. By default the rates are "
            "downloaded from Yahoo."
        ),
    ] = None

    def reader_settings(self) -> dict[str, Any]:
        """The keywords for `read_market` that the user set."""
        settings = given(self, *ReaderOptions.__dataclass_fields__)
        if settings.pop("column", None):
            settings["columns"] = pairs("--column", self.column)
        if "=" in (self.currencies or ""):
            entries = (entry.rpartition("=") for entry in str(self.currencies).split(","))
            settings["currencies"] = {name.strip(): code for name, _, code in entries}
        return settings | {"returns": "log"} if settings.pop("log_returns", None) else settings


@dataclass
class _Source:
    files: Annotated[
        list[Path] | None, Argument(help="Files or folders of prices.", show_default=False)
    ] = None
    index: Annotated[
        str | None,
        Option(
            help="The index to track: a column of the price files, a file of its own, or a Yahoo "
            "symbol."
        ),
    ] = None
    tickers: Annotated[
        str | None, Option(help="Download the prices of these Yahoo symbols, such as AAPL,MSFT.")
    ] = None
    constituents: Annotated[
        list[Path] | None,
        Option(
            help="A file or folder that lists the index's members and weights, such as an index "
            "fund's holdings file. Without price files, the members' prices come from Yahoo. "
            "Repeatable."
        ),
    ] = None
    constituents_column: Annotated[
        list[str] | None,
        Option(
            help="Say which header holds what in the constituents file, as in symbol=Mnemo. "
            "Repeatable."
        ),
    ] = None
    scores: Annotated[
        Path | None,
        Option(help="A file with a column Symbol, a column for each score, and optionally Date."),
    ] = None
    dividends: Annotated[
        str | None,
        Option(
            help='Receive dividends as cash. Give a file of dividends, or "cash" to use the '
            "dividends from Yahoo or in the price files. By default prices are taken to "
            "include dividends."
        ),
    ] = None
    no_repair: Annotated[
        bool,
        Option(
            "--no-repair",
            help="Use Yahoo's prices as they come, without repairing wrong dividends, splits or "
            "units.",
        ),
    ] = False
    sample: Annotated[
        str | None, Option(help="Use a sample market, such as simulated, sp500 or hang-seng.")
    ] = None
    assets: Annotated[str | None, Option(help="Use only these assets: A,B,C.")] = None
    start: Annotated[
        str | None,
        Option(
            help="The first date of prices to use; without dates, a row number. A backtest first "
            "trades one window later."
        ),
    ] = None
    end: Annotated[
        str | None, Option(help="The last date to use; for prices without dates, a row number.")
    ] = None
    frequency: Annotated[
        str | None,
        Option(
            "--frequency",
            "--resample",
            help="Resample the prices to weekly, monthly or quarterly bars.",
        ),
    ] = None


@dataclass
class DataOptions(ReaderOptions, _Source):
    """Files, Yahoo symbols or a sample, and the part of them to use."""

    def check(self) -> None:
        """Refuse options that contradict each other, before anything slow happens."""
        if sum(map(bool, (self.files, self._from_yahoo(), self.sample))) != 1:
            raise ParameterError(
                "Give exactly one source of prices: files, --tickers or --sample. "
                "For example: prices.csv --index SP500"
            )
        if self._from_yahoo() and not (self.index and self.start):
            flag = "--tickers" if self.tickers else "--constituents without files of prices"
            raise ParameterError(
                f'{flag} needs --index and --start, as in --index "^SP500TR" --start 2020.'
            )
        if self._from_yahoo() and self.dividends not in (None, "cash"):
            raise ParameterError("Yahoo's prices come with their dividends: use --dividends cash.")
        reading = given(self, *ReaderOptions.__dataclass_fields__)
        used = {*reading} if self.files else {*_YAHOO_OPTIONS} if self._from_yahoo() else set()
        used |= set(_LIST_OPTIONS) if self.constituents else set()
        used |= {"dayfirst", "decimal"} if self.scores else set()
        unused = [name for name in reading if name not in used]
        unused += ["index"] if self.sample and self.index else []
        unused += ["constituents"] if self.sample and self.constituents else []
        unused += ["constituents_column"] * bool(self.constituents_column and not self.constituents)
        unused += ["dividends"] if self.sample and self.dividends else []
        unused += ["no_repair"] if self.no_repair and not self._from_yahoo() else []
        if unused:
            flag = unused[0].replace("_", "-")
            raise ParameterError(f"--{flag} does not apply to this source of prices. Remove it.")

    def _from_yahoo(self) -> bool:
        return bool(self.tickers or (self.constituents and not (self.files or self.sample)))

    def with_history_for(self, strategy: "Tracker") -> "DataOptions":
        """Without a start, ask Yahoo for two windows and a year, which calibrates the forecast."""
        if self.start is not None or not self._from_yahoo():
            return self
        from robust_tracker.data import periods
        from robust_tracker.data.durations import bars_of
        from robust_tracker.data.yahoo import history as yahoo_history

        yearly = periods.PERIODS_PER_YEAR.get((self.frequency or "daily").lower(), 252)
        end = (
            yahoo_history.current_time()
            if self.end is None
            else periods.date_argument("end", self.end)
        )
        bars = bars_of(strategy.window, yearly)
        if bars > _MAX_WINDOW_YEARS * yearly:
            raise ParameterError(
                f"A window of {bars:,} bars is over {_MAX_WINDOW_YEARS} years, and Yahoo has no "
                "such history. Choose a shorter window, such as --window 2y."
            )
        years = 1 + math.ceil(2 * bars / yearly)
        # From a year's first day, so that the download's cache serves again tomorrow.
        return replace(self, start=str(end.year - years))

    def holdings(
        self, path: Path, account: str | None, columns: list[str] | None
    ) -> tuple["Holdings", "DataOptions"]:
        """Read positions. Also return these options, less those that only the positions can use."""
        import robust_tracker as rt
        from robust_tracker.paper_trading.store.file import is_account

        if is_account(path):
            return rt.PaperAccount(path).holdings(), self
        chosen: dict[str, Any] = {
            "account": account,
            "currency": self.currency,
            "columns": pairs("--holdings-column", columns),
        }
        read = functools.partial(rt.read_holdings, path, **chosen)
        holdings, used = read_beside_prices(read, given(self, *_LIST_OPTIONS))
        return holdings, self.without(used)

    def without(self, names: Iterable[str]) -> "DataOptions":
        """Drop options that another file has used, unless prices or constituents are files too."""
        dropped: dict[str, Any] = {} if self.files or self.constituents else dict.fromkeys(names)
        return replace(self, **dropped)

    def market(self) -> "Market":
        """Load the prices."""
        self.check()
        market = self._whole_market()
        if self.scores is not None:
            from robust_tracker.data.files.scores import read_scores

            market = market.with_scores(
                read_scores(self.scores, **given(self, "dayfirst", "decimal"))
            )
        names = {str(name): name for name in market.prices.columns}
        wanted = [name.strip() for name in (self.assets or "").split(",") if name.strip()]
        start, end = (
            int(x) if x and x.isdecimal() and not market.dated else x
            for x in (self.start, self.end)
        )
        if wanted or start is not None or end is not None:
            market = market.select([names.get(name, name) for name in wanted] or None, start, end)
        if self.frequency == "daily" and market.periods_per_year >= 250:
            return market
        return market if self.frequency is None else market.resample(self.frequency)

    def _whole_market(self) -> "Market":
        import robust_tracker as rt

        if self.sample:
            return rt.load_sample(self.sample)
        listed = None
        if self.constituents and (self.constituents_column or not self.files):
            listed = rt.read_constituents(
                self.constituents,
                columns=pairs("--constituents-column", self.constituents_column),
                **given(self, *_LIST_OPTIONS),
            )
        if self.files:
            settings = self.reader_settings() | given(self, "constituents", "dividends")
            settings |= {} if listed is None else {"constituents": listed}
            if self.currency and not self.fx:
                from robust_tracker.data.yahoo.rates import download_rates

                settings["fx"] = partial(download_rates, cache=True)
            return rt.read_market(self.files, self.index, **settings)
        from robust_tracker.data.files.options import Options
        from robust_tracker.data.files.sources import read_membership

        members = None
        if self.membership is not None:
            members = read_membership(self.membership, Options(companion=True))
        with progress_bar("Downloading") as progress:
            return rt.download_market(
                self.tickers,
                str(self.index),
                start=self.start,
                end=self.end,
                membership=members,
                progress=progress,
                repair=not self.no_repair,
                constituents=listed,
                dividends=self.dividends,
                currency=self.currency,
                fx=self.fx,
                columns=pairs("--column", self.column),
            )
