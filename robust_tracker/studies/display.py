"""A study as a forest plot, as text and as a page."""

import math
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.analysis.verdicts import LOSS_NAMES, p_text
from robust_tracker.data.periods import label_text
from robust_tracker.export import as_text, table_text, templates
from robust_tracker.report.summary import versions
from robust_tracker.studies.pooling import ALL, Pair

Summaries = dict[Pair, pd.DataFrame]


def _title(pair: Pair) -> str:
    return f"{pair.name} against {pair.rival_in_words}, on the mean {LOSS_NAMES[pair.loss]}"


def _number(style: str) -> Any:
    return lambda value: "–" if math.isnan(value) else format(value, style)


def _tables(summaries: Summaries) -> dict[str, pd.DataFrame]:
    """Each summary as text, under its title."""
    ratio, tables = _number(".3f"), {}
    for pair, table in summaries.items():
        interval = table["low"].map(ratio) + " to " + table["high"].map(ratio)
        columns = {
            "Loss ratio": table["loss_ratio"].map(ratio),
            "95% interval": interval.where(table["low"].notna(), "–"),
            "p": table["p_value"].map(p_text),
            "BT": table["bt"].map(_number(".1%")),
            "Without ties": table["bt_without_ties"].map(_number(".1%")),
            "Runs won": table["runs_won"].astype(str) + " of " + table["runs"].astype(str),
            "Typical ratio": table["typical_ratio"].map(ratio),
            "Typical p": table["typical_p_value"].map(p_text),
        }
        tables[_title(pair)] = pd.DataFrame(columns)
    return tables


def text(verdict: str, summaries: Summaries) -> str:
    """The tables, and then the verdict."""
    blocks = [f"{title}\n{table_text(table)}" for title, table in _tables(summaries).items()]
    return "\n\n".join([*blocks, verdict])


def forest(summaries: Summaries) -> Any:
    """A row for each market and a diamond for the pool, in a colour for each pair."""
    import plotly.graph_objects as go

    from robust_tracker.report.drawing import COLOURS, INK

    markets, count = next(iter(summaries.values())).index, len(summaries)
    ends = pd.concat(summaries.values())[["loss_ratio", "low", "high"]].to_numpy().ravel()
    shown = np.append(ends[np.isfinite(ends) & (ends > 0)], [0.995, 1.005])
    margin = (shown.max() / shown.min()) ** 0.05
    left, right = shown.min() / margin, shown.max() * margin  # An endless interval ends here.
    figure, is_pooled = go.Figure(), markets == ALL
    for place, (pair, table) in enumerate(summaries.items()):
        ratio, low, high = (table[x].clip(left, right) for x in ("loss_ratio", "low", "high"))
        figure.add_scatter(
            x=ratio,
            y=np.arange(len(markets)) + 0.7 * ((place + 0.5) / count - 0.5),
            error_x={"array": high - ratio, "arrayminus": ratio - low, "width": 0},
            name=as_text(f"{pair.name} over {pair.rival_in_words}", 60),
            mode="markers",
            marker={
                "color": COLOURS[place % len(COLOURS)],
                "symbol": np.where(is_pooled, "diamond", "circle"),
                "size": np.where(is_pooled, 14, 8),
                "opacity": 1,
            },
            customdata=table[["loss_ratio", "low", "high"]],
            hovertemplate="%{customdata[0]:.3f} (%{customdata[1]:.3f} to %{customdata[2]:.3f})",
        )
    figure.add_vline(1, line={"color": INK, "width": 1, "dash": "dot"}, opacity=1)
    names = [f"<b>{name}</b>" if name == ALL else as_text(name, 24) for name in markets]
    return figure.update_layout(
        template="simple_white",
        font={"family": "system-ui, sans-serif", "color": INK},
        height=130 + len(markets) * (20 + 12 * count),
        margin={"l": 10, "r": 40, "t": 30, "b": 10},
        modebar={"orientation": "v"},
        showlegend=True,
        legend={"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"},
        xaxis={
            "title": "Loss ratio: below 1 is better",
            **_scale(left, right),
            "automargin": True,
        },
        yaxis={
            "tickvals": list(range(len(markets))),
            "ticktext": names,
            "range": [len(markets) - 0.5, -0.5],
            "automargin": True,
        },
    )


def _scale(left: float, right: float) -> dict[str, Any]:
    """Over a wide range, half and double lie equally far from 1."""
    if right / left < 4:
        return {"type": "linear", "range": [left, right]}
    ticks = np.outer(10.0 ** np.arange(-6, 7), [1, 2, 5]).ravel()
    labels = {"tickvals": ticks, "ticktext": [f"{tick:g}" for tick in ticks]}
    return {"type": "log", "range": np.log10([left, right]), **labels}


def notebook_html(verdict: str, summaries: Summaries) -> str:
    """The verdict and the tables, without scripts."""
    context = {"verdicts": verdict.splitlines(), "tables": _tables(summaries)}
    return templates().get_template("study_findings.html").render(context, chart=None)


def page(verdict: str, summaries: Summaries, runs: pd.DataFrame, has_twins: bool) -> str:
    """The whole page, plotly's script included."""
    from plotly.offline import get_plotlyjs

    starts = runs["start"].map(
        lambda start: "" if pd.isna(start) else f", from {label_text(start)}"
    )
    columns = {
        "Tracking error": runs["tracking_error"].map(_number(".2%")),
        "Loss ratio": runs["loss_ratio"].map(_number(".3f")),
        "BT": runs["bt"].map(_number(".1%")),
        "Turnover": runs["turnover"].map(_number(",.0%")),
    }
    rows = pd.MultiIndex.from_arrays([runs["market"], runs["strategy"] + starts])
    failed = runs.assign(start=starts).dropna(subset="error").itertuples()
    # With no "<" in it, no name can end the script element.
    data = forest(summaries).to_json().replace("<", "\\u003c")
    caption = "Each line is a 95% interval. One that crosses 1 could be luck."
    return (
        templates()
        .get_template("study.html")
        .render(
            title="Did robustness help?" if has_twins else "Which tracked better?",
            verdicts=verdict.splitlines(),
            tables=_tables(summaries),
            chart={
                "id": "forest",
                "title": "Loss ratio by market",
                "caption": caption,
                "data": data,
            },
            runs=pd.DataFrame(columns).set_axis(rows),
            failures=[f"{x.strategy} on {x.market}{x.start}: {x.error}" for x in failed],
            versions=versions(),
            plotly=get_plotlyjs(),
        )
    )
