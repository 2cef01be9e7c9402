"""The prices of some assets and the index that they should track."""

import copy
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Flags
from robust_tracker.data import align, periods
from robust_tracker.data.currencies import MIXED, Quotation, quotation
from robust_tracker.data.dividends import (
    clean_dividends,
    part_of_dividends,
    reinvested_shares,
    summed_on,
)
from robust_tracker.data.fx import Rates
from robust_tracker.data.index_weights import clean_weights, index_levels, place
from robust_tracker.data.periods import PERIODS_PER_YEAR, label_text
from robust_tracker.data.quality import (
    YEAR_LENGTH,
    Finding,
    assumed_year,
    scan,
    summarise,
    tabulate,
)
from robust_tracker.data.scores import ByAsset, clean_scores, clean_sectors, known_on, part_of
from robust_tracker.data.vectorbt_data import from_vectorbt
from robust_tracker.errors import DataError, DataWarning, ParameterError

UNDATED_SCORE = "undated score"


class Market:
    """Asset prices and index levels on the same bars.

    A bar is one row of prices, such as a day or a week. The bars are the dates on which the index
    has a value, within the span of the price table. The inputs are copied, time zones are dropped
    without conversion, and no price is filled in or corrected. Treat the attributes as read-only.

    Parameters
    ----------
    prices : DataFrame, shape (rows, assets)
        Positive prices, NaN where missing. The rows are labelled with dates, or numbered. Intraday
        data is refused. A `vbt.Data`, such as `vbt.YFData`, gives its adjusted closes, or else its
        closes, each on its own exchange's date.
    index : Series
        Levels of the index, labelled like `prices`. With a `vbt.Data`, it may name a symbol.
    membership : DataFrame, optional
        Date × asset table of True and False. Each row holds from its date until the next row.
        Before the first, no asset is a member.
    periods_per_year : float, optional
        Bars in a year. By default 252, 365 (with weekends), 52, 12, 4 or 1, from the dates, and 52
        without dates. For any other spacing of the dates, you must give this number.
    name : str, optional
        Shown in tables and plots. By default, the name of `index`.
    index_weights : DataFrame, optional
        Date × asset table of the index's own weights, as fractions. Each row gives the weights on
        one date. If `select` or `resample` drops that date, the latest weights are moved to the
        next bar that is kept.
    sectors : Series, dict or DataFrame, optional
        The name of each asset's sector, or a date × asset table of the names. Each name holds from
        its date until the asset's next one, and the first row also serves the dates before it.
    currency : str, optional
        The currency of the account, such as "EUR". Prices are taken to be in this currency unless
        `currencies` gives another.
    currencies : Series or dict, optional
        The currency in which each asset is quoted, with "GBp" for pence. The index may be listed
        under its name, and "*" stands for all other assets.
    fx : DataFrame, optional
        Date × currency table of exchange rates: the units of each foreign currency for one unit of
        `currency`. Prices, dividends and the index are converted at the rate of their date, or at
        the last one up to 10 days before it. Without rates, a backtest in mixed currencies warns
        and a trade list is refused.
    compounded : bool
        Whether the prices were compounded from returns. Such prices are not real share prices, so
        no trade list can be made from them.
    dividends : DataFrame, optional
        Date × asset table of the cash paid per share, on the ex-dates. The prices must then be
        closes that leave dividends out, and the index a total-return index. Strategies learn from
        total returns, and a backtest receives the dividends as cash.
    capital_gains : DataFrame, optional
        The part of `dividends` that funds paid out as capital gains, in the same form. It is taxed
        as a long-term gain, which losses offset.
    scores : dict, optional
        Numbers to limit or to tilt towards, by name; see `with_scores`.

    Attributes
    ----------
    prices : DataFrame of float, shape (bars, assets)
    index : Series of float, shape (bars,)
    membership : DataFrame of bool, shape (bars, assets), or None
    index_weights : DataFrame of float, shape (bars, assets), or None
        The weights of a date appear on the first bar on or after that date, adjusted for the price
        moves in between where those are known. All other rows are NaN. A row adds up to less than 1
        where the index has members that the market lacks.
    sectors : Series of str, shape (assets,), or None
        The latest, or NaN for an asset without one.
    sector_history : DataFrame of str, shape (dates, assets), or None
        If the sectors are dated, a row for each date on which one became known or changed.
    scores : dict of Series or DataFrame
    currency : str or None
    currencies : Series of str, shape (assets,), or None
        As quoted, before any conversion.
    fx : DataFrame of float, shape (bars, currencies), or None
        The rates that were used. `prices` times an asset's rate are its local prices.
    compounded : bool
    dividends : DataFrame of float, shape (bars, assets), or None
        The cash per share of the dividends whose ex-date is after the previous bar, and on or
        before this bar.
    name : str
    dated : bool
    periods_per_year : float

    Raises
    ------
    DataError
        If a price is not a positive number, a date or a column is repeated, or the tables cannot
        be aligned, or an exchange rate is missing or upside down.

    Examples
    --------
    >>> dates = pd.bdate_range("2024-01-08", periods=10)
    >>> prices = pd.DataFrame({"A": range(50, 60), "B": range(30, 20, -1)}, index=dates)
    >>> rt.Market(prices, prices.sum(axis=1), name="Tiny").resample("weekly")
    <Market 'Tiny': 2 assets, 2 weekly bars, 2024-01-12 to 2024-01-19>
    """

    # Markets that were saved without these attributes take them from here.
    index_weights: pd.DataFrame | None = None
    sectors: pd.Series | None = None
    sector_history: pd.DataFrame | None = None
    scores: Mapping[str, ByAsset] = {}
    currency: str | None = None
    compounded: bool = False
    _quotation = Quotation(None, {})
    _row_dividends: pd.DataFrame | None = None  # on the rows of `source_rows`
    _row_gains: pd.DataFrame | None = None  # the part of them that is capital gains
    _isins: dict[str, Hashable] | None = None  # the assets by ISIN, where constituents give it
    # The snapshots of index weights that are dated after the last bar.
    _later_weights: pd.DataFrame | None = None

    def __init__(
        self,
        prices: pd.DataFrame,
        index: pd.Series | Hashable,
        *,
        membership: pd.DataFrame | None = None,
        periods_per_year: float | None = None,
        name: str | None = None,
        index_weights: pd.DataFrame | None = None,
        sectors: ByAsset | dict[Hashable, str] | None = None,
        currency: str | None = None,
        compounded: bool = False,
        dividends: pd.DataFrame | None = None,
        currencies: pd.Series | Mapping[Any, Any] | None = None,
        fx: Rates | None = None,
        scores: Mapping[str, Any] | None = None,
        capital_gains: pd.DataFrame | None = None,
    ) -> None:
        prices, index = from_vectorbt(prices, index)
        table = align.clean_prices(prices)
        levels = align.clean_index(index, prices.index if hasattr(prices, "iloc") else table.index)
        self.prices, self.index, findings = align.align(table, levels)
        if len(self) < 2:
            raise DataError(
                f"The prices and the index share only {label_text(self.prices.index[0])}. "
                "Give at least two bars."
            )
        self.membership: pd.DataFrame | None = None
        if membership is not None:
            self.membership, more = align.align_membership(membership, self.prices)
            findings += more
        default_name = "Market" if levels.name is None else levels.name
        self.name = str(default_name if name is None else name)
        self.dated = isinstance(self.prices.index, pd.DatetimeIndex)
        self._spacing = periods.infer_spacing(self.prices.index) if self.dated else None
        self.periods_per_year = self._annual_periods(periods_per_year)
        if periods_per_year is None:
            findings += assumed_year(self.prices.index, self._spacing)
        _warn_if_index_is_an_asset(self.prices, self.index)
        self.compounded = checks.flag("compounded", compounded)
        quoted = self._quotation = quotation(table, levels.name, currency, currencies, fx)
        if dividends is not None:
            self._row_dividends = quoted.converted(clean_dividends(dividends, self.prices)).fillna(
                0
            )
        if capital_gains is not None:
            gains = quoted.converted(clean_dividends(capital_gains, self.prices)).fillna(0)
            self._row_gains = part_of_dividends(gains, self._row_dividends)
        self.currency = quoted.currency
        findings += quoted.check(self.prices, self.index)
        self.prices, table = quoted.converted(self.prices), quoted.converted(table)
        self.index = self.index / quoted.rates_of([self.index.name], self.index.index)[:, 0]
        if index_weights is not None:
            vars(self).update(_placed(clean_weights(index_weights, table), self.prices, table))
        if sectors is not None:
            vars(self).update(_sector_facts(clean_sectors(sectors, self.prices)))
        self.scores = {} if scores is None else clean_scores(scores, self.prices)
        self._findings = (*findings, *align.stray_rows(self.prices.index, self._spacing))
        # See `source_rows`.
        self._finest = (self.prices, self.index)
        self._quality: pd.DataFrame | None = None

    @classmethod
    def from_weights(cls, prices: pd.DataFrame, weights: Any, **options: Any) -> "Market":
        """Return a market whose index is made from weights, such as a custom benchmark or a blend.

        The index starts at 100 on the first date with weights, and so does the market. It is
        rebalanced to each row at that date's close, and drifts in between. A stock keeps its last
        price until the next row. Each row is scaled to add up to one over the stocks with prices.

        Parameters
        ----------
        prices : DataFrame
        weights : DataFrame, Series or dict
            A date × asset table of fractions. One weight for each asset is restored on every bar.
        **options
            Whatever else `Market` takes. With `dividends`, the index reinvests them.

        Examples
        --------
        >>> prices = pd.DataFrame({"A": [10, 11, 11], "B": [20, 20, 30]})
        >>> market = rt.Market.from_weights(prices, pd.DataFrame({"A": [0.6], "B": [0.4]}))
        >>> market.index.round(2).tolist()
        [100.0, 106.0, 126.0]
        """
        table = align.clean_prices(prices)
        if isinstance(weights, pd.Series | Mapping):
            weights = pd.DataFrame([dict(weights)] * len(table), table.index)
        # Any index will do to put the prices in one currency, and to reinvest their dividends.
        level = pd.Series(1.0, table.index, name=options.get("name") or "Custom index")
        market = cls(table, level, index_weights=weights, **options)
        assert market.index_weights is not None
        if market.index_weights.isna().all(axis=None):
            raise DataError("No weights are dated within the prices. Give an earlier row of them.")
        market = market.select(start=market.index_weights.first_valid_index())
        assert market.index_weights is not None
        shares = market.index_weights.where(market.prices.ffill().notna(), market.index_weights * 0)
        totals = shares.sum(axis=1, min_count=1)
        if totals.min() < 0.98:
            detail = (
                f"The weights of the assets with prices add up to only {totals.min():.1%} on "
                f"{label_text(totals.idxmin())}. The index scales each row up to 100%."
            )
            warnings.warn(detail, DataWarning, stacklevel=2)
        levels = index_levels(total_returns(market)[0].prices, shares)
        index = pd.Series(levels, market.prices.index, name=level.name)
        facts = {"index": index, "index_weights": shares.div(totals, axis=0)}
        return market._replace(**facts, _finest=(market.prices, index))

    def with_scores(self, scores: Mapping[str, Any]) -> "Market":
        """Return the market with these scores too, for `Exposure` and `tilt` to name.

        Parameters
        ----------
        scores : dict
            Under each name, a Series or a dict by asset, or a date × asset table. Date a value by
            the day on which it became known; it then holds until the asset's next value. An asset
            without a value counts as the index's mean.

        Examples
        --------
        >>> market = rt.load_sample("simulated").with_scores({"carbon": {"SIM01": 3, "SIM02": 8}})
        >>> market.scores["carbon"].head(3).tolist()
        [3.0, 8.0, nan]
        """
        return self._replace(scores={**self.scores, **clean_scores(scores, self.prices)})

    def __len__(self) -> int:
        return len(self.prices)

    def __repr__(self) -> str:
        bars = f"{len(self)} {self._spacing or ('irregular' if self.dated else 'undated')} bars"
        first, last = (label_text(label) for label in self.prices.index[[0, -1]])
        return f"<Market {self.name!r}: {self.prices.shape[1]} assets, {bars}, {first} to {last}>"

    @property
    def dividends(self) -> pd.DataFrame | None:
        """The cash per share of each bar, or None if the prices are taken to include dividends."""
        rows = self._row_dividends
        return None if rows is None else summed_on(rows, self.prices.index)

    @property
    def capital_gains(self) -> pd.DataFrame | None:
        """The part of `dividends` that is funds' capital gains, or None if there is none."""
        return None if self._row_gains is None else summed_on(self._row_gains, self.prices.index)

    @property
    def currencies(self) -> pd.Series | None:
        """The currency in which each asset is quoted, or None if none is known."""
        codes = pd.Series(self._quotation.codes_of(self.prices.columns), self.prices.columns)
        return codes.rename("currency") if codes.notna().any() else None

    @property
    def fx(self) -> pd.DataFrame | None:
        """The exchange rates of each bar, or None if no price was converted."""
        rates = self._quotation.rates
        return None if rates is None else rates.loc[self.prices.index]

    @property
    def quality(self) -> pd.DataFrame:
        """A table of what was dropped, assumed or looks wrong: kind, asset, date and detail.

        Besides suspicious prices and the loaders' notes, the kinds are:

        - "late start", "early end", "gap", "no prices": an asset's missing prices.
        - "missing bars": over 12 days, and far longer than usual, without any bar.
        - "dropped row", "index trimmed", "unfinished period": dates lost to alignment or
          resampling.
        - "stray row": a row between weekly or longer bars, such as a live bar. It is kept.
        - "never a member", "member without prices", "membership", "unmatched member": where the
          lists of members and the prices differ.
        - "survivors": one list of assets is used for all dates, so stocks that failed are missing.
          "index weights": the index's weights are not known from the first bar on.
        - "undated score": one value for each asset is used for all dates.
        - "year length": the bars in a year were assumed, and may be wrong.
        - "index as asset": an asset has the index's own returns.
        - "mixed currencies", "converted", "inverted rate": what was done about currencies.
        """
        if self._quality is None:
            mixed = mixed_currencies(self)
            found = [Finding(MIXED, None, None, mixed)] if mixed else []
            undated = [name for name, values in self.scores.items() if values.ndim == 1]
            found += [Finding(UNDATED_SCORE, None, None, undated_score(x)) for x in undated]
            found += [*self._findings, *scan(*self._finest)]
            self._quality = tabulate(found, dated=self.dated)
        return self._quality

    def quality_summary(self, held: Iterable[Hashable] = ()) -> list[str]:
        """Return `quality` as a few sentences, or none if the data is clean.

        The findings on the assets in `held` come first.
        """
        return summarise(self.quality, held)

    def resample(self, frequency: str, *, keep_unfinished: bool = False) -> "Market":
        """Return the market with one bar per week, month or quarter.

        Each bar is labelled with the last date of the index in its period, and holds each
        asset's last price within that period.

        Parameters
        ----------
        frequency : {"weekly", "monthly", "quarterly"}
            Weeks run from Monday to Sunday.
        keep_unfinished : bool
            Keep the last week, month or quarter even if it is not over yet. Holidays are not known
            in advance, so data that ends on a Thursday has an unfinished last week.

        Returns
        -------
        Market
        """
        frequency = checks.keyword("frequency", frequency, periods.RESAMPLED)
        checks.flag("keep_unfinished", keep_unfinished)
        wanted = PERIODS_PER_YEAR[frequency]
        present = PERIODS_PER_YEAR.get(self._spacing or "", self.periods_per_year)
        if wanted == present:
            return self._replace()
        if not self.dated or wanted > present:
            raise DataError(
                f"{self!r} has {present:g} bars a year and cannot be made {frequency}. Use the "
                "market without resampling, or give dated prices with more bars."
            )
        labels = self.prices.index
        numbers = periods.period_numbers(labels, frequency)
        ends = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
        findings = tuple(finding for finding in self._findings if finding.kind != YEAR_LENGTH)
        if not (keep_unfinished or periods.ends_period(labels[-1], self._spacing, frequency)):
            ends = ends[:-1]
            detail = f"The unfinished {frequency} bar of {label_text(labels[-1])} was dropped."
            findings += (Finding("unfinished period", None, labels[-1], detail),)
        if len(ends) == 0:
            raise DataError(
                f"{self!r} has no finished {frequency} bar. "
                "Give a longer history, or pass keep_unfinished=True."
            )
        prices = self.prices.groupby(numbers).last().iloc[: len(ends)].set_axis(labels[ends])
        return self._replace(
            **_placed(weight_snapshots(self), prices, self.prices),
            prices=prices,
            index=self.index.iloc[ends],
            membership=None if self.membership is None else self.membership.iloc[ends],
            periods_per_year=wanted,
            _spacing=frequency,
            _findings=findings,
        )

    def select(
        self, assets: Iterable[Hashable] | None = None, start: Any = None, end: Any = None
    ) -> "Market":
        """Return a part of the market.

        Parameters
        ----------
        assets : list, optional
            The columns to keep, in the order wanted.
        start, end : date, str or int, optional
            The first and the last label, both included. "2020" stands for the whole year.

        Returns
        -------
        Market
        """
        columns = self._columns(assets)
        first, last = self._bound("start", start), self._bound("end", end)
        prices = self.prices.loc[first:last, columns]
        if prices.empty:
            raise DataError(f"{self!r} has no bars from start={start!r} to end={end!r}.")
        left_out = set(self.prices.columns) - set(columns)

        def applies(finding: Finding) -> bool:
            if finding.date is None or finding.kind == "membership":
                return finding.asset not in left_out
            return (first is None or finding.date >= first) and (
                last is None or finding.date <= last
            )

        rows, paid = slice(first, last), self._row_dividends
        snapshots = weight_snapshots(self)
        if snapshots is not None:
            snapshots = snapshots.loc[:last]
        weights = _placed(snapshots, prices, self.prices)
        return self._replace(
            **{name: table if table is None else table[columns] for name, table in weights.items()},
            **_sector_facts(self._sectors_up_to(last, columns)),
            scores={name: part_of(values, columns, last) for name, values in self.scores.items()},
            prices=prices,
            index=self.index.loc[rows],
            membership=None if self.membership is None else self.membership.loc[rows, columns],
            _finest=(self._finest[0].loc[rows, columns], self._finest[1].loc[rows]),
            _row_dividends=None if paid is None else paid.loc[rows, columns],
            _row_gains=None if self._row_gains is None else self._row_gains.loc[rows, columns],
            _findings=tuple(filter(applies, self._findings)),
        )

    def _sectors_up_to(self, last: Any, assets: list[Hashable]) -> ByAsset | None:
        if (history := self.sector_history) is None:
            return None if self.sectors is None else self.sectors.loc[assets]
        return part_of(history, assets, last if last is None else max(last, history.index[0]))

    def _annual_periods(self, given: float | None) -> float:
        if given is not None:
            return checks.number("periods_per_year", given, above=0)
        if self.dated and self._spacing is None:
            raise DataError(
                "The dates are not daily, weekly, monthly, quarterly or yearly. Say how many bars "
                "make a year with `periods_per_year=26` / `--periods-per-year 26`, for example."
            )
        return PERIODS_PER_YEAR[self._spacing or "weekly"]

    def _columns(self, assets: Iterable[Hashable] | None) -> list[Hashable]:
        if assets is None:
            return list(self.prices.columns)
        names: list[Any] = list(assets) if pd.api.types.is_list_like(assets) else [assets]
        for name in names:
            if name not in self.prices.columns:
                known = ", ".join(map(repr, self.prices.columns[:8]))
                raise DataError(f"{self!r} has no asset {name!r}. Its first assets are {known}.")
        if not names or len(set(names)) < len(names):
            raise ParameterError(f"assets must name one or more assets, once each; got {names}.")
        return names

    def _bound(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if self.dated:
            return periods.date_argument(name, value, last=name == "end")
        return checks.integer(f"{name} (a row number, as there are no dates)", value, minimum=0)

    def _replace(self, **attributes: Any) -> "Market":
        changed = copy.copy(self)
        vars(changed).update(attributes, _quality=None)
        return changed


def _warn_if_index_is_an_asset(prices: pd.DataFrame, index: pd.Series) -> None:
    if prices.shape[1] > 1 and index.name in prices.columns and prices[index.name].equals(index):
        warnings.warn(
            f"The index {index.name!r} is also among the assets, so a tracker may simply buy it. "
            f"To track it with the others, pass prices.drop(columns={index.name!r}).",
            DataWarning,
            stacklevel=3,
        )


class SourceRows(NamedTuple):
    """Prices, shape (rows, assets), and index levels, shape (rows,), on the same rows."""

    prices: pd.DataFrame
    levels: pd.Series


def source_rows(market: Market) -> SourceRows:
    """The rows that a market was resampled from, or else its own bars.

    Every bar's label is among them. They may start before the first bar and, with an unfinished
    period, end after the last: a decision must cut them at its own bar. `select` cuts them as if
    it had come before `resample`.
    """
    return SourceRows(*market._finest)


def sectors_on(market: Market, label: Any) -> pd.Series | None:
    """The sectors as they were known on a date. The first known ones also serve earlier dates."""
    if (history := market.sector_history) is None:
        return market.sectors
    return known_on(history, max(label, history.index[0])).rename("sector")


def _sector_facts(sectors: ByAsset | None) -> dict[str, Any]:
    """A market's attributes for these sectors. One row of them needs no date."""
    history = sectors if isinstance(sectors, pd.DataFrame) and len(sectors) > 1 else None
    latest = sectors.iloc[-1] if isinstance(sectors, pd.DataFrame) else sectors
    return {
        "sectors": None if latest is None else latest.rename("sector"),
        "sector_history": history,
    }


def undated_score(name: str) -> str:
    """The caveat on a backtest that uses one value for each asset."""
    return (
        f"The score {name!r} has no dates, so today's values are used for all dates. Earlier "
        "decisions could not have known them, which can make a backtest look better than it should."
    )


def foreign_assets(market: Market) -> Flags:
    """Which assets are quoted in another currency than the account's."""
    return market._quotation.is_foreign(market.prices.columns)


def mixed_currencies(market: Market) -> str:
    """A sentence if the assets, the index and the account differ in currency, unconverted."""
    return market._quotation.mixture(market.prices.columns, market.index.name)


def total_returns(market: Market) -> tuple[Market, pd.DataFrame | None]:
    """The market with its dividends reinvested, and what one share has so become at each bar."""
    if market._row_dividends is None:
        return market, None
    rows, levels = source_rows(market)
    shares = reinvested_shares(rows, market._row_dividends)
    on_bars = pd.DataFrame(shares, rows.index, rows.columns).loc[market.prices.index]
    changes = {"prices": market.prices * on_bars, "_finest": (rows * shares, levels)}
    return market._replace(**changes, _row_dividends=None, _row_gains=None), on_bars


def weight_snapshots(market: Market) -> pd.DataFrame | None:
    """The filled rows of `Market.index_weights`, then the snapshots dated after the last bar."""
    if market.index_weights is None:
        return None
    placed = market.index_weights.dropna(how="all")
    return placed if market._later_weights is None else pd.concat([placed, market._later_weights])


def with_latest_weights(market: Market) -> Market:
    """For a decision made today: a snapshot dated after the last bar stands on that bar."""
    if market.index_weights is None or market._later_weights is None:
        return market
    weights = market.index_weights.copy()
    weights.iloc[-1] = market._later_weights.iloc[-1].reindex(weights.columns).fillna(0.0)
    return market._replace(index_weights=weights, _later_weights=None)


def with_index_facts(
    market: Market,
    membership: pd.DataFrame | None,
    weights: pd.DataFrame | None,
    sectors: ByAsset | None,
) -> Market:
    """Return `market` with a membership on its bars, and any weights and sectors given."""
    facts: dict[str, Any] = {"membership": membership}
    if weights is not None:
        rows = source_rows(market).prices
        facts |= _placed(clean_weights(weights, rows), market.prices, rows)
    if sectors is not None:
        facts |= _sector_facts(clean_sectors(sectors, market.prices))
    return market._replace(**facts)


def _placed(
    snapshots: pd.DataFrame | None, bars: pd.DataFrame, prices: pd.DataFrame
) -> dict[str, pd.DataFrame | None]:
    """A market's attributes for these snapshots on these bars."""
    if snapshots is None:
        return {}
    later = snapshots[snapshots.index > bars.index[-1]]
    return {
        "index_weights": place(snapshots, bars.index, prices),
        "_later_weights": later if len(later) else None,
    }


def with_findings(market: Market, findings: Iterable[Finding]) -> Market:
    """Return `market` with what its loader knows about it added to `Market.quality`."""
    return market._replace(_findings=(*findings, *market._findings))
