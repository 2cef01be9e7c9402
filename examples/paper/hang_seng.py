"""Table 9, Figure 1 and the figures in the text of section 5.3."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from scipy import stats

import robust_tracker as rt
from paper.output import show
from paper.source import TEXT, printed

WINDOW, LAST_ROW = 104, 156


def run(figure: Path) -> None:
    """Print the example beside the paper's values, and write Figure 1 to `figure`."""
    paper = printed("table_9")
    market = rt.load_sample("hang-seng").select(paper.columns[:-1], end=LAST_ROW)
    returns = market.prices.assign(index=market.index).pct_change().iloc[1:]
    first = returns.iloc[:WINDOW]
    correlations = first.corr()
    _show_correlations(correlations, paper)

    robust = rt.RobustTracker(window=WINDOW, lam=0.2, eta=0.005)
    strategies = {"robust": robust, "non-robust": replace(robust, eta=0)}
    weights = {name: strategy.target_weights(market) for name, strategy in strategies.items()}
    fitted = {name: first[market.prices.columns] @ w.loc[WINDOW] for name, w in weights.items()}
    quadratic = rt.compare(market, robust)
    downside = rt.compare(market, replace(robust, loss="downside", eps=0.01))

    eigenvalues = np.linalg.eigvalsh(correlations)
    figures = {
        "largest eigenvalue": f"{eigenvalues[-1]:.5f}",
        "smallest eigenvalue": f"{eigenvalues[0]:.4f}",
    }
    for name in strategies:
        figures[f"in-sample ETE, {name}"] = f"{((fitted[name] - first['index']) ** 2).mean():.4e}"
        active = quadratic.active_returns[name]
        figures[f"out-of-sample ETE, {name}"] = f"{(active**2).mean():.4e}"
    for loss, result in {"quadratic": quadratic, "downside": downside}.items():
        bt = result.beating_time()
        counts = f"{bt.wins} wins, {bt.ties} ties, {bt.losses} losses"
        figures[f"BT, {loss} loss"] = f"{bt.wins + bt.ties} of {len(active)} ({counts})"
    rows = [[name, text, figures[name]] for name, text in TEXT["hang_seng"]["figures"].items()]
    show("Hang Seng example", ["quantity", "paper", "computed"], rows)
    test = stats.ttest_rel(*(quadratic.active_returns[name] ** 2 for name in strategies))
    print(f"Paired t test of the out-of-sample ETEs: t={test.statistic:.2f}, p={test.pvalue:.2f}")
    _show_weights(weights)

    later = quadratic.active_returns["robust"] + returns["index"].iloc[WINDOW:]
    _figure(returns["index"], pd.concat([fitted["robust"], later])).write_html(figure)
    print(f"Figure 1 is in {figure}")


def _show_correlations(computed: pd.DataFrame, paper: pd.DataFrame) -> None:
    above = np.triu(np.ones(paper.shape, dtype=bool))
    cells = np.where(above, computed, paper)
    rows = [[name, *(f"{x:.2f}" for x in row)] for name, row in zip(paper, cells, strict=True)]
    show("Table 9: computed above the diagonal, the paper's below", ["", *paper], rows)
    equal = np.abs(computed.to_numpy() - paper.to_numpy()) <= 0.005
    print(f"{equal.sum()} of {equal.size} correlations equal the paper's to two decimals.")


def _show_weights(weights: dict[str, pd.DataFrame]) -> None:
    columns = {}
    for name, table in weights.items():
        columns[f"{name}, paper"] = pd.Series(TEXT["hang_seng"]["weights"][name], table.columns)
        columns[f"{name}, last window"] = table.loc[LAST_ROW - 1]
        columns[f"{name}, first window"] = table.loc[WINDOW]
    rows = [[stock, *(f"{x:.4f}" for x in row)] for stock, row in pd.DataFrame(columns).iterrows()]
    show("Hang Seng weights", ["stock", *columns], rows)


def _figure(index: pd.Series, portfolio: pd.Series) -> go.Figure:
    figure = go.Figure()
    for name, values, symbol in (
        ("Index", index, "circle-open"),
        ("Robust portfolio", portfolio, "asterisk-open"),
    ):
        figure.add_scatter(
            x=values.index, y=1 + values, name=name, mode="markers", marker_symbol=symbol
        )
    figure.add_vline(WINDOW + 0.5, line_dash="dash", annotation_text=" out of sample")
    return figure.update_layout(
        title="Figure 1: the Hang Seng index and the robust portfolio of 12 stocks",
        xaxis_title="Week",
        yaxis_title="Gross return",
        template="plotly_white",
    )
