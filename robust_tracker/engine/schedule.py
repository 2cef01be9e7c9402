"""The bars at which a strategy decides."""

import numpy as np

from robust_tracker.arrays import Ints
from robust_tracker.data.durations import bars_of, check_length
from robust_tracker.data.periods import RESAMPLED, period_numbers
from robust_tracker.data.universe import Panel
from robust_tracker.errors import DataError


def check_rebalance(rebalance: object) -> int | str:
    """Return a number of bars, a duration, or the name of a calendar period."""
    if isinstance(rebalance, str) and rebalance.strip().lower() in RESAMPLED:
        return rebalance.strip().lower()
    return check_length("rebalance", rebalance, ', "weekly", "monthly", "quarterly"')


def first_decision(panel: Panel, earliest: int = 0) -> int:
    """The first bar, from `earliest` on, at which any asset is eligible."""
    market, window = panel.market, panel.window
    if len(market) <= window:
        raise DataError(
            f"{market!r} is too short: window={window} needs {window + 1} bars. "
            "Give more history or a shorter window."
        )
    possible = panel.eligible[earliest:].any(axis=1)
    if not possible.any():
        raise DataError(
            f"No asset of {market!r} is ever eligible: none is a member with {window + 1} bars of "
            "prices and few enough gaps. Shorten the window, raise max_missing, or, if the prices "
            "are less frequent than the index, resample the market."
        )
    return earliest + int(possible.argmax())


def decision_bars(panel: Panel, rebalance: int | str, earliest: int = 0) -> Ints:
    """The first decision, and then every n-th bar or the first bar of each new period.

    A period's last bar is known as such only afterwards, so it cannot be the one.
    """
    market, first = panel.market, first_decision(panel, earliest)
    if not isinstance(rebalance, str) or rebalance not in RESAMPLED:
        return np.arange(first, len(market), bars_of(rebalance, market.periods_per_year))
    if not market.dated:
        raise DataError(
            f"rebalance={rebalance!r} needs dates, and {market!r} has none. "
            "Give a number of bars instead, such as rebalance=4."
        )
    periods = period_numbers(market.prices.index[first:], rebalance)
    return first + np.flatnonzero(np.diff(periods, prepend=periods[0] - 1))
