"""What finance sites and data vendors call their columns."""

import re
import unicodedata
from functools import lru_cache


@lru_cache(maxsize=2**16)
def key(name: str) -> str:
    """Reduce a header to its letters and digits, without case, accents or a bracketed unit."""
    name = re.sub(r"(?<=\S)\s*[(\[].*?[)\]]|^\d\.\s", "", name.strip())
    # A table copied from Yahoo's page has the tooltip after the name.
    return _letters(re.sub(r"(?<=Close)\s*(Adjusted c|C)lose price adjusted for .*", "", name))


def _letters(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold().replace("%", "pct"))
    return "".join(letter for letter in letters if letter.isalnum())


def _keys(words: str) -> tuple[str, ...]:
    return tuple(key(word) for word in words.split())


# Each list is in order of preference.
DATES = _keys(
    "date dates datum data fecha dato datetime timestamp tradedate tradingdate pricedate "
    "observationdate datadate caldt dlycaldt mthcaldt asofdate effectivedate exchangedate "
    "dtyyyymmdd tarih tanggal ngày päivämäärä дата ημερομηνία 日期 交易日期 日付 日付け 날짜 일자 "
    "traddt trddt trdmnt yyyymm yearmonth 交易月份 交易时间 기준일 "
    "tarikh التاريخ تاريخ תאריך วันเดือนปี time dt ds day week month quarter period year"
)
TICKERS = _keys(
    "permno ticker tickers symbol symbols tic ric tscode code instrument security secid asset "
    "stock tckrsymb isin wkn cusip sedol gvkey símbolo symbole index indexname id name company "
    "stockname 代码 股票代码 stkcd indexcd stockcode securitycode windcode lpermno 证券代码 "
    "證券代碼 銘柄コード コード 종목코드"
)
DATE_PARTS = {
    word: part
    for part, words in {
        "year": "year yr yyyy jahr année año ano anno 年 年份 년 연도",
        "month": "month mon mo mm monat mois mes mese 月 月份 월",
        "day": "day dd tag jour día giorno 日 일",
    }.items()
    for word in _keys(words)
}
# What a long table calls the column that says which field a row holds.
FIELD_COLUMNS = _keys("field fields variable item attribute attributes datatype measure metric")
COUNTERS = ("", *_keys("unnamed0 index row n no nr id t obs time day week month period date"))

ADJUSTED = _keys(
    "adjclose adjustedclose closeadj closeadjusted adjusted adjprice adjustedprice adjclosingprice "
    "adjustedclosingprice adjustedcloseprice adjcloseprice totreturnindexgrossdvds "
    "cierreajustado clôtureajustée chiusuraaggiustata 調整後終値 adjprcwd 수정주가 수정종가 "
    "考虑现金红利再投资的收盘价的可比价格"
)
CLOSES = _keys(
    "close closelast closeprice closingprice closing pxlast pxclose prc dlyprc mthprc prccd prccm "
    "priceclose schluss schlusskurs clôture fermeture cierre chiusura fechamento slot slotkoers "
    "zamknięcie stängningskurs kapanış закрытие 收盘 收盘价 收市 終値 종가 clspric "
    "clsprc wclsprc mclsprc clsindex clpr 日收盘价 月收盘价 收盤價"
)
LAST_PRICES = _keys(
    "price prices last lastprice value level indexvalue indexlevel kurs zuletzt letzter dernier "
    "cours último precio prezzo preço laatste koers ostatnio senaste viimeisin şimdi terakhir "
    "lầncuối цена τελευταία latest viim harga ล่าสุด اخرسعر שער trdprc1"
)
RETURNS = _keys(
    "ret dlyret mthret return returns totalreturn dailyreturn monthlyreturn rendite dretwd wretwd "
    "mretwd retindex logreturn logreturns logret 收益率 수익률"
)
# Unlike Low or Open, these are no one's ticker.
QUANTITIES = frozenset(
    _keys("volume volumen wolumen turnover umsatz marketcap sharesoutstanding 成交量 出来高 거래량")
)
OTHER_FIELDS = QUANTITIES | frozenset(
    _keys(
        "open high low vol change changepct chg pctchange pctchg dividends dividend "
        "stocksplits capitalgains adjopen adjhigh adjlow adjvolume divcash splitfactor "
        "dividendamount splitcoefficient openint vwap bid ask currency per "
        "openprice highprice lowprice pxopen pxhigh pxlow pxvolume shrout cfacpr prevclose "
        "erster eröffnung eröffn hoch tief stuecke stücke ouv ouverture plushaut "
        "plusbas variationpct apertura máximo mínimo varpct massimo minimo abertura máxima mínima "
        "hoog laag otwarcie najwyższy najniższy max min öppen högst lägst açılış yüksek "
        "düşük hac pembukaan tertinggi terendah откр макс мин объём 开盘 高 低 最高 最低 交易量 "
        "開市 始値 高値 安値 시가 고가 저가 openprc opnprc hiprc loprc "
        "avaus ylin alin άνοιγμα υψηλό χαμηλό tinggi "
        "rendah cao thấp สูงสุด ต่ำสุด عالي منخفض גבוה נמוך"
    )
)
PRICES = frozenset(ADJUSTED + CLOSES + LAST_PRICES)
FIELDS = PRICES | OTHER_FIELDS | frozenset(RETURNS)

_ADJUSTING = re.compile(
    r"(?<!un)(?<!non)(?<!not)(?:split|dividend|div)?"
    r"(?:adjusted|adj|ajust(?:ado|ee?)|aggiustat[ao]|(?:bereinigt|angepasst)e?r?)"
)


def is_adjusted_price(name: str) -> bool:
    """Whether a header is a word for the price together with a word for adjusted."""
    rest, count = _ADJUSTING.subn("", _letters(name))
    return key(name) in ADJUSTED or (count > 0 and rest in PRICES)


# Beside a fund's own Currency, the first few give that of the listing.
CURRENCY_COLUMNS = _keys(
    "marketcurrency localcurrency tradingcurrency quotecurrency pricecurrency marktwährung "
    "marketpricecurrency instrumentcurrency instrumentvaluta "
    "handelswährung devisedemarché currency currencyprimary currencycode ccy curr crncy curcdd "
    "währung devise divisa moneda moeda valuta waluta 通貨 币种 货币 통화"
)
CURRENCIES = (
    "USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|"
    "HKD|SGD|CNY|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|TRY"
)

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)


@lru_cache(maxsize=256)
def month_number(word: str) -> int | None:
    """The month that a full or shortened name stands for, if there is just one."""
    months = [
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if any(name.startswith(key(word)) for name in _keys(names))
    ]
    return months[0] if len(months) == 1 else None
