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

        `returns` and `value` have a row for each bar, from the first.
        """
        years = (returns.index[-1] - returns.index[0]).days / 365.25
        growth, at_end = (1.0 + returns).prod(), value.groupby(value.index.year).last()
        found = {"before_tax": growth}
        for name, table in (("kept", self.by_year()), ("sold", self.by_year(liquidated=True))):
            for column in ("tax", "tax_with_other_gains"):
                left = 1.0 - table[column] / at_end.reindex(table.index).bfill()
                found[column.replace("tax", name)] = growth * left.clip(lower=0.0).prod()
        return {name: float(max(x, 0.0) ** (1.0 / years) - 1.0) for name, x in found.items()}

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
            lots.trade("fund", bought := max((dividend + flow) / price, -shares), price, 0.0)
            values.append((shares := shares + bought) * price)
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
