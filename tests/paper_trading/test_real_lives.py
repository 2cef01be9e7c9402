"""Random lives of a manual account with tax, against a ledger that shares no code with it."""

import copy
import math
import os
import random
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import dump, simulated
from tests.paper_trading.test_durability import die_at_statement, in_child
from tests.paper_trading.test_manual import assert_portfolio_adds_up

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")

WINDOW, BARS, CASH = 6, 50, 30_000.0
OPENING = [(x, f"202{n}-03-01", 101.0 + n, 20.0 + n) for n, x in enumerate("ABCD")]
STOPS = ["missing", "jump"]


class Impossible(Exception):
    pass


@dataclass
class Told:
    """All that the account has been told."""

    bar: int = WINDOW
    fills: dict = field(default_factory=dict)
    events: list = field(default_factory=list)


class Ledger:
    """Each lot is [date, shares, cost]. It knows no wash sale, which only moves a loss in time."""

    def __init__(self, told, table, is_whole):
        self.cash, self.gain, self.lots = CASH, 0.0, defaultdict(list)
        self.table, self.is_whole = table, is_whole
        for symbol, *lot in OPENING:
            self.lots[symbol].append(lot)
        today = f"{table.index[told.bar]:%Y-%m-%d}"
        entries = [(x["date"], 0, self.convert, x) for x in told.events if x["date"] <= today]
        entries += [(x["date"], 1, self.trade, x) for x in told.fills.values()]
        for *_, book, entry in sorted(entries, key=lambda x: x[:2]):
            book(**entry)

    def held(self, symbol, date=None):
        return sum(shares for day, shares, _ in self.lots[symbol] if date in (None, day))

    def trade(self, date, symbol, shares, price, fee=0.0, acquired=None, planned=(), id=None):
        self.cash -= shares * price + fee
        if shares > 0:
            self.lots[symbol].append([date, shares, price + fee / shares])
            return
        if -shares > self.held(symbol, acquired) + 1e-6:
            raise Impossible
        left, self.gain = -shares, self.gain - shares * price - fee
        for day, most in (*planned, (acquired, left)):
            for lot in self.lots[symbol]:
                taken = min(left, most, lot[1]) if day in (None, lot[0]) else 0.0
                lot[1], left, most = lot[1] - taken, left - taken, most - taken
                self.gain -= taken * lot[2]

    def convert(self, date, symbol, into=None, ratio=0.0, cash=0.0, cost_share=1.0):
        old, received = self.lots[symbol], self.held(symbol) * ratio
        if into is None:
            self.trade(date, symbol, -self.held(symbol) or -1e-30, cash)
            return
        price, new = self.table.loc[date, into], []
        self.cash += cash * self.held(symbol)
        for day, shares, cost in old:
            gain = max(min(cash, ratio * price + cash - cost), 0.0)
            new.append([day, shares * ratio, (cost * cost_share - cash + gain) / ratio])
            self.gain += gain * shares
        self.lots[symbol] = [[d, n, c * (1 - cost_share)] for d, n, c in old if cost_share < 1]
        self.lots[into] = sorted(self.lots[into] + new, key=lambda lot: lot[0])
        if self.is_whole and received % 1 > 1e-6:
            self.trade(date, into, math.floor(received + 1e-6) - received, price)


class Life:
    def __init__(self, folder, seed):
        self.random, self.is_whole = random.Random(seed), seed % 2 == 1
        self.table = table = simulated(BARS, "ABCDEN")
        self.dates = dates = list(table.index.strftime("%Y-%m-%d"))
        days = [dates[bar] for bar in self.random.sample(range(WINDOW + 2, WINDOW + 16), 4)]
        split, paid = self.random.choice([1.5, 4, 0.25]), self.random.choice([0.0, 10.0])
        self.events = [
            {"date": days[0], "symbol": "A", "into": "A", "ratio": split},
            {"date": days[1], "symbol": "B", "into": "N", "ratio": 0.25, "cost_share": 0.2},
            {"date": days[2], "symbol": "C", "into": "E", "ratio": 0.8, "cash": paid},
            {"date": days[3], "symbol": "D", "cash": 105.0},
        ]
        table.loc[days[0] :, "A"] /= split
        table.loc[days[1] :, "B"] *= 0.8
        table.loc[table.index < days[1], "N"] = np.nan
        table.loc[days[2] :, "C"] = table.loc[days[3] :, "D"] = np.nan
        table.to_csv(folder / "prices.csv")
        lots = [dict(zip(("symbol", "date", "shares", "cost"), x, strict=True)) for x in OPENING]
        self.account = rt.PaperAccount.init(
            folder / "a.db",
            rt.EqualWeight(WINDOW, rebalance=3),
            folder / "prices.csv",
            index="IDX",
            assets=list("ABCDE"),
            venue="manual",
            holdings=rt.Holdings(cash=CASH, lots=lots),
            execution=rt.Execution(whole_shares=self.is_whole, tax=rt.Tax(lots="fifo")),
            as_of=dates[WINDOW],
        )
        self.account.step(dates[WINDOW])
        self.told, self.past, self.names, self.refusals = Told(), [], iter(range(10**6)), 0

    def ledger(self, told=None):
        return Ledger(told or self.told, self.table, self.is_whole)

    def attempt(self, tell, command):
        """Tell the ledger and the account the same. What one cannot book, the other refuses."""
        told, rows = copy.deepcopy(self.told), dump(self.account.path, "notes")
        tell(told)
        try:
            self.ledger(told)
        except Impossible:
            self.refusals += 1
            with pytest.raises(rt.DataError, match="cannot be short"):
                command()
            assert dump(self.account.path, "notes") == rows
            return
        if self.random.random() < 0.15:
            statement = self.random.randint(5, 60)
            if not in_child(lambda: (die_at_statement(statement), command())):
                self.account.undo()
            assert dump(self.account.path, "notes") == rows
        command()
        self.past.append((self.told, rows))
        self.told = told

    def step(self):
        bar = min(self.told.bar + self.random.choice([1, 1, 2, 4]), BARS - 1)
        if bar > self.told.bar:
            self.attempt(
                lambda told: setattr(told, "bar", bar),
                lambda: self.account.step(self.dates[bar], accept=STOPS),
            )

    def record(self, fill):
        name = f"x{next(self.names)}"
        row = {"id": "", **fill, "fill_id": name}
        row.pop("planned", None)
        taken = [(x["date"], x["symbol"]) for x in self.told.fills.values() if x["shares"] > 0]
        if fill["shares"] < 0 or (fill["date"], fill["symbol"]) not in taken:
            self.attempt(
                lambda told: told.fills.update({name: fill}), lambda: self.account.record_fills(row)
            )

    def fill_orders(self):
        orders, lots = self.account.open_orders(), self.account.lots_to_sell()
        known = {x.get("id") for x in self.told.fills.values()}
        for order in orders[~orders["id"].isin(known)].head(3).itertuples():
            shares = math.floor(order.shares * self.random.choice([1, 0.6]))
            own = lots[lots["id"] == order.id]
            planned = list(zip(own["acquired"].dt.strftime("%Y-%m-%d"), own["shares"], strict=True))
            if shares and order.date == self.dates[self.told.bar]:
                fill = {"id": order.id, "date": order.date, "symbol": order.symbol, "fee": 1.0}
                fill["shares"] = shares if order.side == "buy" else -shares
                self.record(fill | {"price": round(order.reference_price, 2), "planned": planned})

    def trade_unordered(self):
        """On any day so far, and now and then from a named lot or of more than is held."""
        date = self.dates[self.random.randint(WINDOW, self.told.bar)]
        symbol, shares = self.random.choice("ABE"), self.random.choice([7, -5, -20, -150])
        fill = {"date": date, "symbol": symbol, "shares": shares, "fee": 0.5}
        if shares < 0 and self.ledger().lots[symbol] and self.random.random() < 0.5:
            fill["acquired"] = self.random.choice(self.ledger().lots[symbol])[0]
        self.record(fill | {"price": round(self.table.loc[date, symbol], 2)})

    def correct(self):
        if self.told.fills:
            name = self.random.choice(list(self.told.fills))
            old, sent = self.told.fills[name], self.sent()
            changes = self.random.choice(
                [
                    {"price": old["price"] + 1},
                    {"fee": old["fee"] + 1},
                    {"shares": old["shares"] / 2},
                ]
            )
            if self.is_whole and changes.get("shares", 0) % 1:
                return
            self.attempt(
                lambda told: told.fills[name].update(changes),
                lambda: self.account.correct_fill(name, **changes),
            )
            assert self.sent() == sent

    def remove(self):
        if self.told.fills:
            name, sent = self.random.choice(list(self.told.fills)), self.sent()
            self.attempt(lambda told: told.fills.pop(name), lambda: self.account.remove_fill(name))
            assert self.sent() == sent

    def sent(self):
        return self.account.orders(history=True)[["id", "shares", "reference_price"]].to_dict()

    def declare(self):
        """Late, or for the next day."""
        soon = self.dates[min(self.told.bar + 1, BARS - 1)]
        due = [x for x in self.events if x not in self.told.events and x["date"] <= soon]
        if not due:
            return
        event = self.random.choice(due)
        command = self.account.declare_merger
        if "cost_share" in event:
            command = self.account.declare_spin_off
        elif event["symbol"] == event.get("into"):
            command = lambda into, **split: self.account.declare_split(**split)  # noqa: E731
        self.attempt(lambda told: told.events.append(event), lambda: command(**event))

    def undo(self):
        for _ in range(min(self.random.choice([1, 1, 2]), len(self.past))):
            self.account.undo()
            self.told, rows = self.past.pop()
            assert dump(self.account.path, "notes") == rows

    def check(self):
        ledger, held = self.ledger(), self.account.holdings()
        shares = {x: ledger.held(x) for x in ledger.lots if ledger.held(x) > 1e-6}
        assert {x: n for x, n in held.shares.items() if n > 1e-6} == pytest.approx(shares)
        assert held.cash == pytest.approx(ledger.cash, abs=1e-6)
        expected, found = defaultdict(float), defaultdict(float)
        for symbol, lots in ledger.lots.items():
            for date, count, cost in (lot for lot in lots if lot[1] > 1e-6):
                expected[symbol, date, "shares"] += count
                expected[symbol, date, "cost"] += count * cost
        for lot in held.lots.query("shares > 1e-6").itertuples():
            found[lot.symbol, f"{lot.date:%Y-%m-%d}", "shares"] += lot.shares
            found[lot.symbol, f"{lot.date:%Y-%m-%d}", "cost"] += lot.shares * lot.cost
        if not held.realised["disallowed"].any():
            assert found == pytest.approx(expected)
        for key in (key for key in expected | found if key[2] == "shares"):
            assert found[key] == pytest.approx(expected[key])
        # A wash sale adds as much to the lots' cost as to the gains.
        costs = [
            sum(x for key, x in each.items() if key[2] == "cost") for each in (found, expected)
        ]
        assert costs[0] - held.realised["gain"].sum() == pytest.approx(costs[1] - ledger.gain)


def live(folder, seed, rounds=3):
    life = Life(folder, seed)
    moves = [life.step, life.step, life.fill_orders, life.trade_unordered, life.declare] * 2
    moves += [life.correct, life.correct, life.remove, life.undo]
    for _ in range(rounds):
        for move in life.random.sample(moves, len(moves)):
            move()
            life.check()
    life.step()
    life.check()
    assert_portfolio_adds_up(life.account)
    return life


@pytest.mark.parametrize("seed", range(int(os.environ.get("ROBUST_TRACKER_LIVES", 2))))
def test_shares_cash_and_lots_follow_an_independent_ledger(tmp_path, seed):
    life = live(tmp_path, seed)
    assert life.told.fills
    assert len(life.told.events) >= 2
