"""A table of an index's constituents, and what it says about a market."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

import numpy as np
import pandas as pd

from robust_tracker.data.align import align_membership
from robust_tracker.data.currencies import currency_code
from robust_tracker.data.exchanges import yahoo_suffix
from robust_tracker.data.market import Market, with_findings, with_index_facts
from robust_tracker.data.periods import label_text
from robust_tracker.data.quality import Finding
from robust_tracker.data.spelling import yahoo_spellings
from robust_tracker.data.symbols import likely_assets
from robust_tracker.errors import DataError

COLUMNS = ["date", "asset", "weight", "sector"]
# The key in a table's `attrs` of what its reader noted, as pairs of kind and sentence.
NOTES = "notes"
# The key in `attrs` of the members' symbols by ISIN.
ISINS = "isins"
# The key in `attrs` of Yahoo's suffix and the currency by member, each None if it is not known.
LISTINGS = "listings"
LISTING_COLUMNS = ["exchange", "country", "currency"]
_EXAMPLES = 5


def clean_constituents(table: pd.DataFrame) -> pd.DataFrame:
    """Return a checked copy with all of `COLUMNS`, in time order. Only `asset` must be given."""
    if "asset" not in table.columns or not table.columns.is_unique or table.empty:
        raise DataError(
            "constituents must be a path, or a table like that of read_constituents, with rows "
            f"under the columns {', '.join(COLUMNS)}. A date × asset table goes to `membership=`."
        )
    clean = table.reindex(columns=COLUMNS).reset_index(drop=True)
    if "isin" in table:
        clean.attrs[ISINS] = table.dropna(subset="isin").set_index("isin")["asset"].to_dict()
    if listings := _listings(table) or table.attrs.get(LISTINGS):
        clean.attrs[LISTINGS] = listings
    try:
        dates = pd.to_datetime(
            clean["date"].astype(str) if clean["date"].dtype.kind in "iu" else clean["date"],
            format="ISO8601",
        )
        clean["date"] = dates.dt.tz_localize(None).dt.normalize().dt.as_unit("us")
        clean["weight"] = clean["weight"].astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The constituents need dates such as 2024-01-31 and numbers as weights ({error})."
        ) from None
    if clean["asset"].isna().any() or 0 < clean["date"].count() < len(clean):
        raise DataError("Some constituents have no asset or no date. Fill them in, or drop them.")
    clean["sector"] = clean["sector"].astype("str")
    clean = clean.infer_objects()
    twice = clean.duplicated(["date", "asset"])
    if twice.any():
        clean = clean.drop_duplicates()
        twice = clean.duplicated(["date", "asset"])
    if twice.any():
        date, asset = clean.loc[twice, ["date", "asset"]].iloc[0]
        when = "" if pd.isna(date) else f" of {label_text(date)}"
        raise DataError(f"{asset} is among the constituents{when} twice. Keep one row.")
    return clean.sort_values("date", kind="stable", ignore_index=True)


def _listings(table: pd.DataFrame) -> dict[Hashable, tuple[str | None, str | None]]:
    if table.reindex(columns=LISTING_COLUMNS).isna().all(axis=None):
        return {}
    facts = (
        table.reindex(columns=LISTING_COLUMNS).set_axis(table["asset"]).astype(object).fillna("")
    )
    facts = facts[(facts != "").any(axis=1)]
    if (facts := facts[~facts.index.duplicated(keep="last")].map(str)).empty:
        return {}
    # An American index has a few companies with a seat abroad, and may give cities or states.
    seats = facts["country"].map(lambda text: yahoo_suffix("", text, ""))
    if (seats == "").mean() > 0.85 or seats.isna().mean() > 0.4:
        facts["country"] = ""
    return {
        name: (yahoo_suffix(exchange, country, currency_code(text) or ""), currency_code(text))
        for name, exchange, country, text in facts.itertuples()
    }


def member_spellings(table: pd.DataFrame) -> dict[Hashable, list[str]]:
    """Yahoo's possible symbols for each member, on the exchange that the table gives for it."""
    listings, spellings = table.attrs.get(LISTINGS, {}), {}
    for name in table["asset"].unique():
        suffix = listings.get(name, (None,))[0]
        # Companies that share a symbol have their names added to it.
        symbol = name if suffix is None else str(name).partition(" (")[0]
        spellings[name] = yahoo_spellings(symbol, suffix)
    claims = Counter(each[0] for each in spellings.values() if each)
    return {
        name: [] if each and claims[each[0]] > 1 and " (" in str(name) else each
        for name, each in spellings.items()
    }


def member_assets(table: pd.DataFrame, assets: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """Map members to the assets that they name: by ISIN, by their listing, or by their symbol."""
    assets = dict.fromkeys(assets)
    found = likely_assets(table["asset"].unique(), assets, any_exchange=True)
    for name, each in member_spellings(table).items() if LISTINGS in table.attrs else ():
        found.update((name, symbol) for symbol in reversed(each) if symbol in assets)
    return found | {name: x for x, name in table.attrs.get(ISINS, {}).items() if x in assets}


def member_currencies(table: pd.DataFrame, assets: Iterable[Hashable]) -> dict[Hashable, str]:
    """The currency that the table gives for each of these assets, where it gives one."""
    codes = {name: code for name, (_, code) in table.attrs.get(LISTINGS, {}).items() if code}
    found = member_assets(table, assets) if codes else {}
    return {asset: codes[name] for name, asset in found.items() if name in codes}


def apply_constituents(market: Market, table: pd.DataFrame) -> Market:
    """Return `market` with the members, weights and sectors of a checked table, and findings.

    A membership that the market already has is kept. Weights without a date stand on the last
    bar, so that no earlier decision sees them.
    """
    findings = [Finding(kind, None, None, text) for kind, text in table.attrs.get(NOTES, ())]
    isins, found = table.attrs.get(ISINS, {}), member_assets(table, market.prices.columns)
    table = pd.DataFrame({name: table[name].array for name in COLUMNS})
    undated, last = table["date"].isna().all(), market.prices.index[-1]
    if not market.dated and table["date"].nunique() > 1:
        raise DataError(f"The constituents have dates, but {market!r} has none. Give one list.")
    if undated or not market.dated:
        table["date"] = last
    table["column"] = _columns(table, market.prices.columns, found)
    matched = table[table["column"] >= 0]
    dates = pd.Index(table["date"].unique())
    cells = dates.get_indexer(matched["date"]), matched["column"].to_numpy()

    flags = np.zeros((len(dates), market.prices.shape[1]), dtype=bool)
    flags[cells] = True
    membership, more = _membership(market, pd.DataFrame(flags, dates, market.prices.columns))
    findings += [*more, *_unmatched(table)]

    weights = None
    if matched["weight"].notna().any():
        values = np.full(flags.shape, np.nan)
        values[cells] = matched["weight"]
        weights = pd.DataFrame(values, dates, market.prices.columns).dropna(how="all")
        findings += _weight_notes(weights.index[0], market, undated=bool(undated))
    sectors = None
    if matched["sector"].notna().any():
        names = np.full(flags.shape, np.nan, dtype=object)
        codes, texts = pd.factorize(matched["sector"])
        names[cells] = np.array([*texts, np.nan], dtype=object)[codes]
        sectors = pd.DataFrame(names, dates, market.prices.columns, dtype=object)
    market = with_index_facts(market, membership, weights, sectors)
    last_rows = matched.drop_duplicates("asset", keep="last") if isins else matched[:0]
    assets = dict(zip(last_rows["asset"], market.prices.columns[last_rows["column"]], strict=True))
    known = {isin: assets[name] for isin, name in isins.items() if name in assets}
    return with_findings(market._replace(_isins=known), findings)


def _columns(table: pd.DataFrame, assets: pd.Index, found: dict[Hashable, Hashable]) -> np.ndarray:
    """Each row's position among the assets, or -1. Two members of one list never share one."""
    codes, names = pd.factorize(table["asset"])
    if not found:
        raise DataError(
            f"No constituent (such as {names[0]!r}) names an asset of the prices (such as "
            f"{assets[0]!r}). Use the same symbols in the constituents and the prices."
        )
    columns = np.array([assets.get_loc(found[n]) if n in found else -1 for n in names])[codes]
    exact = np.array([found.get(name) == name for name in names])[codes]
    if not exact[columns >= 0].all():
        shared = pd.DataFrame({"date": table["date"], "column": columns}).duplicated(keep=False)
        columns[shared.to_numpy() & ~exact] = -1
    return columns


def _membership(market: Market, flags: pd.DataFrame) -> tuple[pd.DataFrame, list[Finding]]:
    bars = market.prices.index
    if market.membership is not None:
        detail = (
            "Both a membership table and constituents were given. The table decides which assets "
            "are members, and the constituents only add weights and sectors."
        )
        return market.membership, [Finding("membership", None, None, detail)]
    findings = []
    if len(flags) == 1 or flags.index[0] > bars[-1]:
        detail = (
            "One list of constituents is used for all dates. The list holds only the survivors of "
            "earlier years, which makes a backtest look better than it should."
        )
        findings.append(Finding("survivors", None, None, detail))
        flags = flags.iloc[[0, 0]].set_axis(bars[[0, -1]]).iloc[: len(bars)]
    membership, more = align_membership(flags.loc[:, flags.any()], market.prices)
    return membership, findings + more


def _unmatched(table: pd.DataFrame) -> Iterator[Finding]:
    """One sentence on the members that have no prices, heaviest first, and a row for each."""
    lost = table[table["column"] < 0]
    if lost.empty:
        return
    weights = lost.groupby("asset", sort=False)["weight"].max().sort_values(ascending=False)

    def with_weight(asset: Hashable) -> str:
        return str(asset) + ("" if np.isnan(weights[asset]) else f" {weights[asset]:.2%}")

    listed = ", ".join(map(with_weight, weights.index[:_EXAMPLES]))
    listed += ", …" if len(weights) > _EXAMPLES else ""
    share = ""
    if weights.notna().any():
        totals = lost.groupby("date")["weight"].sum()
        share = f", with {'up to ' if len(totals) > 1 else ''}{totals.max():.2%} of the weight"
    detail = (
        f"{len(weights)} of {table['asset'].nunique()} constituents{share} ({listed}) have no "
        "prices, and are left out."
    )
    for asset in weights.index:
        yield Finding("unmatched member", asset, None, detail)


def _weight_notes(first: Hashable, market: Market, *, undated: bool) -> Iterator[Finding]:
    bars = market.prices.index
    if undated or not market.dated:
        detail = (
            "The index's weights or the prices have no dates, so the weights are used only on the "
            "last bar."
        )
    elif first > bars[-1]:
        detail = (
            f"The index's weights are dated {label_text(first)}, after the last bar, so a "
            "backtest cannot use them."
        )
    elif first > bars[0]:
        detail = (
            f"The index's weights are known from {label_text(first)} on, so earlier decisions "
            "cannot use them."
        )
    else:
        return
    yield Finding("index weights", None, None, detail)
