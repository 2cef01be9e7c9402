"""Heat maps of a sweep's table."""

import math
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from robust_tracker import checks
from robust_tracker.errors import ParameterError
from robust_tracker.report.drawing import as_text

_MOST_PANELS, _PANEL_HEIGHT, _GAP = 24, 300, 120


def heatmap(table: pd.DataFrame, x: str | None, y: str | None, value: str) -> go.Figure:
    """See `SweepTable.heatmap`."""
    settings = table.attrs.get("settings", [])
    if table.empty or not settings or not {"market", "in_mcs", "error", *settings} <= set(table):
        raise ParameterError(
            "A heat map needs one or more rows of one sweep, with all their columns. "
            "Select rows only."
        )
    numbers = [name for name in table if table[name].dtype.kind == "f" and name not in settings]
    checks.choice("value", value, numbers)
    text = pd.DataFrame({name: _texts(table[name]) for name in ["market", *settings]})
    varying = [name for name in settings if text[name].nunique() > 1]
    x = next((name for name in [*varying, *settings] if name != y), y) if x is None else x
    y = next((name for name in varying if name != x), None) if y is None else y
    checks.choice("x", x, settings)
    if y is not None:
        checks.choice("y", y, [name for name in settings if name != x])
    others = [name for name in varying if name not in (x, y)]
    panels = list(text.groupby(["market", *others], sort=False))
    if len(panels) > _MOST_PANELS:
        raise ParameterError(
            f"The markets and the other settings {others} make {len(panels)} panels, and "
            f"{_MOST_PANELS} fit. Select some rows first, or choose other x and y."
        )
    titles = [
        ", ".join([market, *(f"{name}={x}" for name, x in zip(others, rest, strict=True))])
        for (market, *rest), _ in panels
    ]
    figure = _frame(titles, value)
    for row, ((market, *_), panel) in enumerate(panels, 1):
        # Markets differ in scale, so only the panels of one market share their colours.
        scale = table[value].to_numpy()[text["market"] == market]
        rows = table.iloc[panel.index]
        up = panel[y] if y else pd.Series("", panel.index)
        _draw(figure, row, panel[x], up, rows, value, scale[np.isfinite(scale)])
    figure.update_xaxes(title=as_text(x))
    return figure.update_yaxes(title=as_text(y or ""))


def _texts(column: pd.Series) -> list[str]:
    """Six digits, unless that would make two values look the same."""
    exact = list(map(str, column))
    short = [f"{x:g}" if isinstance(x, float) else str(x) for x in column]
    return short if len(set(short)) == len(set(exact)) else exact


def _frame(titles: list[str], value: str) -> go.Figure:
    height = len(titles) * (_PANEL_HEIGHT + _GAP) - _GAP
    figure = make_subplots(
        len(titles), subplot_titles=list(map(as_text, titles)), vertical_spacing=_GAP / height
    )
    key = "● not significantly worse than the best, × no result"
    return figure.update_layout(
        template="simple_white",
        font={"family": "system-ui, sans-serif"},
        title={"text": f"{as_text(value)}<br><sup>{key}</sup>", "y": 1 - 30 / (height + 170)},
        height=height + 170,
        margin={"l": 10, "r": 10, "t": 110, "b": 60},
        showlegend=False,
    )


def _draw(
    figure: go.Figure,
    row: int,
    across: pd.Series,
    up: pd.Series,
    rows: pd.DataFrame,
    value: str,
    scale: Any,
) -> None:
    (columns, x_labels), (lines, y_labels) = across.factorize(), up.factorize()
    z = np.full((len(y_labels), len(x_labels)), math.nan)
    z[lines, columns] = rows[value]
    axis = {"tickmode": "array", "automargin": True, "zeroline": False, "row": row, "col": 1}
    for update, labels in ((figure.update_xaxes, x_labels), (figure.update_yaxes, y_labels)):
        ticks = [as_text(label, 30) for label in labels]
        places = list(range(len(ticks)))
        update(tickvals=places, ticktext=ticks, range=[-0.5, len(ticks) - 0.5], **axis)
    low, high = figure.get_subplot(row, 1).yaxis.domain
    figure.add_heatmap(
        z=z,
        zmin=scale.min() if scale.size else None,
        zmax=scale.max() if scale.size else None,
        text=[[as_text(f"{a}, {b}" if b else a) for a in x_labels] for b in y_labels],
        hovertemplate="%{text}: %{z:.5g}<extra></extra>",
        hoverongaps=False,
        colorscale="Viridis",
        colorbar={"y": (low + high) / 2, "len": high - low, "thickness": 14, "tickformat": ".4~g"},
        xgap=1,
        ygap=1,
        row=row,
        col=1,
    )
    for symbol, marked in (("circle", rows["in_mcs"]), ("x-thin", rows["error"].notna())):
        figure.add_scatter(
            x=columns[marked.to_numpy(bool)],
            y=lines[marked.to_numpy(bool)],
            mode="markers",
            marker={"symbol": symbol, "color": "white", "line": {"color": "black", "width": 1}},
            hoverinfo="skip",
            row=row,
            col=1,
        )
