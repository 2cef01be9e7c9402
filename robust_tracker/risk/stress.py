"""How bad some holdings could get: the ball's worst case, and past episodes lived again."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.solver.theorem import solve
from robust_tracker.data.market import source_rows
from robust_tracker.data.periods import label_text
from robust_tracker.data.quotes import names_text
from robust_tracker.data.universe import Panel
from robust_tracker.errors import DataError
from robust_tracker.nominal.factor.index_weights import latest_snapshot
from robust_tracker.risk.calibration import QUARTER, bars_per_review
from robust_tracker.risk.parts import CASH, UNEXPLAINED, ranked

# By η, the share of next quarters that stayed below the worst case, on the markets of
# docs/custom-indexes.md. It was measured for this λ and this many weeks.
COVERED = {0.0: 0.59, 0.005: 0.67, 0.022: 0.73, 0.2: 0.89, 0.7: 0.96, 1.5: 0.98}
_LAM, _WEEKS = 0.2, 104
_EARLY = pd.Timedelta(days=7)  # An episode may start on a holiday before the first close.


def stress(panel: Panel, bar: int, weights: Floats, etas: Any = None) -> pd.DataFrame:
    """See `Risk.stress`."""
    etas = list(COVERED) if etas is None else etas
    listed = etas if pd.api.types.is_list_like(etas) else [etas]
    radii = [checks.number("Each of etas", eta, minimum=0) for eta in listed]
    step = bars_per_review(panel)
    ends = np.arange(bar, -1, -step)[: _WEEKS + 1][::-1]
    if ends.size < 2:
        raise DataError("A stress test needs at least a week of prices. Give more history.")
    actives = _active_returns(panel, weights, ends[:-1], ends[1:])
    per_year, cash = panel.market.periods_per_year / step, np.zeros((actives.size, 1))
    # With one asset there is nothing to choose, and the solver only finds the worst case.
    losses = [solve(cash, actives, _LAM, eta).worst_case_loss for eta in radii]
    is_measured = actives.size == _WEEKS and 40 < per_year < 65
    covered = [COVERED.get(eta, math.nan) if is_measured else math.nan for eta in radii]
    columns = {"tracking_error": np.sqrt(per_year * np.array(losses)), "covered": covered}
    return pd.DataFrame(columns, pd.Index(radii, name="eta"))


def _active_returns(panel: Panel, weights: Floats, starts: Any, ends: Any) -> Floats:
    """Of these weights between pairs of bars. A stock without a price yet moves with the index."""
    held, index = np.flatnonzero(weights), panel.levels[ends] / panel.levels[starts] - 1.0
    prices = panel.prices[:, held]
    leads = np.nan_to_num(prices[ends] / prices[starts] - 1.0 - index[:, None])
    return leads @ weights[held] - (1.0 - weights.sum()) * index


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """Today's weights, bought at one past close and held to another; see `Risk.replay`.

    Attributes
    ----------
    start, end
        The dates of those closes.
    portfolio_return, index_return, active_return : float
        Over the whole episode, as fractions. The last is the first minus the second.
    contributions : Series
        Each stock's part of `active_return`, the most harmful first: its weight minus the index's,
        times its return minus the index's. With "(cash)" and "(unexplained)", they sum to it. The
        index's weights are those published by `start`, or else today's.
    notes : tuple of str
    """

    start: Any
    end: Any
    portfolio_return: float
    index_return: float
    active_return: float
    contributions: pd.Series
    notes: tuple[str, ...]

    @property
    def hurt(self) -> pd.Series:
        """The contributions of the stocks that cost the most, at most five."""
        stocks = self.contributions.drop([CASH, UNEXPLAINED], errors="ignore")
        return stocks[stocks < 0].head(5)

    def __repr__(self) -> str:
        span, names = f"{label_text(self.start)} to {label_text(self.end)}", self.hurt.index
        hurt = f", hurt most by {names_text(names)}" if len(names) else ""
        return f"<Replay of {span}: {self.active_return:+.2%} against the index{hurt}>"


def replay(
    panel: Panel, bar: int, weights: Floats, index_weights: Floats, start: Any, end: Any
) -> Replay:
    """See `Risk.replay`. `index_weights` are today's."""
    market, bars = panel.market, panel.market.prices.index
    if start is None and end is None:
        length = min(max(round(QUARTER * market.periods_per_year), 1), bar)
        starts = np.arange(bar - length + 1)
        worst = int(_active_returns(panel, weights, starts, starts + length).argmin())
        start, end = bars[[worst, worst + length]].tolist()
    prices, levels = source_rows(market)
    first, last = market._bound("start", start), market._bound("end", end)
    episode = levels.loc[: bars[bar]].loc[first:last]
    is_early = first is not None and market.dated and first < levels.index[0] - _EARLY
    if len(episode) < 2 or is_early:
        raise DataError(
            f"The prices do not cover an episode from {start} to {end}. Give two dates, in order, "
            f"from {label_text(levels.index[0])} to {label_text(bars[bar])}."
        )
    first, last = episode.index[[0, -1]]
    closes, index = prices.ffill(), float(episode.iloc[-1] / episode.iloc[0] - 1.0)
    leads = (closes.loc[last] / closes.loc[first]).to_numpy() - 1.0 - index
    notes, unlisted = [], np.isnan(leads) & (weights != 0)
    if unlisted.any():
        notes.append(
            f"{np.abs(weights[unlisted]).sum():.1%} of the holdings had no price at the start, and "
            f"are taken to move with the index: {names_text(prices.columns[unlisted])}."
        )
    before = int(bars.searchsorted(first, "right")) - 1
    if before >= 0 and (snapshot := latest_snapshot(panel, before)):
        index_weights = snapshot.weights
    leads, of_cash = np.nan_to_num(leads), (weights.sum() - 1.0) * index
    parts = np.append((weights - index_weights) * leads, [of_cash, index_weights @ leads])
    table, active = pd.DataFrame([parts], columns=[*prices.columns, CASH, UNEXPLAINED]), parts.sum()
    figures = float(index + active), index, float(active)
    return Replay(first, last, *figures, ranked(table)[::-1], tuple(notes))
