"""Compare an account with the positions and the cash that its broker shows."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd

from robust_tracker.data.currencies import main_unit
from robust_tracker.data.holdings import Holdings
from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import DataError
from robust_tracker.paper_trading.book import StoredBook
from robust_tracker.paper_trading.feed.guards import usual_split
from robust_tracker.paper_trading.feed.history import SeenPrices
from robust_tracker.paper_trading.feed.members import named
from robust_tracker.paper_trading.settings import AccountSettings
from robust_tracker.paper_trading.store.rows import Activity, Note
from robust_tracker.paper_trading.store.schema import CHARGE, INTEREST
from robust_tracker.paper_trading.store.tables import Store
from robust_tracker.paper_trading.venues.book import main_book
from robust_tracker.paper_trading.venues.manual import manual_history
from robust_tracker.paper_trading.venues.runner import checked_rebooking
from robust_tracker.paper_trading.venues.timeline import Timeline

CASH_ROW = "(cash)"
_COLUMNS = ["symbol", "account", "broker", "difference", "likely_cause"]
_SHOWN_SHARES = 5e-4  # Brokers show fractions to three or four decimals.
# More than this share of the value is no interest and no charge.
_MOST_INTEREST = 0.05


def assets_of(names: Collection[Hashable], settings: AccountSettings) -> dict[Hashable, str]:
    """The asset behind each of a broker's symbols, which may still be a former one."""
    renamed = likely_assets(names, list(settings.source.renamed))
    found = likely_assets(names, settings.assets, any_exchange=True)
    assets = {name: settings.source.renamed[str(old)] for name, old in renamed.items()}
    return assets | {name: str(asset) for name, asset in found.items() if name not in assets}


def by_asset(shares: Mapping[Hashable, float], settings: AccountSettings) -> dict[str, float]:
    """A broker's positions under the account's symbols, where it has any for them."""
    assets, found = assets_of(list(shares), settings), dict[str, float]()
    for name, count in shares.items():
        symbol = assets.get(name, str(name))
        found[symbol] = found.get(symbol, 0.0) + count
    return found


def differences(store: Store, history: SeenPrices, held: Holdings) -> pd.DataFrame:
    """See `PaperAccount.reconcile`."""
    settings, book = history.settings, main_book(store, history)
    home = settings.source.currency
    if home and held.currency and main_unit(held.currency) != main_unit(home):
        raise DataError(
            f"The broker's cash is in {held.currency}, and the account's in {home}. Give "
            f"positions with cash in {home}."
        )
    book.apply_pending()
    listed = {name: held.listings.get(name, name) for name in held.shares}
    theirs = by_asset({listed[name]: count for name, count in held.shares.items()}, settings)
    ours = {x: n for x, n in zip(book.assets, book.book.shares.tolist(), strict=True) if n}
    rows = []
    for symbol in ours | theirs:
        own, other = ours.get(symbol, 0.0), theirs.get(symbol, 0.0)
        if abs(other - own) > _SHOWN_SHARES:
            rows.append((symbol, own, other, other - own, likely_cause(book, symbol, own, other)))
    gap = round(held.cash - book.book.cash, 2)
    if gap:
        cause = "Interest, charges or rounding. Book them with `book_cash=True` / `--book-cash`."
        if not held.cash:
            cause = "The broker's positions list no cash."
        elif rows:
            cause = "It may follow from the shares that differ. Settle those first."
        elif abs(gap) > _MOST_INTEREST * book.value:
            cause = (
                "A deposit or a withdrawal, or a fill at a wrong price. See `deposit` and `fills`."
            )
        rows.append((CASH_ROW, round(book.book.cash, 2), held.cash, gap, cause))
    return pd.DataFrame(rows, columns=_COLUMNS)


def likely_cause(book: StoredBook, symbol: str, own: float, other: float) -> str:
    """Why the broker has `other` shares, and the account its `own`."""
    if symbol not in book.columns:
        return (
            "A spin-off, a merger or a new symbol; or a purchase, for which you must add the asset."
        )
    if not other and np.isnan(book.history.closes[-1, book.columns[symbol]]):
        return "A merger or a new symbol. Declare it with `declare_merger` / `paper merger`."
    if own * other > 0 and usual_split(other / own):
        return (
            f"A split ({other / own:.4g} for 1), or a missing fill. Declare a split with "
            "`declare_split` / `paper split`."
        )
    return (
        "A fill that is missing or wrong, a reinvested dividend, or shares from a merger or a "
        "spin-off."
    )


def book_cash(store: Store, today: str, held: Holdings) -> pd.DataFrame:
    """Book a difference in cash as income or a cost, so that it counts in the returns."""
    history = manual_history(store)
    found = differences(store, history, held)
    if found.empty:
        return found
    if (found["symbol"] != CASH_ROW).any():
        symbols = named(found.loc[found["symbol"] != CASH_ROW, "symbol"].tolist())
        raise DataError(
            f"The cash was not booked, because the shares of {symbols} differ too. Record or "
            "correct those fills, or declare the split, merger or spin-off, and then reconcile "
            "again."
        )
    ((_, _, _, gap, cause),) = found.itertuples(index=False)
    if not cause.startswith("Interest"):
        raise DataError(f"The difference of {gap:,.2f} in cash was not booked. {cause}")
    kind, day = INTEREST if gap > 0 else CHARGE, Timeline(store, history).now
    with checked_rebooking(store, history):
        store.add_activities(
            [Activity(store.this_write(), None, None, day, None, 0.0, 0.0, -gap, kind)]
        )
    text = (
        f"Booked {abs(gap):,.2f} as {'interest' if gap > 0 else 'a charge'} on {day}, to agree "
        "with the broker's cash."
    )
    store.log_step(today, [Note(kind, text)])
    return found.assign(likely_cause=text)
