"""What the charts share: their look, and names that stay text."""

from typing import Any, NamedTuple

import pandas as pd
import plotly.graph_objects as go

from robust_tracker.analysis.comparison import Comparison
from robust_tracker.analysis.review import Review
from robust_tracker.export import as_text

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
_SYMBOLS = ("circle", "square", "diamond", "triangle-up", "x", "star", "triangle-down")
BLUE, ORANGE, INK, GREY, _GRID = *COLOURS[:2], "#30363d", "#aab1ba", "#e8ebef"
LONGEST_NAME, _MARKERS = 36, 7


class Drawing(NamedTuple):
    """A figure and how to read it; or no figure, and the reason."""

    figure: go.Figure | None
    caption: str


def x_values(labels: pd.Index) -> Any:
    """Dates as short text, which halves the size of a page."""
    return (labels.astype(str) if isinstance(labels, pd.DatetimeIndex) else labels).to_numpy()


def blank(result: Comparison, hover: str = "", **yaxis: Any) -> go.Figure:
    """An empty chart over the market's bars."""
    axis = {"gridcolor": _GRID, "zerolinecolor": "#aab1ba", "automargin": True}
    numbers = {"exponentformat": "none", "ticklabelstandoff": 7}
    bars = {"type": "date", "hoverformat": "%Y-%m-%d"} if result.market.dated else {"title": "Row"}
    return go.Figure(
        layout={
            "template": {"layout": {"xaxis": axis, "yaxis": {**axis, **numbers}}},
            "font": {"family": "system-ui, sans-serif", "color": INK},
            "height": 300,
            "margin": {"l": 10, "r": 20, "t": 30, "b": 10},
            "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
            "hovermode": "x unified",
            "hoverlabel": {"namelength": -1},
            "xaxis": bars,
            "yaxis": {"hoverformat": hover, **yaxis},
        }
    )


def lines(review: Review, table: pd.DataFrame, hover: str, **yaxis: Any) -> go.Figure:
    """A line for each strategy, with the reviewed one on top.

    Twins run almost on one line. So each has markers of its own shape, which plotly staggers,
    and the second is a wide, pale band that shows on both sides of any line on it.
    """
    figure = blank(review.result, hover, **yaxis)
    ranks = dict(enumerate(dict.fromkeys([review.name, *table.columns])))
    for rank in sorted(ranks, key=lambda rank: (rank != 1, -rank)):
        colour = COLOURS[rank % len(COLOURS)]
        figure.add_scatter(
            x=x_values(table.index),
            y=table[ranks[rank]].to_numpy(),
            name=as_text(ranks[rank], LONGEST_NAME),
            legendgroup=str(rank),
            legendrank=rank + 1,
            mode="lines+markers",
            cliponaxis=False,
            line={"color": "#f5cf7a", "width": 5} if rank == 1 else {"color": colour, "width": 1.2},
            marker={
                "symbol": _SYMBOLS[rank % len(_SYMBOLS)],
                "maxdisplayed": _MARKERS,
                "size": 8,
                "color": "white" if rank else colour,
                "line": {"color": colour, "width": 1.5},
            },
        )
    figure.data[-1].line.width = 1.8
    if len(table) > 1:  # Markers would make plotly pad the axis.
        figure.update_xaxes(range=x_values(table.index[[0, -1]]))
    return figure


def add_line(figure: go.Figure, values: pd.Series, name: str, **line: Any) -> go.Figure:
    """Add a plain line, or a dot for a single value."""
    return figure.add_scatter(
        x=x_values(values.index),
        y=values.to_numpy(),
        name=as_text(name, LONGEST_NAME),
        mode="lines" if values.count() > 1 else "markers",
        line={"color": INK, "width": 1.3, **line},
    )
