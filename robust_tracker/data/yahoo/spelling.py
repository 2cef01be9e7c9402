"""How Yahoo spells the symbols of other sources: BRK.B, BRK/B and BRKB are all BRK-B."""

import re

# Bloomberg's codes, by Yahoo's suffix for the same market.
_SUFFIXES = {
    "": "US UN UW UQ UA UP",
    ".AS": "NA",
    ".AX": "AU AT",
    ".DE": "GY GR",
    ".HK": "HK",
    ".L": "LN",
    ".MC": "SM SQ",
    ".MI": "IM",
    ".PA": "FP",
    ".ST": "SS",
    ".SW": "SW SE",
    ".T": "JP JT",
    ".TO": "CN CT",
}
_MARKETS = {code: suffix for suffix, codes in _SUFFIXES.items() for code in codes.split()}
_MARKET = re.compile(rf"/? +({'|'.join(_MARKETS)})(?: EQUITY)?$")
_AMERICAN = re.compile(r"^(?:NYSE|NASDAQ|AMEX): *")
# Other single letters after a point name an exchange, as in BP.L.
_SHARE_CLASS = re.compile(r"[./ ]([ABCK])(?=$|\.)")
_JOINED_CLASS = re.compile(r"([A-Z]{2,4})([ABC])")
_ALWAYS_A_CLASS = {"BRKA", "BRKB", "BFA", "BFB"}
_SYMBOL = re.compile(r"[A-Z0-9^][A-Z0-9.&=-]*")


def yahoo_spellings(name: object) -> list[str]:
    """The symbols to ask Yahoo for, the likeliest first; none if `name` is no symbol.

    Examples
    --------
    >>> [yahoo_spellings(name) for name in ("BRK.B", "bp/ LN Equity", "LENB", "Apple Inc")]
    [['BRK-B'], ['BP.L'], ['LENB', 'LEN-B'], []]
    """
    text = _AMERICAN.sub("", str(name).strip().upper())
    if market := _MARKET.search(text):
        text = text[: market.start()] + _MARKETS[market[1]]
    # Only London fills up a short symbol with a point.
    text = _SHARE_CLASS.sub(r"-\1", f"{text}L" if text.endswith(".") else text)
    text = re.sub(r"^(\d+)\.HK$", lambda code: f"{int(code[1]):04d}.HK", text)
    text = re.sub(r"^(\d{6})\.SH$", r"\1.SS", text)
    if joined := _JOINED_CLASS.fullmatch(text):
        parted = f"{joined[1]}-{joined[2]}"
        return [parted] if text in _ALWAYS_A_CLASS else [text, parted]
    return [text] if _SYMBOL.fullmatch(text) else []
