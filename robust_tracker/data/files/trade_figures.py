"""A trade's price and fees, and what its amount shows about them."""

import re
from typing import NamedTuple

import numpy as np

from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.currencies import main_unit
from robust_tracker.data.files.list_cells import Records, Texts
from robust_tracker.data.files.options import DOUBT, Options
from robust_tracker.data.files.vocabulary import key

CONTRACT, HUNDREDTH = 100, 0.01
_LIKE_FEE = re.compile(r"(?i)fee|commis|charge|costs|brokerage|duty|gebühr|provision")


class Figures(NamedTuple):
    """Each row's numbers as written. An amount that is not given is 0."""

    shares: Floats
    prices: Floats
    fees: Floats
    amounts: Floats
    currencies: Texts
    fee_currencies: Texts
    # What shares × price must be multiplied by to give the amount: 1, CONTRACT for an option, or
    # HUNDREDTH for a bond or pence. NaN where there is no amount in the price's currency.
    scales: Floats

    @np.errstate(all="ignore")
    def unexplained(self, prices: Floats) -> Floats:
        """How far each amount is from shares × price, beyond the fees, which it may include."""
        gaps = np.abs(np.abs(self.amounts) - np.abs(self.shares * prices))
        return np.maximum(gaps - self.fees, 0)


def read_figures(records: Records, options: Options, shares: Floats, needed: Flags) -> Figures:
    """Read the figures. Words in their place are refused on the rows that are `needed`."""
    prices, units = records.numbers("price", options, needed), records.currencies("price")
    amounts = np.nan_to_num(records.numbers("amount", options, needed=False))
    rates, paid_in = records.numbers("rate", options, False), records.currencies("amount", False)
    is_other = np.array(
        [main_unit(x) != main_unit(y) for x, y in zip(units, paid_in, strict=True)], bool
    )
    is_converted = ((rates > 0) & (rates != 1)) | (is_other & (units != "") & (paid_in != ""))
    fees, fee_units = _fees(records, options, needed)
    scales = np.where((amounts == 0) | is_converted, np.nan, 1)
    figures = Figures(shares, prices, fees, amounts, units, fee_units, scales)
    if key(records.title("price")).startswith("av") and "status" not in records:
        prices = _not_running_average(records, options, figures, needed & (shares != 0))
    fits = [
        figures.unexplained(scale * prices) < 0.05 * np.abs(amounts) + 0.01
        for scale in (1, CONTRACT, HUNDREDTH)
    ]
    scales = scales * np.select(fits, [1, CONTRACT, HUNDREDTH], 1)
    return figures._replace(
        # Some brokers give the price of a purchase the sign of its amount.
        prices=np.where((amounts < 0) & fits[0], np.abs(prices), prices),
        currencies=np.where((scales == HUNDREDTH) & np.isin(units, ["", "GBP"]), "GBp", units),
        scales=scales,
    )


def check_amounts(records: Records, options: Options, figures: Figures, is_trade: Flags) -> None:
    """Doubt an amount that the rounding of the price and of the shares does not explain."""
    gaps = figures.unexplained(figures.scales * figures.prices)
    slack = 0.02 + 0.005 * np.abs(figures.shares) + 0.001 * figures.prices
    is_odd = is_trade & (gaps > slack)
    if is_odd.any():
        options.note(
            DOUBT,
            f"{records.places()[is_odd][0]}: {records.title('amount')!r} is {gaps[is_odd][0]:,.2f} "
            f"away from shares × price and the fees ({is_odd.sum()} of the rows are off). "
            "Check for fees that were not read, and for another currency.",
        )


def _not_running_average(
    records: Records, options: Options, figures: Figures, rows: Flags
) -> Floats:
    """Beside Price, Average Price is mostly an order's fill, but may be a position's cost."""
    column = records.choices["price"][-1]
    other = records.using("price", column).numbers("price", options, needed=False)
    is_checked = rows & (figures.scales == 1) & (other > 0)
    if is_checked.any():
        own, rival = (figures.unexplained(x)[is_checked].sum() for x in (figures.prices, other))
        return other if rival < own else figures.prices
    if (np.abs(other - figures.prices)[rows] > 0).any():
        options.note(
            DOUBT,
            f"{records.grid.source}: {records.title('price')!r} was read as the price, and "
            f"{records.header[column]!r} as an order's limit. Name the price in `columns`.",
        )
    return figures.prices


def _fees(records: Records, options: Options, needed: Flags) -> tuple[Floats, Texts]:
    """A broker may give its commission and other fees apart, and either with a minus sign.

    The sum of fees in different currencies is infinite.
    """
    fees, units = np.zeros(len(records.rows)), np.full(len(records.rows), "", dtype=object)
    for column in records.choices.get("fee", []):
        part = records.using("fee", column)
        fee = np.nan_to_num(np.abs(part.numbers("fee", options, needed)), posinf=np.inf)
        unit = np.where(fee > 0, part.currencies("fee", general=records.is_section), "")
        fees = np.where((unit != units) & (unit != "") & (units != ""), np.inf, fees + fee)
        units = np.where(unit == "", units, unit)
    known = {column for columns in records.choices.values() for column in columns}
    unread = [
        title
        for column, title in enumerate(records.header)
        if column not in known and _LIKE_FEE.search(key(title))
        if records.using("fee", column).marked("fee", "[1-9]")[needed].any()
    ]
    if unread and "fee" not in options.columns:
        options.note(
            DOUBT,
            f"{records.grid.source}: the column {unread[0]!r} was not read. If it holds fees, name "
            'all columns of fees in `columns`, as in {"fee": "Commission + Levy"}.',
        )
    return fees, units
