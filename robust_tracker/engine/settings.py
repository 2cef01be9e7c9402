"""Find a setting by its name, wherever in a strategy it lives, and change it."""

import contextlib
import copy
import dataclasses
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from robust_tracker import checks
from robust_tracker.book.execution import Execution, check_execution
from robust_tracker.data.market import Market
from robust_tracker.errors import ParameterError, TrackerWarning
from robust_tracker.nominal.named import NOMINALS, resolve_nominal

Route = tuple[str, ...]  # the attributes that lead to a setting

# The fields of these settings may be named without their owner.
_OWNERS = ("constraints", "universe", "nominal")
# What a run takes besides its strategy. `init_cash` is vectorbt's word.
RUN_ROUTES: dict[str, Route] = {
    **{field.name: ("execution", field.name) for field in dataclasses.fields(Execution)},
    "init_cash": ("execution", "cash"),
    "execution": ("execution",),
    "periods_per_year": ("periods_per_year",),
}


@dataclasses.dataclass
class RunSettings:
    """What a run takes besides its strategy and its prices."""

    execution: Any
    periods_per_year: float | None = None  # by default the market's

    def __post_init__(self) -> None:
        self.execution = check_execution(self.execution)
        if (given := self.periods_per_year) is not None:
            self.periods_per_year = checks.number("periods_per_year", given, above=0)

    def under(self, strategy: Any) -> "RunSettings":
        """The same, but for what the strategy's `replace` was given."""
        changes = getattr(strategy, "_run_settings", None)
        return changed(self, changes) if changes else self

    def on(self, market: Market) -> Market:
        """The market with this length of a year."""
        yearly = self.periods_per_year
        return market if yearly is None else market._replace(periods_per_year=yearly)


def without_run_settings(strategy: Any) -> Any:
    """The strategy alone, once `RunSettings.under` has taken the rest."""
    if getattr(strategy, "_run_settings", None):
        strategy = copy.copy(strategy)
        del strategy._run_settings
    return strategy


def refuse_run_settings(strategy: Any, place: str) -> None:
    """Stop where the run's settings would otherwise be lost."""
    if changes := getattr(strategy, "_run_settings", None):
        names = ", ".join(route[-1] for route in changes)
        raise ParameterError(
            f"This strategy carries {names} from `replace`, which {place} cannot hold. Leave "
            f"{names} out of `replace`, and set the value on the Execution or the Market instead."
        )


def settings_of(owner: Any) -> list[str]:
    """The names of an object's own settings."""
    return [name for name in getattr(owner, "__dict__", ()) if not name.startswith("_")]


def part_of(owner: Any, name: str) -> Any:
    """One setting's value. A nominal's name stands for the nominal."""
    value = getattr(owner, name, None)
    is_named = name == "nominal" and isinstance(value, str) and value in NOMINALS
    return resolve_nominal(value) if is_named else value


def strategy_routes(strategy: Any, nominals: Any = None) -> dict[str, Route]:
    """The route to each setting that a bare name can stand for, also in any new `nominals`."""
    routes: dict[str, Route] = {name: (name,) for name in settings_of(strategy)}
    if hasattr(strategy, "_inner_routes"):  # It passes on the settings of the strategy in it.
        return strategy._inner_routes | routes
    parts = [(owner, part_of(strategy, owner)) for owner in _OWNERS]
    for nominal in nominals if isinstance(nominals, list | tuple | np.ndarray) else [nominals]:
        with contextlib.suppress(ParameterError):  # The strategy will refuse it in its own words.
            parts.append(("nominal", resolve_nominal(nominal)))
    for owner, part in parts:
        for field in settings_of(part):
            routes.setdefault(field, (owner, field))
    return routes


def route_to(name: Any, routes: Mapping[str, Route]) -> Route:
    """The route to a name, or to a path such as "nominal.dof"."""
    first, *rest = name.split(".") if isinstance(name, str) else [name]
    return (*routes[checks.choice("A setting", first, routes)], *rest)


def changed(owner: Any, changes: Mapping[Route, Any]) -> Any:
    """Copy `owner` with all changes at once, since only the whole has to be valid."""
    own = {route[0]: value for route, value in changes.items() if len(route) == 1}
    for name in dict.fromkeys(route[0] for route in changes if len(route) > 1):
        inner = {route[1:]: x for route, x in changes.items() if route[0] == name and route[1:]}
        whole = changed(owner, {(name,): own[name]}) if name in own else owner
        own[name] = changed(part_of(whole, name), inner)
    if hasattr(owner, "choose_weights"):
        return owner.replace(**own)
    is_estimator = hasattr(owner, "set_params")  # scikit-learn's convention
    if not (is_estimator or dataclasses.is_dataclass(owner)) or isinstance(owner, type):
        raise ParameterError(
            f"{next(iter(own))!r} cannot be set on a {type(owner).__name__}, which is not a "
            "dataclass. Build a new object with that setting, and give the whole object instead."
        )
    for name in own:
        known = owner.get_params() if is_estimator else settings_of(owner)
        checks.choice(f"A setting of {type(owner).__name__}", name, known)
    if is_estimator:
        return copy.deepcopy(owner).set_params(**own)
    return dataclasses.replace(owner, **own)


def warn_of_global_costs(execution: Execution) -> None:
    """Say so if vectorbt's global settings name a cost that the run does not charge."""
    settings: Any = getattr(sys.modules.get("vectorbt"), "settings", None)
    for name in ("fees", "fixed_fees", "slippage") if settings is not None else ():
        if np.any(settings["portfolio"][name]) and getattr(execution, name) == 0:
            warnings.warn(
                f"vbt.settings.portfolio sets {name}, but a tracker takes its costs only from its "
                f"execution, and so pays no {name}. To charge them, give Execution({name}=…).",
                TrackerWarning,
                stacklevel=3,
            )
