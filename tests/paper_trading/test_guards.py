"""Safeguards, dry runs and bad arguments."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from robust_tracker.paper_trading.errors import AccountError, StepStopped
from tests.paper_trading.helpers import WINDOW, open_on, simulated

RULE = """
from dataclasses import dataclass

import robust_tracker as rt

@dataclass
class OnlyOne(rt.Tracker):
    window: int = 12

    def choose_weights(self, window):
        return {"A": 1.0}
"""


def stops_until_accepted(account, as_of, reasons, message):
    before = account.path.read_bytes()
    others = {"stale", "missing", "jump", "turnover", "strategy"} - set(reasons)
    with pytest.raises(StepStopped, match=message) as stop:
        account.step(as_of, accept=others)
    assert stop.value.reasons == reasons
    assert account.path.read_bytes() == before
    assert account.step(as_of, accept=reasons).bars
    assert any(note.startswith(f"Accepted ({reasons[0]})") for note in account.status().notes)


def test_old_prices(tmp_path, table):
    account = open_on(tmp_path, table)
    assert account.step("2024-02-28", dry_run=True).bars[-1] == "2024-02-23"
    stops_until_accepted(account, "2024-02-29", ("stale",), "of 2024-02-23, 6 days before")
    with pytest.raises(StepStopped, match="days before 2025-06-0"):
        account.step()


def test_weekly_rows_may_be_a_week_older(tmp_path, table):
    table.index = pd.date_range(end="2024-02-23", periods=len(table), freq="W-FRI", name="Date")
    account = open_on(tmp_path, table)
    assert account.step("2024-03-06", dry_run=True).bars[-1] == "2024-02-23"
    stops_until_accepted(account, "2024-03-07", ("stale",), "stale_days allows 12")


def test_a_row_that_repeats_the_last(tmp_path, table):
    table.iloc[15] = table.iloc[14]
    stops_until_accepted(open_on(tmp_path, table), table.index[15], ("stale",), "repeats")


def test_a_column_that_disappears(tmp_path, table):
    account = open_on(tmp_path, table)
    account.step(table.index[15])
    table.drop(columns="C").to_csv(tmp_path / "prices.csv")
    stops_until_accepted(account, table.index[16], ("missing",), "C has no price on 2024-01-23")
    assert account.step(table.index[17]).bars == ["2024-01-24"]


def test_a_week_whose_last_day_is_missing(tmp_path):
    table = simulated(assets="AB")
    table.loc["2024-01-26", "B"] = np.nan
    account = open_on(tmp_path, table, rt.EqualWeight(2), at=14, frequency="weekly")
    stops_until_accepted(account, "2024-01-26", ("missing",), "B has no price on 2024-01-26")
    assert account.status().positions.loc["B", "price"] == table.loc["2024-01-25", "B"]
    assert "B" not in set(account.orders().query("date == '2024-01-26'")["symbol"])


@pytest.mark.parametrize(("symbol", "factor"), [("A", 2 / 3), ("A", 1.5), ("IDX", 100)])
def test_a_jump(tmp_path, table, symbol, factor):
    table.loc[table.index[15] :, symbol] *= factor
    account = open_on(tmp_path, table, rt.EqualWeight(WINDOW))
    stops_until_accepted(account, table.index[17], ("jump",), f"{symbol} moved by .* 2024-01-22")
    assert account.step(table.index[18]).bars


def test_a_jump_across_a_gap_gives_both_reasons(tmp_path, table):
    table.iloc[15, 0] = np.nan
    table.iloc[16:, 0] *= 1.2
    account = open_on(tmp_path, table, jump_limit=0.1)
    stops_until_accepted(account, table.index[17], ("missing", "jump"), "(?s)no price.*moved by")


def test_turnover_but_not_that_of_the_entry(tmp_path, table):
    table.iloc[15:, 0] *= 1.3
    account = open_on(tmp_path, table, rt.EqualWeight(WINDOW), turnover_limit=0.05)
    assert len(account.step(table.index[14]).bars) == 3
    stops_until_accepted(account, table.index[16], ("turnover",), "rebalance of 2024-01-22")


def test_a_strategy_file_that_changes_is_not_run_until_accepted(tmp_path, table):
    file = tmp_path / "rule.py"
    file.write_text(RULE)
    account = open_on(tmp_path, table, file)
    account.step(table.index[14])
    file.write_text("raise RuntimeError")
    with pytest.raises(StepStopped, match=r"rule\.py has changed"):
        account.step(table.index[15])
    file.write_text(RULE.replace('"A"', '"B"'))
    stops_until_accepted(account, table.index[15], ("strategy",), r"rule\.py has changed")
    assert "no longer repeats its decision of 2024-01-19" in account.status().notes[-1]
    assert account.step(table.index[16]).notes == []
    file.unlink()
    with pytest.raises(AccountError, match="Put the file back"):
        account.step(table.index[17])
    assert list(account.status().positions.index) == ["B"]
    assert account.portfolio().held_weights["A"].round().tolist() == [1, 1, 1, 0, 0]


def test_a_dry_run_shows_the_orders_and_writes_nothing(tmp_path, table):
    account = open_on(tmp_path, table)
    before = account.path.read_bytes()
    planned = account.step(table.index[16], dry_run=True)
    assert account.path.read_bytes() == before
    assert len(planned.orders) == 15
    pd.testing.assert_frame_equal(planned.orders, account.step(table.index[16]).orders)


def test_a_jump_in_the_first_window_is_a_warning(tmp_path, table):
    table.iloc[5:, 0] /= 2
    with pytest.warns(rt.DataWarning, match="A moved by .* 2024-01-08"):
        open_on(tmp_path, table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": 5}, "needs 13"),
        ({"tickers": "A"}, "exactly one source"),
        ({"index": "INDX"}, "no column or file 'INDX'"),
        ({"assets": ["Z"]}, "no asset 'Z'"),
        ({"as_of": "yesterday"}, "as_of must be a date"),
        ({"frequency": "hourly"}, "frequency must be"),
        ({"jump_limit": 0}, "jump_limit"),
        ({"turnover_limit": -1}, "turnover_limit"),
        ({"stale_days": 1.5}, "stale_days"),
        ({"dayfrist": True}, "Did you mean 'dayfirst'"),
        ({"membership": pd.DataFrame()}, "needs paths"),
        ({"execution": rt.Execution(fees={"Z": 0.001})}, "names 'Z'"),
        ({"strategy": 3}, "must be a Tracker"),
        ({"strategy": rt.RobustTracker(WINDOW, constraints={"max_weight": 0.1})}, "max_weight"),
        ({"holdings": {"A": 1}}, "must be a Holdings"),
        ({"holdings": rt.Holdings({"Z": 1})}, "no price on 2024-01-17 for the holdings Z"),
        ({"holdings": rt.Holdings({"A": -1})}, "are worth -"),
        ({"exchange": "XNYC"}, "Did you mean 'XNYS'"),
        ({"constituents": pd.DataFrame()}, "needs paths"),
        ({"name": "nowhere/account.db"}, "no folder"),
    ],
)
def test_a_mistake_at_the_opening_leaves_no_file(tmp_path, table, options, message):
    with pytest.raises(rt.TrackerError, match=message):
        open_on(tmp_path, table, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["prices.csv"]


def test_undated_prices_are_refused(tmp_path, table):
    table.to_csv(tmp_path / "p.csv", index=False)
    with pytest.raises(rt.DataError, match="needs dates"):
        rt.PaperAccount.init(tmp_path / "a.db", rt.EqualWeight(2), tmp_path / "p.csv", index="IDX")


def test_a_new_account_has_no_history_yet(tmp_path, table):
    account = open_on(tmp_path, table)
    status = account.status()
    assert (status.date, status.value, status.next_rebalance) == (None, 1e6, "2024-01-17")
    assert account.orders().empty
    with pytest.raises(AccountError, match="no finished period"):
        account.portfolio()
    with pytest.raises(rt.ParameterError, match="Did you mean 'jump'"):
        account.step(accept="jumps")


def test_names_stay_text_in_the_file_and_the_report(tmp_path):
    names = ["x'); DROP TABLE fills;--", "<script>alert(1)</script>", "Ørsted"]
    table = simulated(assets=names)
    account = open_on(tmp_path, table)
    account.step(table.index[-1])
    account.deposit(100, note="<b>mine")
    account.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert set(account.status().positions.index) == set(names)
    assert "Ørsted" in page
    assert names[1] not in page
    status = account.status()
    shown = [f"{status.value:,.2f}", f"{status.positions['target'].iloc[0]:.2%}", "&lt;b&gt;mine"]
    assert all(text in page.partition('id="results"')[0] for text in (*shown, "Recent orders"))
    for precious in (account.path, tmp_path / "prices.csv"):
        with pytest.raises(rt.ParameterError, match="Write to another place"):
            account.report(precious)


def holding_a(folder, table, **options):
    """An account that holds A, and wants nothing else."""
    (folder / "rule.py").write_text(RULE)
    strategy = rt.load_strategy(folder / "rule.py").replace(rebalance=99)
    account = open_on(folder, table, strategy, **options)
    account.step(table.index[14])
    return account


@pytest.mark.parametrize(("factor", "reason"), [(0.5, "jump"), (100, "jump"), (np.nan, "missing")])
def test_only_a_fault_in_a_holding_stops_the_step(tmp_path, table, factor, reason):
    table.loc[table.index[15] :, "B"] *= factor
    table.loc[table.index[16] :, "A"] *= factor
    account = holding_a(tmp_path, table, split_adjusted=True)
    (note,) = account.step(table.index[15]).notes
    assert note.startswith("B ")
    assert "neither holds nor buys" in note
    stops_until_accepted(account, table.index[16], (reason,), "- A ")


def test_a_fall_is_no_split_where_the_source_accounts_for_splits(tmp_path, table):
    table.loc[table.index[15] :, "A"] *= 0.8
    stops_until_accepted(holding_a(tmp_path, table), table.index[15], ("jump",), "5-for-4 split")
    adjusted = holding_a(tmp_path, table, split_adjusted=True, name="b.db")
    assert adjusted.step(table.index[15]).notes == []


def test_notes_are_summed_up_and_leave_out_dividends_of_stocks_not_held(tmp_path, table):
    paid = pd.DataFrame({"A": [0.1] * 3 + [0], "B": 0.2, "C": 0.3}, table.index[[15, 16, 17, 18]])
    paid.to_csv(tmp_path / "d.csv")
    table.loc[table.index[19] :, ["B", "C", "D"]] *= 2
    account = holding_a(tmp_path, table, dividends=tmp_path / "d.csv")
    assert account.step(table.index[19]).notes == [
        "Booked dividends of A.",
        "The prices of B, C, D made unusual moves. The step went on, because the account neither "
        "holds nor buys them.",
    ]


@pytest.mark.parametrize(
    ("falls", "stops"), [([0.8, 0.8], False), ([0.64, 1], True), ([1, 0.01], True)]
)
def test_with_adjusted_closes_a_week_must_have_jumped_in_one_day(tmp_path, falls, stops):
    table = simulated(assets="AB")
    for day, fall in zip(("2024-01-24", "2024-01-26"), falls, strict=True):
        table.loc[day:, "A"] *= fall
    account = open_on(
        tmp_path, table, rt.EqualWeight(2), at=14, frequency="weekly", split_adjusted=True
    )
    if stops:
        stops_until_accepted(account, "2024-01-26", ("jump",), "A moved by")
    else:
        assert account.step("2024-01-26").notes == []
