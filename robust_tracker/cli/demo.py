"""The command `demo`: the fund preset beside the paper's tracker and its twin."""

import importlib.util
import shutil
import textwrap
from typing import TYPE_CHECKING

import robust_tracker as rt
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.results import OutputOptions, check_destination
from robust_tracker.cli.terminal import notify, print_json, print_table, progress_bar, say

if TYPE_CHECKING:
    from robust_tracker.analysis.review import Review

_WIDTH = 100
_STRATEGIES = {
    "fund": "ready-made settings (--strategy fund): long only, traded quarterly, with a risk model "
    "that reads daily returns and was tuned partly on the S&P 500 sample",
    "robust": "the paper's tracker: long and short, traded weekly. It fits the last 104 weeks, and "
    "gives extra weight to the weeks that it fits worst, in case they repeat",
    "non-robust": "the robust tracker's twin: the same without that extra weight, which is "
    "plain least squares",
}


@with_groups
def demo(output: OutputOptions) -> None:
    """Track the S&P 500 with the fund preset, the paper's tracker and its non-robust twin."""
    check_destination(output.report)
    from robust_tracker.analysis.review import Review
    from robust_tracker.report.summary import as_record

    result = _compare(_market(), baselines=output.baselines)
    reviews = [Review(result, name) for name in dict.fromkeys([*_STRATEGIES, *result.portfolios])]
    figures = {}
    with progress_bar("Forecasting") as progress:
        for done, each in enumerate(reviews, start=1):
            figures[each.name] = each.figures(forecast=each.name in _STRATEGIES)
            progress(done, len(reviews))
    if output.as_json:
        print_json(as_record(result) | {"tracking": figures})
    else:
        _show(reviews)
    output.write_report(result, "fund")
    if output.report is None and not output.as_json:
        _wrapped("\nFor charts, holdings and the data's caveats, add --report demo.html.")


def _market() -> "rt.Market":
    if importlib.util.find_spec("skfolio") is not None:
        return rt.load_sample("sp500").resample("weekly")
    notify(
        "The S&P 500 sample needs the extra 'demo' (pip install skfolio), "
        "so this demo uses a simulated market."
    )
    return rt.load_sample("simulated")


def _compare(market: "rt.Market", *, baselines: bool) -> "rt.Comparison":
    """All three may hold every stock of the sample."""
    from robust_tracker.strategy.files import load_preset

    paper = rt.RobustTracker()
    named = {"robust": paper, "non-robust": paper.non_robust(), "fund": load_preset("fund")}
    with progress_bar("Backtesting") as progress:
        result = rt.compare(market, named, baselines=baselines, progress=progress)
    # Programs read the JSON's evidence by position, so the fund comes after the baselines.
    order = sorted(result.portfolios, key=lambda name: name == "fund")
    portfolios = {name: result.portfolios[name] for name in order}
    strategies = {name: result.strategies[name] for name in order}
    return rt.Comparison(portfolios, strategies, result.execution, result.loss)


def _show(reviews: list["Review"]) -> None:
    from robust_tracker.data.periods import label_text
    from robust_tracker.report import headline, summary

    fund, result = reviews[0], reviews[0].result
    market, periods = result.market, result.returns.index
    _wrapped(
        f"{market.name} from {market.prices.shape[1]} stocks: {len(periods):,} weeks out of "
        f"sample, {label_text(periods[0])} to {label_text(periods[-1])}, without costs."
    )
    say()
    table = headline.side_by_side(reviews, _STRATEGIES).drop("Costs, a year")
    lead_note = summary.lead_note(market)
    print_table(table.rename(index={table.index[-1]: table.index[-1] + " *" * bool(lead_note)}))
    if lead_note:
        _wrapped(f"{lead_note} The lead is not skill.", "* ")
    say()
    for name, meaning in _STRATEGIES.items():
        _wrapped(meaning, name.ljust(12))
    _wrapped(f"\n{headline.MEASURES} {headline.next_quarter(fund)}")
    for question, pair in (
        ("Did the fund settings help?", ("fund", "robust")),
        ("Did robustness alone help?", ("robust", "non-robust")),
    ):
        _wrapped(f"\n{question} {result.evidence(*pair).verdict}")


def _wrapped(text: str, label: str = "") -> None:
    """Print a paragraph that hangs from its label. A leading line break gives a blank line."""
    if text.startswith("\n"):
        say()
    width = min(shutil.get_terminal_size((_WIDTH, 0)).columns, _WIDTH)
    text, indent = label + text.strip(), " " * len(label)
    say(textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False))
