"""Register `.vbt.tracker` without importing vectorbt, which takes seconds, until it is used."""

import importlib
from types import ModuleType
from typing import Any

import wrapt


class _LoadsVectorbt:
    """Stands in for `.vbt` until vectorbt replaces it."""

    def __get__(self, table: Any, kind: type) -> Any:
        # Seen from the class it does not exist, so vectorbt does not warn about replacing it.
        if table is None:
            raise AttributeError("vbt")
        importlib.import_module("vectorbt")
        return table.vbt


def _after_pandas(pandas: ModuleType) -> None:
    for kind in (pandas.DataFrame, pandas.Series):
        if "vbt" not in vars(kind):
            kind.vbt = _LoadsVectorbt()


def _after_vectorbt(_: ModuleType) -> None:
    importlib.import_module("robust_tracker.accessor")


def register_accessor() -> None:
    """Each hook runs once its library is imported, or at once if it already is."""
    wrapt.register_post_import_hook(_after_pandas, "pandas")
    wrapt.register_post_import_hook(_after_vectorbt, "vectorbt")
