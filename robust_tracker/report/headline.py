"""What a reader wants first, as text: how closely it tracked, as expected or not, at what cost."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import pandas as pd

from robust_tracker import metrics
from robust_tracker.analysis.breakdowns import BT_LABELS
from robust_tracker.analysis.comparison import Comparison
from robust_tracker.analysis.review import SELECTION, Review
from robust_tracker.analysis.verdicts import counted
from robust_tracker.data.periods import label_text
from robust_tracker.risk.calibration import CONFIDENCE
from robust_tracker.risk.parts import CASH, COSTS, UNEXPLAINED

MEASURES = (
    "The active return is the portfolio's return minus the index's. Tracking error is its "
    "annualised standard deviation. RMS tracking error is its root mean square, which also counts "
    "a steady lead or lag. The forecasts are of the RMS error."
)
TE_AND_BT = (
    "TE is a period's squared gap to the index's return, and the tracking error is that gap's "
    "annual standard deviation. BT, the beating time, is the share of periods with a loss no "
    "higher than the rival's."
)
# Rows of a comparison's statistics: the label to show, the row, and its format.
TRACKING = (
    ("Tracking error, a year", metrics.TRACKING_ERROR, "{:,.2f}%"),
    ("TE, mean", metrics.ETE, "{:.3e}"),
    ("BT", BT_LABELS[0], "{:.1f}%"),
)
STANDARD = (
    ("Return, a year", "Annual Return [%]", "{:z,.2f}%"),
    ("Volatility, a year", "Annual Volatility [%]", "{:,.2f}%"),
    ("Sharpe ratio", "Sharpe Ratio", "{:z,.2f}"),
    ("Deepest drawdown", "Max Drawdown [%]", "{:,.1f}%"),
    ("Turnover, a year", metrics.TURNOVER, "{:,.0f}%"),
    ("Return against the index, a year", metrics.TRACKING_DIFFERENCE, "{:+z,.2f}%"),
)
# Each figure's label and format.
_FIGURES = {
    "return": ("Return", "+z,.1%"),
    "index": ("Index", "+z,.1%"),
    "tracking_error": ("Tracking error", ",.2%"),
    "realised_rms": ("RMS tracking error, realised", ",.2%"),
    "forecast_rms": ("RMS tracking error, forecast", ",.2%"),
    "bound_held": (f"Quarters within the forecast's {CONFIDENCE:.0%} bound", ".0%"),
    "turnover": ("Turnover", ",.0%"),
    "costs": ("Costs", ",.2%"),
    "difference": ("Return against the index", "+z,.2%"),
}
_SOURCES = {
    SELECTION: "Selection: weights that differ from the index's",
    CASH: "Cash that was not invested",
    COSTS: "Costs, compounded",
    UNEXPLAINED: "Unexplained: these assets, held at index weights, against the index",
}


class Tile(NamedTuple):
    label: str
    value: str
    detail: str


def _text(key: str, value: float) -> str:
    return format(value, _FIGURES[key][1]) if math.isfinite(value) else "–"


def _texts(review: Review, *, forecast: bool = True) -> dict[str, str]:
    return {key: _text(key, x) for key, x in review.figures(forecast=forecast).items()}


def statistics(result: Comparison, rows: Sequence[tuple[str, str, str]]) -> pd.DataFrame:
    """Some of a comparison's statistics as text, with a column for each strategy."""
    stats = result.stats()
    texts = {
        label: stats.loc[row].map(style.format).where(stats.loc[row].notna(), "–")
        for label, row, style in rows
    }
    return pd.DataFrame(texts).T


def side_by_side(reviews: list[Review], forecast: Collection[str] = ()) -> pd.DataFrame:
    """A column for each strategy. Only those named in `forecast` get one, as it takes seconds."""
    columns = {each.name: _texts(each, forecast=each.name in forecast) for each in reviews}
    table = pd.DataFrame(columns)
    table = table.loc[[key for key in _FIGURES if key in table.index]].fillna("–")
    span = ", a year" if reviews[0].is_annual else ", so far"
    ends = {"tracking_error": ", a year", "turnover": ", a year", "costs": span, "difference": span}
    return table.rename(index=lambda key: _FIGURES[key][0] + ends.get(key, ""))


def tiles(review: Review) -> list[Tile]:
    """The figures that the report opens with."""
    text, span = _texts(review), "a year" if review.is_annual else "so far"
    count = counted(len(review.periods), "period")
    doubt = "" if review.is_annual else " Less than a year gives only a rough figure."
    followed = f"a year, against {text['realised_rms']} realised."
    if finished := review.outlook.table["realised"].count():
        checked = counted(finished, "check")
        followed += (
            f" The forecast's {CONFIDENCE:.0%} bound held in {text['bound_held']} of {checked}."
        )
    if review.outlook.table.empty:
        followed = "There is no forecast."
    paid = review.portfolio.costs.to_numpy()[: len(review.bars)].sum()
    cost = f"Costs took {text['costs']} of the value {span}." if paid else "No costs were charged."
    own, index = (_text("difference", x) for x in review.returns())
    growth = f"{own} against {index}"
    return [
        Tile("Tracking error", text["tracking_error"], f"a year, over {count}.{doubt}"),
        Tile("Forecast RMS error", text["forecast_rms"], followed),
        Tile("Turnover", text["turnover"], f"a year, purchases plus sales. {cost}"),
        Tile(
            "Return against the index",
            text["difference"],
            f"{span}{', after costs' if paid else ''}: {growth}.",
        ),
    ]


def next_quarter(review: Review) -> str:
    """The latest forecast as a sentence, if there is one."""
    outlook = review.outlook
    if outlook.table.empty or review.portfolio.ruined_at is not None:
        return ""
    last = outlook.table.iloc[-1]
    doubt = (
        ""
        if outlook.calibrated
        else " The run is too short to correct this forecast by earlier forecasts' misses."
    )
    return (
        f"For the quarter after {label_text(last.name)}, {review.name} expects an RMS tracking "
        f"error of {last['expected']:.2%} a year, with an upper bound of "
        f"{last['upper']:.2%}.{doubt}"
    )


def yearly_table(review: Review) -> pd.DataFrame:
    """A row for each year; one that lacks a tenth of its periods is marked."""
    years = review.by_year()
    is_part = years.pop("periods") < 0.9 * review.per_year
    table = pd.DataFrame({key: [_text(key, x) for x in years[key]] for key in years})
    table["difference"] = [_text("return", x) for x in years["difference"]]
    table.index = [f"{year}{' (part)' * part}" for year, part in is_part.items()]
    if not years["costs"].any():
        del table["costs"]
    short = {"difference": "Difference", "realised_rms": "RMS error, realised"}
    short["forecast_rms"] = "RMS error, forecast"
    return table.rename(columns=lambda key: short.get(key, _FIGURES[key][0]))


def sources_table(review: Review) -> pd.DataFrame:
    """Where the return against the index came from; empty if that is not known."""
    if review.attribution.empty:
        return pd.DataFrame()
    parts = review.sources().rename(_SOURCES)
    parts[_FIGURES["difference"][0]] = parts.sum()
    column = "A year" if review.is_annual else "So far"
    return parts.map(lambda part: _text("difference", part)).to_frame(column)
