"""The capital gains that funds pay out are long-term gains, from a table, a file or an account."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt

DAYS = pd.bdate_range("2024-01-02", periods=30, name="Date")
STRATEGY = rt.EqualWeight(3, rebalance=100)
EXECUTION = rt.Execution(cash=10_000, tax=rt.Tax(carried_long=250))
READING = {"index": "I", "dividends": "cash"}


@pytest.fixture
def folder(tmp_path):
    """100 shares of the fund receive a dividend of 1 and a capital gain of 3."""
    (tmp_path / "prices").mkdir()
    closes = np.where(DAYS[12] > DAYS, 100.0, 96.0)
    fund = pd.DataFrame({"Close": closes, "Adj Close": 96.0, "Dividends": 0.0}, DAYS)
    fund["Capital Gains"] = 0.0
    fund.loc[DAYS[12], ["Dividends", "Capital Gains"]] = 1.0, 3.0
    fund.to_csv(tmp_path / "prices/FUND.csv")
    fund.assign(**{"Adj Close": np.linspace(50, 51, 30)}).to_csv(tmp_path / "prices/I.csv")
    return tmp_path / "prices"


def figures(portfolio):
    return portfolio.taxes().loc[2024, ["long_term", "dividends", "tax"]].tolist()


def test_a_loss_offsets_a_funds_gain_and_not_its_dividend(folder):
    market = rt.read_market(folder, **READING)
    for each in (market, market.select(start=DAYS[2]), market.resample("weekly")):
        assert each.capital_gains["FUND"].sum() == 3
    assert figures(STRATEGY.backtest(market, EXECUTION)) == pytest.approx([300, 100, 0.238 * 150])


def test_gains_must_be_a_part_of_the_dividends(folder):
    market = rt.read_market(folder, **READING)
    with pytest.raises(rt.DataError, match="Add the gains to the dividends too"):
        rt.Market(market.prices, market.index, capital_gains=market.capital_gains)


@pytest.mark.slow
@pytest.mark.parametrize(("was_apart", "expected"), [(True, [300, 100]), (False, [0, 400])])
def test_an_account_books_a_gain_once(folder, monkeypatch, was_apart, expected):
    path = folder.parent / "account.db"
    with monkeypatch.context() as patch:
        if not was_apart:  # as release 0.3.0 read the file
            patch.setattr(rt.Market, "capital_gains", None)
        account = rt.PaperAccount.init(
            path, STRATEGY, folder, as_of=DAYS[5], execution=EXECUTION, **READING
        )
        account.step(DAYS[20])
    account.step(DAYS[25])
    assert account.holdings().cash == pytest.approx(400)
    assert figures(account.portfolio())[:2] == pytest.approx(expected)
