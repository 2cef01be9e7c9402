"""Choosing η: from a confidence level, or from past out-of-sample losses."""

import re
from statistics import NormalDist

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.losses import unsmoothed_loss
from robust_tracker.data.universe import Panel
from robust_tracker.errors import ParameterError

AUTO = "auto"
AUTO_GRID = (0.0, 0.001, 0.005, 0.02, 0.1, 0.5)
_PERCENT = re.compile(r"\s*(\d+(?:\.\d+)?)\s*%\s*")


def eta_from_confidence(confidence: float, periods: float = 104, lam: float = 0.2) -> float:
    """Return η = (1 + λ)·χ²₁(confidence) / (2·periods).

    For many independent periods, a portfolio's true expected loss then lies between its best and
    its worst case over the ball with this probability. 1 + λ is the divergence's curvature at 1.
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
    if eta != AUTO and not 0 < (confidence_of(eta) or 0) < 1:
        raise ParameterError(
            f'eta must be a number of at least 0, "auto" or a confidence level such as "95%"; '
            f"got {eta!r}."
        )
    return eta


class Scoreboard:
    """The out-of-sample loss of each η's portfolios so far, halved in weight with each window."""

    def __init__(self, panel: Panel, loss: str) -> None:
        self.panel, self.loss = panel, loss
        self.scores = np.zeros(len(AUTO_GRID))
        self.bar = 0
        self.portfolios: Floats | None = None

    def leader(self, bar: int) -> int:
        """Score the periods up to `bar`. Return the place of the best η; ties go to the least."""
        if self.portfolios is not None and bar > self.bar:
            held = self.portfolios.any(axis=0)
            prices = self.panel.prices[self.bar : bar + 1, held]
            values = (prices / prices[0]) @ self.portfolios[:, held].T
            # A ruined portfolio keeps a large, finite loss.
            returns = np.diff(values, axis=0) / np.maximum(values[:-1], 1e-6)
            shortfall = self.panel.index_returns[self.bar + 1 : bar + 1, None] - returns
            decay = 0.5 ** (np.arange(bar - self.bar, -1, -1) / self.panel.window)
            self.scores = decay[0] * self.scores + decay[1:] @ unsmoothed_loss(self.loss, shortfall)
        self.portfolios, self.bar = None, bar
        return int(np.argmax(self.scores <= self.scores.min() * (1 + 1e-9)))
