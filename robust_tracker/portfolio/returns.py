"""vectorbt's returns accessor, with the statistics that every table of this package shows.

vectorbt's own drawdown starts after the first return, and its benchmarks are matched by position.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from vectorbt.generic.drawdowns import Drawdowns
from vectorbt.returns.accessors import ReturnsAccessor, ReturnsDFAccessor, ReturnsSRAccessor
from vectorbt.utils.config import merge_dicts

from robust_tracker import metrics
from robust_tracker.arrays import Floats
from robust_tracker.data.periods import infer_spacing, label_text
from robust_tracker.errors import ParameterError
from robust_tracker.portfolio.defaults import YEAR, builder_defaults

Method = Callable[..., Any]

# Each of these replaces vectorbt's method of its name, and that method's rolling form.
_MEASURES: dict[str, Callable[..., float]] = {
    "annualized": metrics.annual_return,
    "max_drawdown": metrics.max_drawdown,
    "ulcer_index": metrics.ulcer_index,
    "pain_index": metrics.pain_index,
    "calmar_ratio": metrics.calmar_ratio,
    "martin_ratio": metrics.martin_ratio,
    "pain_ratio": metrics.pain_ratio,
    "sharpe_ratio": metrics.sharpe_ratio,
    "sortino_ratio": metrics.sortino_ratio,
    "omega_ratio": metrics.omega_ratio,
}


def on_periods(benchmark: Any, periods: pd.Index, calendars: Sequence[pd.Index]) -> Any:
    """A benchmark's returns in `periods`. One without labels takes the calendar of its length."""
    if np.ndim(benchmark) == 0:
        return benchmark
    if not isinstance(benchmark, pd.Series | pd.DataFrame):
        values = np.asarray(benchmark, dtype=float)
        by_length = {len(labels): labels for labels in (*calendars, periods)}
        if len(values) == 1:
            return values
        if len(values) not in by_length:
            raise ParameterError(
                f"benchmark_rets has {len(values)} returns for {len(periods)} periods. Give one "
                "for each period, or a Series with the market's dates."
            )
        return values[by_length[len(values)].get_indexer(periods)]
    if benchmark.index.has_duplicates:
        twice = label_text(benchmark.index[benchmark.index.duplicated()][0])
        raise ParameterError(f"benchmark_rets has two returns for {twice}. Keep one.")
    matched = benchmark.reindex(periods)
    if len(missing := periods[pd.DataFrame(matched).isna().any(axis=1)]):
        raise ParameterError(
            f"benchmark_rets has no return for {label_text(missing[0])}. Add that period."
        )
    return matched


class _Returns(ReturnsAccessor):
    """Its setting `calendars` holds the bars of the market and of the portfolio.

    `bar_length` is what vectorbt's users take a bar to last, if the frequency is the market's own.
    """

    @property
    def year_freq(self) -> pd.Timedelta:
        """A year that is given in whole days or weeks, such as "252 days", has so many bars."""
        year, bar = super().year_freq, self.config.get("bar_length")
        if bar is None or year == YEAR or year % bar:
            return year
        return (year // bar) * self.wrapper.freq

    def resample_total_return(
        self, freq: Any, engine: Any = None, wrap_kwargs: Any = None, **kwargs: Any
    ) -> Any:
        """The returns compounded over longer periods. A period without a bar is NaN."""
        return (1.0 + self._dated()).resample(freq, **kwargs).prod(min_count=1) - 1.0

    def daily(self, engine: Any = None, **kwargs: Any) -> Any:
        """The returns of daily bars."""
        returns = self._dated()
        if infer_spacing(self.config["calendars"][0]) not in ("daily", "seven-day"):
            raise ParameterError(
                "The bars are longer than a day, so there are no daily returns. Use returns()."
            )
        return returns

    def annual(self, engine: Any = None, **kwargs: Any) -> Any:
        """The returns compounded over each 365 days from the first."""
        self._dated()
        return super().annual(engine, **kwargs)

    def _dated(self) -> Any:
        if not isinstance(self.wrapper.index, pd.DatetimeIndex):
            raise ParameterError("The market has no dates to group returns by. Use returns().")
        return self.obj

    @property
    def sr_accessor_cls(self) -> type:
        return SeriesReturns

    @property
    def df_accessor_cls(self) -> type:
        return FrameReturns

    @property
    def stats_defaults(self) -> dict[str, Any]:
        timing = {"freq": self.wrapper.freq, "year_freq": self.year_freq}
        return builder_defaults("returns", "stats", **self.defaults, **timing)

    def resolve_self(self, cond_kwargs: Any = None, *args: Any, **kwargs: Any) -> Any:
        # `stats` and `plots` pass their settings through here before they use them.
        if cond_kwargs and cond_kwargs.get("benchmark_rets") is not None:
            given = self._on_periods(cond_kwargs["benchmark_rets"])
            cond_kwargs["benchmark_rets"] = self.replace(benchmark_rets=given).benchmark_rets
        return super().resolve_self(cond_kwargs, *args, **kwargs)

    def _on_periods(self, benchmark: Any) -> Any:
        return on_periods(benchmark, self.wrapper.index, self.config["calendars"])

    def drawdown(self, engine: Any = None, wrap_kwargs: Any = None) -> Any:
        """The value over its peak, less one. The value before the first period is a peak."""
        depths = np.apply_along_axis(metrics.drawdown, 0, self.to_2d_array())
        return self.wrapper.wrap(depths, group_by=False, **(wrap_kwargs or {}))

    def get_drawdowns(self, wrapper_kwargs: Any = None, engine: Any = None, **kwargs: Any) -> Any:
        """The records of the drawdowns, on the periods and the bar before them."""
        bars, periods = self.config["calendars"][-1], self.wrapper.index
        labels = periods.insert(0, bars[bars.get_loc(periods[0]) - 1])
        growth = (1.0 + self.obj).cumprod().reindex(labels, fill_value=1.0)
        layout = merge_dicts(self.wrapper.config, {"index": labels}, wrapper_kwargs)
        return Drawdowns.from_ts(
            growth, wrapper_kwargs=layout, engine=engine or self.engine, **kwargs
        )


def _like(original: Method, body: Callable[[Any, dict[str, Any]], Any]) -> Method:
    """A method with the signature of `original`, which gives `body` its arguments by name."""
    signature = inspect.signature(original)

    @functools.wraps(original)
    def method(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        return body(given.pop("self"), {k: v for k, v in given.items() if v is not None})

    return method


def _bound(measure: Method, returns: _Returns, given: dict[str, Any]) -> Callable[[Floats], float]:
    known = returns.defaults | {"periods_per_year": returns.ann_factor} | given
    _, *names = inspect.signature(measure).parameters
    return functools.partial(measure, **{name: known[name] for name in names})


def _overall(name: str, returns: _Returns, given: dict[str, Any]) -> Any:
    measure = _bound(_MEASURES[name], returns, given)
    with np.errstate(invalid="ignore"):  # An asset's own return is infinite where it is bought.
        values = [measure(x) if x.size else np.nan for x in returns.to_2d_array().T]
    title = "annualized_return" if name == "annualized" else name
    layout = merge_dicts({"name_or_index": title}, given.get("wrap_kwargs"))
    return returns.wrapper.wrap_reduced(values, group_by=False, **layout)


def _rolling(name: str, returns: _Returns, given: dict[str, Any]) -> Any:
    measure, known = _bound(_MEASURES[name], returns, given), returns.defaults | given
    windows = pd.DataFrame(returns.to_2d_array()).rolling(known["window"], known["minp"])
    values = windows.apply(measure, raw=True).to_numpy()
    return returns.wrapper.wrap(values, group_by=False, **given.get("wrap_kwargs", {}))


def _matching(original: Method) -> Method:
    """The same method, with its benchmark matched by date."""
    signature = inspect.signature(original)

    @functools.wraps(original)
    def method(self: _Returns, *args: Any, **kwargs: Any) -> Any:
        call = signature.bind(self, *args, **kwargs)
        if call.arguments.get("benchmark_rets") is not None:
            call.arguments["benchmark_rets"] = self._on_periods(call.arguments["benchmark_rets"])
        return original(*call.args, **call.kwargs)

    return method


def _replace_methods() -> None:
    for name in _MEASURES:
        for title, body in ((name, _overall), (f"rolling_{name}", _rolling)):
            original = getattr(ReturnsAccessor, title)
            setattr(_Returns, title, _like(original, functools.partial(body, name)))
    for name, original in vars(ReturnsAccessor).items():
        takes = inspect.signature(original).parameters if inspect.isfunction(original) else ()
        if "benchmark_rets" in takes and name != "__init__":
            setattr(_Returns, name, _matching(original))


_replace_methods()


class SeriesReturns(_Returns, ReturnsSRAccessor):
    """The returns of the whole portfolio."""

    plot_cumulative = _matching(ReturnsSRAccessor.plot_cumulative)


class FrameReturns(_Returns, ReturnsDFAccessor):
    """The returns of each asset."""
