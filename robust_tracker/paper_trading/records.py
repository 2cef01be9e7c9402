"""The part of a paper account's public face that keeps it true to a broker's account."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.files import roles
from robust_tracker.data.files.options import Options
from robust_tracker.data.files.positions import read_holdings
from robust_tracker.data.files.trades import read_purchases
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.quotes import check_holdings
from robust_tracker.export import FilePath
from robust_tracker.paper_trading.commands import instructions, reorganising
from robust_tracker.paper_trading.commands.stepping import resolve_date
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.sources import Reorganisation
from robust_tracker.paper_trading.store import file as account_file
from robust_tracker.paper_trading.venues import corrections, manual, statement
from robust_tracker.paper_trading.venues.fills_file import read_fills
from robust_tracker.paper_trading.views import orders, tax


class BrokerRecords:
    """Fills, mergers, tax and the broker's statements. It is a base of `PaperAccount` only."""

    path: Path

    def record_fills(
        self,
        fills: pd.DataFrame | FilePath,
        *,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        columns: Mapping[str, str] | None = None,
        account: str | None = None,
    ) -> str:
        """Book what was really traded, in an account with `venue="manual"`.

        Either every row is booked, or none. A fill that the account already has is left out, so
        the same growing file can be given every day. `undo` takes the last call back.

        Parameters
        ----------
        fills
            A table or a file with a row for each fill, and these columns:

            - id: the order's id, from `open_orders`. Leave it empty for a trade that the account
              did not order. Without this column, fills are matched to orders by symbol and side.
            - date, shares, price: of the fill, with the price in the asset's own currency. An order
              may be filled in parts, and after it has expired.
            - fee (optional): in the account's currency. It is a cost whatever its sign.
            - symbol, side: needed only without an id. The side is "buy" or "sell"; without one,
              negative shares are a sale.
            - fill_id (optional): the broker's name for the fill. It tells apart two fills with the
              same symbol, date, shares and price that are recorded in different calls.
            - time (optional, or in the date): a day's fills count in the order of their times.
            - acquired (optional): the purchase date of the lot that a sale takes, if it is not the
              one in `lots_to_sell`.
        dayfirst, decimal, encoding, sheet, columns, account
            See `read_trades`.

        Returns
        -------
        str
            The note that the account keeps.

        Raises
        ------
        DataError
            If a row cannot be read, names an unknown order or asset, fills more than is left of
            its order, or sells shares that an account with tax does not have. Also if a row looks
            like a recorded fill with one figure changed; use `correct_fill` for that.

        Examples
        --------
        >>> market = rt.load_sample("simulated")
        >>> market.prices.assign(IDX=market.index).to_csv("prices.csv")
        >>> day, strategy = market.prices.index[26], rt.EqualWeight(26)
        >>> account = rt.PaperAccount.init(
        ...     "manual.db", strategy, "prices.csv", index="IDX", as_of=day, venue="manual"
        ... )
        >>> orders = account.step(day).open_orders
        >>> account.record_fills(orders.assign(price=orders["reference_price"], fee=1.0))
        'Recorded 20 fills.'
        """
        named = roles.TRADES.checked(columns)
        options = Options(dayfirst, decimal, encoding=encoding, sheet=sheet, columns=named)
        lines = read_fills(fills, options, account)
        source = Path(fills).name if isinstance(fills, str | os.PathLike) else None
        with account_file.writing(self.path) as store:
            return manual.record_fills(store, resolve_date(None), lines, source)

    def fills(self) -> pd.DataFrame:
        """Return the real fills, the oldest first. A simulated account has none; see `orders`.

        Returns
        -------
        DataFrame
            Columns fill_id (the broker's, or else one such as "fill-7"), id (of the order, or
            empty), date, symbol, shares (below zero for a sale), price and fee.
        """
        with account_file.reading(self.path) as store:
            return orders.fills(store, SeenPrices.load(store))

    def correct_fill(
        self,
        fill_id: str,
        *,
        price: float | None = None,
        shares: float | None = None,
        fee: float | None = None,
        date: Any = None,
        symbol: str | None = None,
        side: str | None = None,
        acquired: Any = None,
        id: str | None = None,
    ) -> str:
        """Change a recorded fill, however old it is, and return a note on the change.

        Shares, cash, values and lots are worked out again from the fill's date. Later decisions and
        orders stand as they were. A file that still lists the old figures does not book them again.

        Parameters
        ----------
        fill_id
            From `fills`.
        price, shares, fee, date, symbol, side, acquired, id
            The right figures, as for `record_fills`; the others stay. A sale stays a sale unless
            you give `side`. To clear `acquired` or `id`, give "".
        """
        figures = {"price": price, "shares": shares, "fee": fee, "date": date, "symbol": symbol}
        figures |= {"side": side, "acquired": acquired, "id": id}
        changes = {name: value for name, value in figures.items() if value is not None}
        with account_file.writing(self.path) as store:
            return corrections.correct_fill(store, resolve_date(None), fill_id, changes)

    def remove_fill(self, fill_id: str) -> str:
        """Remove a recorded fill, with the effects of `correct_fill`. `undo` brings it back."""
        with account_file.writing(self.path) as store:
            return corrections.remove_fill(store, resolve_date(None), fill_id)

    def declare_merger(
        self,
        symbol: str,
        date: Any,
        *,
        into: str | None = None,
        ratio: float | None = None,
        cash: float | None = None,
        note: str = "",
    ) -> str:
        """Tell the account that each share of a stock becomes shares of another, or cash, or both.

        New shares take over the cost and the holding period of the old, lot by lot. A merger for
        cash alone is a sale. With both, each lot realises the lesser of its cash and its whole
        gain. If a merger is taxable in full, record it as two fills instead.

        A real account books a past merger on its own date, and a second declaration corrects the
        first. A simulated account books a past merger at its next bar.

        Parameters
        ----------
        symbol
            The stock that ends.
        date
            The first day on which it is not traded. It may be past, or still to come.
        into, ratio
            The new stock, and its shares for each old one. It need not be in the index. Until it
            has a price, it is valued at what the old shares were worth.
        cash
            For each old share, in the currency of its price.
        note
            Your own words, for the account's notes.

        Returns
        -------
        str
            The note that the account keeps.
        """
        return self._declare(reorganising.merger(symbol, date, into, ratio, cash), note)

    def declare_spin_off(
        self, symbol: str, date: Any, *, into: str, ratio: float, cost_share: float, note: str = ""
    ) -> str:
        """Tell the account that each share of a stock also gives `ratio` shares of `into`.

        `date` is the ex-date. `cost_share` is the fraction of each lot's cost that moves to the new
        shares, which the company publishes; they keep the lot's holding period. The same fraction
        makes up for the old stock's fall in the returns that the strategy sees. All else is as for
        `declare_merger`.
        """
        return self._declare(reorganising.spin_off(symbol, date, into, ratio, cost_share), note)

    def _declare(self, change: Reorganisation, note: str) -> str:
        with account_file.reading(self.path) as store:
            settings, (last, _) = AccountSettings.load(store), store.last_bar()
        today, reading = resolve_date(None), None
        if change.into is not None:
            into = instructions.clean_symbols("into", [change.into], settings.source)[0]
            change = change._replace(into=into)
            if into not in settings.assets:
                folder = settings.folder(self.path)
                reading = instructions.read_to_add(settings, folder, today, last, [into])
        with account_file.writing(self.path) as store:
            return reorganising.declare(store, today, change, reading, note)

    def reconcile(
        self, positions: Holdings | FilePath, *, book_cash: bool = False, **reader: Any
    ) -> pd.DataFrame:
        """Compare the shares and the cash with your broker's. Record all fills first.

        Parameters
        ----------
        positions
            The broker's file of positions, or `Holdings`.
        book_cash
            Book a difference in cash as interest or as a charge, which count in the returns as a
            deposit would not. That is refused if shares differ too, or if the difference is over
            5 % of the account's value. `undo` takes it back.
        **reader
            Options of `read_holdings`, such as `columns` and `account`.

        Returns
        -------
        DataFrame
            A row for each difference, and so none if all agrees: symbol ("(cash)" for the cash),
            account, broker, difference (the broker's less the account's) and likely_cause.
        """
        if isinstance(positions, str | os.PathLike):
            with account_file.reading(self.path) as store:
                currency = AccountSettings.load(store).source.currency
            positions = read_holdings(positions, **{"currency": currency, **reader})
        held = check_holdings(positions)
        if checks.flag("book_cash", book_cash):
            with account_file.writing(self.path) as store:
                return statement.book_cash(store, resolve_date(None), held)
        with account_file.reading(self.path) as store:
            return statement.differences(store, SeenPrices.load(store), held)

    def lots_to_sell(self) -> pd.DataFrame:
        """Return the lots that the open sales are planned to take. Name them to your broker.

        A fill of the order books these lots, unless it names another in the column `acquired`.

        Returns
        -------
        DataFrame
            Columns id (of the order), symbol, acquired, shares, cost (of a share), and the term and
            the gain of a sale now at the reference price, before any wash sale.
        """
        with account_file.reading(self.path) as store:
            return tax.lots_to_sell(store, SeenPrices.load(store))

    def tax_report(self, year: int) -> pd.DataFrame:
        """Return a year's sales as US Form 8949 lists them, the short-term ones first.

        It is a model, not tax advice: check it against your broker's Form 1099-B. A purchase up to
        30 days after the year's end can still change it. Sales before the account's opening, and
        dividends and funds' capital gains, are not in it.

        Returns
        -------
        DataFrame
            A row for each lot sold: symbol, shares, acquired, sold, proceeds (less fees), cost
            (with fees and earlier wash sales), disallowed (the loss that a wash sale defers), gain
            (proceeds less cost, plus disallowed) and term. Amounts are totals, in whole cents.
        """
        year = checks.integer("year", year, minimum=1900)
        with account_file.reading(self.path) as store:
            return tax.tax_report(store, SeenPrices.load(store), year)

    def add_other_purchases(
        self,
        purchases: pd.DataFrame | FilePath,
        *,
        columns: Mapping[str, str] | None = None,
        dayfirst: bool | None = None,
    ) -> str:
        """Tell the account of purchases in your other accounts, which can make a wash sale.

        `purchases` is a table or a file with the columns symbol, date and shares, or a broker's
        list of trades. They may be past or planned, and those that the account has are left out.
        `columns` and `dayfirst` are as for `read_trades`. The result is the note on them.
        """
        table = read_purchases(purchases, columns, dayfirst=dayfirst)
        with account_file.writing(self.path) as store:
            return instructions.add_other_purchases(store, resolve_date(None), table)
