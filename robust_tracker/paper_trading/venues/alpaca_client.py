"""Requests to Alpaca's paper service, and to no other.

alpaca-py sets no time-out, repeats an order after a 504, sends shares as floats and cannot list
activities. The standard library follows no redirect and no proxy, so the keys reach one host.
"""

import http.client
import ipaddress
import json
import os
import re
from collections.abc import Iterator
from contextlib import closing
from time import sleep
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from robust_tracker.paper_trading.errors import AccountError

PAPER_HOST = "paper-api.alpaca.markets"
_ADDRESS = "APCA_API_BASE_URL"
_KEYS = {"APCA-API-KEY-ID": "APCA_API_KEY_ID", "APCA-API-SECRET-KEY": "APCA_API_SECRET_KEY"}
TIMEOUT = 20.0
# The seconds before each attempt. Together they outlast the minute of the rate limit.
_PAUSES = (0, 1, 2, 4, 8, 16, 32)
PAGE_SIZE, _MOST_PAGES = 100, 10_000
RESET = (
    "A reset at Alpaca makes a new account, with new keys. After one, open a new account with "
    "`paper init`; this one's record stays readable."
)


class Refused(AccountError):
    """The broker will not take an order, and has not taken it."""


class _NoAnswer(Exception):
    """A time-out, a rate limit or a server's fault. The request may have had its effect."""


def _endpoint() -> tuple[bool, str, int | None]:
    """Whether to encrypt, the host and the port."""
    try:
        url = urlsplit(os.environ.get(_ADDRESS) or f"https://{PAPER_HOST}")
        host, port = "127.0.0.1" if url.hostname == "localhost" else url.hostname or "", url.port
        is_plain = "@" not in url.netloc and url.path.rstrip("/") in ("", "/v2")
        if is_plain and (url.scheme, host, port or 443) == ("https", PAPER_HOST, 443):
            return True, host, 443
        if is_plain and url.scheme in ("http", "https") and ipaddress.ip_address(host).is_loopback:
            return url.scheme == "https", host, port or (443 if url.scheme == "https" else 80)
    except ValueError:
        pass
    raise AccountError(
        f"{_ADDRESS} must be https://{PAPER_HOST} or a loopback address, so that no real money "
        "can be traded. Unset the variable to use the paper service."
    )


def _key(variable: str) -> str:
    if not re.fullmatch(r"[!-~]+", key := os.environ.get(variable, "").strip()):
        raise AccountError(
            f"The environment variable {variable} is missing, or is not a valid key. Set "
            f"{' and '.join(_KEYS.values())} to the keys of your paper account at Alpaca."
        )
    return key


class Client:
    """Every method may be called again after any failure."""

    def __init__(self) -> None:
        self._encrypts, self._host, self._port = _endpoint()
        self._keys = {header: _key(variable) for header, variable in _KEYS.items()}

    def get(self, path: str, **query: Any) -> Any:
        """The answer, which must exist."""
        if (found := self.find(path, **query)) is None:
            raise AccountError(f"Alpaca answered 404 (not found) for /v2/{path}. Check {_ADDRESS}.")
        return found

    def find(self, path: str, **query: Any) -> Any:
        """The answer, or None if there is no such thing."""
        target = quote(path, safe="/:") + f"?{urlencode(query)}" * bool(query)
        status, answer = self._patiently(lambda: self._request("GET", target, allowed=(404,)))
        return answer if status == 200 else None

    def order(self, client_id: str) -> Any:
        return self.find("orders:by_client_order_id", client_order_id=client_id)

    def cancel(self, broker_id: str) -> None:
        """Ask to cancel an order. One that has just ended cannot be, which is as good."""
        path = f"orders/{quote(broker_id, safe='')}"
        self._patiently(lambda: self._request("DELETE", path, allowed=(404, 422)))

    def submit(self, order: dict[str, str]) -> Any:
        """Place an order that the broker does not have. After any doubt, look for it first."""
        attempts = 0

        def attempt() -> Any:
            nonlocal attempts
            attempts += 1
            if attempts > 1 and (found := self.order(order["client_order_id"])):
                return found
            status, answer = self._request("POST", "orders", order, allowed=(400, 403, 404, 422))
            # If an earlier attempt arrived late, Alpaca refuses this one as a repeat. So after a
            # refusal, look the order up.
            if found := answer if status == 200 else self.order(order["client_order_id"]):
                return found
            raise Refused(answer)

        return self._patiently(attempt)

    def activities(self, after: str | None) -> Iterator[Any]:
        """Fills and cash movements from a date on, the oldest first."""
        query: dict[str, Any] = {"direction": "asc", "page_size": PAGE_SIZE}
        query |= {"after": f"{after}T00:00:00Z"} if after else {}
        # A short page need not be the last.
        for _ in range(_MOST_PAGES):
            page = self.get("account/activities", **query)
            if not page or page[-1]["id"] == query.get("page_token"):
                return
            yield from page
            query["page_token"] = page[-1]["id"]
        raise AccountError("Alpaca's list of activities does not end. Try again later.")

    def _patiently(self, attempt: Any) -> Any:
        for pause in _PAUSES:
            if pause:
                sleep(pause)
            try:
                return attempt()
            except _NoAnswer as error:
                fault = str(error)
        raise AccountError(
            f"Alpaca does not answer ({fault}). Try again later: no order is lost or sent twice."
        )

    def _request(
        self, method: str, path: str, body: Any = None, *, allowed: tuple[int, ...]
    ) -> tuple[int, Any]:
        """The status, and the answer. With an `allowed` status of error, that is its message."""
        kind = http.client.HTTPSConnection if self._encrypts else http.client.HTTPConnection
        headers = {**self._keys, "Content-Type": "application/json"}
        try:
            with closing(kind(self._host, self._port, timeout=TIMEOUT)) as connection:
                connection.request(method, f"/v2/{path}", body and json.dumps(body), headers)
                response = connection.getresponse()
                status, text = response.status, response.read().decode(errors="replace")
            if status in (200, 204):
                return status, json.loads(text) if status == 200 else None
        except (OSError, http.client.HTTPException, ValueError) as error:
            raise _NoAnswer(type(error).__name__) from None
        if status in (408, 429) or status >= 500:
            raise _NoAnswer(f"status {status}")
        if status in allowed:
            return status, self._message(status, text)
        remedy = f"Check that {' and '.join(_KEYS.values())} are the keys of a paper account."
        remedy += f" {RESET}" if status == 401 else ""
        raise AccountError(f"Alpaca refused a request: {self._message(status, text)}. {remedy}")

    def _message(self, status: int, text: str) -> str:
        """The broker's own words, which must not carry a key into a note or a log."""
        try:
            words = str(json.loads(text)["message"])
        except (ValueError, KeyError, TypeError):
            words = "no reason given"
        for key in sorted(self._keys.values(), key=len, reverse=True):
            words = words.replace(key, "***")
        return f"{words[:200].rstrip('.')} (status {status})"
