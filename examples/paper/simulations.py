"""Tables 1 to 8: the simulation studies of sections 5.1 and 5.2."""

import math
import warnings
from typing import NamedTuple

import pandas as pd

import robust_tracker as rt
from paper.output import show
from paper.source import five_assets, printed

DOWNTURN = {"lam": 0.1, "loss": "downside", "eps": 0.01}


class Sizes(NamedTuple):
    """The draws of a run for Tables 1–4 and for Tables 5–8, and the number of runs."""

    quadratic: int
    downside: int
    repeats: int


def run(sizes: Sizes, seed: int) -> None:
    """Print each table beside the paper's, then how far their columns are apart."""
    print(
        "BT is in per cent; ETE, EEI and shortfall are in units of 1e-4.\n"
        f"'sampled' is the mean of {sizes.repeats} runs and 'sd' is the standard deviation of one "
        f"run, of {sizes.quadratic:,} draws in Tables 1-4 and {sizes.downside:,} in Tables 5-8."
    )
    gaps = []
    for lam, rows in printed("tables_1_to_4").groupby("lam", sort=False):
        settings = {"lam": lam, "loss": "quadratic"}
        results = _normal(rows, settings, sizes.quadratic, sizes.repeats, seed)
        for number, paper in rows.groupby("table"):
            gaps += _report(f"Table {number}", f"normal, quadratic, lam={lam}", paper, results)
    paper = printed("tables_5_and_6")
    results = _normal(paper, DOWNTURN, sizes.downside, sizes.repeats, seed)
    gaps += _report("Tables 5 and 6", "normal, downside, lam=0.1", paper, results)
    paper = printed("tables_7_and_8")
    results = _student(paper, sizes, seed)
    gaps += _report("Tables 7 and 8", "Student t, downside, lam=0.1", paper, results)
    _scale_matrix_reading(sizes, seed)
    show("Largest gap to the paper in each column", ["table", "column", "exact", "sampled"], gaps)


def _normal(
    paper: pd.DataFrame, settings: dict, draws: int, repeats: int, seed: int
) -> dict[str, pd.DataFrame]:
    nominal = five_assets(rt.Normal())
    multipliers = []
    for eta, side in zip(paper["eta"], paper["k"], strict=True):
        lower, upper = rt.theory.mean_multipliers(nominal, eta, settings["lam"])
        multipliers.append(lower if side < 1 else upper)
    design = nominal, [nominal.scale_mean(k) for k in multipliers], paper["eta"]
    exact = rt.theory.simulation_study(*design, method="exact", **settings)
    sampled = rt.theory.simulation_study(
        *design, draws=draws, repeats=repeats, seed=seed, **settings
    )
    return {
        "exact": _in_paper_units(exact.estimates, paper).assign(k=multipliers),
        **_mean_and_spread(sampled, repeats, paper),
    }


def _student(paper: pd.DataFrame, sizes: Sizes, seed: int) -> dict[str, pd.DataFrame]:
    nominal = five_assets(rt.StudentT(dof=10))
    actuals = [nominal.scale_mean(k) for k in paper["k"]]
    etas, errors = zip(
        *(
            rt.theory.t_divergence(nominal, one, DOWNTURN["lam"], draws=sizes.downside, seed=seed)
            for one in actuals
        ),
        strict=True,
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        study = rt.theory.simulation_study(
            nominal,
            actuals,
            etas,
            draws=sizes.downside,
            repeats=sizes.repeats,
            seed=seed,
            **DOWNTURN,
        )
    for warning in caught:
        print(f"\nWarning for Tables 7 and 8: {warning.message}")
    results = _mean_and_spread(study, sizes.repeats, paper)
    results["sampled"]["eta"], results["sd"]["eta"] = etas, errors
    return results


def _scale_matrix_reading(sizes: Sizes, seed: int) -> None:
    wider = five_assets(rt.StudentT(dof=10), inflation=10 / (10 - 2))
    study = rt.theory.simulation_study(
        wider, wider, 0, draws=sizes.downside, repeats=sizes.repeats, seed=seed, **DOWNTURN
    )
    shortfall = 1e4 * study.estimates["mean shortfall non-robust"].item()
    print(f"With Sigma as the t's scale matrix, the shortfall at k=1 would be {shortfall:.2f}.")


def _mean_and_spread(
    study: rt.theory.Study, repeats: int, paper: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    return {
        "sampled": _in_paper_units(study.estimates, paper),
        "sd": _in_paper_units(study.standard_errors * math.sqrt(repeats), paper),
    }


def _in_paper_units(values: pd.DataFrame, paper: pd.DataFrame) -> pd.DataFrame:
    units = [100 if name.startswith("BT") else 1e4 for name in values.columns]
    return (values * units).set_axis(paper.index)


def _report(
    name: str, setting: str, paper: pd.DataFrame, results: dict[str, pd.DataFrame]
) -> list[list[str]]:
    """Print one table. Return its columns' largest gaps to the paper."""
    key, other = ("eta", "k") if "eta" in paper else ("k", "eta")
    columns = [other, *(c for c in paper if c not in ("table", "lam", "eta", "k"))]
    rows = [
        [
            f"{paper.at[row, key]:g}" if source == "paper" else "",
            source,
            *(_cell(values.loc[row], column) for column in columns),
        ]
        for row in paper.index
        for source, values in {"paper": paper, **results}.items()
    ]
    header = [c.removeprefix("mean ").replace("difference", "diff.") for c in columns]
    show(f"{name}: {setting}", [key, "source", *header], rows)

    gaps = []
    if "exact" in results:
        same = (results["exact"]["k"] - paper["k"]).abs().lt(5e-5).sum()
        gaps.append([name, "k", f"{same} of {len(paper)} equal", ""])
    for column in paper.filter(like="non-robust"):
        sizes = [
            f"{(results[source][column] / paper[column] - 1).abs().max():.2%}"
            if source in results
            else ""
            for source in ("exact", "sampled")
        ]
        gaps.append([name, column, *sizes])
    noisy = results["sd"]["BT with ties"] > 0
    for column in paper.filter(regex="^BT|difference"):
        scores = (results["sampled"][column] - paper[column])[noisy] / results["sd"][column][noisy]
        gaps.append([name, column, "", f"{scores.abs().max():.1f} sd"])
    return gaps


def _cell(row: pd.Series, column: str) -> str:
    if column not in row:
        return ""
    if math.isnan(row[column]):
        return "all ties"
    return f"{row[column]:.{2 if column.startswith('BT') else 4}f}"
