"""A portfolio's exposures to scores, beside the index's."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.data.universe import Panel
from robust_tracker.engine.backtest import Run
from robust_tracker.engine.scores import FROM_PRICES, Score, score_at
from robust_tracker.nominal.saved import SavedNominal
from robust_tracker.risk.attribution import index_weights_over


def scores_in_use(panel: Panel, ball: SavedNominal | None) -> list[str]:
    """The market's scores, and those from prices that the strategy names."""
    return list(dict.fromkeys([*panel.market.scores, *(ball.scores if ball else ())]))


def exposure_table(scores: list[Score], weights: Floats) -> pd.DataFrame:
    """See `Risk.exposures`."""
    rows = [(x.of(weights), x.of_index, x.of(weights) - x.of_index, x.unscored) for x in scores]
    names = pd.Index([score.name for score in scores], name="score")
    return pd.DataFrame(rows, names, ["portfolio", "index", "gap", "unscored"], float)


def exposures_of(run: Run, held: pd.DataFrame, names: Iterable[str] | None) -> pd.DataFrame:
    """See `TrackerPortfolio.exposures`. `held` are the run's weights after each bar's trades."""
    panel, first = run.decisions.panel, run.first
    wanted = checks.labels("scores", names) or scores_in_use(panel, run.decisions.ball)
    columns = list(map(str, wanted or FROM_PRICES))
    # An estimate of the index is renewed at the decisions, just as the strategy's own was.
    since = int(min(run.decisions.bars[0], first))
    index = index_weights_over(panel, since, first + len(held), set(run.decisions.bars.tolist()))
    gaps = np.empty((len(held), len(columns)))
    for row, weights in enumerate(held.to_numpy()):
        for column, name in enumerate(columns):
            score = score_at(panel, name, first + row, index[first - since + row])
            gaps[row, column] = score.of(weights) - score.of_index
    return pd.DataFrame(gaps, held.index, pd.Index(columns, name="score"))
