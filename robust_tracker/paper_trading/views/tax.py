"""What an account with tax shows of its lots: those to sell, and a year's sales."""

import datetime as dt

import pandas as pd

from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.lots import day_of, trial_sale
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.book import current_book
from robust_tracker.paper_trading.views.orders import waiting_orders
from robust_tracker.tax.lots import Lots
from robust_tracker.tax.rules import LONG, TERMS
from robust_tracker.tax.tables import sales_table


def current_lots(store: Store, history: SeenPrices) -> Lots:
    """The lots as they stand now."""
    lots = current_book(store, history).book.lots
    if lots is None:
        raise AccountError(
            "The account keeps no tax lots. Turn them on with "
            "`change(execution=Execution(..., tax=Tax()))` / `paper change --tax`."
        )
    return lots


def lots_to_sell(store: Store, history: SeenPrices) -> pd.DataFrame:
    """See `PaperAccount.lots_to_sell`."""
    lots, ids, sales = current_lots(store, history), list[str](), []
    for order in waiting_orders(store, history):
        if order.left < 0:
            named = [(day_of(date), shares * order.split) for date, shares in order.lots.items()]
            taken = trial_sale(lots, order.symbol, -order.left, order.price, named)
            ids += [order.id] * len(taken)
            sales += taken
    table = sales_table(sales).assign(id=pd.Series(ids, dtype=str))
    table["gain"] -= table["disallowed"]
    return table[["id", "symbol", "acquired", "shares", "cost", "term", "gain"]]


def tax_report(store: Store, history: SeenPrices, year: int) -> pd.DataFrame:
    """See `PaperAccount.tax_report`. Each row adds up in whole cents."""
    lots = current_lots(store, history)
    sales = sales_table(lots.sales[lots.given_sales :]).rename(columns={"date": "sold"})
    sales = sales[sales["sold"].dt.year == year]
    table = sales[["symbol", "shares", "acquired", "sold"]].assign(
        proceeds=(sales["shares"] * sales["price"]).round(2),
        cost=(sales["shares"] * sales["cost"]).round(2),
        disallowed=sales["disallowed"].round(2),
    )
    is_washed_whole = (sales["disallowed"] > 0) & (sales["gain"].abs() < 0.005)
    loss = (table["cost"] - table["proceeds"]).round(2)
    table["disallowed"] = table["disallowed"].mask(is_washed_whole, loss)
    table["gain"], table["term"] = (table["disallowed"] - loss).round(2) + 0.0, sales["term"]
    return table.sort_values(
        ["term", "sold"], ascending=[False, True], kind="stable", ignore_index=True
    )


def this_year(lots: Lots) -> tuple[dict[str, float], dict[str, str]]:
    """The year's net gains by term, and the last day on which each stock must not be bought."""
    sales = sales_table(lots.sales)
    sales = sales[sales["date"].dt.year == lots.year]
    gains = {term: float(sales.loc[sales["term"] == term, "gain"].sum()) for term in TERMS}
    gains[LONG] += lots.capital_gains.get(lots.year, 0.0)
    barred = lots.barred_until()
    return gains, {str(x): str(dt.date.fromordinal(barred[x])) for x in sorted(barred, key=str)}
