"""A sweep's outcomes as one tidy table."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.export import without_formulas
from robust_tracker.metrics import period_losses
from robust_tracker.sweeps.cells import STATISTICS, CellResult, Job
from robust_tracker.sweeps.confidence import LEVEL, mcs_p_values
from robust_tracker.sweeps.results_file import Header

_PERIOD = ("start", "end", "periods")
_RESULTS = ("mean_loss", *STATISTICS, "mcs_p_value", "in_mcs", "error")
_NOT_RUN = CellResult("Not run yet. Repeat the sweep with this results file to finish it.")


class SweepTable(pd.DataFrame):
    """The result of `sweep`: a DataFrame with a row for each market and cell.

    `attrs["settings"]` lists the grid's columns, and `attrs["loss"]` names the loss of
    `mean_loss` and of the model confidence set.

    - `market`, and the grid's keys. One that is also a name below gets the ending `_setting`.
    - `start`, `end`, `periods`: the out-of-sample periods.
    - `mean_loss`, unsmoothed; and the backtest's `ete`, `eei`, `mean_shortfall` and annual
      `tracking_error`, `tracking_difference`, `information_ratio` and `turnover`, as fractions.
    - `mcs_p_value`, `in_mcs`: from the `MCS` of the arch package, with the T-max statistic and
      1,000 seeded stationary bootstrap samples in blocks of √periods. For a 90 % set, select
      `mcs_p_value >= 0.1`.
    - `error`: why the cell has no result.
    """

    @property
    def _constructor(self) -> type["SweepTable"]:
        return SweepTable

    def heatmap(self, x: str | None = None, y: str | None = None, value: str = "mean_loss") -> Any:
        """Return a plotly figure of one column over two settings.

        Each market, and each combination of the other settings, has a panel of its own. A dot
        marks the cells in the model confidence set.

        Parameters
        ----------
        x, y
            Settings of the grid. By default the first two that vary. For over 24 panels, select
            rows first.
        value
            Any column of numbers.
        """
        from robust_tracker.report.heatmap import heatmap

        return heatmap(self, x, y, value)

    def to_csv(self, *args: Any, **kwargs: Any) -> Any:
        """As `DataFrame.to_csv`, but no name or message can run as a formula."""
        return without_formulas(self).to_csv(*args, **kwargs)

    def to_excel(self, *args: Any, **kwargs: Any) -> Any:
        """As `DataFrame.to_excel`, but no name or message can run as a formula."""
        return without_formulas(self).to_excel(*args, **kwargs)


def _column(values: list[Any]) -> pd.Series:
    """Keep None, and whole numbers beside it, from turning into floats."""
    return pd.Series(values, dtype=object if any(x is None for x in values) else None)


def build_table(header: Header, outcomes: dict[Job, CellResult]) -> SweepTable:
    """Return a row for each market and cell, whether it succeeded, failed or has not run."""
    taken = ("market", *_PERIOD, *_RESULTS)
    settings = [f"{name}_setting" if name in taken else name for name in header["grid"]]
    cells = list(itertools.product(*header["grid"].values()))
    rows: list[tuple[Any, ...]] = []
    for place, market in enumerate(header["markets"]):
        own = [outcomes.get((place, cell), _NOT_RUN) for cell in range(len(cells))]
        ends = [market["start"], market["end"]]
        period = [*(pd.Timestamp(x) if isinstance(x, str) else x for x in ends), market["periods"]]
        results = _results(own, header["loss"])
        rows += [(market["name"], *x, *period, *y) for x, y in zip(cells, results, strict=True)]
    names = ["market", *settings, *_PERIOD, *_RESULTS]
    columns = zip(names, zip(*rows, strict=True), strict=True)
    table = SweepTable({name: _column(list(values)) for name, values in columns})
    table.attrs.update(settings=settings, loss=header["loss"])
    return table


def _results(outcomes: list[CellResult], loss: str) -> list[tuple[Any, ...]]:
    """The cells of `_RESULTS` for one market."""
    blank = [np.nan] * (len(STATISTICS) + 2)
    results = [(*blank, False, outcome.error) for outcome in outcomes]
    scored = {place: outcome.stats for place, outcome in enumerate(outcomes) if outcome.stats}
    if scored:
        active = np.array([outcomes[place].active for place in scored])
        means, p_values = period_losses(active, loss).mean(axis=1), mcs_p_values(active, loss)
        for (place, stats), mean, p_value in zip(scored.items(), means, p_values, strict=True):
            # Without a test no cell is ruled out.
            is_kept = not p_value < LEVEL
            results[place] = (mean, *(stats[name] for name in STATISTICS), p_value, is_kept, None)
    return results
