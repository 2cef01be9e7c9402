"""What one backtest and a grid of them share: the figures of tracking, `stats`, and saving."""

from typing import Any, ClassVar, Self

import numpy as np
import vectorbt as vbt
from vectorbt.utils.config import Config
from vectorbt.utils.decorators import cached_method

from robust_tracker import checks, metrics
from robust_tracker.arrays import Floats
from robust_tracker.book.ledger import Ledger
from robust_tracker.portfolio import saving, stats_rows
from robust_tracker.portfolio.accounting import LedgerPortfolio
from robust_tracker.portfolio.defaults import YEAR, builder_defaults

_BASIS = ("benchmark_rets", "freq", "year_freq", "group_by", "use_asset_returns")


class TrackingPortfolio(LedgerPortfolio):
    """Each figure is a number for one backtest, and a Series for a grid.

    Like vectorbt's own, the figures of tracking take `benchmark_rets`, `year_freq` and `group_by`.
    """

    _FIELDS: ClassVar[tuple[str, ...]]  # the arguments that a plain portfolio lacks

    @property
    def active_returns(self) -> Any:
        """The portfolio's return minus the index's, in each out-of-sample period."""
        active = (self.returns() - self.benchmark_returns()).iloc[1:]
        return active.rename("active_return") if active.ndim == 1 else active

    @property
    def turnover(self) -> Any:
        """Each bar's purchases plus sales, as a share of the value."""
        turnover = self._wrap(self._turnover(None), None, None)
        return turnover.rename("turnover") if turnover.ndim == 1 else turnover

    def tracking_error(self, **basis: Any) -> Any:
        """The annualised standard deviation of the active return, as a fraction."""
        return self._figure("tracking_error", basis)

    def tracking_difference(self, **basis: Any) -> Any:
        """The portfolio's compound annual return minus the index's, as a fraction."""
        return self._figure("tracking_difference", basis)

    def ete(self, **basis: Any) -> Any:
        """The mean squared active return, which is the paper's measure of tracking."""
        return self._figure("ete", basis)

    def eei(self, **basis: Any) -> Any:
        """The mean active return of a period."""
        return self._figure("eei", basis)

    def mean_shortfall(self, **basis: Any) -> Any:
        """The mean lag behind the index in a period, with a lead counted as zero."""
        return self._figure("mean_shortfall", basis)

    def annual_turnover(self, **basis: Any) -> Any:
        """A year's purchases plus sales after the first purchase, as a share of the value."""
        return self._figure("turnover", basis)

    def _figure(self, name: str, basis: dict[str, Any]) -> Any:
        title, unit = metrics.FRACTIONS[name]
        for key in basis:
            checks.choice(f"An argument of {name}", key, _BASIS)
        returns = self.get_returns_acc(**basis)
        values = stats_rows.tracking_row(title)(self, returns, basis.get("group_by")) / unit
        return values.rename(name) if np.ndim(values) else values

    @cached_method
    def _turnover(self, group_by: Any) -> Floats:
        """A column for each group; or each asset's trades over that asset's value in vectorbt."""
        if self._is_whole(group_by):
            return self._each(Ledger.turnover)
        turnover = np.zeros(self.wrapper.shape_2d)
        value = np.reshape(self.value(group_by=False).to_numpy(), turnover.shape)
        for group, ledger in enumerate(self._ledgers):
            bars, assets, worth = ledger.trades()
            at = bars, assets + group * ledger.prices.shape[1]
            turnover[at] = worth / value[at]
        return turnover

    def information_ratio(self, **kwargs: Any) -> Any:
        """The mean active return over its deviation, per period as in vectorbt.

        Times √`market.periods_per_year`, it is the annual "Information Ratio" of `stats`.
        """
        return super().information_ratio(**kwargs)

    @property
    def stats_defaults(self) -> dict[str, Any]:
        defaults = builder_defaults("portfolio", "stats", **self._settings)
        defaults["filters"]["has_flows"] = {"filter_func": stats_rows.has_flows}
        return defaults

    @property
    def _settings(self) -> dict[str, Any]:
        return {"freq": self.wrapper.freq, "year_freq": YEAR, "trades_type": self.trades_type}

    def dumps(self, **kwargs: Any) -> bytes:
        """The bytes that `save` writes."""
        return saving.dumps(self, **kwargs)

    @classmethod
    def loads(cls, dumps: bytes, **kwargs: Any) -> Self:
        """The portfolio in the bytes that `load` reads. They are a pickle, which can run code."""
        return saving.loads(cls, dumps, **kwargs)

    def _complete(self, saved: dict[str, Any]) -> None:
        """Finish what `vbt.Portfolio.load` has built."""
        type(self).__init__(self, **saving.completed(dict(self.config), saved))

    # These make a new portfolio from prices or signals, which has no market to track.
    from_orders, from_signals = vbt.Portfolio.from_orders, vbt.Portfolio.from_signals
    from_holding, from_order_func = vbt.Portfolio.from_holding, vbt.Portfolio.from_order_func
    from_random_signals = vbt.Portfolio.from_random_signals

    _saved = property(fset=_complete)

    _metrics: ClassVar[Config] = Config(stats_rows.ROWS, copy_kwargs={"copy_mode": "deep"})
