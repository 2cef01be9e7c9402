"""The charts of a comparison, each a plotly figure."""

import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from robust_tracker import checks
from robust_tracker.analysis.breakdowns import DEPTH, downturns
from robust_tracker.analysis.comparison import Comparison, bars_of
from robust_tracker.analysis.evidence import NO_PERIODS
from robust_tracker.analysis.ratios import PairedLosses
from robust_tracker.analysis.review import Review
from robust_tracker.analysis.verdicts import LOSS_NAMES, counted
from robust_tracker.report import holdings
from robust_tracker.report.drawing import (
    BLUE,
    GREY,
    Drawing,
    add_line,
    as_text,
    blank,
    lines,
    x_values,
)
from robust_tracker.risk.calibration import CONFIDENCE

_SHADE = "rgba(110, 118, 129, 0.18)"


def _shade(figure: go.Figure, result: Comparison) -> str:
    """Shade the index's downturns, and return the caption's sentence on them."""
    bars, falls = x_values(bars_of(result)), downturns(result.index_returns.to_numpy())
    band = {"type": "rect", "yref": "y domain", "y0": 0, "y1": 1, "layer": "below"}
    figure.layout.shapes = [
        {**band, "x0": bars[peak], "x1": bars[trough], "fillcolor": _SHADE, "line_width": 0}
        for peak, trough in falls
    ]
    if not falls:
        return f"Out of sample, the index never fell {DEPTH:.0%} from a peak."
    return f"Shaded: out-of-sample falls of the index by {DEPTH:.0%} or more, from peak to trough."


def _values(result: Comparison) -> tuple[pd.DataFrame, pd.Series]:
    """The growth of 1 in each strategy and in the index, from the bar of entry."""
    bars = bars_of(result)
    strategies, index = (
        (1 + returns).cumprod().reindex(bars, fill_value=1.0)
        for returns in (result.returns, result.index_returns)
    )
    return strategies, index


def _growth(review: Review) -> Drawing:
    values, index = _values(review.result)
    lowest, highest = min(values.min().min(), index.min()), max(values.max().max(), index.max())
    is_wide = lowest > 0 and highest > 10 * lowest
    # Plotly's own labels for a logarithmic axis write 20 as 2.
    ticks = [step * 10.0**power for power in range(-4, 9) for step in (1, 2, 5)]
    scale = (
        {"type": "log", "tickvals": ticks, "ticktext": [f"{x:,.9g}" for x in ticks]}
        if is_wide
        else {}
    )
    figure = lines(review, values, ",.3f", **scale)
    add_line(figure, index, "index", dash="dot" if len(index) < 300 else "solid")
    note = ", on a logarithmic scale" if is_wide else ""
    return Drawing(figure, f"The value of 1 invested at the start, after costs{note}.")


def _active_return(review: Review) -> Drawing:
    values, index = _values(review.result)
    figure = lines(review, values.div(index, axis=0) - 1, "+.2%", tickformat=",.2~%")
    return Drawing(figure, "Each value relative to the index's. A perfect tracker stays at zero.")


def _tracking_error(review: Review) -> Drawing:
    result = review.result
    active, yearly = result.active_returns, result.market.periods_per_year
    window = max(min(round(yearly), len(active) // 4), 4)
    if len(active) <= window:
        return Drawing(None, f"A rolling tracking error needs {window + 1} periods.")
    rolling = active.rolling(window).std().iloc[window - 1 :] * np.sqrt(yearly)
    figure = lines(review, rolling, ".2%", tickformat=".2~%", rangemode="tozero")
    return Drawing(
        figure, f"The annualised standard deviation of the last {window} active returns."
    )


def _forecast(review: Review) -> Drawing:
    table = review.outlook.table
    if table.empty:
        return Drawing(None, f"There is no forecast. {review.outlook.obstacle}")
    figure = blank(review.result, ".2%", tickformat=".2~%", rangemode="tozero")
    add_line(figure, table["upper"], "upper bound", color=GREY, width=0.8)
    figure.update_traces(fill="tozeroy", fillcolor=_SHADE, legendrank=1003)
    if has_ended := table["realised"].notna().any():
        add_line(figure, table["realised"], "realised", color=BLUE, width=1.8)
    add_line(figure, table["expected"], "forecast", dash="3px,2px")
    # Left to itself, plotly would give a single decision an axis of milliseconds.
    figure.update_xaxes(range=x_values(table.index[:1].append(review.bars[-1:])))
    figure.update_traces(cliponaxis=False)
    return Drawing(
        figure.update_layout(legend_traceorder="normal"),
        f"At each decision of {review.name}: the annual RMS tracking error that was forecast for "
        "the next quarter, and the one that followed. The realised error should stay in the "
        f"shaded area in {CONFIDENCE:.0%} of "
        f"quarters.{'' if has_ended else ' None has ended yet.'}",
    )


def _loss_difference(review: Review) -> Drawing:
    result, name, against = review.result, review.name, review.against
    own, other = (result.active_returns[key].to_numpy() for key in (name, against))
    gaps = PairedLosses.of(own, other, result.loss).gaps
    running = np.append(0.0, gaps.cumsum())
    figure = add_line(
        blank(result, "+.3e", exponentformat="power"), pd.Series(running, review.bars), name
    )
    return Drawing(
        figure,
        f"The running sum of the {LOSS_NAMES[result.loss]} of {name} minus that of {against}. "
        f"Where the line falls, {name} is tracking better. {_shade(figure, result)}",
    )


def _turnover(review: Review) -> Drawing:
    result = review.result
    traded = pd.DataFrame({name: pf.turnover for name, pf in result.portfolios.items()})
    traded = traded.reindex(bars_of(result))
    figure = lines(review, traded.cumsum() - traded.iloc[0], ",.1%", tickformat=",.1~%")
    return Drawing(
        figure,
        "The running sum of purchases and sales, as a share of the portfolio's value. The first "
        "purchase is not counted.",
    )


def _costs(review: Review) -> Drawing:
    result = review.result
    paid = pd.DataFrame({name: pf.costs.sum(axis=1) for name, pf in result.portfolios.items()})
    paid = paid.reindex(bars_of(result))
    if not paid.to_numpy().any():
        return Drawing(None, "No costs were charged.")
    figure = lines(review, paid.cumsum(), ",.2f", separatethousands=True, rangemode="tozero")
    return Drawing(
        figure,
        "The running sum of fees, slippage and borrow fees, in cash, from a start of "
        f"{review.portfolio._ledger.cash:,.0f}.",
    )


def _emphasis_of(result: Comparison, name: str) -> pd.Series:
    """A strategy's mean worst-case density; empty if it tells no period from another."""
    density = result.portfolios[name].emphasis
    return density.iloc[:0] if np.allclose(density, 1.0, rtol=0, atol=1e-9) else density


def _emphasis(review: Review) -> Drawing:
    result, name = review.result, review.name
    density = _emphasis_of(result, name)
    if density.empty:
        return Drawing(
            None,
            f"No worst case over past periods is recorded for {name}. This chart needs a backtest "
            "with η above zero, and a nominal whose scenarios are past periods, such as the "
            "empirical one.",
        )
    figure = add_line(blank(result, ".3f"), density, name, width=1)
    return Drawing(
        figure,
        f"The weight that the worst case of {name} gives each of "
        f"{counted(len(density), 'period')}, averaged over the windows that contain the period. "
        "Above 1, the period counted for more than it would without robustness. "
        f"{_shade(figure, result)}",
    )


CHARTS: dict[str, tuple[str, Callable[[Review], Drawing]]] = {
    "growth": ("Growth against the index", _growth),
    "active_return": ("Cumulative active return", _active_return),
    "tracking_error": ("Rolling tracking error", _tracking_error),
    "forecast": ("Error against its forecast", _forecast),
    "loss_difference": ("Running difference in loss", _loss_difference),
    "holdings": ("Holdings against the index", holdings.holdings),
    "sectors": ("Sectors against the index", holdings.sectors),
    "weights": ("Weights over time", holdings.weights_over_time),
    "attribution": ("Selection by asset", holdings.attribution),
    "sector_attribution": ("Selection by sector", holdings.sector_attribution),
    "turnover": ("Turnover", _turnover),
    "costs": ("Costs", _costs),
    "emphasis": ("Periods that the worst case emphasises", _emphasis),
}
IN_REPORT = [chart for chart in CHARTS if chart != "emphasis"]


def draw(review: Review, chart: str) -> Drawing:
    """Draw one of `CHARTS` without a title, as a page shows it."""
    if review.result.returns.empty:
        return Drawing(None, NO_PERIODS)
    return CHARTS[chart][1](review)


def plot(result: Comparison, chart: str, name: str, against: str) -> go.Figure:
    """Draw the overview or one of `CHARTS` as a figure that can stand alone."""
    review = Review(result, name, against)
    if checks.choice("chart", chart, ["overview", *CHARTS]) == "overview":
        return _overview(review)
    figure, caption = draw(review, chart)
    if figure is None:
        return _notice(caption)
    subtitle = "<br>".join(map(as_text, textwrap.wrap(caption, 105)))
    title = {"text": CHARTS[chart][0], "subtitle": {"text": subtitle}, "x": 0.01, "yanchor": "top"}
    room = 100 + 16 * subtitle.count("<br>")
    height = figure.layout.height + room
    return figure.update_layout(
        title={**title, "y": 1 - 22 / height}, height=height, margin_t=room + 10
    )


def _notice(sentence: str) -> go.Figure:
    text = "<br>".join(map(as_text, textwrap.wrap(sentence, 80)))
    note = {"text": text, "showarrow": False, "xref": "paper", "yref": "paper", "x": 0.5, "y": 0.5}
    hidden = {"visible": False}
    layout = {"template": "none", "height": 240, "xaxis": hidden, "yaxis": hidden}
    return go.Figure(layout={**layout, "annotations": [note]})


def _overview(review: Review) -> go.Figure:
    """Growth above the cumulative active return."""
    if review.result.returns.empty:
        return _notice(NO_PERIODS)
    titles = CHARTS["growth"][0], CHARTS["active_return"][0]
    figure = make_subplots(2, 1, shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.1)
    for row, paint in enumerate((_growth, _active_return), start=1):
        part: Any = paint(review).figure
        figure.add_traces(part.update_traces(showlegend=row == 1).data, rows=row, cols=1)
        figure.update_yaxes(part.layout.yaxis, row=row)
    shared = {key: part.layout[key] for key in ("font", "hovermode", "hoverlabel", "margin")}
    figure.layout.template = part.layout.template
    figure.update_xaxes(part.layout.xaxis).update_xaxes(title=None, row=1)
    return figure.update_layout(shared, height=600, legend={"orientation": "h", "y": -0.1})
