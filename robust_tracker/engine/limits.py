"""The constraints as they bind at one decision, given the holdings and the index."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats, Ints
from robust_tracker.core.constraints import Constraints, Exposure, build_region, excluded_of
from robust_tracker.core.region import EXPOSURE, GROSS, TURNOVER, LimitName, Region, with_row
from robust_tracker.data.market import sectors_on, undated_score
from robust_tracker.data.periods import label_text
from robust_tracker.data.quotes import names_text
from robust_tracker.data.symbols import likely_assets
from robust_tracker.data.universe import Panel
from robust_tracker.data.window import Window, halted_of, panel_of
from robust_tracker.engine import advice
from robust_tracker.engine.decision import ActiveConstraints, State
from robust_tracker.engine.scores import Score, score_at, spread_of
from robust_tracker.errors import DataWarning, InfeasibleError, ParameterError
from robust_tracker.nominal.factor.index_weights import index_composition

_NO_SECTOR = "no sector"
_ROUNDING = 1e-7


def limits_at(
    constraints: Constraints, window: Window, state: State, tilted: Collection[str] = ()
) -> tuple[ActiveConstraints, State]:
    """Fix halted holdings. Entry, idle cash and forced exits are exempt from the turnover cap.

    `tilted` names the scores that the strategy reads besides those of its limits.
    """
    panel, allowed, held, state = panel_of(window), window.columns, window.held, dict(state)
    constraints, note = with_known_exclusions(constraints, panel)
    if note:
        advice.warn_once(state, "exclude", note, DataWarning)
    region, halted = build_region(constraints, panel.assets), halted_of(window, held)
    # One minimum for all assets is a smallest position; an asset's own minimum is a mandate.
    mandated = ((region.lower > 0) & ~_by_default(constraints, window)) | (region.upper < 0)
    dropped = _in_excluded_sectors(constraints, window, mandated & (region.lower > 0))
    region.lower[dropped] = region.upper[dropped] = 0.0
    excluded = excluded_of(constraints, panel.assets) | dropped
    if not (allowed := allowed[(halted | ~excluded)[allowed]]).size:
        setting = "exclude_sectors" if dropped.any() else "exclude"
        raise InfeasibleError(
            f"{setting} names every eligible asset, so nothing can be held. Exclude fewer assets."
        )
    limits = ActiveConstraints(constraints, region, allowed, mandated | halted, excluded=excluded)
    limits = limits._replace(notes=(note,) if note else ())
    if constraints.is_relative or constraints.exposures or tilted:
        weights, is_published, composition = index_composition(window, state.get("composition"))
        state["composition"], weights = composition, weights / weights.sum()
        limits = limits._replace(index_weights=weights)
        if constraints.is_relative:
            limits = limits._replace(reference="published" if is_published else "estimated")
            limits = _around_index(limits, window, np.where(dropped, 0.0, weights))
        for name in dict.fromkeys([*(constraints.exposures or ()), *tilted]):
            score = score_at(panel, name, window.bar, weights)
            _warn_of(score, window, state)
            if (exposure := (constraints.exposures or {}).get(name)) is not None:
                limits = limits._replace(region=_with_exposure(limits, exposure, score))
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


def with_known_exclusions(constraints: Constraints, panel: Panel) -> tuple[Constraints, str]:
    """Spell `exclude` as the market does. Also return a note on the names that it lacks."""
    if not constraints.exclude:
        return constraints, ""
    key = ("exclude", *constraints.exclude)
    if key not in panel.memo:
        panel.memo[key] = likely_assets(constraints.exclude, panel.assets)
    found = panel.memo[key]
    unknown = [name for name in constraints.exclude if name not in found]
    note = (
        f"{len(unknown)} of the names in exclude are not among the market's assets, so they "
        f"exclude nothing: {names_text(unknown[:10])}{', …' * (len(unknown) > 10)}."
    )
    return dataclasses.replace(constraints, exclude=[*found.values()]), note if unknown else ""


def _sectors(setting: str, named: Collection[object], window: Window) -> pd.Series:
    """Each asset's sector at the decision, if the market has all the `named` ones at some time."""
    market = panel_of(window).market
    if (sectors := sectors_on(market, window.date)) is None:
        raise ParameterError(
            f"{setting} needs the assets' sectors. Give the market constituents that name "
            "them, or Market(..., sectors=…)."
        )
    if unseen := sorted({*map(str, named)} - {*sectors, _NO_SECTOR, checks.OTHERS}):
        ever = sectors if market.sector_history is None else market.sector_history.stack()
        for name in unseen:
            checks.choice(f"A sector in {setting}", name, sorted(ever.dropna().unique()))
    return sectors.fillna(_NO_SECTOR)


def _in_excluded_sectors(rules: Constraints, window: Window, mandated: Flags) -> Flags:
    if not rules.exclude_sectors:
        return np.zeros(mandated.size, bool)
    sectors = _sectors("exclude_sectors", rules.exclude_sectors, window)
    dropped = sectors.isin(list(map(str, rules.exclude_sectors))).to_numpy()
    if (dropped & mandated).any():
        raise InfeasibleError(
            "exclude_sectors conflicts with the min_weight of "
            f"{sectors.index[dropped & mandated][0]!r}. Remove one of them."
        )
    return dropped


def _around_index(limits: ActiveConstraints, window: Window, weights: Floats) -> ActiveConstraints:
    """Keep near these weights, which are the index's without its excluded sectors."""
    rules, region, panel = limits.constraints, limits.region, panel_of(window)
    if rules.exclude_sectors:
        weights = weights / (weights.sum() or 1.0)
    if (reach := rules.max_active_weight) is not None:
        np.maximum(region.lower, weights - reach, out=region.lower)
        np.minimum(region.upper, weights + reach, out=region.upper)
        limits.required[weights > reach] = True
        conflicts = np.flatnonzero(panel.eligible[window.bar] & (region.lower > region.upper))
        if conflicts.size:
            i = conflicts[0]
            other = "max_weight" if weights[i] > region.upper[i] else "min_weight"
            other = "exclude" if i not in limits.allowed else other
            raise InfeasibleError(
                f"max_active_weight={reach:g} conflicts with {other} for {panel.assets[i]!r}, "
                f"whose {limits.reference} weight in the index is {weights[i]:.4f}. Loosen one of "
                "the two limits."
            )
    if (given := rules.max_sector_gap) is not None:
        gaps = given if isinstance(given, dict) else {checks.OTHERS: given}
        gaps = {str(sector): gap for sector, gap in gaps.items()}
        codes, names = pd.factorize(_sectors("max_sector_gap", gaps, window), sort=True)
        for code, sector in enumerate(names):
            gap, members = gaps.get(sector, gaps.get(checks.OTHERS)), (codes == code).astype(float)
            if gap is not None and sector not in map(str, rules.exclude_sectors or ()):
                limit = f"max_sector_gap against {limits.reference} weights"
                name, share = LimitName(limit, sector, f"max_sector_gap={gap}"), members @ weights
                region = with_row(region, name, members, share - gap, share + gap)
    return limits._replace(region=region, benchmark=weights)


def _warn_of(score: Score, window: Window, state: State) -> None:
    market = panel_of(window).market
    own = market.scores.get(score.name)
    if isinstance(own, pd.Series) and window.bar < len(market) - 1:
        advice.warn_once(state, f"undated {score.name}", undated_score(score.name), DataWarning)
    is_unknown = math.isnan(score.of_index)
    if score.note and (own is not None or is_unknown):
        subject = f"{'unknown' if is_unknown else 'unscored'} {score.name}"
        note = f"{score.note} This is first so on {label_text(window.date)}."
        advice.warn_once(state, subject, note, DataWarning)


def _with_exposure(limits: ActiveConstraints, exposure: Exposure, score: Score) -> Region:
    """The row is in standard deviations from the index, so that a score's unit cannot matter."""
    if math.isnan(score.of_index):
        return limits.region
    if score.of_index <= 0 and (exposure.min_ratio, exposure.max_ratio) != (None, None):
        raise ParameterError(
            f"The index's exposure to {score.name!r} is {score.of_index:.3g}, so a ratio to it has "
            "no meaning. Use min_gap or max_gap."
        )
    floor, cap = exposure._range(score.of_index)
    if floor > cap:
        raise InfeasibleError(
            f"The limits of {exposure} on {score.name!r} conflict with each other, as the index's "
            f"exposure is {score.of_index:.4g}. Loosen one of them."
        )
    unit = spread_of(score.values[limits.allowed]) or abs(score.of_index) or 1.0
    row = (score.values - score.of_index) / unit
    floor, cap = (floor - score.of_index) / unit, (cap - score.of_index) / unit
    name = LimitName(EXPOSURE, score.name, f"{exposure} (the index has {score.of_index:.4g})")
    return with_row(limits.region, name, row, floor, cap)


def binding(limits: ActiveConstraints | None, weights: Floats, assets: pd.Index) -> list[str]:
    """Name the constraints that `weights` meet with no room to spare."""
    return [] if limits is None else list(map(str, _tighter(_ROUNDING, limits, weights, assets)))


def breaches(
    limits: ActiveConstraints | None, weights: Floats, assets: pd.Index
) -> list[LimitName]:
    """The constraints that `weights` do not meet."""
    return [] if limits is None else list(_tighter(-_ROUNDING, limits, weights, assets))


def _tighter(
    least: float, limits: ActiveConstraints, weights: Floats, assets: pd.Index
) -> Iterator[LimitName]:
    rules, region, excluded = limits.constraints, limits.region, np.asarray(limits.excluded)
    given, counted = (
        build_region(rules, list(assets)),
        ((weights != 0) | limits.required) & ~excluded,
    )
    rooms = {
        "exclude": np.where(excluded & (weights != 0), -np.inf, np.inf),
        "max_weight": np.where(counted, given.upper - weights, np.inf),
        "min_weight" if rules.min_weight is not None else "long_only": np.where(
            counted & ((weights != 0) | (given.lower != 0)), weights - given.lower, np.inf
        ),
    }
    if rules.max_active_weight is not None and limits.benchmark is not None:
        room = rules.max_active_weight - np.abs(weights - limits.benchmark)
        rooms[f"max_active_weight against {limits.reference} weights"] = np.where(
            counted, room, np.inf
        )
    for name, room in rooms.items():
        if len(tight := assets[room < least]):
            yield LimitName(name, ", ".join(map(str, tight)))
    traded = np.abs(weights - region.holdings).sum()
    values = np.array([1.0, np.abs(weights).sum(), traded, *(region.groups @ weights)])
    is_tight = np.minimum(region.caps - values, values - region.floors) < least
    yield from itertools.compress((region.names or ())[GROSS:], is_tight[GROSS:])


def is_paused(window: Window, last_assets: Ints) -> bool:
    """Whether a passing halt, or a sale that is still to be filled, may explain infeasibility."""
    if window.restrictions is not None:  # Someone is waiting for orders, and needs the cause.
        return False
    panel, bar = panel_of(window), window.bar
    unquoted = last_assets[~panel.tradable[bar, last_assets]]
    is_halt = panel.has_price[max(bar - panel.wait + 1, 0) : bar + 1, unquoted].any()
    return bool(is_halt or (last_assets.size and np.delete(window.held, last_assets).any()))
