"""Statistics of a portfolio's returns against the index's, as labelled in every table."""

import math
from dataclasses import dataclass

import numpy as np

from robust_tracker.arrays import Floats
from robust_tracker.core.losses import unsmoothed_loss

ETE = "ETE (mean squared active return)"
EEI = "EEI (mean active return)"
TRACKING_ERROR = "Annual Tracking Error [%]"
TRACKING_DIFFERENCE = "Annual Tracking Difference [%]"
INFORMATION_RATIO = "Information Ratio"
PERIOD_INFORMATION_RATIO = "Information Ratio per Period"
BETA = "Beta"
MEAN_SHORTFALL = "Mean Shortfall [%]"
WORST_PERIOD = "Worst Active Return [%]"
TURNOVER = "Annual Turnover [%]"
ANNUAL_RETURN = "Annual Return [%]"
MONEY_WEIGHTED_RETURN = "Annual Money-Weighted Return [%]"

# The rows that are also methods and a sweep's columns, with the divisor that makes a fraction.
FRACTIONS = {
    "ete": (ETE, 1),
    "eei": (EEI, 1),
    "tracking_error": (TRACKING_ERROR, 100),
    "tracking_difference": (TRACKING_DIFFERENCE, 100),
    "information_ratio": (INFORMATION_RATIO, 1),
    "mean_shortfall": (MEAN_SHORTFALL, 100),
    "turnover": (TURNOVER, 100),
}

# With fewer periods, no test can tell dependence from a difference in the mean.
FEWEST_PERIODS = 26
# Active returns that differ by less than this differ only by rounding.
_ROUNDING = 1e-12


def _ratio(top: float, bottom: float) -> float:
    return float(top / bottom) if bottom > _ROUNDING else math.nan


def _reward(gain: float, risk: float) -> float:
    """As in vectorbt, a gain without risk is infinitely good."""
    if risk <= _ROUNDING < abs(gain):
        return math.copysign(math.inf, gain)
    return _ratio(gain, risk)


def _deviation(values: Floats, ddof: int = 1) -> float:
    return float(values.std(ddof=ddof)) if values.size > max(ddof, 1) else math.nan


def annual_return(returns: Floats, periods_per_year: float) -> float:
    """The compound yearly rate; −1 after ruin."""
    growth = np.maximum(1.0 + returns, 0.0).prod()
    with np.errstate(over="ignore"):
        return float(growth ** (periods_per_year / returns.size) - 1.0)


def money_weighted_return(years: Floats, paid_in: Floats, final_value: float) -> float:
    """The annual rate at which the amounts `paid_in` at `years` grow to `final_value` at the last.

    Withdrawals are below zero. If several rates do so, this is the one nearest to zero. It is −1
    if nothing came back, and NaN if no time has passed.
    """
    span, is_paid = years[-1] - years[0], paid_in != 0
    if span <= 0:
        return math.nan
    amounts, time_left = paid_in[is_paid], (years[-1] - years[is_paid]) / span

    def surplus(log_growth: float) -> float:
        return float(amounts @ np.exp(log_growth * time_left) - max(final_value, 0.0))

    trials = np.sinh(np.linspace(-7.0, 7.0, 281))  # dense near zero, and as far as floats reach
    is_above = np.array([surplus(x) > 0 for x in trials])
    crossings = np.flatnonzero(is_above[:-1] != is_above[1:])
    if not crossings.size:
        return -1.0 if is_above[0] else math.inf
    place = crossings[np.abs(trials[crossings] + trials[crossings + 1]).argmin()]
    low, high = trials[place : place + 2]
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if (surplus(middle) > 0) == is_above[place] else (low, middle)
    with np.errstate(over="ignore"):
        return float(np.expm1(high / span))


def drawdown(returns: Floats) -> Floats:
    """Each period's value over its peak, less one. The value at the start is the first peak."""
    value = np.cumprod(1.0 + returns)
    return value / np.maximum.accumulate(np.maximum(value, 1.0)) - 1.0


def max_drawdown(returns: Floats) -> float:
    """The deepest drawdown, which is negative or zero."""
    return float(drawdown(returns).min())


def ulcer_index(returns: Floats) -> float:
    """The root mean square of the drawdown."""
    return math.sqrt(np.mean(drawdown(returns) ** 2))


def pain_index(returns: Floats) -> float:
    """The mean depth of the drawdown."""
    return abs(float(drawdown(returns).mean()))


def _annual_excess(returns: Floats, periods_per_year: float, risk_free: float) -> float:
    return annual_return(returns, periods_per_year) - ((1.0 + risk_free) ** periods_per_year - 1.0)


def calmar_ratio(returns: Floats, periods_per_year: float) -> float:
    """The annual return over the deepest drawdown."""
    return _ratio(annual_return(returns, periods_per_year), -max_drawdown(returns))


def martin_ratio(returns: Floats, periods_per_year: float, risk_free: float = 0.0) -> float:
    """The annual excess return over the ulcer index. `risk_free` is for one period."""
    return _ratio(_annual_excess(returns, periods_per_year, risk_free), ulcer_index(returns))


def pain_ratio(returns: Floats, periods_per_year: float, risk_free: float = 0.0) -> float:
    """The annual excess return over the pain index. `risk_free` is for one period."""
    return _ratio(_annual_excess(returns, periods_per_year, risk_free), pain_index(returns))


def sharpe_ratio(
    returns: Floats, periods_per_year: float, risk_free: float = 0.0, ddof: int = 1
) -> float:
    """The annualised mean excess return over its deviation. `risk_free` is for one period."""
    excess = returns - risk_free
    return math.sqrt(periods_per_year) * _reward(excess.mean(), _deviation(excess, ddof))


def sortino_ratio(returns: Floats, periods_per_year: float, required_return: float = 0.0) -> float:
    """The annualised mean excess return over the root mean square of its negative part."""
    excess = returns - required_return
    downside = math.sqrt(np.mean(np.minimum(excess, 0.0) ** 2)) if excess.size > 1 else math.nan
    return math.sqrt(periods_per_year) * _reward(excess.mean(), downside)


def omega_ratio(
    returns: Floats, periods_per_year: float, risk_free: float = 0.0, required_return: float = 0.0
) -> float:
    """Gains over losses, both from a threshold. `required_return` is yearly here."""
    excess = returns - risk_free - ((1.0 + required_return) ** (1.0 / periods_per_year) - 1.0)
    losses = -excess[excess < 0].sum()
    return float(excess[excess > 0].sum() / losses) if losses else math.inf


def tracking_stats(
    returns: Floats, index: Floats, turnover: Floats, periods_per_year: float
) -> dict[str, float]:
    """How closely `returns` follow `index`. `turnover` is that of each bar after the entry."""
    active, root = returns - index, math.sqrt(periods_per_year)
    centred = index - index.mean()
    lead = annual_return(returns, periods_per_year) - annual_return(index, periods_per_year)
    return {
        ETE: float(np.mean(active**2)),
        EEI: float(active.mean()),
        TRACKING_ERROR: 100 * root * _deviation(active),
        TRACKING_DIFFERENCE: 100 * lead,
        INFORMATION_RATIO: root * _ratio(active.mean(), _deviation(active)),
        BETA: float(centred @ returns / (centred @ centred)) if centred.any() else math.nan,
        MEAN_SHORTFALL: float(100 * np.maximum(-active, 0.0).mean()),
        WORST_PERIOD: float(100 * active.min()),
        TURNOVER: float(100 * periods_per_year * turnover.sum() / returns.size),
    }


def performance_stats(returns: Floats, index: Floats, periods_per_year: float) -> dict[str, float]:
    """The standard statistics, by vectorbt's definitions, with a risk-free rate of zero."""
    return {
        "Total Return [%]": float(100 * (np.prod(1.0 + returns) - 1.0)),
        "Benchmark Return [%]": float(100 * (np.prod(1.0 + index) - 1.0)),
        ANNUAL_RETURN: 100 * annual_return(returns, periods_per_year),
        "Annual Volatility [%]": 100 * math.sqrt(periods_per_year) * _deviation(returns),
        "Max Drawdown [%]": 100 * abs(max_drawdown(returns)),
        "Sharpe Ratio": sharpe_ratio(returns, periods_per_year),
        "Sortino Ratio": sortino_ratio(returns, periods_per_year),
        "Calmar Ratio": calmar_ratio(returns, periods_per_year),
    }


def period_losses(active: Floats, loss: str) -> Floats:
    """The unsmoothed loss of each period's active return."""
    return unsmoothed_loss(loss, -active)


def loss_signs(active: Floats, other: Floats, loss: str) -> Floats:
    """−1, 0 or 1 for each period: the loss of `active` is below, equal to or above `other`'s."""
    # Every loss rises with this size, in whose units rounding is easy to tell.
    own, rival = (
        np.abs(x) if loss == "quadratic" else np.maximum(-x, 0.0) for x in (active, other)
    )
    return np.sign(own - rival) * (np.abs(own - rival) > _ROUNDING)


def loss_ratio(active: Floats, other: Floats, loss: str) -> float:
    """The mean loss of `active` over that of `other`; 1 if they differ only by rounding."""
    if not loss_signs(active, other, loss).any():
        return 1.0
    own, rival = (float(period_losses(x, loss).mean()) for x in (active, other))
    return own / rival if rival else math.inf


@dataclass(frozen=True)
class BeatingTime:
    """The periods in which one strategy's loss is lower than, equal to or above another's."""

    wins: int
    ties: int
    losses: int

    @classmethod
    def of(cls, active: Floats, other: Floats, loss: str) -> "BeatingTime":
        """Count from the two strategies' active returns."""
        signs = loss_signs(active, other, loss)
        wins, losses = int((signs < 0).sum()), int((signs > 0).sum())
        return cls(wins, active.size - wins - losses, losses)

    @property
    def periods(self) -> int:
        return self.wins + self.ties + self.losses

    @property
    def share(self) -> float:
        """The paper's BT: wins and ties, as a share of all periods."""
        return (self.wins + self.ties) / self.periods if self.periods else math.nan

    @property
    def share_without_ties(self) -> float:
        """Wins as a share of wins and losses; NaN if every period is a tie."""
        return self.wins / (self.wins + self.losses) if self.wins + self.losses else math.nan

    def __str__(self) -> str:
        return f"{self.share:.1%} ({self.wins} wins, {self.ties} ties, {self.losses} losses)"
