"""The paper account's public face."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import pandas as pd

from robust_tracker import checks
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.periods import date_argument, label_text
from robust_tracker.errors import ParameterError, RuinWarning
from robust_tracker.export import FilePath, write_text
from robust_tracker.paper_trading.commands import instructions
from robust_tracker.paper_trading.commands.opening import describe_source, open_account
from robust_tracker.paper_trading.commands.stepping import StepResult, resolve_date, take_step
from robust_tracker.paper_trading.commands.transfer import account_holdings, check_holdings
from robust_tracker.paper_trading.errors import STOPS
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.records import BrokerRecords
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store import file as account_file
from robust_tracker.paper_trading.store.schema import (
    BOOKS,
    CLOSE,
    DIVIDEND,
    MAIN,
    REBALANCE,
    SIMULATED,
    SPLIT,
    TWIN,
)
from robust_tracker.paper_trading.store.tables import END, Store
from robust_tracker.paper_trading.views.orders import open_orders, orders_after
from robust_tracker.paper_trading.views.page import account_html
from robust_tracker.paper_trading.views.status import Status, read_status
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.files import from_settings, load_strategy

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio


class PaperAccount(BrokerRecords):
    """A paper-trading account in one SQLite file. `PaperAccount.init` makes a new one.

    The file is open only during a call, so a program never needs to release it.

    Parameters
    ----------
    path
        An existing account.

    Raises
    ------
    AccountError
        If the file is not a paper account, or is from a newer release.

    Examples
    --------
    >>> market = rt.load_sample("simulated")
    >>> market.prices.assign(IDX=market.index).to_csv("prices.csv")
    >>> dates, held = market.prices.index, rt.Holdings({market.prices.columns[0]: 100}, cash=500)
    >>> account = rt.PaperAccount.init(
    ...     "a.store", rt.EqualWeight(26), "prices.csv", index="IDX", holdings=held, as_of=dates[26]
    ... )
    >>> len(account.step(dates[27]).bars)
    2
    >>> account.deposit(10_000)
    'Deposit of 10,000.00, booked from the next bar.'
    >>> account.undo()
    'Undid this entry: Deposit of 10,000.00, booked from the next bar.'
    """

    def __init__(self, path: FilePath) -> None:
        self.path = _absolute(path).resolve()
        self._settings()

    def __repr__(self) -> str:
        return f"PaperAccount({str(self.path)!r})"

    @classmethod
    def init(
        cls,
        path: FilePath,
        strategy: Tracker | FilePath,
        files: FilePath | list[FilePath] | None = None,
        *,
        tickers: str | Iterable[str] | None = None,
        index: FilePath | None = None,
        assets: Iterable[str] | None = None,
        start: Any = None,
        frequency: str | None = None,
        execution: Execution | None = None,
        as_of: Any = None,
        stale_days: int | None = None,
        jump_limit: float = 0.4,
        turnover_limit: float | None = None,
        holdings: Holdings | FilePath | None = None,
        constituents: FilePath | list[FilePath] | None = None,
        exchange: str | None = None,
        venue: str = SIMULATED,
        split_adjusted: bool = False,
        scores: FilePath | None = None,
        **reader: Any,
    ) -> Self:
        """Make an account. Nothing is traded until its first step.

        Parameters
        ----------
        path
            A file that does not exist yet.
        strategy
            A strategy, its file, or the name of a preset.
        files, tickers
            The source of prices: either files or folders that you keep updating, or Yahoo symbols.
            With neither, the account downloads the symbols in `constituents` from Yahoo.
        index
            The index's column, file or Yahoo symbol.
        assets
            Use only these columns of the files.
        start
            The first date of the past prices to read. From Yahoo, the default is as much as the
            strategy's window needs.
        frequency : {"daily", "weekly", "monthly", "quarterly"}, optional
            Make longer bars from the source's rows.
        execution
            Cash and costs.
        as_of
            The first decision is at the last bar finished by this date; by default today.
        stale_days
            A step stops if the newest prices are more than this many days old. The default is 5,
            plus the days between two rows if the rows are not daily.
        jump_limit
            A step stops if a price rises by more than this share in one bar, or falls by the same
            factor: 0.4 stops at +40 % and at −28.6 %. A step also stops if a holding's move, net
            of the index's, is within 4 % of what a usual split would cause, unless the holding
            had as large a move in the 26 bars before. A stock that the account neither holds nor is
            about to buy only gets a note.
        turnover_limit
            A step stops if a rebalance's purchases plus sales exceed this share of the value.
        holdings
            The shares and cash held on `as_of`, or their file, in place of the execution's cash.
            The file may be another paper account. With `max_assets`, a held stock stays unless a
            swap is worth its costs. A held stock that is not among the assets is sold at the first
            rebalance, and a held stock without a price is an error.
        constituents
            Files or folders of the index's members, weights and sectors, which you keep updating.
            A list without a date counts from the next bar; its weights count only once the account
            has caught up with the newest prices. If you give `assets`, the account adds no new
            members. If you give `tickers`, today's members that you leave out are never added.
        exchange
            The trading calendar, by its name in the package exchange-calendars, such as "XNYS".
            The account finds the calendar of Yahoo's tickers itself, if they all share one and the
            last 60 rows of prices fit it.
        venue : {"simulated", "manual", "alpaca"}
            Where the orders are filled. "simulated" fills them at the close. "manual" leaves them
            open until you call `record_fills`. "alpaca" sends them to Alpaca's paper service, with
            the keys in the environment variables APCA_API_KEY_ID and APCA_API_SECRET_KEY; the
            account then opens with Alpaca's positions and cash, not with the execution's cash.
            The twin is always simulated, and with real orders the `delay` applies only to the twin.
        split_adjusted
            The files' closes are adjusted for splits, as Yahoo's are. Then only a move beyond the
            `jump_limit` stops a step, and only if it came from one row to the next.
        scores
            A file or a folder for `read_scores`, which you keep updating. The account stores each
            bar's scores. New ones without a date count from the newest bar of the next step.
        **reader
            Options of `read_market`. `membership` must be a path, and also serves tickers.
            `dividends` must be a path or "cash"; Yahoo's dividends are always paid in cash.
            With `currency`, the account converts all prices to that currency, at the rates in the
            file `fx` or else at Yahoo's. Its orders then have the columns currency and local_price.

        Returns
        -------
        PaperAccount
        """
        file = _absolute(path)
        account_file.check_vacant(file)
        rule, reader = (
            _strategy(strategy),
            {**reader, "constituents": constituents, "scores": scores},
        )
        source = describe_source(
            file.parent, files, tickers, index, assets, start, frequency, exchange, reader
        )
        is_adjusted = checks.flag("split_adjusted", split_adjusted)
        source = dataclasses.replace(source, split_adjusted=is_adjusted)
        costs, held = check_execution(execution), check_holdings(holdings, source)
        limits = (stale_days, jump_limit, turnover_limit)
        open_account(file, rule, source, costs, held, resolve_date(as_of), limits, venue)
        return cls(file)

    def step(
        self, as_of: Any = None, *, accept: str | Iterable[str] = (), dry_run: bool = False
    ) -> StepResult:
        """Trade every finished bar that the account has not seen, in one transaction.

        With `venue="alpaca"`, a step also books the broker's fills and then sends the open orders,
        even if there is no new bar.

        Parameters
        ----------
        as_of
            Read no bar after this date; by default today.
        accept
            The safeguards to override in this step: "stale", "missing", "jump", "turnover",
            "strategy", "dividend" or "broker". A stopped step's error says which is needed.
        dry_run
            Return the same result, but write nothing and send nothing.

        Returns
        -------
        StepResult

        Raises
        ------
        StepStopped
            If a safeguard applies. As after any error, the account is unchanged. The one
            exception is a broker that stops answering: the step's orders then stay open, and the
            next step sends those that the broker lacks.

        Notes
        -----
        - A dividend from Yahoo is doubtful, and stops the step, in four cases. It is in another
          currency, for which Yahoo has no rate. It is over 5 % of the price, but the price, net of
          the index's move, fell by less than half the dividend. It is 50 to 200 times the previous
          dividend. Or it may include a capital gain that a fund paid on the same day; if that gain
          is over 2 % of the price, the price's fall settles the question instead.
        - Each step compares the account's last 100 bars with the source. If most of an asset's
          prices have changed, including the latest, the account takes the change for an adjustment
          for a dividend or a split, and a simulated one scales its shares. A split or dividend
          whose date the source moves by up to ten days is not booked again.
        - A step downloads Yahoo's prices from 45 days before the account's last bar, without the
          cache. It downloads an asset's whole history only if those prices have changed. Yahoo's
          errors are repaired only for stocks listed in London, Johannesburg and Tel Aviv.
        - The account stores `window.memory` and the nominal's state between steps, if they hold
          only numbers, text, None, lists, tuples, dicts, numeric arrays and Series, and timestamps
          without a time zone. After an upgrade of the file, a rename or an accepted change of code,
          the next rebalance makes all earlier decisions again, to rebuild that state. A note says
          so if the last of them then comes out differently.
        """
        given = accept if isinstance(accept, Iterable) and not isinstance(accept, str) else [accept]
        accepted = {checks.choice("accept", reason, STOPS) for reason in given}
        result = take_step(
            self.path, resolve_date(as_of), accepted, checks.flag("dry_run", dry_run)
        )
        if result.value <= 0:
            warnings.warn(
                f"The account is ruined: its value is {result.value:,.2f}, and it trades no more. "
                "To limit the risk in a new account, set the constraint long_only or max_gross.",
                RuinWarning,
                stacklevel=2,
            )
        return result

    def deposit(self, amount: float, date: Any = None, *, note: str = "") -> str:
        """Pay money into the account and its twin, or with a negative amount take it out.

        The money is booked at a bar's close, before the trades. If no rebalance is due, the
        execution's `cash_placement` says how it is invested or raised; by default all holdings
        grow or shrink alike. A withdrawal that the cash covers sells nothing, and a note says so
        if most of a deposit has to stay in cash.

        Such orders ignore the delay. They count as turnover, but not towards the `turnover_limit`.
        A withdrawal must be less than the account's value.

        Parameters
        ----------
        amount
            In the currency of the prices.
        date
            Book the money at the first new bar on or after this date; by default at the next bar.
        note
            Your own words, for the account's notes.

        Returns
        -------
        str
            The note that the account keeps.
        """
        with account_file.writing(self.path) as store:
            return instructions.deposit(store, resolve_date(None), amount, date, note)

    def declare_split(self, symbol: str, ratio: float, date: Any, *, note: str = "") -> str:
        """Tell the account of a split that the source neither reports nor adjusts for.

        The split is booked once, even if the source reports it later. If the split is in the past,
        a real account books it on its own date. A simulated one adds the missing shares at the next
        step; to correct its steps since the split as well, `undo` them first.

        Parameters
        ----------
        symbol
            The asset that splits.
        ratio
            New shares for each old one: 1.25 for a 5-for-4 split, 0.1 for 1-for-10.
        date
            The first day at the new price. It may be past, or still to come.
        note
            Your own words, for the account's notes.

        Returns
        -------
        str
            The note that the account keeps.
        """
        if (ratio := checks.number("ratio (new shares for each old one)", ratio, above=0)) == 1:
            raise ParameterError("A ratio of 1 is not a split. For a 5-for-4 split, give 1.25.")
        with account_file.writing(self.path) as store:
            return instructions.declare(store, resolve_date(None), SPLIT, symbol, ratio, date, note)

    def declare_dividend(self, symbol: str, amount: float, date: Any, *, note: str = "") -> str:
        """Tell the account of a dividend. It replaces whatever the source reports for that date.

        `amount` is the cash per share, in the price's currency, and may be 0. `date` is the
        ex-date. `note` and the result are as for `declare_split`.

        Do not declare dividends if your prices are adjusted closes, which already include them. To
        correct a dividend that the account has booked, `undo` that step first.
        """
        amount = checks.number("amount", amount, minimum=0)
        with account_file.writing(self.path) as store:
            return instructions.declare(
                store, resolve_date(None), DIVIDEND, symbol, amount, date, note
            )

    def change(
        self,
        *,
        strategy: Tracker | FilePath | None = None,
        execution: Execution | None = None,
        add: str | Iterable[str] = (),
        exclude: str | Iterable[str] = (),
        rename: Mapping[str, str] | None = None,
        date: Any = None,
        note: str = "",
    ) -> str:
        """Change the strategy, the costs or the assets, of the account and its twin.

        Parameters
        ----------
        strategy
            The new strategy rebalances at its first bar, starting from the account's holdings. It
            remembers nothing of the old strategy's decisions.
        execution
            New costs, in place of all the old ones. Its `cash` is ignored, and its `delay` must
            equal the account's.
        add
            Assets that the strategy may hold from now on: new ones, whose past prices are read from
            the source, or ones that you excluded earlier. They need not be in the index.
        exclude
            Assets to sell at the next rebalance, and not to buy again. The strategy then treats
            them as if they had left the index. To avoid a stock but still model it as part of the
            index, give a strategy with `Constraints(exclude=…)` instead.
        rename
            Changes of symbol, such as {"FB": "META"}. They apply at once, and the source may then
            use either symbol.
        date, note
            See `deposit`.

        Returns
        -------
        str
            The note that the account keeps.
        """
        settings, today = self._settings(), resolve_date(None)
        rule = None if strategy is None else _strategy(strategy)
        costs = None if execution is None else check_execution(execution)
        wanted = instructions.check_change(settings.source, rule, costs, add, exclude, rename)
        folder, reading = settings.folder(self.path), None
        if wanted.add:
            with account_file.reading(self.path) as store:
                last, _ = store.last_bar()
            reading = instructions.read_to_add(settings, folder, today, last, wanted.add)
        with account_file.writing(self.path) as store:
            return instructions.change(store, today, folder, wanted, reading, date, note)

    def rebalance(self, date: Any = None, *, note: str = "") -> str:
        """Make the account and its twin rebalance at the next bar, whatever their schedule says.

        The schedule's own dates stay as they are. `date`, `note` and the result are as for
        `deposit`.
        """
        with account_file.writing(self.path) as store:
            return instructions.schedule(store, resolve_date(None), REBALANCE, date, note)

    def close(self, date: Any = None, *, note: str = "") -> str:
        """Make the account and its twin sell everything at the next bar, and then stop trading.

        What cannot be sold at that bar is ordered again at each later one. Once the account holds
        no shares, its record ends and a step does nothing. `undo` reopens it. `date`, `note` and
        the result are as for `deposit`.
        """
        with account_file.writing(self.path) as store:
            return instructions.schedule(store, resolve_date(None), CLOSE, date, note)

    def undo(self) -> str:
        """Take back the last thing that changed the account, and return a note that names it.

        That may be a step, a recording or a correction of fills, a deposit, a declaration or a
        change. Each further call goes one further back, as far as the opening. To redo a step, step
        again. What was sent to Alpaca or filled there cannot be taken back.
        """
        with account_file.writing(self.path) as store:
            return instructions.undo(store, resolve_date(None))

    def status(self) -> Status:
        """Return the positions, the gain, the next rebalance, and the tracking error."""
        with account_file.reading(self.path) as store:
            return read_status(store, SeenPrices.load(store))

    def holdings(self) -> Holdings:
        """Return the shares and the cash that `status` shows, as `Tracker.plan` takes them.

        In an account with tax, the result also has the open `lots`, and this year's sales in
        `realised`.
        """
        self._settings()
        return cast(Holdings, account_holdings(self.path))

    def orders(self, *, history: bool = False, since: Any = None) -> pd.DataFrame:
        """Return the orders of the last step that made any. They may have been filled long ago.

        To find what is still to be sent, use `open_orders`. A simulated account lists an order
        here once it is filled, under the date of its fill.

        Parameters
        ----------
        history
            Return the orders of all steps.
        since
            Return the orders of this date and later.

        Returns
        -------
        DataFrame
            Columns date, symbol, side, shares, reference_price, reason, catch_up, id and status
            ("open", "filled", "expired", "cancelled" or "rejected"). Real orders also have the
            shares `filled`, their mean `fill_price` and their `fee`. `reference_price` is the close
            that an order was sized with. `catch_up` is True if the order was made for a missed
            bar, at a price that could no longer be had.
        """
        after = "" if checks.flag("history", history) else None
        if since is not None:
            after = label_text(date_argument("since", since) - pd.Timedelta(days=1))
        with account_file.reading(self.path) as store:
            return orders_after(store, SeenPrices.load(store), after)

    def open_orders(self) -> pd.DataFrame:
        """Return the orders that are still to be filled, sales first.

        A simulated account has some only with a `delay`. Their shares are then an estimate at the
        last closes, because the fill sizes them again at its own prices.

        Returns
        -------
        DataFrame
            Columns id, symbol, side, shares (those not filled yet), reference_price, date (of the
            decision), reason and status. An order keeps its id for ever.
        """
        with account_file.reading(self.path) as store:
            return open_orders(store, SeenPrices.load(store))

    def portfolio(self, *, twin: bool = False) -> "TrackerPortfolio":
        """Return the account's history, or its non-robust twin's, as a vectorbt portfolio.

        Shares and prices are in today's units, so a split causes no jump in either.
        """
        book = TWIN if checks.flag("twin", twin) else MAIN
        # On a copy, so that vectorbt's compilation does not hold up a step.
        with account_file.rehearsal(self.path) as store:
            return _portfolio(store, SeenPrices.load(store), book)

    def report(self, path: FilePath) -> None:
        """Write an HTML report: positions, cash, orders and notes, and the account's tracking."""
        self._check_destination(path)
        with account_file.rehearsal(self.path) as store:
            history = SeenPrices.load(store)
            portfolios = [_portfolio(store, history, book, for_page=True) for book in BOOKS]
            page = account_html(store, history, history.settings.folder(self.path), portfolios)
        write_text(path, page)

    def _settings(self) -> AccountSettings:
        """The settings without the instructions."""
        with account_file.reading(self.path, only_settings=True) as store:
            return AccountSettings.load(store, with_instructions=False)

    def _terms(self) -> tuple[Callable[[], Tracker], Execution]:
        """What loads the latest strategy, and the latest costs."""
        with account_file.reading(self.path) as store:
            settings = AccountSettings.load(store).at(END)
        stored, folder = settings.strategies[MAIN], settings.folder(self.path)
        return lambda: from_settings(stored, folder), settings.execution

    def _check_destination(self, path: FilePath) -> None:
        """Refuse to write over the account or its inputs, or into a folder of its prices."""
        settings, file = self._settings(), _absolute(path).resolve()
        folder = settings.folder(self.path)
        inputs = [(folder / name).resolve() for name in (*settings.source.paths(), *settings.code)]
        if file in (self.path, *inputs) or (file.parent in inputs and file.suffix != ".html"):
            raise ParameterError(
                f"{path} is the account's file, or among its inputs. Write to another place."
            )


def _portfolio(
    store: Store, history: SeenPrices, book: str, *, for_page: bool = False
) -> "TrackerPortfolio":
    # vectorbt takes seconds to import, and a step does not need it.
    from robust_tracker.paper_trading.views.portfolio import to_portfolio

    return to_portfolio(store, history, book, for_page=for_page)


def _strategy(given: Any) -> Tracker:
    strategy = load_strategy(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(strategy, Tracker):
        raise ParameterError(f"strategy must be a Tracker or its file; got {strategy!r}.")
    return strategy


def _absolute(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ParameterError(f"path must be the name of a file; got {path!r}.")
    file = Path(path).expanduser()
    return file.parent.resolve() / file.name
