"""The options for costs, frictions and tax."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from robust_tracker.cli.groups import given
from robust_tracker.cli.option_values import Count, Number, Text, Texts, listed, per_asset

if TYPE_CHECKING:
    from robust_tracker.book.execution import Execution


@dataclass
class ExecutionOptions:
    """Costs and frictions; none by default."""

    fees: Annotated[
        Texts,
        Option(
            help="The fee as a share of each order: 0.001 is 0.1%. Every cost can also be given "
            'by asset, as in "AAPL=0.002,*=0.001".'
        ),
    ] = None
    slippage: Annotated[
        Texts, Option(help="The share by which each fill is worse than the close.")
    ] = None
    fixed_fees: Annotated[Texts, Option(help="A fixed fee for each order, in cash.")] = None
    per_share_fee: Annotated[Texts, Option(help="A commission in cash for each share.")] = None
    min_fee: Annotated[Texts, Option(help="The smallest fee of an order, in cash.")] = None
    max_fee: Annotated[Texts, Option(help="The largest fee of an order, in cash.")] = None
    max_fee_rate: Annotated[
        Texts, Option(help="The largest fee of an order, as a share of the order: 0.01 is 1%.")
    ] = None
    borrow_fee: Annotated[
        Texts, Option(help="The yearly fee on short positions, as a share of their value.")
    ] = None
    cash: Annotated[Number, Option(help="The starting cash. Default 1000000.")] = None
    whole_shares: Annotated[
        bool | None, Option("--whole-shares", help="Trade whole shares only.")
    ] = None
    band: Annotated[
        Number,
        Option(
            help="Do not trade an asset whose weight is this close to its target: 0.005 is half a "
            "percentage point."
        ),
    ] = None
    delay: Annotated[
        Count,
        Option(
            help="Fill orders this many bars after the decision. Default 0, which is at the same "
            "close."
        ),
    ] = None
    cash_reserve: Annotated[
        Number, Option(help="The share of the portfolio to keep in cash: 0.02 is 2%.")
    ] = None
    min_order: Annotated[
        Number, Option(help="Leave out orders that are smaller than this amount of cash.")
    ] = None
    lot_size: Annotated[
        Texts,
        Option(help='Trade multiples of this many shares: 100, or by asset as in "7203.T=100".'),
    ] = None
    conversion_fee: Annotated[
        Number,
        Option(
            help="The cost of changing currency, as a share of each order in a foreign currency."
        ),
    ] = None
    cash_placement: Annotated[
        Text,
        Option(
            help="How deposits and withdrawals are traded: pro-rata changes all holdings alike, "
            "and gaps trades the assets that are furthest from their targets."
        ),
    ] = None
    tax: Annotated[
        bool | None, Option("--tax", help="Keep US tax lots, and report the gains realised.")
    ] = None
    short_term: Annotated[Number, Option(help="The short-term tax rate. Default 0.408.")] = None
    long_term: Annotated[Number, Option(help="The long-term tax rate. Default 0.238.")] = None
    lot_order: Annotated[
        Text,
        Option(
            help="Which tax lots are sold first: least-tax (the default), fifo for the oldest, "
            "lifo for the newest, or hifo for the highest cost."
        ),
    ] = None
    carried_short: Annotated[
        Number, Option(help="Short-term losses carried in from earlier years, above zero.")
    ] = None
    carried_long: Annotated[
        Number, Option(help="Long-term losses carried in from earlier years, above zero.")
    ] = None
    same_stock: Annotated[
        Texts, Option(help="Symbols that are one stock for wash sales: GOOG,GOOGL. Repeatable.")
    ] = None

    def build(self, base: "Execution | None" = None) -> "Execution":
        """Return the execution settings: `base`, or the defaults, with the options' changes."""
        from robust_tracker.book.execution import Execution
        from robust_tracker.tax.rules import Tax

        rules = given(self, "short_term", "long_term", "lot_order", "same_stock")
        rules |= given(self, "carried_short", "carried_long")
        changes = given(self, *(name for name in vars(self) if name not in rules))
        if rules or self.tax:
            if self.lot_order is not None:
                rules["lots"] = rules.pop("lot_order")
            if self.same_stock:
                rules["same_stock"] = [listed([group]) for group in self.same_stock]
            changes["tax"] = dataclasses.replace((base and base.tax) or Tax(), **rules)
        changes |= {k: per_asset(k, x) for k, x in changes.items() if isinstance(x, list)}
        return dataclasses.replace(base or Execution(), **changes)
