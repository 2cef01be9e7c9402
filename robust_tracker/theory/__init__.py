"""Research tools: divergences, simulation studies and stress tests."""

from robust_tracker.theory.divergences import (
    divergence,
    mean_multipliers,
    ratio_divergence,
    t_divergence,
)
from robust_tracker.theory.quadrature import solve_normal
from robust_tracker.theory.stress import WorstCase, worst_case, worst_case_curve
from robust_tracker.theory.study import Study, simulation_study

__all__ = [
    "Study",
    "WorstCase",
    "divergence",
    "mean_multipliers",
    "ratio_divergence",
    "simulation_study",
    "solve_normal",
    "t_divergence",
    "worst_case",
    "worst_case_curve",
]
