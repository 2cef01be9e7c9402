"""Random lives of an account, against a ledger that is kept here from its tickets."""

import copy
import dataclasses
import random

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import dump, query, simulated, values

WINDOW, BARS = 6, 60


@dataclasses.dataclass
class Books:
    """What the account should hold and know, by the source's original symbols."""

    cash: float = 5_000.0
    shares: dict = dataclasses.field(default_factory=lambda: {"A": 300.0, "C": 200.0})
    bar: int = WINDOW - 1
    due: float = 0.0  # deposits that wait for the next bar
    paid_in: float = 0.0
    fee: float = 0.001
    declared: set = dataclasses.field(default_factory=set)
    excluded: set = dataclasses.field(default_factory=set)
    names: dict = dataclasses.field(default_factory=lambda: {name: name for name in "ABCDEFG"})
    dividends: dict = dataclasses.field(default_factory=dict)


class Life:
    def __init__(self, folder, seed):
        self.folder, self.random, self.table = (
            folder,
            random.Random(seed),
            simulated(BARS, "ABCDEFG"),
        )
        self.dates = list(self.table.index.strftime("%Y-%m-%d"))
        self.splits = {
            bar: (self.random.choice("ABCD"), self.random.choice([1.25, 2, 0.25]))
            for bar in range(WINDOW + 3, BARS, 11)
        }
        for bar, (name, ratio) in self.splits.items():
            self.table.loc[self.dates[bar] :, name] /= ratio
        self.lists, self.books, self.past = {0: list("ABCD")}, Books(), []
        self.is_whole = seed % 2 == 1
        self.books.paid_in = self.worth(WINDOW)
        self.write_files()
        self.account = rt.PaperAccount.init(
            folder / "a.db",
            rt.EqualWeight(WINDOW, rebalance=1 + seed % 3),
            folder / "prices.csv",
            index="IDX",
            constituents=folder / "members.csv",
            holdings=rt.Holdings(self.books.shares, self.books.cash),
            execution=rt.Execution(fees=0.001, whole_shares=self.is_whole),
            as_of=self.dates[WINDOW],
        )

    def write_files(self):
        """The file has prices only of those that were ever members."""
        listed = sorted({name for names in self.lists.values() for name in names})
        self.table[[*listed, "IDX"]].to_csv(self.folder / "prices.csv")
        rows = [(self.dates[bar], name) for bar, names in self.lists.items() for name in names]
        pd.DataFrame(rows, columns=["Date", "Ticker"]).to_csv(
            self.folder / "members.csv", index=False
        )

    def worth(self, bar):
        prices = self.table.iloc[bar]
        return self.books.cash + sum(n * prices[name] for name, n in self.books.shares.items())

    def remember(self):
        self.past.append((copy.deepcopy(self.books), dump(self.account.path, "notes")))

    def step(self):
        last = min(self.books.bar + self.random.choice([1, 1, 2, 4]), BARS - 1)
        bars = range(self.books.bar + 1, last + 1)
        for bar in set(bars) & set(self.splits) - self.books.declared:
            self.remember()
            name, ratio = self.splits[bar]
            self.account.declare_split(self.books.names[name], ratio, self.dates[bar])
            self.books.declared.add(bar)
        if bars:
            self.remember()
            orders = self.account.step(self.dates[last]).orders
            for bar in bars:
                self.book(bar, orders[orders["date"] == self.dates[bar]])

    def book(self, bar, orders):
        books, prices = self.books, self.table.iloc[bar]
        if bar in self.splits:
            name, ratio = self.splits[bar]
            new = books.shares.get(name, 0.0) * ratio
            books.shares[name] = np.floor(new) if self.is_whole else new
            books.cash += (new - books.shares[name]) * prices[name]
        books.cash += books.dividends.get(bar, 0.0) * books.shares.get("A", 0.0) + books.due
        books.due, books.bar = 0.0, bar
        originals = {new: old for old, new in books.names.items()}
        for order in orders.itertuples():
            name, sign = originals[order.symbol], 1 if order.side == "buy" else -1
            books.shares[name] = books.shares.get(name, 0.0) + sign * order.shares
            books.cash -= order.shares * prices[name] * (sign + books.fee)
        if "rebalance" in set(orders["reason"]):
            members = self.lists[max(start for start in self.lists if start <= bar)]
            held = {name for name, count in books.shares.items() if abs(count) > 1e-6}
            assert held == set(members) - books.excluded
        assert books.cash > -1e-6

    def deposit(self):
        self.remember()
        amount = round(self.random.uniform(-0.3, 0.4) * self.account.status().value, 2)
        self.account.deposit(amount)
        self.books.due += amount
        self.books.paid_in += amount

    def pay_dividend(self):
        bar = self.books.bar + 1
        if WINDOW < bar < BARS and bar not in self.books.dividends:
            self.remember()
            self.account.declare_dividend(self.books.names["A"], 0.5, self.dates[bar])
            self.books.dividends[bar] = 0.5

    def change_members(self):
        if (bar := max(self.books.bar, *self.lists, WINDOW) + 1) < BARS:
            self.lists[bar] = sorted(self.random.sample("ABCDEFG", 4))
            self.write_files()

    def change_settings(self):
        self.remember()
        books, name = self.books, self.random.choice("AB")
        match self.random.randrange(4):
            case 0:
                books.fee = self.random.choice([0.0, 0.002, 0.005])
                self.account.change(execution={"fees": books.fee, "whole_shares": self.is_whole})
            case 1:
                self.account.change(strategy=rt.EqualWeight(4, rebalance=self.random.randint(1, 3)))
            case 2:
                self.account.change(rename={books.names[name]: f"{books.names[name]}X"})
                books.names[name] += "X"
            case 3:
                key = "add" if name in books.excluded else "exclude"
                self.account.change(**{key: books.names[name]})
                books.excluded ^= {name}

    def undo(self):
        for _ in range(min(self.random.choice([1, 1, 3]), len(self.past))):
            self.account.undo()
            self.books, rows = self.past.pop()
            assert dump(self.account.path, "notes") == rows

    def reopen(self):
        self.account = rt.PaperAccount(self.account.path)

    def check(self):
        books, status = self.books, self.account.status()
        held = {books.names[name]: n for name, n in books.shares.items() if abs(n) > 1e-6}
        shown = status.positions["shares"]
        assert shown[shown.abs() > 1e-6].to_dict() == pytest.approx(held, rel=1e-9)
        assert status.cash == pytest.approx(books.cash + books.due, abs=1e-6)
        assert status.value == pytest.approx(self.worth(max(books.bar, WINDOW)) + books.due)
        assert status.paid_in == pytest.approx(books.paid_in)


@pytest.mark.parametrize("seed", range(3))
def test_cash_and_shares_follow_an_independent_ledger(tmp_path, seed):
    life = Life(tmp_path, seed)
    moves = [life.step] * 5 + [life.deposit, life.undo, life.change_settings] * 2
    moves += [life.change_members, life.pay_dividend, life.reopen]
    for _ in range(3):
        for move in life.random.sample(moves, len(moves)):
            move()
            life.check()
    account = life.account
    life.step()
    for book in ("main", "twin"):
        cash = query(account, f"SELECT sum(amount) FROM cash WHERE book = '{book}'").iloc[0, 0]
        last = query(account, f"SELECT cash, max(date) FROM balances WHERE book = '{book}'")
        assert cash == pytest.approx(last.iloc[0, 0], abs=1e-6)
        own = account.portfolio(twin=book == "twin").value()
        np.testing.assert_allclose(own, values(account, book), rtol=1e-9)
    while life.past:
        life.undo()
    life.check()
    with pytest.raises(rt.AccountError, match="nothing to undo"):
        account.undo()
