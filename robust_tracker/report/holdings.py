"""Charts with a row for each asset or sector: what was held, and what it earned."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from robust_tracker.analysis.review import Review
from robust_tracker.data.periods import label_text
from robust_tracker.report.drawing import (
    BLUE,
    GREY,
    INK,
    LONGEST_NAME,
    ORANGE,
    Drawing,
    as_text,
    blank,
    x_values,
)
from robust_tracker.risk.parts import CASH, COSTS, UNEXPLAINED, by_sector

_MOST_ASSETS, _MOST_BARS, _MOST_COLUMNS, _LONGEST_TICK, _LONGEST_SECTOR = 25, 12, 400, 14, 24
_NO_SECTORS = "The market has no sectors."


def _rows(review: Review, names: pd.Index, longest: int) -> tuple[go.Figure, list[str]]:
    """A chart with a row for each name, and the rows' labels."""
    labels, ticks = ([as_text(name, cut) for name in names] for cut in (None, longest))
    figure = blank(
        review.result, type="category", autorange="reversed", tickvals=labels, ticktext=ticks
    )
    return figure.update_layout(hovermode="closest").update_yaxes(showgrid=False), labels


def _bars(review: Review, table: pd.DataFrame, style: str, longest: int) -> go.Figure:
    """Bars for the first column. All figures stand at the right, where none can collide."""
    values, texts = table.iloc[:, 0], (table.round(4) + 0.0).map(lambda x: format(x, style))
    width = 8 * int(texts.map(len).to_numpy().max()) + 10  # pixels
    figure, labels = _rows(review, values.index, longest)
    figure.add_bar(
        x=values.to_numpy(),
        y=labels,
        orientation="h",
        width=0.6,
        name=as_text(review.name, LONGEST_NAME),
        marker_color=BLUE,
        hovertemplate=f"%{{y}}: %{{x:{style}}}<extra></extra>",
    )
    figure.layout.xaxis = {"tickformat": ".2~%", "nticks": 4, "tickangle": 0, "zerolinecolor": GREY}
    figure.layout.annotations = [
        {
            "text": text,
            "xref": "paper",
            "x": 1,
            "y": row,
            "showarrow": False,
        }
        | {"xanchor": "right", "xshift": width * (column + 1), "font_color": colour}
        for column, colour in enumerate([BLUE, INK] if table.shape[1] > 1 else [INK])
        for row, text in enumerate(texts.iloc[:, column])
    ]
    return figure.update_layout(height=70 + 22 * len(values), margin_r=width * table.shape[1] + 2)


def _against_index(review: Review, table: pd.DataFrame, longest: int, subject: str) -> Drawing:
    largest = table.abs().max(axis=1).sort_values(ascending=False, kind="stable")
    shown = table.loc[largest.index[largest > 0][:_MOST_BARS]]
    if shown.empty:
        return Drawing(None, f"{review.name} holds no asset.")
    shown = shown.sort_values("own", ascending=False, kind="stable")
    figure = _bars(review, shown.dropna(axis=1), ".1%", longest)
    count = f"The {len(shown)} largest" if len(shown) < (largest > 0).sum() else "All"
    caption = f"{count} {subject} at {label_text(review.bars[-1])}."
    in_index, is_published = review.composition[0]["index"], review.composition[1]
    if in_index.isna().all():
        return Drawing(figure, f"{caption} The index's weights are not known.")
    figure.add_scatter(
        x=shown["index"].to_numpy(),
        y=figure.data[0].y,
        name="index" if is_published else "index (est.)",
        mode="markers",
        marker={"symbol": "diamond", "size": 10, "color": "white"},
        marker_line={"color": INK, "width": 1.5},
        hovertemplate="%{y} in the index: %{x:.1%}<extra></extra>",
    )
    if not is_published:
        source = (
            f"an estimate: the mix of the market's {len(in_index):,} assets that best explains "
            "the index's returns"
        )
    elif (lacking := 1 - in_index.sum()) >= 0.0005:
        source = (
            f"the published ones, moved by prices; {lacking:.1%} of the index has no prices here"
        )
    else:
        source = "the published ones, moved by prices"
    return Drawing(figure, f"{caption} The index's weights, in the last column, are {source}.")


def holdings(review: Review) -> Drawing:
    return _against_index(review, review.composition[0], _LONGEST_TICK, "positions")


def sectors(review: Review) -> Drawing:
    if review.result.market.sectors is None:
        return Drawing(None, _NO_SECTORS)
    table = by_sector(review.composition[0].dropna(axis=1).T, review.result.market).T
    return _against_index(review, table, _LONGEST_SECTOR, "sectors")


def _contributions(review: Review, noun: str, longest: int) -> Drawing:
    if review.attribution.empty:
        return Drawing(None, f"No decisions are recorded for {review.name}.")
    parts = review.attribution if noun == "asset" else review.attribution_by(noun)
    parts = parts.drop([CASH, COSTS, UNEXPLAINED])
    shown = parts.loc[parts.abs().nlargest(_MOST_BARS).index].sort_values(ascending=False)
    figure = _bars(review, shown.to_frame(), "+.2%", longest)
    figure.update_traces(marker_color=np.where(shown < 0, ORANGE, BLUE))
    caption = (
        f"What holding more or less of each {noun} than the index added to the return"
        f"{', a year' if review.is_annual else ''}."
    )
    if len(shown) < len(parts):
        rest = parts.sum() - shown.sum()
        caption += f" The other {len(parts) - len(shown):,} added {rest:+z.2%} together."
    return Drawing(figure.update_layout(margin_t=10, height=figure.layout.height - 20), caption)


def attribution(review: Review) -> Drawing:
    return _contributions(review, "asset", _LONGEST_TICK)


def sector_attribution(review: Review) -> Drawing:
    if review.result.market.sectors is None:
        return Drawing(None, _NO_SECTORS)
    return _contributions(review, "sector", _LONGEST_SECTOR)


def weights_over_time(review: Review) -> Drawing:
    weights, name = review.weights, review.name
    sizes = weights.abs().mean().sort_values(ascending=False, kind="stable")
    held = sizes[sizes > 0]
    if held.empty:
        return Drawing(None, f"{name} holds no asset.")
    step = -(-len(weights) // _MOST_COLUMNS)
    shown = weights[held.index[:_MOST_ASSETS]].iloc[::-step].iloc[::-1]
    cells = shown.to_numpy().T
    # One extreme weight must not wash out the rest.
    reach = float(np.quantile(np.abs(cells[cells != 0]), 0.99)) if cells.any() else 1.0
    # Colour sets in quickly, so that small holdings show beside large ones.
    stops = [(-1, "#b34700"), (-0.1, "#f6dcc8"), (0, "#ffffff"), (0.1, "#c6deee"), (1, "#005a8d")]
    lowest = -1 if cells.min() < 0 else 0
    colours = [((at - lowest) / (1 - lowest), colour) for at, colour in stops if at >= lowest]
    figure, labels = _rows(review, shown.columns, _LONGEST_TICK)
    figure.add_heatmap(
        x=x_values(shown.index),
        y=labels,
        z=cells,
        zmin=lowest * reach,
        zmax=reach,
        ygap=1,
        colorscale=colours,
        colorbar={"tickformat": ".1~%", "thickness": 10, "outlinewidth": 0, "xpad": 4},
        hovertemplate="%{y} at %{x}: %{z:.2%}<extra></extra>",
    )
    figure.update_layout(height=max(90 + 17 * len(labels), 220), margin_t=10)
    figure.update_xaxes(showgrid=False)
    caption = f"The holdings of {name} after trading, largest first."
    if len(held) > _MOST_ASSETS:
        share = held.iloc[:_MOST_ASSETS].sum() / held.sum()
        caption += (
            f" These {_MOST_ASSETS} of the {len(held):,} assets ever held make up {share:.0%} of "
            "the gross weight."
        )
    return Drawing(figure, caption + (f" One bar in {step} is drawn." if step > 1 else ""))
