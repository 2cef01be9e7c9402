"""Declared splits, the index's changes, and the user's."""

import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.paper_trading.helpers import (
    COSTS,
    WINDOW,
    assert_trades_as,
    dump,
    market_of,
    open_on,
    query,
    simulated,
    values,
)

STRATEGY = rt.RobustTracker(WINDOW, rebalance=2, constraints={"long_only": True})
HOLD = rt.EqualWeight(WINDOW, rebalance=100)


def with_split(table, ratio, bar=16):
    split = table.copy()
    split.iloc[bar:, 0] /= ratio
    return split


@pytest.mark.parametrize("ratio", [1.25, 4 / 3, 4, 0.1])
def test_a_split_stops_the_step_and_once_declared_changes_no_value(tmp_path, table, ratio):
    account = open_on(tmp_path, with_split(table, ratio), STRATEGY)
    with pytest.raises(rt.StepStopped, match=r"(?s)A moved by .* 2024-01-23.*paper split") as stop:
        account.step(table.index[20])
    assert stop.value.reasons == ("jump",)
    account.declare_split("A", ratio, table.index[16])
    account.step(table.index[-2])
    expected = STRATEGY.backtest(market_of(table), COSTS).value()[:-1]
    np.testing.assert_allclose(values(account), expected, rtol=1e-9)
    np.testing.assert_allclose(account.portfolio().value(), expected, rtol=1e-9)


def test_a_fall_like_a_split_passes_if_the_index_fell_too_or_nobody_holds_it(tmp_path, table):
    table.iloc[18:] *= 0.8
    strategy = STRATEGY.replace(constraints={"exclude": ["A"]})
    account = open_on(tmp_path, with_split(table, 1.25), strategy)
    assert account.step(table.index[20]).notes == []


def test_a_fall_like_a_split_is_only_a_note_after_a_larger_move(tmp_path, table):
    account = open_on(tmp_path, with_split(with_split(table, 1.25), 0.75, 8), HOLD)
    (note,) = account.step(table.index[20]).notes
    assert "as in a 5-for-4 split. The step went on, because the asset has lately had" in note


def test_a_split_that_was_accepted_as_a_loss_is_mended(tmp_path, table):
    account = open_on(tmp_path, with_split(table, 1.25), HOLD)
    account.step(table.index[20], accept="jump")
    expected = HOLD.backtest(market_of(table), COSTS).value()
    assert "unless you undo" in account.declare_split("A", 1.25, table.index[16])
    assert account.status().value == pytest.approx(expected.loc[table.index[20]], rel=1e-12)
    assert account.step(table.index[-1]).value == pytest.approx(expected.iloc[-1], rel=1e-12)
    portfolio = account.portfolio()
    np.testing.assert_allclose(portfolio.market.prices, table.iloc[:, :-1], rtol=1e-12)
    np.testing.assert_allclose(portfolio.value(), values(account), rtol=1e-12)


@pytest.mark.parametrize("ratio", [1.05, 2])
def test_a_declared_split_that_the_file_then_adjusts_for_counts_once(tmp_path, table, ratio):
    account = open_on(tmp_path, table, HOLD)
    account.step(table.index[15])
    account.declare_split("A", ratio, table.index[16])
    with_split(table, ratio, 0).to_csv(tmp_path / "prices.csv")
    result = account.step(table.index[-1])
    assert "the prices are already adjusted" in result.notes[-1]
    assert result.value == pytest.approx(HOLD.backtest(market_of(table), COSTS).value().iloc[-1])


def write_lists(path, table, lists):
    rows = [
        (table.index[bar].date(), name, 100 * weight, "Energy" if name in "AB" else "Utilities")
        for bar, weights in lists.items()
        for name, weight in weights.items()
    ]
    pd.DataFrame(rows, columns=["Date", "Ticker", "Weight (%)", "Sector"]).to_csv(path, index=False)


@pytest.mark.parametrize("frequency", [None, "weekly"])
def test_an_account_follows_the_index_as_the_backtest_does(tmp_path, frequency):
    rows, path = 1 + 4 * bool(frequency), tmp_path / "members.csv"
    table, lists = simulated(30 * rows), {0: {"A": 0.4, "B": 0.1, "C": 0.3, "D": 0.2}}
    rules = rt.Constraints(long_only=True, max_sector_gap=0.01, max_active_weight=0.05)
    strategy = rt.RobustTracker(WINDOW, nominal="factor", constraints=rules)
    options = {"constituents": path, "frequency": frequency, "at": (WINDOW + 1) * rows - 1}
    write_lists(path, table, lists)
    account = open_on(tmp_path, table.drop(columns="E"), strategy, **options)
    account.step(table.index[16 * rows - 1])
    lists[19 * rows + 2] = {"A": 0.2, "B": 0.1, "C": 0.3, "E": 0.4}
    # The user overwrites the file, and the next step catches up on bars from before its date.
    write_lists(path, table, dict([*lists.items()][1:]))
    table.iloc[25 * rows :, 3] = np.nan
    table.to_csv(tmp_path / "prices.csv")
    notes = account.step(table.index[23 * rows - 1]).notes
    assert [(note.split()[0], note.partition(": ")[2]) for note in notes] == [
        ("Added", "E."),
        ("Removed", "D."),
    ]
    account.step(table.index[29 * rows - 1])

    write_lists(path, table, lists)
    market = rt.read_market(tmp_path / "prices.csv", "IDX", constituents=path)
    market = market.resample(frequency) if frequency else market
    assert_trades_as(account, strategy.backtest(market, COSTS), rtol=1e-6)
    assert set(account.status().positions.index) == set("ABCE")


def test_a_list_that_arrives_late_counts_from_the_next_bar(tmp_path, table):
    path = tmp_path / "members.csv"
    write_lists(path, table, {0: dict.fromkeys("ABCD", 0.25)})
    account = open_on(tmp_path, table, rt.EqualWeight(WINDOW), constituents=path)
    account.step(table.index[16])
    write_lists(path, table, {14: {"A": 0.5, "E": 0.25, "NEW": 0.25}})
    assert "no prices for the constituents NEW" in account.step(table.index[17]).notes[0]
    assert account.step(table.index[19]).notes == []
    market = account.portfolio().market
    assert market.membership["E"].idxmax() == table.index[17]
    weights = market.index_weights.dropna()
    assert list(weights.index) == list(table.index[[0, 17]])
    growth = table.iloc[17] / table.iloc[14]
    assert weights["A"].iloc[1] / weights["E"].iloc[1] == pytest.approx(
        2 * growth["A"] / growth["E"]
    )


def test_assets_are_added_and_excluded_from_a_date_on(tmp_path, table):
    account = open_on(tmp_path, table, STRATEGY, assets=list("ABCD"))
    account.step(table.index[15])
    account.change(add="E", date=table.index[20])
    note = account.change(exclude=["b"], date=table.index[23], note="coal")
    assert note == "Changed from 2024-02-01: excluded B. Note: coal"
    account.step(table.index[25])
    account.change(add="B", date=table.index[30])
    account.step(table.index[-2])
    members = pd.DataFrame(True, table.index, list("ABCDE"))
    members.iloc[:20, 4] = members.iloc[23:30, 1] = False
    market = rt.Market(table.drop(columns="IDX"), table["IDX"], membership=members)
    assert_trades_as(account, STRATEGY.backtest(market, COSTS))


def test_a_jump_in_the_past_of_a_new_asset_is_named(tmp_path, table):
    account = open_on(tmp_path, with_split(table, 2, 8), assets=list("BCD"))
    assert "Check the past prices of a new asset: A moved by" in account.change(add="A")


def test_a_rename_changes_nothing_but_the_name(tmp_path, table):
    def terms(name):
        rules = {
            "max_weight": {name: 0.1},
            "groups": {"g": {"assets": [name, "B"], "max_weight": 0.3}},
        }
        return STRATEGY.replace(constraints=rules), rt.Execution(fees={name: 0.01, "*": 0.001})

    account = open_on(tmp_path, table, terms("A")[0], execution=terms("A")[1])
    account.step(table.index[15])
    account.change(rename={"A": "Z"})
    assert account.step(table.index[18]).notes == []
    both = table.assign(A=table["A"].iloc[:20], Z=table["A"].iloc[20:])
    both.to_csv(tmp_path / "prices.csv")
    assert account.step(table.index[-2]).notes == []
    strategy, costs = terms("Z")
    assert_trades_as(account, strategy.backtest(market_of(table.rename(columns={"A": "Z"})), costs))


def test_a_new_strategy_starts_from_the_real_holdings_with_the_new_costs(tmp_path, table):
    account = open_on(tmp_path, table, HOLD)
    account.step(table.index[15])
    new = rt.RobustTracker(8, rebalance=3, constraints={"max_turnover": 0.05})
    note = account.change(strategy=new, execution={"fees": 0.01}, date=table.index[20])
    assert "fees from 0.001 to 0.01" in note
    assert account.status().next_rebalance == "2024-01-29"
    orders = account.step(table.index[24]).orders
    assert list(orders["date"].unique()) == ["2024-01-29", "2024-02-01"]
    assert account.status().next_rebalance == "2024-02-06"
    portfolio = account.portfolio()
    np.testing.assert_allclose(portfolio.value(), values(account), rtol=1e-12)
    assert portfolio.turnover.loc[table.index[20]] == pytest.approx(0.05, rel=0.02)
    fills = query(account, "SELECT * FROM fills WHERE date > '2024-01-28' AND shares != 0")
    np.testing.assert_allclose(fills["fees"], 0.01 * fills["shares"].abs() * fills["fill_price"])


def test_undo_after_a_readjustment_and_a_corrected_file(tmp_path, table):
    account = open_on(tmp_path, table, STRATEGY)
    account.step(table.index[15])
    before = dump(account.path, "notes")
    (table * 0.97).round(2).to_csv(tmp_path / "prices.csv")
    account.step(table.index[20])
    note = account.undo()
    assert note.startswith("Undid the step that traded 2024-01-23 to 2024-01-29")
    assert (dump(account.path, "notes"), account.status().notes) == (before, [note])
    table.to_csv(tmp_path / "prices.csv")
    account.step(table.index[-2])
    assert_trades_as(account, STRATEGY.backtest(market_of(table), COSTS))


MISTAKES = [
    (lambda a: a.deposit(0), "not be 0"),
    (lambda a: a.deposit(float("nan")), "amount"),
    (lambda a: a.deposit(5, "2024-01-18"), "before the account's last bar"),
    (lambda a: a.deposit(5, note=3), "note must be text"),
    (lambda a: a.declare_split("Q", 2, "2024-02-01"), "The symbol"),
    (lambda a: a.declare_split("A", 1, "2024-02-01"), "not a split"),
    (lambda a: a.declare_split("A", -2, "2024-02-01"), "ratio"),
    (lambda a: a.declare_split("A", 2, "2024-01-19"), "do not show"),
    (lambda a: a.declare_split("A", 2, "2023-01-19"), "after the first bar"),
    (lambda a: a.declare_split("B", 2, "2024-02-02"), "already has"),
    (lambda a: a.declare_dividend("A", -1, "2024-02-01"), "amount"),
    (lambda a: a.change(), "nothing to change"),
    (lambda a: a.change(add="Q"), "no asset Q"),
    (lambda a: a.change(add="A", exclude="A"), "Choose one"),
    (lambda a: a.change(rename={"A": "Z"}, exclude="Q"), "The symbol"),
    (lambda a: a.change(rename={"A": "B"}), "taken"),
    (lambda a: a.change(rename="A"), "rename must be"),
    (lambda a: a.change(execution={"delay": 1}), "delay cannot change"),
    (lambda a: a.change(execution={"fees": {"A": 0.01}}), "no value for 'B'"),
    (lambda a: a.change(strategy=rt.RobustTracker(50)), "needs 51"),
    (lambda a: a.change(strategy=STRATEGY.replace(constraints={"max_weight": 0.1})), "max_weight"),
]


def test_a_mistaken_entry_changes_nothing(tmp_path, table):
    account = open_on(tmp_path, table)
    account.step(table.index[15])
    account.declare_split("B", 2, "2024-02-01")
    before = account.path.read_bytes()
    for mistake, message in MISTAKES:
        with pytest.raises(rt.TrackerError, match=message):
            mistake(account)
    assert account.path.read_bytes() == before
