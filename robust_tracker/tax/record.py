"""What a finished run keeps of its tax, and the returns after that tax."""

import contextlib
import pickle
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats
from robust_tracker.tax.lots import Lots
from robust_tracker.tax.rules import Tax
from robust_tracker.tax.tables import dates_of, lots_table, sales_table

ADJUSTED_CLOSES = (
    "The market has no cash dividends. If its closes are adjusted for dividends, the tax counts "
    "those as gains, and finds too few losses. Give closes that leave them out, with "
    'Market(..., dividends=table), download_market(..., dividends="cash") or --dividends. For '
    "stocks that pay none, give an empty table."
)
# Each return after tax: its name, whether all is sold at the end, and its column in `Tax.by_year`.
_AFTER_TAX = [
    ("kept", False, "tax"),
    ("kept_with_other_gains", False, "tax_with_other_gains"),
    ("sold", True, "tax"),
    ("sold_with_other_gains", True, "tax_with_other_gains"),
]


@dataclass(frozen=True, eq=False)
class TaxRecord:
    """Saved backtests hold this class, so a new field needs a default."""

    tax: Tax
    realised: pd.DataFrame
    lots: pd.DataFrame  # those open at the last bar
    dividends: pd.Series  # for every year of the run
    last_date: pd.Timestamp
    opening_gain: float  # unrealised, in the opening holdings
    # The arguments that repeat the run blind to tax. They are packed apart, as a user's nominal may
    # not pickle or load, which must not cost the backtest.
    twin: bytes = b""
    capital_gains: pd.Series | None = None  # that funds paid out, by year

    def with_twin(self, *arguments: Any) -> "TaxRecord":
        with contextlib.suppress(Exception):
            return replace(self, twin=pickle.dumps(arguments))
        return self

    def by_year(self, *, liquidated: bool = False) -> pd.DataFrame:
        """With `liquidated`, all lots are sold at the last bar."""
        sales = [self.realised, *[self.lots.assign(date=self.last_date)] * liquidated]
        gains = pd.concat([table[["date", "term", "gain"]] for table in sales])
        return self.tax.by_year(gains, self.dividends, self.capital_gains)

    def annual_returns(self, returns: pd.Series, value: pd.Series) -> dict[str, float]:
        """Each year's tax is paid from the portfolio at the year's last bar, or a saving invested.

        Money that was withdrawn during a year bears its part of that year's tax. After that, time
        and tax count only by the share of the money that stayed. `returns` and `value` have a row
        for each bar, from the first.
        """
        times = np.asarray((returns.index - returns.index[0]).days / 365.25)
        growth, year = (1.0 + returns).cumprod(), returns.index.year
        if growth.iloc[-1] <= 0:
            return dict.fromkeys(["before_tax", *(name for name, _, _ in _AFTER_TAX)], -1.0)
        units = value / growth  # as in a fund; only deposits and withdrawals change them
        staying = (units / units.cummax()).shift(fill_value=1.0)  # in the period up to each bar
        outflows = (-units.diff() * growth).fillna(0.0)
        withdrawn = outflows[::-1].groupby(year[::-1]).agg(lambda x: max(x.cumsum().max(), 0.0))
        taxed = value.groupby(year).last() + withdrawn
        weight = np.maximum(staying, units / units.cummax()).groupby(year).max()
        before_tax = growth.iloc[-1] ** (1.0 / times[-1])
        years_invested = staying.to_numpy()[1:] @ np.diff(times)
        found = {"before_tax": float(before_tax - 1.0)}
        tables = {liquidated: self.by_year(liquidated=liquidated) for liquidated in (False, True)}
        for name, liquidated, column in _AFTER_TAX:
            tax = tables[liquidated][column]
            left = (1.0 - tax / taxed.reindex(tax.index).bfill()).clip(lower=0.0)
            left **= weight.reindex(tax.index).bfill()
            found[name] = float(before_tax * left.prod() ** (1.0 / years_invested) - 1.0)
        return found

    def of_index_fund(
        self, start: float, returns: pd.Series, yields: pd.Series, flows: Floats
    ) -> tuple["TaxRecord", pd.Series]:
        """The record and the value of a fund with the index's `returns`, and these dividend yields.

        It starts with the same value and unrealised gain, and its dividends are reinvested.
        """
        lots, shares, values = Lots(self.tax, ["fund"]), start, []
        prices = ((1.0 + returns) * (1.0 - yields)).cumprod()
        lots.today = returns.index[0].toordinal()
        lots.buy("fund", shares, prices.iloc[0] - self.opening_gain / start)
        opening = lots.copy()
        for (date, price), paid, flow in zip(prices.items(), yields, flows, strict=True):
            lots.today, dividend = date.toordinal(), shares * price * paid / (1.0 - paid)
            lots.receive(dividend)
            bought = max((dividend + flow) / price, -shares)
            lots.trade("fund", bought, price, 0.0)
            shares += bought
            values.append(shares * price)
        record = record_of(lots, prices.to_numpy()[-1:], opening, np.ones(1))
        return record, pd.Series(values, returns.index)


def record_of(lots: Lots, closes: Floats, opening: Lots, opening_closes: Floats) -> TaxRecord:
    """The record of a run that went from `opening` to `lots`. Closes are by position."""
    now, then = (
        lots_table(each, dict(zip(lots.symbols, prices, strict=True))).dropna(subset="gain")
        for each, prices in ((lots, closes), (opening, opening_closes))
    )
    years = range(opening.year, lots.year + 1)
    return TaxRecord(
        lots.tax,
        sales_table(lots.sales[lots.given_sales :]),
        now.reset_index(drop=True),
        pd.Series([lots.dividends.get(year, 0.0) for year in years], years, float),
        dates_of([lots.today])[0],
        float(then["gain"].sum()),
        capital_gains=pd.Series(lots.capital_gains, dtype=float),
    )
