"""What yfinance's repair changes in a history, and what is still wrong with it afterwards."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from robust_tracker.data.currencies import MAIN_UNITS
from robust_tracker.data.periods import label_text
from robust_tracker.data.quality import Finding
from robust_tracker.data.yahoo.bars import History
from robust_tracker.data.yahoo.chart import Chart

NOT_REPAIRED = "not repaired"

# Yahoo's prices have single precision.
_NOISE = 1e-5
# Right histories stay below this gap between a distribution and its adjustment.
_ADJUSTMENT_TOLERANCE = 0.005
# How near in date and amount two dividends are that yfinance takes for one.
_DUPLICATE_WITHIN, _DUPLICATE_TOLERANCE = pd.Timedelta(days=17), 0.09
_PRICES = ["Close", "Adj Close"]


def read_history(chart: Chart, *, repair: bool) -> History:
    """Return the chart's bars with their findings. A history that is right stays as served."""
    history = chart.read(repair=False)
    if repair:
        try:
            history = _repaired(history, chart)
        except Exception as error:  # Its heuristics, or the request for an exchange rate.
            detail = (
                "the prices are as Yahoo gave them, because the repair failed "
                f"({type(error).__name__}: {error})"
            )
            history = replace(
                history, findings=(Finding(NOT_REPAIRED, chart.symbol, None, detail),)
            )
    return replace(history, findings=(*history.findings, *_wrong_adjustments(history)))


def explain_impossible(history: History, first: pd.Timestamp, last: pd.Timestamp | None) -> str:
    """Say why an adjusted close from `first` to `last` is not positive; nothing if all are."""
    bars = history.bars
    wrong = bars.loc[first:last].index[bars["Adj Close"].loc[first:last] <= 0]
    if wrong.empty:
        return ""
    day = wrong[-1]
    said = f"Yahoo's adjusted close of {history.ticker} is {bars.at[day, 'Adj Close']:g} on "
    if not bars.at[day, "Close"] > 0:
        return f"{said}{label_text(day)}, as its close is wrong on that day."
    before = bars["Close"].ffill().shift()
    excessive = bars.index[(bars["Dividends"] >= before) & (bars.index > day)]
    if excessive.empty:
        cause = "Yahoo has adjusted it wrongly for later dividends"
    else:
        ex_date = excessive[0]
        cause = (
            f"the dividend of {label_text(ex_date)} ({bars.at[ex_date, 'Dividends']:g}) exceeds "
            f"the close before it ({before[ex_date]:g}), and is probably in another unit"
        )
    return f"{said}{label_text(day)}, because {cause}."


def _repaired(served: History, chart: Chart) -> History:
    mended = chart.read(repair=True)
    bars = mended.bars.copy()
    bars.loc[bars["Close"] <= 0, _PRICES] = np.nan
    _restore_distinct_dividends(served, bars)
    findings = list(_changes(served.ticker, served.bars, bars))
    # The unit that yfinance reports after a repair is not always that of its prices.
    if (factor := _unit_factor(served, bars, chart.details.get("regularMarketPrice"))) != 1:
        bars[[*_PRICES, "Dividends"]] *= factor
        detail = f"all prices multiplied by {factor:g}, to match the quote in {served.currency}"
        findings.append(Finding("repaired", served.ticker, None, detail))
    stated = dict.fromkeys(served.dividend_currencies, str(served.currency))
    return replace(
        served,
        bars=bars if findings else served.bars,
        dividend_currencies=stated,
        findings=tuple(findings),
    )


def _restore_distinct_dividends(served: History, bars: pd.DataFrame) -> None:
    """The repair takes two near, equal dividends for one, even if only a split made them equal."""
    cash, splits = served.bars["Dividends"], served.split_factors
    kept = bars["Dividends"].reindex(cash.index, fill_value=0.0)
    for day in cash.index[(cash > 0) & (kept == 0)].intersection(bars.index):
        alike = np.isclose(kept, cash[day], rtol=_DUPLICATE_TOLERANCE)
        twins = splits[alike].loc[day - _DUPLICATE_WITHIN : day + _DUPLICATE_WITHIN]
        if len(twins) and (twins != splits[day]).all():
            bars.loc[day, "Dividends"] = cash[day]
            for before in bars["Close"][bars.index < day].dropna().tail(1):
                bars.loc[bars.index < day, "Adj Close"] *= 1 - cash[day] / before


def _unit_factor(served: History, bars: pd.DataFrame, quote: float | None) -> float:
    """What puts `bars` in the unit of Yahoo's live quote, where its last close was in another."""

    def factor(closes: pd.Series) -> float:
        for latest in closes[closes > 0].tail(1):
            for candidate in (100.0, 0.01):
                if quote and 0.75 < quote / (latest * candidate) < 1.33:
                    return candidate
        return 1.0

    has_two_units = served.currency in (*MAIN_UNITS, *MAIN_UNITS.values())
    return factor(bars["Close"]) if has_two_units and factor(served.bars["Close"]) != 1 else 1.0


def _changes(ticker: str, served: pd.DataFrame, mended: pd.DataFrame) -> Iterator[Finding]:
    """A finding for each date whose return or dividend differs, or whose price came or went."""
    served, mended = served.align(mended, axis=0)
    old, new = served["Adj Close"], mended["Adj Close"]
    both = old.notna() & new.notna()
    with np.errstate(divide="ignore", invalid="ignore"):
        growths = [
            (prices[both] / prices[both].shift()).reindex(old.index) for prices in (old, new)
        ]
    cash = [table["Dividends"].fillna(0.0) for table in (served, mended)]
    moved = ~np.isclose(growths[0], growths[1], rtol=_NOISE, atol=0, equal_nan=True)
    paid = ~np.isclose(cash[0], cash[1], rtol=_NOISE, atol=0)
    swapped = (old.isna() != new.isna()).to_numpy()
    for row in np.flatnonzero(moved | paid | swapped):
        parts = []
        if swapped[row]:
            parts.append(
                f"price from {old.iloc[row]:g} to {new.iloc[row]:g}".replace("nan", "none")
            )
        if moved[row]:
            before, after = (growth.iloc[row] - 1 for growth in growths)
            parts.append(f"return from {before:+.2%} to {after:+.2%}")
        if paid[row]:
            parts.append(f"dividend from {cash[0].iloc[row]:g} to {cash[1].iloc[row]:g}")
        yield Finding("repaired", ticker, old.index[row], "; ".join(parts))


def _wrong_adjustments(history: History) -> Iterator[Finding]:
    """Dates on which the adjusted close allows for another amount than was distributed."""
    bars = history.bars
    gains = pd.Series(history.capital_gains, dtype=float).reindex(bars.index, fill_value=0.0)
    priced = (bars["Close"] > 0) & (bars["Adj Close"] > 0)
    before = bars["Close"][priced].shift()
    factors = (bars["Adj Close"] / bars["Close"])[priced]
    allowed = 1 - factors.shift() / factors
    # An ex-date without a price counts at the next one. Dividends may include the gains.
    alone, whole = (
        cash.cumsum()[priced].diff() / before
        for cash in (bars["Dividends"], bars["Dividends"] + gains)
    )
    gaps = np.minimum((allowed - alone).abs(), (allowed - whole).abs())
    for day in gaps.index[gaps > _ADJUSTMENT_TOLERANCE]:
        detail = f"adjusted by {allowed[day]:.2%} for distributions of {whole[day]:.2%}"
        yield Finding("wrong adjustment", history.ticker, day, detail)
