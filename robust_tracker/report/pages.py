"""A comparison as one self-contained page, and as a notebook's display."""

from typing import Any

import pandas as pd
import tomli_w

from robust_tracker.analysis.breakdowns import BREAKDOWNS, DEPTH
from robust_tracker.analysis.comparison import Comparison, against_each
from robust_tracker.analysis.fingerprint import fingerprint
from robust_tracker.analysis.review import Review
from robust_tracker.analysis.verdicts import counted
from robust_tracker.data.periods import label_text
from robust_tracker.export import templates
from robust_tracker.report import headline, summary
from robust_tracker.report.stress import stress_section
from robust_tracker.report.tax import tax_section
from robust_tracker.strategy.files import plain

_ON_EVIDENCE = ("loss_difference",)  # always of the first strategy, like the verdict
_INDEX_RETURN = "Benchmark Return [%]"


def _findings(review: Review) -> dict[str, Any]:
    result = review.result
    pairs, others = against_each(result), [key for key in result.portfolios if key != review.name]
    return {
        "scope": summary.scope(result),
        "pairs": pairs,
        "verdicts": summary.verdicts(review, pairs),
        "has_periods": not result.returns.empty,
        "evidence": summary.evidence_table(pairs),
        "stats": result.stats()[[review.name, *others]],
        "bt_note": summary.bt_note(result),
        "lead_note": summary.lead_note(result.market),
        "data_notes": summary.data_notes(review),
        "event_notes": summary.event_notes(result),
    }


def notebook_html(result: Comparison) -> str:
    """The verdict, the tables and the notes, without scripts and without the slow forecast."""
    review = Review(result, next(iter(result.portfolios)))
    return templates().get_template("notebook.html").render(_findings(review))


def report_html(
    result: Comparison, template: str = "report.html", *, name: str | None = None, **more: Any
) -> str:
    """The whole page on the strategy `name`, plotly's script included.

    A template that extends it may need `more`.
    """
    from plotly.offline import get_plotlyjs

    from robust_tracker.report import plots

    reviews = {key: Review(result, key) for key in result.portfolios}
    first, second, *_ = reviews.values()
    review = first if name is None else reviews[name]
    charts = {}
    for chart in plots.IN_REPORT:
        figure, caption = plots.draw(first if chart in _ON_EVIDENCE else review, chart)
        # With no "<" in it, no name can end the script element.
        data = figure and figure.to_json().replace("<", "\\u003c")
        charts[chart] = {
            "id": chart,
            "title": plots.CHARTS[chart][0],
            "caption": caption,
            "data": data,
        }
    context = _findings(review)
    names = list(context["stats"].columns)
    if context["has_periods"]:
        context |= {
            "te_and_bt": headline.statistics(result, headline.TRACKING).iloc[:, :2],
            "te_and_bt_note": headline.TE_AND_BT,
            "tiles": headline.tiles(review),
            "next_quarter": headline.next_quarter(review),
            "measures": headline.MEASURES,
            "side_by_side": headline.side_by_side([reviews[key] for key in names]),
            "sources": headline.sources_table(review),
            "years": headline.yearly_table(review),
            "tax": tax_section(result.portfolios[review.name]),
            "breakdowns": {by: _grouped_table(result, by) for by in BREAKDOWNS},
            "stress": stress_section(review),
        }
    context |= {
        "name": review.name,
        "market": result.market,
        "ruined": [
            f"{key} lost all its value at {label_text(each.ruined_at)}, which ends the comparison."
            for key, each in result.portfolios.items()
            if each.ruined_at == review.bars[-1]
        ],
        "has_twin": result._are_twins(first.name, second.name),
        "charts": charts,
        "depth": f"{DEPTH:.0%}",
        "strategies": {
            key: tomli_w.dumps(summary.settings_of(result.strategies[key])) for key in names
        },
        "execution": tomli_w.dumps(plain(result.execution)),
        "loss": result.loss,
        "fingerprint": fingerprint(result.market),
        "versions": summary.versions(),
        "plotly": get_plotlyjs() if any(chart["data"] for chart in charts.values()) else "",
    }
    return templates().get_template(template).render(context | more)


def _grouped_table(result: Comparison, by: str) -> pd.DataFrame:
    """A breakdown whose groups' headings hold what all strategies share."""
    table, headings = result.breakdown(by), {}
    if by == "drawdown" and table[_INDEX_RETURN].isna().all():
        table = table.iloc[:0]
    for group, row in table.groupby(level=0).first().iterrows():
        change = "" if pd.isna(row[_INDEX_RETURN]) else f", index {row[_INDEX_RETURN]:+,.1f}%"
        headings[group] = f"{group} ({counted(int(row['Periods']), 'period')}{change})"
    return summary.compact(table).rename(index=headings, level=0)
