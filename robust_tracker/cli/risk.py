"""The command `risk`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from robust_tracker.cli.data_notes import note_data_behind
from robust_tracker.cli.data_options import DataOptions
from robust_tracker.cli.groups import with_groups
from robust_tracker.cli.option_values import Text, Texts, scalar
from robust_tracker.cli.results import JsonFlag
from robust_tracker.cli.strategy_options import StrategyOptions
from robust_tracker.cli.terminal import print_json, print_table, say
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    from robust_tracker.risk.snapshot import Risk

_ROWS = 10


@with_groups
def risk(
    data: DataOptions,
    rule: StrategyOptions,
    holdings: Annotated[
        Path | None,
        Option(
            help="A file of symbols and shares, a broker's export, or a paper account. "
            "By default the strategy's own choice of stocks."
        ),
    ] = None,
    account: Annotated[
        Text, Option(help='If that file lists several accounts: the one to use, or "*" for all.')
    ] = None,
    as_json: JsonFlag = False,
    replay: Annotated[
        Texts,
        Option(
            help="Hold these weights through a past episode, as 2020-02-21:2020-03-27. Repeatable. "
            "By default the quarter in which they would have lagged the index most."
        ),
    ] = None,
) -> None:
    """Show the tracking error to expect of your holdings, where it comes from, and their stress."""
    data.check()
    if holdings is None and account is not None:
        raise ParameterError(
            "--account names an account in the holdings file. Give --holdings too."
        )
    spans, strategy = [text.split(":") for text in replay or ()], rule.build()
    if any(len(span) != 2 or not all(span) for span in spans):
        raise ParameterError(f"--replay must look like 2020-02-21:2020-03-27; got {replay}.")
    held, data = (None, data) if holdings is None else data.holdings(holdings, account, None)
    market = data.with_history_for(strategy).market()
    found = strategy.risk(market, held)
    read = str if market.dated else scalar
    episodes = [found.replay(*map(read, span)) for span in spans] or [found.replay()]
    if as_json:
        print_json({"market": market.name, **_record(found), "replays": list(map(vars, episodes))})
    else:
        _show(found, episodes, f"{market.name}: risk of {holdings or 'the target weights'}")
    note_data_behind(market, strategy, found.date, found.weights.index[found.weights != 0])


def _record(found: "Risk") -> dict[str, Any]:
    record = {name: value for name, value in vars(found).items() if not name.startswith("_")}
    record["exposures"] = found.exposures.to_dict("index")
    record["stress"] = found.stress().reset_index().to_dict("records")
    periods = found.worst_periods.rename_axis("date").reset_index().to_dict("records")
    return record | {"worst_periods": periods}


def _show(found: "Risk", episodes: list[Any], title: str) -> None:
    import pandas as pd

    from robust_tracker.data.periods import label_text
    from robust_tracker.export import cell_text
    from robust_tracker.risk import display

    percent = "{:.2%}".format
    say(f"{title} at {label_text(found.date)}\n")
    say(f"Expected tracking error  {percent(found.expected)} a year, over the next quarter")
    say(f"Upper bound              {percent(found.upper)}, meant to hold in 9 quarters of 10")
    say(f"η of that bound          {cell_text(found.eta)}, on the risk model's scenarios")
    say(f"Beta                     {found.beta:.2f}")
    largest = found.active_weights.head(_ROWS)
    tables = {
        "Contributions to the expected error": _with_rest(found.contributions),
        "By sector": found.sector_contributions,
        "Largest active weights": {
            "weight": found.weights.reindex(largest.index, fill_value=0.0),
            "active weight": largest,
        },
        "Largest past misses of these weights": found.worst_periods.head(_ROWS // 2),
    }
    for heading, part in tables.items():
        if part is not None and len(table := pd.DataFrame(part)):
            say(f"\n{heading}")
            print_table(table.map(percent).rename(columns=lambda name: name.replace("_", " ")))
    if len(found.exposures):
        say("\nExposures")
        print_table(display.exposures(found.exposures.drop(columns="unscored")))
    say("\nStress test")
    print_table(display.worst_cases(found.stress()))
    say(display.MEANING)
    for episode in episodes:
        say(f"\nReplay\n{' '.join([display.episode(episode), *episode.notes])}")
        if len(episode.hurt):
            print_table(display.hurt(episode))
    for place, note in enumerate(found.notes):
        say(f"- {note}" if place else f"\nNotes\n- {note}")


def _with_rest(parts: Any) -> Any:
    """The largest in size, and the sum of the others."""
    shown = parts[parts.abs().rank(ascending=False, method="first") <= _ROWS].copy()
    if len(shown) < len(parts):
        shown.loc[f"({len(parts) - len(shown)} others)"] = parts.sum() - shown.sum()
    return shown
