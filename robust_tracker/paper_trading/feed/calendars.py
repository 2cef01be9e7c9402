"""Exchanges' trading days. Where no calendar is known, every weekday counts as one."""

import functools
import warnings
from collections.abc import Iterable

import pandas as pd

from robust_tracker import checks
from robust_tracker.data.periods import period_numbers
from robust_tracker.errors import DataWarning

# Yahoo's codes for the exchanges of each calendar. The American ones share their holidays.
_YAHOO_CODES = {
    "XNYS": "NYQ NYS NMS NGM NCM NAS ASE PCX BTS",
    "XTSE": "TOR VAN",
    "XLON": "LSE IOB",
    "XETR": "GER",
    "XFRA": "FRA",
    "XPAR": "PAR",
    "XAMS": "AMS",
    "XBRU": "BRU",
    "XLIS": "LIS",
    "XDUB": "ISE",
    "XMIL": "MIL",
    "XMAD": "MCE",
    "XSWX": "EBS",
    "XWBO": "VIE",
    "XSTO": "STO",
    "XCSE": "CPH",
    "XHEL": "HEL",
    "XOSL": "OSL",
    "XTKS": "JPX",
    "XHKG": "HKG",
    "XSHG": "SHH SHZ",
    "XKRX": "KSC KOE",
    "XTAI": "TAI",
    "XSES": "SES",
    "XBOM": "BSE NSI",
    "XASX": "ASX",
    "XNZE": "NZE",
    "XJSE": "JNB",
    "BVMF": "SAO",
    "XMEX": "MEX",
}
_CALENDARS = {code: name for name, codes in _YAHOO_CODES.items() for code in codes.split()}
_CHECKED_ROWS = 60
# Each year takes a moment to build, and holidays further ahead are only guesses.
_KNOWN_YEARS = 2


def check_exchange(name: object) -> str:
    """Return the name of one of exchange-calendars' calendars."""
    import exchange_calendars

    names = {known.upper(): known for known in exchange_calendars.get_calendar_names()}
    return names[checks.choice("exchange", name.upper() if isinstance(name, str) else name, names)]


def of_yahoo(codes: Iterable[str | None]) -> str | None:
    """The one calendar that all these exchanges follow, if there is one."""
    names = {_CALENDARS.get(code or "") for code in codes}
    return names.pop() if len(names) == 1 else None


@functools.cache
def _known_year(exchange: str, year: int) -> pd.DatetimeIndex | None:
    import exchange_calendars

    first, last = f"{year}-01-01", f"{year}-12-31"
    try:
        return exchange_calendars.get_calendar(exchange, start=first, end=last).sessions.as_unit(
            "us"
        )
    except ValueError:  # Some exchanges announce their holidays only a year ahead.
        return None


def _year(exchange: str, year: int) -> pd.DatetimeIndex:
    if (days := _known_year(exchange, year)) is not None:
        return days
    warnings.warn(
        f"The calendar of {exchange} has no holidays for {year}, so every weekday counts as a "
        "trading day. To get the holidays, run: pip install --upgrade exchange-calendars",
        DataWarning,
        stacklevel=2,
    )
    return pd.bdate_range(f"{year}-01-01", f"{year}-12-31")


def sessions(exchange: str | None, after: pd.Timestamp, until: pd.Timestamp) -> pd.DatetimeIndex:
    """The trading days after one date, up to and including another."""
    if exchange is None or until <= after:
        days = pd.date_range(after, until)[1:]
        return days[days.day_of_week < 5]
    last = min(until.year, after.year + _KNOWN_YEARS)
    first, *others = (_year(exchange, year) for year in range(after.year, last + 1))
    days = first.append([*others, sessions(None, pd.Timestamp(last, 12, 31), until)])
    return days[(days > after) & (days <= until)]


def fits(exchange: str, rows: pd.DatetimeIndex) -> bool:
    """Whether the last rows all fall on the exchange's trading days."""
    rows = rows[-_CHECKED_ROWS:]
    return bool(rows[1:].isin(sessions(exchange, rows[0], rows[-1])).all())


def ends_period(exchange: str | None, day: pd.Timestamp, frequency: str) -> bool:
    """Whether the exchange is known not to open again in the week, month or quarter of `day`."""
    if exchange is None:
        return False
    following = sessions(exchange, day, day + pd.Timedelta(days=14))[:1]
    return len(set(period_numbers(following.insert(0, day), frequency))) == 2


def days_late(exchange: str | None, newest: pd.Timestamp, today: pd.Timestamp) -> int:
    """The days from the newest prices to today, less the exchange's holidays."""
    age = (today - newest).days
    if exchange is None or age <= 1:
        return age
    opened = sessions(exchange, newest, today)
    if not (opened < today).any():
        return 1
    return age - len(sessions(None, newest, today).difference(opened))
