"""What a trade list realises, and what to know about its tax."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.book.planner import Planner
from robust_tracker.book.tax_planner import fill_of
from robust_tracker.data.quotes import names_text
from robust_tracker.tax.lots import Lots
from robust_tracker.tax.rules import FIFO, LONG, SHORT
from robust_tracker.tax.tables import dates_of, holdings_tables, lots_table, sales_table

SOON = 60  # days within which a lot is about to turn long term


def sell_outside(lots: Lots, sales: pd.DataFrame) -> Iterator[str]:
    """Book the sales of positions outside the universe, and name those without lots."""
    for sale in sales.itertuples():
        if lots.of(sale.symbol):
            lots.sell(sale.symbol, -sale.shares, (sale.amount + sale.cost) / sale.shares)
        else:
            yield f"The tax leaves out the sale of {sale.symbol}, whose lots were not given."


@dataclass(frozen=True, eq=False)
class OrderTax:
    """Some orders in a taxable account. `symbols` are the assets as the user spells them."""

    planner: Planner
    shares: Floats
    symbols: Sequence[Hashable] = ()

    @cached_property
    def after(self) -> Lots:
        book = self.planner.book.copy()
        book.apply(fill_of(self.planner, self.shares))
        assert book.lots is not None
        return book.lots

    @cached_property
    def realised(self) -> pd.DataFrame:
        table, tax = sales_table(self.after.sales[self.after.given_sales :]), self.after.tax
        table["tax"] = table["gain"] * np.where(
            table["term"] == LONG, tax.long_term, tax.short_term
        )
        return self._spelled(table)

    @property
    def total(self) -> float:
        return float(self.realised["tax"].sum())

    def holdings_tables(self) -> dict[str, pd.DataFrame]:
        return {name: self._spelled(x) for name, x in holdings_tables(self.after).items()}

    def fields(self) -> dict[str, Any]:
        """Those of `Plan`."""
        prices = dict(zip(self.after.symbols, self.planner.prices, strict=True))
        lots, barred = lots_table(self.after, prices), self.after.barred_until()
        is_soon = lots["long_term_from"] <= dates_of([self.after.today + SOON])[0]
        turning = lots[is_soon & (lots["term"] == SHORT)].sort_values("long_term_from")
        turning = turning[["symbol", "date", "shares", "gain", "long_term_from"]]
        until = self._spelled(pd.DataFrame({"symbol": [*barred], "day": dates_of(barred.values())}))
        return {
            "realised": self.realised,
            "tax": self.total,
            "turning_long": self._spelled(turning.reset_index(drop=True)),
            "no_buy_until": until.set_index("symbol")["day"].rename("no_buy_until"),
        }

    def notes(self, *, knows_sales: bool) -> Iterator[str]:
        before, sold = self.planner.book.lots, self.realised
        assert before is not None
        earlier = zip(before.sales, self.after.sales[: before.given_sales], strict=False)
        washed = [old.symbol for old, new in earlier if new.washed > old.washed]
        if washed := [*washed, *sold["symbol"][sold["disallowed"] > 0]]:
            yield (
                f"These orders make a wash sale in {names_text(dict.fromkeys(washed))}, so some of "
                'that loss cannot be deducted now. The preset "harvest" avoids this where it can.'
            )
        turns = sold["held_since"] + pd.DateOffset(years=1, days=-SOON) < sold["date"]
        if (early := sold[turns & (sold["term"] == SHORT) & (sold["gain"] > 0)]).size:
            saved = early["gain"].sum() * (before.tax.short_term - before.tax.long_term)
            yield (
                f"Gains in {names_text(early['symbol'].unique())} turn long term within {SOON} "
                f"days. At today's prices, waiting for that would save {saved:,.2f} in tax."
            )
        yield from self.planner.cap_notes(self.after.gains_this_year())
        if not knows_sales and self.planner.book.shares.any():
            yield (
                "Open lots do not show recent sales. If you sold at a loss in the last 30 days, "
                "give those sales in `realised` / `--realised`, or a purchase may wash that loss."
            )
        if len(sold) and before.tax.lots != FIFO:
            yield "Tell your broker to sell exactly these lots."
        yield (
            "The tax assumes that losses offset other gains. It is a model of US federal rules, "
            "not tax advice."
        )

    def _spelled(self, table: pd.DataFrame) -> pd.DataFrame:
        own = dict(zip(self.after.symbols, self.symbols, strict=False))
        return table.assign(symbol=pd.array([own.get(x, x) for x in table["symbol"]], object))
