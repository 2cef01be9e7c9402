"""The bars at which a strategy decides."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.arrays import Ints
from robust_tracker.data.durations import bars_of, check_length
from robust_tracker.data.market import Market
from robust_tracker.data.periods import RESAMPLED, date_argument, label_text, period_numbers
from robust_tracker.data.universe import Panel
from robust_tracker.errors import DataError, ParameterError

Rule = int | str
# One rule, or several whose decisions are combined.
Schedule = Rule | tuple[Rule, ...]

MEMBERS = "members"
_PERIODS = (*RESAMPLED, "yearly")
_LENGTHS: dict[str, Rule] = {
    "daily": "1d",
    "weekly": "1w",
    "monthly": "1m",
    "quarterly": "1q",
    "yearly": "1y",
}
_DATE = re.compile(r"\d{4}-\d{2}-\d{2}")


def check_rebalance(rebalance: Any) -> Schedule:
    """Return the schedule as plain values, with dates as ISO text."""
    if isinstance(rebalance, str | bytes | Mapping) or not isinstance(rebalance, Iterable):
        return _check_rule(rebalance)
    rules = tuple(dict.fromkeys(map(_check_rule, rebalance)))
    if not rules:
        raise ParameterError('rebalance is an empty list. Give dates, or a rule such as "monthly".')
    if sum(isinstance(rule, int) for rule in rules) > 1:
        raise ParameterError(
            "A number in rebalance counts the bars between decisions, so a list can hold only one; "
            f'got {list(rules)}. Write dates as "2024-03-15".'
        )
    return rules


def _check_rule(rule: object) -> Rule:
    text = rule.strip().lower() if isinstance(rule, str) else ""
    if text in (*_PERIODS, MEMBERS):
        return text
    if isinstance(rule, dt.date | np.datetime64) or _DATE.fullmatch(text):
        return label_text(date_argument("Each date in rebalance", text or rule))
    names = ", ".join(f'"{name}"' for name in (*_PERIODS, MEMBERS))
    return check_length("rebalance", rule, f', {names}, dates such as "2024-03-15",')


def rules_of(rebalance: Rule | Iterable[Rule]) -> list[Rule]:
    """The schedule's rules, also if it has only one."""
    return [rebalance] if isinstance(rebalance, int | str) else list(rebalance)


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


def bar_of(market: Market, trade_from: Any) -> int:
    """The first bar on or after `trade_from`, or without one the market's first."""
    if trade_from is None:
        return 0
    bar = int(market.prices.index.searchsorted(market._bound("trade_from", trade_from)))
    if bar >= len(market) - 1:
        raise DataError(
            f"trade_from={trade_from!r} leaves no period to trade in {market!r}. Start earlier."
        )
    return bar


def earliest_decision(panel: Panel, trade_from: Any, delay: int) -> int:
    """The bar of the decision that is filled at `trade_from`, or without one the first bar."""
    if trade_from is None:
        return 0
    labels, bar = panel.market.prices.index, bar_of(panel.market, trade_from)
    soonest = first_decision(panel) + delay
    if bar < soonest:
        raise DataError(
            f"trade_from={trade_from!r} is too early for {panel.market!r}: with "
            f"window={panel.window} and delay={delay}, nothing can be bought before "
            f"{label_text(labels[min(soonest, len(labels) - 1)])}. Start later, or give more "
            "history or a shorter window."
        )
    return bar - delay


def cycle_of(rebalance: Rule | Iterable[Rule], per_year: float) -> int:
    """The bars between two decisions of the slowest regular rule."""
    lengths = [_LENGTHS.get(str(rule), rule) for rule in rules_of(rebalance) if rule != MEMBERS]
    return max((bars_of(x, per_year) for x in lengths if not _needs_dates(x)), default=1)


def decision_bars(panel: Panel, rebalance: Rule | Iterable[Rule], earliest: int = 0) -> Ints:
    """The first decision, and then each bar that one of the schedule's rules names."""
    market, first, rules = panel.market, first_decision(panel, earliest), rules_of(rebalance)
    if not market.dated and (dated := list(filter(_needs_dates, rules))):
        raise DataError(
            f"rebalance={dated[0]!r} needs dates, and {market!r} has none. "
            "Give a number of bars instead, such as rebalance=4."
        )
    bars = calendar_bars(rules, market.prices.index[first:], market.periods_per_year)
    if rules == [MEMBERS] and market.membership is None:
        raise DataError(
            f'rebalance="members" trades whenever the index\'s members change, but {market!r} has '
            'no list of members. Give the market constituents, or add a rule such as "quarterly".'
        )
    if MEMBERS in rules and market.membership is not None:
        members = market.membership.to_numpy(dtype=bool)[first:]
        bars = np.union1d(bars, 1 + np.flatnonzero((members[1:] != members[:-1]).any(axis=1)))
    return first + bars


def calendar_bars(rebalance: Rule | Iterable[Rule], labels: pd.Index, per_year: float) -> Ints:
    """The places among `labels` of the first decision, and of those known in advance.

    A period's last bar is known as such only afterwards, so its first bar decides. Likewise a date
    without a bar is followed on the next one.
    """
    is_due = np.zeros(len(labels), bool)
    is_due[:1] = True
    for rule in rules_of(rebalance):
        if rule == "yearly":
            is_due[1:] |= np.diff(pd.DatetimeIndex(labels).year) != 0
        elif rule in RESAMPLED:
            is_due[1:] |= np.diff(period_numbers(labels, str(rule))) != 0
        elif _needs_dates(rule):
            is_due[np.flatnonzero(labels >= pd.Timestamp(rule))[:1]] = True
        elif rule != MEMBERS:
            is_due[:: bars_of(rule, per_year)] = True
    return np.flatnonzero(is_due)


def _needs_dates(rule: Rule) -> bool:
    return rule in _PERIODS or bool(_DATE.fullmatch(str(rule)))
