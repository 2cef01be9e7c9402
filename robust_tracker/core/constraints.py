"""A fund's rules on its weights, and their translation into a region."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.core.region import BUDGET, FIRST_GROUP, GROSS, TURNOVER, Region
from robust_tracker.errors import InfeasibleError, ParameterError

Limit = float | Mapping[Hashable, float] | Sequence[float] | None


@dataclass(frozen=True)
class Group:
    """Limits on the summed weight of some assets, such as a sector.

    Parameters
    ----------
    assets
        Column labels, or positions if the returns are a plain array.
    min_weight, max_weight
        At least one of the two.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> rules = rt.Constraints(groups={"banks": rt.Group(["SIM01", "SIM02"], max_weight=0.05)})
    >>> weights = rt.RobustTracker(constraints=rules).target_weights(market)
    >>> print(round((weights["SIM01"] + weights["SIM02"]).max(), 6))
    0.05
    """

    assets: Sequence[Hashable]
    min_weight: float | None = None
    max_weight: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.assets, str) or not hasattr(self.assets, "__len__"):
            raise ParameterError(f"A group's assets must be a list; got {self.assets!r}.")
        object.__setattr__(self, "assets", tuple(self.assets))
        if self.min_weight is None and self.max_weight is None:
            raise ParameterError("A group needs a min_weight, a max_weight or both.")
        for name in ("min_weight", "max_weight"):
            if getattr(self, name) is not None:
                value = checks.number(f"A group's {name}", getattr(self, name))
                object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Constraints:
    """Rules that the weights obey exactly, besides summing to one.

    Parameters
    ----------
    long_only
        No short positions.
    max_weight, min_weight
        One value for all assets, a mapping from asset to value in which "*" stands for all others,
        or one value for each column. They apply to the eligible and selected assets. With
        `max_assets`, one `min_weight` is the smallest position, while an asset's own keeps it in
        the portfolio.
    groups
        A mapping from a name to a `Group`.
    max_gross
        A cap on Σ|w|. 1.6 allows a 130/30 portfolio.
    max_turnover
        A cap on Σ|w − holdings| at each rebalance: purchases plus sales.
    turnover_penalty
        Added to the worst-case loss for each unit of that turnover, so in the loss's units. A
        weekly quadratic loss is about 1e-5, so try 1e-6. Swaps must then pay for themselves too.
    exclude
        Assets that are never held, though they stay part of the index.
    max_sector_gap, max_active_weight
        How far each sector's weight, or each eligible asset's, may be from its weight in the index:
        0.02 is two points. That is the published weight if there is one, and else the estimate. The
        estimate is warned of, and `diagnostics` has a column "index_weights". Assets without a
        sector count as one more. An asset whose index weight exceeds `max_active_weight` must be
        held.

    Examples
    --------
    >>> rules = rt.Constraints(long_only=True, exclude=["SIM01"], max_weight={"*": 0.1})
    >>> weights = rt.RobustTracker(constraints=rules).target_weights(rt.load_sample("simulated"))
    >>> print(weights["SIM01"].max(), weights.max(axis=None))
    0.0 0.1
    """

    long_only: bool = False
    max_weight: Limit = None
    min_weight: Limit = None
    groups: Mapping[str, Group] | None = None
    max_gross: float | None = None
    max_turnover: float | None = None
    turnover_penalty: float = 0.0
    _: KW_ONLY
    exclude: Sequence[Hashable] | None = None
    max_sector_gap: float | None = None
    max_active_weight: float | None = None

    def __post_init__(self) -> None:
        cleaned: dict[str, Any] = {
            "long_only": checks.flag("long_only", self.long_only),
            "max_weight": _clean_limit("max_weight", self.max_weight),
            "min_weight": _clean_limit("min_weight", self.min_weight),
            "groups": _clean_groups(self.groups),
            "exclude": checks.labels("exclude", self.exclude) or None,
            "turnover_penalty": checks.number("turnover_penalty", self.turnover_penalty, minimum=0),
        }
        for name in ("max_gross", "max_turnover", "max_sector_gap", "max_active_weight"):
            if getattr(self, name) is not None:
                cleaned[name] = checks.number(name, getattr(self, name), minimum=0)
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)

    @property
    def is_relative(self) -> bool:
        """Whether a limit is measured from the index's weights."""
        return self.max_sector_gap is not None or self.max_active_weight is not None


def _clean_limit(name: str, limit: Any) -> Limit:
    if limit is None:
        return None
    if hasattr(limit, "items"):
        return {asset: checks.number(f"{name} of {asset!r}", x) for asset, x in limit.items()}
    if isinstance(limit, Real | str) or not hasattr(limit, "__len__"):
        return checks.number(name, limit)
    return tuple(checks.number(f"{name}[{i}]", x) for i, x in enumerate(limit))


def _clean_groups(groups: Any) -> dict[str, Group] | None:
    if groups is None:
        return None
    if not isinstance(groups, Mapping):
        raise ParameterError(f"groups must map a name to a Group; got {groups!r}.")
    return {
        str(name): checks.record(f"group {name!r}", group, Group) for name, group in groups.items()
    }


def per_asset(name: str, limit: Limit, assets: Sequence[Hashable], default: float) -> Floats:
    """Spread one value, a mapping or a sequence over the assets."""
    values = np.full(len(assets), default)
    if isinstance(limit, Mapping):
        named = {asset: x for asset, x in limit.items() if asset != checks.OTHERS}
        values[:] = limit.get(checks.OTHERS, default)
        values[checks.positions_of(name, list(named), assets)] = list(named.values())
    elif isinstance(limit, Sequence) and len(limit) != len(assets):
        raise ParameterError(
            f"{name} has {len(limit)} values for {len(assets)} assets. Give one for each asset, "
            "or a mapping from asset to value."
        )
    elif limit is not None:
        values[:] = limit
    return values


def excluded_of(constraints: Constraints, assets: Sequence[Hashable]) -> Flags:
    """Mark the assets that are never held."""
    excluded = np.zeros(len(assets), bool)
    excluded[checks.positions_of("exclude", constraints.exclude or (), assets)] = True
    return excluded


def build_region(
    constraints: Constraints, assets: Sequence[Hashable], holdings: Floats | None = None
) -> Region:
    """Translate the rules for these assets. Without `holdings`, they are left at zero."""
    lower = per_asset("min_weight", constraints.min_weight, assets, -math.inf)
    upper = per_asset("max_weight", constraints.max_weight, assets, math.inf)
    if constraints.long_only:
        lower = np.maximum(lower, 0.0)
    if constraints.exclude:
        own = constraints.min_weight if isinstance(constraints.min_weight, Mapping) else {}
        for asset in constraints.exclude:
            if own.get(asset, 0) > 0:
                raise InfeasibleError(
                    f"exclude conflicts with the min_weight of {asset!r}. Remove one of them."
                )
        excluded = excluded_of(constraints, assets)
        lower[excluded] = upper[excluded] = 0.0
    if (lower > upper).any():
        i = int(np.argmax(lower > upper))
        floor = "long_only" if constraints.long_only and lower[i] == 0 else "min_weight"
        raise InfeasibleError(
            f"{floor} ({lower[i]:g}) conflicts with max_weight ({upper[i]:g}) for {assets[i]!r}. "
            "Loosen one of them."
        )
    groups = constraints.groups or {}
    members = np.zeros((len(groups), len(assets)))
    floors = np.full(FIRST_GROUP + len(groups), -math.inf)
    caps = -floors
    floors[BUDGET] = caps[BUDGET] = 1.0
    for row, cap in ((GROSS, constraints.max_gross), (TURNOVER, constraints.max_turnover)):
        if cap is not None:
            caps[row] = cap
    for k, (name, group) in enumerate(groups.items()):
        members[k, checks.positions_of(f"Group {name!r}", group.assets, assets)] = 1.0
        if group.min_weight is not None:
            floors[FIRST_GROUP + k] = group.min_weight
        if group.max_weight is not None:
            caps[FIRST_GROUP + k] = group.max_weight
        if floors[FIRST_GROUP + k] > caps[FIRST_GROUP + k]:
            raise InfeasibleError(f"Group {name!r} has min_weight above max_weight. Swap them.")
    held = np.zeros(len(assets)) if holdings is None else holdings
    return Region(lower, upper, held, members, floors, caps, constraints.turnover_penalty)


def row_names(constraints: Constraints) -> list[str]:
    """Name the rows that `build_region` makes."""
    names = ["weights that sum to 1", f"max_gross={constraints.max_gross}"]
    names.append(f"max_turnover={constraints.max_turnover}")
    return names + [f"the limits of group {name!r}" for name in constraints.groups or {}]


def describe_conflict(constraints: Constraints, region: Region, multipliers: Floats) -> str:
    """Name the rules that cannot hold together: those with a multiplier in the failed search."""
    names = row_names(constraints)
    names += [f"max_sector_gap={constraints.max_sector_gap}"] * (multipliers.size - len(names))
    involved = dict.fromkeys(x for x, y in zip(names, multipliers, strict=True) if abs(y) > 1e-9)
    bounds = ["long_only"] if constraints.long_only else []
    for name, limits in (("min_weight", region.lower), ("max_weight", region.upper)):
        if getattr(constraints, name) is not None:
            total = f" (together {limits.sum():g})" if np.isfinite(limits).all() else ""
            bounds.append(name + total)
    bounds += [name for name in ("exclude", "max_active_weight") if getattr(constraints, name)]
    given = f", given {' and '.join(bounds)}" if bounds else ""
    return (
        f"No portfolio of these {region.lower.size} assets has {' and '.join(involved)}{given}. "
        "Loosen one of these constraints, or allow more assets."
    )
