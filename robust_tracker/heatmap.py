"""Heat maps of one figure over the settings of a grid or a sweep."""

import math
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from robust_tracker import checks
from robust_tracker.errors import ParameterError
from robust_tracker.export import as_text

_MOST_PANELS = 24
_ROW, _TALLEST_PANEL, _GAP = 44, 440, 100  # pixels
_MOST_WRITTEN = 14  # rows or columns of a panel whose cells still have room for their values
# Against the twin: the value at which both are equal, the colours from low to high, and the format.
_AGAINST_TWIN = {"loss_ratio": (1.0, "RdBu_r", ".3f"), "bt": (0.5, "RdBu", ".0%")}
_KEYS = {"loss_ratio": "blue: better than its twin", "bt": "a tie with its twin counts as a win"}
_PERCENT = ("tracking_error", "tracking_difference", "mean_shortfall", "turnover")


def heatmap(
    table: pd.DataFrame, settings: list[str], x: str | None, y: str | None, value: str
) -> go.Figure:
    """`table` has a row for each cell: its market, its settings, and perhaps in_mcs and error."""
    text = pd.DataFrame({name: _texts(table[name]) for name in ["market", *settings]})
    varying = [name for name in settings if text[name].nunique() > 1]
    x = next((name for name in [*varying, *settings] if name != y), y) if x is None else x
    checks.choice("x", x, settings)
    if y is None:  # With one setting, the markets are the rows of one panel.
        rows = [*varying, *["market"] * (text["market"].nunique() > 1)]
        y = next((name for name in rows if name != x), None)
    if y is not None:
        checks.choice("y", y, [name for name in [*settings, "market"] if name != x])
    others = [name for name in ["market", *varying] if name not in (x, y)]
    panels = [rows for _, rows in text.groupby(others, sort=False)] if others else [text]
    if len(panels) > _MOST_PANELS:
        raise ParameterError(
            f"Each combination of {others} has a panel, which makes {len(panels)} panels, and "
            f"{_MOST_PANELS} fit. Select some rows first, or choose other x and y."
        )
    titles = [
        ", ".join(f"{name}={rows[name].iloc[0]}".removeprefix("market=") for name in others)
        for rows in panels
    ]
    height = min(_ROW * (text[y].nunique() if y else 1), _TALLEST_PANEL)
    figure = _frame(titles, height, value, "in_mcs" in table)
    cells = table.reset_index(drop=True)
    # A cell that is its own twin ties in every period, which is no lead.
    cells["shade"] = cells[value].mask(cells[value] == 1, 0.5) if value == "bt" else cells[value]
    cells = cells.assign(**_colour_range(cells["shade"], text["market"], value))
    for row, panel in enumerate(panels, 1):
        up = panel[y] if y else pd.Series("", panel.index)
        _draw(figure, row, panel[x], up, cells.loc[panel.index], value)
    figure.update_xaxes(title=as_text(x), row=len(panels), col=1)
    return figure.update_yaxes(title=as_text(y or ""))


def _texts(column: pd.Series) -> list[str]:
    """Six digits, unless that would make two values look the same."""
    exact = list(map(str, column))
    short = [f"{x:g}" if isinstance(x, float) else str(x) for x in column]
    return short if len(set(short)) == len(set(exact)) else exact


def _colour_range(column: pd.Series, markets: pd.Series, value: str) -> dict[str, Any]:
    """For each cell, the values that the two ends of the colour scale stand for."""
    values = column.where(np.isfinite(column))
    if value in _AGAINST_TWIN:
        middle = _AGAINST_TWIN[value][0]
        reach = 1.25 * ((values - middle).abs().max() or 1.0)
        return {"lowest": middle - reach, "highest": middle + reach}
    # Markets differ in scale, so each has colours of its own.
    by_market = values.groupby(markets)
    return {"lowest": by_market.transform("min"), "highest": by_market.transform("max")}


def _frame(titles: list[str], panel_height: int, value: str, has_marks: bool) -> go.Figure:
    height = len(titles) * (panel_height + _GAP) - _GAP
    figure = make_subplots(
        len(titles),
        subplot_titles=list(map(as_text, titles)),
        vertical_spacing=min(_GAP / height, 1),
    )
    keys = [_KEYS.get(value, "lighter is higher")]
    keys += ["● not significantly worse than the best, × no result"] if has_marks else []
    heading = f"{as_text(value)}<br><sup>{'; '.join(keys)}</sup>"
    return figure.update_layout(
        template="simple_white",
        font={"family": "system-ui, sans-serif"},
        title={"text": heading, "y": 1 - 30 / (height + 170)},
        height=height + 170,
        margin={"l": 10, "r": 40, "t": 110, "b": 60},
        modebar={"orientation": "v"},
        showlegend=False,
    )


def _draw(
    figure: go.Figure, row: int, across: pd.Series, up: pd.Series, cells: pd.DataFrame, value: str
) -> None:
    (columns, x_labels), (lines, y_labels) = across.factorize(), up.factorize()
    shade, lowest, highest = cells["shade"], cells["lowest"].min(), cells["highest"].max()
    if cells["lowest"].nunique() > 1:  # several markets
        shade = (shade - cells["lowest"]) / (cells["highest"] - cells["lowest"]).replace(0, 1.0)
        lowest, highest = 0.0, 1.0
    values, shades = np.full((2, len(y_labels), len(x_labels)), math.nan)
    values[lines, columns], shades[lines, columns] = cells[value], shade
    axis: dict[str, Any] = {"tickmode": "array", "automargin": True, "row": row, "col": 1}
    for update, labels in ((figure.update_xaxes, x_labels), (figure.update_yaxes, y_labels)):
        ticks = [as_text(label, 30) for label in labels]
        places = list(range(len(ticks)))
        update(tickvals=places, ticktext=ticks, range=[-0.5, len(ticks) - 0.5], **axis)
    plain = None, "Viridis", ".2%" if value in _PERCENT else ".4g"
    _, colours, style = _AGAINST_TWIN.get(value, plain)
    figure.add_heatmap(
        z=shades,
        zmin=lowest,
        zmax=highest,
        text=[["" if math.isnan(x) else format(x, style) for x in line] for line in values],
        texttemplate="%{text}" if max(values.shape) <= _MOST_WRITTEN else None,
        hovertext=[[as_text(f"{a}, {b}" if b else a) for a in x_labels] for b in y_labels],
        hovertemplate="%{hovertext}: %{text}<extra></extra>",
        hoverongaps=False,
        colorscale=colours,
        showscale=False,
        xgap=1,
        ygap=1,
        row=row,
        col=1,
    )
    if "in_mcs" not in cells:
        return
    below_value = {"angle": 0, "standoff": 14 if max(values.shape) <= _MOST_WRITTEN else 0}
    for symbol, marked in (("circle", cells["in_mcs"]), ("x-thin", cells["error"].notna())):
        outline = {"color": "white", "line": {"color": "black", "width": 1}}
        figure.add_scatter(
            x=columns[marked.to_numpy(bool)],
            y=lines[marked.to_numpy(bool)],
            mode="markers",
            marker={"symbol": symbol, **outline, **below_value},
            hoverinfo="skip",
            row=row,
            col=1,
        )
