"""How Yahoo spells the symbols of other sources: BRK.B, BRK/B and BRKB are all BRK-B."""

import re

from robust_tracker.data.exchanges import BY_MARKET_CODE, SUFFIXES, UNKNOWN

_MARKET = re.compile(rf"/? +({'|'.join(BY_MARKET_CODE)})(?: EQUITY)?$")
_AMERICAN = re.compile(r"^(?:NYSE|NASDAQ|AMEX): *")
# Other single letters after a point name an exchange, as in BP.L.
_SHARE_CLASS = re.compile(r"[./ ]([ABCK])(?=$|\.)")
_JOINED_CLASS = re.compile(r"([A-Z]{2,5})([ABC])(\.(?:ST|CO|HE|TO))?")
_ALWAYS_A_CLASS = {"BRKA", "BRKB", "BFA", "BFB"}
_SYMBOL = re.compile(r"[A-Z0-9^][A-Z0-9.&=-]*")


def yahoo_spellings(name: object, suffix: str | None = None) -> list[str]:
    """The symbols to ask Yahoo for, the likeliest first; none if `name` is no symbol.

    `suffix` is that of the exchange, for a name that has none of its own.

    Examples
    --------
    >>> [yahoo_spellings(name) for name in ("BRK.B", "bp/ LN Equity", "LENB", "Apple Inc")]
    [['BRK-B'], ['BP.L'], ['LENB', 'LEN-B'], []]
    """
    text = _AMERICAN.sub("", str(name).strip().upper())
    if market := _MARKET.search(text):
        text = text[: market.start()] + BY_MARKET_CODE[market[1]]
    elif suffix == UNKNOWN:
        # Without a suffix of its own, the symbol would be some American security's.
        return [text] if re.fullmatch(r".+\.([A-Z]{2,3}|[FLTV])", text) else []
    elif suffix and not text.endswith(SUFFIXES):
        text = re.sub(r"[./ ]+", "-", text.rstrip("./*")) + suffix
    # Only London fills up a short symbol with a point.
    text = _SHARE_CLASS.sub(r"-\1", f"{text}L" if text.endswith(".") else text)
    text = re.sub(r"^(\d+)\.HK$", lambda code: f"{int(code[1]):04d}.HK", text)
    text = re.sub(r"^(\d+)(?=\.(K[SQ]|SZ)$)", lambda code: code[1].zfill(6), text)
    text = re.sub(r"^(\d{6})\.SH$", r"\1.SS", text)
    if (joined := _JOINED_CLASS.fullmatch(text)) and (joined[3] or len(text) < 6):
        parted = f"{joined[1]}-{joined[2]}{joined[3] or ''}"
        return [parted] if text in _ALWAYS_A_CLASS else [text, parted]
    return [text] if _SYMBOL.fullmatch(text) else []
