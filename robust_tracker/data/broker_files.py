"""Files for a broker, and for the next run: a basket of orders, and positions."""

import math
import re
import warnings

import pandas as pd

from robust_tracker.data.holdings import Holdings
from robust_tracker.errors import DataWarning, ParameterError
from robust_tracker.export import csv_text

_BASKET = "Action,Quantity,Symbol,SecType,Exchange,Currency,TimeInForce,OrderType"
# A symbol, its share class and its exchange, as in BRK-B and BT-A.L.
_SYMBOL = re.compile(r"([A-Z\d][A-Z\d&]*)(?:[-/ ]([A-Z]{1,3})|\.([ABCK]))?(\.[A-Z]{1,3})?")
# By Yahoo's suffix for the exchange.
_SUFFIXES = {
    "USD": "",
    "AUD": ".AX",
    "CAD": ".TO .V",
    "CHF": ".SW",
    "DKK": ".CO",
    "EUR": ".AS .BR .DE .F .HE .IR .LS .MC .MI .PA .VI",
    "GBP": ".L",
    "HKD": ".HK",
    "JPY": ".T",
    "NOK": ".OL",
    "SEK": ".ST",
}
_CURRENCIES = {suffix: code for code, text in _SUFFIXES.items() for suffix in text.split(" ")}


def basket_text(orders: pd.DataFrame) -> str:
    """Market orders for the day, as the file that Interactive Brokers' BasketTrader loads.

    `orders` has the columns symbol, side and shares, and may have id and currency.
    """
    lines, cut = [_BASKET + ",OrderRef" * ("id" in orders)], []
    contracts: dict[tuple[str, str], str] = {}
    unsure = []
    for order in orders.to_dict("records"):
        parts = _SYMBOL.fullmatch(str(order["symbol"]).upper())
        currency = order.get("currency")
        if parts and not (isinstance(currency, str) and re.fullmatch("[A-Za-z]{3}", currency)):
            currency = _CURRENCIES.get(parts[4] or "")
        if not (parts and currency):
            raise ParameterError(
                f"A basket file cannot name {order['symbol']!r}, because that is not a ticker or "
                "its exchange is not known. Name the assets as Yahoo does, or write the orders as "
                "plain CSV."
            )
        shares = math.floor(order["shares"] + 1e-6)
        if order["shares"] - shares > 1e-6:
            cut.append(str(order["symbol"]))
        name = parts[1].lstrip("0") if parts[4] == ".HK" else parts[1]
        symbol = f"{name} {parts[2] or parts[3] or ''}".strip()
        other = contracts.setdefault((symbol, currency.upper()), str(order["symbol"]))
        if other != str(order["symbol"]):
            raise ParameterError(
                f"A basket file would write both {other} and {order['symbol']} as {symbol} in "
                f"{currency.upper()}, so the broker could trade the wrong company. Write the "
                "orders as plain CSV, and enter these two yourself."
            )
        if shares and (parts[4] or currency.upper() != "USD"):
            unsure.append(f"{order['symbol']} as {symbol}")
        line = f"{order['side'].upper()},{shares},{symbol},STK,SMART,{currency.upper()},DAY,MKT"
        lines += [f"{line},{order['id']}" if "id" in order else line] * (shares > 0)
    if unsure:
        warnings.warn(
            "Outside the United States, Interactive Brokers' symbols may differ from Yahoo's, "
            "and may name another company: Sanofi is SAN1 there, and SAN is Santander. Check "
            "each of these contracts before you transmit the basket: "
            f"{', '.join(dict.fromkeys(unsure))}.",
            DataWarning,
            stacklevel=3,
        )
    if cut:
        warnings.warn(
            f"A basket file takes whole shares only, so fractions were left out of {len(cut)} of "
            f"the orders, such as {cut[0]}'s. To plan in whole shares, use `whole_shares=True` / "
            "`--whole-shares`.",
            DataWarning,
            stacklevel=3,
        )
    return "\n".join(lines) + "\n"


def positions_text(holdings: Holdings) -> str:
    """Shares and cash as CSV that `read_holdings` reads, with a row for each tax lot if known.

    `read_lots` reads those from the same file. The type keeps a stock named CASH a stock.
    """
    rows = [{"symbol": str(symbol), "shares": count} for symbol, count in holdings.shares.items()]
    if holdings.lots is not None:
        rows = holdings.lots.rename(columns={"date": "acquired"}).to_dict("records")
    rows = [row | {"type": "stock"} for row in rows]
    table = pd.DataFrame([*rows, {"symbol": "Cash", "type": "cash", "value": holdings.cash}])
    columns = dict.fromkeys(["symbol", "type", "shares", "value", *table.columns])
    return csv_text(table.reindex(columns=list(columns)), index=False)
