"""An account's report: the comparison's page, with the account's own part on top."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from robust_tracker.analysis.comparison import Comparison
from robust_tracker.paper_trading.feed.history import SeenPrices, day_after
from robust_tracker.paper_trading.store.schema import BOOKS
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.views.orders import open_orders, orders_after
from robust_tracker.paper_trading.views.status import read_status
from robust_tracker.strategy.files import from_settings

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio

_RECENT_NOTES = 30
_RECENT_DATES = 3


def account_html(
    store: Store, history: SeenPrices, folder: Path, portfolios: list["TrackerPortfolio"]
) -> str:
    """The whole page."""
    from robust_tracker.report.pages import report_html

    settings, status = (
        history.settings.at(day_after(history.dates[-1])),
        read_status(store, history),
    )
    names = [settings.names[book] for book in BOOKS]
    strategies = [from_settings(settings.strategies[book], folder) for book in BOOKS]
    comparison = Comparison(
        dict(zip(names, portfolios, strict=True)),
        dict(zip(names, strategies, strict=True)),
        settings.execution,
        settings.loss,
    )
    positions = status.positions.astype(object)
    for column in ("weight", "target", "drift"):
        positions[column] = (status.positions[column].round(4) + 0.0).map("{:.2%}".format)
    return report_html(
        comparison,
        "account.html",
        status=status,
        positions=positions.rename(columns=str.capitalize),
        cash=_cash(store),
        orders=_headed(_recent_orders(store, history)),
        open_orders=_headed(open_orders(store, history).drop(columns="status")),
        notes=store.notes(_RECENT_NOTES),
    )


def _cash(store: Store) -> pd.DataFrame:
    sums = store.cash_by_kind().rename(str.capitalize)
    sums["Balance"] = sums.sum()
    return (sums.round(2) + 0.0).map("{:,.2f}".format).to_frame("Amount")


def _recent_orders(store: Store, history: SeenPrices) -> pd.DataFrame:
    """The orders of the last few dates that had any, the newest first."""
    orders = orders_after(store, history, "").drop(columns=["catch_up", "id"])
    orders = orders[orders["date"].isin(orders["date"].unique()[-_RECENT_DATES:])]
    return orders.sort_values("date", ascending=False, kind="stable")


def _headed(orders: pd.DataFrame) -> pd.DataFrame:
    orders = orders.set_index("date")
    return orders.rename(columns=lambda name: name.replace("_", " ").capitalize())
