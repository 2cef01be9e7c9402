"""A trade list as text and as a page."""

from typing import Any

import pandas as pd

from robust_tracker.data.periods import label_text
from robust_tracker.export import table_text, templates
from robust_tracker.risk import display
from robust_tracker.tax.rules import TERMS

Plan = Any  # The class imports this module.


def _count(shares: float) -> str:
    return f"{shares:,.4f}".rstrip("0").rstrip(".")


def _price(price: float) -> str:
    return f"{price:,.{2 if price >= 1 else 4}f}"


_COLUMNS: dict[str, tuple[str, Any]] = {
    "side": ("Side", str),
    "shares": ("Shares", _count),
    "reference_price": ("Price", _price),
    "amount": ("Amount", "{:,.2f}".format),
    "cost": ("Cost", "{:,.2f}".format),
    "weight_before": ("Before", "{:.2%}".format),
    "weight_after": ("After", "{:.2%}".format),
}


_MONEY = "{:z,.2f}".format
_LOT_COLUMNS: dict[str, tuple[str, Any]] = {
    "acquired": ("Bought", label_text),
    "shares": ("Shares", _count),
    "cost": ("Cost per share", _price),
    "term": ("Term", str),
    "gain": ("Gain", _MONEY),
    "tax": ("Tax", _MONEY),
    "long_term_from": ("Long term from", label_text),
}


def _tax_tables(plan: Plan) -> dict[str, pd.DataFrame]:
    """By heading, those that have rows."""
    if plan.tax is None:
        return {}

    def shown(lots: pd.DataFrame) -> pd.DataFrame:
        lots = lots.set_index("symbol")
        columns = {name: lots[key].map(x) for key, (name, x) in _LOT_COLUMNS.items() if key in lots}
        return pd.DataFrame(columns)

    tables = {
        "Lots to sell": shown(plan.realised),
        "Lots about to turn long term": shown(
            plan.turning_long.rename(columns={"date": "acquired"})
        ),
        "Do not buy, in any account": plan.no_buy_until.map(label_text).to_frame("Up to and on"),
    }
    return {heading: table for heading, table in tables.items() if len(table)}


def _tax_total(plan: Plan) -> str:
    if plan.tax is None:
        return ""
    short, long = (plan.realised["gain"][plan.realised["term"] == x].sum() for x in TERMS)
    tax = f"Tax saved {-plan.tax:,.2f}" if plan.tax <= -0.005 else f"Tax {plan.tax:z,.2f}"
    return f" Gains {short:z,.2f} short term and {long:z,.2f} long term. {tax}."


def _parts(plan: Plan) -> dict[str, Any]:
    orders, risks = plan.orders.set_index("symbol"), (plan.risk_before, plan.risk_after)
    orders["side"] = orders["side"].mask(orders["short_sale"], "sell short")
    errors = {
        "Expected tracking error": [f"{risk.expected:.2%}" for risk in risks],
        "Upper bound, for 9 in 10 quarters": [f"{risk.upper:.2%}" for risk in risks],
    }
    before, after = (risk.exposures for risk in risks)
    exposures = {
        "before": before["portfolio"],
        "after": after["portfolio"],
        "index": after["index"],
    }
    shown = display.exposures(pd.DataFrame(exposures))
    table = pd.DataFrame({name: orders[key].map(x) for key, (name, x) in _COLUMNS.items()})
    if (orders["local_price"] != orders["reference_price"]).any():
        local = orders["local_price"].map(_price) + " " + orders["currency"].astype(str)
        table.insert(2, "Local price", local)
    return {
        "title": f"{plan.market}: orders at the closes of {label_text(plan.date)}",
        "orders": table,
        "totals": f"Value {plan.value:,.2f}. Costs {orders['cost'].sum():,.2f}. "
        f"Cash left {plan.after.cash:,.2f}. Turnover {plan.turnover:.1%}.{_tax_total(plan)}",
        "tables": _tax_tables(plan) | ({"Exposures": shown} if len(shown) else {}),
        "errors": pd.DataFrame(errors, ["Before", "After"]).T,
        "binding": plan.binding,
        "notes": plan.notes,
    }


def plan_text(plan: Plan) -> str:
    """The orders, then what they change, then what to know."""
    parts = _parts(plan)
    blocks = [parts["title"], *([table_text(parts["orders"])] if len(plan.orders) else [])]
    blocks += [parts["totals"], table_text(parts["errors"])]
    blocks += [f"{heading}\n{table_text(table)}" for heading, table in parts["tables"].items()]
    for heading, lines in (("Limits that bind", plan.binding), ("Notes", plan.notes)):
        blocks += ["\n- ".join([heading, *lines])] if lines else []
    return "\n\n".join(blocks)


def plan_html(plan: Plan) -> str:
    """The same as one page without scripts."""
    return templates().get_template("trades.html").render(_parts(plan))
