"""The options that describe a strategy and its execution."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from robust_tracker.cli.groups import given
from robust_tracker.errors import ParameterError

if TYPE_CHECKING:
    from robust_tracker.book.execution import Execution
    from robust_tracker.strategy.base import Tracker

Number = float | None
Count = int | None
Text = str | None
Texts = list[str] | None


def scalar(text: str) -> int | float | str:
    """Read a number if the text is one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text.strip()


def listed(texts: Texts) -> list[str]:
    """Read A,B from each use of an option."""
    return [name.strip() for text in texts or () for name in text.split(",") if name.strip()]


def per_asset(name: str, texts: list[str]) -> Any:
    """Combine 0.1 and AAPL=0.1,MSFT=0.2. A symbol may itself hold an equals sign."""
    # A comma within a bare number is a decimal comma, which is refused later as no number.
    parts = [part for text in texts for part in (text.split(",") if "=" in text else [text])]
    pairs = [part.rpartition("=") if "=" in part else ("*", "", part) for part in parts]
    values = {asset.strip(): scalar(value) for asset, _, value in pairs}
    is_mixed = any("=" in text and "=" not in part for text in texts for part in text.split(","))
    if "" in values or len(values) < len(pairs) or is_mixed:
        raise ParameterError(
            f"--{name.replace('_', '-')} must be one number, or name each asset once, as in "
            f"AAPL=0.1,MSFT=0.2,*=0.05; got {' and '.join(map(repr, texts))}."
        )
    return values["*"] if list(values) == ["*"] else values


def _group(text: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = text.partition("=")
    parts = rest.rsplit(":", 2)
    if len(parts) != 3:
        raise ParameterError(f"--group must look like banks=JPM,BAC:0.05:0.2; got {text!r}.")
    limits = zip(("min_weight", "max_weight"), parts[1:], strict=True)
    assets = [asset.strip() for asset in parts[0].split(",")]
    return name, {"assets": assets, **{key: scalar(x) for key, x in limits if x.strip()}}


@dataclass
class StrategyOptions:
    """A strategy file, or the paper's settings, with any changes."""

    strategy: Annotated[
        Path | None,
        Option(
            help="fund, broad, harvest, paper, downside, or a .toml or .py file. Options change it."
        ),
    ] = None
    window: Annotated[Text, Option(help="Returns that a decision sees, or 2y. Default 104.")] = None
    rebalance: Annotated[
        Text,
        Option(
            help="Bars, 4w, weekly, monthly, quarterly, yearly, members (when they change) or "
            "dates. Commas combine them. Default 1."
        ),
    ] = None
    lam: Annotated[Number, Option(help="λ; 0 is Kullback-Leibler. Default 0.2.")] = None
    eta: Annotated[Text, Option(help="η: a number, 95% or auto. Default 0.005.")] = None
    loss: Annotated[Text, Option(help="quadratic (default), downside or shortfall.")] = None
    eps: Annotated[Number, Option(help="Smoothing of the last two. Default 0.01.")] = None
    nominal: Annotated[Text, Option(help="empirical (default), factor, normal, student-t.")] = None
    half_life: Annotated[Number, Option(help="The nominal's half-life, in bars.")] = None
    daily: Annotated[
        bool | None, Option("--daily/--no-daily", help="The factor nominal learns from daily rows.")
    ] = None
    peers: Annotated[
        bool | None,
        Option("--peers/--no-peers", help="Use the factor nominal's model for hundreds of stocks."),
    ] = None
    max_assets: Annotated[Count, Option(help="Hold at most this many assets.")] = None
    target_te: Annotated[Number, Option(help="The fewest assets for this error: 0.03.")] = None
    reselect: Annotated[Text, Option(help="Bars between selections, or 6m. Default 26.")] = None
    selection: Annotated[Text, Option(help="swaps (default) or stepwise.")] = None
    swap_threshold: Annotated[Number, Option(help="The least gain of a swap: 0.02.")] = None
    trading_cost: Annotated[
        Number, Option(help="Trade only where the lower error is worth this cost, such as 0.001.")
    ] = None
    risk_aversion: Annotated[
        Number, Option(help="For harvest: higher tracks more closely, and harvests less.")
    ] = None
    max_gains: Annotated[
        Number, Option(help="For harvest: the most net gain to realise in a year, in cash.")
    ] = None
    long_only: Annotated[bool | None, Option("--long-only/--allow-shorts", help="Shorts.")] = None
    max_weight: Annotated[Texts, Option(help="0.1, or AAPL=0.1,*=0.05. Repeatable.")] = None
    min_weight: Annotated[Texts, Option(help="As --max-weight.")] = None
    exclude: Annotated[Texts, Option(help="Never hold these: XOM,CVX. Repeatable.")] = None
    max_sector_gap: Annotated[Number, Option(help="From each sector's index weight: 0.02.")] = None
    max_active_weight: Annotated[Number, Option(help="From each asset's index weight.")] = None
    group: Annotated[
        list[str] | None, Option(help="NAME=A,B:MIN:MAX, with a limit or both. Repeatable.")
    ] = None
    max_gross: Annotated[Number, Option(help="A cap on the sum of absolute weights.")] = None
    max_turnover: Annotated[Number, Option(help="A cap on a rebalance's buys plus sales.")] = None
    turnover_penalty: Annotated[Number, Option(help="Loss added per unit of turnover.")] = None
    delist_after: Annotated[Count, Option(help="Bars without a price before closing.")] = None
    haircut: Annotated[Number, Option(help="The share lost in a delisting. Default 0.")] = None
    max_missing: Annotated[Number, Option(help="Gaps allowed in a window. Default 0.1.")] = None
    min_history: Annotated[
        Text, Option(help="Hold a new listing after this many bars, or 1w. Default: a window.")
    ] = None

    def build(self, base: "Tracker | None" = None) -> "Tracker":
        """Return the strategy. Without a file, the options change `base` or the paper's."""
        import robust_tracker as rt

        if self.strategy is not None or base is None:
            base = rt.RobustTracker() if self.strategy is None else rt.load_strategy(self.strategy)
        changes = given(self, "lam", "loss", "eps", "nominal", "max_assets")
        changes |= given(self, "selection", "swap_threshold", "target_te", "trading_cost")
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
            if self.group:
                rules["groups"] = {**(current.groups or {}), **rules["groups"]}
            if self.exclude:
                rules["exclude"] = [*(current.exclude or ()), *listed(self.exclude)]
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
        rules |= given(self, "exclude", "max_sector_gap", "max_active_weight")
        rules |= {k: per_asset(k, x) for k, x in given(self, "max_weight", "min_weight").items()}
        if self.group:
            rules["groups"] = dict(map(_group, self.group))
            if len(rules["groups"]) < len(self.group):
                raise ParameterError("Two --group options share a name. Rename one.")
        return rules


@dataclass
class ExecutionOptions:
    """Costs and frictions; none by default."""

    fees: Annotated[Texts, Option(help='0.001 is 10 bp; per asset: "AAPL=0.002,*=0.001".')] = None
    slippage: Annotated[Texts, Option(help="As --fees.")] = None
    fixed_fees: Annotated[Texts, Option(help="Cash for each order.")] = None
    per_share_fee: Annotated[Texts, Option(help="A commission in cash for each share.")] = None
    min_fee: Annotated[Texts, Option(help="The least that an order pays, in cash.")] = None
    max_fee: Annotated[Texts, Option(help="The most that an order pays, in cash.")] = None
    max_fee_rate: Annotated[Texts, Option(help="The same as a share of the order: 0.01.")] = None
    borrow_fee: Annotated[Texts, Option(help="A yearly rate on shorts.")] = None
    cash: Annotated[Number, Option(help="The starting cash. Default 1000000.")] = None
    whole_shares: Annotated[bool | None, Option("--whole-shares", help="No fractions.")] = None
    band: Annotated[Number, Option(help="Leave weights this close to their target.")] = None
    delay: Annotated[Count, Option(help="Bars from a decision to its fill. Default 0.")] = None
    cash_reserve: Annotated[Number, Option(help="The share kept in cash: 0.02.")] = None
    min_order: Annotated[Number, Option(help="The smallest order, in cash.")] = None
    lot_size: Annotated[Texts, Option(help='Shares in a lot: 100, or "7203.T=100".')] = None
    conversion_fee: Annotated[
        Number, Option(help="The share of an order in a foreign currency that converting costs.")
    ] = None
    cash_placement: Annotated[
        Text, Option(help="Place deposits and withdrawals pro-rata, or in the largest gaps: gaps.")
    ] = None
    tax: Annotated[
        bool | None, Option("--tax", help="Keep US tax lots, and report the gains realised.")
    ] = None
    short_term: Annotated[Number, Option(help="The short-term tax rate. Default 0.408.")] = None
    long_term: Annotated[Number, Option(help="The long-term tax rate. Default 0.238.")] = None
    lot_order: Annotated[Text, Option(help="Sell lots by least-tax (default), or fifo.")] = None
    same_stock: Annotated[
        Texts, Option(help="Symbols that are one stock for wash sales: GOOG,GOOGL. Repeatable.")
    ] = None

    def build(self, base: "Execution | None" = None) -> "Execution":
        """Return the execution settings: `base`, or the defaults, with the options' changes."""
        from robust_tracker.book.execution import Execution
        from robust_tracker.tax.rules import Tax

        rules = given(self, "short_term", "long_term", "lot_order", "same_stock")
        changes = given(self, *(name for name in vars(self) if name not in rules))
        if rules or self.tax:
            if self.lot_order is not None:
                rules["lots"] = rules.pop("lot_order")
            if self.same_stock:
                rules["same_stock"] = [listed([group]) for group in self.same_stock]
            changes["tax"] = dataclasses.replace((base and base.tax) or Tax(), **rules)
        changes |= {k: per_asset(k, x) for k, x in changes.items() if isinstance(x, list)}
        return dataclasses.replace(base or Execution(), **changes)
