"""A score at one bar: the market's own as it was known then, or one that is made from prices."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.data.scores import known_on
from robust_tracker.data.universe import Panel
from robust_tracker.errors import ParameterError

Tilt = Mapping[str, float]  # each score's weight


class Score(NamedTuple):
    """A score of all the market's assets, beside the index's."""

    name: str
    values: Floats  # An asset without a score has the index's.
    of_index: float  # NaN if no member has a score
    unscored: float  # the share of the index without one

    def of(self, weights: Floats) -> float:
        """The exposure of what is invested, so that cash does not count."""
        return float(weights @ self.values / weights.sum()) if weights.sum() else math.nan

    @property
    def note(self) -> str:
        """What a reader must know about the stocks without a score, if there are any."""
        if math.isnan(self.of_index):
            return (
                f"The score {self.name!r} is not known yet for any stock of the index, so limits "
                "and tilts leave it out. A dated score counts from its date on."
            )
        note = (
            f"The score {self.name!r} is missing for {self.unscored:.2%} of the index. Those "
            "stocks count as the index's mean."
        )
        return note if self.unscored >= 5e-5 else ""


def score_at(panel: Panel, name: str, bar: int, index_weights: Floats) -> Score:
    """Return a score at a bar, where the index has these weights."""
    return _filled(name, _known(panel, name, bar), index_weights)


def _filled(name: str, values: Floats, index_weights: Floats) -> Score:
    is_known = ~np.isnan(values)
    if not (covered := index_weights[is_known].sum()):
        return Score(name, np.full(values.size, np.nan), math.nan, 1.0)
    mean = float(index_weights[is_known] @ values[is_known] / covered)
    return Score(name, np.where(is_known, values, mean), mean, 1.0 - covered / index_weights.sum())


def tilt_scores(panel: Panel, tilt: Tilt, bar: int, index_weights: Floats | None = None) -> Floats:
    """The weighted sum of the scores, each in standard deviations over the members.

    It is measured from the index's exposure or, without its weights, from the members' mean.
    """
    members, total = members_at(panel, bar), np.zeros(len(panel.assets))
    for name, weight in tilt.items():
        values = _known(panel, name, bar)
        if name not in panel.market.scores:  # The extremes of a score from prices are mostly noise.
            values = _ranks(values, members)
        values = _standardised(values, members)
        if index_weights is not None:
            values = values - _filled(name, values, index_weights).of_index
        total += weight * np.nan_to_num(values)
    return total / (spread_of(total[members]) or np.inf)


def members_at(panel: Panel, bar: int) -> Flags:
    """The index's members that have a price."""
    membership = panel.market.membership
    return panel.has_price[bar] & (True if membership is None else membership.to_numpy()[bar])


def spread_of(values: Floats) -> float:
    """The standard deviation, or 0 if the values differ only by rounding."""
    spread = float(values.std()) if values.size else 0.0
    return spread if spread > 1e-12 * np.abs(values).max(initial=0.0) else 0.0


def _standardised(values: Floats, members: Flags) -> Floats:
    known = values[members & ~np.isnan(values)]
    return (values - known.mean()) / spread if (spread := spread_of(known)) else values * np.nan


def _ranks(values: Floats, members: Flags) -> Floats:
    """Among the members, with equal values sharing their ranks."""
    known, ranks = members & ~np.isnan(values), np.full(values.size, np.nan)
    _, places, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    ranks[known] = (counts.cumsum() - counts / 2)[places]
    return ranks


def _known(panel: Panel, name: str, bar: int) -> Floats:
    market = panel.market
    if name in market.scores:
        return known_on(market.scores[name], market.prices.index[bar]).to_numpy(dtype=float)
    try:
        make = FROM_PRICES[checks.choice("A score", name, [*market.scores, *FROM_PRICES])]
    except ParameterError as error:
        remedy = "To add one, use Market(..., scores=…) or market.with_scores, or --scores."
        raise ParameterError(f"{error} {remedy}") from None
    return make(panel, bar)


def _centred(panel: Panel, bar: int, bars: int) -> tuple[Floats, Floats, Floats]:
    """The last returns of each asset, and the index's on the same bars, less their means.

    Also return how many there are, which is NaN for an asset with less than a quarter of them.
    """
    first = max(bar - bars, 0)
    is_listed, rows = ~np.isnan(panel.prices[first:bar]), slice(first + 1, bar + 1)
    counts = is_listed.sum(axis=0).astype(float)
    counts[counts < max(bars / 4, 2)] = np.nan
    tables = panel.returns[rows] * is_listed, panel.index_returns[rows, None] * is_listed
    own, index = ((table - table.sum(axis=0) / counts) * is_listed for table in tables)
    return own, index, counts


def _beta(panel: Panel, bar: int) -> Floats:
    own, index, counts = _centred(panel, bar, panel.window)
    squares = (index * index).sum(axis=0)
    return (own * index).sum(axis=0) / np.where((squares > 0) & (counts > 0), squares, np.nan)


def _volatility(panel: Panel, bar: int) -> Floats:
    year = panel.market.periods_per_year
    own, _, counts = _centred(panel, bar, max(round(year), 2))
    return np.sqrt(year * (own * own).sum(axis=0) / (counts - 1))


def _momentum(panel: Panel, bar: int) -> Floats:
    """The rank of the return from a year to four weeks ago, in standard deviations."""
    year, members = panel.market.periods_per_year, members_at(panel, bar)
    first, last = max(bar - round(year), 0), bar - round(year / 13)
    if last - first < year / 4:
        return np.full(members.size, np.nan)
    return _standardised(_ranks(panel.prices[last] / panel.prices[first], members), members)


FROM_PRICES = {"beta": _beta, "momentum": _momentum, "volatility": _volatility}
