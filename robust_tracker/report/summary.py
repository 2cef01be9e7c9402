"""A comparison as plain values and plain text: what a reader needs to trust it and repeat it."""

import dataclasses
import math
import platform
from collections.abc import Callable, Sequence
from importlib import metadata
from operator import attrgetter, methodcaller
from typing import Any

import pandas as pd

from robust_tracker import __version__, metrics
from robust_tracker.analysis.breakdowns import BREAKDOWNS, BT_LABELS
from robust_tracker.analysis.comparison import Comparison, against_each
from robust_tracker.analysis.evidence import Evidence
from robust_tracker.analysis.fingerprint import fingerprint
from robust_tracker.analysis.review import Review
from robust_tracker.analysis.verdicts import LOSS_NAMES, counted, p_text
from robust_tracker.book import sizing
from robust_tracker.book.sizing import REASONS
from robust_tracker.data.market import Market
from robust_tracker.data.periods import label_text
from robust_tracker.data.quality import summarise
from robust_tracker.errors import ParameterError
from robust_tracker.report.tax import tax_record
from robust_tracker.strategy.base import Tracker
from robust_tracker.strategy.baselines import BuyAndHold
from robust_tracker.strategy.files import plain, to_settings

_PACKAGES = ("numpy", "pandas", "scipy", "numba", "vectorbt", "arch")
_NAMED = 5  # assets in one note
_LEAD_CAUSES = {
    "price index": "the prices include dividends that the index leaves out",
    "survivors": "the assets are those that survived",
}
_EVENT_NOTES = {
    REASONS[sizing.NO_PRICE]: "an asset was not traded, because it had no price",
    REASONS[sizing.IN_BAND]: "an asset was not traded, because its weight was within the band",
    REASONS[sizing.BELOW_FEE]: "an order was left out, because it was smaller than its fee",
    REASONS[sizing.BELOW_ONE_SHARE]: "an order was left out, because it was under one share or lot",
    REASONS[sizing.BELOW_MINIMUM]: "an order was left out, because it was below the minimum order",
    REASONS[sizing.DELISTED]: "a holding was closed as delisted",
    "saturated": "η was so large that the weights only minimised the loss of the worst scenario",
    "held": "no new weights were chosen at a rebalance, so the holdings were kept",
    "ruined": "the portfolio lost all its value",
}


def as_record(result: Comparison) -> dict[str, Any]:
    """Everything that `Comparison.to_json` writes. Keys may be added, but never changed."""
    market, periods, pairs = result.market, result.active_returns.index, against_each(result)
    return {
        "market": market.name,
        "loss": result.loss,
        "out_of_sample": _extent(periods, "periods"),
        "verdict": pairs[0].verdict,
        "beating_time": vars(pairs[0].beating_time),
        "evidence": [dataclasses.asdict(each) for each in pairs],
        "stats": result.stats(),
        "breakdowns": {
            by: result.breakdown(by).reset_index().to_dict("records") for by in BREAKDOWNS
        },
        "data_quality": market.quality_summary(),
        "events": _events(result),
        **({"notes": result.notes} if result.notes else {}),
        **tax_record(result.portfolios[pairs[0].name]),
        "data": {
            **_extent(market.prices.index, "bars"),
            "periods_per_year": market.periods_per_year,
            "assets": market.prices.columns,
            "fingerprint": fingerprint(market),
        },
        "strategies": {name: settings_of(each) for name, each in result.strategies.items()},
        "execution": plain(result.execution),
        "versions": versions(),
    }


def _extent(labels: pd.Index, unit: str) -> dict[str, Any]:
    first, last = labels[[0, -1]] if len(labels) else (None, None)
    return {"first": first, "last": last, unit: len(labels)}


def _events(result: Comparison) -> list[dict[str, Any]]:
    """How often each thing happened that was not a plain trade, and when it first did."""
    rows = []
    for name, portfolio in result.portfolios.items():
        by_event = portfolio.events.groupby("event", sort=False)
        dates, assets = dict(list(by_event["date"])), by_event["asset"].unique()
        decisions = portfolio.diagnostics
        for status in ("saturated", "held") if len(decisions) else ():
            dates[status] = decisions.index[decisions["status"] == status].to_series()
        if isinstance(result.strategies.get(name), BuyAndHold):
            dates.pop("held", None)  # holding is its rule
        if portfolio.ruined_at is not None:
            dates["ruined"] = pd.Series([portfolio.ruined_at])
        rows += [
            {"strategy": name, "event": str(event), "count": len(when), "first": when.iloc[0]}
            | {"assets": list(assets.get(event, ()))}
            for event, when in dates.items()
            if len(when)
        ]
    return rows


def event_notes(result: Comparison) -> list[str]:
    """A sentence for each kind of event of each strategy."""
    notes = list(result.notes)
    for row in _events(result):
        event, when = row["event"], label_text(row["first"])
        often = f"at {when}" if row["count"] == 1 else f"{row['count']:,} times, first at {when}"
        names, more = ", ".join(map(str, row["assets"][:_NAMED])), len(row["assets"]) - _NAMED
        which = (f", to {names}" if names else "") + (f" and {more} more" if more > 0 else "")
        what = _EVENT_NOTES.get(event, event)
        notes.append(f"{row['strategy']}: {what}. This happened {often}{which}.")
    return notes


def data_notes(review: Review) -> list[str]:
    """The findings on the run's dates, with those on the assets that were held first."""
    market = review.result.market
    # Where every asset was held, saying so of each finding would tell nothing.
    return summarise(
        review.findings, review.held if len(review.held) < market.prices.shape[1] else ()
    )


def lead_note(market: Market) -> str:
    """Why the return against the index is too good, if the data gives a reason."""
    kinds = set(market.quality["kind"])
    causes = [cause for kind, cause in _LEAD_CAUSES.items() if kind in kinds]
    if causes:
        return f"The data flatters the return against the index: {', and '.join(causes)}."
    if "steady lead" in kinds:
        return (
            "The assets as a whole beat the index steadily, so the return against the index is "
            "probably flattered by dividends that the index leaves out, or by data that holds "
            "only survivors."
        )
    return ""


def _span(labels: pd.Index) -> str:
    return f"{label_text(labels[0])} to {label_text(labels[-1])}"


def scope(result: Comparison) -> list[str]:
    """Name the market and the out-of-sample period."""
    market, periods = result.market, result.active_returns.index
    spacing = market._spacing or ("irregular" if market.dated else "undated")
    bars = f"{len(market)} {spacing} bars, {_span(market.prices.index)}"
    lines = [f"{market.name}: {market.prices.shape[1]} assets, {bars}."]
    if len(periods):
        lines.append(
            f"Out of sample: {counted(len(periods), 'period')}, {_span(periods)}. "
            f"The loss is the {LOSS_NAMES[result.loss]}."
        )
    return lines


def verdicts(review: Review, pairs: Sequence[Evidence]) -> list[str]:
    """The pairs' verdicts. After the first, that on the reviewed strategy is told from its side."""
    turned = [
        review.result.evidence(each.against, each.name) if each.against == review.name else each
        for each in pairs[1:]
    ]
    return list(dict.fromkeys(each.verdict for each in [pairs[0], *turned]))


def bt_note(result: Comparison) -> str:
    """Say whom each strategy's BT is counted against."""
    first, second, *more = result.portfolios
    rivals = (
        f" The rival of {first} is {second}, and the rival of every other strategy is {first}."
        if more
        else ""
    )
    return (
        "BT (beating time) is the share of periods in which a strategy's loss was no higher than "
        f"its rival's.{rivals}"
    )


def evidence_table(pairs: Sequence[Evidence]) -> pd.DataFrame:
    """The estimates and their intervals as text, with a column for each rival."""

    def text(style: str, *values: float) -> str:
        return "–" if math.isnan(values[0]) else " to ".join(format(x, style) for x in values)

    level = f"{100 * pairs[0].confidence:g}% interval"
    columns = {
        f"against {each.against}": {
            "Difference in mean loss": text("+.2e", each.difference),
            f"Difference, {level}": text("+.2e", *each.interval),
            "Relative difference": text("+,.1%", each.relative_difference),
            "p-value": p_text(each.p_value),
            "Typical period, relative difference": text("+,.1%", each.typical_ratio - 1),
            "Typical period, p-value": p_text(each.typical_p_value),
            "Wins, ties, losses": "{wins}, {ties}, {losses}".format(**vars(each.beating_time)),
            "BT (wins and ties)": text(".1%", each.beating_time.share),
            f"BT, {level}": text(".1%", *each.bt_interval),
            "BT without ties": text(".1%", each.beating_time.share_without_ties),
            f"BT without ties, {level}": text(".1%", *each.bt_interval_without_ties),
        }
        for each in pairs
    }
    return pd.DataFrame(columns)


def compact(breakdown: pd.DataFrame) -> pd.DataFrame:
    """A breakdown as text, narrow enough for a terminal or a phone."""
    share, *counts = (breakdown[label] for label in BT_LABELS)
    columns = {
        "ETE": breakdown[metrics.ETE].map("{:.3e}".format),
        "BT": share.map("{:.1f}%".format),
        "Wins, ties, losses": [f"{a}, {b}, {c}" for a, b, c in zip(*counts, strict=True)],
        "Mean shortfall": breakdown[metrics.MEAN_SHORTFALL].map("{:.3f}%".format),
    }
    return pd.DataFrame(columns, breakdown.index)


def settings_of(strategy: Tracker) -> dict[str, Any]:
    """A strategy file's content; for a class that cannot be saved, its repr and the reason."""
    if not isinstance(strategy, Tracker):
        return {"repr": type(strategy).__name__, "not_saved": "It is a finished portfolio."}
    try:
        return to_settings(strategy)
    except ParameterError as error:
        return {"repr": repr(strategy), "not_saved": str(error)}


def versions() -> dict[str, str]:
    """The releases on which the numbers depend."""
    installed = {name: metadata.version(name) for name in _PACKAGES}
    return {"robust-tracker": __version__, "python": platform.python_version(), **installed}


def _evidence_rows(result: Comparison) -> pd.DataFrame:
    rows = []
    for each in against_each(result):
        row: dict[str, Any] = {}
        for key, value in dataclasses.asdict(each).items():
            if isinstance(value, tuple):
                row[f"{key}_low"], row[f"{key}_high"] = value
            else:
                row.update(value if isinstance(value, dict) else {key: value})
        rows.append(row)
    return pd.DataFrame(rows).set_index(["name", "against"])


def _weights(result: Comparison) -> pd.DataFrame:
    tables = {name: portfolio.held_weights for name, portfolio in result.portfolios.items()}
    return pd.concat(tables, names=["strategy", "date" if result.market.dated else "row"])


TABLES: dict[str, Callable[[Comparison], pd.DataFrame]] = {
    "stats": methodcaller("stats"),
    "evidence": _evidence_rows,
    **{by: methodcaller("breakdown", by) for by in BREAKDOWNS},
    "active_returns": attrgetter("active_returns"),
    "weights": _weights,
}
