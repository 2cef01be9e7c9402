"""The examples on the manual's pages.

A block of `text` right after an example is what that example prints; "..." stands for anything.
A block with `title="NAME"` is a file that the page's examples can read.
With REWRITE_OUTPUTS=1, an output that no longer matches is replaced on its page.
"""

import doctest
import os
import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
_BODY = r"((?:(?!^```).*\n)*)```\n"


class Example(NamedTuple):
    page: Path
    code: str
    output: str | None
    source: str  # as it stands on the page, with its output

    def commands(self):
        lines = self.code.replace("\\\n", " ").splitlines()
        return list(filter(None, (shlex.split(line, comments=True) for line in lines)))

    def check(self, printed):
        printed = "".join(line.rstrip() + "\n" for line in printed.splitlines())
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        if self.output is None or doctest.OutputChecker().check_output(self.output, printed, flags):
            return
        assert os.environ.get("REWRITE_OUTPUTS"), f"{self.code}\nnow prints:\n{printed}"
        new = self.source[: self.source.rindex("```text\n")] + f"```text\n{printed}```\n"
        self.page.write_text(self.page.read_text("utf-8").replace(self.source, new), "utf-8")


def examples(page, language):
    pattern = rf"^```{language}\n{_BODY}(?:\n```text\n{_BODY})?"
    found = re.finditer(pattern, page.read_text("utf-8"), re.MULTILINE)
    return [Example(page, each[1], each[2], each[0]) for each in found]


def write_files(page, folder):
    pattern = rf'^```\w+ title="([\w.-]+)"\n{_BODY}'
    for name, text in re.findall(pattern, page.read_text("utf-8"), re.MULTILINE):
        (folder / name).write_text(text, "utf-8")
