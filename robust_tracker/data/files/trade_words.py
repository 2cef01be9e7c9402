"""What brokers write in a row to say what happened: its side, its status and its level."""

import re

BUY, SELL, NO_TRADE, REVERSAL = "buy", "sell", "skip", "reversal"
# A purchase on the row that has the shares, and cash on the row that has the dividend.
REINVESTMENT = "reinvestment"

_PLAIN = {
    BUY: r"buy|bought|(wertpapier)?kauf(en)?|achat|compra|acquisto|(aan)?koop|köpt?|kjøpt?|"
    r"købt?|kupno|покупка|.{0,2}(买入|買入|買付|매수)",
    SELL: r"sell|sold|(wertpapier)?verkauf(en)?|vente|venta|venda|vendita|verkoop|sälj|sålt|solgt|"
    r"sprzedaż|продажа|.{0,2}(卖出|賣出|売付|매도)",
}
# These count only in a column that is headed as the side. Elsewhere, BTC is a ticker.
_BUYS = rf"{_PLAIN[BUY]}|bot|bto|btc|cover|purchased?|osto|nákup|.{{0,4}}(買進|買|买)"
_SELLS = rf"{_PLAIN[SELL]}|sld|sto|stc|sale|short(?![- ]term)|salg|myynti|prodej|.{{0,4}}(売却?|卖)"
_OTHER_EVENTS = (
    r"divid|\bc?div\b|distribut|interest|transfer|journal|deposit|withdraw|\bfees?\b|\btax|split|"
    r"merger|spin|reorg|conver|adjust|expir|assign|exercis|sweep|forex|\bfx\b|credit|debit|"
    r"payment|cap(ital)? gain|in lieu|receive|deliver|zins|steuer|ausschütt|utdeln|ränta"
)
# The first that matches counts. A sentence may go on to name a company, such as Best Buy.
_ACTIONS = {
    r"\b(cancel(l?ed)?|storno|cxl)\b|\(ca\.\)": REVERSAL,
    rf"^(you )?({_BUYS})\b|^b( |$)": BUY,
    rf"^(you )?({_SELLS})\b|^ss?( |$)": SELL,
    r"^(\w+ ){0,2}reinvest|^(rei|drip|savings plan|sparplan)$": REINVESTMENT,
    _OTHER_EVENTS: NO_TRADE,
    rf"\b({_BUYS})$": BUY,
    rf"\b({_SELLS})$": SELL,
}

# A broker may book these as a purchase, and say what they are in another column.
MOVEMENT = re.compile(r"(?i)split|transfer|merger|spin")
INCOME = re.compile(r"(?i)div|distribut|interest|ausschütt|utdeln")
FILLED = re.compile(
    r"(?i)(fully |all )?(filled|fill|executed|complete|completed|done|settled|traded|confirmed|"
    r"success(ful)?|closed|booked|ausgeführt|exécuté|ejecutada|eseguito|已成|全部成交|約定)\.?|"
)
UNFILLED = re.compile(
    r"(?i)(?!.*part).*(cancel|reject|expire|fail|void|delet|replac|storn|annul|撤).*|"
    r"open|new|pending|working|queued|submitted|accepted|placed|unfilled|offen"
)
# A statement may give each order, then its executions, and then the lots that they closed.
ORDER = re.compile(r"(?i)order|")
PART = re.compile(r"(?i)trade|execution|fill")
REPEAT = re.compile(r"(?i).*(lot|summary|total|wash.?sale)s?")
NOT_STOCKS = re.compile(
    r"(?i)options?|futures?|forex|crypto|warrant|currenc|^(optn?|fut|fop|war|cfds?|fx|call|put)$"
)
BONDS = re.compile(r"(?i)bond|\bbills?\b|fixed.income|anleihe")
OPTION_NAME = re.compile(r"(?i)\d (call|put) \$\d|^(call|put) .*\$\d")


def action(text: str) -> str:
    """What a cell says was done: BUY, SELL, NO_TRADE, REINVESTMENT or REVERSAL, or else ""."""
    text = text.replace("_", " ").casefold()
    return next((said for pattern, said in _ACTIONS.items() if re.search(pattern, text)), "")


def is_trade(text: str) -> bool:
    """Whether a cell is no more than a side, as opposed to a name that contains one."""
    pattern = rf"(?i)((market|limit|stop|you) )?({_PLAIN[BUY]}|{_PLAIN[SELL]})"
    return bool(re.fullmatch(rf"{pattern}( - .*| to \w+| short| market| limit| \d.* @ .*)?", text))
