"""Accounts that trade with a stand-in for Alpaca."""

import collections
import contextlib
import copy
import json
import random
import re
import subprocess
import sys
import threading
import traceback
import warnings
from decimal import Decimal

import jsonschema
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.paper_trading.venues import alpaca_client
from tests.cli.running import run
from tests.examples.pages import ROOT, examples
from tests.paper_trading.fake_alpaca import KEY, SECRET, Broker, Killed
from tests.paper_trading.helpers import WINDOW, open_on, simulated
from tests.paper_trading.test_manual import DAYS, FIRST, assert_portfolio_adds_up, flat


class Desk:
    """An account and its broker, on the same prices."""

    def __init__(self, folder, service, table, strategy=None, **options):
        self.service, self.table = service, table
        self.set_day(table.index[options.get("at", WINDOW)], is_open=False)
        options = {"venue": "alpaca", "execution": None} | options
        self.account = open_on(
            folder, table, strategy or rt.EqualWeight(WINDOW, rebalance=4), **options
        )

    @property
    def broker(self):
        return self.service.broker

    def set_day(self, day, *, is_open, drift=1.0):
        prices = self.table.loc[day].rename(lambda name: name.replace("-", ".")) * drift
        self.broker.close()
        self.broker.set_day(str(pd.Timestamp(day).date()), prices, is_open=is_open)

    def step(self, day, *, is_open=True, **options):
        self.set_day(day, is_open=is_open)
        return self.account.step(day, **options)

    def assert_equal_books(self, ignored=()):
        holdings = self.account.holdings()
        ours = {name.replace("-", "."): n for name, n in holdings.shares.items()}
        theirs = {k: float(n) for k, n in self.broker.shares.items() if n and k not in ignored}
        assert ours == pytest.approx(theirs, abs=1e-8)
        assert holdings.cash == pytest.approx(float(self.broker.cash), abs=0.005)

    def sent(self):
        return [(x["side"], x["symbol"], float(x["qty"])) for x in self.broker.orders]


def drifting():
    """From the second decision on, A is dearer and must be sold for B."""
    table = flat()
    table.loc[DAYS[14] :, "A"] += 10
    return table


def live_a_year(folder, service, seed, frequency="weekly"):
    rng, table = random.Random(seed), simulated(330, ["A", "BRK-B", "C", "D", "E"])
    split = table.index[142]
    table.loc[split:, "C"] /= 2
    broker = service.broker = Broker(seed=seed)
    broker.part_fills, broker.rejections, broker.stalls, broker.whole_only = 0.3, 0.05, 0.2, {"D"}
    broker.applies_splits, broker.fee_rate = True, Decimal("0.0000278")
    strategy = rt.RobustTracker(7, rebalance=4, constraints={"long_only": seed % 2 == 1})
    desk = Desk(folder, service, table, strategy, at=64, frequency=frequency)
    desk.account.declare_split("C", 2, split)
    desk.account.declare_dividend("A", 1.0, table.index[100])
    faults, seen = [(429, False), (504, True), (504, False), ("drop", True)], collections.Counter()

    def fault(method, path):
        if rng.random() < (0.3 if method == "POST" else 0.03):
            seen[chosen := rng.choice(faults)] += 1
            return chosen

    def step(day):
        service.kill_in = rng.randint(1, 60)
        try:
            desk.account.step(day)
        except Killed:
            seen["kill"] += 1
            desk.account.step(day)
        service.kill_in = None

    service.fault = fault
    for n, day in enumerate(table.index[64:]):
        desk.set_day(day, is_open=True, drift=rng.uniform(0.997, 1.003))
        broker.refused = {"E"} if 55 < n < 70 else set()
        if day == split:
            broker.split("C", 2)
        if n % 70 == 30:
            broker.pay("FEE", "-1.25"), broker.pay("CSD" if n < 150 else "CSW", 150 - n)
        if len(desk.account.open_orders()) and day.day_of_week < 3:
            step(day)
        broker.close()
        if day.day_of_week == 4 or frequency == "daily":
            step(day)
            desk.assert_equal_books()
    return desk, seen


def test_a_year_of_faults_ends_with_equal_books(tmp_path, service, request):
    desk, seen = live_a_year(tmp_path, service, seed=0)
    orders, broker = desk.account.orders(history=True).set_index("id"), desk.broker
    assert len(seen) == 5
    assert min(seen.values()) >= 5
    assert {"filled", "expired", "rejected"} <= set(orders["status"])
    assert "short sale" in set(orders["reason"])
    assert any("page_token" in query and answer for _, _, query, _, _, answer in service.traffic)

    theirs = {x["client_order_id"].split("-", 2)[2]: x for x in broker.orders}
    assert len(theirs) == len(broker.orders) > 50
    filled = {name: float(order["filled_qty"]) for name, order in theirs.items()}
    assert orders["filled"].to_dict() == pytest.approx(dict.fromkeys(orders.index, 0) | filled)
    unsent = orders.drop(list(theirs))
    assert set(unsent["status"]) <= {"rejected", "cancelled", "open"}
    assert desk.account.status().paid_in == pytest.approx(100_000 + 120 + 50 - 20 - 90)
    assert_portfolio_adds_up(desk.account)
    assert not re.search(f"{KEY}|{SECRET}".encode(), desk.account.path.read_bytes())
    check_traffic(service.traffic, request)


def check_traffic(traffic, request):
    """Hold each request, and each answer of the stand-in, to Alpaca's own description."""
    data_dir = request.getfixturevalue("data_dir")

    def with_nulls(part):
        if part.get("nullable") is True and "type" in part:
            part["type"] = [part["type"], "null"]
        return part

    text = (data_dir / "alpaca" / "trading-api.json").read_text(encoding="utf-8")
    description = json.loads(text, object_hook=with_nulls)
    validator = jsonschema.Draft4Validator(description, format_checker=jsonschema.FormatChecker())

    def check(value, holder):
        schema = holder["content"]["application/json"]["schema"] if "content" in holder else None
        validator.evolve(schema=schema or holder["schema"]).validate(value)

    # Many requests differ only in their figures.
    shapes = {re.sub(r"[\da-f]+", "0", str(exchange)): exchange for exchange in traffic}
    for method, path, query, body, status, answer in shapes.values():
        (operation,) = (
            operations[method.lower()]
            for pattern, operations in description["paths"].items()
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", pattern), path)
        )
        parameters = {x["name"]: x for x in operation.get("parameters", []) if x["in"] == "query"}
        assert {name for name, x in parameters.items() if x.get("required")} <= query.keys()
        for name, value in query.items():
            check(int(value) if value.isdecimal() else value, parameters[name])
        if body is not None:
            check(body, operation["requestBody"])
            known = operation["requestBody"]["content"]["application/json"]["schema"]["properties"]
            assert body.keys() <= known.keys()
        if status == 200:
            check(answer, operation["responses"]["200"])
        else:
            assert status == 404 or str(status) in operation["responses"]


def test_a_kill_or_a_fault_at_each_request_doubles_and_loses_nothing(tmp_path, service, request):
    """The step books fills, cancels a live order, sells and buys."""
    desk = Desk(tmp_path, service, drifting())
    desk.step(FIRST, is_open=False)
    desk.set_day(DAYS[16], is_open=True)
    desk.broker.fill("A", 490, first := desk.broker.orders[0])
    first.update(status="partially_filled", filled_qty="490")
    desk.broker.stalled.add(first["id"])
    desk.broker.trade(), desk.broker.trade()
    file, broker, before = desk.account.path.read_bytes(), desk.broker, len(service.traffic)

    def outcome(kill=None, fault=None):
        desk.account.path.write_bytes(file)
        service.broker, service.kill_in = copy.deepcopy(broker), kill
        failed = collections.Counter()

        def spoil(*target):
            """Each request fails at its first attempt. A failed order is then looked up."""
            failed[target] ^= 1
            return fault if failed[target] else None

        service.fault = spoil
        if kill:
            with pytest.raises(Killed):
                desk.account.step(DAYS[16])
        assert desk.account.step(DAYS[16]).open_orders.empty
        desk.assert_equal_books()
        return desk.sent()

    expected, requests = outcome(), len(service.traffic) - before
    assert [order[:2] for order in expected[2:]] == [("sell", "A"), ("buy", "B")]
    assert [x["status"] for x in desk.broker.orders] == ["canceled", *["filled"] * 3]
    for n in range(1, requests + 1):
        assert outcome(kill=n) == expected, n
    for fault in ((429, False), (504, True), (504, False), ("drop", True)):
        assert outcome(fault=fault) == expected, fault
    check_traffic(service.traffic, request)


def test_a_process_that_is_killed_just_as_its_order_arrives(tmp_path, service):
    desk = Desk(tmp_path, service, flat())
    service.fault = lambda method, _: (lambda: step.kill() or "drop", True) * (method == "POST")
    arguments = ["paper", "step", desk.account.path, "--as-of", FIRST]
    step = subprocess.Popen([sys.executable, "-m", "robust_tracker", *arguments])
    assert step.wait() != 0
    assert len(desk.sent()) == 1
    service.fault = lambda *_: None
    desk.step(FIRST)
    assert [order[1] for order in desk.sent()] == ["A", "B"]
    desk.assert_equal_books()


def test_an_order_whose_answer_comes_too_late_is_not_sent_again(tmp_path, service, monkeypatch):
    desk, over = Desk(tmp_path, service, flat()), threading.Event()
    monkeypatch.setattr(alpaca_client, "TIMEOUT", 0.2)
    service.fault = lambda method, _: (lambda: over.wait() and "drop", True) * (method == "POST")
    desk.step(FIRST)
    over.set()
    assert [method for method, *_ in service.traffic].count("POST") == 2
    desk.assert_equal_books()


def test_a_broker_that_stays_silent_leaves_the_orders_for_the_next_step(tmp_path, service):
    desk = Desk(tmp_path, service, flat())
    service.fault = lambda method, _: (429, False) * (method == "POST")
    with pytest.raises(rt.AccountError, match=r"does not answer \(status 429\)"):
        desk.step(FIRST)
    assert (sum(service.waits), len(desk.account.open_orders()), desk.sent()) == (63, 2, [])
    service.fault = lambda *_: None
    assert desk.step(FIRST).notes == ["Sent 2 orders to Alpaca.", "Booked 2 fills from Alpaca."]


def test_purchases_wait_for_the_sales_and_are_sized_by_the_cash(tmp_path, service):
    desk = Desk(tmp_path, service, drifting(), execution={"whole_shares": True})
    assert len(desk.step(FIRST, dry_run=True).open_orders) == 2
    assert desk.sent() == []
    desk.step(FIRST)
    assert desk.sent() == [("buy", "A", 495), ("buy", "B", 990)]
    result = desk.step(DAYS[16], is_open=False)
    assert list(result.open_orders["shares"]) == [18, 59]
    assert desk.sent()[2:] == [("sell", "A", 18)]
    assert "Step again while the market is open" in result.notes[-1]
    desk.set_day(DAYS[16], is_open=True, drift=0.9)
    desk.broker.prices["B"] = Decimal(55)
    desk.account.step(DAYS[16])
    assert desk.sent()[3:] == [("buy", "B", (1000 + 18 * 99) // (55 * 1.01))]
    desk.assert_equal_books()
    with pytest.raises(rt.AccountError, match="cannot be taken back"):
        desk.account.undo()
    with pytest.raises(rt.ParameterError, match="Move the money there"):
        desk.account.deposit(5)
    desk.account.close()
    desk.step(DAYS[17])
    assert (desk.account.status().closed, any(desk.broker.shares.values())) == (True, False)


def test_purchases_that_no_step_could_send_earn_a_warning(tmp_path, service):
    desk = Desk(tmp_path, service, drifting())
    desk.step(FIRST), desk.step(DAYS[16], is_open=False)
    with pytest.warns(rt.TrackerWarning, match=r"expired unsent \(1\)"):
        desk.step(DAYS[20])
    desk.assert_equal_books()


def test_it_opens_with_what_the_broker_holds_and_follows_a_replaced_order(tmp_path, service):
    service.broker.set_day(DAYS[10], {"A": 100}, is_open=False)
    service.broker.fill("A", 100)
    desk = Desk(tmp_path, service, flat())
    assert desk.account.holdings() == rt.Holdings({"A": 100}, 90_000)
    desk.step(FIRST, is_open=False)
    old = desk.broker.orders[0]
    desk.broker.orders.append(old | {"id": "new", "client_order_id": "own", "qty": "7"})
    old.update(status="replaced", replaced_by="new")
    desk.step(DAYS[13])
    assert desk.account.orders()[["status", "filled"]].iloc[0].tolist() == ["filled", 7]
    desk.assert_equal_books()


@pytest.mark.parametrize(
    ("change", "message", "paid_in"),
    [
        (lambda broker: broker.shares.update(A=Decimal(490)), "490 shares of A", -500),
        (lambda broker: setattr(broker, "cash", broker.cash + 1), "1,001.00 in cash", 1),
        (lambda broker: broker.fill("IDX", 3), "IDX, which this account does not trade", -30),
    ],
)
def test_a_difference_stops_the_step_until_accepted(tmp_path, service, change, message, paid_in):
    desk = Desk(tmp_path, service, flat(), execution={"whole_shares": True})
    desk.step(FIRST)
    change(desk.broker)
    before = desk.account.path.read_bytes()
    with pytest.raises(rt.StepStopped, match=message) as stop:
        desk.step(DAYS[16])
    assert stop.value.reasons == ("broker",)
    assert (desk.account.path.read_bytes(), len(desk.sent())) == (before, 2)
    assert any(message in note for note in desk.step(DAYS[16], accept="broker").notes)
    desk.step(DAYS[20])
    desk.assert_equal_books(ignored=["IDX"])
    assert desk.account.status().paid_in == pytest.approx(100_000 + paid_in)


def test_the_manuals_check_makes_one_small_order(tmp_path, service, yahoo, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    yahoo.any_ticker = True
    service.broker.set_day(str(yahoo.now.date()), {"AAPL": 100}, is_open=True)
    for line in examples(ROOT / "docs" / "real-orders.md", "console")[-1].commands():
        with warnings.catch_warnings(action="ignore", category=rt.TrackerWarning):
            run(capsys, *line[2:])
    (order,) = rt.PaperAccount("check.db").orders().itertuples()
    assert (order.status, len(service.broker.orders)) == ("filled", 1)
    assert order.filled * order.reference_price == pytest.approx(100)


def test_the_keys_stay_out_of_errors(tmp_path, service, monkeypatch):
    desk = Desk(tmp_path, service, flat())
    for secret, message in (
        ("wrong0secret", "status 401"),
        ("two\nlines0secret", "is not a valid key"),
    ):
        monkeypatch.setenv("APCA_API_SECRET_KEY", secret)
        with pytest.raises(rt.AccountError, match=message) as error:
            desk.step(FIRST)
        assert not re.search(f"{KEY}|0secret", "".join(traceback.format_exception(error.value)))
    monkeypatch.setenv("APCA_API_SECRET_KEY", SECRET)
    service.fault = lambda *_: (307, False)
    with pytest.raises(rt.AccountError, match="status 307"):
        desk.step(FIRST)
    service.fault, desk.broker.id = lambda *_: None, "another"
    with pytest.raises(rt.AccountError, match="another account at Alpaca"):
        desk.step(FIRST)


@pytest.mark.parametrize(
    ("address", "is_allowed"),
    [
        ("", True),
        ("https://paper-api.alpaca.markets/v2", True),
        ("http://localhost:8123", True),
        ("http://[::1]:8123/", True),
        ("https://api.alpaca.markets", False),
        ("http://paper-api.alpaca.markets", False),
        ("https://paper-api.alpaca.markets:8443", False),
        ("https://paper-api.alpaca.markets.example.invalid", False),
        ("https://paper-api.alpaca.markets@example.invalid", False),
        ("http://127.0.0.1.example.invalid", False),
        ("http://192.0.2.1", False),
        ("paper-api.alpaca.markets", False),
    ],
)
def test_only_the_paper_service_and_loopback_are_allowed(monkeypatch, address, is_allowed):
    """Making a client sends nothing, and here no socket can even be made."""
    monkeypatch.setattr("socket.socket", None)
    monkeypatch.setattr("socket.create_connection", None)
    monkeypatch.setenv("APCA_API_BASE_URL", address)
    monkeypatch.setenv("APCA_API_KEY_ID", KEY)
    monkeypatch.setenv("APCA_API_SECRET_KEY", SECRET)
    refusal = pytest.raises(rt.AccountError, match="no real money")
    with contextlib.nullcontext() if is_allowed else refusal:
        alpaca_client.Client()


def test_alpaca_takes_only_dollars(tmp_path, service):
    with pytest.raises(rt.ParameterError, match="USD only"):
        Desk(tmp_path, service, simulated(), currencies={"*": "EUR"})
