"""Deposits and withdrawals from a list of dates and amounts."""

from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.data.files import roles
from robust_tracker.data.files.lists import Schema, reading
from robust_tracker.data.files.options import Options
from robust_tracker.data.files.vocabulary import DATES

_WORDS = {
    "date": DATES,
    "amount": ("amount", "flow", "cashflow", "deposit"),
    "withdrawal": ("withdrawal*",),
    "type": ("type", "action", "side", "kind", "transactiontype", "direction"),
    "currency": ("currency",),
}
_ROLES = roles.Roles(_WORDS, "date amount withdrawal type currency")
_FLOWS = Schema("deposits and withdrawals", _ROLES, "date amount|withdrawal", "--flows-column")


def read_flows(
    source: Any, columns: Any, currency: str | None, **given: Any
) -> list[tuple[pd.Timestamp, float]]:
    """Each date with its amount. A column Type or Withdrawal may stand for the minus sign."""
    options = Options(**given, columns=_ROLES.checked(columns))
    flows: list[tuple[pd.Timestamp, float]] = []
    with reading(source, _FLOWS, options) as lists:
        for records in lists:
            (dates,) = records.dates(options, "date")
            paid, taken = (records.numbers(x, options) for x in ("amount", "withdrawal"))
            is_lacking = dates.isna() | (np.isnan(paid) & np.isnan(taken))
            records.reject(is_lacking, " needs a date and an amount. Fill it in, or remove it.")
            amounts = np.nan_to_num(paid) - np.abs(np.nan_to_num(taken))
            if "type" in records:
                is_out = records.holds("type", lambda text: "withdraw" in text.lower())
                is_in = records.holds("type", lambda text: "deposit" in text.lower())
                records.reject(is_in == is_out, " must have the type Deposit or Withdrawal.")
                amounts = np.where(is_out, -np.abs(amounts), amounts)
            units = records.currencies("amount")
            own = currency or next(filter(None, units), "")
            records.reject(~np.isin(units, ["", own]), f" needs its amount in {own}. Convert it.")
            flows += zip(dates, amounts.tolist(), strict=True)
    options.warn_of_doubts()
    return flows
