"""Stress tests of a given portfolio under the worst distribution in the ball."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.core.constraints import Constraints
from robust_tracker.core.losses import smoothed_loss
from robust_tracker.core.solver.theorem import check_scenarios, solve
from robust_tracker.errors import ParameterError
from robust_tracker.theory import arguments

# Wide enough for weights that were printed to four decimals.
_BUDGET_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class WorstCase:
    """The distribution in the ball under which a portfolio has the largest expected loss.

    Attributes
    ----------
    nominal_loss, worst_case_loss
        The expected smoothed loss under the nominal distribution, and under this one.
    saturated
        Whether all the probability sits on the largest loss, so that a larger η adds nothing.
    periods : DataFrame
        For each period: "active return", "loss", "nominal probability", "worst-case probability"
        and "density", which is the worst-case probability divided by the nominal one.
    asset_returns : DataFrame
    index_returns : Series
        The periods' returns.

    Examples
    --------
    >>> returns, index = np.zeros((2, 1)), np.array([0.0, 0.1])
    >>> rt.theory.worst_case(returns, index, [1]).emphasised(1).index.tolist()
    [1]
    """

    nominal_loss: float
    worst_case_loss: float
    saturated: bool
    periods: pd.DataFrame = field(repr=False)
    asset_returns: pd.DataFrame = field(repr=False)
    index_returns: pd.Series = field(repr=False)

    def emphasised(self, count: int = 10) -> pd.DataFrame:
        """Return the `count` rows of `periods` with the largest density, largest first."""
        return self.periods.nlargest(checks.integer("count", count, minimum=1), ["density", "loss"])

    def resample(self, draws: int, seed: int = 0) -> tuple[pd.DataFrame, pd.Series]:
        """Draw periods independently with their worst-case probabilities.

        Returns
        -------
        asset_returns : (draws, assets) DataFrame
        index_returns : (draws,) Series
            Each row keeps the label of the period that it repeats.
        """
        rng = np.random.default_rng(checks.integer("seed", seed, minimum=0))
        worst = self.periods["worst-case probability"].to_numpy()
        rows = rng.choice(worst.size, checks.integer("draws", draws, minimum=1), p=worst)
        return self.asset_returns.iloc[rows], self.index_returns.iloc[rows]


def worst_case(
    asset_returns: ArrayLike,
    index_returns: ArrayLike,
    weights: ArrayLike | Mapping[Any, float],
    *,
    lam: float = 0.2,
    eta: float = 0.005,
    loss: str = "quadratic",
    eps: float = 0.01,
    probabilities: ArrayLike | None = None,
) -> WorstCase:
    """Find the worst distribution in the ball for a portfolio that stays as it is.

    Parameters
    ----------
    asset_returns : (periods, assets) array or DataFrame
    index_returns : (periods,) array or Series
    weights : (assets,) array, Series or dict
        The portfolio's weights, which must sum to one. Named weights are matched to the columns;
        other columns are not held.
    lam, eta, loss, eps, probabilities
        As for `solve`.

    Examples
    --------
    >>> returns, index = np.zeros((2, 1)), np.array([0.0, 0.1])
    >>> case = rt.theory.worst_case(returns, index, [1], lam=1, eta=0.25)
    >>> round(case.nominal_loss, 6), round(case.worst_case_loss, 6)
    (0.005, 0.0075)
    """
    returns, index, nominal = check_scenarios(asset_returns, index_returns, probabilities)
    labelled: list[Any] = [x for x in (asset_returns, index_returns) if hasattr(x, "iloc")]
    rows = labelled[0].index if labelled else None
    table = pd.DataFrame(returns, rows, getattr(asset_returns, "columns", None), copy=True)
    earned = returns @ _aligned(weights, table.columns)
    # With the portfolio as the only asset, the solver is left with the adversary's problem.
    found = solve(earned[:, None], index, lam, eta, loss, eps, nominal, Constraints(long_only=True))
    losses, mass = smoothed_loss(loss, eps, index - earned)[0], nominal * found.density
    columns = {
        "active return": earned - index,
        "loss": losses,
        "nominal probability": nominal,
        "worst-case probability": mass / mass.sum(),
        "density": found.density,
    }
    return WorstCase(
        float(nominal @ losses),
        found.worst_case_loss,
        found.status == "saturated",
        pd.DataFrame(columns, rows),
        table,
        pd.Series(index, rows, name=getattr(index_returns, "name", None), copy=True),
    )


def worst_case_curve(
    asset_returns: ArrayLike,
    index_returns: ArrayLike,
    weights: ArrayLike | Mapping[Any, float],
    etas: Iterable[float],
    *,
    lam: float = 0.2,
    loss: str = "quadratic",
    eps: float = 0.01,
    probabilities: ArrayLike | None = None,
) -> pd.Series:
    """Return a portfolio's worst-case loss for each of `etas`. The rest is as for `worst_case`.

    Examples
    --------
    >>> returns, index = np.zeros((2, 1)), np.array([0.0, 0.1])
    >>> rt.theory.worst_case_curve(returns, index, [1], [0, 0.25, 4], lam=1).round(6).tolist()
    [0.005, 0.0075, 0.01]
    """
    radii = arguments.radii(etas)
    rest: dict[str, Any] = {"lam": lam, "loss": loss, "eps": eps, "probabilities": probabilities}
    values = [
        worst_case(asset_returns, index_returns, weights, eta=eta, **rest).worst_case_loss
        for eta in radii
    ]
    return pd.Series(values, pd.Index(radii, name="eta"), name="worst-case loss")


def _aligned(weights: Any, assets: pd.Index) -> Floats:
    """The weights in the order of the columns."""
    if isinstance(weights, Mapping | pd.Series):
        named = dict(weights.items())
        unknown = [name for name in named if name not in assets]
        if unknown:
            raise ParameterError(
                f"weights names {unknown[0]!r}, which is not a column of asset_returns. "
                "Use the columns' names, or pass the weights as a list in their order."
            )
        weights = [named.get(name, 0.0) for name in assets]
    try:
        held = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        held = np.empty(0)
    if held.shape != assets.shape or not np.isfinite(held).all():
        raise ParameterError(f"weights must be {assets.size} finite numbers, one for each asset.")
    if abs(held.sum() - 1.0) > _BUDGET_TOLERANCE:
        raise ParameterError(
            f"weights must sum to one; they sum to {held.sum():.6g}. Divide them by their sum, "
            "or add cash as a column of returns."
        )
    return held
