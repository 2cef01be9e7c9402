"""The paper's simulation study (sections 5.1 and 5.2), for any normal or Student t market."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.solver.theorem import make_settings, solve
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.parametric import Normal, StudentT
from robust_tracker.theory import arguments
from robust_tracker.theory.divergences import mean_multipliers
from robust_tracker.theory.quadrature import solve_normal
from robust_tracker.theory.scoring import PORTFOLIOS, exact_scores, sampled_scores

Distribution = Normal | StudentT
_ROOTS = ("lower", "upper")


@dataclass(frozen=True, eq=False)
class Study:
    """The result of `simulation_study`.

    Attributes
    ----------
    estimates : DataFrame
        The mean over the repeats, with a row for each η. The columns are the robust portfolio's
        shares of "wins", "ties" and "losses"; "BT with ties" and "BT without ties"; and "ETE",
        "EEI" and "mean shortfall", each followed by "robust", "non-robust" and "difference".
        "BT without ties" is NaN if every draw is a tie, as at η = 0.
    standard_errors : DataFrame
        The standard errors of `estimates`. Every repeat fits anew, so they include the noise of the
        fit.
    runs : DataFrame
        The same columns, with a row for each repeat and η. The paper reports one such run.
    weights : DataFrame
        A row for each repeat, η and portfolio, and a column for each asset.

    Examples
    --------
    >>> nominal = rt.Normal(mean=[0.002, 0.001, 0.001], covariance=1e-4 * (np.eye(3) + 2))
    >>> study = rt.theory.simulation_study(nominal, "lower", [0.1, 1], method="exact")
    >>> study.weights.shape, study.estimates.index.tolist()
    ((4, 2), [0.1, 1.0])
    """

    estimates: pd.DataFrame
    standard_errors: pd.DataFrame = field(repr=False)
    runs: pd.DataFrame = field(repr=False)
    weights: pd.DataFrame = field(repr=False)


def simulation_study(
    nominal: Distribution,
    actual: Distribution | str | Sequence[Distribution | str],
    etas: float | Iterable[float],
    *,
    lam: float = 0.2,
    loss: str = "quadratic",
    eps: float = 0.01,
    method: str = "sample",
    draws: int = 100_000,
    repeats: int = 10,
    seed: int = 0,
) -> Study:
    """Fit a robust and a non-robust portfolio to `nominal`, and compare them under `actual`.

    Parameters
    ----------
    nominal
        The distribution that the portfolios are fitted to, with its parameters given or fitted,
        such as `Normal().fit(asset_returns, index_returns)`.
    actual
        The distribution that returns really follow, or a list with one for each η. For a normal
        nominal, "lower" and "upper" stand for the nominal with its mean scaled by the lower or the
        upper result of `mean_multipliers`, as in the paper.
    etas
        The radii of the ball.
    lam, loss, eps
        As for `solve`. Wins and ties are counted on the unsmoothed loss.
    method
        "sample" fits and scores on random draws. "exact", for normals only, fits by quadrature
        and scores in closed form; it makes one run, and its standard errors are zero.
    draws
        The size of each fit's sample, and of each sample that it is scored on. A fit holds its
        whole sample in memory.
    repeats
        The number of independent runs, at least two.
    seed
        The seed of all the runs. A row does not depend on the other radii in the list.

    Warns
    -----
    UnboundedWorstCaseWarning
        If the nominal is a Student t whose worst case is infinite.

    References
    ----------
    Penev, Shevchenko and Wu (2021), "Myopic robust index tracking with Bregman divergence",
    section 5.1.

    Examples
    --------
    >>> nominal = rt.Normal(mean=[0.002, 0.001, 0.001], covariance=1e-4 * (np.eye(3) + 2))
    >>> study = rt.theory.simulation_study(nominal, "lower", 1, loss="downside", method="exact")
    >>> bool(study.estimates["BT with ties"].item() > 0.5)
    True
    """
    arguments.moments("nominal", nominal, Normal, StudentT)
    radii = arguments.radii(etas)
    _, eps, lam, _ = make_settings(loss, eps, lam, 0.0)
    exact = checks.choice("method", method, ("sample", "exact")) == "exact"
    assets = arguments.asset_names(nominal)
    draws = checks.integer("draws", draws, minimum=len(assets) + 1)
    repeats = checks.integer("repeats (for a standard error)", repeats, minimum=2)
    seeds = np.random.SeedSequence(checks.integer("seed", seed, minimum=0)).spawn(repeats)
    cases = list(zip(radii, _actuals(nominal, actual, radii, lam), strict=True))
    if isinstance(nominal, StudentT) and not exact:
        nominal.warn_if_unbounded(loss, lam, max(radii))

    settings = {"lam": lam, "loss": loss, "eps": eps}
    if exact:
        results = [_exact_run(nominal, cases, settings)]
    else:
        results = [_sampled_run(nominal, cases, settings, draws, one) for one in seeds]
    levels, names = [range(len(results)), radii, PORTFOLIOS], ["repeat", "eta", "portfolio"]
    rows = [row for result in results for row in result]
    runs = pd.DataFrame(
        [scores for _, scores in rows], pd.MultiIndex.from_product(levels[:2], names=names[:2])
    )
    weights = pd.DataFrame(
        np.vstack([pair for pair, _ in rows]),
        pd.MultiIndex.from_product(levels, names=names),
        assets,
    )
    values = runs.to_numpy().reshape(len(results), len(radii), -1)
    errors = 0.0 * values[0] if exact else values.std(axis=0, ddof=1) / math.sqrt(repeats)
    labels = pd.Index(radii, name="eta"), runs.columns
    return Study(
        pd.DataFrame(values.mean(axis=0), *labels), pd.DataFrame(errors, *labels), runs, weights
    )


def _actuals(nominal: Any, actual: Any, radii: list[float], lam: float) -> list[Distribution]:
    listed = list(actual) if pd.api.types.is_list_like(actual) else [actual] * len(radii)
    if len(listed) != len(radii):
        raise ParameterError(
            f"actual lists {len(listed)} distributions for {len(radii)} radii. "
            "Give one distribution, or one for each eta."
        )
    for place, (eta, one) in enumerate(zip(radii, listed, strict=True)):
        if isinstance(one, str):
            root = _ROOTS.index(checks.choice("actual, as text,", one, _ROOTS))
            if not isinstance(nominal, Normal):
                raise ParameterError(
                    f"actual={one!r} needs a Normal nominal. For a StudentT, pass "
                    "nominal.scale_mean(k), and take its eta from t_divergence."
                )
            listed[place] = nominal.scale_mean(mean_multipliers(nominal, eta, lam)[root])
        arguments.moments("actual", listed[place], Normal, StudentT)
        arguments.same_assets(nominal, listed[place])
    return listed


def _exact_run(
    nominal: Any, cases: list[tuple[float, Any]], settings: dict[str, Any]
) -> list[tuple[Floats, dict[str, float]]]:
    for one in (nominal, *(actual for _, actual in cases)):
        covariance = arguments.moments('With method="exact", each distribution', one, Normal)[1]
        arguments.require_definite(covariance)
    radii = {0.0, *(eta for eta, _ in cases)}
    fits = {eta: solve_normal(nominal, eta=eta, **settings) for eta in radii}
    pairs = [(np.array([fits[eta], fits[0.0]]), actual) for eta, actual in cases]
    return [(pair, exact_scores(pair, actual, settings["loss"])) for pair, actual in pairs]


def _sampled_run(
    nominal: Distribution,
    cases: list[tuple[float, Distribution]],
    settings: dict[str, Any],
    draws: int,
    seed: np.random.SeedSequence,
) -> list[tuple[Floats, dict[str, float]]]:
    for_fit, for_scores = seed.spawn(2)
    returns, index, _ = nominal.sample(draws, np.random.default_rng(for_fit))
    radii = {0.0, *(eta for eta, _ in cases)}
    fits = {eta: solve(returns, index, eta=eta, **settings).weights for eta in radii}
    rows = []
    for eta, actual in cases:
        pair, rng = np.array([fits[eta], fits[0.0]]), np.random.default_rng(for_scores)
        rows.append((pair, sampled_scores(pair, actual, settings["loss"], draws, rng)))
    return rows
