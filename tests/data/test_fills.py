"""A manual account that is given a broker's history, and fills that state their currencies."""

import pandas as pd
import pytest

import robust_tracker as rt
from tests.data.test_trades import HISTORIES

DAYS = pd.bdate_range("2024-03-01", "2024-03-15", name="Date")


@pytest.fixture
def opened(write, tmp_path):
    """An account with 10,000 in cash. AAA costs about 21, and a euro 1.25 dollars or 80 pence."""

    def account(quoted=None, home=None):
        prices = pd.DataFrame({"AAA": [21, 21.1] * 5 + [21], "IDX": range(100, 111)}, DAYS)
        rates = write(pd.DataFrame({"USD": 1.25, "GBP": 0.8}, DAYS).to_csv(), "fx.csv")
        more = {"currency": home, "currencies": {"AAA": quoted}} if home else {}
        made = rt.PaperAccount.init(
            tmp_path / "account.db",
            rt.EqualWeight(5),
            write(prices.to_csv()),
            index="IDX",
            as_of=DAYS[-1],
            venue="manual",
            execution=rt.Execution(cash=10_000),
            **more | ({"fx": rates} if home == "EUR" else {}),
        )
        made.step(DAYS[-1])
        return made

    return account


@pytest.mark.filterwarnings("ignore:.*passed over")
@pytest.mark.parametrize("broker", ["Schwab", "orders with a limit", "statement"])
def test_only_the_trades_of_a_history_are_booked(opened, write, broker):
    account = opened()
    account.record_fills(write(HISTORIES[broker][0], "history.csv"))
    held = account.holdings()
    assert (dict(held.shares), held.cash) == ({"AAA": 18}, pytest.approx(10_000 - 616 + 263.5))


@pytest.mark.parametrize(
    ("quoted", "home", "price", "fee", "paid"),
    [
        ("USD", "EUR", "USD 20", "1", 160 + 1),
        ("USD", "EUR", "USD 20", "USD 1.25", 160 + 1),
        ("USD", "EUR", "20", "€1", 160 + 1),
        ("GBp", "GBP", "£0.20", "£1", 2 + 1),
        ("GBp", "GBP", "GBP 20", "50p", 2 + 0.5),
        ("GBp", "EUR", "20p", "£0.80", 2.5 + 1),
    ],
)
def test_the_currencies_of_a_price_and_a_fee_are_obeyed(opened, quoted, home, price, fee, paid):
    account = opened(quoted, home)
    fill = {"date": "2024-03-18", "symbol": "AAA", "shares": 10, "price": price, "fee": fee}
    account.record_fills(fill)
    assert account.holdings().cash == pytest.approx(10_000 - paid)


@pytest.mark.parametrize(
    ("more", "cause"),
    [({"currency": "EUR"}, "price in EUR, but AAA is quoted in USD"), ({"fee": "£1"}, "in GBP")],
)
def test_a_currency_that_cannot_be_obeyed_is_refused(opened, more, cause):
    fill = {"date": "2024-03-18", "symbol": "AAA", "shares": 10, "price": 16}
    with pytest.raises(rt.DataError, match=cause):
        opened("USD", "EUR").record_fills(fill | more)
