"""Limits on scores and sectors, against cvxpy and against sums worked out with pandas."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import robust_tracker as rt
from tests.core.reference import worst_case
from tests.tilts.indexes import WINDOW, dated, gaps_before, index, parts, tracker

PRICES, INDEX, CARBON = parts()
HALF = {"carbon": rt.Exposure(max_ratio=0.5)}
SECTORS = pd.Series({name: "abc"[place % 3] for place, name in enumerate(PRICES)})


def conic(gaps, rules, cost=lambda u: 0):
    u = cp.Variable(gaps.shape[1], nonneg=True)
    goal = cp.Minimize(1e4 * (cp.sum_squares(gaps @ u) / len(gaps) + cost(u)))
    problem = cp.Problem(goal, [cp.sum(u) == 1, *rules(u)])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return u.value


@pytest.mark.parametrize(
    ("limit", "rule"),
    [
        ({"max_ratio": 0.5}, lambda own, index: own <= 0.5 * index),
        ({"min_ratio": 1.2}, lambda own, index: own >= 1.2 * index),
        ({"max": 40}, lambda own, index: own <= 40),
        ({"min": 90, "max_ratio": 5}, lambda own, index: own >= 90),
        ({"max_gap": -15}, lambda own, index: own <= index - 15),
        ({"min_gap": 3, "max_gap": 3}, lambda own, index: own == index + 3),
    ],
)
def test_each_kind_of_limit_agrees_with_cvxpy(limit, rule):
    market = index()
    weights = tracker(eta=0, exposures={"carbon": limit}).target_weights(market)
    for date, row in weights.iterrows():
        of_index = INDEX.loc[date] @ CARBON
        expected = conic(gaps_before(market, date), lambda u: [rule(CARBON.values @ u, of_index)])  # noqa: B023
        assert_allclose(row, expected, atol=2e-6)


@pytest.mark.parametrize("seed", range(4))
def test_many_assets_with_rows_and_costs_by_asset_agree_with_cvxpy(seed):
    """From 40 assets on, the solver pivots in blocks."""
    (prices, weights, carbon), market = parts(seed, 80, 48), index(seed, 80, 48)
    costs = pd.Series(np.random.default_rng(seed).uniform(0, 0.004, 48), prices.columns)
    limits = {"exposures": {"carbon": {"max_ratio": 0.7}}, "max_sector_gap": {"a": 0.002, "b": 0}}
    first, second = tracker(eta=0, trading_cost=costs, **limits).target_weights(market).iterrows()
    held = first[1] * prices.loc[second[0]] / prices.loc[first[0]]
    error = np.sqrt(np.mean((gaps_before(market, first[0]) @ first[1].to_numpy()) ** 2) / 52)
    own, (a, b) = weights.loc[second[0]].to_numpy(), (np.arange(48) % 3 == k for k in (0, 1))
    expected = conic(
        gaps_before(market, second[0]),
        lambda u: [
            carbon.values @ u <= 0.7 * carbon.values @ own,
            cp.abs(a @ (u - own)) <= 0.002,
            b @ (u - own) == 0,
        ],
        lambda u: 1.5 * 2 * error * costs.values @ cp.abs(u - held.values / held.sum()),
    )
    assert_allclose(second[1], expected, atol=1e-5)


def test_a_cost_by_asset_keeps_the_dear_asset_still_and_equal_costs_are_one_cost():
    market = index()
    for count in (None, 6):
        plain = tracker(max_assets=count, reselect=1)
        same = plain.replace(trading_cost={"*": 0.002}).target_weights(market)
        assert_allclose(same, plain.replace(trading_cost=0.002).target_weights(market), atol=1e-9)
        dear = same.iloc[0].idxmax()
        held = plain.replace(trading_cost={dear: 0.099}).backtest(market).asset_flow()
        assert (held[dear].iloc[1:].abs() < 1e-6).all()
        assert (held.drop(columns=dear).iloc[1:].abs() > 1).any(axis=None)


def test_the_ball_applies_within_a_limit():
    market = index()
    rows = [tracker(eta=eta, exposures=HALF).target_weights(market).iloc[0] for eta in (0, 0.5)]
    gaps, even = gaps_before(market, rows[0].name), np.full(WINDOW, 1 / WINDOW)
    plain, robust = (worst_case((gaps @ row.values) ** 2, even, 0.2, 0.5) for row in rows)
    assert robust < 0.999 * plain
    assert rows[1] @ CARBON == pytest.approx(0.5 * INDEX.loc[rows[1].name] @ CARBON)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_a_score_does_not_matter(scale):
    scaled = index(scores={"carbon": dated(CARBON * scale, PRICES)})
    strategy = tracker(exposures=HALF, max_assets=6)
    assert_allclose(strategy.target_weights(scaled), strategy.target_weights(index()), atol=1e-8)


def test_a_limit_counts_in_the_choice_of_stocks():
    """Against the best of all sets of four."""
    ratios = []
    for seed in range(6):
        (_, weights, carbon), market = parts(seed, 61, 12), index(seed, 61, 12)
        limit = {"carbon": {"max_ratio": 0.7}}
        own = tracker(eta=0, max_assets=4, exposures=limit).target_weights(market).iloc[0]
        gaps, cap = gaps_before(market, own.name), 0.7 * weights.iloc[-1] @ carbon
        assert own @ carbon <= cap + 1e-9
        errors = []
        for members in map(list, itertools.combinations(range(12), 4)):
            errors.append(least_error(gaps[:, members], carbon.values[members], cap))
        ratios.append(np.mean((gaps @ own.values) ** 2) / min(errors))
    assert min(ratios) > 1 - 1e-9
    assert np.mean(ratios) < 1.03


def least_error(gaps, scores, cap):
    """In closed form, with the cap slack or binding; inf if neither is long only."""
    moments, errors = gaps.T @ gaps / len(gaps), [np.inf]
    for count in range(1, 5):
        for held in map(list, itertools.combinations(range(4), count)):
            for rows, sums in (([scores * 0 + 1], [1]), ([scores * 0 + 1, scores], [1, cap])):
                if len(rows) <= count:
                    a, block = np.array(rows)[:, held], moments[np.ix_(held, held)]
                    pulls = np.linalg.solve(block, a.T)
                    u = pulls @ np.linalg.solve(a @ pulls, sums)
                    if u.min() >= 0 and u @ scores[held] <= cap + 1e-9:
                        errors.append(u @ block @ u)
    return min(errors)


def test_a_stock_without_a_score_counts_as_the_indexs_mean():
    market = index(scores={"carbon": dated(CARBON[2:], PRICES)})
    share = INDEX.iloc[WINDOW, :2].sum()
    with pytest.warns(rt.DataWarning, match=f"missing for {share:.2%} of the index") as heard:
        weights = tracker(exposures={"carbon": {"max_ratio": 0.7}}).target_weights(market)
    assert len(heard) == 1
    for date, row in weights.iterrows():
        mean = np.average(CARBON[2:], weights=INDEX.loc[date][2:])
        assert row[2:] @ CARBON[2:] + row[:2].sum() * mean == pytest.approx(0.7 * mean)


def test_a_score_counts_from_its_date_on():
    late = index(scores={"carbon": pd.DataFrame([CARBON], PRICES.index[[80]])})
    with pytest.warns(rt.DataWarning, match="not known yet"):
        weights = tracker(exposures=HALF).target_weights(late)
    assert_allclose(weights[:2], tracker().target_weights(late)[:2], atol=1e-8)
    assert_allclose(weights[2:], tracker(exposures=HALF).target_weights(index())[2:], atol=1e-8)


def test_an_undated_score_is_warned_of_in_a_backtest_but_not_in_a_trade_list():
    market, strategy = index(scores={"carbon": CARBON}), tracker(exposures=HALF)
    with pytest.warns(rt.DataWarning, match="'carbon' has no dates") as heard:
        strategy.backtest(market)
    assert len(heard) == 1
    assert "undated score" in set(market.quality["kind"])
    plan = strategy.plan(market, as_of=PRICES.index[-1])
    assert "exposure: carbon" in plan.binding
    row = plan.risk_after.exposures.loc["carbon"]
    assert row["index"] == pytest.approx(INDEX.iloc[-1] @ CARBON)
    assert row["portfolio"] == pytest.approx(0.5 * row["index"])
    assert f"{row['portfolio']:.4g}" in str(plan)
    assert "<h2>Exposures</h2>" in plan.to_html()


def test_a_runs_exposures_are_its_holdings_minus_the_indexs():
    run = tracker(exposures=HALF | {"beta": {"max_gap": 0.5}}).backtest(index(), cash_reserve=0.1)
    held = run.held_weights.div(run.held_weights.sum(axis=1), axis=0)
    assert run.exposures().columns.tolist() == ["carbon", "beta"]
    assert_allclose(run.exposures()["carbon"], (held - INDEX.loc[held.index]) @ CARBON)


def test_limits_against_estimated_weights_show_as_exact():
    market = rt.Market(PRICES, index().index, scores={"carbon": dated(CARBON, PRICES)})
    strategy = tracker(exposures={"carbon": {"max_gap": -10}})
    with pytest.warns(rt.TrackerWarning, match="estimated from returns"):
        run, risk = strategy.backtest(market), strategy.risk(market)
    assert_allclose(run.exposures().loc[run.diagnostics.index, "carbon"], -10)
    assert risk.exposures.loc["carbon", "gap"] == pytest.approx(-10)


def test_the_scores_from_prices():
    run = rt.EqualWeight(WINDOW, rebalance=13).backtest(market := index(scores={}))
    returns, moves = PRICES.pct_change(), market.index.pct_change().tail(WINDOW)
    ranks = (PRICES.iloc[-5] / PRICES.iloc[-53]).rank()
    scores = {
        "beta": returns.tail(WINDOW).apply(moves.cov) / moves.var(),
        "momentum": (ranks - ranks.mean()) / ranks.std(ddof=0),
        "volatility": returns.tail(52).std() * 52**0.5,
    }
    active = run.held_weights.iloc[-1] - INDEX.iloc[-1]
    assert_allclose(run.exposures().iloc[-1], active @ pd.DataFrame(scores))


@pytest.mark.parametrize("count", [None, 6])
def test_the_other_sectors_are_measured_against_the_index_without_the_excluded(count):
    rules = {"exclude_sectors": ["a"], "max_sector_gap": {"b": 0.001, "*": 0.05}}
    weights = tracker(max_assets=count, **rules).target_weights(index())
    own, rest = (x.T.groupby(SECTORS).sum().T for x in (weights, INDEX.loc[weights.index]))
    assert not own["a"].any()
    assert (own["b"] - rest["b"] / (1 - rest["a"])).abs().max() == pytest.approx(0.001)


def test_a_stock_is_sold_when_it_moves_into_an_excluded_sector():
    history = pd.DataFrame([dict(SECTORS), {"A1": "a"}], PRICES.index[[0, 90]])
    market = index(sectors=history)
    weights = tracker(exclude_sectors=["a"]).target_weights(market)["A1"]
    assert ((weights > 0) == (weights.index < history.index[1])).all()
    assert (market.sectors["A1"], market.select(end=PRICES.index[89]).sectors["A1"]) == ("a", "b")
    run = rt.EqualWeight(WINDOW).backtest(market)
    each, of_a = run.attribution(), run.attribution("sector")["a"]
    moved = each["A1"].where(each.index > history.index[1], 0.0)
    assert_allclose(of_a, each[SECTORS.index[SECTORS == "a"]].sum(axis=1) + moved, atol=1e-15)


def test_an_exclusion_list_may_name_stocks_that_the_market_lacks():
    strategy = tracker(exclude=["a1", "ZZ"], rebalance=1)
    with pytest.warns(rt.DataWarning, match="exclude nothing: ZZ") as heard:
        weights = strategy.target_weights(index())
    assert (len(heard), weights["A1"].any()) == (1, False)
    with pytest.warns(rt.DataWarning):
        notes = strategy.plan(index(), as_of=PRICES.index[-1]).notes
    assert any("exclude nothing: ZZ" in note for note in notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exposures": {"carbon": {"max": 1}}}, r"Exposure\(max=1\).* for carbon, given long_only"),
        ({"exposures": {"carbon": {"max": 1}}, "max_assets": 4}, r"Exposure\(max=1\).*carbon"),
        ({"exposures": {"carbon": {"max": 40, "min_ratio": 1}}}, "conflict with each other"),
        ({"exposures": {"carbn": {"max": 1}}}, "Did you mean 'carbon'"),
        ({"exposures": {"carbon": {}}}, "needs a limit"),
        ({"exposures": {"carbon": {"min": 2, "max": 1}}}, "min above max"),
        ({"exposures": {"carbon": 0.5}}, "must be a.* Exposure"),
        ({"max_sector_gap": {"d": 0.1}}, "A sector in max_sector_gap must be one of"),
        ({"exclude_sectors": ["a"], "min_weight": {"A0": 0.1}}, "min_weight of 'A0'"),
        ({"exclude_sectors": list("abc")}, "every eligible asset"),
        ({"exclude": [*SECTORS.index[::3]], "max_sector_gap": 0.01}, "use exclude_sectors"),
        ({"trading_cost": {"A0": 0.5}}, "trading_cost.*'A0'"),
    ],
)
def test_a_bad_limit_is_named(settings, message):
    with pytest.raises(rt.TrackerError, match=message):
        tracker(**settings).target_weights(index())


def test_a_ratio_to_an_exposure_below_zero_is_refused():
    with pytest.raises(rt.ParameterError, match="Use min_gap or max_gap"):
        tracker(exposures=HALF).target_weights(index(scores={"carbon": dated(-CARBON, PRICES)}))


@pytest.mark.parametrize("values", [CARBON, CARBON.to_dict()])
def test_a_group_refuses_scores(values):
    with pytest.raises(rt.ParameterError, match="Exposure"):
        rt.Group(values, max_weight=1)
    assert rt.Group(dict.fromkeys("AB", True), max_weight=1).assets == ("A", "B")
