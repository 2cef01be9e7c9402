"""Exposures, the stress test and a replay as text, the same in the terminal and on pages."""

import pandas as pd

from robust_tracker.data.periods import label_text
from robust_tracker.risk.stress import Replay

MEANING = (
    "The worst case shifts the odds of the last two years towards the weeks in which these weights "
    "missed the index most, and η says how far. The last column is how often the next quarter "
    "stayed below that worst case in tests on weekly returns. A strategy's eta of 95% is η = "
    "0.022, which covers only about 70% of next quarters. These figures come from past returns "
    "alone, so they and their η cannot be compared with the forecast, which uses a risk model."
)


def exposures(table: pd.DataFrame) -> pd.DataFrame:
    """Four digits of each figure, whatever the score's unit."""
    shown = table.mask(table.abs().lt(1e-9 * table.abs().max(axis=1), axis=0), 0.0)
    return shown.map("{:,.4g}".format, "ignore").rename(columns=str.capitalize).rename_axis(None)


def worst_cases(table: pd.DataFrame) -> pd.DataFrame:
    """The table of `Risk.stress`."""
    columns = {
        "Worst-case error, a year": table["tracking_error"].map("{:.2%}".format),
        "Quarters covered": [
            "not measured" if pd.isna(x) else f"{x:.0%}" for x in table["covered"]
        ],
    }
    return pd.DataFrame(columns).rename("η = {:g}".format).rename_axis(None)


def episode(replay: Replay) -> str:
    """What happened, in one sentence."""
    return (
        f"Held from {label_text(replay.start)} to {label_text(replay.end)}, these weights would "
        f"have returned {replay.portfolio_return:+.2%} and the index {replay.index_return:+.2%}: "
        f"a difference of {replay.active_return:+.2%}."
    )


def hurt(replay: Replay) -> pd.DataFrame:
    """The stocks that cost the most, by being held or by being left out."""
    return replay.hurt.map("{:+.2%}".format).to_frame("Part of the difference")
