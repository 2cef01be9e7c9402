"""A sweep's outcomes as one tidy table."""

import copy
import functools
import itertools
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.cells.market import CellResult, Job, MarketCells
from robust_tracker.cells.twins import SCORES, scores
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

    def __init__(self, markets: dict[str, MarketCells], labels: dict[str, list[Any]]) -> None:
        # A copy drops the fits that the sweep has left.
        self.markets = {name: copy.copy(own) for name, own in markets.items()}
        self.places = dict(zip(itertools.product(*labels.values()), itertools.count()))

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
    - `bt`, `loss_ratio`, with `twins=True`: the share of periods in which the cell's loss was no
      higher than its own twin's, and its mean loss over the twin's.
    - `error`: why the cell has no result.
    """

    _metadata: ClassVar[list[str]] = ["_backtests", "_active"]  # pandas passes these to a selection
    _backtests: Backtests | None = None
    _active: dict[tuple[Any, ...], pd.Series] | None = None  # by market and settings

    @property
    def _constructor(self) -> type["SweepTable"]:
        return SweepTable

    @property
    def active_returns(self) -> pd.DataFrame:
        """Each period's return minus the index's, with a column for each row of this table.

        The columns have the rows' labels. A failed cell, and another market's periods, are NaN.
        """
        keys = ["market", *self.attrs.get("settings", [])]
        if self._active is None or not set(keys) <= set(self.columns):
            raise ParameterError(
                "Active returns need rows of one sweep, with their market and settings. Select "
                "rows only, or read the table again from its results file."
            )
        cells, none = self[keys].itertuples(index=False, name=None), pd.Series(dtype=float)
        columns = [self._active.get(cell, none) for cell in cells]
        known = [column.index for column in columns if len(column)] or [none.index]
        periods = functools.reduce(lambda a, b: a if a.equals(b) else a.union(b, sort=False), known)
        if len({labels.dtype.kind for labels in known}) == 1:
            periods = periods.sort_values()
        table = np.reshape([x.reindex(periods) for x in columns], (len(columns), len(periods)))
        return pd.DataFrame(table.T, periods, self.index)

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
        first = next((first for first, same in own.groups.items() if place in same), None)
        if isinstance(error, str) or first is None:
            raise ParameterError(f"This cell failed, so it has no portfolio. {error or ''}")
        return portfolio_of(own.backtest(first))

    def heatmap(self, x: str | None = None, y: str | None = None, value: str = "mean_loss") -> Any:
        """Return a plotly figure of one column over two settings.

        The cells show their values, and a dot marks those in the model confidence set. Each market,
        and each combination of the other settings, has a panel of its own. If only one setting
        varies, the markets are the rows of one panel.

        Parameters
        ----------
        x, y
            Settings of the grid. By default the first two that vary. For over 24 panels, select
            rows first.
        value
            Any column of numbers, such as "loss_ratio" or "bt".
        """
        from robust_tracker.heatmap import heatmap

        settings = self.attrs.get("settings", [])
        if self.empty or not settings or not {"market", "in_mcs", "error", *settings} <= set(self):
            raise ParameterError(
                "A heat map needs one or more rows of one sweep, with all their columns. "
                "Select rows only."
            )
        if value in SCORES and value not in self:
            raise ParameterError(f"A sweep has the column {value} only with twins=True. Add that.")
        numbers = [name for name in self if self[name].dtype.kind == "f" and name not in settings]
        return heatmap(self, settings, x, y, checks.choice("value", value, numbers))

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
    taken = ("market", *_PERIOD, *_RESULTS, *(SCORES if "twins" in header else ()))
    settings = [f"{name}_setting" if name in taken else name for name in header["grid"]]
    cells = list(itertools.product(*header["grid"].values()))
    rows: list[tuple[Any, ...]] = []
    active, against_twins = {}, []
    for place, market in enumerate(header["markets"]):
        own = [outcomes.get((place, cell), _NOT_RUN) for cell in range(len(cells))]
        ends = [market["start"], market["end"]]
        period = [*(pd.Timestamp(x) if isinstance(x, str) else x for x in ends), market["periods"]]
        results = _results(own, header["loss"])
        rows += [(market["name"], *x, *period, *y) for x, y in zip(cells, results, strict=True)]
        periods = _periods(header, place)
        for cell, outcome in zip(cells, own, strict=True):
            if outcome.active is not None:
                active[market["name"], *cell] = pd.Series(outcome.active, periods)
        if "twins" in header:
            done = {cell: result for (at, cell), result in outcomes.items() if at == place}
            against_twins.append(scores(done, header["twins"]))
    names = ["market", *settings, *_PERIOD, *_RESULTS]
    columns = zip(names, zip(*rows, strict=True), strict=True)
    table = SweepTable({name: _column(list(values)) for name, values in columns})
    for name in SCORES if against_twins else ():
        values = pd.concat(against_twins)[name].to_numpy()
        table.insert(len(table.columns) - 1, name, values)
    table.attrs.update(settings=settings, loss=header["loss"])
    table._active = active
    return table


def _periods(header: Header, place: int) -> pd.Index:
    """The labels of a market's periods. Where a results file lacks them, they are counted."""
    if "labels" not in header:
        return pd.RangeIndex(header["markets"][place]["periods"])
    labels = header["labels"][place]
    return pd.DatetimeIndex(labels) if labels and isinstance(labels[0], str) else pd.Index(labels)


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
