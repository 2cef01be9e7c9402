"""The command `demo`: the paper's tracker beside its twin, and the fund preset."""

import importlib.util
import shutil
import textwrap

import robust_tracker as rt
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.results import OutputOptions, check_destination
from robust_tracker.cli.terminal import notify, print_json, print_table, progress_bar, say

_WIDTH = 100
_STRATEGIES = {
    "robust": "the paper's tracker. Each week it fits the last 104 weeks, long and short, with "
    "extra weight on the weeks that it fits worst, in case they repeat",
    "non-robust": "its twin: the same without that extra weight, which is plain least squares",
    "fund": "ready-made settings for real money: long only, traded quarterly, with a risk model",
}
_HEAD_START = "It has a head start here: it also sees daily prices, and was tuned on these stocks."


@with_groups
def demo(output: OutputOptions) -> None:
    """Track the S&P 500 with the paper's tracker, its non-robust twin and the fund preset."""
    check_destination(output.report)
    from robust_tracker.analysis.review import Review
    from robust_tracker.report.summary import as_record

    result = _compare(_market(), baselines=output.baselines)
    if output.as_json:  # The forecasts take seconds, and only the JSON has them.
        tracking = {
            name: Review(result, name).figures(forecast=name in _STRATEGIES)
            for name in result.portfolios
        }
        print_json(as_record(result) | {"tracking": tracking})
    else:
        _show(result)
    output.write_report(result)
    if output.report is None and not output.as_json:
        _wrapped("For charts, holdings and the data's caveats, add --report demo.html.")


def _market() -> "rt.Market":
    if importlib.util.find_spec("skfolio") is not None:
        return rt.load_sample("sp500-funds").resample("weekly")
    notify(
        "The S&P 500 sample needs the extra 'demo' (pip install skfolio), "
        "so this demo uses a simulated market."
    )
    return rt.load_sample("simulated")


def _compare(market: "rt.Market", *, baselines: bool) -> "rt.Comparison":
    """All three may hold every asset of the sample."""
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


def _show(result: "rt.Comparison") -> None:
    from robust_tracker.report import headline, summary

    market, periods = result.market, result.returns.index
    has_funds = "funds" in set(market.quality["kind"])
    assets = "20 stocks and 5 funds" if has_funds else f"{market.prices.shape[1]} stocks"
    _wrapped(
        f"{market.name} from {assets}: {len(periods):,} weeks out of "
        f"sample, {periods[0].year} to {periods[-1].year}, without costs."
    )
    say()
    table = headline.statistics(result, [*headline.TRACKING, *headline.STANDARD])
    lead_note = summary.lead_note(market)
    table = table.rename(index={table.index[-1]: table.index[-1] + " *" * bool(lead_note)})
    print_table(table[list(dict.fromkeys([*_STRATEGIES, *table]))])
    if lead_note:
        _wrapped(lead_note, "* ")
    _wrapped(f"\nDid robustness help? {result.evidence().verdict}")
    say()
    for name, meaning in _STRATEGIES.items():
        _wrapped(meaning, name.ljust(12))
    if has_funds:
        _wrapped(_HEAD_START, " " * 12)
    _wrapped(f"\n{headline.TE_AND_BT} For robust the rival is its twin; for the others, robust.")


def _wrapped(text: str, label: str = "") -> None:
    """Print a paragraph that hangs from its label. A leading line break gives a blank line."""
    if text.startswith("\n"):
        say()
    width = min(shutil.get_terminal_size((_WIDTH, 0)).columns, _WIDTH)
    text, indent = label + text.strip(), " " * len(label)
    say(textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False))
