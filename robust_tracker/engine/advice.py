"""Warnings about set-ups that run, but not as their user would hope."""

import warnings

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.region import Region, is_bounded, unnamed
from robust_tracker.engine.decision import State
from robust_tracker.errors import TrackerWarning

PAUSE = (
    "Some rebalances are skipped, because halted stocks or unfilled orders leave no portfolio "
    'that meets the constraints. The diagnostics mark those rebalances as "held".'
)
ESTIMATE = (
    "The market has no published index weights for some decisions, so max_sector_gap, "
    "max_active_weight and exposures are then measured against weights that are estimated from "
    "returns. To use the real weights, give the market constituents that list them."
)
_REMEDY = (
    'Set max_assets, nominal="factor" or long_only, or use a longer window or weekly bars; the '
    'preset "fund" is a sound start.'
)
# Least squares inflates the out-of-sample variance by 1 / (1 − assets/periods): here fourfold.
_CROWDED = 0.75
# A tracker holds about its value, and at 10 basis points this turnover costs 3 % a year.
_ABSURD_GROSS, _ABSURD_TURNOVER = 3.0, 30.0


def warn_once(
    state: State, subject: str, text: str, category: type[Warning] = TrackerWarning
) -> None:
    """Warn, unless this run already has."""
    if subject not in (said := state.get("warned", [])):
        state["warned"] = [*said, subject]
        warnings.warn(text, category, stacklevel=3)


def check_crowding(state: State, assets: int, periods: int, region: Region) -> None:
    """Warn if free weights are fitted to hardly more periods than there are assets."""
    if assets > _CROWDED * periods and not is_bounded(unnamed(region)):
        text = (
            f"The weights of {assets} assets are fitted to {periods} periods. That is too few "
            "periods, so the weights mostly follow noise."
        )
        warn_once(state, "crowding", f"{text} {_REMEDY}")


def check_excesses(weights: Floats, years: float) -> None:
    """Warn if the solved weights, a row for each decision over `years`, are absurd for a fund."""
    if not len(weights):
        return
    # Some assets at a time, because whole temporary tables would be the peak of a run's memory.
    parts = np.array_split(weights, 1 + weights.size // 100_000, axis=1)
    gross = sum(np.abs(part).sum() for part in parts) / len(weights)
    traded = sum(np.abs(np.diff(part, axis=0)).sum() for part in parts)
    turnover = traded / years if years else 0.0
    found = [f"hold {gross:.1f} times the portfolio's value"] if gross > _ABSURD_GROSS else []
    found += [f"turn over {turnover:,.0%} a year"] if turnover > _ABSURD_TURNOVER else []
    if found:
        text = f"The weights {' and '.join(found)}, which no real fund could. {_REMEDY}"
        warnings.warn(text, TrackerWarning, stacklevel=5)
