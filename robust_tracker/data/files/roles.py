"""What funds, index providers and brokers call the columns and the lines of their lists."""

import copy
import re
from collections.abc import Mapping, Sequence

from robust_tracker import checks
from robust_tracker.data.files.numbers import is_missing
from robust_tracker.data.files.options import NO_COLUMN
from robust_tracker.data.files.vocabulary import CURRENCIES, CURRENCY_COLUMNS, DATES, key
from robust_tracker.errors import ParameterError

# These keys of `columns` give words in a column, and no headers.
MEANINGS = ("buy", "sell", "skip")


class Roles:
    """The words for each role that a column can have. Earlier roles and words are preferred."""

    def __init__(self, words: dict[str, tuple[str, ...]], public: str = "") -> None:
        # The roles that a user may name, as role or as user's word=role.
        self._public = {x.partition("=")[0]: x.rpartition("=")[2] for x in public.split()}
        self.keys, self.words = list(self._public), words
        self._named: dict[str, str] = {}
        entries = [(word, role) for role in words for word in words[role]]
        ranked = [(word, (rank, role)) for rank, (word, role) in enumerate(entries)]
        self._whole = dict(reversed(ranked))
        self._patterns = [
            (re.compile(word.replace("*", ".*")), fit) for word, fit in ranked if "*" in word
        ]

    def checked(self, columns: object) -> dict[str, str]:
        """Return a user's `columns` as a header by role."""
        columns = headers_in(columns)
        words = [checks.choice("A key of columns", word, self._public) for word in columns]
        return {self._public[word]: plain_header(columns[word] or NO_COLUMN) for word in words}

    def word_for(self, role: str) -> str:
        """The key of `columns` that stands for a role."""
        return next(
            (word for word, own in self._public.items() if own == role),
            role.replace("asset", "symbol"),
        )

    def named(self, headers: dict[str, str]) -> "Roles":
        """These roles, of which some belong to the given headers alone."""
        changed = copy.copy(self)
        changed._named = headers
        return changed

    def of(self, header: Sequence[str]) -> dict[str, list[int]]:
        """The columns of each role, best first. A column has one role."""
        fits = [(fit, column) for column, cell in enumerate(header) if (fit := self._fit(cell))]
        titles = list(map(plain_header, header)) if self._named else []
        found = {}
        for role, title in self._named.items():
            parts = [title] if title in titles else title.split(" + ")
            if role not in MEANINGS and set(parts) <= set(titles):
                found[role] = [titles.index(part) for part in parts]
        taken = [column for columns in found.values() for column in columns]
        for (_, role), column in sorted(fits):
            if role not in self._named and column not in taken:
                found.setdefault(role, []).append(column)
        return found

    def _fit(self, cell: str) -> tuple[int, str] | None:
        if not 0 < len(cell) <= 60:
            return None
        # Some providers write each header in their own script and then in English.
        names = {key(cell), re.sub(r"[^a-z0-9]", "", key(cell))}
        whole = [self._whole[name] for name in names if name in self._whole]
        partly = (fit for pattern, fit in self._patterns if any(map(pattern.fullmatch, names)))
        return min(whole) if whole else next(partly, None)


def headers_in(columns: object) -> Mapping[str, str | None]:
    """Return a user's `columns`, whatever its keys."""
    columns = {} if columns is None else columns
    if not isinstance(columns, Mapping) or not all(
        x is None or (isinstance(x, str) and x.strip()) for x in columns.values()
    ):
        raise ParameterError(
            f"columns must give a header for each key, as in {{'symbol': 'Code'}}; got {columns!r}."
        )
    return columns


def plain_header(text: str) -> str:
    """A header without the case, spaces and line breaks that a user would not type."""
    return " ".join(text.casefold().split())


def _words(words: str) -> tuple[str, ...]:
    """Keys in order of preference. A star stands for any letters."""
    return tuple("*".join(map(key, word.split("*"))) for word in words.split())


_LINE = {
    "asset": _words(
        "holdingticker constituentticker constituentcode constituentric concode cotic permno "
        "lpermno "
        "ticker tickers tickersymbol symbol symbols issuerticker emittententicker tic ric stkcd "
        "tscode stockcode securitycode code epic tidm financialinstrument símbolo symbole kürzel "
        "codigo wertpapier 成分券代码 成份券代码 品种代码 证券代码 股票代码 代码 代號 コード "
        "銘柄コード 종목코드 constituents constituent members components *ticker *tickers *symbol "
        "ticker* symbol* instrument asset stock stocks member component kortnamn "
        "asxcode isin isincode "
        "symbolcusip "
        "securityid identifier cusip sedol gvkey wkn slice scrip simbolo *isin 銘柄コード*"
    ),
    "name": _words(
        "name description securityname companyname company securitydescription security holdings "
        "holding holdingname investmentname constituentname issuername stockname bezeichnung nom "
        "nombre nome naam 名称 銘柄名 종목명 product produkt producto produit prodotto fundname "
        "wertpapiername libellé namn navn acao 证券名称 銘柄名称 investment wertpapiere"
    ),
    "class": _words(
        "assetclass assetcategory assettype securitytype instrumenttype holdingtype classofshares "
        "sectype anlageklasse classedactifs clasedeactivo beleggingscategorie 資産クラス type "
        "typ"
    ),
    "value": _words(
        "marketvalue mktval mktvalue currentvalue totalvalue positionvalue marktwert "
        "valeurdemarché valordemercado valoredimercato marktwaarde 市值 評価額 value wert "
        "marketvalue* endingvalue closingvalue presentvalue curval netliq kurswert valorisation "
        "marknadsvärde valuein* wertin* waardein* valoren* valeuren* montanten* valorein*"
    ),
    "currency": CURRENCY_COLUMNS,
    "exchange": _words(
        "listingexchange primaryexchange exchange exchangename exchangecode exch mic börse "
        "heimatbörse bourse bolsa borsa beurs marknad"
    ),
    "country": _words(
        "tradecountry country location countrycode land standort pays país paese region"
    ),
}
_MEMBERS = {
    "index": _words("indexcode indexname indexticker fundticker etfticker gvkeyx indexcd 指数代码"),
    "add": _words(
        "addedticker tickeradded addedtickers addedsymbol add added adds addition additions "
        "joiner joiners in"
    ),
    "remove": _words(
        "removedticker tickerremoved removedtickers removedsymbol remove removed removes removal "
        "removals delete deleted deletion deletions dropped leaver leavers out"
    ),
    "start": _words(
        "startdate start from fromdate datefrom validfrom dateadded addeddate adddate datein "
        "indate optin entrydate entry mbrstartdt begin begindate datefirstadded inclusiondate "
        "effectivefrom since 纳入日期"
    ),
    "end": _words(
        "enddate end ending thru through to todate dateto validto dateremoved removeddate "
        "removedate removaldate dateout outdate optout exitdate exit mbrenddt exclusiondate "
        "effectiveto until 剔除日期"
    ),
    "date": (*DATES, *_words("asof asat rebalancedate snapshotdate reportdate enddt *date date*")),
    "action": _words("action change event changetype operation status variable"),
    "flag": _words("ismember inindex included"),
    "weight": _words(
        "weight weights indexweight pctoffunds pctoffund pctofnetassets percentofassets "
        "percentoffund portfoliopct pctofportfolio allocation gewichtung gewicht pondération poids "
        "peso ponderazione weging 权重 權重 ウエイト 保有比率 비중 weight* *weight *weightpct "
        "pctof* percentof* percentageof* *pctofnetassets holdingpercent percent percentage pct "
        "*ウエイト *ウェイト *权重 *構成比* participação part pctholding"
    ),
    "sector": _words(
        "sector gicssector sektor secteur settore setor 行业 業種 セクター 업종 *sector "
        "sectorname sector* industry *industry *industrygroup branche"
    ),
    **_LINE,
    "value": (*_LINE["value"], *_words("marketcap marketcapitalization marketcapitalisation")),
}
_POSITIONS = {
    "account": _words("accountnumber accountno accountid clientaccountid account konto depot"),
    "account name": _words("accountname accountnamenumber accountalias"),
    "shares": _words(
        "shares quantity qty position units sharesheld numberofshares noofshares sharequantity "
        "unitsheld currentquantity stück stücke stückzahl anzahl bestand quantité cantidad "
        "quantità aantal antal 数量 持有数量 股数 保有数量 수량 quantityheld ownedquantity "
        "sharesowned unitsowned totalquantity totalshares netqty openquantity quantidade "
        "stücknom* množství ilość 持仓数量 股票余额 保有株数 보유수량 quantityavailable availunits "
        "volym"
    ),
    "price": _words(
        "lastprice shareprice closeprice markprice currentprice marketprice price last close ltp "
        "kurs aktuellerkurs cours precio 现价 現在値 mktprice mark closingprice closing "
        "previousclosingprice bewertungskurs schlusskurs slotkoers preciode clôture chiusura "
        "aktkurs"
    ),
    "snapshot": _words("reportdate snapshotdate positiondate statementdate cobdate stichtag"),
    "date": _words("asof asofdate asat date datum data fecha 日期 日付 일자"),
    "acquired": _words(
        "acquired *acquired acquireddate acquisitiondate opendate* dateopened purchasedate "
        "datepurchased buydate lotdate kaufdatum anschaffungsdatum datedachat 取得日"
    ),
    "lot": _words("datadiscriminator levelofdetail lot lotid lotnumber taxlot* term holdingperiod"),
    "sold": _words("datesold solddate saledate selldate dateclosed closeddate *proceeds verkaufs*"),
    "cost": _words(
        "*cost* basis pricepaid purchaseprice buyprice buyingprice avgprice averageprice "
        "bookvalue einstand* kaufkurs kaufpreis prixderevient pru gav *成本* 取得*"
    ),
    "trade": _words(
        "transactiontype transcode tradedate rundate activitydate settlementdate buysell action "
        "tprice priorquantity orderid tradeid transactionid"
    ),
    "side": _words("side longshort positiondirection"),
    "status": _words("status lotstatus positionstatus"),
    **_LINE,
    "amount": _words("amount"),
}
FILLED_SHARES = _words(
    "filledqty filledquantity qtyfilled quantityfilled filledshares sharesfilled fillqty "
    "fillquantity executedqty executedquantity quantityexecuted execqty cumulativequantity cumqty "
    "tradedqty tradedquantity filled 成交数量 約定数量"
)
# Under these headers, a word that is not known cannot be something else than the side.
SIDES = _words(
    "side buysell bs buyorsell action transactiontype transcode transtype transaction direction "
    "operation typavtransaktion transaktionstyp 买卖方向 売買区分"
)
_TRADES = {
    "id": _words("id orderref orderreference clientorderid orderid"),
    "fill_id": _words("fillid execid executionid ibexecid tradeid"),
    "date": _words(
        "tradedate activitytradedate filldate filleddate filledtime filltime filledat "
        "executiondate executiontime "
        "exectime executedat executed dateexecuted date datetime transactiondate transactiontime "
        "tradedatetime td datedetransaction dateopération datedopération "
        "tradetime activitydate rundate handelstag handelsdag affärsdag datum data fecha 成交日期 "
        "約定日 timestamp time dateandtime"
    ),
    "time": _words("orderexecutiontime timeofday zeit uhrzeit tijd heure hora ora 成交时间"),
    "side": (*SIDES, *_words("activity activitytype tradetype typedetransaction subtype")),
    # This may say what was done, what was traded, or how it was paid for.
    "type": _words("type typ tipo art"),
    "shares": (*FILLED_SHARES, *(x for x in _POSITIONS["shares"] if x != "position")),
    "price": _words(
        "fillprice filledprice executionprice executedprice execprice priceexecuted tradeprice "
        "tradedprice tprice filledavgprice avgfillprice averagefillprice avgprice averageprice "
        "price pricepershare priceshare shareprice unitprice priceperunit purchaseprice "
        "ausführungskurs kurs koers cours prix precio prezzo preço 成交均价 成交价格 約定単価"
    ),
    "fee": _words(
        "fee fees commission commissions ibcommission comm commfee feescomm feesandcomm "
        "commissionfees commissionsfees commissionsandfees feescommissions regfee regfees secfee "
        "transactionfee transactionfees finrafee brokerage stampduty stampdutyreservetax "
        "currencyconversionfee frenchtransactiontax courtage gebühr gebühren provision frais "
        "comisión commissioni transactiekosten* transactionandorthird* "
        "transaktionskosten 佣金 手续费 印花税 过户费 手数料"
    ),
    "amount": _words(
        "netamount amount totalamount total netcash netproceeds proceeds principalamount value "
        "betrag belopp montant importe"
    ),
    "rate": _words("exchangerate fxrate wechselkurs devisenkurs wisselkoers valutakurs växelkurs"),
    "status": _words("status state orderstatus orderstate"),
    "level": _words("datadiscriminator levelofdetail"),
    "strike": _words("strike strikeprice"),
    "split": ("split",),
    "other_account": ("otheraccount",),
    **{role: _POSITIONS[role] for role in ("account", "account name", "acquired")},
    "asset": (*_LINE["asset"], "instrumentcode"),
    **{role: _LINE[role] for role in ("name", "class", "currency")},
}
# For lots and realised sales.
_TAX = {
    "held_since": _words("heldsince holdingperioddate*"),
    # After a wash sale, Schwab's Open Date is only the start of the holding period.
    "bought": _words("transactionopen"),
    "unit_cost": _words(
        "costshare costper* *pershare *basisshare unitcost costprice costbasisprice pricepaid* "
        "purchaseprice buyprice averagecost* avgcost*"
    ),
    "total_cost": _words(
        "adjustedcostbasis adjustedcost costbasis costbasismoney costbasistotal totalcost* basis"
    ),
    "cost": _words("cost"),
    "deferred": _words("deferred"),
    "gain": _words("gain gainloss realisedgain* realizedgain* totalgain*"),
    "disallowed": _words("disallowed* washsale*disallowed"),
    **{role: words for role, words in _POSITIONS.items() if role != "cost"},
    "sold": (*_POSITIONS["sold"], "closedate"),
    "acquired": (*_POSITIONS["acquired"], *_words("open openeddate")),
}
# On these dates, the price does not fall by the dividend.
NOT_EX_DATE = re.compile(r"(?i)pay|paid|record|regist|declar|announc|zahl")
_DIVIDENDS = {
    "ex_date": (
        *_words("exdate exdividenddate exdivdate exeffdate extag exdt disexdt *exdate exdividend"),
        *DATES,
        *_words("pay*date record*date regist*date declar*date announc*date"),
    ),
    "dividend": _words(
        "adjdividend adjusteddividend "
        "dividends dividend dividendpershare dividendamount cashamount amountpershare amount "
        "dividende dividendo divamt disdivamt divcash cashdividend dividendrate cash div dps value"
    ),
    "currency": CURRENCY_COLUMNS,
    "class": _words("type dividendtype distributiontype"),
    "action": _words("action event"),
    "status": _words("status"),
    **{role: _POSITIONS[role] for role in ("asset", "shares", "account")},
}
MEMBERS = Roles(
    _MEMBERS,
    "symbol=asset weight value name type=class sector date start end exchange country currency",
)
POSITIONS = Roles(
    _POSITIONS,
    "symbol=asset shares price value name type=class currency exchange account date=snapshot "
    "acquired cost",
)
TRADES = Roles(
    _TRADES,
    "date time symbol=asset side shares price fee amount currency status account type=class level "
    "id fill_id acquired buy sell skip",
)
LOTS = Roles(
    _TAX,
    "symbol=asset date=acquired shares cost=unit_cost total_cost held_since disallowed currency "
    "account",
)
SALES = Roles(_TAX, "symbol=asset date=sold shares gain acquired held_since disallowed currency")
PRICES = Roles({}, "date symbol price")
RATES = Roles(
    {
        "date": (*DATES, *_words("timeperiod")),
        "base": _words("base basecur basecurrency from fromcurrency currencydenom"),
        "quote": _words(
            "quote quotecur quotecurrency to tocurrency target targetcurrency currency"
        ),
        "rate": _words("rate exchangerate fxrate obsvalue value close"),
        # The rate is for ten to this power of the base.
        "power": ("unitmult",),
    }
)
DIVIDENDS = Roles(_DIVIDENDS, "ex_date dividend dividend_currency=currency")
ADDING = _words("add added addition addedticker in join joiner joined enter include included 纳入")
REMOVING = _words(
    "remove removed removal removedticker delete deleted deletion drop dropped out leave leaver "
    "left exit exclude excluded 剔除"
)
YES = ("1", "1.0", "1,0", "true", "yes", "y", "x", "wahr", "vrai")
NO = ("", "0", "0.0", "0,0", "false", "no", "n", "-", "na", "nan", "falsch", "faux")

STOCK, CASH, OTHER, TOTAL = "stock", "cash", "other", "total"
# A lot that is listed below its position, and an amount without a label.
LOT, UNNAMED = "lot", "unnamed"

# A list of positions may say in a column named Type how each was paid for.
ACCOUNT_TYPES = {"cash", "margin", "short", "financing", "shares", ""}
TOTAL_WORD = re.compile(
    r"(?i)\b(sub-?)?tota(ls?|ux|le|al)\b|summe\b|^gesamt|合计|合計|小计|小計|합계"
)
CASH_LABEL = re.compile(r"(?i)pending activity|(\w+ )?cash( balance)?:?")
# An analyst's advice is no trade.
RATING = re.compile(r"(?i)rating|recommend|signal|consensus|empfehlung|^(hold|neutral|halten)$")
_TOTAL = re.compile(
    r"(?i)(\w+ ){0,2}(sub)?totals?( (value|account|portfolio|holdings|assets|(in|of|for) .+))*:?|"
    r"(gesamt)?summe|gesamt|合计|合計|합계"
)
_CASH_CLASS = re.compile(
    r"(?i)cash|money ?market|(?<!crypto)(?<!crypto )currenc|forex|sweep|geldmarkt|"
    r"barmittel|liquidit|efectivo|キャッシュ"
)
_OTHER_CLASS = re.compile(
    r"(?i)option|future|forward|swap|warrant|\bright|bond|fixed.income|treasur|derivat|anleihe|"
    r"\b(fx|opt|fut|fop|war|cfds?|cds?|bills?)\b"
)
_STOCK_CLASS = re.compile(r"(?i)equit|stock|share|aktie|\b(stk|etfs?|adr|reit)\b")
_CASH_WORDS = re.compile(
    r"(?i)(?<![a-z])cash(?![a-z])|pending activity|\bdollars?\b|\beuro\b|sterling|net other assets|"
    r"bargeld|barbestand|guthaben|liquidit|现金|現金|현금"
)
MONEY_FUND = re.compile(
    r"(?i)money (market|mkt|fund)|\bmmkt\b|\bfdic\b|\bsweep\b|settlement fund|liquid reserves|"
    r"deposit progr|^(\w{3} cash|u\.?s\.? dollars?|cash)$"
)
_MONEY_FUND_SYMBOL = re.compile(r"[A-Z]{3}XX|[A-Z\d]+\*\*")
# Brokers name a bond or a deposit by its CUSIP, and a stock by its ticker.
CUSIP = re.compile(r"\d{3}[0-9A-Z]{5}\d")
OPTION_SYMBOL = re.compile(
    r"[-+.\d]?[A-Z.]{1,6}\d? *\d{6}[CP][\d.]+|\S+ .*\d.* (C|P|(?i:call|put))\b.*|/[A-Z\d]+"
)
_OTHER_NAME = re.compile(
    r"(?i)\be-?mini\b|\b(fut|futures?)\b.*\d|\b(mar|jun|sep|dec) ?\d\d$|^contra\b|"
    r"\bswap\b(?!.*(ETF|UCITS))|"
    r"^(call|put) .*\d|treasury (bill|note|bond).*\d/\d\d/\d"
)


def is_symbol(text: str) -> bool:
    """Whether a cell is short enough for a symbol, as opposed to a blank or a sentence."""
    return (
        not is_blank(text) and len(text) <= 24 and text.count(" ") <= 3 and not text.endswith(":")
    )


def is_name(text: str) -> bool:
    """Whether a cell has several words, other than a symbol with its class or its exchange."""
    return " " in text and not re.fullmatch(r"\S+( +[A-Z\d]{1,3}){0,2}( (?i:equity))?", text)


def is_blank(symbol: str) -> bool:
    """Whether a cell names no security. NA is a bank's ticker."""
    return is_missing(symbol) and symbol != "NA"


def is_total(text: str) -> bool:
    """Whether a cell is the label of a sum."""
    return _TOTAL.fullmatch(text) is not None


def kind_of_line(symbol: str, name: str, group: str) -> str:
    """What a line holds, told by its class where it has one, else by its symbol and its name."""
    label = symbol if is_symbol(symbol) or len(symbol) > 24 else name
    if is_total(label) and (label != symbol or is_missing(name) or " " in symbol):
        return TOTAL
    if _MONEY_FUND_SYMBOL.fullmatch(symbol) or _CASH_CLASS.search(group):
        return CASH
    if _OTHER_CLASS.search(group) or OPTION_SYMBOL.fullmatch(symbol):
        return OTHER
    if _STOCK_CLASS.search(group):
        return STOCK
    # CASH and USD are also tickers, so a name of their own makes them stocks.
    like_cash = _CASH_WORDS.search(label) or re.fullmatch(CURRENCIES, label)
    if like_cash and (is_missing(name) or _CASH_WORDS.search(name) or name == symbol):
        return CASH
    if MONEY_FUND.search(name) and not re.search(r"\bETF\b", name):
        return CASH
    return OTHER if _OTHER_NAME.search(name or symbol * is_name(symbol)) else STOCK
