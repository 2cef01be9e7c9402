"""The picture of a portfolio's weights over time."""

import html
from typing import Any

import numpy as np
import pandas as pd
from plotly.colors import qualitative
from vectorbt.utils.figure import make_figure

from robust_tracker import checks

_GREY = "#9aa0a6"


def draw_allocation(
    weights: pd.DataFrame, turnover: pd.Series, top: int, add_trace_kwargs: Any, fig: Any
) -> Any:
    """See `TrackerPortfolio.plot_allocation`."""
    fig = make_figure(layout={"yaxis": {"tickformat": ".0%"}}) if fig is None else fig
    sizes, place = weights.abs().mean().to_numpy(), add_trace_kwargs or {}
    held = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    top = checks.integer("top", top, minimum=1)
    areas = [
        (html.escape(str(weights.columns[asset])), [asset], qualitative.Dark24[rank % 24])
        for rank, asset in enumerate(held[:top])
    ]
    areas += [(f"{held.size - top} others", list(held[top:]), _GREY)] if held.size > top else []
    for name, assets, colour in areas:
        own, is_named = weights.iloc[:, assets], False
        for side, part in {"long": own.clip(lower=0), "short": own.clip(upper=0)}.items():
            if part.to_numpy().any():
                style = {"line": {"width": 0, "color": colour}, "yhoverformat": ".1%"}
                legend = {"name": name, "legendgroup": name, "showlegend": not is_named}
                area = {"x": weights.index, "y": part.sum(axis=1), "stackgroup": side}
                fig.add_scatter(**area, mode="lines", **style, **legend, **place)
                is_named = True
    traded = turnover[turnover > 0]
    return fig.add_scatter(
        x=traded.index,
        y=np.full(len(traded), 1.04 * weights.clip(lower=0).sum(axis=1).max()),
        customdata=traded,
        hovertemplate="%{x}: traded %{customdata:.1%} of the value",
        mode="markers",
        marker={"symbol": "triangle-down", "size": 6, "color": _GREY},
        name="Rebalance",
        **place,
    )
