"""A market's finest rows, as prices relative to the index."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats, Ints
from robust_tracker.data.listings import row_medians
from robust_tracker.data.market import source_rows
from robust_tracker.data.universe import Panel

# Returns overlap and span this many rows, as closes differ in time. From 1 to 3 did alike on the
# Dow Jones and FTSE 100 panels.
SPAN = 2
FAULT = 1.8  # A move by this factor is taken for a wrong unit or split. Set just below 2-for-1.


class Rows(NamedTuple):
    """The source rows of a market. Nothing in a row depends on a later one, but a stand-in."""

    of_bars: Ints  # the row of each bar
    quoted: Floats  # (assets, rows): price over index level; 0 before the first price
    relative: Floats  # the same, with any stand-in history of new listings
    market: Floats  # the index's return over the span that ends at each row
    spread: Floats  # the median size of the assets' moves against the index, over that span


def rows_of(panel: Panel) -> Rows:
    """Return the panel's rows, which are made once."""
    if "source rows" not in panel.memo:
        prices, levels = source_rows(panel.market)

        def by_asset(table: pd.DataFrame) -> Floats:
            # An asset without a price moves with the index, so a holiday is no move against it.
            return np.array(table.div(levels, axis=0).ffill().fillna(0.0).to_numpy().T, order="C")

        relative, quoted = prices.div(levels, axis=0), by_asset(prices)
        moves = (relative / relative.ffill().shift(SPAN) - 1.0).abs()
        panel.memo["source rows"] = Rows(
            prices.index.get_indexer(panel.market.prices.index),
            quoted,
            by_asset(panel.backfilled()) if panel.holds_new_listings else quoted,
            np.array((levels / levels.shift(SPAN) - 1.0).fillna(0.0)),
            np.nan_to_num(row_medians(moves.to_numpy())),
        )
    return panel.memo["source rows"]
