"""Yahoo's suffix for a listing, from what a file says of its exchange, country or currency."""

import re
from functools import lru_cache

from robust_tracker.data.currencies import main_unit

# For each suffix: a currency that is only its own, Bloomberg's codes, ISO's code for the country,
# and patterns for the exchange or the country. America comes last, as its exchanges own others.
_MARKETS = {
    ".AS": ("", "NA", "NL", "amsterdam|netherlands|niederlande|xams|aeb|eam"),
    ".AT": ("", "GA", "GR", "athens|greece|xath"),
    ".AX": ("AUD", "AU AT", "AU", "asx|australi\\w+|xasx"),
    ".BR": ("", "BB", "BE", "brussels|belgi\\w+|xbru|enext.be"),
    ".CO": ("DKK", "DC", "DK", "copenhagen|denmark|dänemark|xcse|cph"),
    ".DE": ("", "GY GR", "DE", "xetra|frankfurt|deutsch\\w+|germany|xetr?|xfra|ibis2?|fwb"),
    ".HE": ("", "FH", "FI", "helsinki|finn?land|xhel|hex"),
    ".HK": ("HKD", "HK", "HK", "hong ?kong|xhkg|sehk|hkex"),
    ".IR": ("", "ID", "IE", "irish|dublin|ire?land|xdub|xmsm"),
    ".JO": ("ZAR", "SJ", "ZA", "johannesburg|south africa|xjse|jse"),
    ".KQ": ("", "KQ", "", "kosdaq|xkos"),
    ".KS": ("KRW", "KS KP", "KR", "korea|xkrx|krx"),
    ".L": ("GBP", "LN", "GB UK", "london|united kingdom|vereinigtes königreich|xlon|lse(etf)?"),
    ".LS": ("", "PL", "PT", "lisbon|portugal|xlis"),
    ".MC": ("", "SM SQ", "ES", "madrid|spain|spanien|xmad|bme"),
    ".MI": ("", "IM", "IT", "ital\\w+|milan|xmil|mtaa|bvme"),
    ".MX": ("MXN", "MM MF", "MX", "mexic\\w+|xmex"),
    ".BO": ("", "IB", "", "bombay|bse|xbom"),
    ".NS": ("INR", "IN IS", "IN", "india|xnse|nse"),
    ".NZ": ("NZD", "NZ", "NZ", "new zealand|xnze|nzx"),
    ".OL": ("NOK", "NO", "NO", "oslo|norw\\w+|xosl"),
    ".PA": ("", "FP", "FR", "paris|france|frankreich|xpar|sbf|epa"),
    ".SA": ("BRL", "BZ BS", "BR", "bovespa|bra[sz]il|bvmf|xbsp|b3"),
    ".SI": ("SGD", "SP", "SG", "singapore|xses|sgx"),
    ".SS": ("", "CG", "", "shanghai|xshg"),
    ".ST": ("SEK", "SS", "SE", "stockholm|sweden|schweden|xsto|sfb|nasdaq omx nordic"),
    ".SW": ("CHF", "SW SE VX", "CH", "six|swiss|switzerland|schweiz|xswx|xvtx|ebs"),
    ".SZ": ("", "CS", "", "shenzhen|xshe"),
    ".T": ("JPY", "JP JT", "JP", "tokyo|japan|xtks|xjpx|tsej"),
    ".TA": ("ILS", "IT", "IL", "tel aviv|israel|xtae|tase"),
    ".TO": ("CAD", "CN CT", "CA", "toronto|[ck]anada|xtse|tsx"),
    ".TWO": ("", "", "", "gretai|taipei|roco"),
    ".TW": ("TWD", "TT", "TW", "taiwan|xtai|twse"),
    ".VI": ("", "AV", "AT", "wiener|vienna|austria|österreich|xwbo"),
    ".WA": ("PLN", "PW", "PL", "warsaw|poland|polen|xwar"),
    "": (
        "USD",
        "US UN UW UQ UA UP",
        "US USA",
        "new york|nyse(?! euronext)|nasdaq|cboe|arca|amex|united states|xnys|xnas|arcx|bats",
    ),
}
_BY_CURRENCY, BY_MARKET_CODE, _BY_COUNTRY = (
    {code: suffix for suffix, facts in _MARKETS.items() for code in facts[place].split()}
    for place in range(3)
)
SUFFIXES = tuple(filter(None, _MARKETS))


@lru_cache(maxsize=1024)
def yahoo_suffix(exchange: str, country: str, currency: str) -> str | None:
    """Yahoo's suffix, which is empty for America; None if the facts do not tell.

    A country is often the company's seat, so a currency of one market counts before it.

    Examples
    --------
    >>> [yahoo_suffix(*facts) for facts in [("Xetra", "", ""), ("", "Ireland", "USD")]]
    ['.DE', '']
    """
    found = (
        None if exchange == "NA" else BY_MARKET_CODE.get(exchange.upper()),  # NA is also no value.
        _named(exchange),
        _BY_CURRENCY.get(main_unit(currency)),
        _BY_COUNTRY.get(country.upper()),
        _named(country),
    )
    return next((suffix for suffix in found if suffix is not None), None)


def _named(text: str) -> str | None:
    fitting = (x for x, facts in _MARKETS.items() if re.search(rf"(?i)\b({facts[3]})\b", text))
    return next(fitting, None)
