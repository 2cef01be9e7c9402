"""Matching the spellings of one symbol, such as BRK.B, BRK-B and BRKB."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from functools import lru_cache

ISIN = re.compile(r"[A-Z]{2}[A-Z\d]{9}\d")
# Other single letters after a point name an exchange: BP.L is not BPL.
_SHARE_CLASS = re.compile(r"-(?=[ABCK](?:-|$))")
_EXCHANGE = re.compile(r"(?:\.(?![ABCK]$)([A-Z]{1,4})| ([A-Z]{2})(?: EQUITY)?)$")
_EXCHANGE_FIRST = re.compile(r"^([A-Z]{2,8}):\s*|^(S[HZ])\.?(?=\d{6}$)")
_SAME_EXCHANGE = {"SH": "SS", "XSHG": "SS", "XSHE": "SZ", "LN": "L"}


def match_symbols(
    names: Iterable[Hashable], assets: Iterable[Hashable]
) -> dict[Hashable, Hashable]:
    """Map each name to the asset that it spells, where no other name or asset could be meant.

    Case and the mark before a share class do not matter. An exchange does: BP is not BP.L.

    Examples
    --------
    >>> match_symbols(["BRKB", "aapl", "BP"], ["AAPL", "BRK-B", "BP.L"])
    {'BRKB': 'BRK-B', 'aapl': 'AAPL'}
    """
    found = likely_assets(names, assets)
    claims = Counter(found.values())
    return {name: asset for name, asset in found.items() if claims[asset] == 1 or name == asset}


def likely_assets(
    names: Iterable[Hashable], assets: Iterable[Hashable], *, any_exchange: bool = False
) -> dict[Hashable, Hashable]:
    """Map each name to the only asset that it can spell. Several names may share an asset.

    With `any_exchange`, a symbol without an exchange also matches one that has it.
    """
    names, assets = list(names), list(assets)
    forms: list[Callable[[Hashable], str]] = [str, _with_one_mark, plain_symbol]
    if any_exchange:
        forms.append(lambda name: _split_exchange(name)[0])
    found: dict[Hashable, Hashable] = {}
    settled: set[Hashable] = set()
    for form in forms:
        if len(settled) == len(names):
            break
        spelled: dict[str, list[Hashable]] = {}
        for asset in assets:
            spelled.setdefault(form(asset), []).append(asset)
        for name in (name for name in names if name not in settled):
            fitting = spelled.get(form(name), [])
            if form is forms[-1] and any_exchange:
                fitting = [asset for asset in fitting if _may_share_exchange(name, asset)]
            if fitting:
                settled.add(name)
            if len(fitting) == 1:
                found[name] = fitting[0]
    return {name: found[name] for name in names if name in found}


def plain_symbol(name: Hashable) -> str:
    """What the spellings of a symbol have in common."""
    return _SHARE_CLASS.sub("", _with_one_mark(name))


def _capitals(name: Hashable) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip().upper()


@lru_cache(maxsize=2**16, typed=True)
def _with_one_mark(name: Hashable) -> str:
    return re.sub(r"[-./_ ]+", "-", _capitals(name)).strip("-")


def _split_exchange(name: Hashable) -> tuple[str, str]:
    text = _capitals(name)
    match = _EXCHANGE_FIRST.search(text) or _EXCHANGE.search(text)
    exchange = "" if match is None else match[1] or match[2]
    symbol = plain_symbol(text if match is None else text[: match.start()] + text[match.end() :])
    # Spreadsheets drop the zeros that lead a number.
    return symbol.lstrip("0") if symbol.isdecimal() else symbol, _SAME_EXCHANGE.get(
        exchange, exchange
    )


def _may_share_exchange(one: Hashable, other: Hashable) -> bool:
    return len({_split_exchange(one)[1], _split_exchange(other)[1]} - {""}) < 2
