"""The options that describe a strategy."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from robust_tracker.cli.groups import given
from robust_tracker.cli.option_values import Count, Number, Text, Texts, listed, per_asset, scalar
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    from robust_tracker.strategy.base import Tracker


def _group(text: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = text.partition("=")
    parts = rest.rsplit(":", 2)
    if len(parts) != 3:
        raise ParameterError(f"--group must look like banks=JPM,BAC:0.05:0.2; got {text!r}.")
    limits = zip(("min_weight", "max_weight"), parts[1:], strict=True)
    assets = [asset.strip() for asset in parts[0].split(",")]
    return name, {"assets": assets, **{key: scalar(x) for key, x in limits if x.strip()}}


def _exposures(texts: list[str]) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {}
    for text in texts:
        name, _, limits = text.rpartition(":")
        for key, _, value in (part.partition("=") for part in limits.split(",")):
            if not (name and value) or key.strip() in found.setdefault(name, {}):
                raise ParameterError(
                    "--exposure must look like carbon:max_ratio=0.5, and give each limit once; "
                    f"got {text!r}."
                )
            found[name][key.strip()] = scalar(value)
    return found


@dataclass
class StrategyOptions:
    """A strategy file, or the paper's settings, with any changes."""

    strategy: Annotated[
        Path | None,
        Option(
            help="A preset (fund, broad, harvest, paper or downside), or a .toml or .py strategy "
            "file. The other options override its settings. The defaults shown below are "
            "those of the preset paper."
        ),
    ] = None
    window: Annotated[
        Text,
        Option(
            help="How much history each decision learns from: a number of bars (rows of prices), "
            "or a duration such as 2y. Default 104."
        ),
    ] = None
    rebalance: Annotated[
        Text,
        Option(
            help="When to rebalance: every so many bars, after a duration such as 4w, weekly, "
            'monthly, quarterly, yearly, on given dates, or "members" for whenever the '
            "index's members change. Combine rules with commas. Default 1, which is every "
            "bar."
        ),
    ] = None
    lam: Annotated[
        Number,
        Option(
            help="λ, which sets how the distance between two sets of odds is measured; 0 gives "
            "the Kullback-Leibler divergence. It rarely needs changing. Default 0.2."
        ),
    ] = None
    eta: Annotated[
        Text,
        Option(
            help="η, how much to distrust the model of returns; 0 turns robustness off. Give a "
            "number, a confidence level such as 95%, or auto to choose by past results. "
            "Default 0.005."
        ),
    ] = None
    loss: Annotated[
        Text,
        Option(
            help="How a miss of the index is scored: quadratic (the default) counts leads and "
            "lags alike, while downside and shortfall count only lags."
        ),
    ] = None
    eps: Annotated[
        Number,
        Option(
            help="The range of returns over which the downside and shortfall losses are smoothed. "
            "Default 0.01."
        ),
    ] = None
    nominal: Annotated[
        Text,
        Option(
            help="The model of the next bar's returns: empirical (the default: a past bar "
            "repeats), factor (a risk model), normal or student-t."
        ),
    ] = None
    half_life: Annotated[
        Number,
        Option(
            help="Give recent bars more weight in the model of returns: a bar's weight halves "
            "after this many bars."
        ),
    ] = None
    daily: Annotated[
        bool | None,
        Option(
            "--daily/--no-daily",
            help="With the factor model, learn from the daily prices even if the bars are "
            "resampled.",
        ),
    ] = None
    peers: Annotated[
        bool | None,
        Option(
            "--peers/--no-peers",
            help="With the factor model, use the variant that is made for indexes with "
            "hundreds of stocks.",
        ),
    ] = None
    max_assets: Annotated[Count, Option(help="Hold at most this many assets.")] = None
    target_te: Annotated[
        Number,
        Option(
            help="Hold the fewest assets whose expected annual tracking error is at most this: "
            "0.03 is 3%."
        ),
    ] = None
    reselect: Annotated[
        Text,
        Option(
            help="When the number of assets is limited, choose the assets again after this many "
            "bars, or after a duration such as 6m. Default 26."
        ),
    ] = None
    selection: Annotated[
        Text,
        Option(
            help="How a limited number of assets is chosen: swaps (the default) adds assets one "
            "by one and then tries swaps, and stepwise is the paper's forward regression."
        ),
    ] = None
    swap_threshold: Annotated[
        Number,
        Option(
            help="Replace a chosen asset only if that lowers the modelled squared tracking error "
            "by this share: 0.02 is 2%."
        ),
    ] = None
    trading_cost: Annotated[
        Texts,
        Option(
            help="Trade only where the gain in tracking is worth this cost, as a share of the "
            "amount traded: 0.001 is 0.1%, or by asset as in AAPL=0.0002,*=0.001. This steers "
            "decisions; --fees is what is charged."
        ),
    ] = None
    tilt: Annotated[
        Text,
        Option(
            help="Lean towards a score: beta, momentum, volatility or one from --scores. Weigh "
            "several as in momentum=1,carbon=-0.5. It needs --te-budget."
        ),
    ] = None
    te_budget: Annotated[
        Number, Option(help="The expected annual tracking error to spend on --tilt: 0.02 is 2%.")
    ] = None
    risk_aversion: Annotated[
        Number,
        Option(
            help="With --strategy harvest, a higher value tracks the index more closely and "
            "harvests fewer tax losses."
        ),
    ] = None
    max_gains: Annotated[
        Number,
        Option(help="With --strategy harvest, the largest net gain to realise in a year, in cash."),
    ] = None
    long_only: Annotated[
        bool | None, Option("--long-only/--allow-shorts", help="Forbid or allow short positions.")
    ] = None
    max_weight: Annotated[
        Texts,
        Option(
            help="The largest weight of an asset: 0.1 for all, or by asset as in AAPL=0.1,*=0.05 "
            "(* is all others). Repeatable."
        ),
    ] = None
    min_weight: Annotated[
        Texts, Option(help="The smallest weight of an asset, written like --max-weight.")
    ] = None
    exclude: Annotated[Texts, Option(help="Never hold these assets: XOM,CVX. Repeatable.")] = None
    exclude_sectors: Annotated[
        Texts, Option(help="Never hold these sectors: Energy,Utilities. Repeatable.")
    ] = None
    exposure: Annotated[
        Texts,
        Option(
            help="Limit the exposure to a score, as carbon:max_ratio=0.5 or "
            "beta:min_gap=-0.02,max_gap=0.02. The limits are min, max, min_ratio, max_ratio, "
            "min_gap and max_gap. Repeatable."
        ),
    ] = None
    max_sector_gap: Annotated[
        Texts,
        Option(
            help="How far a sector's weight may be from its weight in the index: 0.02 is two "
            "percentage points. By sector, write Energy=0.005,*=0.02."
        ),
    ] = None
    max_active_weight: Annotated[
        Number, Option(help="How far an asset's weight may be from its weight in the index.")
    ] = None
    group: Annotated[
        list[str] | None,
        Option(
            help="Limit the total weight of a group of assets, as NAME=A,B:MIN:MAX. MIN or MAX "
            "may be empty. Repeatable."
        ),
    ] = None
    max_gross: Annotated[
        Number,
        Option(help="The largest sum of long and short weights: 1.6 allows a 130/30 portfolio."),
    ] = None
    max_turnover: Annotated[
        Number,
        Option(help="The most that one rebalance may buy plus sell, as a share of the portfolio."),
    ] = None
    turnover_penalty: Annotated[
        Number,
        Option(
            help="Discourage trading by adding this much to the loss for each unit of turnover. "
            "On weekly bars, try 1e-6."
        ),
    ] = None
    delist_after: Annotated[
        Count, Option(help="Close a holding as delisted after this many bars without a price.")
    ] = None
    haircut: Annotated[
        Number, Option(help="The share of its last price that a delisted holding loses. Default 0.")
    ] = None
    max_missing: Annotated[
        Number,
        Option(
            help="An asset may be chosen only if at most this share of its prices in the window "
            "is missing. Default 0.1."
        ),
    ] = None
    min_history: Annotated[
        Text,
        Option(
            help="Allow a newly listed asset once it has this many bars of history, or a duration "
            "such as 1w. By default a whole window is needed."
        ),
    ] = None

    def build(self, base: "Tracker | None" = None) -> "Tracker":
        """Return the strategy. Without a file, the options change `base` or the paper's."""
        import robust_tracker as rt

        if self.strategy is not None or base is None:
            base = rt.RobustTracker() if self.strategy is None else rt.load_strategy(self.strategy)
        changes = given(self, "lam", "loss", "eps", "nominal", "max_assets")
        changes |= given(self, "selection", "swap_threshold", "target_te", "te_budget")
        if self.trading_cost:
            changes["trading_cost"] = per_asset("trading_cost", self.trading_cost)
        if self.tilt is not None:
            changes["tilt"] = per_asset("tilt", [self.tilt]) if "=" in self.tilt else self.tilt
        if (taxed := given(self, "risk_aversion", "max_gains")) and not hasattr(base, "max_gains"):
            raise ParameterError("--risk-aversion and --max-gains need --strategy harvest.")
        changes |= taxed
        texts = given(self, "window", "rebalance", "reselect", "eta")
        changes |= {name: scalar(text) for name, text in texts.items()}
        if self.rebalance is not None and "," in self.rebalance:
            changes["rebalance"] = [scalar(rule) for rule in listed([self.rebalance])]
        universe = given(self, "delist_after", "haircut", "max_missing")
        if self.min_history is not None:
            universe["min_history"] = scalar(self.min_history)
        if universe:
            changes["universe"] = dataclasses.replace(base.universe, **universe)
        if rules := self._constraints():
            current = getattr(base, "constraints", rt.Constraints())
            for name in rules.keys() & {"groups", "exposures"}:
                rules[name] = {**(getattr(current, name) or {}), **rules[name]}
            for name in rules.keys() & {"exclude", "exclude_sectors"}:
                rules[name] = [*(getattr(current, name) or ()), *listed(rules[name])]
            changes["constraints"] = dataclasses.replace(current, **rules)
        for name, kind in (("half_life", rt.Empirical), ("daily", rt.Factor), ("peers", rt.Factor)):
            if setting := given(self, name):
                from robust_tracker.nominal.named import resolve_nominal

                nominal = resolve_nominal(
                    changes.get("nominal", getattr(base, "nominal", "empirical"))
                )
                if not isinstance(nominal, kind):
                    flag, wanted = name.replace("_", "-"), kind.__name__.lower()
                    raise ParameterError(
                        f"--{flag} applies to the {wanted} nominal. Remove it, or give "
                        f"--nominal {wanted}."
                    )
                changes["nominal"] = dataclasses.replace(nominal, **setting)
        return base.replace(**changes)

    def _constraints(self) -> dict[str, Any]:
        rules = given(self, "long_only", "max_gross", "max_turnover", "turnover_penalty")
        rules |= given(self, "exclude", "exclude_sectors", "max_active_weight")
        by_name = given(self, "max_weight", "min_weight", "max_sector_gap")
        rules |= {name: per_asset(name, texts) for name, texts in by_name.items()}
        if self.exposure:
            rules["exposures"] = _exposures(self.exposure)
        if self.group:
            rules["groups"] = dict(map(_group, self.group))
            if len(rules["groups"]) < len(self.group):
                raise ParameterError("Two --group options share a name. Rename one.")
        return rules
