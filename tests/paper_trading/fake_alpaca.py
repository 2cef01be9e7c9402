"""A stand-in for Alpaca's paper service on a loopback port. It keeps its own book in decimals."""

import copy
import json
import random
import re
import socket
import threading
import uuid
from contextlib import contextmanager
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit

from robust_tracker.paper_trading.venues import alpaca_client

KEY, SECRET = "PKSTANDIN0KEY", "standin0secret0value"
_CONNECT = socket.socket.connect
_FINAL = ("filled", "canceled", "expired", "rejected", "replaced")
_PAGE = 7


class Broker:
    """Orders are filled only while the market is open, a little more at each request.

    As users report of the paper service, it applies no split or new symbol unless told to, may
    charge fees on sales, and may list its opening transfer late.
    """

    def __init__(self, cash=100_000, seed=0):
        self.id, self.random = str(uuid.UUID(int=1)), random.Random(seed)
        self.cash, self.shares, self.prices = Decimal(cash), {}, {}
        self.orders, self.activities = [], []
        self.day, self.is_open = "2024-01-01", False
        self.whole_only, self.refused, self.stalled = set(), set(), set()
        self.part_fills = self.rejections = self.stalls = 0.0  # probabilities
        self.applies_splits, self.fee_rate, self._sold = False, Decimal(0), Decimal(0)

    def set_day(self, day, prices, *, is_open):
        self.day, self.is_open = day, is_open
        self.prices = {name: Decimal(f"{x:.4f}") for name, x in dict(prices).items()}

    def close(self):
        """The day's orders get their last fills, or expire."""
        for _ in range(5 * self.is_open):
            self.trade()
        for order in self.live() if self.is_open else []:
            order["status"] = "expired"
        self.is_open = False
        if fee := round(self.fee_rate * self._sold, 2):
            self.pay("FEE", -fee)
        self._sold = Decimal(0)

    def split(self, symbol, ratio):
        if self.applies_splits:
            self.shares[symbol] = self.shares.get(symbol, 0) * Decimal(ratio)

    def list_opening_transfer(self, amount):
        """Its cash has been in the balance from the start."""
        self.pay("JNLC", amount)
        self.cash -= Decimal(amount)

    def live(self):
        return [order for order in self.orders if order["status"] not in _FINAL]

    def trade(self):
        for order in self.live() if self.is_open else []:
            left = Decimal(order["qty"]) - Decimal(order["filled_qty"])
            if order["status"] == "accepted":
                is_rejected = self.random.random() < self.rejections
                order["status"] = "rejected" if is_rejected else "new"
            elif order["status"] == "new" or order["id"] not in self.stalled:
                is_part = left > 2 and self.random.random() < self.part_fills
                shares = left // 2 if is_part else left
                self.fill(order["symbol"], shares if order["side"] == "buy" else -shares, order)
                order["filled_qty"] = f"{Decimal(order['filled_qty']) + shares:f}"
                order["status"] = "partially_filled" if is_part else "filled"
                if is_part and self.random.random() < self.stalls:
                    self.stalled.add(order["id"])

    def fill(self, symbol, shares, order=None):
        price = self.prices[symbol]
        self.shares[symbol] = self.shares.get(symbol, 0) + shares
        self.cash -= round(shares * price, 2)
        self._sold += max(-shares, 0) * price
        self._add_activity(
            activity_type="FILL",
            transaction_time=f"{self.day}T15:00:00.123456Z",
            order_id=order["id"] if order else self._uuid(),
            symbol=symbol,
            side="buy" if shares > 0 else "sell" if self.shares[symbol] >= 0 else "sell_short",
            qty=f"{abs(Decimal(shares)):f}",
            price=str(price),
        )

    def pay(self, kind, amount, **more):
        self.cash += Decimal(amount)
        date = f"{self.day}T00:00:00Z"
        self._add_activity(activity_type=kind, date=date, net_amount=str(amount), **more)

    def _add_activity(self, **fields):
        name = f"{self.day.replace('-', '')}{len(self.activities):09d}::{self._uuid()}"
        self.activities.append({"id": name, **fields})

    def _uuid(self):
        return str(uuid.UUID(int=self.random.getrandbits(128)))

    def answer(self, method, path, query, body):
        self.trade()
        name = path.rpartition("/")[2]
        if (method, path) == ("POST", "/v2/orders"):
            return self._take(body)
        if path.startswith("/v2/orders"):
            key, wanted = ("client_order_id", query["client_order_id"]) if query else ("id", name)
            order = next((order for order in self.orders if order[key] == wanted), None)
            if order is None or method == "GET":
                return (200, order) if order else _error(404, "order not found")
            if order["status"] in _FINAL:
                return _error(422, "order is not cancelable")
            order["status"] = "canceled"
            return 204, None
        if path.startswith("/v2/assets/"):
            flags = dict.fromkeys(("tradable", "marginable", "shortable", "easy_to_borrow"), True)
            asset = {"id": self.id, "class": "us_equity", "exchange": "NYSE", "status": "active"}
            asset |= {"symbol": name, "name": name, "fractionable": name not in self.whole_only}
            return (200, asset | flags) if name in self.prices else _error(404, "asset not found")
        money = {"cash": str(self.cash), "buying_power": str(self.cash + 200_000)}
        return 200, {
            "/v2/account": lambda: {"id": self.id, "status": "ACTIVE", **money},
            "/v2/positions": lambda: [self._position(*x) for x in self.shares.items() if x[1]],
            "/v2/account/activities": lambda: self._page(query),
            "/v2/clock": lambda: {
                "is_open": self.is_open,
                **dict.fromkeys(("timestamp", "next_open", "next_close"), f"{self.day}T15:00:00Z"),
            },
        }[path]()

    def _position(self, symbol, shares):
        figures = "avg_entry_price market_value cost_basis unrealized_pl unrealized_plpc "
        figures += "unrealized_intraday_pl unrealized_intraday_plpc lastday_price change_today"
        return {
            **dict.fromkeys(figures.split(), "0"),
            **{"asset_id": self.id, "exchange": "NYSE", "asset_class": "us_equity"},
            **{"symbol": symbol, "qty": f"{Decimal(shares):f}", "asset_marginable": True},
            "side": "long" if shares > 0 else "short",
            "current_price": str(self.prices[symbol]),
        }

    def _page(self, query):
        listed = [
            each
            for each in self.activities[:: 1 if query["direction"] == "asc" else -1]
            if (each.get("transaction_time") or each["date"]) > query.get("after", "")
        ]
        ids = [None, *(each["id"] for each in listed)]
        return listed[ids.index(query.get("page_token")) :][: min(int(query["page_size"]), _PAGE)]

    def _take(self, body):
        symbol, qty, is_buy = body["symbol"], Decimal(body["qty"]), body["side"] == "buy"
        held = self.shares.get(symbol, 0)
        after = held + (qty if is_buy else -qty)
        if any(order["client_order_id"] == body["client_order_id"] for order in self.orders):
            return _error(422, "client_order_id must be unique")
        if symbol not in self.prices or symbol in self.refused:
            return _error(422, f"asset {symbol} is not tradable")
        if held * after < 0:
            return _error(403, "insufficient qty available for order")
        # These would be the account's mistakes.
        assert re.fullmatch(r"\d+(\.\d{1,9})?", body["qty"])
        assert qty > 0
        assert qty % 1 == 0 or not (symbol in self.whole_only or after < 0)
        assert not any(x["symbol"] == symbol for x in self.live())
        assert not (is_buy and any(x["side"] == "sell" for x in self.live()))
        order = {**body, "id": self._uuid(), "status": "accepted"}
        self.orders.append(order | {"filled_qty": "0", "notional": None})
        return 200, self.orders[-1]


def _error(status, message):
    return status, {"code": status * 100_000 + 10_000, "message": message}


class Killed(BaseException):
    """Ends a step without any handler of errors being able to help."""


class Service:
    """The broker behind HTTP. `fault` may answer in its place, or spoil its answer."""

    def __init__(self):
        self.broker, self.traffic, self.mistakes = Broker(), [], []
        self.fault = lambda method, path: None
        self.lock, self.waits, self.kill_in = threading.Lock(), [], None

    def respond(self, method, target, headers, body):
        """A fault is a status or "drop", and whether the request has had its effect."""
        url = urlsplit(target)
        path, query = unquote(url.path), dict(parse_qsl(url.query))
        sent = (headers["APCA-API-KEY-ID"], headers["APCA-API-SECRET-KEY"])
        if sent != (KEY, SECRET):
            return 401, {"message": f"unknown keys {sent}"}
        status, had_effect = self.fault(method, path) or (None, True)
        if had_effect:
            with self.lock:
                answer = copy.deepcopy(self.broker.answer(method, path, query, body))
                self.traffic.append((method, path, query, body, *answer))
        if callable(status):
            status = status()
        return answer if status is None else (status, {"message": "try again"})


def _handler(service):
    class Handler(BaseHTTPRequestHandler):
        def serve(self):
            text = self.rfile.read(int(self.headers.get("Content-Length") or 0))
            try:
                request = (self.command, self.path, self.headers, json.loads(text or "null"))
                status, answer = service.respond(*request)
            except Exception as error:
                service.mistakes.append((self.path, text, repr(error)))
                status, answer = 400, {"message": "the stand-in objects"}
            if status != "drop":
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                self.end_headers()
                self.wfile.write(b"" if status == 204 else json.dumps(answer).encode())

        do_GET = do_POST = do_DELETE = serve

        def log_message(self, *_):
            pass

    return Handler


@contextmanager
def serving_alpaca(monkeypatch):
    """Point the client at a new stand-in. No other address can be reached, and nothing sleeps."""
    service = Service()
    server = ThreadingHTTPServer(("127.0.0.1", 0), _handler(service))
    address, request = server.server_address, alpaca_client.Client._request

    def connect(wanted, timeout, *_):
        assert wanted == address
        connection = socket.socket()
        connection.settimeout(timeout)
        _CONNECT(connection, address)
        return connection

    def request_or_die(*arguments, **options):
        try:
            return request(*arguments, **options)
        finally:
            if service.kill_in is not None:
                service.kill_in -= 1
                if not service.kill_in:
                    service.kill_in = None
                    raise Killed

    monkeypatch.setattr(socket, "create_connection", connect)
    monkeypatch.setattr(alpaca_client.Client, "_request", request_or_die)
    monkeypatch.setattr(alpaca_client, "sleep", service.waits.append)
    monkeypatch.setenv("APCA_API_BASE_URL", f"http://127.0.0.1:{address[1]}")
    monkeypatch.setenv("APCA_API_KEY_ID", KEY)
    monkeypatch.setenv("APCA_API_SECRET_KEY", SECRET)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield service
    finally:
        server.shutdown()
        server.server_close()
    assert not service.mistakes
