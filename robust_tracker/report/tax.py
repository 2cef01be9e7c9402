"""The tables and the sentences of a report's section on tax."""

from typing import Any

from robust_tracker.portfolio.after_tax import record_in
from robust_tracker.portfolio.tracker import TrackerPortfolio
from robust_tracker.tax.record import ADJUSTED_CLOSES

_RETURNS = {
    "net_losses": "Net realised losses, as a share of deposits",
    "tracking_error": "Tracking error, a year",
    "before_tax": "Return a year, before tax",
    "kept_with_other_gains": "With other gains to offset, if kept",
    "sold_with_other_gains": "With other gains to offset, if sold at the end",
    "kept": "Without other gains, if kept",
    "sold": "Without other gains, if sold at the end",
}
_YEARS = {
    "short_term": "Short-term gains",
    "long_term": "Long-term gains",
    "dividends": "Dividends",
    "deduction": "Deducted from income",
    "carried": "Losses carried on",
    "tax": "Tax without other gains",
    "tax_with_other_gains": "Tax with other gains",
}
_BLIND = '"Blind to tax" is the same strategy, trading without regard to tax.'


def _has_lots(portfolio: TrackerPortfolio) -> bool:
    return portfolio._ledger.tax is not None and len(portfolio.wrapper.index) > 1


def tax_record(portfolio: TrackerPortfolio) -> dict[str, Any]:
    """The key `tax` of a comparison's JSON, if the portfolio kept lots."""
    if not _has_lots(portfolio):
        return {}
    return {"tax": {"years": portfolio.taxes().T, "after_tax": portfolio.after_tax().T}}


def tax_section(portfolio: TrackerPortfolio) -> dict[str, Any] | None:
    """None if the portfolio kept no lots."""
    if not _has_lots(portfolio):
        return None
    tax, years = record_in(portfolio._ledger).tax, portfolio.taxes()
    years["carried"] = years["carried_short"] + years["carried_long"]
    returns = portfolio.after_tax()[[*_RETURNS]].rename(columns=_RETURNS, index=str.capitalize)
    notes = [
        "Much of any saving is deferral. A harvested loss lowers the cost of what is held, so the "
        "tax comes due when that is sold.",
        f"Without other gains, only ${tax.max_deduction:,.0f} of a year's net loss is deducted, "
        "and the rest is carried on. Other gains are taken to be of the same term as the losses.",
        f"The rates are {tax.short_term:.1%} for short-term gains, and {tax.long_term:.1%} for "
        "long-term gains and dividends. Each year's tax is paid from the portfolio at the year's "
        "end, and a saving is invested.",
        *([_BLIND] if "Blind to tax" in returns.index else []),
        "The index fund has no costs, and pays the strategy's dividend yield. The differences in "
        "return before tax are mostly chance, so compare what tax takes from each column.",
        "This is a model of US federal rules, not tax advice.",
    ]
    if washed := portfolio.realised["disallowed"].sum():
        notes.append(f"Wash sales disallowed losses of {washed:,.2f}.")
    return {
        "returns": returns.T.map("{:z.2%}".format),
        "years": years[[*_YEARS]].rename(columns=_YEARS).map("{:z,.0f}".format),
        "notes": notes + [ADJUSTED_CLOSES] * (portfolio.market.dividends is None),
    }
