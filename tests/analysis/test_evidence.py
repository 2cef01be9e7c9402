import math

import numpy as np
import pytest
from scipy import stats

import robust_tracker as rt
from robust_tracker.analysis.significance import mean_test, share_interval, standard_error
from tests.analysis import false_positives as study
from tests.analysis.markets import Only, scripted
from tests.markets import random_market


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.6])
def test_standard_error_matches_a_quadratic_form(rho):
    values = study.persistent(np.random.default_rng(0).standard_normal((1, 200)), rho)[0]
    centred = values - values.mean()
    lag_one = max(centred[1:] @ centred[:-1] / (centred @ centred), 0)
    width = round(200 * 2 / math.sqrt(200 * (1 - lag_one) / (1 + lag_one)))
    kernel = np.maximum(1 - np.abs(np.subtract.outer(range(200), range(200))) / width, 0)
    # For white noise of unit variance, the form's exact mean is this trace.
    mean = np.trace(kernel @ (np.eye(200) - 1 / 200))
    error, freedom = standard_error(values)
    assert error == pytest.approx(math.sqrt(centred @ kernel @ centred / mean / 200), rel=1e-4)
    assert freedom == pytest.approx(
        200 / (2 * (np.maximum(1 - np.arange(200) / width, 0) ** 2).sum() - 1), rel=0.01
    )


@pytest.mark.parametrize("periods", [52, 260])
@pytest.mark.parametrize("model", study.MODELS)
@pytest.mark.slow
def test_false_positive_rate_is_near_five_percent(model, periods):
    gaps = study.differences(model, 800, periods, np.random.default_rng(1))
    assert 0.005 < study.rejections(gaps) < 0.10


def test_the_simulation_fools_a_test_that_ignores_dependence():
    gaps = study.differences("clustered, drifting lead", 800, 52, np.random.default_rng(1))
    assert study.naive_rejections(gaps) > 0.25


def test_a_real_difference_is_found():
    gaps = np.random.default_rng(1).standard_normal((400, 260)) + 3 / math.sqrt(260)
    assert study.rejections(gaps) > 0.7


@pytest.mark.parametrize("model", ["independent", "autocorrelation 0.8"])
def test_bt_interval_covers(model):
    gaps = study.differences(model, 800, 260, np.random.default_rng(1))
    assert 0.005 < study.bt_misses(gaps) < 0.10


def test_bt_interval_is_wilsons_for_many_independent_periods():
    hits = np.random.default_rng(0).random(20_000) < 0.7
    low, high = share_interval(hits, np.ones(hits.size, bool), 0.95)
    wilson = stats.binomtest(hits.sum(), hits.size).proportion_ci(method="wilson")
    assert low <= wilson.low < wilson.high <= high
    assert high - low < 1.25 * (wilson.high - wilson.low)


def test_winning_every_period_still_leaves_doubt():
    low, high = share_interval(np.ones(30, bool), np.ones(30, bool), 0.95)
    assert 0.8 < low < 0.9
    assert high == 1


@pytest.mark.parametrize("seed", range(20))
def test_interval_and_p_value_agree_at_any_scale_and_sign(seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(3, rng.integers(26, 300)) + rng.normal(0, 0.3)
    (low, high), p_value = mean_test(values, 0.9)
    assert (p_value < 0.1) == (low > 0 or high < 0)
    assert mean_test(values - low, 0.9).p_value == pytest.approx(0.1)
    mirrored = mean_test(-1e-12 * values, 0.9)
    assert mirrored.p_value == pytest.approx(p_value)
    assert mirrored.interval == pytest.approx((-1e-12 * high, -1e-12 * low), rel=1e-9, abs=0)


def test_hang_seng_difference_is_not_significant(paper_market):
    evidence = rt.compare(paper_market).evidence()
    assert evidence.difference == pytest.approx(2.886304e-5 - 2.908797e-5, rel=1e-4)
    assert not evidence.significant
    assert evidence.interval[0] < 0 < evidence.interval[1]
    assert evidence.bt_interval[0] < 0.5 < 28 / 52 < evidence.bt_interval[1]
    assert "robust had a 0.8% lower mean squared active return" in evidence.verdict
    assert "could well be luck: there is no significant difference" in evidence.verdict


def test_verdict_is_truthful_in_both_directions():
    noise = 0.01 * np.random.default_rng(0).standard_normal(200)
    result = scripted(np.zeros(200), tight=noise, loose=2 * noise)
    better, worse = result.evidence(), result.evidence("loose")
    assert "tight had a 75.0% lower" in better.verdict
    assert "tight tracked significantly better (p < 0.001)" in str(better)
    assert "loose had a 300.0% higher" in worse.verdict
    assert "loose tracked significantly worse" in worse.verdict
    assert better.difference == pytest.approx(-3 * np.mean(noise**2))
    assert better.interval == pytest.approx([-x for x in worse.interval[::-1]])
    wider = result.evidence(confidence=0.99)
    assert wider.interval[0] < better.interval[0]
    assert wider.bt_interval[0] < better.bt_interval[0]


def test_evidence_is_on_the_comparisons_loss():
    noise = 0.01 * np.abs(np.random.default_rng(0).standard_normal(60))
    active = {"ahead": 2 * noise, "behind": -noise}
    assert scripted(np.zeros(60), **active).evidence().difference > 0
    result = scripted(np.zeros(60), loss="shortfall", **active)
    assert result.evidence().difference == pytest.approx(-noise.mean())
    assert "behind had a higher mean shortfall" in result.evidence("behind").verdict


def test_rounding_is_no_difference():
    rng = np.random.default_rng(0)
    noise = 0.01 * rng.standard_normal(300)
    evidence = scripted(rng.normal(0, 0.02, 300), a=noise, b=noise * (1 + 1e-12)).evidence()
    assert (evidence.difference, evidence.p_value, evidence.significant) == (0, 1, False)
    assert evidence.verdict == "Over 300 periods, a and b always had the same loss."
    assert np.isnan(evidence.bt_interval_without_ties).all()


def test_too_few_periods_give_no_p_value():
    evidence = scripted(np.zeros(25), a=np.full(25, 0.001), b=np.full(25, 0.02)).evidence()
    assert np.isnan([evidence.p_value, *evidence.interval, *evidence.bt_interval]).all()
    assert not evidence.significant
    assert evidence.verdict.endswith("it takes 26 periods to tell a difference from luck.")


def test_a_ruin_is_in_the_verdict_and_the_report():
    crash = np.where(np.arange(40) == 30, -0.5, 0.001)
    market = scripted(np.zeros(40), a=crash, b=np.zeros(40)).market
    with pytest.warns(rt.RuinWarning):
        result = rt.compare(market, {"safe": Only(1, 1), "geared": Only(1, 0, 3.0)})
    assert result.stats().loc["Periods"].to_list() == [31, 31]
    assert result.evidence().verdict.endswith("ends at 2020-07-17 with the ruin of geared.")
    note = "geared: the portfolio lost all its value. This happened at 2020-07-17."
    assert note in result.to_html()


def test_the_typical_ratio_against_a_rolling_mean():
    rng = np.random.default_rng(0)
    own, other = 0.01 * rng.standard_t(4, (2, 90))
    result = scripted(np.zeros(90), a=own, b=1.3 * other)
    losses = result.te
    scaled = losses.div(losses.mean(axis=1).rolling(13, 1, center=True).mean(), axis=0)
    evidence = result.evidence()
    assert evidence.typical_ratio == pytest.approx(scaled["a"].mean() / scaled["b"].mean())
    gaps = (scaled["a"] - scaled["b"]).to_numpy()
    assert evidence.typical_p_value == pytest.approx(mean_test(gaps, 0.95).p_value)
    assert result.evidence("b").typical_ratio == pytest.approx(1 / evidence.typical_ratio)


def test_long_stretches_without_any_lag_leave_the_typical_period_defined():
    lags = np.where(np.arange(120) % 40 < 10, -0.01, 0.01)
    evidence = scripted(np.zeros(120), loss="downside", a=lags, b=2 * lags).evidence()
    assert evidence.typical_ratio == pytest.approx(0.25)
    assert 0 < evidence.typical_p_value < 1


def test_a_crash_that_hides_a_steady_gap_is_named():
    rng = np.random.default_rng(3)
    storm = np.where((np.arange(300) >= 150) & (np.arange(300) < 156), 15.0, 1.0)
    own, other = storm * rng.normal(0, [[0.002], [0.006]], (2, 300))
    evidence = scripted(np.zeros(300), near=own, far=other).evidence()
    assert evidence.typical_p_value < 0.001 < 0.05 < evidence.p_value
    assert "near tracked significantly better" in evidence.verdict
    assert "no significant difference" not in evidence.verdict
    assert "One crash decided the mean, but not the typical period: from 2022-" in evidence.verdict
    assert "crash" not in scripted(np.zeros(300), a=own / storm, b=other / storm).evidence().verdict


def test_a_crash_that_turns_the_mean_round_is_named():
    noise = np.random.default_rng(0).normal(0, 0.004, 200)
    lucky = np.where(np.arange(200) == 70, 0.15, 0.5 * noise)
    verdict = scripted(np.zeros(200), a=lucky, b=noise).evidence().verdict
    assert "higher mean squared active return" in verdict
    assert "a tracked significantly better" in verdict
    assert "the other periods give a 75.0% lower mean loss" in verdict


def test_twins_that_hold_different_stocks_are_sent_to_a_study():
    market = random_market(bars=200, assets=20, hidden=10)
    sticky = rt.RobustTracker(
        30, eta=1.0, max_assets=5, reselect=1, trading_cost=0.002, rebalance=4
    )
    parted = rt.compare(market, sticky)
    own, other = (pf.held_weights != 0 for pf in parted.portfolios.values())
    assert (own != other).any(axis=None)
    assert "different stocks" in parted.evidence().verdict
    assert "`study`" in parted.evidence("non-robust").verdict
    same = rt.compare(market, sticky.replace(trading_cost=0))
    rivals = rt.compare(market, {"few": sticky, "equal": rt.EqualWeight(30)})
    assert all("study" not in result.evidence().verdict for result in (same, rivals))


@pytest.mark.parametrize("model", ["independent", "clustered volatility"])
def test_the_typical_period_gives_few_false_alarms(model):
    losses = study.losses(model, 1000, 260, np.random.default_rng(1))
    assert 0.005 < study.typical_rejections(*losses) <= 0.06


def test_the_typical_period_finds_a_larger_error_that_the_mean_misses():
    own, other = study.unequal_losses(500, 260, np.random.default_rng(1))
    assert study.typical_rejections(own, other) >= 0.65
    assert study.rejections(own - other) < 0.5
