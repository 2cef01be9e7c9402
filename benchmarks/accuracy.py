"""Measure out-of-sample tracking error on real markets, and write the two pages on accuracy.

python -m benchmarks.accuracy [section ...]
"""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2

from benchmarks import (
    accuracy_ball,
    accuracy_fund,
    accuracy_index,
    accuracy_nominals,
    accuracy_tax,
    forecast,
)
from benchmarks.timing import machine

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
# Each page's macros, in order. A section writes the macro of its name, and any NAME_more.
PAGES = {
    "accuracy": ("ball", "index", "protocol"),
    "measurements": (
        "index_more",
        "others",
        "daily",
        "published",
        "fund",
        "harvest",
        "forecast",
        "nominals",
    ),
}

# Each returns the arguments of the template's macro of its name.
SECTIONS: dict[str, Callable[[], dict[str, Any]]] = {
    "protocol": accuracy_nominals.protocol_section,
    "others": accuracy_nominals.others_section,
    "index": accuracy_index.index_section,
    "daily": accuracy_fund.daily_section,
    "published": accuracy_fund.published_section,
    "fund": accuracy_fund.fund_section,
    "harvest": accuracy_tax.section,
    "forecast": lambda: {"results": forecast.section()},
    "ball": accuracy_ball.section,
    "nominals": accuracy_nominals.nominals_section,
}


def write_section(name: str, figures: dict[str, Any]) -> str:
    """Put one section on its pages, keep the others as they stand, and return its text."""
    source = (HERE / "accuracy.md.jinja").read_text(encoding="utf-8")
    macros: Any = jinja2.Template(source, undefined=jinja2.StrictUndefined, trim_blocks=True).module
    own = [each for each in (name, f"{name}_more") if hasattr(macros, each)]
    written = {each: getattr(macros, each)(**figures) for each in own}
    stored = "".join((DOCS / f"{title}.md").read_text(encoding="utf-8") for title in PAGES)
    texts = dict(re.findall(r"<!-- (\w+) -->\n(.*?)<!-- end -->", stored, re.DOTALL)) | written
    versions = machine("numpy", "numba", "vectorbt", "skfolio")
    for title, names in PAGES.items():
        page = macros.page(title, {each: texts[each] for each in names if each in texts}, versions)
        (DOCS / f"{title}.md").write_text(page, encoding="utf-8")
    return "\n".join(written.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"There is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    for name in names:
        print(write_section(name, SECTIONS[name]()), flush=True)


if __name__ == "__main__":
    main()
