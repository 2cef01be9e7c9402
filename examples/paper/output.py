"""Tables on the terminal, in a form that is also Markdown."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table at its full width, so that no number is cut short."""
    table = Table(*(Column(name, justify="right") for name in header), box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    print(f"\n{title}")
    Console(width=200, markup=False).print(table)
