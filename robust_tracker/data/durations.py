"""Lengths of time, such as "2y", that mean the same on any bars."""

import re

from robust_tracker import checks
from robust_tracker.errors import ParameterError

_PER_YEAR = {"d": 252, "w": 52, "m": 12, "q": 4, "y": 1}
_DURATION = re.compile(r"(\d{1,12}(?:\.\d+)?) ?([dwmqy])")


def check_length(name: str, value: object, others: str = "") -> int | str:
    """Return a number of bars, or a duration in its usual spelling."""
    if not isinstance(value, str):
        return checks.integer(name, value, minimum=1)
    match = _DURATION.fullmatch(value.strip().lower())
    if match is None or float(match[1]) == 0:
        raise ParameterError(
            f"{name} must be a number of bars{others} or a duration in trading days, weeks, "
            f'months, quarters or years, such as "20d", "4w", "6m", "1q" or "2y"; got {value!r}.'
        )
    return match[1] + match[2]


def bars_of(length: int | str, periods_per_year: float) -> int:
    """The nearest number of bars, and at least one."""
    if not isinstance(length, str):
        return length
    # Where there are more bars than the usual trading days, every day is one.
    per_year = _PER_YEAR | {"d": max(periods_per_year, _PER_YEAR["d"])}
    return max(round(float(length[:-1]) * periods_per_year / per_year[length[-1]]), 1)
