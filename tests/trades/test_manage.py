"""A fund outside the index, in a trade list as in a paper account."""

import json

import pandas as pd
import pytest

import robust_tracker as rt
from tests.cli.running import run
from tests.paper_trading.helpers import simulated
from tests.test_one_runner import signed

pytestmark = pytest.mark.filterwarnings("ignore:The weights ")

TABLE = simulated(40, "ABCDEF").assign(FUND=lambda x: x["IDX"] * 3 + x["B"])
DAY, STOCKS = TABLE.index[-1], list("ABCDEF")
LOTS = [
    {"symbol": "FUND", "date": "2019-03-01", "shares": 200, "cost": 150.0},
    {"symbol": "A", "date": "2023-11-01", "shares": 100, "cost": 130.0},
]
COSTS = rt.Execution(fees=0.001, whole_shares=True, tax=rt.Tax(), cash_placement="gaps")


def market():
    return rt.Market(TABLE.drop(columns="IDX"), TABLE["IDX"], dividends=pd.DataFrame())


@pytest.mark.parametrize(
    ("strategy", "is_kept"),
    [
        (rt.RobustTracker(26, max_assets=4, constraints={"long_only": True}), False),
        (rt.HarvestTracker(26, max_assets=4, max_gains=0), True),
    ],
)
def test_a_managed_fund_gets_the_accounts_orders(tmp_path, strategy, is_kept):
    TABLE.to_csv(tmp_path / "prices.csv")
    held = rt.Holdings(cash=30_000, lots=LOTS)
    options = {"index": "IDX", "assets": STOCKS, "holdings": held, "execution": COSTS, "as_of": DAY}
    account = rt.PaperAccount.init(tmp_path / "a.db", strategy, tmp_path / "prices.csv", **options)
    plan = strategy.plan(market(), held, COSTS, as_of=DAY, manage=["FUND"])
    assert signed(plan.orders) == signed(account.step(DAY).orders)
    assert ("FUND" in plan.after.shares) == is_kept
    assert plan.value == pytest.approx(account.status().paid_in)


def test_by_default_it_is_left_alone_and_the_note_names_the_setting(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "prices.csv")
    (tmp_path / "held.csv").write_text("Symbol,Quantity\nFUND,200\nA,100\n")
    command = ["trades", tmp_path / "prices.csv", "--index", "IDX", "--assets", "A,B,C", "--json"]
    command += ["--window", 26, "--holdings", tmp_path / "held.csv", "--as-of", DAY.date()]
    assert "--manage" in run(capsys, *command).out
    orders = json.loads(run(capsys, *command, "--manage", "FUND").out)["orders"]
    assert [x["shares"] for x in orders if x["symbol"] == "FUND"] == [200]
    with pytest.raises(rt.DataError, match="To manage SPY, the strategy needs its past prices"):
        rt.EqualWeight(26).plan(market(), rt.Holdings({"SPY": 1}, 1), as_of=DAY, manage=["SPY"])
