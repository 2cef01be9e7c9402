"""Real orders, and how far each has been filled."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from robust_tracker.paper_trading.sources import Action
from robust_tracker.paper_trading.store.schema import DISTRIBUTIONS, FILLED, OPEN
from robust_tracker.paper_trading.store.tables import END, Store

# Fewer shares than this are only the rounding of a file or of a broker.
DUST = 1e-6
SHORT_SALE = "short sale"


class Splits:
    """Converts shares of one date into shares of another."""

    def __init__(self, actions: Iterable[Action]) -> None:
        self._of: dict[str, list[Action]] = defaultdict(list)
        for action in actions:
            if action.kind not in DISTRIBUTIONS:
                self._of[action.symbol].append(action)

    def ratio(self, symbol: str, since: str, until: str = END) -> float:
        """What one share of the date `since` has become by the date `until`."""
        return math.prod(x.factor for x in self._of[symbol] if since < x.ex_date <= until)


def order_id(date: str, asset: int, repeat: int = 1) -> str:
    """An order's bar and its asset's place in the account, neither of which ever changes."""
    return f"{date.replace('-', '')}-{asset + 1}" + f"-{repeat}" * (repeat != 1)


def order_progress(store: Store, splits: Splits) -> pd.DataFrame:
    """The table `orders` by id, with what the fills add to it.

    `filled` is signed, and counts shares as they were when the order was made. `paid` is their
    cost without the `fee`. `left` is the rest of an open order in today's shares, each worth
    `price` at the reference price.
    """
    table = store.orders().set_index("id", drop=False).rename_axis(None)
    dates, sums = table["date"].to_dict(), defaultdict(lambda: np.zeros(3))  # type: ignore[var-annotated]
    for fill in store.activities():
        if fill.order_id is not None:
            ratio = splits.ratio(fill.symbol, dates[fill.order_id], fill.date)
            sums[fill.order_id] += fill.shares / ratio, fill.shares * fill.price, fill.fee
    filled, paid, fee = np.reshape([sums[order] for order in dates], (-1, 3)).T
    shares, prices = (table[name].to_numpy(dtype=float) for name in ("shares", "reference_price"))
    is_filled = (np.abs(filled) >= np.abs(shares) - DUST) & (filled != 0)
    status = np.where(is_filled, FILLED, table["outcome"].astype(object).fillna(OPEN))
    ratios = np.array(list(map(splits.ratio, table["symbol"].tolist(), dates.values())))
    left = np.where(status == OPEN, (shares - filled) * ratios, 0.0)
    return table.assign(
        status=status, filled=filled, paid=paid, fee=fee, left=left, price=prices / ratios
    ).astype({"shares": float, "reference_price": float, "catch_up": bool})


def shortfall(progress: pd.DataFrame) -> tuple[float | None, float | None]:
    """What the fills cost beyond their reference prices: in cash, and as a share of their worth."""
    worth = progress["filled"] * progress["reference_price"]
    lost = float((progress["paid"] - worth + progress["fee"]).sum())
    return (lost, lost / float(worth.abs().sum())) if worth.any() else (None, None)
