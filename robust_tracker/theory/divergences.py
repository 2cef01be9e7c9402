"""The paper's Bregman divergence E[G(𝓔)], with G(𝓔) = (𝓔^(1+λ) − (1 + λ)·𝓔)/λ + 1: equation (4)."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special, stats

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.parametric import Elliptical, Normal, StudentT
from robust_tracker.theory import arguments

_CHUNK = 131_072


class Estimate(NamedTuple):
    """A sampled value and its standard error."""

    value: float
    standard_error: float


def divergence(nominal: Normal | ArrayLike, actual: Normal | ArrayLike, lam: float) -> float:
    """Return the divergence of `actual` from `nominal`: the smallest η whose ball holds it.

    Parameters
    ----------
    nominal, actual : Normal, or (scenarios,) array or Series
        Two normals, for which the paper's formula (5) is used, or the probabilities that two
        distributions give the same scenarios. Each set is scaled to sum to one.
    lam
        The divergence's λ; 0 gives Kullback-Leibler.

    Raises
    ------
    ParameterError
        If the divergence is infinite: `actual` allows a scenario that `nominal` excludes, or in
        some direction has at least 1 + 1/λ times its variance.

    Examples
    --------
    >>> round(rt.theory.divergence([0.5, 0.5], [0.25, 0.75], lam=1), 6)
    0.25
    """
    lam = checks.number("lam", lam, minimum=0)
    if isinstance(nominal, Normal) and isinstance(actual, Normal):
        return _normal_divergence(nominal, actual, lam)
    if isinstance(nominal, Elliptical) or isinstance(actual, Elliptical):
        raise ParameterError(
            "divergence takes two Normals or two sets of probabilities. "
            "For two StudentTs, use t_divergence."
        )
    before, after = _paired({"nominal": nominal, "actual": actual})
    if after[before == 0].any():
        raise ParameterError(
            "The divergence is infinite: actual gives weight to a scenario that is impossible "
            "under nominal. Give every such scenario a positive nominal probability."
        )
    before, after = before[before > 0] / before.sum(), after[before > 0] / after.sum()
    return _mean_generator(after / before, before, lam)


def ratio_divergence(
    density: ArrayLike, lam: float, probabilities: ArrayLike | None = None
) -> float:
    """Return the divergence E[G(𝓔)] of a density ratio 𝓔, such as `Solution.density`.

    Parameters
    ----------
    density : (scenarios,) array
        Each scenario's actual probability divided by its nominal probability. The mean of these
        ratios under the nominal must be one.
    lam
        The divergence's λ; 0 gives Kullback-Leibler.
    probabilities : (scenarios,) array, optional
        The nominal probabilities, scaled to sum to one. Equal by default.

    Examples
    --------
    >>> round(rt.theory.ratio_divergence([0.5, 1.5], lam=1), 6)
    0.25
    """
    lam = checks.number("lam", lam, minimum=0)
    given = {} if probabilities is None else {"probabilities": probabilities}
    ratio, *others = _paired({"density": density, **given})
    nominal = others[0] / others[0].sum() if others else np.full(ratio.size, 1.0 / ratio.size)
    if abs(nominal @ ratio - 1.0) > 1e-6:
        raise ParameterError(
            f"A density ratio has a nominal mean of one; this one has {nominal @ ratio:.7g}. "
            "Pass the probabilities that belong to it, or divide it by that mean."
        )
    return _mean_generator(ratio[nominal > 0], nominal[nominal > 0], lam)


def mean_multipliers(nominal: Normal, eta: float, lam: float) -> tuple[float, float]:
    """Return the lower and the upper k for which `nominal.scale_mean(k)` has the divergence η.

    k = 1 ± √(2·log(1 + λη) / (λ·(1 + λ)·μᵀΣ⁻¹μ)), from formula (6) and section 5.1 of the paper.

    Parameters
    ----------
    nominal
        A `Normal` whose parameters are given or fitted.
    eta, lam
        The ball's radius, and the divergence's λ.

    Examples
    --------
    >>> nominal = rt.Normal(mean=[0.002, 0.001, 0.001], covariance=1e-4 * (np.eye(3) + 2))
    >>> lower, upper = rt.theory.mean_multipliers(nominal, eta=0.1, lam=0.2)
    >>> round(rt.theory.divergence(nominal, nominal.scale_mean(lower), lam=0.2), 6)
    0.1
    """
    mean, covariance = arguments.moments("nominal", nominal, Normal)
    eta, lam = checks.number("eta", eta, minimum=0), checks.number("lam", lam, minimum=0)
    arguments.require_definite(covariance)
    distance = mean @ np.linalg.solve(covariance, mean)
    if distance == 0:
        raise ParameterError(
            "The mean is zero, so no multiple of it moves the distribution. "
            "Describe the actual distribution with a Normal of its own."
        )
    reach = math.sqrt(2.0 * math.log1p(eta * lam) / lam if lam else 2.0 * eta)
    reach /= math.sqrt((1.0 + lam) * distance)
    return 1.0 - reach, 1.0 + reach


def t_divergence(
    nominal: StudentT, actual: StudentT, lam: float, *, draws: int = 200_000, seed: int = 0
) -> Estimate:
    """Estimate the divergence between two Student t distributions by importance sampling.

    Parameters
    ----------
    nominal, actual
        Two `StudentT` distributions whose parameters are given or fitted. Their means, covariances
        and degrees of freedom may all differ.
    lam
        The divergence's λ; 0 gives Kullback-Leibler.
    draws, seed
        The size and the seed of the random sample.

    Returns
    -------
    value, standard_error : float
        A named tuple.

    Raises
    ------
    ParameterError
        If the divergence is infinite, which it is unless (1 + λ)·ν_actual > λ·ν_nominal.

    Examples
    --------
    >>> nominal = rt.StudentT(mean=[0.01, 0.01], covariance=1e-4 * np.eye(2))
    >>> estimate = rt.theory.t_divergence(nominal, nominal.scale_mean(0), lam=0.1, draws=10_000)
    >>> estimate.value > 10 * estimate.standard_error
    True
    """
    for name, one in (("nominal", nominal), ("actual", actual)):
        arguments.require_definite(arguments.moments(name, one, StudentT)[1])
    arguments.same_assets(nominal, actual)
    lam, draws = checks.number("lam", lam, minimum=0), checks.integer("draws", draws, minimum=100)
    rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    tail = (1.0 + lam) * actual.dof - lam * nominal.dof
    if tail <= 0:
        raise ParameterError(
            "The divergence is infinite: actual's tails are too heavy. Give it a dof above "
            f"{lam * nominal.dof / (1.0 + lam):g}, or use a smaller lam."
        )
    before, after = _frozen_t(nominal, nominal.dof), _frozen_t(actual, actual.dof)
    # Half of the draws have tails as heavy as the integrand's, so that the variance is finite.
    heavy = _frozen_t(actual, min(actual.dof, tail))
    total = square = 0.0
    for first in range(0, draws, _CHUNK):
        count = min(_CHUNK, draws - first)
        share = rng.binomial(count, 0.5)
        with np.errstate(all="ignore"):
            parts = before.rvs(share, rng), heavy.rvs(count - share, rng)
            points = np.vstack([part.reshape(-1, before.dim) for part in parts])
            log_nominal = before.logpdf(points)
            log_weight = math.log(2.0) - np.logaddexp(0.0, heavy.logpdf(points) - log_nominal)
            terms = _weighted_generator(after.logpdf(points) - log_nominal, log_weight, lam)
            total, square = total + terms.sum(), square + float(terms @ terms)
    variance = max(_representable(square) - total * total / draws, 0.0) / (draws - 1)
    return Estimate(float(total / draws), math.sqrt(variance / draws))


def _frozen_t(distribution: StudentT, dof: float) -> Any:
    """scipy's t with this distribution's centre and scale matrix."""
    mean, covariance = distribution.moments()
    return stats.multivariate_t(mean, covariance * (1.0 - 2.0 / distribution.dof), dof)


def _normal_divergence(nominal: Normal, actual: Normal, lam: float) -> float:
    (mean, covariance), (other_mean, other_covariance) = nominal.moments(), actual.moments()
    arguments.same_assets(nominal, actual)
    arguments.require_definite(covariance)
    arguments.require_definite(other_covariance)
    # On these axes the nominal is standard and the actual has the variances 1 + growth.
    growth, axes = linalg.eigh(other_covariance - covariance, covariance)
    shift = axes.T @ (other_mean - mean)
    if lam * growth[-1] >= 1.0:
        raise ParameterError(
            f"The divergence is infinite: in one direction actual has {1.0 + growth[-1]:.4g} times "
            f"the variance of nominal, and lam={lam:g} allows less than {1.0 + 1.0 / lam:.4g}. "
            f"Use a lam below {1.0 / growth[-1]:.4g}."
        )
    widening = -np.log1p(-lam * growth) / lam if lam else growth
    terms = (1.0 + lam) * shift**2 / (1.0 - lam * growth) + widening - np.log1p(growth)
    renyi = max(0.5 * terms.sum(), 0.0)
    return _representable(renyi * special.exprel(lam * renyi))


def _weighted_generator(log_ratio: Floats, log_weight: Floats, lam: float) -> Floats:
    """weight · G(𝓔), in a form that keeps its digits near 𝓔 = 1 and near λ = 0."""
    mass = np.exp(log_weight + log_ratio)
    return mass * (log_ratio * special.exprel(lam * log_ratio) + np.expm1(-log_ratio))


def _mean_generator(ratio: Floats, probabilities: Floats, lam: float) -> float:
    kept = ratio > 1e-300  # Below this G(𝓔) is G(0) = 1.
    with np.errstate(over="ignore"):
        terms = _weighted_generator(np.log(ratio[kept]), np.log(probabilities[kept]), lam)
    return _representable(terms.sum() + probabilities[~kept].sum())


def _representable(value: float) -> float:
    if not math.isfinite(value):
        raise ParameterError(
            "The divergence is too large or too nearly infinite to compute. "
            "Use a smaller lam, or distributions that are closer together."
        )
    return float(value)


def _paired(named: dict[str, Any]) -> list[Floats]:
    """Return vectors of non-negative numbers that describe the same scenarios."""
    vectors = []
    for name, values in named.items():
        try:
            vector = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            vector = np.empty(0)
        if vector.ndim != 1 or not (vector >= 0).all() or not 0 < vector.sum() < math.inf:
            raise ParameterError(
                f"{name} must be a list of finite numbers, none negative and not all zero."
            )
        vectors.append(vector)
    labels = [values.index for values in named.values() if hasattr(values, "iloc")]
    if vectors[0].size != vectors[-1].size or (labels and not labels[0].equals(labels[-1])):
        raise ParameterError(
            f"{' and '.join(named)} must have the same length and the same labels."
        )
    return vectors
