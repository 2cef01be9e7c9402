"""Dates in any usual spelling. The order of day and month is proved, not guessed."""

import calendar
import contextlib
import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.data.files.options import Options, spell
from robust_tracker.data.files.vocabulary import month_number
from robust_tracker.errors import DataError

_CLOCK = re.compile(
    r"(?:T|,?\s+)(?:klo? |(?P<before>오전|오후|上午|下午|午前|午後) ?)?"
    r"(?P<hour>\d\d?)(?::|\.(?=\d\d\.\d\d$))(?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?\s*(?P<after>[AP]\.? ?M\.?)?"
    r"\s*(?:[A-Z]{1,4})?\s*(?:[+-]\d\d:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
_WORD = r"([^\W\d_]{3,10})\.?"
_WEEKDAY = re.compile(r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?|[^\W\d_]+\.?,)\s+", re.I)
_ISO_DAY = re.compile(r"(?:1[7-9]|2[01])[0-9]{2}-[0-9]{2}-[0-9]{2}")
_YEAR_FIRST = re.compile(r"(\d{4}) ?[-/.年년] ?(\d\d?) ?[-/.月월] ?(\d\d?)[.日일]?")
_COMPACT = re.compile(r"((?:18|19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY_NAME_YEAR = re.compile(
    rf"(\d\d?)(?:st|nd|rd|th)?[-/. ]*(?:de )?{_WORD}[-/, ]*(?:de )?(\d{{4}}|\d\d)"
)
_NAME_DAY_YEAR = re.compile(rf"{_WORD}[-/ ]*(\d\d?)(?:st|nd|rd|th)?[-/, ]+(\d{{4}}|\d\d)")
_YEAR_NAME_DAY = re.compile(rf"(\d{{4}})[-/ ]{_WORD}[-/ ](\d\d?)")
_NAME_YEAR = re.compile(rf"{_WORD}[-/ ]+(\d{{4}})")
# How Excel saves a month. It is taken as a date only under a header that says so.
_NAME_SHORT_YEAR = re.compile(rf"{_WORD}-(\d\d)")
_YEAR_MONTH = re.compile(r"(\d{4}) ?[-/Mm年년] ?(\d\d?)[月월]?")
_MONTH_YEAR = re.compile(r"(\d\d?)/(\d{4})")
_QUARTER = re.compile(r"(\d{4})[- ]?Q([1-4])")
_PERIOD_NUMBER = re.compile(r"(18|19|20)\d\d(0[1-9]|1[0-2])?(\.0)?")
_IN_TEXT = re.compile(
    r"(?<!\d)(?=("
    + "|".join(
        form.pattern.replace(r"\2", "[-/.]").replace(_WORD, rf"(?<![^\W\d_]){_WORD}")
        for form in (_YEAR_FIRST, _COMPACT, _YEAR_LAST, _DAY_NAME_YEAR, _NAME_DAY_YEAR)
    )
    + r")(?!\d))"
)
_NUMBER = re.compile(r"\d+(\.\d*)?(e\+?\d+)?")


class OpenOrderError(DataError):
    """No date in a file shows whether the day or the month comes first."""


class _Parts(NamedTuple):
    """A date as written. If `swappable`, the month and the day may be the other way round."""

    year: int
    month: int
    day: int
    swappable: bool = False
    seconds: int = 0


def looks_like_date(text: str, *, numbers: bool = False) -> bool:
    """Whether a cell has a date's shape; with `numbers`, serials, years and Unix times count."""
    return len(text) >= 4 and (_ISO_DAY.fullmatch(text) or _split(text, numbers)) is not None


def is_date(text: str) -> bool:
    """Whether a cell is a day that exists, with either the day or the month first."""
    parts = _split(text, True)
    return bool(_build(parts, False) or _build(parts, True))


def time_of_day(text: str) -> int | None:
    """The seconds since midnight that a cell gives, with or without a date."""
    text = _full_clock(text if looks_like_date(text) else f"2000-01-01 {text}")
    parts = _split(text, False) if _CLOCK.search(text) else None
    return None if parts is None else parts.seconds


def _full_clock(text: str) -> str:
    """Spell out a time as Interactive Brokers write it: 20240116;093100."""
    return re.sub(r"(?<=\d\d)(?:[;,] ?| )(\d\d)(\d\d)(\d\d)\b", r" \1:\2:\3", text).replace(
        ";", " "
    )


def are_periods(texts: list[str], lengths: tuple[int, ...] = (1, 3, 12)) -> bool:
    """Whether distinct whole numbers, such as 192607 or 1927, step through months or years."""
    if len(texts) < 3 or not all(_PERIOD_NUMBER.fullmatch(text) for text in texts):
        return False
    months = sorted(int(text[:4]) * 12 + int(text.removesuffix(".0")[4:] or 0) for text in texts)
    steps = [later - earlier for earlier, later in pairwise(months)]
    return any(steps.count(step) > 0.7 * len(steps) for step in lengths)


def find_date(text: str) -> str | None:
    """The first day that a title or a file's name spells, as a cell for `parse_dates`."""
    for match in _IN_TEXT.finditer(text[:300].replace("_", "-")):
        parts = _split_day(match[1])
        if parts and (_build(parts, False) or _build(parts, True)):
            return match[1]
    return None


def parse_dates(
    texts: list[str], place: Callable[[int], str], options: Options
) -> pd.DatetimeIndex:
    """Read distinct cells as local dates and times. `place` locates a cell for a message."""
    if all(map(_ISO_DAY.fullmatch, texts)):
        # The usual form, many times faster. An impossible day is explained below.
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(np.array(texts, "datetime64[us]"))
    parts = [_split(text, True) for text in texts]
    readings = {dayfirst: [_build(part, dayfirst) for part in parts] for dayfirst in (False, True)}
    for position, pair in enumerate(zip(*readings.values(), strict=True)):
        if pair == (None, None):
            raise DataError(
                f"{place(position)}: {texts[position]!r} is not a date. Correct it, as in "
                "2024-01-31, or remove the row."
            )
    dates = pd.DatetimeIndex(readings[_day_comes_first(texts, readings, place, options)])
    if _NAME_SHORT_YEAR.fullmatch(texts[0]) and not are_periods(
        list(dates.strftime("%Y%m")), (1, 3)
    ):
        raise DataError(
            f"{place(0)}: {texts[0]!r} may end with a year or a day. Write it as in 2024-01-31."
        )
    swappable = [bool(part and part.swappable) for part in parts]
    if any(swappable):
        first = swappable.index(True)
        # A spreadsheet in the wrong locale converts days up to 12, swapped, and leaves the rest.
        ordered = dates.is_monotonic_increasing or dates.is_monotonic_decreasing
        if not all(swappable) and not ordered:
            raise DataError(
                f"{place(first)}: dates are spelled both like {texts[first]!r} and like "
                f"{texts[swappable.index(False)]!r}, and are out of order, so some days and "
                "months may be swapped. Write them all as in 2024-01-31."
            )
        if all(swappable) and _year_may_come_first(texts, dates):
            raise DataError(
                f"{place(first)}: {texts[first]!r} may start or end with its year. "
                "Write the years with four digits."
            )
    return dates


def _day_comes_first(
    texts: list[str],
    readings: dict[bool, list[dt.datetime | None]],
    place: Callable[[int], str],
    options: Options,
) -> bool:
    misfit = {order: dates.index(None) for order, dates in readings.items() if None in dates}
    if len(misfit) == 2:
        raise DataError(
            f"{place(misfit[False])}: {texts[misfit[False]]!r} has the day first, but "
            f"{texts[misfit[True]]!r} has the month first. Write all dates the same way."
        )
    given = options.dayfirst
    if given is not None and given in misfit and not options.companion:
        raise DataError(
            f"{place(misfit[given])}: {texts[misfit[given]]!r} is not a date with "
            f"{spell('dayfirst', bool(given))}. Leave that option out."
        )
    if misfit:
        options.day_orders.add(False in misfit)
        return False in misfit
    if given is not None or readings[False] == readings[True]:
        return bool(given)
    position = next(i for i in range(len(texts)) if readings[False][i] != readings[True][i])
    # No country writes the month first with points.
    if "." in texts[position][:3]:
        return True
    raise OpenOrderError(
        f"{place(position)}: {texts[position]!r} may have the day or the month first, and no "
        f"other date settles it. Pass {spell('dayfirst', True)} or {spell('dayfirst', False)}."
    )


def _year_may_come_first(texts: list[str], dates: pd.DatetimeIndex) -> bool:
    """Whether the cells, read as YY-MM-DD, lie closer together than `dates` do."""
    others = []
    for text in texts:
        match = _YEAR_LAST.match(text)
        if match is None or len(match[1]) != 2 or len(match[4]) != 2:
            return False
        others.append(_build(_Parts(_year(match[1]), int(match[3]), int(match[4])), False))
    if None in others:
        return False
    other = pd.DatetimeIndex(others)
    return bool(other.max() - other.min() < dates.max() - dates.min())


def _build(parts: _Parts | None, dayfirst: bool) -> dt.datetime | None:
    if parts is None or not 1700 <= parts.year <= 2200:
        return None
    month, day = parts.month, parts.day
    if parts.swappable and dayfirst:
        month, day = day, month
    try:
        return dt.datetime(parts.year, month, day) + dt.timedelta(seconds=parts.seconds)
    except ValueError:
        return None


@lru_cache(maxsize=2**14)
def _split(text: str, numbers: bool) -> _Parts | None:
    if _ISO_DAY.fullmatch(text):
        return _Parts(int(text[:4]), int(text[5:7]), int(text[8:]))
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if _NUMBER.fullmatch(text) and not _COMPACT.fullmatch(text):
        return _from_number(float(text)) if numbers else None
    if numbers and (match := _NAME_SHORT_YEAR.fullmatch(text)):
        return _month_end(_year(match[2]), month_number(match[1]) or 0)
    # An entry that was booked late counts from the day that it is "as of".
    seconds, text = 0, _full_clock(re.sub(r"^[\d/]+ as of ", "", text))
    if (clock := _CLOCK.search(text)) and any(map(str.isdigit, text[: clock.start()])):
        hour = int(clock["hour"])
        if half := clock["before"] or clock["after"]:
            hour = hour % 12 + (12 if half.upper().startswith(("P", "오후", "下午", "午後")) else 0)
        if hour > 23:
            return None
        seconds = hour * 3600 + int(clock["minute"]) * 60 + int(clock["second"] or 0)
        text = text[: clock.start()]
    parts = _split_day(text) or _split_day(_WEEKDAY.sub("", text)) or _split_period(text)
    return parts and parts._replace(seconds=seconds)


def _split_day(text: str) -> _Parts | None:
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return _Parts(int(match[1]), int(match[2]), int(match[3]))
    if match := _YEAR_LAST.fullmatch(text):
        return _Parts(_year(match[4]), int(match[1]), int(match[3]), swappable=True)
    if match := _DAY_NAME_YEAR.fullmatch(text):
        day, name, year = match.groups()
    elif match := _NAME_DAY_YEAR.fullmatch(text):
        name, day, year = match.groups()
    elif match := _YEAR_NAME_DAY.fullmatch(text):
        year, name, day = match.groups()
    else:
        return None
    month = month_number(name)
    return _Parts(_year(year), month, int(day)) if month else None


def _split_period(text: str) -> _Parts | None:
    if match := _YEAR_MONTH.fullmatch(text):
        return _month_end(int(match[1]), int(match[2]))
    if match := _MONTH_YEAR.fullmatch(text):
        return _month_end(int(match[2]), int(match[1]))
    if match := _QUARTER.fullmatch(text):
        return _month_end(int(match[1]), 3 * int(match[2]))
    if match := _NAME_YEAR.fullmatch(text):
        return _month_end(int(match[2]), month_number(match[1]) or 0)
    return None


def _from_number(number: float) -> _Parts | None:
    if 1800 <= number <= 2100 and number.is_integer():
        return _month_end(int(number), 12)
    if 180001 <= number <= 210012 and number.is_integer():
        return _month_end(*divmod(int(number), 100))
    moment = None
    if 7000 <= number < 80000:
        moment = dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(number * 86400))
    for ticks_per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / ticks_per_second < 5e9:
            moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=number // ticks_per_second)
    if moment is None:
        return None
    seconds = moment.hour * 3600 + moment.minute * 60 + moment.second
    return _Parts(moment.year, moment.month, moment.day, seconds=seconds)


def _month_end(year: int, month: int) -> _Parts | None:
    if not (1 <= month <= 12 and 1700 <= year <= 2200):
        return None
    return _Parts(year, month, calendar.monthrange(year, month)[1])


def _year(digits: str) -> int:
    """Prices are history, so a two-digit year is not far in the future."""
    if len(digits) == 4:
        return int(digits)
    year = 2000 + int(digits)
    return year - 100 if year > dt.date.today().year + 1 else year
