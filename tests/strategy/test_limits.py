import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import robust_tracker as rt
from tests.markets import random_market

SECTORS = {f"A{i}": "abc"[i % 3] for i in range(12)}


def published(seed=0, bars=70):
    """An index of fixed share counts, its weights at each bar, and one snapshot in its market."""
    prices = random_market(seed, bars, assets=12, hidden=0).prices
    values = prices * np.random.default_rng(seed).lognormal(0, 0.6, 12) / prices.iloc[0]
    weights = values.div(values.sum(axis=1), axis=0)
    market = rt.Market(prices, values.sum(axis=1), index_weights=weights[:1], sectors=SECTORS)
    return market, weights


def tracker(max_assets=None, nominal="empirical", selection="swaps", **rules):
    constraints = rt.Constraints(long_only=True, **rules)
    settings = {"max_assets": max_assets, "nominal": nominal, "selection": selection}
    return rt.RobustTracker(30, rebalance=4, reselect=20, constraints=constraints, **settings)


@pytest.mark.parametrize("nominal", ["empirical", "factor"])
@pytest.mark.parametrize("seed", range(3))
def test_relative_limits_hold_with_selection(seed, nominal):
    market, index = published(seed)
    rules = {"max_sector_gap": 0.01, "max_active_weight": 0.08}
    strategy = tracker(9, nominal, **rules)
    weights = strategy.target_weights(market)
    active = weights - index.loc[weights.index]
    assert active.abs().max(axis=None) <= 0.08 + 1e-9
    assert active.T.groupby(SECTORS).sum().abs().max(axis=None) == pytest.approx(0.01, abs=1e-9)
    assert (weights != 0).sum(axis=1).max() <= 9
    assert set(strategy.diagnostics(market)["index_weights"]) == {"published"}
    cut = strategy.target_weights(market.select(end=weights.index[4]))
    assert cut.equals(weights.iloc[:5])


def test_limits_are_inside_the_robust_problem():
    market, index = published(bars=31)
    out, w = index.iloc[-1].idxmin(), index.iloc[-1].to_numpy()
    rules = {"exclude": [out], "max_sector_gap": 0.002, "max_active_weight": w.min() + 0.001}
    found = tracker(**rules).replace(lam=1, eta=0.5).target_weights(market).iloc[0]
    returns, levels = market.prices.pct_change()[1:].to_numpy(), market.index.pct_change()[1:]
    u, tau = cp.Variable(12, nonneg=True), cp.Variable()
    losses = cp.square(100 * (levels.to_numpy() - returns @ u))
    limits = [sum(u) == 1, u[int(out[1:])] == 0, cp.abs(u - w) <= rules["max_active_weight"]]
    limits += [cp.abs(sum((u - w)[k::3])) <= 0.002 for k in range(3)]
    worst = tau + np.sqrt(1.5 / 30) * cp.norm(cp.pos(losses - tau))
    cp.Problem(cp.Minimize(worst), limits).solve("CLARABEL")
    assert found.to_numpy() == pytest.approx(u.value, abs=1e-4)


@pytest.mark.parametrize("selection", ["swaps", "stepwise"])
def test_an_excluded_asset_takes_no_place(selection):
    market = random_market(assets=12)
    favourite = tracker(4, selection=selection).target_weights(market).mean().idxmax()
    weights = tracker(4, selection=selection, exclude=favourite).target_weights(market)
    without = market.select(market.prices.columns.drop(favourite))
    expected = tracker(4, selection=selection).target_weights(without)
    np.testing.assert_allclose(weights, expected.reindex_like(weights).fillna(0), atol=1e-8)


def test_an_excluded_asset_stays_in_the_index():
    market, index = published()
    largest = index.iloc[30].idxmax()
    weights = tracker(nominal="factor", exclude=[largest]).target_weights(market)
    same = tracker(nominal="factor", max_weight={largest: 0}).replace(eta=0).target_weights(market)
    plain = tracker(nominal="factor", exclude=[largest]).non_robust().target_weights(market)
    assert not weights[largest].any()
    np.testing.assert_allclose(plain, same, atol=1e-7)


def test_the_estimated_composition_is_named():
    market, _ = published()
    market = rt.Market(market.prices, market.index, sectors=SECTORS)
    with pytest.warns(rt.TrackerWarning, match="weights that are estimated from returns") as heard:
        table = tracker(max_sector_gap=0.02).diagnostics(market)
    assert (len(heard), set(table["index_weights"])) == (1, {"estimated"})


@pytest.mark.parametrize(
    ("max_assets", "rules", "message"),
    [
        (None, {"exclude": ["A0"], "max_active_weight": 0.001}, "max_active_weight.*exclude.*'A0'"),
        (None, {"max_weight": 0.01, "max_active_weight": 0.001}, "conflicts with max_weight"),
        (2, {"max_sector_gap": 0.01}, "max_assets.*max_sector_gap=0.01.*published"),
        (3, {"max_active_weight": 0.001}, "max_assets=3.*max_active_weight"),
        (None, {"exclude": ["A0"], "min_weight": {"A0": 0.1}}, "exclude.*min_weight of 'A0'"),
        (None, {"exclude": list(SECTORS)}, "every eligible asset"),
        (None, {"exclude_sectors": ["ZZ"]}, "A sector in exclude_sectors must be one of.*'ZZ'"),
    ],
)
def test_a_conflict_names_the_limits(max_assets, rules, message):
    with pytest.raises(rt.TrackerError, match=message):
        tracker(max_assets, **rules).target_weights(published()[0])


def test_a_sector_gap_needs_sectors():
    with pytest.raises(rt.ParameterError, match="needs the assets' sectors"):
        tracker(max_sector_gap=0.1).target_weights(random_market())


def test_a_star_is_every_other_asset_and_no_mandate():
    rules = {"max_weight": {"A0": 0, "*": 0.3}, "min_weight": {"A0": 0, "A1": 0.2, "*": 0.1}}
    weights = tracker(5, **rules).target_weights(random_market(assets=12))
    assert (weights["A0"].max(), weights["A1"].min()) == (0, pytest.approx(0.2))
    assert weights.where(weights != 0).stack().dropna().between(0.1, 0.3).all()


@pytest.mark.parametrize(
    ("freq", "bars"), [("W-FRI", (26, 4, 13)), (None, (26, 4, 13)), ("B", (126, 19, 63))]
)
def test_durations_mean_the_same_on_any_bars(freq, bars):
    market, names = random_market(bars=200, freq=freq), ("window", "rebalance", "reselect")
    named, counted = (
        rt.RobustTracker(max_assets=3, **dict(zip(names, x, strict=True))).target_weights(market)
        for x in (("6M", "4w", "1q"), bars)
    )
    pd.testing.assert_frame_equal(named, counted)


@pytest.mark.parametrize("text", ["2", "0y", "2 years", "-1m", ""])
def test_a_bad_duration_is_explained(text):
    with pytest.raises(rt.ParameterError, match=r'window must be.*"2y"'):
        rt.RobustTracker(text)


def test_names_ignore_case():
    names = {"nominal": "factor", "loss": "downside", "selection": "stepwise"}
    names |= {"eta": "auto", "rebalance": "monthly"}
    shouted = rt.RobustTracker(**{key: name.upper() for key, name in names.items()})
    assert shouted == rt.RobustTracker(**names)


def test_weights_fitted_to_noise_are_warned_of():
    market = random_market(bars=90, assets=20, freq="B")
    with pytest.warns(rt.TrackerWarning) as heard:
        rt.RobustTracker(22).target_weights(market)
    crowding, excess = (str(each.message) for each in heard)
    assert "20 assets are fitted to 22 periods" in crowding
    assert "turn over" in excess
    assert "max_assets" in excess
    rt.RobustTracker(22, nominal="factor", rebalance=5).target_weights(market)


def test_a_preset_yields_to_a_file_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert rt.load_strategy("FUND").constraints.long_only
    (tmp_path / "fund.toml").write_text("eta = 0.3")
    assert rt.load_strategy("fund").eta == 0.3
    with pytest.raises(rt.ParameterError, match="presets broad, downside, fund, harvest, paper"):
        rt.load_strategy("fnud")
