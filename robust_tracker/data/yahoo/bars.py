"""A ticker's history as Yahoo Finance gives it, and the units that it is in."""

from dataclasses import dataclass, field, replace

import pandas as pd

from robust_tracker.data.currencies import MAIN_UNITS
from robust_tracker.data.quality import Finding

COLUMNS = ["Close", "Adj Close", "Dividends", "Stock Splits"]


@dataclass(frozen=True)
class History:
    """A ticker's finished daily bars, all from one download.

    Attributes
    ----------
    ticker : str
    bars : DataFrame
        A row per local trading date. "Close" and "Dividends" are adjusted for later splits,
        "Adj Close" for later distributions too. "Stock Splits" is new shares per old, or 0.
    currency : str or None
        The unit of the prices, as Yahoo spells it: "GBp" is pence.
    exchange : str or None
        Yahoo's code for the exchange, such as "NYQ", "NMS" or "LSE".
    capital_gains : dict of Timestamp to float
        A fund's capital gains distributions by ex-date, per share like "Dividends". Unless the
        history is repaired, Yahoo may count one in "Dividends" too.
    dividend_currencies : dict of Timestamp to str
        By ex-date, the unit of each amount in "Dividends" for which Yahoo states one. A repair
        converts them all to `currency`.
    later_splits : float
        New shares per old, over all splits after the last bar.
    findings : tuple of Finding
        What was repaired, and what looks wrong.
    """

    ticker: str
    bars: pd.DataFrame
    currency: str | None
    exchange: str | None = None
    capital_gains: dict[pd.Timestamp, float] = field(default_factory=dict)
    dividend_currencies: dict[pd.Timestamp, str] = field(default_factory=dict)
    later_splits: float = 1.0
    findings: tuple[Finding, ...] = ()

    @property
    def split_factors(self) -> pd.Series:
        """How many of today's shares one share of each bar has become."""
        ratios = self.bars["Stock Splits"].fillna(0.0).replace(0.0, 1.0)
        return ratios[::-1].cumprod()[::-1].shift(-1, fill_value=1.0) * self.later_splits

    @property
    def traded_closes(self) -> pd.Series:
        """The closes as they were on the day, in `currency`: what a share really cost."""
        return self.bars["Close"] * self.split_factors

    def between(self, first: pd.Timestamp, last: pd.Timestamp | None) -> "History":
        """Return the part from `first` to `last`, both included."""

        def inside(day: pd.Timestamp | None) -> bool:
            return day is None or (first <= day and (last is None or day <= last))

        bars = self.bars.loc[first:last]
        return replace(
            self,
            bars=bars,
            capital_gains={d: cash for d, cash in self.capital_gains.items() if inside(d)},
            dividend_currencies={d: c for d, c in self.dividend_currencies.items() if inside(d)},
            later_splits=float(self.split_factors[bars.index[-1]]) if len(bars) else 1.0,
            findings=tuple(finding for finding in self.findings if inside(finding.date)),
        )

    def in_main_unit(self) -> "History":
        """Return the history in pounds, rand or shekels, if it is in hundredths of them."""
        if self.currency not in MAIN_UNITS:
            return self
        bars, stated = self.bars.copy(), self.dividend_currencies
        bars[["Close", "Adj Close"]] /= 100
        in_hundredths = [stated.get(day, self.currency) in MAIN_UNITS for day in bars.index]
        bars.loc[in_hundredths, "Dividends"] /= 100
        return replace(
            self,
            bars=bars,
            currency=MAIN_UNITS[self.currency],
            capital_gains={day: cash / 100 for day, cash in self.capital_gains.items()},
            dividend_currencies={day: MAIN_UNITS.get(unit, unit) for day, unit in stated.items()},
        )


def local_dates(times: object) -> pd.DatetimeIndex:
    """Drop the zone and the time of day: converting would move some dates a day back."""
    return pd.DatetimeIndex(times, name="Date").tz_localize(None).normalize().as_unit("us")
