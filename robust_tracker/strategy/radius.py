"""Choosing η: from a confidence level, or from past out-of-sample losses."""

import re
from statistics import NormalDist
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.data.window import Window, panel_of
from robust_tracker.engine.decision import State
from robust_tracker.errors import ParameterError
from robust_tracker.strategy.scoreboard import add_losses, best_of

AUTO = "auto"
AUTO_GRID = (0.0, 0.001, 0.005, 0.02, 0.1, 0.5)
_PERCENT = re.compile(r"\s*(\d+(?:\.\d+)?)\s*%\s*")


def eta_from_confidence(confidence: float, periods: float = 104, lam: float = 0.2) -> float:
    """Return η = (1 + λ)·χ²₁(confidence) / (2·periods).

    For many independent periods, a portfolio's true expected loss then lies between its best and
    its worst case over the ball with this probability. 1 + λ is the divergence's curvature at 1.

    Parameters
    ----------
    confidence
        A probability, such as 0.95.
    periods
        The number of returns in the window.
    lam
        The divergence's λ.

    Examples
    --------
    >>> round(rt.eta_from_confidence(0.95, periods=104), 4)
    0.0222
    """
    level = checks.number("confidence", confidence, above=0, below=1)
    quantile = NormalDist().inv_cdf((1 + level) / 2) ** 2
    curvature = 1 + checks.number("lam", lam, minimum=0)
    return curvature * quantile / (2 * checks.number("periods", periods, above=0))


def confidence_of(eta: object) -> float | None:
    """The level in a setting such as "95%", or None if it is no such text."""
    match = _PERCENT.fullmatch(eta) if isinstance(eta, str) else None
    return float(match[1]) / 100 if match else None


def check_eta(eta: object) -> float | str:
    """Return a radius, "auto" or a confidence level."""
    if not isinstance(eta, str):
        return checks.number("eta", eta, minimum=0)
    if eta.strip().lower() == AUTO:
        return AUTO
    if not 0 < (confidence_of(eta) or 0) < 1:
        raise ParameterError(
            f'eta must be a number of at least 0, "auto" or a confidence level such as "95%"; '
            f"got {eta!r}."
        )
    return eta


def radii(eta: float | str, nominal: Any, periods: float, lam: float) -> tuple[float, ...]:
    """The values of η that a setting stands for."""
    if (level := confidence_of(eta)) is None:
        return AUTO_GRID if isinstance(eta, str) else (eta,)
    if hasattr(nominal, "period_probabilities"):
        periods = 1.0 / float(np.sum(nominal.period_probabilities(periods) ** 2))
    return (eta_from_confidence(level, periods, lam),)


def leader(window: Window, loss: str, scoreboard: State | None) -> tuple[int, State]:
    """Score each η's last portfolio out of sample; a loss counts half after each window.

    Return the place of the best η, with ties going to the least, and the new scoreboard.
    """
    panel, bar = panel_of(window), window.bar
    scores = np.asarray(scoreboard["scores"]) if scoreboard else np.zeros(len(AUTO_GRID))
    if scoreboard and "weights" in scoreboard and bar > scoreboard["bar"]:
        held = (scoreboard["bar"], bar), scoreboard["assets"], scoreboard["weights"]
        scores = add_losses(scores, panel, *held, loss, half_life=panel.window)
    return best_of(scores), {"bar": bar, "scores": scores}
