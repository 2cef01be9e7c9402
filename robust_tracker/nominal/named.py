"""The built-in nominals by name."""

from collections.abc import Mapping
from typing import Any

from robust_tracker import checks
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.base import Nominal
from robust_tracker.nominal.empirical import Empirical
from robust_tracker.nominal.factor.nominal import Factor
from robust_tracker.nominal.parametric import Normal, StudentT

NOMINALS: dict[str, Any] = {
    "empirical": Empirical,
    "factor": Factor,
    "normal": Normal,
    "student-t": StudentT,
}
_DEFAULTS = {name: kind() for name, kind in NOMINALS.items()}


def is_nominal(value: object) -> bool:
    """Whether an object or a class has one of a nominal's two methods."""
    return hasattr(value, "scenarios") or hasattr(value, "fit_window")


def resolve_nominal(nominal: Any) -> Nominal:
    """Return the nominal that a name, a mapping with a "name", or an object stands for."""
    if isinstance(nominal, str):
        if nominal in _DEFAULTS:
            return _DEFAULTS[nominal]
        nominal = {"name": nominal}
    if isinstance(nominal, Mapping):
        settings = dict(nominal)
        kind = NOMINALS[checks.keyword("nominal", settings.pop("name", None), NOMINALS)]
        return checks.record("nominal", settings, kind)
    if is_nominal(nominal) and not isinstance(nominal, type):
        return nominal
    raise ParameterError(
        f"nominal must be one of {', '.join(map(repr, NOMINALS))}, or an object with a method "
        f"scenarios(asset_returns, index_returns); got {nominal!r}."
    )
