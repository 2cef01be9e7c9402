"""Yahoo's suffix for a listing, from what a file says of its exchange, country or currency."""

import re
from functools import lru_cache

from robust_tracker.data.currencies import main_unit

# The suffix of a listing that is not known to be American, nor where else it is.
UNKNOWN = "?"
# For each suffix: a currency that is only its own, Bloomberg's codes, ISO's code for the country,
# and patterns for the exchange or the country. America comes last, as its exchanges own others.
# ISO's codes for exchanges come from yfinance; here are those that it lacks or reads otherwise.
_MARKETS = {
    ".AS": ("", "NA", "NL", "amsterdam|netherlands|niederlande|aeb|eam"),
    ".AT": ("", "GA", "GR", "athens|greece"),
    ".AX": ("AUD", "AU AT", "AU", "asx|australi\\w+"),
    ".BK": ("THB", "TB", "TH", "thailand"),
    ".BR": ("", "BB", "BE", "brussels|belgi\\w+|enext.be"),
    ".CO": ("DKK", "DC", "DK", "copenhagen|denmark|dänemark|cph"),
    ".DE": ("", "GY GR", "DE", "xetra|frankfurt|deutsch\\w+|germany|xet|xfra|ibis2?|fwb"),
    ".HE": ("", "FH", "FI", "helsinki|finn?land|hex"),
    ".HK": ("HKD", "HK", "HK", "hong ?kong|sehk|hkex"),
    ".IR": ("", "ID", "IE", "irish|dublin|ire?land|xmsm"),
    ".IS": ("TRY", "TI", "TR", "istanbul|turkey|türkiye"),
    ".JK": ("IDR", "IJ", "ID", "indonesia|jakarta"),
    ".JO": ("ZAR", "SJ", "ZA", "johannesburg|south africa|jse"),
    ".KQ": ("", "KQ", "", "kosdaq|xkos"),
    ".KS": ("KRW", "KS KP", "KR", "korea|krx"),
    ".L": ("GBP", "LN", "GB UK", "london|united kingdom|vereinigtes königreich|lse(etf)?"),
    ".LS": ("", "PL", "PT", "lisbon|portugal"),
    ".MC": ("", "SM SQ", "ES", "madrid|spain|spanien|xmad|bme"),
    ".MI": ("", "IM", "IT", "ital\\w+|milan|xmil|bvme"),
    ".MX": ("MXN", "MM MF", "MX", "mexic\\w+"),
    ".BO": ("", "IB", "", "bombay|bse"),
    ".NS": ("INR", "IN IS", "IN", "india|nse"),
    ".NZ": ("NZD", "NZ", "NZ", "new zealand|nzx"),
    ".OL": ("NOK", "NO", "NO", "oslo|norw\\w+"),
    ".PA": ("", "FP", "FR", "paris|france|frankreich|sbf|epa"),
    ".PS": ("PHP", "PM", "PH", "philippines?"),
    ".SA": ("BRL", "BZ BS", "BR", "bovespa|bra[sz]il|xbsp|b3"),
    ".SI": ("SGD", "SP", "SG", "singapore|sgx"),
    ".SR": ("SAR", "AB", "SA", "saudi|tadawul"),
    ".SS": ("", "CG", "", "shanghai"),
    ".ST": ("SEK", "SS", "SE", "stockholm|sweden|schweden|sfb|nasdaq omx nordic"),
    ".SW": ("CHF", "SW SE VX", "CH", "six|swiss|switzerland|schweiz|xvtx|ebs"),
    ".SZ": ("", "CS", "", "shenzhen"),
    ".T": ("JPY", "JP JT", "JP", "tokyo|japan|xjpx|tsej"),
    ".TA": ("ILS", "IT", "IL", "tel aviv|israel|tase"),
    ".TO": ("CAD", "CN CT", "CA", "toronto|[ck]anada|tsx"),
    ".TWO": ("", "", "", "gretai|taipei"),
    ".TW": ("TWD", "TT", "TW", "taiwan|twse"),
    ".VI": ("", "AV", "AT", "wiener|vienna|austria|österreich|xwbo"),
    ".WA": ("PLN", "PW", "PL", "warsaw|poland|polen"),
    "": (
        "USD",
        "US UN UW UQ UA UP UR UF",
        "US USA",
        "(?!.*(euronext|omx|dubai|europe|iceland|baltic|riga|tallinn|vilnius))(new york|nyse\\w*|"
        "nasdaq\\w*|cboe|arca|amex|united states|xnys|xnas|xngs|xnms|xncm|xase|arcx|bats|"
        "iex|otc\\w*|n[ys][qs]|nas|nms|ng[ms]|ncm|nsdq|ase|pcx|bts|non-nms)|^[nqapz]$",
    ),
}
_BY_CURRENCY, BY_MARKET_CODE, _BY_COUNTRY = (
    {code: suffix for suffix, facts in _MARKETS.items() for code in facts[place].split()}
    for place in range(3)
)
SUFFIXES = tuple(filter(None, _MARKETS))


@lru_cache(maxsize=1024)
def yahoo_suffix(exchange: str, country: str, currency: str) -> str | None:
    """Yahoo's suffix, which is empty for America, or `UNKNOWN`; None if the facts say nothing.

    A country is often the company's seat, so a currency of one market counts before it.

    Examples
    --------
    >>> [yahoo_suffix(*facts) for facts in [("Xetra", "", ""), ("", "Ireland", "USD")]]
    ['.DE', '']
    """
    # NA is Amsterdam's code, but also no value.
    exchange = "" if re.fullmatch(r"(?i)\W*|n/?a|nan|none|no market.*", exchange) else exchange
    suffix = _first(BY_MARKET_CODE.get(exchange.upper()), _named(exchange))
    if suffix is None:
        suffix = _by_iso_code(exchange)
    if suffix is not None:
        return suffix
    seat = _first(_BY_COUNTRY.get(country.upper()), _named(country))
    suffix = _first(_BY_CURRENCY.get(main_unit(currency)), seat)
    # Many exchanges quote in dollars, and an American company may be listed anywhere.
    return UNKNOWN if exchange and not suffix and seat != "" else suffix


def _first(*suffixes: str | None) -> str | None:
    return next((suffix for suffix in suffixes if suffix is not None), None)


def _named(text: str) -> str | None:
    fitting = (x for x, facts in _MARKETS.items() if re.search(rf"(?i)\b({facts[3]})\b", text))
    return next(fitting, None)


def _by_iso_code(text: str) -> str | None:
    codes = re.findall(r"\b[A-Z]{4}\b", text.upper() if len(text) == 4 else text)
    if not codes:
        return None
    # The import takes most of a second, and the table is private to yfinance.
    from yfinance import const

    table = getattr(const, "_MIC_TO_YAHOO_SUFFIX", {})
    return next((f".{table[code]}".rstrip(".") for code in codes if code in table), None)
