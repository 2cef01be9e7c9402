"""Let several commands share a group of options, declared once as a dataclass."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

from robust_tracker.errors import ParameterError


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass parameter, and pass the command the dataclass."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(kind).parameters for name, kind in groups.items()}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: kind(**{field: values.pop(field) for field in members[name]})
            for name, kind in groups.items()
        }
        command(**built, **values)

    flat = [p for name in own for p in (members[name].values() if name in groups else [own[name]])]
    signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    run.__signature__ = signature  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    return run


def given(options: Any, *names: str) -> dict[str, Any]:
    """The named options that the user set."""
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def pairs(flag: str, entries: list[str] | None) -> dict[str, str]:
    """The values of a repeated option that each look like key=text."""
    found = {key.strip(): text for key, _, text in (x.partition("=") for x in entries or [])}
    if not all(found.values()) or len(found) < len(entries or []):
        raise ParameterError(
            f"{flag} must look like symbol=Code, and name each key only once; got {entries}."
        )
    return found
