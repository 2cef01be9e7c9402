"""Send open orders to Alpaca: sales first, and then the purchases that the cash can pay.

An order is in the account's file before it is sent, and the broker is asked for it by its id before
it is sent. So the file need not know what a killed step has done.
"""

import math
import re
from typing import Any

from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.rows import Note
from robust_tracker.paper_trading.store.schema import CANCELLED, EXPIRED, FILLED, REJECTED
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues import alpaca_client
from robust_tracker.paper_trading.venues.alpaca_client import Client, Refused
from robust_tracker.paper_trading.venues.orders import DUST, SHORT_SALE, Order
from robust_tracker.paper_trading.venues.statement import assets_of

# Any other status of the broker's means that the order may still be filled.
OUTCOMES = {"filled": FILLED, "canceled": CANCELLED, "expired": EXPIRED, "rejected": REJECTED}
_POLLS, _POLL_SECONDS = 30, 2
_MOST_REPLACEMENTS = 100
# Purchases are sized as if prices had risen by this factor.
_CUSHION = 1.01
_LEAST_PURCHASE = 1.0  # in dollars


class OrderDesk:
    """The account's orders at the broker."""

    def __init__(self, client: Client, settings: AccountSettings) -> None:
        self.client, self.settings = client, settings
        self.placed: dict[str, Any] = {}  # the broker's last word on each order that it has
        self.ids: dict[str, str] = {}  # the account's id for each of the broker's
        self._polls, self._held_as = _POLLS, dict[str, str]()

    def is_live(self, order: str) -> bool:
        return order in self.placed and self.placed[order]["status"] not in OUTCOMES

    def look_up(self, order: str) -> None:
        if order not in self.placed or self.is_live(order):
            self._remember(order, self.client.order(self._client_id(order)))

    def cancel(self, orders: list[str]) -> None:
        """Return only when none of these orders can be filled any more."""
        for order in orders:
            self.client.cancel(self.placed[order]["id"])
        if left := self._wait_for(orders, even_if_closed=True):
            raise AccountError(
                f"Alpaca has not yet cancelled order {left[0]}, so the next rebalance cannot be "
                "planned. Step again later."
            )

    def work(self, store: Store, orders: list[Order]) -> list[Note]:
        """Send what can be sent now. While the market is open, wait a minute for the fills."""
        for order in orders:
            self.look_up(order.id)
        unsent, notes = [order for order in orders if order.id not in self.placed], []
        count = len(unsent)
        for _ in range(2 * len(orders)):  # Each round sends an order, or sees one end.
            live = [order for order in orders if self.is_live(order.id)]
            if not (live or unsent):
                break
            is_selling, busy = any(x.left < 0 for x in (*unsent, *live)), {x.symbol for x in live}
            due = [x for x in unsent if (x.left < 0) == is_selling and x.symbol not in busy]
            if due := list({order.symbol: order for order in reversed(due)}.values()):
                notes += self._send(store, due, live)
                unsent = [order for order in unsent if order not in due]
            elif len(self._wait_for([order.id for order in live])) == len(live):
                break
        if sent := count - len(unsent) - sum(note.kind == "not sent" for note in notes):
            notes.append(Note("broker", f"Sent {sent} order{'s' * (sent > 1)} to Alpaca."))
        if unsent:
            text = f"Some orders ({len(unsent)}) will be sent only once earlier orders are filled."
            notes.append(Note("waiting", f"{text} Step again while the market is open."))
        return notes

    def _client_id(self, order: str) -> str:
        return f"{self.settings.broker['prefix']}-{order}"

    def _name_of(self, symbol: str) -> str:
        """The paper service may keep a stock under the symbol that it had before a change."""
        former = [
            _spelled(old) for old, new in self.settings.source.renamed.items() if new == symbol
        ]
        if symbol in self._held_as or not former:
            return self._held_as.get(symbol, _spelled(symbol))
        names = [_spelled(symbol), *reversed(former)]
        return next((x for x in names if self.client.find(f"assets/{x}")), names[0])

    def _remember(self, order: str, found: Any) -> None:
        for _ in range(_MOST_REPLACEMENTS if found else 0):
            self.placed[order], self.ids[found["id"]] = found, order
            if not (found["status"] == "replaced" and found.get("replaced_by")):
                return
            found = self.client.get(f"orders/{found['replaced_by']}")

    def _wait_for(self, orders: list[str], *, even_if_closed: bool = False) -> list[str]:
        """Wait for orders, and return those still open.

        Asking for one at a time spares the rate limit.
        """
        for order in orders:
            self.look_up(order)
            while self.is_live(order) and self._polls:
                if not (even_if_closed or self.client.get("clock")["is_open"]):
                    return list(filter(self.is_live, orders))
                self._polls -= 1
                alpaca_client.sleep(_POLL_SECONDS)
                self.look_up(order)
        return list(filter(self.is_live, orders))

    def _send(self, store: Store, due: list[Order], live: list[Order]) -> list[Note]:
        """Buy the dearest shares first, so that cheaper ones can use what rounding leaves."""
        listed = {position["symbol"]: position for position in self.client.get("positions")}
        names = assets_of(listed, self.settings)
        self._held_as = {asset: str(name) for name, asset in names.items()}
        positions = {asset: listed[name] for name, asset in names.items()}

        def price(order: Order) -> float:
            latest = positions.get(order.symbol, {}).get("current_price")
            return _CUSHION * float(latest or order.price)

        # Buying power would include a margin loan.
        cash = float(self.client.get("account")["cash"])
        for order in (order for order in live if order.left > 0):
            placed = self.placed[order.id]
            cash -= (float(placed["qty"]) - float(placed["filled_qty"])) * price(order)
        needed, notes = sum(order.left * price(order) for order in due), []
        for order in sorted(due, key=price, reverse=True):
            held, shares, most = shares_in(positions.get(order.symbol)), abs(order.left), math.inf
            if order.left > 0:
                most = max(cash, 0.0) / price(order)
                shares *= min(max(cash, 0.0) / needed, 1.0)
                needed = max(needed - order.left * price(order), DUST)
            if held * order.left < 0:
                most = min(most, abs(held))
                shares = most if shares > most - DUST else shares
            elif order.left < 0 and order.reason != SHORT_SALE:
                most = 0.0  # Selling what is not held would open a short position.
            shares = self._rounded(order, min(shares, most), most, held)
            if why_not := self._submit(store, order, shares, price(order)):
                notes.append(Note("not sent", f"Order {order.id} for {order.symbol} {why_not}."))
            elif order.left > 0:
                cash -= shares * price(order)
        return notes

    def _rounded(self, order: Order, shares: float, most: float, held: float) -> float:
        """Alpaca takes nine decimals, but no fractions of some assets, and none in a short."""
        lot = self.settings.costs(order.date).lot_sizes[self.settings.assets.index(order.symbol)]
        if shares == abs(held) and held * order.left < 0:
            return shares
        if not lot and not float(shares).is_integer():
            is_short = held < 0 or (order.left < 0 and not held)
            asset = not is_short and self.client.find(f"assets/{self._name_of(order.symbol)}")
            lot = float(is_short or bool(asset and not asset["fractionable"]))
        if not lot:
            return math.floor(shares * 1e9 + 0.01) / 1e9
        return lot * math.floor(min(round(shares / lot), most / lot + DUST))

    def _submit(self, store: Store, order: Order, shares: float, price: float) -> str:
        """Send an order. If it is too small or is refused, return the reason."""
        if not shares or (order.left > 0 and shares % 1 and shares * price < _LEAST_PURCHASE):
            store.end_orders([order.id], CANCELLED)
            return "was not sent: the order is too small, or the account lacks the cash or shares"
        request = {
            "client_order_id": self._client_id(order.id),
            "symbol": self._name_of(order.symbol),
            "side": "buy" if order.left > 0 else "sell",
            "qty": f"{shares:.9f}".rstrip("0").rstrip("."),
            "type": "market",
            "time_in_force": "day",
        }
        try:
            self._remember(order.id, self.client.submit(request))
        except Refused as refusal:
            store.end_orders([order.id], REJECTED)
            return f"was rejected by Alpaca: {refusal}"
        return ""


def shares_in(position: Any) -> float:
    """The signed shares of one of the broker's positions, or of None."""
    if position is None:
        return 0.0
    return math.copysign(float(position["qty"]), -1 if position["side"] == "short" else 1)


def _spelled(symbol: str) -> str:
    """Yahoo's BRK-B is BRK.B at Alpaca."""
    return re.sub(r"[-/ ](?=[A-Z]$)", ".", symbol.upper())
