"""A fund's rules on its weights, and their translation into a region."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.arrays import Flags, Floats
from robust_tracker.core.region import LimitName, Region, with_row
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
        if _holds_scores(self.assets):
            raise ParameterError(
                "A group takes a list of assets, and cannot use a value for each. To limit a "
                "score, give the market scores={'carbon': values}, and set exposures="
                "{'carbon': Exposure(max=…)}. For a plain group, give list(assets)."
            )
        object.__setattr__(self, "assets", tuple(self.assets))
        if self.min_weight is None and self.max_weight is None:
            raise ParameterError("A group needs a min_weight, a max_weight or both.")
        for name in ("min_weight", "max_weight"):
            if getattr(self, name) is not None:
                value = checks.number(f"A group's {name}", getattr(self, name))
                object.__setattr__(self, name, value)


def _holds_scores(assets: Any) -> bool:
    """Whether a mapping or a Series has values that a list of its assets would lose."""
    if isinstance(assets, Mapping):
        return any(isinstance(value, Real) and value != 1 for value in assets.values())
    return hasattr(assets, "items") and assets.dtype.kind == "f"


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """Limits on the portfolio's exposure to a score, which is the weighted mean of that score.

    Give one or more limits. All of them hold.

    Parameters
    ----------
    min, max
        In the score's own unit.
    min_ratio, max_ratio
        As a multiple of the index's exposure, which must be above zero: 0.5 is half.
    min_gap, max_gap
        The portfolio's exposure minus the index's.

    Examples
    --------
    >>> market = rt.load_sample("simulated").select(end="2017")
    >>> carbon = pd.Series(range(20), market.prices.columns)
    >>> rules = rt.Constraints(exposures={"carbon": rt.Exposure(max=5)})
    >>> risk = rt.RobustTracker(constraints=rules).risk(market.with_scores({"carbon": carbon}))
    >>> print(round(risk.exposures.loc["carbon", "portfolio"], 6))
    5.0
    """

    min: float | None = None
    max: float | None = None
    min_ratio: float | None = None
    max_ratio: float | None = None
    min_gap: float | None = None
    max_gap: float | None = None

    def __post_init__(self) -> None:
        if not self._given:
            raise ParameterError("An Exposure needs a limit, such as max_ratio=0.5 or min_gap=0.")
        for name, value in self._given.items():
            object.__setattr__(self, name, checks.number(f"An exposure's {name}", value))
        for low, high in (("min", "max"), ("min_ratio", "max_ratio"), ("min_gap", "max_gap")):
            if self._given.get(low, -math.inf) > self._given.get(high, math.inf):
                raise ParameterError(f"An exposure has {low} above {high}. Swap them.")

    def __repr__(self) -> str:
        return f"Exposure({', '.join(f'{name}={x:g}' for name, x in self._given.items())})"

    @property
    def _given(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def _range(self, of_index: float) -> tuple[float, float]:
        """The least and the most exposure, in the score's unit."""
        floor, cap = -math.inf, math.inf
        for name, value in self._given.items():
            side, _, kind = name.partition("_")
            limit = {"": value, "ratio": value * of_index, "gap": value + of_index}[kind]
            floor, cap = (max(floor, limit), cap) if side == "min" else (floor, min(cap, limit))
        return floor, cap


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
        Assets that are never held, though they stay part of the index. A strategy warns of those
        that its market lacks.
    max_sector_gap, max_active_weight
        How far each sector's weight, or each eligible asset's, may be from its weight in the index:
        0.02 is two points. That is the published weight if there is one, and else the estimate. The
        estimate is warned of, and `diagnostics` has a column "index_weights". Assets without a
        sector count as one more. An asset whose index weight exceeds `max_active_weight` must be
        held. `max_sector_gap` may be a mapping by sector, in which "*" stands for all others.
    exclude_sectors
        Sectors that are never held. The two limits above are then measured against the index
        without those sectors.
    exposures
        A mapping from a score's name to an `Exposure`. The score is one of the market's, or "beta",
        "momentum" or "volatility".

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
    max_sector_gap: float | Mapping[str, float] | None = None
    max_active_weight: float | None = None
    exclude_sectors: Sequence[Hashable] | None = None
    exposures: Mapping[str, Exposure] | None = None

    def __post_init__(self) -> None:
        cleaned: dict[str, Any] = {
            "long_only": checks.flag("long_only", self.long_only),
            "max_weight": _clean_limit("max_weight", self.max_weight),
            "min_weight": _clean_limit("min_weight", self.min_weight),
            "groups": _clean_named("group", self.groups, Group),
            "exposures": _clean_named("exposure", self.exposures, Exposure) or None,
            "exclude_sectors": checks.labels("exclude_sectors", self.exclude_sectors) or None,
            "max_sector_gap": clean_amounts("max_sector_gap", self.max_sector_gap),
            "exclude": checks.labels("exclude", self.exclude) or None,
            "turnover_penalty": checks.number("turnover_penalty", self.turnover_penalty, minimum=0),
        }
        for name in ("max_gross", "max_turnover", "max_active_weight"):
            if getattr(self, name) is not None:
                cleaned[name] = checks.number(name, getattr(self, name), minimum=0)
        for name, value in cleaned.items():
            object.__setattr__(self, name, value)

    @property
    def is_relative(self) -> bool:
        """Whether a limit is measured from the index's weights."""
        given = [name for each in (self.exposures or {}).values() for name in each._given]
        is_set = self.max_sector_gap is not None or self.max_active_weight is not None
        return is_set or not set(given) <= {"min", "max"}

    @property
    def _reads_market(self) -> bool:
        """Whether a limit needs the index's weights, sectors or scores, which change over time."""
        return self.is_relative or bool(self.exposures or self.exclude_sectors)


def clean_amounts(name: str, given: Any, below: float = math.inf) -> Any:
    """Return None, one number that is not negative, or a dict of such numbers."""
    if hasattr(given, "items"):
        return {
            key: checks.number(f"{name} of {key!r}", value, minimum=0, below=below)
            for key, value in given.items()
        }
    return None if given is None else checks.number(name, given, minimum=0, below=below)


def _clean_limit(name: str, limit: Any) -> Limit:
    if limit is None:
        return None
    if hasattr(limit, "items"):
        return {asset: checks.number(f"{name} of {asset!r}", x) for asset, x in limit.items()}
    if isinstance(limit, Real | str) or not hasattr(limit, "__len__"):
        return checks.number(name, limit)
    return tuple(checks.number(f"{name}[{i}]", x) for i, x in enumerate(limit))


def _clean_named(word: str, given: Any, kind: type) -> dict[str, Any] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise ParameterError(f"{word}s must map each name to its {kind.__name__}; got {given!r}.")
    return {str(name): checks.record(f"{word} {name!r}", x, kind) for name, x in given.items()}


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
        rule = "long_only" if constraints.long_only and lower[i] == 0 else "min_weight"
        raise InfeasibleError(
            f"{rule} ({lower[i]:g}) conflicts with max_weight ({upper[i]:g}) for {assets[i]!r}. "
            "Loosen one of them."
        )
    # The rows BUDGET, GROSS and TURNOVER.
    gross, turnover = constraints.max_gross, constraints.max_turnover
    names = "weights that sum to 1", f"max_gross={gross}", f"max_turnover={turnover}"
    region = Region(
        lower,
        upper,
        holdings=np.zeros(len(assets)) if holdings is None else holdings,
        groups=np.zeros((0, len(assets))),
        floors=np.array([1.0, -math.inf, -math.inf]),
        caps=np.array([1.0, *(math.inf if cap is None else cap for cap in (gross, turnover))]),
        penalty=constraints.turnover_penalty,
        names=tuple(map(LimitName, names)),
    )
    for name, group in (constraints.groups or {}).items():
        members = np.zeros(len(assets))
        members[checks.positions_of(f"Group {name!r}", group.assets, assets)] = 1.0
        floor = -math.inf if group.min_weight is None else group.min_weight
        cap = math.inf if group.max_weight is None else group.max_weight
        if floor > cap:
            raise InfeasibleError(f"Group {name!r} has min_weight above max_weight. Swap them.")
        region = with_row(region, LimitName(f"the limits of group {name!r}"), members, floor, cap)
    return region


def describe_conflict(constraints: Constraints, region: Region, multipliers: Floats) -> str:
    """Name the rules that cannot hold together: those with a multiplier in the failed search."""
    subjects: dict[str, list[str]] = {}
    for row, multiplier in zip(region.names or (), multipliers, strict=True):
        if abs(multiplier) > 1e-9:
            subjects.setdefault(row.setting or row.limit, []).append(row.subject)
    involved = [f"{x} for {', '.join(of)}" if any(of) else x for x, of in subjects.items()]
    bounds = ["long_only"] if constraints.long_only else []
    for name, limits in (("min_weight", region.lower), ("max_weight", region.upper)):
        if getattr(constraints, name) is not None:
            total = f" (together {limits.sum():g})" if np.isfinite(limits).all() else ""
            bounds.append(name + total)
    for name in ("exclude", "exclude_sectors", "max_active_weight"):
        if getattr(constraints, name):
            bounds.append(name)
    given = f", given {' and '.join(bounds)}" if bounds else ""
    hint = ""
    if constraints.exclude and constraints.max_sector_gap is not None:
        hint = " To drop a whole sector, use exclude_sectors."
    return (
        f"No portfolio of these {region.lower.size} assets has {' and '.join(involved)}{given}. "
        f"Loosen one of these constraints, or allow more assets.{hint}"
    )
