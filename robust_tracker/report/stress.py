"""The report's section on exposures, the stress test and the replay of the last holdings."""

from typing import Any

from robust_tracker.analysis.review import Review
from robust_tracker.data.periods import label_text
from robust_tracker.engine.scores import score_at
from robust_tracker.risk import display
from robust_tracker.risk.exposures import exposure_table, scores_in_use
from robust_tracker.risk.stress import replay, stress


def stress_section(review: Review) -> dict[str, Any] | None:
    """The tables and sentences, or None for a portfolio without decisions or holdings."""
    weights, index = review.composition[0].fillna(0.0).to_numpy().T
    if review.portfolio._decisions is None or not (weights.any() and index.any()):
        return None
    run = review.portfolio._run
    panel, bar = run.decisions.panel, run.first + len(review.bars) - 1
    scores = [score_at(panel, x, bar, index) for x in scores_in_use(panel, run.decisions.ball)]
    exposures = exposure_table(scores, weights).drop(columns="unscored")
    if scores:
        exposures["mean gap"] = review.portfolio.exposures().iloc[: len(review.bars)].mean()
    episode = replay(panel, bar, weights, index, None, None)
    return {
        "date": label_text(review.bars[-1]),
        "exposures": display.exposures(exposures),
        "notes": [score.note for score in scores if score.note],
        "worst_cases": display.worst_cases(stress(panel, bar, weights)),
        "meaning": display.MEANING,
        "episode": [display.episode(episode), *episode.notes],
        "hurt": display.hurt(episode),
    }
