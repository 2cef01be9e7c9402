"""Checks of the arguments that several research tools take."""

from typing import Any

import numpy as np
import pandas as pd

from robust_tracker import checks
from robust_tracker.arrays import Floats
from robust_tracker.errors import ParameterError
from robust_tracker.nominal.parametric import Elliptical


def moments(name: str, value: Any, *kinds: type[Elliptical]) -> tuple[Floats, Floats]:
    """Return the mean and covariance of a distribution that is of one of these kinds."""
    if not isinstance(value, kinds):
        wanted = " or a ".join(kind.__name__ for kind in kinds)
        raise ParameterError(f"{name} must be a {wanted}; got {type(value).__name__}.")
    return value.moments()


def asset_names(distribution: Elliptical) -> pd.Index:
    """The names of a distribution's assets, or their positions."""
    return pd.Index(distribution.assets or range(distribution.moments()[0].size - 1), name="asset")


def same_assets(nominal: Elliptical, actual: Elliptical) -> None:
    """Refuse two distributions of different assets."""
    ours, theirs = (asset_names(one).tolist() for one in (nominal, actual))
    if len(ours) != len(theirs) or (nominal.assets and actual.assets and ours != theirs):
        raise ParameterError(
            "nominal and actual must describe the same assets in the same order; "
            f"got {ours} and {theirs}."
        )


def radii(etas: Any) -> list[float]:
    """Return one η, or a list of them, as a list."""
    listed = list(etas) if pd.api.types.is_list_like(etas) else [etas]
    if not listed:
        raise ParameterError("etas is empty. Give at least one radius, such as etas=[0.1].")
    return [checks.number("Each of etas", eta, minimum=0) for eta in listed]


def require_definite(covariance: Floats) -> None:
    """Refuse a covariance matrix that belongs to no density."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.outer(deviations, deviations)
    if not deviations.all() or np.linalg.eigvalsh(covariance / scale)[0] < 1e-12:
        raise ParameterError(
            "The covariance is singular: some return is constant or an exact mix of the others. "
            "Leave out an asset that repeats others or completes the index, or fit more periods."
        )
