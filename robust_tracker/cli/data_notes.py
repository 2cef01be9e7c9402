"""The notes about the data that follow a command's answer."""

import sys
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

from robust_tracker.cli.terminal import notify

if TYPE_CHECKING:
    from robust_tracker.analysis.review import Review
    from robust_tracker.data.market import Market
    from robust_tracker.strategy.base import Tracker


def note_data(market: "Market", heading: str = "About the data") -> None:
    """Print every finding, after an answer that rests on the whole history."""
    _show(heading, market.quality_summary())


def note_data_behind(
    market: "Market", strategy: "Tracker", date: Any, assets: Iterable[Hashable]
) -> None:
    """Print the findings that touch the decision of `date` on `assets`, and count the others."""
    from robust_tracker.data.durations import bars_of
    from robust_tracker.data.quality import bearing_on, name_in_findings, summarise

    bars, weights = market.prices.index, market.index_weights
    last = int(bars.searchsorted(date, side="right")) - 1
    start = bars[max(last - bars_of(strategy.window, market.periods_per_year), 0)]
    prices = market.prices.loc[:, market.prices.columns.isin(list(assets))].copy()
    prices[name_in_findings(market.index)] = market.index
    lacks_weights = weights is None or bool(weights.iloc[last].isna().all())
    touches = bearing_on(market.quality, prices, start, lacks_weights=lacks_weights)
    sentences = summarise(market.quality[touches])
    rest = _count_rest(int((~touches).sum()), "other assets, earlier dates or backtests only")
    _show("About the data", sentences + rest)


def backtest_notes(review: "Review", held: Iterable[Hashable]) -> list[str]:
    """The findings that touch a backtest which ever held `held`, and a count of the others."""
    from robust_tracker.data.quality import about_other_prices, name_in_findings, summarise

    findings, index = review.findings, review.result.market.index
    others = about_other_prices(findings, [*held, name_in_findings(index)])
    rest = _count_rest(int(others.sum()), "assets that no strategy held")
    return summarise(findings[~others]) + rest


def _count_rest(count: int, topic: str) -> list[str]:
    sentence = (
        f"Not shown: {count} finding{'s' * (count > 1)} about {topic}. The page that `backtest "
        "--report FILE` writes sums up a run's findings, and `market.quality` lists all in Python."
    )
    return [sentence] if count else []


def _show(heading: str, sentences: list[str]) -> None:
    sys.stdout.flush()  # so that the answer comes first where both streams go to one file
    if sentences:
        notify("\n- ".join([f"\n{heading}", *sentences]))
