"""The robust tracker for a taxable account, which weighs tracking risk against tax and costs."""

import dataclasses
import functools
import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.book.book import Quotes
from robust_tracker.book.tax_planner import TaxPlanner
from robust_tracker.core.constraints import Constraints
from robust_tracker.core.region import FIRST_GROUP, Region, penalties
from robust_tracker.core.selection.subsets import restrict
from robust_tracker.core.solver.direct import Outcome
from robust_tracker.core.solver.newton import RESIDUAL
from robust_tracker.core.solver.theorem import make_settings
from robust_tracker.data.window import Window, panel_of
from robust_tracker.engine import advice
from robust_tracker.engine.decision import ActiveConstraints, Decision, State
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.models import Model
from robust_tracker.strategy.picker import variance_per_loss
from robust_tracker.strategy.robust import RobustTracker
from robust_tracker.tax.pieces import Trading
from robust_tracker.tax.search import OUT, PieceSearch, Point, refine
from robust_tracker.tax.worst_case import worst_case, worst_case_risk
from robust_tracker.threads import one_blas_thread

_GIVES_WAY = (
    "At some decisions the constraints or max_assets cannot be met without a wash sale or gains "
    "beyond max_gains. The holdings then stay beyond those limits until they can be met."
)
_SATURATED = (
    "At some decisions eta is so large that only the worst few periods count, and the weights are "
    "then not exactly optimal. The residual in the diagnostics shows by how much. Lower eta."
)
_SETTLED = 1e-4  # a change in a weight


class _NoTrade(Exception):
    """No portfolio avoids wash sales and keeps to the cap."""


@dataclass
class HarvestTracker(RobustTracker):
    """Track an index in a taxable account: sell losers, buy what moves alike, and keep winners.

    Each decision minimises `risk_aversion` times the worst-case annual tracking variance, plus the
    tax on each lot that it sells and the execution's costs, both as shares of the value. A loss
    counts as tax saved. The rates and the order of lots are those of `Execution.tax`, by default
    `Tax()`. No order causes a wash sale, and a withdrawal is raised with the least tax.

    Parameters
    ----------
    window, rebalance, universe, lam, eta, loss, eps, nominal, max_assets, target_te, trading_cost
        See `RobustTracker`.
    constraints
        They must be `long_only`. A stock that has left the index may be kept, but is not bought.
    reselect, selection, swap_threshold
        For the first purchase, and for `blind_to_tax`. Later decisions all choose their stocks.
    risk_aversion
        The trade-off: a higher value tracks more closely, and harvests less. At 60, raising the
        tracking error from 1 % to 1.4 % must save 0.6 % of the value in tax.
    max_gains
        The most net gain to realise in a calendar year, in cash. The cap goes before `max_assets`
        and the constraints, so a concentrated holding moves into the index over the years. Only a
        withdrawal, a delisting or a sale that you order can pass it, and each counts towards it.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2018")
    >>> market = rt.Market(market.prices, market.index, dividends=pd.DataFrame())
    >>> portfolio = rt.HarvestTracker(max_assets=10, rebalance="monthly").backtest(market)
    >>> bool(portfolio.realised["gain"].min() < 0), float(portfolio.realised["disallowed"].sum())
    (True, 0.0)
    """

    _: KW_ONLY
    constraints: Constraints = Constraints(long_only=True)  # noqa: RUF009
    risk_aversion: float = 60.0
    max_gains: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.risk_aversion = checks.number("risk_aversion", self.risk_aversion, above=0)
        if self.max_gains is not None:
            self.max_gains = checks.number("max_gains (in cash)", self.max_gains, minimum=0)
        if not self.constraints.long_only:
            raise ParameterError(
                "Tax is modelled for long positions only. Set long_only=True in the constraints."
            )

    def blind_to_tax(self) -> RobustTracker:
        """Return the `RobustTracker` with the same settings, to compare with."""
        shared = dataclasses.fields(RobustTracker)
        return RobustTracker(**{field.name: getattr(self, field.name) for field in shared})

    @property
    def _is_steady(self) -> bool:
        return False

    def _may_hold(self, window: Window, holdings: Floats) -> Flags:
        return super()._may_hold(window, holdings) | (holdings != 0)

    def _solve(self, window: Window, holdings: Floats, state: State) -> tuple[Decision, State]:
        if holdings.any() and getattr(window.book, "lots", None) is None:
            raise ParameterError(
                "A HarvestTracker needs the account's tax lots. Give the execution tax=Tax()."
            )
        try:
            return super()._solve(window, holdings, state)
        except _NoTrade:
            return Decision(holdings), state

    @one_blas_thread()
    def _choose(
        self,
        count: int | None,
        chosen: State | None,
        etas: tuple[float, ...],
        window: Window,
        model: Model,
        limits: ActiveConstraints,
        state: State,
    ) -> tuple[Ints, State | None, list[Outcome]]:
        panel, book, universe = panel_of(window), window.book, limits.allowed
        blind = functools.partial(super()._choose, count, None, etas, window, model)
        if getattr(book, "lots", None) is None:  # Another rule asks for a first purchase.
            return blind(limits, state)
        quotes = Quotes(book.prices, panel.tradable[window.bar])
        planner = TaxPlanner(book, quotes, book.costs, max_gains=self.max_gains)
        barred = _without_purchases(limits, window, planner)
        if not window.held.any():
            if planner.barred.any() and barred.region.upper[universe].sum() < 1.0:
                raise _NoTrade  # The cash waits until the stocks that were sold may be bought.
            return blind(barred, state)
        moments = model.moments(np.arange(universe.size))
        per_variance = self.risk_aversion * panel.market.periods_per_year
        held = window.held[universe]
        per_loss = per_variance * variance_per_loss(self.loss, moments.value(held))
        trading, limit = _trading(planner, barred, per_loss, count), count or universe.size
        terms = moments, per_variance, limit, planner.ranks[universe]

        def start(trading: Trading, members: Ints | None) -> tuple[PieceSearch, Point] | None:
            """Start at the best weights of `members`, or without them near the holdings."""
            if members is None:
                weights = planner.affordable(window.held)[universe]
            else:
                rough = PieceSearch(trading.segments(rough=True), *terms)
                pieces = np.where(rough.may_leave & (limit < universe.size), OUT, 1)
                pieces[members] = 1
                point = rough.solve(pieces, held)
                if point is None:
                    return None
                weights = point.weights
            search = PieceSearch(trading.segments(), *terms)
            point = search.solve(search.pieces_at(weights), weights)
            return point and (search, point)

        by_size = np.lexsort((planner.ranks[universe], -held.round(12), trading.may_leave))
        found = start(trading, by_size[: min(np.count_nonzero(held), limit)])
        if found is None:  # If the constraints conflict among themselves, this says how.
            picked = np.searchsorted(universe, blind(limits, state)[0])
            widened = trading._replace(region=_widened(trading.region))
            found = start(trading, picked) or start(trading, None) or start(widened, None)
            found = found or start(widened, np.union1d(np.flatnonzero(held), picked))
        if found is None:
            raise _NoTrade
        search, point = found[0], found[0].improve(found[1])
        members, region = np.flatnonzero(point.pieces), trading.region
        if members.size > limit or _is_outside(region, point.weights):
            advice.warn_once(state, "tax first", _GIVES_WAY)
        (gaps, probabilities), outcomes = model.gaps(members), []
        for eta in etas:
            ball = gaps, probabilities, make_settings(self.loss, self.eps, self.lam, eta)
            risk = functools.partial(worst_case_risk, *ball, per_loss)
            weights, residual = refine(search.segments, point, risk)
            weights = np.where(np.abs(weights - held) < 1e-12, held, weights)[members]
            outcomes.append(worst_case(*ball, weights)._replace(weights=weights))
            outcomes[-1].duals[RESIDUAL] = residual
            if residual > _SETTLED:
                advice.warn_once(state, "saturated", _SATURATED)
        assets = universe[members]
        return assets, {"assets": assets, "due": window.bar}, outcomes


def _without_purchases(
    limits: ActiveConstraints, window: Window, planner: TaxPlanner
) -> ActiveConstraints:
    """Forbid buying what has left the index, or was lately sold at a loss.

    Nor may a symbol be bought that counts as the same stock as a holding with a loss.
    """
    lots, held = planner.lots, window.held
    is_gone = ~panel_of(window).eligible[window.bar]
    no_buy = planner.barred | is_gone
    for asset in np.flatnonzero(held).tolist() if lots.tax.same_stock else []:
        twins = set(lots.same_stock(lots.symbols[asset])) - {lots.symbols[asset]}
        if twins and (np.diff(planner.curve(asset).gains) < 0).any():
            no_buy |= [name in twins for name in lots.symbols]
    upper = np.where(no_buy, np.minimum(limits.region.upper, held), limits.region.upper)
    lower = np.where(is_gone & ~limits.required, 0.0, np.minimum(limits.region.lower, upper))
    region = limits.region._replace(lower=lower, upper=upper)
    return limits._replace(region=region, required=limits.required & (upper > 0))


def _trading(
    planner: TaxPlanner, limits: ActiveConstraints, per_loss: float, count: int | None
) -> Trading:
    """The decision's choices among the assets that may be held. All others are sold."""
    universe, curves, costs = limits.allowed, planner.curves(), planner.costs
    places = {asset: place for place, asset in enumerate(universe.tolist())}
    forced = sum(curve.gains[-1] for asset, curve in curves.items() if asset not in places)
    # Beyond the cap, each loss still counts as room here, so that the decision takes losses to
    # lower the excess. The planner then cuts the gains that they do not cover.
    room = max(planner.room, 0.0) / (planner.value * (1.0 - costs.reserve))
    return Trading(
        restrict(limits.region, universe),
        {places[asset]: curve for asset, curve in curves.items() if asset in places},
        (costs.rates(planner.prices) + per_loss * penalties(limits.region))[universe],
        costs.least_fees[universe] / planner.value,
        ~limits.required[universe] & (count is not None),
        max(room - forced, 0.0),
    )


def _widened(region: Region) -> Region:
    """The region with each limit moved out as far as the holdings are beyond it."""
    held, floors, caps = region.holdings, region.floors.copy(), region.caps.copy()
    floors[FIRST_GROUP:] = np.minimum(floors[FIRST_GROUP:], region.groups @ held)
    caps[FIRST_GROUP:] = np.maximum(caps[FIRST_GROUP:], region.groups @ held)
    lower, upper = np.minimum(region.lower, held), np.maximum(region.upper, held)
    return region._replace(lower=lower, upper=upper, floors=floors, caps=caps)


def _is_outside(region: Region, weights: Floats) -> bool:
    sums = region.groups @ weights
    beyond = [weights - region.upper, (region.lower - weights)[weights > 0]]
    beyond += [sums - region.caps[FIRST_GROUP:], region.floors[FIRST_GROUP:] - sums]
    return bool(np.concatenate(beyond).max(initial=-math.inf) > 1e-9)
