"""The scores as an account knew them at each bar. Like a close, a stored score never changes."""

import dataclasses

import numpy as np
import pandas as pd

from robust_tracker.data.scores import clean_scores, known_on
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.sources import Reading
from robust_tracker.paper_trading.store.rows import Dated


def follow_scores(history: SeenPrices, known: int, reading: Reading) -> SeenPrices:
    """Add a row for each bar from `known` on at which a score has changed.

    Scores without a date are today's. They serve the warm-up, and later only the newest bar.
    """
    if not reading.scores:
        return history
    prices, scores = history.market.prices, dict(history.scores)
    for name, values in clean_scores(reading.scores, prices).items():
        table = scores.get(name, Dated([], np.empty((0, len(history.settings.symbols)))))
        is_dated, count = isinstance(values, pd.DataFrame), len(history.dates)
        for bar in range(known, count) if is_dated else [count - 1 if table.dates else known]:
            last = table.values[-1] if table.dates else np.full(table.values.shape[1], np.nan)
            row = np.append(known_on(values, prices.index[bar]), np.nan)
            row = np.where(np.isnan(row), last, row)
            if not np.array_equal(row, last, equal_nan=True):
                table = table.then([history.dates[bar]], row)
        scores[name] = table
    settings = dataclasses.replace(history.settings, scores=list(scores))
    return dataclasses.replace(history, settings=settings, scores=scores)
