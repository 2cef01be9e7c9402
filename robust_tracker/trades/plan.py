"""A trade list, and what it does to the portfolio."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from robust_tracker.data.broker_files import basket_text, positions_text
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.periods import label_text
from robust_tracker.export import FilePath, csv_text, deliver, json_text
from robust_tracker.risk.snapshot import Risk
from robust_tracker.trades.display import plan_html, plan_text


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The result of `Tracker.plan`. Amounts are in the currency of the account.

    Attributes
    ----------
    market : str
        The market's name.
    date
        The date of the closes that the orders are sized with.
    orders : DataFrame
        Sales first, then purchases, each largest first: symbol, side ("buy" or "sell"), shares
        (above zero), reference_price, amount, cost (fees and slippage), weight_before,
        weight_after, short_sale (whether a sale is of shares that are not held), and the currency
        and local_price in which the asset is quoted. The weights are shares of `value`.
    after : Holdings
        All positions and the cash once every order is filled.
    value : float
        The cash, the deposit and the holdings among the strategy's assets, before costs.
    turnover : float
        Purchases plus sales, as a share of `value`.
    risk_before, risk_after : Risk
        The tracking error to expect of the holdings as they were given, and of `after`. Each also
        has the `exposures` to any scores.
    target : Series
        The weights that the strategy wants, before bands and rounding.
    binding : tuple of str
        The limits that the target weights have reached, such as "max_weight: AAPL".
    worthwhile : bool
        False if there are no orders, or if the orders cost more than they lower the expected annual
        tracking error. Orders that must move cash or restore a limit always count as worthwhile.
    notes : tuple of str
        Positions and orders that were left alone, and other things to know before trading.
    realised : DataFrame or None
        With `Execution(tax=...)`, the lots to sell, as `realised_gains` returns them, with the
        `tax` on each. Without tax, this and the next three are None.
    tax : float or None
        The tax on these orders. Below zero it is a saving, if there are other gains to offset.
    turning_long : DataFrame or None
        The lots that stay and turn long term within 60 days, with their gain at today's prices.
    no_buy_until : Series or None
        By symbol, the last date on which a purchase in any of your accounts would wash a loss.

    Examples
    --------
    >>> market, held = rt.load_sample("simulated"), rt.Holdings({"SIM01": 40}, cash=9_000)
    >>> plan = rt.EqualWeight(rebalance=13).plan(market, held, as_of="2024-12-20")
    >>> plan.orders["side"].value_counts().to_dict()
    {'buy': 19, 'sell': 1}
    """

    market: str
    date: Any
    orders: pd.DataFrame
    after: Holdings
    value: float
    turnover: float
    risk_before: Risk
    risk_after: Risk
    target: pd.Series
    binding: tuple[str, ...]
    worthwhile: bool
    notes: tuple[str, ...]
    realised: Any = None
    tax: float | None = None
    turning_long: Any = None
    no_buy_until: Any = None

    def to_csv(self, path: FilePath | None = None) -> str | None:
        """Write the orders as CSV. Without a path, return the text.

        A symbol that a spreadsheet would run as a formula is written as plain text.
        """
        return deliver(csv_text(self.orders, index=False), path)

    def to_basket(self, path: FilePath | None = None) -> str | None:
        """Write the orders as a basket file for Interactive Brokers. Without a path, return it.

        The file holds market orders for the day. Fractions of a share are left out, with a warning.
        """
        return deliver(basket_text(self.orders), path)

    def to_positions(self, path: FilePath | None = None) -> str | None:
        """Write the shares and the cash after the orders as CSV. Without a path, return the text.

        `read_holdings` reads the file. With tax, `read_lots` reads the lots from the same file.
        Positions that are not shares, such as options, are left out.
        """
        return deliver(positions_text(self.after), path)

    def to_json(self, path: FilePath | None = None) -> str | None:
        """Write everything as JSON. Without a path, return it."""
        risks = {
            name: {"expected": risk.expected, "upper": risk.upper, "calibrated": risk.calibrated}
            | {"exposures": risk.exposures.to_dict("index")}
            for name, risk in (("risk_before", self.risk_before), ("risk_after", self.risk_after))
        }
        after = {"shares": self.after.shares, "cash": self.after.cash}
        record = {**vars(self), "orders": self.orders.to_dict("records"), "after": after, **risks}
        for name in ("realised", "turning_long"):
            record[name] = None if self.tax is None else record[name].to_dict("records")
        record = {name: value for name, value in record.items() if value is not None}
        return deliver(json_text(record) + "\n", path)

    def to_html(self, path: FilePath | None = None) -> str | None:
        """Write one page that works offline. Without a path, return it."""
        return deliver(plan_html(self), path)

    def __str__(self) -> str:
        return plan_text(self)

    def __repr__(self) -> str:
        risks = f"{self.risk_before.expected:.2%} to {self.risk_after.expected:.2%}"
        return (
            f"<Plan at {label_text(self.date)}: {len(self.orders)} orders, expected error {risks}>"
        )
