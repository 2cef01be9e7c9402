"""Tracking error and turnover against the number of assets."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from plotly.subplots import make_subplots

from robust_tracker.book.execution import Execution
from robust_tracker.data.market import Market
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.sweeps.frontier import frontier_table

# Each line's name, panel and style.
_LINES = {
    "expected": ("Expected, on average", 1, {"color": "#0072b2"}),
    "realised": ("Realised", 1, {"color": "#30363d"}),
    "expected_now": ("Expected now", 1, {"color": "#e69f00", "dash": "dash"}),
    "turnover": ("Turnover", 2, {"color": "#009e73"}),
}


class Frontier(pd.DataFrame):
    """The result of `frontier`. A table made from it is a plain DataFrame."""

    def plot(self) -> Any:
        """Return a plotly figure of the errors, and below them the turnover."""
        figure = make_subplots(2, 1, shared_xaxes=True, row_heights=[2, 1], vertical_spacing=0.06)
        for column, (name, row, line) in _LINES.items():
            values = self[column].to_numpy()
            figure.add_scatter(
                x=self.index, y=values, name=name, mode="lines+markers", line=line, row=row, col=1
            )
        figure.update_yaxes(rangemode="tozero", hoverformat=".2%", tickformat=".1~%")
        return figure.update_layout(
            template="plotly_white",
            hovermode="x unified",
            legend={"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
            xaxis2={"title": "Assets, at most", "tickvals": self.index},
            yaxis_title="Annual tracking error",
            yaxis2_title="Annual turnover",
        )


def frontier(
    market: Market,
    strategy: RobustTracker | None = None,
    counts: Iterable[int] | None = None,
    execution: Execution | None = None,
    *,
    workers: int | None = None,
) -> Frontier:
    """Answer "how many stocks do I need?" with a backtest for each of several `max_assets`.

    Parameters
    ----------
    market : Market
    strategy : RobustTracker, optional
        The strategy that gives all other settings. Its `target_te` is ignored.
    counts : list of int, optional
        The numbers of stocks to try. By default 5, 10, 15, 20, 30 and 50, as far as the market has
        that many.
    execution : Execution, optional
    workers : int, optional
        The number of cores to use. By default all.

    Returns
    -------
    DataFrame
        A row for each count, and the method `plot`. `expected` (the root mean square of the
        forecasts), `realised` and `turnover` are annual fractions over the whole backtest, and
        `assets` is the mean number held. `expected_now` and `upper_now` are the last forecast.
        A count that cannot run has its reason in `error`.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2018")
    >>> table = rt.frontier(market, rt.RobustTracker(rebalance=4), counts=[3, 12], workers=1)
    >>> int(table["realised"].idxmin())
    12
    """
    return Frontier(frontier_table(market, strategy, counts, execution, workers))
