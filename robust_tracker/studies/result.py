"""The result of a study."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from robust_tracker import checks, metrics
from robust_tracker.cells.market import CellResult
from robust_tracker.data.periods import label_text
from robust_tracker.export import FilePath, deliver, json_text
from robust_tracker.studies import display
from robust_tracker.studies.pooling import MarketRuns, Pair, scores_of, verdict_on


class Study:
    """The result of `study`.

    Attributes
    ----------
    runs : DataFrame
        A row for each `market`, `start` (the date of the first purchase) and `strategy`. It has the
        run's `mean_loss`, its `loss_ratio` and `bt` against its rival from the same start, the
        statistics that a sweep has, and the `error` of a run that failed.
    pairs : list of (name, against, loss)
        The comparisons that the verdict, the plot and the page are about.
    verdict : str
        What the study found, in plain words, with a paragraph for each pair.

    Examples
    --------
    >>> rivals = {"tracker": rt.RobustTracker(rebalance=13), "equal": rt.EqualWeight(rebalance=13)}
    >>> found = rt.study(rt.load_sample("simulated"), rivals, starts=3, workers=1)
    >>> int(found.summary().loc["all", "runs_won"])
    3
    >>> found.to_html("study.html")
    """

    def __init__(
        self, markets: Mapping[str, MarketRuns], pairs: Sequence[Pair], has_twins: bool
    ) -> None:
        self._markets, self.pairs, self._has_twins = dict(markets), list(pairs), has_twins
        # As in a comparison, a strategy's rival is that of the first pair in which it stands.
        self._rivals: dict[str, Pair] = {}
        for pair in pairs:
            self._rivals.setdefault(pair.name, pair)
            self._rivals.setdefault(pair.against, Pair(pair.against, pair.name, pair.loss))
        self.runs = pd.DataFrame(
            {"market": title, "start": start, "strategy": name}
            | _run_row(runs.results[name][place], runs.results[against][place], loss)
            for title, runs in markets.items()
            for place, start in enumerate(runs.starts)
            for name, against, loss in self._rivals.values()
        )
        paragraphs = [*(verdict_on(markets, pair) for pair in pairs), self._failures()]
        self.verdict = "\n".join(filter(None, paragraphs))

    def summary(self, name: str | None = None, against: str | None = None) -> pd.DataFrame:
        """Return a row for each market, and the pooled row "all".

        Parameters
        ----------
        name, against
            Any two of the strategies. By default the first, and the rival of `name`.

        Returns
        -------
        DataFrame
            - `loss_ratio`: the mean loss of `name` over that of `against`. Below 1, `name` tracked
              better. `low` and `high` bound its 95 % interval, and `p_value` tests a ratio of 1.
            - `bt`, `bt_without_ties`: the share of periods in which `name` had no higher a loss.
            - `runs_won`: in how many of the `runs` its mean loss was the lower.
            - `typical_ratio`, `typical_p_value`: for the typical period; see `Evidence`.

        Notes
        -----
        Starts share their periods, so they never count as independent. Each period's loss is
        averaged over the starts, and that one series is tested. Across markets, the market is the
        unit: the pooled ratio is their geometric mean, and its interval is Student's.
        """
        if name is None:
            first = self.pairs[0].name
            name = self._rivals[first].against if against == first else first
        pair = self._rivals[checks.choice("name", name, self._rivals)]
        if against is not None:
            others = [each for each in self._rivals if each != name]
            pair = pair._replace(against=checks.choice("against", against, others))
        rows = {title: each.row() for title, each in scores_of(self._markets, pair).items()}
        return pd.DataFrame.from_dict(rows, "index").rename_axis("market")

    def plot(self) -> Any:
        """Return a forest plot: each market's loss ratio and the pooled one, with intervals."""
        return display.forest(self._summaries())

    def to_html(self, path: FilePath | None = None) -> str | None:
        """Write one page that works offline. Without a path, return the HTML."""
        page = display.page(self.verdict, self._summaries(), self.runs, self._has_twins)
        return deliver(page, path)

    def to_json(self, path: FilePath | None = None) -> str | None:
        """Write the study as JSON. Without a path, return it.

        The keys are `verdict`, `runs` (a list of rows) and `pairs`, a list with each pair's `name`,
        `against`, `loss` and `summary` by market. A number that does not exist is null.
        """
        pairs = [
            pair._asdict() | {"summary": table.to_dict("index")}
            for pair, table in self._summaries().items()
        ]
        record = {"verdict": self.verdict, "pairs": pairs, "runs": self.runs.to_dict("records")}
        return deliver(json_text(record) + "\n", path)

    def _summaries(self) -> dict[Pair, pd.DataFrame]:
        return {pair: self.summary(pair.name, pair.against) for pair in self.pairs}

    def _failures(self) -> str:
        failed = self.runs[self.runs["error"].notna()]
        if failed.empty:
            return ""
        market, start, name, error = failed.iloc[0][["market", "start", "strategy", "error"]]
        since = "" if pd.isna(start) else f" from {label_text(start)}"
        return (
            f"{len(failed)} of {len(self.runs)} runs failed, and their starts are left out. The "
            f"first was {name} on {market}{since}: {error}"
        )

    def __str__(self) -> str:
        return display.text(self.verdict, self._summaries())

    def __repr__(self) -> str:
        return f"<Study of {', '.join(map(repr, self._rivals))}: {len(self.runs)} runs>"

    def _repr_html_(self) -> str:
        return display.notebook_html(self.verdict, self._summaries())


def _run_row(own: CellResult, rival: CellResult, loss: str) -> dict[str, Any]:
    row = dict.fromkeys(("mean_loss", "loss_ratio", "bt", *metrics.FRACTIONS), math.nan)
    if own.active is not None and own.stats:
        row |= own.stats | {"mean_loss": float(metrics.period_losses(own.active, loss).mean())}
        if rival.active is not None:
            row["loss_ratio"] = metrics.loss_ratio(own.active, rival.active, loss)
            row["bt"] = metrics.BeatingTime.of(own.active, rival.active, loss).share
    return row | {"error": own.error}
