"""A paper account's state, as the commands print it."""

from typing import TYPE_CHECKING

from robust_tracker.cli.terminal import notify, print_json, print_table, say

if TYPE_CHECKING:
    from robust_tracker.paper_trading.account import PaperAccount
    from robust_tracker.paper_trading.views.status import Status


def confirm(opened: "PaperAccount", note: str, as_json: bool) -> None:
    """Print what a command did, and what the account is then worth."""
    state = opened.status()
    if as_json:
        print_json({"note": note, "date": state.date, "value": state.value, "cash": state.cash})
    else:
        say(f"{note}\n{_worth(state)}")


def _worth(state: "Status") -> str:
    when = f"At {state.date}" if state.date else "Before the first step"
    return f"{when}: value {state.value:,.2f}, of which cash {round(state.cash, 2) + 0.0:,.2f}."


def show_status(state: "Status", as_json: bool) -> None:
    """Print the value, the forecast, the positions, the statistics and the last notes."""
    for warning in state.warnings:
        notify(f"Warning: {warning}")
    if as_json:
        print_json(
            {
                **vars(state),
                "positions": state.positions.T,
                "beating_time": vars(state.beating_time),
            }
        )
        return
    say(_worth(state))
    say(f"Paid in {state.paid_in:,.2f}, gain {round(state.gain, 2) + 0.0:,.2f}.")
    if state.money_weighted_return is not None:
        say(f"Money-weighted return: {state.money_weighted_return:z.2%} a year.")
    if state.expected_te is not None and not state.closed:
        expected, bound = state.expected_te, state.te_bound
        say(f"Annual tracking error: expected {expected:.2%}, upper bound {bound:.2%}.")
        if state.realised_te is not None:
            say(
                "The realised RMS error over the last three months, or since the start if that "
                f"is shorter, was {state.realised_te:.2%} a year."
            )
    if state.shortfall is not None:
        say(
            f"Shortfall against the reference prices, with fees: {state.shortfall:z,.2f} "
            f"({state.shortfall_rate:z.3%} of the amount filled)."
        )
    if state.year_gains is not None:
        short, long = state.year_gains["short"], state.year_gains["long"]
        say(f"Realised this year: {short:z,.2f} short term and {long:z,.2f} long term.")
    if state.do_not_buy:
        listed = ", ".join(f"{symbol} until {day}" for symbol, day in state.do_not_buy.items())
        say(f"To avoid a wash sale, do not buy in any account: {listed}.")
    if state.open_orders:
        say(f"Open orders: {state.open_orders}. `paper orders --open` lists them.")
    coming = f"Next rebalance: {state.next_rebalance or 'none'}."
    say("The account is closed." if state.closed else coming)
    if len(state.positions) and not state.closed:
        weights = state.positions[["weight", "target", "drift"]]
        say()
        print_table(state.positions.assign(**(weights.round(4) + 0.0).map("{:.2%}".format)))
    if state.stats.loc["Periods"].any():
        say()
        print_table(state.stats)
        say("\nThe non-robust twin is the same strategy with η = 0.")
        say(f"Bars in which the account tracked at least as well (BT): {state.beating_time}")
        if state.venue != "simulated":
            say("The twin's fills are simulated, so this compares execution as well as strategy.")
            say("The account's turnover counts its first orders, and the twin's does not.")
    for note in state.notes:
        say(f"- {note}")
