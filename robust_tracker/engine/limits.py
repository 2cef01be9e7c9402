"""The constraints as they bind at one decision, given the holdings and the index."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.constraints import Constraints, build_region, excluded_of, row_names
from robust_tracker.core.region import GROSS, TURNOVER
from robust_tracker.data.window import Window, halted_of, panel_of
from robust_tracker.engine.decision import ActiveConstraints, State
from robust_tracker.errors import InfeasibleError, ParameterError
from robust_tracker.nominal.factor.index_weights import index_composition

_NO_SECTOR = "no sector"
_ROUNDING = 1e-7


def limits_at(
    constraints: Constraints, window: Window, state: State
) -> tuple[ActiveConstraints, State]:
    """Fix halted holdings. Entry, idle cash and forced exits are exempt from the turnover cap."""
    panel, allowed, held = panel_of(window), window.columns, window.held
    region, halted = build_region(constraints, panel.assets), halted_of(window, held)
    if constraints.exclude:
        allowed = allowed[(halted | ~excluded_of(constraints, panel.assets))[allowed]]
        if not allowed.size:
            raise InfeasibleError(
                "exclude names every eligible asset, so nothing can be held. Exclude fewer assets."
            )
    # One minimum for all assets is a smallest position; an asset's own minimum is a mandate.
    mandated = ((region.lower > 0) & ~_by_default(constraints, window)) | (region.upper < 0)
    limits = ActiveConstraints(constraints, region, allowed, mandated | halted)
    if constraints.is_relative:
        weights, is_published, composition = index_composition(window, state.get("composition"))
        state = {**state, "composition": composition}
        limits = _around_index(limits, window, weights, is_published)
    region = limits.region
    region.holdings[allowed] = held[allowed]
    if not region.holdings.any():
        region.caps[TURNOVER] = math.inf
        limits = limits._replace(region=region._replace(penalty=0.0))
    region.caps[TURNOVER] += abs(1.0 - region.holdings.sum())
    if (terms := window.restrictions) is not None:
        # What the user forbids now goes before the strategy's bounds.
        np.minimum(region.upper, held, out=region.upper, where=terms.no_buy)
        np.minimum(region.lower, region.upper, out=region.lower)
        np.maximum(region.lower, held, out=region.lower, where=terms.no_sell)
        np.maximum(region.upper, region.lower, out=region.upper)
        limits.required[terms.no_buy & (held == 0)] = False
        limits.required[(terms.no_sell & (held > 0)) | (terms.no_buy & (held < 0))] = True
    region.lower[halted] = region.upper[halted] = held[halted]
    return limits, state


def _by_default(constraints: Constraints, window: Window) -> Flags:
    """The assets whose `min_weight` does not name them."""
    limit, assets = constraints.min_weight, panel_of(window).assets
    if not isinstance(limit, dict):
        return np.full(len(assets), isinstance(limit, float))
    return np.array([asset not in limit and str(asset) not in limit for asset in assets])


def _around_index(
    limits: ActiveConstraints, window: Window, weights: Floats, is_published: bool
) -> ActiveConstraints:
    rules, region, market = limits.constraints, limits.region, panel_of(window).market
    weights, reference = weights / weights.sum(), "published" if is_published else "estimated"
    limits = limits._replace(index_weights=weights, reference=reference)
    if (reach := rules.max_active_weight) is not None:
        np.maximum(region.lower, weights - reach, out=region.lower)
        np.minimum(region.upper, weights + reach, out=region.upper)
        limits.required[weights > reach] = True
        free = panel_of(window).eligible[window.bar]
        for i in np.flatnonzero(free & (region.lower > region.upper)):
            other = "max_weight" if weights[i] > region.upper[i] else "min_weight"
            other = "exclude" if i not in limits.allowed else other
            raise InfeasibleError(
                f"max_active_weight={reach:g} conflicts with {other} for "
                f"{market.prices.columns[i]!r}, whose {reference} weight in the index is "
                f"{weights[i]:.4f}. Loosen one of the two limits."
            )
    if (gap := rules.max_sector_gap) is None:
        return limits
    if market.sectors is None:
        raise ParameterError(
            "max_sector_gap needs the assets' sectors. Give the market constituents that name "
            "them, or Market(..., sectors=…)."
        )
    codes, names = pd.factorize(market.sectors.fillna(_NO_SECTOR), sort=True)
    members = (codes == np.arange(len(names))[:, None]).astype(float)
    region = region._replace(
        groups=np.vstack([region.groups, members]),
        floors=np.append(region.floors, members @ weights - gap),
        caps=np.append(region.caps, members @ weights + gap),
    )
    return limits._replace(region=region, sectors=tuple(names))


def binding(limits: ActiveConstraints | None, weights: Floats, assets: pd.Index) -> list[str]:
    """Name the constraints that `weights` meet with no room to spare."""
    return [] if limits is None else list(_tighter_than(_ROUNDING, limits, weights, assets))


def broken(limits: ActiveConstraints | None, weights: Floats, assets: pd.Index) -> list[str]:
    """Name the constraints that `weights` do not meet."""
    return [] if limits is None else list(_tighter_than(-_ROUNDING, limits, weights, assets))


def _tighter_than(
    least: float, limits: ActiveConstraints, weights: Floats, assets: pd.Index
) -> Iterator[str]:
    rules, region = limits.constraints, limits.region
    given, excluded = build_region(rules, list(assets)), excluded_of(rules, list(assets))
    counted = ((weights != 0) | limits.required) & ~excluded
    rooms = {
        "exclude": np.where(excluded & (weights != 0), -np.inf, np.inf),
        "max_weight": np.where(counted, given.upper - weights, np.inf),
        "min_weight" if rules.min_weight is not None else "long_only": np.where(
            counted & ((weights != 0) | (given.lower != 0)), weights - given.lower, np.inf
        ),
    }
    if rules.max_active_weight is not None and limits.index_weights is not None:
        room = rules.max_active_weight - np.abs(weights - limits.index_weights)
        rooms[f"max_active_weight against {limits.reference} weights"] = np.where(
            counted, room, np.inf
        )
    for name, room in rooms.items():
        if len(tight := assets[room < least]):
            yield f"{name}: {', '.join(map(str, tight))}"
    traded = np.abs(weights - region.holdings).sum()
    values = [1.0, np.abs(weights).sum(), traded, *(region.groups @ weights)]
    against = f"max_sector_gap against {limits.reference} weights"
    names = [*row_names(rules), *(f"{against}: {sector}" for sector in limits.sectors)]
    for row in range(GROSS, len(names)):
        if min(region.caps[row] - values[row], values[row] - region.floors[row]) < least:
            yield names[row]


def is_paused(window: Window, last_assets: Ints) -> bool:
    """Whether a passing halt, or a sale that is still to be filled, may explain infeasibility."""
    if window.restrictions is not None:  # Someone is waiting for orders, and needs the cause.
        return False
    panel, bar = panel_of(window), window.bar
    unquoted = last_assets[~panel.tradable[bar, last_assets]]
    is_halt = panel.has_price[max(bar - panel.wait + 1, 0) : bar + 1, unquoted].any()
    return bool(is_halt or (last_assets.size and np.delete(window.held, last_assets).any()))
