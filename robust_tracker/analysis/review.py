"""One strategy of a comparison: how it tracked, what was expected of it, and what it held."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import metrics
from robust_tracker.analysis.breakdowns import DEPTH, group_periods
from robust_tracker.analysis.comparison import Comparison, bars_of
from robust_tracker.data.quality import during
from robust_tracker.data.window import Window
from robust_tracker.errors import TrackerError
from robust_tracker.nominal.factor.index_weights import index_composition
from robust_tracker.risk.calibration import QUARTER
from robust_tracker.risk.forecast import with_outcomes
from robust_tracker.risk.parts import CASH, COSTS, UNEXPLAINED

SELECTION = "(selection)"


class Outlook(NamedTuple):
    """A run's forecasts beside what followed, in annual root mean squares.

    `table` has a row for each decision: `expected`, `upper`, and the next quarter's `realised`.
    If it is empty, `obstacle` says why.
    """

    table: pd.DataFrame
    calibrated: bool = False
    obstacle: str = ""

    @property
    def bound_held(self) -> float:
        """The share of the finished quarters whose error stayed within its bound."""
        done = self.table.dropna()
        return float((done["realised"] <= done["upper"]).mean()) if len(done) else math.nan


class Review:
    """The figures of the strategy `name`, over the periods that the comparison shares.

    All are fractions. What is slow is computed once, when it is first asked for.
    """

    def __init__(self, result: Comparison, name: str, against: str | None = None) -> None:
        self.result, self.name, self.against = result, name, against or result.rival(name)
        self.portfolio, self.bars = result.portfolios[name], bars_of(result)
        self.per_year = result.market.periods_per_year
        self.years = len(result.returns) / self.per_year
        # A few weeks' return or the cost of entry, annualised, would mislead.
        self.is_annual = self.years >= 1

    @cached_property
    def weights(self) -> pd.DataFrame:
        """The weights after each bar's trades."""
        return self.portfolio.held_weights.iloc[: len(self.bars)]

    @cached_property
    def held(self) -> pd.Index:
        """The assets that were ever held."""
        return self.weights.columns[self.weights.to_numpy().any(axis=0)]

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The rows of `Market.quality` on the run's dates, from its first window to its end."""
        market, portfolios = self.result.market, self.result.portfolios.values()
        runs = [each._decisions for each in portfolios if each._decisions is not None]
        firsts = [
            run.panel.market.prices.index[run.panel.rows(run.bars[0]).start - 1] for run in runs
        ]
        return during(market.quality, market.prices, min([*firsts, self.bars[0]]), self.bars[-1])

    @cached_property
    def periods(self) -> pd.DataFrame:
        """Each period's returns, turnover, and costs over the value at its start."""
        result, ledger, count = self.result, self.portfolio._ledger, len(self.bars) - 1
        borrowing = self.portfolio.costs["borrow"].to_numpy()
        paid = (ledger.costs_before_deposits() + borrowing)[: count + 1]
        paid[1:2] += paid[0]
        columns = {
            "own": result.returns[self.name],
            "index": result.index_returns,
            "active": result.active_returns[self.name],
            "turnover": self.portfolio.turnover.to_numpy()[1 : count + 1],
            "costs": paid[1:] / np.append(ledger.cash, ledger.records.value[1:])[:count],
        }
        return pd.DataFrame(columns)

    @cached_property
    def outlook(self) -> Outlook:
        try:
            table = with_outcomes(self.portfolio).loc[: self.bars[-1]]
        except TrackerError as error:
            empty = pd.DataFrame(columns=["expected", "upper", "realised"], dtype=float)
            return Outlook(empty, obstacle=str(error))
        # Another strategy's ruin may end the comparison before this run's quarter does.
        ends = self.result.market.prices.index.get_indexer(table.index.append(self.bars[-1:]))
        finished = ends[-1] - ends[:-1] >= max(round(QUARTER * self.per_year), 1)
        table = table.assign(realised=table["realised"].where(finished))
        return Outlook(table, bool(self.portfolio.forecast["calibrated"].iloc[len(table) - 1]))

    @cached_property
    def expected(self) -> pd.Series:
        """For each period, the latest forecast that was known at its start."""
        known = self.outlook.table["expected"]
        latest = known.reindex(self.bars[:-1], method="ffill") if len(known) else np.nan
        return pd.Series(np.asarray(latest), self.periods.index, float)

    def returns(self) -> list[float]:
        """The strategy's and the index's, a year; under a year, in total."""
        both = [self.periods[key].to_numpy() for key in ("own", "index")]
        if self.is_annual:
            return [metrics.annual_return(each, self.per_year) for each in both]
        return [float(np.prod(1.0 + each) - 1.0) for each in both]

    def figures(self, *, forecast: bool = True) -> dict[str, float]:
        """The whole run in a few numbers. Under a year, `difference` and `costs` are totals."""
        periods, stats = self.periods, self.result.stats()[self.name] / 100
        own, index = self.returns()
        figures = {
            "tracking_error": stats[metrics.TRACKING_ERROR],
            "realised_rms": _rms(periods["active"]) * math.sqrt(self.per_year),
            "turnover": stats[metrics.TURNOVER],
            "costs": periods["costs"].sum() / max(self.years, 1),
            "difference": own - index,
        }
        if forecast:
            figures |= {"forecast_rms": _rms(self.expected), "bound_held": self.outlook.bound_held}
        return figures

    def by_year(self) -> pd.DataFrame:
        """Each year's returns and sums, and its annualised errors."""
        index, root = self.periods["index"].to_numpy(), math.sqrt(self.per_year)
        rows = {}
        for year, chosen in group_periods("year", index, self.bars, self.per_year, DEPTH).items():
            periods = self.periods[chosen]
            own, benchmark = (1 + periods[["own", "index"]]).prod() - 1
            rows[year] = {
                "periods": len(periods),
                "return": own,
                "index": benchmark,
                "difference": own - benchmark,
                "tracking_error": periods["active"].std() * root,
                "realised_rms": _rms(periods["active"]) * root,
                "forecast_rms": _rms(self.expected[chosen]),
                **periods[["turnover", "costs"]].sum(),
            }
        return pd.DataFrame.from_dict(rows, orient="index")

    @cached_property
    def composition(self) -> tuple[pd.DataFrame, bool]:
        """The last weights, `own` and `index`, and whether the index's are published.

        The index's are NaN if they are neither published nor can be estimated.
        """
        table, is_published = self.weights.iloc[-1].to_frame("own").assign(index=np.nan), False
        if self.portfolio._decisions is not None:
            run = self.portfolio._run
            panel, bar = run.decisions.panel, run.first + len(self.bars) - 1
            if panel.eligible[bar].any():
                table["index"], is_published, _ = index_composition(Window(panel, bar), None)
        return table, is_published

    @cached_property
    def attribution(self) -> pd.Series:
        """Each asset's, cash's, the costs' and the unexplained part of `difference`.

        The periods are linked as in `TrackerPortfolio.attribution`, and the total is then scaled
        to a year. It is empty for a portfolio without decisions.
        """
        return self.attribution_by("asset")

    def attribution_by(self, by: str) -> pd.Series:
        """The same by "asset" or by "sector"."""
        if self.portfolio._decisions is None:
            return pd.Series(dtype=float)
        own, index = ((1 + self.periods[key]).cumprod().to_numpy() for key in ("own", "index"))
        growth = np.append(1.0, own[:-1]) * index[-1] / index
        linked = growth @ self.portfolio.attribution(by).iloc[: len(own)]
        if not self.is_annual:
            return linked
        if math.isclose(own[-1], index[-1], rel_tol=1e-9):  # the limit of the ratio below
            return linked * index[-1] ** (1 / self.years - 1) / self.years
        annual, benchmark = self.returns()
        return linked * (annual - benchmark) / (own[-1] - index[-1])

    def sources(self) -> pd.Series:
        """`attribution` with all assets in one row."""
        assets = len(self.weights.columns)
        parts = [self.attribution.iloc[:assets].sum(), *self.attribution.iloc[assets:]]
        return pd.Series(parts, [SELECTION, CASH, COSTS, UNEXPLAINED])


def _rms(values: pd.Series) -> float:
    return math.sqrt((values**2).mean(skipna=False))
