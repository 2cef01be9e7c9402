"""Which of vectorbt's global settings reach a backtest's statistics and plots."""

from typing import Any

import pandas as pd
import vectorbt as vbt
from vectorbt.utils.config import merge_dicts

# A bar's length is a year's share, so that vectorbt's durations stay close to the calendar's.
YEAR = pd.Timedelta(days=365)
BAR_LENGTHS: dict[Any, pd.Timedelta] = {"daily": pd.Timedelta("1D"), "weekly": pd.Timedelta("7D")}


def builder_defaults(owner: str, builder: str, **settings: Any) -> dict[str, Any]:
    """The defaults of `stats` or `plots` (the builder) of "portfolio" or "returns" (the owner).

    Global choices of statistics hold. Those of subplots name some that a backtest does not show.
    """
    chosen = vbt.settings if builder == "stats" else vbt.settings.reset_dct_
    return merge_dicts(chosen[f"{builder}_builder"], chosen[owner][builder], {"settings": settings})
