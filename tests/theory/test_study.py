import tracemalloc

import numpy as np
import pandas as pd
import pytest

from robust_tracker import theory
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.parametric import Normal, StudentT, UnboundedWorstCaseWarning
from robust_tracker.theory.scoring import exact_scores, sampled_scores


@pytest.mark.parametrize("loss", ["quadratic", "downside", "shortfall"])
def test_closed_form_scores_agree_with_draws(random_normal, loss):
    actual, pair = random_normal(1), np.array([[0.5, 0.2, 0.3], [0.1, 0.3, 0.6]])
    exact = pd.Series(exact_scores(pair, actual, loss))
    rngs = np.random.default_rng(0).spawn(10)
    runs = pd.DataFrame([sampled_scores(pair, actual, loss, 140_000, rng) for rng in rngs])
    assert ((runs.mean() - exact).abs() <= 5 * runs.sem()).all()
    assert exact[["wins", "ties", "losses"]].sum() == pytest.approx(1)


def test_scores_follow_their_definitions():
    # The first asset earns 3 %, the second 1 % and the index 2.5 %, for certain.
    certain = Normal(mean=[0.03, 0.01, 0.025], covariance=np.zeros((3, 3)))
    scores = sampled_scores(np.eye(2), certain, "downside", 10, np.random.default_rng(0))
    assert scores["wins"] == scores["BT with ties"] == scores["BT without ties"] == 1
    assert scores["ETE robust"] == pytest.approx(0.005**2)
    assert scores["EEI difference"] == pytest.approx(0.02)
    assert scores["mean shortfall robust"] == 0
    assert scores["mean shortfall non-robust"] == pytest.approx(0.015)


def test_standard_errors_include_the_noise_of_the_fit(paper_normal):
    studies = [
        theory.simulation_study(paper_normal, "lower", 1, draws=2000, repeats=5, seed=seed)
        for seed in range(40)
    ]
    values = np.array([study.estimates["wins"].item() for study in studies])
    errors = np.array([study.standard_errors["wins"].item() for study in studies])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(ddof=1), rel=0.35)
    scoring_alone = np.sqrt(0.25 / (5 * 2000))
    assert errors.mean() > 2 * scoring_alone


def test_a_market_of_dataframes_gives_labelled_results(random_normal):
    returns, index, _ = random_normal(2).sample(200)
    nominal = Normal().fit(pd.DataFrame(returns, columns=list("XYZ")), pd.Series(index))
    settings = {"loss": "downside", "draws": 50_000, "repeats": 8}
    study = theory.simulation_study(nominal, "lower", [0.1, 0], **settings)
    exact = theory.simulation_study(nominal, "lower", [0.1, 0], method="exact", **settings)
    assert study.weights.loc[(0, 0.1, "robust")].index.tolist() == list("XYZ")
    gaps = (study.estimates - exact.estimates).loc[0.1].abs()
    assert (gaps < 5 * study.standard_errors.loc[0.1]).all()
    assert (exact.standard_errors.loc[0.1] == 0).all()
    for one in study, exact:
        assert one.estimates.at[0, "ties"] == 1
        assert one.estimates.loc[0].isna().loc[lambda x: x].index.tolist() == ["BT without ties"]
    alone = theory.simulation_study(nominal, "lower", 0.1, **settings)
    pd.testing.assert_frame_equal(alone.estimates, study.estimates.loc[[0.1]])


def test_roots_stand_for_the_scaled_means(paper_normal):
    actuals = [paper_normal.scale_mean(k) for k in theory.mean_multipliers(paper_normal, 1, 0.2)]
    named, given = (
        theory.simulation_study(paper_normal, actual, [1, 1], method="exact").estimates
        for actual in (["lower", "upper"], actuals)
    )
    pd.testing.assert_frame_equal(named, given)


def test_scoring_needs_less_memory_than_its_draws(paper_normal):
    draws, pair = 2_000_000, np.eye(4)[:2]
    tracemalloc.start()
    try:
        sampled_scores(pair, paper_normal, "quadratic", draws, np.random.default_rng(0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * draws * 5 * 8


N = Normal(mean=[0.01, 0.02, 0], covariance=np.eye(3), assets=["A", "B"])
T = StudentT(mean=N.mean, covariance=N.covariance)


def test_an_infinite_worst_case_warns_once():
    with pytest.warns(UnboundedWorstCaseWarning) as caught:
        theory.simulation_study(T, T, [0.1, 0.2], draws=500)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nominal": "normal"}, "must be a Normal or a StudentT"),
        ({"nominal": Normal()}, "no parameters"),
        ({"nominal": T}, "needs a Normal nominal"),
        ({"actual": "down"}, "'lower', 'upper'"),
        ({"actual": [N, N]}, "2 distributions for 1 radii"),
        ({"actual": Normal(mean=N.mean, covariance=N.covariance, assets=["B", "A"])}, "same order"),
        ({"actual": T, "method": "exact"}, "must be a Normal; got StudentT"),
        ({"etas": []}, "empty"),
        ({"etas": [-1]}, "Each of etas"),
        ({"repeats": 1}, "standard error"),
        ({"draws": 2}, "draws must be"),
        ({"loss": "l1"}, "loss must be"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ParameterError, match=message):
        theory.simulation_study(**{"nominal": N, "actual": "lower", "etas": [0.1], **change})
