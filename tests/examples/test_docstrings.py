"""Run the examples in the docstrings, and hold the reference to the public names."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import griffe
import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.data.fake_yahoo import serving

ROOT = Path(__file__).parents[2]
WITH_EXAMPLES = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted((ROOT / "robust_tracker").rglob("*.py"))
    if ">>> " in file.read_text(encoding="utf-8")
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rt, rt.theory)
    for name in module.__all__
    if name != "theory"
}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with serving(monkeypatch, tmp_path, any_ticker=True):
        names = {"rt": rt, "np": np, "pd": pd}
        failed, tried = doctest.testmod(importlib.import_module(name), extraglobs=names)
    assert (failed, tried > 0) == (0, True)


def test_every_public_name_has_an_example():
    shown = {
        name: x
        for name, x in PUBLIC.items()
        if not (inspect.isclass(x) and issubclass(x, Exception))
    }
    assert [name for name, x in shown.items() if ">>> " not in x.__doc__] == []


def test_every_public_name_is_in_the_reference():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    assert set(PUBLIC) <= set(re.findall(r"^::: (\S+)", pages, re.MULTILINE))


def test_the_reference_shows_the_real_defaults():
    extensions = griffe.load_extensions(str(ROOT / "docs/signatures.py"))
    package = griffe.load(
        "robust_tracker", search_paths=[ROOT], extensions=extensions, docstring_parser="numpy"
    )
    shown, real = {}, {}
    methods = {"robust_tracker.TrackerPortfolio.attribution": rt.TrackerPortfolio.attribution}
    for name, public in (PUBLIC | methods).items():
        for section in package[name.removeprefix("robust_tracker.")].docstring.parsed:
            for listed in section.value if section.kind.value == "parameters" else []:
                default = inspect.signature(public).parameters[listed.name].default
                if isinstance(default, int | float | str | None):
                    real[name, listed.name] = default
                    shown[name, listed.name] = eval(
                        str(listed.default), vars(inspect.getmodule(public))
                    )
    assert shown == real
    assert shown["robust_tracker.RobustTracker", "rebalance"] == 1
