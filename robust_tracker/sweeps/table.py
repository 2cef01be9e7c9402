"""A sweep's outcomes as one tidy table."""

import copy
import itertools
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from robust_tracker.cells.market import CellResult, Job, MarketCells
from robust_tracker.errors import ParameterError
from robust_tracker.export import without_formulas
from robust_tracker.metrics import FRACTIONS, period_losses
from robust_tracker.sweeps.confidence import LEVEL, mcs_p_values
from robust_tracker.sweeps.results_file import Header

if TYPE_CHECKING:
    from robust_tracker.portfolio.tracker import TrackerPortfolio

_PERIOD = ("start", "end", "periods")
_RESULTS = ("mean_loss", *FRACTIONS, "mcs_p_value", "in_mcs", "error")
_NOT_RUN = CellResult("Not run yet. Repeat the sweep with this results file to finish it.")


class Backtests:
    """What is needed to run a sweep's cells again. A pickled table leaves it out."""

    def __init__(
        self, markets: dict[str, MarketCells], labels: dict[str, list[Any]], firsts: dict[int, int]
    ) -> None:
        # A copy drops the fits that the sweep has left.
        self.markets = {name: copy.copy(own) for name, own in markets.items()}
        self.places = dict(zip(itertools.product(*labels.values()), itertools.count()))
        self.firsts = firsts  # for each valid cell, the first that is the same problem

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()


class SweepTable(pd.DataFrame):
    """The result of `sweep`: a DataFrame with a row for each market and cell.

    `attrs["settings"]` lists the grid's columns, and `attrs["loss"]` names the loss of
    `mean_loss` and of the model confidence set.

    - `market`, and a column for each key of the grid. A key that is also the name of a column below
      gets the ending `_setting`.
    - `start`, `end`, `periods`: the out-of-sample periods.
    - `mean_loss`, unsmoothed; and the backtest's `ete`, `eei`, `mean_shortfall` and annual
      `tracking_error`, `tracking_difference`, `information_ratio` and `turnover`, as fractions.
    - `mcs_p_value`, `in_mcs`: whether the cell is in the 95 % model confidence set, which holds the
      cells that are not significantly worse than the best. Both come from the `MCS` of the arch
      package, with the T-max statistic and 1,000 seeded stationary bootstrap samples in blocks of
      √periods. For a 90 % set, select `mcs_p_value >= 0.1`.
    - `error`: why the cell has no result.
    """

    _metadata: ClassVar[list[str]] = ["_backtests"]  # pandas passes these on to a selection
    _backtests: Backtests | None = None

    @property
    def _constructor(self) -> type["SweepTable"]:
        return SweepTable

    def portfolio(self, row: Any) -> "TrackerPortfolio":
        """Backtest one cell again, over the sweep's period, and return its portfolio.

        Parameters
        ----------
        row
            The label of a row, such as `table["tracking_error"].idxmin()`, or the row itself.

        Examples
        --------
        >>> market = rt.load_sample("simulated").select(end="2017")
        >>> table = rt.sweep(market, {"fees": [0, 0.001]}, workers=1)
        >>> bool(np.isclose(table.portfolio(1).tracking_error(), table["tracking_error"][1]))
        True
        """
        from robust_tracker.portfolio.tracker import portfolio_of  # vectorbt is slow to import.

        if not (known := self._backtests):
            raise ParameterError(
                "This table was read from a file or joined from others, so it has no market. Call "
                "rt.sweep again and use the table that it returns. With the same results file, no "
                "finished cell runs again."
            )
        try:
            cell = row if isinstance(row, pd.Series) else self.loc[row]
            own, error = known.markets[cell["market"]], cell.get("error")
            place = known.places[tuple(cell[name] for name in self.attrs["settings"])]
        except (KeyError, TypeError):
            raise ParameterError(
                f"row must be one row with its market and settings, or its label; got {row!r}."
            ) from None
        if isinstance(error, str) or known.firsts.get(place) not in own.cells:
            raise ParameterError(f"This cell failed, so it has no portfolio. {error or ''}")
        return portfolio_of(own.backtest(known.firsts[place]))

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
    blank = [np.nan] * (len(FRACTIONS) + 2)
    results = [(*blank, False, outcome.error) for outcome in outcomes]
    scored = {place: outcome.stats for place, outcome in enumerate(outcomes) if outcome.stats}
    if scored:
        active = np.array([outcomes[place].active for place in scored])
        means, p_values = period_losses(active, loss).mean(axis=1), mcs_p_values(active, loss)
        for (place, stats), mean, p_value in zip(scored.items(), means, p_values, strict=True):
            # Without a test no cell is ruled out.
            is_kept = not p_value < LEVEL
            results[place] = (mean, *(stats[name] for name in FRACTIONS), p_value, is_kept, None)
    return results
