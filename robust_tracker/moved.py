"""Where the classes that earlier releases pickled are now. A pickle names a class by its module."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each former module, its classes and their present places, all inside this package.
_MOVED: dict[str, dict[str, str]] = {
    "analysis.sweeps": {},
    "analysis.sweeps.table": {"SweepTable": "sweeps.table.SweepTable"},
    "core.solver": {"Solution": "core.solver.theorem.Solution"},
    "engine.execution": {"Execution": "book.execution.Execution"},
    "engine.ledger": {"Ledger": "book.ledger.Ledger", "Entries": "book.ledger.BarRecords"},
    "engine.orders": {"Costs": "book.costs.Costs"},
    "engine.portfolio": {"TrackerPortfolio": "portfolio.tracker.TrackerPortfolio"},
    "nominal.clusters": {"ClusteredModel": "nominal.factor.clusters.ClusteredModel"},
    "nominal.factor": {"Factor": "nominal.factor.nominal.Factor"},
    "nominal.factor_model": {"FactorModel": "nominal.factor.model.FactorModel"},
    "strategy.ball": {"Ball": "nominal.saved.SavedNominal"},
}
_PREFIX = "robust_tracker."


def former_names(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module from which classes have moved."""
    places = _MOVED[module.removeprefix(_PREFIX)]

    def find(name: str) -> Any:
        if name not in places:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, present_name = places[name].rpartition(".")
        return getattr(importlib.import_module(_PREFIX + home), present_name)

    return find


class _FormerModules(MetaPathFinder, Loader):
    """Stands in for the modules that are gone. Python asks it last."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        is_known = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED
        return ModuleSpec(name, self, is_package=True) if is_known else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


def register_former_modules() -> None:
    sys.meta_path.append(_FormerModules())
