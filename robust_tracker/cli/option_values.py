"""The types of options, and the numbers and lists written in them."""

from typing import Any

from robust_tracker.errors import ParameterError

Number = float | None
Count = int | None
Text = str | None
Texts = list[str] | None


def scalar(text: str) -> int | float | str:
    """Read a number if the text is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def listed(texts: Texts) -> list[str]:
    """Read A,B from each use of an option."""
    return [name.strip() for text in texts or () for name in text.split(",") if name.strip()]


def per_asset(name: str, texts: list[str]) -> Any:
    """Combine 0.1 and AAPL=0.1,MSFT=0.2. A symbol may itself hold an equals sign."""
    # A comma within a bare number is a decimal comma, which is refused later as no number.
    parts = [part for text in texts for part in (text.split(",") if "=" in text else [text])]
    pairs = [part.rpartition("=") if "=" in part else ("*", "", part) for part in parts]
    values = {asset.strip(): scalar(value) for asset, _, value in pairs}
    is_mixed = any("=" in text and "=" not in part for text in texts for part in text.split(","))
    if "" in values or len(values) < len(pairs) or is_mixed:
        raise ParameterError(
            f"--{name.replace('_', '-')} must be one number, or name each asset once, as in "
            f"AAPL=0.1,MSFT=0.2,*=0.05; got {' and '.join(map(repr, texts))}."
        )
    return values["*"] if list(values) == ["*"] else values


def date_or_row(text: str | None, is_dated: bool) -> Any:
    """2016 is a year in a market with dates, and else the number of a row."""
    return text if text is None or is_dated else scalar(text)
