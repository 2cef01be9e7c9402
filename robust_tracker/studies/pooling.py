"""From a study's runs to a row for each market, a pooled row, and a verdict."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.analysis.ratios import PairedLosses, Ratio, pooled
from robust_tracker.analysis.verdicts import counted, crash_note, finding
from robust_tracker.arrays import Floats
from robust_tracker.cells.market import CellResult

ALL, TWIN_OF = "all", "twin of "
CONFIDENCE = 0.95


class Pair(NamedTuple):
    """Two strategies by name, and the loss on which they are compared."""

    name: str
    against: str
    loss: str

    @property
    def rival_in_words(self) -> str:
        return "its twin" if self.against == TWIN_OF + self.name else self.against


class MarketRuns(NamedTuple):
    """One market's scored periods, the date of each start, and by strategy each start's result."""

    periods: pd.Index
    starts: list[Any]
    results: dict[str, list[CellResult]]

    def active_returns(self, pair: Pair) -> tuple[Floats, Floats]:
        """Of both strategies, shape (starts, periods), for the starts at which both have any."""
        both = zip(self.results[pair.name], self.results[pair.against], strict=True)
        kept: list[Any] = [
            (own.active, other.active) for own, other in both if own.stats and other.stats
        ]
        own, other = np.reshape(kept, (len(kept), 2, len(self.periods))).swapaxes(0, 1)
        return own, other


class Scores(NamedTuple):
    """One pair on one market, or on all."""

    mean: Ratio
    typical: Ratio
    bt: float
    bt_without_ties: float
    ratios: list[float]  # of each run

    def row(self) -> dict[str, float]:
        return {
            "loss_ratio": self.mean.value,
            "low": self.mean.low,
            "high": self.mean.high,
            "p_value": self.mean.p_value,
            "bt": self.bt,
            "runs_won": sum(ratio < 1 for ratio in self.ratios),
            "runs": len(self.ratios),
            "bt_without_ties": self.bt_without_ties,
            "typical_ratio": self.typical.value,
            "typical_p_value": self.typical.p_value,
        }


def _on_market(runs: MarketRuns, pair: Pair) -> Scores:
    own, other = runs.active_returns(pair)
    if not own.size:
        return Scores(Ratio(math.nan), Ratio(math.nan), math.nan, math.nan, [])
    losses = PairedLosses.of(own, other, pair.loss)
    bt = metrics.BeatingTime.of(own.ravel(), other.ravel(), pair.loss)
    ratios = [metrics.loss_ratio(*run, pair.loss) for run in zip(own, other, strict=True)]
    tests = losses.ratio(CONFIDENCE), losses.typical().ratio(CONFIDENCE)
    return Scores(*tests, bt.share, bt.share_without_ties, ratios)


def scores_of(markets: Mapping[str, MarketRuns], pair: Pair) -> dict[str, Scores]:
    """By market, and then for all markets that have a result."""
    scores = {name: _on_market(runs, pair) for name, runs in markets.items()}
    done = [each for each in scores.values() if each.ratios]
    scores[ALL] = Scores(
        pooled([each.mean for each in done], CONFIDENCE),
        pooled([each.typical for each in done], CONFIDENCE),
        pd.Series([each.bt for each in done], dtype=float).mean(),
        pd.Series([each.bt_without_ties for each in done], dtype=float).mean(),
        [ratio for each in done for ratio in each.ratios],
    )
    return scores


def verdict_on(markets: Mapping[str, MarketRuns], pair: Pair) -> str:
    """What the study found on one pair."""
    scores = scores_of(markets, pair)
    whole, name, against, loss = scores.pop(ALL), pair.name, pair.rival_in_words, pair.loss
    done = {title: each for title, each in scores.items() if each.ratios}
    if not done:
        return f"{name} and {against} have no run that can be compared."
    first = markets[next(iter(done))]
    scope = counted(len(done), "market") if len(done) > 1 else counted(len(first.periods), "period")
    scope = f"Over {scope} and {counted(len(first.starts), 'start')}"
    if set(whole.ratios) == {1.0}:
        return f"{scope}, {name} and {against} always had the same loss."
    sentences = [f"{scope}, {finding(name, against, loss, whole.mean, whole.typical, CONFIDENCE)}"]
    if len(done) == 1:
        losses = PairedLosses.of(*first.active_returns(pair), loss)
        sentences += [crash_note(losses, first.periods, CONFIDENCE)]
    else:
        sentences += [_markets_alone(done)]
    if len(first.starts) > 1 and all(
        np.allclose(x.ratios, x.ratios[0], 1e-4) for x in done.values()
    ):
        sentences += ["The start makes no difference to these strategies."]
    elif len(whole.ratios) > 1:
        sentences += [
            f"It won {whole.row()['runs_won']} of {len(whole.ratios)} runs, whose loss ratios "
            f"range from {min(whole.ratios):.3f} to {max(whole.ratios):.3f}."
        ]
    return " ".join(filter(None, sentences))


def _markets_alone(scores: Mapping[str, Scores]) -> str:
    """The pooled test asks about markets in general, and needs several to find anything."""
    found = []
    for side, is_better in (("better", True), ("worse", False)):
        titles = [
            title
            for title, each in scores.items()
            if each.mean.p_value < 1 - CONFIDENCE and (each.mean.value < 1) == is_better
        ]
        found += [f"{side} on {', '.join(titles)}"] if titles else []
    if not found:
        return ""
    return f"Market by market, on the mean, it tracked significantly {'; and '.join(found)}."
