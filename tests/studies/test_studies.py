import json
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robust_tracker as rt
from robust_tracker.analysis.ratios import Ratio, pooled
from robust_tracker.analysis.significance import mean_test
from robust_tracker.cells import market as cells
from tests.analysis.markets import HOSTILE
from tests.cli.running import run
from tests.markets import random_market, untidy_market

FEW = rt.RobustTracker(30, eta=0.2, rebalance=6, max_assets=4, reselect=12)
COSTS = rt.Execution(fees=0.001, delay=1)


def markets(count=3):
    return {f"M{seed}": random_market(seed, assets=8) for seed in range(count)}


@dataclass
class FailsAt(rt.EqualWeight):
    """It cannot begin at one bar."""

    bar: int = 0

    def choose_weights(self, window):
        if window.bar == self.bar and not window.held.any():
            raise ValueError("not today")
        return super().choose_weights(window)


@pytest.mark.parametrize(
    "strategy",
    [
        FEW,
        FEW.replace(loss="downside"),
        rt.EqualWeight(30),
        {"few": FEW, "long": rt.EqualWeight(50)},
    ],
)
def test_one_start_is_a_comparison(strategy):
    market = untidy_market()
    found, result = rt.study(market, strategy, COSTS, starts=1), rt.compare(market, strategy, COSTS)
    evidence, summary = result.evidence(), found.summary()
    expected = {
        "loss_ratio": 1 + evidence.relative_difference,
        "p_value": evidence.p_value,
        "bt": evidence.beating_time.share,
        "runs_won": int(evidence.difference < 0),
        "typical_ratio": evidence.typical_ratio,
        "typical_p_value": evidence.typical_p_value,
    }
    for row in (market.name, "all"):
        assert summary.loc[row, list(expected)].to_dict() == pytest.approx(expected, rel=1e-9)
    assert found.runs["strategy"].tolist() == list(result.portfolios)
    assert found.runs["ete"].tolist() == pytest.approx(result.te.mean().tolist(), rel=1e-9)


def test_starts_span_the_cycle_and_share_their_periods():
    market = random_market(assets=8)
    found, dates = rt.study(market, FEW, COSTS, starts=4), market.prices.index
    starts = dates[[31, 34, 37, 40]]
    assert found.runs["start"].tolist() == list(starts.repeat(2))
    alone = [
        rt.compare(market, FEW, COSTS, trade_from=start).te.loc[dates[41] :] for start in starts
    ]
    assert found.runs["ete"].tolist() == pytest.approx([x for te in alone for x in te.mean()])
    losses, row = sum(alone) / 4, found.summary().loc["all"]
    assert row["loss_ratio"] == pytest.approx(losses["robust"].mean() / losses["non-robust"].mean())
    gaps = (losses["robust"] - losses["non-robust"]).to_numpy()
    assert row["p_value"] == pytest.approx(mean_test(gaps, 0.95).p_value)
    assert row["bt"] == pytest.approx(np.mean([te["robust"] <= te["non-robust"] for te in alone]))
    assert row["runs_won"] == sum(te["robust"].mean() < te["non-robust"].mean() for te in alone)


def test_more_starts_of_the_same_run_add_no_evidence():
    market, weekly = random_market(), rt.RobustTracker(30, eta=0.1)
    many = rt.study(market, weekly, starts=6)
    one = rt.study(market, weekly, starts=1, trade_from=market.prices.index[35])
    columns = ["loss_ratio", "low", "high", "p_value"]
    pd.testing.assert_frame_equal(many.summary()[columns], one.summary()[columns], rtol=1e-5)
    assert "The start makes no difference" in many.verdict


def test_the_market_is_the_unit_of_the_pool():
    values = [0.7, 0.9, 1.1, 0.8]
    test = stats.ttest_1samp(np.log(values), 0.0)
    found = pooled([Ratio(value, error=0.01) for value in values], 0.95)
    assert found.value == pytest.approx(stats.gmean(values))
    assert found.p_value == pytest.approx(test.pvalue)
    assert [found.low, found.high] == pytest.approx(np.exp(test.confidence_interval()))


def test_markets_that_agree_by_chance_prove_nothing():
    assert pooled([Ratio(0.98, error=0.05)] * 3, 0.95).p_value > 0.5


@pytest.mark.parametrize("seed", range(5))
def test_intervals_agree_with_p_values_and_turn_round(seed):
    rivals = {"a": FEW, "b": FEW.replace(max_assets=3 + seed)}
    found = rt.study(markets(2), rivals, starts=2)
    table, turned = found.summary(), found.summary("b")
    assert ((table["p_value"] < 0.05) == ((table["low"] > 1) | (table["high"] < 1))).all()
    assert (table["loss_ratio"] * turned["loss_ratio"]).tolist() == pytest.approx([1] * 3)
    assert (table["low"] * turned["high"]).tolist() == pytest.approx([1] * 3)


def test_each_strategy_meets_its_own_twin_on_its_own_loss(monkeypatch):
    calls, backtest = [], cells.run
    monkeypatch.setattr(cells, "run", lambda *given: calls.append(given) or backtest(*given))
    named = {"small": FEW, "large": FEW.replace(eta=1.0), "lags": FEW.replace(loss="downside")}
    found = rt.study(markets(1), named, starts=2, twins=True, workers=1)
    assert len(calls) == 2 * 5
    for name, strategy in named.items():
        alone = rt.study(markets(1), strategy, starts=2)
        pd.testing.assert_frame_equal(found.summary(name), alone.summary())
    assert len(found.verdict.splitlines()) == 3


def test_a_failed_run_is_named_and_its_start_left_out():
    rivals = {"fragile": FailsAt(30, rebalance=3, bar=31), "tracker": rt.RobustTracker(30)}
    given = markets(1) | {"short": random_market(bars=20)}
    with pytest.warns(rt.TrackerWarning, match="7 of 12 runs failed"):
        found = rt.study(given, rivals, starts=3)
    assert "fragile on M0 from 2015-08-07: ValueError: not today" in found.verdict
    assert found.summary()["runs"].to_dict() == {"M0": 2, "short": 0, "all": 2}
    assert math.isnan(found.summary().loc["short", "loss_ratio"])
    assert "is too short" in found.to_html()
    assert json.loads(found.to_json())["pairs"][0]["summary"]["short"]["low"] is None


def test_a_study_resumes_from_its_file(tmp_path, monkeypatch):
    path, seen = tmp_path / "study.jsonl", []
    whole = rt.study(markets(2), FEW, starts=3, results=path, workers=1)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-4]))
    backtest = cells.run
    monkeypatch.setattr(cells, "run", lambda *given: seen.append(given) or backtest(*given))
    steps = []
    again = rt.study(
        markets(2), FEW, starts=3, results=path, workers=1, progress=lambda *x: steps.append(x)
    )
    assert (len(seen), steps[0], steps[-1]) == (4, (8, 12), (12, 12))
    pd.testing.assert_frame_equal(again.runs, whole.runs)
    for other in ({"starts": 4}, {"starts": 3, "trade_from": "2016"}):
        with pytest.raises(rt.ParameterError, match="belongs to a sweep with"):
            rt.study(markets(2), FEW, results=path, **other)


def test_the_forest_plot_shows_the_summary_and_names_stay_text():
    named = dict(zip(HOSTILE, markets(4).values(), strict=True))
    found = rt.study(named, {HOSTILE[2]: FEW, HOSTILE[0]: rt.EqualWeight(30)}, starts=2)
    (trace,), summary = found.plot().data, found.summary()
    assert list(trace.x) == pytest.approx(summary["loss_ratio"].tolist())
    assert list(trace.x + trace.error_x.array) == pytest.approx(summary["high"].tolist())
    for html in (found.to_html(), found._repr_html_()):
        assert "<img src=x>" not in html
        assert "<b>A&B</b>" not in html


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"starts": 0}, "starts"),
        ({"strategy": {"only": FEW}}, "two or more strategies"),
        ({"strategy": {"a": FEW, "b": 3}}, "mapping from names to Trackers; got int"),
        ({"markets": {"all": random_market()}}, "Rename that market"),
        ({"loss": "huber"}, "loss must be one of"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(rt.ParameterError, match=message):
        rt.study(**{"markets": random_market()} | arguments)


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    given = markets(2)
    for name, market in given.items():
        market.prices.assign(IDX=market.index).to_csv(name)
    FEW.save("few.toml")
    rt.EqualWeight(30).save("equal.toml")
    command = "study M0 M1 --each --index IDX --strategy few.toml --starts 2 --trade-from 2016"
    printed = json.loads(
        run(capsys, *f"{command} --json --report s.html --output runs.csv".split()).out
    )
    expected = rt.study(given, FEW, starts=2, trade_from="2016")
    assert printed["verdict"] == expected.verdict
    assert pd.read_csv("runs.csv")["ete"].tolist() == pytest.approx(expected.runs["ete"].tolist())
    assert "Did robustness help?" in (tmp_path / "s.html").read_text("utf-8")
    assert (
        "strategy against equal.toml"
        in run(capsys, *command.split(), "--against", "equal.toml").out
    )


def test_a_warning_that_every_run_gives_with_its_own_date_is_given_once():
    strategy = rt.RobustTracker(30, rebalance=13, tilt="volatility", te_budget=0.001)
    with pytest.warns(rt.TrackerWarning) as caught:
        rt.study(random_market(), strategy.replace(long_only=True), starts=3)
    assert sum("out of reach" in str(each.message) for each in caught) == 1
